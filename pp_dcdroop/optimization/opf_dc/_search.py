"""From the program to set points whose power flow holds the limits, or to the reason why there are none."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy, deepcopy
from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import (
    ACCURACY,
    TOLERANCE,
    Array,
    DcDroopError,
    Infeasible,
    InvalidNet,
    Problem,
    Run,
    Solution,
    SolverFailed,
    none_found,
    worst_excess,
)
from pp_dcdroop.optimization.opf_dc._bound import lower_bound
from pp_dcdroop.optimization.opf_dc._formulation import OpfModel
from pp_dcdroop.optimization.opf_dc._local import descend, ipopt, least_excess, walk
from pp_dcdroop.optimization.opf_dc._objectives import OpfObjective
from pp_dcdroop.optimization.opf_dc._program import OpfProgram
from pp_dcdroop.optimization.opf_dc._pyomo import NamedSolver, UserCases
from pp_dcdroop.optimization.opf_dc._scan import scan

_LOWEST_PU, _HIGHEST_PU, _MOST_OUTPUT = 0.05, 3.0, 1e4
"""The range that a solver is kept in where there is no limit. An answer at its edge is no optimum."""
_MARGINS = (-1e-10, 1e-8, 1e-6, 1e-4)
"""How far inside its limits the program is solved, relatively, until the power flow holds them.

The first is just outside: a limit that the equations pin a variable to would leave no interior.
"""
_TIE = 1e-8
"""Among equal optima, this weight picks small currents near nominal voltage."""
_SHORT_WALK = 6
_STARTS, _SCANS = 4, 3
"""From a scan, so many points that differ in the pieces of the droop laws are followed up."""
_SAME_PU = 1e-6


class SetPoints(NamedTuple):
    """Set points by unit whose power flow holds the limits."""

    values: Array
    x: Array
    solution: Solution
    objective: float
    as_planned: bool
    """Whether the power flow is at the voltages of `x`."""


def optimise(run: Run, model: OpfModel, goal: OpfObjective, named: bool) -> tuple[SetPoints, float]:
    """The best set points of all cases that the user's constraints leave, and a bound for all of them."""
    if not run.customized:
        return SetPointSearch(run, model, goal).optimise(named)
    cases, found, undecided = UserCases(run, model), [], []
    error: DcDroopError = Infeasible("runopp_dc: the constraints of `customize` exclude each other")
    for case in cases:
        try:
            found.append(SetPointSearch(run, case, goal, cases.admit).optimise(named))
        except SolverFailed as failure:
            error = failure
            undecided.append(case)
        except Infeasible as proof:
            error = error if undecided else proof
    if not found:
        raise error
    best = min((each for each, _ in found), key=lambda each: each.objective)
    bounds = [lower_bound(run, case, goal, case.point(best.solution), best.objective) for case in undecided]
    return best, min(bounds + [bound for _, bound in found])


