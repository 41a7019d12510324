"""The toolbox keeps every reference right. Elements are followed by their names, which no edit changes."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.control import ConstControl, DiscreteTapControl, run_control
from pandapower.timeseries import DFData

import pp_dcdroop as dcd
from pp_dcdroop import toolbox

from support import assert_inputs_equal, empty_net, input_tables
from support.studies import hybrid, random_dc, solved_voltages, tables

AC_ENDS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus", "supply_bus")
DC_ENDS = ("bus_dc", "from_bus_dc", "to_bus_dc", "supply_bus_dc")


def wiring(net):
    """Each element's name with those of all that it points at. A stale reference raises KeyError."""
    found = set()
    for table in tables(net):
        for row in net[table].to_dict("records"):
            targets = [("bus", row[c]) for c in AC_ENDS if c in row]
            targets += [("bus_dc", row[c]) for c in DC_ENDS if c in row]
            if "et" in row:
                kind = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}.get(row["et"], row["et"])
                targets.append((kind, row["element"]))
            names = [net[kind].name[int(index)] for kind, index in targets if pd.notna(index)]
            if table == "droop_dc" and pd.notna(row["curve"]):
                names.append(tuple(net.droop_curve.p_mw[net.droop_curve.curve == row["curve"]]))
            if table != "droop_curve":
                found.add((row.get("name", table), *names))
    return found


def names(net):
    return {entry[0] for entry in wiring(net)}


def renamed(net, prefix):
    for table in tables(net):
        if "name" in net[table]:
            net[table]["name"] = [f"{prefix} {table} {index}" for index in net[table].index]
    return net


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_any_renumbering_keeps_the_wiring_and_the_results(seed):
    random, net = np.random.default_rng(seed), hybrid()
    before, voltages = wiring(net), solved_voltages(net)
    powers = dict(zip(net.droop_dc.name, net.res_droop_dc.p_mw, strict=True))
    for table in random.permutation(tables(net)).tolist():
        toolbox.reindex_elements(net, table, random.permutation(12)[: len(net[table])])
    assert wiring(net) == before
    assert {name: net.res_droop_dc.p_mw[i] for i, name in net.droop_dc.name.items()} == powers
    assert solved_voltages(net) == pytest.approx(voltages, abs=1e-8)


def test_the_two_kinds_of_bus_are_renumbered_apart():
    net = hybrid()
    before, types = wiring(net), net.droop_dc.dtypes
    lookup = {2: 3, 3: 2}
    assert toolbox.reindex_buses(net, lookup, bus_dc_lookup={2: 70}) == {9: 9, 1: 1, 2: 3, 3: 2, 6: 6, 5: 5}
    assert lookup == {2: 3, 3: 2}
    assert (net.droop_dc.supply_bus[5], net.droop_dc.supply_bus_dc[1], net.droop_dc.bus_dc[5]) == (3, 70, 3)
    assert (net.vsc.bus[2], net.vsc.bus_dc[2]) == (2, 0)
    assert wiring(net) == before
    assert net.droop_dc.dtypes.equals(types)


@pytest.mark.parametrize("label", [-4, 2**40])
def test_an_index_that_pandapowers_column_type_cannot_hold(label):
    net = renamed(random_dc(1), "")
    before = wiring(net)
    toolbox.reindex_buses(net, bus_dc_lookup={net.bus_dc.index[0]: label})
    assert net.source_dc.bus_dc[3] == label
    assert wiring(net) == before


def test_continuous_indices():
    net = hybrid()
    before = wiring(net)
    assert toolbox.create_continuous_bus_index(net, 1, True) == {1: 1, 2: 2, 3: 3, 5: 4, 6: 5, 9: 6}
    assert net.bus_dc.old_index.to_dict() == {1: 0, 2: 1, 3: 2, 4: 3, 5: 5, 6: 6, 7: 8}
    lookups = toolbox.create_continuous_elements_index(net)
    assert lookups["droop_dc"] == {0: 0, 1: 1, 3: 2, 5: 3}
    for table in set(tables(net)) - {"droop_curve"}:
        assert net[table].index.tolist() == list(range(len(net[table])))
    assert wiring(net) == before


