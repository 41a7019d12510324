"""The grid and its voltage profile show the numbers of the result tables, at the right places."""

import io

import matplotlib
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection, PathCollection
from scipy.spatial.distance import cdist, pdist

import pp_dcdroop as dcd
from pp_dcdroop.plotting import plot_grid, plot_voltage_profile
from pp_dcdroop.plotting._layout import bus_positions

from support import assert_inputs_equal, empty_net, input_tables
from support.studies import hybrid, legend_texts, limit_levels, random_dc


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def solved(net):
    dcd.runpp_droop(net)
    return net


def colored(ax, kind):
    return [c for c in ax.collections if isinstance(c, kind) and c.get_array() is not None]


def labelled(ax, label):
    return np.concatenate([c.get_offsets() for c in ax.collections if c.get_label() == label]).tolist()


def chain():
    """Four DC buses in a row, at their own coordinates, of which the last is cut off."""
    net = empty_net()
    for k, index in enumerate((5, 2, 9, 4)):
        pp.create_bus_dc(net, 0.4, index=index, geodata=(10 * k, k), min_vm_pu=0.96, max_vm_pu=1.05)
    pp.create_lines_dc_from_parameters(net, [5, 2, 9], [2, 9, 4], [0.5, 1.5, 1], 0.1, [0.2, 0.08, 0.1])
    net.line_dc.loc[2, "in_service"] = False
    pp.create_source_dc(net, 5)
    dcd.create_zip_load_dc(net, 9, i_ka=0.1)
    return solved(net)


def test_colours_are_the_results_at_the_nets_coordinates():
    ax = plot_grid(chain())
    (buses,), (lines,) = colored(ax, PathCollection), colored(ax, LineCollection)
    assert buses.get_offsets().tolist() == [[0, 0], [10, 1], [20, 2]]
    assert buses.get_array().tolist() == pytest.approx([1, 395 / 400, 380 / 400])
    assert [path.tolist() for path in lines.get_segments()] == [[[0, 0], [10, 1]], [[10, 1], [20, 2]]]
    assert lines.get_array().tolist() == pytest.approx([50, 125])
    assert labelled(ax, "Beyond a voltage limit") == [[20, 2]]
    assert labelled(ax, "Not supplied") == [[30, 3]]
    assert {"Source", "Overloaded", "Open or out of service"} <= legend_texts(ax)
    bars = {bar.get_ylabel(): limit_levels(bar) for bar in ax.figure.axes[1:]}
    assert bars == {"Voltage [pu]": [0.96, 1.05], "Loading [%]": [100]}


def test_lines_without_ratings_are_coloured_by_current():
    net = solved(dcd.networks.dc_feeder_21())
    ax = plot_grid(net)
    assert sorted(colored(ax, LineCollection)[0].get_array()) == pytest.approx(sorted(net.res_line_dc.i_ka))
    assert ax.figure.axes[1].get_ylabel() == "Current [kA]"


def test_a_hybrid_grid_marks_each_converter_between_its_buses():
    net = solved(hybrid())
    before, settings = input_tables(net), dict(matplotlib.rcParams)
    given = pyplot.subplots(1, 2)[1][1]
    assert plot_grid(net, given) is given
    assert_inputs_equal(net, before)
    assert dict(matplotlib.rcParams) == settings
    ac, dc = colored(given, PathCollection)
    assert ac.norm is dc.norm
    assert ac.get_array().tolist() == net.res_bus.vm_pu.tolist()
    ac, dc = (dict(zip(net[t].index, c.get_offsets(), strict=True)) for t, c in (("bus", ac), ("bus_dc", dc)))
    middles = [(ac[2] + dc[3]) / 2, (dc[2] + dc[8]) / 2, (ac[5] + dc[1]) / 2]
    assert sorted(labelled(given, "Droop converter")) == sorted(m.tolist() for m in middles)
    assert labelled(given, "VSC") == [((ac[3] + dc[0]) / 2).tolist()]
    assert len(labelled(given, "Droop unit")) == 3


@pytest.mark.parametrize("build", [dcd.networks.dc_feeder_69, lambda: random_dc(3, n=30), hybrid])
def test_a_generated_layout_keeps_buses_apart_and_is_the_same_each_time(build):
    def places():
        buses = [c for c in plot_grid(build()).collections if c.get_zorder() == 3]
        return np.concatenate([c.get_offsets() for c in buses]).data

    first = places()
    assert pdist(first).min() > 0.005 * pdist(first).max()
    assert np.array_equal(first, places())


def test_buses_without_coordinates_are_placed_near_their_neighbours():
    net = chain()
    net.bus_dc.loc[2, "geo"] = None
    places = colored(plot_grid(net), PathCollection)[0].get_offsets()
    assert places[[0, 2]].tolist() == [[0, 0], [20, 2]]
    assert places[1].tolist() == pytest.approx([10, 1], abs=1)


