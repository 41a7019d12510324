"""The arguments, errors and result of `runopp_dc`."""

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot

import pp_dcdroop as dcd
from pp_dcdroop.extend import _ipopt
from pp_dcdroop.optimization.opf_dc import _relaxation, _routine

from support import assert_inputs_equal, input_tables
from support.dc_opf import cigre, example, two_source


def test_registered_and_written_only_on_request(tmp_path):
    net = two_source(50, 50)
    before = input_tables(net)
    result = dcd.optimize(net, "runopp_dc", "sharing", write=False)
    assert_inputs_equal(net, before)
    assert result.units.index.tolist() == [("source_dc", 0), ("source_dc", 1)]
    result.apply(net)
    assert net.converged and net.OPF_converged
    np.testing.assert_allclose(net.res_source_dc.i_ka, result.units.i_ka, rtol=1e-12)
    assert dcd.runopp_dc(net, "sharing").objective == pytest.approx(result.objective, rel=1e-9)
    with pytest.raises(dcd.InvalidNet, match="source_dc, index 1"):
        result.apply(example("dc_feeder_21"))

    result.to_excel(tmp_path / "opf.xlsx")
    assert set(pd.read_excel(tmp_path / "opf.xlsx", None)) == {"summary", "units", "buses"}
    ax = result.plot(quantity="i_ka")
    assert [bar.get_height() for bar in ax.patches] == result.units.i_ka.tolist()
    np.testing.assert_allclose(result.plot().lines[0].get_ydata(), net.res_bus_dc.vm_pu)
    pyplot.close("all")


def test_ipopt_needs_no_extra(monkeypatch):
    for module in (_ipopt, _routine):
        monkeypatch.setattr(module, "has_cyipopt", lambda: False)
    for name in (None, "ipopt", "scipy"):
        assert dcd.runopp_dc(two_source(), solver=name).solver == "ipopt"
    with pytest.raises(dcd.SolverFailed, match=r"\[ipopt\]"):
        dcd.runopp_dc(two_source(), solver="cyipopt")


def test_named_pyomo_solvers():
    result = dcd.runopp_dc(two_source(50, 50), "sharing", solver="scip_direct")
    assert (result.solver, result.status) == ("scip_direct", "optimal")
    np.testing.assert_allclose(380 * result.units.vm_pu, [374.7457, 388.4488], atol=1e-3)
    for name in ("highs", "no_such_solver"):
        with pytest.raises(dcd.SolverFailed, match=name):
            dcd.runopp_dc(two_source(), solver=name)


def test_user_constraints(solver):
    def cap(model):
        model.cap = pyo.Constraint(expr=1e3 * model.i_ka["source_dc", 0] <= 50)

    def pin(model):
        model.line_i_ka[0].fix(0.05)

    for customize in (cap, pin):
        result = dcd.runopp_dc(two_source(50), "sharing", customize=customize, solver=solver)
        assert result.status == "optimal"
        np.testing.assert_allclose(380 * result.units.vm_pu, [374.7457, 388.4488], atol=1e-4)
    with pytest.raises(dcd.Infeasible):
        dcd.runopp_dc(two_source(), customize=lambda model: model.vm_pu[3].setlb(1.2), solver=solver)


def test_a_user_constraint_on_a_leaky_line():
    net = two_source(50)
    net.line_dc["g_us_per_km"] = 1e4
    result = dcd.runopp_dc(net, "sharing", customize=lambda model: model.line_i_ka[0].setub(0.05))
    ends = net.res_line_dc.loc[0]
    assert result.status == "optimal"
    assert (ends.i_from_ka - ends.i_to_ka) / 2 == pytest.approx(0.05, rel=1e-3)


def test_droop_units_are_plant_where_sources_share_and_share_where_there_are_none():
    net = two_source(50)
    dcd.create_droop_dc(net, 3, r_droop_ohm=0.5, min_i_ka=0, max_i_ka=0.04)
    held = dcd.runopp_dc(net, "sharing")
    assert net.droop_dc.vm_set_pu[0] == 1
    assert dcd.runopp_dc(net, "sharing", move_droop=True).objective < 0.9 * held.objective

    net = two_source()
    net.source_dc["in_service"] = False
    dcd.create_droops_dc(net, [1, 2], r_droop_ohm=[0.3, 0.7])
    dcd.runopp_dc(net, "sharing")
    np.testing.assert_allclose(380 * net.res_droop_dc.vm_pu, [378.0115, 382.0113], atol=1e-4)


def test_islands_dead_buses_and_an_ac_side(solver):
    net = two_source()
    far, near, dead = pp.create_buses_dc(net, 3, 20.0)
    pp.create_line_dc_from_parameters(net, near, far, 1.0, 10.0, np.nan)
    dcd.create_zip_loads_dc(net, [far, dead], [2.0, 1.0])  # 21 kV, 100 A and 20 kV
    pp.create_source_dc(net, near)
    pp.create_source_dc(net, far, in_service=False, max_i_ka=-1.0)
    pp.create_ext_grid(net, pp.create_bus(net, 0.4, min_vm_pu=1.02, max_vm_pu=1.05))
    result = dcd.runopp_dc(net, max_vm_pu=1.05, solver=solver)
    alone = dcd.runopp_dc(two_source(), solver=solver)
    assert result.objective == pytest.approx(0.1 + alone.objective, rel=1e-8)
    assert result.status == "optimal"
    assert "load_dc 2" in result.notes[0]


