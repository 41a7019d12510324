"""Runs through time: closed forms, the package `microgrids`, and the laws in every step."""

import copy
import os
import signal

import microgrids
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import pp_dcdroop as dcd
from pp_dcdroop.powerflow import _carry

from support import assert_inputs_equal, input_tables, no_warning, places
from support.hybrid import ac_dc_ac
from support.storage import AC, DC, check_steps, imbalance, made_up_year, random_microgrid, stacked_bus

pytestmark = pytest.mark.filterwarnings("ignore::pp_dcdroop.FailedScenariosWarning")


def soc(result, side, unit=0):
    return result[f"res_{side.unit}", "soc_percent"][unit].tolist()


def test_a_battery_runs_empty_and_fills_again(side):
    net = side.net()
    losses = {"charge_efficiency_percent": 90, "discharge_efficiency_percent": 80}
    side.add_battery(net, 0.5, min_soc_percent=10, max_soc_percent=80, droop=0.01, **losses)
    side.add_load(net, 0.1, (0.97, 0.96))
    side.add_sgen(net, 0.0, (1.02, 1.03))
    profiles = side.loads([0.1] * 6) | {(side.sgen, "p_mw"): pd.DataFrame({0: [0, 0, 0, 0.3, 0.4, 0.4]})}
    before = input_tables(net)
    with no_warning():
        result = dcd.run_profiles(net, profiles, hours=1)
    assert_inputs_equal(net, before)
    assert net[f"res_{side.bus}"].empty and result.converged.all()
    assert soc(result, side) == approx([25, 10, 10, 46, 80, 80])
    last = 0.17 / 0.9
    assert result[f"res_{side.unit}", "p_mw"][0].tolist() == approx([0.1, 0.06, 0, -0.2, -last, 0])
    assert result.unserved_mw.tolist() == approx([0, 0.04, 0.1, 0, 0, 0])
    assert result.curtailed_mw.tolist() == approx([0, 0, 0, 0, 0.3 - last, 0.3])
    assert result.energy.loc[side.unit, 0].tolist() == approx([0.16, 0.2 + last])
    assert result.summary.to_dict() == approx(
        {
            "served_mwh": 0.46,
            "unserved_mwh": 0.14,
            "curtailed_mwh": 0.6 - last,
            "blackout_h": 1,
            "line_loss_mwh": 0,
            "converter_loss_mwh": 0,
            "stored_mwh": 0.15,
            "storage_loss_mwh": 0.04 + 0.1 * (0.2 + last),
        }
    )


def test_a_store_that_holds_just_enough_serves_the_last_step(side):
    net = side.net()
    side.add_battery(net, 0.7, soc_percent=100)
    side.add_load(net, 0.1)
    result = dcd.run_profiles(net, side.loads([0.1] * 72), hours=0.1)
    assert result.unserved_mw.tolist() == [0] * 70 + [0.1] * 2 and soc(result, side)[69] == 0


def test_self_discharge_may_pass_the_minimum(side):
    net = side.net()
    side.add_battery(net, min_soc_percent=50, self_discharge_percent_per_day=12)
    side.add_load(net, 0.0)
    result = dcd.run_profiles(net, side.loads([0, 0]), hours=[2, 6])
    assert soc(result, side) == approx([50 * 0.99, 50 * 0.99 * 0.97])
    assert result.summary.storage_loss_mwh == approx(0.5 * (1 - 0.99 * 0.97))


def test_the_shift_evens_out_two_batteries(side):
    """Each hour takes 0.02 * 10 MW / 1 MWh of their difference away."""
    net = side.net()
    for percent in (80, 40):
        side.add_battery(net, shift=0.02, soc_percent=percent)
    side.add_load(net, 0.0)
    with no_warning():
        result = dcd.run_profiles(net, side.loads([0] * 5), hours=1)
    assert soc(result, side) == approx(60 + 20 * 0.8 ** np.arange(1, 6))


def test_swinging_batteries_warn_and_the_advised_step_does_not_swing(side):
    net = side.net()
    for percent in (55, 45):
        side.add_battery(net, 0.1, shift=0.015, soc_percent=percent)
    side.add_load(net, 0.0)
    with pytest.warns(dcd.InputWarning, match=rf"index 0, column {side.shift}: .*swing.* below 0.66 h"):
        assert soc(dcd.run_profiles(net, side.loads([0, 0]), hours=1), side) == approx([47.5, 51.25])
    with no_warning():
        assert min(soc(dcd.run_profiles(net, side.loads([0, 0]), hours=0.66), side)) > 50
        net[side.unit].loc[1, "in_service"] = False
        dcd.run_profiles(net, side.loads([0, 0]), hours=1)
    with pytest.warns(dcd.InputWarning, match="swing"):
        dcd.run_profiles(net, {(side.unit, "in_service"): pd.DataFrame({1: [False, True]})}, hours=1)


