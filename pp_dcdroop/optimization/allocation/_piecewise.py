"""The least mismatch within a budget, and the smallest budget: the method of Chapaloglou et al. (2023).

`1 / V` and `V R` are made piecewise linear such that the MILP encloses the exact equations. Each solution
is polished on the exact power flow, and the breakpoints are refined around it. What gap the MILPs leave, the
unapproximated model closes.
"""

from __future__ import annotations

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import Array, Run
from pp_dcdroop.optimization.allocation._exact import Found, least_rating
from pp_dcdroop.optimization.allocation._linear import Screen, covers
from pp_dcdroop.optimization.allocation._model import HIGHS_OPTIONS, Breakpoints, Model, scip_options
from pp_dcdroop.optimization.allocation._polish import Goal, polish
from pp_dcdroop.optimization.allocation._task import (
    EQUAL,
    FINE_GAP,
    IDLE,
    LEAST_SHARE,
    LOAD,
    RESERVE_GAP,
    Design,
    Placement,
    Task,
)

_SEGMENTS = 8
_MILPS = 3
"""The most in a row, as long as they bring better designs."""
_MILP_GAP = 0.2
_MILP_OPTIONS = {**HIGHS_OPTIONS, "mip_max_nodes": 1000}
"""A proof that takes more nodes is quicker on the unapproximated model."""
_ANY = 1e3
"""A gap that the first solution meets."""
_NEIGHBOURS = 6
_MOST_TERMS = 100_000
"""Beyond this many pairs of sites and segments, no solver would get anywhere: the search is local."""
_BUILD_S = 1e-3
"""Generous seconds to build a model, for each bus and state. That cannot be interrupted."""
_ERROR_S = 10.0
_FEW_STATES = 2
_NEARBY = 0.03
"""How far from the design, in shares or relatively, the MILP may go when its error is measured."""


class Answer(NamedTuple):
    found: Found
    k: float
    k_proven: bool
    errors: dict[str, Array]
    """The MILP's error in each unit's voltage, as columns of the result."""


def least_mismatch(task: Task, run: Run, k: float | None) -> Answer:
    """The design of least mismatch within `k * I_load`, by default with the smallest whole `k` that works."""
    search, proven = _Search(task, run), True
    if k is None:
        k, proven = search.smallest_k()
        if k == np.inf:
            return Answer(Found(None, np.inf if proven else -np.inf), k, proven, {})
    found = search.within(k * LOAD)
    errors = {}
    if found.design:
        errors["error_percent"] = 100 * search.error(found.design, k * LOAD)
        errors["unrefined_error_percent"] = 100 * search.unrefined_error(found.design, k * LOAD)
    if np.isnan(list(errors.values())).any():
        run.notes.append("No time was left to work out the MILP's approximation error.")
    return Answer(found, k, proven, errors)


