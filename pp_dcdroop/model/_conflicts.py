"""Elements that each claim one node's voltage."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._arrays import group_rows, side_by_side
from pp_dcdroop._types import Array
from pp_dcdroop.devices import AC_REACTIVE, DC_VOLTAGE, ON_BUSES
from pp_dcdroop.errors import Problem
from pp_dcdroop.model._ac import AcGrid
from pp_dcdroop.model._dc import joints
from pp_dcdroop.model._graph import components
from pp_dcdroop.model._pandapower import BRANCH_TABLES
from pp_dcdroop.tables import Inputs, active

Claim = tuple[str, str, Array, Array]
"""A table, its column of set points, each element's node, and by scenario whether it holds that node."""


def dc_conflicts(inputs: Inputs) -> list[Problem]:
    """The inputs may have other faults."""
    lines, holding = inputs["line_dc"], _holding(inputs, "bus_dc")
    if sum(len(inputs[table]) for table, _, _ in holding) + len(inputs["vsc"]) < 2:
        return []
    start, end = lines["from_bus_dc"], lines["to_bus_dc"]
    with np.errstate(all="ignore"):
        joined = joints(inputs) & (start >= 0) & (end >= 0)
    problems: dict[tuple, Problem] = {}
    for pattern, rows in group_rows(joined):
        part = inputs.take(rows) if len(rows) < len(joined) else inputs
        node = np.append(components(len(inputs["bus_dc"]), start[pattern], end[pattern]), -1)
        claims = [
            (table, column, node[part[table][bus]], active(part, table)) for table, column, bus in holding
        ]
        holds = active(part, "vsc") & (part["vsc"]["control_mode_dc"] == DC_VOLTAGE)
        claims.append(("vsc", "control_value_dc", node[part["vsc"]["bus_dc"]], holds))
        problems |= {problem[:3]: problem for problem in _clashes(part, claims)}
    return list(problems.values())


def ac_conflicts(grid: AcGrid) -> list[Problem]:
    inputs = grid.inputs
    if len(grid.sources.node) + len(inputs["vsc"]) < 2:
        return []

    def claim(table: str, column: str, bus: str = "bus", holds: Array | bool = True) -> Claim:
        return table, column, grid.leader[grid.bus_node[inputs[table][bus]]], active(inputs, table) & holds

    claims = [claim(*each) for each in _holding(inputs, "bus") if each[0] not in BRANCH_TABLES]
    claims.append(claim("vsc", "control_value_ac", holds=inputs["vsc"]["control_mode_ac"] != AC_REACTIVE))
    problems = _clashes(inputs, claims)
    return (
        problems + _clashes(inputs, [claim("ext_grid", "va_degree")]) if grid.network.has_angles else problems
    )


def _holding(inputs: Inputs, buses: str) -> list[tuple[str, str, str]]:
    """The table, the column of voltages and the column of buses of each kind of terminal that holds one."""
    devices = (device for device in ON_BUSES[buses] if len(inputs[device.name]))
    return [(x.name, *pair) for x in devices for pair in zip(x.held_voltage, x.terminals, strict=False)]


def _clashes(inputs: Inputs, claims: list[Claim]) -> list[Problem]:
    node = np.concatenate([claim[2] for claim in claims])
    crowded = np.flatnonzero(np.bincount(node[node >= 0]) > 1)
    if not len(crowded):
        return []
    names = [(table, index, column) for table, column, _, _ in claims for index in inputs[table].index]
    values = side_by_side([np.where(on, inputs[table][column], np.nan) for table, column, _, on in claims])
    is_vsc = np.array([table == "vsc" for table, _, _ in names])
    problems = []
    for members in (np.flatnonzero(node == shared) for shared in crowded):
        held, holds = values[:, members], ~np.isnan(values[:, members])
        differ = np.fmax.reduce(held, 1) - np.fmin.reduce(held, 1) > 1e-9
        mixed = holds[:, is_vsc[members]].any(axis=1) & holds[:, ~is_vsc[members]].any(axis=1)
        for rows, text in (
            (differ, "hold the same bus at different voltages"),
            (mixed & ~differ, "hold the same bus, which leaves the power of the vsc undecided"),
        ):
            clash = [names[k] for k in members[holds[rows].any(axis=0)]]
            who = " and ".join(f"{table} {index}" for table, index, _ in clash)
            problems += [Problem(table, index, column, f"{who} {text}") for table, index, column in clash]
    return problems
