"""The sensitivities `di/dv`, found by nudging one unit at a time and watching the currents."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument, number, random_numbers
from pp_dcdroop._sharing import ByUnit, by_unit
from pp_dcdroop._types import Array, Net
from pp_dcdroop.control._links import without_noise
from pp_dcdroop.control._plant import Plant
from pp_dcdroop.control._task import without_rounding
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.powerflow import PowerFlow

NUDGE_PU = 1e-4
_NOISY_ROUNDS = 4


def estimate_sensitivity(
    net: Net,
    *,
    nudge_pu: float = NUDGE_PU,
    nudge_noise: float = 0.0,
    current_noise: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """`di/dv` of the `source_dc` units in service, in A/V, at the net's present set points.

    Each unit in turn is nudged up and down in the power flow. A row is a current and a column a voltage,
    both by `source_dc` index. The net is left alone.

    Args:
        nudge_pu: The size of a nudge.
        nudge_noise: The standard deviation of a normal error on each nudge as it is read, relative to it.
        current_noise: The same for each change of current that is observed.
        seed: Makes the noise repeatable.
    """
    if number("nudge_pu", nudge_pu, positive=True) >= 0.5:
        raise bad_argument("nudge_pu", f"must be a small share of 1 pu, not {nudge_pu!r}")
    nudge_noise = number("nudge_noise", nudge_noise)
    current_noise = number("current_noise", current_noise)
    plant = Plant(PowerFlow(net))
    h, random = plant_sensitivity(plant, plant.vm_v, nudge_pu), random_numbers(seed)
    h = h * random.normal(1, current_noise, h.shape) / random.normal(1, nudge_noise, len(h))
    return pd.DataFrame(h, plant.units.copy(), plant.units.copy())


def measure_sensitivity(
    apply: Callable[[pd.Series], Any],
    vm_v: Mapping[Any, float] | pd.Series | Array,
    nudge_v: ByUnit,
    *,
    min_vm_v: ByUnit | None = None,
    max_vm_v: ByUnit | None = None,
) -> pd.DataFrame:
    """`di/dv` in A/V of any plant, such as hardware, by the same experiment as `estimate_sensitivity`.

    It is made twice, and four times if the readings differ. Two units whose effect on each other does not
    stand out from that scatter get zeros, and so no link; an `InputWarning` then tells how weak a link
    could have been missed.

    Args:
        apply: Takes set points in volts by unit, waits for the grid to settle, and returns the currents
            in amperes, by unit or in the same order. Its last call restores `vm_v`, also after an error.
        vm_v: The set points now in force.
        nudge_v: The size of a nudge. It stops at `min_vm_v` and `max_vm_v`; a unit with no room between
            them gets a column of zeros.
    """
    units = pd.Series(vm_v).index
    v, nudge = by_unit("vm_v", vm_v, units, None), by_unit("nudge_v", nudge_v, units, None)
    low, high = (
        by_unit(n, x, units, np.nan, "limit") for n, x in (("min_vm_v", min_vm_v), ("max_vm_v", max_vm_v))
    )
    if len(outside := units[(v < low) | (v > high)]):
        raise InvalidNet(Problem("vm_v", unit, None, "is outside its limits") for unit in outside)

    def currents(rows: Array) -> Array:
        readings = (apply(pd.Series(row, units, copy=True)) for row in rows)
        return np.array([by_unit("currents", reading, units, None, "finite") for reading in readings])

    down, up = np.fmax(v - nudge, low), np.fmin(v + nudge, high)
    rounds: list[Array] = []
    try:
        while len(rounds) < 2 or (len(rounds) < _NOISY_ROUNDS and not np.array_equal(rounds[0], rounds[1])):
            # Up and down take turns to go first, so that a drifting load shows as scatter.
            rounds.append(_perturb_and_observe(currents, v, *((up, down) if len(rounds) % 2 else (down, up))))
    finally:
        apply(pd.Series(v, units))
    return pd.DataFrame(without_noise(np.array(rounds), up - down), units, units)


def plant_sensitivity(plant: Plant, v: Array, nudge_pu: float = NUDGE_PU) -> Array:
    nudge = nudge_pu * plant.nominal_v
    return _perturb_and_observe(plant.currents, v, v - nudge, v + nudge)


def _perturb_and_observe(currents: Callable[[Array], Array], v: Array, down: Array, up: Array) -> Array:
    n = len(v)
    own = np.eye(n, dtype=bool)
    observed = currents(np.stack([np.where(own, up, v), np.where(own, down, v)], axis=1).reshape(2 * n, n))
    change = (observed[::2] - observed[1::2]).T
    return without_rounding(np.divide(change, up - down, out=np.zeros((n, n)), where=up != down))
