"""A year with batteries against a loop of power flows, `microgrids` and OpenDSS, and its growth to ten."""

from __future__ import annotations

import copy
import time
from functools import partial
from typing import Any

import microgrids
import numpy as np
import pandapower as pp
import pandas as pd
from _common import Report, best_time, duration, peak_bytes, require_agreement
from pandapower.networks import case33bw

import pp_dcdroop as dcd

YEAR, HOURS = 35_040, 0.25
_LOOP = 480
"""The steps that a loop of `runpp_droop` is timed on; its time is scaled up to the year."""
_STORE = {"charge_efficiency_percent": 95, "discharge_efficiency_percent": 95, "min_soc_percent": 10}


def _shapes(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Load and sun, as shares of their peaks."""
    day, random = dcd.networks.day_24h(), np.random.default_rng(0)
    hour = np.arange(steps) * HOURS
    load, sun = (np.interp(hour, day.index, day[column], period=24) for column in ("load", "pv"))
    clear = random.uniform(0.2, 1, steps // 96 + 1)[np.arange(steps) // 96]
    return load * (0.9 + 0.1 * np.cos(2 * np.pi * hour / 8760)), sun * clear


def _profiles(net: pp.pandapowerNet, steps: int, scatter: float = 0.1) -> dict:
    """Each load has its own noise about the common shape."""
    load, sun = _shapes(steps)
    loads, sgens = ("load_dc", "sgen_dc") if len(net.bus_dc) else ("load", "sgen")
    noise = np.random.default_rng(1).uniform(1 - scatter, 1 + scatter, (steps, len(net[loads])))
    return {
        (loads, "scaling"): pd.DataFrame(load[:, None] * noise, columns=net[loads].index),
        (sgens, "scaling"): pd.DataFrame(dict.fromkeys(net[sgens].index, sun)),
    }


def _dc_feeder() -> pp.pandapowerNet:
    net = dcd.networks.dc_feeder_69()
    dcd.create_battery_dc(net, 27, 2.0, 0.5, vm_set_pu=0.985, **_STORE)
    dcd.create_battery_dc(net, 61, 4.0, 1.0, vm_set_pu=0.975, **_STORE)
    dcd.create_sgen_dc(net, 64, 4.0, vm_full_pu=1.02, vm_zero_pu=1.04)
    return net


def _ac_island(shedding: bool = False) -> pp.pandapowerNet:
    net = dcd.networks.ac_island_33()
    dcd.create_battery_ac(net, 17, 2.0, 0.5, f_set_hz=50.1, **_STORE)
    dcd.create_battery_ac(net, 30, 4.0, 1.0, f_set_hz=50.1, **_STORE)
    pp.create_sgen(net, 28, 3.5, f_full_hz=50.8, f_zero_hz=51.0)
    if shedding:
        net.load[["f_full_hz", "f_zero_hz"]] = 48.9, 48.5
    return net


def _run(net: pp.pandapowerNet, profiles: dict, **options: Any) -> dcd.ProfileResult:
    return dcd.run_profiles(net, profiles, hours=HOURS, threads=1, progress=False, **options)


def _loop(net: pp.pandapowerNet, profiles: dict) -> tuple[np.ndarray, float]:
    """A power flow for each step, with limits from the charge: the units' powers, and the seconds in it."""
    net = copy.deepcopy(net)
    table = "droop_dc" if len(net.bus_dc) else "droop_ac"
    given, found, seconds = net[table], [], 0.0
    size, rating = given.max_e_mwh.to_numpy(), given.max_p_mw.to_numpy()
    least, stored = given.min_p_mw.to_numpy(), size / 2
    net[table] = given[
        [column for column in given if not column.endswith(("_percent", "_mwh", "_day"))]
    ].copy()
    values = {key: frame.to_numpy() for key, frame in profiles.items()}
    for step in range(_LOOP):
        for (name, column), rows in values.items():
            net[name][column] = rows[step]
        net[table]["max_p_mw"] = np.fmin(rating, np.maximum(stored - 0.1 * size, 0) * 0.95 / HOURS)
        net[table]["min_p_mw"] = np.fmax(least, np.minimum(stored - size, 0) / 0.95 / HOURS)
        start = time.perf_counter()
        dcd.runpp_droop(net)
        seconds += time.perf_counter() - start
        p = net[f"res_{table}"].p_mw.to_numpy()
        stored = stored - HOURS * np.where(p > 0, p / 0.95, p * 0.95)
        found.append(p)
    return np.array(found), seconds


def _against_loop(report: Report, name: str, net: pp.pandapowerNet, target: float | None) -> None:
    profiles, units = _profiles(net, YEAR), "res_droop_dc" if len(net.bus_dc) else "res_droop_ac"
    require_agreement(name, _run(net, profiles)[units, "p_mw"][:_LOOP], _loop(net, profiles)[0], 1e-6)
    loop = min(_loop(net, profiles)[1] for _ in range(3)) * YEAR / _LOOP
    ours = best_time(lambda: _run(net, profiles)[units, "soc_percent"])
    report.speedup(f"35,040 steps, {name}, against a loop", ours, loop, target)


def _growth(report: Report, net: pp.pandapowerNet) -> None:
    seconds, peaks = [], []
    for years in (1, 10):
        work = partial(_run, net, _profiles(net, years * YEAR))
        seconds.append(best_time(work, least=2))
        peaks.append(peak_bytes(work))
    for what, (one, ten), text in (
        ("time", seconds, duration),
        ("memory", peaks, lambda x: f"{x / 1e6:.0f} MB"),
    ):
        figure = f"{text(ten)} against {text(one)}: {ten / one:.1f}x"
        report.line(f"  ten years against one, {what}", figure, "at most 12x", ten <= 12 * one)


def _one_bus(report: Report) -> None:
    load, sun = _shapes(YEAR)
    peer = microgrids.Microgrid(
        microgrids.Project(timestep=HOURS),
        load,
        microgrids.DispatchableGenerator(0.7, 0, 0, 0, 0, 0, 1),
        microgrids.Battery(4.0, 0, 0, 1, 1, charge_rate=0.25, discharge_rate=0.25),
        {"pv": microgrids.Photovoltaic(3.0, sun, 0, 0, 1, 1.0)},
    )
    net = pp.create_empty_network()
    pp.create_bus_dc(net, 0.75)
    losses = {"charge_efficiency_percent": 95, "discharge_efficiency_percent": 100 / 1.05}
    dcd.create_battery_dc(net, 0, 4.0, 1.0, soc_percent=0, **losses)
    dcd.create_droop_dc(net, 0, 0.96, droop_pu_per_mw=0.02, min_p_mw=0, max_p_mw=0.7)
    dcd.create_sgen_dc(net, 0, 3.0, vm_full_pu=1.04, vm_zero_pu=1.05)
    dcd.create_zip_load_dc(net, 0, 1.0, vm_full_pu=0.93, vm_zero_pu=0.92)
    profiles = _profiles(net, YEAR, 0.0)
    ours, theirs = _run(net, profiles).summary, microgrids.sim_operation(peer)
    found = ours[["unserved_mwh", "curtailed_mwh"]]
    require_agreement("one bus", found, [theirs.shed_energy, theirs.spilled_energy], 1e-6)
    times = best_time(lambda: _run(net, profiles)), best_time(lambda: microgrids.sim_operation(peer))
    report.speedup("35,040 steps, one bus, against microgrids", *times)


def _opendss(report: Report) -> None:
    """OpenDSS has no P-f droop, so both keep the grid connection, and their batteries follow a schedule."""
    try:
        import opendssdirect as dss
    except ImportError:
        return report.line("35,040 steps, 33 AC buses, against OpenDSS", "not installed")
    net, (load, sun) = case33bw(), _shapes(YEAR)
    pp.create_sgen(net, 28, 2.0)
    batteries, wish = {17: (2.0, 0.25), 30: (4.0, 0.5)}, np.where(sun > 0.2, -1.0, 1.0 * (load > 0.7))
    for bus, (mwh, mw) in batteries.items():
        dcd.create_battery_ac(net, bus, mwh, mw, min_q_mvar=0, max_q_mvar=0, **_STORE)
    profiles = _profiles(net, YEAR, 0.0)
    profiles["droop_ac", "p_set_mw"] = pd.DataFrame(np.outer(wish, net.droop_ac.max_p_mw))
    any_voltage = "kv=12.66 model=1 vminpu=0.5 vmaxpu=1.5"

    def build() -> None:
        dss.Command("clear")
        dss.Command("new circuit.feeder basekv=12.66 bus1=0 r1=1e-7 x1=1e-7 r0=1e-7 x0=1e-7")
        for name, values in (("load", load), ("sun", sun), ("wish", wish)):
            dss.Command(f"new loadshape.{name} npts={YEAR} interval={HOURS}")
            dss.LoadShape.PMult(values)
        for k, x in net.line[net.line.in_service].iterrows():
            z = f"r1={x.r_ohm_per_km} x1={x.x_ohm_per_km} r0={x.r_ohm_per_km} x0={x.x_ohm_per_km} c1=0 c0=0"
            dss.Command(f"new line.{k} bus1={x.from_bus} bus2={x.to_bus} {z} length={x.length_km}")
        for k, x in net.load.iterrows():
            power = f"kw={1e3 * x.p_mw} kvar={1e3 * x.q_mvar}"
            dss.Command(f"new load.{k} bus1={x.bus} {power} {any_voltage} yearly=load")
        dss.Command(f"new generator.pv bus1=28 kw=2000 pf=1 {any_voltage} yearly=sun")
        for bus, (mwh, mw) in batteries.items():
            sizes = f"kva={1e3 * mw} kwrated={1e3 * mw} kwhrated={1e3 * mwh} %stored=50 %reserve=10"
            losses = "%effcharge=95 %effdischarge=95 %idlingkw=0"
            dss.Command(
                f"new storage.{bus} bus1={bus} {sizes} {losses} {any_voltage} dispmode=follow yearly=wish"
            )
        dss.Command("new monitor.source element=vsource.source mode=1 ppolar=no")
        dss.Command(f"set mode=yearly stepsize={HOURS}h number={YEAR} tolerance=1e-8 maxiterations=100")

    times = []
    for _ in range(3):
        build()
        start = time.perf_counter()
        dss.Command("solve")
        times.append(time.perf_counter() - start)
    dss.Monitors.Name("source")
    theirs = -sum(np.sum(dss.Monitors.Channel(phase), dtype=float) for phase in (1, 3, 5)) * HOURS / 1e3
    ours = _run(net, profiles).energy.loc["ext_grid", 0]
    # OpenDSS lets a battery keep its power through the step in which it runs empty or full.
    require_agreement("the year's import", (ours.supplied_mwh - ours.absorbed_mwh) / theirs, 1, 0.005)
    report.speedup(
        "35,040 steps, 33 AC buses, against OpenDSS", best_time(lambda: _run(net, profiles)), min(times)
    )


def _autonomy(report: Report) -> None:
    net, week = dcd.networks.dc_factory(), dcd.networks.dc_factory_profiles()
    year = {
        key: frame.iloc[np.arange(YEAR) % len(frame)].reset_index(drop=True) for key, frame in week.items()
    }
    for threads in (1, 2):
        work = partial(dcd.run_autonomy, net, year, [("ext_grid", 0)], hours=HOURS, progress=False)
        seconds = best_time(partial(work, threads=threads), least=1)
        report.line(f"autonomy of dc_factory from 35,040 starts, {threads} thread(s)", duration(seconds))


def run(report: Report) -> None:
    _against_loop(report, "69 DC buses", _dc_feeder(), 20)
    _growth(report, _dc_feeder())
    _against_loop(report, "an AC island of 33 buses", _ac_island(), 100)
    _growth(report, _ac_island())
    _against_loop(report, "that island with 32 loads that shed", _ac_island(shedding=True), None)
    _one_bus(report)
    _opendss(report)
    _autonomy(report)
