"""The best ratings of a given placement, on the exact power flow."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import Array, Clock, minimize_dense
from pp_dcdroop.optimization.allocation._trial import (
    IDLE,
    LEAST_SAG,
    LOAD,
    MOST_RATING,
    Placement,
    RatedUnits,
    TrialGrid,
)

FINE_GAP, RESERVE_GAP = 1e-5, 2e-3
"""The default gaps on the total rating. The MILP encloses the state with a reserve less tightly."""
MARGIN = 2e-7
"""The part of the voltage band by which a design stays inside each limit, to be safe from rounding."""
_MISMATCH_PRICE = 1e3
_SMALL = 0.05 * LOAD
"""Ratings above this are tuned by their logarithm. Below it that would keep a useless unit from vanishing."""
_MOST_CEILINGS = 60


def pair_differences(values: Array) -> Array:
    """The difference within each pair of entries along the last axis."""
    a, b = np.triu_indices(values.shape[-1], 1)
    return values[..., a] - values[..., b]


def mismatch_of(voltages: Array) -> Array:
    """By scenario: that of units at these voltages."""
    return np.abs(pair_differences(voltages)).sum(axis=1)


class RatingGoal(NamedTuple):
    """Least mismatch within a budget; or, with `mismatch` given, least total rating at no more than that."""

    budget: float
    mismatch: float | None = None

    def value(self, design: RatedUnits) -> float:
        return design.mismatch if self.mismatch is None else design.total


class PerfectSharing:
    """Trials whose units are all at one sag in the first state: the grid sees them as ideal sources."""

    def __init__(self, grid: TrialGrid, chosen: Array, sag: Array) -> None:
        self._grid, self._sag, self._held = grid, sag[:, None], grid.hold(chosen, sag)
        self.ratings = np.nan_to_num(self._held["res_source_dc", "i_ka"][:, 0]) / grid.ka / self._sag
        parts = [self._held.excess[:, 0], (self.ratings / grid.cap - 1) * self._sag]
        if grid.n_states > 1:
            self._reserve = grid.droop(np.maximum(self.ratings, IDLE) * chosen)
            parts.append(self._reserve.excess[:, 1])
        self.excess = np.hstack(parts)

    def slopes(self) -> tuple[Array, Array]:
        """Those of the total current and of `excess` over the sag."""
        grid, moves = self._grid, np.full((1, *self.ratings.shape), -self._grid.band)
        ka, excess = self._held.slopes(("source_dc", "vm_pu"), moves, ("res_source_dc", "i_ka"))
        current = ka[0, :, 0] / grid.ka
        parts = [excess[0, :, 0], current / grid.cap - 1]
        if grid.n_states > 1:
            ratings = np.maximum(self.ratings, IDLE)
            growth = np.where(ratings > IDLE, (current / ratings - 1) / self._sag, 0)
            moves = -(grid.droop_ohm(ratings) * growth)[None]
            excess = self._reserve.slopes(("droop_dc", "r_droop_ohm"), moves, ("res_bus_dc", "vm_pu"))[1]
            parts.append(excess[0, :, 1])
        return current.sum(axis=1), np.hstack(parts)


def share_perfectly(grid: TrialGrid, placements: list[Placement], guess: float) -> list[RatedUnits | None]:
    """The least ratings with which each placement shares perfectly, without units that would be idle.

    The one unknown is the sag. Each limit is nearly linear in it: Newton's method finds the first that binds.
    """
    chosen = np.array([grid.by_site(sites, 1) > 0 for sites in placements])
    ratings, sag = np.zeros(chosen.shape), np.full(len(chosen), min(guess, 1 - MARGIN))
    works, fails, step, rise, bend = (np.full(len(chosen), x) for x in (0.0, np.inf, np.inf, 0.0, 0.0))
    settling, slope = False, np.zeros(0)
    for _ in range(30):
        trials = PerfectSharing(grid, chosen, sag)
        solved, holds = np.isfinite(trials.excess).all(axis=1), (trials.excess <= 0).all(axis=1)
        better = holds & (~ratings.any(axis=1) | (trials.ratings.sum(axis=1) < ratings.sum(axis=1)))
        ratings[better], works[solved], fails[~solved] = trials.ratings[better], sag[solved], sag[~solved]
        if not (settling and solved.all()):
            before, (rise, slope) = rise, trials.slopes()
            bend = np.fmax(np.divide(rise - before, step, out=bend, where=step != 0), 1e-9)
        # A limit that hardly changes with the sag cannot be mended by it.
        moves = np.abs(slope) > 1e-5 * grid.band
        reach = sag[:, None] - (trials.excess + MARGIN * grid.band) / np.where(moves, slope, 1.0)
        least = np.where(moves & (slope < 0), reach, 0.0).max(axis=1)
        most = np.where(moves & (slope > 0), reach, np.inf).min(axis=1, initial=1 - MARGIN)
        # The total rating, current / sag, falls with the sag unless the band is very wide.
        best = sag + (trials.ratings.sum(axis=1) - rise) / bend
        goal = np.maximum(np.minimum(np.maximum(best, least), most), LEAST_SAG)
        # Where the power flow collapses, go back toward the last sag at which it did not.
        back = np.where(works > 0, (works + fails) / 2, LEAST_SAG)
        step = np.where(solved & (goal < fails), goal, back) - sag
        step[np.abs(step) < 0.1 * MARGIN] = 0
        if not step.any():
            break
        # For the last small steps onto a limit, the slopes at hand will do.
        sag, settling = sag + step, bool(((np.abs(step) < 1e-3) & (goal != best) | (step == 0)).all())
    used = (np.flatnonzero(row > IDLE).tolist() for row in ratings)
    return [RatedUnits(tuple(at), ratings[k, at], 0.0) if at else None for k, at in enumerate(used)]


class UnevenSharing:
    """A `Point`: `log(rating + _SMALL)` of each unit, then a ceiling on each of the differences in `pairs`.

    The ceilings take the corners out of the mismatch, on which its optimum lies.
    """

    def __init__(self, grid: TrialGrid, sites: Placement, goal: RatingGoal, pairs: Array, x: Array) -> None:
        self._grid, self._budget, self._pairs, n = grid, goal.budget, pairs, len(sites)
        ratings, ceilings = np.exp(x[:n]) - _SMALL, x[n:]
        self._flows = flows = grid.droop(grid.by_site(sites, ratings)[None])
        self.apart = pair_differences(flows.sag[0, : len(grid.weights)][:, grid.sites[list(sites)]]).ravel()
        weights, sizes = np.repeat(grid.weights, n * (n - 1) // 2), np.abs(self.apart)
        self.design = RatedUnits(sites, ratings, float(weights @ sizes))
        price = 1 if goal.mismatch is None else _MISMATCH_PRICE if goal.mismatch < np.inf else 0
        self.prices = price * weights / grid.weights.sum()
        self._by_total = goal.mismatch is not None or n == 1
        limits = np.append(flows.excess, ratings.sum() / goal.budget - 1)
        self.worst, sizes[pairs] = limits.max(), ceilings
        self.excess = np.concatenate([self.apart[pairs] - ceilings, -self.apart[pairs] - ceilings, limits])
        objective = self._by_total * np.log(ratings.sum()) + self.prices @ sizes
        self.objective = objective if self.worst < np.inf else np.inf

    def slopes(self, limits: Array) -> tuple[Array, Array]:
        grid, pairs, (sites, ratings, _) = self._grid, self._pairs, self.design
        n, growth, signs = len(sites), ratings + _SMALL, np.sign(self.apart)
        ohms = np.diag(-grid.droop_ohm(ratings) * growth / ratings)
        moves = np.array([[grid.by_site(sites, row)] for row in ohms])
        vm, excess = self._flows.slopes(("droop_dc", "r_droop_ohm"), moves, ("res_droop_dc", "vm_pu"))
        apart = pair_differences(vm[:, 0, : len(grid.weights)].take(sites, 2)).reshape(n, -1) / -grid.band
        signs[pairs] = 0
        gradient = self._by_total * growth / ratings.sum() + apart @ (self.prices * signs)
        rows = [apart[:, pairs], -apart[:, pairs], excess.reshape(n, -1), growth / self._budget]
        by_ceiling = np.equal.outer(limits, np.arange(2 * len(pairs))).reshape(len(limits), 2, len(pairs))
        jacobian = np.hstack([np.column_stack(rows).T[limits], -by_ceiling.sum(axis=1)])
        return np.append(gradient, self.prices[pairs]), jacobian


def polish(
    grid: TrialGrid, sites: Placement, start: Array, goal: RatingGoal, clock: Clock
) -> RatedUnits | None:
    """A local optimum near the ratings `start`; None if no ratings that meet the goal were found."""
    at, margin, n = partial(UnevenSharing, grid, sites, goal), MARGIN * grid.band, len(sites)
    bottom, top = np.log(np.minimum([IDLE, MOST_RATING], grid.cap * (1 - 1e-9)) + _SMALL)
    x = np.clip(np.log(start + _SMALL), bottom, top)
    while (point := at(np.zeros(0, int), x)).worst == np.inf:
        if (x >= top).all():
            return None
        x = np.minimum(x + 1, top)
    if point.worst > 1e-3 and goal.budget < np.inf:
        # Most such placements cannot meet the budget at all, which their least total shows far sooner.
        least = polish(grid, sites, point.design.ratings, RatingGoal(np.inf, np.inf), clock)
        if least is None or least.total > goal.budget:
            return None
        point = at(np.zeros(0, int), x := np.log(least.ratings + _SMALL))
    priced = np.flatnonzero(point.prices)
    pairs = priced[np.argsort(np.abs(point.apart[priced]), kind="stable")[:_MOST_CEILINGS]]
    x = np.append(x, np.abs(point.apart[pairs]) + margin)
    low, high = np.repeat([[bottom, -np.inf], [top, np.inf]], [n, len(pairs)], axis=1)
    point = at(pairs, minimize_dense(partial(at, pairs), x, low, high, clock, margin=margin))
    met = goal.mismatch is None or point.design.mismatch <= goal.mismatch + grid.equal
    return point.design if point.worst <= 0 and met else None
