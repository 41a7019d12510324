"""What elements consume, by the voltage."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pp_dcdroop._arrays import side_by_side
from pp_dcdroop._types import Array


class Demand(NamedTuple):
    """Consumption by element: `p * (1 + p_i * (v - 1) + p_z * (v**2 - 1))`, and likewise `q`."""

    node: Array
    p: Array
    q: Array
    p_i: Array
    p_z: Array
    q_i: Array
    q_z: Array

    def p_at(self, v: Array) -> Array:
        """Given each element's voltage."""
        return self.p * (1 - self.p_i - self.p_z + v * (self.p_i + v * self.p_z))

    def q_at(self, v: Array) -> Array:
        return self.q * (1 - self.q_i - self.q_z + v * (self.q_i + v * self.q_z))


def demand(node: Array, p: Array, q: Array | None = None, *shares: Array | None) -> Demand:
    """What is left out is zero."""
    none = np.zeros((1, len(node)))
    return Demand(node, p, *(none if x is None else x for x in (q, *shares, *[None] * (4 - len(shares)))))


def joined(demands: Iterable[Demand]) -> Demand:
    used = [part for part in demands if len(part.node)] or [demand(np.zeros(0, np.int64), np.zeros((1, 0)))]
    if len(used) == 1:
        return used[0]
    nodes, *values = zip(*used, strict=True)
    return Demand(np.concatenate(nodes), *map(side_by_side, values))
