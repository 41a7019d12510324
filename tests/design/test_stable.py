"""Designs, evaluations and schemes where the units have the data for their dynamics."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest

import pp_dcdroop as dcd
from pp_dcdroop.optimization.droop_design._stable import StableDroopDesign

from support import assert_inputs_equal, input_tables
from support.design import BAND, LEVELS, assert_allowed, feeder, in_scenario
from support.inverters import Nonlinear

SEARCH = {**BAND, "method": "search", "gap": 2e-3}


def stiff(ohm=1.0, r_pu=0.003, x_pu=0.01, **limits):
    net = feeder(ohm, **limits)
    dcd.fill_inverter_data(net, r_pu=r_pu, x_pu=x_pu)
    return net


def true_decay(net, scenarios):
    """By scenario, of the nonlinear model."""
    labels = next(iter(scenarios.values())).index
    return np.array(
        [-Nonlinear(in_scenario(net, scenarios, label)).eigenvalues()[0].real for label in labels]
    )


def assert_inside_the_bands_and_limits(net, scenarios):
    units = net.droop_ac
    assert (units.f_set_hz <= 51).all() and (units.vm_set_pu <= 1.05).all()
    assert (units.f_set_hz - units.droop_hz_per_mw * units.max_p_mw >= 49 - 1e-9).all()
    assert (units.vm_set_pu - units.droop_pu_per_mvar * units.max_q_mvar >= 0.95 - 1e-9).all()
    assert dcd.evaluate_droop_ac(net, scenarios, **BAND).scenarios.within_limits.all()


@pytest.mark.parametrize("setpoints", ["free", "fixed"])
def test_a_design_that_oscillates_gives_way_to_a_stable_one_of_the_same_cost(setpoints):
    net = stiff(0.5)
    scenarios = dcd.scale_loads(net, LEVELS)
    call = {**SEARCH, "setpoints": setpoints, "n_gains": 5}
    unchecked = dcd.design_droop_ac(net, scenarios, **call, min_decay_per_s=None)
    assert true_decay(net, scenarios).max() < 0 and np.isnan(unchecked.decay_per_s)
    assert not any("tability" in note for note in unchecked.notes)

    design = dcd.design_droop_ac(net, scenarios, **call)
    decay = true_decay(net, scenarios)
    assert decay.min() >= 1 and design.objective <= unchecked.objective * (1 + 1e-4)
    np.testing.assert_allclose(design.scenarios.decay_per_s, decay, atol=0.02)
    assert design.decay_per_s == design.scenarios.decay_per_s.min()
    assert design.bound == pytest.approx(design.central_cost) and any("left them" in x for x in design.notes)
    assert setpoints == "free" or (net.droop_ac.f_set_hz == 51).all()
    assert_inside_the_bands_and_limits(net, scenarios)


def test_a_design_that_is_stable_on_the_steps_stays_there():
    net = stiff(r_pu=0.02, x_pu=0.06)
    scenarios = dcd.scale_loads(net, LEVELS)
    call = {**BAND, "setpoints": "fixed", "n_gains": 3}
    unchecked = dcd.design_droop_ac(net, scenarios, **call, min_decay_per_s=None, write=False)
    design = dcd.design_droop_ac(net, scenarios, **call)
    pd.testing.assert_frame_equal(design.units, unchecked.units)
    assert design.status == "optimal" and true_decay(net, scenarios).min() >= 1
    assert_allowed(net, "fixed", 3)


@pytest.mark.parametrize(
    "call", [SEARCH | {"n_gains": 2}, SEARCH | {"n_gains": 1}, BAND | {"method": "micp", "n_gains": 2}]
)
def test_q_gains_that_oscillate_go_below_the_smallest_step(call):
    net = stiff(0.05, r_pu=0.0005, x_pu=0.003)
    scenarios = dcd.scale_loads(net, LEVELS)
    design = dcd.design_droop_ac(net, scenarios, **call, min_decay_per_s=5)
    assert (net.droop_ac.droop_pu_per_mvar * 0.6 < 0.1 / call["n_gains"] * 0.99).any()
    assert true_decay(net, scenarios).min() >= 4.9 and design.decay_per_s >= 5
    assert call["n_gains"] == 1 or design.excess_cost_percent < 0.2
    assert_inside_the_bands_and_limits(net, scenarios)


def test_the_users_constraints_hold_in_a_stable_design():
    def twice(model):
        model.twice = pyo.Constraint(expr=model.droop_hz_per_mw[3] >= 2 * model.droop_hz_per_mw[7])

    net = stiff(0.5)
    scenarios = dcd.scale_loads(net, LEVELS)
    design = dcd.design_droop_ac(net, scenarios, **BAND, setpoints="fixed", n_gains=3, customize=twice)
    gains = net.droop_ac.droop_hz_per_mw
    assert gains[3] >= 2 * gains[7] and true_decay(net, scenarios).min() >= 1
    assert any("left them" in note for note in design.notes) and design.status == "feasible"


def test_a_scenario_outside_the_first_sample_is_held_too():
    # With the second line in service the units are closer, and swing at gains that suit the other scenarios.
    net = stiff(4.0)
    tie = pp.create_line_from_parameters(net, 10, 20, 1.0, 0.1, 0.1, 0.0, 1.0, in_service=False)
    scenarios = dcd.scale_loads(net, np.linspace(1.0, 0.4, 7))
    scenarios["line", "in_service"] = pd.DataFrame({tie: np.arange(7) == 1})
    design = dcd.design_droop_ac(net, scenarios, **BAND, n_gains=2, setpoints="fixed")
    found = dcd.small_signal_ac(net, scenarios).scenarios
    assert found.real_per_s.max() <= -1 and found.damping_ratio.idxmin() == 1
    np.testing.assert_allclose(design.scenarios.decay_per_s, -found.real_per_s)


def test_a_decay_out_of_reach_is_an_error_that_leaves_the_net_alone():
    net = stiff(0.5)
    before = input_tables(net)
    with pytest.raises(dcd.Infeasible, match=r"decay at 500 1/s.*highest real part") as caught:
        dcd.design_droop_ac(net, None, **SEARCH, setpoints="fixed", n_gains=1, min_decay_per_s=500)
    assert not caught.value.proven
    for value in (-1, np.nan, "1"):
        with pytest.raises(dcd.InvalidNet, match="min_decay_per_s"):
            dcd.design_droop_ac(net, None, **SEARCH, min_decay_per_s=value)
    assert_inputs_equal(net, before)


def test_an_island_without_the_data_gets_a_note_and_the_other_is_still_checked():
    call = {**SEARCH, "setpoints": "fixed", "n_gains": 2}
    design = dcd.design_droop_ac(feeder(0.5), None, **call)
    assert np.isnan(design.decay_per_s) and "decay_per_s" not in design.scenarios
    assert any(note.startswith("Stability was not checked: droop_ac, index 7") for note in design.notes)

    net = dcd.toolbox.merge_nets(stiff(0.5), feeder(0.5), validate=False)
    design, bare = dcd.design_droop_ac(net, None, **call), net.droop_ac.index[net.droop_ac.tau_s.isna()]
    assert any(f"not checked for droop_ac {bare[0]}, {bare[1]}" in note for note in design.notes)
    net.droop_ac.loc[bare, "in_service"] = False
    assert -dcd.small_signal_ac(net).eigenvalues[0].real == pytest.approx(design.decay_per_s)
    assert design.decay_per_s >= 1


def test_an_island_too_large_to_check_is_refused_before_the_search():
    net = stiff()
    pp.create_loads(net, np.full(500, 30), 1e-4, 3e-5)
    with pytest.raises(dcd.ResultTooLarge, match=r"1,000.*min_decay_per_s=None"):
        dcd.design_droop_ac(net, None, **BAND, time_limit_s=1e-9)
    with pytest.warns(dcd.DcDroopWarning, match=r"not checked.*1,000"):
        dcd.apply_droop_scheme(net, "traditional", **BAND)
    assert "Stability was not checked" in dcd.evaluate_droop_ac(net, None, **BAND).notes[-1]


def test_a_scheme_warns_if_it_oscillates_and_only_then():
    net = stiff(0.5)
    with pytest.warns(dcd.DcDroopWarning, match="'traditional' was written, but it is unstable"):
        dcd.apply_droop_scheme(net, "traditional", **BAND)
    assert Nonlinear(net).eigenvalues()[0].real > 0
    before = input_tables(net)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(dcd.DcDroopWarning):
            dcd.apply_droop_scheme(net, "max_cost", **BAND)
        assert_inputs_equal(net, before)
        dcd.apply_droop_scheme(stiff(x_pu=0.06, r_pu=0.02), "traditional", **BAND)
        dcd.apply_droop_scheme(feeder(0.5), "traditional", **BAND)
    for spoil, why in (
        (lambda x: pp.create_gen(x, 30, 0.1), "gen"),
        (lambda x: pp.create_load(x, 30, 9), "operating"),
    ):
        spoil(other := copy.deepcopy(net))
        with pytest.warns(dcd.DcDroopWarning, match=f"not checked.*{why}"):
            dcd.apply_droop_scheme(other, "traditional", **BAND)


def test_evaluation_and_comparison_report_the_damping():
    net = stiff(0.5)
    scenarios = dcd.scale_loads(net, LEVELS)
    with pytest.warns(dcd.DcDroopWarning):
        dcd.apply_droop_scheme(net, "traditional", **BAND)
    found = dcd.evaluate_droop_ac(net, scenarios, **BAND)
    np.testing.assert_allclose(found.scenarios.decay_per_s, true_decay(net, scenarios), atol=0.02)
    assert found.summary.scenarios_unstable_percent == 100 and found.summary.min_damping_ratio < 0
    assert "not stable in scenarios 0, 1, 2" in found.notes[0]
    assert "Not stable" in found.plot(quantity="decay_per_s").get_legend_handles_labels()[1]

    call = {**SEARCH, "gap": 0.1, "n_gains": 2, "n_levels": 4, "n_samples": 0}
    comparison = dcd.compare_droop_ac(net, scenarios, **call)
    decay = comparison.table.min_decay_per_s["design"]
    assert decay["traditional"] == pytest.approx(found.summary.min_decay_per_s)
    assert decay["free"] == pytest.approx(comparison.designs["free"].decay_per_s) and decay["fixed"] >= 1
    assert any(note.startswith("levels, traditional: The settings are not") for note in comparison.notes)
    assert "Not stable" in comparison.plot().get_legend_handles_labels()[1]
    assert "min_decay_per_s" not in dcd.compare_droop_ac(net, scenarios, **call, min_decay_per_s=None).table


def test_lines_are_flattened_no_further_than_damping_needs():
    net = stiff(0.5)
    design = dcd.design_droop_ac(net, None, **SEARCH)
    assert 1.2 < dcd.gain_margin_ac(net).table.max_factor["p"] < 4
    assert f"stands for {1 / net.droop_ac.droop_hz_per_mw.min():.3g} kW" in design.notes[-1]


def test_a_higher_set_point_makes_up_for_a_large_coupling():
    net = stiff(r_pu=0.03, x_pu=0.12)
    net.bus["min_vm_pu"] = 1.02
    call = {**BAND, "setpoints": "fixed", "n_gains": 3}
    with pytest.raises(dcd.Infeasible, match="higher max_vm_set_pu"):
        dcd.design_droop_ac(net, None, **call)
    dcd.design_droop_ac(net, None, **call, max_vm_set_pu=1.09)
    assert (net.droop_ac.vm_set_pu == 1.09).all() and net.res_bus.vm_pu.between(1.02, 1.05).all()
    with pytest.raises(dcd.InvalidNet, match="max_vm_set_pu"):
        dcd.design_droop_ac(net, None, **call, max_vm_set_pu=1.0)


def test_a_stable_design_on_the_net_outlasts_a_search_that_runs_out_of_time(monkeypatch):
    def out_of_time(stable, design):
        raise stable.best.run.out_of_time()

    net, call = stiff(0.5), {**BAND, "setpoints": "fixed", "n_gains": 3}
    first = dcd.design_droop_ac(net, None, **call)
    monkeypatch.setattr(StableDroopDesign, "mend", out_of_time)
    pd.testing.assert_frame_equal(dcd.design_droop_ac(net, None, **call).units, first.units)
