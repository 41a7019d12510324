"""The store that makes a battery of a droop unit, on DC or AC."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import nan
from typing import Any

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.devices._device import Device, feature_of
from pp_dcdroop.devices._terminals import Elements, Terminal
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.laws import MIN_I, MIN_P, Stores, pack_stores
from pp_dcdroop.tables import AS_PERCENT, SCHEMA, Column, Finding, Inputs, Table

STEP_HOURS = "step_h"
"""The column of the inputs, which no net has, that makes each scenario a step of so many hours."""

_column = partial(Column, since=2)
_STORE = (
    _column("soc_percent", "non_negative", 50.0, "state of charge"),
    _column("min_soc_percent", "non_negative", 0.0, "state at which it is empty"),
    _column("max_soc_percent", "percent", 100.0, "state at which it is full"),
    _column("charge_efficiency_percent", "percent", 100.0, "share of its intake that is stored"),
    _column("discharge_efficiency_percent", "percent", 100.0, "share of what leaves the store that it gives"),
    _column("self_discharge_percent_per_day", "non_negative", 0.0, "loss of the stored energy"),
)
STORE_COLUMNS = ("max_e_mwh", *(column.name for column in _STORE))
SOC_SHIFTS = {"bus_dc": "soc_shift_pu", "bus": "soc_shift_hz"}
_BATTERY = feature_of("a battery", "max_e_mwh", "the unit then never runs empty or full")


def with_store(device: Device) -> Device:
    """The device with the columns of a store, which moves and limits its law."""
    schema, law = device.schema, device.law
    assert law is not None
    shift = _column(
        SOC_SHIFTS[schema.columns[0].target], "non_negative", 0.0, "rise of its law from empty to full"
    )
    capacity = _column("max_e_mwh", "positive", nan, "capacity, which makes it a battery")

    def limited_law(units: Elements) -> Array:
        stores = _stores(units)
        return law(units) if stores is None else stores.limiting(law(units))

    return replace(
        device,
        schema=replace(
            schema,
            columns=(*schema.columns[:-1], capacity, *_STORE, shift, schema.columns[-1]),
            rules=(*schema.rules, _rules),
            doubts=(*schema.doubts, _doubts),
        ),
        law=limited_law,
        store=_stores,
        results={**device.results, "soc_percent": _soc_at_end},
        features={**device.features, "battery": _BATTERY},
    )


def _side(table: str) -> str:
    return SCHEMA[table].columns[0].target


def _given(units: Table) -> list[str]:
    names = (*(column.name for column in _STORE), SOC_SHIFTS[_side(units.name)])
    return [name for name in names if name in units.columns]


def _rules(units: Table, inputs: Inputs) -> Iterator[Finding]:
    if not (given := _given(units)):
        return
    bare = ~units.uses("max_e_mwh")
    for column in given:
        yield bare & units.uses(column), column, "has no effect without max_e_mwh"
    for column in ("soc_percent", "self_discharge_percent_per_day"):
        yield units[column] > 100, column, "must not exceed 100"
    yield units["min_soc_percent"] > units["max_soc_percent"], "min_soc_percent", "is above max_soc_percent"


def _doubts(units: Table, inputs: Inputs) -> Iterator[Finding]:
    for column in ("soc_percent", "min_soc_percent") if _given(units) else ():
        share = units[column]
        yield (share > 0) & (share < 1) & (share == np.round(share, 2)), column, AS_PERCENT
    if "max_e_mwh" in units.columns:
        power = np.where(units["max_p_mw"] > 0, units["max_p_mw"], np.nan)
        yield units["max_e_mwh"] >= 500 * power, "max_e_mwh", "but is taken as MWh, not as kWh"


def _stores(units: Elements) -> Stores | None:
    if "max_e_mwh" not in units.table.columns or not units.table.uses("max_e_mwh").any():
        return None
    side = _side(units.name)
    return pack_stores(
        units["soc_percent"],
        *(units[column] for column in ("max_e_mwh", "min_soc_percent", "max_soc_percent")),
        units["charge_efficiency_percent"] / 100,
        units["discharge_efficiency_percent"] / 100,
        units["self_discharge_percent_per_day"] / 2400,
        units[SOC_SHIFTS[side]],
        units.table.columns.get(STEP_HOURS, 0.0),
        MIN_P if side == "bus_dc" else MIN_I,
    )


def _soc_at_end(at: Terminal) -> Array:
    stores = _stores(at.elements)
    return np.full(at.vm.shape, np.nan) if stores is None else stores.soc_after(at.p)


def battery_columns(table: str, max_e_mwh: Any, max_p_mw: Any, columns: dict[str, Any]) -> dict[str, Any]:
    """The caller's columns over those of a battery that works both ways."""
    sizes = {"max_e_mwh": max_e_mwh, "max_p_mw": max_p_mw}
    for column, size in sizes.items():
        if not (isinstance(size, int | float | np.number) and 0 < size < np.inf):
            raise InvalidNet(Problem(table, None, column, f"must be a positive number, not {size!r}"))
    defaults = {column.name: column.default for column in _STORE} | {SOC_SHIFTS[_side(table)]: 0.0}
    return {**sizes, "min_p_mw": -max_p_mw, **defaults, **columns}
