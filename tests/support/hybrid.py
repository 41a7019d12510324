"""Nets whose grids are tied by converters, and checks of their physics from the result tables alone."""

import numpy as np
import pandapower as pp
import pandas as pd

import pp_dcdroop as dcd

from support import empty_net
from support.ac import assert_laws_hold, network
from support.dc import dc_net, unit_ka


def ac_dc_ac(
    first=("q_mvar", 0.0, "vm_pu", 1.0), second=("q_mvar", 0.01, "p_mw", 0.05), pl_dc_mw=0.0, sn_mva=1.0
):
    """Two AC feeders with a DC line between them. Each converter has its AC mode and value, then DC's."""
    net = empty_net(sn_mva)
    pp.create_buses(net, 4, 0.4)
    pp.create_buses_dc(net, 2, 0.75)
    pp.create_ext_grid(net, 0)
    if second[0] != "slack":
        pp.create_ext_grid(net, 3)
    pp.create_lines_from_parameters(net, [0, 2], [1, 3], 1.0, 0.02, 0.008, 0.0, 0.4)
    pp.create_line_dc_from_parameters(net, 0, 1, 1.0, 0.1, 0.4)
    for k, settings in enumerate((first, second)):
        add_vsc(net, k + 1, k, settings, pl_dc_mw)
    return net


def add_vsc(net, bus, bus_dc, settings, pl_dc_mw=0.0):
    names = ("control_mode_ac", "control_value_ac", "control_mode_dc", "control_value_dc")
    return pp.create_vsc(
        net, bus, bus_dc, 0.01, 0.05, 0.02, pl_dc_mw, **dict(zip(names, settings, strict=True))
    )


def random_hybrid(seed):
    """Two AC and three DC grids of three buses each, with converters between them at random, loops too.

    Each grid that can fail has one unit without limits, so that there is an operating point.
    """
    random = np.random.default_rng(seed)
    kv = np.repeat([0.7, 0.35, 0.75], 3)
    pairs = [(3 * grid + a, 3 * grid + b) for grid in range(3) for a, b in ((0, 1), (1, 2), (0, 2))]
    net = dc_net(9, [(a, b, kv[a] ** 2 * random.uniform(0.01, 0.1)) for a, b in pairs], kv)
    pp.create_buses(net, 6, 0.4)
    start, end = np.transpose(pairs[:5])
    pp.create_lines_from_parameters(net, start, end, 1.0, *random.uniform(0.002, 0.02, (2, 5)), 200.0, 1.0)
    pp.create_loads(net, range(6), random.uniform(-0.01, 0.03, 6), random.uniform(0, 0.01, 6))
    dcd.create_zip_loads_dc(net, range(9), random.uniform(-0.005, 0.02, 9), 0.005, 0.01)
    gains = {
        "droop_hz_per_mw": 10 ** random.uniform(-1, 1, 4),
        "droop_pu_per_mvar": random.uniform(0.1, 1, 4),
    }
    limits = {"min_p_mw": [np.nan, np.nan, 0, -0.01], "max_p_mw": [np.nan, np.nan, 0.02, 0.02]}
    dcd.create_droops_ac(net, [0, 3, 1, 5], f_set_hz=random.uniform(49.8, 50.3, 4), **gains, **limits)
    if random.random() < 0.3:
        pp.create_ext_grid(net, 4)
    # The first three hold the DC grids up, each from a grid before it.
    dcd.create_droops_dc(
        net,
        [0, 3, 6],
        r_droop_ohm=kv[::3] ** 2 * 10 ** random.uniform(-2, -0.5, 3),
        supply_bus=[2, np.nan, np.nan],
        supply_bus_dc=[np.nan, 1, random.choice([2, 4, np.nan])],
    )
    n = random.integers(2, 7)
    bus, from_ac = random.integers(9, size=n), random.random(n) < 0.6
    gain, size = 10 ** random.uniform(-4, 0.3, n), random.uniform(0.005, 0.05, n)
    by_current = random.random(n) < 0.3
    dcd.create_droops_dc(
        net,
        bus,
        random.uniform(0.97, 1.03, n),
        droop_pu_per_mw=gain,
        deadband_pu=random.choice([0, 0.01], n),
        min_p_mw=-size * random.integers(2, size=n),
        max_p_mw=np.where(by_current, np.nan, size),
        max_i_ka=np.where(by_current, size / kv[bus], np.nan),
        supply_bus=np.where(from_ac, random.integers(6, size=n), np.nan),
        supply_bus_dc=np.where(from_ac, np.nan, (bus + random.integers(1, 9, n)) % 9),
        efficiency_percent=random.uniform(90, 100, n),
        no_load_mw=random.uniform(0, 2e-4, n),
        q_mvar=from_ac * random.uniform(-0.005, 0.005, n),
        f_set_hz=50,
        droop_mw_per_hz=from_ac * random.integers(2, size=n) * 0.05 / gain,
    )
    if random.random() < 0.4:
        add_vsc(net, 5, 7, ("vm_pu", 1.0, "p_mw", random.uniform(-0.02, 0.02)), 1e-4)
    if random.random() < 0.3:
        add_vsc(net, 1, 8, ("q_mvar", 0.002, "vm_pu", 1.0), 1e-4)
    return net


