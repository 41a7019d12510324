"""The cone relaxation for one placement at a time, and the cut that each solution gives."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import Array, Run
from pp_dcdroop.extend.algebraic import ConicSolution, matrices, solve_conic
from pp_dcdroop.optimization.siting._model import build_model, objective_scale
from pp_dcdroop.optimization.siting._problem import Problem

_OPTIONS = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}


class Relaxed(NamedTuple):
    """A solved relaxation. Its objective and prices are in MW of losses; a ray's objective is its length."""

    solution: ConicSolution
    size: Array
    """In MW, by candidate."""
    output: Array


def worth(price: Array, low: Array, high: Array) -> float:
    """The prices times the sides on which they act."""
    side = np.where(price > 0, low, high)
    return float(price @ np.where(np.isfinite(side), side, 0))


class Relaxation:
    """The siting model as matrices, with the place of each named part in them; -1 where there is none."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self._run = problem, run
        self._model = model = build_model(problem)
        self.matrices = form = matrices(model)
        network = problem.network
        nodes, branches = network.live.shape, network.on.shape

        def where(name: str, shape: tuple[int, ...]) -> Array:
            found, part = np.full(shape, -1), getattr(model, name, {})
            if len(part):
                found[tuple(np.array(list(part.keys())).T)] = form.at(part.values())
            return found

        self.u, self.balance = where("u", nodes), where("p_balance", nodes)
        self.p, self.q, self.l = (where(name, branches) for name in "pql")
        self.columns = np.hstack(
            [self.u, self.p, self.q, self.l, where("p_held", nodes), where("q_held", nodes)]
        )
        """The grid's variables, by scenario."""
        equations = [where(name, nodes) for name in ("q_balance", "held_voltage")]
        limits = where("current_limit", network.rating.shape[:2])
        self.rows = np.hstack([self.balance, *equations, where("voltage_drop", branches), limits])
        """The grid's linear constraints, by scenario."""
        self._build, self._size = form.at(model.build.values()), form.at(model.size.values())
        self._output = np.full((network.n_scenarios, len(self._size)), -1)
        if problem.curtail and len(model.output):
            scenario, bus = zip(*model.output.keys(), strict=True)
            self._output[scenario, problem.buses.get_indexer(bus)] = form.at(model.output.values())
        self.cost = form.cost / objective_scale(problem)

    def solve(self, sites: Array | None = None) -> Relaxed:
        """With units at these sites or, for None, with the choice of sites relaxed too."""
        form, problem = self.matrices, self.problem
        free, x = np.ones(len(form.cost), bool), np.zeros(len(form.cost))
        if sites is not None:
            unused = np.setdiff1d(np.arange(len(self._size)), sites)
            outputs = self._output[:, unused]
            free[self._build] = free[self._size[unused]] = free[outputs[outputs >= 0]] = False
            x[self._build[sites]] = 1
        rows, shift = form.rows[:, free], form.rows @ x
        # Rows that have lost all their variables hold, and would leave the solver no interior.
        emptied = np.diff(rows.indptr) == 0
        emptied[self.rows[self.rows >= 0]] = False
        part = replace(
            form,
            cost=form.cost[free],
            hessian=form.hessian[free][:, free],
            low=form.low[free],
            high=form.high[free],
            rows=rows,
            row_low=np.where(emptied, -np.inf, form.row_low - shift),
            row_high=np.where(emptied, np.inf, form.row_high - shift),
            cones=form.cones[:, free],
        )
        found = solve_conic(part, self._should_stop, _OPTIONS)
        if found.status == "infeasible":
            length = worth(found.row_price, part.row_low, part.row_high)
            found = found._replace(objective=length + worth(found.column_price, part.low, part.high))
        scale, column_price = objective_scale(problem), np.zeros(len(x))
        x[free], column_price[free] = found.x, found.column_price
        values, prices = (found.objective / scale, found.bound / scale), found.row_price / scale
        found = ConicSolution(found.status, x, *values, prices, column_price / scale)
        size = x[self._size] * problem.network.base_mw
        output = problem.availability[:, None] * size
        if problem.curtail:
            output = np.where(self._output >= 0, x[self._output], 0) * problem.network.base_mw
        return Relaxed(found, size, output)

    def _should_stop(self) -> bool:
        self._run.tick()
        return self._run.expired
