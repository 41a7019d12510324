import copy

import numpy as np
import pandapower as pp
import pandapower.contingency
import pandapower.networks
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd

from support import assert_inputs_equal, empty_net, input_tables
from support.studies import hybrid, random_dc

LOWEST = ["min_vm_pu", "min_f_hz"]
HIGHEST = ["max_vm_pu", "max_loading_percent", "max_unit_loading_percent", "max_f_hz", "unsupplied_mw"]


def figures(net, **limits):
    """What a planner would read off the result tables of one power flow."""
    try:
        dcd.runpp_droop(net)
    except dcd.NoOperatingPoint as error:
        rest, bus = copy.deepcopy(net), "bus_dc" if str(error).startswith("the DC") else "bus"
        for table in ("source_dc", "droop_dc") if bus == "bus_dc" else ("ext_grid", "droop_ac"):
            if table in rest:
                rest[table]["in_service"] &= ~rest[table][bus].isin(error.buses)
        return figures(rest, **limits) | {"n_failed": 1}

    def column(name, *tables):
        return pd.Series([x for t in tables if f"res_{t}" in net for x in net[f"res_{t}"][name]], dtype=float)

    vm, f_hz = column("vm_pu", "bus", "bus_dc"), column("f_hz", "droop_ac")
    if any(net.ext_grid.in_service):
        f_hz[-1] = net.f_hz
    lost = 0.0
    for table, bus, power in (("load", "bus", "p_mw"), ("load_dc", "bus_dc", "p_dc_mw")):
        for load in net[table].to_dict("records"):
            if load["in_service"] and np.isnan(net[f"res_{bus}"].vm_pu[load[bus]]):
                lost += load[power] * load["scaling"]
    return {
        "min_vm_pu": vm.min(),
        "max_vm_pu": vm.max(),
        "max_loading_percent": column("loading_percent", "line_dc", "line", "trafo", "trafo3w").max(),
        "max_unit_loading_percent": column("loading_percent", "droop_dc").max(),
        "min_f_hz": f_hz.min(),
        "max_f_hz": f_hz.max(),
        "unsupplied_mw": lost,
        "n_violations": len(dcd.violations(net, unsupplied=False, **limits)),
        "n_failed": 0,
    }


def assert_equals_a_loop(net, result, scenarios=None, **limits):
    net, scenarios = copy.deepcopy(net), scenarios or {}
    rows = []
    for at in range(max(map(len, scenarios.values()), default=1)):
        for (table, column), frame in scenarios.items():
            net[table].loc[frame.columns, column] = frame.iloc[at]
        for table, index in result.index:
            was, net[table].loc[index, "in_service"] = net[table].in_service[index], False
            rows.append({"table": table, "index": index, **figures(net, **limits)})
            net[table].loc[index, "in_service"] = was
    ways = {**dict.fromkeys(LOWEST, "min"), **dict.fromkeys([*HIGHEST, "n_violations"], "max")}
    ways["n_failed"] = "sum"
    expected = pd.DataFrame(rows, columns=["table", "index", *ways]).groupby(["table", "index"], sort=False)
    expected = expected.agg(ways)
    pd.testing.assert_frame_equal(result[list(ways)], expected, check_dtype=False, rtol=1e-6, atol=1e-7)
    assert result.converged.equals(expected.n_failed == 0)
    assert result.reason.isna().equals(result.converged)


def two_feeds():
    """A source and a droop unit of 0.5 ohm and 40 A at 400 V, each 0.1 ohm from a load of 20 kW."""
    net = empty_net()
    pp.create_buses_dc(net, 3, 0.4, min_vm_pu=0.95)
    pp.create_lines_dc_from_parameters(net, [0, 2], [1, 1], 1.0, 0.1, 0.1)
    pp.create_source_dc(net, 0)
    dcd.create_droop_dc(net, 2, r_droop_ohm=0.5, max_i_ka=0.04)
    dcd.create_zip_load_dc(net, 1, 0.02)
    return net


def volts(ohm, watts):
    """At a constant-power load behind a resistor from 400 V."""
    return 200 + np.sqrt(200**2 - ohm * watts)


