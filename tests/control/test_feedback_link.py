"""The loop on a link that is late, noisy and lossy, against linear theory and `runopp_dc`."""

import json
import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov

import pp_dcdroop as dcd
from pp_dcdroop import Event

from support import assert_inputs_equal, input_tables
from support.dc_opf import CIGRE, TWO_SOURCE, cigre, load_named, random_grid, two_source

MODES = pytest.mark.parametrize("mode", ["centralized", "distributed"])
# Four units in a row, 0.1 ohm apart, with loads of constant current.
ENDS = np.eye(4)[:-1] - np.eye(4)[1:]
H, K = 10 * ENDS.T @ ENDS, 4 * ENDS.T @ ENDS
LOADS = np.array([80.0, 10, 30, 0])


def run(net, periods, **options):
    return dcd.run_feedback(net, periods, period_s=1, progress=False, **options)


def volts(result):
    return 380 * result.vm_pu.iloc[-1].to_numpy()


def make(**options):
    return dcd.FeedbackController(H, 380.0, gamma=1, min_vm_v=361, max_vm_v=399, **options)


def drive(controller, delay, periods, h=H, each=lambda controller: controller):
    """The set points on a linear grid that was at rest, and whose currents are read late."""
    currents, path = [LOADS] * delay, [controller.vm_v.to_numpy()]
    for _ in range(periods):
        currents.append(h @ (path[-1] - 380) + LOADS)
        controller = each(controller)
        path.append(controller.step(currents[-1 - delay]).to_numpy())
    return np.array(path)


def best(h=H):
    """Where the gradient built from `H` vanishes on a grid with `h`."""
    return 380 - np.linalg.solve(200 * np.eye(4) + H @ K @ h, H @ K @ LOADS)


@pytest.mark.parametrize("delay", [0, 1, 2, 7, 40])
def test_the_limit_of_alpha_without_a_voltage_weight_is_the_closed_form(delay):
    expected = 2 * np.sin(np.pi / (4 * delay + 2)) / np.linalg.eigvalsh(H @ K @ H)[-1]
    assert make(beta=0, delay_periods=delay).alpha_limit == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("delay", [1, 2, 9])
@pytest.mark.parametrize(("beta", "sharp"), [(100, True), (3000, True), ([0, 4000, 50, 900], False)])
def test_the_limit_of_alpha_is_where_a_root_leaves_the_unit_circle(delay, beta, sharp):
    def radius(alpha):
        loop = np.eye(4 * delay + 4, k=-4)
        loop[:4, :4], loop[:4, -4:] = np.diag(1 - 2 * alpha * np.ones(4) * beta), -alpha * H @ K @ H
        return np.abs(np.linalg.eigvals(loop)).max()

    limit = make(beta=beta, delay_periods=delay).alpha_limit
    assert radius(0.999 * limit) < 1
    assert (radius(1.001 * limit) > 1) == sharp


@MODES
@pytest.mark.parametrize("limits", [{}, {"max_i_a": {0: 25}}])
def test_with_the_right_sensitivities_the_delay_drops_out(mode, limits):
    prompt = drive(make(mode=mode, **limits), 0, 40)
    np.testing.assert_allclose(drive(make(mode=mode, delay_periods=9, **limits), 9, 40), prompt, atol=1e-8)


@MODES
@pytest.mark.parametrize(("delay", "error"), [(20, [0.5] * 3), (8, [1.7] * 3), (1, [1.3, 0.7, 1.3])])
def test_wrong_sensitivities_are_borne(mode, delay, error):
    h = 10 * ENDS.T @ np.diag(error) @ ENDS
    path = drive(make(mode=mode, delay_periods=delay), delay, 300, h)
    np.testing.assert_allclose(path[-25:] - best(h), 0, atol=0.002)


@MODES
@pytest.mark.parametrize("delay", [4, 6])
def test_a_delay_that_is_one_period_off_is_borne(mode, delay):
    np.testing.assert_allclose(drive(make(mode=mode, delay_periods=5), delay, 250)[-1], best(), atol=0.002)


@MODES
def test_noise_on_hardware_that_reads_late_is_no_swing(mode):
    controller, random, currents = make(mode=mode, delay_periods=6), np.random.default_rng(0), [LOADS] * 6
    for _ in range(400):
        currents.append(H @ (controller.vm_v.to_numpy() - 380) + LOADS)
        controller.step(currents[-7] + random.normal(0, 3, 4))
        assert not controller.held