class _Search:
    def __init__(self, task: Task, run: Run) -> None:
        self.task, self.run, self.screen = task, run, Screen(task)
        self.equal = EQUAL * float(task.weights.sum())
        self.designs: list[Design] = []
        self.points: dict[float, Breakpoints] = {}
        self.tried: dict[Goal, set[Placement]] = {}
        self.last_error: tuple[Design, Array] | None = None
        self.until_s = 0.0
        self.allow(0.2)
        self.seeds = [] if run.customized else list(self.screen.grow(self.over, every_size=True))

    def allow(self, share: float) -> None:
        """Give the next stage this share of the time that is left."""
        self.until_s = self.run.elapsed_s + share * self.run.remaining_s

    def over(self) -> bool:
        self.run.tick()
        return self.run.elapsed_s >= self.until_s

    def can_build(self) -> bool:
        return self.run.remaining_s > _BUILD_S * self.task.low.size

    def best(self, goal: Goal) -> Design | None:
        """The best design so far; of equal mismatch, the smallest."""
        fitting = [design for design in self.designs if design.total <= goal.budget]
        allowed = min((d.mismatch for d in fitting), default=0) if goal.mismatch is None else goal.mismatch
        return min(
            (d for d in fitting if d.mismatch <= allowed + self.equal), key=lambda d: d.total, default=None
        )

    def smallest_k(self) -> tuple[float, bool]:
        """inf if no design was found. The flag says that no smaller `k` works."""
        self.allow(0.5)
        unlimited = Goal(np.inf, np.inf)
        self.descend(unlimited, self.seeds[-1:])
        while True:
            best = self.best(unlimited)
            k = ceil(best.total / LOAD) if best else np.inf
            if k == 1:
                return k, True
            if best is None:
                self.allow(0.9)
            found = self.prove(Goal((k - 1) * LOAD, np.inf), gap=np.inf)
            if found.design is None:
                return k, found.bound == np.inf
            self.descend(unlimited, [found.design.sites])

    def within(self, budget: float) -> Found:
        """The least mismatch within the budget, and at that mismatch the least total rating."""
        task, run, goal = self.task, self.run, Goal(budget)
        if len(task.weights) == 1:
            gap = min(run.gap, RESERVE_GAP if task.n_states > 1 else FINE_GAP)
            perfect = least_rating(task, run, gap, budget, 0.4 * run.remaining_s)
            if perfect.design:
                self.note_ties(perfect, gap)
                self.designs.append(perfect.design)
                return Found(perfect.design, 0.0)
        self.allow(0.4)
        known = [design.sites for design in sorted(self.designs, key=lambda design: design.total)[:3]]
        self.descend(goal, [*known, *self.seeds])
        if early := self.best(goal):
            self.error(early, budget)  # the proof may leave no time for it
        self.allow(0.9)
        design, bound = self.prove(goal, run.gap)
        if design is None:
            return Found(None, bound)
        late = self.over() or not self.can_build()
        if late and design.mismatch > task.negligible and bound < design.mismatch * (1 - run.gap):
            run.notes.append(f"The time limit of {run.time_limit_s:g} s ended the search.")
        if design.total < budget * (1 - 1e-4) or design.mismatch <= self.equal:
            self.allow(0.6)
            tie = Goal(budget, design.mismatch)
            self.descend(tie, [d.sites for d in self.designs if d.mismatch <= design.mismatch + self.equal])
            if design.mismatch <= self.equal:
                self.note_ties(self.prove(tie, run.gap), run.gap)
            design = self.best(tie)
        return Found(design, max(bound, 0.0))

    def note_ties(self, found: Found, gap: float) -> None:
        if found.design and found.bound < found.design.total * (1 - gap):
            floor = f"; none is below {found.bound * self.task.ka:.6g} kA" * bool(found.bound > 0)
            self.run.notes.append(
                f"Of the designs without mismatch this is the smallest that was found{floor}."
            )

    def tune(self, goal: Goal, sites: Placement, start: Array | None = None) -> None:
        """Polish a placement, and then without the units that it hardly uses."""
        task = self.task
        if start is None:
            held = task.hold(task.by_site(sites, np.ones((1, len(sites)))) > 0, np.zeros(1))
            start = np.fmax(held.unit_i[0, 0, list(sites)], 0.01 * LOAD / len(sites))
            start *= min(goal.budget, 10 * LOAD) / start.sum()
        design = polish(task, sites, start, goal, self.over)
        if design is None:
            return
        used = design.ratings > 1e3 * IDLE
        if not used.all() and used.any() and not self.run.customized:
            count = len(self.designs)
            self.tune(goal, tuple(np.array(sites)[used].tolist()), design.ratings[used])
            if len(self.designs) > count and goal.value(self.designs[-1]) <= goal.value(design) * (1 + 1e-4):
                return
        self.designs.append(design)

    def descend(self, goal: Goal, placements: list[Placement]) -> None:
        """Polish these placements, then the most promising neighbours of the best while that helps."""
        tried = self.tried.setdefault(goal, set())
        while True:
            for sites in placements:
                if sites not in tried and not self.over():
                    tried.add(sites)
                    same = (d for d in self.designs if d.sites == sites and d.total <= goal.budget)
                    known = min(same, key=goal.value, default=None)
                    self.tune(goal, sites, known.ratings if known else None)
            best = self.best(goal)
            perfect = best and goal.mismatch is None and best.mismatch <= self.equal
            if perfect or not self.seeds or self.over():
                return
            centre = best.sites if best else self.seeds[-1]
            placements = [sites for _, sites in self.screen.swaps(centre, _NEIGHBOURS)]
            if best and goal.mismatch is None and len(centre) > 1:
                placements += [tuple(j for j in centre if j != gone) for gone in centre]
            if tried.issuperset(placements):
                return

    def prove(self, goal: Goal, gap: float) -> Found:
        """Look for better designs until none is left. With an infinite gap, any design ends the search."""
        task, bound, n = self.task, -np.inf, len(self.task.sites)
        pairs = 0 if goal.mismatch == np.inf else len(task.weights) * n * n
        if pairs + 4 * _SEGMENTS * task.n_states * n > _MOST_TERMS:
            self.run.notes.append("The model is too large to solve: the design comes from the local search.")
            return Found(self.best(goal), bound)
        exact = False
        for step in range(1, _MILPS + 3):
            best = self.best(goal)
            cutoff = goal.value(best) * (1 - 0.95 * min(gap, 1)) if best else np.inf
            if self.over() or not self.can_build() or (best and (gap == np.inf or bound >= cutoff)):
                break
            if best and goal.mismatch is None and best.mismatch <= task.negligible:
                break
            if best and not exact:
                self.refine(goal.budget, best.sites, best.ratings, task.shares(best))
            model = self.build(goal, cutoff, exact)
            outcome = self.run.solve(
                model.pyomo,
                "scip_direct" if exact else "highs",
                time_limit_s=(self.until_s - self.run.elapsed_s) * (1 if exact else 0.2),
                gap=_ANY if gap == np.inf else gap / 2 if exact else _MILP_GAP,
                options=scip_options(proving=best is not None) if exact else _MILP_OPTIONS,
                own=exact,
            )
            # The model holds only the designs below the cutoff, so it says nothing of the others.
            bound = max(bound, min(outcome.bound, cutoff))
            if outcome.status == "infeasible":
                break
            if outcome.has_solution:
                self.take(goal, model)
            after = self.best(goal)
            helped = outcome.has_solution and (goal.value(after) < cutoff if after else not self.designs)
            exact = exact or step >= _MILPS or not helped
        return Found(self.best(goal), bound)

    def take(self, goal: Goal, model: Model) -> None:
        """Refine the breakpoints at a model's solution, and make a design of it."""
        sites, share = model.placement(), model.values("share")
        ratings = np.array([model.grid.rating[j].value for j in sites])
        self.refine(goal.budget, sites, ratings, share)
        if self.task.n_states == 1:
            own = np.maximum(share[0, self.task.sites[list(sites)]], LEAST_SHARE)
            ratings = model.values("current")[0, list(sites)] / own
        self.tune(goal, sites, ratings)
        if goal.mismatch != np.inf:
            self.descend(goal, [])

    def scale(self, budget: float) -> float:
        """The rating that counts as 1 beside a share, such that both are alike in an average unit."""
        return min(budget, 10 * LOAD) ** 2 / (self.task.n_units * LOAD)

    def refine(self, budget: float, sites: Placement, ratings: Array, share: Array) -> None:
        """Put breakpoints at a solution and to both sides of it."""
        points = self.points.setdefault(budget, Breakpoints())
        points.add_shares(share)
        for (s, j), own in np.ndenumerate(share[:, self.task.sites[list(sites)]]):
            x = ratings[j] / self.scale(budget)
            step = 0.03 * (x + own)
            for term, y in (("sum", (x + own) / 2), ("difference", (x - own) / 2)):
                points.add(
                    term, s, int(self.task.sites[sites[j]]), float(y - step), float(y + step), float(y)
                )

    def build(self, goal: Goal, cutoff: float, exact: bool) -> Model:
        """The model of the designs that meet the goal with an objective of at most `cutoff`."""
        task = self.task
        budget = min(goal.budget, LOAD / LEAST_SHARE, task.cap * task.n_units)
        budget, allowed = (budget, cutoff) if goal.mismatch is None else (min(budget, cutoff), goal.mismatch)
        low = task.low
        if task.passive:
            # Some unit carries at least the average share, and none is further from it than the mismatch.
            spread = np.full(task.n_states, np.inf)
            np.divide(allowed + self.equal, task.weights, spread[: len(task.weights)], where=task.weights > 0)
            least = task.demand_range(low, task.high)[0].sum(axis=1) / budget - spread
            low = np.minimum(np.maximum(low, np.maximum(least, 0)[:, None]), task.high)
        model = Model(task, low, task.high, min(task.cap, budget))
        points = self.points.setdefault(goal.budget, Breakpoints())
        model.add_network(None if exact else points)
        objective = model.add_ratings(budget)
        model.add_rating_floor(objective)
        if exact:
            model.add_exact_law(task.n_states == 1)
        else:
            model.add_piecewise_law(points, self.scale(goal.budget), _SEGMENTS, task.n_states == 1)
        model.add_covers(covers(task, low, task.high))
        if goal.mismatch != np.inf:
            mismatch = model.add_mismatch()
            if allowed < np.inf:
                model.rows("better", [mismatch <= allowed])
            objective = mismatch if goal.mismatch is None else objective
        model.finish(objective, self.run)
        return model

    def error(self, design: Design, budget: float) -> Array:
        """`(V - (Vmax - r i)) / V` of each unit in the MILP's own solution, once refined near the design."""
        task, sites = self.task, design.sites
        if self.last_error is not None and self.last_error[0] is design:
            return self.last_error[1]
        if not self.can_build():
            return np.full(len(sites), np.nan)
        share = task.shares(design)
        self.refine(budget, sites, design.ratings, share)
        # With many states even this model is hard, unless the ratings stay put and the voltages nearly so.
        leeway, window, gap = (
            (_NEARBY, _NEARBY, 0.05) if task.n_states <= _FEW_STATES else (0, _NEARBY / 10, _ANY)
        )
        low, high = np.fmax(task.low, share - window), np.fmin(task.high, share + window)
        alone = replace(task, sites=task.sites[list(sites)])
        model = Model(alone, low, high, min(task.cap, (1 + _NEARBY) * design.ratings.max()))
        error = self.model_error(model, self.points[budget], design, budget, leeway, gap)
        if not np.isnan(error).any():
            self.last_error = design, error
        return error

    def unrefined_error(self, design: Design, budget: float) -> Array:
        """The same with the first breakpoints, over the whole band, in the scenario with most load."""
        task, sites = self.task, design.sites
        if not self.can_build():
            return np.full(len(sites), np.nan)
        state = int(task.demand(np.minimum(task.high, 1.0))[: len(task.weights)].sum(axis=1).argmax())
        alone = replace(task.only(state), sites=task.sites[list(sites)])
        model = Model(alone, alone.low, alone.high, min(task.cap, budget, LOAD / LEAST_SHARE))
        mismatch = float(alone.mismatch(task.shares(design)[[state]][:, alone.sites]))
        return self.model_error(
            model, Breakpoints(), design._replace(mismatch=mismatch), budget, _NEARBY, 0.05
        )

    def model_error(
        self, model: Model, points: Breakpoints, design: Design, budget: float, leeway: float, gap: float
    ) -> Array:
        """Solve the MILP of a design's sites, with ratings within the leeway. NaN if time is too short."""
        task, sites = model.task, design.sites
        model.add_network(points)
        total = model.add_ratings(budget)
        model.add_piecewise_law(points, self.scale(budget), _SEGMENTS, one_sided=False)
        for j, rating in enumerate(design.ratings):
            model.chosen[j].fix(1)
            model.grid.rating[j].bounds = (1 - leeway) * rating, min((1 + leeway) * rating, task.cap)
        objective = model.add_mismatch()
        if design.mismatch <= self.equal:
            model.rows("better", [objective <= 2 * self.equal])
            objective = total
        model.minimize(objective)
        seconds = min(_ERROR_S, self.run.remaining_s / 2)
        if not self.run.solve(model.pyomo, "highs", time_limit_s=seconds, gap=gap).has_solution:
            return np.full(len(sites), np.nan)
        share = model.values("share")[:, task.sites]
        ratings = np.array([rating.value for rating in model.grid.rating.values()])
        error = task.band * (model.values("current") / ratings - share) / task.voltage(share)
        return error[np.abs(error).argmax(axis=0), np.arange(len(sites))]
