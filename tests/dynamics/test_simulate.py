import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import pp_dcdroop as dcd
from pp_dcdroop import Event

from support import assert_inputs_equal, input_tables
from support.dynamics import mixed_net, one_bus, rlc_net


def trip(t_s, table, index, on=False):
    return Event(t_s, table, index, "in_service", on)


def test_load_step_follows_the_exponential():
    result = dcd.simulate_dc(one_bus(), 0.03, events=[Event(0.002, "load_dc", 0, "scaling", 3.0)])
    t = result.vm_pu.index.to_numpy()
    volts = 385 + 10 * np.exp(-np.maximum(t - 0.002, 0) / (0.5 * 2e-3))
    np.testing.assert_allclose(400 * result.vm_pu[0], volts, atol=1e-3)
    np.testing.assert_allclose(1e3 * result.i_ka[0], (400 - volts) / 0.5, atol=2e-3)
    assert result.vm_pu.index.is_unique and result.vm_pu.index.is_monotonic_increasing
    assert (t[0], t[-1], result.t_s) == (0, 0.03, 0.03)
    assert result.settled and not result.collapsed and not result.marginal


def test_agrees_with_the_equations_written_in_volts_and_amperes():
    net = rlc_net(10)
    net.source_dc["in_service"] = False
    net.bus_dc.loc[7, "c_farad"] = 4e-3
    dcd.create_droop_dc(net, 7, 1.02, r_droop_ohm=0.3, max_i_ka=0.035, tau_s=5e-4)

    def slope(t, y):
        a, b, line, unit = y
        law = min((408 - a) / 0.3, 35)
        return (unit - line) / 4e-3, (line - 1e4 / b) / 1e-3, (a - b - 0.1 * line) / 1e-3, (law - unit) / 5e-4

    result = dcd.simulate_dc(net, 0.04, init="nominal", step_s=1e-3)
    assert result.vm_pu.index.tolist() == [k / 1000 for k in range(41)]
    start = [400, 400, 0, 8 / 0.3]
    peer = solve_ivp(slope, (0, 0.04), start, "DOP853", result.vm_pu.index, rtol=1e-10, atol=1e-10).y
    np.testing.assert_allclose(400 * result.vm_pu[[7, 3]], peer[:2].T, atol=5e-3)
    np.testing.assert_allclose(1e3 * result.i_ka[0], peer[3], atol=5e-3)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from(["steady", "nominal"]))
def test_settles_on_the_power_flow_after_trips(seed, init):
    net = mixed_net(seed)
    events = [trip(0.1, "droop_dc", 1), trip(0.2, "line_dc", 5), Event(0.2, "load_dc", 2, "scaling", 1.5)]
    result = dcd.simulate_dc(net, 1.5, events=events, init=init)
    for event in events:
        net[event.table].at[event.index, event.column] = event.value
    dcd.runpp_droop(net)
    np.testing.assert_allclose(result.vm_pu.iloc[-1], net.res_bus_dc.vm_pu, atol=1e-6)
    np.testing.assert_allclose(result.i_ka.iloc[-1], net.res_droop_dc.i_ka, atol=1e-6)
    assert result.settled
    assert (result.i_ka.loc[0.1:, 1] == 0).all()


def test_constant_power_drains_the_capacitor_in_the_closed_form_time():
    net = rlc_net(10, l_mh=0)
    dcd.runpp_droop(net)
    result = dcd.simulate_dc(net, 1.0, events=[trip(0.1, "line_dc", 0)])
    volts = 400 * net.res_bus_dc.vm_pu[3]
    assert result.collapse_t_s - 0.1 == pytest.approx(1e-3 * (volts**2 - 40**2) / 2e4, rel=1e-4)
    assert result.collapsed and result.collapse_buses == [3] and not result.settled
    # The rest of the grid still has its supply, so the run goes on.
    assert result.t_s == 1.0
    np.testing.assert_allclose(result.vm_pu.iloc[-1], [1, 0], atol=1e-7)


