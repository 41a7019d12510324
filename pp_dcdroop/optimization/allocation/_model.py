"""The Pyomo models, as named parts. Their units are those of `_task`.

`model.chosen[bus]` says whether a candidate gets a unit; everything else is in the block `model.grid`.
With linear parts alone a model encloses the exact equations, so that its bound holds for them too.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.extend import Array, Run, bad_argument
from pp_dcdroop.extend.algebraic import Rules, Value
from pp_dcdroop.optimization.allocation._task import LOAD, Placement, Task

_TANGENTS = 3
HIGHS_OPTIONS = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}
"""The models mostly prove that nothing better exists, which the search for solutions only delays."""


@cache
def scip_options(proving: bool) -> dict[str, Any]:
    """SCIP's own settings for fast separation and, where a good design is known, for no heuristics."""
    from pyscipopt import SCIP_PARAMSETTING, Model

    scip = Model()
    before = scip.getParams()
    scip.setSeparating(SCIP_PARAMSETTING.FAST)
    if proving:
        scip.setHeuristics(SCIP_PARAMSETTING.OFF)
    return {name: value for name, value in scip.getParams().items() if value != before[name]}


@dataclass
class Breakpoints:
    """Where the approximations of the nonlinear terms have been refined, by term, state and bus."""

    added: defaultdict[tuple[str, int, int], list[float]] = field(default_factory=lambda: defaultdict(list))

    def add(self, term: str, state: int, place: int, *points: float) -> None:
        self.added[term, state, place] += points

    def add_shares(self, share: Array) -> None:
        """Make `1 / V` exact at these shares, by state and bus."""
        for (state, bus), value in np.ndenumerate(share):
            self.add("inverse", state, bus, float(value))

    def of(self, term: str, state: int, place: int, base: Sequence[float]) -> list[float]:
        """The points of `base`, which spans the range, and the added ones that are not too near another."""
        points, near = list(base), 1e-3 * (base[-1] - base[0])
        for point in reversed(self.added.get((term, state, place), [])):
            if base[0] < point < base[-1] and min(abs(point - other) for other in points) > near:
                points.append(point)
        return sorted(points)


