"""The compiled Newton method for AC islands and coupled grids, for a block of scenarios at a time.

Corners are passed as in the DC kernel: a step stops where a unit stiffens, and the next uses chords.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop._jit import inner, kernel
from pp_dcdroop._types import Array
from pp_dcdroop.laws import (
    GAIN,
    KV,
    LIMITED,
    ROUNDING,
    Curves,
    Laws,
    look_ahead,
    regulates,
    row_of,
    softening_corner,
    top,
)
from pp_dcdroop.powerflow._ac_equations import (
    BUSY,
    N_DEMANDS,
    P_0,
    P_2,
    Q_0,
    Q_2,
    Q_CAPACITIVE,
    Q_INDUCTIVE,
    RUNNING,
    SIZE,
    UNSTABLE,
    Work,
    linearise,
    pin,
)
from pp_dcdroop.powerflow._factor import HIGHEST_PU, LONGEST_STEP, LOWEST_PU, solve_blocks
from pp_dcdroop.powerflow._lanes import (
    WIDTH,
    Lanes,
    add,
    any_lane,
    gather,
    larger,
    load,
    root,
    spread,
    store,
    where,
    workspace,
)
from pp_dcdroop.powerflow._system import (
    AC_PQ,
    DC_P,
    FREQUENCY,
    P_VOLTAGE,
    Q_VOLTAGE,
    ROW,
    ROW_BY_FREQUENCY,
    SLOT,
    VARIABLE,
    Wiring,
)
from pp_dcdroop.powerflow._system_values import R_FROM, X_FROM, SystemValues

SOLVED, STALLED, TOO_LOW, TOO_HIGH, WANDERING = range(5)
"""How a scenario ended. A wandering one took `_MOST_SMOOTH_STEPS` without meeting a corner or an answer."""
_MOST_SMOOTH_STEPS = 60
_LONGEST_TURN = 1.0
"""In radians, across one branch."""


class Output(NamedTuple):
    """A row per scenario."""

    state: Array
    """By node and part: see `real` and `imaginary` of `Work`. A frequency is its node's real part."""
    verdict: Array
    culprit: Array
    """The node that left its range, or that moved most at the end."""


def new_work(at: Wiring) -> Work:
    n, terms, groups = len(at.group), len(at.term), int(at.group.max()) + 1
    matrix = 4 * n + 8 * len(at.pattern.row)
    sizes = (n, n, n, 2 * n, N_DEMANDS * at.n_grid, matrix, terms, terms, terms, groups, groups, 4)
    return Work(*workspace(*sizes), np.empty(KV + 1))  # type: ignore[call-arg]


@kernel
def solve_system(
    at: Wiring,
    values: SystemValues,
    laws: Laws,
    curves: Curves,
    work: Work,
    angle_steps: int,
    tolerance_mva: float,
    max_iteration: int,
    out: Output,
) -> None:
    """Fill `out`. The first `angle_steps` steps leave the AC voltages' magnitudes alone."""
    # A converter's losses have a corner at no power, which the quadratic estimate would miss.
    trusted = 1e-9 if values.start_vm.shape[1] else 1e-6
    strongest = 0.0
    for b in range(len(values.branch)):
        strongest = max(strongest, 1 / (abs(values.branch[b, R_FROM]) + abs(values.branch[b, X_FROM])))
    for first in range(0, len(out.verdict), WIDTH):
        lanes = min(WIDTH, len(out.verdict) - first)
        for lane in range(WIDTH):
            work.lane[RUNNING, lane] = lane < lanes
        total = set_demands(at, values, work, first)
        set_start(at, values, laws, work, first)
        if values.warm.shape[1]:
            _set_warm_start(at, values.warm, work, first)
        previous, smooth = spread(0.0), spread(0.0)
        for iteration in range(max_iteration):
            store(work.lane, SIZE, total)
            store(work.lane, BUSY, iteration < angle_steps)
            linearise(at, values, laws, curves, work, first)
            for k in range(at.n_grid if iteration < angle_steps else 0):
                if at.watch[k] != P_VOLTAGE:
                    pin(work, k, Q_VOLTAGE, total > -1)
            mismatch = spread(0.0)
            for row in range(len(work.step)):
                mismatch = larger(abs(load(work.step, row)), mismatch)
            noise = ROUNDING * (8 * load(work.lane, SIZE) + strongest) + 1e-18
            unstable = solve_blocks(at.pattern, work.matrix, work.step, at.watch, work.level, noise)
            store(work.lane, UNSTABLE, unstable)
            reach = _advance(at, values, laws, work, first)
            plain = load(work.lane, BUSY) + unstable < 0.5
            quadratic = reach * reach * reach < 1e-11 * previous * previous
            close = (reach < 1e-10) | (quadratic & (mismatch * reach < tolerance_mva) & (reach < trusted))
            smooth += where(load(work.lane, BUSY) > 0, 0.0, 1.0)
            running = (load(work.lane, RUNNING) > 0) & ~(close & plain)
            store(work.lane, RUNNING, where(running, 1.0, 0.0))
            previous = where(plain, reach, 0.0)
            if any_lane(running & (_out_of_range(at, values, work) | (smooth > _MOST_SMOOTH_STEPS))):
                store(work.lane, SIZE, smooth)
                _judge(at, values, work, out, first, lanes, False)
            if not any_lane(load(work.lane, RUNNING) > 0):
                break
        _judge(at, values, work, out, first, lanes, True)
        for k in range(len(at.group)):
            source = work.level if k >= len(at.group) - at.n_frequencies else work.real
            for lane in range(lanes):
                out.state[first + lane, k, 0] = source[k, lane]
                out.state[first + lane, k, 1] = work.imaginary[k, lane]


