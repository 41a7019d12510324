"""Pyomo's part in `runopp_dc`: the user's own constraints, and solvers that are named."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop._types import Array
from pp_dcdroop.optimization._arguments import bad_argument
from pp_dcdroop.optimization._matrices import Unsuitable, matrices
from pp_dcdroop.optimization._run import Run
from pp_dcdroop.optimization.opf_dc._formulation import Formulation
from pp_dcdroop.optimization.opf_dc._program import Found, Program


def add_user_constraints(run: Run, grid: Formulation) -> None:
    """Show the user a model of the variables by their labels, and take over the linear rows added to it."""
    inputs, units, lines = grid.inputs, grid.units, grid.lines
    ka, start = grid.base / grid.kv, inputs["line_dc"]["from_bus_dc"][lines]
    model = pyo.ConcreteModel()
    model.objective = pyo.Objective(expr=0.0)
    ours: dict[int, tuple[Any, int, float]] = {}
    for name, labels, columns, factors in (
        ("vm_pu", inputs["bus_dc"].index[grid.live], grid.v[grid.live], np.ones(grid.live.sum())),
        ("line_i_ka", inputs["line_dc"].index[lines], grid.f[lines], ka[start]),
        ("i_ka", units.index, grid.i, ka[units.bus]),
        ("p_mw", units.index, grid.p, grid.base[units.bus]),
    ):
        model.add_component(name, pyo.Var(labels.tolist()))
        for variable, column, factor in zip(model.component(name).values(), columns, factors, strict=True):
            ours[id(variable)] = variable, column, factor
    run.customize(model)
    try:
        added = matrices(model)
        if added.cone_sizes or added.integer.any():
            raise Unsuitable("it has quadratic constraints or integer variables")
    except Unsuitable as reason:
        raise bad_argument("customize", f"runopp_dc takes linear constraints only: {reason}") from None

    linear = grid.linear
    for variable, column, factor in ours.values():
        low, high = (variable.value,) * 2 if variable.fixed else variable.bounds
        if (low, high) != (None, None):
            sides = (-np.inf if low is None else low) / factor, (np.inf if high is None else high) / factor
            grid.soft.append(linear.within(*sides, (np.array([column]), 1.0)))
    places = [
        ours[id(variable)][1:] if id(variable) in ours else (linear.variables(1, low, high)[0], 1.0)
        for variable, low, high in zip(added.variables, added.low, added.high, strict=True)
    ]
    columns, factors = np.array(places).reshape(-1, 2).T
    entries = added.rows.tocoo()
    values, size = entries.data * factors[entries.col], np.zeros(entries.shape[0])
    np.maximum.at(size, entries.row, np.abs(values))
    size[size == 0] = 1.0
    sums = linear.variables(len(size), added.row_low / size, added.row_high / size)
    rows = linear.equations(0.0, (sums, -1.0))
    linear.add(rows[entries.row], columns[entries.col].astype(np.int64), values / size[entries.row])
    grid.soft.append(sums)


@dataclass
class NamedSolver:
    """Solves a smooth program in the Pyomo solver that the user named.

    `floor` is a known lower bound, which spares a global solver the proof. `bound` is its own, afterwards.
    """

    run: Run
    floor: float
    bound: float = -np.inf

    def __call__(self, program: Program, start: Array, max_iteration: int, stop: Callable[[], bool]) -> Found:
        model = pyomo_model(program, start)
        if self.floor > -np.inf:
            model.floor = pyo.Constraint(expr=model.objective.expr >= self.floor)
        outcome = self.run.solve(model, "scip_direct", time_limit_s=0.8 * self.run.remaining_s)
        self.bound = outcome.bound if outcome.has_solution else -np.inf
        return Found(np.array([x.value for x in model.x.values()]), outcome.has_solution)


def pyomo_model(program: Program, start: Array) -> Any:
    model = pyo.ConcreteModel()
    low, high, first = program.low.tolist(), program.high.tolist(), np.clip(start, program.low, program.high)
    model.x = pyo.Var(range(len(start)), bounds=lambda _, k: (low[k], high[k]), initialize=first.tolist())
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
