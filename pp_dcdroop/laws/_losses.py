"""The losses of a converter between grids."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._jit import compiled, inner
from pp_dcdroop._types import Array


@inner
def supply_draw(p: float, efficiency: float, quadratic: float) -> tuple[float, float]:
    """What a converter draws from its supply side for an output `p`, but for its no-load loss, and the
    slope of that."""
    factor = 1 / efficiency if p > 0 else efficiency
    return p * (factor + quadratic * p), factor + 2 * quadratic * p


def supply_draws(p: Array, efficiency: Array, quadratic: Array) -> Array:
    """`supply_draw` for arrays."""
    return _supply_draws(*(np.array(x, order="C") for x in np.broadcast_arrays(p, efficiency, quadratic)))


@compiled
def _supply_draws(p: Array, efficiency: Array, quadratic: Array) -> Array:
    found = np.empty((2, *p.shape))
    for s in range(p.shape[0]):
        for u in range(p.shape[1]):
            found[0, s, u], found[1, s, u] = supply_draw(p[s, u], efficiency[s, u], quadratic[s, u])
    return found
