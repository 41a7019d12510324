"""Write result tables to a net, and undo a change of its inputs that fails half way."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.model._check import UNSUPPORTED
from pp_dcdroop.tables import FLAG_RESULTS, FORMAT_KEY, SCHEMA, Inputs, format_of, frame_index, result_columns

_RESULTS = {
    later: {name: result_columns(name, 1 + later) for name, table in SCHEMA.items() if table.results}
    for later in (False, True)
}


@cache
def _header(columns: tuple[str, ...]) -> pd.Index:
    return pd.Index(columns, dtype=object)


def _frame(index: pd.Index, columns: tuple[str, ...], values: Array) -> pd.DataFrame:
    frame = pd.DataFrame(values.T, index, _header(columns).view(), copy=False)
    for at, column in enumerate(columns):
        if column in FLAG_RESULTS:
            frame.isetitem(at, values[at] == 1)
    return frame


def write_results(net: Net, inputs: Inputs, column: Callable[[Key], Array]) -> None:
    """Fill the result tables from the first scenario, and mark the net as converged."""
    frames: dict[str, Any] = {}
    if (version := format_of(inputs)) > 1:  # The user may have filled the columns without our functions.
        frames[FORMAT_KEY] = version
    for name, columns in _RESULTS[version > 1].items():
        table, result = inputs[name], "res_" + name
        if len(table) or len(frame_index(net, result)) or (name in net and result not in net):
            values = np.empty((len(columns), len(table)))
            for at in range(len(columns) if len(table) else 0):
                values[at] = column((result, columns[at]))[0]
            frames[result] = _frame(table.index.view(), columns, values)
    net.update(frames)
    _clear_others(net)
    net["converged"] = True


def _clear_others(net: Net) -> None:
    """Drop the cost of an earlier OPF, and what `runpp` found for elements that we do not model."""
    net.pop("res_cost", None)
    for name in UNSUPPORTED:
        if len(frame_index(net, "res_" + name)):
            net["res_" + name] = net["res_" + name] * np.nan


def clear_results(net: Net) -> None:
    """Leave no old result standing: every result is NaN, and the net is not converged."""
    net["converged"] = net["OPF_converged"] = False
    _clear_others(net)
    for name, columns in _RESULTS[net.get(FORMAT_KEY) == 2].items():
        if name in net or "res_" + name in net:
            index = frame_index(net, name)
            net["res_" + name] = _frame(index.view(), columns, np.full((len(columns), len(index)), np.nan))


@contextmanager
def transaction(net: Net, *tables: str) -> Iterator[None]:
    """Put the net back as it was if the block fails or is interrupted.

    Within the block, entries of the net may be replaced freely, but only the named `tables` may be
    edited in place.
    """
    before = dict(net)
    try:
        net.update({name: before[name].copy() for name in tables if name in before})
        yield
    except BaseException:
        for key in set(net) - set(before):
            del net[key]
        net.update(before)
        raise
