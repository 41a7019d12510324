"""Every column that the package reads or writes, declared once.

The create functions, the input checks, the scenario rules and the reference page all come from here.
"""

from __future__ import annotations

from math import nan

from pp_dcdroop.tables._columns import (
    IN_SERVICE,
    SCALING,
    VN_KV,
    VOLTAGE_LIMITS,
    Column,
    TableSchema,
    limits,
    reference,
)
from pp_dcdroop.tables._schema_ac import PANDAPOWER_AC

_BUS_DC = reference("bus_dc", "bus_dc")
_BUS = reference("bus", "bus")
_VM_SET = Column("vm_set_pu", "positive", nan, "voltage at which it gives its set output", initial=1.0)

_DC = (
    TableSchema(
        "bus_dc",
        "A DC bus.",
        (
            VN_KV,
            *VOLTAGE_LIMITS,
            Column("c_farad", "non_negative", nan, "capacitance, for the dynamics", varies=False),
            IN_SERVICE,
        ),
        ("vm_pu", "p_mw"),
    ),
    TableSchema(
        "line_dc",
        "One resistor of `r_ohm_per_km * length_km / parallel`: give a two-wire cable its loop resistance. "
        "A line of zero resistance joins its buses.",
        (
            reference("from_bus_dc", "bus_dc"),
            reference("to_bus_dc", "bus_dc"),
            Column("length_km", "non_negative", None, "length"),
            Column("r_ohm_per_km", "non_negative", None, "resistance"),
            Column("g_us_per_km", "non_negative", 0.0, "leakage, half of it at each end"),
            Column("parallel", "positive", None, "number of equal lines side by side"),
            Column("max_i_ka", "positive", nan, "rated current of one of them", limit="max"),
            Column("df", "positive", 1.0, "derating factor on `max_i_ka`"),
            Column("max_loading_percent", "non_negative", 100.0, "allowed loading", limit="max"),
            Column("l_mh_per_km", "non_negative", 0.0, "inductance, for the dynamics", varies=False),
            IN_SERVICE,
        ),
        (
            *("p_from_mw", "p_to_mw", "pl_mw", "i_from_ka", "i_to_ka", "i_ka"),
            *("vm_from_pu", "vm_to_pu", "loading_percent"),
        ),
    ),
    TableSchema(
        "source_dc",
        "An ideal voltage source. Sources on one bus share its current equally.",
        (
            _BUS_DC,
            Column("vm_pu", "positive", None, "voltage that it holds"),
            *limits("i_ka", "current for optimisers and controllers; the power flow is not bound by it"),
            Column("controllable", "flag", True, "whether optimisers may move `vm_pu`", varies=False),
            IN_SERVICE,
        ),
        ("p_dc_mw", "i_ka"),
    ),
    TableSchema(
        "load_dc",
        "A ZIP load; consumption is positive.",
        (
            _BUS_DC,
            Column("p_dc_mw", "number", None, "power at nominal voltage"),
            Column("const_z_percent", "number", 0.0, "share of `p_dc_mw` that is a resistor"),
            Column("const_i_percent", "number", 0.0, "share of `p_dc_mw` that is a constant current"),
            SCALING,
            IN_SERVICE,
        ),
        ("p_dc_mw",),
    ),
    TableSchema(
        "sgen_dc",
        "A generator of constant power; injection is positive. It cannot energise an island by itself.",
        (
            _BUS_DC,
            Column("p_mw", "number", None, "power"),
            SCALING,
            Column("controllable", "flag", False, "whether `runopp_dc` may move `p_mw`", varies=False),
            *limits("p_mw", "power for `runopp_dc`"),
            IN_SERVICE,
        ),
        ("p_mw", "i_ka"),
        ours=True,
    ),
    TableSchema(
        "droop_dc",
        "A droop converter; injection is positive. "
        "It has exactly one of `r_droop_ohm`, `droop_pu_per_mw` and `curve`.",
        (
            _BUS_DC,
            _VM_SET,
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
            Column("q_mvar", "number", 0.0, "reactive power drawn from `supply_bus`"),
            Column("f_set_hz", "positive", nan, "interlink: frequency at which it adds nothing"),
            Column("droop_mw_per_hz", "non_negative", 0.0, "interlink: more injection per Hz above that"),
            IN_SERVICE,
        ),
        ("p_mw", "i_ka", "vm_pu", "loading_percent", "at_limit", "p_supply_mw", "q_supply_mvar", "pl_mw"),
        ours=True,
    ),
    TableSchema(
        "droop_curve",
        "One row for each point of a curve. A curve is straight between its points, flat beyond its ends, "
        "and never rises with voltage. All its points give `p_mw`, or all give `i_ka`.",
        (
            Column("curve", "number", None, "id of the curve", varies=False),
            Column("vm_pu", "positive", None, "voltage", varies=False),
            Column("p_mw", "number", nan, "power injected there", varies=False),
            Column("i_ka", "number", nan, "current injected there", varies=False),
        ),
        ours=True,
    ),
)

_DROOP_AC = TableSchema(
    "droop_ac",
    "An AC unit with P-f and Q-V droop; injection is positive. "
    "Its gains may stay empty until a scheme or a design fills them.",
    (
        _BUS,
        Column("f_set_hz", "positive", nan, "frequency at which it gives `p_set_mw`; empty is `net.f_hz`"),
        Column("droop_hz_per_mw", "positive", nan, "frequency lost per MW"),
        Column("p_set_mw", "number", 0.0, "power at `f_set_hz`"),
        Column("vm_set_pu", "positive", 1.0, "voltage at which it gives `q_set_mvar`"),
        Column("droop_pu_per_mvar", "positive", nan, "voltage lost per Mvar"),
        Column("q_set_mvar", "number", 0.0, "reactive power at `vm_set_pu`"),
        *limits("p_mw", "power"),
        *limits("q_mvar", "reactive power"),
        IN_SERVICE,
    ),
    ("p_mw", "q_mvar", "vm_pu", "f_hz", "p_at_limit", "q_at_limit"),
    ours=True,
)

SCHEMA: dict[str, TableSchema] = {table.name: table for table in (*_DC, _DROOP_AC, *PANDAPOWER_AC)}

FLAG_RESULTS = frozenset({"at_limit", "p_at_limit", "q_at_limit"})
"""The result columns that hold True or False."""
