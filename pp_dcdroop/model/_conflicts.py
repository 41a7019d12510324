"""Elements that each claim one node's voltage."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.errors import Problem
from pp_dcdroop.model._ac import AcGrid, side_by_side
from pp_dcdroop.model._dc import active, group_rows, joints
from pp_dcdroop.model._graph import components
from pp_dcdroop.tables import AC_REACTIVE, DC_VOLTAGE, Inputs

Claim = tuple[str, str, Array, Array]
"""A table, its column of set points, each element's node, and by scenario whether it holds that node."""


def dc_conflicts(inputs: Inputs) -> list[Problem]:
    """Of `source_dc` and `vsc`. The inputs may have other faults."""
    sources, vsc, lines = inputs["source_dc"], inputs["vsc"], inputs["line_dc"]
    if len(sources) + len(vsc) < 2:
        return []
    start, end = lines["from_bus_dc"], lines["to_bus_dc"]
    with np.errstate(all="ignore"):
        joined = joints(inputs) & (start >= 0) & (end >= 0)
    problems: dict[tuple, Problem] = {}
    for pattern, rows in group_rows(joined):
        part = inputs.take(rows) if len(rows) < len(joined) else inputs
        node = np.append(components(len(inputs["bus_dc"]), start[pattern], end[pattern]), -1)
        holds = active(part, "vsc") & (vsc["control_mode_dc"] == DC_VOLTAGE)
        claims = [
            ("source_dc", "vm_pu", node[sources["bus_dc"]], active(part, "source_dc")),
            ("vsc", "control_value_dc", node[vsc["bus_dc"]], holds),
        ]
        problems |= {problem[:3]: problem for problem in _clashes(part, claims)}
    return list(problems.values())


def ac_conflicts(grid: AcGrid) -> list[Problem]:
    """Of `ext_grid`, `gen`, `dcline` and `vsc`."""
    inputs = grid.inputs
    if len(inputs["ext_grid"]) + len(grid.table("gen")) + len(inputs["vsc"]) < 2:
        return []

    def claim(table: str, column: str, on: Array, bus: str = "bus") -> Claim:
        return table, column, grid.leader[grid.network.bus_node[inputs[table][bus]]], on

    holds = inputs["vsc"]["control_mode_ac"] != AC_REACTIVE
    claims = [
        claim("ext_grid", "vm_pu", grid.active("ext_grid")),
        claim("gen", "vm_pu", grid.active("gen")[:, : len(inputs["gen"])]),
        *(claim("dcline", f"vm_{end}_pu", grid.dcline_on, f"{end}_bus") for end in ("from", "to")),
        claim("vsc", "control_value_ac", grid.active("vsc") & holds),
    ]
    problems = _clashes(inputs, claims)
    if grid.network.has_angles:
        problems += _clashes(inputs, [("ext_grid", "va_degree", *claims[0][2:])])
    return problems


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
