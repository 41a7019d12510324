"""A battery's store: how its charge moves and limits its unit's law, and how a step changes the charge."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop._jit import compiled, inner
from pp_dcdroop._types import Array
from pp_dcdroop.laws._parameters import SET
from pp_dcdroop.laws._pieces import row_of

CAPACITY, MIN_SOC, MAX_SOC, CHARGING, DISCHARGING, LEAK, SHIFT, HOURS, LOWER_LIMIT = range(9)
"""A store's parameters. `CAPACITY` is in MWh, and NaN for a unit without a store. States of charge are in
percent, the efficiencies are shares of 1, and `LEAK` is the share that is lost in an hour. `HOURS` is the
length of the step, and 0 for an instant. `LOWER_LIMIT` says which parameter of the law is its least power."""

_SLACK = 1e-10
"""In percent. A store that holds just enough for a step must not fail it by rounding, so a step may pass the
end of the range by this much, and one that ends so near to it ends on it."""


class Stores(NamedTuple):
    """By scenario, or in one row for all, and by unit."""

    parameters: Array
    soc: Array

    def limiting(self, laws: Array) -> Array:
        """The units' packed laws as their charge leaves them."""
        rows = max(len(laws), *map(len, self))
        limited = np.repeat(laws, rows // len(laws), axis=0)
        _limit_all(limited, self.parameters, self.soc)
        return limited

    def soc_after(self, p: Array) -> Array:
        """The states of charge at the end of a step with these outputs; NaN without a store."""
        return _soc_after_all(self.parameters, self.soc, np.array(p, order="C"))

    def percent_per_mwh(self, p: Array) -> Array:
        """What each MWh of these outputs adds to the state of charge."""
        x = np.moveaxis(self.parameters, -1, 0)
        return np.asarray(-100 / x[CAPACITY] * np.where(p > 0, 1 / x[DISCHARGING], x[CHARGING]))

    def loss(self, p: Array) -> Array:
        """The energy that such a step loses, in MWh."""
        x = np.moveaxis(self.parameters, -1, 0)
        taken = -self.percent_per_mwh(p) / 100 * x[CAPACITY] * p * x[HOURS]
        leaked = (self.soc / 100 * x[CAPACITY] - taken) * np.minimum(x[LEAK] * x[HOURS], 1)
        return np.nan_to_num(taken - p * x[HOURS] + leaked)


def pack_stores(soc: Array, *parameters: Array | float) -> Stores:
    """From an array or number for each parameter, in their order."""
    return Stores(np.stack(np.broadcast_arrays(*parameters), axis=-1, dtype=float), np.array(soc, order="C"))


@inner
def _power_for(percent: float, store: Array, efficiency: float) -> float:
    return (percent + _SLACK) / 100 * store[CAPACITY] * efficiency / store[HOURS] if percent > _SLACK else 0.0


@inner
def limit_by_store(unit: Array, store: Array, soc: float) -> None:
    """Move a unit's law by its charge, and limit it to what ends the step within the store's range."""
    unit[SET] += store[SHIFT] * (soc - 50) / 100
    most = _power_for(soc - store[MIN_SOC], store, store[DISCHARGING])
    least = -_power_for(store[MAX_SOC] - soc, store, 1 / store[CHARGING])
    for field in range(int(store[LOWER_LIMIT]), int(store[LOWER_LIMIT]) + 2):
        unit[field] = min(max(unit[field], least), most)


@inner
def soc_after(store: Array, soc: float, p: float) -> float:
    taken = p * store[HOURS] * (1 / store[DISCHARGING] if p > 0 else store[CHARGING])
    soc -= 100 * taken / store[CAPACITY]
    for end in (store[MIN_SOC], store[MAX_SOC]):
        if taken != 0 and abs(soc - end) <= 2 * _SLACK:
            soc = end
    return soc * max(1 - store[LEAK] * store[HOURS], 0.0)


@compiled
def _limit_all(laws: Array, stores: Array, soc: Array) -> None:
    for s in range(len(laws)):
        for u in range(laws.shape[1]):
            if stores[row_of(stores, s), u, CAPACITY] > 0:
                limit_by_store(laws[s, u], stores[row_of(stores, s), u], soc[row_of(soc, s), u])


@compiled
def _soc_after_all(stores: Array, soc: Array, p: Array) -> Array:
    for s in range(len(p)):
        for u in range(p.shape[1]):
            p[s, u] = soc_after(stores[row_of(stores, s), u], soc[row_of(soc, s), u], p[s, u])
    return p
