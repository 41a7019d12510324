"""`droop_dc`: a DC droop converter, with an ideal supply or fed from another grid."""

from __future__ import annotations

from collections.abc import Iterator
from math import nan
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_dcdroop._types import Array, Net
from pp_dcdroop.devices._battery import battery_columns, with_store
from pp_dcdroop.devices._common import BUS_DC, resolvable
from pp_dcdroop.devices._device import INJECTS, Device, Feature, define
from pp_dcdroop.devices._terminals import Elements, Push, Supply, Terminal
from pp_dcdroop.laws import (
    BASE,
    CURRENT_DROOP,
    CURVE,
    CURVED,
    DEADBAND,
    GAIN,
    KIND,
    KV,
    MAX_I,
    MAX_P,
    MIN_I,
    MIN_P,
    POWER_DROOP,
    SET,
    pack,
    read_curves,
)
from pp_dcdroop.tables import (
    IN_SERVICE,
    Column,
    Finding,
    Inputs,
    Table,
    TableSchema,
    add_rows,
    limits,
    nominal_kv,
    reference,
)

_LOSSES = ("efficiency_percent", "no_load_mw", "quadratic_loss_per_mw")
_LAWS = ("r_droop_ohm", "droop_pu_per_mw", "curve")


def _one_law(units: Table, inputs: Inputs) -> Iterator[Finding]:
    current, power, curve = (~np.isnan(units[law]) for law in _LAWS)
    choice = "a unit has exactly one of r_droop_ohm, droop_pu_per_mw and curve"
    yield ~(current | power | curve), "r_droop_ohm", f"no droop law is given: {choice}"
    yield current & power, "droop_pu_per_mw", f"is given beside r_droop_ohm: {choice}"
    yield current & curve, "curve", f"is given beside r_droop_ohm: {choice}"
    yield power & curve, "curve", f"is given beside droop_pu_per_mw: {choice}"
    yield np.isnan(units["vm_set_pu"]) & ~curve, "vm_set_pu", "is empty (NaN) but needs a value"
    yield (units["i_set_ka"] != 0) & ~current, "i_set_ka", "has no effect without r_droop_ohm"
    yield (units["p_set_mw"] != 0) & ~power, "p_set_mw", "has no effect without droop_pu_per_mw"
    yield (
        (units["deadband_pu"] > 0) & curve,
        "deadband_pu",
        "has no effect on a curve: draw it into the curve",
    )
    if curve.any():
        known = np.isin(units["curve"], inputs["droop_curve"]["curve"])
        yield curve & ~known, "curve", "names no curve of droop_curve"


def _limits_overlap(units: Table, inputs: Inputs) -> Iterator[Finding]:
    """A current limit and a power limit may cross at some voltage, but not from 0.5 to 1.5 pu."""
    kv = nominal_kv(inputs, units["bus_dc"])
    most, least = units["max_i_ka"] * kv, units["min_i_ka"] * kv
    yield units["min_p_mw"] > most + 0.5 * np.abs(most), "min_p_mw", "is more than max_i_ka allows"
    yield units["max_p_mw"] < least - 0.5 * np.abs(least), "max_p_mw", "is less than min_i_ka demands"


def _supply_side(units: Table, inputs: Inputs) -> Iterator[Finding]:
    from_ac, from_dc = units["supply_bus"][None] >= 0, units["supply_bus_dc"][None] >= 0
    yield from_ac & from_dc, "supply_bus_dc", "is given beside supply_bus: a unit has one supply side"
    yield from_dc & (units["supply_bus_dc"] == units["bus_dc"]), "supply_bus_dc", "is the unit's own bus_dc"
    alone = ~(from_ac | from_dc)
    for column in (name for name in _LOSSES if name in units.columns):
        yield alone & units.uses(column), column, "has no effect without supply_bus or supply_bus_dc"
    if "max_e_mwh" in units.columns:
        stores = units.uses("max_e_mwh")
        text = "is given beside a supply side: a battery's power comes from its store, so make them two units"
        yield stores & ~alone, "max_e_mwh", text
        yield (
            stores & (units["max_i_ka"] < 0),
            "max_i_ka",
            "is negative, but a full battery must be able to rest",
        )
    interlink = units["droop_mw_per_hz"] > 0
    yield ~from_ac & (units["q_mvar"] != 0), "q_mvar", "has no effect without supply_bus"
    if interlink.any():
        yield interlink & ~from_ac, "droop_mw_per_hz", "needs a supply_bus to take the frequency from"
        yield interlink & np.isnan(units["droop_pu_per_mw"]), "droop_mw_per_hz", "needs droop_pu_per_mw"
        yield interlink & np.isnan(units["f_set_hz"]), "f_set_hz", "is empty but droop_mw_per_hz needs it"


