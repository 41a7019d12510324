"""Every controller that pandapower ships, and its diagnostic: as run, edited and saved."""

import ast
import copy
from functools import cache
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import run_control
from pandapower.diagnostic import Diagnostic
from pandapower.protection.protection_devices.fuse import Fuse
from pandapower.timeseries import OutputWriter, run_timeseries

import pp_dcdroop as dcd
from pp_dcdroop import toolbox
from pp_dcdroop.errors import DcDroopWarning

from support.controllers import CONTROLLERS, controlled, substations
from support.dc_opf import cigre

EACH = pytest.mark.parametrize("name", CONTROLLERS)
RESULTS = {"bus": "vm_pu", "sgen": "q_mvar", "line_dc": "i_ka"}


def outcome(net, run=dcd.runpp_droop):
    """The results of one time step, in the order of the names."""
    for control in net.controller.object:
        control.time_step(net, 0)
    run_control(net, run=run, max_iter=100, numba=False)
    return pd.concat(
        {
            t: net[f"res_{t}"][c].reindex(net[t].index).set_axis(net[t].name)
            for t, c in RESULTS.items()
            if len(net[t])
        }
    ).sort_index()


@cache
def _made(name, scale):
    return controlled(name, scale)


def fresh(name, scale=1.0):
    return copy.deepcopy(_made(name, scale))


@cache
def expected(name, scale=1.0):
    return outcome(fresh(name, scale))


def assert_same(found, wanted):
    pd.testing.assert_series_equal(found, wanted.loc[found.index], atol=2e-5, check_names=False)


def test_the_list_is_that_of_pandapower():
    bases = {}
    for path in Path(pp.__file__).parent.rglob("*.py"):
        source = path.read_text("utf-8")
        if "test" not in path.relative_to(Path(pp.__file__).parent).parts and "Control" in source:
            classes = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ClassDef))
            bases |= {
                node.name: {ast.unparse(base).split(".")[-1] for base in node.bases} for node in classes
            }
    found = {"Controller"}
    while more := {name for name, parents in bases.items() if parents & found} - found:
        found |= more
    assert found - {"Controller"} == {name.split()[0] for name in CONTROLLERS}


@pytest.mark.parametrize("name", sorted(CONTROLLERS.keys() - {"DmrControl"}))
def test_it_acts_as_with_runpp(name):
    assert_same(expected(name), outcome(fresh(name), pp.runpp))
    if name not in ("PQController", "ShuntController", "TrafoController"):  # these are only bases
        idle = fresh(name)
        idle.controller = idle.controller.iloc[:0]
        assert (outcome(idle) - expected(name)).abs().max() > 1e-4


def test_the_metallic_return_carries_the_difference():
    plus, minus = ((1 - np.sqrt(1 - 0.4 * p_mw)) / 0.2 for p_mw in (0.3, 0.1))
    assert expected("DmrControl")["line_dc", "return"] == pytest.approx(plus - minus)


def test_the_station_controller_stops_at_reactive_limits():
    found = []
    for run in (dcd.runpp_droop, pp.runpp):
        net = fresh("BinarySearchControl")
        net.sgen[["min_q_mvar", "max_q_mvar", "id_q_capability_characteristic"]] = -2.0, 2.0, np.nan
        run_control(net, run=run, enforce_q_lims=True, numba=False)
        found.append(net.res_sgen.q_mvar.tolist())
    assert found[0] == found[1] == [0, 0, 2, 2]


def rotate(net):
    """Every index now means another row, or none."""
    for table in ("bus", "bus_dc", "line", "line_dc", "trafo", "sgen", "gen", "shunt"):
        toolbox.reindex_elements(net, table, np.roll(net[table].index, 1).tolist())
    for table in ("controller", "characteristic"):
        if table in net:
            toolbox.reindex_elements(net, table, net[table].index + 1)
    return net


def count_up(net):
    toolbox.create_continuous_elements_index(rotate(net), start=2)
    return net


def drop_first_feeder(net):
    toolbox.drop_buses(net, [1, 2])
    toolbox.create_continuous_elements_index(net)
    return net


def select_other_feeders(net):
    return toolbox.select_subnet(net, [0, 3, 4, 5, 6], keep_everything_else=True, buses_dc=net.bus_dc.index)


def fuse(net):
    for bus in (5, 6):
        toolbox.fuse_buses(net, pp.create_bus(net, 20, name=net.bus.name[bus]), bus)
    return net


@EACH
@pytest.mark.filterwarnings("error::pp_dcdroop.errors.DcDroopWarning")
@pytest.mark.parametrize(
    ("edit", "has_run"),
    [
        (rotate, False),
        (count_up, True),
        (drop_first_feeder, True),
        (select_other_feeders, False),
        (fuse, True),
    ],
)
def test_it_survives_an_edit(name, edit, has_run):
    net, wanted = fresh(name), expected(name)
    if has_run:
        outcome(net)
        wanted = outcome(copy.deepcopy(net))
    assert_same(outcome(edit(net)), wanted)


