"""What the currents are now, from readings that are late: a filtered Smith predictor.

A reading shows the set points of `delay` periods ago. With `F` a first-order lag, the currents are taken as

    F(reading) + H lead,    lead = v - F(v of `delay` periods ago)

If `H` is right the set points of the past cancel, so the loop has the poles of the one without delay, and
that of `F`. At rest the lead is zero, so it ends at the same point whatever `H` is.

An error of `H` still comes round late. If the grid's is `(1 + e) H`, it does so with the gain `e F T`, where
`T` is the response of the loop without delay. `Tuning.reading_rate` keeps `|F T| <= 1`, so by the small-gain
theorem `|e| < 1` is stable under any delay.
"""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.control._law import LAW, V

SEEN_I, SEEN_V, PAST = LAW.stop, LAW.stop + 1, LAW.stop + 2
"""The rows that it adds to a controller's memory. NaN stands for a grid that has been at rest.

The filtered reading; the filtered set point that goes with it; the set points of the past, newest first.
"""


def with_past(memory: Array, delay: int | None) -> Array:
    """The memory with the rows that this delay needs; None for a step that has no predictor."""
    rows = LAW.stop if delay is None else PAST + delay
    filler = memory[-1] if len(memory) > PAST else np.full(memory.shape[1], np.nan)
    return np.vstack([memory[:rows], np.tile(filler, (max(rows - len(memory), 0), 1))])


def age(memory: Array, in_force: Array, rate: float) -> Array:
    """Let a period pass at the set points `in_force`. Returns how far they were from the filtered ones."""
    own = memory[SEEN_V:]
    np.copyto(own, in_force, where=np.isnan(own))
    line = np.vstack([in_force, memory[PAST:]])
    memory[PAST:], news = line[:-1], line[-1] - memory[SEEN_V]
    memory[SEEN_V] += rate * news
    return news


def lead(memory: Array) -> Array:
    """How far the set points are ahead of those that the filtered readings show."""
    return memory[V] - memory[SEEN_V]


def filtered(memory: Array, i: Array | float, rate: float) -> Array:
    """Take in this period's readings. The filter starts from the first."""
    seen = memory[SEEN_I]
    seen[:] = np.where(np.isnan(seen), i, seen + rate * (i - seen))
    return seen
