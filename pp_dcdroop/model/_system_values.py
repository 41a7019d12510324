"""The numbers of a coupled system, by scenario."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.model._ac import AcGrid, Demand, constant_demand, joined, side_by_side
from pp_dcdroop.model._dc import DcGrid, plain
from pp_dcdroop.model._links import supply_node
from pp_dcdroop.model._system import System
from pp_dcdroop.tables import AC_REACTIVE, AC_SLACK, DC_POWER, DC_VOLTAGE

R_FROM, X_FROM, R_TO, X_TO, G_FROM, B_FROM, G_TO, B_TO, TURN_REAL, TURN_IMAGINARY, IS_COIL = range(11)
"""A branch: series impedance and shunt at each end, 1 over its tap, and 1 unless it is a series capacitor."""
PINS_VOLTAGE, PINS_BOTH, PINS_DC, PINS_NOTHING = range(4)
"""What a hold keeps rigid. The holds of a `vsc` only start a voltage, which its equations then keep."""


class Holds(NamedTuple):
    """Nodes whose voltage is given; `vm` is 0 for a hold that has let go."""

    node: Array
    pins: Array
    gives_angle: Array
    vm: Array
    cos: Array
    sin: Array


class SystemValues(NamedTuple):
    """Arrays over elements have one row or a row per scenario. An element on node -1 takes no part."""

    f_hz: float
    branch: Array
    demands: tuple[Demand, Demand]
    shunts: Demand
    holds: Holds
    turn: Array
    """By grid node: the cosine and sine of its angle over its origin."""
    origin: Array
    start_vm: Array
    """By grid node, or without columns: a voltage to start from, 0 for none."""
    warm: Array
    """Two numbers by node, or without columns: a state to start from instead, NaN for none."""
    parameters: Array
    """By term, as are the next three."""
    efficiency: Array
    f_set_hz: Array
    mw_per_hz: Array
    vsc_r: Array
    vsc_r_dc: Array
    vsc_g_dc: Array
    vsc_q: Array
    """The powers that a `vsc` starts from, and keeps if they are its set points."""
    vsc_p_dc: Array


def take_scenarios(values: Any, rows: Array) -> Any:
    """Some scenarios of a `SystemValues`, or of one of its parts."""
    if isinstance(values, np.ndarray):
        return values[rows] if values.ndim > 1 and len(values) > 1 else values
    if not isinstance(values, tuple):
        return values
    shared = (values.branch, values.turn) if isinstance(values, SystemValues) else ()
    parts = [part if any(part is x for x in shared) else take_scenarios(part, rows) for part in values]
    return type(values)(*parts) if hasattr(values, "_fields") else tuple(parts)


def system_values(
    ac: AcGrid, dc: DcGrid, system: System, gen_q: Array, dc_start: Array | None
) -> SystemValues:
    """`gen_q` is NaN for a generator that holds its voltage. `dc_start` has a column per DC bus."""
    inputs, n_ac = ac.inputs, ac.n_nodes
    units, vsc = inputs["droop_dc"], inputs["vsc"]
    others, parameters = [ac.constant], [ac.parameters]
    if not np.isnan(gen_q).all():
        others.append(constant_demand(ac.node("gen"), np.zeros((1, gen_q.shape[1])), -np.nan_to_num(gen_q)))
    start_vm = np.zeros((1, 0))
    if dc_start is not None:
        others += _dc_demands(ac, dc, system)
        parameters.append(dc.parameters[:, system.units])
        node = system.place[n_ac + dc.topology.bus_node]
        start_vm = np.zeros((len(dc_start), system.wiring.n_grid))
        start_vm[:, node[node >= 0]] = dc_start[:, node >= 0]
    rows = max(map(len, parameters))

    def placed(demand: Demand) -> Demand:
        return Demand(system.place[demand.node], *map(plain, demand[1:]))

    def by_term(values: Array) -> Array:
        return plain(side_by_side([np.zeros((1, 2 * len(inputs["droop_ac"]))), values[:, system.units]]))

    ac_kv, dc_kv = inputs["bus"]["vn_kv"][:, vsc["bus"]], inputs["bus_dc"]["vn_kv"][:, vsc["bus_dc"]]
    sets_p = (vsc["control_mode_dc"] == DC_POWER) & (vsc["control_mode_ac"] != AC_SLACK)
    converters = (
        vsc["r_ohm"] / ac_kv**2,
        vsc["r_dc_ohm"] / dc_kv**2,
        vsc["pl_dc_mw"],
        vsc["control_value_ac"] * (vsc["control_mode_ac"] == AC_REACTIVE),
        vsc["control_value_dc"] * sets_p,
    )
    return SystemValues(
        inputs.f_hz,
        _branches(ac, dc, system),
        (placed(ac.loads), placed(joined(others))),
        placed(joined([ac.shunts, ac.joint_shunts]) if len(ac.joints) else ac.shunts),
        _holds(ac, dc, system, gen_q),
        np.column_stack([np.cos(system.shift), np.sin(system.shift)]),
        system.origin,
        start_vm,
        np.zeros((1, 0)),
        plain(np.concatenate([np.broadcast_to(p, (rows, *p.shape[1:])) for p in parameters], axis=1)),
        by_term(units["efficiency_percent"] / 100),
        by_term(np.nan_to_num(units["f_set_hz"])),
        by_term(units["droop_mw_per_hz"]),
        *(plain(values[:, system.vscs]) for values in converters),
    )


def _branches(ac: AcGrid, dc: DcGrid, system: System) -> Array:
    network, on = ac.network, system.ac_branches
    branch = np.zeros((len(on) + len(system.dc_lines), IS_COIL + 1))
    for field, values in (
        (R_FROM, network.z_from[on]),
        (R_TO, network.z_to[on]),
        (G_FROM, network.shunt_from[on]),
        (G_TO, network.shunt_to[on]),
        (TURN_REAL, 1 / network.tap[on]),
    ):
        branch[: len(on), field], branch[: len(on), field + 1] = values.real, values.imag
    branch[: len(on), IS_COIL] = network.is_coil[on]
    branch[len(on) :, R_FROM] = branch[len(on) :, R_TO] = 1 / dc.values.line_g[0, system.dc_lines]
    branch[len(on) :, TURN_REAL] = 1
    return branch


def _dc_demands(ac: AcGrid, dc: DcGrid, system: System) -> list[Demand]:
    """DC loads, generators and leakage, and the constant part of what converters draw from their supply."""
    at, x, units = dc.topology, dc.values, ac.inputs["droop_dc"]

    def demand(node: Array, p: Array, i: Array | float, z: Array | float) -> Demand:
        none = np.zeros((1, len(node)))
        return Demand(ac.n_nodes + node, p, none, none + i, none + z, none, none)

    demands = [demand(at.load_node, x.load_size, x.load_i, x.load_z), demand(at.sgen_node, -x.sgen_p, 0, 0)]
    if x.line_leak.any():
        demands += [demand(node, x.line_leak, 0, 1) for node in (at.line_from, at.line_to)]
    supply = supply_node(ac, dc)
    linked = system.units[supply[system.units] >= 0]
    return [
        *demands,
        constant_demand(supply[linked], units["no_load_mw"][:, linked], units["q_mvar"][:, linked]),
    ]


def _holds(ac: AcGrid, dc: DcGrid, system: System, gen_q: Array) -> Holds:
    holders, vsc, place = ac.holders, ac.inputs["vsc"], system.place
    vm = holders.vm
    if not np.isnan(gen_q).all():
        around = (np.ones((1, len(ac.inputs[table]))) for table in ("ext_grid", "xward"))
        vm = vm * side_by_side([next(around), np.isnan(gen_q), next(around)])
    works = np.isin(np.arange(len(vsc)), system.vscs)
    ac_mode, dc_mode = vsc["control_mode_ac"][0], vsc["control_mode_dc"][0]
    dc_nodes = ac.n_nodes + np.append(dc.topology.source_node, dc.topology.bus_node[vsc["bus_dc"]])
    node = place[np.concatenate([holders.node, ac.node("vsc"), dc_nodes])]
    n_sources = dc.values.source_v.shape[1]
    on = [
        holders.on,
        works & (ac_mode != AC_REACTIVE),
        dc.values.source_v[0] > 0,
        works & (dc_mode == DC_VOLTAGE),
    ]
    used = np.concatenate(on) & (node >= 0)
    others = np.repeat([PINS_NOTHING, PINS_DC, PINS_NOTHING], [len(vsc), n_sources, len(vsc)])
    pins = np.append(np.where(holders.is_slack, PINS_BOTH, PINS_VOLTAGE), others)
    vm = side_by_side([vm, vsc["control_value_ac"], dc.values.source_v, vsc["control_value_dc"]])[:, used]
    va = side_by_side([holders.va, np.zeros((1, len(others)))])[:, used]
    gives_angle = np.arange(len(node)) < len(ac.inputs["ext_grid"])
    return Holds(node[used], pins[used], gives_angle[used], plain(vm), plain(np.cos(va)), plain(np.sin(va)))
