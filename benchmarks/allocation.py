"""Droop allocation against SCIP on the unapproximated model, and the time to simulate a large grid."""

from __future__ import annotations

import time

import numpy as np
import pandapower as pp
import pyscipopt
from _common import Report, best_time, dc_feeder, duration, require_agreement

import pp_dcdroop as dcd

COUNTS = range(6, 13)


def scip_least_rating(net: pp.pandapowerNet, n_units: int) -> float:
    """The least total rating, in kA, from the nonconvex model as it is written down, to the same gap.

    Voltages are per unit and currents in kA. No rating may exceed 5 kA.
    """
    kv, low, high, most = net.bus_dc.vn_kv.iloc[0], 0.95, 1.05, 5.0
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParam("limits/gap", 1e-5)
    model.setParam("numerics/feastol", 1e-7)
    v = {bus: model.addVar(lb=low, ub=high) for bus in net.bus_dc.index}
    drawn = dict.fromkeys(v, 0.0)
    for line in net.line_dc.itertuples():
        flow = (v[line.from_bus_dc] - v[line.to_bus_dc]) * kv / (line.r_ohm_per_km * line.length_km)
        drawn[line.from_bus_dc] += flow
        drawn[line.to_bus_dc] -= flow
    for load in net.load_dc.itertuples():
        z, i, inverse = load.const_z_percent / 100, load.const_i_percent / 100, model.addVar()
        model.addCons(inverse * v[load.bus_dc] == 1)
        drawn[load.bus_dc] += load.p_dc_mw / kv * ((1 - z - i) * inverse + i + z * v[load.bus_dc])
    common, ratings, chosen = model.addVar(lb=low, ub=high), [], []
    for bus in v:
        rating, on = model.addVar(ub=most), model.addVar(vtype="B")
        model.addCons(drawn[bus] == rating * (high - v[bus]) / (high - low))
        model.addCons(rating <= most * on)
        model.addCons(v[bus] - common <= (high - low) * (1 - on))
        model.addCons(common - v[bus] <= (high - low) * (1 - on))
        ratings.append(rating)
        chosen.append(on)
    model.addCons(pyscipopt.quicksum(chosen) <= n_units)
    model.setObjective(pyscipopt.quicksum(ratings))
    model.optimize()
    return model.getObjVal()


def exact(report: Report) -> None:
    net = dcd.networks.dc_microgrid_12()

    def ours() -> list[float]:
        return [dcd.allocate_droop_dc(net, n, write=False, progress=False).total_i_ka for n in COUNTS]

    start = time.perf_counter()
    peer = [scip_least_rating(net, n) for n in COUNTS]
    peer_s = time.perf_counter() - start
    work = "allocation, exact, 12 buses, N = 6 to 12, against SCIP"
    require_agreement(work, np.divide(ours(), peer), 1.0, 2e-4)
    report.speedup(work, best_time(ours), peer_s, at_least=3)


def piecewise(report: Report) -> None:
    net = dcd.networks.dc_microgrid_12()
    for n in COUNTS:
        result = dcd.allocate_droop_dc(net, n, method="piecewise", write=False, progress=False)
        figure = f"{duration(result.runtime_s)}: k = {result.k}, {result.mismatch_v:.3f} V, {result.status}"
        met = result.status == "optimal" and result.runtime_s <= 120
        report.line(f"allocation, piecewise, 12 buses, N = {n}", figure, "within 120 s", met)


def feeder(report: Report) -> None:
    net = dcd.networks.dc_feeder_69()
    net.source_dc["in_service"] = False
    for method, n in (("exact", 3), ("exact", 5), ("exact", 10), ("piecewise", 5)):
        result = dcd.allocate_droop_dc(net, n, method=method, write=False, time_limit_s=60, progress=False)
        figure = f"gap {result.gap:.2g} after {duration(result.runtime_s)}, {result.status}"
        report.line(f"allocation, {method}, 69 buses, N = {n}, 60 s allowed", figure)


def dynamics(report: Report) -> None:
    net = dc_feeder(1000, ties=10, source=False)
    dcd.create_droops_dc(net, np.arange(0, 1000, 50), 1.05, r_droop_ohm=40.0, max_i_ka=0.05, tau_s=1e-3)
    net.bus_dc["c_farad"] = 1e-5
    net.line_dc["l_mh_per_km"] = 0.1
    events = [
        dcd.Event(0.1, "load_dc", 500, "scaling", 20.0),
        dcd.Event(0.5, "droop_dc", 3, "in_service", False),
    ]
    work = "simulate_dc, 1 s of 1,000 buses, a load step and a trip"
    result = dcd.simulate_dc(net, 1.0, events=events, progress=False)
    require_agreement(work, result.vm_pu.iloc[-1], result.steady_vm_pu, 1e-6)
    seconds = best_time(lambda: dcd.simulate_dc(net, 1.0, events=events, progress=False), least=2)
    report.line(work, duration(seconds))
    start = time.perf_counter()
    modes = dcd.small_signal_dc(net)
    report.line(
        f"small_signal_dc, the same grid, {len(modes.eigenvalues):,} states",
        duration(time.perf_counter() - start),
    )


def run(report: Report) -> None:
    for part in (exact, piecewise, feeder, dynamics):
        part(report)
