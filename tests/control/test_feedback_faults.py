"""The loop on plants that are late, noisy or restless, and the verdict on limits."""

import json
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.auxiliary import ControllerNotConverged
from pandapower.control import run_control

import pp_dcdroop as dcd
from pp_dcdroop.errors import DcDroopWarning, InputWarning

from support import empty_net
from support.dc_opf import two_source

# Five units in a row, 0.1 ohm apart, with loads of constant current.
ENDS = np.eye(5)[:-1] - np.eye(5)[1:]
H = 10 * ENDS.T @ ENDS
LOADS = np.array([80.0, 10, 30, 0, 50])
CHAIN = [(0, 1), (1, 2), (2, 3), (3, 4)]
FORMS = pytest.mark.parametrize(
    "form", [{}, {"mode": "distributed"}, {"alpha": 7e-5}], ids=["scaled", "momentum", "plain"]
)


def make(h=H, **options):
    return dcd.FeedbackController(h, 380.0, gamma=1, min_vm_v=361, max_vm_v=399, **options)


def drive(controller, read, periods):
    """`read` takes the true currents so far. Returns the set points, and for how many periods they held."""
    currents, volts, held = [LOADS] * 60, [controller.vm_v.to_numpy()], 0
    for _ in range(periods):
        currents.append(H @ volts[-1] + LOADS)
        volts.append(controller.step(read(currents)).to_numpy())
        held += controller.held
    return np.array(volts), held


@FORMS
@pytest.mark.parametrize("noise_a", [0, 0.3])
@pytest.mark.parametrize(("delay", "periods"), [(2, 250), (5, 250), (12, 500), (40, 1400)])
def test_late_currents_are_reported_and_leave_calm_set_points(form, noise_a, delay, periods):
    controller, random = make(**form), np.random.default_rng(delay)
    with pytest.raises(dcd.FeedbackDiverged, match=r"swing by .* read late"):
        drive(controller, lambda i: i[-1 - delay] + random.normal(0, noise_a, 5), periods)
    assert np.abs(controller.vm_v - 380).max() < 10


@FORMS
def test_one_late_meter(form):
    with pytest.raises(dcd.FeedbackDiverged):
        drive(make(**form), lambda i: np.where(np.arange(5) == 2, i[-16], i[-1]) * [1, 1, 2, 1, 1], 900)


@FORMS
def test_a_swing_without_a_period(form):
    random = np.random.default_rng(0)
    with pytest.raises(dcd.FeedbackDiverged):
        drive(make(**form), lambda i: i[-random.integers(4, 12)], 600)


def test_the_watch_survives_json_in_every_period():
    controller, late = make(), [LOADS] * 3
    with pytest.raises(dcd.FeedbackDiverged):
        for _ in range(250):
            late.append(H @ controller.step(late[-3]).to_numpy() + LOADS)
            controller = dcd.FeedbackController.from_dict(json.loads(json.dumps(controller.to_dict())))


def test_a_state_of_the_first_release_carries_on():
    controller = make()
    twin = dcd.FeedbackController.from_dict(controller.to_dict() | {"watch": [0.0] * 8})
    assert twin.step(LOADS).equals(controller.step(LOADS))


def test_a_swing_that_dies_slowly_is_let_be():
    limit = make().alpha_limit
    for alpha, delay in ((0.999 * limit, 0), (0.499 * limit, 1)):
        volts, held = drive(make(alpha=alpha), lambda i, delay=delay: i[-1 - delay], 800)
        assert held == 0
        assert np.ptp(volts[-20:], axis=0).max() > 1e-3


AT_ONE_BUS, THERE_AND_BACK = np.array([0.0, 40, 0, 0, 0]), np.array([40.0, 0, 0, 0, -40])
DISTURBANCES = {
    "noise": lambda k, random: random.normal(0, 3, 5),
    "sine": lambda k, _: np.sin(k / 5) * (AT_ONE_BUS + 10),
    "steps": lambda k, _: k // 40 % 2 * (AT_ONE_BUS + 10),
    "zigzag": lambda k, _: k % 2 * AT_ONE_BUS,
    "sine that adds up to nothing": lambda k, _: np.sin(k / 3) * THERE_AND_BACK,
    "steps that add up to nothing": lambda k, _: k // 25 % 2 * THERE_AND_BACK,
}


@FORMS
@pytest.mark.parametrize("name", DISTURBANCES)
def test_what_comes_from_outside_is_no_divergence(form, name):
    random = np.random.default_rng(0)
    _, held = drive(make(**form), lambda i: i[-1] + DISTURBANCES[name](len(i), random), 900)
    assert held == 0 or name not in ("noise", "sine", "steps")