def test_an_island_without_an_operating_point_is_dark_and_the_other_goes_on(side):
    net = side.net(2)
    for bus in (0, 1):
        side.add_battery(net, mw=0.2, bus=bus)
        side.add_load(net, 0.1, bus=bus)
    with pytest.warns(dcd.FailedScenariosWarning, match="in 2 of 4 steps .* first at 1"):
        result = dcd.run_profiles(net, side.loads([0.1, 0.3, 0.4, 0.1], [0.1] * 4), hours=0.5)
    assert result.converged.tolist() == [True, False, False, True]
    assert soc(result, side) == approx([45, 45, 45, 40]) and soc(result, side, 1) == approx([45, 40, 35, 30])
    assert result[f"res_{side.bus}", "vm_pu"].isna().sum().tolist() == [2, 0]
    assert result.summary[["served_mwh", "unserved_mwh", "blackout_h"]].tolist() == approx([0.3, 0.35, 1])
    assert result.reasons.str.contains("lacks supply").to_dict() == {1: True, 2: True}


def test_a_sub_grid_that_fails_leaves_its_supply_running(side):
    net = side.net()
    side.add_battery(net)
    side.add_load(net, 0.1)
    bus, supply = pp.create_bus_dc(net, 0.048), {"supply_bus_dc" if side.is_dc else "supply_bus": 0}
    DC.add_unit(net, bus=bus, max_p_mw=0.02, efficiency_percent=50, **supply)
    profiles = {("load_dc", "p_dc_mw"): pd.DataFrame({DC.add_load(net, 0.01, bus=bus): [0.01, 0.03, 0.01]})}
    result = dcd.run_profiles(net, profiles, hours=1)
    assert soc(result, side) == approx([38, 28, 16])
    assert result.summary[["unserved_mwh", "converter_loss_mwh", "blackout_h"]].tolist() == approx(
        [0.03, 0.02, 1]
    )


def test_a_grid_outage_is_a_profile(side):
    net = side.net()
    table, _ = side.add_source(net)
    side.add_battery(net, level=0.99)
    side.add_load(net, 0.2)
    result = dcd.run_profiles(net, {(table, "in_service"): pd.DataFrame({0: [1, 0, 0, 1]})}, hours=1)
    assert soc(result, side) == approx([60, 40, 20, 30])
    assert result.energy.supplied_mwh[table, 0] == approx(0.6)


@pytest.mark.parametrize(("seed", "diesel_mw", "per_day"), [(0, 1.0, 24), (1, 0.4, 24), (2, 0.5, 96)])
def test_a_made_up_year_equals_that_of_microgrids(side, seed, diesel_mw, per_day):
    load, sun = made_up_year(seed, 365 * per_day, per_day)
    peer = microgrids.Microgrid(
        microgrids.Project(timestep=24 / per_day),
        load,
        microgrids.DispatchableGenerator(diesel_mw, 0, 0, 0, 0, 0, 1),
        microgrids.Battery(2.0, 0, 0, 1, 1, charge_rate=0.25, discharge_rate=0.25, loss_factor=0.05),
        {"pv": microgrids.Photovoltaic(2.0, sun, 0, 0, 1, 1.0)},
    )
    theirs = microgrids.sim_operation(peer, steps := microgrids.TrajRecorder())
    net = stacked_bus(side, diesel_mw, 2.0, 2.0, 0.5)
    profiles = side.loads(load) | {(side.sgen, "scaling"): pd.DataFrame({0: sun})}
    ours = dcd.run_profiles(net, profiles, hours=24 / per_day)
    np.testing.assert_allclose(ours[f"res_{side.unit}", "p_mw"].T, [steps.Psto, steps.Pgen], atol=1e-9)
    np.testing.assert_allclose(soc(ours, side), 50 * steps.Esto[1:], atol=1e-8)
    assert ours.summary[
        ["served_mwh", "unserved_mwh", "curtailed_mwh", "storage_loss_mwh"]
    ].tolist() == approx(
        [theirs.served_energy, theirs.shed_energy, theirs.spilled_energy, theirs.storage_loss_energy],
        abs=1e-7,
    )
    assert theirs.spilled_energy > 10 and (theirs.shed_energy > 10) == (diesel_mw < 1)
    assert abs(imbalance(net, ours)) < 1e-8


@pytest.mark.filterwarnings("ignore::pp_dcdroop.InputWarning")
@pytest.mark.parametrize("kind", ["dc", "ac", "hybrid"])
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), all_banded=st.booleans())
def test_every_step_of_a_random_feeder_obeys_the_laws(kind, seed, all_banded):
    net, profiles, hours = random_microgrid(seed, kind, all_banded)
    result = dcd.run_profiles(net, profiles, hours=hours)
    check_steps(net, profiles, hours, result)
    assert result.converged.all() or not all_banded, "what can shed and curtail always has an operating point"


