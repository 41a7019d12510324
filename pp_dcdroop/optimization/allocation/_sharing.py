"""The least ratings with which a given placement shares perfectly.

All units then sit at one share, and the grid sees them as ideal sources. That leaves one unknown, in which
every limit is nearly linear: Newton's method finds where the first one binds, for many placements at once.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pp_dcdroop.extend import Array
from pp_dcdroop.optimization.allocation._task import (
    FULL,
    HAIR,
    IDLE,
    LEAST_SHARE,
    LOAD,
    NOISE,
    Design,
    Placement,
    Task,
)

_MOST_STEPS = 30
_STEP = 1e-4
_FLAT = 1e-5
"""A limit whose excess changes more slowly with the share cannot be mended by it."""


def share_perfectly(task: Task, placements: Sequence[Placement], guess: float = 0.5) -> list[Design | None]:
    """The best design of each placement, without units that would be idle; None where there is none."""
    chosen = np.zeros((len(placements), len(task.sites)), bool)
    for row, sites in enumerate(placements):
        chosen[row, sites] = True
    share = np.full(len(chosen), guess)
    works, fails = np.zeros(len(chosen)), np.full(len(chosen), np.inf)
    designs: list[Design | None] = [None] * len(chosen)
    rows = np.arange(len(chosen))
    for _ in range(_MOST_STEPS):
        at = share[rows]
        points = np.concatenate([at * (1 - k * _STEP) for k in range(3)])
        excess, currents = _measure(task, np.tile(chosen[rows], (3, 1)), points)
        excess, currents = excess.reshape(3, len(rows), -1), currents.reshape(3, len(rows), -1)
        solved = np.isfinite(excess).all(axis=(0, 2))
        works[rows[solved]], fails[rows[~solved]] = at[solved], at[~solved]
        # Where the power flow collapses, go back toward the last share at which it did not.
        goal = np.where(works[rows] > 0, 0.5 * (works[rows] + fails[rows]), LEAST_SHARE)
        if solved.any():
            target = _next_share(at[solved], excess[:, solved], currents[:, solved].sum(axis=2))
            goal[solved] = np.where(target < fails[rows[solved]], target, goal[solved])
        for k in np.flatnonzero(solved & (excess[0].max(axis=1) <= NOISE)):
            ratings, best = currents[0, k] / at[k], designs[rows[k]]
            used = np.flatnonzero(ratings > IDLE)
            design = Design(tuple(used.tolist()), ratings[used], 0.0)
            if len(used) and (best is None or design.total < best.total):
                designs[rows[k]] = design
        share[rows] = goal
        rows = rows[np.abs(goal - at) > 0.1 * HAIR]
        if not len(rows):
            break
    return designs


def _measure(task: Task, chosen: Array, share: Array) -> tuple[Array, Array]:
    """The excess over each limit, and the units' currents, by trial."""
    flows = task.hold(chosen, share)
    currents = np.nan_to_num(flows.unit_i[:, 0])
    parts = [flows.excess[:, 0], np.where(chosen, -currents / LOAD, -1.0), share[:, None] - FULL]
    if task.cap < np.inf:
        parts.append(currents / task.cap - share[:, None] * (1 - HAIR))
    if task.n_states > 1:
        reserve = task.droop(np.maximum(currents / share[:, None], IDLE) * chosen, np.ones(1, int))
        parts += [reserve.excess[:, 0], np.where(chosen, reserve.share[:, 0, task.sites] - FULL, -1.0)]
    return np.hstack(parts), currents


def _next_share(share: Array, excess: Array, current: Array) -> Array:
    """Newton's step, from the excess and the total current at three points that lead down from `share`."""
    step = share * _STEP
    slope = (1.5 * excess[0] - 2 * excess[1] + 0.5 * excess[2]) / step[:, None]
    flat = np.abs(slope) < _FLAT
    reach = share[:, None] - (excess[0] + HAIR) / np.where(flat, 1.0, slope)
    most = np.where(~flat & (slope > 0), reach, np.inf).min(axis=1)
    least = np.where(~flat & (slope < 0), reach, 0.0).max(axis=1)
    # The total rating, current / share, falls with the share unless the band is very wide.
    rise = (1.5 * current[0] - 2 * current[1] + 0.5 * current[2]) / step
    bend = np.maximum((current[0] - 2 * current[1] + current[2]) / step**2, 1e-9)
    best = share + (current[0] - rise * share) / (bend * share)
    return np.clip(np.minimum(np.maximum(best, least), most), LEAST_SHARE, 1.0)
