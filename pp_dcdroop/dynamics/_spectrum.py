"""The eigenvalues of a linear model, AC or DC, and the part that each state takes in each mode."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eig, eigh, eigvals, eigvalsh, matrix_balance, qr
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from pp_dcdroop._types import Array

FASTEST_PER_S = 1e7
"""`of_constrained` leaves out faster modes. No averaged model holds there, and rounding decides them."""
_ROUNDING = 1e-13
"""The error of an eigenvalue, as a share of the largest."""
_SHIFT = 300.0
"""In 1/s: amid the modes that matter, on the side where there are none unless the grid is unstable."""
_NO_RANK = 1e-14


class Spectrum(NamedTuple):
    """Some modes."""

    values: Array
    """Complex, in 1/s."""
    zero: Array
    """For each, the real part that rounding can explain."""
    factors: Array
    """By mode and state, the complex participation factors; no columns unless they were asked for."""

    @property
    def decays(self) -> Array:
        return np.asarray(self.values.real < -self.zero)

    @property
    def grows(self) -> Array:
        return np.asarray(self.values.real > self.zero)

    @property
    def damping_ratio(self) -> Array:
        return -self.values.real / np.where(self.values == 0, 1.0, np.abs(self.values))

    @property
    def critical(self) -> int:
        """Of sorted modes, the first that grows, or else does not decay, or else the slowest."""
        return int(np.argmax(self.grows) if self.grows.any() else np.argmin(self.decays))

    def take(self, modes: Any) -> Spectrum:
        return Spectrum(*(part[modes] for part in self))

    def shares(self, owners: Any) -> Array:
        """By mode and owner, given by owner and state how much of each state is credited to it."""
        sizes = np.abs(self.factors)
        return np.asarray(owners @ (sizes / sizes.sum(axis=1, keepdims=True)).T).T


def joined(parts: Iterable[tuple[Array, Spectrum]], size: int) -> Spectrum:
    """The modes of parts of a model with `size` states, each with its states, by falling real part."""
    values, zero, factors = [np.zeros(0, complex)], [np.zeros(0)], []
    for states, part in parts:
        values.append(part.values)
        zero.append(part.zero)
        factors.append(np.zeros((len(part.values), size if part.factors.shape[1] else 0), complex))
        factors[-1][:, states[: part.factors.shape[1]]] = part.factors
    found = Spectrum(
        np.concatenate(values), np.concatenate(zero), np.vstack(factors or [np.zeros((0, size))])
    )
    return found.take(np.lexsort((-found.values.imag, -found.values.real)))


def of_matrix(matrix: Array, with_factors: bool) -> Spectrum:
    """The modes of `dy/dt = matrix @ y`."""
    symmetric = np.allclose(matrix, matrix.T, rtol=_ROUNDING, atol=0)
    if not with_factors:
        values, factors = (eigvalsh if symmetric else eigvals)(matrix), np.zeros((len(matrix), 0))
    elif symmetric:
        values, right = eigh(matrix)
        factors = right.T**2
    else:
        values, left, right = eig(matrix, left=True)
        factors = _factors(left, right)
    return Spectrum(values + 0j, np.full(len(values), _ROUNDING * np.abs(values).max()), factors)


def of_constrained(matrix: csc_array, inertia: Array, with_factors: bool) -> Spectrum:
    """The modes of `inertia * dy/dt = matrix @ y`, in which a row without inertia is an algebraic equation.

    Every diagonal entry must be stored. `(matrix - shift * inertia)^-1 * inertia` has the eigenvalues
    `1 / (mode - shift)`, and a zero for each state that the algebraic equations tie to others, as the
    currents at a bus without capacitance. So they are eliminated exactly, and the slow modes stay accurate
    however short a line is.
    """
    states, shifted = np.flatnonzero(inertia), matrix.copy()
    shifted.setdiag(matrix.diagonal() - _SHIFT * inertia)
    sides = np.zeros((len(inertia), len(states)), order="F")
    sides[states, np.arange(len(states))] = inertia[states]
    inverse = matrix_balance(splu(shifted).solve(sides)[states], permute=False, separate=True)[0]
    # Without the zeros, the matrix is about half as wide.
    basis, triangle, order = qr(inverse, pivoting=True, check_finite=False)
    largest = abs(triangle[0, 0])
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > _NO_RANK * largest)
    basis, back = basis[:, :rank], triangle[:rank, np.argsort(order)]
    if with_factors:
        small, left, right = eig(back @ basis, left=True, check_finite=False)
        factors = np.zeros((rank, len(inertia)), complex)
        factors[:, states] = _factors(back.T @ left, basis @ right)
    else:
        small, factors = eigvals(back @ basis, check_finite=False), np.zeros((rank, 0))
    kept = np.abs(small) * FASTEST_PER_S > 1
    return Spectrum(_SHIFT + 1 / small[kept], _ROUNDING * largest / np.abs(small[kept]) ** 2, factors[kept])


def _factors(left: Array, right: Array) -> Array:
    """By mode and state. Those of a mode add up to 1."""
    products = (left.conj() * right).T
    total = products.sum(axis=1, keepdims=True)
    # In a defective mode the two vectors may have no state in common.
    products = np.where(products.any(axis=1, keepdims=True), products, right.T)
    return np.asarray(products / np.where(total == 0, 1, total))