def test_a_delay_that_is_far_off_is_reported():
    with pytest.raises(dcd.FeedbackDiverged, match="later than the delay says"):
        drive(make(delay_periods=2), 9, 900)


@MODES
def test_the_past_survives_json_and_updates(mode):
    def copied(controller):
        controller.update(sensitivity=H)
        return dcd.FeedbackController.from_dict(json.loads(json.dumps(controller.to_dict(), allow_nan=False)))

    expected = drive(make(mode=mode), 0, 12)
    np.testing.assert_allclose(
        drive(make(mode=mode, delay_periods=4), 4, 12, each=copied), expected, atol=1e-9
    )


@MODES
def test_a_state_without_a_delay_carries_on_and_can_be_given_one(mode):
    state = make(mode=mode).to_dict()
    del state["delay_periods"], state["loss_percent"], state["watch"]["noted"]
    controller = dcd.FeedbackController.from_dict(state)
    assert len(state["memory"]) == 5
    controller.update(delay_periods=6)
    np.testing.assert_allclose(drive(controller, 6, 150)[-1], best(), atol=0.002)


@MODES
def test_a_missing_reading_only_pauses_the_predictor(mode):
    controller, currents, path = make(mode=mode, delay_periods=3), [LOADS] * 3, []
    for period in range(14):
        currents.append(H @ (controller.vm_v.to_numpy() - 380) + LOADS)
        v = controller.step(None if period in (2, 5) else currents[-4])
        path += [] if controller.held else [v]
    np.testing.assert_allclose(path, drive(make(mode=mode), 0, 12)[1:], atol=1e-9)


def test_units_that_run_apart_predict_from_their_neighbours_leads():
    units = pickle.loads(pickle.dumps(make(mode="distributed", delay_periods=3).agents))
    with pytest.raises(dcd.InvalidNet, match="announce"):
        units[0].measure(1.0)
    currents = [LOADS] * 3
    for expected in drive(make(mode="distributed"), 0, 15)[1:]:
        currents.append(H @ [unit.vm_v - 380 for unit in units.values()] + LOADS)
        leads = {name: unit.announce() for name, unit in units.items()}
        for unit in units.values():
            unit.listen({k: leads[k] for k in unit.neighbours})
        shares = {name: unit.measure(currents[-4][name]) for name, unit in units.items()}
        prices = {name: unit.price({k: shares[k] for k in unit.neighbours}) for name, unit in units.items()}
        for unit in units.values():
            unit.hear({k: prices[k] for k in unit.neighbours})
        np.testing.assert_allclose([unit.move() for unit in units.values()], expected, atol=1e-9)


@MODES
@pytest.mark.parametrize(("delay", "loss"), [(30, 0), (0, 20), (4, 20)])
def test_a_binding_limit_after_a_load_step(mode, delay, loss):
    options = {"delay_s": delay, "loss_percent": loss, "seed": 0, "refresh_every": 20}
    result = run(
        two_source(25, 50), 250, mode=mode, events=Event(9, "load_dc", 0, "p_dc_mw", 0.05), **options
    )
    np.testing.assert_allclose(volts(result), TWO_SOURCE[4][3], atol=0.002)
    assert result.settled


@MODES
def test_cigre_after_a_load_step(mode):
    net = cigre()
    before, step = input_tables(net), Event(30, "load_dc", load_named(net, "R18"), "p_dc_mw", -0.005)
    result = run(net, 450, gamma=1, mode=mode, events=step, refresh_every=50, delay_s=12)
    np.testing.assert_allclose(volts(result), CIGRE[1][1], atol=0.002)
    assert result.messages == 450 * (2 * 7 if mode == "centralized" else 6 * 8)
    assert_inputs_equal(net, before)


