"""The Pyomo models, as named parts. Their units are those of `_trial`.

`model.chosen[bus]` says whether a candidate gets a unit; everything else is in the block `model.grid`.
With linear parts alone a model encloses the exact equations, so that its bound holds for them too.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
import pyscipopt

from pp_dcdroop.extend import Array, Clock, Run, bad_argument
from pp_dcdroop.extend.algebraic import Value, values
from pp_dcdroop.optimization.allocation._linear import covers
from pp_dcdroop.optimization.allocation._trial import LOAD, Placement, TrialGrid

SEGMENTS = 8
_HEURISTICS = ("feasibility_jump", "rins", "rens", "root_reduced_cost")
_HIGHS_OPTIONS = {"mip_allow_restart": False, "mip_pscost_minreliable": 0}
_HIGHS_OPTIONS |= {f"mip_heuristic_run_{name}": False for name in _HEURISTICS}
"""The models mostly prove that nothing better exists, which the search for solutions only delays."""


@cache
def _scip_options(proving: bool) -> dict[str, Any]:
    """SCIP's own settings for fast separation and, where a good design is known, for no heuristics."""
    scip = pyscipopt.Model()
    before = scip.getParams()
    scip.setSeparating(pyscipopt.SCIP_PARAMSETTING.FAST)
    # Otherwise it takes the budget for a bound on the objective, and may never prove that nothing fits it.
    scip.setParam("constraints/linear/detectcutoffbound", False)
    if proving:
        scip.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    return {name: value for name, value in scip.getParams().items() if value != before[name]}


class Breakpoints:
    """Where the approximations of the nonlinear terms have been refined, by term, state and bus."""

    def __init__(self, grid: TrialGrid, budget: float) -> None:
        self.scale = min(budget, 10 * LOAD) ** 2 / (grid.n_units * LOAD)
        """The rating that counts as 1 beside a sag, such that both are alike in an average unit."""
        self._sites = grid.sites
        self._added: defaultdict[tuple[str, int, int], list[float]] = defaultdict(list)

    def refine(self, sag: Array, sites: Placement = (), ratings: Iterable[float] = ()) -> None:
        """Make `1 / V` exact at these sags by state and bus, and the laws of these units at and near them."""
        for (state, bus), value in np.ndenumerate(sag):
            self._added["inverse", state, bus].append(float(value))
        for bus, rating in zip(self._sites[list(sites)].tolist(), ratings, strict=True):
            for state, own in enumerate(sag[:, bus].tolist()):
                x = float(rating) / self.scale
                for term, y in (("sum", (x + own) / 2), ("difference", (x - own) / 2)):
                    self._added[term, state, bus] += [y - 0.03 * (x + own), y + 0.03 * (x + own), y]

    def of(self, term: str, state: int, bus: int, base: Sequence[float]) -> list[float]:
        """The points of `base`, which spans the range, and the added ones that are not too near another."""
        points, near = list(map(float, base)), 1e-3 * (base[-1] - base[0])
        for point in reversed(self._added[term, state, bus]):
            if base[0] < point < base[-1] and min(abs(point - other) for other in points) > near:
                points.append(point)
        return sorted(points)


