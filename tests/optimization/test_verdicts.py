"""A design stands up on the user's net, and a bound or a refusal claims no more than is proven."""

from dataclasses import replace
from math import inf
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.opt import Solution, SolverResults, TerminationCondition

import pp_dcdroop as dcd
from pp_dcdroop.extend import Clock, Run, _conic, _solvers
from pp_dcdroop.model._scenarios import Scenarios
from pp_dcdroop.optimization.allocation import _ratings, _trial
from pp_dcdroop.optimization.allocation import _routine as allocation_routine
from pp_dcdroop.optimization.opf_dc import _result as opf_result
from pp_dcdroop.optimization.siting import _strategy
from pp_dcdroop.optimization.siting import _study as siting_study

from support import allocation, assert_inputs_equal, dc_opf, design, empty_net, input_tables, siting

QUIET = {"write": False, "progress": False}


def chain(n, vn_kv, ohm, band=0.05):
    net = empty_net()
    pp.create_buses_dc(net, n, vn_kv, min_vm_pu=1 - band, max_vm_pu=1 + band)
    pp.create_lines_dc_from_parameters(net, range(n - 1), range(1, n), 1.0, ohm, 9.0)
    return net


def designed(net, scenarios, **options):
    return dcd.design_droop_ac(net, scenarios, **{"setpoints": "fixed", "n_gains": 3} | design.BAND | options)


MISREAD = {
    "siting": (
        lambda: siting.random_grid(1, n=4).net(),
        lambda net, **k: dcd.site_generators(net, 1, 1, **k),
    ),
    "allocation": (
        lambda: allocation.random_grid(2, n=4),
        lambda net, **k: dcd.allocate_droop_dc(net, 2, method="piecewise", **k),
    ),
    "design": (design.feeder, designed),
    "dispatch": (design.feeder, dcd.dispatch_ac),
}


@pytest.mark.parametrize("write", [True, False])
@pytest.mark.parametrize("routine", MISREAD)
def test_the_replay_catches_a_routine_that_ignores_its_scenario(routine, write, monkeypatch):
    build, solve = MISREAD[routine]
    net = build()
    before = input_tables(net)
    monkeypatch.setattr("pp_dcdroop.extend._study.read_scenarios", lambda *_: Scenarios(pd.RangeIndex(1), {}))
    with pytest.raises(dcd.SolverFailed, match="does not stand up on the net"):
        solve(net, scenarios=dcd.scale_loads(net, [1.2]), write=write, progress=False)
    assert_inputs_equal(net, before)


def test_the_replay_catches_set_points_that_are_not_written(monkeypatch):
    monkeypatch.setattr(opf_result.OpfDcResult, "write", lambda *_: None)
    with pytest.raises(dcd.SolverFailed, match="its objective is"):
        dcd.runopp_dc(dc_opf.two_source(), **QUIET)


def test_the_replay_catches_a_load_that_is_left_dark(monkeypatch):
    net = chain(3, 0.4, 0.05)
    dcd.create_zip_loads_dc(net, [0, 2], 0.01)
    outage = {("line_dc", "in_service"): pd.DataFrame({0: [False]})}
    # The routine sees the net as it is, and only its claims see the outage.
    cut = allocation_routine.cut_out
    monkeypatch.setattr(allocation_routine, "cut_out", lambda s, *a, **k: cut(s.as_it_stands(), *a, **k))
    monkeypatch.setattr(allocation_routine, "select_grid", lambda *_: (np.ones(3, bool), np.array([2])))
    with pytest.raises(dcd.SolverFailed, match="bus_dc 0 is without supply in scenario 0"):
        dcd.allocate_droop_dc(net, 1, method="piecewise", candidates=[2], scenarios=outage, **QUIET)


def test_the_replay_catches_a_reserve_that_is_left_out(monkeypatch):
    cut = allocation_routine.cut_out
    monkeypatch.setattr(allocation_routine, "cut_out", lambda *a, **k: cut(*a[:3], 0.0, **k))
    with pytest.raises(dcd.SolverFailed, match="does not stand up"):
        dcd.allocate_droop_dc(allocation.random_grid(2, n=4), 2, reserve=0.2, **QUIET)


def assert_dropped(result):
    assert result.status == "feasible" and result.bound <= 0 and "dropped" in " ".join(result.notes)


@pytest.mark.parametrize("path", ["cuts", "tree", "solver"])
def test_a_siting_model_that_overstates_the_losses_proves_nothing(path, monkeypatch):
    read = siting_study.network_of
    monkeypatch.setattr(
        siting_study, "network_of", lambda *a, **k: replace(x := read(*a, **k), loss_r=1.3 * x.loss_r)
    )
    if path == "tree":
        monkeypatch.setattr(_strategy, "_LARGEST_MODEL", 0)
    assert_dropped(
        siting.random_grid(1, n=6).site(2, 0.3, solver="scip_direct" if path == "solver" else None)
    )


