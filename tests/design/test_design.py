import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd

from support import assert_inputs_equal, input_tables
from support.design import BAND, LEVELS, assert_allowed, assert_sound, cheapest_by_listing, example, feeder

QUIET = {**BAND, "time_limit_s": 600, "progress": False}
STORE = {
    "costs": ((40, 30), [[-0.5, 0, 55], [0, 0.6, 70], [0.6, 1.0, 120]]),
    "min_p_mw": [0.3, -0.5],
    "min_q_mvar": [0.05, -0.4],
}


@pytest.mark.parametrize(("setpoints", "most", "gap"), [("fixed", 288.70, 0.0063), ("free", 287.19, 5e-4)])
def test_reference_designs(setpoints, most, gap):
    """The best designs known from a separate search cost 288.681 and 287.169."""
    net = example("ac_island_33")
    scenarios = dcd.scale_loads(net, LEVELS)
    result = dcd.design_droop_ac(net, scenarios, setpoints=setpoints, method="search", gap=gap, **QUIET)
    assert result.objective <= most
    assert result.bound == result.central_cost == pytest.approx(286.898, abs=5e-4)
    assert_sound(net, scenarios, result, setpoints)


@pytest.mark.parametrize("n_gains", [2, 4])
def test_the_model_alone_against_all_gains(n_gains):
    net = example("ac_island_3")
    scenarios = dcd.scale_loads(net, [0.75, 0.5, 0.25])
    best = cheapest_by_listing(net, scenarios, n_gains)
    result = dcd.design_droop_ac(net, scenarios, setpoints="fixed", n_gains=n_gains, method="micp", **QUIET)
    assert result.objective == pytest.approx(best, rel=1e-3)
    assert result.central_cost * 1.01 < result.bound <= best * (1 + 1e-6)
    assert result.status == "optimal"
    assert_sound(net, scenarios, result, "fixed", n_gains)


@settings(max_examples=5)
@given(st.floats(1, 7), st.floats(0.04, 0.08), st.booleans())
def test_model_and_search_agree_with_all_gains(ohm, max_i_ka, store):
    net = feeder(ohm, **(STORE if store else {}))
    net.line.loc[5, "max_i_ka"] = max_i_ka
    scenarios = dcd.scale_loads(net, [1.1, 0.3])
    best = cheapest_by_listing(net, scenarios, 3)
    for method in ("micp", "both"):
        options = {"setpoints": "fixed", "n_gains": 3, "method": method, "write": False, **QUIET}
        if best == np.inf:
            with pytest.raises(dcd.Infeasible):
                dcd.design_droop_ac(net, scenarios, **options)
        else:
            result = dcd.design_droop_ac(net, scenarios, **options)
            assert result.objective == pytest.approx(best, rel=1e-4)
            assert result.bound <= best * (1 + 1e-6)


def test_storage_minima_and_solar_with_free_set_points():
    net = feeder(3.0, **STORE)
    pp.create_sgen(net, 30, 0.0)
    scenarios = dcd.scale_loads(net, [1.3, 0.8, 0.4]) | {("sgen", "p_mw"): pd.DataFrame([0.0, 0.2, 0.7])}
    options = {"n_gains": 2, "gap": 1e-3, **QUIET}
    modelled = dcd.design_droop_ac(net, scenarios, [1, 5, 2], method="micp", **options)
    assert_sound(net, scenarios, modelled, n_gains=2)
    assert modelled.p_mw[3][2] < 0
    assert modelled.status == "optimal"
    searched = dcd.design_droop_ac(net, scenarios, [1, 5, 2], method="search", **options)
    assert_sound(net, scenarios, searched, n_gains=2)
    assert modelled.bound * (1 - 1e-6) <= searched.objective <= modelled.objective * 1.001


@pytest.mark.parametrize("setpoints", ["fixed", "free"])
def test_traditional_droop_breaks_the_voltage_limits_and_the_design_does_not(setpoints):
    net = feeder(5.0, max_q_mvar=0.3)
    scenarios = dcd.scale_loads(net, LEVELS)
    dcd.apply_droop_scheme(net, "traditional", **BAND)
    dcd.runpp_droop(net)
    assert net.res_bus.vm_pu.min() < 0.945
    result = dcd.design_droop_ac(net, scenarios, setpoints=setpoints, method="search", gap=0.01, **QUIET)
    assert_sound(net, scenarios, result, setpoints)


def test_never_dearer_than_a_scheme_on_the_steps_however_short_the_time():
    net = feeder(costs=((30, 0), (100, 0)))
    scenarios = dcd.scale_loads(net, LEVELS)
    result = dcd.design_droop_ac(net, scenarios, **BAND, time_limit_s=1e-6)
    assert result.status == "feasible"
    assert_allowed(net)
    for scheme in ("traditional", "max_cost", "average_cost"):
        dcd.apply_droop_scheme(net, scheme, **BAND)
        assert result.objective <= dcd.evaluate_droop_ac(net, scenarios, **BAND).cost * (1 + 1e-12)


