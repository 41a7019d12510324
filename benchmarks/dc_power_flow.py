"""The DC power flow against power-grid-model and `runpp`."""

from __future__ import annotations

import copy
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandapower as pp
from _common import Report, best_time, dc_feeder, duration, require_agreement
from _pgm import fastest_batch

import pp_dcdroop as dcd

_FIRST_CALL = """
import time, pp_dcdroop as dcd
net = dcd.networks.dc_feeder_69()
start = time.perf_counter()
dcd.runpp_droop(net)
print(time.perf_counter() - start)
"""
_PEAK_MEMORY = """
import psutil, resource, pp_dcdroop as dcd, _common
dcd.runpp_droop(_common.dc_feeder(100_000))
if psutil.LINUX:  # where getrusage would count the parent process too
    print(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def _in_new_process(code: str, **environment: str) -> float:
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    environment = {**os.environ, "PYTHONPATH": paths, **environment}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def _voltages(net: pp.pandapowerNet, scenarios: dict, threads: int = 1) -> np.ndarray:
    return dcd.run_batch(net, scenarios, threads=threads, progress=False)["res_bus_dc", "vm_pu"].to_numpy()


def _with_droop(net: pp.pandapowerNet, n_units: int) -> pp.pandapowerNet:
    """Units in place of the source; every second one is so small that it is mostly at its limit."""
    net = copy.deepcopy(net)
    net.source_dc["in_service"] = False
    buses = net.bus_dc.index[np.linspace(0, len(net.bus_dc) - 1, n_units).astype(int)]
    share = net.load_dc.p_dc_mw.sum() / n_units
    limit = share * np.resize([2.5, 0.4], n_units)
    dcd.create_droops_dc(net, buses, 1.02, droop_pu_per_mw=0.02 / share, min_p_mw=0, max_p_mw=limit)
    return net


def _batches(
    report: Report, name: str, net: pp.pandapowerNet, n: int, n_units: int, target: float | None
) -> None:
    scenarios = dcd.sample_loads(net, n, 0.3, 1.2, seed=1)
    at, lines = net.bus_dc.index.get_indexer, net.line_dc
    method, peer = fastest_batch(
        net.bus_dc.vn_kv.iloc[0],
        (at(lines.from_bus_dc), at(lines.to_bus_dc)),
        (lines.r_ohm_per_km * lines.length_km).to_numpy(),
        at(net.load_dc.bus_dc),
        scenarios["load_dc", "p_dc_mw"].to_numpy(),
        _voltages(net, scenarios),
    )
    one, two = (best_time(lambda threads=threads: _voltages(net, scenarios, threads)) for threads in (1, 2))
    report.speedup(f"{n:,} scenarios, {name}, against {method}", one, peer, target)
    report.speedup("  two threads against one", two, one)
    droop = _with_droop(net, n_units)
    result = dcd.run_batch(droop, scenarios)
    require_agreement("droop batch converged", result.converged * 1, 1, 0)
    limited = result["res_droop_dc", "at_limit"].to_numpy().mean()
    work = f"  {n_units} droop units, {limited:.0%} at a limit, against the same"
    report.speedup(work, best_time(lambda: _voltages(droop, scenarios)), peer)


def _single(report: Report, name: str, net: pp.pandapowerNet, target: float) -> float:
    """`runpp` needs an AC grid beside the DC one."""
    peer = copy.deepcopy(net)
    a, b = pp.create_buses(peer, 2, 20.0)
    pp.create_ext_grid(peer, a)
    pp.create_line_from_parameters(peer, a, b, 1.0, 0.1, 0.1, 0.0, 1.0)
    pp.create_load(peer, b, 0.1)
    theirs = best_time(lambda: pp.runpp(peer, tolerance_mva=1e-7), least=1)
    ours = best_time(lambda: dcd.runpp_droop(net))
    require_agreement(name, net.res_bus_dc.vm_pu, peer.res_bus_dc.vm_pu, 1e-7)
    report.speedup(f"one run, {name}, against runpp", ours, theirs, target)
    return ours


def run(report: Report) -> None:
    small, large, huge = dcd.networks.dc_feeder_69(), dc_feeder(10_000), dc_feeder(100_000)
    meshed = dc_feeder(10_000, ties=500)
    _batches(report, "69 buses", small, 8760, 6, 8)
    _batches(report, "10,000 buses", large, 96, 200, 8)
    _batches(report, "10,000 buses, 500 loops", meshed, 96, 200, None)
    _single(report, "69 buses", small, 10)
    ours = _single(report, "10,000 buses", large, 100)
    report.line("one run, 10,000 buses, 500 loops", duration(best_time(lambda: dcd.runpp_droop(meshed))))
    most = best_time(lambda: dcd.runpp_droop(huge))
    figure = f"{duration(most)}: {most / ours:.1f}x the time of 10,000"
    report.line("one run, 100,000 buses", figure, "at most 15x", most <= 15 * ours)
    peak = _in_new_process(_PEAK_MEMORY) / 1e9
    report.line("  peak memory of that whole process", f"{peak:.2f} GB", "under 1 GB", peak < 1)
    with tempfile.TemporaryDirectory() as cache:
        for state in ("without", "with"):
            seconds = _in_new_process(_FIRST_CALL, NUMBA_CACHE_DIR=cache)
            report.line(f"first call in a new process, {state} the cache", duration(seconds))
