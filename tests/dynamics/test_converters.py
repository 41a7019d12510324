"""DC dynamics with converters between grids, rectifiers, batteries and bands."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd
from pp_dcdroop.dynamics._dc_model import Averaged, steady_state
from pp_dcdroop.powerflow import PowerFlow

from support import empty_net
from support.dynamics import mixed_net, one_bus, rlc_net


def behind_a_converter(drawn_kw, **unit):
    """A 48 V resistor whose converter draws this power from bus 3 of `rlc_net`."""
    net = rlc_net(0)
    pp.create_bus_dc(net, 0.048, index=9, c_farad=0.05)
    losses = {"efficiency_percent": 90, "no_load_mw": 2e-4}
    p_mw = 0.9 * (drawn_kw / 1e3 - 2e-4)
    dcd.create_droop_dc(net, 9, r_droop_ohm=0.01, i_set_ka=p_mw / 0.048, supply_bus_dc=3, **losses, **unit)
    dcd.create_zip_load_dc(net, 9, g_siemens=p_mw / 0.048**2)
    return net


def rectified(**unit):
    net = one_bus(**unit)
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    net.droop_dc["supply_bus"] = 0
    return net


def site(seed):
    """`mixed_net` with a battery, bands, a rectifier and a sub-grid that may feed back."""
    net, random = mixed_net(seed), np.random.default_rng(seed)
    a, b, c = net.bus_dc.index[[2, 4, 5]]
    low, joined = pp.create_buses_dc(net, 2, 0.38, c_farad=[0.01, 0.03])
    pp.create_line_dc_from_parameters(net, low, joined, 1.0, 0.0, 1.0)
    losses = {"efficiency_percent": 93, "no_load_mw": 1e-4, "quadratic_loss_per_mw": 0.5}
    dcd.create_droop_dc(net, low, r_droop_ohm=0.2, supply_bus_dc=a, tau_s=random.choice([0, 2e-4]), **losses)
    dcd.create_zip_load_dc(net, joined, 0.004, vm_full_pu=1.01, vm_zero_pu=0.9)
    dcd.create_sgen_dc(net, joined, random.uniform(0, 0.015), vm_full_pu=0.98, vm_zero_pu=1.1)
    store = {"soc_shift_pu": 0.05, "soc_percent": 70, "discharge_efficiency_percent": 90}
    dcd.create_battery_dc(
        net, b, 1e-5, 0.02, tau_s=random.choice([0, 3e-4]), self_discharge_percent_per_day=9, **store
    )
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    dcd.create_droop_dc(net, c, droop_pu_per_mw=2.0, supply_bus=0, f_set_hz=49.9, droop_mw_per_hz=0.02)
    return net


@pytest.mark.parametrize("tau_s", [0.0, 1e-4])
@pytest.mark.parametrize(("drawn_kw", "value"), [(10, -18.353 + 996.661j), (20, 14.113 + 993.468j)])
def test_a_converter_is_the_closed_form_constant_power_load_to_its_supply(drawn_kw, value, tau_s):
    result = dcd.small_signal_dc(behind_a_converter(drawn_kw, tau_s=tau_s))
    np.testing.assert_allclose(result.eigenvalues[:2], [value, np.conj(value)], atol=1e-3)
    assert result.stable == (drawn_kw == 10) and result.critical_buses == [3]
    # The output side: (C s + G) (1 + s tau) + 1 / r = 0.
    g = 0.9 * (1e3 * drawn_kw - 200) / 48**2
    own = np.roots(np.polyadd(np.polymul([0.05, g], [tau_s, 1]), [100]))
    np.testing.assert_allclose(np.sort_complex(result.eigenvalues[2:]), np.sort_complex(own))


def test_behind_a_converter_stability_ends_at_the_closed_form_power():
    # P = V^2 R C / L gives 15.685 kW.
    assert [dcd.small_signal_dc(behind_a_converter(kw)).stable for kw in (15.684, 15.686)] == [True, False]
    run = dcd.simulate_dc(
        behind_a_converter(20), 1.0, events=[dcd.Event(0.01, "source_dc", 0, "vm_pu", 1.001)]
    )
    assert run.collapsed and run.collapse_buses[0] == 3


def test_a_converter_drains_its_supply_at_constant_power_once_that_is_cut_off():
    run = dcd.simulate_dc(
        behind_a_converter(10), 0.05, events=[dcd.Event(0.01, "line_dc", 0, "in_service", False)]
    )
    volts = 400 * run.vm_pu[3].iloc[0]
    assert run.collapse_t_s - 0.01 == pytest.approx(1e-3 * (volts**2 - 40**2) / (2 * 10e3), rel=1e-5)
    assert run.collapse_buses == [3, 9] and run.vm_pu[9].loc[: run.collapse_t_s].min() == pytest.approx(1)
    assert run.vm_pu[3].min() > -1e-6


def test_a_converter_does_not_charge_a_supply_that_nothing_holds():
    net = behind_a_converter(1)
    pp.create_source_dc(net, 9, 1.03)
    run = dcd.simulate_dc(net, 0.05, events=[dcd.Event(0.01, "line_dc", 0, "in_service", False)])
    assert run.i_ka[0].iloc[0] < -0.1 and run.i_ka[0].iloc[-1] == 0 and not run.runaway_buses


@settings(max_examples=12)
@given(st.integers(0, 1000))
def test_the_power_flow_of_a_site_is_its_rest_and_the_jacobian_matches_differences(seed):
    solution = PowerFlow(site(seed)).solve().require()
    model = Averaged(solution.circuit, 1e-3, 0.1, carries_charge=True)
    y = model.pack(steady_state(solution))
    assert np.abs(model.derivative(0, y) * model.inertia)[:-1].max() < 1e-7
    for factor in (1.0, 0.93, 1.07, 0.05):
        at, steps = y * factor, 1e-7 * np.eye(model.size)
        numeric = [(model.derivative(0, at + step) - model.derivative(0, at - step)) / 2e-7 for step in steps]
        np.testing.assert_allclose(model.jacobian(0, at).toarray(), np.transpose(numeric), 1e-3, 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_site_settles_on_its_power_flow_with_its_line_currents(seed):
    net = site(seed)
    net.droop_dc["max_e_mwh"] *= 1e5
    run = dcd.simulate_dc(net, 1.0, events=[dcd.Event(0.1, "sgen_dc", 1, "p_mw", 0.02)])
    net.sgen_dc.loc[1, "p_mw"] = 0.02
    dcd.runpp_droop(net)
    assert run.settled
    np.testing.assert_allclose(run.i_ka.iloc[-1], net.res_droop_dc.i_ka, atol=1e-6)
    middle = (net.res_line_dc.i_from_ka - net.res_line_dc.i_to_ka) / 2
    np.testing.assert_allclose(run.line_i_ka.iloc[-1], middle, atol=1e-6)


def test_line_currents_have_their_closed_forms_in_a_transient():
    # An idle R-L-C that is switched on: i = V / (w L) exp(-R t / 2 L) sin(w t).
    net = rlc_net(0)
    net.line_dc["in_service"] = False
    run = dcd.simulate_dc(net, 0.01, events=[dcd.Event(0, "line_dc", 0, "in_service", True)], step_s=1e-4)
    t, w = run.line_i_ka.index.to_numpy(), np.sqrt(1e6 - 50**2)
    np.testing.assert_allclose(
        run.line_i_ka[0], 0.4 / (w * 1e-3) * np.exp(-50 * t) * np.sin(w * t), atol=1e-6
    )
    assert run.plot(quantity="line_i_ka").lines[0].get_ydata().max() == run.line_i_ka[0].max()

    # A line without impedance carries what charges the capacitor behind it.
    net = one_bus()
    pp.create_line_dc_from_parameters(net, pp.create_bus_dc(net, 0.4, c_farad=6e-3), 0, 1.0, 0.0, 1.0)
    run = dcd.simulate_dc(net, 0.02, init="nominal")
    np.testing.assert_allclose(run.line_i_ka[0], 0.75 * 0.01 * np.exp(-run.vm_pu.index / 4e-3), atol=1e-6)


def test_a_rectifier_on_a_stiff_grid_is_a_unit_until_that_grid_trips():
    net = rectified(tau_s=1e-3)
    result = dcd.small_signal_dc(net)
    np.testing.assert_allclose(result.eigenvalues, dcd.small_signal_dc(one_bus(tau_s=1e-3)).eigenvalues)
    assert "stiff" in result.notes[0]
    run = dcd.simulate_dc(net, 0.2, events=[dcd.Event(0.1, "ext_grid", 0, "in_service", False)])
    assert run.collapse_t_s == pytest.approx(0.1 + 2e-3 * (395 - 40) / 10, rel=1e-6)
    with pytest.raises(dcd.InvalidNet, match="ext_grid, index 0, column vm_pu"):
        dcd.simulate_dc(net, 0.2, events=[dcd.Event(0.1, "ext_grid", 0, "vm_pu", 1.05)])


def test_a_vsc_holds_its_bus_or_draws_a_constant_power():
    net = rlc_net(0)
    net.source_dc["in_service"] = False
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    for bus, mode, value in ((7, "vm_pu", 1.0), (3, "p_mw", 0.02)):
        pp.create_vsc(net, 0, bus, 0.01, 0.1, 0.01, 0.0, "q_mvar", 0.0, mode, value)
    np.testing.assert_allclose(dcd.small_signal_dc(net).eigenvalues[0], 14.113 + 993.468j, atol=1e-3)
    assert dcd.simulate_dc(net, 1.5, events=[dcd.Event(0, "vsc", 1, "control_value_dc", 0.01)]).settled


def test_an_ac_side_that_is_an_island_is_refused():
    net = rectified()
    dcd.create_droop_ac(net, 0, droop_hz_per_mw=1.0, droop_pu_per_mvar=1.0)
    assert dcd.small_signal_dc(net).stable
    with pytest.raises(dcd.InvalidNet, match=r"droop_dc, index 0, column supply_bus: .*stiff"):
        dcd.simulate_dc(net, 1.0, events=[dcd.Event(0.5, "ext_grid", 0, "in_service", False)])
    net.ext_grid["in_service"] = False
    with pytest.raises(dcd.InvalidNet, match=r"droop_dc, index 0, column supply_bus: .*stiff"):
        dcd.small_signal_dc(net)


def test_a_band_damps_with_its_slope():
    net = one_bus()
    dcd.create_sgen_dc(net, 0, 0.05, vm_full_pu=1.0, vm_zero_pu=1.05)
    result = dcd.small_signal_dc(net)
    # The generator's current is P (420 V - v) / (20 V v).
    volts = 400 * result.vm_pu[0]
    np.testing.assert_allclose(result.eigenvalues, [-(2 + 50e3 * 420 / (20 * volts**2)) / 2e-3])


def battery_bus(**store):
    """A store of 36 kJ beside a load of 10 kW."""
    net = empty_net()
    pp.create_bus_dc(net, 0.4, c_farad=2e-3)
    dcd.create_battery_dc(net, 0, 1e-5, 0.05, **store)
    dcd.create_zip_load_dc(net, 0, 0.01)
    return net


def test_a_battery_runs_empty_at_the_closed_form_time():
    net = battery_bus(min_soc_percent=10, discharge_efficiency_percent=90)
    assert dcd.small_signal_dc(net).stable
    run = dcd.simulate_dc(net, 5.0)
    assert run.soc_percent[0].loc[1.0] == pytest.approx(50 - 100 * 10 / 0.9 / 36, rel=1e-6)
    lasts_s = (0.4 * 36e3 * 0.9 + 1e-3 * ((400 * run.vm_pu[0].iloc[0]) ** 2 - 40**2)) / 10e3
    assert run.collapse_t_s == pytest.approx(lasts_s, rel=1e-4)
    assert run.soc_percent[0].min() == pytest.approx(10, abs=1e-3)
    assert run.plot(quantity="soc_percent").get_ylabel() == "State of charge [%]"


def test_a_battery_hands_over_when_it_is_empty_and_works_again_once_it_has_charge():
    net = battery_bus()
    dcd.create_droop_dc(net, 0, 0.98, droop_pu_per_mw=1.0, min_p_mw=0)
    run = dcd.simulate_dc(net, 5.0)
    assert (
        run.settled
        and run.vm_pu[0].iloc[-1] == pytest.approx(0.97)
        and run.steady_vm_pu[0] == pytest.approx(0.97)
    )
    again = dcd.simulate_dc(net, 5.0, events=[dcd.Event(4.5, "droop_dc", 0, "soc_percent", 50)])
    assert again.soc_percent[0].iloc[-1] == pytest.approx(50 - 100 * 5 / 36, abs=0.1)


def test_batteries_even_out_their_charge_at_the_closed_form_rate():
    net = battery_bus(soc_percent=70, soc_shift_pu=0.02)
    net.load_dc["in_service"] = False
    dcd.create_battery_dc(net, 0, 1e-5, 0.05, soc_percent=30, soc_shift_pu=0.02)
    run = dcd.simulate_dc(net, 1.0)
    rate = 0.02 * (50e3 / 0.03) / 36e3
    assert run.soc_percent.iloc[-1].tolist() == pytest.approx(
        50 + np.array([20, -20]) * np.exp(-rate), rel=1e-5
    )


def test_scenarios_give_the_worst_and_a_table_of_all():
    net, labels = rlc_net(10), pd.Index(["night", "noon", "edge", "fault"])
    loads = pd.DataFrame({0: [0.01, 0.02, 0.015684, 0.5]}, labels)
    result = dcd.small_signal_dc(net, {("load_dc", "p_dc_mw"): loads.iloc[:3]})
    assert result.worst_scenario == "noon" and not result.stable and not result.marginal
    np.testing.assert_allclose(result.eigenvalues[0], 14.113 + 993.468j, atol=1e-3)
    np.testing.assert_allclose(result.scenarios.real_per_s[:2], [-18.353, 14.113], atol=1e-3)
    assert result.scenarios.marginal.tolist() == [False, False, True]
    calm = dcd.small_signal_dc(net, {("load_dc", "p_dc_mw"): loads.iloc[[0, 2]]})
    assert calm.stable and calm.marginal
    lost = dcd.small_signal_dc(net, {("load_dc", "p_dc_mw"): loads.iloc[[3, 0]]})
    assert (
        not lost.stable
        and lost.worst_scenario == "night"
        and "no operating point in scenario fault" in lost.message
    )


def test_a_battery_that_began_empty_supplies_what_is_switched_on_later():
    net = battery_bus(soc_percent=0)
    dcd.create_droop_dc(net, 0, 1.04, r_droop_ohm=0.1)
    dcd.create_droop_dc(net, pp.create_bus_dc(net, 0.048), r_droop_ohm=0.1, supply_bus_dc=0, in_service=False)
    dcd.create_zip_load_dc(net, 1, g_siemens=0.1)
    events = [
        dcd.Event(1.0, "droop_dc", 1, "in_service", False),
        dcd.Event(1.1, "droop_dc", 2, "in_service", True),
    ]
    run = dcd.simulate_dc(net, 1.3, events=events)
    assert run.settled and run.vm_pu[1].iloc[-1] == pytest.approx(1 / 1.01)


def test_a_battery_with_a_lag_stays_within_its_range():
    net = battery_bus(tau_s=0.02)
    net.bus_dc["c_farad"] = 1.0
    dcd.create_droop_dc(net, 0, 0.98, droop_pu_per_mw=1.0, min_p_mw=0)
    assert dcd.simulate_dc(net, 8.0).soc_percent[0].min() == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("holder", ["shedding", "curtailing", "throttling"])
def test_a_bus_that_keeps_a_voltage_without_a_supply_has_not_settled(holder):
    net = rlc_net(0)
    if holder == "throttling":
        dcd.create_droop_dc(net, 3, 0.94, droop_pu_per_mw=2.0, min_p_mw=-0.005, max_p_mw=0)
    else:
        dcd.create_zip_load_dc(net, 3, 0.005, vm_full_pu=0.96, vm_zero_pu=0.94)
    if holder == "curtailing":
        dcd.create_sgen_dc(net, 3, 0.01, vm_full_pu=1.04, vm_zero_pu=1.06)
    run = dcd.simulate_dc(net, 0.5, events=[dcd.Event(0.01, "line_dc", 0, "in_service", False)])
    assert run.vm_pu[3].iloc[-1] == pytest.approx(1.05 if holder == "curtailing" else 0.94, abs=1e-5)
    assert run.unsupplied_buses == [3] and not run.settled and "bus_dc 3 has lost its supply" in run.message


def test_scenarios_that_leave_buses_dark_are_named_and_a_blackout_is_not_stable():
    net, labels = rlc_net(10), ["whole", "line out", "source out"]
    frames = {
        ("line_dc", "in_service"): pd.DataFrame({0: [True, False, True]}, labels),
        ("source_dc", "in_service"): pd.DataFrame({0: [True, True, False]}, labels),
    }
    result = dcd.small_signal_dc(net, frames)
    assert result.scenarios.unsupplied_buses.tolist() == [0, 1, 2] and result.worst_scenario == "whole"
    assert result.scenarios.stable.tolist() == [True, True, False] and not result.stable
    assert result.message.startswith("no supply at all in scenario source out")
    assert result.message.endswith("buses without supply left out in scenario line out")
