"""`site_generators` against the plain cone model in SCIP, and SCIP on the exact nonconvex model."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from _common import Report, best_time, dc_feeder, duration, require_agreement

import pp_dcdroop as dcd
from pp_dcdroop.extend import Clock, Run, Study
from pp_dcdroop.extend.algebraic import ACCURATE_SCIP
from pp_dcdroop.networks._data import read_data
from pp_dcdroop.optimization.siting._model import build_model, objective_scale, read_design
from pp_dcdroop.optimization.siting._study import SitingStudy, scope_for


def site(net: Any, *args: Any, **options: Any) -> dcd.SitingResult:
    return dcd.site_generators(net, *args, write=False, progress=False, **options)


def nonconvex(report: Report, seconds: float, optimum: float, net: Any, *args: Any, **options: Any) -> None:
    """What SCIP has after some seconds, not counting the time to build the model."""
    study = Study(net, scope_for(net), options.pop("scenarios", None), options.pop("weights", None))
    problem = SitingStudy(study, *args, **options)
    model = build_model(problem, Clock(), exact=True)
    outcome = Run("benchmark", progress=False, time_limit_s=seconds).solve(
        model, "scip_direct", options=ACCURATE_SCIP
    )
    design = read_design(model, problem) if outcome.has_solution else None
    found = f"{design.loss / optimum - 1:.2%} above ours" if design and design.feasible else "no design"
    bound = max(outcome.bound / objective_scale(problem), 0)
    report.line(
        f"  SCIP on the exact model, given {duration(seconds)}",
        f"{found}, bound {bound / optimum:.1%} of ours",
    )


def run(report: Report) -> None:
    net, day = dcd.networks.dc_feeder_69(), read_data("day_24h")
    peak = {"max_penetration": 0.6}
    ours, ours_s = site(net, 3, 1.2, **peak), best_time(lambda: site(net, 3, 1.2, **peak))
    plain = site(net, 3, 1.2, solver="scip_direct", **peak)
    require_agreement("69 buses", ours.objective / plain.objective, 1, 1e-5)
    report.speedup("69 buses, 3 units, against the plain model", ours_s, plain.runtime_s, 10)
    report.line("  proven gap", f"{ours.gap:.1e}; plain {plain.gap:.1e}", "at most 1e-5", ours.gap <= 1e-5)
    for seconds in (ours_s, plain.runtime_s):
        nonconvex(report, seconds, ours.objective, net, 3, 1.2, **peak)

    hours = {"scenarios": dcd.scale_loads(net, day.load), "weights": np.ones(24), "availability": day.pv}
    ours, ours_s = site(net, 3, 3, gap=1e-4, **hours), best_time(lambda: site(net, 3, 3, gap=1e-4, **hours))
    require_agreement("24 hours", ours.objective / 1.1021534, 1, 1e-4)
    report.speedup("24 hours, against the plain model for one period", ours_s, plain.runtime_s, 1)
    report.line("  proven gap", f"{ours.gap:.1e}", "at most 1e-4", ours.gap <= 1e-4)
    nonconvex(report, plain.runtime_s, ours.objective, net, 3, 3, **hours)

    site(dc_feeder(60), 5, 2)  # compiles the bound for large feeders
    for n in (136, 1000):
        net, start = dc_feeder(n), time.perf_counter()
        ours = site(net, 5, 2, time_limit_s=60)
        figure = f"gap {ours.gap:.1e} after {duration(time.perf_counter() - start)}"
        report.line(f"{n:,} buses, 5 units, within 60 s", figure)
        nonconvex(report, 60, ours.objective, net, 5, 2)
