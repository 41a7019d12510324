"""Converters between grids, against closed forms, `runpp` and the balance of power."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd

from support.ac import assert_same_results, runpp
from support.dc import dc_net
from support.hybrid import ac_dc_ac, add_vsc, assert_physics, random_hybrid


def chain(load_mw):
    """An AC island that feeds 700 V, which feeds 350 V."""
    net = dc_net(2, vn_kv=[0.7, 0.35])
    bus = pp.create_bus(net, 0.4)
    dcd.create_droop_ac(net, bus, droop_hz_per_mw=10, droop_pu_per_mvar=2.5)
    dcd.create_droop_dc(net, 0, droop_pu_per_mw=1, supply_bus=bus, efficiency_percent=80, q_mvar=0.004)
    dcd.create_droop_dc(net, 1, r_droop_ohm=0.1, supply_bus_dc=0, efficiency_percent=90, no_load_mw=0.001)
    dcd.create_zip_load_dc(net, 1, load_mw)
    return net


@pytest.mark.parametrize(
    ("load_mw", "low_v", "middle_mw", "ac_mw"),
    [(0.0306, 341.0, 0.035, 0.04375), (-0.036, 360, -0.0314, -0.02512)],
)
def test_chain_in_both_directions(load_mw, low_v, middle_mw, ac_mw):
    net = chain(load_mw)
    dcd.runpp_droop(net)
    volts = 175 + np.sqrt(175**2 - 0.1 * load_mw * 1e6)
    assert volts == pytest.approx(low_v, abs=0.1)
    assert net.res_bus_dc.vm_pu.tolist() == pytest.approx([1 - middle_mw, volts / 350], abs=1e-10)
    assert net.res_droop_dc.p_supply_mw.tolist() == pytest.approx([ac_mw, middle_mw])
    assert net.res_droop_dc.pl_mw.tolist() == pytest.approx([ac_mw - middle_mw, middle_mw - load_mw])
    assert net.res_droop_ac.loc[0, ["f_hz", "vm_pu"]].tolist() == pytest.approx([50 - 10 * ac_mw, 0.99])


def test_a_converter_with_a_dead_supply_delivers_nothing():
    net = chain(0.01)
    net.droop_ac["in_service"] = False
    dcd.create_droop_dc(net, 0, r_droop_ohm=0.1, supply_bus_dc=1)
    dcd.runpp_droop(net)
    assert net.res_bus_dc.vm_pu.isna().all()
    assert (net.res_droop_dc[["p_mw", "p_supply_mw", "q_supply_mvar", "pl_mw"]] == 0).all().all()
    dcd.create_droop_dc(net, 1, r_droop_ohm=0.1)
    dcd.runpp_droop(net)
    assert net.res_bus_dc.vm_pu.notna().all() and net.res_bus.vm_pu.isna().all()
    assert net.res_droop_dc.p_mw[0] == 0


def interlinked(ac_mw, dc_mw, gain=2.0, per_hz=0.1, ac_max=np.nan, link_max=np.nan):
    net = dc_net(1, vn_kv=0.7)
    bus = pp.create_bus(net, 0.4)
    dcd.create_droop_ac(net, bus, droop_hz_per_mw=10, droop_pu_per_mvar=1, max_p_mw=ac_max)
    dcd.create_droop_dc(net, 0, droop_pu_per_mw=1)
    link = {"supply_bus": bus, "f_set_hz": 50, "droop_mw_per_hz": per_hz, "max_p_mw": link_max}
    dcd.create_droop_dc(net, 0, droop_pu_per_mw=gain, **link)
    pp.create_load(net, bus, ac_mw)
    dcd.create_zip_load_dc(net, 0, dc_mw)
    return net


@pytest.mark.parametrize(("gain", "per_hz"), [(2, 0.1), (1e-5, 1e4)])
@pytest.mark.parametrize(("ac_mw", "dc_mw"), [(0.05, 0.0), (0.0, 0.05), (0.02, 0.03)])
def test_interlink(ac_mw, dc_mw, gain, per_hz):
    """With p into the DC side: p = (dc - p) / gain - 10 per_hz (ac + p)."""
    net = interlinked(ac_mw, dc_mw, gain, per_hz)
    dcd.runpp_droop(net)
    p = (dc_mw / gain - 10 * per_hz * ac_mw) / (1 + 1 / gain + 10 * per_hz)
    assert net.res_droop_dc.p_mw[1] == pytest.approx(p, abs=1e-9)
    assert net.res_droop_ac.f_hz[0] == pytest.approx(50 - 10 * (ac_mw + p), abs=1e-9)
    assert net.res_bus_dc.vm_pu[0] == pytest.approx(1 - (dc_mw - p), abs=1e-9)


def test_an_interlink_holds_the_frequency_of_an_overloaded_island():
    net = interlinked(0.05, 0.0, ac_max=0.01)
    dcd.runpp_droop(net)
    assert net.res_droop_dc.p_mw.tolist() == pytest.approx([0.04, -0.04])
    assert net.res_droop_ac.f_hz[0] == pytest.approx(50 - (0.04 + 0.04 / 2) / 0.1)
    net.droop_dc.loc[1, "min_p_mw"] = -0.03
    with pytest.raises(
        dcd.NoOperatingPoint, match=r"AC island of bus 0 .* lacks supply of active power.* 10 kW"
    ):
        dcd.runpp_droop(net)


def test_an_interlink_at_its_limit():
    net = interlinked(0.0, 0.05, link_max=0.004)
    dcd.runpp_droop(net)
    assert net.res_droop_dc.at_limit.tolist() == [False, True]
    assert [net.res_droop_ac.f_hz[0], net.res_bus_dc.vm_pu[0]] == pytest.approx([49.96, 0.954])


@pytest.mark.parametrize(
    ("table", "index", "words"),
    [("droop_dc", 1, "DC island of bus_dc 1 "), ("droop_ac", 0, "AC island of bus 0 ")],
)
def test_the_grid_that_is_short_is_named(table, index, words):
    net = chain(0.0306)
    net[table].loc[index, "max_p_mw"] = 0.03
    with pytest.raises(dcd.NoOperatingPoint, match=f"{words}.*lacks supply"):
        dcd.runpp_droop(net)


def assert_equals_runpp(net):
    reference = runpp(net, 1e-12)
    dcd.runpp_droop(net)
    assert_same_results(net, reference, ["bus", "line", "ext_grid", "vsc", "bus_dc", "line_dc"])


@pytest.mark.parametrize("first", [("q_mvar", -0.02, "vm_pu", 1.02), ("vm_pu", 0.995, "vm_pu", 0.99)])
@pytest.mark.parametrize(
    "second", [("q_mvar", 0.01, "p_mw", 0.05), ("vm_pu", 0.99, "p_mw", -0.08), ("slack", 1.01, "p_mw", 0.5)]
)
def test_vsc_equals_runpp(first, second):
    net = ac_dc_ac(first, second, pl_dc_mw=0.001, sn_mva=10)
    pp.create_load(net, 3, 0.04, 0.01)
    assert_equals_runpp(net)


def test_vscs_side_by_side_share_equally():
    net = ac_dc_ac(("vm_pu", 0.995, "vm_pu", 1.0))
    add_vsc(net, 1, 0, ("vm_pu", 0.995, "vm_pu", 1.0))
    assert_equals_runpp(net)


def test_vsc_beside_a_droop_unit_and_out_of_service():
    net = ac_dc_ac()
    dcd.create_droop_dc(net, 0, 1.01, droop_pu_per_mw=0.5)
    on = pd.DataFrame({0: [True, False, True], 1: [True, True, False]})
    batch = dcd.run_batch(net, {("vsc", "in_service"): on})
    line_mw = 0.05 + 0.1 * (0.05 / 0.75 / 0.991031) ** 2
    assert batch["res_vsc", "p_dc_mw"][0].tolist() == pytest.approx([0.02 - line_mw, 0, 0.02], abs=1e-8)
    assert batch["res_droop_dc", "p_mw"][0].tolist() == pytest.approx([0.02, 0.0505, 0.02], abs=1e-4)


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("control_mode_dc", "vm_pu_diff_p"),
        ("control_mode_ac", "pf"),
        ("controllable", False),
        ("r_ohm", -1.0),
    ],
)
def test_what_a_vsc_cannot_do_is_named(column, value):
    net = ac_dc_ac()
    net.vsc.loc[1, column] = value
    assert [problem[:3] for problem in dcd.check_net(net)] == [("vsc", 1, column)]


def test_bipolar_converters_and_a_vsc_against_a_source_are_refused():
    net = ac_dc_ac()
    pp.create_source_dc(net, 0)
    pp.create_vsc_stacked(net, 1, 0, 1, 0.01, 0.05, 0.02)
    assert {problem.table for problem in dcd.check_net(net)} == {"vsc", "source_dc", "vsc_stacked"}


@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1), st.booleans())
def test_random_hybrid_grids_obey_every_law(seed, frequency_dependent):
    net = random_hybrid(seed)
    dcd.runpp_droop(net, frequency_dependent=frequency_dependent)
    assert_physics(net)
    assert net.res_bus_dc.vm_pu.min() > 0.8


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1), st.sampled_from([1e-5, 1e-3]))
def test_limits_that_do_not_bind_change_nothing(seed, room):
    net = random_hybrid(seed)
    net.droop_dc[["min_p_mw", "max_p_mw", "max_i_ka"]] = net.droop_ac[["min_p_mw", "max_p_mw"]] = np.nan
    try:
        dcd.runpp_droop(net)
    except dcd.NoOperatingPoint:
        reject()  # without limits, stiff converters in a loop can drive more current than the lines carry
    vm_pu = net.res_bus_dc.vm_pu
    for table, column in (("droop_ac", "p_mw"), ("droop_ac", "q_mvar"), ("droop_dc", "p_mw")):
        output = net[f"res_{table}"][column]
        net[table][f"min_{column}"], net[table][f"max_{column}"] = output - room, output + room
    dcd.runpp_droop(net)
    assert (net.res_bus_dc.vm_pu > vm_pu - 1e-7).all()