@inner
def set_demands(at: Wiring, values: SystemValues, work: Work, first: int) -> Lanes:
    """Sum all consumption by node. Returns the sum of its sizes."""
    total = spread(0.0)
    for row in range(len(work.demand)):
        store(work.demand, row, 0.0)
    for x in values.demands:
        for j in range(len(x.node)):
            if x.node[j] >= 0:
                for row, size, by_current, by_impedance in (
                    (P_0, x.p, x.p_i, x.p_z),
                    (Q_0, x.q, x.q_i, x.q_z),
                ):
                    power = gather(size, first, j)
                    i, z = power * gather(by_current, first, j), power * gather(by_impedance, first, j)
                    add(work.demand, N_DEMANDS * x.node[j] + row, power - i - z)
                    add(work.demand, N_DEMANDS * x.node[j] + row + 1, i)
                    add(work.demand, N_DEMANDS * x.node[j] + row + 2, z)
                    total += abs(power)
    for j in range(len(values.shunts.node)):
        row = N_DEMANDS * values.shunts.node[j]
        if row >= 0:
            p, q = gather(values.shunts.p, first, j), gather(values.shunts.q, first, j)
            add(work.demand, row + P_2, p)
            add(work.demand, row + (Q_INDUCTIVE if at.follows_frequency else Q_2), where(q > 0, q, 0.0))
            add(work.demand, row + (Q_CAPACITIVE if at.follows_frequency else Q_2), where(q > 0, 0.0, q))
            total += abs(p) + abs(q)
    return total


@inner
def set_start(at: Wiring, values: SystemValues, laws: Laws, work: Work, first: int) -> None:
    """Start each island flat but for its phase shifts, at the mean of its held voltages.

    An island without any starts where its units take hold of the voltage, and likewise its frequency.
    """
    n, holds = len(at.group), values.holds
    for k in range(n):
        store(work.real, k, 1.0 if k < at.n_grid else 0.0)
        store(work.imaginary, k, 0.0)
        store(work.level, k, 0.0)
        store(work.step, 2 * k, 0.0)
        store(work.step, 2 * k + 1, 0.0)
    # While the start is found, a frequency node's `real` is its island's top voltage, its `step` the sum and
    # count of the held voltages.
    for t in range(len(at.term)):
        store(work.goal, t, 0.0)
        k, follows = at.term[t, ROW], at.term[t, VARIABLE]
        for lane in range(WIDTH):
            row = row_of(laws.first, first + lane)
            if k >= 0 and laws.first[row, t] >= 0 and (follows != k or at.term[t, SLOT] == 1):
                start = work.real if follows == k else work.level
                x = top(laws.pieces, laws.first[row, t], laws.rest[row, t])
                start[at.f_node[k], lane] = max(start[at.f_node[k], lane], x)
    for h in range(len(holds.node)):
        k, vm = holds.node[h], gather(holds.vm, first, h)
        add(work.step, 2 * at.f_node[k], vm)
        add(work.step, 2 * at.f_node[k] + 1, where(vm > 0, 1.0, 0.0))
        store(work.level, k, larger(vm, load(work.level, k)))
        if holds.gives_angle[h]:
            store(work.real, k, gather(holds.cos, first, h))
            store(work.imaginary, k, gather(holds.sin, first, h))
    for k in range(at.n_grid):
        origin = values.origin[k]
        if origin != k:
            cos, sin = load(work.real, origin), load(work.imaginary, origin)
            store(work.real, k, cos * values.turn[k, 0] - sin * values.turn[k, 1])
            store(work.imaginary, k, cos * values.turn[k, 1] + sin * values.turn[k, 0])
    for k in range(at.n_grid):
        count, highest = load(work.step, 2 * at.f_node[k] + 1), load(work.real, at.f_node[k])
        v = where(count > 0, load(work.step, 2 * at.f_node[k]) / count, where(highest > 0, highest, 1.0))
        if at.watch[k] == P_VOLTAGE:
            v = gather(values.start_vm, first, k)
        v = where(load(work.level, k) > 0, load(work.level, k), v)
        store(work.level, k, v)
        store(work.real, k, v * load(work.real, k))
        store(work.imaginary, k, v * load(work.imaginary, k))
    for k in range(n - at.n_frequencies, n):
        if at.watch[k] < 0:
            store(work.level, k, values.f_hz)
    for c in range(len(at.vsc)):
        store(work.imaginary, at.vsc[c, AC_PQ], gather(values.vsc_q, first, c))
        store(work.real, at.vsc[c, DC_P], gather(values.vsc_p_dc, first, c))


