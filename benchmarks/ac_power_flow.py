"""The AC and hybrid power flows against `runpp` and power-grid-model."""

from __future__ import annotations

import numpy as np
import pandapower as pp
from _common import Report, best_time, dc_feeder, duration, require_agreement
from _pgm import fastest_batch
from pandapower.networks import case33bw

import pp_dcdroop as dcd

_LOOP = 40
"""The scenarios that a loop of `runpp` is timed on; its time is scaled up to the batch's number."""


def _ac_feeder(n: int) -> pp.pandapowerNet:
    """The generated DC feeder with a reactance of 0.7 times its resistance, and a power factor of 0.96."""
    dc, net = dc_feeder(n), pp.create_empty_network()
    pp.create_buses(net, n, 12.66)
    lines, p = dc.line_dc, dc.load_dc.p_dc_mw.to_numpy()
    ohm = lines.r_ohm_per_km.to_numpy()
    pp.create_lines_from_parameters(
        net, lines.from_bus_dc.values, lines.to_bus_dc.values, 1, ohm, 0.7 * ohm, 0, 1
    )
    pp.create_loads(net, dc.load_dc.bus_dc.values, p, 0.3 * p)
    return net


def _ac_dc_ac() -> pp.pandapowerNet:
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 0.4)
    pp.create_buses_dc(net, 2, 0.75)
    for bus in (0, 3):
        pp.create_ext_grid(net, bus)
    pp.create_lines_from_parameters(net, [0, 2], [1, 3], 1.0, 0.02, 0.008, 0.0, 0.4)
    pp.create_line_dc_from_parameters(net, 0, 1, 1.0, 0.1, 0.4)
    pp.create_loads(net, [1, 2], 0.05, 0.01)
    pp.create_load_dc(net, 1, 0.02)
    for k, (mode, value) in enumerate((("vm_pu", 1.0), ("p_mw", 0.05))):
        pp.create_vsc(net, k + 1, k, 0.01, 0.05, 0.02, 0.0, "q_mvar", 0.01 * k, mode, value)
    return net


def _voltages(net: pp.pandapowerNet, scenarios: dict) -> np.ndarray:
    return dcd.run_batch(net, scenarios, threads=1, progress=False)["res_bus", "vm_pu"].to_numpy()


def _loop(net: pp.pandapowerNet, scenarios: dict) -> float:
    """The time of a loop of `runpp` over the scenarios, after checking it against our batch."""
    ours, before = _voltages(net, scenarios), {key: net[key[0]][key[1]].copy() for key in scenarios}

    def loop() -> list[np.ndarray]:
        found = []
        for row in range(_LOOP):
            for (table, column), frame in scenarios.items():
                net[table][column] = frame.iloc[row]
            pp.runpp(net)
            found.append(net.res_bus.vm_pu.to_numpy().copy())
        return found

    require_agreement("the loop of runpp", ours[:_LOOP], loop(), 1e-7)
    seconds = best_time(loop) * len(ours) / _LOOP
    for (table, column), values in before.items():
        net[table][column] = values
    return seconds


def _beside_pgm(report: Report, name: str, net: pp.pandapowerNet, n: int) -> None:
    scenarios, lines = dcd.sample_loads(net, n, 0.3, 1.2, seed=1), net.line[net.line.in_service]
    method, peer = fastest_batch(
        net.bus.vn_kv.iloc[0],
        (lines.from_bus, lines.to_bus),
        ((lines.r_ohm_per_km + 1j * lines.x_ohm_per_km) * lines.length_km).to_numpy(),
        net.load.bus.to_numpy(),
        (scenarios["load", "p_mw"] + 1j * scenarios["load", "q_mvar"]).to_numpy(),
        _voltages(net, scenarios),
    )
    work = f"{n:,} grid-connected scenarios, {name}, against {method}"
    report.speedup(work, best_time(lambda: _voltages(net, scenarios)), peer)


def run(report: Report) -> None:
    island, connected = dcd.networks.ac_island_33(), case33bw()
    ours, peer = best_time(lambda: dcd.runpp_droop(island)), best_time(lambda: pp.runpp(connected))
    report.speedup("one run, ac_island_33, against runpp on case33bw", ours, peer, 1 / 1.5)
    scenarios = dcd.sample_loads(island, 2000, 0.3, 1.1, seed=1)
    require_agreement(
        "the island's scenarios converged", dcd.run_batch(island, scenarios).converged * 1, 1, 0
    )
    ours = best_time(lambda: _voltages(island, scenarios))
    report.speedup("2,000 scenarios of it, against a loop of runpp", ours, _loop(connected, scenarios), 100)

    times = {}
    for n in (100, 1000, 10_000):
        net, share = _ac_feeder(n), 250 / n
        units = {"droop_hz_per_mw": 1 / share, "droop_pu_per_mvar": 0.05 / share, "max_q_mvar": share}
        dcd.create_droops_ac(net, range(0, n, 50), max_p_mw=share * np.resize([1.5, 0.6], n // 50), **units)
        times[n] = best_time(lambda net=net: dcd.runpp_droop(net))
        report.line(f"one run, an island of {n:,} buses and {n // 50} units", duration(times[n]))
    growth = times[10_000] / times[1000]
    report.line("  10,000 buses against 1,000", f"{growth:.1f}x the time", "at most 15x", growth <= 15)
    _beside_pgm(report, "33 buses", connected, 8760)
    large = _ac_feeder(10_000)
    pp.create_ext_grid(large, 0)
    _beside_pgm(report, "10,000 buses", large, 96)

    hybrid = _ac_dc_ac()
    scenarios = dcd.sample_loads(hybrid, 2000, 0.3, 1.2, seed=1)
    loop, peer = _loop(hybrid, scenarios), best_time(lambda: pp.runpp(hybrid))
    report.speedup("one run, AC-DC-AC, against runpp", best_time(lambda: dcd.runpp_droop(hybrid)), peer, 1)
    ours = best_time(lambda: _voltages(hybrid, scenarios))
    report.speedup("2,000 scenarios of it, against a loop of runpp", ours, loop, 30)
