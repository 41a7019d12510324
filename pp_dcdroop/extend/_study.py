"""A routine's problem."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Array
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables import Inputs


def candidate_buses(inputs: Inputs, table: str, given: Any, usable: Array | None = None) -> Array:
    """The sorted row positions in `bus` or `bus_dc` of the argument `candidates`.

    None is every usable bus. `usable` is a flag for each bus, by default whether it is in service.
    """
    buses = inputs[table]
    in_service = np.asarray(buses["in_service"].any(axis=0))
    usable = in_service if usable is None else usable
    if given is None:
        if not usable.any():
            raise InvalidNet(Problem(table, None, None, "no bus is in service and supplied"))
        return np.flatnonzero(usable)
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise bad_argument("candidates", f"must be a list of {table} indices, not {given!r}")
    labels = list(given)
    if not labels:
        raise bad_argument("candidates", "is empty")
    if any(isinstance(label, bool | np.bool_) or np.ndim(label) for label in labels):
        raise bad_argument("candidates", f"must be a flat list of {table} indices, not a mask or a table")
    found = buses.index.get_indexer(pd.Index(labels))
    problems = []
    for label, at in zip(labels, found, strict=True):
        if at < 0:
            problems.append(Problem(table, label, None, "is among the candidates but does not exist"))
        elif not usable[at]:
            state = "not supplied" if in_service[at] else "out of service"
            problems.append(Problem(table, label, None, f"is among the candidates but is {state}"))
    if problems:
        raise InvalidNet(problems)
    return np.unique(found)