@pytest.mark.parametrize(("p_kw", "l_mh"), [(500, 0.0), (30, 1.0)], ids=["overload", "oscillation"])
def test_collapse_ends_the_run(p_kw, l_mh):
    step = Event(0.01, "load_dc", 0, "p_dc_mw", p_kw / 1e3)
    result = dcd.simulate_dc(rlc_net(10, l_mh=l_mh), 1e4, events=[step, trip(50, "load_dc", 0)])
    assert result.collapsed and result.collapse_buses == [3] and "collapse" in result.message
    assert 0.01 < result.collapse_t_s == result.t_s == result.vm_pu.index[-1] < 0.2
    assert result.vm_pu[3].iloc[-1] == pytest.approx(0.1, abs=1e-5)
    assert np.isfinite(result.vm_pu).all(axis=None) and result.event_t_s == [0.01]


def test_grid_without_operating_point_can_start_only_from_nominal():
    with pytest.raises(dcd.NoOperatingPoint):
        dcd.simulate_dc(rlc_net(500), 1.0)
    assert dcd.simulate_dc(rlc_net(500), 1.0, init="nominal").collapsed
    short = dcd.simulate_dc(rlc_net(500), 1e-6, init="nominal")
    assert not short.collapsed and not short.settled and "no operating point" in short.message


def test_surplus_runs_away():
    net = one_bus(min_i_ka=0.0)
    dcd.create_sgen_dc(net, 0, 0.05)
    result = dcd.simulate_dc(net, 10.0, init="nominal")
    assert result.runaway_buses == [0] and not result.collapsed and not result.settled
    assert result.vm_pu[0].iloc[-1] == pytest.approx(3.0) and "runaway" in result.message


def test_rest_at_an_unstable_state_does_not_count_as_settled():
    result = dcd.simulate_dc(rlc_net(20), 0.1)
    assert np.ptp(result.vm_pu[3]) < 1e-6
    assert not result.settled and "unstable" in result.message


def test_dead_bus_is_nan_until_it_is_switched_on():
    net = rlc_net(5, r_ohm=1.0, l_mh=0)
    net.line_dc["in_service"] = False
    result = dcd.simulate_dc(net, 0.1, events=trip(0.02, "line_dc", 0, on=True))
    assert result.vm_pu[3].isna().tolist() == (result.vm_pu.index < 0.02).tolist()
    assert result.vm_pu[3][0.02] == 0
    # Below 0.1 pu the load is a resistor, and it takes more than the line brings only above 14.4 kW.
    assert 400 * result.vm_pu[3].iloc[-1] == pytest.approx(200 + np.sqrt(200**2 - 5e3), abs=1e-3)
    assert result.settled

    net.load_dc["p_dc_mw"] = 0.02
    assert dcd.simulate_dc(net, 0.1, events=trip(0.02, "line_dc", 0, on=True)).collapse_buses == [3]


def test_joined_buses_pool_their_charge():
    net = one_bus(r_droop_ohm=1.0)
    pp.create_bus_dc(net, 0.4, c_farad=6e-3)
    dcd.create_droop_dc(net, 1, 1.05, r_droop_ohm=1.0)
    pp.create_line_dc_from_parameters(net, 0, 1, 1.0, 0.0, 1.0, in_service=False)
    result = dcd.simulate_dc(net, 0.1, events=[trip(0.01, "line_dc", 0, on=True)])
    np.testing.assert_allclose(400 * result.vm_pu.loc[0.01], (2 * 390 + 6 * 420) / 8)
    np.testing.assert_allclose(400 * result.vm_pu.iloc[-1], 405, atol=1e-3)


