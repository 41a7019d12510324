"""The compiled DC Newton method, for a block of scenarios at a time.

At each node the units' current equals that of the lines and loads. The mismatch is the gradient of a
potential whose minima are the stable states, and raising one voltage never lowers another. So steps
that start above the highest stable state, and never suppose a unit softer than it is along the way,
cannot pass that state. A step is therefore cut at the first corner where a unit stiffens, and the next
one gives each unit its stiffest chord toward where the uncut step would have led.

The terms in `1 / v` still make a step err by its square. Where that error alone could be what carries a
unit onto a limit, and so past a stable state, the unit waits on the corner until the rest has settled.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop._jit import inner, kernel
from pp_dcdroop._types import Array
from pp_dcdroop.model._dc import DcTopology, DcValues
from pp_dcdroop.model._system import RIGID
from pp_dcdroop.powerflow._factor import HIGHEST_PU, LONGEST_STEP, LOWEST_PU, island_maximum, solve_resistive
from pp_dcdroop.powerflow._lanes import (
    WIDTH,
    Lanes,
    add,
    any_lane,
    gather,
    larger,
    load,
    spread,
    store,
    where,
    workspace,
)
from pp_dcdroop.powerflow._laws import (
    HIGH,
    LOW,
    ROUNDING,
    A,
    B,
    C,
    Laws,
    ceiling,
    current,
    flat_piece,
    look_ahead,
    magnitude,
    piece_at,
    softening_corner,
    stiffness,
)

FREE, HELD, DEAD, STALLED, COLLAPSED, RUNAWAY = 1, 0, -1, -2, -3, -4
"""A node's role. A bus of an island that failed gets its role in place of a voltage."""

_NOISE, _BUSY, _RUNNING, _DOUBT, _SETTLED = range(5)
"""By lane: the rounding error of a current; whether the step is not plain Newton; whether it iterates;
the error that a step's linearisation may leave; and whether that has just been iterated away."""
_SETTLING_STEPS = 8
_PINNED = -1.0
"""The `goal` of a unit that waits on its corner for a step."""


class Work(NamedTuple):
    """Scratch arrays with a column per lane."""

    v: Array
    step: Array
    shunt: Array
    role: Array
    island: Array
    load_p: Array
    load_i: Array
    load_z: Array
    line: Array
    factor: Array
    goal: Array
    """By unit: where a step that was cut short would have taken it, else 0."""
    extra: Array
    """By unit: the stiffness supposed on top of its slope."""
    piece: Array
    lane: Array


def new_work(at: DcTopology) -> Work:
    nodes, entries, units = len(at.pattern.start) - 1, len(at.pattern.row), len(at.unit_node)
    return Work(*workspace(*[nodes] * 8, entries, entries, units, units, units, 5))


@kernel
def solve_dc(
    at: DcTopology,
    values: DcValues,
    laws: Laws,
    work: Work,
    start_pu: float,
    start_unit: int,
    tolerance_mw: float,
    max_iteration: int,
    vm: Array,
    failed: Array,
) -> None:
    """Fill `vm` (scenario by bus) and `failed`. With `start_pu` 0, each island picks its own start.

    `start_unit`, unless it is -1, stays at the start while the rest of its island settles.
    """
    for first in range(0, len(vm), WIDTH):
        lanes = min(WIDTH, len(vm) - first)
        if first == 0 or len(values.line_g) > 1:
            _set_lines(at, values, work, first)
        total = _set_loads(at, values, work, first)
        _set_start(at, values, laws, work, first, lanes, start_pu)
        _newton(at, laws, work, first, lanes, start_unit, total, tolerance_mw, max_iteration)
        for lane in range(lanes):
            _rest_near_set_points(at, laws, work, min(first + lane, len(laws.first) - 1), lane)
        worst = spread(0.0)
        for k in range(len(work.v)):
            role = load(work.role, k)
            worst = larger(-role, worst)
            store(work.v, k, where(role < DEAD, role, where(role < HELD, np.nan, load(work.v, k))))
        store(work.lane, _BUSY, worst)
        for lane in range(lanes):
            failed[first + lane] = work.lane[_BUSY, lane] > -DEAD
        for bus in range(len(at.bus_node)):
            for lane in range(lanes):
                vm[first + lane, bus] = work.v[at.bus_node[bus], lane]


