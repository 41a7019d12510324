"""Nets for the tests of the studies, the toolbox and the plots."""

import functools
import pickle

import numpy as np
import pandapower as pp

import pp_dcdroop as dcd
from pp_dcdroop.plotting._style import LIMIT

from . import empty_net


def random_dc(seed, n=9, ties=3):
    """A meshed 400 V grid with odd indices, every kind of DC element, and weak spots."""
    random = np.random.default_rng(seed)
    net = empty_net(sn_mva=random.choice([0.1, 1, 100]))
    buses = random.permutation(3 * n)[:n]
    pp.create_buses_dc(net, n, 0.4, index=buses, min_vm_pu=0.95, max_vm_pu=1.02)
    ends = [(buses[random.integers(k)], buses[k]) for k in range(1, n)]
    ends += [random.choice(buses, 2, replace=False) for _ in range(ties)]
    start, end = np.transpose(ends)
    ohm = random.uniform(0.02, 0.3, len(ends)) * (random.random(len(ends)) > 0.1)
    index = random.permutation(2 * len(ends))[: len(ends)]
    pp.create_lines_dc_from_parameters(net, start, end, 1.0, ohm, 0.06, index=index)
    net.line_dc["in_service"] = random.random(len(ends)) > 0.1
    net.line_dc["g_us_per_km"] = random.choice([0.0, 500.0])
    net.line_dc["parallel"] = random.integers(1, 3, len(ends))
    p_mw = random.uniform(0, 0.008, n)
    dcd.create_zip_loads_dc(net, buses, p_mw, 0.002, 0.01, scaling=random.uniform(0.5, 1, n), index=buses + 5)
    dcd.create_sgen_dc(net, buses[1], 0.004)
    curve = dcd.create_droop_curve(net, [0.92, 0.99, 1.0, 1.05], p_mw=[0.03, 0, 0, -0.03])
    dcd.create_droop_dc(net, buses[2], r_droop_ohm=0.2, max_i_ka=0.08, index=7)
    dcd.create_droop_dc(net, buses[-1], droop_pu_per_mw=1.5, max_p_mw=0.02, deadband_pu=0.005, index=2)
    dcd.create_droop_dc(net, buses[-2], curve=curve, index=4)
    if seed % 2:
        pp.create_source_dc(net, buses[0], 1.01, index=3, max_i_ka=0.1)
    return net


def hybrid():
    """Each element has a name of its own, and the indices of `bus` and `bus_dc` overlap.

    A 20 kV grid feeds a ring at 0.4 kV, whose rectifier feeds a ring at 700 V and that a spur at 350 V.
    An AC island hangs on the 700 V ring by an interlink, and a `vsc` feeds a DC grid of its own.
    """
    return pickle.loads(_hybrid())


@functools.cache
def _hybrid():
    net = pp.create_empty_network()
    band = {"min_vm_pu": 0.95, "max_vm_pu": 1.05}
    pp.create_buses(net, 6, [20, 0.4, 0.4, 0.4, 0.4, 0.4], index=[9, 1, 2, 3, 6, 5], **band)
    pp.create_ext_grid(net, 9)
    pp.create_transformer(net, 9, 1, "0.25 MVA 20/0.4 kV", index=4)
    pp.create_lines(net, [1, 2, 3, 6], [2, 3, 1, 5], 0.15, "NAYY 4x150 SE", index=[3, 1, 2, 8])
    pp.create_switch(net, 3, 2, "l")
    pp.create_switch(net, 1, 4, "t")
    pp.create_loads(net, [2, 3, 5], [0.02, 0.03, 0.025], [0.005, 0.01, 0.005], index=[5, 0, 2])
    ac_gains = {"droop_hz_per_mw": 10.0, "droop_pu_per_mvar": 1.0}
    dcd.create_droop_ac(net, 6, max_p_mw=0.04, index=3, **ac_gains)
    dcd.create_droop_ac(net, 5, max_p_mw=0.03, index=1, **ac_gains)

    kv = [0.7, 0.7, 0.7, 0.35, 0.35, 0.75, 0.75]
    pp.create_buses_dc(net, 7, kv, index=[3, 1, 2, 8, 5, 0, 6], **band)
    for index, (start, end) in {2: (3, 1), 0: (1, 2), 1: (2, 3), 7: (8, 5), 4: (0, 6)}.items():
        pp.create_line_dc_from_parameters(net, start, end, 0.2, 0.5, 0.1, index=index)
    dcd.create_zip_loads_dc(net, [1, 2, 5, 6], [0.015, 0.02, 0.006, 0.01], index=[3, 1, 0, 6])
    dcd.create_sgen_dc(net, 1, 0.005, index=2)
    losses = {"efficiency_percent": 97.0, "no_load_mw": 1e-4}
    dcd.create_droop_dc(net, 3, r_droop_ohm=0.4, max_i_ka=0.08, supply_bus=2, index=5, **losses)
    dcd.create_droop_dc(net, 8, r_droop_ohm=0.3, max_i_ka=0.03, supply_bus_dc=2, index=1, **losses)
    interlink = {"supply_bus": 5, "f_set_hz": 50.0, "droop_mw_per_hz": 0.05}
    dcd.create_droop_dc(net, 1, droop_pu_per_mw=3.0, min_p_mw=-0.02, max_p_mw=0.02, index=0, **interlink)
    curve = dcd.create_droop_curve(net, [0.93, 0.99, 1.01, 1.07], p_mw=[0.03, 0, 0, -0.03])
    dcd.create_droop_dc(net, 2, curve=curve, index=3)
    modes = {"control_mode_ac": "q_mvar", "control_value_ac": 0.0, "control_mode_dc": "vm_pu"}
    pp.create_vsc(net, 3, 0, 0.01, 0.05, 0.02, control_value_dc=1.0, index=2, **modes)

    pp.create_poly_cost(net, 3, "droop_ac", 40.0)
    pp.create_poly_cost(net, 5, "droop_dc", 55.0)
    pp.create_pwl_cost(net, 2, "sgen_dc", [[0, 1, 3.0]])
    for table in tables(net):
        if "name" in net[table]:
            net[table]["name"] = [f"{table} {index}" for index in net[table].index]
    return pickle.dumps(net)


def tables(net):
    """The input tables that have rows."""
    return [k for k, v in net.items() if hasattr(v, "columns") and len(v) and not k.startswith(("res_", "_"))]


def solved_voltages(net):
    """The voltage of every bus, by its name."""
    dcd.runpp_droop(net)
    buses = (table for table in ("bus", "bus_dc") if len(net[table]))
    return {net[t].name[i]: vm for t in buses for i, vm in net[f"res_{t}"].vm_pu.items()}


def legend_texts(ax):
    return {text.get_text() for text in ax.get_legend().get_texts()}


def limit_levels(ax):
    """The heights of the lines that are drawn in the colour of limits."""
    limits = (line for line in ax.lines if line.get_color() == LIMIT and line.get_linestyle() != "None")
    return sorted(line.get_ydata()[0] for line in limits)
