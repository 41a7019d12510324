"""Slopes are exact, a bound claims no more than is proven, and only the time limit makes a design vary."""

from math import inf

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_dcdroop as dcd
from pp_dcdroop.optimization.droop_design import _central, _design, _exact_dispatch, _local, _search

from support import assert_inputs_equal, input_tables
from support.design import BAND, LEVELS, feeder

QUIET = {"write": False, "progress": False}


class Checked(Exception):
    """Ends a routine at its first local solve."""


def check_slopes(module, monkeypatch, at):
    """Put central differences in the place of the local solver. `at` picks a point off the corners."""

    def check(evaluate, start, *_, **__):
        x = at(start)
        point = evaluate(x)
        limits = np.flatnonzero(point.excess > -0.99)
        gradient, rows = point.slopes(limits)
        assert np.abs(gradient).min() > 0 and np.abs(rows).max(axis=0).min() > 0
        for k, step in enumerate(1e-5 * np.eye(len(x))):
            up, down = evaluate(x + step), evaluate(x - step)
            assert gradient[k] == pytest.approx((up.objective - down.objective) / 2e-5, rel=1e-4, abs=1e-5)
            np.testing.assert_allclose(rows[:, k], (up.excess - down.excess)[limits] / 2e-5, 1e-4, 1e-6)
        raise Checked

    monkeypatch.setattr(module, "minimize_dense", check)


@pytest.mark.parametrize(("setpoints", "in_parts"), [("fixed", False), ("free", False), ("free", True)])
def test_the_slopes_of_a_design_are_exact(setpoints, in_parts, monkeypatch):
    """With a store, a loop, a voltage-dependent load, an outage, and a unit at its limit at the peak."""
    costs = (40, 30), [[-0.5, 0, 55], [0, 1.0, 70]]
    net = feeder(3.0, costs=costs, min_p_mw=[0.0, -0.5], max_p_mw=[0.9, 1.0], min_q_mvar=[0.0, -0.4])
    pp.create_line_from_parameters(net, 10, 20, 1, 4, 4, 0, 0.1)
    net.load.loc[4, ["const_z_p_percent", "const_i_p_percent"]] = 30, 20
    scenarios = dcd.scale_loads(net, [1.2, 0.9, 0.6])
    scenarios["line", "in_service"] = pd.DataFrame({5: [True, False, True]})
    if in_parts:
        monkeypatch.setattr(_design.Microgrid, "parts", lambda g, _: [(k, g.take([k])) for k in range(3)])
    check_slopes(_search, monkeypatch, lambda start: np.linspace(0.5, 0.7, len(start)))
    with pytest.raises(Checked):
        dcd.design_droop_ac(net, scenarios, [1, 5, 2], setpoints=setpoints, n_gains=50, **BAND, **QUIET)


def paid_to_run():
    """The conic model burns power, so its dispatch has to be mended."""
    return feeder(costs=((-50, 0), (90, 5)), max_p_mw=[3.0, 1.0], max_q_mvar=2.0)


def test_the_slopes_of_a_dispatch_are_exact(monkeypatch):
    check_slopes(_exact_dispatch, monkeypatch, lambda start: start + np.linspace(-0.2, 0.1, len(start)))
    with pytest.raises(Checked):
        dcd.dispatch_ac(paid_to_run(), **QUIET)


@pytest.mark.parametrize(
    "routine", [dcd.dispatch_ac, lambda net: dcd.design_droop_ac(net, None, method="search", **BAND)]
)
def test_an_interruption_inside_the_local_solver_leaves_the_net_alone(routine, monkeypatch):
    slopes, calls = _local.SettingsPoint.slopes, []

    def interrupted(self, limits):
        calls.append(limits)
        if len(calls) == 2:  # the first comes before Ipopt starts
            raise KeyboardInterrupt
        return slopes(self, limits)

    monkeypatch.setattr(_local.SettingsPoint, "slopes", interrupted)
    net = paid_to_run()
    before = input_tables(net)
    with pytest.raises(KeyboardInterrupt):
        routine(net)
    assert len(calls) == 2
    assert_inputs_equal(net, before)


def test_a_false_bound_of_one_scenario_is_not_hidden_in_the_sum(monkeypatch):
    solve = _central._DispatchMatrices.solve

    def shifted(self, s, into):
        solve(self, s, into)
        into.bounds[s] += 1.0 if s else -1.0

    monkeypatch.setattr(_central._DispatchMatrices, "solve", shifted)
    net = feeder()
    result = dcd.dispatch_ac(net, dcd.scale_loads(net, [1.0, 0.5]), **QUIET)
    assert result.status == "feasible" and result.bound <= 0 and "dropped" in " ".join(result.notes)
    assert result.scenarios.bound[1] == -inf


def test_the_size_of_the_model_decides_whether_it_is_built_and_the_time_limit_does_not(monkeypatch):
    monkeypatch.setattr(_design, "_LARGEST_MODEL", 8)
    net = feeder()
    scenarios, options = dcd.scale_loads(net, LEVELS), {"n_gains": 1, "gap": 1e-3, **BAND, **QUIET}
    first, second = (dcd.design_droop_ac(net, scenarios, time_limit_s=x, **options) for x in (600, None))
    assert first.units.equals(second.units) and first.notes == second.notes
    assert "search alone" in first.notes[0]
    assert (
        dcd.design_droop_ac(net, scenarios, solver="scip_direct", min_decay_per_s=None, **options).notes == ()
    )


def test_a_design_stamps_the_net_with_its_format():
    net = feeder()
    version = net.pop("dcdroop_format_version")
    dcd.design_droop_ac(net, None, setpoints="fixed", n_gains=1, **BAND)
    assert net["dcdroop_format_version"] == version
