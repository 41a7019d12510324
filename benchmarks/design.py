"""Central dispatch against one SCIP model a scenario, and droop design against the conic model alone."""

from __future__ import annotations

import copy
import time

import numpy as np
import pandapower as pp
from _common import Report, largest_drop, random_tree, require_agreement

import pp_dcdroop as dcd

BAND = {"min_f_hz": 49.0, "max_f_hz": 51.0}
LEVELS = [1.0, 0.7, 0.4]
LIMIT_S = 60.0


def add_units(net: pp.pandapowerNet, buses: np.ndarray, seed: int = 0) -> pp.pandapowerNet:
    """Units of unlike size and quadratic cost, which can give 1.3 times the load between them."""
    random = np.random.default_rng(seed)
    size = random.uniform(0.6, 1.5, len(buses))
    size *= 1.3 * net.load.p_mw.sum() / size.sum()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    units = dcd.create_droops_ac(net, buses, min_p_mw=0, max_p_mw=size, min_q_mvar=0, max_q_mvar=0.75 * size)
    for unit, p_mw in zip(units, size, strict=True):
        linear, square = random.uniform(60, 140), random.uniform(15, 55) / p_mw
        pp.create_poly_cost(net, unit, "droop_ac", cp1_eur_per_mw=linear, cp2_eur_per_mw2=square)
    return net


def ac_island(n: int = 136, n_units: int = 8, seed: int = 0) -> pp.pandapowerNet:
    """A 13.8 kV tree with 18 MW and 7.2 Mvar, which would drop about 10 % if it were fed from its root."""
    random = np.random.default_rng(seed)
    start, end = random_tree(n, seed)
    p_mw, ohm = random.uniform(0.2, 1.8, (2, n - 1))
    p_mw *= 18 / p_mw.sum()
    ohm *= 0.07 * 13.8**2 / largest_drop(start, ohm, p_mw)
    net = pp.create_empty_network()
    pp.create_buses(net, n, 13.8)
    pp.create_lines_from_parameters(net, start, end, 1.0, ohm, ohm, 0.0, 0.6)
    pp.create_loads(net, end, p_mw, 0.4 * p_mw)
    return add_units(net, random.choice(n, n_units, replace=False), seed)


def day(net: pp.pandapowerNet, seed: int = 0) -> dict:
    """24 levels from 0.4 to 1, about which each load strays by up to 10 %."""
    levels = 0.7 - 0.3 * np.cos(np.arange(24) * 2 * np.pi / 24)
    return {
        key: frame.mul(levels, axis=0) for key, frame in dcd.sample_loads(net, 24, 0.9, 1.1, seed).items()
    }


def design(net: pp.pandapowerNet, scenarios: dict, **options) -> tuple[dcd.DroopDesignResult | None, str]:
    net = copy.deepcopy(net)  # or each design would start from the one before
    try:
        result = dcd.design_droop_ac(net, scenarios, **BAND, time_limit_s=LIMIT_S, progress=False, **options)
    except dcd.SolverFailed:
        return None, f"no design in {LIMIT_S:g} s"
    checked = dcd.evaluate_droop_ac(net, scenarios, **BAND, progress=False)
    require_agreement("design", checked.cost, result.objective, 1e-7 * result.objective)
    require_agreement("limits broken", checked.summary["scenarios_violated_percent"], 0, 0)
    figure = f"{result.objective:.3f}, {result.excess_cost_percent:.3f} % above central dispatch"
    figure += f", {100 * result.gap:.3f} % above its bound"
    unmended = "".join(f". {note}" for note in result.notes if note.startswith("As the solver left it"))
    return result, f"{figure}, in {result.runtime_s:.1f} s{unmended}"


def dispatch(report: Report) -> None:
    net = dcd.networks.ac_island_33()
    samples, few = dcd.sample_loads(net, 1000, 0.4, 1.0, seed=0), 10
    dcd.dispatch_ac(net, write=False, progress=False)
    ours = dcd.dispatch_ac(net, samples, write=False, progress=False)
    start = time.perf_counter()
    costs = [
        dcd.dispatch_ac(
            net, {key: frame.iloc[[s]] for key, frame in samples.items()}, solver="scip_direct", write=False
        ).objective
        for s in range(few)
    ]
    peer = (time.perf_counter() - start) * 1000 / few
    require_agreement("dispatch_ac", ours.scenarios["cost"][:few], costs, 0.01)
    report.speedup(f"dispatch_ac, 33 buses, 1,000 scenarios (SCIP: {few}, scaled)", ours.runtime_s, peer)


def run(report: Report) -> None:
    dispatch(report)
    net = dcd.networks.ac_island_33()
    for setpoints, most in (("fixed", 288.70), ("free", 287.19)):
        result, figure = design(net, dcd.scale_loads(net, LEVELS), setpoints=setpoints, method="search")
        met = result is not None and result.objective <= most
        report.line(f"design, ac_island_33, {setpoints}, search", figure, f"at most {most}", met)

    net = ac_island()
    three = dcd.scale_loads(net, LEVELS)
    result, figure = design(net, three)
    met = result is not None and result.excess_cost_percent <= 0.2
    report.line("design, 136 buses, 3 scenarios, free", figure, "within 0.2 %", met)
    # The conic model takes what time the search leaves, so the search alone keeps two runs short.
    for work, scenarios, options in (
        ("3 scenarios, fixed", three, {"setpoints": "fixed"}),
        ("24 scenarios, free, search", day(net), {"method": "search"}),
        ("24 scenarios, fixed, search", day(net), {"setpoints": "fixed", "method": "search"}),
        ("3 scenarios, free, conic model alone", three, {"method": "micp"}),
        ("3 scenarios, fixed, conic model alone", three, {"setpoints": "fixed", "method": "micp"}),
    ):
        report.line(f"design, 136 buses, {work}", design(net, scenarios, **options)[1])
