import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd
from pp_dcdroop.toolbox import create_nxgraph, unsupplied_buses

from support.studies import hybrid


def edges(graph):
    return {(key, frozenset(ends)) for *ends, key in graph.edges(keys=True)}


def test_converters_join_the_two_sides():
    graph = create_nxgraph(hybrid())
    assert (len(graph), graph.number_of_edges()) == (13, 14)
    assert nx.is_connected(graph)
    assert list(graph["bus", 2]["bus_dc", 3]) == [("droop_dc", 5)]
    assert list(graph["bus_dc", 2]["bus_dc", 8]) == [("droop_dc", 1)]
    assert list(graph["bus", 3]["bus_dc", 0]) == [("vsc", 2)]
    assert graph["bus_dc", 8]["bus_dc", 5]["line_dc", 7]["r_ohm"] == pytest.approx(0.1)
    assert nx.shortest_path_length(graph, ("bus", 9), ("bus_dc", 5), "weight") == pytest.approx(0.55)


@pytest.mark.parametrize(
    ("options", "left_out"),
    [
        ({"include_vsc": False}, {("vsc", 2)}),
        ({"include_droop_dc": [5]}, {("droop_dc", 0), ("droop_dc", 1)}),
        ({"include_line_dc": [0, 1, 2]}, {("line_dc", 4), ("line_dc", 7)}),
        ({"include_trafos": False}, {("trafo", 4)}),
        ({"nogobuses": [("bus_dc", 8)]}, {("droop_dc", 1), ("line_dc", 7)}),
    ],
)
def test_options_leave_out_edges(options, left_out):
    net = hybrid()
    assert {key for key, _ in edges(create_nxgraph(net)) - edges(create_nxgraph(net, **options))} == left_out


def test_what_is_out_of_service_or_open_is_left_out_unless_asked_for():
    net = hybrid()
    whole = edges(create_nxgraph(net))
    net.bus_dc.loc[0, "in_service"] = net.droop_dc.loc[5, "in_service"] = net.switch.loc[0, "closed"] = False
    missing = {key for key, _ in whole - edges(create_nxgraph(net))}
    assert missing == {("vsc", 2), ("line_dc", 4), ("droop_dc", 5), ("line", 2)}
    assert edges(create_nxgraph(net, False, include_out_of_service=True)) == whole


def test_the_ac_side_is_pandapowers():
    net = pandapower.networks.create_cigre_network_mv()
    ours = create_nxgraph(net, calc_branch_impedances=True)
    assert "_options" not in net
    theirs = pp.topology.create_nxgraph(net, calc_branch_impedances=True)
    assert nx.utils.graphs_equal(ours, nx.relabel_nodes(theirs, lambda bus: ("bus", bus)))


def test_faults_are_named():
    net = hybrid()
    with pytest.raises(ValueError, match="nogobuses holds nodes"):
        create_nxgraph(net, nogobuses=[3])
    with pytest.raises(TypeError, match="notravbuses"):
        create_nxgraph(net, notravbuses=[3])
    net.droop_dc.loc[5, "supply_bus"] = 8
    with pytest.raises(dcd.InvalidNet, match="droop_dc, index 5, column supply_bus"):
        create_nxgraph(net)


@settings(max_examples=25)
@given(st.integers(0, 1000))
def test_unsupplied_buses_are_those_without_a_voltage(seed):
    random, net = np.random.default_rng(seed), hybrid()
    net.sgen_dc["scaling"] = net.load["scaling"] = net.load_dc["scaling"] = 0.1
    for table in ("bus_dc", "line", "line_dc", "trafo", "ext_grid", "droop_ac", "droop_dc", "vsc"):
        net[table]["in_service"] = random.random(len(net[table])) > 0.25
    net.sgen_dc["in_service"] = False
    dcd.runpp_droop(net)
    dark = {
        (table, index)
        for table in ("bus", "bus_dc")
        for index in net[table].index[net[table].in_service & net[f"res_{table}"].vm_pu.isna()]
    }
    assert unsupplied_buses(net) == dark


def test_a_vsc_in_slack_mode_feeds_an_ac_island_only_from_a_live_dc_side():
    net = hybrid()
    far = pp.create_bus(net, 0.4)
    pp.create_vsc(net, far, 6, 0.01, 0.05, 0.02, control_mode_ac="slack", control_mode_dc="p_mw")
    assert unsupplied_buses(net) == set()
    net.vsc.loc[2, "in_service"] = False
    assert unsupplied_buses(net) == {("bus", far), ("bus_dc", 0), ("bus_dc", 6)}


def test_a_dcline_energises_nothing():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_dcline(net, 0, 1, 1, 1, 0, 1, 1)
    assert dcd.toolbox.unsupplied_buses(net) == {("bus", 1)}
