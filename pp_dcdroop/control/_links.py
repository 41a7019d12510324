"""Which units move each other's current, as far as measured sensitivities can tell.

A link has its full weight in the objective however weak the effect behind it is, so one that noise made
up, or hid, moves the optimum by volts.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array
from pp_dcdroop._warn import warn
from pp_dcdroop.errors import InputWarning

_SIGNIFICANT = 6.0
"""In standard errors."""
_WEAKEST_LINK = 1e-5
"""Noise that hides no more than this share of a unit's effect on its own current is not worth a warning."""
_ADVICE = "Give FeedbackController its `links`, or measure with a larger nudge or steadier readings."


def without_noise(rounds: Array, span_v: Array) -> Array:
    """The mean of repeated measurements of `di/dv`, with zeros for pairs of units that only noise joins."""
    h, scatter = rounds.mean(axis=0), rounds.var(axis=0, ddof=1)
    nudged = span_v > 0
    if not nudged.any():
        return h
    # A meter has the same noise whichever unit is nudged, so its whole row tells of it.
    by_meter = (scatter * span_v**2)[:, nudged].mean(axis=1, keepdims=True)
    pooled = np.divide(by_meter, span_v**2, out=np.zeros(h.shape), where=nudged)
    error = np.sqrt(np.maximum(scatter, pooled) / len(rounds))
    hidden = _SIGNIFICANT * np.hypot(error, error.T) / 2
    alone = np.abs(h) > _SIGNIFICANT * error
    kept = (np.abs(h + h.T) / 2 > hidden) | alone | alone.T | np.eye(len(h), dtype=bool)
    if (doubtful := ~kept & (hidden > _WEAKEST_LINK * _own_effect(h))).any():
        warn(
            f"the currents are noisy, so a link weaker than {hidden[doubtful].max():.2g} A/V cannot be told "
            f"from none, and {doubtful.sum() // 2} pair(s) of units are taken to have none. {_ADVICE}",
            InputWarning,
        )
    return np.where(kept, h, 0.0)


def derived_links(h: Array, units: pd.Index) -> list[tuple[Hashable, Hashable]]:
    """The pairs of units that move each other's current. Warns if noise may be all that joins some."""
    linked = np.triu((h != 0) | (h.T != 0), 1)
    if len(h) > 2 and linked.any():
        # Through lines, two units lower each other's current, and equally. What departs from that is noise.
        both_ways = (h != 0) & (h.T != 0) & linked
        noise = np.median(np.abs(h - h.T)[both_ways]) if both_ways.any() else 0.0
        weak = np.abs(h + h.T) / 2 < np.minimum(3 * noise, _own_effect(h) / 4)
        if (doubtful := linked & (weak | (h + h.T > 0))).any():
            warn(
                f"{doubtful.sum()} of the {linked.sum()} links that follow from `sensitivity` may be only "
                f"noise in it, and would move the optimum. {_ADVICE}",
                InputWarning,
            )
    return [tuple(units[pair]) for pair in np.argwhere(linked)]


def _own_effect(h: Array) -> Array:
    """For each pair of units, the smaller effect of either on its own current."""
    return np.minimum.outer(np.abs(h.diagonal()), np.abs(h.diagonal()))
