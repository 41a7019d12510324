"""Arguments, writing, failures, the user's constraints, and grids as users have them."""

import copy
import dataclasses
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot

import pp_dcdroop as dcd
from pp_dcdroop.extend import Run

from support import assert_inputs_equal, empty_net, input_tables
from support.siting import Grid, least_loss, random_grid


@pytest.fixture
def net():
    return dcd.networks.dc_feeder_21()


def fails(net, error, match, *args, **options):
    before = input_tables(net)
    with pytest.raises(error, match=match):
        dcd.site_generators(net, *args, **options)
    assert_inputs_equal(net, before)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n_units", v) for v in (0, 1.5, True)],
        *[("max_p_mw", v) for v in (0, np.nan, "1")],
        *[("min_p_mw", v) for v in (-1, 0.2)],
        *[("candidates", v) for v in ([], [99], 3, [True, False])],
        *[("availability", v) for v in ([80], [0.5, 0.5])],
        *[("grid", v) for v in ("ac", "hybrid")],
        *[
            (name, -1)
            for name in ("max_penetration", "time_limit_s", "gap", "min_vm_pu", "solver", "customize")
        ],
        *[(name, "yes") for name in ("curtail", "write", "progress", "transformer_losses")],
        ("weights", [-1]),
    ],
)
def test_a_bad_argument_is_named(net, name, value):
    fails(net, dcd.InvalidNet, name, **{"n_units": 2, "max_p_mw": 0.1, name: value})


@pytest.mark.parametrize(("solver", "text"), [("highs", "cannot take"), ("no_such", "no solver")])
def test_a_solver_that_will_not_do(net, solver, text):
    fails(net, dcd.SolverFailed, text, 2, 0.1, solver=solver)


def test_write_later_and_only_once(net, tmp_path):
    before = input_tables(net)
    result = dcd.site_generators(net, 2, 0.15, write=False)
    assert_inputs_equal(net, before)
    assert not len(net.res_bus_dc)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.objective = 0
    pickle.loads(pickle.dumps(result)).apply(net)
    assert net.res_line_dc.pl_mw.sum() == pytest.approx(result.objective, rel=1e-10)
    with pytest.raises(dcd.InvalidNet, match="already on the net"):
        result.apply(net)
    with pytest.raises(dcd.InvalidNet, match="not in this net"):
        result.apply(dcd.networks.dc_two_source())

    second = dcd.site_generators(net, 1, 0.15)
    assert second.objective_before == pytest.approx(result.objective) and len(net.sgen_dc) == 3
    second.to_excel(tmp_path / "sites.xlsx")
    assert pd.read_excel(tmp_path / "sites.xlsx", "units").bus.tolist() == second.units.bus.tolist()
    ax = second.plot()
    assert "Limit" in ax.get_legend_handles_labels()[1] and ax.get_ylabel() == "Voltage [pu]"
    pyplot.close(ax.figure)


def test_one_scenario_is_written_at_its_output(net):
    result = dcd.site_generators(net, 2, 0.15, availability=[0.5])
    assert net.sgen_dc.scaling.tolist() == [0.5, 0.5]
    assert net.res_line_dc.pl_mw.sum() == pytest.approx(result.objective, rel=1e-10)


def test_infeasible_input_names_its_limit(net):
    fails(net, dcd.Infeasible, r"bus_dc 1[78] .* min_vm_pu = 0.99.* max_p_mw", 1, 0.01, min_vm_pu=0.99)
    net.line_dc.loc[0, "max_i_ka"] = 0.01
    fails(net, dcd.Infeasible, "line_dc 0 .* max_loading_percent", 1, 0.01)
    net.line_dc.loc[0, "max_i_ka"] = np.nan
    dcd.create_sgen_dc(net, 17, 0.8)
    fails(net, dcd.Infeasible, "max_vm_pu", 3, 0.1, max_vm_pu=1.02)


def test_an_ac_surplus_is_infeasible_though_the_cone_can_burn_it():
    net = random_grid(0, n=5, ac=True, max_vm=1.01).net()
    pp.create_sgen(net, 4, 2.5)
    fails(net, dcd.Infeasible, "max_vm_pu", 1, 0.1)


