"""Islanded AC microgrids at 50 Hz, with the traditional scheme for 49 to 51 Hz and 0.95 to 1.05 pu."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandapower as pp

from pp_dcdroop._types import Net
from pp_dcdroop.devices import create_droops_ac
from pp_dcdroop.schemes import apply_droop_scheme


def _add_units(
    net: Net, buses: Sequence[int], p_mw: Sequence[float], c1: Sequence[float], c2: Sequence[float]
) -> Net:
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    units = create_droops_ac(
        net, buses, min_p_mw=0, max_p_mw=p_mw, min_q_mvar=0, max_q_mvar=0.75 * np.array(p_mw)
    )
    for unit, linear, square in zip(units, c1, c2, strict=True):
        pp.create_poly_cost(net, unit, "droop_ac", cp1_eur_per_mw=linear, cp2_eur_per_mw2=square)
    apply_droop_scheme(net, "traditional", min_f_hz=49, max_f_hz=51)
    return net


def ac_island_3() -> Net:
    """Three 1 kW units on buses 1 to 3 that feed 3 kW on bus 4, at 0.4 kV (Jabr, 2022).

    The full load leaves nothing for the losses: scale it down, as the paper does, to get an operating point.
    """
    net = pp.create_empty_network(name="ac_island_3", f_hz=50)
    pp.create_buses(net, 4, 0.4, index=[1, 2, 3, 4], name=["1", "2", "3", "4"])
    pp.create_lines_from_parameters(net, [1, 2, 3], [4, 4, 4], 1.0, 0.5, 0.5, 0.0, np.nan)
    pp.create_load(net, 4, p_mw=0.003, q_mvar=0.0009, name="4")
    return _add_units(net, [1, 2, 3], [0.001] * 3, [100, 63.3, 26.6], [0] * 3)


def ac_island_33() -> Net:
    """pandapower's `case33bw` (Baran and Wu, 1989) without its external grid, and with five units."""
    from pandapower.networks import case33bw

    net = case33bw()
    net.name, net.f_hz = "ac_island_33", 50.0
    net.ext_grid, net.poly_cost = net.ext_grid.iloc[:0].copy(), net.poly_cost.iloc[:0].copy()
    for table in [name for name in net if name.startswith("res_")]:
        net[table] = net[table].iloc[:0].copy()
    net.converged = False
    return _add_units(
        net, [0, 5, 12, 24, 32], [1.5, 1.0, 0.6, 0.9, 0.8], [95, 60, 140, 75, 110], [20, 45, 30, 60, 25]
    )
