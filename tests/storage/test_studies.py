"""Autonomy, limits over time, and outages with shedding."""

import copy
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

import pp_dcdroop as dcd

from support import assert_inputs_equal, input_tables
from support.storage import AC, DC, random_microgrid

pytestmark = pytest.mark.filterwarnings("ignore::pp_dcdroop.FailedScenariosWarning")


def backed_up(side, band=()):
    """0.5 MWh that rest while the grid is there."""
    net = side.net()
    outage = side.add_source(net)
    side.add_battery(net)
    side.add_load(net, 0.1, band)
    return net, [outage]


@pytest.mark.parametrize("band", [(), (0.9, 0.89)])
def test_autonomy_counts_whole_steps_and_wraps_around(side, band):
    net, outage = backed_up(side, band)
    profiles, before = side.loads([0.1, 0.1, 0.4, 0.05], index=list("abcd")), input_tables(net)
    result = dcd.run_autonomy(net, profiles, outage, hours=1)
    assert result.hours.to_dict() == {"a": 2, "b": 2, "c": 2, "d": 3}
    assert_inputs_equal(net, before)
    assert dcd.run_autonomy(net, profiles, outage, hours=1, max_h=2.5).hours.tolist() == [2, 2, 2, 2.5]
    uneven = dcd.run_autonomy(net, profiles, outage, hours=[1, 2, 0.25, 0.5])
    assert uneven.hours.tolist() == [3.75, 3.75, 3.75, 4.25]
    assert dcd.run_autonomy(net, side.loads([0.01, 0.01]), outage, hours=1).hours.tolist() == [50, 50]


def test_autonomy_starts_with_the_charge_of_the_run(side):
    net, outage = backed_up(side)
    net[side.unit][side.set] *= 0.99
    result = dcd.run_autonomy(net, side.loads([0.1] * 8), outage, hours=1, max_h=9.5)
    assert result.soc_percent[side.unit, 0].tolist() == approx([50, 60, 70, 80, 90, 100, 100, 100])
    assert result.hours.tolist() == [5, 6, 7, 8, 9, 9.5, 9.5, 9.5]


def test_autonomy_without_a_battery_and_of_a_bus():
    net, levels = dcd.networks.dc_two_source(), pd.Series([1.0, 0.0, 0.0])
    profiles = dcd.scale_loads(net, levels)
    assert dcd.run_autonomy(net, profiles, [("source_dc", 0)], hours=1, max_h=5).hours.tolist() == [5] * 3
    for outage in ([("source_dc", 0), ("source_dc", 1)], [("bus_dc", 3)]):
        assert dcd.run_autonomy(net, profiles, outage, hours=1).hours.tolist() == [0, 2, 1]


@pytest.mark.filterwarnings("ignore::pp_dcdroop.InputWarning")
@pytest.mark.parametrize(("kind", "seed"), [("dc", 5), ("ac", 2), ("hybrid", 3)])
def test_autonomy_equals_a_run_from_each_start(kind, seed):
    net, profiles, hours = random_microgrid(seed, kind, steps=24)
    profiles.pop(("source_dc", "in_service"), None), profiles.pop(("ext_grid", "in_service"), None)
    outage = (DC if kind == "dc" else AC).add_source(net)[0]
    result = dcd.run_autonomy(net, profiles, [outage], hours=hours, max_h=8, chunk_size=10, threads=2)
    intact, expected = dcd.run_profiles(net, profiles, hours=hours), []
    for start in range(0, 24, 3):
        cut, rows = copy.deepcopy(net), (start + np.arange(32)) % 24
        cut[outage]["in_service"] = False
        for table in (table for table in ("droop_dc", "droop_ac") if table in net and start):
            cut[table]["soc_percent"] = intact[f"res_{table}", "soc_percent"].iloc[start - 1]
        later = {key: frame.iloc[rows].reset_index(drop=True) for key, frame in profiles.items()}
        served = dcd.run_profiles(cut, later, hours=hours[rows]).unserved_mw < 1e-8
        expected.append(min(hours[rows] @ served.cumprod(), 8))
    assert result.hours[::3].tolist() == expected and len(set(expected)) > 1


