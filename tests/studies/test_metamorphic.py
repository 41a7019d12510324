"""No way of writing down the same grid may change what a power flow or a study says."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_dcdroop as dcd

from support.ac import islanded, network
from support.hybrid import everything
from support.metamorphic import REWRITINGS, VALUES, as_scenario, element_tables, repeated

pytestmark = pytest.mark.filterwarnings("ignore::pp_dcdroop.InputWarning")
rewritten = pytest.mark.parametrize("rewrite", REWRITINGS.values(), ids=REWRITINGS)


def dc_ring():
    random, net = np.random.default_rng(3), pp.create_empty_network()
    pp.create_buses_dc(net, 6, 0.7, min_vm_pu=0.97, max_vm_pu=1.03, c_farad=random.uniform(0.01, 0.03, 6))
    start, end, km = [0, 1, 2, 3, 4, 4], [1, 2, 3, 4, 0, 5], random.uniform(0.1, 0.4, 6)
    pp.create_lines_dc_from_parameters(net, start, end, km, 0.6, 0.06, l_mh_per_km=0.5)
    for bus, vm_pu in ((0, 1.0), (2, 1.01)):
        pp.create_source_dc(net, bus, vm_pu, max_i_ka=0.1)
    dcd.create_zip_loads_dc(net, [1, 3, 4], random.uniform(0.01, 0.04, 3), i_ka=0.01, g_siemens=0.01)
    dcd.create_sgen_dc(net, 3, 0.01)
    dcd.create_droop_dc(net, 4, r_droop_ohm=0.5, deadband_pu=0.002, max_i_ka=0.03, tau_s=0.002)
    dcd.create_droop_dc(net, 5, curve=dcd.create_droop_curve(net, [0.94, 0.97], p_mw=[0, -0.01]))
    return net


def ac_island():
    return islanded(network("create_cigre_network_mv", "pv_wind"))[0]


def shared_slack():
    net = network("case9")
    net.gen["slack_weight"] = [1.0, 2.0]
    net.load.loc[0, "bus"] = end = pp.create_bus(net, 345)
    pp.create_line_from_parameters(net, 4, end, 0, 1, 1, 0, 0.1)
    pp.set_user_pf_options(net, distributed_slack=True, enforce_q_lims=True)
    return net


grids = pytest.mark.parametrize("grid", [dc_ring, ac_island, shared_slack, everything])


def same(ours, expected):
    np.testing.assert_allclose(np.asarray(ours, float), np.asarray(expected, float), rtol=1e-6, atol=1e-6)


def comparable(columns):
    """An island's angles count from whichever unit comes first."""
    return [column for column in columns if not column.endswith("_degree")]


@grids
@rewritten
def test_power_flow_and_violations(grid, rewrite):
    net = grid()
    other = rewrite(net)
    dcd.runpp_droop(net), dcd.runpp_droop(other.net)
    for table in (name for name in element_tables(net) if f"res_{name}" in net):
        columns = comparable(net[f"res_{table}"])
        same(other.result(table, net[table].index)[columns], net[f"res_{table}"][columns])
    ours, theirs = (dcd.violations(each, min_vm_pu=0.999) for each in (net, other.net))
    expected = {(row.table, other.label(row.table, row.index), row.column) for row in ours.itertuples(False)}
    assert expected and set(theirs[["table", "index", "column"]].itertuples(False, None)) == expected


@grids
@rewritten
def test_batch(grid, rewrite):
    net = grid()
    scenarios = dcd.sample_loads(net, 3, 0.6, 1.0, seed=1)
    other = rewrite(net, scenarios)
    ours, theirs = dcd.run_batch(net, scenarios), dcd.run_batch(other.net, other.scenarios)
    for table, column in (key for key in ours if comparable(key[1:])):
        labels = other.label(table[4:], list(ours[table, column]))
        same(theirs[table, column][labels] / other.factor(column), ours[table, column])


def figures(outages):
    return outages.select_dtypes(["number", "bool"])


@pytest.mark.parametrize("grid", [dc_ring, ac_island, shared_slack])
@rewritten
def test_outages(grid, rewrite):
    net = grid()
    scenarios = dcd.sample_loads(net, 2, 0.6, 1.0, seed=2)
    other = rewrite(net, scenarios)
    ours = figures(dcd.run_contingency(net, scenarios=scenarios))
    theirs = figures(dcd.run_contingency(other.net, scenarios=other.scenarios))
    assert len(theirs) == len(ours)
    theirs = theirs.loc[[(table, other.label(table, index)) for table, index in ours.index]]
    same(theirs.apply(lambda x: x / other.factor(x.name)), ours)


