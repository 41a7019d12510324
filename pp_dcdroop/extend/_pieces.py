"""The droop laws of a DC grid as plain numbers, for a routine that writes them into a model."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.laws import HIGH, A, C
from pp_dcdroop.model import DcGrid


def law_pieces(grid: DcGrid, table: str) -> tuple[Array, Array]:
    """The `edges` and `coefficients` of a table's laws with their limits, in the first scenario.

    From the voltage `edges[u, k]` to `edges[u, k + 1]`, unit `u` gives the current `a + b v + c / v` with
    `a, b, c = coefficients[u, k]`. Voltages are per unit, and currents in MW at nominal voltage. The edges
    run from 0 to inf. A unit with fewer pieces than another repeats its last; one that is off gives nothing.
    """
    laws = grid.laws(table)
    nothing = np.zeros((1, laws.pieces.shape[1]))
    nothing[:, HIGH] = np.inf
    pieces = np.vstack([laws.pieces, nothing])
    first, last = laws.first[0] % len(pieces), np.flatnonzero(pieces[:, HIGH] == np.inf)
    last = last[np.searchsorted(last, first)]
    width = int((last - first).max(initial=0)) + 1
    pieces = pieces[np.minimum(first[:, None] + np.arange(width), last[:, None])]
    return np.hstack([np.zeros((len(first), 1)), pieces[:, :, HIGH]]), pieces[:, :, A : C + 1]