def test_controllers_groups_and_measurements_follow():
    net = hybrid()
    profiles = DFData(pd.DataFrame({"a": [0.01], "b": [0.02]}))
    control = ConstControl(net, "load_dc", "p_dc_mw", [3, 0], profile_name=["a", "b"], data_source=profiles)
    tap = DiscreteTapControl(net, 4, 0.98, 1.02)
    tap.initialize_control(net)
    pp.create_group(net, ["load_dc", "bus"], [[3, 1], [1, 2]])
    pp.create_measurement(net, "p", "line", 0.1, 0.01, 3, side=1)
    toolbox.reindex_elements(net, "load_dc", lookup={3: 30})
    toolbox.reindex_elements(net, "line", [13], old_indices=[3])
    toolbox.reindex_elements(net, "trafo", [0])
    toolbox.reindex_buses(net, {1: 11})
    assert list(control.element_index) == [30, 0]
    assert (tap.element_index, tap.trafobus) == (0, 11)
    assert net.group.element_index.tolist() == [[30, 1], [11, 2]]
    assert net.measurement[["element", "side"]].values.tolist() == [[13, 11]]

    toolbox.drop_buses(net, 11, buses_dc=1)
    assert (list(control.element_index), list(control.profile_name)) == ([0], ["b"])
    assert net.controller.object.tolist() == [control]
    assert net.group.element_index.tolist() == [[1], [2]]
    assert net.measurement.empty


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda net: toolbox.reindex_buses(net, {1: 20}, bus_dc_lookup={1: 2}), "bus_dc, index 2: more than"),
        (lambda net: toolbox.reindex_buses(net, {8: 20}), "bus, index 8: .*bus_dc has one"),
        (lambda net: toolbox.reindex_elements(net, "vsc", [1.5]), "vsc, index 2: 1.5 is not a whole"),
        (lambda net: toolbox.reindex_elements(net, "vsc", [1, 2]), "2 new indices for 1 rows"),
        (lambda net: toolbox.reindex_elements(net, "vsc"), "either"),
        (lambda net: toolbox.drop_elements(net, "droop", 0), "droop: the net has no such table"),
        (lambda net: toolbox.drop_buses(net, [1], buses_dc=[4]), "bus_dc, index 4"),
        (lambda net: toolbox.drop_buses(net, net.bus.vn_kv > 1), "not True and False"),
        (lambda net: toolbox.fuse_buses(net, 2, 8, table="bus_dc"), "bus_dc, index 8, column vn_kv"),
        (lambda net: toolbox.select_subnet(net, [77]), "bus, index 77"),
    ],
)
def test_a_refused_edit_changes_nothing(edit, message):
    net = hybrid()
    before = input_tables(net)
    with pytest.raises(ValueError, match=message):
        edit(net)
    assert_inputs_equal(net, before)


def test_a_stale_reference_is_not_given_a_new_meaning():
    net = hybrid()
    net.droop_dc = net.droop_dc.drop(5)
    with pytest.raises(dcd.InvalidNet, match="poly_cost, index 1, column element"):
        toolbox.reindex_elements(net, "droop_dc", lookup={3: 5})
    for pair in ((net, hybrid()), (hybrid(), net)):
        with pytest.raises(dcd.InvalidNet, match="poly_cost"):
            toolbox.merge_nets(*pair, validate=False)


def test_a_net_of_a_newer_format_is_not_edited():
    net = hybrid()
    net["dcdroop_format_version"] = 99
    for edit in (toolbox.drop_inactive_elements, lambda net: toolbox.merge_nets(hybrid(), net)):
        with pytest.raises(dcd.InvalidNet, match="newer"):
            edit(net)


def test_merged_nets_solve_as_they_did_apart():
    one, two = renamed(hybrid(), "a"), renamed(hybrid(), "b")
    two.droop_curve["p_mw"] *= 2
    two.load_dc["scaling"] = 1.2
    two.sn_mva = 50
    before = input_tables(two)
    net, lookups = toolbox.merge_nets(one, two, return_net2_reindex_lookup=True)
    assert_inputs_equal(two, before)
    assert not one.converged
    assert net.converged
    assert wiring(net) == wiring(one) | wiring(two)
    assert net.vsc.name[lookups["vsc"][2]] == "b vsc 2"
    assert solved_voltages(net) == pytest.approx(solved_voltages(one) | solved_voltages(two), abs=1e-8)


def test_a_dc_net_merges_into_an_ac_net_with_its_results():
    ac, dc = pandapower.networks.create_cigre_network_lv(), random_dc(3)
    ac.f_hz = 60.0
    pp.runpp(ac, numba=False)
    dcd.runpp_droop(dc)
    for pair in ((ac, dc), (dc, ac)):
        net = toolbox.merge_nets(*pair, validate=False)
        assert (net.f_hz, net.dcdroop_format_version, net.converged) == (60, 1, True)
        for table, source in (("droop_dc", dc), ("res_droop_dc", dc), ("res_bus", ac), ("load_dc", dc)):
            pd.testing.assert_frame_equal(net[table], source[table])
    assert not toolbox.merge_nets(ac, dc, validate=False, merge_results=False).converged
    with pytest.raises(dcd.InvalidNet, match="f_hz"):
        toolbox.merge_nets(ac, hybrid())


