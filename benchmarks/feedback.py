"""Feedback control: periods to the optimum and periods per second. `runopp_dc` on large grids."""

from __future__ import annotations

import time
from functools import partial

import numpy as np
import pandapower as pp
from _common import Report, best_time, dc_feeder, duration

import pp_dcdroop as dcd

MODES = {"centralized": 10, "distributed": 300}
DELAYS = (0, 1, 2, 5, 10, 20, 50)


def run(report: Report) -> None:
    net = dcd.networks.cigre_lv_dc()
    optimum = dcd.runopp_dc(net, "sharing", gamma=1, write=False, progress=False).units.vm_pu.to_numpy()
    simulate = partial(dcd.run_feedback, net, period_s=1, gamma=1, progress=False)

    def periods(**options: object) -> int:
        """After how many periods every unit stays within 0.1 V of the optimum."""
        away = 380 * np.abs(simulate(2000, **options).vm_pu.to_numpy() - optimum).max(axis=1)
        return int(np.flatnonzero(away > 0.1)[-1]) + 1

    for mode, most in MODES.items():
        needed = periods(mode=mode)
        report.line(f"cigre_lv_dc to 0.1 V, {mode}", f"{needed} periods", f"at most {most}", needed <= most)
    for mode in MODES:
        after = [_periods_after_step(net, mode, delay) for delay in DELAYS]
        work = f"cigre_lv_dc to 0.1 V after a load step, {mode}, delays of {DELAYS}"
        report.line(work, f"{', '.join(map(str, after))} periods")
    limit = simulate(0).alpha_limit
    needed, alpha = min((periods(alpha=share * limit), share * limit) for share in (0.9, 0.97, 0.99, 0.995))
    report.line("cigre_lv_dc to 0.1 V, the paper's step at its best", f"{needed} periods (alpha {alpha:.3g})")
    for mode in MODES:
        seconds = best_time(partial(simulate, 5000, mode=mode))
        report.line(f"cigre_lv_dc simulated, {mode}", f"{5000 / seconds:,.0f} periods/s")

    for size in (1000, 10_000):
        large = _feeder_with_units(size)
        for objective in ("losses", "cost", "sharing"):
            _time_opf(report, large, objective)


def _periods_after_step(net: pp.pandapowerNet, mode: str, delay: int) -> int:
    """After how many periods from a rise of I2 to 140 kW every unit stays within 0.1 V of where it ends."""
    step = dcd.Event(500, "load_dc", net.load_dc.index[net.load_dc.name == "I2"][0], "p_dc_mw", 0.14)
    options = {"gamma": 1, "mode": mode, "events": step, "refresh_every": 20, "progress": False}
    volts = 380 * dcd.run_feedback(net, 1500, period_s=1, delay_s=delay, **options).vm_pu.to_numpy()[500:]
    return int(np.flatnonzero(np.abs(volts - volts[-1]).max(axis=1) > 0.1)[-1]) + 1


def _feeder_with_units(size: int) -> pp.pandapowerNet:
    """A meshed feeder with five sources and twenty controllable generators."""
    net = dc_feeder(size, ties=size // 100)
    for bus in range(size // 5, size, size // 5):
        pp.create_source_dc(net, bus)
    net.source_dc[["min_i_ka", "max_i_ka"]] = 0.0, 0.1
    for unit in net.source_dc.index:
        pp.create_poly_cost(net, unit, "source_dc", 96 + 2 * unit)
    buses = np.arange(size // 40, size, size // 20)
    for unit in dcd.create_sgens_dc(net, buses, 0.05, controllable=True, min_p_mw=0, max_p_mw=0.15):
        pp.create_poly_cost(net, unit, "sgen_dc", 90, cp2_eur_per_mw2=50)
    return net


def _time_opf(report: Report, net: pp.pandapowerNet, objective: str) -> None:
    net.sgen_dc["controllable"] = objective != "sharing"
    solve = partial(dcd.runopp_dc, net, objective, write=False, progress=False)
    start = time.perf_counter()
    result = solve(time_limit_s=None)
    seconds = time.perf_counter() - start
    seconds = best_time(solve, least=2) if seconds < 3 else seconds
    work = f"runopp_dc, {len(net.bus_dc):,} buses, {objective}"
    report.line(work, f"{duration(seconds)}, {result.status}, gap {result.gap:.1g}")