def test_a_meshed_island_has_the_search_alone():
    net = feeder(4.0)
    pp.create_line_from_parameters(net, 10, 20, 1, 4, 4, 0, 1)
    scenarios = dcd.scale_loads(net, LEVELS)
    result = dcd.design_droop_ac(net, scenarios, setpoints="fixed", n_gains=5, **QUIET)
    assert (result.status, result.bound) == ("feasible", -np.inf)
    assert result.objective == pytest.approx(cheapest_by_listing(net, scenarios, 5))
    free = dcd.design_droop_ac(net, scenarios, n_gains=5, **QUIET)
    assert free.objective < result.objective
    assert_sound(net, scenarios, free, n_gains=5)
    with pytest.raises(dcd.InvalidNet, match="meshed"):
        dcd.design_droop_ac(net, scenarios, method="micp", **QUIET)
    with pytest.raises(dcd.Infeasible, match="no operating point"):
        dcd.design_droop_ac(net, dcd.scale_loads(net, [2]), **QUIET)


def test_two_islands_have_a_frequency_each_and_an_idle_unit_is_left_alone():
    net = feeder()
    net.line.loc[2, "in_service"] = False
    dcd.create_droop_ac(net, 30, in_service=False, index=1, vm_set_pu=1.01)
    idle = net.droop_ac.loc[1].copy()
    result = dcd.design_droop_ac(net, None, setpoints="fixed", n_gains=1, method="micp", **QUIET)
    assert list(result.units.index) == [7, 3]
    assert net.res_droop_ac.f_hz[3] == pytest.approx(50.0)
    assert net.res_droop_ac.f_hz[7] == result.scenarios.f_hz[0] < 49.4
    pd.testing.assert_series_equal(net.droop_ac.loc[1], idle)


def test_an_outage_scenario_enters_the_model():
    net = feeder()
    scenarios = dcd.scale_loads(net, [1.0, 0.6]) | {
        ("droop_ac", "in_service"): pd.DataFrame({7: [True, False]})
    }
    options = {"setpoints": "fixed", "n_gains": 3, **QUIET}
    result = dcd.design_droop_ac(net, scenarios, method="micp", **options)
    assert result.p_mw[7][1] == 0
    assert result.objective == pytest.approx(
        dcd.design_droop_ac(net, scenarios, **options).objective, rel=1e-4
    )


def test_the_users_constraint_binds():
    net = feeder()
    scenarios = dcd.scale_loads(net, [1.0, 0.5])
    options = {"setpoints": "fixed", "n_gains": 3, **QUIET}
    plain = dcd.design_droop_ac(net, scenarios, **options)

    def steep(model):
        model.steep = pyo.Constraint(expr=model.droop_hz_per_mw[7] >= 1.5)

    result = dcd.design_droop_ac(net, scenarios, customize=steep, **options)
    assert plain.units.droop_hz_per_mw[7] < 1.5 <= result.units.droop_hz_per_mw[7]
    assert_sound(net, scenarios, result, "fixed", 3)


def test_write_false_then_apply():
    net = feeder()
    before = input_tables(net)
    result = dcd.optimize(net, "design_droop_ac", None, gap=1e-3, write=False, **QUIET)
    assert_inputs_equal(net, before)
    other = copy.deepcopy(net)
    result.apply(net)
    pd.testing.assert_frame_equal(net.droop_ac[result.units.columns], result.units)
    np.testing.assert_allclose(net.res_droop_ac.p_mw, result.p_mw.loc[0])
    other.droop_ac = other.droop_ac.drop(3)
    with pytest.raises(dcd.InvalidNet, match="droop_ac, index 3"):
        result.apply(other)


def test_own_loads_without_an_operating_point_do_not_lose_the_design():
    net = feeder()
    scenarios = dcd.scale_loads(net, [0.5])
    net.load["p_mw"] *= 10
    result = dcd.design_droop_ac(net, scenarios, gap=0.1, **QUIET)
    assert "own loads" in result.notes[-1]
    assert not net.converged
    assert_allowed(net)


def test_an_interruption_leaves_the_net_alone():
    def interrupt(*_):
        raise KeyboardInterrupt

    net = feeder()
    before = input_tables(net)
    with pytest.raises(KeyboardInterrupt):
        dcd.design_droop_ac(net, None, **BAND, method="micp", customize=interrupt)
    assert_inputs_equal(net, before)


def test_many_scenarios_are_searched_by_sample_and_all_hold():
    """The scenarios with a weak line are not at the ends of the demand, and so not in the first sample."""
    net = feeder()
    scenarios = dcd.sample_loads(net, 100, 0.5, 1.0, seed=1)
    scenarios["line", "max_i_ka"] = pd.DataFrame({5: np.where(np.arange(100) == 41, 0.03, 1.0)})
    result = dcd.design_droop_ac(net, scenarios, setpoints="fixed", n_gains=3, method="search", **QUIET)
    assert result.objective == pytest.approx(cheapest_by_listing(net, scenarios, 3), rel=1e-5)
    del scenarios["line", "max_i_ka"]
    assert cheapest_by_listing(net, scenarios, 3) < 0.999 * result.objective


def test_a_vast_and_dear_reserve_does_not_blunt_dispatch_or_design():
    net = feeder()
    scenarios = dcd.scale_loads(net, LEVELS)
    without = dcd.dispatch_ac(net, scenarios, write=False).objective
    unit = dcd.create_droop_ac(net, 30, min_p_mw=0, max_p_mw=1e4, min_q_mvar=0, max_q_mvar=1e-3)
    pp.create_poly_cost(net, unit, "droop_ac", 1e5)
    assert dcd.dispatch_ac(net, scenarios, write=False).objective == pytest.approx(without, rel=1e-4)
    assert dcd.design_droop_ac(net, scenarios, method="search", gap=2e-3, **QUIET).objective < 1.002 * without