def changed(table, index, **cells):
    net = two_source(50)
    net.source_dc["controllable"] = True
    for column, value in cells.items():
        net[table].loc[index, column] = value
    return net


@pytest.mark.parametrize(
    ("net", "error", "words"),
    [
        (changed("source_dc", [0, 1], max_i_ka=0.05), dcd.Infeasible, "no set points hold.*max_i_ka"),
        (changed("line_dc", [0, 1], max_i_ka=0.05), dcd.Infeasible, "line_dc 0.*max_loading_percent"),
        (changed("bus_dc", 3, min_vm_pu=1.04), dcd.Infeasible, "no set points hold.*_vm_pu"),
        (changed("load_dc", 0, p_dc_mw=50.0), dcd.Infeasible, "too weak"),
        (changed("source_dc", 0, controllable=False, vm_pu=1.06), dcd.Infeasible, "bus_dc 1 is at 1.06"),
        (changed("bus_dc", [1, 2], max_vm_pu=np.nan), dcd.InvalidNet, "bus_dc, index 1, column max_vm_pu"),
        (changed("source_dc", [0, 1], in_service=False), dcd.InvalidNet, "needs a source_dc or droop_dc"),
    ],
)
def test_failures_say_why_and_leave_the_net_alone(solver, net, error, words):
    before = input_tables(net)
    with pytest.raises(error, match=words):
        dcd.runopp_dc(net, solver=solver)
    assert_inputs_equal(net, before)


def test_unbounded_trade_is_named(solver):
    net = two_source()
    pp.create_poly_cost(net, 0, "source_dc", 50)
    pp.create_poly_cost(net, dcd.create_sgen_dc(net, 1, 0, controllable=True), "sgen_dc", 10)
    with pytest.raises(dcd.InvalidNet, match="no optimum"):
        dcd.runopp_dc(net, "cost", solver=solver)


def test_a_start_without_an_operating_point(solver):
    net = example("dc_microgrid_12")
    dcd.create_droops_dc(net, [1, 4, 6, 8, 10, 12], 0.2, r_droop_ohm=0.1, min_i_ka=0, max_i_ka=0.6)
    with pytest.raises(dcd.NoOperatingPoint):
        dcd.runpp_droop(net)
    assert dcd.runopp_dc(net, solver=solver).status == "optimal"
    assert net.res_bus_dc.vm_pu.min() >= 0.95 - 1e-9


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"objective": "loss"}, "objective"),
        ({"gamma": 1}, "gamma: has no effect"),
        ({"objective": "cost"}, "no DC unit in service has a cost"),
        ({"objective": "sharing", "beta": {7: 1}}, "beta, index 7"),
        ({"objective": "sharing", "gamma": {(0, 2): 1}}, "not linked"),
        ({"objective": "sharing", "links": [(0, 0)]}, "not a pair"),
        ({"objective": "sharing", "share_by": "rating"}, "source_dc, index 0, column max_i_ka"),
        ({"min_vm_pu": 1.2}, "min_vm_pu"),
    ],
)
def test_bad_arguments(arguments, words):
    net = cigre()
    net.source_dc = net.source_dc.iloc[:3]
    with pytest.raises(dcd.InvalidNet, match=words):
        dcd.runopp_dc(net, **arguments)


def test_converters_between_grids_are_refused():
    net = two_source()
    dcd.create_droop_dc(net, pp.create_bus_dc(net, 0.048), r_droop_ohm=0.1, supply_bus_dc=3)
    with pytest.raises(dcd.InvalidNet, match="droop_dc, index 0, column supply_bus_dc"):
        dcd.runopp_dc(net)


def test_time_limit(solver):
    net = two_source(50, 50)
    with pytest.raises(dcd.SolverFailed, match="time_limit_s"):
        dcd.runopp_dc(net, solver=solver, time_limit_s=1e-9)


def test_a_time_limit_that_ends_the_bound_keeps_the_optimum(monkeypatch):
    build = _relaxation.add_branch_flow

    def without_time(*arguments, clock, **options):
        clock.time_limit_s = 1e-9
        build(*arguments, clock=clock, **options)

    net = two_source()
    dcd.create_sgen_dc(net, 3, 0.0, controllable=True, min_p_mw=0, max_p_mw=0.01)
    proven = dcd.runopp_dc(net, write=False)
    monkeypatch.setattr(_relaxation, "add_branch_flow", without_time)
    result = dcd.runopp_dc(net)
    assert (result.status, result.objective, result.bound) == ("feasible", proven.objective, -np.inf)
    assert "time limit" in result.notes[-1]


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [("source_dc", "max_p_mw", 0.005), ("source_dc", "min_p_mw", 0.0), ("load_dc", "controllable", True)],
)
def test_columns_of_the_ac_opf_are_not_ignored(table, column, value):
    net = dcd.networks.dc_two_source()
    net[table][column] = pd.Series({0: value})
    with pytest.raises(dcd.InvalidNet, match=f"{table}, index 0, column {column}"):
        dcd.runopp_dc(net)
    net[table].loc[0, "in_service"] = False
    assert dcd.runopp_dc(net).status == "optimal"