def _gains_resolvable(units: Table, inputs: Inputs) -> Iterator[Finding]:
    yield resolvable(units, inputs, "r_droop_ohm", nominal_kv(inputs, units["bus_dc"]) ** 2, "a source_dc")
    yield resolvable(units, inputs, "droop_pu_per_mw", 1.0, "a source_dc")


_SCHEMA = TableSchema(
    "droop_dc",
    "A droop converter; injection is positive. "
    "It has exactly one of `r_droop_ohm`, `droop_pu_per_mw` and `curve`.",
    (
        BUS_DC,
        Column("vm_set_pu", "positive", nan, "voltage at which it gives its set output", initial=1.0),
        Column("r_droop_ohm", "positive", nan, "current droop: volts lost per ampere"),
        Column("droop_pu_per_mw", "positive", nan, "power droop: voltage lost per MW"),
        Column("curve", "number", nan, "id of a curve in `droop_curve`"),
        Column("i_set_ka", "number", 0.0, "current at `vm_set_pu`, for current droop"),
        Column("p_set_mw", "number", 0.0, "power at `vm_set_pu`, for power droop"),
        Column("deadband_pu", "non_negative", 0.0, "half width of the flat band around `vm_set_pu`"),
        *limits("i_ka", "current"),
        *limits("p_mw", "power"),
        Column("tau_s", "non_negative", 0.0, "lag of its current, for the dynamics", varies=False),
        reference("supply_bus", "bus", "AC bus that its power comes from", nan),
        reference("supply_bus_dc", "bus_dc", "DC bus that its power comes from", nan),
        Column("efficiency_percent", "percent", 100.0, "efficiency, in either direction"),
        Column("no_load_mw", "non_negative", 0.0, "constant loss, drawn from the supply side"),
        Column("quadratic_loss_per_mw", "non_negative", 0.0, "a further loss of this times `p_mw`²", since=2),
        Column("q_mvar", "number", 0.0, "reactive power drawn from `supply_bus`"),
        Column("f_set_hz", "positive", nan, "interlink: frequency at which it adds nothing"),
        Column("droop_mw_per_hz", "non_negative", 0.0, "interlink: more injection per Hz above that"),
        IN_SERVICE,
    ),
    ours=True,
    rules=(_one_law, _limits_overlap, _supply_side, _gains_resolvable),
)


def _law(units: Elements) -> Array:
    kv = units.kv()
    by_current, curved = units["r_droop_ohm"] > 0, ~np.isnan(units["curve"])
    kind = np.where(by_current, CURRENT_DROOP, np.where(curved, CURVED, POWER_DROOP))
    values = {
        KIND: kind,
        SET: np.where(curved, 1.0, units["vm_set_pu"]),
        GAIN: np.where(by_current, kv**2 / units["r_droop_ohm"], 1 / units["droop_pu_per_mw"]),
        BASE: np.where(by_current, units["i_set_ka"] * kv, units["p_set_mw"]),
        DEADBAND: units["deadband_pu"],
        MIN_I: units["min_i_ka"] * kv,
        MAX_I: units["max_i_ka"] * kv,
        MIN_P: units["min_p_mw"],
        MAX_P: units["max_p_mw"],
        CURVE: np.searchsorted(read_curves(units.inputs).ids, units["curve"]),
        KV: kv,
    }
    return pack(len(units), values)


