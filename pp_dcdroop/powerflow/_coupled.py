"""Solve the AC islands of a net, together with the DC grids where converters tie them in."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_dcdroop._arrays import sum_at
from pp_dcdroop._types import Array
from pp_dcdroop.laws import (
    DEADBAND,
    MOST_PIECES,
    Curves,
    Laws,
    flat_range,
    has_limits,
    switched,
    tabulate,
    without_limits,
)
from pp_dcdroop.model import AcGrid, AcState, Circuit, DcGrid, DcState, Supplied
from pp_dcdroop.powerflow import _converters, _dc, _slack
from pp_dcdroop.powerflow._ac_kernel import SOLVED, STALLED, Output, new_work, solve_system
from pp_dcdroop.powerflow._dc_layout import DcLayout
from pp_dcdroop.powerflow._lanes import WIDTH
from pp_dcdroop.powerflow._system import FREQUENCY, ROW_BY_FREQUENCY, SCRATCH, System, Wiring, build_system
from pp_dcdroop.powerflow._system_values import SystemValues, system_values, take_scenarios

_MOST_Q_ROUNDS = 50
_ANGLE_STEPS = 2
_NO_LIMITS, _AC_LIMITS, _ALL_LIMITS = range(3)


class Plan(NamedTuple):
    """What scenarios with the same elements in service have in common."""

    live: Supplied
    system: System
    with_dc: bool


class _Attempt(NamedTuple):
    """One way to start Newton's method."""

    dc_start: Array | None
    lifted: int
    """Which units' limits are left out of a first solve, whose state is then the start."""
    angle_steps: int = 0


class Solved(NamedTuple):
    ac: AcState
    dc: DcState
    failed: Array
    output: Output


def plan(circuit: Circuit) -> Plan:
    live, with_dc = circuit.live, circuit.has_converters
    return Plan(live, build_system(circuit.ac, circuit.dc, live, with_dc), with_dc)


def islands(ac: AcGrid, dc: DcGrid, plan: Plan) -> tuple[Array, Array]:
    """The island of each AC node and DC bus, and that of each node of the kernel; -1 if it is in none."""
    wiring, place = plan.system.wiring, plan.system.place
    island = np.append(ac.island, ac.n_nodes + dc.islands[0])
    by_node = np.full(len(wiring.group), -1)
    by_node[place[place >= 0]] = island[place >= 0]
    by_node[wiring.f_node] = by_node[: wiring.n_grid]
    by_node[-1] = -1
    return island, by_node


def working(dc: DcLayout, live: Supplied) -> DcLayout:
    """The grid without the units whose supply side is dead."""
    return replace(dc, parameters=switched(dc.parameters, live.unit[None]))


def solve(ac: AcGrid, dc: DcLayout, plan: Plan) -> Solved:
    """The states in each scenario. Each round puts generators on their Q limits, or takes them off."""
    attempts = [_Attempt(None, _AC_LIMITS), _Attempt(None, _NO_LIMITS)]
    if plan.with_dc:
        dc = working(dc, plan.live)
        attempts = _hybrid_attempts(dc, plan)
    limited_q = np.full((1, len(ac.sources.node)), np.nan)
    attempts.append(attempts[0]._replace(angle_steps=_ANGLE_STEPS))
    balance = _slack.Balance(ac) if ac.options.distributed_slack and ac.n_nodes else None
    for rounds_left in range(_MOST_Q_ROUNDS, -1, -1):
        for _ in range(_slack.MOST_ROUNDS):
            ac = ac if balance is None else balance.grid
            output, unlimited = _newton(ac, dc, plan, limited_q, attempts)
            lost = output.verdict != SOLVED
            output.state[lost] = np.nan
            state, dc_state = _states(ac, dc, plan, output.state, limited_q)
            if balance is None or not (unbalanced := balance.correct(state, ~lost)).any():
                break
        else:
            output.verdict[unbalanced], output.culprit[unbalanced] = STALLED, 0
        if not (ac.options.enforce_q_lims and ac.generators.keeps_q_limits.any()):
            break
        guide = state
        if lost.any() and unlimited.size:
            # Generators that hold their voltages can ask more of the droop units than they will in the end.
            mixed = np.where(lost[:, None, None], unlimited.reshape(output.state.shape), output.state)
            guide = _states(ac, dc, plan, mixed, limited_q)[0]
        wanted = _limited_gens(guide)
        moved = ((wanted != limited_q) & ~(np.isnan(wanted) & np.isnan(limited_q))).any(axis=1)
        if not moved.any():
            break
        if not rounds_left:
            output.verdict[moved], output.culprit[moved] = STALLED, 0
        limited_q = wanted
    failed = output.verdict != SOLVED
    if dc_state is None:
        dc_state, dc_failed = _dc.solve(dc, ac.options)
        failed |= dc_failed
    return Solved(state, dc_state, failed, output)