@inner
def _set_lines(at: DcTopology, values: DcValues, work: Work, first: int) -> None:
    for e in range(len(work.line)):
        store(work.line, e, 0.0)
    for line in range(len(at.line_entry)):
        if at.line_entry[line] >= 0:
            add(work.line, at.line_entry[line], gather(values.line_g, first, line))
    for k in range(len(work.v)):
        store(work.island, k, gather(values.island, first, k))


@inner
def _set_loads(at: DcTopology, values: DcValues, work: Work, first: int) -> Lanes:
    """Sum loads, generators and leakage by node. Returns the sum of their sizes."""
    total = spread(0.0)
    for k in range(len(work.v)):
        store(work.load_p, k, 0.0)
        store(work.load_i, k, 0.0)
        store(work.load_z, k, 0.0)
    for j in range(len(at.load_node)):
        size, k = gather(values.load_size, first, j), at.load_node[j]
        add(work.load_p, k, size * gather(values.load_p, first, j))
        add(work.load_i, k, size * gather(values.load_i, first, j))
        add(work.load_z, k, size * gather(values.load_z, first, j))
        total += abs(size)
    for j in range(len(at.sgen_node)):
        size = gather(values.sgen_p, first, j)
        add(work.load_p, at.sgen_node[j], -size)
        total += abs(size)
    for j in range(len(at.line_from)):
        leak = gather(values.line_leak, first, j)
        if any_lane(leak > 0):
            add(work.load_z, at.line_from[j], leak)
            add(work.load_z, at.line_to[j], leak)
    return total


@inner
def _set_start(
    at: DcTopology, values: DcValues, laws: Laws, work: Work, first: int, lanes: int, start_pu: float
) -> None:
    """Start each island flat, at its highest source, or above the last slope of its highest unit."""
    for k in range(len(work.v)):
        store(work.v, k, 0.0)
    for j in range(len(at.source_node)):
        k = at.source_node[j]
        store(work.v, k, larger(gather(values.source_v, first, j), load(work.v, k)))
    for u in range(len(at.unit_node)):
        store(work.goal, u, 0.0)
        for lane in range(lanes):
            row, k = min(first + lane, len(laws.first) - 1), at.unit_node[u]
            if laws.first[row, u] >= 0:
                work.goal[u, lane] = ceiling(laws.pieces, laws.first[row, u], laws.rest[row, u])
                work.v[k, lane] = max(work.v[k, lane], work.goal[u, lane])
    island_maximum(at.pattern, work.island, work.v)
    # The unit that sets the start waits there for a step, in which the line losses appear.
    for u in range(len(at.unit_node)):
        highest = (load(work.goal, u) > 0) & ~(load(work.goal, u) < load(work.v, at.unit_node[u]))
        store(work.goal, u, where(highest, 0.0 if start_pu else _PINNED, 0.0))
    for k in range(len(work.v)):
        v = load(work.v, k)
        store(work.role, k, where(v > 0, FREE, DEAD))
        store(work.v, k, spread(start_pu) if start_pu > 0 else where(v > 0, v, 1.0))
    for j in range(len(at.source_node)):
        v, k = gather(values.source_v, first, j), at.source_node[j]
        store(work.role, k, where(v > 0, HELD, load(work.role, k)))
        store(work.v, k, where(v > 0, v, load(work.v, k)))