def test_closed_forms():
    net = two_feeds()
    before = input_tables(net)
    result = dcd.run_contingency(net)
    assert_inputs_equal(net, before)
    assert net.res_bus_dc.empty
    assert result.index.names == ["table", "index"]
    assert result.converged.to_dict() == {
        ("line_dc", 0): False,
        ("line_dc", 1): True,
        ("droop_dc", 0): True,
        ("source_dc", 0): False,
    }
    assert result.secure.equals(result.converged)
    alone = result.loc["droop_dc", 0]
    assert alone.min_vm_pu == pytest.approx(volts(0.1, 20e3) / 400)
    assert alone.max_loading_percent == pytest.approx(20e3 / volts(0.1, 20e3))
    assert (alone.max_vm_at, alone.max_loading_at, alone.unsupplied_mw) == ("bus_dc 0", "line_dc 0", 0)
    failed = result.loc["source_dc", 0]
    assert "lacks supply" in failed.reason
    assert failed[["min_vm_pu", "max_vm_pu", "min_vm_at"]].isna().all() and failed.unsupplied_mw == 0.02


def test_the_worst_is_over_the_scenarios():
    loads = {("load_dc", "p_dc_mw"): pd.DataFrame({0: [0.005, 0.02, 0.014, 0.03]}, list("abcd"))}
    for chunk_size in (None, 1, 3, 9):
        row = dcd.run_contingency(two_feeds(), None, loads, chunk_size=chunk_size).loc["source_dc", 0]
        assert (row.converged, row.n_failed, row.max_vm_at) == (False, 2, "bus_dc 2")
        assert row.reason.endswith("(in scenario b)")
        assert row.min_vm_pu == pytest.approx(volts(0.6, 14e3) / 400)
        assert row.max_vm_pu == pytest.approx((volts(0.6, 5e3) + 0.1 * 5e3 / volts(0.6, 5e3)) / 400)
        assert (row.n_violations, row.unsupplied_mw) == (2, 0.03)


def test_a_radial_feeder_loses_the_load_beyond_the_line():
    net = dcd.networks.dc_feeder_21()
    beyond = net.load_dc.groupby("bus_dc").p_dc_mw.sum().reindex(net.bus_dc.index, fill_value=0.0)
    for line in net.line_dc[::-1].itertuples():
        beyond[line.from_bus_dc] += beyond[line.to_bus_dc]
    result = dcd.run_contingency(net)
    assert result.converged.all()
    assert not result.secure.any()
    assert result.unsupplied_mw.tolist() == pytest.approx([*beyond[net.line_dc.to_bus_dc], beyond[1]])
    assert np.isnan(result.min_vm_pu["source_dc", 0])


def test_which_load_counts_as_unsupplied():
    net = two_feeds()
    net.droop_dc["in_service"] = False
    dcd.create_zip_loads_dc(net, [2, 2, 2], [0.004, -0.003, 0.5], scaling=0.5, in_service=[True, True, False])
    result = dcd.run_contingency(net, [("line_dc", 1), ("bus_dc", 2), ("load_dc", 0), ("bus_dc", 1)])
    assert result.unsupplied_mw.tolist() == pytest.approx([0.002, 0.002, 0, 0.022])


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_random_dc_grids_equal_a_loop(seed):
    net = random_dc(seed)
    result = dcd.run_contingency(net)
    assert len(result) == net.line_dc.in_service.sum() + 3 + len(net.source_dc)
    assert_equals_a_loop(net, result)


def test_scenarios_that_switch_elements_equal_a_loop():
    net = random_dc(5)
    line = net.line_dc.index[-1]
    net.line_dc.loc[line, "in_service"] = False
    scenarios = dcd.sample_loads(net, 3, 0.3, 1.6, seed=1)
    scenarios["line_dc", "in_service"] = pd.DataFrame({line: [False, True, True]})
    scenarios["droop_dc", "in_service"] = pd.DataFrame({7: [True, False, True]})
    scenarios["load_dc", "in_service"] = pd.DataFrame({net.load_dc.index[4]: [True, True, False]})
    result = dcd.run_contingency(net, scenarios=scenarios, min_vm_pu=0.98)
    assert ("line_dc", line) in result.index
    assert_equals_a_loop(net, result, scenarios, min_vm_pu=0.98)


def test_the_answer_does_not_depend_on_how_the_work_is_split():
    net = random_dc(7, n=14)
    scenarios = dcd.sample_loads(net, 40, 0.2, 1.5, seed=2)
    expected = dcd.run_contingency(net, scenarios=scenarios, threads=1).iloc[:, :11]
    for chunk_size in (13, 40, 100):
        result = dcd.run_contingency(net, scenarios=scenarios, chunk_size=chunk_size, threads=2)
        pd.testing.assert_frame_equal(result.iloc[:, :11], expected, atol=1e-9)


