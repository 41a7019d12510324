"""A convex relaxation of the program, in the form that the conic solver takes."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pp_dcdroop.extend import Array, Run, network_of
from pp_dcdroop.extend.algebraic import (
    ConicSolution,
    Matrices,
    add_balance,
    add_cones,
    add_current_limits,
    add_magnitudes,
    add_variables,
    add_voltage_drop,
    losses,
    matrices,
    solve_conic,
)
from pp_dcdroop.optimization.opf_dc._formulation import Formulation
from pp_dcdroop.optimization.opf_dc._objectives import Losses, Objective
from pp_dcdroop.optimization.opf_dc._program import Curves, Linear, Program

_LEAST_FLOW = 1e-3
_CLARABEL = {"max_step_fraction": 0.9}
"""With its usual longer steps it often stalls short of the proof, and a further relaxation is needed."""


class Relaxation:
    """The program's variables come first. Inequalities are rows between two sides."""

    def __init__(self, program: Program) -> None:
        self.program, self.linear = program, Linear()
        self.linear.variables(len(program.low), program.low, program.high)
        entries = program.rows.tocoo()
        self.linear.equations(program.side)
        self.linear.add(entries.row, entries.col, entries.data)
        self.hessian, self.cost = program.hessian, program.cost
        self.ranges: list[tuple[Array, Array, Array]] = []
        self.rotated: list[tuple[Array, Array, Array]] = []
        """Variables with `a b >= c^2`."""
        self.cone: Matrices | None = None
        self._enclose_curves()
        self._enclose_products()

    def _between(self, low: Any, high: Any, *terms: tuple[Array, Any]) -> None:
        """Inequalities, but for those with a factor that is not finite or with no finite side."""
        low, high, *factors = np.broadcast_arrays(low, high, *(factor for _, factor in terms), terms[0][0])
        k = np.isfinite(factors).all(axis=0) & (np.isfinite(low) | np.isfinite(high))
        if k.any():
            rows = self.linear.equations(
                0.0, *((at[k], f[k]) for (at, _), f in zip(terms, factors, strict=False))
            )
            self.ranges.append((rows, np.fmax(low[k], -np.inf), np.fmin(high[k], np.inf)))

    @np.errstate(all="ignore")
    def _enclose_curves(self) -> None:
        curves, linear = self.program.curves, self.linear
        v, low, high = curves.column, linear.low[curves.column], linear.high[curves.column]
        piece = curves.piece_at(high)
        self.smooth = k = piece == curves.piece_at(np.nextafter(low, np.inf))
        self.coefficients = a, b, c = curves.on(piece)
        linear.side[curves.row[k]] -= a[k]
        linear.add(curves.row[k], v[k], b[k])
        k = self.smooth & (c != 0)
        inverse = linear.variables(int(k.sum()))
        linear.add(curves.row[k], inverse, c[k])
        # Where the box is narrow, a band around the chord is as tight as the cone and better conditioned.
        narrow = (high - low)[k] < 1e-4
        bulge = np.where(narrow, (low[k] ** -0.5 - high[k] ** -0.5) ** 2, np.inf)
        chord = 1 / low[k] + 1 / high[k]
        self._between(chord - bulge, chord, (inverse, 1.0), (v[k], 1 / (low[k] * high[k])))
        self.rotated.append((inverse[~narrow], v[k][~narrow], np.full(int((~narrow).sum()), -1)))
        k = ~self.smooth
        cornered = Curves(*(part[k] for part in curves))
        value = linear.variables(int(k.sum()), *_spread(cornered, low[k], high[k], np.zeros(int(k.sum()))))
        linear.add(cornered.row, value, 1.0)
        slope = (_value(cornered, high[k]) - _value(cornered, low[k])) / (high - low)[k]
        self._between(*_spread(cornered, low[k], high[k], slope), (value, 1.0), (v[k], -slope))

    @np.errstate(all="ignore")
    def _enclose_products(self) -> None:
        """McCormick's four planes around `v i`."""
        (row, v, i), linear = self.program.products, self.linear
        product = linear.variables(len(row))
        linear.add(row, product, 1.0)
        pinned = linear.low[v] == linear.high[v]
        linear.equations(0.0, (product[pinned], 1.0), (i[pinned], -linear.low[v[pinned]]))
        v, i, product = v[~pinned], i[~pinned], product[~pinned]
        for v_edge, v_sign in ((linear.low[v], 1), (linear.high[v], -1)):
            for i_edge, i_sign in ((linear.low[i], 1), (linear.high[i], -1)):
                sign = v_sign * i_sign
                terms = (product, sign), (i, -sign * v_edge), (v, -sign * i_edge)
                self._between(-sign * v_edge * i_edge, np.inf, *terms)

    def join_cone(self, model: Formulation, objective: Objective, x: Array | None, currents: bool) -> None:
        """Add the branch-flow model, tied to the units' powers and voltages, and to the line `currents`."""
        units, linear, live = model.units, self.linear, model.live
        network = network_of(model.circuit, "bus_dc", base_mw=float(model.base[live].max()) / 3, live=live)
        low, high = linear.low[None, model.v], linear.high[None, model.v]
        network = replace(network, held_vm=np.full(network.live.shape, np.nan), min_vm=low, max_vm=high)
        cone = pyo.ConcreteModel()
        cone.given = pyo.Var(range(len(units)))
        given: dict[tuple[int, int], Any] = {}
        for node, power in zip(units.bus.tolist(), cone.given.values(), strict=True):
            given[0, node] = given.get((0, node), 0.0) + power
        add_variables(cone, network)
        add_magnitudes(cone, network, also=given)
        add_voltage_drop(cone, network)
        add_cones(cone, network)
        add_current_limits(cone, network)
        add_balance(cone, network, given)
        cone.objective = pyo.Objective(expr=losses(cone, network, np.ones(1)))
        part, share = matrices(cone), model.base / network.base_mw
        # A line's cone holds in any unit of current. In that of its own current, it is well conditioned.
        usual, unit_of = np.ones(len(model.lines)), np.ones(len(part.low) + 1)
        if x is not None:
            usual = (
                np.maximum(np.abs(x[model.f[model.lines]]), _LEAST_FLOW) * share[network.start[model.lines]]
            )
        at_p, at_l = (
            part.at(variable[0, line] for line in model.lines.tolist()) for variable in (cone.p, cone.l)
        )
        unit_of[at_p], unit_of[at_l] = usual, usual**2
        scaled = sparse.diags(unit_of[:-1])
        self.cone = part = replace(part, rows=part.rows @ scaled, cost=part.cost * unit_of[:-1])
        self.first = first = len(linear.low)
        linear.variables(len(part.low), part.low, part.high)
        entries, rows = part.rows.tocoo(), linear.equations(np.zeros(len(part.row_low)))
        linear.add(rows[entries.row], first + entries.col, entries.data)
        self.ranges.append((rows, part.row_low, part.row_high))

        linear.equations(0.0, (first + part.at(cone.given.values()), 1.0), (model.p, -share[units.bus]))
        bus, at = np.array([bus for _, bus in cone.v]), part.at(cone.v.values())
        linear.equations(0.0, (first + at[at >= 0], 1.0), (model.v[bus[at >= 0]], -1.0))
        # A droop unit that stays on one piece gives a v + b v^2 + c, which is linear in the cone's variables.
        k = np.flatnonzero(self.smooth[: len(model.following)])
        unit, (a, b, c) = model.following[k], self.coefficients[:, k]
        u = part.at(cone.u[0, bus] for bus in units.bus[unit])
        linear.equations(c, (model.p[unit], 1.0), (model.v[units.bus[unit]], -a), (first + u, -b * (u >= 0)))
        if currents:
            coned = at_l >= 0
            squared, lines = first + at_l[coned], model.lines[coned]
            flow = linear.variables(len(lines))
            linear.equations(0.0, (flow, usual[coned]), (model.f[lines], -share[network.start[lines]]))
            self.rotated.append((squared, np.full(len(lines), -1), flow))
        if isinstance(objective, Losses):
            self.hessian = 0 * self.hessian
            self.cost = np.append(np.zeros(first), part.cost * network.base_mw / objective.scale)

    def solve(self, run: Run, x: Array | None, size: float) -> ConicSolution:
        """Solve for the distance from `x`, so that tolerances apply to the objective and not its terms."""
        linear, n = self.linear, len(self.linear.low)
        origin = np.zeros(n) if x is None else np.append(x, np.zeros(n - len(x)))
        row_low, row_high, rows = linear.side.copy(), linear.side.copy(), linear.matrix()
        for at, low, high in self.ranges:
            row_low[at], row_high[at] = low, high
        hessian, cost = copy(self.hessian).tocsc(), np.append(self.cost, np.zeros(n - len(self.cost)))
        hessian.resize(n, n)
        cones, offset, sizes = self._cones(n)
        moved, weight = rows @ origin, (x is not None) / size
        used = np.unique(
            np.concatenate([rows.indices, cones.indices, hessian.nonzero()[0], np.flatnonzero(cost)])
        )
        problem = Matrices(
            [],
            {},
            weight * (cost + hessian @ origin)[used],
            weight * hessian[:, used][used],
            weight * float(origin @ (cost + 0.5 * (hessian @ origin)) + self.program.offset),
            (linear.low - origin)[used],
            (linear.high - origin)[used],
            np.zeros(len(used), bool),
            rows[:, used],
            row_low - moved,
            row_high - moved,
            cones[:, used],
            offset + cones @ origin,
            sizes,
        )
        found = solve_conic(problem, lambda: run.expired, _CLARABEL)
        origin[used] += found.x
        return found._replace(x=origin, bound=found.bound * size)

    def _cones(self, n: int) -> tuple[Any, Array, list[int]]:
        """`a b >= c^2` is `|(a - b, 2 c)| <= a + b`. The variable -1 is the constant one."""
        a, b, c = (np.concatenate(part) % (n + 1) for part in zip(*self.rotated, strict=True))
        rows = (3 * np.arange(len(a)) + np.array([[0], [0], [1], [1], [2]])).ravel()
        values = np.repeat([1.0, 1.0, 1.0, -1.0, 2.0], len(a))
        matrix = sparse.csr_matrix((values, (rows, np.concatenate([a, b, a, b, c]))), (3 * len(a), n + 1))
        cones, offset, sizes = matrix[:, :n], matrix[:, n].toarray().ravel(), [3] * len(a)
        if self.cone is None:
            return cones, offset, sizes
        part = self.cone.cones.tocoo()
        theirs = sparse.csr_matrix((part.data, (part.row, self.first + part.col)), (part.shape[0], n))
        return (
            sparse.vstack([cones, theirs], "csr"),
            np.append(offset, self.cone.cone_offset),
            sizes + self.cone.cone_sizes,
        )


def _value(curves: Curves, v: Array) -> Array:
    a, b, c = curves.on(curves.piece_at(v))
    return a + b * v + np.where(c == 0, 0.0, c / v)


def _spread(curves: Curves, low: Array, high: Array, slope: Array) -> tuple[Array, Array]:
    """The least and the most of `curve - slope * v` over a box; infinite where the box is open."""
    _, b, c = np.moveaxis(curves.coefficients, 2, 0)
    level = np.sqrt(c / (b - slope[:, None]))
    points = np.fmin(np.fmax(np.hstack([curves.edges, level]), low[:, None]), high[:, None])
    values = np.array([_value(curves, v) - slope * v for v in points.T])
    closed = np.isfinite(values).all(axis=0)
    return np.where(closed, values.min(axis=0), -np.inf), np.where(closed, values.max(axis=0), np.inf)
