"""A Pyomo model of at most second degree as sparse matrices, for solvers that take those."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf, sqrt
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pp_dcdroop._types import Array
from pp_dcdroop.extend._clock import Clock

Affine = tuple[dict[int, float], float]
"""Coefficients by column, and a constant."""


class Unsuitable(Exception):
    """The model has a part that this form cannot hold."""


@dataclass(frozen=True)
class Matrices:
    """Minimise `x' hessian x / 2 + cost x + offset` with `row_low <= rows x <= row_high`, `low <= x <= high`,
    and each successive `cone_sizes` entries `(t, w)` of `cones x + cone_offset` holding `|w| <= t`.

    Use `dataclasses.replace` to solve it again with other numbers.
    """

    variables: list[Any]
    place: dict[int, int]
    """By `id`: the column of each free variable, and the row of each linear constraint."""
    cost: Array
    hessian: Any
    offset: float
    low: Array
    high: Array
    integer: Array
    rows: Any
    row_low: Array
    row_high: Array
    cones: Any
    cone_offset: Array
    cone_sizes: list[int]

    def at(self, components: Any) -> Array:
        """The columns of some variables, or the rows of some linear constraints; -1 for one not used."""
        return np.array([self.place.get(id(component), -1) for component in components], np.int64)

    def load(self, x: Array) -> None:
        """Give the model's variables these values."""
        x = np.clip(np.where(self.integer, np.round(x), x), self.low, self.high)
        for variable, value in zip(self.variables, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)


def matrices(model: Any, clock: Clock | None = None) -> Matrices:
    """The active part of a model that minimises. Quadratic constraints must be cones; see `_cone`."""
    variables: list[Any] = []
    place: dict[int, int] = {}

    def column(variable: Any) -> int:
        if id(variable) not in place:
            place[id(variable)] = len(variables)
            variables.append(variable)
        return place[id(variable)]

    def terms(component: Any, expression: Any) -> tuple[Affine, list[tuple[int, int, float]]]:
        form = generate_standard_repn(expression, quadratic=True)
        if form.nonlinear_expr is not None:
            raise Unsuitable(f"{component.name} is neither linear nor quadratic")
        linear = dict(zip(map(column, form.linear_vars), form.linear_coefs, strict=True))
        pairs = zip(form.quadratic_vars, form.quadratic_coefs, strict=True)
        return (linear, form.constant), [(column(a), column(b), c) for (a, b), c in pairs if c]

    for special in model.component_data_objects(pyo.SOSConstraint, active=True):
        raise Unsuitable(f"{special.name} is not an algebraic constraint")
    rows: list[Affine] = []
    sides: list[tuple[float, float]] = []
    cones: list[list[Affine]] = []
    for constraint in (clock or Clock()).watch(model.component_data_objects(pyo.Constraint, active=True)):
        low, body, high = constraint.to_bounded_expression(True)
        (linear, constant), square = terms(constraint, body)
        if not square:
            place[id(constraint)] = len(rows)
            rows.append((linear, 0.0))
            sides.append((-inf if low is None else low - constant, inf if high is None else high - constant))
        elif (low is None) == (high is None):
            raise Unsuitable(f"{constraint.name} is not convex")
        else:
            sign, side = (1, high) if low is None else (-1, low)
            spare = {k: -sign * c for k, c in linear.items()}, sign * (side - constant)
            cones.append(_cone(constraint.name, [(a, b, sign * c) for a, b, c in square], spare, variables))

    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    if objective.sense != pyo.minimize:
        raise Unsuitable("its objective is to be maximised")
    cost, square = terms(objective, objective.expr)
    n = len(variables)
    first, second, values = np.array(square).reshape(-1, 3).T
    half = sparse.csc_matrix((values, (first.astype(int), second.astype(int))), (n, n))
    bounds = np.array([variable.bounds for variable in variables], float).reshape(n, 2)
    entries = [entry for cone in cones for entry in cone]
    return Matrices(
        variables,
        place,
        _stack([cost], n).toarray()[0],
        half + half.T,
        cost[1],
        np.where(np.isnan(bounds[:, 0]), -inf, bounds[:, 0]),
        np.where(np.isnan(bounds[:, 1]), inf, bounds[:, 1]),
        np.array([variable.is_integer() for variable in variables], bool),
        _stack(rows, n),
        np.array([low for low, _ in sides], float),
        np.array([high for _, high in sides], float),
        _stack(entries, n),
        np.array([constant for _, constant in entries], float),
        [len(cone) for cone in cones],
    )


def _cone(
    name: str, square: list[tuple[int, int, float]], spare: Affine, variables: list[Any]
) -> list[Affine]:
    """`square <= spare` as a cone: a sum of squares below an affine term, or a product of two variables."""
    squares = [({a: 2 * sqrt(c)}, 0.0) for a, b, c in square if a == b and c > 0]
    others = [(a, b, c) for a, b, c in square if a != b or c < 0]
    linear, constant = spare
    if not others and not linear and constant >= 0:
        return [({}, 2 * sqrt(constant)), *squares]
    if not others:
        return [(linear, constant + 1), (linear, constant - 1), *squares]
    a, b, c = others[0]
    signed = any(variables[k].lb is None or variables[k].lb < 0 for k in (a, b))
    if len(others) > 1 or c > 0 or linear or constant or signed:
        raise Unsuitable(f"{name} is not a second-order cone in a form that is recognised")
    root = sqrt(-c)
    if a == b:
        return [({a: 2 * root}, 0.0), *squares]
    return [({a: root, b: root}, 0.0), ({a: root, b: -root}, 0.0), *squares]


def _stack(rows: list[Affine], n: int) -> Any:
    start = np.cumsum([0, *(len(row) for row, _ in rows)])
    columns = np.array([k for row, _ in rows for k in row], np.int64)
    values = np.array([c for row, _ in rows for c in row.values()], float)
    return sparse.csr_matrix((values, columns, start), (len(rows), n))