@pytest.mark.parametrize("droop", [False, True])
def test_units_rescue_a_grid_without_an_operating_point(droop):
    grid = Grid(np.arange(2), np.arange(1, 3), np.full(2, 0.2), np.array([0, 0.05, 1.0]), min_vm=0.9)
    net = dataclasses.replace(grid, droop_ohm=0.01 * droop).net()
    result = dcd.site_generators(net, 1, 2.0)
    assert result.units.bus.tolist() == [2] and np.isnan(result.objective_before)
    assert net.res_bus_dc.vm_pu.min() > 0.99
    fails(grid.net(), dcd.Infeasible, "no operating point", 1, 0.01)


def test_a_source_limit_binds(net):
    net.source_dc["max_i_ka"] = 0.15
    result = dcd.site_generators(net, 2, 0.3)
    assert result.status == "optimal" and net.res_source_dc.i_ka[0] == pytest.approx(0.15, rel=1e-6)


def test_useless_units_are_not_built():
    grid = Grid(np.arange(3), np.arange(1, 4), np.full(3, 0.05), np.array([0, 0.2, 0, 0.3]))
    result = grid.site(9, np.inf)
    assert result.status == "optimal" and result.objective < 1e-10
    assert result.units.bus.tolist() == [1, 3]
    np.testing.assert_allclose(result.units.p_mw, [0.2, 0.3], atol=1e-4)
    for options in ({"max_penetration": 0}, {"candidates": [0]}, {"min_p_mw": 1.5}):
        nothing = grid.site(2, 1.5, **options)
        assert nothing.status == "optimal" and nothing.units.empty and "no units" in repr(nothing)
    assert dataclasses.replace(grid, load=np.zeros(4)).site(2, 1.0).objective == 0


@pytest.mark.parametrize("kv", [0.048, 500])
def test_any_voltage_level_and_labels(net, kv):
    net.sn_mva, net.bus_dc["vn_kv"] = 37.0, kv
    net.load_dc["p_dc_mw"] *= kv**2
    net.bus_dc.index = 1000 - 7 * net.bus_dc.index
    for table, column in (
        ("line_dc", "from_bus_dc"),
        ("line_dc", "to_bus_dc"),
        ("load_dc", "bus_dc"),
        ("source_dc", "bus_dc"),
    ):
        net[table][column] = 1000 - 7 * net[table][column]
    result = dcd.site_generators(net, 3, 0.15 * kv**2, max_penetration=0.6)
    assert result.status == "optimal" and result.units.bus.tolist() == [888, 916, 937]
    assert result.objective / kv**2 == pytest.approx(3.061113e-3, rel=1e-6)


def test_joints_leakage_dead_parts_a_second_source_and_an_outage():
    net = random_grid(3, n=6, ties=1).net()
    net.line_dc.loc[2, "r_ohm_per_km"], net.line_dc["g_us_per_km"] = 0.0, 100.0
    pp.create_source_dc(net, 5, 0.995)
    dcd.create_zip_load_dc(net, pp.create_bus_dc(net, 1.0), 5.0)
    pp.create_bus_dc(net, 1.0, in_service=False)
    outage = {("line_dc", "in_service"): pd.DataFrame({5: [True, False]})}
    fast, plain = (
        dcd.site_generators(net, 2, 0.4, scenarios=outage, solver=s, write=False)
        for s in (None, "scip_direct")
    )
    assert fast.status == "optimal" and fast.objective == pytest.approx(plain.objective, rel=2e-5)
    fails(net, dcd.InvalidNet, "index 6.*not supplied\n.*index 7.*out of service", 1, 1, candidates=[6, 7])


def test_the_time_limit_returns_the_best_so_far(net, monkeypatch):
    ticks = []
    monkeypatch.setattr(Run, "elapsed_s", property(lambda _: ticks.append(0) or len(ticks)))
    best = dcd.site_generators(net, 3, 0.15, write=False, time_limit_s=None, progress=False)
    for limit in np.linspace(1, len(ticks), 12)[:-1]:
        ticks.clear()
        result = dcd.site_generators(net, 3, 0.15, write=False, time_limit_s=limit, progress=False)
        assert result.bound <= best.objective <= result.objective * (1 + 1e-5)
        assert result.status == "optimal" or "time limit" in repr(result)
    fails(net, dcd.SolverFailed, "time_limit_s", 3, 0.15, min_vm_pu=0.99, time_limit_s=0.5)