class PlacementModel:
    """The designs with sags between `low` and `high` and no rating above `most`; exact without `points`.

    Adding any part raises `TimeUp` once the clock has run out.
    """

    def __init__(
        self, grid: TrialGrid, low: Array, high: Array, most: float, points: Breakpoints | None, clock: Clock
    ) -> None:
        clock.check()
        self.grid, self.points, self.clock, self.most = grid, points, clock, min(most, grid.cap)
        self.low, self.high = low, np.maximum(high, low)
        self.pyomo = pyo.ConcreteModel("allocate_droop_dc")
        self.pyomo.chosen = pyo.Var(grid.buses[grid.sites].tolist(), domain=pyo.Binary)
        self.chosen = list(self.pyomo.chosen.values())
        self.pyomo.grid = self.block = block = pyo.Block()
        self.states, self.sites, buses = range(len(low)), range(len(grid.sites)), range(low.shape[1])
        self.least_demand, most_demand = grid.demand_range(low, self.high)
        most_i = self._most_current(most_demand)
        # `customize` sees the sag by the name `share`.
        self.sag = block.share = pyo.Var(self.states, buses, bounds=lambda _, *at: (low[at], self.high[at]))
        self.current = block.current = pyo.Var(self.states, self.sites, bounds=lambda _, *at: (0, most_i[at]))
        block.helpers = pyo.VarList()
        self.rows("count", [pyo.inequality(1, sum(self.chosen), grid.n_units)])
        self.rows("only_if_chosen", (i <= i.ub * self.chosen[j] for (_, j), i in self.current.items()))
        for s in self.states:
            self._add_network(s, float(np.maximum(most_demand[s], 0).sum()) * (1 + 1e-9))

    def rows(self, name: str, constraints: Iterable[Any]) -> None:
        """Add constraints to the part of this name."""
        if (part := self.block.component(name)) is None:
            self.block.add_component(name, part := pyo.ConstraintList())
        for constraint in self.clock.watch(constraints):
            part.add(constraint)

    def variable(self, low: float | None = None, high: float | None = None, domain: Any = pyo.Reals) -> Any:
        new = self.block.helpers.add()
        new.bounds, new.domain = (low, high), domain
        return new

    def _most_current(self, demand: Array) -> Array:
        """What a unit can give at most: its bus's demand and what its lines can carry away."""
        grid, network, most = self.grid, self.grid.network, demand.copy()
        for here, there in ((network.start, network.end), (network.end, network.start)):
            rise = self.high[:, there] - np.maximum(self.low[:, here], 0)
            carried = np.divide(rise, grid.r, out=np.full(rise.shape, np.inf), where=grid.r > 0)
            np.add.at(most.T, here, np.where(network.on, np.minimum(carried, grid.limit), 0.0).T)
        most = np.minimum(most, demand.sum(axis=1, keepdims=True))
        return np.maximum(np.minimum(most, self.most * np.minimum(self.high, 1))[:, grid.sites], 0)

    def _add_network(self, s: int, most_flow: float) -> None:
        """Ohm's law, the line limits and the current balance in one state."""
        grid, network = self.grid, self.grid.network
        v = [grid.voltage(self.sag[s, k]) for k in range(network.n_nodes)]
        drawn = [float(network.current[s, k]) + float(network.shunt[s, k]) * v[k] for k in range(len(v))]
        for k in np.flatnonzero(network.demand[s]).tolist():
            drawn[k] += float(network.demand[s, k]) * self._inverse(s, k)
        tie: defaultdict[int, Any] = defaultdict(self.variable)
        for line in np.flatnonzero(network.on[s]).tolist():
            a, b = int(network.start[line]), int(network.end[line])
            r, leak, limit = (float(x[s, line]) for x in (grid.r, grid.leak, grid.limit))
            flow = self.variable(-min(limit, most_flow), min(limit, most_flow))
            drawn[a], drawn[b] = drawn[a] + flow, drawn[b] - flow
            self.rows("ohm", [self.sag[s, b] - self.sag[s, a] == r * flow])
            if r == 0:  # a loop of such lines divides its current as equal resistors do
                self.rows("ohm", [flow == tie[a] - tie[b]])
            if leak and limit < np.inf:
                self.rows("line_limit", [flow + leak * v[a] <= limit, leak * v[b] - flow <= limit])
        for j, k in enumerate(grid.sites.tolist()):
            drawn[k] -= self.current[s, j]
        self.rows("balance", (total == 0 for total in drawn if not isinstance(total, float)))

    def _inverse(self, s: int, k: int) -> Any:
        """A variable for `1 / V` of a bus."""
        grid, sag, (low, high) = self.grid, self.sag[s, k], self.sag[s, k].bounds
        value = self.variable(1 / grid.voltage(low), 1 / grid.voltage(high))
        if self.points is None:
            self.rows("inverse", [value * grid.voltage(sag) == 1])
        elif high > low:
            for x in self.points.of("inverse", s, k, [low, (low + high) / 2, high]):
                self.rows("tangents", [value >= (1 + grid.band * (sag - x) / (v := grid.voltage(x))) / v])
            # The model gains by understating a load, which the tangents stop, or by overstating a generator.
            feeds = grid.network.demand[s, k] < 0
            corners = self.points.of("inverse", s, k, [low, high]) if feeds else [low, high]
            self.rows("inverse", [value <= self._chords(sag, corners, lambda x: 1 / grid.voltage(x))])
        return value

    def _chords(self, x: Any, points: Sequence[float], curve: Callable[[Any], Any], on: Any = 1) -> Any:
        """The straight lines between a curve's points as a function of `x`, which is 0 where `on` is."""
        if len(points) == 2:
            a, b = points
            return curve(a) * on + (curve(b) - curve(a)) / (b - a) * (x - a * on)
        picks, place, value = 0, 0, 0
        for a, b in pairwise(points):
            pick, part = self.variable(domain=pyo.Binary), self.variable(0, 1)
            self.rows("segments", [part <= pick])
            picks, place = picks + pick, place + a * pick + (b - a) * part
            value += curve(a) * pick + (curve(b) - curve(a)) * part
        self.rows("segments", [picks == on, place == x])
        return value

    def add_units(self, budget: float, one_sided: bool) -> Any:
        """The ratings, whose total is returned, and the law `i = R s`; `s` is 0 on a site without a unit.

        With one state `i <= R s` says the same, as a rating that is too large can shrink.
        """
        self.rating = self.block.rating = pyo.Var(self.sites, bounds=(0, self.most))
        self.block.unit_share = pyo.Var(self.states, self.sites, bounds=(0, 1))
        total, most = sum(self.rating.values()), self.most
        self.rows("budget", [total <= budget, *(self.rating[j] <= most * self.chosen[j] for j in self.sites)])
        for (s, j), own in self.block.unit_share.items():
            sag, i = self.sag[s, self.grid.sites[j]], self.current[s, j]
            on, rating = self.chosen[j], self.rating[j]
            floor, ceiling = max(sag.lb, 0), min(sag.ub, 1)
            self.rows("unit_shares", [own >= floor * on, own <= ceiling * on])
            self.rows("unit_shares", [sag - own >= sag.lb * (1 - on), sag - own <= sag.ub * (1 - on)])
            self.rows("unit_shares", [i <= ceiling * rating, i <= most * own + floor * (rating - most * on)])
            if self.points is None:
                self.rows("droop", [rating * own - i >= 0 if one_sided else rating * own - i == 0])
        if self.points is not None:
            self._add_piecewise_law(self.points, one_sided)
        return total

    def _add_piecewise_law(self, points: Breakpoints, one_sided: bool) -> None:
        """`i = R s` by two piecewise linear squares: `4 x s = (x + s)^2 - (x - s)^2`, `x = R / scale`."""
        most, typical = self.most / points.scale, np.sqrt(LOAD / (self.grid.n_units * points.scale))
        sums = [0.0, *np.geomspace(min((most + 1) / 2, typical) / 2, (most + 1) / 2, SEGMENTS)]
        steps = np.linspace(0, 0.5, SEGMENTS // 2 + 1)
        differences = [*(steps[:-1] - 0.5), *(most * steps)]
        for (s, j), own in self.block.unit_share.items():
            x, on, bus = self.rating[j] / points.scale, self.chosen[j], int(self.grid.sites[j])
            plus = (x + own) / 2, points.of("sum", s, bus, sums)
            minus = (x - own) / 2, points.of("difference", s, bus, differences)
            for sign, larger, (y, corners) in ((1, plus, minus), (-1, minus, plus))[: 1 if one_sided else 2]:
                square, touch = self.variable(0), [*corners, *((a + b) / 2 for a, b in pairwise(corners))]
                self.rows("tangents", (square >= -p * p * on + 2 * p * y for p in touch))
                chords = self._chords(*larger, lambda y: y * y, on)
                self.rows("droop", [sign * self.current[s, j] / points.scale + square <= chords])

    def add_rating_floor(self, total: Any) -> None:
        """A cut for grids of loads alone: the total rating is at least the sum of `demand / sag`.

        Current flows toward higher sags, so no unit that serves a bus has a higher sag than that bus.
        """
        grid, x = self.grid, np.geomspace(0.1, 1, 8)[:, None, None]
        network, value = grid.network, grid.demand(x) / x
        slope = (grid.band * (network.demand / grid.voltage(x) ** 2 - network.shunt) - value) / x
        loads_alone = np.min([network.demand, network.current, network.shunt], axis=(0, 2)) >= 0
        for s in np.flatnonzero(loads_alone).tolist():
            needs = {k: self.variable(0) for k in np.flatnonzero(value[0, s]).tolist()}
            for k, need in needs.items():
                tangents = zip((value - slope * x)[:, s, k].tolist(), slope[:, s, k].tolist(), strict=True)
                self.rows("rating_floor", (need >= a + b * self.sag[s, k] for a, b in tangents))
            self.rows("rating_floor", [total >= sum(needs.values())])

    def add_mismatch(self) -> Any:
        """The weighted mismatch."""
        own, total = self.block.unit_share, self.variable(0, 0)
        for s in np.flatnonzero(self.grid.weights).tolist():
            for a, b in combinations(self.sites, 2):
                apart = self.variable(0, 1)
                gaps = (own[s, i] - own[s, j] - (1 - self.chosen[j]) for i, j in ((a, b), (b, a)))
                self.rows("mismatch", (apart >= gap for gap in gaps))
                total += float(self.grid.weights[s]) * apart
        return total

    def search(self, objective: Any, run: Run, gap: float, proving: bool, **milp_options: Any) -> Any:
        """Add the sets of sites that need a unit and the user's rules, and solve."""
        never, needy = self.variable(0, 0), covers(self.grid, self.low, self.high, self.clock)
        self.rows("covers", (sum((self.chosen[j] for j in cover), never) >= 1 for cover in needy))
        self.pyomo.objective = pyo.Objective(expr=objective)
        self._rules = run.customize(self.pyomo)
        # Ratings and voltages are tuned on the power flow afterwards, which knows nothing of the rules.
        for x in self._rules.involved if self._rules else ():
            if x.parent_component() is not self.pyomo.chosen:
                text = f"may constrain only model.chosen, but it uses {x.name}, a variable of model.grid"
                raise bad_argument("customize", text)
        solve = partial(run.solve, self.pyomo, clock=self.clock, gap=gap)
        if self.points is None:
            return solve("scip_direct", options=_scip_options(proving), own=True)
        return solve("highs", options=_HIGHS_OPTIONS | milp_options)

    def solution(self) -> tuple[Placement, Array, Array]:
        """The placement; and by state, the sags of all buses and the currents of the units."""
        sites = tuple(j for j in self.sites if (self.chosen[j].value or 0) > 0.5)
        current = values(self.current, (len(self.states), len(self.sites)))[:, list(sites)]
        return sites, np.nan_to_num(values(self.sag, self.low.shape)), np.nan_to_num(current)

    def admits(self, sites: Placement) -> bool:
        """Whether the user's rules allow this placement."""
        state = (Value(chosen, j in sites) for j, chosen in enumerate(self.chosen))
        return self._rules is None or self._rules.admit(state)
