"""The bare controller on a plant that is only a function, and the same inside pandapower's loops."""

import json
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.control import ConstControl, run_control
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_dcdroop as dcd

from support.dc_opf import CIGRE, TWO_SOURCE, cigre, two_source

NAMES = list("abcdef")
# Six units in a row, 0.1 ohm apart, with loads of constant current.
ENDS = np.eye(6)[:-1] - np.eye(6)[1:]
H = pd.DataFrame(10 * ENDS.T @ ENDS, NAMES, NAMES)
LOADS = np.array([80.0, 10, 30, 0, 50, 20])
FORMS = pytest.mark.parametrize(
    "form",
    [{"mode": mode, "alpha": alpha} for mode in ("centralized", "distributed") for alpha in (None, 5e-5)],
)


def plant(v):
    return H @ v + LOADS


def make(**options):
    return dcd.FeedbackController(H, 380.0, gamma=1, **options)


def run(controller, periods):
    for _ in range(periods):
        controller.step(plant(controller.vm_v))
    return controller.vm_v


@FORMS
def test_settles_at_the_closed_form(form):
    h, k = H.to_numpy(), 4 * ENDS.T @ ENDS
    expected = 380 - np.linalg.solve(200 * np.eye(6) + h @ k @ h, h @ k @ LOADS)
    controller = make(**form)
    assert controller.remaining_v(LOADS) == pytest.approx(np.abs(expected - 380).max())
    np.testing.assert_allclose(run(controller, 500), expected, atol=0.01)


@FORMS
@pytest.mark.parametrize(
    "reading",
    [
        [np.nan, *LOADS[1:]],
        [*LOADS[1:], 9.9e37],
        [None] * 6,
        {"a": 1.0},
        None,
        pd.Series([1.0, pd.NA], ["a", "b"]),
    ],
)
def test_a_missing_measurement_holds_and_leaves_no_trace(form, reading):
    controller, twin = make(max_i_a=40, **form), make(max_i_a=40, **form)
    before = run(controller, 3)
    assert controller.step(reading).equals(before)
    assert controller.held
    assert run(controller, 3).equals(run(twin, 6))
    assert not controller.held


@FORMS
@settings(max_examples=10)
@given(st.lists(st.lists(st.floats() | st.floats(-500, 500), min_size=6, max_size=6), max_size=8))
def test_set_points_never_leave_their_limits(form, readings):
    low = [379, 370, 370, 370, 370, 385]
    controller = make(min_vm_v=low, max_vm_v=385, min_i_a=0, max_i_a={"b": 30}, **form)
    for reading in [LOADS, *readings, LOADS]:
        v = controller.step(reading)
        assert ((v >= low) & (v <= 385)).all()


def test_measurement_noise_is_not_divergence():
    controller, random = make(), np.random.default_rng(0)
    for _ in range(2000):
        v = controller.step(H.to_numpy() @ controller.vm_v.to_numpy() + LOADS + random.normal(0, 1, 6))
    np.testing.assert_allclose(v, run(make(), 20), atol=0.5)


def test_divergence_stops_the_set_points():
    controller = make(alpha=1e-3, min_vm_v=370, max_vm_v=390)
    with pytest.raises(dcd.FeedbackDiverged, match="alpha"):
        run(controller, 100)
    controller.update(alpha=None)
    np.testing.assert_allclose(run(controller, 20), run(make(), 20), atol=1e-6)


def test_a_unit_hears_only_its_neighbours():
    """The units run apart, each a pickled copy, on messages that are carried here along the links."""
    controller = make(mode="distributed", max_i_a=40)
    units = {name: pickle.loads(pickle.dumps(unit)) for name, unit in controller.agents.items()}
    assert (units["a"].neighbours, units["c"].neighbours) == (("b",), ("b", "d"))
    carried = 0
    for _ in range(30):
        i = plant(controller.vm_v)
        currents = {name: unit.measure(i[name]) for name, unit in units.items()}
        prices = {n: unit.price({k: currents[k] for k in unit.neighbours}) for n, unit in units.items()}
        for unit in units.values():
            unit.hear({k: prices[k] for k in unit.neighbours})
            carried += 2 * len(unit.neighbours)
        assert [unit.move() for unit in units.values()] == controller.step(i).tolist()
    assert controller.messages == carried
    with pytest.raises(ValueError, match="no link"):
        units["a"].price({"c": 1.0})


def test_a_current_three_links_away_has_no_effect():
    for far, reaches in (("c", True), ("d", False)):
        reading = pd.Series(LOADS, NAMES)
        first = make(mode="distributed").step(reading)["a"]
        reading[far] += 5
        assert (make(mode="distributed").step(reading)["a"] != first) == reaches


def test_a_unit_holds_nothing_of_the_far_end():
    def stored(beta):
        return pickle.dumps(make(mode="distributed", alpha=5e-5, beta={"f": beta}).agents["a"])

    assert stored(1.0) == stored(2.0)


