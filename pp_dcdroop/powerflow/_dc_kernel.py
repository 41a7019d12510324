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

import numpy as np

from pp_dcdroop._jit import inner, kernel
from pp_dcdroop._types import Array
from pp_dcdroop.laws import ROUNDING, Laws, current, look_ahead, magnitude, piece_at, row_of, stiffness
from pp_dcdroop.powerflow._dc_layout import DcTopology, DcValues
from pp_dcdroop.powerflow._dc_rest import rest_near_set_points
from pp_dcdroop.powerflow._dc_steps import advance, give_up
from pp_dcdroop.powerflow._dc_work import (
    BUSY,
    DEAD,
    FREE,
    HELD,
    NOISE,
    PINNED,
    RUNNING,
    SETTLED,
    Start,
    Work,
    set_lines,
    set_loads,
    set_start,
)
from pp_dcdroop.powerflow._factor import solve_resistive
from pp_dcdroop.powerflow._lanes import (
    WIDTH,
    Lanes,
    add,
    any_lane,
    larger,
    load,
    spread,
    store,
    where,
)
from pp_dcdroop.powerflow._system import RIGID

_SETTLING_STEPS = 8


@kernel
def solve_dc(
    at: DcTopology,
    values: DcValues,
    laws: Laws,
    work: Work,
    start: Start,
    tolerance_mw: float,
    max_iteration: int,
    vm: Array,
    failed: Array,
) -> None:
    """Fill `vm` (scenario by bus) and `failed`."""
    for first in range(0, len(vm), WIDTH):
        lanes = min(WIDTH, len(vm) - first)
        if first == 0 or len(values.line_g) > 1:
            set_lines(at, values, work, first)
        total = set_loads(at, values, work, first)
        set_start(at, values, laws, work, first, lanes, start)
        _newton(at, laws, work, first, lanes, start, total, tolerance_mw, max_iteration)
        for lane in range(lanes):
            rest_near_set_points(at, laws, work, row_of(laws.first, first + lane), lane)
        worst = spread(0.0)
        for k in range(len(work.v)):
            role = load(work.role, k)
            worst = larger(-role, worst)
            store(work.v, k, where(role < DEAD, role, where(role < HELD, np.nan, load(work.v, k))))
        store(work.lane, BUSY, worst)
        for lane in range(lanes):
            failed[first + lane] = work.lane[BUSY, lane] > -DEAD
        for bus in range(len(at.bus_node)):
            for lane in range(lanes):
                vm[first + lane, bus] = work.v[at.bus_node[bus], lane]


@inner
def _newton(
    at: DcTopology,
    laws: Laws,
    work: Work,
    first: int,
    lanes: int,
    start: Start,
    total: Lanes,
    tolerance_mw: float,
    max_iteration: int,
) -> None:
    for lane in range(WIDTH):
        work.lane[RUNNING, lane] = lane < lanes
    previous = spread(0.0)
    store(work.lane, SETTLED, 0.0)
    for iteration in range(max_iteration):
        if len(start.foothold) > 0 and iteration < _SETTLING_STEPS:
            for lane in range(lanes):
                unit = int(start.foothold[first + lane, 1])
                if unit >= 0:
                    work.goal[unit, lane] = PINNED
        store(work.lane, NOISE, total)
        store(work.lane, BUSY, 0.0)
        linearise(at, laws, work, first)
        size = load(work.lane, NOISE)
        store(work.lane, NOISE, 8 * ROUNDING * size + 1e-18)
        unstable = solve_resistive(
            at.pattern, work.factor, work.shunt, work.step, work.role, work.v, load(work.lane, NOISE)
        )
        reach = advance(at, laws, work, first)
        # After a full step on smooth pieces the mismatch is at most `size * reach**2`, and the error
        # falls as it did from the step before. Below 1e-8 the steps of a double root are rounding.
        quadratic = (reach < 1e-6) & (reach * reach * reach < 1e-11 * previous * previous)
        close = (reach < 1e-8) | (quadratic & (size * reach * reach < tolerance_mw))
        plain = load(work.lane, BUSY) + unstable < 0.5
        running = (load(work.lane, RUNNING) > 0) & ~(close & plain)
        if not any_lane(running):
            return
        store(work.lane, RUNNING, where(running, 1.0, 0.0))
        previous = where(plain, reach, 0.0)
    give_up(at, work)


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
            j = laws.first[row_of(laws.first, first + lane), u]
            work.piece[u, lane] = -1
            if j >= 0 and work.lane[RUNNING, lane] > 0 and work.role[k, lane] == FREE:
                v, goal = work.v[k, lane], work.goal[u, lane]
                j = piece_at(laws.pieces, j, v)
                extra = look_ahead(laws.pieces, j, v, goal, 0.0, 0.0)[1] if goal > 0 else 0.0
                if goal == PINNED:
                    extra = RIGID
                work.piece[u, lane], work.extra[u, lane] = j, extra
                work.step[k, lane] += current(laws.pieces, j, v)
                work.shunt[k, lane] += stiffness(laws.pieces, j, v) + extra
                work.lane[NOISE, lane] += magnitude(laws.pieces, j, v)
                work.lane[BUSY, lane] += extra > 0
