"""Compiled work on many placements: listing them, and the bound that a cut gives each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import Array, compiled, inner


class Block(NamedTuple):
    """`slope . x + S`, where `|z| <= sqrt(S) + bend S` and `|z|^2` is the form `gram` of `(x, 1)`.

    Each `x` is within `least` and `most`, and their sum within `total`. `gram` is empty for a linear cut.
    """

    slope: Array
    gram: Array
    bend: float
    least: float
    most: float
    total: float


@compiled
def list_placements(forced: Array, allowed: Array, more: int, count: int) -> Array:
    """The `count` ways to add `more` of the `allowed` sites to the `forced` ones."""
    found = np.empty((count, len(forced) + more), np.int64)
    chosen = np.arange(more)
    for row in range(count):
        for j in range(len(forced)):
            found[row, j] = forced[j]
        for j in range(more):
            found[row, len(forced) + j] = allowed[chosen[j]]
        last = more - 1
        while last >= 0 and chosen[last] == len(allowed) - more + last:
            last -= 1
        if last >= 0:
            chosen[last] += 1
            for j in range(last + 1, more):
                chosen[j] = chosen[j - 1] + 1
    return found


@compiled
def placement_bounds(block: Block, placements: Array, bounds: Array) -> None:
    """Add to each placement's bound a number that the block cannot go below.

    For any vector `v`, `S >= v . z - |v|^2 / (4 (1 - bend |v|))`, which is linear in the sizes. We take
    `v = 2 theta z` at the sizes that minimise `slope . x + theta |z|^2`. Had we missed that minimum, the
    bound would be weaker but still hold.
    """
    k, gram, one = placements.shape[1], block.gram, len(block.slope)
    hessian, work = np.empty((k, k)), np.empty((k + 3, k))
    x, slope, state = np.empty(k), np.empty(k), np.empty(k, np.int64)
    for row in range(len(placements)):
        for i in range(k):
            slope[i] = block.slope[placements[row, i]]
        best = _least_linear(slope, block.least, block.most, block.total)
        theta = 1.0
        while len(gram) and theta > 0.01:
            for i in range(k):
                slope[i] = block.slope[placements[row, i]] / (2 * theta) + gram[placements[row, i], one]
                for j in range(k):
                    hessian[i, j] = gram[placements[row, i], placements[row, j]]
            _least_quadratic(hessian, slope, block.least, block.most, block.total, x, state, work)
            offset, square = gram[one, one], 0.0
            for i in range(k):
                pull = gram[placements[row, i], one]
                offset += pull * x[i]
                for j in range(k):
                    pull += hessian[i, j] * x[j]
                square += pull * x[i]
                slope[i] = block.slope[placements[row, i]] + 2 * theta * pull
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


@inner
def _least_quadratic(
    hessian: Array, slope: Array, least: float, most: float, total: float, x: Array, state: Array, work: Array
) -> None:
    """Minimise `x' hessian x / 2 + slope . x` within the size limits, by active sets.

    `state` is -1 for a size held at `least`, 1 at `most`, and 0 if free.
    """
    k = len(x)
    gradient, step, spread = k, k + 1, k + 2  # rows of `work`, below its Cholesky factor
    for i in range(k):
        x[i], state[i] = least, 0
    full = False
    for _ in range(6 * k + 2):
        for i in range(k):
            work[gradient, i] = slope[i]
            for j in range(k):
                work[gradient, i] += hessian[i, j] * x[j]
            work[step, i], work[spread, i] = -work[gradient, i], 1.0
        _solve_free(hessian, state, work)
        gain, give, room = 0.0, 0.0, total
        for i in range(k):
            gain, give, room = gain + work[step, i], give + work[spread, i], room - x[i]
        price = gain / give if full and give > 0 else 0.0
        length, blocker = 1.0, -1
        for i in range(k):
            work[step, i] -= price * work[spread, i]
            reach = ((most if work[step, i] > 0 else least) - x[i]) / work[step, i]
            if work[step, i] != 0 and reach < length:
                length, blocker = reach, i
        if not full and gain * length > room:
            length, blocker = room / gain, k
        for i in range(k):
            x[i] += length * work[step, i]
        if blocker == k:
            full = True
        elif blocker >= 0:
            state[blocker] = 1 if work[step, blocker] > 0 else -1
        elif price < 0:
            full = False
        else:
            worst, push = -1, 0.0
            for i in range(k):
                force = slope[i] + price
                for j in range(k):
                    force += hessian[i, j] * x[j]
                if state[i] * force > push:
                    worst, push = i, state[i] * force
            if worst < 0:
                return
            state[worst] = 0


@inner
def _solve_free(hessian: Array, state: Array, work: Array) -> None:
    """Solve with the free sizes' part of the matrix, for the last two rows of `work`; the others get 0."""
    k = len(state)
    ridge = 1e-100
    for i in range(k):
        ridge += 1e-11 * hessian[i, i]
    for i in range(k):
        for j in range(i + 1):
            value = hessian[i, j] if state[i] == 0 and state[j] == 0 else 0.0
            for m in range(j):
                value -= work[i, m] * work[j, m]
            if j < i:
                work[i, j] = value * work[j, j]
            else:
                work[i, i] = 1 / np.sqrt(max(value, 0.0) + ridge) if state[i] == 0 else 0.0
    for side in range(k + 1, k + 3):
        for i in range(k):
            for m in range(i):
                work[side, i] -= work[i, m] * work[side, m]
            work[side, i] *= work[i, i]
        for i in range(k - 1, -1, -1):
            for m in range(i + 1, k):
                work[side, i] -= work[m, i] * work[side, m]
            work[side, i] *= work[i, i]
