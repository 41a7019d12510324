import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest

import pp_dcdroop as dcd

from support import assert_inputs_equal, empty_net, input_tables
from support.allocation import Reference, assert_holds_limits, random_grid


def add_grid(net, first, supplied):
    pp.create_buses_dc(net, 2, 0.75, index=[first, first + 1])
    net.bus_dc.loc[[first, first + 1], ["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    pp.create_line_dc_from_parameters(net, first, first + 1, 1.0, 0.1, 1.0)
    dcd.create_zip_load_dc(net, first + 1, 0.01)
    if supplied:
        pp.create_source_dc(net, first)


def test_registered_and_written_later():
    net = random_grid(0)
    before = input_tables(net)
    result = dcd.optimize(net, "allocate_droop_dc", n_units=3, write=False)
    assert_inputs_equal(net, before)
    assert result.units.columns.tolist() == ["bus", "max_i_ka", "r_droop_ohm", "i_ka", "loading_percent"]
    pickle.loads(pickle.dumps(result)).apply(net)
    assert net.converged and (net.droop_dc.min_i_ka == 0).all() and (net.droop_dc.vm_set_pu == 1.05).all()
    np.testing.assert_allclose(net.res_bus_dc.vm_pu, result.vm_pu.iloc[0])
    before = input_tables(net)
    for again in (result.apply, lambda net: dcd.allocate_droop_dc(net, 3)):
        with pytest.raises(dcd.InvalidNet, match="droop_dc, index 0, column in_service: already supplies"):
            again(net)
    assert_inputs_equal(net, before)


def test_source_in_service_is_refused():
    with pytest.raises(dcd.InvalidNet, match="source_dc, index 0, column in_service"):
        dcd.allocate_droop_dc(dcd.networks.dc_feeder_21(), 2)


@pytest.mark.parametrize(("column", "unset"), [("min_vm_pu", np.nan), ("min_vm_pu", 0), ("max_vm_pu", 2)])
def test_missing_voltage_limit_is_refused_unless_given(column, unset):
    net = random_grid(0)
    given = net.bus_dc.at[13, column]
    net.bus_dc.loc[13, column] = unset
    with pytest.raises(dcd.InvalidNet, match=f"bus_dc, index 13, column {column}: is missing"):
        dcd.allocate_droop_dc(net, 3)
    result = dcd.allocate_droop_dc(net, 3, **{column: given})
    assert 1e3 * result.total_i_ka == pytest.approx(Reference(net).least_perfect(3), rel=2e-5)


def test_other_grids_are_left_alone():
    net = random_grid(0)
    alone = dcd.allocate_droop_dc(net, 3, write=False)
    add_grid(net, 100, supplied=True)
    pp.create_bus_dc(net, 0.4, in_service=False)
    ac = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, ac[0])
    pp.create_line_from_parameters(net, *ac, 0.1, 0.2, 0.1, 0, 0.3)
    pd.testing.assert_frame_equal(dcd.allocate_droop_dc(net, 3, write=False).units, alone.units)
    with pytest.raises(dcd.InvalidNet, match="source_dc, index 0"):
        dcd.allocate_droop_dc(net, 1, candidates=[101])

    add_grid(net, 200, supplied=False)
    with pytest.raises(dcd.InvalidNet, match="bus_dc 10, 200 are in separate"):
        dcd.allocate_droop_dc(net, 3, write=False)
    result = dcd.allocate_droop_dc(net, 1, candidates=[200], write=False)
    assert result.units.bus.tolist() == [200] and "stay unsupplied" in result.notes[0]


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"n_units": 0}, "n_units"),
        ({"n_units": 2.5}, "n_units"),
        ({"method": "milp"}, "method"),
        ({"k": 2}, "k: needs"),
        ({"method": "piecewise", "k": 0}, "k: must"),
        ({"scenarios": {}}, "scenarios: needs"),
        ({"method": "piecewise", "weights": [1, 2]}, "weights"),
        ({"reserve": -0.1}, "reserve"),
        ({"max_i_ka": 0}, "max_i_ka"),
        ({"candidates": [10, 11]}, "bus_dc, index 11"),
        ({"min_vm_pu": 1.05}, "no range"),
    ],
)
def test_bad_arguments_are_named(arguments, text):
    net = random_grid(0)
    before = input_tables(net)
    with pytest.raises(dcd.InvalidNet, match=text):
        dcd.allocate_droop_dc(net, **{"n_units": 3, **arguments})
    assert_inputs_equal(net, before)


