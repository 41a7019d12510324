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
from pp_dcdroop.io._branch_buses import Buses
from pp_dcdroop.io._branch_columns import BRANCHES, LINE_TYPES, LOADS, MEASURED, Headings, Kind
from pp_dcdroop.io._bytes import is_workbook
from pp_dcdroop.io._errors import InvalidFile, warn
from pp_dcdroop.io._feeder import (
    LINE_ROLES,
    LOAD_ROLES,
    branches_of,
    loads_of,
    needs_power_factor,
    require_own_loads,
)
from pp_dcdroop.io._feeder_tables import Options, Part, loads_within, open_feeder_table, parts_of

Source = str | os.PathLike[str] | int | tuple[str | os.PathLike[str], str | int]


def from_branch_table(
    path: str | os.PathLike[str],
    vn_kv: float,
    source_bus: Any = None,
    *,
    grid: Literal["dc", "ac"] | None = None,
    units: Mapping[str, str] | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    empty: float | Mapping[str, float] | None = None,
    exact_names: bool = False,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_bytes: int | None = None,
    loads: Source | None = None,
    line_types: Source | None = None,
    base_mva: float | None = None,
) -> Net:
    """Build a net from a text file or workbook with a row per branch: from-bus, to-bus, resistance, load.

    The load sits at the to-bus, unless the loads have a table or a bus column of their own. Resistances are
    used as they stand, so a DC table gives the loop's. The keywords settle what the file leaves open.

    Args:
        vn_kv: The nominal voltage of every bus.
        source_bus: The number or name of the bus that is fed at 1 pu, or a list of them. By default it is
            the one bus that no branch enters.
        grid: "dc" or "ac". By default the net is AC if the table has reactances.
        units: The unit of a column that states none, such as `{"r": "ohm", "p": "kW"}`.
        columns: For a role, its heading; or its position from 0, in a file without a header; or None to
            leave it out. The roles are "from_bus", "to_bus", "r", "x", "p", "q", "length", "max_i", "name",
            "in_service", "bus", "pf", "code" and "length_unit".
        empty: What an empty cell means, in its column's unit: a number for the loads, or a dict by role.
        exact_names: Keep bus names apart that differ only in letter case or spacing.
        decimal: The decimal mark, "." or ",".
        encoding: The code page of a text file that has no byte-order mark, such as "cp1250".
        sheet: The name of the workbook's sheet, or its position from 0.
        max_bytes: The size limit: by default 2 GB for a file, and 4 GB for a workbook unpacked.
        loads: A table with a bus and its load in each row: a file, a sheet of the same workbook, or
            `(file, sheet)`.
        line_types: A table, given likewise, with each line code's impedance per length and rating.
        base_mva: The base of values in per unit, whose base voltage is `vn_kv`.

    Raises:
        InvalidFile: The file is faulty, too large or ambiguous. The message names the cell and the keyword.
    """
    number("vn_kv", vn_kv, positive=True)
    if grid not in (None, "dc", "ac"):
        raise InvalidFile(f"grid is 'dc' or 'ac', not {grid!r}", keyword="grid")
    bases = {}
    if base_mva is not None:
        base = number("base_mva", base_mva, positive=True)
        bases = {"r": vn_kv**2 / base, "x": vn_kv**2 / base, "p": base, "q": base, "max_i": base / vn_kv}
    headings = Headings(columns or {}, units or {}, () if loads is None else ("bus", *LOAD_ROLES))
    options = Options(headings, _fills(empty), bases, decimal, encoding, max_bytes)

    def second_table(keyword: str, source: Source | None, kind: Kind) -> list[Part]:
        if source is None:
            return []
        table = open_feeder_table(*_file_and_sheet(keyword, source, path), kind, options)
        return parts_of(table, kind, options)

    file = open_feeder_table(path, sheet, BRANCHES, options)
    within = loads_within(file, options)
    lines, types = parts_of(file, BRANCHES, options), second_table("line_types", line_types, LINE_TYPES)
    demand = second_table("loads", loads, LOADS) or (parts_of(within, LOADS, options) if within else [])
    if within and loads is not None:
        warn(f"{file.place}, row {within.header.number}: this table of loads is left out for that of loads=")
    tables, inline = lines + types + demand, not demand
    for part in tables:
        roles = [*LINE_ROLES, *LOAD_ROLES] if inline or part in demand else [*LINE_ROLES]
        for role in {"x", "q"} & set(roles) if grid == "dc" else ():
            part.roles.take(role)
            roles.remove(role)
        part.read([role for role in roles if role != "pf" or needs_power_factor(part)])
    if inline:
        demand = [part.having("bus", "p", "q") if part.roles.all("bus") else part for part in lines]
        lines = [part.having("from_bus", "to_bus", "r") if part.roles.all("bus") else part for part in lines]
    for part in types or lines:
        part.roles.require("r", ", or the table of line codes with line_types=" * (not types))
    for part in demand if headings.given.get("p", "") is not None else ():
        more = ", or the table of loads with loads=; or pass columns={'p': None} if there are no loads"
        part.roles.require("p", more * inline)
    for role in [role for role, given in headings.given.items() if given is not None]:
        if not any(part.roles.all(role) for part in tables):
            raise (demand if role in ("bus", *LOAD_ROLES) else lines)[0].roles.missing(role)
    for part in lines if inline else ():
        require_own_loads(part)
    buses = Buses([label for part in lines for label in part.labels("from_bus", "to_bus")], exact_names)

    ac = _is_ac(tables, grid)
    if ac and bases:
        bases["max_i"] /= 3**0.5
    branches = pd.concat([branches_of(part, types, ac) for part in lines], ignore_index=True)
    powers = pd.concat([loads_of(part, buses, ac, named=not inline) for part in demand], ignore_index=True)
    for part in tables:
        part.roles.report(part.rows)
    if bases and "base_mva" not in headings.found:
        warn(f"{file.place} has no values in per unit, so base_mva= is not used")
    sources = buses.sources(source_bus, branches["on"].to_numpy())

    by_bus = powers.groupby("bus", sort=False)
    summed = by_bus[["p", "q"]].sum()
    summed = summed[summed.any(axis=1)]
    own_name = by_bus["name"].first().where(by_bus.size() == 1)[summed.index]
    summed["name"] = np.where(own_name.notna(), own_name, buses.names[summed.index])
    net = pp.create_empty_network(name=Path(path).stem)
    (_build_ac if ac else _build_dc)(net, vn_kv, buses, branches, summed, sources)
    return net


