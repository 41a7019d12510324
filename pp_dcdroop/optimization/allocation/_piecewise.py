"""The least mismatch within a budget, and the smallest budget: the method of Chapaloglou et al. (2023).

`1 / V` and `V R` are made piecewise linear such that the MILP encloses the exact equations. Each solution
is polished on the exact power flow, and the breakpoints are refined around it. What gap the MILPs leave, the
unapproximated model closes.
"""

from __future__ import annotations

from contextlib import suppress
from math import ceil
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.extend import Array, Clock, Run, TimeUp
from pp_dcdroop.optimization.allocation._exact import RatingSearch
from pp_dcdroop.optimization.allocation._linear import PlacementScreen
from pp_dcdroop.optimization.allocation._model import SEGMENTS, Breakpoints, PlacementModel
from pp_dcdroop.optimization.allocation._ratings import FINE_GAP, RESERVE_GAP, RatingGoal, mismatch_of, polish
from pp_dcdroop.optimization.allocation._trial import LEAST_SAG, LOAD, Placement, RatedUnits, TrialGrid

_MILPS = 3
"""The most in a row, as long as they bring better designs."""
_MILP_GAP = 0.2
_MOST_NODES = 1000
"""A proof that takes more is quicker on the unapproximated model."""
_ANY = 1e3
"""A gap that the first solution meets."""
_NEIGHBOURS = 6
_FEW_VOLTAGES = 20
"""Up to this many buses times states, the MILP settles `k` sooner than a search of the neighbours."""
_MOST_TERMS = 100_000
"""Beyond this many pairs of sites and segments, no solver would get anywhere: the search is local."""
_NEARBY = 0.03
"""How far from the design, in sags or relatively, the MILP may go when its error is measured."""


