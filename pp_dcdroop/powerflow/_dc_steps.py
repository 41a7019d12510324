"""How much of a Newton step the DC kernel takes, and when it gives an island up."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._jit import inner
from pp_dcdroop.laws import HIGH, LOW, C, Laws, look_ahead, softening_corner
from pp_dcdroop.powerflow._dc_layout import DcTopology
from pp_dcdroop.powerflow._dc_work import (
    BUSY,
    COLLAPSED,
    DOUBT,
    NOISE,
    PINNED,
    RUNAWAY,
    RUNNING,
    SETTLED,
    STALLED,
    Work,
)
from pp_dcdroop.powerflow._factor import HIGHEST_PU, LONGEST_STEP, LOWEST_PU, island_maximum
from pp_dcdroop.powerflow._lanes import (
    WIDTH,
    Lanes,
    any_lane,
    larger,
    load,
    spread,
    store,
    where,
)


@inner
def advance(at: DcTopology, laws: Laws, work: Work, first: int) -> Lanes:
    """Take as much of the step as is safe. Returns the largest relative move that it asked for."""
    running = load(work.lane, RUNNING) > 0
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
    store(work.lane, SETTLED, where(pinned & (reach < 1e-4), 1.0, 0.0))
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
                    laws.pieces, j, v, goal, work.extra[u, lane], work.lane[NOISE, lane]
                )
                work.lane[BUSY, lane] += deviation != 0 or share < 1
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
                deviation = look_ahead(laws.pieces, j, v, v + step, 0.0, work.lane[NOISE, lane])[2]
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
    store(work.lane, DOUBT, doubt)
    waits = False
    for lane in range(WIDTH):
        if _spare(at, laws, work, lane) >= work.lane[DOUBT, lane]:
            continue
        for u in range(len(at.unit_node)):
            j, k = int(work.piece[u, lane]), at.unit_node[u]
            v, step = work.v[k, lane], work.step[k, lane]
            corner = softening_corner(laws.pieces, j, v, v + step) if j >= 0 else 0.0
            if corner:
                share = max((corner - v) / step, 0.0)
                if work.lane[SETTLED, lane]:
                    share = max(share, 0.5)
                else:
                    work.goal[u, lane] = PINNED
                work.shunt[k, lane], work.lane[BUSY, lane], waits = max(work.shunt[k, lane], -share), 1, True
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
        store(work.lane, BUSY, where(fails, 1.0, load(work.lane, BUSY)))


@inner
def give_up(at: DcTopology, work: Work) -> None:
    """Fail the islands that still move, or all of a running lane's where none stands out."""
    running, largest = load(work.lane, RUNNING) > 0, spread(0.0)
    for k in range(len(work.v)):
        largest = larger(abs(load(work.step, k)), largest)
    for k in range(len(work.v)):
        moves = (abs(load(work.step, k)) > 1e-10) | ~(largest > 1e-10)
        store(work.shunt, k, where(running & moves & (load(work.role, k) > 0), -STALLED, 0.0))
    _fail_islands(at, work)