def test_an_ac_grid_equals_pandapowers_own_study():
    net = pandapower.networks.case14()
    cases = {"line": {"index": net.line.index[1:8].tolist()}, "trafo": {"index": [0, 1]}}
    result = dcd.run_contingency(net, cases)
    theirs = pandapower.contingency.run_contingency(net, cases, numba=False)
    assert result.min_vm_pu.min() == pytest.approx(theirs["bus"]["min_vm_pu"].min(), abs=1e-7)
    assert result.max_vm_pu.max() == pytest.approx(theirs["bus"]["max_vm_pu"].max(), abs=1e-7)
    highest = max(theirs[table]["max_loading_percent"].max() for table in cases)
    assert result.max_loading_percent.max() == pytest.approx(highest, rel=1e-6)


def test_the_frequency_of_an_island_that_an_outage_cuts_off():
    net = empty_net()
    pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 0.1, 0.2, 0.08, 0.0, 0.3)
    dcd.create_droops_ac(net, [1, 1], droop_hz_per_mw=[10.0, 30.0], droop_pu_per_mvar=1.0, max_p_mw=0.035)
    pp.create_loads(net, [1, 2], [0.04, 0.0])
    result = dcd.run_contingency(net, f_min_hz=49.8)
    assert result.min_f_hz["line", 0] == pytest.approx(50 - 0.04 * 7.5)
    assert result.max_f_hz["line", 0] == pytest.approx(50)
    assert result.max_f_hz["ext_grid", 0] == pytest.approx(50 - 0.04 * 7.5)
    assert result.index[~result.secure].tolist() == [("line", 0), ("ext_grid", 0)]


def test_a_hybrid_grid_equals_a_loop():
    net = hybrid()
    scenarios = dcd.scale_loads(net, [0.6, 1.1])
    result = dcd.run_contingency(net, scenarios=scenarios, f_min_hz=49.7)
    counts = {"line_dc": 5, "line": 4, "trafo": 1, "droop_dc": 4, "droop_ac": 2, "vsc": 1, "ext_grid": 1}
    assert result.groupby("table").size().to_dict() == counts
    assert result.unsupplied_mw["vsc", 2] == pytest.approx(0.011)
    assert result.unsupplied_mw["droop_dc", 1] == pytest.approx(0.0066)
    assert_equals_a_loop(net, result, scenarios, f_min_hz=49.7)


@pytest.mark.parametrize(
    ("elements", "rows"),
    [
        ("line_dc", [("line_dc", 0), ("line_dc", 1)]),
        (("line_dc", 1), [("line_dc", 1)]),
        (("source_dc", "droop_dc"), [("source_dc", 0), ("droop_dc", 0)]),
        ([("line_dc", 1), "droop_dc", "line_dc"], [("line_dc", 1), ("droop_dc", 0), ("line_dc", 0)]),
        ({"line_dc": np.array([1, 0, 1]), "load_dc": 0}, [("line_dc", 1), ("line_dc", 0), ("load_dc", 0)]),
        ({"line_dc": {"index": [1]}}, [("line_dc", 1)]),
        (pd.MultiIndex.from_tuples([("line_dc", 1), ("line_dc", 0)]), [("line_dc", 1), ("line_dc", 0)]),
        ([], []),
    ],
)
def test_ways_to_name_the_outages(elements, rows):
    result = dcd.run_contingency(two_feeds(), elements)
    assert result.index.tolist() == rows
    assert result.converged.dtype == bool


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"elements": {"line_dc": [0, 9]}}, "line_dc, index 9: there is no such index"),
        ({"elements": "lines"}, "lines: outages are only of"),
        ({"elements": [0, 1]}, "elements are table names"),
        ({"elements": {"line_dc": [True, False]}}, "one index"),
        ({"elements": {"line_dc": [[0, 1]]}}, "one index"),
        ({"f_min_hz": 51, "f_max_hz": 49}, "is above"),
        ({"max_vm_pu": 0.9}, "min_vm_pu: is above"),
        ({"scenarios": {("load_dc", "p_mw"): pd.DataFrame({0: [1.0]})}}, "cannot vary"),
        ({"chunk_size": 0}, "chunk_size"),
    ],
)
def test_faults_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        dcd.run_contingency(two_feeds(), **arguments)


def test_progress_counts_every_power_flow():
    seen, net = [], two_feeds()
    scenarios = dcd.scale_loads(net, [0.2, 0.4, 0.6])
    dcd.run_contingency(net, None, scenarios, chunk_size=2, progress=lambda *step: seen.append(step))
    assert seen[0] == (2, 12)
    assert seen[-1] == (12, 12)
