"""`run_feedback` against the reference optima, `runopp_dc`, and the paper's equations written out."""

import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import pp_dcdroop as dcd
from pp_dcdroop import Event

from support import assert_inputs_equal, input_tables
from support.dc_opf import CIGRE, TWO_SOURCE, cigre, load_named, random_grid, two_source

MODES = pytest.mark.parametrize("mode", ["centralized", "distributed"])
OHM = np.array([0.0844, 0.2110])


def volts(result, t_s=None):
    return 380 * (result.vm_pu.iloc[-1] if t_s is None else result.vm_pu.loc[t_s]).to_numpy()


def two_source_currents(v, watts):
    g, pull = (1 / OHM).sum(), (v / OHM).sum()
    return (v - (pull + np.sqrt(pull**2 - 4 * g * watts)) / (2 * g)) / OHM


@MODES
@pytest.mark.parametrize("alpha", [None, 1e-4])
@pytest.mark.parametrize(("load_kw", "gamma", "limit_a", "expected", "amperes"), TWO_SOURCE)
def test_two_source_table(mode, alpha, load_kw, gamma, limit_a, expected, amperes):
    step = Event(0.5, "load_dc", 0, "p_dc_mw", load_kw / 1e3)
    options = {"mode": mode, "alpha": alpha, "gamma": gamma, "events": [step], "refresh_every": 50}
    result = dcd.run_feedback(two_source(25, limit_a), 10 if alpha else 5, **options)
    np.testing.assert_allclose(volts(result), expected, atol=0.002)
    np.testing.assert_allclose(1e3 * result.i_ka.iloc[-1], amperes, atol=0.01)
    assert result.settled
    assert result.broken_limits.empty


@MODES
def test_cigre_table(mode):
    net = cigre()
    events = [
        Event(40, "load_dc", load_named(net, "R18"), "p_dc_mw", -0.005),
        Event(80, "load_dc", load_named(net, "I2"), "p_dc_mw", 0.14),
    ]
    before = input_tables(net)
    result = dcd.run_feedback(net, 120, period_s=0.1, gamma=1, mode=mode, events=events, refresh_every=50)
    for t_s, (_, expected) in zip((39.9, 79.9, 120), CIGRE, strict=True):
        np.testing.assert_allclose(volts(result, t_s), expected, atol=0.002)
    assert result.links == [(0, 1), (0, 3), (0, 4), (0, 6), (1, 2), (1, 3), (4, 5), (4, 6)]
    assert result.messages == 1200 * (2 * 7 if mode == "centralized" else 4 * 8)
    assert_inputs_equal(net, before)


@pytest.mark.parametrize(("mode", "periods"), [("centralized", 10), ("distributed", 300)])
def test_periods_that_the_default_step_needs(mode, periods):
    result = dcd.run_feedback(cigre(), 400, period_s=1, gamma=1, mode=mode)
    assert np.abs(380 * result.vm_pu.loc[periods:] - CIGRE[0][1]).max(axis=None) < 0.1


@MODES
def test_a_given_alpha_takes_the_step_of_the_paper(mode):
    net, alpha, rho = two_source(50, 50), 1e-4, 80.0
    h, c, d = dcd.estimate_sensitivity(net).to_numpy(), np.array([[1.0, 0.0]]), 50.0
    v, mu = np.full(2, 380.0), np.zeros(1)
    i, path = two_source_currents(v, 50e3), [v]
    for period in range(1, 101):
        s = np.maximum(0, -mu / rho - c @ i + d)
        gradient = 200 * (v - 380) + h.T @ (40 * (i - i[::-1]))
        v = np.clip(v - alpha * (gradient + h.T @ c.T @ (mu + rho * (c @ i - d + s))), 361, 399)
        i = two_source_currents(v, 50e3 if period < 40 or period >= 70 else 20e3)
        mu = mu + rho * (c @ i - d + s)
        path.append(v)
    events = [Event(0.8, "load_dc", 0, "p_dc_mw", 0.02), Event(1.4, "load_dc", 0, "p_dc_mw", 0.05)]
    result = dcd.run_feedback(net, 2, mode=mode, alpha=alpha, rho=rho, events=events)
    np.testing.assert_allclose(380 * result.vm_pu, path, atol=1e-7)