class MismatchSearch:
    """Keeps every design that it meets, as one found for some goal may serve another."""

    def __init__(self, grid: TrialGrid, run: Run) -> None:
        self.grid, self.run, self.screen = grid, run, PlacementScreen(grid)
        self.designs: list[RatedUnits] = []
        self.tried: set[tuple[RatingGoal, Placement]] = set()
        self.seeds = [] if run.customized else list(self.screen.grow(run.stage(0.2), every_size=True))

    def best(self, goal: RatingGoal) -> RatedUnits | None:
        """The best design so far; of equal mismatch, the smallest."""
        fitting = [design for design in self.designs if design.total <= goal.budget]
        allowed = min((d.mismatch for d in fitting), default=0) if goal.mismatch is None else goal.mismatch
        fitting = [design for design in fitting if design.mismatch <= allowed + self.grid.equal]
        return min(fitting, key=lambda design: design.total, default=None)

    def smallest_k(self) -> tuple[float, bool]:
        """inf if no design was found. The flag says that no smaller `k` works."""
        unlimited, clock = RatingGoal(np.inf, np.inf), self.run.stage(0.5)
        seeded = self.seeds and self.tune(unlimited, self.seeds[-1], None, clock)
        if not seeded or self.grid.low.size > _FEW_VOLTAGES:
            self.descend(unlimited, [], clock)
        while (k := ceil(best.total / LOAD) if (best := self.best(unlimited)) else np.inf) > 1:
            clock = clock if best else self.run.stage(0.9)
            design, bound = self.prove(RatingGoal((k - 1) * LOAD, np.inf), np.inf, clock)
            if design is None:
                return k, bound == np.inf
            self.descend(unlimited, [design.sites], clock)
        return k, True

    def within(self, budget: float) -> tuple[RatedUnits | None, float]:
        """The design of least mismatch, then of least total, within the budget; and a bound on that."""
        grid, run, goal = self.grid, self.run, RatingGoal(budget)
        if len(grid.weights) == 1:
            gap = min(run.gap, RESERVE_GAP if grid.n_states > 1 else FINE_GAP)
            design, least = RatingSearch(grid, run, run.stage(0.4), gap, budget).solve()
            if design:
                self.note_ties(design, least, gap)
                return design, 0.0
        known = [design.sites for design in sorted(self.designs, key=lambda design: design.total)[:3]]
        self.descend(goal, [*known, *self.seeds], run.stage(0.4))
        design, bound = self.prove(goal, run.gap, run.stage(0.9))
        if design and (design.total < budget * (1 - 1e-4) or design.mismatch <= grid.equal):
            tie, clock = RatingGoal(budget, design.mismatch), run.stage(0.6)
            as_good = [d.sites for d in self.designs if d.mismatch <= design.mismatch + grid.equal]
            self.descend(tie, as_good, clock)
            if design.mismatch <= grid.equal:
                self.note_ties(*self.prove(tie, run.gap, clock), run.gap)
            design = self.best(tie)
        return design, max(bound, 0.0)

    def note_ties(self, design: RatedUnits | None, least: float, gap: float) -> None:
        if design and least < design.total * (1 - gap):
            floor = f"; none is below {least * self.grid.ka:.6g} kA" * bool(least > 0)
            self.run.notes.append(
                f"Of the designs without mismatch this is the smallest that was found{floor}."
            )

    def tune(
        self, goal: RatingGoal, sites: Placement, start: Array | None, clock: Clock
    ) -> RatedUnits | None:
        """Polish a placement, and then without the units that it hardly uses."""
        grid = self.grid
        if start is None:
            held = grid.hold(grid.by_site(sites, 1)[None] > 0, np.zeros(1))
            if (held.sag > grid.high).any():  # even with endless ratings
                return None
            currents = held["res_source_dc", "i_ka"][0, 0, list(sites)] / grid.ka
            start = np.fmax(currents, 0.01 * LOAD / len(sites))
            start *= min(goal.budget, 10 * LOAD) / start.sum()
        if (design := polish(grid, sites, start, goal, clock)) is None:
            return None
        if 0 < (used := design.ratings > 1e-4 * LOAD).sum() < len(sites) and not self.run.customized:
            fewer = self.tune(goal, tuple(np.array(sites)[used].tolist()), design.ratings[used], clock)
            if fewer and goal.value(fewer) <= goal.value(design) * (1 + 1e-4):
                return fewer
        self.designs.append(design)
        return design

    def descend(self, goal: RatingGoal, placements: list[Placement], clock: Clock) -> None:
        """Polish these placements, then the most promising neighbours of the best while that helps."""
        while True:
            for sites in placements:
                if (goal, sites) not in self.tried and not clock.expired:
                    self.tried.add((goal, sites))
                    same = (d for d in self.designs if d.sites == sites and d.total <= goal.budget)
                    known = min(same, key=goal.value, default=None)
                    self.tune(goal, sites, known.ratings if known else None, clock)
            best = self.best(goal)
            perfect = best and goal.mismatch is None and best.mismatch <= self.grid.equal
            if perfect or not self.seeds or clock.expired:
                return
            centre = best.sites if best else self.seeds[-1]
            placements = list(self.screen.swaps(centre, _NEIGHBOURS, clock))
            if best and goal.mismatch is None and len(centre) > 1:
                placements += [tuple(j for j in centre if j != gone) for gone in centre]
            if self.tried.issuperset((goal, sites) for sites in placements):
                return

    def prove(self, goal: RatingGoal, gap: float, clock: Clock) -> tuple[RatedUnits | None, float]:
        """Look for better designs until none is left. With an infinite gap, any design ends the search."""
        grid, bound, n = self.grid, -np.inf, len(self.grid.sites)
        pairs = 0 if goal.mismatch == np.inf else len(grid.weights) * n * n
        if pairs + 4 * SEGMENTS * grid.n_states * n > _MOST_TERMS:
            self.run.notes.append("The model is too large to solve: the design comes from the local search.")
            return self.best(goal), bound
        exact, points = False, Breakpoints(grid, goal.budget)
        for step in range(1, _MILPS + 3):
            best = self.best(goal)
            cutoff = goal.value(best) * (1 - 0.95 * min(gap, 1)) if best else np.inf
            negligible = best and goal.mismatch is None and best.mismatch <= grid.negligible
            if negligible or (best and (gap == np.inf or bound >= cutoff)) or clock.expired:
                break
            if best:
                points.refine(grid.replay(best).sag[0], best.sites, best.ratings)
            helped, within = False, _ANY if gap == np.inf else gap / 2 if exact else _MILP_GAP
            with suppress(TimeUp):
                stage = clock if exact else clock.stage(0.2)
                model, objective = self.build(goal, cutoff, None if exact else points, stage)
                outcome = model.search(objective, self.run, within, bool(best), mip_max_nodes=_MOST_NODES)
                # The model holds only the designs below the cutoff, so it says nothing of the others.
                bound = max(bound, min(outcome.bound, cutoff))
                if outcome.status == "infeasible":
                    break
                if outcome.has_solution:
                    self.take(goal, model, points, clock)
                    helped = goal.value(after) < cutoff if (after := self.best(goal)) else not self.designs
            exact = exact or step >= _MILPS or not helped
        return self.best(goal), bound

    def take(self, goal: RatingGoal, model: PlacementModel, points: Breakpoints, clock: Clock) -> None:
        """Refine the breakpoints at a model's solution, and make a design of it."""
        sites, sag, current = model.solution()
        ratings = np.array([model.rating[j].value for j in sites])
        points.refine(sag, sites, ratings)
        if self.grid.n_states == 1:
            ratings = current[0] / np.maximum(sag[0, self.grid.sites[list(sites)]], LEAST_SAG)
        self.tune(goal, sites, ratings, clock)
        if goal.mismatch != np.inf:
            self.descend(goal, [], clock)

    def build(self, goal: RatingGoal, cutoff: float, points: Breakpoints | None, clock: Clock) -> Any:
        """The model of the designs that meet the goal and are no worse than `cutoff`, and its objective."""
        grid, low = self.grid, self.grid.low
        budget = min(goal.budget, grid.most_total)
        budget, allowed = (budget, cutoff) if goal.mismatch is None else (min(budget, cutoff), goal.mismatch)
        if grid.passive:
            # Some unit is at the average sag or beyond, and none is further from it than the mismatch.
            spread = np.full(grid.n_states, np.inf)
            np.divide(allowed + grid.equal, grid.weights, spread[: len(grid.weights)], where=grid.weights > 0)
            least = grid.demand_range(low, grid.high)[0].sum(axis=1) / budget - spread
            low = np.minimum(np.maximum(low, np.maximum(least, 0)[:, None]), grid.high)
        model = PlacementModel(grid, low, grid.high, budget, points, clock)
        total = model.add_units(budget, one_sided=grid.n_states == 1)
        model.add_rating_floor(total)
        mismatch = None if goal.mismatch == np.inf else model.add_mismatch()
        if mismatch is not None and allowed < np.inf:
            model.rows("better", [mismatch <= allowed])
        return model, mismatch if goal.mismatch is None else total


