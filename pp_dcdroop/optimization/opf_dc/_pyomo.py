"""Pyomo's part in `runopp_dc`: the user's own constraints, and solvers that are named."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy, deepcopy
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.visitor import identify_variables

from pp_dcdroop.extend import Array, InvalidNet, LocalSolution, Run, bad_argument
from pp_dcdroop.extend.algebraic import Unsuitable, Value, allowed, finite_bounds, matrices
from pp_dcdroop.optimization.opf_dc._formulation import OpfModel
from pp_dcdroop.optimization.opf_dc._program import OpfProgram

_MOST_CASES, _MOST_TRIALS = 64, 20_000
_ROUNDING = 1e-9


class UserCases:
    """The model with what the user's `customize` adds to its variables, which it sees by their labels.

    The solvers take no integers. So each way to choose those, as among the terms of a disjunction, is a case
    with linear rows alone, and is solved on its own.
    """

    def __init__(self, run: Run, model: OpfModel) -> None:
        self._run, self._model, self._labelled = run, model, pyo.ConcreteModel()
        self._labelled.objective = pyo.Objective(expr=0.0)
        self._ours = ComponentMap()
        """The column of each of our variables in the program, and its base."""
        inputs, units, live = model.inputs, model.units, model.live
        for name, labels, columns, bases in (
            ("vm_pu", inputs["bus_dc"].index[live], model.v[live], np.ones(live.sum())),
            ("line_i_ka", inputs["line_dc"].index[model.lines], model.f, model.base_ka[model.start]),
            ("i_ka", units.index, model.i, model.base_ka[units.bus]),
            ("p_mw", units.index, model.p, model.base_mw[units.bus]),
        ):
            self._labelled.add_component(name, variable := pyo.Var(labels.tolist()))
            self._ours.update(zip(variable.values(), zip(columns, bases, strict=True), strict=True))
        rules = run.customize(self._labelled, by_cases=True)
        assert rules is not None
        self._rules, self._integers = rules, [x for x in rules.helpers if x.is_integer() and not x.fixed]
        for x in (*rules.involved, *self._integers):
            if not x.is_continuous() and (x in self._ours or None in x.bounds):
                raise _refusal(f"{x.name} may not be an integer, unless it is your own and has both bounds")

    def __iter__(self) -> Iterator[OpfModel]:
        """The model of each case. `admit` judges by the latest."""
        cases = list(self._choices([], iter(range(_MOST_TRIALS))))
        if len(cases) > _MOST_CASES:
            raise _refusal(f"they leave {len(cases)} cases to solve, and the most is {_MOST_CASES}")
        for values in cases:
            for x, value in zip(self._integers, values, strict=True):
                x.fix(value)
            model = copy(self._model)
            model.program = deepcopy(model.program)
            self._add_rows(model.program)
            yield model

    def admit(self, x: Array) -> bool:
        return self._rules.admit(Value(ours, x[at] * base, base) for ours, (at, base) in self._ours.items())

    def _choices(self, values: list[int], trials: Iterator[int]) -> Iterator[list[int]]:
        """Every way to go on from these first values that breaks no constraint among the integers."""
        if next(trials, None) is None:
            raise _refusal("its integers have too many combinations")
        if len(values) == len(self._integers):
            yield values
            return
        x = self._integers[len(values)]
        for value in self._run.watch(range(int(np.ceil(x.lb)), int(np.floor(x.ub)) + 1)):
            x.fix(value)
            if not any(_broken(row) for row in self._rules.rows):
                yield from self._choices([*values, value], trials)
        x.unfix()

    def _add_rows(self, program: OpfProgram) -> None:
        try:
            added = matrices(self._labelled)
            if added.cone_sizes:
                raise Unsuitable("it has quadratic constraints")
        except Unsuitable as reason:
            raise _refusal(str(reason)) from None
        if bounded := [x for x in self._rules.involved if np.isfinite(allowed(x)[:2]).any()]:
            at, base, low, high = np.array([(*self._ours[x], *allowed(x)[:2]) for x in bounded]).T
            copies = program.variables(len(at), low / base, high / base, limited=True)
            program.equations(0.0, (at.astype(np.int64), 1.0), (copies, -1.0))
        places = [
            self._ours.get(x) or (program.variables(1, low, high)[0], 1.0)
            for x, low, high in zip(added.variables, added.low, added.high, strict=True)
        ]
        columns, bases = np.array(places).reshape(-1, 2).T
        # A row without variables that holds would leave the solver no interior.
        kept = (added.rows.getnnz(axis=1) > 0) | (added.row_low > _ROUNDING) | (added.row_high < -_ROUNDING)
        entries = added.rows[kept].tocoo()
        factors, size = entries.data * bases[entries.col], np.zeros(entries.shape[0])
        np.maximum.at(size, entries.row, np.abs(factors))
        size[size == 0] = 1.0
        sums = program.variables(len(size), added.row_low[kept] / size, added.row_high[kept] / size, True)
        rows = program.equations(0.0, (sums, -1.0))
        program.add(rows[entries.row], columns[entries.col].astype(np.int64), factors / size[entries.row])


def _refusal(reason: str) -> InvalidNet:
    text = f"runopp_dc takes linear constraints only, and choices among them: {reason}"
    return bad_argument("customize", text)


def _broken(row: Any) -> bool:
    """Whether all variables of a constraint are fixed, at values that break it."""
    fixed = row.ctype is pyo.Constraint and not list(identify_variables(row.expr, include_fixed=False))
    return fixed and row.slack() < -_ROUNDING


class NamedSolver:
    """Solves a smooth program in the Pyomo solver that the user named.

    `floor` is a known lower bound, which spares a global solver the proof. `bound` is its own, afterwards.
    """

    def __init__(self, run: Run, floor: float) -> None:
        self._run, self._floor, self.bound = run, floor, -np.inf

    def __call__(self, program: OpfProgram, start: Array) -> LocalSolution:
        model, start = pyo.ConcreteModel(), np.clip(start, program.low, program.high)
        bounds = list(map(finite_bounds, program.low, program.high))
        model.x = pyo.Var(range(len(start)), bounds=lambda _, k: bounds[k], initialize=start.tolist())
        x, model.rows = np.fromiter(model.x.values(), object), pyo.ConstraintList()
        sides = map(finite_bounds, program.row_low, program.row_high)
        for row, (low, high) in zip(program.constraints(x), sides, strict=True):
            model.rows.add(row == low if low == high else (low, row, high))
        model.objective = pyo.Objective(expr=program.objective(x))
        if self._floor > -np.inf:
            model.floor = pyo.Constraint(expr=model.objective.expr >= self._floor)
        outcome = self._run.solve(model, "scip_direct", clock=self._run.stage(0.8))
        self.bound = outcome.bound if outcome.has_solution else -np.inf
        return LocalSolution(
            np.array([each.value for each in x]), outcome.has_solution, str(self._run.solver)
        )
