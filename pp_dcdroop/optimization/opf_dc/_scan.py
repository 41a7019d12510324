"""Scans of the set points on the batch power flow, which sees past the corners that stop a local solver."""

from __future__ import annotations

import numpy as np

from pp_dcdroop.extend import Array
from pp_dcdroop.optimization.opf_dc._formulation import OpfModel

_LEVELS = 33
_MOST_VOLTAGES = 500_000
_USUAL_PU = 0.9, 1.1
"""The range that is scanned where a bus has no limit."""


def scan(model: OpfModel, centre: Array) -> Array:
    """Rows of set points: the centre, all voltages at one level, all shifted alike, and each unit alone."""
    units, at = model.units, model.v[model.units.bus]
    least, most = model.program.low[at], model.program.high[at]
    low = np.where(least > 0, least, np.minimum(_USUAL_PU[0], _USUAL_PU[0] * most))
    high = np.where(most < np.inf, most, np.maximum(_USUAL_PU[1], _USUAL_PU[1] * least))
    power = units.is_sgen
    with np.errstate(all="ignore"):
        p_low, p_high = (units.column(name) / units.column("scaling") for name in ("min_p_mw", "max_p_mw"))
    inside = np.fmin(np.fmax(centre, p_low), p_high)
    low = np.where(power, np.where(np.isfinite(p_low), p_low, inside), low)
    high = np.where(power, np.where(np.isfinite(p_high), p_high, inside), high)
    # A droop unit's set point may lie beyond the limits of its bus.
    held = np.where(units.is_droop, centre, np.clip(centre, low, high))

    step, voltage = np.linspace(0, 1, _LEVELS)[:, None], units.moves & ~power
    levels = low + step * (high - low)
    shifted = np.clip(held + (step - 0.5) * (high - low), np.fmin(low, held), np.fmax(high, held))
    rows = [held[None], np.where(voltage, levels, held), np.where(voltage, shifted, held)]
    # Sources on one node can only move together.
    group = np.where(units.is_source, -1 - at, np.arange(len(units)))
    moving = np.unique(group[units.moves])
    if len(moving) * _LEVELS * len(model.live) <= _MOST_VOLTAGES:
        rows += [np.where(group == each, levels, held) for each in moving]
    return np.where(units.moves, np.vstack(rows), centre)
