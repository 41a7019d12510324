"""The compiled steps of `_tree_bound`. A table is by number of units and total size; inf is unreachable."""

from __future__ import annotations

import numpy as np

from pp_dcdroop.extend import Array, inner, kernel

R, X, LOSS_R, P_LOW, P_HIGH, Q_LOW, U_LOW, U_HIGH, P_PER_LOSS, Q_PER_LOSS = range(10)
"""A branch in one scenario. The load beyond it and its far node's `u` lie within ranges. For each unit of
losses that count beyond it, at most `P_PER_LOSS` and at least `Q_PER_LOSS` are lost in all."""


@kernel
def cross(
    values: Array, slope: Array, data: Array, weights: Array, availability: Array, step: float, most: float
) -> None:
    """Take `M` to the near end of a branch, dropping what exceeds `most`.

    `slope` gets the least that the weighted sum rises there for each unit that it rises at the far end.
    """
    for count in range(values.shape[1]):
        for size in range(values.shape[2]):
            spare, total, rise = values[-1, count, size], 0.0, np.inf
            if spare == np.inf:
                continue
            for s in range(len(weights)):
                far, output = values[s, count, size], availability[s] * step
                near, own_rise = _across(data[s], far, output * size, output * (size + count))
                values[s, count, size] = near
                spare, total, rise = spare - weights[s] * far, total + weights[s] * near, min(rise, own_rise)
            values[-1, count, size] = total + rise * max(spare, 0.0)
            slope[count, size] = max(rise, 1e-12)
            if values[-1, count, size] > most:
                for row in range(len(values)):
                    values[row, count, size] = np.inf


@inner
def _across(branch: Array, far: float, least_output: float, most_output: float) -> tuple[float, float]:
    """The least `M` at the near end, and its least slope with `M` at the far end."""
    loss = far / branch[U_HIGH]
    p, q = branch[P_LOW] - most_output + loss, branch[Q_LOW] + branch[Q_PER_LOSS] * loss
    drop = branch[R] * p + branch[X] * q
    factor = max(1 + drop / branch[U_HIGH if drop > 0 else U_LOW], 0.0) ** 2
    # Power that flows back is lessened by the losses beyond.
    per_m = branch[P_PER_LOSS] / branch[U_LOW]
    back = least_output - branch[P_HIGH] - per_m * far
    rise = 1 - 2 * branch[LOSS_R] * back * per_m
    if not (back > 0 and rise > 0):
        back, rise = 0.0, 1.0
    square = max(p, back) ** 2 + max(q, 0.0) ** 2
    return factor * (far + branch[LOSS_R] * square), factor * rise


@kernel
def spread(left: Array, right: Array, out: Array) -> None:
    """`out[a + b, i + j]` becomes at most `left[a, i] + right[b, j]`."""
    for a in range(len(left)):
        first, last = _used(left[a])
        for b in range(min(len(right), len(out) - a)):
            for j in range(right.shape[1]):
                if right[b, j] < np.inf:
                    _lower(out[a + b, j + first :], left[a, first:last], right[b, j])


@kernel
def gather(whole: Array, other: Array, out: Array) -> None:
    """`out[a, i]` becomes at most `whole[a + b, i + j] + other[b, j]`."""
    for c in range(len(whole)):
        first, last = _used(whole[c])
        for b in range(max(c - len(out) + 1, 0), min(len(other), c + 1)):
            for j in range(min(other.shape[1], last)):
                if other[b, j] < np.inf:
                    start = max(first, j)
                    _lower(out[c - b, start - j :], whole[c, start:last], other[b, j])


@inner
def _used(row: Array) -> tuple[int, int]:
    """The range of a row without its unreachable ends."""
    first, last = 0, len(row)
    while last and row[last - 1] == np.inf:
        last -= 1
    while first < last and row[first] == np.inf:
        first += 1
    return first, last


@inner
def _lower(out: Array, row: Array, cost: float) -> None:
    for i in range(min(len(out), len(row))):
        value = row[i] + cost
        out[i] = value if value < out[i] else out[i]