def test_autonomy_in_other_processes():
    net, outage = backed_up(DC)
    profiles = DC.loads(np.random.default_rng(0).uniform(0, 0.2, 40))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        far = dcd.run_autonomy(net, profiles, outage, hours=1, executor=pool, chunk_size=16)
    assert far.hours.equals(dcd.run_autonomy(net, profiles, outage, hours=1).hours)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"outage": None}, "^outage"),
        ({"outage": [("source_dc", 3)]}, "source_dc, index 3"),
        ({"max_h": 0}, "^max_h"),
    ],
)
def test_bad_arguments_of_autonomy(options, text):
    net, outage = backed_up(DC)
    with pytest.raises(dcd.InvalidNet, match=text):
        dcd.run_autonomy(net, DC.loads([0.1]), hours=1, **{"outage": outage, **options})


@pytest.mark.parametrize("options", [{}, {"chunk_size": 2}, {"chunk_size": 2, "keep": "needed"}])
def test_violations_say_how_often_how_far_and_when(options):
    net = DC.net()
    net.bus_dc["min_vm_pu"] = 0.975
    DC.add_unit(net, max_p_mw=0.4)
    DC.add_load(net, 0.1, (0.95, 0.9))
    times = pd.date_range("2025-01-13", periods=5, freq="30min")
    profiles = DC.loads([0.1, 0.3, 0.5, 0.2, 0.26], index=times)
    if "keep" in options:
        options = options | {"keep": [("res_bus_dc", "vm_pu"), ("res_droop_dc", "p_mw")]}
    found = dcd.violations(dcd.run_profiles(net, profiles, **options))
    assert found.to_numpy().tolist() == [
        ["bus_dc", 0, "min_vm_pu", approx(0.94), 0.975, approx(0.035), 3, 1.5, *times[[2, 1, 4]]],
        ["load_dc", 0, "unsupplied_mw", approx(0.1), 0, approx(0.1), 1, 0.5, *times[[2, 2, 2]]],
    ]
    batch = dcd.run_batch(net, profiles, **options)
    pd.testing.assert_frame_equal(dcd.violations(batch), found.drop(columns="hours"))
    assert dcd.violations(batch, min_vm_pu=0.9, unsupplied=False).empty


def test_violations_follow_varied_limits_and_report_failed_scenarios():
    net = DC.net()
    DC.add_unit(net, max_p_mw=0.4)
    DC.add_load(net, 0.1)
    scenarios = DC.loads([0.2, 0.2, 0.5]) | {("bus_dc", "min_vm_pu"): pd.DataFrame({0: [0.9, 0.99, 0.9]})}
    found = dcd.violations(dcd.run_batch(net, scenarios))
    assert found[["table", "index", "column", "limit", "count", "worst"]].to_numpy().tolist() == [
        ["bus_dc", 0, "min_vm_pu", 0.99, 1, 1],
        ["net", None, "converged", 1, 1, 2],
    ]
    with pytest.raises(dcd.InvalidNet, match=r"add .*res_bus_dc.* to keep"):
        dcd.violations(dcd.run_batch(net, scenarios, extremes=[("res_bus_dc", "vm_pu")]))


def test_violations_of_the_frequency_over_time():
    net = AC.net()
    AC.add_battery(net)
    AC.add_load(net, 0.1)
    found = dcd.violations(dcd.run_profiles(net, AC.loads([0.1, 0.3]), hours=0.25), min_f_hz=49)
    assert found[["column", "value", "hours", "worst"]].to_numpy().tolist() == [
        ["min_f_hz", approx(48.5), 0.25, 1]
    ]


def test_an_outage_reports_shed_load(side):
    net = side.net()
    side.add_source(net)
    side.add_battery(net, mw=0.06)
    side.add_load(net, 0.1, (0.97, 0.96))
    found = dcd.run_contingency(net)
    assert found.converged.all()
    assert found.unsupplied_mw.tolist() == approx([0, 0.04]) and found.secure.tolist() == [True, False]


def test_a_failed_island_leaves_the_figures_of_the_others(side):
    net = side.net(2)
    outage = side.add_source(net)
    for bus, p_mw in enumerate((0.3, 0.1)):
        side.add_unit(net, bus=bus, max_p_mw=0.2)
        side.add_load(net, p_mw, bus=bus)
    pp.create_bus(net, 0.4, min_vm_pu=0.9)
    row = dcd.run_contingency(net, [outage]).iloc[0]
    assert (row.converged, row.secure, row.n_failed) == (False, False, 1) and "lacks supply" in row.reason
    assert row["min_vm_pu" if side.is_dc else "min_f_hz"] == approx(0.99 * side.scale)
    assert row.unsupplied_mw == approx(0.3)