@settings(max_examples=4)
@given(st.integers(0, 10_000), st.sampled_from(MODES.args[1]), st.integers(1, 40), st.sampled_from([0, 10]))
def test_any_delay_ends_where_the_model_says(seed, mode, delay, loss):
    net = random_grid(seed)
    mw, kv = net.load_dc.p_dc_mw.sum(), net.bus_dc.vn_kv.iloc[0]
    net.source_dc["max_i_ka"] = np.array([0.2, 0.6, 0.9]) * mw / kv
    options = {"gamma": 0.3 * (kv**2 / mw) ** 2, "share_by": "rating" if seed % 2 else "amperes"}
    link = {"delay_s": delay, "loss_percent": loss, "seed": seed}
    result = run(net, 300 if mode == "centralized" else 700, mode=mode, refresh_every=40, **link, **options)
    optimum = dcd.runopp_dc(net, "sharing", **options).units.vm_pu["source_dc"]
    np.testing.assert_allclose(result.vm_pu.iloc[-1], optimum, atol=2e-5)


@MODES
def test_units_come_go_and_fall_silent_on_a_poor_link(mode):
    net, ring = cigre(), [(k, (k + 1) % 7) for k in range(7)] + [(0, 2), (2, 4)]
    events = [Event(10, "source_dc", 1, "in_service", False), Event(25, "source_dc", 1, "in_service", True)]
    link = {"delay_s": 3, "loss_percent": 20, "seed": 2, "link_failures": {3: 28}}
    result = run(net, 500, gamma=1, mode=mode, links=ring, events=events, refresh_every=50, **link)
    assert result.vm_pu.loc[28:, 3].nunique() == 1
    net.source_dc["controllable"] = net.source_dc.index != 3
    net.source_dc.loc[3, "vm_pu"] = result.vm_pu.loc[28, 3]
    optimum = dcd.runopp_dc(net, "sharing", gamma=1, links=[link for link in ring if 3 not in link])
    np.testing.assert_allclose(volts(result), 380 * optimum.units.vm_pu, atol=0.01)


@pytest.mark.parametrize(("delay_s", "periods"), [(0, 0), (0.001, 1), (0.06, 3), (0.07, 4), (0.14, 7)])
def test_the_delay_is_rounded_up_to_periods(delay_s, periods):
    result = dcd.run_feedback(two_source(), 0.4, delay_s=delay_s)
    assert result.i_measured_ka.equals(result.i_ka.shift(periods).bfill())


@MODES
@pytest.mark.parametrize(("delay", "periods", "noise_a"), [(1, 20, 0), (3, 400, 1), (12, 150, 0)])
def test_too_long_a_step_for_the_delay_and_its_remedy(mode, delay, periods, noise_a):
    options = {"mode": mode, "delay_s": delay, "noise_a": noise_a, "seed": 0}
    limit = run(two_source(50), 0, **options).alpha_limit
    with pytest.raises(dcd.FeedbackDiverged, match=f"too long under a delay of {delay} ") as caught:
        run(two_source(50), periods, alpha=1.2 * limit, **options)
    assert not caught.value.result.settled
    advised = float(re.search(r"Try alpha=([-+.e\d]+),", str(caught.value))[1])
    assert run(two_source(50), 40 * delay + 60, alpha=advised, **options).settled


def test_the_default_rho_allows_for_the_delay_and_a_given_one_is_blamed():
    options = {"delay_s": 6, "alpha": 2e-5, "refresh_every": 100}
    np.testing.assert_allclose(volts(run(two_source(50, 50), 900, **options)), TWO_SOURCE[4][3], atol=0.05)
    with pytest.raises(dcd.FeedbackDiverged, match="rho is too large"):
        run(two_source(50, 50), 900, rho=300, **options)


@MODES
def test_the_gain_that_is_advised_for_wrong_sensitivities_works(mode):
    net = two_source(50)
    options = {"mode": mode, "delay_s": 4, "sensitivity": 0.25 * dcd.estimate_sensitivity(net)}
    with pytest.raises(dcd.FeedbackDiverged, match="refresh_every") as caught:
        run(net, 600, **options)
    assert run(net, 900, gain=float(re.search(r"to about (\S+)\.$", str(caught.value))[1]), **options).settled