def _states(
    ac: AcGrid, dc: DcLayout, plan: Plan, solved: Array, limited_q: Array
) -> tuple[AcState, DcState | None]:
    """The kernel's state by element; on the DC side, only if that was a part of it."""
    nodes = solved.view(complex)[:, :, 0]
    state = _ac_state(ac, plan, nodes, limited_q)
    return state, _converters.settle(state, dc, plan.live, plan.system, nodes) if plan.with_dc else None


def _hybrid_attempts(dc: DcLayout, plan: Plan) -> list[_Attempt]:
    """Where power passes through the converters in one order, the DC kernel's highest stable states are
    already the answer on that side. Loops, and interlinks on a free frequency, start as AC islands do.
    """
    alone, high, at_rest = _converters.dc_starts(dc, plan.live)
    attempts = [_Attempt(alone, _AC_LIMITS), _Attempt(high, _ALL_LIMITS)]
    if not at_rest or (plan.system.wiring.term[:, ROW_BY_FREQUENCY] >= 0).any():
        attempts.reverse()
    return [*attempts, _Attempt(high, _NO_LIMITS), _Attempt(alone, _NO_LIMITS)]


def _newton(
    ac: AcGrid, dc: DcLayout, plan: Plan, limited_q: Array, attempts: list[_Attempt]
) -> tuple[Output, Array]:
    """Run the kernel, and give the scenarios that fail the next attempt.

    The first solves without limits. A flat start can put every unit on a limit, from where charging or
    losses carry an island away from a state that its units would hold. That first state is returned too,
    without columns if there were no limits.
    """
    output, n_ac_terms = None, 2 * len(ac.units)
    again = np.arange(ac.inputs.n_scenarios)
    started_cold: set[tuple[int, int]] = set()
    for attempt in attempts:
        start = id(attempt.dc_start), attempt.angle_steps
        if attempt.lifted == _NO_LIMITS and start in started_cold:
            continue  # an earlier attempt had no limits to lift, and so was this one
        values = system_values(ac, dc.grid, plan.system, limited_q, attempt.dc_start)
        values = values if output is None else take_scenarios(values, again)
        if has_limits(values.parameters, terms := slice((0, n_ac_terms, None)[attempt.lifted])):
            lifted = without_limits(values.parameters, terms)
            free = _run(ac, dc, plan, values._replace(parameters=lifted), len(again), attempt.angle_steps)
            free.state[free.verdict != SOLVED] = np.nan
            values = values._replace(warm=free.state.reshape(len(again), -1))
        else:
            started_cold.add(start)
        found = _run(ac, dc, plan, values, len(again), attempt.angle_steps)
        better = found.verdict == SOLVED
        if output is None:
            output, unlimited = found, values.warm
        else:
            output.state[again[better]], output.verdict[again[better]] = found.state[better], SOLVED
        if not len(again := again[~better]):
            break
    assert output is not None
    return output, unlimited


def laws_with_room(wiring: Wiring, values: SystemValues, curves: Curves) -> Laws:
    """The terms' pieces, and after them the space in which each lane works out its interlinks' pieces."""
    laws = tabulate(values.parameters, curves)
    if interlinks := wiring.term[:, SCRATCH].max(initial=-1) + 1:
        room = np.empty((interlinks * WIDTH * MOST_PIECES, laws.pieces.shape[1]))
        laws = laws._replace(pieces=np.concatenate([laws.pieces, room]))
    return laws


