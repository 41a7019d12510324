"""The numbers of a coupled system, by scenario."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pp_dcdroop._arrays import plain, side_by_side
from pp_dcdroop._types import Array
from pp_dcdroop.devices import AC_REACTIVE, AC_SLACK, DC_POWER, DC_VOLTAGE, vsc_resistances
from pp_dcdroop.laws import joined_laws
from pp_dcdroop.model import AcGrid, DcGrid, Demand, demand, joined, supply_node
from pp_dcdroop.powerflow._system import System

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
    """By term, as are the next four."""
    efficiency: Array
    quadratic: Array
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
    ac: AcGrid, dc: DcGrid, system: System, limited_q: Array, dc_start: Array | None
) -> SystemValues:
    """`limited_q` is NaN for a source that holds its voltage. `dc_start` has a column per DC bus."""
    others, parameters = [ac.constant], [ac.units.parameters]
    if not np.isnan(limited_q).all():
        others.append(demand(ac.sources.node, np.zeros((1, limited_q.shape[1])), -np.nan_to_num(limited_q)))
    start_vm = np.zeros((1, 0))
    if dc_start is not None:
        others += _dc_demands(ac, dc, system)
        parameters.append(dc.units.parameters[:, system.units])
        node = system.place[ac.n_nodes :]
        start_vm = np.zeros((len(dc_start), system.wiring.n_grid))
        start_vm[:, node[node >= 0]] = dc_start[:, node >= 0]

    def placed(part: Demand) -> Demand:
        return Demand(system.place[part.node], *map(plain, part[1:]))

    def by_term(values: Array) -> Array:
        return plain(side_by_side([np.zeros((1, 2 * len(ac.units))), values[:, system.units]]))

    converters = [np.zeros((1, 0))] * 5
    if vsc := ac.elements.get("vsc"):
        sets_p = (vsc["control_mode_dc"] == DC_POWER) & (vsc["control_mode_ac"] != AC_SLACK)
        q = vsc["control_value_ac"] * (vsc["control_mode_ac"] == AC_REACTIVE)
        converters = [
            plain(x[:, system.vscs]) for x in (*vsc_resistances(vsc), q, vsc["control_value_dc"] * sets_p)
        ]
    return SystemValues(
        ac.inputs.f_hz,
        _branches(ac, dc, system),
        (placed(ac.loads), placed(joined(others))),
        placed(joined([ac.shunts, ac.joint_shunts]) if len(ac.joints) else ac.shunts),
        _holds(ac, dc, system, limited_q),
        np.column_stack([np.cos(system.shift), np.sin(system.shift)]),
        system.origin,
        start_vm,
        np.zeros((1, 0)),
        plain(joined_laws(parameters)),
        by_term(dc.supply.efficiency),
        by_term(dc.supply.quadratic),
        by_term(dc.supply.f_set_hz),
        by_term(dc.supply.mw_per_hz),
        *converters,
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
    branch[len(on) :, R_FROM] = branch[len(on) :, R_TO] = 1 / dc.lines.g[0, system.dc_lines]
    branch[len(on) :, TURN_REAL] = 1
    return branch


def _dc_demands(ac: AcGrid, dc: DcGrid, system: System) -> list[Demand]:
    """DC loads, generators and leakage, and the constant part of what converters draw from their supply."""
    demands = [*dc.zip_loads.values(), *dc.constant_loads.values()]
    if (leak := dc.lines.leak).any():
        demands += [demand(node, leak, None, None, np.ones((1, len(node)))) for node in dc.lines[:2]]
    supply = supply_node(ac, dc)
    linked = system.units[supply[system.units] >= 0]
    return [
        *(part._replace(node=ac.n_nodes + part.node) for part in demands),
        demand(supply[linked], dc.supply.no_load[:, linked], dc.supply.q[:, linked]),
    ]


def _holds(ac: AcGrid, dc: DcGrid, system: System, limited_q: Array) -> Holds:
    vsc, generators = ac.inputs["vsc"], ac.generators
    works = np.isin(np.arange(len(vsc)), system.vscs) if len(vsc) else system.vscs > 0
    ac_mode, dc_mode = vsc["control_mode_ac"][0], vsc["control_mode_dc"][0]
    dc_nodes = ac.n_nodes + np.append(dc.sources.node, vsc["bus_dc"])
    node = system.place[np.concatenate([ac.sources.node, ac.node("vsc"), dc_nodes])]
    on = [
        ac.sources.on[0],
        works & (ac_mode != AC_REACTIVE),
        dc.sources.on[0],
        works & (dc_mode == DC_VOLTAGE),
    ]
    used = np.concatenate(on) & (node >= 0)
    others = np.repeat([PINS_NOTHING, PINS_DC, PINS_NOTHING], [len(vsc), len(dc.sources.node), len(vsc)])
    pins = np.append(np.where(ac.is_slack, PINS_BOTH, PINS_VOLTAGE), others)
    held = ac.sources.vm * np.isnan(limited_q)
    vm = side_by_side([held, vsc["control_value_ac"], dc.sources.vm, vsc["control_value_dc"]])[:, used]
    va = side_by_side([generators.va * ac.network.has_angles, np.zeros((1, len(others)))])[:, used]
    gives_angle = np.append(generators.gives_angle, np.zeros(len(others), bool))
    return Holds(node[used], pins[used], gives_angle[used], plain(vm), plain(np.cos(va)), plain(np.sin(va)))
