"""Solve the DC grids of a net, and say why one has no operating point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.laws import LOW, Laws, evaluate, footholds, tabulate, without_limits
from pp_dcdroop.model import DcState
from pp_dcdroop.powerflow._dc_kernel import solve_dc
from pp_dcdroop.powerflow._dc_layout import DcLayout
from pp_dcdroop.powerflow._dc_work import COLD, RUNAWAY, STALLED, Start, new_work
from pp_dcdroop.powerflow._failure import WEAK_LINES, Cause, power_text, stalled
from pp_dcdroop.tables import Options

_MOST_RESTARTS = 12
_HIGH_START_PU = 2.0


def solve(layout: DcLayout, options: Options) -> tuple[DcState, Array]:
    """The state in each scenario, and which scenarios failed."""
    laws = tabulate(layout.parameters, layout.grid.units.curves)
    vm, failed = _run(layout, laws, options)
    if failed.any():
        _restart(layout, laws, options, vm, failed)
    return DcState(layout.grid, vm, laws), failed


def _run(layout: DcLayout, laws: Laws, options: Options, start: Start = COLD) -> tuple[Array, Array]:
    rows = layout.grid.inputs.n_scenarios
    if not layout.n_nodes:
        return np.empty((rows, 0)), np.zeros(rows, bool)
    vm, failed = np.empty((rows, len(layout.topology.bus_node))), np.empty(rows, bool)
    work = new_work(layout.topology, rows)
    solve_dc(
        layout.topology,
        layout.values,
        laws,
        work,
        start,
        options.tolerance_mva,
        options.max_iteration,
        vm,
        failed,
    )
    return vm, failed


def _restart(layout: DcLayout, laws: Laws, options: Options, vm: Array, failed: Array) -> None:
    """Try the failed islands again, from far above and then from each slope of each unit, highest first.

    The first start can lie where the grid runs away upward while a lower piece would have held it,
    or below a state that only the loads hold.
    """

    def of_rows(rows: Array) -> Laws:
        return laws if len(laws.first) == 1 else Laws(laws.pieces, laws.first[rows], laws.rest[rows])

    lost = np.flatnonzero(failed)
    starts = footholds(of_rows(lost), vm[lost].take(layout.grid.units.node, axis=1) < 0, _MOST_RESTARTS)
    for start in (np.tile([_HIGH_START_PU, -1], (len(lost), 1)), *starts):
        if not len(rows := lost[left := failed[lost] & (start[:, 0] > 0)]):
            break
        again, _ = _run(layout.take(rows), of_rows(rows), options, COLD._replace(foothold=start[left]))
        vm[rows] = np.where((vm[rows] < 0) & (again > 0), again, vm[rows])
        failed[rows] = (vm[rows] < 0).any(axis=1)


def held_at(layout: DcLayout, options: Options) -> Callable[[Array], DcState | None]:
    """A quick way to solve one scenario again and again with other voltages of its sources.

    The function returns None where the first start finds no state.
    """
    at, laws, work = (
        layout.topology,
        tabulate(layout.parameters, layout.grid.units.curves),
        new_work(layout.topology),
    )
    values, on = layout.values._replace(source_v=layout.values.source_v.copy()), layout.grid.sources.on

    def solve_at(vm_pu: Array) -> DcState | None:
        values.source_v[:] = vm_pu * on
        vm, failed = np.empty((1, len(at.bus_node))), np.empty(1, bool)
        solve_dc(at, values, laws, work, COLD, options.tolerance_mva, options.max_iteration, vm, failed)
        return None if failed[0] else DcState(layout.grid, vm, laws)

    return solve_at


def causes(layout: DcLayout, options: Options) -> list[Cause]:
    """Each island that fails in the one scenario of `grid`, and why."""
    vm = solve(layout, options)[0].vm[0]
    island = layout.values.island[0, layout.topology.bus_node]
    failed = (np.flatnonzero(island == number) for number in np.unique(island[vm < 0]))
    labels = layout.grid.inputs["bus_dc"].index
    return [
        Cause("bus_dc", labels[buses].tolist(), *_cause(layout, buses, vm[buses[0]], options))
        for buses in failed
    ]


def _cause(layout: DcLayout, buses: Array, verdict: float, options: Options) -> tuple[str, str]:
    if verdict == STALLED:
        return stalled(options)
    at = layout.topology
    inside = np.zeros(layout.n_nodes, bool)
    inside[at.bus_node[buses]] = True
    has_source = (inside[at.source_node] & (layout.values.source_v[0] > 0)).any()
    if has_source:
        return WEAK_LINES

    # The units' power beyond the load's, were all buses at one voltage.
    laws = tabulate(layout.parameters[:, inside[at.unit_node]], layout.grid.units.curves)
    corners = laws.pieces[:, LOW]
    v = np.union1d(np.linspace(0.5, 1.5, 201), corners[(corners > 0.5) & (corners < 1.5)])
    p, i, z = (part[0, buses].sum() for part in layout.grid.node_demand())
    z += layout.grid.node_leak[0, buses].sum()
    supply = v * evaluate(laws, np.repeat(v[:, None], laws.first.shape[1], axis=1))[0].sum(axis=1)
    spare = supply - (p + i * v + z * v**2)
    if verdict == RUNAWAY:
        amount = f" of about {power_text(spare[v >= 1].min(), 'W')}" if spare[v >= 1].min() > 0 else ""
        return "surplus", f"has no operating point: it has a surplus{amount} that its units cannot absorb"
    if spare.max() < 0:
        short = power_text(-spare[v <= 1].max(), "W")
        return "supply", f"has no operating point: it lacks supply, by about {short} plus the line losses"
    unlimited = without_limits(layout.parameters)
    if solve(replace(layout, parameters=unlimited), options)[0].vm[0, buses[0]] > 0:
        return "supply", "has no operating point: it lacks supply once line losses and drops are counted"
    return WEAK_LINES
