"""Droop units as rows of parameters, the form in which the laws take them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.tables import Inputs

KIND, SET, GAIN, BASE, DEADBAND, MIN_I, MAX_I, MIN_P, MAX_P, CURVE, KV = range(11)
"""A unit's parameters. `GAIN` is output per unit of voltage, `BASE` the output at `SET`.

Voltages are per unit and powers in MW, so a current is in MW at nominal voltage: kA times `KV`.
A limit that is absent is infinite.
"""
ZERO, SHARE_P, SHARE_I, SHARE_Z = range(11, 15)
"""Further parameters of a band, over which the output falls from its full value at `SET` to none at `ZERO`.

The full value is `BASE * (SHARE_P + SHARE_I v + SHARE_Z v**2)`. On AC the band is one of frequency, and its
law is that of `BASE` alone: the shares give its P, and those in the place of its Q law give its Q.
"""

OFF, CURRENT_DROOP, POWER_DROOP, CURVED, DC_BAND, AC_BAND = range(6)
_NO_LIMITS = (-np.inf, np.inf, -np.inf, np.inf)


class Curves(NamedTuple):
    """All curves end to end: curve `c` has the points `start[c]:start[c + 1]`, by rising voltage."""

    ids: Array
    start: Array
    vm: Array
    value: Array
    is_power: Array


NO_CURVES = Curves(np.zeros(0), np.zeros(1, np.int64), np.zeros(0), np.zeros(0), np.zeros(0, bool))


def read_curves(inputs: Inputs) -> Curves:
    points = inputs["droop_curve"]
    if not len(points):
        return NO_CURVES
    order = np.lexsort((points["vm_pu"][0], points["curve"][0]))
    curve, vm, p, i = (points[column][0, order] for column in ("curve", "vm_pu", "p_mw", "i_ka"))
    ids, start = np.unique(curve, return_index=True)
    return Curves(ids, np.append(start, len(order)), vm, np.where(np.isnan(p), i, p), ~np.isnan(p[start]))


def pack(size: int, values: Mapping[int, Array | float]) -> Array:
    """Parameters by scenario, unit and field, from one array or number for each field."""
    rows = max(len(value) if np.ndim(value) == 2 else 1 for value in values.values())  # type: ignore[arg-type]
    parameters = np.zeros((rows, size, max(KV, *values) + 1))
    parameters[:, :, MIN_I : MAX_P + 1] = _NO_LIMITS
    for field, value in values.items():
        is_given = ~np.isnan(value) if MIN_I <= field <= MAX_P else True
        np.copyto(parameters[:, :, field], value, where=is_given)
    return parameters


def joined_laws(parts: Sequence[Array]) -> Array:
    """The parameters of several sets of units, of which only some may have those of a band."""
    if len(parts) == 1:
        return parts[0]
    rows, fields = (max(part.shape[axis] for part in parts) for axis in (0, 2))
    joined, first = np.zeros((rows, sum(part.shape[1] for part in parts), fields)), 0
    for part in parts:
        joined[:, first : (first := first + part.shape[1]), : part.shape[2]] = part
    return joined


def without_limits(parameters: Array, units: slice = slice(None)) -> Array:
    lifted = parameters.copy()
    lifted[:, units, MIN_I : MAX_P + 1] = _NO_LIMITS
    return lifted


def has_limits(parameters: Array, units: slice) -> bool:
    return bool((parameters[:, units, MIN_I : MAX_P + 1] != _NO_LIMITS).any())


def switched(parameters: Array, on: Array) -> Array:
    """With the units that are not `on`, by scenario and unit, set to give nothing."""
    if on.all():
        return parameters
    found = np.repeat(parameters, max(len(on) // len(parameters), 1), axis=0)
    found[:, :, KIND] *= on
    return found


def shifted(parameters: Array, more: Array) -> Array:
    """With each unit's set output raised, by scenario and unit."""
    if not more.any():
        return parameters
    raised = np.repeat(parameters, max(len(more) // len(parameters), 1), axis=0)
    raised[:, :, BASE] += more
    return raised


def can_deliver(parameters: Array, curves: Curves = NO_CURVES, shifts: Array | bool = False) -> Array:
    """Which units give power at some voltage or frequency. The law of one that `shifts` may lie anywhere."""
    x = np.moveaxis(parameters, -1, 0)
    most = np.where(shifts, np.inf, x[BASE] + x[GAIN] * (x[SET] - x[DEADBAND]))
    most = np.where(x[KIND] == CURVED, _curve_ends(x[CURVE], curves, curves.start[:-1]), most)
    return ~(np.max([most, x[MIN_I], x[MIN_P]], axis=0) <= 0) & (x[MAX_I] > 0) & (x[MAX_P] > 0)


def can_absorb(parameters: Array, curves: Curves) -> Array:
    """Which units take power at some voltage."""
    x = np.moveaxis(parameters, -1, 0)
    least = np.where(x[KIND] == CURVED, _curve_ends(x[CURVE], curves, curves.start[1:] - 1), -np.inf)
    return np.minimum(np.max([least, x[MIN_I], x[MIN_P]], axis=0), np.minimum(x[MAX_I], x[MAX_P])) < 0


def _curve_ends(curve: Array, curves: Curves, points: Array) -> Array:
    return np.append(curves.value[points], np.nan)[curve.astype(np.int64)]
