"""The columns that are read from pandapower's AC tables. pandapower's manual gives their meaning.

What only goes into the admittance matrix is listed to be checked, and cannot vary between scenarios.
"""

from __future__ import annotations

from dataclasses import replace
from math import nan

from pp_dcdroop.tables._columns import IN_SERVICE, VN_KV, VOLTAGE_LIMITS, Column, Kind, TableSchema, reference

SWITCHED: dict[str, tuple[str, tuple[str, ...]]] = {
    "b": ("bus", ()),
    "l": ("line", ("from_bus", "to_bus")),
    "t": ("trafo", ("hv_bus", "lv_bus")),
    "t3": ("trafo3w", ("hv_bus", "mv_bus", "lv_bus")),
}
"""For each `et` of a switch: the table of its element, and that table's bus columns."""
AC_VOLTAGE, AC_REACTIVE, AC_SLACK = range(3)
DC_VOLTAGE, DC_POWER = range(2)
"""The modes of a `vsc`, as `control_mode_ac` and `control_mode_dc` are read."""


def _each(kind: Kind, names: str, default: float | None = None, varies: bool = True) -> list[Column]:
    return [Column(name, kind, default, varies=varies) for name in names.split()]


def _fixed(kind: Kind, names: str, default: float | None = None) -> list[Column]:
    return _each(kind, names, default, varies=False)


def _choice(name: str, *choices: str) -> Column:
    return Column(name, "choice", None, varies=False, choices=choices)


def _table(name: str, buses: str, columns: list[Column], results: str) -> TableSchema:
    references = [reference(bus, "bus_dc" if bus == "bus_dc" else "bus") for bus in buses.split()]
    return TableSchema(name, "", (*references, *columns, IN_SERVICE), tuple(results.split()))


_PQ = "p_mw q_mvar"
_FLOWS = "p_from_mw q_from_mvar p_to_mw q_to_mvar"
_BOUNDS = [
    *_each("bound", "min_p_mw max_p_mw min_q_mvar max_q_mvar", nan),
    *_fixed("flag", "reactive_capability_curve", False),
]
_LOADING = Column("max_loading_percent", "non_negative", 100.0, limit="max")
_WARD = _each("number", "ps_mw qs_mvar pz_mw qz_mvar")
_PHASES = _each("number", "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling")

