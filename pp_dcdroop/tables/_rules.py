"""The input rules that span several cells. They hold for the net and for each scenario alike."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.tables._read import Inputs, Table, locate, takes_part
from pp_dcdroop.tables._schema import SCHEMA
from pp_dcdroop.tables._schema_ac import AC_REACTIVE, AC_SLACK, DC_POWER, DC_VOLTAGE, SWITCHED

Finding = tuple[Array, str, str]
"""Where a rule is broken (by scenario and element), the column to blame, and the message."""
Rule = Callable[[Table, Inputs], Iterator[Finding]]

LAWS = ("r_droop_ohm", "droop_pu_per_mw", "curve")
_POWERS = (("load_dc", "p_dc_mw"), ("sgen_dc", "p_mw"), ("load", "p_mw"), ("sgen", "p_mw"), ("gen", "p_mw"))


def findings(inputs: Inputs, name: str) -> Iterator[Finding]:
    """Every rule that some element of a table breaks while it takes part."""
    table = inputs[name]
    if not len(table):
        return
    gaps: dict[tuple[str, str], Array] = {}
    for at, (_, _, column, text) in table.gaps:
        gaps.setdefault((str(column), text), np.zeros(len(table), bool))[at] = True
    yield from ((rows & takes_part(inputs, name), *words) for words, rows in gaps.items())
    for rule in (_limits_in_order, *_RULES.get(name, ())):
        for broken, column, text in rule(table, inputs):
            if broken.any():
                yield broken & takes_part(inputs, name), column, text


def has_rules(name: str) -> bool:
    return name in _RULES or bool(SCHEMA[name].limit_pairs)


def _limits_in_order(table: Table, inputs: Inputs) -> Iterator[Finding]:
    for low, high in SCHEMA[table.name].limit_pairs:
        yield table[low] > table[high], low, f"is above {high}"


def _nominal_kv(inputs: Inputs, bus: Array) -> Array:
    return np.append(inputs["bus_dc"]["vn_kv"][0], np.nan)[bus]


def _line_within_one_level(lines: Table, inputs: Inputs) -> Iterator[Finding]:
    start, end = _nominal_kv(inputs, lines["from_bus_dc"]), _nominal_kv(inputs, lines["to_bus_dc"])
    yield (
        (np.abs(start - end) > 1e-9 * np.abs(start))[None],
        "to_bus_dc",
        "has another vn_kv than from_bus_dc: join voltage levels by a droop_dc with supply_bus_dc",
    )
    yield (
        ((lines["from_bus_dc"] == lines["to_bus_dc"]) & (start > 0))[None],
        "to_bus_dc",
        "equals from_bus_dc",
    )


def _one_law(units: Table, inputs: Inputs) -> Iterator[Finding]:
    current, power, curve = (~np.isnan(units[law]) for law in LAWS)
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
    kv = _nominal_kv(inputs, units["bus_dc"])
    most, least = units["max_i_ka"] * kv, units["min_i_ka"] * kv
    yield units["min_p_mw"] > most + 0.5 * np.abs(most), "min_p_mw", "is more than max_i_ka allows"
    yield units["max_p_mw"] < least - 0.5 * np.abs(least), "max_p_mw", "is less than min_i_ka demands"


def _supply_side(units: Table, inputs: Inputs) -> Iterator[Finding]:
    from_ac, from_dc = units["supply_bus"][None] >= 0, units["supply_bus_dc"][None] >= 0
    yield from_ac & from_dc, "supply_bus_dc", "is given beside supply_bus: a unit has one supply side"
    yield from_dc & (units["supply_bus_dc"] == units["bus_dc"]), "supply_bus_dc", "is the unit's own bus_dc"
    alone = ~(from_ac | from_dc)
    for column, neutral in (("efficiency_percent", 100), ("no_load_mw", 0)):
        yield alone & (units[column] != neutral), column, "has no effect without supply_bus or supply_bus_dc"
    interlink = units["droop_mw_per_hz"] > 0
    yield ~from_ac & (units["q_mvar"] != 0), "q_mvar", "has no effect without supply_bus"
    if interlink.any():
        yield interlink & ~from_ac, "droop_mw_per_hz", "needs a supply_bus to take the frequency from"
        yield interlink & np.isnan(units["droop_pu_per_mw"]), "droop_mw_per_hz", "needs droop_pu_per_mw"
        yield interlink & np.isnan(units["f_set_hz"]), "f_set_hz", "is empty but droop_mw_per_hz needs it"


def _curves_fall(points: Table, inputs: Inputs) -> Iterator[Finding]:
    curve, vm, p, i = (points[column][0] for column in ("curve", "vm_pu", "p_mw", "i_ka"))
    yield (np.isnan(p) == np.isnan(i))[None], "p_mw", "a point has exactly one of p_mw and i_ka"
    order = np.lexsort((vm, curve))
    before = np.empty_like(order)
    before[order] = np.roll(order, 1)
    follows = curve == curve[before]
    follows[order[0]] = False
    alone = ~follows & ~np.isin(curve, curve[follows]) & ~np.isnan(curve)
    yield alone[None], "curve", "has one point, but a curve needs two or more"
    yield (follows & (vm == vm[before]))[None], "vm_pu", "is there twice in its curve"
    yield (follows & (np.isnan(p) != np.isnan(p[before])))[None], "p_mw", "its curve mixes p_mw and i_ka"
    for column, value in (("p_mw", p), ("i_ka", i)):
        rises = follows & (value > value[before]) & (vm > vm[before])
        yield rises[None], column, "rises with voltage, which a droop curve must not"


def gains_given(units: Table, inputs: Inputs) -> Iterator[Finding]:
    """Only a power flow needs this: schemes and designs start from units without gains."""
    for gain in ("droop_hz_per_mw", "droop_pu_per_mvar"):
        yield (
            units["in_service"] & np.isnan(units[gain]),
            gain,
            "the unit has no gain: set this column, or call apply_droop_scheme or design_droop_ac",
        )


def _gains_resolvable(units: Table, inputs: Inputs) -> Iterator[Finding]:
    """The last digit of a frequency or voltage must not be worth a noticeable power."""
    sizes: dict[str, Array | float]
    if units.name == "droop_ac":
        sizes, ideal = {"droop_hz_per_mw": inputs.f_hz, "droop_pu_per_mvar": 1.0}, "an ext_grid"
    else:
        sizes, ideal = (
            {"r_droop_ohm": _nominal_kv(inputs, units["bus_dc"]) ** 2, "droop_pu_per_mw": 1.0},
            "a source_dc",
        )
    for gain, size in sizes.items():
        rounding_mw = np.finfo(float).eps * size / np.where(units[gain] > 0, units[gain], np.nan)
        if (rounding_mw > 1e-8).any():
            total_mw = sum(
                np.nansum(np.abs(inputs[table][column]) * inputs[table]["in_service"], axis=1).max()
                for table, column in _POWERS
            )
            text = f"is so small that rounding would decide the unit's power: raise it, or use {ideal}"
            yield rounding_mw > max(1e-8, 1e-5 * total_mw), gain, text


def _zip_shares(loads: Table, inputs: Inputs) -> Iterator[Finding]:
    for part in "pq":
        z, i = f"const_z_{part}_percent", f"const_i_{part}_percent"
        yield loads[z] + loads[i] > 100 + 1e-9, z, f"and {i} add up to more than 100"


def _power_factor(motors: Table, inputs: Inputs) -> Iterator[Finding]:
    yield motors["cos_phi"] > 1, "cos_phi", "must not exceed 1"


def _short_circuit_voltage(trafos: Table, inputs: Inputs) -> Iterator[Finding]:
    for side in ("",) if trafos.name == "trafo" else ("_hv", "_mv", "_lv"):
        whole, real = f"vk{side}_percent", f"vkr{side}_percent"
        too_small = (np.abs(trafos[whole]) < np.abs(trafos[real])) | (trafos[whole] == 0)
        yield too_small, whole, f"must not be zero, nor smaller than {real}"


def _switch_target(switches: Table, inputs: Inputs) -> Iterator[Finding]:
    for code, (name, ends) in enumerate(SWITCHED.values()):
        mine = switches["et"] == code
        if mine.any():
            at = locate(inputs[name].index, switches["element"][0])
            yield mine & (at < 0), "element", f"is not an index of {name}"
            if ends and len(inputs[name]):
                touches = np.any([inputs[name][end][at] == switches["bus"] for end in ends], axis=0)
                yield mine & (at >= 0) & ~touches, "bus", f"is not a bus of the {name} that it switches"


def _vsc_modes(converters: Table, inputs: Inputs) -> Iterator[Finding]:
    on, ac, dc = (converters[column] for column in ("in_service", "control_mode_ac", "control_mode_dc"))
    yield on & ~converters["controllable"], "controllable", "a vsc that is not controllable is not modelled"
    yield on & (dc > DC_POWER), "control_mode_dc", "the bipolar modes are not modelled"
    yield on & (ac == AC_SLACK) & (dc == DC_VOLTAGE), "control_mode_dc", "must be 'p_mw' for an AC slack"
    for column, is_voltage in (
        ("control_value_ac", ac != AC_REACTIVE),
        ("control_value_dc", dc == DC_VOLTAGE),
    ):
        yield on & is_voltage & (converters[column] <= 0), column, "is a voltage and must be positive"


_RULES: dict[str, tuple[Rule, ...]] = {
    "line_dc": (_line_within_one_level,),
    "droop_dc": (_one_law, _limits_overlap, _supply_side, _gains_resolvable),
    "droop_ac": (_gains_resolvable,),
    "droop_curve": (_curves_fall,),
    "load": (_zip_shares,),
    "motor": (_power_factor,),
    "trafo": (_short_circuit_voltage,),
    "trafo3w": (_short_circuit_voltage,),
    "switch": (_switch_target,),
    "vsc": (_vsc_modes,),
}
