"""An island in which nothing can deliver power is dark, and its consuming units are unsupplied load."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_dcdroop as dcd

from support import empty_net

CHARGERS = {
    "power": lambda net: {"vm_set_pu": 0.94, "droop_pu_per_mw": 0.5, "min_p_mw": -0.06, "max_p_mw": 0},
    "current": lambda net: {"vm_set_pu": 0.94, "r_droop_ohm": 0.125, "min_i_ka": -0.12, "max_i_ka": 0},
    "curve": lambda net: {"curve": dcd.create_droop_curve(net, [0.94, 0.97], p_mw=[0, -0.06])},
}
"""Each takes 60 kW at 500 V, and nothing from 470 V down."""


def depot(charger="power"):
    net = empty_net()
    pp.create_buses_dc(net, 2, 0.5, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_dc_from_parameters(net, 0, 1, 1, 0.04, 1)
    pp.create_source_dc(net, 0)
    dcd.create_droop_dc(net, 1, **CHARGERS[charger](net))
    return net


@pytest.mark.parametrize("beside_ac", [False, True])
@pytest.mark.parametrize("charger", CHARGERS)
def test_a_charger_that_is_cut_off_is_unsupplied_load(charger, beside_ac):
    net = depot(charger)
    if beside_ac:
        pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    outages = dcd.run_contingency(net)
    assert outages.unsupplied_mw[["line_dc", "source_dc"]].tolist() == pytest.approx([0.06, 0.06])
    assert outages.secure["droop_dc", 0] and not outages.secure["line_dc", 0]
    net.line_dc["in_service"] = False
    dcd.create_zip_load_dc(net, 1, p_mw=0.001)
    dcd.runpp_droop(net)
    assert np.isnan(net.res_bus_dc.vm_pu[1]) and net.res_droop_dc.p_mw[0] == 0
    found = dcd.violations(net).set_index("table")
    assert found.value.to_dict() == pytest.approx({"load_dc": 0.001, "droop_dc": 0.06})


def test_a_charger_that_idles_at_nominal_voltage_still_counts():
    net = depot()
    net.source_dc["vm_pu"], net.droop_dc["vm_set_pu"] = 1.05, 1.0
    assert dcd.run_contingency(net, "line_dc").unsupplied_mw.tolist() == pytest.approx([0.06])


def test_the_sun_decides_in_each_scenario():
    net = depot()
    net.line_dc["in_service"] = False
    dcd.create_sgen_dc(net, 1, 0.0)
    dcd.create_zip_load_dc(net, 1, p_mw=0.0)
    scenarios = {
        ("sgen_dc", "p_mw"): pd.DataFrame({0: [0.03, 0, 0, 0]}),
        ("load_dc", "p_dc_mw"): pd.DataFrame({0: [0.01, 0.01, -0.01, 0.01]}),
        ("droop_dc", "max_p_mw"): pd.DataFrame({0: [0, 0, 0, 0.02]}),
    }
    result = dcd.run_batch(net, scenarios)
    assert result["res_bus_dc", "vm_pu"][1].tolist() == pytest.approx(
        [0.95, np.nan, 0.945, 0.935], nan_ok=True
    )


def test_an_ac_island_of_a_heater():
    net = empty_net()
    pp.create_buses(net, 2, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.1, 0, 1)
    dcd.create_droop_ac(net, 1, f_set_hz=49.8, droop_hz_per_mw=10, droop_pu_per_mvar=1, max_p_mw=0)
    pp.create_sgen(net, 1, 0.0)
    assert dcd.run_contingency(net, "line").unsupplied_mw.tolist() == pytest.approx([0.02])
    net.line["in_service"] = False
    result = dcd.run_batch(net, {("sgen", "p_mw"): pd.DataFrame({0: [0.0, 0.01]})})
    assert result["res_droop_ac", "f_hz"][0].tolist() == pytest.approx([np.nan, 49.9], nan_ok=True)


def test_darkness_and_power_both_pass_through_converters():
    net = depot()
    net.line_dc["in_service"] = False
    low = pp.create_bus_dc(net, 0.048)
    dcd.create_droop_dc(net, low, droop_pu_per_mw=1, supply_bus_dc=1)
    dcd.create_zip_load_dc(net, low, p_mw=0.001)
    dcd.create_sgen_dc(net, low, 0.0)
    result = dcd.run_batch(net, {("sgen_dc", "p_mw"): pd.DataFrame({0: [0.0, 0.011]})})
    vm = result["res_bus_dc", "vm_pu"]
    assert vm.loc[0].isna().tolist() == [False, True, True]
    assert vm.loc[1].tolist() == pytest.approx([1, 0.945, 1.01])


def test_a_vsc_that_feeds_a_set_power():
    net = depot()
    net.line_dc["in_service"] = False
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    pp.create_vsc(net, 0, 1, 0.01, 0.05, 0.02, control_mode_ac="q_mvar", control_value_ac=0)
    result = dcd.run_batch(net, {("vsc", "control_value_dc"): pd.DataFrame({0: [-0.02, 0.02]})})
    assert result["res_bus_dc", "vm_pu"][1].tolist() == pytest.approx([0.95, np.nan], nan_ok=True)


def test_the_dynamics_agree_on_what_is_dark():
    net = depot()
    net.droop_dc["tau_s"] = 0.001
    net.line_dc["in_service"] = False
    assert not len(dcd.small_signal_dc(net).eigenvalues)
    result = dcd.simulate_dc(net, 0.05, events=[dcd.Event(0.01, "line_dc", 0, "in_service", True)])
    # 60 kW through 0.04 ohm from 500 V.
    assert 500 * result.vm_pu[1].iloc[-1] == pytest.approx(250 + np.sqrt(250**2 - 2400), abs=0.01)