PANDAPOWER_AC = (
    TableSchema(
        "bus",
        "",
        (VN_KV, *VOLTAGE_LIMITS, replace(IN_SERVICE, varies=False)),
        ("vm_pu", "va_degree", "p_mw", "q_mvar"),
    ),
    _table(
        "line",
        "from_bus to_bus",
        [
            *_fixed("non_negative", "length_km"),
            # Equivalents of larger grids have negative values here.
            *_fixed("number", "r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km"),
            *_fixed("positive", "parallel"),
            *_each("positive", "df", 1.0),
            Column("max_i_ka", "non_negative", nan, limit="max"),
            _LOADING,
        ],
        f"{_FLOWS} pl_mw ql_mvar i_from_ka i_to_ka i_ka vm_from_pu va_from_degree vm_to_pu va_to_degree "
        "loading_percent",
    ),
    _table(
        "trafo",
        "hv_bus lv_bus",
        [
            *_fixed("positive", "sn_mva vn_hv_kv vn_lv_kv parallel df"),
            *_fixed("number", "vk_percent vkr_percent pfe_kw i0_percent"),
            _LOADING,
        ],
        "p_hv_mw q_hv_mvar p_lv_mw q_lv_mvar pl_mw ql_mvar i_hv_ka i_lv_ka vm_hv_pu va_hv_degree vm_lv_pu "
        "va_lv_degree loading_percent",
    ),
    _table(
        "trafo3w",
        "hv_bus mv_bus lv_bus",
        [
            *_fixed("positive", "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv"),
            *_fixed("number", "vk_hv_percent vk_mv_percent vk_lv_percent pfe_kw i0_percent"),
            *_fixed("number", "vkr_hv_percent vkr_mv_percent vkr_lv_percent"),
            _LOADING,
        ],
        "p_hv_mw q_hv_mvar p_mv_mw q_mv_mvar p_lv_mw q_lv_mvar pl_mw ql_mvar i_hv_ka i_mv_ka i_lv_ka "
        "vm_hv_pu va_hv_degree vm_mv_pu va_mv_degree vm_lv_pu va_lv_degree va_internal_degree "
        "vm_internal_pu loading_percent",
    ),
    _table(
        "impedance",
        "from_bus to_bus",
        [
            *_fixed("number", "rft_pu xft_pu rtf_pu xtf_pu"),
            *_fixed("number", "gf_pu bf_pu gt_pu bt_pu", 0.0),
            *_fixed("positive", "sn_mva"),
        ],
        f"{_FLOWS} pl_mw ql_mvar i_from_ka i_to_ka",
    ),
    TableSchema(
        "switch",
        "",
        (
            reference("bus", "bus"),
            *_fixed("number", "element"),
            _choice("et", *SWITCHED),
            *_fixed("flag", "closed"),
            *_fixed("non_negative", "z_ohm", 0.0),
            *_fixed("bound", "in_ka", nan),
        ),
        ("i_ka", "loading_percent", *_FLOWS.split()),
    ),
    _table(
        "load",
        "bus",
        [
            *_each("number", f"{_PQ} scaling"),
            *_each("number", "const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent", 0.0),
        ],
        _PQ,
    ),
    _table("sgen", "bus", [*_each("number", f"{_PQ} scaling"), *_BOUNDS], _PQ),
    _table("storage", "bus", _each("number", f"{_PQ} scaling"), _PQ),
    _table(
        "motor",
        "bus",
        [
            *_each("number", "pn_mech_mw loading_percent scaling"),
            *_each("positive", "cos_phi efficiency_percent"),
        ],
        _PQ,
    ),
    _table("asymmetric_load", "bus", _PHASES, _PQ),
    _table("asymmetric_sgen", "bus", _PHASES, _PQ),
    _table(
        "shunt",
        "bus",
        [
            *_each("number", f"{_PQ} step"),
            *_fixed("positive", "vn_kv", nan),
            *_fixed("flag", "step_dependency_table", False),
            *_fixed("number", "id_characteristic_table", nan),
        ],
        f"{_PQ} vm_pu",
    ),
    _table("ward", "bus", _WARD, f"{_PQ} vm_pu"),
    _table(
        "xward",
        "bus",
        [
            *_WARD,
            *_fixed("number", "r_ohm x_ohm"),
            *_each("positive", "vm_pu"),
            *_each("number", "slack_weight", 0.0),
        ],
        f"{_PQ} vm_pu va_internal_degree vm_internal_pu",
    ),
    _table(
        "ext_grid",
        "bus",
        [*_each("positive", "vm_pu"), *_each("number", "va_degree"), *_each("number", "slack_weight", 1.0)],
        _PQ,
    ),
    _table(
        "gen",
        "bus",
        [
            *_each("number", "p_mw scaling"),
            *_each("positive", "vm_pu"),
            *_each("number", "slack_weight", 0.0),
            *_fixed("flag", "slack", False),
            *_BOUNDS,
        ],
        f"{_PQ} va_degree vm_pu",
    ),
    _table(
        "dcline",
        "from_bus to_bus",
        [
            *_each("number", "p_mw loss_percent loss_mw"),
            *_each("positive", "vm_from_pu vm_to_pu"),
            *_each("bound", "max_p_mw min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar", nan),
        ],
        f"{_FLOWS} pl_mw vm_from_pu va_from_degree vm_to_pu va_to_degree",
    ),
    _table(
        "vsc",
        "bus bus_dc",
        [
            *_each("non_negative", "r_ohm r_dc_ohm"),
            *_each("number", "x_ohm control_value_ac control_value_dc"),
            *_each("non_negative", "pl_dc_mw", 0.0),
            _choice("control_mode_ac", "vm_pu", "q_mvar", "slack"),
            _choice("control_mode_dc", "vm_pu", "p_mw", "vm_pu_diff_p", "vm_pu_diff_m"),
            *_fixed("flag", "controllable", True),
        ],
        f"{_PQ} p_dc_mw vm_internal_pu va_internal_degree vm_pu va_degree vm_internal_dc_pu vm_dc_pu",
    ),
)
