"""The create functions: each adds rows to a table of the schema, or leaves the net as it was."""

from __future__ import annotations

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_dcdroop._types import Array, Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables._columns import Column
from pp_dcdroop.tables._read import frame_index, locate
from pp_dcdroop.tables._schema import SCHEMA
from pp_dcdroop.tables._version import require_known_format, stamp_format


def create_droop_dc(net: Net, bus_dc: int, vm_set_pu: float = 1.0, **columns: Any) -> int:
    """Add a DC droop converter and return its index.

    Give exactly one law: `r_droop_ohm`, `droop_pu_per_mw` or `curve`. The other keywords are the
    columns of `droop_dc`, `name` and `index`.
    """
    return int(create_droops_dc(net, [bus_dc], vm_set_pu, **columns)[0])


def create_droops_dc(net: Net, buses_dc: ArrayLike, vm_set_pu: ArrayLike = 1.0, **columns: Any) -> Array:
    """Add a DC droop converter on each bus and return the indices. A keyword is one value or an array."""
    return add_rows(net, "droop_dc", {"bus_dc": buses_dc, "vm_set_pu": vm_set_pu, **columns})


def create_sgen_dc(net: Net, bus_dc: int, p_mw: float, **columns: Any) -> int:
    """Add a DC generator of constant power and return its index.

    The keywords are the columns of `sgen_dc`, `name` and `index`.
    """
    return int(create_sgens_dc(net, [bus_dc], p_mw, **columns)[0])


def create_sgens_dc(net: Net, buses_dc: ArrayLike, p_mw: ArrayLike, **columns: Any) -> Array:
    """Add a DC generator on each bus and return the indices. A keyword is one value or an array."""
    return add_rows(net, "sgen_dc", {"bus_dc": buses_dc, "p_mw": p_mw, **columns})


def create_droop_ac(net: Net, bus: int, **columns: Any) -> int:
    """Add an AC unit with P-f and Q-V droop and return its index.

    The keywords are the columns of `droop_ac`, `name` and `index`. The gains may be left for
    `apply_droop_scheme` or `design_droop_ac` to fill.
    """
    return int(create_droops_ac(net, [bus], **columns)[0])


def create_droops_ac(net: Net, buses: ArrayLike, **columns: Any) -> Array:
    """Add an AC droop unit on each bus and return the indices. A keyword is one value or an array."""
    return add_rows(net, "droop_ac", {"bus": buses, "f_set_hz": net.f_hz, **columns})


def create_zip_load_dc(
    net: Net, bus_dc: int, p_mw: float = 0.0, i_ka: float = 0.0, g_siemens: float = 0.0, **columns: Any
) -> int:
    """Add a `load_dc` row made of a constant power, a constant current and a conductance.

    The keywords are `scaling`, `in_service`, `name`, `type` and `index`. Returns the index.
    """
    return int(create_zip_loads_dc(net, [bus_dc], p_mw, i_ka, g_siemens, **columns)[0])


def create_zip_loads_dc(
    net: Net,
    buses_dc: ArrayLike,
    p_mw: ArrayLike = 0.0,
    i_ka: ArrayLike = 0.0,
    g_siemens: ArrayLike = 0.0,
    **columns: Any,
) -> Array:
    """Add a ZIP load on each bus and return the indices. An argument is one value or an array."""
    for derived in ("p_dc_mw", "const_z_percent", "const_i_percent"):
        if derived in columns:
            raise TypeError(f"{derived} follows from p_mw, i_ka and g_siemens: give those")
    buses = np.atleast_1d(buses_dc)
    index = _new_index(net, "load_dc", len(buses), columns.get("index"))
    at = _require_targets(net, "load_dc", index, SCHEMA["load_dc"].by_name["bus_dc"], buses)
    kv = net.bus_dc["vn_kv"].to_numpy(float)[at]
    p, i, g = (
        _numbers("load_dc", name, part, index)
        for name, part in (("p_mw", p_mw), ("i_ka", i_ka), ("g_siemens", g_siemens))
    )
    total = p + i * kv + g * kv**2
    cancel = np.abs(total) < 1e-9 * (np.abs(p) + np.abs(i * kv))
    problems = [Problem("load_dc", row, "g_siemens", "must not be negative") for row in index[g < 0]]
    problems += [
        Problem("load_dc", row, "p_dc_mw", "the parts cancel at nominal voltage: make them separate loads")
        for row in index[cancel]
    ]
    if problems:
        raise InvalidNet(problems)
    percent = 100 / np.where(total == 0, 1.0, total)
    shares = {"p_dc_mw": total, "const_z_percent": g * kv**2 * percent, "const_i_percent": i * kv * percent}
    native = {"type": None, "controllable": False}
    return add_rows(net, "load_dc", {"bus_dc": buses, **shares, **columns}, native)


def create_droop_curve(
    net: Net, vm_pu: ArrayLike, p_mw: ArrayLike | None = None, i_ka: ArrayLike | None = None
) -> int:
    """Add a curve of power or of current over voltage, and return its id for `droop_dc.curve`."""
    if (p_mw is None) == (i_ka is None):
        raise InvalidNet(Problem("droop_curve", None, "p_mw", "give exactly one of p_mw and i_ka"))
    points = np.atleast_1d(vm_pu)
    # Ids that units still name count as taken, or a new curve would silently become theirs.
    tables = [net[table] for table in ("droop_curve", "droop_dc") if len(frame_index(net, table))]
    taken = [pd.to_numeric(t["curve"], errors="coerce").max() for t in tables if "curve" in t]
    curve = int(np.nanmax([-1, *taken])) + 1
    columns = {"curve": np.full(len(points), curve), "vm_pu": points, "p_mw": p_mw, "i_ka": i_ka}
    add_rows(net, "droop_curve", columns)
    return curve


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
    index = _new_index(net, table, np.size(values[schema.columns[0].name]), values.get("index"))
    data = {name: _per_row(table, name, values.get(name, fill), index) for name, fill in others.items()}
    for column in schema.columns:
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


def _new_index(net: Net, table: str, size: int, wanted: Any) -> pd.Index:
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


def _numbers(table: str, name: str, value: Any, index: pd.Index) -> Array:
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
    numbers = _numbers(table, column.name, value, index)
    if column.kind == "flag":
        if len(bad := index[(numbers != 0) & (numbers != 1)]):
            raise InvalidNet(Problem(table, row, column.name, "must be True or False") for row in bad)
        return numbers == 1
    if column.target:
        _require_targets(net, table, index, column, numbers)
        if column.default is None:
            fits = numbers.size == 0 or (numbers.min() >= 0 and numbers.max() < 2**32)
            return numbers.astype(np.uint32 if fits else np.int64)
    return numbers


def _require_targets(net: Net, table: str, index: pd.Index, column: Column, labels: Array) -> Array:
    found = locate(frame_index(net, column.target), labels)
    unknown = (found < 0) & ~(pd.isna(labels) & (column.default is not None))
    if unknown.any():
        raise InvalidNet(
            Problem(table, row, column.name, f"{column.target} has no index {str(label).removesuffix('.0')}")
            for row, label in zip(index[unknown], labels[unknown], strict=True)
        )
    return found