class SetPointSearch:
    """The search on one model, which keeps its `best` set points.

    `admit` says whether a point meets the user's constraints.
    """

    def __init__(
        self, run: Run, model: OpfModel, goal: OpfObjective, admit: Callable[[Array], bool] = lambda _: True
    ) -> None:
        self.run, self.model, self.goal, self._admit = run, model, goal, admit
        self.held, exact, units = model.limits(model.inputs), model.program, model.units
        # The widest range, and the program within it.
        self.low, self.high = np.where(exact.limited, [[-np.inf], [np.inf]], [exact.low, exact.high])
        v, i = (at[exact.limited[at]] for at in (model.voltages, model.i))
        self.low[v], self.low[i] = np.minimum(_LOWEST_PU, 0.5 * exact.high[v]), -_MOST_OUTPUT
        self.high[v], self.high[i] = np.maximum(_HIGHEST_PU, 2 * exact.low[v]), _MOST_OUTPUT
        self.program = program = deepcopy(exact)
        program.low, program.high = np.maximum(exact.low, self.low), np.minimum(exact.high, self.high)
        program.add_squares(model.i[units.moves], _TIE)
        program.add_squares(model.v[units.bus[units.moves]], _TIE, 1.0)
        self.best: SetPoints | None = None
        self._failure = ""
        """What was wrong with the power flow of a local optimum."""
        self._nearest: list[tuple[float, str]] = []
        """Of each state that is locally nearest to the limits: its worst excess, and what it breaks."""
        self._walked: set[bytes] = set()

    def optimise(self, named: bool) -> tuple[SetPoints, float]:
        """A local optimum, or the net's own set points if those are better. Without a proof it tries more."""
        model, own = self.model, self.model.units.own_set_points
        self._require_consistent_limits()
        present = model.study.solve({})
        self._find([model.point(present), model.flat()] if self._supplied(present)[0] else [model.flat()])
        if self.best is None:
            self._explore(own)
        self._keep(self._judge(own, present))
        if (first := self.best) is None:
            raise self._reason()
        bound = lower_bound(self.run, model, self.goal, first.x, first.objective)
        best = first if self.run.proves(first.objective, bound, self.goal.zero) else self._improved(first)
        if best is not first:
            bound = max(bound, lower_bound(self.run, model, self.goal, best.x, best.objective))
        return self._with_named_solver(best, bound) if named else (best, bound)

    def _keep(self, found: SetPoints | None) -> bool:
        """Keep these set points if they are the best so far, and say whether they are."""
        if found and (self.best is None or found.objective < self.best.objective - self.goal.zero):
            self.best = found
        return found is not None and found is self.best

    def _find(self, starts: list[Array]) -> None:
        """Descend from the first start or, failing that, from the states that are nearest to the limits."""
        if self._keep(self._settle(starts[0])):
            return
        for start in starts:
            found = least_excess(self.program, start, self.low, self.high, self.run)
            state = self.model.planned(found.x)
            if found.converged and (broken := self._broken(state, found.x, TOLERANCE)):
                self._nearest.append((worst_excess(state, self.held)[0], broken))
            elif self._keep(self._settle(found.x if found.converged else start)):
                return

    def _improved(self, best: SetPoints) -> SetPoints:
        """Try the optima that are reached from flat voltages, and from scans around the best."""
        exact, v = self.model.program, self.model.voltages
        for level in (1.0, min(exact.high[v].min(), 1.1), max(exact.low[v].max(), 0.9)):
            self._keep(self._walk(self.model.flat(level)))
        for _ in range(_SCANS):
            before = self.best or best
            self._explore(before.values)
            best = self.best or before
            if self.run.proves(before.objective, best.objective, self.goal.zero):
                break
        return best

    def _explore(self, centre: Array) -> None:
        """Try the points of a scan, and the optima near the most promising of those."""
        if self.run.expired:
            return
        model, rows, curves = self.model, scan(self.model, centre), self.program.curves
        solution = model.study.solve(model.units.changes(rows))
        excess = np.maximum(worst_excess(solution, self.held), ACCURACY)
        supplied = np.flatnonzero(self._supplied(solution)).tolist()
        leaders: dict[bytes, tuple[int, Array]] = {}
        for row in sorted(supplied, key=lambda row: (excess[row], self.goal.measure(solution, row))):
            x = model.point(solution, row)
            leaders.setdefault(curves.piece_at(x[curves.column]).tobytes(), (row, x))
        for pieces, (row, x) in list(leaders.items())[:_STARTS]:
            improved = excess[row] <= ACCURACY and self._keep(self._judge(rows[row]))
            if improved or pieces not in self._walked:
                self._walked.add(pieces)
                self._keep(self._walk(x))

    def _walk(self, start: Array) -> SetPoints | None:
        """A walk stays near its start, where free steps would all drift to the same optimum."""
        for margin in _MARGINS[:-1]:
            found = walk(self._inside(margin), start, ipopt(self.run), _SHORT_WALK)
            if not found.converged:
                break
            if confirmed := self._confirm(start := found.x):
                return confirmed
        return None

    def _settle(self, start: Array) -> SetPoints | None:
        """Descend from a point, and keep away from the limits as far as the power flow demands."""
        for margin in _MARGINS:
            found = descend(self._inside(margin), start, self.run)
            if not found.converged:
                return self._confirm(found.x) if self.run.expired else None
            self._require_bounded(found.x)
            if confirmed := self._confirm(start := found.x):
                return confirmed
        return None

    def _inside(self, margin: float) -> OpfProgram:
        """The program with its limits moved inward by this share of them."""
        program, model = copy(self.program), self.model
        program.low, program.high = low, high = program.low.copy(), program.high.copy()
        at = program.limited & (low < high)
        if margin < 0:  # set points themselves stay within their limits
            at[model.v[model.units.bus[model.units.moves]]] = at[model.p] = False
        least = 1e-2 if margin > 0 else 1e-4
        for side, sign in ((low, 1), (high, -1)):
            size = np.maximum(np.abs(np.nan_to_num(side[at], posinf=0, neginf=0)), least)
            side[at] += sign * np.minimum(margin * size, 0.25 * (high - low)[at])
        return program

    def _with_named_solver(self, best: SetPoints, bound: float) -> tuple[SetPoints, float]:
        """Let the user's solver try from the local optimum, and keep the better of the two points."""
        # A global solver needs a range for each voltage. If that is our own, its bound holds within it only.
        run, exact, ranged, v = self.run, self.model.program, self.program, self.model.voltages
        limited = (exact.low[v] == ranged.low[v]).all() and (exact.high[v] == ranged.high[v]).all()
        solver = NamedSolver(run, bound / self.goal.scale)
        found = walk(exact if limited else ranged, best.x, solver)
        if not found.converged:
            run.notes.append(f"{run.solver} found no point: this is the local optimum that it started from.")
        elif (polished := self._settle(found.x)) and polished.objective < best.objective:
            best = polished
        # Its bound holds for one piece of each droop law only.
        if limited and not exact.has_corners:
            bound = max(bound, solver.bound * self.goal.scale)
        return best, bound

    def _confirm(self, x: Array) -> SetPoints | None:
        """Replay the set points of a solver's point through the power flow, and note why they fail."""
        model, units = self.model, self.model.units
        values = units.set_points_for(*model.unit_state(x))
        if (unfit := units.is_droop & units.moves & ~(values > 0)).any():
            label = units.index[unfit][0][1]
            self._failure = f"droop_dc {label} would need a vm_set_pu below zero, as its droop is so soft"
            return None
        solution = model.study.solve(units.changes(values))
        if not self._supplied(solution)[0]:
            state = "nothing delivers power in one island" if solution.converged[0] else solution.error(0)
            self._failure = f"with its set points {state}"
            return None
        reached = model.point(solution)
        as_planned = bool(np.abs(reached - x)[model.voltages].max() <= _SAME_PU)
        if broken := self._broken(solution, reached):
            elsewhere = "the grid settles elsewhere, since that state is not stable or not unique: "
            self._failure = elsewhere * (not as_planned) + broken
            return None
        return SetPoints(values, x, solution, self.goal.measure(solution, 0), as_planned)

    def _judge(self, values: Array, solution: Solution | None = None) -> SetPoints | None:
        """Any other set points, if they hold the limits."""
        solution = solution or self.model.study.solve(self.model.units.changes(values))
        if not self._supplied(solution)[0] or self._broken(solution, x := self.model.point(solution)):
            return None
        return SetPoints(values, x, solution, self.goal.measure(solution, 0), True)

    def _supplied(self, solution: Solution) -> Array:
        """By row: whether there is an operating point, and no generator at rest leaves its island dark."""
        return np.asarray((solution["res_bus_dc", "vm_pu"][:, self.model.live] > 0).all(axis=1))

    def _broken(self, solution: Solution, x: Array, tolerance: float = ACCURACY) -> str:
        complaint = self.model.study.complaint(solution, self.held, tolerance)
        return complaint or ("" if self._admit(x) else "the constraints of `customize` are broken")

    def _require_consistent_limits(self) -> None:
        """Limits that the program cannot even state: on the bus of a fixed source, or across a joint."""
        model, exact = self.model, self.model.program
        if joined := model.inputs["bus_dc"].index[model.live & (exact.low > exact.high)[model.v]].tolist():
            text = "are joined without resistance, but their voltage limits exclude each other"
            raise Infeasible(f"bus_dc {joined} {text}")
        held = model.planned(np.where(exact.limited, np.nan, exact.low))
        if broken := model.study.complaint(held, [limit for limit in self.held if limit.table == "bus_dc"]):
            raise Infeasible(f"a source that is not controllable holds its bus outside the limits: {broken}")

    def _require_bounded(self, x: Array) -> None:
        """Refuse an optimum at the edge of the range that stands in for a missing limit."""
        model = self.model
        units, exact, v, i = model.units, model.program, model.v, model.i
        text = "the objective has no optimum, since it keeps falling as this {} further: give it a limit"
        for out, column, way in (
            ((x[v] > 0.9 * self.high[v]) & (exact.high[v] > self.high[v]), "max_vm_pu", "voltage rises"),
            ((x[v] < 1.5 * self.low[v]) & (exact.low[v] < self.low[v]), "min_vm_pu", "voltage falls"),
        ):
            if (out := out & model.live).any():
                named = units.bus[out[units.bus] & units.moves]
                bus = model.inputs["bus_dc"].index[named[0] if len(named) else out.argmax()]
                raise InvalidNet(Problem("bus_dc", bus, column, text.format(way)))
        if (out := (np.abs(x[i]) > 0.9 * _MOST_OUTPUT) & exact.limited[i]).any():
            table, label = units.index[out][0]
            column = ("max_" if x[i][out][0] > 0 else "min_") + ("p_mw" if table == "sgen_dc" else "i_ka")
            raise InvalidNet(Problem(table, label, column, text.format("output grows")))

    def _reason(self) -> DcDroopError:
        if self.run.expired:
            return self.run.out_of_time()
        proven = lower_bound(self.run, self.model, self.goal, None, np.inf) == np.inf
        if self._nearest:
            state = f"At the nearest state, {min(self._nearest)[1]}"
            if proven:
                return Infeasible(f"runopp_dc: no set points hold the limits. {state}")
            return none_found("runopp_dc: found no set points that hold the limits", state)
        if proven:
            text = "runopp_dc: no set points give the grid an operating point within the limits"
            rules = ", or the constraints of `customize` too tight" * self.run.customized
            return Infeasible(f"{text}: its lines or units are too weak{rules}")
        if self._failure:
            text = "runopp_dc solved the equations, but the power flow does not confirm it"
            return SolverFailed(f"{text}: {self._failure}")
        return SolverFailed(
            "runopp_dc did not converge: give every bus voltage limits, or try another solver"
        )