@inner
def _set_warm_start(at: Wiring, state: Array, work: Work, first: int) -> None:
    for k in range(len(at.group)):
        real, imaginary = gather(state, first, 2 * k), gather(state, first, 2 * k + 1)
        given = abs(real) > -1
        level = root(real * real + imaginary * imaginary) if k < at.n_grid else real
        for part, value in ((work.real, real), (work.imaginary, imaginary), (work.level, level)):
            store(part, k, where(given, value, load(part, k)))


@inner
def _advance(at: Wiring, values: SystemValues, laws: Laws, work: Work, first: int) -> Lanes:
    """Take as much of each group's step as is safe. Returns the largest relative move asked for."""
    n, running = len(at.group), load(work.lane, RUNNING) > 0
    for group in range(len(work.reach)):
        store(work.reach, group, 0.0)
    reach = spread(0.0)
    for k in range(n):
        one, two = (
            where(running, load(work.step, 2 * k), 0.0),
            where(running, load(work.step, 2 * k + 1), 0.0),
        )
        store(work.step, 2 * k, one)
        store(work.step, 2 * k + 1, two)
        if k < at.n_grid:
            moved, reach = abs(two), larger(abs(one), reach)
        elif k >= n - at.n_frequencies:
            moved = abs(one) / load(work.level, k)
        else:
            moved, reach = spread(0.0), larger((abs(one) + abs(two)) / (load(work.lane, SIZE) + 1e-6), reach)
        store(work.reach, at.group[k], larger(moved, load(work.reach, at.group[k])))
        reach = where(abs(one + two) < np.inf, larger(moved, reach), np.inf)
    if any_lane(reach > 0.5 * _LONGEST_TURN):
        for b in range(len(at.branch)):
            i, j = at.branch[b, 0], at.branch[b, 1]
            turn = abs(load(work.step, 2 * i) - load(work.step, 2 * j)) * (LONGEST_STEP / _LONGEST_TURN)
            store(work.reach, at.group[i], larger(turn, load(work.reach, at.group[i])))
    for group in range(len(work.reach)):
        store(work.share, group, -larger(-LONGEST_STEP / load(work.reach, group), -1.0))
    _stop_at_corners(at, values, laws, work, first)
    for k in range(n):
        share = load(work.share, at.group[k])
        move(at, work, k, share * load(work.step, 2 * k), share * load(work.step, 2 * k + 1))
    return reach


@inner
def move(at: Wiring, work: Work, k: int, one: Lanes, two: Lanes) -> None:
    """Change a node's two unknowns."""
    if k < at.n_grid:
        # A rotation that agrees with exp(j * one) to fourth order, and needs no sine.
        real, imaginary = 1 - one * one / 12, 0.5 * one
        scale = (1 + two) / (real * real + imaginary * imaginary)
        cos, sin = (real * real - imaginary * imaginary) * scale, 2 * real * imaginary * scale
        e, f = load(work.real, k), load(work.imaginary, k)
        store(work.real, k, e * cos - f * sin)
        store(work.imaginary, k, e * sin + f * cos)
        add(work.level, k, load(work.level, k) * two)
    elif k >= len(at.group) - at.n_frequencies:
        add(work.level, k, one)
    else:
        add(work.real, k, one)
        add(work.imaginary, k, two)


