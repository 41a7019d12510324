"""Every column that the package reads or writes, declared once. Each device adds its own table.

The create functions, the input checks, the scenario rules and the reference page all come from here.
"""

from __future__ import annotations

from math import nan

from pp_dcdroop.tables._columns import (
    IN_SERVICE,
    VN_KV,
    VOLTAGE_LIMITS,
    Column,
    TableSchema,
    reference,
)
from pp_dcdroop.tables._schema_ac import PANDAPOWER_AC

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
)

_ORDER = (
    *("bus_dc", "line_dc", "source_dc", "load_dc", "sgen_dc", "droop_dc", "droop_curve", "droop_ac", "bus"),
    *("line", "trafo", "trafo3w", "impedance", "switch", "load", "sgen", "storage", "motor"),
    *("asymmetric_load", "asymmetric_sgen", "shunt", "ward", "xward", "ext_grid", "gen", "dcline", "vsc"),
)
"""The order of sheets and messages that users know. Further tables follow."""

SCHEMA: dict[str, TableSchema] = {table.name: table for table in (*_DC, *PANDAPOWER_AC)}


def declare(table: TableSchema) -> None:
    """Add a device's table."""
    known = SCHEMA | {table.name: table}
    SCHEMA.clear()
    SCHEMA.update({name: known[name] for name in (*_ORDER, *known) if name in known})


FLAG_RESULTS = frozenset({"at_limit", "p_at_limit", "q_at_limit"})
"""The result columns that hold True or False."""


def is_later_result(table: str, column: str) -> bool:
    """Whether a net of the first format goes without this result column."""
    return column in ("soc_percent", "shed_mw", "curtailed_mw") or (table, column) == ("droop_ac", "pl_mw")
