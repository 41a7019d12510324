"""From the program to set points whose power flow holds the limits, or to the reason why there are none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pp_dcdroop.extend import (
    ACCURACY,
    Array,
    DcDroopError,
    Infeasible,
    InvalidNet,
    PowerFlow,
    Problem,
    Run,
    Solution,
    SolverFailed,
    breaches,
    describe,
    none_found,
    relative_gap,
    worst_excess,
)
from pp_dcdroop.optimization.opf_dc._bound import lower_bound
from pp_dcdroop.optimization.opf_dc._formulation import Formulation, Point
from pp_dcdroop.optimization.opf_dc._local import LocalSearch
from pp_dcdroop.optimization.opf_dc._objectives import Objective
from pp_dcdroop.optimization.opf_dc._program import Program
from pp_dcdroop.optimization.opf_dc._scan import scan

_LOWEST_PU, _HIGHEST_PU, _MOST_OUTPUT = 0.05, 3.0, 1e4
"""The range that a solver is kept in where there is no limit. An answer at its edge is no optimum."""
_MARGINS = (-1e-10, 1e-8, 1e-6, 1e-4)
"""How far inside its limits the program is solved, relatively, until the power flow holds them.

The first is a hair outside: a limit that the equations pin a variable to would leave no interior.
"""
_TIE = 1e-8
"""Among equal optima, this weight picks small currents near nominal voltage."""
_SHORT_WALK = 6
_STARTS, _SCANS = 4, 3
"""From a scan, so many points that differ in the pieces of the droop laws are followed up."""
_SAME_PU = 1e-6
_BEYOND_ROUNDING = 1e-7


class Design(NamedTuple):
    x: Array
    set_points: Array
    solution: Solution
    objective: float
    as_planned: bool
    """Whether the power flow is at the voltages of `x`."""


class Search:
    """`obeys` says whether a power flow meets the user's constraints, if there are any."""

    def __init__(
        self,
        run: Run,
        flow: PowerFlow,
        model: Formulation,
        objective: Objective,
        obeys: Callable[[Solution], bool] | None = None,
    ) -> None:
        self._obeys, self.zero = obeys, objective.ZERO * objective.scale
        self.run, self.flow, self.model, self.objective = run, flow, model, objective
        self.local, self.exact = LocalSearch(run), objective.program()
        self.held, self.soft = model.limits(model.inputs), np.concatenate(model.soft)
        low, high = self.exact.low, self.exact.high
        # The widest range, and the program within it.
        self.low, self.high = low.copy(), high.copy()
        self.low[self.soft], self.high[self.soft] = -np.inf, np.inf
        v, outputs = np.intersect1d(model.voltages, self.soft), np.intersect1d(model.i, self.soft)
        self.low[v], self.high[v] = np.minimum(_LOWEST_PU, 0.5 * high[v]), np.maximum(_HIGHEST_PU, 2 * low[v])
        self.low[outputs], self.high[outputs] = -_MOST_OUTPUT, _MOST_OUTPUT
        ranged = replace(self.exact, low=np.maximum(low, self.low), high=np.minimum(high, self.high))
        moves = model.units.moves
        self.program = ranged.drawn(model.i[moves], 0.0, _TIE).drawn(
            model.v[model.units.bus[moves]], 1.0, _TIE
        )
        self._failure = ""
        self._walked: set[bytes] = set()

    def bound(self, x: Array | None) -> float:
        """In the units of the program."""
        return lower_bound(self.run, self.flow, self.model, self.objective, self.exact, x)

    def find(self) -> Design:
        """Set points that the power flow confirms: a local optimum, or the net's own if those are better."""
        self._require_consistent_limits()
        own = self.model.units.set_points
        present = self.flow.solve(self.model.inputs)
        starts = [self.point(present), self.point(None)] if self._lit(present)[0] else [self.point(None)]
        design, nearest = self._descend(starts)
        design = self._better(design or self._explore(own, None), self._judge(own, present))
        if design is None:
            raise self._reason(nearest)
        return design

    def _lit(self, solution: Solution) -> Array:
        """By row: whether there is an operating point, and no generator at rest leaves its island dark."""
        return np.asarray((solution["res_bus_dc", "vm_pu"][:, self.model.live] > 0).all(axis=1))

    def _descend(self, starts: list[Array]) -> tuple[Design | None, Array | None]:
        """A local optimum or, failing that, perhaps the state that is nearest to the limits."""
        if design := self.settle(starts[0]):
            return design, None
        weight = 1 / np.clip(np.fmin(np.abs(self.exact.low), np.abs(self.exact.high)), 0.1, 10.0)
        nearest = None
        for start in starts:
            found = self.local.least_excess(self.program, start, self.low, self.high, weight)
            if found.converged and self._excess(found.x) > _BEYOND_ROUNDING:
                nearest = found.x
            elif design := self.settle(found.x if found.converged else start):
                return design, None
        return None, nearest

    def improve(self, design: Design) -> Design:
        """The best of a design and the optima reached from flat voltages and from scans around the best."""
        v = self.model.voltages
        for level in (1.0, min(self.exact.high[v].min(), 1.1), max(self.exact.low[v].max(), 0.9)):
            start = self.point(None)
            start[v] = level
            design = self._better(design, self._walk(start)) or design
        for _ in range(_SCANS):
            before, design = design, self._explore(design.set_points, design) or design
            if relative_gap(before.objective, design.objective, self.zero) <= self.run.gap:
                break
        return design

    def _better(self, design: Design | None, other: Design | None) -> Design | None:
        return (
            other if design is None or (other and other.objective < design.objective - self.zero) else design
        )

    def _walk(self, start: Array) -> Design | None:
        """A walk stays near its start, where free steps would all drift to the same optimum."""
        for margin in _MARGINS[:-1]:
            near = self.local.walk(self.inside(margin), start, _SHORT_WALK)
            if not near.converged:
                break
            if design := self.confirm(near.x):
                return design
            start = near.x
        return None

    def _explore(self, centre: Array, best: Design | None) -> Design | None:
        """The best of a design, the points of a scan, and the optima near the most promising of those."""
        if self.run.expired:
            return best
        rows, curves = scan(self.model, centre), self.exact.curves
        solution = self.flow.solve(self.model.with_set_points(rows))
        excess = worst_excess(solution, self.held)
        points = {row: self.point(solution, row) for row in np.flatnonzero(self._lit(solution)).tolist()}
        ranks = {row: (max(excess[row], ACCURACY), self.exact.objective(x)) for row, x in points.items()}
        leaders: dict[bytes, int] = {}
        for row in sorted(ranks, key=ranks.__getitem__):
            leaders.setdefault(curves.piece_at(points[row][curves.column]).tobytes(), row)
        for pieces, row in list(leaders.items())[:_STARTS]:
            scanned = self._judge(rows[row]) if excess[row] <= ACCURACY else None
            if pieces not in self._walked or self._better(best, scanned) is not best:
                self._walked.add(pieces)
                best = self._better(self._better(best, self._walk(points[row])), scanned)
        return best

    def proves(self, bound: float, design: Design) -> bool:
        return self.run.proves(design.objective, bound * self.objective.scale, self.zero)

    def settle(self, start: Array) -> Design | None:
        """Descend from a point, and keep away from the limits as far as the power flow demands."""
        for margin in _MARGINS:
            found = self.local.descend(self.inside(margin), start)
            if not found.converged:
                return self.confirm(found.x) if self.run.expired else None
            self._require_bounded(found.x)
            if design := self.confirm(found.x):
                return design
            start = found.x
        return None

    def inside(self, margin: float) -> Program:
        low, high, model = self.program.low.copy(), self.program.high.copy(), self.model
        at = self.soft[low[self.soft] < high[self.soft]]
        if margin < 0:  # set points themselves stay within their limits
            at = np.setdiff1d(at, np.append(model.v[model.units.bus[model.units.moves]], model.p))
        for side, sign in ((low, 1), (high, -1)):
            size = np.maximum(
                np.abs(np.nan_to_num(side[at], posinf=0, neginf=0)), 1e-2 if margin > 0 else 1e-4
            )
            side[at] += sign * np.minimum(margin * size, 0.25 * (high - low)[at])
        return replace(self.program, low=low, high=high)

    def confirm(self, x: Array) -> Design | None:
        """Replay the set points of a point through the power flow."""
        model, units = self.model, self.model.units
        set_points = model.set_points(x)
        if (unfit := (units.table == "droop_dc") & units.moves & ~(set_points > 0)).any():
            label = units.index[unfit][0][1]
            self._failure = f"droop_dc {label} would need a vm_set_pu below zero, as its droop is so soft"
            return None
        return self._judge(set_points, planned=x)

    def _judge(
        self, set_points: Array, solution: Solution | None = None, planned: Array | None = None
    ) -> Design | None:
        """The design of some set points if they hold all limits. Of a solver's point, notes why not."""
        model = self.model
        solution = solution or self.flow.solve(model.with_set_points(set_points))
        if not self._lit(solution)[0]:
            if planned is not None:
                state = "nothing delivers power in one island" if solution.converged[0] else solution.error(0)
                self._failure = f"with its set points {state}"
            return None
        x = self.point(solution) if planned is None else planned
        as_planned = bool(np.abs(model.point(solution) - x)[model.voltages].max() <= _SAME_PU)
        failure = describe(breaches(solution, self.held))
        if not failure and self._obeys and not self._obeys(solution):
            failure = "the constraints of `customize` do not hold there"
        if not failure:
            return Design(x, set_points, solution, self.objective.measure(solution), as_planned)
        if planned is not None:
            elsewhere = "the grid settles elsewhere, since that state is not stable or not unique: "
            self._failure = elsewhere * (not as_planned) + failure
        return None

    def point(self, solution: Solution | None, row: int = 0) -> Array:
        x = self.model.point(solution, row)
        self.objective.complete(x)
        return x

    def _excess(self, x: Array) -> float:
        return float(np.maximum(self.program.low - x, x - self.program.high).max())

    def _require_consistent_limits(self) -> None:
        """Limits that the program cannot even state: on the bus of a fixed source, or across a joint."""
        model, buses = self.model, self.model.inputs["bus_dc"]
        low, high = self.exact.low, self.exact.high
        if (crossed := model.live & (low > high)[model.v]).any():
            joined = buses.index[crossed].tolist()
            raise Infeasible(
                f"bus_dc {joined} are joined without resistance, but their voltage limits exclude each other"
            )
        x = np.where(np.isin(np.arange(len(low)), self.soft), np.nan, low)
        point: Any = Point(model, x)
        if broken := breaches(point, [limit for limit in self.held if limit.table == "bus_dc"]):
            raise Infeasible(
                f"a source that is not controllable holds its bus outside the limits: {describe(broken)}"
            )

    def _require_bounded(self, x: Array) -> None:
        model, units, low, high = self.model, self.model.units, self.exact.low, self.exact.high
        v, i, buses = model.v, model.i, model.inputs["bus_dc"].index
        text = "the objective has no optimum, since it keeps falling as this {} further: give it a limit"
        for out, column, way in (
            ((x[v] > 0.9 * self.high[v]) & (high[v] > self.high[v]), "max_vm_pu", "voltage rises"),
            ((x[v] < 1.5 * self.low[v]) & (low[v] < self.low[v]), "min_vm_pu", "voltage falls"),
        ):
            if (out := out & model.live).any():
                named = units.bus[out[units.bus] & units.moves]
                bus = named[0] if len(named) else out.argmax()
                raise InvalidNet(Problem("bus_dc", buses[bus], column, text.format(way)))
        if (out := (np.abs(x[i]) > 0.9 * _MOST_OUTPUT) & (units.moves | (units.table == "source_dc"))).any():
            table, label = units.index[out][0]
            column = ("max_" if x[i][out][0] > 0 else "min_") + ("p_mw" if table == "sgen_dc" else "i_ka")
            raise InvalidNet(Problem(table, label, column, text.format("output grows")))

    def _reason(self, nearest: Array | None) -> DcDroopError:
        if self.run.expired:
            return self.run.out_of_time()
        proven = self.bound(None) == np.inf
        if nearest is not None:
            point: Any = Point(self.model, nearest)
            broken = describe(breaches(point, self.held)) or "the constraints of `customize` are broken"
            state = f"At the nearest state, {broken}"
            if proven:
                return Infeasible(f"runopp_dc: no set points hold the limits. {state}")
            return none_found("runopp_dc: found no set points that hold the limits", state)
        if proven:
            rules = ", or the constraints of `customize` too tight" * self.run.customized
            return Infeasible(
                "runopp_dc: no set points give the grid an operating point within the limits: its lines or "
                f"units are too weak{rules}"
            )
        if self._failure:
            return SolverFailed(
                f"runopp_dc solved the equations, but the power flow does not confirm it: {self._failure}"
            )
        return SolverFailed(
            "runopp_dc did not converge: give every bus voltage limits, or try another solver"
        )