def test_a_dc_grid_without_coordinates_is_not_drawn_over_the_ac_feeder():
    net = pandapower.networks.create_cigre_network_lv()
    pp.create_buses_dc(net, 5, 0.7)
    pp.create_lines_dc_from_parameters(net, [0, 1, 2, 3, 3], [1, 2, 3, 0, 4], 0.3, 0.64, 0.12)
    dcd.create_droop_dc(net, 0, r_droop_ohm=0.1, supply_bus=4)
    ac, dc = (marks.get_offsets() for marks in colored(plot_grid(solved(net)), PathCollection))
    assert cdist(dc, ac).min() > 0.4 * pdist(ac[[3, 4]]).item()


def test_storage_is_marked_on_the_dc_side_too():
    net = chain()
    assert "Storage" not in legend_texts(plot_grid(net))
    net.load_dc["type"] = "storage"
    assert "Storage" in legend_texts(plot_grid(net))


def test_long_names_give_way_to_indices_unless_asked_for():
    def written(**options):
        return [text.get_text() for text in plot_grid(net, **options).texts]

    net = chain()
    net.bus_dc["name"] = ["a", None, "c", "d"]
    assert written() == ["a", "2", "c", "d"]
    net.bus_dc["name"] = ["a long name " * 5] * 4
    assert written() == ["5", "2", "9", "4"]
    assert written(labels=True) == net.bus_dc.name.tolist()
    assert written(labels=False) == []


def test_coordinates_that_cannot_be_read_are_named():
    net = chain()
    net.bus_dc.loc[9, "geo"] = "north"
    with pytest.raises(dcd.InvalidNet, match="bus_dc, index 9, column geo"):
        plot_grid(net)
    assert not pyplot.get_fignums()
    assert len(colored(plot_grid(net, use_geo=False), PathCollection)) == 1


def test_old_results_are_not_shown_after_a_failed_power_flow():
    net = chain()
    net.converged = False
    ax = plot_grid(net)
    assert not colored(ax, PathCollection) + colored(ax, LineCollection)
    with pytest.raises(dcd.InvalidNet, match="runpp_droop"):
        plot_voltage_profile(net)


@pytest.mark.parametrize("plot", [plot_grid, plot_voltage_profile])
def test_the_smallest_nets(plot):
    net = empty_net()
    with pytest.raises(dcd.InvalidNet, match="no bus"):
        plot(solved(net))
    pp.create_source_dc(net, pp.create_bus_dc(net, 0.4, name=r"$\broken{$"))
    ax = plot(solved(net))
    ax.figure.savefig(io.BytesIO())
    assert legend_texts(ax) == {"DC bus", "Source"}


def test_an_ac_net_with_every_kind_of_branch():
    net = pandapower.networks.example_multivoltage()
    pp.runpp(net, numba=False)
    ax = plot_grid(net)
    shown = colored(ax, LineCollection)[0].get_array()
    assert np.isin([*net.res_trafo.loading_percent, *net.res_trafo3w.loading_percent], shown).all()
    assert len(labelled(plot_voltage_profile(net), "AC bus")) == len(net.bus)


def test_the_profile_is_voltage_over_distance():
    ax = plot_voltage_profile(chain())
    assert np.array(labelled(ax, "DC bus")) == pytest.approx(np.array([[0, 1], [0.5, 0.9875], [2, 0.95]]))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Distance from the source [km]", "Voltage [pu]")
    assert limit_levels(ax) == [0.96, 1.05]
    ax = plot_voltage_profile(chain(), start=[("bus_dc", 9)], min_vm_pu=0.9)
    assert [km for km, _ in labelled(ax, "DC bus")] == [2, 1.5, 0]
    assert limit_levels(ax) == [0.9, 1.05]
    with pytest.raises(ValueError, match="supplied buses"):
        plot_voltage_profile(chain(), start=[("bus_dc", 4)])


def test_limits_that_differ_by_bus_are_drawn_at_their_bus():
    net = chain()
    net.bus_dc["min_vm_pu"], net.bus_dc["max_vm_pu"] = [0.0, 0.97, 0.9, 0.9], 2.0
    ax = plot_voltage_profile(net)
    assert labelled(ax, "Limit") == [[0.5, 0.97], [2, 0.9]]
    assert ax.get_ylim()[0] > 0.85
    assert ax.get_ylim()[1] < 1.05


def test_the_profile_runs_on_through_converters():
    net = solved(hybrid())
    points = dict(zip(net.bus_dc.index, labelled(plot_voltage_profile(net), "DC bus"), strict=True))
    assert points[5] == pytest.approx([0.55, net.res_bus_dc.vm_pu[5]])
    assert points[6] == pytest.approx([0.35, net.res_bus_dc.vm_pu[6]])


@pytest.mark.parametrize("side", [20, 32])
def test_a_lattice_is_laid_out_with_a_place_for_each_bus(side):
    """It has countless shortest paths, of which a layout may follow only one to each bus."""
    net, bus = pp.create_empty_network(), np.arange(side**2).reshape(side, side)
    pp.create_buses_dc(net, side**2, 0.4)
    starts, ends = np.append(bus[:-1], bus[:, :-1]), np.append(bus[1:], bus[:, 1:])
    pp.create_lines_dc_from_parameters(net, starts, ends, 1.0, 0.1, 1.0)
    points, _ = bus_positions(net, dcd.toolbox.create_nxgraph(net), use_geo=False)
    assert pdist(points).min() > np.ptp(points) / side / 10