@pytest.mark.parametrize("links", [None, [(k, (k + 1) % 7) for k in range(7)]])
def test_both_modes_follow_one_path_with_one_alpha(links):
    net = cigre()
    net.source_dc["max_i_ka"] = 0.2
    options = {"gamma": 1, "alpha": 1e-5, "links": links, "link_failures": {3: 1.0}, "refresh_every": 30}
    central, distributed = (dcd.run_feedback(net, 3, mode=mode, **options) for mode in MODES.args[1])
    np.testing.assert_allclose(380 * distributed.vm_pu, 380 * central.vm_pu, atol=1e-6)
    assert np.ptp(380 * central.vm_pu[2]) > 1


@MODES
def test_a_silent_unit_keeps_its_voltage_and_the_others_carry_on(mode):
    net = cigre()
    step = Event(1.5, "load_dc", load_named(net, "I2"), "p_dc_mw", 0.14)
    result = dcd.run_feedback(
        net, 10, gamma=1, mode=mode, link_failures={3: 1}, events=step, refresh_every=100
    )
    assert result.vm_pu.loc[1:, 3].nunique() == 1
    assert result.units.silent.tolist() == [False] * 3 + [True] + [False] * 3
    net = cigre({"I2": 140})
    net.source_dc["controllable"] = net.source_dc.index != 3
    net.source_dc.loc[3, "vm_pu"] = result.vm_pu.loc[1, 3]
    best = dcd.runopp_dc(net, "sharing", gamma=1, links=[link for link in result.links if 3 not in link])
    np.testing.assert_allclose(volts(result), 380 * best.units.vm_pu, atol=0.005)
    assert result.objective.iloc[-1] == pytest.approx(best.objective, rel=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.sampled_from(MODES.args[1]))
def test_the_loop_settles_where_the_model_says(seed, mode):
    net = random_grid(seed)
    mw, kv, buses = net.load_dc.p_dc_mw.sum(), net.bus_dc.vn_kv.iloc[0], net.bus_dc.index
    dcd.create_droop_dc(net, buses[1], r_droop_ohm=0.3 * kv**2 / mw)
    dcd.create_sgen_dc(net, buses[2], 0.1 * mw)
    net.source_dc["max_i_ka"] = np.array([0.2, 0.6, 0.9]) * mw / kv
    net.source_dc["controllable"] = [True, True, seed % 2 == 0]
    gamma = 0.3 * (kv**2 / mw) ** 2
    options = {
        "beta": {40: 50, 33: 200},
        "gamma": {(33, 40): gamma, (33, 26): 3 * gamma},
        "links": [(40, 33), (26, 33)],
        "vm_ref_pu": {40: 1.01},
        "share_by": "rating" if seed % 4 < 2 else "amperes",
    }
    result = dcd.run_feedback(net, 1 if mode == "centralized" else 20, mode=mode, refresh_every=15, **options)
    best = dcd.runopp_dc(net, "sharing", **options)
    np.testing.assert_allclose(result.vm_pu.iloc[-1], best.units.vm_pu["source_dc"], atol=2e-5)


@MODES
@pytest.mark.parametrize("alpha", [None, 1e-4])
def test_nothing_to_steer(mode, alpha):
    net = two_source(50, 50)
    assert (dcd.run_feedback(net, 2, mode=mode, alpha=alpha, link_failures={0: 0, 1: 0}).vm_pu == 1).all(
        axis=None
    )
    net.source_dc["controllable"] = False
    assert len(dcd.run_feedback(net, 2, mode=mode, alpha=alpha).broken_limits) == 1
    net.source_dc[["controllable", "in_service"]] = [[True, False], [True, True]]
    alone = dcd.run_feedback(net, 10, mode=mode, alpha=alpha, vm_ref_pu=1.02)
    assert alone.vm_pu.iloc[-1, 1] == pytest.approx(1.02, abs=1e-5)


