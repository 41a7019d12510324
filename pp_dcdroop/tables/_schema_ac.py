"""The columns that are read from pandapower's AC buses and branches. Its manual gives their meaning.

What only goes into the admittance matrix is listed to be checked, and cannot vary between scenarios.
"""

from __future__ import annotations

from dataclasses import replace
from math import nan

from pp_dcdroop.tables._columns import (
    IN_SERVICE,
    VN_KV,
    VOLTAGE_LIMITS,
    Column,
    TableSchema,
    choice_column,
    each,
    fixed,
    pandapower_table,
    reference,
)

SWITCHED: dict[str, tuple[str, tuple[str, ...]]] = {
    "b": ("bus", ()),
    "l": ("line", ("from_bus", "to_bus")),
    "t": ("trafo", ("hv_bus", "lv_bus")),
    "t3": ("trafo3w", ("hv_bus", "mv_bus", "lv_bus")),
}
"""For each `et` of a switch: the table of its element, and that table's bus columns."""
_FLOWS = "p_from_mw q_from_mvar p_to_mw q_to_mvar"
_LOADING = Column("max_loading_percent", "non_negative", 100.0, limit="max")

PANDAPOWER_AC = (
    TableSchema(
        "bus",
        "",
        (VN_KV, *VOLTAGE_LIMITS, replace(IN_SERVICE, varies=False)),
        ("vm_pu", "va_degree", "p_mw", "q_mvar"),
    ),
    pandapower_table(
        "line",
        "from_bus to_bus",
        [
            *fixed("non_negative", "length_km"),
            # Equivalents of larger grids have negative values here.
            *fixed("number", "r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km"),
            *fixed("positive", "parallel"),
            *each("positive", "df", 1.0),
            Column("max_i_ka", "non_negative", nan, limit="max"),
            _LOADING,
        ],
        f"{_FLOWS} pl_mw ql_mvar i_from_ka i_to_ka i_ka vm_from_pu va_from_degree vm_to_pu va_to_degree "
        "loading_percent",
    ),
    pandapower_table(
        "trafo",
        "hv_bus lv_bus",
        [
            *fixed("positive", "sn_mva vn_hv_kv vn_lv_kv parallel df"),
            *fixed("number", "vk_percent vkr_percent pfe_kw i0_percent"),
            _LOADING,
        ],
        "p_hv_mw q_hv_mvar p_lv_mw q_lv_mvar pl_mw ql_mvar i_hv_ka i_lv_ka vm_hv_pu va_hv_degree vm_lv_pu "
        "va_lv_degree loading_percent",
    ),
    pandapower_table(
        "trafo3w",
        "hv_bus mv_bus lv_bus",
        [
            *fixed("positive", "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv"),
            *fixed("number", "vk_hv_percent vk_mv_percent vk_lv_percent pfe_kw i0_percent"),
            *fixed("number", "vkr_hv_percent vkr_mv_percent vkr_lv_percent"),
            _LOADING,
        ],
        "p_hv_mw q_hv_mvar p_mv_mw q_mv_mvar p_lv_mw q_lv_mvar pl_mw ql_mvar i_hv_ka i_mv_ka i_lv_ka "
        "vm_hv_pu va_hv_degree vm_mv_pu va_mv_degree vm_lv_pu va_lv_degree va_internal_degree "
        "vm_internal_pu loading_percent",
    ),
    pandapower_table(
        "impedance",
        "from_bus to_bus",
        [
            *fixed("number", "rft_pu xft_pu rtf_pu xtf_pu"),
            *fixed("number", "gf_pu bf_pu gt_pu bt_pu", 0.0),
            *fixed("positive", "sn_mva"),
        ],
        f"{_FLOWS} pl_mw ql_mvar i_from_ka i_to_ka",
    ),
    TableSchema(
        "switch",
        "",
        (
            reference("bus", "bus"),
            *fixed("number", "element"),
            choice_column("et", *SWITCHED),
            *fixed("flag", "closed"),
            *fixed("non_negative", "z_ohm", 0.0),
            *fixed("bound", "in_ka", nan),
        ),
        ("i_ka", "loading_percent", *_FLOWS.split()),
    ),
)