@FORMS
def test_the_last_digit_of_a_meter_is_no_divergence(form):
    assert drive(make(**form), lambda i: 4 * np.round(i[-1] / 4), 500)[1] == 0


def test_a_reference_that_the_user_swings_is_no_divergence():
    controller = make()
    for k in range(200):
        controller.update(vm_ref_v=380 + 5 * np.sin(k / 2) * np.array([1, -1, 1, -1, 0]))
        controller.step(H @ controller.vm_v.to_numpy() + LOADS)
        assert not controller.held


def test_a_swing_is_found_among_events_in_every_period():
    net = two_source(50)
    events = [dcd.Event(k, "load_dc", 0, "p_dc_mw", 0.05 + 1e-4 * np.sin(k)) for k in range(1, 60)]
    assert not dcd.run_feedback(net, 60, period_s=1, events=events).vm_pu.isna().any(axis=None)
    with pytest.raises(dcd.FeedbackDiverged):
        dcd.run_feedback(net, 60, period_s=1, events=events, sensitivity=0.2 * dcd.estimate_sensitivity(net))


def test_a_swing_is_found_across_time_steps():
    net = two_source(50)
    dcd.FeedbackControl(net, periods=1, sensitivity=0.2 * dcd.estimate_sensitivity(net))
    with pytest.raises(dcd.FeedbackDiverged):
        for _ in range(45):
            run_control(net, run=dcd.runpp_droop)


def measured(h, noise_a, seed, drift_a=0.0):
    random, calls = np.random.default_rng(seed), iter(range(1000))

    def apply(v):
        return h @ v.to_numpy() + LOADS + random.normal(0, noise_a, 5) + drift_a * next(calls)

    return dcd.measure_sensitivity(apply, np.full(5, 380.0), 1.0)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("noise_a", [1e-3, 0.03, 1.0])
def test_noise_makes_no_links_and_spares_weak_ones(noise_a, seed):
    ring = np.array([1.0, 0, 0, 0, -1])
    h = H + 4 * noise_a * np.outer(ring, ring)
    with pytest.warns(InputWarning, match=r"link weaker than .* `links`"):
        found = measured(h, noise_a, seed)
    assert make(found).links == sorted([*CHAIN, (0, 4)])
    np.testing.assert_allclose(found, h, atol=1.5 * noise_a)


def test_a_drifting_load_makes_no_links():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        assert make(measured(H, 0, 0, drift_a=0.1)).links == CHAIN


@pytest.mark.filterwarnings("error")
def test_a_noisy_matrix_from_elsewhere_asks_for_links():
    assert make(measured(H, 0, 0)).links == CHAIN
    noisy = H + np.random.default_rng(0).normal(0, 0.01, H.shape)
    with pytest.warns(InputWarning, match="may be only noise.*`links`"):
        make(noisy)
    assert make(noisy, links=CHAIN).links == CHAIN


def misled():
    """Within the droop unit's deadband a higher voltage lowers the current; beyond it, it raises it."""
    net = empty_net()
    pp.create_buses_dc(net, 2, 0.4, min_vm_pu=0.9, max_vm_pu=1.05)
    pp.create_line_dc_from_parameters(net, 0, 1, 1, 0.04, 5)
    pp.create_source_dc(net, 0, 1.0, max_i_ka=0.07)
    dcd.create_zip_load_dc(net, 1, p_mw=0.03)
    dcd.create_droop_dc(net, 1, droop_pu_per_mw=1.0, deadband_pu=0.01, min_p_mw=-0.015, max_p_mw=0.015)
    return net


def test_a_loop_at_rest_beyond_a_current_limit_has_not_settled():
    result = dcd.run_feedback(misled(), 2, refresh_every=5)
    assert result.remaining_v < 1e-6
    assert not result.settled
    assert result.broken_limits.column.tolist() == ["max_i_ka"]
    net = misled()
    dcd.FeedbackControl(net, refresh_every=5)
    with pytest.warns(DcDroopWarning, match="max_i_ka of source_dc 0"), pytest.raises(ControllerNotConverged):
        run_control(net, run=dcd.runpp_droop)


def test_a_limit_that_the_controller_cannot_see():
    net = two_source(50)
    net.line_dc[["max_i_ka", "max_loading_percent"]] = 0.01, 100.0
    assert not dcd.run_feedback(net, 1).settled
    dcd.FeedbackControl(net)
    with pytest.warns(DcDroopWarning, match="max_loading_percent of line_dc"):
        run_control(net, run=dcd.runpp_droop)
    pd.testing.assert_series_equal(
        net.source_dc.vm_pu, dcd.run_feedback(net, 1).units.vm_pu, check_names=False, atol=1e-4
    )
