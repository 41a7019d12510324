"""What would otherwise pass in silence: stale results, slips of units, missing limits, failed scenarios."""

import matplotlib.pyplot as plt
import pandapower as pp
import pandas as pd
import pytest

import pp_dcdroop as dcd

from support import assert_inputs_equal, input_tables, no_warning
from support.ac import network


def site():
    net = pp.create_empty_network()
    band = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}
    pp.create_buses(net, 3, [20, 0.4, 0.4], **band)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    pp.create_line(net, 1, 2, 0.1, "NAYY 4x150 SE")
    pp.create_switch(net, 1, 0, "l")
    pp.create_load(net, 2, 0.1, 0.02)
    pp.create_motor(net, 2, 0.01, 0.9)
    dcd.create_droop_ac(net, 2, p_set_mw=0.03, droop_hz_per_mw=10, droop_pu_per_mvar=1)
    pp.create_buses_dc(net, 2, 0.048, **band)
    pp.create_line_dc_from_parameters(net, 0, 1, 0.01, 1.0, 0.05)
    dcd.create_droop_dc(net, 0, r_droop_ohm=0.05, supply_bus=1, efficiency_percent=95)
    dcd.create_zip_load_dc(net, 1, p_mw=0.001)
    dcd.create_sgen_dc(net, 1, 0.0002)
    return net


def solved(**options):
    dcd.runpp_droop(net := site(), **options)
    return net


def reloaded(net):
    return pp.from_json_string(pp.to_json(net))


READERS = {
    "violations": lambda net, path: dcd.violations(net),
    "to_excel": dcd.to_excel,
    "grid": lambda net, path: dcd.plotting.plot_grid(net),
    "profile": lambda net, path: dcd.plotting.plot_voltage_profile(net),
    "curves": lambda net, path: dcd.plotting.plot_droop_curves(net),
}


@pytest.mark.parametrize("reader", READERS)
def test_every_reader_notices_results_that_runpp_has_half_overwritten(reader, tmp_path):
    net = solved()
    with no_warning():
        READERS[reader](net, tmp_path / "a.xlsx")
    net.bus_dc["in_service"] = False  # or runpp fails
    dcd.runpp_droop(net)
    pp.runpp(net, numba=False)
    with pytest.warns(dcd.StaleResultsWarning, match="ignore.*droop_ac.*runpp_droop") as caught:
        READERS[reader](net, tmp_path / "a.xlsx")
    assert [each.filename for each in caught if each.category is dcd.StaleResultsWarning] == [__file__]
    plt.close("all")


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("load", "p_mw", 0.101),
        ("load", "p_mw", 50.0),
        ("load_dc", "scaling", 1.01),
        ("line", "length_km", 0.11),
        ("line", "max_i_ka", 0.1),
        ("line_dc", "r_ohm_per_km", 1.1),
        ("line_dc", "in_service", False),
        ("trafo", "tap_pos", 1),
        ("switch", "closed", False),
        ("droop_dc", "vm_set_pu", 1.01),
    ],
)
def test_an_edit_since_the_power_flow(table, column, value, saved):
    net = solved()
    net[table][column] = value
    net = reloaded(net) if saved else net
    before = input_tables(net), net.res_bus.copy()
    with pytest.warns(dcd.StaleResultsWarning):
        dcd.violations(net)
    assert_inputs_equal(net, before[0])
    assert net.res_bus.equals(before[1])


@pytest.mark.parametrize("options", [{}, {"trafo_model": "pi"}, {"trafo_loading": "power"}], ids=str)
def test_results_that_still_fit_give_no_warning(options):
    net = solved(**options)
    net.bus["name"], net.bus["max_vm_pu"] = "renamed", 1.05
    with no_warning():
        dcd.violations(net), dcd.violations(reloaded(net))


@pytest.mark.parametrize("name", ["case9", "example_multivoltage"])
def test_results_of_runpp_are_good_for_a_net_without_our_tables(name):
    net = network(name)
    pp.runpp(net, numba=False, enforce_q_lims=True, tolerance_mva=1e-5)
    with no_warning():
        dcd.violations(net, min_vm_pu=0.9)
    net.load["scaling"] = 1.1
    with pytest.warns(dcd.StaleResultsWarning):
        dcd.violations(net, min_vm_pu=0.9)