@inner
def _newton(
    at: DcTopology,
    laws: Laws,
    work: Work,
    first: int,
    lanes: int,
    start_unit: int,
    total: Lanes,
    tolerance_mw: float,
    max_iteration: int,
) -> None:
    for lane in range(WIDTH):
        work.lane[_RUNNING, lane] = lane < lanes
    previous = spread(0.0)
    store(work.lane, _SETTLED, 0.0)
    for iteration in range(max_iteration):
        if start_unit >= 0 and iteration < _SETTLING_STEPS:
            store(work.goal, start_unit, _PINNED)
        store(work.lane, _NOISE, total)
        store(work.lane, _BUSY, 0.0)
        linearise(at, laws, work, first)
        size = load(work.lane, _NOISE)
        store(work.lane, _NOISE, 8 * ROUNDING * size + 1e-18)
        unstable = solve_resistive(
            at.pattern, work.factor, work.shunt, work.step, work.role, work.v, load(work.lane, _NOISE)
        )
        reach = _advance(at, laws, work, first)
        # After a full step on smooth pieces the mismatch is at most `size * reach**2`, and the error
        # falls as it did from the step before. Below 1e-8 the steps of a double root are rounding.
        quadratic = (reach < 1e-6) & (reach * reach * reach < 1e-11 * previous * previous)
        close = (reach < 1e-8) | (quadratic & (size * reach * reach < tolerance_mw))
        plain = load(work.lane, _BUSY) + unstable < 0.5
        running = (load(work.lane, _RUNNING) > 0) & ~(close & plain)
        if not any_lane(running):
            return
        store(work.lane, _RUNNING, where(running, 1.0, 0.0))
        previous = where(plain, reach, 0.0)
    _give_up(at, work)


@inner
def linearise(at: DcTopology, laws: Laws, work: Work, first: int) -> None:
    """Put each node's surplus current in `step`, and the Jacobian in `shunt` and `factor`."""
    for k in range(len(work.v)):
        v, z = load(work.v, k), load(work.load_z, k)
        inverse = 1 / v
        drawn = load(work.load_p, k) * inverse
        store(work.step, k, -(drawn + load(work.load_i, k) + z * v))
        store(work.shunt, k, z - drawn * inverse)
    for k in range(len(work.v)):
        for e in range(at.pattern.start[k], at.pattern.start[k + 1]):
            j, g = at.pattern.row[e], load(work.line, e)
            flow = g * (load(work.v, k) - load(work.v, j))
            add(work.step, k, -flow)
            add(work.step, j, flow)
            store(work.factor, e, g)
    for u in range(len(at.unit_node)):
        k = at.unit_node[u]
        for lane in range(WIDTH):
            j = laws.first[min(first + lane, len(laws.first) - 1), u]
            work.piece[u, lane] = -1
            if j >= 0 and work.lane[_RUNNING, lane] > 0 and work.role[k, lane] == FREE:
                v, goal = work.v[k, lane], work.goal[u, lane]
                j = piece_at(laws.pieces, j, v)
                extra = look_ahead(laws.pieces, j, v, goal, 0.0, 0.0)[1] if goal > 0 else 0.0
                if goal == _PINNED:
                    extra = RIGID
                work.piece[u, lane], work.extra[u, lane] = j, extra
                work.step[k, lane] += current(laws.pieces, j, v)
                work.shunt[k, lane] += stiffness(laws.pieces, j, v) + extra
                work.lane[_NOISE, lane] += magnitude(laws.pieces, j, v)
                work.lane[_BUSY, lane] += extra > 0


@inner
def _advance(at: DcTopology, laws: Laws, work: Work, first: int) -> Lanes:
    """Take as much of the step as is safe. Returns the largest relative move that it asked for."""
    running = load(work.lane, _RUNNING) > 0
    reach, pinned = spread(0.0), spread(0.0) > 0
    for k in range(len(work.v)):
        step = where(running, load(work.step, k), 0.0)
        store(work.step, k, step)
        move = abs(step) / load(work.v, k)
        move = where(move < np.inf, move, np.inf)
        store(work.shunt, k, move)
        reach = larger(move, reach)
    cornering = False
    for u in range(len(at.unit_node)):
        k = at.unit_node[u]
        for lane in range(WIDTH):
            j, goal = int(work.piece[u, lane]), work.v[k, lane] + work.step[k, lane]
            cornering |= j >= 0 and not laws.pieces[j, LOW] <= goal <= laws.pieces[j, HIGH]
        pinned |= load(work.goal, u) < 0
        store(work.goal, u, 0.0)
    if cornering or any_lane(reach > LONGEST_STEP):
        _shorten(at, laws, work)
    if cornering:
        _wait_on_corners(at, laws, work)
    store(work.lane, _SETTLED, where(pinned & (reach < 1e-4), 1.0, 0.0))
    lost = spread(0.0) > 0
    for k in range(len(work.v)):
        v = load(work.v, k) + load(work.step, k)
        store(work.v, k, v)
        lost |= ~((v > LOWEST_PU) & (v < HIGHEST_PU))
    if any_lane(lost):
        for k in range(len(work.v)):
            v = load(work.v, k)
            store(work.shunt, k, where(v > LOWEST_PU, where(v < HIGHEST_PU, 0.0, -RUNAWAY), -COLLAPSED))
        _fail_islands(at, work)
    return reach


