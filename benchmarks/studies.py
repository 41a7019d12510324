"""Outage studies against a loop of power flows, and the memory that a year on 10,000 buses takes."""

from __future__ import annotations

import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import psutil
from _common import Report, best_time, dc_feeder, duration, require_agreement

import pp_dcdroop as dcd

VM, LOADING = ("res_bus_dc", "vm_pu"), ("res_line_dc", "loading_percent")
QUARTER_HOURS = 35_136


def meshed_grid(ties: int) -> pp.pandapowerNet:
    """1,000 buses with a source and four droop units that have current limits."""
    net = dc_feeder(1000, ties=ties)
    dcd.create_droops_dc(net, [200, 450, 700, 950], r_droop_ohm=5.0, max_i_ka=0.06)
    return net


def outage_loop(net: pp.pandapowerNet) -> np.ndarray:
    """The lowest voltage and the highest loading in each line outage; zeros without an operating point."""
    worst = np.zeros((len(net.line_dc), 2))
    for at, line in enumerate(net.line_dc.index):
        net.line_dc.at[line, "in_service"] = False
        try:
            dcd.runpp_droop(net)
            worst[at] = (
                np.nanmin(net.res_bus_dc.vm_pu.values),
                np.nanmax(net.res_line_dc.loading_percent.values),
            )
        except dcd.NoOperatingPoint:
            pass
        net.line_dc.at[line, "in_service"] = True
    return worst


def outages(report: Report, ties: int) -> None:
    net = meshed_grid(ties)
    work = f"{len(net.line_dc):,} line outages, 1,000 buses, {ties} loops"
    ours = dcd.run_contingency(net, "line_dc")[["min_vm_pu", "max_loading_percent"]].fillna(0)
    require_agreement(work, ours, outage_loop(net), 1e-6)
    loop = best_time(lambda: outage_loop(net), least=2)
    report.speedup(work, best_time(lambda: dcd.run_contingency(net, "line_dc")), loop, 20)
    report.speedup("  on one thread", best_time(lambda: dcd.run_contingency(net, "line_dc", threads=1)), loop)


def year_of_extremes() -> tuple[float, float, float]:
    """The bytes of the input, the peak of resident memory beyond it, and the seconds."""
    net = dc_feeder(10_000, ties=100)
    levels = 0.7 + 0.3 * np.sin(np.arange(QUARTER_HOURS) * (2 * np.pi / 96))
    levels[20_000] = 1.1
    loads = pd.DataFrame(np.outer(levels, net.load_dc.p_dc_mw), columns=net.load_dc.index, copy=False)
    process, done = psutil.Process(), threading.Event()
    resident = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            resident.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    result = dcd.run_batch(net, {("load_dc", "p_dc_mw"): loads}, extremes=[VM, LOADING], progress=False)
    lowest = result.extremes(*VM)["min"]
    seconds = time.perf_counter() - start
    done.set()
    net.load_dc["scaling"] = 1.1
    dcd.runpp_droop(net)
    require_agreement("a year's lowest voltages", lowest, net.res_bus_dc.vm_pu, 1e-8)
    return loads.to_numpy().nbytes, max(resident) - resident[0], seconds


def run(report: Report) -> None:
    for ties in (20, 100, 300):
        outages(report, ties)
    # In a process of its own, which has no freed memory to reuse.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        given, extra, seconds = pool.submit(year_of_extremes).result()
    figure = f"{extra / 1e9:.2f} GB beyond {given / 1e9:.1f} GB of input, {duration(seconds)}"
    report.line("A year of quarter-hours on 10,000 buses, extremes", figure, "under 2 GB", extra < 2e9)