@inner
def _stop_at_corners(at: Wiring, values: SystemValues, laws: Laws, work: Work, first: int) -> None:
    """Lower each group's `share` to where a unit stiffens beyond what the step supposed."""
    for t in range(len(at.term)):
        k, f_node = at.term[t, VARIABLE], at.term[t, FREQUENCY]
        for lane in range(WIDTH):
            j, goal = int(work.piece[t, lane]), 0.0
            if j >= 0 and (k < at.n_grid or at.watch[k] >= 0):
                x, reach = work.level[k, lane], work.reach[at.group[k], lane]
                capped = min(1.0, LONGEST_STEP / reach)
                step = x * work.step[2 * k + 1, lane] if k < at.n_grid else work.step[2 * k, lane]
                if at.term[t, ROW_BY_FREQUENCY] >= 0 and (
                    laws.pieces[j, LIMITED] or regulates(laws.pieces, j)
                ):
                    # To an interlink, a rise in frequency is the same as a fall in voltage.
                    per_hz = values.mw_per_hz[row_of(values.mw_per_hz, first + lane), t]
                    gain = values.parameters[row_of(values.parameters, first + lane), t, GAIN]
                    step -= per_hz / gain * work.step[2 * f_node, lane]
                goal = max(x + capped * step, 0.01 * x) if abs(step) < np.inf else x
                share, _, deviation = look_ahead(
                    laws.pieces, j, x, goal, work.extra[t, lane], ROUNDING * work.lane[SIZE, lane]
                )
                corner = softening_corner(laws.pieces, j, x, goal) if work.lane[UNSTABLE, lane] else 0.0
                if corner:
                    # A loop of converters can be unstable on a unit's slope and stable just past its end.
                    share = min(share, (abs(corner - x) + 1e-12 * x) / abs(goal - x))
                if -np.inf < x + capped * step < goal:
                    share *= (goal - x) / (capped * step)
                if deviation:
                    work.lane[BUSY, lane] = 1
                work.share[at.group[k], lane] = min(work.share[at.group[k], lane], share * capped)
            work.goal[t, lane] = goal
    for t in range(len(at.term)):
        if at.term[t, ROW] >= 0:
            was_cut = load(work.share, at.group[at.term[t, VARIABLE]]) < 1
            store(work.goal, t, where(was_cut, load(work.goal, t), 0.0))


@inner
def _per_unit(at: Wiring, values: SystemValues, k: int) -> float:
    return 1.0 if k < at.n_grid else 1 / values.f_hz


@inner
def _out_of_range(at: Wiring, values: SystemValues, work: Work) -> Lanes:
    lost = spread(0.0) > 0
    for k in range(len(at.group)):
        if k < at.n_grid or at.watch[k] >= 0:
            x = load(work.level, k) * _per_unit(at, values, k)
            lost |= ~((x > LOWEST_PU) & (x < HIGHEST_PU))
    return lost


@inner
def _judge(
    at: Wiring, values: SystemValues, work: Work, out: Output, first: int, lanes: int, end: bool
) -> None:
    """Stop the running lanes that have failed; at the `end`, all of them have."""
    for lane in range(lanes):
        if work.lane[RUNNING, lane] == 0:
            continue
        verdict = STALLED if end else WANDERING if work.lane[SIZE, lane] > _MOST_SMOOTH_STEPS else SOLVED
        culprit, most = 0, -1.0
        for k in range(len(at.group)):
            if k < at.n_grid or at.watch[k] >= 0:
                x = work.level[k, lane] * _per_unit(at, values, k)
                moved = abs(work.step[2 * k, lane]) * _per_unit(at, values, k) + abs(
                    work.step[2 * k + 1, lane]
                )
                if not LOWEST_PU < x < HIGHEST_PU:
                    verdict, moved = (TOO_HIGH if x > 1 else TOO_LOW if x < 1 else WANDERING), np.inf
                if moved >= most:
                    culprit, most = k, moved
        if verdict != SOLVED:
            out.verdict[first + lane], out.culprit[first + lane] = verdict, culprit
            work.lane[RUNNING, lane] = 0
