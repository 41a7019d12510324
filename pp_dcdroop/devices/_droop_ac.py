"""`droop_ac`: an AC unit with P-f and Q-V droop."""

from __future__ import annotations

from collections.abc import Iterator
from math import nan
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pp_dcdroop._types import Array, Net
from pp_dcdroop.devices._battery import battery_columns, with_store
from pp_dcdroop.devices._common import BUS, POWERS, resolvable
from pp_dcdroop.devices._device import INJECTS, Device, define, feature_of
from pp_dcdroop.devices._terminals import Elements, Push, Terminal
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.laws import BASE, CURRENT_DROOP, DEADBAND, GAIN, KIND, MAX_I, MIN_I, SET, pack
from pp_dcdroop.tables import IN_SERVICE, Column, Finding, Inputs, Kind, Table, TableSchema, add_rows, limits


def _gains_resolvable(units: Table, inputs: Inputs) -> Iterator[Finding]:
    yield resolvable(units, inputs, "droop_hz_per_mw", inputs.f_hz, "an ext_grid")
    yield resolvable(units, inputs, "droop_pu_per_mvar", 1.0, "an ext_grid")


def require_gains(inputs: Inputs) -> None:
    """Only a power flow needs them: schemes and designs start from units without gains."""
    units = inputs["droop_ac"]
    text = "the unit has no gain: set this column, or call apply_droop_scheme or design_droop_ac"
    problems = [
        Problem("droop_ac", index, gain, text)
        for gain in (("droop_hz_per_mw", "droop_pu_per_mvar") if len(units) else ())
        for index in units.index[(units["in_service"] & np.isnan(units[gain])).any(axis=0)]
    ]
    if problems:
        raise InvalidNet(problems)


def _doubts(units: Table, inputs: Inputs) -> Iterator[Finding]:
    if "tau_s" in units.columns:
        yield units["tau_s"] >= 5, "tau_s", "but is taken as seconds, not as ms or rad/s"
    for column in (name for name in COUPLING if name in units.columns):
        per_unit = units[column] * units["max_p_mw"] / inputs["bus"]["vn_kv"][:, units["bus"]] ** 2
        yield per_unit > 0.5, column, "but is taken as ohm, and is then over 0.5 pu on the unit's max_p_mw"


def _data(name: str, kind: Kind, meaning: str) -> Column:
    return Column(name, kind, nan, meaning, varies=False, since=2)


_COUPLING = (
    _data("r_ohm", "non_negative", "resistance of the coupling, behind which its laws hold"),
    _data("x_ohm", "non_negative", "reactance of the coupling at `net.f_hz`"),
)
_INNER_LOOPS = (
    _data("filter_r_ohm", "non_negative", "resistance of the LC filter's coil"),
    _data("filter_l_mh", "positive", "inductance of that coil"),
    _data("filter_c_uf", "positive", "capacitance of the filter, a phase in star"),
    _data("kp_v", "non_negative", "voltage loop, in A/V"),
    _data("ki_v", "positive", "voltage loop, in A/Vs"),
    _data("kp_i", "positive", "current loop, in V/A"),
    _data("ki_i", "non_negative", "current loop, in V/As"),
    _data("feedforward", "non_negative", "share of the output current that is fed forward"),
)
COUPLING, INNER_LOOPS = (tuple(column.name for column in part) for part in (_COUPLING, _INNER_LOOPS))

_SCHEMA = TableSchema(
    "droop_ac",
    "An AC unit with P-f and Q-V droop; injection is positive. "
    "Its gains may stay empty until a scheme or a design fills them.",
    (
        BUS,
        Column("f_set_hz", "positive", nan, "frequency at which it gives `p_set_mw`; empty is `net.f_hz`"),
        Column("droop_hz_per_mw", "positive", nan, "frequency lost per MW"),
        Column("p_set_mw", "number", 0.0, "power at `f_set_hz`"),
        Column("deadband_hz", "non_negative", 0.0, "half width of the flat band around `f_set_hz`", since=2),
        Column("vm_set_pu", "positive", 1.0, "voltage at which it gives `q_set_mvar`"),
        Column("droop_pu_per_mvar", "positive", nan, "voltage lost per Mvar"),
        Column("q_set_mvar", "number", 0.0, "reactive power at `vm_set_pu`"),
        *limits("p_mw", "power"),
        *limits("q_mvar", "reactive power"),
        *_COUPLING,
        _data("tau_s", "positive", "time constant of the filter on its measured powers"),
        *_INNER_LOOPS,
        IN_SERVICE,
    ),
    ours=True,
    rules=(_gains_resolvable,),
    doubts=(_doubts,),
)


