"""Batches give what single runs give, and the scenarios are checked."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_dcdroop as dcd

from support import assert_inputs_equal, input_tables
from support.ac import network
from support.dc import case_a, dc_net
from support.hybrid import random_hybrid


def varied(net, columns, n=11, seed=0):
    """Scenarios that scale numbers or switch elements, for all but the first element."""
    random, scenarios = np.random.default_rng(seed), {}
    for table, column in columns:
        base = net[table][column].iloc[:0:-1] if len(net[table]) > 1 else net[table][column]
        draw = random.uniform(-1, 1, (n, len(base)))
        span = 0.01 if column.startswith(("vm_", "f_")) else 0.5
        values = draw > -0.7 if column == "in_service" else base.to_numpy() * (1 + span * draw)
        scenarios[table, column] = pd.DataFrame(
            values, pd.date_range("2030", periods=n, freq="h"), base.index
        )
    return scenarios


def assert_equals_single_runs(net, scenarios, **options):
    before = input_tables(net)
    batch = dcd.run_batch(net, scenarios, threads=2, chunk_size=9, **options)
    assert_inputs_equal(net, before)
    assert batch.converged.sum() > len(batch) / 2
    columns, single = {key: batch[key].astype(float) for key in batch}, copy.deepcopy(net)
    for label, converged in batch.converged.items():
        for (table, column), frame in scenarios.items():
            single[table].loc[frame.columns, column] = frame.loc[label]
        if not converged:
            with pytest.raises(dcd.NoOperatingPoint) as caught:
                dcd.runpp_droop(single, **options)
            assert batch.reasons[label] == str(caught.value)
            assert all(frame.loc[label].isna().all() for frame in columns.values())
            continue
        dcd.runpp_droop(single, **options)
        for (table, column), frame in columns.items():
            expected = single[table][column].astype(float)
            np.testing.assert_allclose(frame.loc[label], expected, 1e-8, 1e-8, err_msg=f"{table}.{column}")


def test_dc_batch():
    net = dcd.networks.dc_microgrid_12()
    net.line_dc.loc[[1, 7], "r_ohm_per_km"] = 0.0
    net.line_dc[["g_us_per_km", "max_i_ka"]] = 100.0, 0.5
    dcd.create_droops_dc(net, [1, 4, 6, 8, 10, 12], 1.04, r_droop_ohm=0.02, deadband_pu=0.01, max_i_ka=0.4)
    dcd.create_sgens_dc(net, [2, 2], 0.02)
    pp.create_source_dc(net, 9)
    columns = {
        "load_dc": ["p_dc_mw", "scaling", "const_z_percent", "in_service"],
        "droop_dc": ["vm_set_pu", "r_droop_ohm", "deadband_pu", "max_i_ka", "in_service"],
        "sgen_dc": ["p_mw", "in_service"],
        "source_dc": ["vm_pu", "in_service"],
        "line_dc": ["in_service", "length_km"],
    }
    assert_equals_single_runs(net, varied(net, [(t, c) for t in columns for c in columns[t]], 20))


@pytest.mark.parametrize(
    "switched", [[], ["ext_grid", "line", "gen", "droop_ac"]], ids=["values", "topology"]
)
def test_ac_batch(switched):
    net = network("case14")
    dcd.create_droops_ac(
        net, [0, 8, 13], droop_hz_per_mw=0.02, droop_pu_per_mvar=1e-3, max_p_mw=[400, 30, 30]
    )
    columns = [("load", "p_mw"), ("load", "q_mvar"), ("gen", "p_mw"), ("gen", "vm_pu"), ("ext_grid", "vm_pu")]
    columns += [("shunt", "q_mvar"), ("droop_ac", "f_set_hz"), ("droop_ac", "droop_pu_per_mvar")]
    columns += [(table, "in_service") for table in switched]
    assert_equals_single_runs(net, varied(net, columns), enforce_q_lims=True)


@pytest.mark.parametrize("switched", [[], ["droop_dc", "line_dc"]], ids=["values", "topology"])
def test_hybrid_batch(switched):
    net = random_hybrid(3)
    columns = [
        ("load_dc", "p_dc_mw"),
        ("load", "p_mw"),
        ("droop_dc", "vm_set_pu"),
        ("droop_dc", "no_load_mw"),
    ]
    columns += [("droop_dc", "droop_mw_per_hz"), *((table, "in_service") for table in switched)]
    assert_equals_single_runs(net, varied(net, columns))


def test_a_failed_scenario_stops_no_other_and_later_edits_change_nothing():
    net = case_a()
    loads = pd.DataFrame({0: [0.0076, 0.05, 0.03]}, ["a", "b", "c"])
    done = []
    batch = dcd.run_batch(net, {("load_dc", "p_dc_mw"): loads}, progress=lambda *state: done.append(state))
    loads.iloc[:] = net.load_dc["scaling"] = 0.0
    batch["res_bus_dc", "vm_pu"].to_numpy()[:] = 0.0
    assert batch.converged.to_dict() == {"a": True, "b": False, "c": True}
    assert batch["res_bus_dc", "vm_pu"][1].tolist() == pytest.approx([0.95, np.nan, 0.75], nan_ok=True)
    assert batch["res_load_dc", "p_dc_mw"][0].tolist() == pytest.approx([0.0076, np.nan, 0.03], nan_ok=True)
    assert "too weak" in batch.reasons["b"] and len(batch.reasons) == 1
    assert batch.extremes("res_bus_dc", "vm_pu").loc[1].tolist() == pytest.approx([0.75, 0.95, "c", "a"])
    assert done == [(3, 3)] and "res_droop_dc" not in net
    with pytest.raises(KeyError, match="only vm_pu, p_mw"):
        batch["res_bus_dc", "va_degree"]


def test_the_progress_bar_is_shown_on_request_only(capsys):
    net = case_a()
    for progress, shown in ((None, False), (True, True)):
        dcd.run_batch(net, dcd.scale_loads(net, [1, 2]), progress=progress)
        assert ("2/2" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("key", "frame", "place"),
    [
        (("load_dc", "p_dc_mw"), {7: [1.0, 1.0]}, ("load_dc", 7, "p_dc_mw")),
        (("load_dc", "p_dc_mw"), {"0": [1.0, 1.0]}, ("load_dc", "0", "p_dc_mw")),
        (("load_dc", "p_dc_mw"), {0: [1.0, np.nan]}, ("load_dc", 0, "p_dc_mw")),
        (("load_dc", "p_dc_mw"), {0: [1.0, "high"]}, ("load_dc", 0, "p_dc_mw")),
        (("load_dc", "p_dc_mw"), {0: pd.date_range("2030", periods=2)}, ("load_dc", 0, "p_dc_mw")),
        (("load_dc", "p_dc_mw"), {0: [1.0]}, ("load_dc", None, "p_dc_mw")),
        (("load_dc", "p_mw"), {0: [1.0, 1.0]}, ("load_dc", None, "p_mw")),
        (("load_dc", "bus_dc"), {0: [0, 1]}, ("load_dc", None, "bus_dc")),
        (("loads", "p_mw"), {0: [1.0, 1.0]}, ("loads", None, "p_mw")),
        (("sgen_dc", "p_mw"), {0: [1.0, 1.0]}, ("sgen_dc", 0, "p_mw")),
        (("droop_dc", "r_droop_ohm"), {0: [1.0, 0.0]}, ("droop_dc", 0, "r_droop_ohm")),
        (("droop_dc", "droop_pu_per_mw"), {0: [np.nan, 1.0]}, ("droop_dc", 0, "droop_pu_per_mw")),
        (("droop_dc", "in_service"), {0: [1.0, 0.5]}, ("droop_dc", 0, "in_service")),
    ],
)
def test_faulty_scenarios(key, frame, place):
    scenarios = {("load_dc", "scaling"): pd.DataFrame({0: [1.0, 1.0]}), key: pd.DataFrame(frame)}
    with pytest.raises(dcd.InvalidNet) as caught:
        dcd.run_batch(case_a(), scenarios)
    assert [problem[:3] for problem in caught.value.problems] == [place]


@pytest.mark.parametrize(
    "scenarios", [{}, [1, 2], {"load_dc": pd.DataFrame()}, {("load_dc", "p_dc_mw"): [1]}]
)
def test_scenarios_of_the_wrong_form(scenarios):
    with pytest.raises(dcd.InvalidNet, match=r"\(table, column\): DataFrame"):
        dcd.run_batch(case_a(), scenarios)


def test_scale_and_sample_loads():
    net = dc_net(1)
    dcd.create_zip_loads_dc(net, [0, 0], [1.0, 2.0], index=[4, 2])
    pp.create_loads(net, [pp.create_bus(net, 0.4)] * 2, [3.0, 5.0], [1.5, 2.5])
    scaled = dcd.scale_loads(net, pd.Series({"low": 0.5, "high": 2.0}))
    assert scaled["load_dc", "p_dc_mw"].to_dict() == {4: {"low": 0.5, "high": 2}, 2: {"low": 1, "high": 4}}
    assert scaled["load", "q_mvar"][1].tolist() == [1.25, 5]
    sampled = dcd.sample_loads(net, 2000, 0.4, 1.0, seed=1)
    factors = sampled["load", "p_mw"] / net.load.p_mw
    assert [factors.min().min(), factors.max().max()] == pytest.approx([0.4, 1.0], abs=0.01)
    assert abs(factors.corr().iloc[0, 1]) < 0.1
    np.testing.assert_allclose(sampled["load", "q_mvar"], sampled["load", "p_mw"] / 2)
    assert sampled["load", "p_mw"].equals(dcd.sample_loads(net, 2000, 0.4, 1.0, seed=1)["load", "p_mw"])
    for call in (lambda: dcd.scale_loads(net, [1, np.nan]), lambda: dcd.sample_loads(net, 5, 1.0, 0.4)):
        with pytest.raises(dcd.InvalidNet):
            call()
