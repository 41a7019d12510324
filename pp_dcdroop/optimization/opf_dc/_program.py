"""A sparse nonlinear program with its exact derivatives, in the one form that every solver is given.

    minimise    x' square x + cost x + offset
    subject to  row_low <= linear x + products + curves <= row_high,    low <= x <= high

A product adds `x[a] x[b]` to its row. A curve adds `a + b v + c / v` of one variable `v`, with the
coefficients of the piece in which `v` lies: a constant-power load has one piece, a droop law several.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pp_dcdroop.extend import Array

_NONE = np.zeros(0, np.int64)


class SparseEntries(NamedTuple):
    """Values at one place add up."""

    row: Array = _NONE
    column: Array = _NONE
    value: Array = np.zeros(0)

    def plus(self, row: Any, column: Any, value: Any) -> SparseEntries:
        new = np.broadcast_arrays(row, column, value)
        return SparseEntries(*(np.append(a, b[new[2] != 0]) for a, b in zip(self, new, strict=True)))

    def matrix(self, n_rows: int, n_columns: int) -> Any:
        return sparse.csr_matrix((self.value, (self.row, self.column)), (n_rows, n_columns))


class CurveTerms(NamedTuple):
    """By curve, and then by piece, as in `law_pieces`."""

    row: Array
    column: Array
    edges: Array
    coefficients: Array

    def take(self, curves: Array) -> CurveTerms:
        return CurveTerms(*(part[curves] for part in self))

    def piece_at(self, v: Array) -> Array:
        return (v[:, None] > self.edges[:, 1:-1]).sum(axis=1)

    def at(self, v: Array) -> Array:
        """`a`, `b` and `c` of each curve."""
        return self.coefficients[np.arange(len(v)), self.piece_at(v)].T


class OpfProgram:
    """A `NonlinearProgram`, built up in place. `objective` and `constraints` also take Pyomo variables."""

    products: tuple[Array, Array, Array]
    """The row, `a` and `b` of each."""
    curves: CurveTerms

    def __init__(self) -> None:
        self.low = self.high = self.cost = self.row_low = self.row_high = np.zeros(0)
        self.linear, self.square, self.offset = SparseEntries(), SparseEntries(), 0.0
        self.limited = np.zeros(0, bool)
        """By variable: whether its bounds are limits of the design, and not a part of the equations."""

    def variables(self, size: int, low: Any = np.nan, high: Any = np.nan, limited: Any = False) -> Array:
        """New variables. A bound of NaN is none."""
        self.low = np.append(self.low, np.fmax(low, np.full(size, -np.inf)))
        self.high = np.append(self.high, np.fmin(high, np.full(size, np.inf)))
        self.cost = np.append(self.cost, np.zeros(size))
        self.limited = np.append(self.limited, np.broadcast_to(limited, size))
        return np.arange(len(self.low) - size, len(self.low))

    def rows(self, low: Any, high: Any, *terms: tuple[Array, Any]) -> Array:
        """New rows. Each term is a variable and its factor for each row."""
        size = len(terms[0][0]) if terms else len(low)
        self.row_low = np.append(self.row_low, np.broadcast_to(low, size))
        self.row_high = np.append(self.row_high, np.broadcast_to(high, size))
        rows = np.arange(len(self.row_low) - size, len(self.row_low))
        for columns, factor in terms:
            self.add(rows, columns, factor)
        return rows

    def equations(self, side: Any, *terms: tuple[Array, Any]) -> Array:
        return self.rows(side, side, *terms)

    def add(self, rows: Array, columns: Array, factor: Any) -> None:
        self.linear = self.linear.plus(rows, columns, factor)

    def add_squares(self, variables: Array, weight: Any, centre: Any = 0.0) -> None:
        """Add `weight * (x - centre)^2` of each of these variables to the objective."""
        weight = np.broadcast_to(weight, len(variables))
        self.square = self.square.plus(variables, variables, weight)
        np.add.at(self.cost, variables, -2 * weight * centre)
        self.offset += float((weight * centre**2).sum())

    def clear_objective(self) -> None:
        self.square, self.cost, self.offset = SparseEntries(), np.zeros(len(self.low)), 0.0

    @property
    def has_corners(self) -> bool:
        return self.curves.coefficients.shape[1] > 1

    def objective(self, x: Array) -> Any:
        (a, b, weight), priced = self.square, self.cost != 0
        return (weight * x[a] * x[b]).sum() + (self.cost[priced] * x[priced]).sum() + self.offset

    def gradient(self, x: Array) -> Array:
        a, b, weight = self.square
        return self.cost + np.bincount(a, weight * x[b], len(x)) + np.bincount(b, weight * x[a], len(x))

    def constraints(self, x: Array) -> Array:
        sums, v = np.zeros(len(self.row_low), x.dtype), x[self.curves.column]
        (a, b, c), (row, first, second) = self.curves.at(v), self.products
        np.add.at(sums, self.linear.row, self.linear.value * x[self.linear.column])
        np.add.at(sums, row, x[first] * x[second])
        np.add.at(sums, self.curves.row, a + b * v + c / v)
        return sums

    @property
    def jacobian_places(self) -> tuple[Array, Array]:
        linear, (row, a, b), curves = self.linear, self.products, self.curves
        return np.r_[linear.row, row, row, curves.row], np.r_[linear.column, a, b, curves.column]

    def jacobian(self, x: Array) -> Array:
        v, (_, first, second) = x[self.curves.column], self.products
        _, b, c = self.curves.at(v)
        return np.concatenate([self.linear.value, x[second], x[first], b - c / v**2])

    @property
    def hessian_places(self) -> tuple[Array, Array]:
        square, (_, a, b), v = self.square, self.products, self.curves.column
        a, b = np.r_[square.row, a, v], np.r_[square.column, b, v]
        return np.maximum(a, b), np.minimum(a, b)

    def lagrangian_hessian(self, x: Array, multipliers: Array, weight: float) -> Array:
        v, (a, b, value) = x[self.curves.column], self.square
        curved = multipliers[self.curves.row] * 2 * self.curves.at(v)[2] / v**3
        return np.concatenate([weight * value * (1 + (a == b)), multipliers[self.products[0]], curved])