def test_the_scatter_under_noise_is_that_of_the_lyapunov_equation():
    net, alpha, noise_a = two_source(50), 1e-4, np.array([0.2, 0.6])
    result = run(net, 4000, alpha=alpha, delay_s=2, noise_a={0: 0.2, 1: 0.6}, seed=0)
    h = result.sensitivity.to_numpy()
    through = alpha * h.T @ (40 * np.array([[1, -1], [-1, 1]]))
    loop, stir = np.eye(6, k=-2), np.zeros((6, 6))
    loop[:2, :2], loop[:2, 4:] = (1 - 200 * alpha) * np.eye(2), -through @ h
    stir[:2, :2] = through * noise_a**2 @ through.T
    expected = np.sqrt(solve_discrete_lyapunov(loop, stir).diagonal()[:2])
    np.testing.assert_allclose(380 * result.vm_pu.loc[300:].std(), expected, rtol=0.08)
    np.testing.assert_allclose(1e3 * (result.i_measured_ka - result.i_ka.shift(2)).std(), noise_a, rtol=0.04)
    assert result.settled
    away_v = np.abs(380 * result.vm_pu.iloc[-100:] - 380 * result.vm_pu.loc[300:].mean()).max(axis=None)
    assert result.remaining_v == pytest.approx(away_v, rel=0.1)


@MODES
def test_settled_under_noise_means_that_only_noise_is_left(mode):
    options = {"mode": mode, "noise_a": 3, "delay_s": 5, "loss_percent": 10, "seed": 1}
    assert "settled but for noise" in repr(run(two_source(50), 400, **options))
    assert not run(two_source(50), 400, events=Event(397, "load_dc", 0, "p_dc_mw", 0.049), **options).settled


@pytest.mark.parametrize("seed", range(2))
def test_a_limit_that_noise_crosses_is_broken_whatever_the_last_period_shows(seed):
    result = run(two_source(50, 50), 200, noise_a=0.5, seed=seed)
    assert result.broken_limits.value.tolist() == pytest.approx([result.i_ka[0].iloc[-50:].max()])
    assert not result.settled


def test_noise_topples_a_loop_that_starts_on_an_unstable_rest():
    net = two_source(0)
    assert run(net, 200, alpha=1e-3).settled
    with pytest.raises(dcd.FeedbackDiverged, match="too long"):
        run(net, 200, alpha=1e-3, noise_a=0.1, seed=0)


@pytest.mark.parametrize(("mode", "each_period"), [("centralized", 4), ("distributed", 6)])
@pytest.mark.parametrize("percent", [5, 70])
def test_the_share_of_lost_messages_is_binomial(mode, each_period, percent):
    result = run(two_source(50), 400, mode=mode, delay_s=2, loss_percent=percent, seed=3)
    sent, chance = 400 * each_period, percent / 100
    assert result.messages + result.lost_messages == sent
    assert abs(result.lost_messages - chance * sent) < 4 * np.sqrt(sent * chance * (1 - chance))
    np.testing.assert_allclose(volts(result), TWO_SOURCE[1][3], atol=0.05)


def test_a_unit_whose_set_point_is_lost_keeps_its_voltage():
    kept = run(two_source(50), 500, alpha=1e-6, loss_percent=30, seed=0).vm_pu.diff() == 0
    np.testing.assert_allclose(kept.mean(), 0.3, atol=0.07)


@MODES
def test_a_seed_repeats_the_run_and_leaves_global_state_alone(mode):
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first, again, other, calm = (
        run(two_source(), 30, mode=mode, noise_a=noise_a, loss_percent=20, seed=seed)
        for seed, noise_a in ((5, 1), (5, 1), (6, 1), (5, 0))
    )
    assert first.vm_pu.equals(again.vm_pu) and not first.vm_pu.equals(other.vm_pu)
    assert first.lost_messages == calm.lost_messages
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


@pytest.mark.parametrize(
    ("name", "value"),
    [
        (name, value)
        for name in ("delay_s", "noise_a", "loss_percent", "seed")
        for value in (-1, np.nan, "1", True)
    ]
    + [("delay_s", 1e6), ("noise_a", {9: 1}), ("noise_a", [1, 2, 3]), ("loss_percent", 100), ("seed", 0.5)],
)
def test_bad_arguments(name, value):
    with pytest.raises(dcd.InvalidNet, match=name):
        dcd.run_feedback(two_source(), 1, **{name: value})


@pytest.mark.parametrize("bad", [{"delay_periods": 1.5}, {"delay_periods": 10**6}, {"loss_percent": 100}])
def test_bad_arguments_of_the_controller(bad):
    with pytest.raises(dcd.InvalidNet, match=next(iter(bad))):
        make(**bad)