def test_an_allocation_model_that_overstates_the_resistances_proves_nothing(monkeypatch):
    read = _trial.network_of
    monkeypatch.setattr(_trial, "network_of", lambda *a, **k: replace(x := read(*a, **k), z=1.05 * x.z))
    assert_dropped(dcd.allocate_droop_dc(allocation.random_grid(2, n=4), 2, **QUIET))


def test_a_wide_gap_does_not_excuse_a_false_bound():
    verdict = Run("test", gap=0.1).verdict(1.0, 1.01)
    assert (verdict["status"], verdict["bound"]) == ("feasible", -inf)


def unbounded(infeasible=False):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(domain=pyo.Integers), pyo.Var([0, 1, 2], domain=pyo.Binary)
    model.odd = pyo.Constraint(
        expr=3 * model.y[0] + 5 * model.y[1] + 7 * model.y[2] == (9 if infeasible else 8)
    )
    model.objective = pyo.Objective(expr=model.x)
    return model


@pytest.mark.parametrize("solver", ["highs", "scip_direct", "scip_persistent"])
def test_an_unbounded_model_is_told_from_an_infeasible_one(solver):
    with pytest.raises(dcd.SolverFailed, match="nbounded"):
        Run("test", solver=solver).solve(unbounded(), "highs")
    assert Run("test", solver=solver).solve(unbounded(infeasible=True), "highs").status == "infeasible"


def test_almost_infeasible_is_no_proof(monkeypatch):
    class Unsure:
        def __init__(self, *problem):
            self.solver = real(*problem)

        def set_termination_callback(self, _):
            pass

        def solve(self):
            found = self.solver.solve()
            kept = {name: getattr(found, name) for name in ("x", "z", "obj_val", "obj_val_dual", "r_dual")}
            return SimpleNamespace(status="AlmostPrimalInfeasible", **kept)

    real = _conic.clarabel.DefaultSolver
    monkeypatch.setattr(_conic.clarabel, "DefaultSolver", Unsure)
    with pytest.raises(dcd.SolverFailed, match="Clarabel failed"):
        dcd.dispatch_ac(design.feeder(), **QUIET)


@pytest.fixture
def stand_in(monkeypatch):
    """Put a solver in the place of a program. It ends as told, after `seconds` on a clock of its own."""

    def install(name, ending, seconds=0.0, values=None):
        clock, skipped = _solvers.monotonic, [0.0]

        def solve(model, **_):
            skipped[0] += seconds
            if isinstance(ending, Exception):
                raise ending
            results = SolverResults()
            results.solver.termination_condition = TerminationCondition(ending)
            if values is not None:
                solution = Solution()
                solution._cuid, solution.variable = False, {k: {"Value": v} for k, v in values.items()}
                results.solution.insert(solution)
            return results

        backend = lambda *task: _solvers._other(name, SimpleNamespace(solve=solve), *task)  # noqa: E731
        find = _solvers.find_solver
        monkeypatch.setattr(_solvers, "find_solver", lambda asked: backend if asked == name else find(asked))
        monkeypatch.setattr(_solvers, "monotonic", lambda: clock() + skipped[0])

    return install


@pytest.mark.parametrize(
    ("ending", "values"),
    [
        ("intermediateNonInteger", None),
        ("infeasible", None),
        (TimeoutError("killed"), None),
        ("maxTimeLimit", {"x": 0, "y[0]": 0.5, "y[1]": 0.6, "y[2]": 0.5}),
    ],
)
def test_a_solver_that_runs_out_of_time_is_stopped(stand_in, ending, values):
    stand_in("cbc", ending, 100, values)
    assert Run("test", solver="cbc", time_limit_s=100).solve(unbounded(), "highs") == ("stopped", None, -inf)


def test_a_local_solver_proves_no_infeasibility(stand_in):
    stand_in("knitro", "infeasible")
    with pytest.raises(dcd.SolverFailed, match="no proof"):
        dcd.dispatch_ac(design.feeder(), solver="knitro", **QUIET)
    assert siting.random_grid(1, n=4).site(1, 1, solver="knitro").notes == ()