def _run(ac: AcGrid, dc: DcLayout, plan: Plan, values: SystemValues, rows: int, angle_steps: int) -> Output:
    wiring, options = plan.system.wiring, ac.options
    laws = laws_with_room(wiring, values, dc.grid.units.curves)
    output = Output(np.empty((rows, len(wiring.group), 2)), np.full(rows, SOLVED), np.zeros(rows, np.int64))
    work = new_work(wiring)
    solve_system(
        wiring,
        values,
        laws,
        dc.grid.units.curves,
        work,
        angle_steps,
        options.tolerance_mva,
        options.max_iteration,
        output,
    )
    return output


def _ac_state(ac: AcGrid, plan: Plan, nodes: Array, limited_q: Array) -> AcState:
    wiring, place = plan.system.wiring, plan.system.place[: ac.n_nodes]
    first_frequency = len(wiring.group) - wiring.n_frequencies
    v, island_hz = nodes.take(place, axis=1), nodes[:, first_frequency:].real.copy()
    # A step through an unstable state can turn a whole island, which no equation then notices.
    free = np.flatnonzero(np.append(plan.system.is_free[wiring.f_node - first_frequency], False)[place])
    if (
        len(free)
        and (np.abs(nodes[:, np.unique(reference := plan.system.origin[place[free]])].imag) > 1e-12).any()
    ):
        v[:, free] *= np.exp(-1j * np.angle(nodes[:, reference]))
    v[:, place < 0] = island_hz[:, -1] = np.nan
    node_island = np.append(wiring.f_node - first_frequency, -1)[place]
    state = AcState(ac, v, island_hz, node_island, limited_q)
    state.known_laws = state.laws
    n = len(ac.units)
    flat = n and (state.unit_state[2][:, :n].any() or ac.units.laws[:, :, DEADBAND].any())
    if flat and not ac.options.frequency_dependent:
        _rest_near_set_points(plan, state.laws, state.unit_levels, island_hz, node_island[ac.units.node])
    return state


def _rest_near_set_points(plan: Plan, laws: Laws, variables: Array, island_hz: Array, f_node: Array) -> None:
    """Where a range of frequencies solves an island, move it to the one nearest its set points."""
    wiring, n = plan.system.wiring, len(f_node)
    down, up = (x[:, :n] for x in flat_range(laws, variables))
    on = (laws.first[:, :n] >= 0) & (laws.rest[:, :n] > 0)
    wanted = sum_at(
        f_node % wiring.n_frequencies,
        np.where(on, laws.rest[:, :n] - variables[:, :n], 0),
        wiring.n_frequencies,
    )
    for c in np.flatnonzero(plan.system.is_free):
        if len(wiring.group) - wiring.n_frequencies + c not in wiring.term[:, FREQUENCY]:
            mine = f_node == c
            mean = wanted[:, c] / on[0, mine].sum()
            island_hz[:, c] += np.clip(mean, down[:, mine].max(axis=1), up[:, mine].min(axis=1))


def _limited_gens(state: AcState) -> Array:
    """The Q of each generator that is now beyond a limit or stays at one, else NaN.

    `runpp` never takes a generator off its limit, and that is kept where it is the reference. Beside
    droop units, one leaves its limit when the voltage passes its set point.
    """
    grid, node = state.grid, state.grid.sources.node
    low, high, q, vm = grid.generators.min_q, grid.generators.max_q, state.source_s.imag, state.vm_at(node)
    free = grid.sources.on & grid.generators.keeps_q_limits & np.isnan(state.limited_q) & (vm > 0)
    # A generator that is on its limit but for rounding must not be locked there.
    limited = np.where(
        free & (q > high + 1e-10), high, np.where(free & (q < low - 1e-10), low, state.limited_q)
    )
    beside_droop = np.isin(
        grid.island[node], grid.island[grid.units.node[grid.units.on[0] & ~grid.units.has_band]]
    )
    error = vm - grid.sources.vm
    leaves = (state.limited_q == high) & (error > 1e-9) | (state.limited_q == low) & (error < -1e-9)
    return np.where(leaves & beside_droop & ~(low == high), np.nan, limited)