def _supply(units: Elements) -> Supply:
    return Supply(
        units["supply_bus"],
        units["supply_bus_dc"],
        units["efficiency_percent"] / 100,
        units["quadratic_loss_per_mw"],
        units["no_load_mw"],
        units["q_mvar"],
        np.nan_to_num(units["f_set_hz"]),
        units["droop_mw_per_hz"],
    )


def _loading(at: Terminal) -> Array:
    """The share of the nearest limit on the side on which the unit works; NaN where it has none."""
    shares = []
    for value, quantity in ((at.i_ka, "i_ka"), (at.p, "p_mw")):
        low, high = at.elements["min_" + quantity], at.elements["max_" + quantity]
        # An idle unit may land a rounding error below zero: it still counts as a supplier.
        absorbs = (value < 0) & (low < 0) | (value < -1e-9 * np.abs(high)) | ~(high > 0) & (value <= 0)
        limit = np.where(absorbs, np.where(low < 0, -low, np.nan), np.where(high > 0, high, np.nan))
        shares.append(100 * np.abs(value) / limit)
    return np.fmax(*shares)


def _by_set_point(at: Terminal) -> Push:
    units = at.elements
    gain = np.fmax(at.vm * units.kv() ** 2 / units["r_droop_ohm"], 1 / units["droop_pu_per_mw"])
    return Push(p=at.p_regulates * gain)


def _by_resistance(at: Terminal) -> Push:
    units = at.elements
    return Push(p=at.p_regulates * (units["i_set_ka"] * units.kv() * at.vm - at.p) / units["r_droop_ohm"])


_SUPPLY_SIDE = Feature(
    "a converter between grids",
    lambda units: {column: units[column] >= 0 for column in ("supply_bus", "supply_bus_dc")},
    "Emptying this column changes the physics: the unit then has an ideal supply, and neither its losses nor "
    "its load on the supplying grid count",
)

define(
    with_store(
        Device(
            schema=_SCHEMA,
            sign=INJECTS,
            law=_law,
            forms_grid=True,
            supply=_supply,
            results={
                "p_mw": lambda at: at.p,
                "i_ka": lambda at: at.i_ka,
                "vm_pu": lambda at: at.vm,
                "loading_percent": _loading,
                "at_limit": lambda at: at.p_at_limit,
                "p_supply_mw": lambda at: at.supply[0],
                "q_supply_mvar": lambda at: at.supply[1],
                "pl_mw": lambda at: at.supply[0] - at.p,
            },
            slopes={"vm_set_pu": _by_set_point, "r_droop_ohm": _by_resistance},
            features={"supply side": _SUPPLY_SIDE},
        )
    )
)


def create_droop_dc(net: Net, bus_dc: int, vm_set_pu: float = 1.0, **columns: Any) -> int:
    """Add a DC droop converter and return its index.

    Give exactly one law: `r_droop_ohm`, `droop_pu_per_mw` or `curve`. The other keywords are the
    columns of `droop_dc`, `name` and `index`.
    """
    return int(create_droops_dc(net, [bus_dc], vm_set_pu, **columns)[0])


def create_droops_dc(net: Net, buses_dc: ArrayLike, vm_set_pu: ArrayLike = 1.0, **columns: Any) -> Array:
    """Add a DC droop converter on each bus and return the indices. A keyword is one value or an array."""
    return add_rows(net, "droop_dc", {"bus_dc": buses_dc, "vm_set_pu": vm_set_pu, **columns})


def create_battery_dc(net: Net, bus_dc: int, max_e_mwh: float, max_p_mw: float, **columns: Any) -> int:
    """Add a battery as a `droop_dc` with a store, and return its index.

    The keywords are the columns of `droop_dc`, `name` and `index`. Unless they say otherwise it is half
    full and has no losses, rests at 1 pu, and gives or takes `max_p_mw` at 0.03 pu from there.
    """
    given = battery_columns("droop_dc", max_e_mwh, max_p_mw, columns)
    if all(pd.isna(given.get(law)) for law in _LAWS):
        given["droop_pu_per_mw"] = 0.03 / max_p_mw
    return create_droop_dc(net, bus_dc, **given)
