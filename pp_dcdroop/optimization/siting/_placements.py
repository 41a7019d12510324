"""Work on many placements: listing them, and the bound that a cut gives each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import Array, compiled, inner


class CutBlock(NamedTuple):
    """`slope . x + S`, where `|z| <= sqrt(S) + bend S` and `|z|^2` is the form `gram` of `(x, 1)`.

    Each `x` is within `least` and `most`, and their sum within `total`. `gram` is empty for a linear cut.
    """

    slope: Array
    gram: Array
    bend: float
    least: float
    most: float
    total: float


def list_placements(forced: Array, allowed: Array, more: int) -> Array:
    """The ways to add `more` of the `allowed` sites to the `forced` ones."""
    found, last = forced[None], np.array([-1])
    for left in range(more - 1, -1, -1):
        row, last = np.nonzero(np.arange(len(allowed) - left) > last[:, None])
        found = np.column_stack([found[row], allowed[last]])
    return found


def least_quadratic(curvature: Array, slope: Array, least: float, most: float, total: float) -> Array:
    """The sizes within their limits that minimise `x' curvature x / 2 + slope . x`."""
    k = len(slope)
    system, x, held, work = _workspace(k, total)
    system[:k, :k], system[:k, -1] = curvature + (1e-6 * curvature.trace() + 1e-100) * np.eye(k), slope
    _pivot(system, least, most, x, held, work)
    return x[:k]


@compiled
def placement_bounds(block: CutBlock, placements: Array, bounds: Array) -> None:
    """Add to each placement's bound a number that the block cannot go below.

    For any vector `v`, `S >= v . z - |v|^2 / (4 (1 - bend |v|))`, which is linear in the sizes. We take
    `v = 2 theta z` at the sizes that minimise `slope . x + theta |z|^2`. Had we missed that minimum, the
    bound would be weaker but still hold.
    """
    k, gram, one = placements.shape[1], block.gram, len(block.slope)
    (system, x, held, work), slope = _workspace(k, block.total), np.empty(k)
    for row, sites in enumerate(placements):
        for i in range(k):
            slope[i] = block.slope[sites[i]]
        best = _least_linear(slope, block.least, block.most, block.total)
        theta = 1.0
        while len(gram) and theta > 0.01:
            ridge = 1e-100
            for i in range(k):
                ridge += 1e-11 * gram[sites[i], sites[i]]
            for i in range(k):
                system[i, k + 1] = block.slope[sites[i]] / (2 * theta) + gram[sites[i], one]
                for j in range(k):
                    system[i, j] = gram[sites[i], sites[j]] + ridge * (i == j)
            _pivot(system, block.least, block.most, x, held, work)
            offset, square = gram[one, one], 0.0
            for i in range(k):
                pull = gram[sites[i], one]
                offset += pull * x[i]
                for j in range(k):
                    pull += gram[sites[i], sites[j]] * x[j]
                square += pull * x[i]
                slope[i] = block.slope[sites[i]] + 2 * theta * pull
            square = max(square + offset, 0.0)
            bent = 2 * theta * np.sqrt(square) * block.bend
            if bent < 1:
                linear = _least_linear(slope, block.least, block.most, block.total)
                best = max(best, linear + 2 * theta * offset - theta**2 * square / (1 - bent))
            if bent < 0.3:
                break
            theta *= 0.5
        bounds[row] += best


@inner
def _least_linear(slope: Array, least: float, most: float, total: float) -> float:
    """The least of `slope . x` within the size limits. It overwrites `slope`."""
    value, room = 0.0, total - least * len(slope)
    for i in range(len(slope)):
        value += least * slope[i]
    while room > 0 and len(slope):
        steepest = 0
        for i in range(len(slope)):
            if slope[i] < slope[steepest]:
                steepest = i
        if not slope[steepest] < 0:
            break
        value += slope[steepest] * min(room, most - least)
        room -= most - least
        slope[steepest] = 0.0
    return value


@compiled
def _workspace(k: int, total: float) -> tuple[Array, Array, Array, Array]:
    """The arrays of `_pivot`, with all but the quadratic filled in."""
    system, held = np.zeros((k + 1, k + 2)), np.zeros(k + 1, np.int64)
    for i in range(k):
        system[i, k], system[k, i] = 1.0, -1.0
    system[k, k], system[k, k + 1], held[k] = 1e-100, total, -1
    return system, np.empty(k + 1), held, np.empty((k + 1, k + 2))


@compiled
def _pivot(system: Array, least: float, most: float, x: Array, held: Array, work: Array) -> None:
    """Minimise a quadratic within the size limits, by Murty's pivoting on its conditions of optimality.

    `x` is the sizes and then the price of their total. `system @ (x, 1)` is zero for each that is not
    `held`: -1 at its lower limit, or 1 at its upper. That starts as the placement before has left it.
    """
    n = len(x)
    for _ in range(n * n + 4):
        for i in range(n):
            for j in range(n):
                work[i, j] = 1.0 * (i == j) if held[i] else system[i, j]
            limit = 0.0 if i == n - 1 else most if held[i] > 0 else least
            work[i, n] = limit if held[i] else -system[i, n]
        for i in range(n):
            work[i, i] = 1 / work[i, i]
            for below in range(i + 1, n):
                for j in range(i + 1, n + 1):
                    work[below, j] -= work[below, i] * work[i, i] * work[i, j]
        for i in range(n - 1, -1, -1):
            for j in range(i + 1, n):
                work[i, n] -= work[i, j] * x[j]
            x[i] = work[i, n] * work[i, i]
        for i in range(n):
            force, (low, high) = system[i, n], (least, most) if i < n - 1 else (0.0, np.inf)
            for j in range(n):
                force += system[i, j] * x[j]
            if held[i] * force > 0 or not (held[i] or low <= x[i] <= high):
                held[i] = 0 if held[i] else 1 if x[i] > high else -1
                break
        else:
            break
    for i in range(n - 1):
        x[i] = min(max(x[i], least), most)
