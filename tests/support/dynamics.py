"""Small grids with dynamic data, and the averaged model written out by hand in volts and amperes."""

import numpy as np
import pandapower as pp

import pp_dcdroop as dcd

from support import empty_net


def rlc_net(p_kw, r_ohm=0.1, l_mh=1.0, c_farad=1e-3, sn_mva=1.0):
    """An ideal 400 V source on bus 7 that feeds a constant power on bus 3 through R and L."""
    net = empty_net(sn_mva)
    pp.create_bus_dc(net, 0.4, index=7)
    pp.create_bus_dc(net, 0.4, index=3, c_farad=c_farad)
    pp.create_line_dc_from_parameters(net, 7, 3, 2.0, r_ohm, 1.0, parallel=2, l_mh_per_km=l_mh)
    pp.create_source_dc(net, 7)
    dcd.create_zip_load_dc(net, 3, p_kw / 1e3)
    return net


def one_bus(r_droop_ohm=0.5, c_farad=2e-3, **unit):
    """A 400 V unit and a load of 10 A on one bus."""
    net = empty_net()
    pp.create_bus_dc(net, 0.4, c_farad=c_farad)
    dcd.create_droop_dc(net, 0, r_droop_ohm=r_droop_ohm, **unit)
    dcd.create_zip_load_dc(net, 0, i_ka=0.01)
    return net


def mixed_net(seed, n=6):
    """A meshed 750 V grid with every law, and with and without inductance and lag."""
    random = np.random.default_rng(seed)
    net = empty_net()
    buses = random.permutation(3 * n)[:n]
    pp.create_buses_dc(net, n, 0.75, index=buses, c_farad=random.uniform(5e-3, 2e-2, n))
    start = [*(buses[random.integers(k)] for k in range(1, n)), buses[0]]
    pp.create_lines_dc_from_parameters(
        net, start, [*buses[1:], buses[-1]], 0.5, random.uniform(0.1, 0.5, n), 1.0, g_us_per_km=500.0
    )
    net.line_dc["l_mh_per_km"] = random.choice([0.0, 0.2, np.nan, 0.5], n)
    dcd.create_zip_loads_dc(net, buses, *(random.uniform(0, most, n) for most in (0.01, 0.005, 0.01)))
    dcd.create_sgen_dc(net, buses[2], 0.004)
    lags = random.choice([0.0, 1e-4, 5e-4], 3)
    dcd.create_droop_dc(net, buses[0], 1.02, r_droop_ohm=0.4, deadband_pu=0.002, tau_s=lags[0])
    dcd.create_droop_dc(net, buses[3], 1.01, droop_pu_per_mw=1.0, max_p_mw=0.02, tau_s=lags[1])
    curve = dcd.create_droop_curve(net, [0.9, 0.99, 1.03], p_mw=[0.05, 0.02, 0.0])
    dcd.create_droop_dc(net, buses[-1], curve=curve, tau_s=lags[2])
    if seed % 3 == 0:
        pp.create_source_dc(net, buses[1], 0.995)
    return net
