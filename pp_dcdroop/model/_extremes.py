"""Each element's lowest and highest value over many scenarios, gathered chunk by chunk."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop._jit import compiled
from pp_dcdroop._types import Array


class Extremes(NamedTuple):
    """By element: the lowest and highest value, infinite if all are NaN, and their scenarios' positions."""

    low: Array
    high: Array
    low_at: Array
    high_at: Array

    def merged(self, other: Extremes, offset: int) -> Extremes:
        lower, higher = other.low < self.low, other.high > self.high
        return Extremes(
            np.where(lower, other.low, self.low),
            np.where(higher, other.high, self.high),
            np.where(lower, other.low_at + offset, self.low_at),
            np.where(higher, other.high_at + offset, self.high_at),
        )


def extremes_of(values: Array) -> Extremes:
    return Extremes(*_extremes(np.require(values, float, ["C", "W"])))


@compiled
def _extremes(values: Array) -> tuple[Array, Array, Array, Array]:
    n = values.shape[1]
    low, high = np.full(n, np.inf), np.full(n, -np.inf)
    low_at, high_at = np.zeros(n, np.int64), np.zeros(n, np.int64)
    for s in range(len(values)):
        for k in range(n):
            if values[s, k] < low[k]:
                low[k], low_at[k] = values[s, k], s
            if values[s, k] > high[k]:
                high[k], high_at[k] = values[s, k], s
    return low, high, low_at, high_at
