"""The limits that one solved state breaks."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from pp_dcdroop.model._limits import limits
from pp_dcdroop.powerflow._solver import Solution

_FLOOR = 1e-2
"""A limit of zero is measured against this share of the largest value in its column."""


def broken_limits(solution: Solution, tolerance: float, skip: Collection[str] = ("sgen_dc",)) -> pd.DataFrame:
    """A row for each limit of the first scenario that is exceeded by more than `tolerance` of itself."""
    rows = []
    for limit in (limit for limit in limits(solution.inputs) if limit.table not in skip):
        values, bounds = solution[limit.key][0], limit.values[0]
        scale = np.fmax(np.abs(bounds), _FLOOR * np.fmax.reduce(np.abs(values), initial=1e-6))
        index = solution.inputs[limit.table].index
        for at in np.flatnonzero(limit.excess(values)[0] > tolerance * scale):
            rows.append((limit.table, index[at], limit.column, bounds[at], values[at]))
    return pd.DataFrame(rows, columns=["table", "index", "column", "limit", "value"])