def test_allocation_for_one_scenario_is_for_its_loads_and_lines():
    """One unit at the far end gives 100 A through 0.2 ohm, so it may sink by 20 of the band's 40 V."""
    net = chain(2, 0.4, 0.05)
    dcd.create_zip_load_dc(net, 1, i_ka=0.05)
    scenario = dcd.scale_loads(net, [2.0]) | {("line_dc", "r_ohm_per_km"): pd.DataFrame([[0.2]])}
    result = dcd.allocate_droop_dc(
        net, 1, method="piecewise", k=3, candidates=[0], scenarios=scenario, **QUIET
    )
    assert result.total_i_ka == pytest.approx(0.2, rel=1e-5)


def test_allocation_for_the_scenario_in_which_the_source_is_off():
    net = chain(2, 0.4, 0.05)
    dcd.create_zip_load_dc(net, 1, i_ka=0.05)
    pp.create_source_dc(net, 0)
    islanded = {("source_dc", "in_service"): pd.DataFrame([[False]])}
    result = dcd.allocate_droop_dc(net, 1, method="piecewise", k=2, scenarios=islanded, progress=False)
    assert result.total_i_ka == pytest.approx(0.05, rel=1e-5) and len(net.droop_dc) == 1
    with pytest.raises(dcd.InvalidNet, match="already supplies"):
        result.apply(net)


def test_allocation_lets_a_generator_that_is_cut_off_go_dark():
    net = chain(2, 0.4, 0.05)
    dcd.create_zip_load_dc(net, 0, i_ka=0.05)
    dcd.create_sgen_dc(net, 1, 0.002)
    outage = {("line_dc", "in_service"): pd.DataFrame([True, False])}
    result = dcd.allocate_droop_dc(net, 1, method="piecewise", k=2, scenarios=outage, **QUIET)
    assert result.units.bus.tolist() == [0] and result.total_i_ka == pytest.approx(0.05, rel=1e-5)


@pytest.mark.parametrize(
    ("column", "values", "text"),
    [
        (("sgen_dc", "p_mw"), [0.0, 1.0], "in scenario late: generators feed in more"),
        (("load_dc", "scaling"), [1.0, 9.0], "in scenario late: the loads need"),
        (("line_dc", "in_service"), [True, False], "in scenario late: there is load but no candidate"),
    ],
)
def test_allocation_names_the_scenario_that_cannot_be_served(column, values, text):
    net = chain(2, 0.4, 0.05)
    dcd.create_zip_load_dc(net, 1, i_ka=0.05)
    dcd.create_sgen_dc(net, 1, 0.0)
    scenarios = {column: pd.DataFrame([values[0], *values], ["early", "noon", "late"])}
    with pytest.raises(dcd.Infeasible, match=text):
        dcd.allocate_droop_dc(net, 1, method="piecewise", candidates=[0], max_i_ka=0.2, scenarios=scenarios)


def test_time_that_ends_while_ratings_are_tuned_gives_a_design(monkeypatch):
    tune, stopped = _ratings.minimize_dense, []

    def out_of_time(point, x, low, high, _, **options):
        stopped.append(x)
        return tune(point, x, low, high, Clock(1e-9), **options)

    monkeypatch.setattr(_ratings, "minimize_dense", out_of_time)
    net = chain(2, 0.4, 0.05)
    dcd.create_zip_load_dc(net, 1, i_ka=0.05)
    scenarios = dcd.scale_loads(net, [0.5, 1.0])
    result = dcd.allocate_droop_dc(net, 1, method="piecewise", k=3, scenarios=scenarios, **QUIET)
    assert stopped and 0.05 <= result.total_i_ka <= 0.15 + 1e-12


def test_a_sweep_never_gets_worse_with_more_units(monkeypatch):
    from pp_dcdroop.optimization.allocation import _sweep

    def hurried(net, n, **options):
        return dcd.allocate_droop_dc(net, n, **options | {"time_limit_s": 1e-9 if n > 1 else None})

    monkeypatch.setattr(_sweep, "allocate_droop_dc", hurried)
    table = dcd.sweep_droop_dc(allocation.random_grid(2, n=4), [2, 1], progress=False).table
    assert table.status.tolist() == ["feasible", "optimal"] and table.total_i_ka[2] == table.total_i_ka[1]


def test_the_error_before_refining_is_that_of_the_coarse_model():
    units = dcd.allocate_droop_dc(allocation.random_grid(2, n=4), 2, method="piecewise", **QUIET).units
    assert 0.01 < units.unrefined_error_percent.abs().max() < 2
    assert units.error_percent.abs().max() < 0.1 * units.unrefined_error_percent.abs().max()