def _file_and_sheet(keyword: str, source: Source, main: str | os.PathLike[str]) -> tuple[Any, Any]:
    """Beside a workbook, a text that names no file names one of its sheets."""
    if isinstance(source, tuple) and len(source) == 2:
        return source
    no_file = isinstance(source, str) and not Path(source).expanduser().is_file()
    if (no_file or isinstance(source, int)) and is_workbook(Path(main).expanduser()):
        return main, source
    if not isinstance(source, str | os.PathLike):
        message = f"{keyword} is a file, a sheet of the same workbook, or (file, sheet), not {source!r}"
        raise InvalidFile(message, keyword=keyword)
    return source, None


def _is_ac(tables: list[Part], grid: str | None) -> bool:
    x = [np.nan_to_num(part.numbers["x"]).any() for part in tables if "x" in part.numbers]
    q = [np.nan_to_num(part.numbers["q"]).any() for part in tables if "q" in part.numbers]
    ac = grid == "ac" or (grid is None and bool(x) and any(x + q))
    if not ac and any(q):
        place = tables[0].file.place
        warn(f"{place} has no reactances, so the net is DC and reactive load is left out; see grid=")
    return ac


def _fills(empty: float | Mapping[str, float] | None) -> dict[str, float]:
    if empty is None:
        return {}
    fills = dict(empty) if isinstance(empty, Mapping) else {"p": empty, "q": empty}
    finite = all(pd.api.types.is_number(value) and np.isfinite(value) for value in fills.values())
    if not (finite and set(fills) <= set(MEASURED)):
        message = f"empty is a number, or a dict of numbers with keys from {MEASURED}, not {empty!r}"
        raise InvalidFile(message, keyword="empty")
    return fills


def _build_dc(
    net: Net, vn_kv: float, buses: Buses, branches: pd.DataFrame, loads: pd.DataFrame, sources: Array
) -> None:
    pp.create_buses_dc(net, len(buses.index), vn_kv, index=buses.index, name=buses.names)
    start, end = buses.index[buses.ends].T
    length, r, max_i, name, on = (branches[c].to_numpy() for c in ("length", "r", "max_i", "name", "on"))
    pp.create_lines_dc_from_parameters(net, start, end, length, r, max_i, name=name, in_service=on)
    create_zip_loads_dc(net, buses.index[loads.index], loads["p"], name=loads["name"].to_numpy())
    for source in sources:
        pp.create_source_dc(net, buses.index[source], vm_pu=1.0, name=buses.names[source])


def _build_ac(
    net: Net, vn_kv: float, buses: Buses, branches: pd.DataFrame, loads: pd.DataFrame, sources: Array
) -> None:
    pp.create_buses(net, len(buses.index), vn_kv, index=buses.index, name=buses.names)
    start, end = buses.index[buses.ends].T
    branches = branches.assign(start=start, end=end)
    # pandapower cannot solve a line without impedance.
    joint = branches["length"] * np.hypot(branches["r"], branches["x"]) == 0
    if len(lines := branches[~joint]):
        columns = (lines[c].to_numpy() for c in ("start", "end", "length", "r", "x", "max_i", "name", "on"))
        *route, max_i, name, on = columns
        pp.create_lines_from_parameters(net, *route, 0.0, max_i, name=name, index=lines.index, in_service=on)
    for row in branches[joint].itertuples():
        pp.create_switch(net, row.start, row.end, "b", row.on, name=row.name, index=row[0], in_ka=row.max_i)
    if len(loads):
        p, q = loads[["p", "q"]].to_numpy().T
        pp.create_loads(net, buses.index[loads.index], p, q, name=loads["name"].to_numpy())
    for source in sources:
        pp.create_ext_grid(net, buses.index[source], vm_pu=1.0, name=buses.names[source])