def _line(
    units: Elements, level: Array, gain: str, output: str, limit: str, band: Array | float = 0.0
) -> Array:
    """The output falls from its set value at `level` by 1 / gain, within its limits."""
    values = {SET: level, GAIN: 1 / units[gain], BASE: units[output], DEADBAND: band}
    return pack(
        len(units),
        {KIND: CURRENT_DROOP, MIN_I: units["min_" + limit], MAX_I: units["max_" + limit], **values},
    )


def _p_law(units: Elements) -> Array:
    f_set_hz = np.where(np.isnan(units["f_set_hz"]), units.inputs.f_hz, units["f_set_hz"])
    return _line(units, f_set_hz, "droop_hz_per_mw", "p_set_mw", "p_mw", units["deadband_hz"])


def _q_law(units: Elements) -> Array:
    return _line(units, units["vm_set_pu"], "droop_pu_per_mvar", "q_set_mvar", "q_mvar")


def _coupling(units: Elements) -> Array:
    return np.nan_to_num(units["r_ohm"][0]) + 1j * np.nan_to_num(units["x_ohm"][0])


def _by_p_gain(at: Terminal) -> Push:
    return Push(p=at.p_regulates * (at.elements["p_set_mw"] - at.p) / at.elements["droop_hz_per_mw"])


def _by_q_gain(at: Terminal) -> Push:
    return Push(q=at.q_regulates * (at.elements["q_set_mvar"] - at.q) / at.elements["droop_pu_per_mvar"])


define(
    with_store(
        Device(
            schema=_SCHEMA,
            sign=INJECTS,
            law=_p_law,
            reactive_law=_q_law,
            forms_grid=True,
            coupling=_coupling,
            results={
                **POWERS,
                "vm_pu": lambda at: at.vm,
                "f_hz": lambda at: at.f_hz,
                "p_at_limit": lambda at: at.p_at_limit,
                "q_at_limit": lambda at: at.q_at_limit,
                "pl_mw": lambda at: at.coupling_loss,
            },
            slopes={
                "f_set_hz": lambda at: Push(p=at.p_regulates / at.elements["droop_hz_per_mw"]),
                "droop_hz_per_mw": _by_p_gain,
                "p_set_mw": lambda at: Push(p=at.p_regulates),
                "vm_set_pu": lambda at: Push(q=at.q_regulates / at.elements["droop_pu_per_mvar"]),
                "droop_pu_per_mvar": _by_q_gain,
                "q_set_mvar": lambda at: Push(q=at.q_regulates),
            },
            features={
                "deadband": feature_of("a unit with a deadband", "deadband_hz", "it then regulates there")
            },
            without_it="Taking it out of service removes its power, and an sgen in its place follows "
            "neither voltage nor frequency",
        )
    )
)


def create_droop_ac(net: Net, bus: int, **columns: Any) -> int:
    """Add an AC unit with P-f and Q-V droop and return its index.

    The keywords are the columns of `droop_ac`, `name` and `index`. The gains may be left for
    `apply_droop_scheme` or `design_droop_ac` to fill.
    """
    return int(create_droops_ac(net, [bus], **columns)[0])


def create_droops_ac(net: Net, buses: ArrayLike, **columns: Any) -> Array:
    """Add an AC droop unit on each bus and return the indices. A keyword is one value or an array."""
    return add_rows(net, "droop_ac", {"bus": buses, "f_set_hz": net.f_hz, **columns})


def create_battery_ac(net: Net, bus: int, max_e_mwh: float, max_p_mw: float, **columns: Any) -> int:
    """Add a battery as a `droop_ac` with a store, and return its index.

    The keywords are the columns of `droop_ac`, `name` and `index`. Unless they say otherwise it is half
    full and has no losses, rests at nominal frequency, and gives or takes `max_p_mw` at 1 % from there.
    As many Mvar cost it 0.05 pu, and its Q has no limit.
    """
    given = battery_columns("droop_ac", max_e_mwh, max_p_mw, columns)
    gains = {"droop_hz_per_mw": 0.01 * net.f_hz / max_p_mw, "droop_pu_per_mvar": 0.05 / max_p_mw}
    return create_droop_ac(net, bus, **(gains | given))
