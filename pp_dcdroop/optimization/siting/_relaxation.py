"""The cone relaxation for one placement at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_dcdroop.extend import Array, Clock
from pp_dcdroop.extend.algebraic import ConicSolution, matrices, solve_conic
from pp_dcdroop.optimization.siting._model import build_model, objective_scale
from pp_dcdroop.optimization.siting._study import SitedUnits, SitingStudy

_OPTIONS = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}


def worth(price: Array, low: Array, high: Array) -> float:
    """The prices times the sides on which they act."""
    side = np.where(price > 0, low, high)
    return float(price @ np.where(np.isfinite(side), side, 0))


class PlacementCone:
    """The siting model as matrices, with the place of each named part in them; -1 where there is none."""

    def __init__(self, study: SitingStudy, clock: Clock) -> None:
        self.study, self._clock = study, clock
        model = build_model(study, clock)
        self.matrices = form = matrices(model, clock)
        network = study.network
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
        if study.curtail and len(model.output):
            scenario, bus = zip(*model.output.keys(), strict=True)
            self._output[scenario, study.buses.get_indexer(bus)] = form.at(model.output.values())
        self.cost = form.cost / objective_scale(study)

    def solve(self, sites: Array | None = None) -> ConicSolution:
        """With units at these sites or, for None, with the choice of sites relaxed too.

        The objective and the prices are in MW of losses; a ray's objective is its length.
        """
        form, study = self.matrices, self.study
        free, x = np.ones(len(form.cost), bool), np.zeros(len(form.cost))
        if sites is not None:
            unused = np.setdiff1d(study.sites, sites)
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
        found = solve_conic(part, lambda: self._clock.expired, _OPTIONS)
        if found.status == "stopped":
            raise self._clock.out_of_time()
        if found.status == "infeasible":
            length = worth(found.row_price, part.row_low, part.row_high)
            found = found._replace(objective=length + worth(found.column_price, part.low, part.high))
        scale, column_price = objective_scale(study), np.zeros(len(x))
        x[free], column_price[free] = found.x, found.column_price
        values, prices = (found.objective / scale, found.bound / scale), found.row_price / scale
        return ConicSolution(found.status, x, *values, prices, column_price / scale)

    def design(self, solved: ConicSolution, sites: Array) -> SitedUnits:
        """The replay of a solution."""
        mw = np.append(solved.x, 0.0) * self.study.network.base_mw
        return self.study.replay(sites, mw[self._size[sites]], mw[self._output[:, sites]])
