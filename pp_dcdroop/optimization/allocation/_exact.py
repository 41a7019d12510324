"""Perfect sharing at the least total rating.

The total is `current / sag`, a ratio. With the best total so far as `price`, a placement is better exactly
if `current - price * sag < 0`. Each MILP (a step of Dinkelbach's method) looks for one, the exact power
flow judges it, and the search ends when the MILP has no solution left.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.extend import Array, Clock, Run, TimeUp
from pp_dcdroop.optimization.allocation._linear import PlacementScreen, highest_rise
from pp_dcdroop.optimization.allocation._model import Breakpoints, PlacementModel
from pp_dcdroop.optimization.allocation._ratings import (
    FINE_GAP,
    RESERVE_GAP,
    RatingGoal,
    polish,
    share_perfectly,
)
from pp_dcdroop.optimization.allocation._trial import IDLE, LEAST_SAG, LOAD, Placement, RatedUnits, TrialGrid

_FINE_ROUNDS = 2
"""A gap up to `RESERVE_GAP` is settled for only after this many MILPs in a row without a better design."""
_NEIGHBOURS = 12
_PATIENCE = 8
"""After this many MILPs in a row without a better design, the unapproximated model takes over."""
_NEAR = 0.01
"""A placement this near to the best is excluded by name, as the approximation may not tell them apart."""
_BRANCHING = {"mip_pscost_minreliable": 2}
"""Without a little strong branching, the time of a proof varies tenfold with the order of the rows."""


class RatingSearch:
    """For the perfectly sharing design of least total rating within a budget. The grid has one scenario."""

    def __init__(self, grid: TrialGrid, run: Run, clock: Clock, gap: float, budget: float = np.inf) -> None:
        self.grid, self.run, self.clock, self.gap, self.budget = grid, run, clock, gap, budget
        self.screen, self.points = PlacementScreen(grid), Breakpoints(grid, budget)
        self.best: RatedUnits | None = None
        self.bound = max(float(grid.demand_range(grid.low, grid.high)[0].sum(axis=1).max()), 0.0)
        self.totals: dict[Placement, float] = {}
        self.proposed: set[Placement] = set()

    def solve(self) -> tuple[RatedUnits | None, float]:
        """The best design, if any, and a bound on its total: inf proves that there is no design."""
        for placement in () if self.run.customized else self.screen.grow(self.clock, every_size=False):
            self.descend(placement)
        with suppress(TimeUp):
            self.prove()
        return self.best, np.inf if self.best is None and self.bound >= self.budget else self.bound

    def judge(self, placements: list[Placement], model: PlacementModel | None = None) -> bool:
        """Run the new ones through the power flow, and say whether one is the best so far.

        Idle units are left out, unless the user's rules in `model` demand them: then they get a token rating.
        """
        before = self.best
        if new := [sites for sites in dict.fromkeys(placements) if sites not in self.totals]:
            guess = LOAD / before.total if before else 0.5
            for sites, design in zip(new, share_perfectly(self.grid, new, guess), strict=True):
                if design and model and design.sites != sites and not model.admits(design.sites):
                    ratings = self.grid.by_site(design.sites, design.ratings)[list(sites)]
                    design = RatedUnits(sites, np.maximum(ratings, 1e-3 * IDLE), 0.0)
                self.totals[sites] = design.total if design else np.inf
                self.offer(design)
        return self.best is not before

    def offer(self, design: RatedUnits | None) -> None:
        if design and design.total <= (self.best.total * (1 - 1e-10) if self.best else self.budget):
            self.best = design

    def descend(self, placement: Placement) -> None:
        """Swap units while that helps."""
        while self.judge([placement, *self.screen.swaps(placement, _NEIGHBOURS, self.clock)]):
            if self.best is None or self.best.sites == placement:
                return
            placement = self.best.sites

    def prove(self) -> None:
        grid, stalled = self.grid, _FINE_ROUNDS if self.gap > RESERVE_GAP else 0
        while True:
            before, gap = self.best, min(self.gap, FINE_GAP) if stalled < _FINE_ROUNDS else self.gap
            self.run.tick(before.total * grid.ka if before else np.inf, self.bound * grid.ka)
            cutoff = before.total * (1 - 0.8 * gap) if before else self.budget
            if self.bound >= cutoff:
                return
            exact, most = stalled >= _PATIENCE, min(cutoff, grid.most_total)
            model, current, common = self.build(most, exact)
            price = most if before else min(most, 4 * LOAD)
            objective = model.add_units(most, one_sided=False) if exact else current - price * common
            within = self.gap / 2 if exact else 0.3
            outcome = model.search(objective, self.run, within, before is not None, **_BRANCHING)
            bound = outcome.bound
            if not exact and bound < np.inf:
                bound = price / (1 - min(bound, 0.0) / max(float(model.least_demand[0].sum()), IDLE))
            # The model holds only the designs below the cutoff, so it says nothing of the others.
            self.bound = max(self.bound, min(bound, cutoff))
            if not outcome.has_solution:
                return
            placement, sag, currents = model.solution()
            self.proposed.add(placement)
            self.points.refine(sag)
            self.judge([placement], model)
            if len(set(grid.dc.leader[grid.sites[list(placement)]])) < len(placement):
                # Units on buses that are joined without resistance may divide their current in any way.
                start = currents[0] / common.value
                self.offer(polish(grid, placement, start, RatingGoal(np.inf, 0.0), self.clock))
            if not self.run.customized:
                self.descend(placement)
            stalled = stalled + 1 if self.best is before else stalled * exact

    def build(self, most: float, exact: bool) -> tuple[PlacementModel, Any, Any]:
        """The model of the designs whose total is at most `most`, their current, and their units' one sag."""
        grid = self.grid
        low, high, least = grid.low.copy(), grid.high.copy(), LEAST_SAG
        for _ in range(3):
            demand = grid.demand_range(low, high)[0][0]
            least, rise = min(max(least, float(demand.sum()) / most), 1.0), highest_rise(grid, demand)
            low[0] = np.minimum(np.maximum(low[0], least - rise), high[0])
        slow, fast = _growth(grid, low, high, least) if grid.n_states > 1 else (0.0, np.inf)
        if slow:
            low[1], high[0] = np.maximum(low[1], low[0] * slow), np.minimum(high[0], high[1] / slow)
            low = np.minimum(low, high)
        if self.best and grid.passive:
            self.points.refine(grid.replay(self.best).sag[0])
        model = PlacementModel(grid, low, high, most, None if exact else self.points, self.clock)

        # In the first state every unit is at one sag, and no bus is more than `rise` below it.
        most_sag = max(min(1.0, (high[0] + rise).min()), least)
        common = model.block.common_share = pyo.Var(bounds=(least, most_sag))
        site_at = dict(zip(grid.sites.tolist(), model.chosen, strict=True))
        for k in range(len(rise)):
            above, free = model.sag[0, k] - common, 1 - site_at.get(k, 0)
            model.rows("equal_shares", [above >= -float(min(rise[k], 1 - low[0, k])) * free])
            if k in site_at:
                model.rows("equal_shares", [above <= float(high[0, k] - least) * free])
        current = [model.current[0, j] for j in model.sites]
        model.rows("better", [sum(current) <= most * common])
        if grid.cap < np.inf:
            model.rows("cap", (unit <= grid.cap * common for unit in current))
        if grid.n_states > 1:
            # With the reserve, a unit's current grows by the same factor as its sag.
            currents = [(model.current[0, j], model.current[1, j]) for j in model.sites]
            both = currents + [(model.sag[0, k], model.sag[1, k]) for k in range(len(rise)) if slow]
            model.rows("reserve", (after >= slow * first for first, after in both))
            bounded = both if grid.passive else currents
            model.rows("reserve", (after <= fast * first for first, after in bounded))
        joined = (grid.network.on & (grid.r == 0)).any()
        near = self.best.total * (1 + _NEAR) if self.best and not joined else 0.0
        for sites in self.proposed | {sites for sites, total in self.totals.items() if total <= near}:
            others = [x for j, x in enumerate(model.chosen) if j not in sites and len(sites) < grid.n_units]
            model.rows("excluded", [sum(model.chosen[j] for j in sites) - sum(others) <= len(sites) - 1])
        return model, sum(current), common