def test_sharing_by_rating():
    result = dcd.run_feedback(two_source(), 1, beta=1e-3, share_by={0: 3, 1: 1})
    assert result.i_ka.iloc[-1, 0] / result.i_ka.iloc[-1, 1] == pytest.approx(3, rel=1e-4)


@MODES
def test_events_on_limits_and_units(mode):
    events = [
        Event(1, "source_dc", 0, "max_i_ka", 0.05),
        Event(5, "bus_dc", 2, "max_vm_pu", 1.01),
        Event(9, "source_dc", 0, "in_service", False),
        Event(10, "source_dc", 0, "in_service", True),
        Event(10, "source_dc", 0, "max_i_ka", np.nan),
        Event(10, "bus_dc", 2, "max_vm_pu", 1.05),
    ]
    result = dcd.run_feedback(two_source(50), 13, mode=mode, events=events, refresh_every=20)
    np.testing.assert_allclose(volts(result, 4.98), TWO_SOURCE[4][3], atol=0.005)
    assert result.vm_pu.loc[5:9.98, 1].max() == pytest.approx(1.01, abs=1e-12)
    assert result.vm_pu.loc[9:9.98, 0].isna().all()
    assert (result.i_ka.loc[9:9.98, 0] == 0).all()
    assert volts(result, 9.98)[1] == pytest.approx(380)
    np.testing.assert_allclose(volts(result), TWO_SOURCE[1][3], atol=0.005)


def test_derived_links_follow_the_grid():
    net = cigre()
    result = dcd.run_feedback(
        net, 1, gamma=1, events=Event(0.2, "source_dc", 1, "in_service", False), refresh_every=5
    )
    net.source_dc.loc[1, "in_service"] = False
    assert (0, 2) in result.links
    np.testing.assert_allclose(
        result.vm_pu.iloc[-1].dropna(), dcd.runopp_dc(net, "sharing", gamma=1).units.vm_pu
    )


@MODES
def test_limits_that_cannot_be_held_are_reported_and_the_loop_recovers(mode):
    net = two_source(50)
    net.source_dc["max_i_ka"] = 0.05
    assert dcd.run_feedback(net, 2, mode=mode).broken_limits.column.tolist() == ["max_i_ka"] * 2
    overload_s, recovery_s = (20, 1) if mode == "centralized" else (4, 12)
    relief = Event(overload_s, "load_dc", 0, "p_dc_mw", 0.025)
    result = dcd.run_feedback(net, overload_s + recovery_s, mode=mode, events=relief, refresh_every=25)
    np.testing.assert_allclose(volts(result), TWO_SOURCE[0][3], atol=0.02)


def test_a_converter_to_another_grid_is_part_of_the_plant():
    net = two_source(25)
    low = pp.create_bus_dc(net, 0.048)
    dcd.create_droop_dc(net, low, r_droop_ohm=1e-3, supply_bus_dc=3, efficiency_percent=80)
    dcd.create_zip_load_dc(net, low, 0.02)
    np.testing.assert_allclose(
        volts(dcd.run_feedback(net, 0.4, refresh_every=5)), TWO_SOURCE[1][3], atol=1e-3
    )


@MODES
@pytest.mark.parametrize("t_end_s", [0.1, 10])
def test_too_long_a_step_is_reported(mode, t_end_s):
    with pytest.raises(dcd.FeedbackDiverged, match=r"alpha=0.0001 is too long.*below 3.1e-05") as caught:
        dcd.run_feedback(cigre(), t_end_s, gamma=1, alpha=1e-4, mode=mode)
    record = pickle.loads(pickle.dumps(caught.value)).result
    assert not record.settled
    assert 0.95 - 1e-12 <= record.vm_pu.min(axis=None) < record.vm_pu.max(axis=None) <= 1.05 + 1e-12


def test_the_limit_of_alpha_is_sharp():
    limit = dcd.run_feedback(two_source(), 0).alpha_limit
    assert dcd.run_feedback(two_source(), 20, alpha=0.98 * limit).settled
    with pytest.raises(dcd.FeedbackDiverged):
        dcd.run_feedback(two_source(), 20, alpha=1.02 * limit)