@grids
def test_one_scenario_and_a_repeated_one(grid):
    net = grid()
    other = as_scenario(net)
    again = repeated(other.net, other.scenarios)
    dcd.runpp_droop(net)
    outages = figures(dcd.run_contingency(net, ["line_dc", "trafo", "droop_ac", "gen"]))
    for variant in (other, again):
        batch = dcd.run_batch(variant.net, variant.scenarios)
        for table, column in batch:
            same(batch[table, column].iloc[-1], net[table][column])
        theirs = figures(dcd.run_contingency(variant.net, outages.index.tolist(), variant.scenarios))
        same(theirs.drop(columns="n_failed"), outages.drop(columns="n_failed"))


@rewritten
def test_dynamics(rewrite):
    net = dc_ring()
    other = rewrite(net)
    ours, theirs = (np.sort_complex(np.asarray(dcd.small_signal_dc(x).eigenvalues)) for x in (net, other.net))
    assert theirs == pytest.approx(ours, rel=1e-6)
    runs = [
        dcd.simulate_dc(each, 0.02, events=[dcd.Event(0.002, "load_dc", index, "scaling", 1.5)], step_s=0.002)
        for each, index in ((net, 1), (other.net, other.label("load_dc", 1)))
    ]
    same(runs[1].vm_pu[other.label("bus_dc", list(net.bus_dc.index))], runs[0].vm_pu)


@pytest.mark.parametrize("name", ["twins after", "twins before", "shuffled"])
@pytest.mark.parametrize("mode", ["centralized", "distributed"])
def test_feedback(name, mode):
    """Its objective is in volts and amperes, so that other units are another problem."""
    net = dcd.networks.cigre_lv_dc()
    other = REWRITINGS[name](net)
    ours, theirs = (dcd.run_feedback(each, 8, mode=mode) for each in (net, other.net))
    same(theirs.i_ka[other.label("source_dc", list(ours.i_ka))], ours.i_ka)


BAND = {"f_min_hz": 49, "f_max_hz": 51}


def priced_island():
    net = dcd.networks.ac_island_33()
    return net, dcd.scale_loads(net, [0.5, 0.9])


@rewritten
@pytest.mark.parametrize("scheme", ["traditional", "max_cost"])
def test_schemes_and_their_evaluation(rewrite, scheme):
    net, scenarios = priced_island()
    other = rewrite(net, scenarios)
    summaries = []
    for each, frames in ((net, scenarios), (other.net, other.scenarios)):
        dcd.apply_droop_scheme(each, scheme, **BAND)
        summaries.append(dcd.evaluate_droop_ac(each, frames, **BAND).summary)
    pd.testing.assert_series_equal(*summaries, rtol=1e-5, atol=1e-4)


def test_evaluation_of_one_scenario_and_a_repeated_one():
    net, scenarios = priced_island()
    one, again = as_scenario(net, VALUES), repeated(net, scenarios)
    for ours, theirs in (
        ((net, None), (one.net, one.scenarios)),
        ((net, scenarios, [0.3, 0.7]), (again.net, again.scenarios, again.weights([0.3, 0.7]))),
    ):
        summaries = (dcd.evaluate_droop_ac(*arguments, **BAND).summary for arguments in (ours, theirs))
        pd.testing.assert_series_equal(*summaries, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("name", ["twins before", "shuffled", "smaller"])
def test_comparison(name):
    net = dcd.networks.ac_island_3()
    scenarios = dcd.scale_loads(net, [0.3, 0.7])
    other = REWRITINGS[name](net, scenarios)
    settings = {"n_gains": 3, "n_levels": 3, "n_samples": 0, "method": "search", **BAND}
    ours = dcd.compare_droop_ac(net, scenarios, **settings).table
    theirs = dcd.compare_droop_ac(other.net, other.scenarios, **settings).table
    assert theirs.cost.tolist() == pytest.approx(ours.cost.tolist(), rel=1e-3)


@pytest.mark.parametrize("name", ["twins after", "twins before", "shuffled"])
def test_conversion_to_dc(name):
    net = network("create_kerber_landnetz_kabel_1")
    other = REWRITINGS[name](net)
    with pytest.warns(dcd.ConversionWarning):
        ours, theirs = dcd.to_dc(net, 0.7), dcd.to_dc(other.net, 0.7)
    dcd.runpp_droop(ours), dcd.runpp_droop(theirs)
    same(theirs.res_bus_dc.vm_pu[other.label("bus", list(ours.bus_dc.index))], ours.res_bus_dc.vm_pu)