def assert_physics(net):
    """Every law holds, each bus balances, and generation equals load plus losses."""
    assert_laws_hold(net)
    result, frequency = net.res_droop_dc, net.res_droop_ac.f_hz[[0, 1]].to_numpy().repeat(3)
    for index, unit in net.droop_dc.iterrows():
        if unit.droop_mw_per_hz > 0:
            unit["p_set_mw"] += unit.droop_mw_per_hz * (frequency[int(unit.supply_bus)] - unit.f_set_hz)
        kv, vm = net.bus_dc.vn_kv[unit.bus_dc], net.res_bus_dc.vm_pu[unit.bus_dc]
        p, efficiency = unit_ka(unit, None, kv, vm) * kv * vm, unit.efficiency_percent / 100
        np.testing.assert_allclose(result.p_mw[index], p, atol=1e-9)
        if pd.notna(unit.supply_bus) or pd.notna(unit.supply_bus_dc):
            drawn = max(p / efficiency, p * efficiency) + unit.no_load_mw
            np.testing.assert_allclose(result.p_supply_mw[index], drawn, atol=1e-9)
    for bus, line, ends, columns in (
        ("bus", "line", ("from_bus", "to_bus"), ("p_{}mw", "q_{}mvar")),
        ("bus_dc", "line_dc", ("from_bus_dc", "to_bus_dc"), ("p_{}mw",)),
    ):
        for column in columns:
            flows = (net[f"res_{line}"][column.format(side)] for side in ("from_", "to_"))
            into_lines = sum(
                np.bincount(net[line][e], f, len(net[bus])) for e, f in zip(ends, flows, strict=True)
            )
            np.testing.assert_allclose(into_lines + net[f"res_{bus}"][column.format("")], 0, atol=1e-8)
    generation = (
        net.res_droop_ac.p_mw.sum() + net.res_ext_grid.p_mw.sum() + result.p_mw[result.pl_mw.isna()].sum()
    )
    losses = net.res_line.pl_mw.sum() + net.res_line_dc.pl_mw.sum() + result.pl_mw.sum()
    losses += (net.res_vsc.p_mw + net.res_vsc.p_dc_mw).sum()
    np.testing.assert_allclose(
        generation, net.res_load.p_mw.sum() + net.res_load_dc.p_dc_mw.sum() + losses, atol=1e-8
    )


def everything():
    """pandapower's example of all voltage levels, with each of our elements, a `vsc` and a `dcline`."""
    net = network("example_multivoltage")
    pp.create_buses_dc(net, 4, 0.7, min_vm_pu=0.97, max_vm_pu=1.03)
    pp.create_lines_dc_from_parameters(net, [0, 1, 2], [1, 2, 3], 0.2, 0.6, 0.04)
    pp.create_source_dc(net, 0)
    dcd.create_zip_loads_dc(net, [1, 3], [0.02, 0.03], i_ka=0.005)
    dcd.create_sgen_dc(net, 2, 0.004)
    dcd.create_droop_dc(net, 3, r_droop_ohm=1.0, max_i_ka=0.03, supply_bus=46, efficiency_percent=97)
    dcd.create_droop_dc(net, 1, curve=dcd.create_droop_curve(net, [0.94, 0.97], p_mw=[0, -0.01]))
    dcd.create_droop_ac(net, 50, p_set_mw=0.01, droop_hz_per_mw=10, droop_pu_per_mvar=5, max_p_mw=0.02)
    pp.create_vsc(net, 47, 2, 0.01, 0.05, 0.02, 0, "q_mvar", 0, "p_mw", -0.002)
    pp.create_dcline(net, 33, 34, 1, 1, 0, 1.02, 1.02)
    pp.create_motor(net, 50, 0.002, 0.9)
    return net
