import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_dcdroop as dcd

from support import assert_inputs_equal, input_tables
from support.design import BAND, cheapest_by_listing, feeder

CALLS = {
    "dispatch": dcd.dispatch_ac,
    "design": lambda net: dcd.design_droop_ac(net, None, setpoints="fixed", n_gains=2, **BAND),
    "evaluate": lambda net: dcd.evaluate_droop_ac(net, None, **BAND),
}


def put(table, index, column, value):
    def change(net):
        net[table].loc[index, column] = value

    return change


def concave(net):
    net.poly_cost = net.poly_cost.drop(1)
    pp.create_pwl_cost(net, 3, "droop_ac", [[0, 0.5, 90], [0.5, 1, 40]])


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (put("poly_cost", 1, "cp2_eur_per_mw2", -1), "poly_cost, index 1.*droop_ac 3 is not convex"),
        (concave, "pwl_cost, index 0.*droop_ac 3 is not convex"),
        (lambda net: net.poly_cost.drop(0, inplace=True), "droop_ac, index 7: has no cost"),
        (put("droop_ac", 3, "max_p_mw", np.nan), "droop_ac, index 3, column max_p_mw"),
        (put("droop_ac", 3, "max_p_mw", np.inf), "droop_ac, index 3, column max_p_mw"),
        (put("bus", [10, 20, 30], "max_vm_pu", np.nan), "bus, index 10, column max_vm_pu"),
        (lambda net: pp.create_ext_grid(net, 30, index=4), "ext_grid, index 4.*needs an island"),
        (lambda net: pp.create_gen(net, 30, 0, slack=True), "gen, index 0.*needs an island"),
        (put("droop_ac", [7, 3], "in_service", False), "no droop unit in service"),
        (lambda net: net.pop("droop_ac"), "no droop unit in service"),
    ],
)
def test_faulty_nets(call, change, message):
    net = feeder()
    dcd.apply_droop_scheme(net, "traditional", **BAND)
    change(net)
    before = input_tables(net)
    with pytest.raises(dcd.InvalidNet, match=message):
        CALLS[call](net)
    assert_inputs_equal(net, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"setpoints": "loose"}, "setpoints"),
        ({"n_gains": 0}, "n_gains"),
        ({"n_gains": 2.5}, "n_gains"),
        ({"method": "guess"}, "method"),
        ({"method": "search", "solver": "scip_direct"}, "method"),
        ({"f_min_hz": 52}, "f_min_hz"),
        ({"weights": [1, 2]}, "weights"),
        ({"scenarios": {("droop_ac", "f_set_hz"): pd.DataFrame({7: [50.0]})}}, "f_set_hz: is designed"),
    ],
)
def test_faulty_arguments(options, message):
    with pytest.raises(dcd.InvalidNet, match=message):
        dcd.design_droop_ac(feeder(), **{"scenarios": None, **BAND, **options})


def test_a_design_needs_q_limits_and_a_voltage_band():
    with pytest.raises(dcd.InvalidNet, match="index 3, column max_q_mvar"):
        CALLS["design"](feeder(max_q_mvar=[1, np.nan]))
    net = feeder()
    net.bus["min_vm_pu"] = np.nan
    with pytest.raises(dcd.InvalidNet, match="bus, index 10, column min_vm_pu"):
        CALLS["design"](net)
    result = dcd.design_droop_ac(
        net, None, setpoints="fixed", n_gains=2, min_vm_pu=0.9, max_vm_pu=1.02, **BAND
    )
    assert (result.units.vm_set_pu == 1.02).all()


def test_an_evaluation_needs_gains():
    with pytest.raises(dcd.InvalidNet, match="index 7, column droop_hz_per_mw"):
        CALLS["evaluate"](feeder())


@pytest.mark.parametrize("call", CALLS)
def test_a_grid_behind_an_open_switch_is_no_tie_and_what_is_left_out_is_named(call):
    net = feeder()
    dcd.apply_droop_scheme(net, "traditional", **BAND)
    alone = CALLS[call](net)
    dcd.apply_droop_scheme(net, "traditional", **BAND)
    grid, dark = pp.create_buses(net, 2, 10.0, index=[50, 60], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, grid, 1.1)
    pp.create_switch(net, grid, 30, "b", closed=False)
    pp.create_load(net, dark, 0.25)
    pp.create_sgen(net, 30, 0.0, controllable=True)
    result = CALLS[call](net)
    assert result.scenarios.cost[0] == pytest.approx(alone.scenarios.cost[0], rel=1e-6)
    notes = [note for note in result.notes if not note.startswith("Stability was not checked")]
    assert [note.rsplit(": ")[-1] for note in notes] == ["60.", "50.", "sgen 0 keeps its power."]


def test_frequency_dependent_reactances_have_no_conic_bound():
    net = feeder()
    pp.set_user_pf_options(net, frequency_dependent=True)
    assert CALLS["design"](net).bound == -np.inf
    with pytest.raises(dcd.InvalidNet, match="frequency_dependent"):
        dcd.dispatch_ac(net)


@pytest.mark.parametrize("method", ["search", "micp"])
def test_maxima_are_enough_for_a_design(method):
    net, explicit = feeder(min_p_mw=np.nan, min_q_mvar=np.nan), feeder(min_q_mvar=np.nan)
    options = {"setpoints": "fixed", "n_gains": 2, "method": method, **BAND}
    for each in (net, explicit):
        each.load["q_mvar"] = [0.5, -0.2]
    scenarios = dcd.scale_loads(net, [1.0, 0.3])
    result = dcd.design_droop_ac(net, scenarios, **options)
    assert "The empty min_p_mw of droop_ac 7, 3 counts as 0." in result.notes
    assert (net.droop_ac.min_p_mw == 0).all()
    assert net.droop_ac.min_q_mvar.isna().all()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(cheapest_by_listing(explicit, scenarios, 2), rel=1e-4)
    assert all(np.isfinite(line.get_xdata()).all() for line in result.plot(quantity="q_mvar").lines)


def test_a_unit_that_must_absorb_needs_its_minimum():
    with pytest.raises(dcd.InvalidNet, match="index 3, column min_p_mw"):
        dcd.dispatch_ac(feeder(min_p_mw=np.nan, max_p_mw=[3.0, -0.1]))


def test_an_empty_minimum_does_not_run_a_generator_backwards():
    net = feeder(min_p_mw=np.nan, max_p_mw=5.0, costs=((40, 0), (90, 0)))
    assert dcd.dispatch_ac(net).units.p_mw[3] == pytest.approx(0, abs=1e-6)
    assert net.droop_ac.min_p_mw.isna().all()

    # An evaluation is of the net as it stands, where nothing stops the unit.
    dcd.apply_droop_scheme(net, "traditional", **BAND)
    net.droop_ac.loc[3, "f_set_hz"] = 50.0
    dcd.runpp_droop(net)
    assert net.res_droop_ac.p_mw[3] < -0.1
    assert dcd.evaluate_droop_ac(net, None, **BAND).cost == pytest.approx(net.res_droop_ac.p_mw @ [40, 90])


@pytest.mark.parametrize("method", ["search", "micp"])
def test_a_unit_at_unity_power_factor(method):
    net = feeder(max_q_mvar=[0.8, 0.0])
    scenarios = dcd.scale_loads(net, [1.0, 0.5])
    result = dcd.design_droop_ac(net, scenarios, setpoints="fixed", n_gains=2, method=method, **BAND)
    assert (result.q_mvar[3] == 0).all()
    assert result.objective == pytest.approx(cheapest_by_listing(net, scenarios, 2), rel=1e-4)