@EACH
def test_merged_nets_keep_their_own(name):
    second = fresh(name, 0.7)
    for table in RESULTS:
        second[table]["name"] += " again"
    found = outcome(toolbox.merge_nets(fresh(name), second, validate=False))
    again = found.index.get_level_values(1).str.endswith(" again")
    assert_same(found[~again], expected(name))
    assert_same(found[again].rename(lambda label: label.removesuffix(" again")), expected(name, 0.7))


@EACH
@pytest.mark.filterwarnings("error::pp_dcdroop.errors.DcDroopWarning")
def test_it_goes_with_what_it_steers(name):
    net = fresh(name)
    toolbox.drop_buses(net, net.bus.index[1:], buses_dc=net.bus_dc.index)
    assert net.controller.empty


def test_a_station_goes_on_with_one_generator():
    net, idle = fresh("DroopControl"), fresh("DroopControl")
    toolbox.drop_elements(net, "sgen", 2)
    idle.sgen.loc[2, "p_mw"] = 0.0
    assert_same(outcome(net)[["bus"]], outcome(idle))


@pytest.mark.parametrize(
    ("name", "table", "index"),
    [("DroopControl", "line", 2), ("CharacteristicControl", "characteristic", 0)],
)
def test_a_controller_that_loses_its_input_is_dropped_with_a_warning(name, table, index):
    net = fresh(name)
    with pytest.warns(DcDroopWarning, match=f"controller 0 is dropped with {table}"):
        toolbox.drop_elements(net, table, index)
    assert net.controller.empty


def test_a_stale_index_in_a_controller_is_not_given_out():
    net = fresh("DiscreteShuntController")
    net.shunt = net.shunt.drop(2)
    with pytest.raises(dcd.InvalidNet, match="controller, index 0, column shunt_index"):
        toolbox.reindex_elements(net, "shunt", [1, 2])


def test_fuses_and_logged_rows_follow():
    net = substations()
    switches = [pp.create_switch(net, 1 + 2 * k, k, "l") for k in range(2)]
    fuses = [Fuse(net, switch, rated_i_a=100) for switch in switches]
    writer = OutputWriter(net, output_path=None, log_variables=[])
    writer.log_variable("res_bus", "vm_pu", index=[2, 6])
    drop_first_feeder(net)
    assert (net.protection.object.tolist(), fuses[1].switch_index) == ([fuses[1]], 0)
    run_timeseries(net, range(1), run=dcd.runpp_droop, verbose=False)
    assert net.bus.name[writer.output["res_bus.vm_pu"].columns].tolist() == ["far 2"]


FILES = {
    "json": (pp.to_json, pp.from_json),
    "xlsx": (pp.to_excel, pp.from_excel),
    "p": (pp.to_pickle, pp.from_pickle),
    "db": (pp.to_sqlite, pp.from_sqlite),
}


def reopened(net, folder, suffix):
    save, load = FILES[suffix]
    save(net, path := str(folder / f"net.{suffix}"))
    return load(path)


@EACH
def test_it_survives_an_edit_after_saving(name, tmp_path):
    suffix = "p" if name == "DERController" else "json"  # to_json turns its Q model into text
    assert_same(outcome(drop_first_feeder(reopened(fresh(name), tmp_path, suffix))), expected(name))


@pytest.mark.parametrize("suffix", FILES)
@pytest.mark.parametrize("mode", ["centralized", "distributed"])
def test_feedback_control_and_options_survive_any_file(tmp_path, suffix, mode):
    net = cigre()
    pp.set_user_pf_options(net, max_iteration=50, tolerance_mva=1e-9)
    dcd.FeedbackControl(net, gamma={0: 1}, mode=mode, periods=25)
    run_control(net, run=dcd.runpp_droop)
    twin = reopened(net, tmp_path, suffix)
    for either in (net, twin):
        run_control(either, run=dcd.runpp_droop)
    np.testing.assert_allclose(twin.source_dc.vm_pu, net.source_dc.vm_pu, atol=1e-9)


@pytest.mark.parametrize("scale", [1.0, 30.0])
def test_the_diagnostic_finds_what_it_finds_with_runpp(scale):
    found = []
    for run in (dcd.runpp_droop, lambda net, **options: pp.runpp(net, **options | {"numba": False})):
        diagnostic = Diagnostic()
        diagnostic.kwargs = dict(diagnostic.kwargs)  # it would keep `run` for all later ones
        results = diagnostic.diagnose_network(substations(scale), report_style=None, run=run)
        found.append((results, set(diagnostic.diag_errors)))
    assert found[0] == found[1]
    assert ("overload" in found[0][0]) == (scale > 1)
