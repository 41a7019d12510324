"""The DC side of a coupled solve: where it starts, and what the converters carry in the end."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._arrays import plain, side_by_side, sum_at
from pp_dcdroop._types import Array
from pp_dcdroop.devices import AC_SLACK, DC_VOLTAGE
from pp_dcdroop.laws import SET, shifted, supply_draws
from pp_dcdroop.model import AcState, DcState, Supplied, VscFlows
from pp_dcdroop.powerflow import _dc
from pp_dcdroop.powerflow._dc_layout import DcLayout
from pp_dcdroop.powerflow._system import AC_PQ, DC_P, System

_MOST_SWEEPS = 8


def _added(dc: DcLayout, f_hz: Array | float) -> Array:
    """By unit: the set power that an interlink gains by the frequency on its supply side."""
    return np.nan_to_num(dc.grid.supply.mw_per_hz * (f_hz - dc.grid.supply.f_set_hz))


def _drawn(state: DcState, live: Supplied) -> Array:
    """What each unit takes from its supply side; zero for one that is off or has none."""
    supply = state.grid.supply
    drawn = supply_draws(state.unit_p, supply.efficiency, supply.quadratic)[0]
    return (drawn + supply.no_load) * (live.unit & state.grid.is_linked)


def standing_alone(dc: DcLayout, live: Supplied, drawn: Array) -> DcLayout:
    """The DC grids at nominal frequency, with converters as loads and sources."""
    at, x, vsc, supply = dc.topology, dc.values, dc.grid.inputs["vsc"], dc.grid.supply.bus_dc
    from_dc, vsc_node = supply >= 0, at.bus_node[vsc["bus_dc"]]
    holds = live.vsc & (vsc["control_mode_dc"] == DC_VOLTAGE)
    sets_power = live.vsc & ~holds & (vsc["control_mode_ac"] != AC_SLACK)
    topology = at._replace(
        constant_node=np.concatenate([at.constant_node, at.bus_node[supply[from_dc]], vsc_node]),
        source_node=np.append(at.source_node, vsc_node),
    )
    values = x._replace(
        constant_p=plain(
            side_by_side([x.constant_p, drawn[:, from_dc], vsc["control_value_dc"] * sets_power])
        ),
        source_v=plain(side_by_side([x.source_v, vsc["control_value_dc"] * holds])),
    )
    return DcLayout(dc.grid, topology, values, shifted(dc.parameters, _added(dc, dc.grid.inputs.f_hz)))


def sweep(dc: DcLayout, live: Supplied) -> tuple[DcLayout, Array, bool]:
    """Solve the DC grids alone, passing each DC/DC converter's power up to its supply until it stands.

    Returns the last layout, its voltages, and whether the powers came to rest.
    """
    drawn, from_dc = np.zeros((1, len(live.unit))), dc.grid.supply.bus_dc >= 0
    for _ in range(_MOST_SWEEPS):
        alone = standing_alone(dc, live, drawn)
        state = _dc.solve(alone, dc.grid.options)[0]
        before, drawn = drawn, _drawn(state, live) * from_dc
        if np.allclose(drawn, before, rtol=1e-9, atol=1e-15):
            return alone, state.vm, True
    return alone, state.vm, False


def dc_starts(dc: DcLayout, live: Supplied) -> tuple[Array, Array, bool]:
    """The voltages of the DC grids alone, voltages above those, and whether the sweeps came to rest."""
    _, vm, at_rest = sweep(dc, live)
    top = np.max(dc.parameters[:, live.unit, SET], axis=1, initial=1.0)[:, None]
    return np.where(vm > 0, vm, top), np.fmax(vm, top), at_rest


def settle(ac: AcState, dc: DcLayout, live: Supplied, system: System, nodes: Array) -> DcState:
    """The DC state of a coupled solution. It also adds the converters' powers to `ac`."""
    grid, supply, vsc = dc.grid, dc.grid.supply, dc.grid.inputs["vsc"]
    place = system.place[ac.grid.n_nodes :]
    vm = np.where(place >= 0, nodes.real.take(place, axis=1), np.nan)
    from_ac, from_dc = supply.bus >= 0, supply.bus_dc >= 0
    f_hz = np.full((len(vm), len(grid.units)), np.nan)
    f_hz[:, from_ac] = ac.hz_at(ac.grid.bus_node[supply.bus[from_ac]])
    state = DcState(grid, vm, working=(live.unit[None], _added(dc, f_hz)))
    state.known_laws = state.laws
    p = _drawn(state, live)
    q = supply.q * live.unit + 0 * p

    s, p_dc = np.zeros((len(vm), len(vsc)), complex), np.zeros((len(vm), len(vsc)))
    s[:, system.vscs] = nodes[:, system.wiring.vsc[:, AC_PQ]]
    p_dc[:, system.vscs] = nodes[:, system.wiring.vsc[:, DC_P]].real
    buses = np.append(supply.bus[from_ac], vsc["bus"])
    ac.link_s = sum_at(buses, np.hstack([(p + 1j * q)[:, from_ac], s]), len(grid.inputs["bus"]))
    ac.vsc = VscFlows(s, p_dc, np.where(live.vsc, vm[:, vsc["bus_dc"]], np.nan))
    buses = np.append(supply.bus_dc[from_dc], vsc["bus_dc"])
    state.link_p = sum_at(buses, np.hstack([p[:, from_dc], p_dc]), vm.shape[1])
    state.supply = np.where(grid.is_linked, p, np.nan), np.where(grid.is_linked, q, np.nan)
    return state