def test_grids_that_units_cannot_serve():
    with pytest.raises(dcd.InvalidNet, match="no DC bus"):
        dcd.allocate_droop_dc(empty_net(), 1)
    net = random_grid(0)
    with pytest.raises(dcd.Infeasible, match=r"max_i_ka allows 0\.003 kA"):
        dcd.allocate_droop_dc(net, 3, max_i_ka=0.001)
    dcd.create_sgen_dc(net, 10, 1.0)
    for method in ("exact", "piecewise"):
        with pytest.raises(dcd.Infeasible, match="generators feed in more"):
            dcd.allocate_droop_dc(net, 3, method=method)
    net.load_dc["in_service"] = False
    with pytest.raises(dcd.InvalidNet, match="no load"):
        dcd.allocate_droop_dc(net, 3)


@pytest.mark.parametrize("method", ["exact", "piecewise"])
def test_customize_constrains_the_placement(method):
    net = random_grid(0)
    taken = dcd.allocate_droop_dc(net, 3, write=False).units.bus[0]

    def forbid(model):
        model.not_there = pyo.Constraint(expr=model.chosen[taken] == 0)

    result = dcd.allocate_droop_dc(
        net, 3, method=method, customize=forbid, k=9 if method != "exact" else None
    )
    best = Reference(net).least_perfect(3, net.bus_dc.index.drop(taken))
    assert 1e3 * result.total_i_ka == pytest.approx(best, rel=2e-5)
    assert_holds_limits(net)


def test_customize_may_not_constrain_what_the_power_flow_decides():
    def cap(model):
        model.small = pyo.Constraint(expr=model.grid.current[0, 0] <= 1)

    with pytest.raises(dcd.InvalidNet, match=r"only model\.chosen"):
        dcd.allocate_droop_dc(random_grid(0), 3, customize=cap)


def test_solver_and_time_limit():
    net = random_grid(0)
    result = dcd.allocate_droop_dc(net, 3, solver="scip_direct", write=False, time_limit_s=None)
    assert 1e3 * result.total_i_ka == pytest.approx(Reference(net).least_perfect(3), rel=2e-5)
    with pytest.raises(dcd.SolverFailed, match="knows no solver"):
        dcd.allocate_droop_dc(net, 3, solver="nonesuch")
    for method in ("exact", "piecewise"):
        with pytest.raises(dcd.SolverFailed, match="time_limit_s"):
            dcd.allocate_droop_dc(net, 3, method=method, time_limit_s=1e-9)
    assert "droop_dc" not in net


def test_sweep(tmp_path):
    net = dcd.networks.dc_microgrid_12()
    before = input_tables(net)
    sweep = dcd.sweep_droop_dc(net, [5, 6, 11], candidates=iter(range(1, 13)))
    assert_inputs_equal(net, before)
    table = sweep.table
    assert table.status.to_dict() == {5: "infeasible", 6: "optimal", 11: "optimal"}
    assert table.buses[6] == [1, 4, 6, 8, 10, 12] and list(sweep.results) == [6, 11]
    np.testing.assert_allclose(table.total_i_ka, [np.nan, 12.99294, 2.49479], rtol=1e-5)
    np.testing.assert_allclose([bar.get_height() for bar in sweep.plot().patches], table.total_i_ka[1:])
    sweep.to_excel(tmp_path / "sweep.xlsx")
    sheets = pd.read_excel(tmp_path / "sweep.xlsx", None)
    assert sheets["sweep"].buses[1] == "1, 4, 6, 8, 10, 12" and len(sheets["units"]) == 17
    assert dcd.sweep_droop_dc(net, [6], time_limit_s=1e-9).table.status[6] == "unknown"
    for n_units, options in ((6, {}), ([], {}), ([6], {"write": True})):
        with pytest.raises(dcd.InvalidNet):
            dcd.sweep_droop_dc(net, n_units, **options)


def test_result_can_be_shown(tmp_path):
    result = dcd.allocate_droop_dc(random_grid(0), 3)
    heights = [bar.get_height() for bar in result.plot().patches]
    np.testing.assert_allclose(heights, [*result.units.max_i_ka, *result.units.i_ka])
    assert result.plot(quantity="vm_pu").get_ylabel() == "Voltage [pu]"
    result.to_excel(tmp_path / "design.xlsx")
    units = pd.read_excel(tmp_path / "design.xlsx", "units", index_col=0)
    np.testing.assert_allclose(units, result.units)