def test_other_causes_of_divergence():
    net = two_source(50, 50)
    with pytest.raises(dcd.FeedbackDiverged, match="rho is too large"):
        dcd.run_feedback(net, 10, alpha=1e-4, rho=2e3)
    net = two_source(50)
    h = dcd.estimate_sensitivity(net)
    for wrong in (0.2 * h, -h):
        with pytest.raises(dcd.FeedbackDiverged, match=r"refresh_every.*gain"):
            dcd.run_feedback(net, 10, sensitivity=wrong)
    assert dcd.run_feedback(net, 10, sensitivity=0.2 * h, gain=0.2).settled
    net.bus_dc[["min_vm_pu", "max_vm_pu"]] = np.nan
    with pytest.raises(dcd.FeedbackDiverged, match="alpha"):
        dcd.run_feedback(net, 10, alpha=1e-2)


def test_a_collapse_of_the_grid_is_no_divergence():
    with pytest.raises(dcd.NoOperatingPoint, match=r"at 0\.5 s"):
        dcd.run_feedback(two_source(), 1, events=Event(0.5, "load_dc", 0, "p_dc_mw", 5.0))


def test_sensitivity_and_its_noise():
    net, v = two_source(), np.full(2, 380.0)
    steps = [two_source_currents(v + d, 25e3) - two_source_currents(v - d, 25e3) for d in 1e-3 * np.eye(2)]
    exact = dcd.estimate_sensitivity(net)
    np.testing.assert_allclose(exact, np.transpose(steps) / 2e-3, rtol=1e-7)
    noisy = [dcd.estimate_sensitivity(net, current_noise=0.3, seed=seed) / exact for seed in [0, *range(60)]]
    assert noisy[0].equals(noisy[1])
    assert np.std(noisy) == pytest.approx(0.3, abs=0.04)
    by_column = dcd.estimate_sensitivity(net, nudge_noise=0.1, seed=1) / exact
    np.testing.assert_allclose(by_column.iloc[0], by_column.iloc[1])
    assert by_column.iloc[0, 0] != pytest.approx(by_column.iloc[0, 1])
    assert np.count_nonzero(dcd.estimate_sensitivity(cigre())) == 7 + 2 * 8


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"mode": "central"}, "mode"),
        ({"period_s": 0}, "period_s"),
        ({"alpha": -1}, "alpha"),
        ({"alpha": 1e-5, "gain": 0.5}, "gain"),
        ({"refresh_every": 0.5}, "refresh_every"),
        ({"beta": np.nan}, "beta"),
        ({"links": [(0, 9)]}, "links, index 9"),
        ({"links": [(0, 1)], "mode": "distributed"}, "no chain of links"),
        ({"link_failures": {9: 0.5}}, "link_failures, index 9"),
        ({"link_failures": {0: 5}}, "not within the run"),
        ({"sensitivity": np.eye(3)}, "sensitivity"),
        ({"events": [Event(0.99, "load_dc", 0, "scaling", 2)], "period_s": 0.3}, "after the last period"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(dcd.InvalidNet, match=words):
        dcd.run_feedback(cigre(), 1, **arguments)


def test_two_sources_on_one_bus_are_refused():
    net = two_source()
    pp.create_source_dc(net, 1)
    with pytest.raises(dcd.InvalidNet, match="source_dc, index 2, column bus_dc"):
        dcd.run_feedback(net, 1)


def test_plot_and_workbook(tmp_path):
    result = dcd.run_feedback(two_source(50), 1, events=Event(0.5, "source_dc", 0, "max_i_ka", 0.05))
    first, _, limit = result.plot(quantity="i_ka").lines
    np.testing.assert_array_equal(first.get_ydata(), result.i_ka[0])
    np.testing.assert_array_equal(limit.get_xydata(), [[0, np.nan], [0.5, 0.05], [1, 0.05]])
    assert result.plot().get_ylabel() == "Voltage [pu]"
    pyplot.close("all")
    result.to_excel(tmp_path / "run.xlsx")
    np.testing.assert_allclose(pd.read_excel(tmp_path / "run.xlsx", "vm_pu", index_col=0), result.vm_pu)