def milp_error(grid: TrialGrid, design: RatedUnits, budget: float, run: Run, refined: bool) -> Array:
    """In per cent: `(V - (Vmax - r i)) / V` of each unit in the MILP's own solution near the design.

    Unless `refined` there, the MILP spans the whole band, in the scenario with most load.
    """
    sag, points, clock = grid.replay(design).sag[0], Breakpoints(grid, budget), run.stage(0.5)
    # With many states even this model is hard, unless the ratings stay put and the voltages nearly so.
    hard = refined and grid.n_states > 2
    leeway, window, gap = (0, _NEARBY / 10, _ANY) if hard else (_NEARBY, _NEARBY, 0.05)
    if refined:
        points.refine(sag, design.sites, design.ratings)
        states, most = np.arange(grid.n_states), (1 + _NEARBY) * design.ratings.max()
    else:
        heaviest = grid.demand(np.minimum(grid.high, 1.0))[: len(grid.weights)].sum(axis=1).argmax()
        states, most, window = np.array([heaviest]), min(budget, grid.most_total), np.inf
    part, sag = grid.only(design.sites, states), sag[states]
    with suppress(TimeUp):
        low, high = np.fmax(part.low, sag - window), np.fmin(part.high, sag + window)
        model = PlacementModel(part, low, high, most, points, clock)
        total, objective = model.add_units(budget, one_sided=False), model.add_mismatch()
        for j, rating in enumerate(design.ratings):
            model.chosen[j].fix(1)
            model.rating[j].bounds = (1 - leeway) * rating, min((1 + leeway) * rating, grid.cap)
        if part.weights @ mismatch_of(sag[: len(part.weights), part.sites]) <= grid.equal:
            model.rows("better", [objective <= 2 * grid.equal])
            objective = total
        model.pyomo.objective = pyo.Objective(expr=objective)
        options = {"mip_max_nodes": _MOST_NODES, "mip_abs_gap": grid.negligible}
        if run.solve(model.pyomo, "highs", clock=clock, gap=gap, options=options).has_solution:
            _, sag, current = model.solution()
            sag, ratings = sag[:, part.sites], [rating.value for rating in model.rating.values()]
            error = 100 * grid.band * (current / ratings - sag) / grid.voltage(sag)
            return error[np.abs(error).argmax(axis=0), np.arange(len(ratings))]
    lacking = "No time was left" if clock.cut_short else "No solution was found"
    run.notes.append(f"{lacking} to work out the MILP's approximation error.")
    return np.full(len(design.sites), np.nan)
