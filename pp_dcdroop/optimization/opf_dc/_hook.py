"""Pyomo's part in `runopp_dc`: the user's own constraints, and solvers that are named."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from pp_dcdroop.extend import Array, InvalidNet, LocalSolution, Run, Solution, bad_argument
from pp_dcdroop.extend.algebraic import Unsuitable, Value, allowed, finite_bounds, matrices
from pp_dcdroop.optimization.opf_dc._formulation import Formulation
from pp_dcdroop.optimization.opf_dc._program import Program

_MOST_CASES, _MOST_TRIALS = 64, 20_000
_ROUNDING = 1e-9


class UserModel:
    """A model of the variables by their labels, with what the user has added to it.

    The solvers take no integers. So each way to choose those, as among the terms of a disjunction, is a case
    with linear rows alone, and is solved on its own.
    """

    def __init__(self, run: Run, grid: Formulation) -> None:
        inputs, units, lines = grid.inputs, grid.units, grid.lines
        ka, start = grid.base / grid.kv, inputs["line_dc"]["from_bus_dc"][lines]
        self._grid = grid
        self._model = model = pyo.ConcreteModel()
        model.objective = pyo.Objective(expr=0.0)
        self._ours: dict[int, tuple[Any, int, float]] = {}
        for name, labels, columns, factors in (
            ("vm_pu", inputs["bus_dc"].index[grid.live], grid.v[grid.live], np.ones(grid.live.sum())),
            ("line_i_ka", inputs["line_dc"].index[lines], grid.f[lines], ka[start]),
            ("i_ka", units.index, grid.i, ka[units.bus]),
            ("p_mw", units.index, grid.p, grid.base[units.bus]),
        ):
            model.add_component(name, pyo.Var(labels.tolist()))
            for x, column, factor in zip(model.component(name).values(), columns, factors, strict=True):
                self._ours[id(x)] = x, column, factor
        rules = run.customize(model, by_cases=True)
        assert rules is not None
        self._rules = rules
        self._integers = [x for x in rules.helpers if x.is_integer() and not x.fixed]
        for x in (*rules.involved, *self._integers):
            if not x.is_continuous() and (id(x) in self._ours or None in x.bounds):
                raise _refusal(f"{x.name} may not be an integer, unless it is your own and has both bounds")
        self.cases = list(self._choices([], iter(range(_MOST_TRIALS))))
        """The values of the integers in each case. Without integers there is one, which is empty."""
        if len(self.cases) > _MOST_CASES:
            raise _refusal(f"they leave {len(self.cases)} cases to solve, and the most is {_MOST_CASES}")

    def _choices(self, values: list[int], trials: Iterator[int]) -> Iterator[list[int]]:
        """Every way to go on from these first values that breaks no constraint among the integers."""
        if next(trials, None) is None:
            raise _refusal("its integers have too many combinations")
        if len(values) == len(self._integers):
            yield values
            return
        x = self._integers[len(values)]
        for value in range(int(np.ceil(x.lb)), int(np.floor(x.ub)) + 1):
            x.fix(value)
            if not any(_broken(row) for row in self._rules.rows):
                yield from self._choices([*values, value], trials)
        x.unfix()

    def add_case(self, values: list[int], grid: Formulation) -> None:
        """Add the rows of one case to a formulation like the first. `obeys` then judges by that case."""
        for x, value in zip(self._integers, values, strict=True):
            x.fix(value)
        try:
            added = matrices(self._model)
            if added.cone_sizes:
                raise Unsuitable("it has quadratic constraints")
        except Unsuitable as reason:
            raise _refusal(str(reason)) from None

        linear, ours = grid.linear, self._ours
        for variable, column, factor in ours.values():
            low, high = allowed(variable)[:2]
            if (low, high) != (-np.inf, np.inf):
                grid.soft.append(linear.within(low / factor, high / factor, (np.array([column]), 1.0)))
        places = [
            ours[id(variable)][1:] if id(variable) in ours else (linear.variables(1, low, high)[0], 1.0)
            for variable, low, high in zip(added.variables, added.low, added.high, strict=True)
        ]
        columns, factors = np.array(places).reshape(-1, 2).T
        # A row without variables that holds would leave the solver no interior.
        kept = (added.rows.getnnz(axis=1) > 0) | (added.row_low > _ROUNDING) | (added.row_high < -_ROUNDING)
        entries = added.rows[kept].tocoo()
        factors, size = entries.data * factors[entries.col], np.zeros(entries.shape[0])
        np.maximum.at(size, entries.row, np.abs(factors))
        size[size == 0] = 1.0
        sums = linear.variables(len(size), added.row_low[kept] / size, added.row_high[kept] / size)
        rows = linear.equations(0.0, (sums, -1.0))
        linear.add(rows[entries.row], columns[entries.col].astype(np.int64), factors / size[entries.row])
        grid.soft.append(sums)

    def obeys(self, solution: Solution) -> bool:
        x = self._grid.point(solution)
        return self._rules.admit(
            Value(variable, x[column] * factor, factor) for variable, column, factor in self._ours.values()
        )


def _refusal(reason: str) -> InvalidNet:
    return bad_argument(
        "customize", f"runopp_dc takes linear constraints only, and choices among them: {reason}"
    )


def _broken(row: Any) -> bool:
    """Whether all variables of a constraint are fixed, at values that break it."""
    if row.ctype is not pyo.Constraint or any(
        True for _ in identify_variables(row.expr, include_fixed=False)
    ):
        return False
    return bool(row.slack() < -_ROUNDING)


@dataclass
class NamedSolver:
    """Solves a smooth program in the Pyomo solver that the user named.

    `floor` is a known lower bound, which spares a global solver the proof. `bound` is its own, afterwards.
    """

    run: Run
    floor: float
    bound: float = -np.inf

    def __call__(self, program: Program, start: Array) -> LocalSolution:
        model = pyomo_model(program, start)
        if self.floor > -np.inf:
            model.floor = pyo.Constraint(expr=model.objective.expr >= self.floor)
        outcome = self.run.solve(model, "scip_direct", time_limit_s=0.8 * self.run.remaining_s)
        self.bound = outcome.bound if outcome.has_solution else -np.inf
        return LocalSolution(
            np.array([x.value for x in model.x.values()]), outcome.has_solution, str(self.run.solver)
        )


def pyomo_model(program: Program, start: Array) -> Any:
    model = pyo.ConcreteModel()
    low, high, first = program.low.tolist(), program.high.tolist(), np.clip(start, program.low, program.high)
    model.x = pyo.Var(
        range(len(start)), bounds=lambda _, k: finite_bounds(low[k], high[k]), initialize=first.tolist()
    )
    x = list(model.x.values())
    sums: list[Any] = (-program.side).tolist()
    rows, square = program.rows.tocoo(), program.hessian.tocoo()
    for row, column, value in zip(rows.row, rows.col, rows.data.tolist(), strict=True):
        sums[row] += value * x[column]
    for row, a, b in zip(*program.products, strict=True):
        sums[row] += x[a] * x[b]
    for row, column, (a, b, c) in zip(
        *program.curves[:2], program.curves.coefficients[:, 0].tolist(), strict=True
    ):
        sums[row] += a + b * x[column] + (c / x[column] if c else 0.0)
    model.equations = pyo.Constraint(range(len(sums)), rule=lambda _, k: sums[k] == 0)
    terms = [
        0.5 * value * x[a] * x[b]
        for a, b, value in zip(square.row, square.col, square.data.tolist(), strict=True)
    ]
    terms += [float(program.cost[k]) * x[k] for k in np.flatnonzero(program.cost)]
    model.objective = pyo.Objective(expr=pyo.quicksum(terms) + program.offset)
    return model