@pytest.mark.filterwarnings("ignore::pp_dcdroop.InputWarning")
@pytest.mark.parametrize("kind", ["dc", "ac", "hybrid"])
def test_neither_chunks_nor_keeping_less_nor_a_wrong_walk_change_the_answer(kind, monkeypatch):
    net, profiles, hours = random_microgrid(9, kind)
    key = ("res_droop_ac" if kind == "ac" else "res_droop_dc", "soc_percent")
    whole = dcd.run_profiles(net, profiles, hours=hours)
    less = dcd.run_profiles(net, profiles, hours=hours, chunk_size=7, keep=[key], extremes=[key])
    monkeypatch.setattr(_carry, "_walk", lambda *_: None)
    for other in (less, dcd.run_profiles(net, profiles, hours=hours)):
        np.testing.assert_allclose(other[key], whole[key], atol=1e-8)
        pd.testing.assert_series_equal(other.summary, whole.summary)
        pd.testing.assert_frame_equal(other.energy, whole.energy)
        assert other.converged.equals(whole.converged) and other.reasons.index.equals(whole.reasons.index)
    np.testing.assert_allclose(less.extremes(*key)["max"], whole[key].max(), atol=1e-8)
    assert less.keys() == [key]


def with_vsc():
    net = ac_dc_ac(second=("slack", 1.0, "p_mw", 0.0), pl_dc_mw=1e-3)
    pp.create_load(net, 3, 0.05, 0.02)
    dcd.create_battery_dc(net, 1, 0.05, 0.05)
    return net, {}


def with_gen_at_its_limit():
    net = dcd.networks.ac_island_33()
    pp.create_gen(net, 20, 0.2, 1.05, min_q_mvar=0, max_q_mvar=0.05)
    dcd.create_battery_ac(net, 17, 1.0, 0.3, min_q_mvar=0, max_q_mvar=0)
    return net, {"enforce_q_lims": True, "frequency_dependent": True}


@pytest.mark.parametrize("make", [with_vsc, with_gen_at_its_limit])
def test_each_step_is_the_power_flow_at_its_charge(make):
    net, options = make()
    table, levels = ("droop_dc" if len(net.bus_dc) else "droop_ac"), [0.4, 1.0, 0.7]
    result = dcd.run_profiles(net, dcd.scale_loads(net, levels), hours=0.1, **options)
    charge, unit = 50.0, net[table].index[-1]
    for step, level in enumerate(levels):
        single = copy.deepcopy(net)
        single.load["scaling"] = single.load_dc["scaling"] = level
        dcd.runpp_droop(single, **options)
        charge -= 10 * single[f"res_{table}"].p_mw[unit] / net[table].max_e_mwh[unit]
        assert result[f"res_{table}", "soc_percent"][unit].iloc[step] == approx(charge) != 50
    given = result.energy.supplied_mwh - result.energy.absorbed_mwh
    assert given.sum() == approx(result.summary.line_loss_mwh + result.summary.converter_loss_mwh, abs=1e-12)


def test_without_batteries_it_is_a_batch_with_an_account():
    net = dcd.networks.dc_feeder_21()
    profiles = dcd.scale_loads(net, [1.0] * 20)
    result = dcd.run_profiles(net, profiles, hours=0.5, threads=2, chunk_size=8)
    assert result.summary.line_loss_mwh == approx(10 * 0.027603411)
    assert result.keys() == dcd.run_batch(net, profiles).keys()


def test_the_factorys_week():
    net, week = dcd.networks.dc_factory(), dcd.networks.dc_factory_profiles()
    with no_warning():
        result = dcd.run_profiles(net, week)
        assert dcd.violations(result).empty
    assert (
        result.hours.sum() == 168
        and result.summary.curtailed_mwh > 0.1
        and abs(imbalance(net, result)) < 1e-10
    )


def test_progress_and_ctrl_c(side):
    net, seen = stacked_bus(side, 1.0, 0.0, 1.0, 0.5), []
    profiles, before = side.loads([0.1] * 40), input_tables(net)
    dcd.run_profiles(net, profiles, hours=1, chunk_size=16, progress=lambda *counts: seen.append(counts))
    assert seen == [(16, 40), (32, 40), (40, 40)]
    with pytest.raises(KeyboardInterrupt):
        dcd.run_profiles(
            net, profiles, hours=1, chunk_size=16, progress=lambda *_: os.kill(os.getpid(), signal.SIGINT)
        )
    assert_inputs_equal(net, before)


def test_tariffs_change_nothing_and_what_a_run_carries_cannot_vary():
    net = stacked_bus(AC, 1.0, 0.0, 1.0, 0.5)
    pp.create_poly_cost(net, 1, "droop_ac", 100)
    loads, frame = AC.loads([0.1, 0.2]), pd.DataFrame({0: [30.0, 90.0]})
    priced = dcd.run_profiles(net, loads | {("poly_cost", "cp1_eur_per_mw"): frame}, hours=1)
    assert priced.summary.equals(dcd.run_profiles(net, loads, hours=1).summary)
    for table, index, column in [
        ("droop_ac", 0, "soc_percent"),
        ("droop_ac", 0, "max_e_mwh"),
        ("poly_cost", 5, "cp1_eur_per_mw"),
    ]:
        with pytest.raises(dcd.InvalidNet) as caught:
            dcd.run_profiles(net, loads | {(table, column): frame.set_axis([index], axis=1)}, hours=1)
        assert places(caught.value.problems) == {(table, index, column)}