def test_merged_transformers_keep_their_own_tap_tables():
    nets = [hybrid(), hybrid()]
    for net, vk in zip(nets, (4.0, 6.0), strict=True):
        net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": [0, 0], "vk_percent": vk})
        net.trafo["id_characteristic_table"] = pd.array([0], "Int64")
    net = toolbox.merge_nets(*nets, validate=False)
    by_id = net.trafo_characteristic_table.groupby("id_characteristic").vk_percent.agg(list)
    assert by_id[net.trafo.id_characteristic_table].tolist() == [[4, 4], [6, 6]]


@pytest.mark.parametrize(
    ("buses", "gone"),
    [
        ({"buses": 2}, {"bus 2", "line 3", "line 1", "load 5", "droop_dc 5"}),
        ({"buses": [3]}, {"bus 3", "line 1", "line 2", "switch 0", "load 0", "vsc 2"}),
        ({"buses_dc": [2]}, {"bus_dc 2", "line_dc 0", "line_dc 1", "load_dc 1", "droop_dc 1", "droop_dc 3"}),
        ({"buses_dc": [0]}, {"bus_dc 0", "line_dc 4", "vsc 2"}),
    ],
)
def test_a_bus_takes_along_what_is_attached_on_either_side(buses, gone):
    net = hybrid()
    before = names(net)
    dcd.runpp_droop(net)
    toolbox.drop_buses(net, **buses)
    assert before - names(net) == gone
    assert len(net.poly_cost) == (1 if "droop_dc 5" in gone else 2)
    for table in ("bus", "bus_dc", "line", "line_dc", "droop_dc", "vsc"):
        assert net[f"res_{table}"].index.equals(net[table].index)


def test_a_dropped_element_leaves_no_cost_for_the_next_to_inherit():
    net = hybrid()
    toolbox.drop_elements(net, "sgen_dc", 2)
    assert net.pwl_cost.empty
    assert len(net.poly_cost) == 2


def test_fusing_dc_buses_equals_a_line_of_zero_resistance():
    net, joined = hybrid(), hybrid()
    joined.line_dc.loc[0, "r_ohm_per_km"] = 0.0
    expected = solved_voltages(joined)
    del expected["bus_dc 2"]
    toolbox.fuse_buses(net, 1, [1, 2], table="bus_dc")
    assert names(joined) - names(net) == {"bus_dc 2", "line_dc 0"}
    assert solved_voltages(net) == pytest.approx(expected, abs=1e-8)


def test_fusing_ac_buses_moves_converters():
    net = hybrid()
    toolbox.fuse_buses(net, 1, {2, 3})
    assert (net.vsc.bus[2], net.droop_dc.supply_bus[5]) == (1, 1)
    assert net.line.index.tolist() == [8]
    assert net.switch.et.tolist() == ["t"]
    assert net.bus_dc.equals(hybrid().bus_dc)


def test_a_subnet_has_what_lies_wholly_within_it():
    net = hybrid()
    net.sn_mva = 0.25
    dcd.runpp_droop(net)
    before = input_tables(net)
    part = toolbox.select_subnet(net, [5, 6], buses_dc=[1, 2], include_results=True)
    assert_inputs_equal(net, before)
    assert wiring(part) <= wiring(net)
    assert part.droop_dc.index.tolist() == [0, 3]
    assert (part.line_dc.index.tolist(), part.vsc.empty, part.sn_mva) == ([0], True, 0.25)
    pd.testing.assert_frame_equal(part.res_droop_dc, net.res_droop_dc.loc[[0, 3]])
    bare = toolbox.select_subnet(net, [5, 6])
    assert bare.res_bus.empty
    assert not bare.converged


def test_a_converter_can_be_kept_with_an_ideal_supply():
    net = hybrid()
    net.droop_dc.loc[0, "droop_mw_per_hz"] = 0.0
    part = toolbox.select_subnet(net, buses_dc=[1, 2, 3, 5, 8], keep_converters=True)
    assert part.droop_dc.supply_bus.isna().all()
    assert part.droop_dc.efficiency_percent[1] == 97
    voltages, whole = solved_voltages(part), solved_voltages(net)
    assert voltages == pytest.approx({name: whole[name] for name in voltages}, abs=1e-8)


