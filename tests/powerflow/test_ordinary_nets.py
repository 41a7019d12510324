"""What ordinary nets hold: odd labels and types, links, shared slacks, couplers and unfinished rows."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_dcdroop as dcd

from support import assert_inputs_equal, empty_net, input_tables, no_warning, places
from support.ac import AC_TABLES, assert_same_results, islanded, network, runpp
from support.hybrid import everything
from support.metamorphic import element_tables, in_scenario, with_twins


def far_end_pu(p_mw, ohm=0.1, kv=0.4):
    """Of a line of `ohm + j ohm` that feeds a load of unity power factor."""
    drop = p_mw * ohm / kv**2
    return np.sqrt(0.5 - drop + np.sqrt((0.5 - drop) ** 2 - 2 * drop**2))


def feeder():
    net = empty_net()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.1, 0, 1)
    pp.create_load(net, 1, 0.02)
    return net


@pytest.mark.parametrize("offset", [-40, 10**15])
def test_any_labels(offset):
    net = network("example_multivoltage")
    reference = runpp(net)
    dcd.toolbox.reindex_buses(net, {bus: bus + offset for bus in net.bus.index})
    for table in ("line", "trafo", "trafo3w", "switch"):
        dcd.toolbox.reindex_elements(net, table, net[table].index + offset)
    dcd.runpp_droop(net)
    assert net.res_bus.to_numpy() == pytest.approx(reference.res_bus.to_numpy(), abs=1e-6)
    assert net.res_switch.i_ka.fillna(-1).tolist() == pytest.approx(
        reference.res_switch.i_ka.fillna(-1).tolist()
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table.astype(object),
        lambda table: table.convert_dtypes(),
        lambda table: table.astype(dict.fromkeys(table.select_dtypes(["bool", "integer"]), float)),
    ],
    ids=["objects", "nullable", "floats"],
)
def test_any_types(convert):
    net = network("example_multivoltage")
    reference = runpp(net)
    for table in AC_TABLES:
        net[table] = convert(net[table])
    before = input_tables(net)
    dcd.runpp_droop(net)
    assert_same_results(net, reference)
    assert_inputs_equal(net, before)


def test_the_options_stay_on_the_net_and_an_old_cost_does_not():
    net = feeder()
    net["res_cost"] = 12.0
    dcd.runpp_droop(net, enforce_q_lims=True)
    assert "res_cost" not in net and net._options["enforce_q_lims"]
    assert runpp(net)._options.keys() <= net._options.keys()


@pytest.mark.parametrize("p_mw", [20, -30, 0])
@pytest.mark.parametrize("enforce_q_lims", [False, True])
def test_dcline_equals_runpp(p_mw, enforce_q_lims):
    net = network("case9")
    pp.create_dcline(net, 4, 8, p_mw, 1.5, 0.4, 1.01, 1.02, min_q_to_mvar=-5, max_q_to_mvar=5, index=4)
    pp.create_dcline(net, 1, 6, 10, 1, 0, 1.0, 1.0, index=2)
    pp.create_dcline(net, 3, 5, 10, 1, 0, 1.0, 1.0, index=9, in_service=False)
    with no_warning():
        dcd.runpp_droop(net, enforce_q_lims=enforce_q_lims)
    assert_same_results(net, runpp(net, enforce_q_lims=enforce_q_lims))


def linked_island():
    net = feeder()
    island = pp.create_bus(net, 0.4)
    pp.create_load(net, island, 0.03)
    dcd.create_droop_ac(net, island, droop_hz_per_mw=10, droop_pu_per_mvar=1)
    pp.create_dcline(net, 1, island, 0.01, 2, 0.001, 0.99, 1.0)
    return net


def test_a_dcline_feeds_an_island_in_each_scenario():
    scenarios = {("dcline", "p_mw"): pd.DataFrame({0: [0.01, -0.01, 0.02]})}
    scenarios["dcline", "in_service"] = pd.DataFrame({0: [True, True, False]})
    result = dcd.run_batch(linked_island(), scenarios)
    assert result["res_droop_ac", "f_hz"][0].tolist() == pytest.approx([49.788, 49.6, 49.7])
    assert result["res_dcline", "pl_mw"][0].tolist() == pytest.approx([0.0012, 0.0012, 0])


@pytest.mark.parametrize("p_mw", [0.01, -0.01])
def test_a_dcline_with_a_dark_end_carries_nothing(p_mw):
    """runpp lets the other end go on, with power from or to nowhere."""
    net = linked_island()
    net.dcline["p_mw"] = p_mw
    outage = dcd.run_contingency(net, "droop_ac", min_vm_pu=0.9).iloc[0]
    assert outage.min_vm_pu == pytest.approx(far_end_pu(0.02)) and outage.unsupplied_mw == 0.03
    net.droop_ac["in_service"] = False
    with pytest.warns(dcd.InputWarning, match="dcline, index 0.*line_dc"):
        dcd.runpp_droop(net)
    assert net.res_bus.vm_pu[1] == pytest.approx(far_end_pu(0.02)) and not net.res_dcline.to_numpy().any()


def test_a_dcline_that_was_meant_as_a_dc_cable():
    net = linked_island()
    pp.create_buses_dc(net, 4, 0.7)
    with pytest.warns(dcd.InputWarning, match="line_dc"):
        dcd.runpp_droop(net)
    net.dcline["to_bus"] = 3
    with pytest.raises(dcd.InvalidNet, match=r"to_bus.*line_dc"):
        dcd.runpp_droop(net)


def test_a_dcline_and_a_gen_that_disagree():
    net = network("case9")
    pp.create_dcline(net, 1, 6, 10, 1, 0, 1.05, 1.0)
    assert places(dcd.check_net(net)) == {("gen", 0, "vm_pu"), ("dcline", 0, "vm_from_pu")}


def second_grid(net):
    pp.create_ext_grid(net, 5, 1.01, slack_weight=2)


def weighted_xward(net):
    pp.create_xward(net, 5, 10, 2, 1, 1, 1, 30, 1.0, slack_weight=1.5)


def slack_gen(net):
    net.ext_grid = net.ext_grid.iloc[:0]
    net.gen.loc[1, "slack"] = True


@pytest.mark.parametrize("enforce_q_lims", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda net: None,
        lambda net: net.ext_grid.update({"slack_weight": [0.0]}),
        lambda net: pp.create_gen(net, 0, 30, slack_weight=0.5),
        lambda net: net.gen.update({"max_q_mvar": [5.0, 300.0], "slack_weight": [0.0, 1.0]}),
        lambda net: pp.create_dcline(net, 4, 8, 20, 1, 0, 1, 1),
        second_grid,
        weighted_xward,
        slack_gen,
    ],
)
def test_distributed_slack_equals_runpp(change, enforce_q_lims):
    net = network("case9")
    net.gen["slack_weight"] = [1.0, 3.0]
    change(net)
    options = {"distributed_slack": True, "enforce_q_lims": enforce_q_lims}
    dcd.runpp_droop(net, **options)
    assert_same_results(net, runpp(net, init="flat", **options))


def test_each_island_shares_its_own_slack_in_each_scenario():
    """runpp takes only one island."""
    net = dcd.toolbox.merge_nets(network("case9"), network("case9"), validate=False)
    net.gen["slack_weight"] = [1.0, 3.0, 2.0, 0.0]
    dcd.create_droop_ac(net, 4, p_set_mw=5, droop_hz_per_mw=0.1, droop_pu_per_mvar=0.01)
    result = dcd.run_batch(net, dcd.scale_loads(net, [0.6, 1.0, 1.5]), distributed_slack=True)
    extra = result["res_gen", "p_mw"] - net.gen.p_mw
    slack = result["res_ext_grid", "p_mw"].to_numpy()[:, [0, 0, 1, 1]]
    assert extra.to_numpy() == pytest.approx(slack * net.gen.slack_weight.to_numpy(), abs=1e-6)
    assert (result["res_droop_ac", "p_mw"] == 5).all().all()


def test_a_slack_that_could_not_carry_the_balance_alone():
    net = feeder()
    net.load["p_mw"] = 2.0
    pp.create_gen(net, 1, 0.0, slack_weight=1)
    net.ext_grid["slack_weight"] = 0.0
    dcd.runpp_droop(net, distributed_slack=True)
    assert net.res_gen.p_mw[0] == pytest.approx(2)
    net.gen["slack_weight"] = 0.0
    with pytest.raises(dcd.InvalidNet, match="ext_grid, index 0, column slack_weight"):
        dcd.runpp_droop(net, distributed_slack=True)


def with_couplers(net, ohm):
    """Every load, the slack and a generator move behind couplers, two of which form a loop."""
    for table in ("load", "ext_grid", "gen"):
        for index, bus in net[table].bus.items():
            net[table].loc[index, "bus"] = behind = pp.create_bus(net, 345)
            pp.create_line_from_parameters(net, bus, behind, 1, ohm, ohm, 300 * (table == "load"), 1)
    pp.create_line_from_parameters(net, behind, bus, 1, ohm, ohm, 0, 1)
    pp.create_impedance(net, 4, 6, ohm / 345**2, ohm / 345**2, 1)
    return net


@pytest.mark.parametrize("island", [False, True])
def test_branches_without_impedance_are_the_limit_of_short_ones(island):
    exact, short = (with_couplers(network("case9"), ohm) for ohm in (0, 1e-5))
    for net in (exact, short):
        dcd.runpp_droop(islanded(net)[0] if island else net, frequency_dependent=True)
    for table in ("bus", "line", "impedance", "gen", "ext_grid"):
        ours, limit = exact[f"res_{table}"].to_numpy(), short[f"res_{table}"].to_numpy()
        assert ours == pytest.approx(limit, abs=2e-3)
    assert exact.res_line.pl_mw.iloc[9:].abs().max() < 1e-9


def test_a_coupler_carries_its_load_and_can_fail():
    net = feeder()
    net.load["bus"] = end = pp.create_bus(net, 0.4)
    pp.create_line_from_parameters(net, end, 1, 0, 0.2, 0.08, 0, 0.02)
    dcd.runpp_droop(net)
    assert net.res_bus.vm_pu.tolist() == pytest.approx([1, *[far_end_pu(0.02)] * 2], abs=1e-12)
    assert net.res_line.i_ka.tolist() == pytest.approx([0.02 / 0.4 / 3**0.5 / far_end_pu(0.02)] * 2)
    assert dcd.violations(net, min_vm_pu=0.9)["index"].tolist() == [1]
    assert dcd.run_contingency(net, "line", min_vm_pu=0.9).unsupplied_mw.tolist() == [0.02, 0.02]
    pp.create_gens(net, [1, end], 0.0, vm_pu=[1.0, 1.01])
    assert places(dcd.check_net(net)) == {("gen", 0, "vm_pu"), ("gen", 1, "vm_pu")}


@pytest.mark.parametrize("filler", [np.nan, 0.0, -1.0])
def test_rows_out_of_service_need_no_data(filler):
    net = everything()
    unfinished = with_twins(net, before=True).net
    for table in element_tables(unfinished):
        rows = unfinished[table]
        numbers = [c for c in rows.select_dtypes(float) if "bus" not in c and "in_service" in rows]
        rows.loc[~rows.index.isin(net[table].index), numbers] = filler
    with no_warning():
        dcd.runpp_droop(net), dcd.runpp_droop(unfinished)
        scaled = dcd.run_batch(unfinished, dcd.scale_loads(unfinished, [1.0]))
    for table in element_tables(net):
        ours = unfinished[f"res_{table}"].loc[net[table].index]
        pd.testing.assert_frame_equal(ours, net[f"res_{table}"], atol=1e-6, obj=table)
    assert scaled["res_bus", "vm_pu"].iloc[0].dropna().tolist() == pytest.approx(net.res_bus.vm_pu.tolist())


@pytest.mark.parametrize(
    ("table", "column"),
    [("line", "r_ohm_per_km"), ("gen", "vm_pu"), ("load_dc", "p_dc_mw"), ("droop_dc", "r_droop_ohm")],
)
def test_they_need_it_once_a_scenario_switches_them_on(table, column):
    net = everything()
    index, whole = net[table].index[0], copy.deepcopy(net)
    net[table].loc[index, [column, "in_service"]] = np.nan, False
    scenarios = {(table, "in_service"): pd.DataFrame({index: [False, True]}, ["off", "on"])}
    with pytest.raises(dcd.InvalidNet, match="in scenario on") as error:
        dcd.run_batch(net, scenarios)
    assert places(error.value.problems) == {(table, index, column)}
    if table != "line":
        scenarios[table, column] = pd.DataFrame({index: whole[table].at[index, column]}, ["off", "on"])
        dcd.runpp_droop(whole := in_scenario(net, scenarios, "on"))
        batch = dcd.run_batch(net, scenarios)
        assert batch["res_bus", "vm_pu"].loc["on"].tolist() == pytest.approx(whole.res_bus.vm_pu.tolist())


def dc_feeder(**line):
    net = empty_net()
    pp.create_buses_dc(net, 2, 0.4)
    pp.create_line_dc_from_parameters(net, 0, 1, 1, 0.5, 1, **line)
    pp.create_source_dc(net, 0)
    dcd.create_zip_load_dc(net, 1, i_ka=0.02)
    return net


def test_a_bus_or_an_event_that_brings_an_unfinished_row_into_service():
    net = dc_feeder()
    net.load_dc["p_dc_mw"] = np.nan
    net.bus_dc.loc[1, "in_service"] = False
    assert not dcd.check_net(net)
    with pytest.raises(dcd.InvalidNet, match="load_dc, index 0, column p_dc_mw"):
        dcd.run_batch(net, {("bus_dc", "in_service"): pd.DataFrame({1: [True]})})
    with pytest.raises(dcd.InvalidNet, match="load_dc, index 0, column p_dc_mw"):
        dcd.simulate_dc(net, 0.01, events=[dcd.Event(0.005, "bus_dc", 1, "in_service", True)])


def test_warm_dc_lines_in_each_scenario():
    net = dc_feeder(temperature_degree_celsius=70, alpha=0.004)
    scenarios = {("line_dc", "r_ohm_per_km"): pd.DataFrame({0: [0.5, 1.0]})}
    for warm, volts in ((False, [390, 380]), (True, [388, 376])):
        with no_warning():
            result = dcd.run_batch(net, scenarios, consider_line_temperature=warm)
        assert (400 * result["res_bus_dc", "vm_pu"][1]).tolist() == pytest.approx(volts)


@pytest.mark.parametrize(
    ("line", "column", "ohm"),
    [
        ({}, "temperature_degree_celsius", 0.5),
        ({"temperature_degree_celsius": 70}, "alpha", 0.5 * (1 + 50 * 0.00403)),
        ({"temperature_degree_celsius": 343, "alpha": 0.004}, "temperature_degree_celsius", 0.5 * 2.292),
    ],
)
def test_what_is_assumed_of_a_warm_line_is_said(line, column, ohm):
    net = dc_feeder(**line)
    with pytest.warns(dcd.InputWarning, match=f"line_dc, index 0, column {column}"):
        dcd.runpp_droop(net, consider_line_temperature=True)
    assert 400 * net.res_bus_dc.vm_pu[1] == pytest.approx(400 - 20 * ohm)


def test_a_warm_ac_line_needs_its_temperature():
    with pytest.raises(dcd.InvalidNet, match="line, index 0, column temperature_degree_celsius"):
        dcd.runpp_droop(feeder(), consider_line_temperature=True)