@inner
def _shorten(at: DcTopology, laws: Laws, work: Work) -> None:
    """Scale each island's step so that it is short, and stops where a unit stiffens beyond what it supposed.

    `shunt` holds each node's relative move, and then minus the share of the step that is taken.
    """
    island_maximum(at.pattern, work.island, work.shunt)
    for u in range(len(at.unit_node)):
        store(work.goal, u, load(work.shunt, at.unit_node[u]))
    for k in range(len(work.v)):
        store(work.shunt, k, larger(-LONGEST_STEP / load(work.shunt, k), -1.0))
    for u in range(len(at.unit_node)):
        k = at.unit_node[u]
        for lane in range(WIDTH):
            j, reach = int(work.piece[u, lane]), work.goal[u, lane]
            work.goal[u, lane] = 0.0
            if j >= 0 and reach < np.inf:
                v, capped = work.v[k, lane], min(1.0, LONGEST_STEP / reach)
                goal = v + capped * work.step[k, lane]
                share, _, deviation = look_ahead(
                    laws.pieces, j, v, goal, work.extra[u, lane], work.lane[_NOISE, lane]
                )
                work.lane[_BUSY, lane] += deviation != 0 or share < 1
                work.shunt[k, lane] = max(work.shunt[k, lane], -share * capped)
                work.goal[u, lane] = goal
    island_maximum(at.pattern, work.island, work.shunt)
    for u in range(len(at.unit_node)):
        store(work.goal, u, where(load(work.shunt, at.unit_node[u]) > -1, load(work.goal, u), 0.0))
    _scale_steps(work)


@inner
def _scale_steps(work: Work) -> None:
    for k in range(len(work.v)):
        store(work.step, k, -load(work.shunt, k) * load(work.step, k))


@inner
def _spare(at: DcTopology, laws: Laws, work: Work, lane: int) -> float:
    """How much less the units that soften resist the step than it supposed, beyond their own error."""
    spare, softens = 0.0, False
    for u in range(len(at.unit_node)):
        j, v, step = int(work.piece[u, lane]), work.v[at.unit_node[u], lane], work.step[at.unit_node[u], lane]
        if j >= 0:
            spare -= 2 * abs(laws.pieces[j, C]) * (step / v) ** 2
            if softening_corner(laws.pieces, j, v, v + step):
                deviation = look_ahead(laws.pieces, j, v, v + step, 0.0, work.lane[_NOISE, lane])[2]
                spare += work.extra[u, lane] * abs(step) - deviation
                softens |= deviation != 0
    return spare if softens else np.inf


@inner
def _wait_on_corners(at: DcTopology, laws: Laws, work: Work) -> None:
    """Stop the step at the corners where units soften, if they pass them by no more than its error."""
    doubt = spread(0.0)
    for k in range(len(work.v)):
        move = load(work.step, k) / load(work.v, k)
        doubt += 2 * abs(load(work.load_p, k)) * move * move
        store(work.shunt, k, -1.0)
    store(work.lane, _DOUBT, doubt)
    waits = False
    for lane in range(WIDTH):
        if _spare(at, laws, work, lane) >= work.lane[_DOUBT, lane]:
            continue
        for u in range(len(at.unit_node)):
            j, k = int(work.piece[u, lane]), at.unit_node[u]
            v, step = work.v[k, lane], work.step[k, lane]
            corner = softening_corner(laws.pieces, j, v, v + step) if j >= 0 else 0.0
            if corner:
                share = max((corner - v) / step, 0.0)
                if work.lane[_SETTLED, lane]:
                    share = max(share, 0.5)
                else:
                    work.goal[u, lane] = _PINNED
                work.shunt[k, lane], work.lane[_BUSY, lane], waits = max(work.shunt[k, lane], -share), 1, True
    if waits:
        island_maximum(at.pattern, work.island, work.shunt)
        _scale_steps(work)


