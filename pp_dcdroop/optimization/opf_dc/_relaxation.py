"""A convex relaxation of the program, in the form that the conic solver takes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.extend import Array, Clock, network_of
from pp_dcdroop.extend.algebraic import (
    ConicSolution,
    Matrices,
    add_branch_flow,
    losses,
    matrices,
    solve_conic,
)
from pp_dcdroop.optimization.opf_dc._formulation import OpfModel
from pp_dcdroop.optimization.opf_dc._program import CurveTerms, OpfProgram

_LEAST_FLOW = 1e-3
_CLARABEL = {"max_step_fraction": 0.9}, {"max_step_fraction": 0.9, "equilibrate_enable": False}
"""With its usual longer steps it often stalls short of the proof. If it still does, it tries unscaled."""


class OpfRelaxation:
    """Turns a copy of the model's program into linear rows and cones, valid within its bounds.

    Without `currents` it drops every row that holds a line's current, and leaves the lines to `join_cone`.
    """

    def __init__(self, model: OpfModel, program: OpfProgram, currents: bool) -> None:
        self._model, self._program, self._currents = model, program, currents
        self._cone_sizes: list[int] = []
        self._cones = OpfProgram()
        """The entries of the cones as rows, whose sides are their constants."""
        if not currents:
            dropped = program.linear.row[np.isin(program.linear.column, model.f)]
            program.row_low[dropped], program.row_high[dropped] = -np.inf, np.inf
        self._enclose_curves(program.curves.take(np.isfinite(program.row_low[program.curves.row])))
        self._enclose_products()

    def _between(self, low: Any, high: Any, *terms: tuple[Array, Any]) -> None:
        """Inequalities, but for those with a factor that is not finite. A side of NaN is none."""
        low, high, *factors = np.broadcast_arrays(low, high, *(factor for _, factor in terms))
        k = np.isfinite(factors).all(axis=0)
        kept = ((at[k], factor[k]) for (at, _), factor in zip(terms, factors, strict=True))
        self._program.rows(np.fmax(low[k], -np.inf), np.fmin(high[k], np.inf), *kept)

    def _add_cones(self, constants: list[float], *terms: tuple[Array, list[float]]) -> None:
        """Cones `|(y, z)| <= t`. The constants and each variable's factors are those in `t`, `y` and `z`."""
        n = len(terms[0][0])
        self._cones.equations(np.tile(constants, n), *((at.repeat(3), np.tile(f, n)) for at, f in terms))
        self._cone_sizes += [3] * n

    @np.errstate(all="ignore")
    def _enclose_curves(self, curves: CurveTerms) -> None:
        program, v = self._program, curves.column
        low, high = program.low[v], program.high[v]
        self._smooth = k = curves.piece_at(high) == curves.piece_at(np.nextafter(low, np.inf))
        self._coefficients = a, b, c = curves.at(high)
        program.row_low[curves.row[k]] -= a[k]
        program.row_high[curves.row[k]] -= a[k]
        program.add(curves.row[k], v[k], b[k])
        k = self._smooth & (c != 0)
        inverse = program.variables(int(k.sum()))
        program.add(curves.row[k], inverse, c[k])
        # Where the box is narrow, a band around the chord is as tight as the cone and better conditioned.
        narrow = (high - low)[k] < 1e-4
        bulge = np.where(narrow, (low[k] ** -0.5 - high[k] ** -0.5) ** 2, np.inf)
        chord = 1 / low[k] + 1 / high[k]
        self._between(chord - bulge, chord, (inverse, 1.0), (v[k], 1 / (low[k] * high[k])))
        self._add_cones([0, 0, 2], (inverse[~narrow], [1, 1, 0]), (v[k][~narrow], [1, -1, 0]))
        bent, low, high = curves.take(~self._smooth), low[~self._smooth], high[~self._smooth]
        value = program.variables(len(low), *_spread(bent, low, high, np.zeros(len(low))))
        program.add(bent.row, value, 1.0)
        slope = (_value(bent, high) - _value(bent, low)) / (high - low)
        self._between(*_spread(bent, low, high, slope), (value, 1.0), (bent.column, -slope))

    @np.errstate(all="ignore")
    def _enclose_products(self) -> None:
        """McCormick's four planes around `v i`."""
        program, (row, v, i) = self._program, self._program.products
        product = program.variables(len(row))
        program.add(row, product, 1.0)
        pinned = program.low[v] == program.high[v]
        program.equations(0.0, (product[pinned], 1.0), (i[pinned], -program.low[v[pinned]]))
        v, i, product = v[~pinned], i[~pinned], product[~pinned]
        for v_edge, v_sign in ((program.low[v], 1), (program.high[v], -1)):
            for i_edge, i_sign in ((program.low[i], 1), (program.high[i], -1)):
                sign = v_sign * i_sign
                terms = (product, sign), (i, -sign * v_edge), (v, -sign * i_edge)
                self._between(-sign * v_edge * i_edge, np.inf, *terms)

    def join_cone(self, x: Array | None, loss_scale: float | None, clock: Clock) -> None:
        """Add the branch-flow model, tied to the units' powers and voltages, and to the lines' currents.

        With a `loss_scale`, its losses divided by that become the objective.
        """
        model, program, bus, live = self._model, self._program, self._model.units.bus, self._model.live
        network = network_of(model.circuit, "bus_dc", base_mw=model.base_mw[live].max() / 3, live=live[None])
        low, high = program.low[None, model.v], program.high[None, model.v]
        network = replace(network, held_vm=np.full(low.shape, np.nan), min_vm=low, max_vm=high)
        cone = pyo.ConcreteModel()
        cone.given = pyo.Var([0], np.unique(bus).tolist())
        add_branch_flow(cone, network, cone.given, magnitudes=cone.given, clock=clock)
        cone.objective = pyo.Objective(expr=losses(cone, network, np.ones(1)))
        part, ratio = matrices(cone, clock), model.base_mw / network.base_mw
        ours = program.variables(len(part.low), part.low, part.high)

        def columns(variable: Any, elements: Array) -> Array:
            return part.at(variable[0, element] for element in elements.tolist())

        # A line's cone holds in any unit of current. In that of its own current, it is well conditioned.
        usual = ratio[model.start] * (1.0 if x is None else np.maximum(np.abs(x[model.f]), _LEAST_FLOW))
        # The `l` of an unrated line without resistance is unused: its column of -1 gets a spare place.
        unit_of, squared = np.ones(len(ours) + 1), columns(cone.l, model.lines)
        unit_of[columns(cone.p, model.lines)], unit_of[squared] = usual, usual**2
        entries, rows = part.rows.tocoo(), program.rows(part.row_low, part.row_high)
        program.add(rows[entries.row], ours[entries.col], entries.data * unit_of[entries.col])
        entries, rows = part.cones.tocoo(), self._cones.equations(part.cone_offset)
        self._cones.add(rows[entries.row], ours[entries.col], entries.data)
        self._cone_sizes += part.cone_sizes

        rows = program.equations(0.0, (ours[part.at(cone.given.values())], 1.0))
        program.add(rows[np.unique(bus, return_inverse=True)[1]], model.p, -ratio[bus])
        program.equations(0.0, (ours[part.at(cone.v.values())], 1.0), (model.v[[k for _, k in cone.v]], -1.0))
        # A droop unit that stays on one piece gives a v + b v^2 + c, which is linear in the cone's variables.
        k = np.flatnonzero(self._smooth[: len(model.following)])
        unit, (a, b, c) = model.following[k], self._coefficients[:, k]
        u = ours[columns(cone.u, bus[unit])]
        program.equations(c, (model.p[unit], 1.0), (model.v[bus[unit]], -a), (u, -b))
        if self._currents:
            k = np.flatnonzero(squared >= 0)
            flow = program.variables(len(k))
            program.equations(0.0, (flow, usual[k]), (model.f[k], -ratio[model.start[k]]))
            self._add_cones([1, -1, 0], (ours[squared[k]], [1, 1, 0]), (flow, [0, 0, 2]))
        if loss_scale is not None:
            program.clear_objective()
            program.cost[ours] = part.cost * unit_of[:-1] * network.base_mw / loss_scale

    def solve(self, x: Array | None, size: float, clock: Clock) -> ConicSolution:
        """Solve for the distance from `x`, so that tolerances apply to the objective and not its terms."""
        program, n = self._program, len(self._program.low)
        origin = np.zeros(n) if x is None else np.append(x, np.zeros(n - len(x)))
        kept = np.isfinite(program.row_low) | np.isfinite(program.row_high)
        rows, half = program.linear.matrix(len(kept), n)[kept], program.square.matrix(n, n)
        cones = self._cones.linear.matrix(len(self._cones.row_low), n)
        used = np.unique(np.r_[rows.indices, cones.indices, half.indices, np.flatnonzero(program.cost)])
        moved, weight = rows @ origin, (x is not None) / size
        problem = Matrices(
            variables=[],
            place={},
            cost=weight * program.gradient(origin)[used],
            hessian=weight * (half + half.T)[:, used][used],
            offset=weight * program.objective(origin),
            low=(program.low - origin)[used],
            high=(program.high - origin)[used],
            integer=np.zeros(len(used), bool),
            rows=rows[:, used],
            row_low=program.row_low[kept] - moved,
            row_high=program.row_high[kept] - moved,
            cones=cones[:, used],
            cone_offset=self._cones.row_low + cones @ origin,
            cone_sizes=self._cone_sizes,
        )
        for options in _CLARABEL:
            found = solve_conic(problem, lambda: clock.expired, options)
            if found.bound > -np.inf or found.status not in ("failed", "inaccurate"):
                break
        origin[used] += found.x
        return found._replace(x=origin, bound=found.bound * size)


def _value(curves: CurveTerms, v: Array) -> Array:
    a, b, c = curves.at(v)
    return a + b * v + np.where(c == 0, 0.0, c / v)


def _spread(curves: CurveTerms, low: Array, high: Array, slope: Array) -> tuple[Array, Array]:
    """The least and the most of `curve - slope * v` over a box; infinite where the box is open."""
    _, b, c = np.moveaxis(curves.coefficients, 2, 0)
    level = np.sqrt(c / (b - slope[:, None]))
    points = np.fmin(np.fmax(np.hstack([curves.edges, level]), low[:, None]), high[:, None])
    values = np.array([_value(curves, v) - slope * v for v in points.T])
    closed = np.isfinite(values).all(axis=0)
    return np.where(closed, values.min(axis=0), -np.inf), np.where(closed, values.max(axis=0), np.inf)