@FORMS
def test_a_silent_unit_needs_no_current_and_can_return(form):
    controller = make(**form)
    for _ in range(5):
        v = controller.step(plant(controller.vm_v).drop("c"), silent=["c"])
    assert v["c"] == 380 != v["b"]
    assert run(controller, 1)["c"] != 380


@FORMS
def test_state_survives_json(form):
    controller = make(max_i_a={"a": 40}, rating_a=[1, 2, 3, 1, 2, 3], **form)
    run(controller, 5)
    twin = dcd.FeedbackController.from_dict(json.loads(json.dumps(controller.to_dict(), allow_nan=False)))
    np.testing.assert_allclose(run(twin, 5), run(controller, 5), atol=1e-9)


def test_pure_sharing_without_a_voltage_weight():
    for mode, periods in (("centralized", 20), ("distributed", 1500)):
        np.testing.assert_allclose(plant(run(make(beta=0, mode=mode), periods)), LOADS.mean(), atol=0.05)


def test_bad_input_changes_nothing():
    controller = make()
    state = controller.to_dict()
    for call in (
        lambda: controller.step([1, 2]),
        lambda: controller.step({"z": 1}),
        lambda: controller.step(["x"] * 6),
        lambda: controller.step(LOADS, silent=["z"]),
        lambda: controller.update(min_vm_v=390, max_vm_v=380),
        lambda: controller.update(sensitivity=H * np.nan),
        lambda: controller.update(vm_v=-1),
    ):
        with pytest.raises(dcd.InvalidNet):
            call()
    with pytest.raises(TypeError, match="gama"):
        controller.update(gama=1)
    assert controller.to_dict() == state


def test_measuring_any_plant_stays_within_limits_and_restores_it():
    applied = []

    def apply(v):
        applied.append(v)
        return plant(v)

    v = pd.Series(380.0, NAMES)
    np.testing.assert_allclose(dcd.measure_sensitivity(apply, v, 0.5, max_vm_v=380), H, atol=1e-9)
    assert np.max(applied) == 380
    assert applied[-1].equals(v)


def test_run_control_settles():
    net = cigre()
    dcd.FeedbackControl(net, gamma=1, refresh_every=3)
    run_control(net, run=dcd.runpp_droop)
    np.testing.assert_allclose(380 * net.source_dc.vm_pu, CIGRE[0][1], atol=0.002)


def test_run_timeseries_follows_loads_and_limits():
    net = two_source()
    profiles = DFData(pd.DataFrame({"load": [0.025, 0.05, 0.05], "limit": [1, 1, 0.05]}))
    ConstControl(net, "load_dc", "p_dc_mw", [0], ["load"], profiles)
    ConstControl(net, "source_dc", "max_i_ka", [0], ["limit"], profiles)
    dcd.FeedbackControl(net, refresh_every=3)
    writer = OutputWriter(net, output_path=None, log_variables=[("res_source_dc", "i_ka")])
    run_timeseries(net, range(3), run=dcd.runpp_droop, verbose=False)
    expected = [TWO_SOURCE[row][4] for row in (0, 1, 4)]
    np.testing.assert_allclose(1e3 * writer.output["res_source_dc.i_ka"], expected, atol=0.005)


@pytest.mark.parametrize("form", [{"mode": "distributed"}, {"alpha": 1e-4}])
def test_a_saved_net_carries_on_where_it_was(form):
    net = two_source(50, 50)
    options = {"beta": {1: 80}, "gamma": {(1, 0): 5}, "links": np.array([[0, 1]]), "refresh_every": 4, **form}
    expected = dcd.run_feedback(net, 10, period_s=1, **options).vm_pu.iloc[-1]
    original = dcd.FeedbackControl(net, periods=5, **options)
    run_control(net, run=dcd.runpp_droop)
    net = pp.from_json_string(pp.to_json(net))
    assert net.controller.object[0] == original
    run_control(net, run=dcd.runpp_droop)
    np.testing.assert_allclose(net.source_dc.vm_pu, expected, atol=1e-10)


@pytest.mark.parametrize("periods", [None, 1])
def test_divergence_is_reported_from_pandapower_loops(periods):
    net = two_source()
    dcd.FeedbackControl(net, alpha=1e-3, periods=periods)
    with pytest.raises(dcd.FeedbackDiverged, match="alpha"):
        for _ in range(30):
            run_control(net, run=dcd.runpp_droop)


def test_a_refused_controller_does_not_join_the_net():
    net = two_source()
    with pytest.raises(dcd.InvalidNet):
        dcd.FeedbackControl(net, gamma=-1)
    assert net.controller.empty
    with pytest.raises(dcd.InvalidNet, match="run=runpp_droop"):
        dcd.FeedbackControl(net).control_step(net)