def _growth(grid: TrialGrid, low: Array, high: Array, least: float) -> tuple[float, float]:
    """Bounds on the factor by which the reserve raises the sag of any unit; 0 for no lower one.

    The sags are sums of the buses' demands with positive weights. So if no demand grows by less than some
    factor, or by more, then neither does a sag. Each bound narrows the voltages, and so the other.
    """
    slow, fast = 0.0, max(float(high[1].max()), 1.0) / least
    for _ in range(12):
        before = np.linspace(low[0], np.maximum(np.minimum(high[0], high[1] / (slow or 1e-9)), low[0]), 9)
        bottom = np.clip(slow * before if slow else low[1], low[1], high[1])
        top = np.clip(fast * before if grid.passive and slow else high[1], bottom, high[1])
        after = bottom + (top - bottom) * np.reshape([0, 0.5, 1], (3, 1, 1))
        first, second = np.moveaxis(grid.demand(np.stack(np.broadcast_arrays(before, after), axis=-2)), -2, 0)
        ratios = second[first > 0] / first[first > 0]
        if not len(ratios) or (second < (factor := ratios.min() * (1 - 1e-6)) * first).any():
            break
        if grid.passive and slow:
            fast = min(fast, ratios.max() * (1 + 1e-6))
        slow = max(slow, factor)
    return slow, max(slow, fast)
