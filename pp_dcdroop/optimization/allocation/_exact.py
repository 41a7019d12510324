"""Perfect sharing at the least total rating.

The total is `current / share`, a ratio. With the best total so far as `price`, a placement is better exactly
if `current - price * share < 0`. Each MILP (a step of Dinkelbach's method) looks for one, the exact power
flow judges it, and the search ends when the MILP has no solution left.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pp_dcdroop.extend import Array, Run
from pp_dcdroop.optimization.allocation._linear import Screen, covers, highest_rise
from pp_dcdroop.optimization.allocation._model import HIGHS_OPTIONS, Breakpoints, Model, scip_options
from pp_dcdroop.optimization.allocation._polish import Goal, polish
from pp_dcdroop.optimization.allocation._sharing import share_perfectly
from pp_dcdroop.optimization.allocation._task import (
    FINE_GAP,
    IDLE,
    LEAST_SHARE,
    LOAD,
    RESERVE_GAP,
    Design,
    Placement,
    Task,
)

_FINE_ROUNDS = 2
"""A gap up to `RESERVE_GAP` is settled for only after this many MILPs in a row without a better design."""
_NEIGHBOURS = 12
_PATIENCE = 8
"""After this many MILPs in a row without a better design, the unapproximated model takes over."""
_TOKEN = 1e-3 * IDLE
"""The rating of a unit that must be there, but has nothing to give."""
_NEAR = 0.01
"""A placement this near to the best is excluded by name, as the approximation may not tell them apart."""


class Found(NamedTuple):
    """The best design, if any, and a bound on the objective: inf proves that there is no design."""

    design: Design | None
    bound: float


def least_rating(task: Task, run: Run, gap: float, budget: float = np.inf, seconds: float = np.inf) -> Found:
    """The perfectly sharing design of least total rating within the budget. The task has one scenario."""
    search = _Search(task, run, gap, budget, run.elapsed_s + min(seconds, run.remaining_s))
    if not run.customized:
        for placement in search.screen.grow(search.over, every_size=False):
            search.descend(placement)
    search.prove()
    return Found(search.best, search.bound)


class _Search:
    def __init__(self, task: Task, run: Run, gap: float, budget: float, until_s: float) -> None:
        self.task, self.run, self.gap, self.budget, self.until_s = task, run, gap, budget, until_s
        self.screen, self.points = Screen(task), Breakpoints()
        self.best: Design | None = None
        self.bound = max(float(task.demand_range(task.low, task.high)[0].sum(axis=1).max()), 0.0)
        self.totals: dict[Placement, float] = {}
        self.proposed: set[Placement] = set()

    def over(self) -> bool:
        self.run.tick(self.best.total * self.task.ka if self.best else np.inf, self.bound * self.task.ka)
        return self.run.elapsed_s >= self.until_s

    def judge(self, placements: Iterable[Placement], model: Model | None = None) -> bool:
        """Run the new ones through the power flow, and say whether one is the best so far.

        Idle units are left out, unless the user's rules in `model` demand them.
        """
        before = self.best
        if new := [sites for sites in placements if sites not in self.totals]:
            guess = min(LOAD / before.total, 1.0) if before else 0.5
            for sites, design in zip(new, share_perfectly(self.task, new, guess), strict=True):
                if design and model and design.sites != sites and not model.admits(design.sites):
                    ratings = self.task.by_site(design.sites, design.ratings[None])[0, list(sites)]
                    design = Design(sites, np.maximum(ratings, _TOKEN), 0.0)
                self.totals[sites] = design.total if design else np.inf
                self.offer(design)
        return self.best is not before

    def offer(self, design: Design | None) -> None:
        if design and design.total <= (self.best.total * (1 - 1e-10) if self.best else self.budget):
            self.best = design

    def descend(self, placement: Placement) -> None:
        """Swap units while that helps."""
        if self.over():
            self.judge([placement])
            return
        while self.judge([placement, *(sites for _, sites in self.screen.swaps(placement, _NEIGHBOURS))]):
            if self.over() or self.best is None or self.best.sites == placement:
                return
            placement = self.best.sites

    def prove(self) -> None:
        task, stalled = self.task, _FINE_ROUNDS if self.gap > RESERVE_GAP else 0
        while not self.over():
            gap = min(self.gap, FINE_GAP) if stalled < _FINE_ROUNDS else self.gap
            cutoff = self.best.total * (1 - 0.8 * gap) if self.best else self.budget
            if self.bound >= cutoff:
                break
            exact = stalled >= _PATIENCE
            model, price = self.build(cutoff, exact)
            outcome = self.run.solve(
                model.pyomo,
                "scip_direct" if exact else "highs",
                time_limit_s=self.until_s - self.run.elapsed_s,
                gap=self.gap / 2 if exact else 0.3,
                options=scip_options(proving=self.best is not None) if exact else HIGHS_OPTIONS,
                own=exact,
            )
            bound = outcome.bound
            if not exact and bound < np.inf:
                least = max(float(model.least_demand[0].sum()), IDLE)
                bound = price / (1 - min(bound, 0.0) / least)
            # The model holds only the designs below the cutoff, so it says nothing of the others.
            self.bound = max(self.bound, min(bound, cutoff))
            if not outcome.has_solution:
                break
            placement, before = model.placement(), self.best
            self.proposed.add(placement)
            self.points.add_shares(model.values("share"))
            self.judge([placement], model)
            if len(set(task.site_node[list(placement)])) < len(placement):
                # Units on buses that are joined without resistance may divide their current in any way.
                start = model.values("current")[0, list(placement)] / model.grid.common_share.value
                self.offer(polish(task, placement, start, Goal(np.inf, 0.0), self.over))
            if not self.run.customized:
                self.descend(placement)
            stalled = stalled + 1 if self.best is before else stalled * exact
        if self.best is None and self.bound >= self.budget:
            self.bound = np.inf

    def build(self, cutoff: float, exact: bool) -> tuple[Model, float]:
        """The model of the designs whose total is at most `cutoff`, and the price in its objective."""
        task, most = self.task, min(cutoff, LOAD / LEAST_SHARE, self.task.cap * self.task.n_units)
        low, high, least = task.low.copy(), task.high.copy(), LEAST_SHARE
        for _ in range(3):
            demand = task.demand_range(low, high)[0][0]
            least, rise = min(max(least, float(demand.sum()) / most), 1.0), highest_rise(task, demand)
            low[0] = np.minimum(np.maximum(low[0], least - rise), high[0])
        slow, fast = _growth(task, low, high, least) if task.n_states > 1 else (0.0, np.inf)
        if slow:
            low[1], high[0] = np.maximum(low[1], low[0] * slow), np.minimum(high[0], high[1] / slow)
            low = np.minimum(low, high)

        model = Model(task, low, high, min(task.cap, most))
        if self.best and task.passive:
            self.points.add_shares(task.shares(self.best))
        model.add_network(None if exact else self.points)
        common = model.add_common_share(least, rise)
        current = [model.grid.current[0, j] for j in model.sites]
        model.rows("better", [sum(current) <= most * common])
        if task.cap < np.inf:
            model.rows("cap", (unit <= task.cap * common for unit in current))
        if task.n_states > 1:
            _add_reserve(model, slow, fast)
        model.add_covers(covers(task, low, high))
        near = self.best.total * (1 + _NEAR) if self.best else 0.0
        joined = (task.on & (task.r == 0)).any()
        model.exclude(self.proposed | {s for s, total in self.totals.items() if total <= near and not joined})
        price = most if self.best else min(most, 4 * LOAD)
        if exact:
            objective: Any = model.add_ratings(most)
            model.add_exact_law(one_sided=False)
        else:
            objective = sum(current) - price * common
        model.finish(objective, self.run)
        return model, price


def _growth(task: Task, low: Array, high: Array, least: float) -> tuple[float, float]:
    """Bounds on the factor by which the reserve raises the share of any unit; 0 for no lower one.

    The shares are sums of the buses' demands with positive weights. So if no demand grows by less than some
    factor, or by more, then neither does a share. Each bound narrows the voltages, and so the other.
    """
    slow, fast = 0.0, max(float(high[1].max()), 1.0) / least
    for _ in range(12):
        before = np.linspace(low[0], np.maximum(np.minimum(high[0], high[1] / (slow or 1e-9)), low[0]), 9)
        bottom = np.clip(slow * before if slow else low[1], low[1], high[1])
        top = np.clip(fast * before if task.passive and slow else high[1], bottom, high[1])
        after = bottom + (top - bottom) * np.reshape([0, 0.5, 1], (3, 1, 1))
        shares = np.broadcast_arrays(before, after)
        first, second = np.moveaxis(task.demand(np.stack(shares, axis=-2)), -2, 0)
        ratios = second[first > 0] / first[first > 0]
        if not len(ratios) or (second < (factor := ratios.min() * (1 - 1e-6)) * first).any():
            break
        if task.passive and slow:
            fast = min(fast, ratios.max() * (1 + 1e-6))
        slow = max(slow, factor)
    return slow, max(slow, fast)


def _add_reserve(model: Model, slow: float, fast: float) -> None:
    """Tie the state with the reserve to the first: a unit's current grows by the same factor as its share."""
    grid = model.grid
    currents = [(grid.current[0, j], grid.current[1, j]) for j in model.sites]
    shares = [(grid.share[0, k], grid.share[1, k]) for k in model.buses] if slow else []
    model.rows("reserve", (after >= slow * before for before, after in currents + shares))
    bounded = currents + shares if model.task.passive else currents
    model.rows("reserve", (after <= fast * before for before, after in bounded))