def test_source_steps_and_trips():
    net = one_bus(tau_s=1e-3)
    pp.create_source_dc(net, 0)
    events = [Event(0.0, "source_dc", 0, "vm_pu", 0.99), trip(0.02, "source_dc", 0)]
    result = dcd.simulate_dc(net, 0.1, events=events)
    held = result.i_ka[0].loc[:0.02]
    np.testing.assert_allclose(1e3 * held, 8 * (1 - np.exp(-held.index / 1e-3)), atol=1e-4)
    assert result.vm_pu[0][0.0] == 0.99
    assert result.vm_pu[0].iloc[-1] == pytest.approx(395 / 400, abs=1e-7)


@pytest.mark.parametrize("step_s", [None, 0.025])
def test_events_at_both_ends_and_a_grid_without_states(step_s):
    net = rlc_net(10, r_ohm=0, l_mh=0)
    events = [Event(t_s, "source_dc", 0, "vm_pu", vm) for t_s, vm in ((0, 1.01), (0.05, 1.02), (0.1, 1.03))]
    vm = dcd.simulate_dc(net, 0.1, events=events, step_s=step_s).vm_pu[3]
    assert vm[[0, 0.025, 0.05, 0.075, 0.1]].tolist() == [1.01, 1.01, 1.02, 1.02, 1.03]
    assert vm.index.is_unique and (step_s is None or len(vm) == 5)


def test_late_event_on_a_stiff_grid():
    step = Event(1e5, "load_dc", 0, "scaling", 2.0)
    result = dcd.simulate_dc(one_bus(r_droop_ohm=1e-2, c_farad=1e-9), 2e5, events=[step])
    assert result.settled and result.vm_pu.index.is_unique
    assert 400 * result.vm_pu[0].iloc[-1] == pytest.approx(399.8)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"t_end_s": 0}, "t_end_s"),
        ({"t_end_s": np.inf}, "t_end_s"),
        ({"init": "flat"}, "init"),
        ({"step_s": -1}, "step_s"),
        ({"collapse_vm_pu": 1.5}, "collapse_vm_pu"),
        ({"events": [trip(2.0, "load_dc", 0)]}, "not within the run"),
        ({"events": [trip(0.5, "load_dc", 9)]}, "load_dc, index 9"),
    ],
)
def test_bad_arguments_are_named(arguments, text):
    with pytest.raises(dcd.InvalidNet, match=text):
        dcd.simulate_dc(one_bus(), **{"t_end_s": 1.0, **arguments})


def test_ac_part_is_left_out_and_its_events_are_refused():
    net = one_bus()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    pp.create_load(net, 0, 0.01)
    with pytest.raises(dcd.InvalidNet, match="load, index 0, column p_mw"):
        dcd.simulate_dc(net, 1.0, events=[Event(0.5, "load", 0, "p_mw", 0.02)])
    assert dcd.simulate_dc(net, 1.0).settled


def test_result_too_large_is_refused():
    with pytest.raises(dcd.ResultTooLarge, match="step_s"):
        dcd.simulate_dc(one_bus(), 1.0, step_s=1e-15)


def test_net_is_left_alone_and_results_can_be_shown(tmp_path):
    net = one_bus(max_i_ka=0.05)
    before, seen = input_tables(net), []
    step = Event(0.01, "load_dc", 0, "scaling", 2.0)
    result = dcd.simulate_dc(net, 0.05, events=[step], progress=lambda done, total: seen.append(done / total))
    assert_inputs_equal(net, before)
    assert seen[-1] == pytest.approx(1) and not len(net.res_bus_dc)
    np.testing.assert_array_equal(result.plot().lines[0].get_ydata(), result.vm_pu[0])
    ax = result.plot(quantity="i_ka")
    assert ax.get_ylabel() == "Current [kA]" and ax.lines[1].get_ydata()[0] == 0.05
    result.to_excel(tmp_path / "run.xlsx")
    np.testing.assert_allclose(pd.read_excel(tmp_path / "run.xlsx", "vm_pu", index_col=0), result.vm_pu)