def test_pandapowers_opf_ignores_our_units():
    net = network("case9")
    pp.runopp(net, numba=False)
    with no_warning():
        dcd.violations(net)
    dcd.create_droop_ac(net, 4, p_set_mw=5, droop_hz_per_mw=0.1, droop_pu_per_mvar=0.01)
    dcd.runpp_droop(net)
    pp.runopp(net, numba=False)
    with pytest.warns(dcd.StaleResultsWarning, match="droop_ac"):
        dcd.violations(net)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("droop_dc", "vm_set_pu", 48),
        ("droop_dc", "vm_set_pu", 0.048),
        ("droop_dc", "deadband_pu", 2),
        ("droop_dc", "efficiency_percent", 0.95),
        ("droop_dc", "max_i_ka", 60),
        ("droop_dc", "max_p_mw", 3),
        ("droop_ac", "f_set_hz", 1.0),
        ("droop_ac", "f_set_hz", 60),
        ("ext_grid", "vm_pu", 20),
        ("bus_dc", "max_vm_pu", 52),
        ("bus", "max_vm_pu", 110),
        ("line", "max_i_ka", 270),
        ("line", "max_loading_percent", 0.8),
        ("line_dc", "df", 80),
        ("load", "const_z_p_percent", 0.4),
        ("load_dc", "const_i_percent", 1),
        ("sgen_dc", "scaling", 80),
        ("motor", "efficiency_percent", 0.9),
        ("trafo", "vn_lv_kv", 400),
    ],
)
def test_a_slip_of_units_is_pointed_out_unless_its_row_is_out_of_service(table, column, value):
    net = site()
    net[table][column] = float(value)
    with pytest.warns(dcd.InputWarning, match=f"{table}, index 0, column {column}"):
        assert not dcd.check_net(net)
    net[table]["in_service"] = False
    if table == "bus":
        net.line["in_service"] = False
    with no_warning():
        dcd.check_net(net)


def test_slips_in_curves_scenarios_keywords_and_voltage_levels():
    net = solved()
    with pytest.warns(dcd.InputWarning, match="min_vm_pu: is 95"):
        dcd.violations(net, min_vm_pu=95, max_vm_pu=105)
    with pytest.warns(dcd.InputWarning, match="sgen_dc, index 0, column scaling: is 35"):
        dcd.run_batch(net, {("sgen_dc", "scaling"): pd.DataFrame({0: [0, 35, 100]})})
    net.switch["z_ohm"] = 0.1
    with pytest.warns(dcd.InputWarning, match="switch, index 0, column z_ohm"):
        dcd.check_net(net)
    net.bus.loc[2, "vn_kv"] = 0.42
    with pytest.warns(dcd.InputWarning, match="line, index 0, column to_bus"):
        dcd.check_net(net)
    for vm_pu in ([46, 50], [0.046, 0.05]):
        dcd.create_droop_curve(net := site(), vm_pu, p_mw=[0.001, 0])
        with pytest.warns(dcd.InputWarning, match="droop_curve, index 0, column vm_pu"):
            dcd.check_net(net)


@pytest.mark.parametrize("name", ["dc_feeder_21", "dc_two_source", "cigre_lv_dc", "ac_island_33"])
def test_the_example_networks_give_no_warning(name):
    net = getattr(dcd.networks, name)()
    with no_warning():
        dcd.runpp_droop(net), dcd.violations(net), dcd.run_batch(net, dcd.scale_loads(net, [0.5, 1]))


@pytest.mark.parametrize("study", [dcd.violations, dcd.run_contingency])
@pytest.mark.parametrize("none", [(0.0, 2.0), (None, None)])
def test_a_voltage_level_without_limits(study, none):
    net = solved()
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = none  # the external grid holds it anyway
    with no_warning():
        study(net)
    net.bus_dc[["min_vm_pu", "max_vm_pu"]] = none
    with pytest.warns(dcd.InputWarning, match=r"bus_dc, column min_vm_pu: no bus at 0\.048 kV"):
        study(net)
    with no_warning():
        study(net, min_vm_pu=0.9)


@pytest.mark.parametrize("keep", [None, [("res_bus", "vm_pu")]])
def test_a_batch_says_that_scenarios_failed(keep):
    net = site()
    with pytest.warns(dcd.FailedScenariosWarning, match="2 of 3 scenarios.*noon"):
        dcd.run_batch(
            net, dcd.scale_loads(net, pd.Series({"night": 1, "noon": 90, "evening": 80})), keep=keep
        )


def test_advice_that_changes_the_physics_says_so():
    with pytest.raises(dcd.InvalidNet, match=r"supply_bus.*changes the physics.*losses"):
        dcd.runopp_dc(site())