class Model:
    """A model that is being put together, for designs whose shares lie between `low` and `high`."""

    def __init__(self, task: Task, low: Array, high: Array, most_rating: float) -> None:
        self.task, self.low, self.high, self.most_rating = task, low, np.maximum(high, low), most_rating
        self.pyomo = pyo.ConcreteModel("allocate_droop_dc")
        labels = task.inputs["bus_dc"].index[task.sites].tolist()
        self.pyomo.chosen = pyo.Var(labels, domain=pyo.Binary)
        self.chosen = [self.pyomo.chosen[label] for label in labels]
        self.pyomo.grid = self.grid = grid = pyo.Block()
        self.states, self.sites = range(task.n_states), range(len(task.sites))
        self.buses = range(low.shape[1])
        self.least_demand, self.most_demand = task.demand_range(low, self.high)
        self.most_current = self._most_current()
        grid.share = pyo.Var(self.states, self.buses, bounds=lambda _, s, k: (low[s, k], self.high[s, k]))
        grid.current = pyo.Var(self.states, self.sites, bounds=lambda _, s, j: (0, self.most_current[s, j]))
        self._rules: Rules | None = None
        self._helpers = grid.helpers = pyo.VarList()
        self.rows("count", [pyo.inequality(1, sum(self.chosen), task.n_units)])
        self.rows(
            "only_if_chosen",
            (
                grid.current[s, j] <= float(most) * self.chosen[j]
                for (s, j), most in np.ndenumerate(self.most_current)
            ),
        )

    def rows(self, name: str, constraints: Iterable[Any]) -> None:
        """Add constraints to the part of this name."""
        if self.grid.component(name) is None:
            self.grid.add_component(name, pyo.ConstraintList())
        part = self.grid.component(name)
        for constraint in constraints:
            part.add(constraint)

    def variable(self, low: float | None = None, high: float | None = None, binary: bool = False) -> Any:
        new = self._helpers.add()
        new.bounds = low, high
        if binary:
            new.domain = pyo.Binary
        return new

    def values(self, name: str) -> Array:
        """The solved `share` or `current`, by state."""
        return np.reshape(
            [v.value or 0.0 for v in self.grid.component(name).values()], (len(self.states), -1)
        )

    def placement(self) -> Placement:
        return tuple(j for j in self.sites if (self.chosen[j].value or 0) > 0.5)

    def _most_current(self) -> Array:
        """What a unit can give at most: its bus's demand and what its lines can carry away."""
        task = self.task
        most = self.most_demand.copy()
        for here, there in ((task.start, task.end), (task.end, task.start)):
            rise = self.high[:, there] - np.maximum(self.low[:, here], 0)
            carried = np.divide(rise, task.r, out=np.full(rise.shape, np.inf), where=task.r > 0)
            np.add.at(most.T, here, np.where(task.on, np.minimum(carried, task.limit), 0.0).T)
        most = np.minimum(most, self.most_demand.sum(axis=1, keepdims=True))
        return np.maximum(np.minimum(most, self.most_rating * np.minimum(self.high, 1))[:, task.sites], 0)

    def add_network(self, points: Breakpoints | None) -> None:
        """Ohm's law, the line limits and the current balance; `1 / V` is exact without `points`."""
        task, grid = self.task, self.grid
        for s in self.states:
            v = [task.max_vm - task.band * grid.share[s, k] for k in self.buses]
            drawn = [float(task.load_i[s, k]) + float(task.load_z[s, k]) * v[k] for k in self.buses]
            for k in np.flatnonzero(task.load_p[s]).tolist():
                drawn[k] += float(task.load_p[s, k]) * self._inverse(s, k, points)
            most = float(np.maximum(self.most_demand[s], 0).sum()) * (1 + 1e-9)
            tie: defaultdict[int, Any] = defaultdict(self.variable)
            for line in np.flatnonzero(task.on[s]).tolist():
                a, b = int(task.start[line]), int(task.end[line])
                r, leak, limit = (float(x[s, line]) for x in (task.r, task.leak, task.limit))
                flow = self.variable(-min(limit, most), min(limit, most))
                drawn[a], drawn[b] = drawn[a] + flow, drawn[b] - flow
                self.rows("ohm", [grid.share[s, b] - grid.share[s, a] == r * flow])
                if r == 0:  # a loop of such lines divides its current as equal resistors do
                    self.rows("ohm", [flow == tie[a] - tie[b]])
                if leak and limit < np.inf:
                    self.rows("line_limit", [flow + leak * v[a] <= limit, leak * v[b] - flow <= limit])
            for j, k in enumerate(task.sites.tolist()):
                drawn[k] -= grid.current[s, j]
            self.rows("balance", (total == 0 for total in drawn if not isinstance(total, float)))

    def _inverse(self, s: int, k: int, points: Breakpoints | None) -> Any:
        """A variable for `1 / V` of a bus."""
        task, share = self.task, self.grid.share[s, k]
        low, high = float(self.low[s, k]), float(self.high[s, k])

        def inverse(x: float) -> float:
            return 1 / (task.max_vm - task.band * x)

        value = self.variable(inverse(low), inverse(high))
        if points is None:
            self.rows("inverse", [value * (task.max_vm - task.band * share) == 1])
        elif high > low:
            touch = points.of("inverse", s, k, np.linspace(low, high, _TANGENTS).tolist())
            self.above_tangents(value, share, touch, inverse, lambda x: task.band * inverse(x) ** 2)
            # The model gains by understating a load, which the tangents stop, or by overstating a generator.
            corners = points.of("inverse", s, k, [low, high]) if task.load_p[s, k] < 0 else [low, high]
            self.rows("inverse", [value <= self.chords(share, corners, inverse)])
        return value

    def above_tangents(
        self,
        value: Any,
        x: Any,
        points: Sequence[float],
        curve: Callable[[float], float],
        slope: Callable[[float], float],
        on: Any = 1,
    ) -> None:
        """Hold `value` above a convex curve's tangents. Where `on` is 0, so is `x`."""
        self.rows("tangents", (value >= (curve(p) - slope(p) * p) * on + slope(p) * x for p in points))

    def chords(self, x: Any, points: Sequence[float], curve: Callable[[float], float], on: Any = 1) -> Any:
        """The straight lines between a curve's points as a function of `x`, with a binary for each."""
        if len(points) == 2:
            a, b = points
            return curve(a) * on + (curve(b) - curve(a)) / (b - a) * (x - a * on)
        picks, place, value = 0, 0, 0
        for a, b in pairwise(points):
            pick, part = self.variable(binary=True), self.variable(0, 1)
            self.rows("segments", [part <= pick])
            picks, place = picks + pick, place + a * pick + (b - a) * part
            value += curve(a) * pick + (curve(b) - curve(a)) * part
        self.rows("segments", [picks == on, place == x])
        return value

    def add_covers(self, covers: Iterable[Placement]) -> None:
        """Each set of sites has a unit."""
        never = self.variable(0, 0)
        self.rows("covers", (sum((self.chosen[j] for j in cover), never) >= 1 for cover in covers))

    def exclude(self, placements: Iterable[Placement]) -> None:
        """None of these is the placement."""
        for sites in placements:
            others = [] if len(sites) == self.task.n_units else [j for j in self.sites if j not in sites]
            inside = sum(self.chosen[j] for j in sites)
            self.rows("excluded", [inside - sum(self.chosen[j] for j in others) <= len(sites) - 1])

    def add_common_share(self, least: float, rise: Array) -> Any:
        """In the first state every unit is at one share, which is returned. No bus is `rise` below it."""
        grid = self.grid
        grid.common_share = common = pyo.Var(
            bounds=(least, max(min(1.0, (self.high[0] + rise).min()), least))
        )
        site_at = dict(zip(self.task.sites.tolist(), self.chosen, strict=True))
        for k in self.buses:
            above, free = grid.share[0, k] - common, 1 - site_at.get(k, 0)
            self.rows("equal_shares", [above >= -float(min(rise[k], 1 - self.low[0, k])) * free])
            if k in site_at:
                self.rows("equal_shares", [above <= float(self.high[0, k] - least) * free])
        return common

    def add_ratings(self, budget: float) -> Any:
        """The ratings, and each unit's share, which is 0 on a site without one. Returns the total rating."""
        grid, most = self.grid, self.most_rating
        grid.rating = pyo.Var(self.sites, bounds=(0, most))
        grid.unit_share = pyo.Var(self.states, self.sites, bounds=(0, 1))
        total = sum(grid.rating.values())
        self.rows("budget", [total <= budget, *(grid.rating[j] <= most * self.chosen[j] for j in self.sites)])
        for s, j in grid.unit_share:
            k, chosen, own = int(self.task.sites[j]), self.chosen[j], grid.unit_share[s, j]
            low, high, rest = float(self.low[s, k]), float(self.high[s, k]), grid.share[s, k] - own
            self.rows(
                "unit_shares",
                [
                    own >= max(low, 0) * chosen,
                    own <= min(high, 1) * chosen,
                    rest >= low * (1 - chosen),
                    rest <= high * (1 - chosen),
                    grid.current[s, j] <= min(high, 1) * grid.rating[j],
                    grid.current[s, j] <= most * own + max(low, 0) * (grid.rating[j] - most * chosen),
                ],
            )
        return total

    def add_rating_floor(self, total: Any) -> None:
        """A cut for grids of loads alone: the total rating is at least the sum of `demand / share`.

        Current flows toward higher shares, so no unit that serves a bus has a higher share than that bus.
        """
        task = self.task
        for s in self.states:
            parts = task.load_p[s], task.load_i[s], task.load_z[s]
            if np.min(parts) < 0:
                continue
            needs = self.variable(0, 0)
            for k in np.flatnonzero(np.any(parts, axis=0)).tolist():
                p, i, z = (float(part[k]) for part in parts)
                need = self.variable(0)
                for x in np.geomspace(0.1, 1, 8).tolist():
                    v = task.max_vm - task.band * x
                    value = (p / v + i + z * v) / x
                    slope = (task.band * (p / v**2 - z) - value) / x
                    self.rows("rating_floor", [need >= value + slope * (self.grid.share[s, k] - x)])
                needs += need
            self.rows("rating_floor", [total >= needs])

    def add_exact_law(self, one_sided: bool) -> None:
        """`i = R s`. With one state `i <= R s` says the same, as a rating that is too large can shrink."""
        for (s, j), own in self.grid.unit_share.items():
            spare = self.grid.rating[j] * own - self.grid.current[s, j]
            self.rows("droop", [spare >= 0 if one_sided else spare == 0])

    def add_piecewise_law(self, points: Breakpoints, scale: float, segments: int, one_sided: bool) -> None:
        """`i = R s` by two piecewise linear squares: `4 x s = (x + s)^2 - (x - s)^2`, `x = R / scale`."""
        most = self.most_rating / scale
        top = (most + 1) / 2
        sums = [0.0, *np.geomspace(min(top, self.typical_share(scale)) / 2, top, segments).tolist()]
        differences = [
            *np.linspace(-0.5, 0, segments // 2 + 1)[:-1],
            *np.linspace(0, most / 2, segments // 2 + 1),
        ]
        for (s, j), own in self.grid.unit_share.items():
            x, on, product = self.grid.rating[j] / scale, self.chosen[j], self.grid.current[s, j] / scale
            plus = (x + own) / 2, points.of("sum", s, int(self.task.sites[j]), sums)
            minus = (
                (x - own) / 2,
                points.of("difference", s, int(self.task.sites[j]), list(map(float, differences))),
            )
            for sign, larger, smaller in ((1, plus, minus), (-1, minus, plus))[: 1 if one_sided else 2]:
                square = self.variable(0)
                touch = [*smaller[1], *((a + b) / 2 for a, b in pairwise(smaller[1]))]
                self.above_tangents(square, smaller[0], touch, lambda y: y * y, lambda y: 2 * y, on)
                self.rows("droop", [sign * product + square <= self.chords(*larger, lambda y: y * y, on)])

    def typical_share(self, scale: float) -> float:
        """The share at which an average unit has `x = s`."""
        return float(np.sqrt(LOAD / (self.task.n_units * scale)))

    def add_mismatch(self) -> Any:
        """The weighted mismatch."""
        own, total = self.grid.unit_share, self.variable(0, 0)
        for s in np.flatnonzero(self.task.weights).tolist():
            for a, b in combinations(self.sites, 2):
                apart = self.variable(0, 1)
                gaps = (own[s, i] - own[s, j] - (1 - self.chosen[j]) for i, j in ((a, b), (b, a)))
                self.rows("mismatch", (apart >= gap for gap in gaps))
                total += float(self.task.weights[s]) * apart
        return total

    def minimize(self, objective: Any) -> None:
        self.pyomo.objective = pyo.Objective(expr=objective)

    def finish(self, objective: Any, run: Run) -> None:
        """Set the objective, and let the user add to the model."""
        self.minimize(objective)
        self._rules = run.customize(self.pyomo)
        # Ratings and voltages are tuned on the power flow afterwards, which knows nothing of the rules.
        for variable in self._rules.involved if self._rules else ():
            if variable.parent_component() is not self.pyomo.chosen:
                text = (
                    f"may constrain only model.chosen, but it uses {variable.name}, a variable of model.grid"
                )
                raise bad_argument("customize", text)

    def admits(self, sites: Placement) -> bool:
        """Whether the user's rules allow this placement."""
        state = (Value(chosen, j in sites) for j, chosen in enumerate(self.chosen))
        return self._rules is None or self._rules.admit(state)
