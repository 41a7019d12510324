"""The DC side of a coupled solve: where it starts, and what the converters carry in the end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.laws import BASE, SET, supply_power, tabulate
from pp_dcdroop.model import (
    AC_POWER,
    DC_POWER,
    AcGrid,
    AcState,
    DcGrid,
    DcState,
    Supplied,
    System,
    complex_sum_at,
    is_linked,
    plain,
    side_by_side,
    sum_at,
)
from pp_dcdroop.powerflow import _dc
from pp_dcdroop.tables import AC_SLACK, DC_VOLTAGE

_MOST_SWEEPS = 8


def _at_frequency(dc: DcGrid, f_hz: Array | float) -> DcGrid:
    """The grid with each interlink's set power moved by the frequency on its supply side."""
    units = dc.inputs["droop_dc"]
    more = np.nan_to_num(units["droop_mw_per_hz"] * (f_hz - units["f_set_hz"]))
    if not more.any():
        return dc
    parameters = np.repeat(dc.parameters, max(len(more) // len(dc.parameters), 1), axis=0)
    parameters[:, :, BASE] += more
    return replace(dc, parameters=parameters)


def _drawn(state: DcState, live: Supplied) -> Array:
    """What each unit takes from its supply side; zero for one that is off or has none."""
    units = state.grid.inputs["droop_dc"]
    factors = np.broadcast_arrays(state.unit_p, units["efficiency_percent"] / 100, units["no_load_mw"])
    return supply_power(*(np.array(x, order="C") for x in factors)) * (
        live.unit & is_linked(state.grid.inputs)
    )


def standing_alone(dc: DcGrid, live: Supplied, drawn: Array) -> DcGrid:
    """The DC grids at nominal frequency, with converters as loads and sources."""
    at, x, units, vsc = dc.topology, dc.values, dc.inputs["droop_dc"], dc.inputs["vsc"]
    from_dc, vsc_node = units["supply_bus_dc"] >= 0, at.bus_node[vsc["bus_dc"]]
    holds = live.vsc & (vsc["control_mode_dc"] == DC_VOLTAGE)
    sets_power = live.vsc & ~holds & (vsc["control_mode_ac"] != AC_SLACK)
    topology = at._replace(
        sgen_node=np.concatenate([at.sgen_node, at.bus_node[units["supply_bus_dc"][from_dc]], vsc_node]),
        source_node=np.append(at.source_node, vsc_node),
    )
    values = x._replace(
        sgen_p=plain(side_by_side([x.sgen_p, -drawn[:, from_dc], -vsc["control_value_dc"] * sets_power])),
        source_v=plain(side_by_side([x.source_v, vsc["control_value_dc"] * holds])),
    )
    return replace(_at_frequency(dc, dc.inputs.f_hz), topology=topology, values=values)


def sweep(ac: AcGrid, dc: DcGrid, live: Supplied) -> tuple[DcGrid, Array, bool]:
    """Solve the DC grids alone, passing each DC/DC converter's power up to its supply until it stands.

    Returns the last grid, its voltages, and whether the powers came to rest.
    """
    drawn, from_dc = np.zeros((1, len(live.unit))), dc.inputs["droop_dc"]["supply_bus_dc"] >= 0
    for _ in range(_MOST_SWEEPS):
        grid = standing_alone(dc, live, drawn)
        state = _dc.solve(grid, ac.options)[0]
        before, drawn = drawn, _drawn(state, live) * from_dc
        if np.allclose(drawn, before, rtol=1e-9, atol=1e-15):
            return grid, state.vm, True
    return grid, state.vm, False


def dc_starts(ac: AcGrid, dc: DcGrid, live: Supplied) -> tuple[Array, Array, bool]:
    """The voltages of the DC grids alone, voltages above those, and whether the sweeps came to rest."""
    _, vm, at_rest = sweep(ac, dc, live)
    top = np.max(dc.parameters[:, live.unit, SET], axis=1, initial=1.0)[:, None]
    return np.where(vm > 0, vm, top), np.fmax(vm, top), at_rest


def settle(ac: AcState, dc: DcGrid, live: Supplied, system: System, nodes: Array) -> DcState:
    """The DC state of a coupled solution. It also adds the converters' powers to `ac`."""
    inputs, units, vsc = dc.inputs, dc.inputs["droop_dc"], dc.inputs["vsc"]
    place = system.place[ac.grid.n_nodes + dc.topology.bus_node]
    vm = np.where(place >= 0, nodes.real.take(place, axis=1), np.nan)
    from_ac, from_dc = units["supply_bus"] >= 0, units["supply_bus_dc"] >= 0
    f_hz = np.full((len(vm), len(units)), np.nan)
    f_hz[:, from_ac] = ac.hz_at(ac.grid.network.bus_node[units["supply_bus"][from_ac]])
    moved = _at_frequency(dc, f_hz)
    state = _dc.state_at(dc, tabulate(moved.parameters, dc.curves), vm)

    p = _drawn(state, live)
    q = units["q_mvar"] * live.unit + 0 * p
    s, p_dc = np.zeros((len(vm), len(vsc)), complex), np.zeros((len(vm), len(vsc)))
    s[:, system.vscs] = nodes[:, system.wiring.vsc[:, AC_POWER]]
    p_dc[:, system.vscs] = nodes[:, system.wiring.vsc[:, DC_POWER]].real
    buses = np.append(units["supply_bus"][from_ac], vsc["bus"])
    ac.link_s = complex_sum_at(buses, np.hstack([(p + 1j * q)[:, from_ac], s]), len(inputs["bus"]))
    ac.vsc = _vsc_columns(ac, live, s, p_dc, vm[:, vsc["bus_dc"]])
    buses = np.append(units["supply_bus_dc"][from_dc], vsc["bus_dc"])
    link_p = sum_at(buses, np.hstack([p[:, from_dc], p_dc]), vm.shape[1])
    linked = from_ac | from_dc
    return replace(state, link_p=link_p, supply=(np.where(linked, p, np.nan), np.where(linked, q, np.nan)))


def _vsc_columns(ac: AcState, live: Supplied, s: Array, p_dc: Array, vm_dc: Array) -> dict[str, Array]:
    inputs, vsc, node = ac.grid.inputs, ac.grid.inputs["vsc"], ac.grid.node("vsc")
    v, vm_dc = np.where(live.vsc, ac.v[:, node], np.nan), np.where(live.vsc, vm_dc, np.nan)
    sway = ac.hz_at(node) / inputs.f_hz if ac.grid.options.frequency_dependent else 1.0
    z = (vsc["r_ohm"] + 1j * vsc["x_ohm"] * sway) / inputs["bus"]["vn_kv"][:, vsc["bus"]] ** 2
    with np.errstate(invalid="ignore"):
        inside = v - z * (s / v).conj()
    r_dc = vsc["r_dc_ohm"] / inputs["bus_dc"]["vn_kv"][:, vsc["bus_dc"]] ** 2
    return {
        "p_mw": s.real,
        "q_mvar": s.imag,
        "p_dc_mw": p_dc,
        "vm_internal_pu": np.abs(inside),
        "va_internal_degree": np.angle(inside, deg=True),
        "vm_pu": np.abs(v),
        "va_degree": np.angle(v, deg=True),
        "vm_internal_dc_pu": vm_dc - r_dc * (p_dc / vm_dc - vsc["pl_dc_mw"] * vm_dc),
        "vm_dc_pu": vm_dc,
    }