@pytest.mark.parametrize(
    ("off", "gone"),
    [
        ([], set()),
        ([("droop_dc", 1)], {"bus_dc 8", "bus_dc 5", "line_dc 7", "load_dc 0"}),
        ([("bus_dc", 0)], {"bus_dc 6", "line_dc 4", "load_dc 6", "vsc 2"}),
        (
            [("droop_ac", 1), ("droop_ac", 3)],
            {"bus 5", "bus 6", "line 8", "load 2", "droop_dc 0"},
        ),
    ],
)
def test_dropping_inactive_elements_keeps_droop_islands_and_their_power_flow(off, gone):
    net = hybrid()
    for table, index in off:
        net[table].loc[index, "in_service"] = False
    before, voltages = names(net), solved_voltages(net)
    toolbox.drop_inactive_elements(net)
    assert before - names(net) == gone | {f"{table} {index}" for table, index in off}
    assert solved_voltages(net) == pytest.approx({k: v for k, v in voltages.items() if v > 0}, abs=1e-8)


def test_dropping_what_is_out_of_service_keeps_what_is_merely_dark():
    net = hybrid()
    net.droop_dc.loc[1, "in_service"] = False
    before = names(net)
    toolbox.drop_out_of_service_elements(net)
    assert before - names(net) == {"droop_dc 1"}


@pytest.mark.parametrize(
    "edit",
    [
        lambda tools, net: tools.drop_inactive_elements(net),
        lambda tools, net: tools.drop_inactive_elements(net, respect_switches=False),
        lambda tools, net: tools.drop_out_of_service_elements(net),
        lambda tools, net: tools.drop_buses(net, [3, 8]),
        lambda tools, net: tools.fuse_buses(net, 3, [4, 5]),
        lambda tools, net: tools.create_continuous_elements_index(net, start=5),
        lambda tools, net: net.update(tools.select_subnet(net, [1, 2, 3, 4, 8], include_switch_buses=True)),
    ],
)
def test_an_ac_net_is_edited_as_pandapower_does(edit, cigre):
    ours, theirs = copy.deepcopy(cigre), copy.deepcopy(cigre)
    edit(toolbox, ours)
    edit(pp.toolbox, theirs)
    assert set(tables(ours)) == set(tables(theirs))
    for table in tables(ours):
        pd.testing.assert_frame_equal(ours[table].sort_index(), theirs[table].sort_index(), check_dtype=False)


@pytest.fixture(scope="module")
def cigre():
    net = pandapower.networks.create_cigre_network_mv(with_der="all")
    net.line.loc[8, "in_service"] = False
    net.load.loc[2, "in_service"] = False
    return net


def test_an_empty_net_can_be_edited():
    net = empty_net()
    toolbox.drop_inactive_elements(net)
    assert toolbox.create_continuous_elements_index(net) == {}
    assert tables(toolbox.merge_nets(net, toolbox.select_subnet(net), validate=False)) == []


def steered():
    net = dcd.networks.cigre_lv_dc()
    a, b, c = net.source_dc.index[:3]
    links = [(a, b), (b, c)]
    beta = [1e4, *[100] * (len(net.source_dc) - 1)]
    dcd.FeedbackControl(net, beta=beta, gamma={(b, c): 1}, vm_ref_pu={c: 1.02}, links=links, refresh_every=2)
    return net


def settled(net):
    run_control(net, run=dcd.runpp_droop)
    return net.source_dc.vm_pu.to_numpy()


def test_feedback_control_follows_its_sources():
    net, expected = steered(), settled(steered())
    toolbox.reindex_elements(net, "source_dc", net.source_dc.index[::-1])
    assert settled(net) == pytest.approx(expected, abs=1e-5)
    toolbox.create_continuous_elements_index(net, start=2)
    assert settled(net)[::-1] == pytest.approx(expected, abs=1e-5)


def test_feedback_control_outlives_a_source_but_not_all():
    net, off = steered(), steered()
    off.source_dc.loc[off.source_dc.index[0], "in_service"] = False
    toolbox.drop_elements(net, "source_dc", net.source_dc.index[0])
    toolbox.create_continuous_elements_index(net)
    assert settled(net) == pytest.approx(settled(off)[1:], abs=1e-5)
    with pytest.warns(UserWarning, match="steers every source_dc"):
        toolbox.merge_nets(dcd.networks.dc_two_source(), net, validate=False)
    toolbox.drop_elements(net, "source_dc", net.source_dc.index)
    assert net.controller.empty