def test_ctrl_c_leaves_the_net_alone(net, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    fails(net, KeyboardInterrupt, None, 3, 0.15, progress=interrupt)
    monkeypatch.setattr("pp_dcdroop.extend._result.runpp_droop", interrupt)
    fails(net, KeyboardInterrupt, None, 3, 0.15)


@pytest.mark.parametrize("more", [{}, {"ac": True}, {"droop_ohm": 0.03, "current_share": 0.4}])
def test_the_users_constraints_hold(more):
    grid = random_grid(1, n=5, **more)

    def rules(model):
        model.build[1].fix(1)
        model.small = pyo.Constraint(model.candidates, rule=lambda m, bus: m.size_mw[bus] <= 0.1)

    result = grid.site(2, 0.6, customize=rules)
    grid.check(result)
    best = min(least_loss(grid, (1, other), 0.1) for other in (0, 2, 3, 4))
    assert 1 in result.units.bus.tolist() and result.units.p_mw.max() <= 0.1 + 1e-7
    assert result.bound <= best * (1 + 1e-6) and result.objective == pytest.approx(best, rel=2e-5)
    assert result.status == ("feasible" if grid.droop_ohm else "optimal")


def test_a_users_constraint_holds_in_the_power_flow_where_the_cone_would_cheat():
    lines = np.arange(3), np.arange(1, 4), np.full(3, 0.04)
    periods = {"levels": np.array([1, 0.1]), "available": np.ones(2), "weights": np.array([1, 0.01])}
    grid = Grid(*lines, np.array([0, 0.1, 0.1, 0.6]), **periods)

    def rules(model):
        model.low = pyo.Constraint(model.candidates, rule=lambda m, bus: m.vm_squared[1, bus] <= 1.02**2)

    result = grid.site(1, 1.0, customize=rules)
    assert result.status == "feasible" and result.scenarios.max_vm_pu.max() == pytest.approx(1.02, abs=2e-6)


def test_users_constraints_that_cannot_hold(net):
    fails(net, dcd.Infeasible, "customize", 1, 0.1, customize=lambda m: [m.build[b].fix(1) for b in (3, 4)])
    fails(net, dcd.InvalidNet, "objective", 1, 0.1, customize=lambda m: m.objective.set_value(m.size[3]))


@pytest.mark.parametrize("transformer_losses", [True, False])
def test_a_feeder_with_transformers_switches_charging_and_generators(transformer_losses):
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    result = dcd.site_generators(net, 2, 3, transformer_losses=transformer_losses)
    assert result.status == "optimal" and len(net.sgen) == 11

    def loss():
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        return net.res_line.pl_mw.sum() + transformer_losses * net.res_trafo.pl_mw.sum()

    assert loss() == pytest.approx(result.objective, rel=1e-7)
    assert net.res_trafo.loading_percent.max() <= 100
    for step in (-0.02, 0.02):
        net.sgen.loc[10, "p_mw"] = min(result.units.p_mw[1] + step, 3)
        assert loss() >= result.objective * (1 - 1e-7)


def test_ac_nets_that_are_refused():
    net = pandapower.networks.case33bw()
    meshed = copy.deepcopy(net)
    meshed.line.loc[32, "in_service"] = True
    fails(meshed, dcd.InvalidNet, r"line, index 32.*loop through the buses 1, 2, .*line 19", 1, 1)
    meshed.line.loc[32, "in_service"] = False
    pp.create_ext_grid(meshed, 17)
    fails(meshed, dcd.InvalidNet, "loop .* between two slacks", 1, 1)
    fails(dcd.networks.ac_island_3(), dcd.InvalidNet, "droop_ac, index 0", 1, 1)
    fails(dcd.networks.dc_microgrid_12(), dcd.InvalidNet, "source", 1, 1)
    fails(empty_net(), dcd.InvalidNet, "no bus", 1, 1)


def test_a_net_with_both_grids(net):
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    fails(net, dcd.InvalidNet, "both", 1, 0.1)
    assert dcd.site_generators(net, 1, 0.1, grid="dc").status == "optimal"
    assert len(net.sgen_dc) == 1 and net.sgen.empty
    dcd.create_droop_dc(net, 5, r_droop_ohm=1.0, supply_bus=0)
    fails(net, dcd.InvalidNet, "droop_dc, index 0", 1, 0.1, grid="dc")