def test_siting_beside_a_spare_transformer():
    """Against pandapower's own losses, on a mesh of sizes at each bus."""
    net = empty_net()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
    for on in (False, True):
        pp.create_transformer_from_parameters(
            net, 0, 1, 0.4, 20, 0.4, 1.4, 6, 1, 0.3, tap_pos=-2, in_service=on, **tap
        )
    pp.create_lines_from_parameters(net, [1, 2], [2, 3], 0.2, 0.2, 0.08, 0, 0.3)
    pp.create_loads(net, [2, 3], [0.06, 0.01], 0.005)
    result = dcd.site_generators(net, 1, 0.1, **QUIET)
    pp.create_sgen(net, 2, 0.0)
    losses = []
    for net.sgen.loc[0, "p_mw"] in (0.069, 0.07, 0.071):
        pp.runpp(net, numba=False, tolerance_mva=1e-11)
        losses.append(net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    assert (result.status, result.units.bus.tolist()) == ("optimal", [2])
    assert result.bound <= min(losses) and result.objective == pytest.approx(min(losses), rel=1e-4)


def link(load_mw):
    """At 320 kV, 6.4 kV between two sources drive 1.07 kA through 6 ohm."""
    net = chain(3, 320, 3.0, band=0.2)
    pp.create_source_dc(net, 0, 1.02)
    pp.create_source_dc(net, 2, 1.0)
    dcd.create_zip_load_dc(net, 1, load_mw)
    return net


@pytest.mark.parametrize("load_mw", [1.0, 1e-3])
@pytest.mark.parametrize("most_mw", [1e3, inf])
def test_siting_where_the_sources_exchange_far_more_than_the_load(load_mw, most_mw):
    net = link(load_mw)
    net.source_dc["max_i_ka"] = [0.6, 2.0]
    result = dcd.site_generators(net, 1, most_mw, progress=False)
    assert net.res_source_dc.i_ka[0] <= 0.6 * (1 + 1e-7)
    assert result.status == "optimal" and result.objective == pytest.approx(6.4**2 / 6, rel=1e-4)


@pytest.mark.parametrize("rule", [None, lambda model: None])
def test_siting_a_unit_that_is_hardly_available_when_it_is_needed(rule):
    """To hold 0.99 pu, 0.5 MW of the load must be met on the spot, at an availability of 0.1 %."""
    net = chain(2, 1.0, 0.02, band=0.01)
    pp.create_source_dc(net, 0)
    dcd.create_zip_load_dc(net, 1, 0.995)
    options = {"scenarios": dcd.scale_loads(net, [1, 0.1]), "availability": [1e-3, 1], "curtail": True}
    result = dcd.site_generators(net, 1, inf, weights=[0, 1], customize=rule, **options, **QUIET)
    assert result.units.p_mw[0] >= 500 * (1 - 1e-5) and result.objective < 1e-9


def test_siting_does_not_call_the_best_small_unit_optimal():
    """Only a unit of 1,000 MW meets the load in the dull scenario, and leaves no losses."""
    net = chain(2, 1.0, 0.02)
    pp.create_source_dc(net, 0)
    dcd.create_zip_load_dc(net, 1, 1.0)
    options = {"scenarios": dcd.scale_loads(net, [1, 1]), "availability": [1e-3, 1], "curtail": True}
    result = dcd.site_generators(net, 1, 5e3, **options, **QUIET)
    assert result.bound <= 1e-12 and result.objective < 1e-9


def test_siting_twice_may_find_the_same_design_twice():
    net = siting.random_grid(1, n=4).net()
    first, second = (dcd.site_generators(net, 1, 1e-3, min_p_mw=1e-3, progress=False) for _ in range(2))
    assert first.units.equals(second.units) and len(net.sgen_dc) == 2


def test_siting_with_rules_is_no_worse_than_no_unit_when_time_is_short():
    result = siting.random_grid(1, n=4).site(1, 1, customize=lambda model: None, time_limit_s=1e-9)
    assert result.units.empty and result.objective == pytest.approx(result.objective_before)


def test_a_source_on_a_bus_that_is_out_of_service_has_no_limits_to_hold():
    net = siting.random_grid(1, n=4).net()
    pp.create_source_dc(net, pp.create_bus_dc(net, 1.0, in_service=False), min_i_ka=0.1)
    assert dcd.site_generators(net, 1, 1, **QUIET).status == "optimal"


def test_a_search_that_finds_nothing_says_that_it_has_no_proof():
    """A unit of at least 3 MW lifts the bus above its limit, which the cone avoids by burning power."""
    net = chain(2, 1.0, 0.04, band=0.03)
    pp.create_source_dc(net, 0)
    dcd.create_zip_load_dc(net, 1, 1.0)
    with pytest.raises(dcd.Infeasible, match="no proof") as raised:
        dcd.site_generators(net, 1, 4, min_p_mw=3, **QUIET)
    assert not raised.value.proven and isinstance(raised.value, dcd.SolverFailed)


@pytest.mark.parametrize("start_pu", [1.0, 1.06, 0.935])
def test_set_points_beyond_a_deadband(start_pu):
    """The unit must give 3 kW or so, which it does only well below its deadband."""
    net = chain(2, 0.38, 0.05, band=0.07)
    pp.create_source_dc(net, 0, start_pu, min_i_ka=0.0, max_i_ka=0.06)
    dcd.create_zip_load_dc(net, 1, p_mw=0.025)
    dcd.create_droop_dc(net, 1, droop_pu_per_mw=1.0, deadband_pu=0.01, min_p_mw=-0.02, max_p_mw=0.02)
    result = dcd.runopp_dc(net, move_droop=False, progress=False)
    # At best the unit is at its 20 kW, which it reaches at 0.97 pu.
    assert result.objective == pytest.approx(0.05 * (0.005 / (0.97 * 0.38)) ** 2, rel=1e-4)


def curved_grid(seed):
    random = np.random.default_rng(seed)
    net = dc_opf.random_grid(3 * seed + 2, sources=1, buses=5, ties=0)
    net.source_dc[["min_i_ka", "max_i_ka"]] = 0.0, 2.0
    for bus in net.bus_dc.index.difference(net.source_dc.bus_dc)[:2]:
        p_mw = np.sort(random.uniform(-5, 14, 3))[[2, 1, 1, 0]]
        curve = dcd.create_droop_curve(net, np.sort(random.uniform(0.93, 1.07, 4)), p_mw=p_mw)
        dcd.create_droop_dc(net, bus, curve=curve)
    return net


@pytest.mark.parametrize("seed", range(4))
def test_an_optimal_flow_among_curves_is_as_good_as_a_scan_of_the_source(seed):
    net = curved_grid(seed)
    levels = pd.DataFrame(np.linspace(0.9, 1.1, 801), columns=net.source_dc.index)
    flows = dcd.run_batch(net, {("source_dc", "vm_pu"): levels}, threads=1)
    holds = (flows["res_bus_dc", "vm_pu"] - 1).abs().max(axis=1).le(0.1)
    holds &= flows["res_source_dc", "i_ka"].iloc[:, 0].between(0, 2)
    least = flows["res_line_dc", "pl_mw"].sum(axis=1)[holds].min()
    result = dcd.runopp_dc(net, **QUIET)
    assert result.bound <= least and result.objective <= least * (1 + 1e-6)


def test_an_optimal_flow_that_has_no_time_keeps_set_points_that_hold():
    net = dc_opf.two_source()
    dcd.runpp_droop(net)
    result = dcd.runopp_dc(net, time_limit_s=1e-9, **QUIET)
    assert result.status == "feasible" and result.objective <= net.res_line_dc.pl_mw.sum() * (1 + 1e-9)


def test_an_optimal_flow_where_the_sources_exchange_far_more_than_the_load():
    net = link(1e-3)
    net.source_dc["controllable"] = False
    dcd.create_sgen_dc(net, 1, 5e-4, controllable=True, min_p_mw=0, max_p_mw=1e-3)
    result = dcd.runopp_dc(net, **QUIET)
    assert result.status == "optimal" and result.objective == pytest.approx(6.4**2 / 6, rel=1e-6)


@pytest.mark.parametrize("method", ["search", "both", "micp"])
def test_a_design_is_no_dearer_than_the_one_on_the_net(method):
    net = design.feeder()
    scenarios = dcd.scale_loads(net, design.LEVELS)
    options = {"setpoints": "free", "n_gains": 6, "progress": False}
    first = designed(net, scenarios, method="search", gap=1e-3, **options)
    again = designed(net, scenarios, method=method, time_limit_s=1e-9, **options)
    assert again.objective <= first.objective * (1 + 1e-12)


def test_cheaper_settings_that_are_off_the_steps_are_pointed_out():
    net = design.feeder()
    designed(net, None, n_gains=7, progress=False)
    assert "hold the limits at a lower cost" in " ".join(designed(net, None, n_gains=1, **QUIET).notes)


def test_siting_without_a_size_limit_where_a_bus_is_joined_to_the_source():
    net = chain(3, 1.0, [0.0, 0.02])
    net.line_dc["max_i_ka"] = np.nan
    pp.create_source_dc(net, 0)
    dcd.create_zip_load_dc(net, 2, 1.0)
    result = dcd.site_generators(net, 1, inf, candidates=[0, 1], **QUIET)
    assert result.status == "optimal" and result.units.empty
