"""Add rows to a table of the schema, or leave the net as it was: the work of every create function."""

from __future__ import annotations

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables._columns import Column
from pp_dcdroop.tables._read import frame_index, locate
from pp_dcdroop.tables._schema import SCHEMA
from pp_dcdroop.tables._version import require_known_format, stamp_format


def add_rows(
    net: Net, table: str, values: Mapping[str, Any], extra: Mapping[str, Any] | None = None
) -> Array:
    """Add one row for each entry of the table's first column, and return their indices.

    `values` may hold `index`. `extra` names further allowed columns, with their defaults.
    """
    require_known_format(net)
    schema = SCHEMA[table]
    others = {"name": None, **(extra or {})} if "in_service" in schema.by_name else {}
    allowed = ["index", *others, *schema.by_name]
    for name in values:
        if name not in allowed:
            hint = "".join(f"; did you mean {close}?" for close in get_close_matches(name, allowed, 1))
            raise TypeError(f"{table} has no column {name}{hint}")
    index = new_index(net, table, np.size(values[schema.columns[0].name]), values.get("index"))
    data = {name: _per_row(table, name, values.get(name, fill), index) for name, fill in others.items()}
    for column in (c for c in schema.columns if c.since == 1 or c.name in values):
        fill = column.default if column.initial is None else column.initial
        data[column.name] = _typed(net, table, column, values.get(column.name, fill), index)
    net[table] = _appended(net.get(table), pd.DataFrame(data, index=index))
    stamp_format(net)
    return np.array(index)


def _appended(old: pd.DataFrame | None, new: pd.DataFrame) -> pd.DataFrame:
    if old is None:
        return new
    columns = [*old.columns, *(column for column in new.columns if column not in old.columns)]
    if not len(old):
        return new.reindex(columns=columns)
    if not len(new):
        return old
    # pandas warns about joining columns that are empty throughout, unless their types agree.
    empty = {c: old[c].dtype for c in new if c in old and old[c].dtype == object and new[c].isna().all()}
    blank = {c: object for c in old if c in new and new[c].dtype == object}
    return pd.concat([old.astype(blank) if blank else old, new.astype(empty) if empty else new])[columns]


def new_index(net: Net, table: str, size: int, wanted: Any) -> pd.Index:
    used = frame_index(net, table)
    if wanted is None:
        first = int(used.max()) + 1 if len(used) else 0
        return pd.Index(np.arange(first, first + size))
    index = pd.Index(np.atleast_1d(wanted))
    if len(index) != size or (size and index.dtype.kind not in "iu"):
        raise InvalidNet(Problem(table, None, None, f"index must be {size} whole number(s), not {wanted!r}"))
    if len(taken := index[index.isin(used) | index.duplicated()]):
        raise InvalidNet(Problem(table, label, None, "the index is already in use") for label in taken)
    return index.astype(np.int64)


def _per_row(table: str, name: str, value: Any, index: pd.Index) -> Array:
    if not pd.api.types.is_list_like(value):
        return np.full(len(index), value, dtype=bool if isinstance(value, bool) else object)
    cells = np.asarray(value, dtype=object if name == "name" else None)
    if cells.shape != (len(index),):
        raise InvalidNet(Problem(table, None, name, f"has {cells.size} values for {len(index)} row(s)"))
    return cells


def numbers_for(table: str, name: str, value: Any, index: pd.Index) -> Array:
    cells = _per_row(table, name, value, index)
    try:
        return cells.astype(np.float64)
    except (TypeError, ValueError):
        bad = pd.to_numeric(pd.Series(cells), errors="coerce").isna().to_numpy()
        raise InvalidNet(
            Problem(table, row, name, f"is {cell!r}, which is not a number")
            for row, cell in zip(index[bad], cells[bad], strict=True)
        ) from None


def _typed(net: Net, table: str, column: Column, value: Any, index: pd.Index) -> Array:
    numbers = numbers_for(table, column.name, value, index)
    if column.kind == "flag":
        if len(bad := index[(numbers != 0) & (numbers != 1)]):
            raise InvalidNet(Problem(table, row, column.name, "must be True or False") for row in bad)
        return numbers == 1
    if column.target:
        require_targets(net, table, index, column, numbers)
        if column.default is None:
            fits = numbers.size == 0 or (numbers.min() >= 0 and numbers.max() < 2**32)
            return numbers.astype(np.uint32 if fits else np.int64)
    return numbers


def require_targets(net: Net, table: str, index: pd.Index, column: Column, labels: Array) -> Array:
    found = locate(frame_index(net, column.target), labels)
    unknown = (found < 0) & ~(pd.isna(labels) & (column.default is not None))
    if unknown.any():
        raise InvalidNet(
            Problem(table, row, column.name, f"{column.target} has no index {str(label).removesuffix('.0')}")
            for row, label in zip(index[unknown], labels[unknown], strict=True)
        )
    return found
