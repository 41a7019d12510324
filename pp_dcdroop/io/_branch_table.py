"""A net from a table of branches."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandapower as pp
import pandas as pd

from pp_dcdroop._arguments import number
from pp_dcdroop._types import Array, Net
from pp_dcdroop.devices import create_zip_loads_dc
from pp_dcdroop.io._branch_buses import Buses, read_names
from pp_dcdroop.io._branch_columns import ROLES, BranchColumns
from pp_dcdroop.io._errors import InvalidFile, warn
from pp_dcdroop.io._numbers import read_numbers
from pp_dcdroop.io._sources import Row
from pp_dcdroop.io._table import Table, open_table
from pp_dcdroop.io._text import text_of
from pp_dcdroop.io._units import convert

_STATES = {
    **dict.fromkeys(("1", "1.0", "true", "yes", "on", "closed", "wahr", "ja"), True),
    **dict.fromkeys(("0", "0.0", "false", "no", "off", "open", "falsch", "nein"), False),
}
_NO_HEADER = (
    "no row has headings such as 'from_bus', 'to_bus', 'R [Ohm]' and 'P [kW]': add them, or name the file's "
    "own with columns={'from_bus': ..., 'to_bus': ..., 'r': ..., 'p': ...}",
    "columns",
)


def from_branch_table(
    path: str | os.PathLike[str],
    vn_kv: float,
    source_bus: Any = None,
    *,
    grid: Literal["dc", "ac"] | None = None,
    units: Mapping[str, str] | None = None,
    columns: Mapping[str, str | None] | None = None,
    empty: float | Mapping[str, float] | None = None,
    exact_names: bool = False,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_bytes: int | None = None,
) -> Net:
    """Build a net from a text file or workbook with a row per branch: from-bus, to-bus, resistance, load.

    The load sits at the to-bus. Resistances are used as they stand, so a DC table gives the loop's.
    The keywords are needed only where the file is ambiguous.

    Args:
        vn_kv: The nominal voltage of every bus.
        source_bus: The number or name of the bus that is fed at 1 pu, or a list of them. By default it is
            the one bus that no branch enters.
        grid: "dc" or "ac". By default the net is AC if the table has reactances.
        units: The unit of a column that states none, such as `{"r": "ohm", "p": "kW"}`.
        columns: The heading for a role, or None to leave the role out. The roles are "from_bus", "to_bus",
            "r", "x", "p", "q", "length", "max_i", "name" and "in_service".
        empty: What an empty cell means, in its column's unit: a number for the loads, or a dict by role.
        exact_names: Keep bus names apart that differ only in letter case or spacing.
        decimal: The decimal mark, "." or ",".
        encoding: The code page of a text file that has no byte-order mark, such as "cp1250".
        sheet: The name of the workbook's sheet, or its position from 0.
        max_bytes: The size limit: by default 2 GB for a file, and 4 GB for a workbook unpacked.

    Raises:
        InvalidFile: The file is faulty, too large or ambiguous. The message names the cell and the keyword.
    """
    number("vn_kv", vn_kv, positive=True)
    if grid not in (None, "dc", "ac"):
        raise InvalidFile(f"grid is 'dc' or 'ac', not {grid!r}", keyword="grid")
    fills = _fills(empty)
    finder = BranchColumns(columns or {}, units or {})
    with open_table(
        path, finder.judge, _NO_HEADER, sheet=sheet, encoding=encoding, max_bytes=max_bytes
    ) as file:
        at, stated = finder.locate(file)
        rows = list(file.rows([at["from_bus"], at["to_bus"]]))
    buses = Buses(file, rows, [at["from_bus"], at["to_bus"]], exact_names)

    roles = [role for role in at if ROLES[role].quantities and not (grid == "dc" and role in ("x", "q"))]
    values = dict(zip(roles, read_numbers(file, rows, [at[role] for role in roles], decimal).T, strict=True))
    values = {role: v for role, v in values.items() if role in ("r", "p", *fills) or not np.isnan(v).all()}
    if grid is None:
        grid = (
            "ac"
            if "x" in values and np.nan_to_num([values["x"], values.get("q", values["x"])]).any()
            else "dc"
        )
        if grid == "dc" and np.nan_to_num(values.get("q", 0)).any():
            warn(f"{file.place} has no reactances, so the net is DC and reactive load is left out; see grid=")
    if grid == "dc":
        values = {role: v for role, v in values.items() if role not in ("x", "q")}

    per_length = set()
    for role, column in values.items():
        unit = finder.unit(file, role, at[role], stated[role])
        _check(file, rows, at[role], role, column, fills.get(role))
        convert(column, unit.size)
        if unit.quantity == "impedance per length":
            per_length.add(role)
            if "length" not in values:
                message = (
                    "it is per length, but no column gives the length: name it with columns={'length': ...}"
                )
                raise file.heading_error(at[role], message, "columns")

    branches = pd.DataFrame(values).reindex(columns=["r", "x", "p", "q", "length", "max_i"])
    branches = branches.fillna({"x": 0.0, "p": 0.0, "q": 0.0, "length": 1.0})
    for role in {"r", "x"} - per_length:
        if len(short := np.flatnonzero((branches["length"] == 0) & (branches[role] != 0))):
            message = f"the length is 0, but the {ROLES[role].meaning} is not: mend it, or pass columns="
            raise file.error(rows[short[0]].number, at["length"], message + "{'length': None}", "columns")
        branches[role] /= branches["length"].replace(0.0, 1.0)
    branches["name"] = (
        [text or None for (text,) in read_names(file, rows, [at["name"]])] if "name" in at else None
    )
    branches["on"] = _states(file, rows, at["in_service"]) if "in_service" in at else True

    sources = buses.sources(source_bus, branches["on"].to_numpy())
    net = pp.create_empty_network(name=Path(path).stem)
    loads = branches[["p", "q"]].groupby(buses.ends[:, 1], sort=False).sum()
    (_build_ac if grid == "ac" else _build_dc)(net, vn_kv, buses, branches, loads[loads.any(axis=1)], sources)
    return net


def _fills(empty: float | Mapping[str, float] | None) -> dict[str, float]:
    if empty is None:
        return {}
    fills = dict(empty) if isinstance(empty, Mapping) else {"p": empty, "q": empty}
    allowed = [role for role in ROLES if ROLES[role].quantities]
    if not all(role in allowed and pd.api.types.is_number(v) and np.isfinite(v) for role, v in fills.items()):
        message = f"empty is a number, or a dict of numbers with keys from {allowed}, not {empty!r}"
        raise InvalidFile(message, keyword="empty")
    return fills


def _check(file: Table, rows: list[Row], column: int, role: str, values: Array, fill: float | None) -> None:
    """Fill the gaps in place, and refuse values that no branch has. An empty rating is no limit."""
    meaning, gaps = ROLES[role].meaning, np.isnan(values)
    if fill is not None:
        values[gaps] = fill
    elif gaps.any() and role != "max_i":
        advice = "empty=0 if that means none" if role in ("p", "q") else f"empty={{{role!r}: value}}"
        message = f"the {meaning} is missing: fill it in, or pass {advice}"
        raise file.error(rows[int(gaps.argmax())].number, column, message, "empty")
    if role in ("r", "length", "max_i") and (bad := values <= 0 if role == "max_i" else values < 0).any():
        row = rows[int(bad.argmax())]
        raise file.error(row.number, column, f"a {meaning} cannot be {values[bad][0]:g}")


def _states(file: Table, rows: list[Row], column: int) -> list[bool]:
    for row in rows:
        if (text := text_of(row.cells[column])).casefold() not in _STATES:
            message = (
                f"{text!r} does not say whether the branch is in service: write 1 or 0, "
                "or leave the column out with columns={'in_service': None}"
            )
            raise file.error(row.number, column, message, "columns")
    return [_STATES[text_of(row.cells[column]).casefold()] for row in rows]


def _build_dc(
    net: Net, vn_kv: float, buses: Buses, branches: pd.DataFrame, loads: pd.DataFrame, sources: Array
) -> None:
    pp.create_buses_dc(net, len(buses.index), vn_kv, index=buses.index, name=buses.names)
    start, end = buses.index[buses.ends].T
    length, r, max_i, name, on = (branches[c].to_numpy() for c in ("length", "r", "max_i", "name", "on"))
    pp.create_lines_dc_from_parameters(net, start, end, length, r, max_i, name=name, in_service=on)
    create_zip_loads_dc(net, buses.index[loads.index], loads["p"], name=buses.names[loads.index])
    for source in sources:
        pp.create_source_dc(net, buses.index[source], vm_pu=1.0, name=buses.names[source])


def _build_ac(
    net: Net, vn_kv: float, buses: Buses, branches: pd.DataFrame, loads: pd.DataFrame, sources: Array
) -> None:
    pp.create_buses(net, len(buses.index), vn_kv, index=buses.index, name=buses.names)
    start, end = buses.index[buses.ends].T
    length, r, x, max_i, name, on = (
        branches[c].to_numpy() for c in ("length", "r", "x", "max_i", "name", "on")
    )
    # pandapower cannot solve a line without impedance.
    joint = length * np.hypot(r, x) == 0
    if len(k := np.flatnonzero(~joint)):
        pp.create_lines_from_parameters(
            net,
            start[k],
            end[k],
            length[k],
            r[k],
            x[k],
            0.0,
            max_i[k],
            name=name[k],
            index=k,
            in_service=on[k],
        )
    for row in np.flatnonzero(joint):
        pp.create_switch(net, start[row], end[row], "b", on[row], name=name[row], index=row, in_ka=max_i[row])
    if len(loads):
        p, q = loads.to_numpy().T
        pp.create_loads(net, buses.index[loads.index], p, q, name=buses.names[loads.index])
    for source in sources:
        pp.create_ext_grid(net, buses.index[source], vm_pu=1.0, name=buses.names[source])