@inner
def _fail_islands(at: DcTopology, work: Work) -> None:
    """Take out the islands in which `shunt` holds minus a role of failure, and let the others go on."""
    island_maximum(at.pattern, work.island, work.shunt)
    for k in range(len(work.v)):
        fails = load(work.shunt, k) > 0
        store(work.role, k, where(fails, -load(work.shunt, k), load(work.role, k)))
        store(work.v, k, where(fails, 1.0, load(work.v, k)))
        store(work.lane, _BUSY, where(fails, 1.0, load(work.lane, _BUSY)))


@inner
def _give_up(at: DcTopology, work: Work) -> None:
    """Fail the islands that still move, or all of a running lane's where none stands out."""
    running, largest = load(work.lane, _RUNNING) > 0, spread(0.0)
    for k in range(len(work.v)):
        largest = larger(abs(load(work.step, k)), largest)
    for k in range(len(work.v)):
        moves = (abs(load(work.step, k)) > 1e-10) | ~(largest > 1e-10)
        store(work.shunt, k, where(running & moves & (load(work.role, k) > 0), -STALLED, 0.0))
    _fail_islands(at, work)


@inner
def _rest_near_set_points(at: DcTopology, laws: Laws, work: Work, row: int, lane: int) -> None:
    """Where a whole range of voltages solves an island, move it to the point nearest its set points."""
    candidates = 0
    for u in range(len(at.unit_node)):
        k, j = at.unit_node[u], laws.first[row, u]
        on = j >= 0 and work.role[k, lane] == FREE
        work.piece[u, lane] = flat_piece(laws.pieces, j, work.v[k, lane]) if on else -2
        work.step[int(work.island[k, lane]), lane] = 1
    for u in range(len(at.unit_node)):
        if work.piece[u, lane] == -1:
            work.step[int(work.island[at.unit_node[u], lane]), lane] = 0
    for u in range(len(at.unit_node)):
        candidates += (
            work.piece[u, lane] >= 0 and work.step[int(work.island[at.unit_node[u], lane]), lane] > 0
        )
    if candidates:
        _shift_flat_islands(at, laws, work, row, lane)


@inner
def _shift_flat_islands(at: DcTopology, laws: Laws, work: Work, row: int, lane: int) -> None:
    """A shift changes no current only where every node's net current is constant and they sum to zero."""
    island, noise = work.island[:, lane], work.lane[_NOISE, lane]
    balance, varying = work.step[:, lane], work.shunt[:, lane]
    p, i, z = work.load_p[:, lane], work.load_i[:, lane], work.load_z[:, lane]
    for k in range(len(island)):
        balance[k] = varying[k] = 0.0
    for u in range(len(at.unit_node)):
        k, j = at.unit_node[u], int(work.piece[u, lane])
        if j >= 0:
            p[k], i[k], z[k] = p[k] - laws.pieces[j, C], i[k] - laws.pieces[j, A], z[k] - laws.pieces[j, B]
        elif j == -1:
            varying[int(island[k])] = np.inf
    for k in range(len(island)):
        balance[int(island[k])] += i[k]
        varying[int(island[k])] += abs(p[k]) + abs(z[k]) if work.role[k, lane] == FREE else np.inf
    wanted, count, lowest, highest = balance, varying, p, z
    for k in range(len(island)):
        flat = abs(balance[k]) + varying[k] <= noise
        wanted[k] = count[k] = 0.0
        lowest[k], highest[k] = (-np.inf, np.inf) if flat else (0.0, 0.0)
    for u in range(len(at.unit_node)):
        v, j, m = work.v[at.unit_node[u], lane], int(work.piece[u, lane]), int(island[at.unit_node[u]])
        if j >= 0:
            wanted[m] += laws.rest[row, u] - v
            count[m] += 1
            lowest[m] = max(lowest[m], min(laws.pieces[j, LOW] - v, 0.0))
            highest[m] = min(highest[m], max(laws.pieces[j, HIGH] - v, 0.0))
    for k in range(len(island)):
        m = int(island[k])
        if count[m] > 0:
            work.v[k, lane] += min(max(wanted[m] / count[m], lowest[m]), highest[m])
