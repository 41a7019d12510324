"""The best ratings of a given placement, on the exact power flow."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import Array, Clock, minimize_dense
from pp_dcdroop.optimization.allocation._trial import (
    IDLE,
    LOAD,
    MOST_RATING,
    Placement,
    RatedUnits,
    TrialGrid,
)

FINE_GAP, RESERVE_GAP = 1e-5, 2e-3
"""The default gaps on the total rating. The MILP encloses the state with a reserve less tightly."""
MARGIN = 2e-7
"""The part of the voltage band by which a design stays inside each limit, so that rounding cannot break it."""
_MISMATCH_PRICE = 1e3
_MOST_CORNERS = 60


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
    """Trials whose units are all at one sag in the first state, so that the grid sees them as ideal sources."""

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

    The one unknown is the sag. Every limit is nearly linear in it: Newton's method finds where the first binds.
    """
    chosen = np.array([grid.by_site(sites, 1) > 0 for sites in placements])
    ratings, sag = np.zeros(chosen.shape), np.full(len(chosen), min(guess, 1 - MARGIN))
    works, fails, step, bend, rise = (np.full(len(chosen), x) for x in (0.0, np.inf, np.inf, 1e-9, 0.0))
    for _ in range(30):
        trials = PerfectSharing(grid, chosen, sag)
        solved, holds = np.isfinite(trials.excess).all(axis=1), (trials.excess <= 0).all(axis=1)
        ratings[holds], works[solved], fails[~solved] = trials.ratings[holds], sag[solved], sag[~solved]
        # Slopes cost ten power flows, and hardly change over a short step.
        if (far := np.abs(step) > 1e-3 * sag).any() or (solved & np.isnan(rise)).any():
            before, (rise, slope) = rise, trials.slopes()
            bend[far] = np.fmax((rise - before)[far] / step[far], 1e-9)
        # A limit that hardly changes with the sag cannot be mended by it.
        moves = np.abs(slope) > 1e-5 * grid.band
        reach = sag[:, None] - (trials.excess + MARGIN * grid.band) / np.where(moves, slope, 1.0)
        least = np.where(moves & (slope < 0), reach, 0.0).max(axis=1)
        most = np.where(moves & (slope > 0), reach, 1 - MARGIN).min(axis=1, initial=1 - MARGIN)
        # The total rating, current / sag, falls with the sag unless the band is very wide.
        best = sag + (trials.ratings.sum(axis=1) - rise) / bend
        goal = np.maximum(np.minimum(np.maximum(best, least), most), LOAD / MOST_RATING)
        # Where the power flow collapses, go back toward the last sag at which it did not.
        back = np.where(works > 0, (works + fails) / 2, LOAD / MOST_RATING)
        step = np.where(solved & (goal < fails), goal, back) - sag
        step[(np.abs(step) < 0.1 * MARGIN) & (holds | (np.abs(step) < 1e-12))] = 0
        if not step.any():
            break
        sag = sag + step
    used = [np.flatnonzero(row > IDLE) for row in ratings]
    return [
        RatedUnits(tuple(at.tolist()), ratings[k, at], 0.0) if len(at) else None for k, at in enumerate(used)
    ]


class UnevenSharing:
    """A `Point`: the logarithms of the ratings, then a variable above the size of each difference in `corners`.

    Those variables take the corners out of the mismatch, on which its optimum lies.
    """

    def __init__(self, grid: TrialGrid, sites: Placement, goal: RatingGoal, corners: Array, x: Array) -> None:
        self._grid, self._goal, self._corners, n = grid, goal, corners, len(sites)
        ratings, above = np.exp(x[:n]), x[n:]
        self._flows = flows = grid.droop(grid.by_site(sites, ratings)[None])
        self.apart = pair_differences(flows.sag[0][: len(grid.weights), grid.sites[list(sites)]]).ravel()
        weights, sizes = np.repeat(grid.weights, n * (n - 1) // 2), np.abs(self.apart)
        self.design = RatedUnits(sites, ratings, float(weights @ sizes))
        price = 1 if goal.mismatch is None else _MISMATCH_PRICE if goal.mismatch < np.inf else 0
        self.prices, self._by_total = (
            price * weights / grid.weights.sum(),
            goal.mismatch is not None or n == 1,
        )
        limits = np.append(flows.excess, ratings.sum() / goal.budget - 1)
        self.holds = limits.max() <= 0
        self.excess = np.concatenate([limits, self.apart[corners] - above, -self.apart[corners] - above])
        sizes[corners] = above
        objective = self._by_total * np.log(ratings.sum()) + self.prices @ sizes
        self.objective = objective if limits.max() < np.inf else np.inf

    def slopes(self, limits: Array) -> tuple[Array, Array]:
        grid, corners, (sites, ratings, _) = self._grid, self._corners, self.design
        moves = np.array([[grid.by_site(sites, row)] for row in np.diag(-grid.droop_ohm(ratings))])
        vm, excess = self._flows.slopes(("droop_dc", "r_droop_ohm"), moves, ("res_droop_dc", "vm_pu"))
        apart = pair_differences(-vm[:, 0, : len(grid.weights)].take(sites, axis=2) / grid.band).reshape(len(sites), -1)
        signs = np.sign(self.apart)
        signs[corners] = 0
        gradient = self._by_total * ratings / ratings.sum() + apart @ (self.prices * signs)
        rows = [
            excess.reshape(len(sites), -1),
            ratings / self._goal.budget,
            apart[:, corners],
            -apart[:, corners],
        ]
        first = len(self.excess) - 2 * len(corners)
        by_above = (limits - first)[:, None] % max(len(corners), 1) == np.arange(len(corners))
        by_above = -1.0 * (by_above & (limits >= first)[:, None])
        return np.append(gradient, self.prices[corners]), np.hstack(
            [np.column_stack(rows).T[limits], by_above]
        )


def polish(
    grid: TrialGrid, sites: Placement, start: Array, goal: RatingGoal, clock: Clock
) -> RatedUnits | None:
    """A local optimum near the ratings `start`; None if no ratings that meet the goal were found."""
    at, top = partial(UnevenSharing, grid, sites, goal), np.log(min(grid.cap * (1 - 1e-9), MOST_RATING))
    x, none = np.minimum(np.log(np.maximum(start, IDLE)), top), np.zeros(0, int)
    while (point := at(none, x)).objective == np.inf:
        if (x >= top).all():
            return None
        x = np.minimum(x + 1, top)
    priced = np.flatnonzero(point.prices)
    corners = priced[np.argsort(np.abs(point.apart[priced]), kind="stable")[:_MOST_CORNERS]]
    margin, n = MARGIN * grid.band, len(x)
    x = np.append(x, np.abs(point.apart[corners]) + margin)
    low, high = (
        np.repeat(sides, [n, len(corners)]) for sides in ([min(np.log(IDLE), top), -np.inf], [top, np.inf])
    )
    point = at(corners, minimize_dense(partial(at, corners), x, low, high, clock, margin=margin))
    met = goal.mismatch is None or point.design.mismatch <= goal.mismatch + grid.equal
    return point.design if point.holds and met else None
