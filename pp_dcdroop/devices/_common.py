"""Columns, rules and results that several devices have."""

from __future__ import annotations

from collections.abc import Callable
from math import nan

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.devices._terminals import Elements, Terminal
from pp_dcdroop.tables import Finding, Inputs, Table, each, fixed, reference

BUS, BUS_DC = reference("bus", "bus"), reference("bus_dc", "bus_dc")
RANGES = [
    *each("bound", "min_p_mw max_p_mw min_q_mvar max_q_mvar", nan),
    *fixed("flag", "reactive_capability_curve", False),
]
"""Of pandapower's `gen` and `sgen`."""

POWERS: dict[str, Callable[[Terminal], Array]] = {"p_mw": lambda at: at.p, "q_mvar": lambda at: at.q}
APART = "Taking it out of service changes the physics: no power then passes between the two grids"

_SIZES = (("load_dc", "p_dc_mw"), ("sgen_dc", "p_mw"), ("load", "p_mw"), ("sgen", "p_mw"), ("gen", "p_mw"))


def vm_or_zero(at: Terminal) -> Array:
    """pandapower reports 0 where some of its elements have no supply."""
    return np.where(np.isnan(at.vm), 0.0, at.vm)


def running_v(at: Terminal) -> Array:
    """The complex voltage, or 0 at a generator that is off or has no supply."""
    on = np.tile(at.elements.on, at.v.shape[1] // len(at.elements))
    return np.where(on & (at.vm > 0), at.v, 0.0)


def limited(elements: Elements, column: str, enforce: bool) -> Array:
    """A column, within its limits if those are enforced."""
    if not enforce:
        return elements[column]
    return np.fmin(np.fmax(elements[column], elements["min_" + column]), elements["max_" + column])


def resolvable(units: Table, inputs: Inputs, gain: str, size: Array | float, ideal: str) -> Finding:
    """The last digit of a frequency or voltage of this `size` must not be worth a noticeable power."""
    rounding_mw = np.finfo(float).eps * size / np.where(units[gain] > 0, units[gain], np.nan)
    most_mw = 1e-8
    if (rounding_mw > most_mw).any():
        sizes = (np.abs(inputs[table][column]) * inputs[table]["in_service"] for table, column in _SIZES)
        most_mw = max(most_mw, 1e-5 * sum(np.nansum(mw, axis=1).max() for mw in sizes))
    text = f"is so small that rounding would decide the unit's power: raise it, or use {ideal}"
    return rounding_mw > most_mw, gain, text
