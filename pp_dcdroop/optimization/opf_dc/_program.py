"""A sparse nonlinear program with its exact derivatives, in the one form that every solver is given.

    minimise    x' hessian x / 2 + cost x + offset
    subject to  rows x + products + curves = side,    low <= x <= high

A product adds `x[a] x[b]` to its row. A curve adds `a + b v + c / v` of one variable `v`, with the
coefficients of the piece in which `v` lies: a constant-power load has one piece, a droop law several.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pp_dcdroop.extend import Array


class Products(NamedTuple):
    row: Array
    a: Array
    b: Array


class Curves(NamedTuple):
    """By curve, and then by piece. The edges of pieces that a curve does not have are infinite."""

    row: Array
    column: Array
    edges: Array
    """Piece `k` runs from `edges[:, k]` to `edges[:, k + 1]`."""
    coefficients: Array

    def piece_at(self, v: Array) -> Array:
        return (v[:, None] > self.edges[:, 1:-1]).sum(axis=1)

    def on(self, piece: Array) -> Array:
        """`a`, `b` and `c` of one piece of each curve."""
        return self.coefficients[np.arange(len(piece)), piece].T

    def ends(self, piece: Array) -> tuple[Array, Array]:
        each = np.arange(len(piece))
        return self.edges[each, piece], self.edges[each, piece + 1]


@dataclass(frozen=True)
class Program:
    hessian: Any
    cost: Array
    offset: float
    low: Array
    high: Array
    rows: Any
    side: Array
    products: Products
    curves: Curves

    @property
    def has_corners(self) -> bool:
        return self.curves.coefficients.shape[1] > 1

    @cached_property
    def row_low(self) -> Array:
        """Every row is an equation."""
        return np.zeros(len(self.side))

    @property
    def row_high(self) -> Array:
        return self.row_low

    def objective(self, x: Array) -> float:
        return float(x @ (0.5 * (self.hessian @ x) + self.cost) + self.offset)

    def gradient(self, x: Array) -> Array:
        return self.hessian @ x + self.cost

    def _curves_at(self, x: Array) -> tuple[Array, Array, Array, Array]:
        v = x[self.curves.column]
        a, b, c = self.curves.on(self.curves.piece_at(v))
        return v, a, b, c

    def constraints(self, x: Array) -> Array:
        """The left side of each row less its right side."""
        (v, a, b, c), products, m = self._curves_at(x), self.products, len(self.side)
        curved = np.bincount(self.curves.row, a + b * v + c / v, m)
        return (
            self.rows @ x - self.side + curved + np.bincount(products.row, x[products.a] * x[products.b], m)
        )

    @cached_property
    def _linear(self) -> tuple[Any, Any]:
        return self.rows.tocoo(), sparse.tril(self.hessian, format="coo")

    @cached_property
    def jacobian_places(self) -> tuple[Array, Array]:
        """The row and column of each value of `jacobian`. Values at one place add up."""
        linear, products, curves = self._linear[0], self.products, self.curves
        rows = np.concatenate([linear.row, products.row, products.row, curves.row])
        return rows, np.concatenate([linear.col, products.a, products.b, curves.column])

    def jacobian(self, x: Array) -> Array:
        v, _, b, c = self._curves_at(x)
        return np.concatenate([self._linear[0].data, x[self.products.b], x[self.products.a], b - c / v**2])

    @cached_property
    def hessian_places(self) -> tuple[Array, Array]:
        """The same for `lagrangian_hessian`, in the lower triangle."""
        square, (_, a, b), column = self._linear[1], self.products, self.curves.column
        return (
            np.concatenate([square.row, np.maximum(a, b), column]),
            np.concatenate([square.col, np.minimum(a, b), column]),
        )

    def lagrangian_hessian(self, x: Array, multipliers: Array, weight: float) -> Array:
        """The second derivatives of `weight * objective + multipliers . constraints`."""
        v, _, _, c = self._curves_at(x)
        curved = multipliers[self.curves.row] * 2 * c / v**3
        return np.concatenate([weight * self._linear[1].data, multipliers[self.products.row], curved])

    def on_pieces(self, piece: Array) -> Program:
        """The smooth program in which each curve stays on the given piece."""
        low, high = self.low.copy(), self.high.copy()
        begin, end = self.curves.ends(piece)
        np.maximum.at(low, self.curves.column, np.minimum(begin, self.high[self.curves.column]))
        np.minimum.at(high, self.curves.column, np.maximum(end, low[self.curves.column]))
        whole = np.tile([0.0, np.inf], (len(piece), 1))
        curves = self.curves._replace(edges=whole, coefficients=self.curves.on(piece).T[:, None])
        return replace(self, low=low, high=high, curves=curves)

    def drawn(self, variables: Array, centre: float, weight: float) -> Program:
        """The program with `weight * (x - centre)^2` added for each of these variables."""
        each = weight * np.bincount(variables, minlength=len(self.cost))
        hessian = (self.hessian + sparse.diags(2 * each)).tocsr()
        offset = self.offset + float(each.sum()) * centre**2
        return replace(self, hessian=hessian, cost=self.cost - 2 * centre * each, offset=offset)

    def without(self, variables: Array) -> Program:
        """The relaxation that lacks every row in which one of these variables stands."""
        kept = self.rows[:, variables].getnnz(axis=1) == 0
        place = np.cumsum(kept) - 1
        curves = Curves(*(part[kept[self.curves.row]] for part in self.curves))
        products = Products(*(part[kept[self.products.row]] for part in self.products))
        return replace(
            self,
            rows=self.rows[kept],
            side=self.side[kept],
            curves=curves._replace(row=place[curves.row]),
            products=products._replace(row=place[products.row]),
        )

    def elastic(self, low: Array, high: Array, weight: Array) -> tuple[Program, Array]:
        """The program of least weighted excess over the bounds, within the wider `low` and `high`.

        Each variable whose bounds give way gets three more: its part within them, above and below.
        Also returns those variables.
        """
        soft = np.flatnonzero((low < self.low) | (high > self.high))
        n, k = len(low), len(soft)
        one = sparse.identity(k)
        pick = sparse.csr_matrix((np.ones(k), (np.arange(k), soft)), (k, n))
        rows = sparse.bmat([[self.rows, None, None, None], [pick, -one, -one, one]], "csr")
        return replace(
            self,
            hessian=sparse.csr_matrix((n + 3 * k, n + 3 * k)),
            cost=np.concatenate([np.zeros(n + k), weight[soft], weight[soft]]),
            offset=0.0,
            low=np.concatenate([low, self.low[soft], np.zeros(2 * k)]),
            high=np.concatenate([high, self.high[soft], np.full(2 * k, np.inf)]),
            rows=rows,
            side=np.append(self.side, np.zeros(k)),
        ), soft


class Linear:
    """Collects bounded variables and sparse linear rows."""

    def __init__(self) -> None:
        self.low = self.high = self.side = np.zeros(0)
        self._entries: list[tuple[Array, ...]] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]

    def variables(self, size: int, low: Array | float = -np.inf, high: Array | float = np.inf) -> Array:
        self.low = np.append(self.low, np.broadcast_to(low, size))
        self.high = np.append(self.high, np.broadcast_to(high, size))
        return np.arange(len(self.low) - size, len(self.low))

    def equations(self, side: Array | float, *terms: tuple[Array, Array | float]) -> Array:
        """New rows. Each term is a variable and its factor for each row."""
        size = len(terms[0][0]) if terms else np.size(side)
        self.side = np.append(self.side, np.broadcast_to(side, size))
        rows = np.arange(len(self.side) - size, len(self.side))
        for columns, factor in terms:
            self.add(rows, columns, factor)
        return rows

    def within(self, low: Array | float, high: Array | float, *terms: tuple[Array, Array | float]) -> Array:
        """Rows that are to lie between two bounds. Returns the new variables that hold their values."""
        value = self.variables(len(terms[0][0]), low, high)
        self.equations(0.0, *terms, (value, -1.0))
        return value

    def add(self, rows: Array, columns: Array, factor: Array | float) -> None:
        self._entries.append(tuple(part.ravel() for part in np.broadcast_arrays(rows, columns, factor)))

    def matrix(self) -> Any:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csr_matrix((values, (rows, columns)), (len(self.side), len(self.low)))
        matrix.eliminate_zeros()
        return matrix
