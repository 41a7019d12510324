import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib import pyplot

import pp_dcdroop as dcd

from support import assert_inputs_equal, input_tables
from support.design import BAND, LEVELS, cost_of, example, feeder, in_scenario

KINDS = ["traditional", "max_cost", "average_cost", "fixed", "free"]


@pytest.mark.parametrize(
    ("scheme", "cost"), [("traditional", 295.2139), ("max_cost", 291.9853), ("average_cost", 291.6161)]
)
def test_reference_costs_of_the_schemes(scheme, cost):
    """They are from a separate power flow, and 286.898 from a separate conic model."""
    net = example("ac_island_33")
    dcd.apply_droop_scheme(net, scheme, **BAND)
    before = input_tables(net)
    result = dcd.evaluate_droop_ac(net, dcd.scale_loads(net, LEVELS), **BAND)
    assert result.cost == pytest.approx(cost, abs=1e-4)
    assert result.excess_cost_percent == pytest.approx(100 * (cost / 286.898 - 1), abs=2e-4)
    assert_inputs_equal(net, before)
    assert not net.converged


def test_each_measure_against_single_power_flows():
    net = feeder(5.0, max_q_mvar=0.3)
    dcd.apply_droop_scheme(net, "traditional", **BAND)
    scenarios = dcd.scale_loads(net, pd.Series({"high": 1.1, "mid": 0.7, "low": 0.1}))
    limits = {"min_vm_pu": 0.97, "max_vm_pu": 1.04}
    result = dcd.evaluate_droop_ac(net, scenarios, [1, 2, 5], f_min_hz=49.6, f_max_hz=51, **limits)
    for label, row in result.scenarios.iterrows():
        case = in_scenario(net, scenarios, label)
        dcd.runpp_droop(case)
        vm, f_hz = case.res_bus.vm_pu, case.res_droop_ac.f_hz[7]
        outside = (vm - vm.clip(0.97, 1.04)).abs()
        expected = {
            "load_mw": case.load.p_mw.sum(),
            "cost": cost_of(net, case.res_droop_ac[["p_mw"]].T).iloc[0],
            "f_hz": f_hz,
            "f_violation_hz": max(49.6 - f_hz, 0),
            "buses_violated_percent": 100 * (outside > 0).mean(),
            "max_violation_pu": outside.max(),
            "sum_violation_pu": outside.sum(),
            "max_loading_percent": case.res_line.loading_percent.max(),
            "within_limits": outside.max() == 0 and f_hz >= 49.6,
        }
        assert row[list(expected)].to_dict() == pytest.approx(expected)
    assert result.scenarios.within_limits.tolist() == [False, True, False]
    assert result.summary.scenarios_violated_percent == 75
    assert result.cost == pytest.approx(result.scenarios.cost @ [1, 2, 5])


def test_a_failed_scenario_does_not_make_the_cost_look_lower():
    net = feeder()
    dcd.apply_droop_scheme(net, "traditional", **BAND)
    result = dcd.evaluate_droop_ac(net, dcd.scale_loads(net, [1, 3]), **BAND)
    assert np.isnan(result.cost)
    assert result.scenarios.converged.tolist() == result.scenarios.within_limits.tolist() == [True, False]
    assert result.excess_cost_percent == pytest.approx(result.scenarios.excess_cost_percent[0])
    assert "no operating point in scenario 1" in repr(result)
    assert "No operating point" in result.plot().get_legend_handles_labels()[1]
    pyplot.close("all")


def test_a_meshed_island_has_no_yardstick_and_lost_load_shows():
    net = feeder()
    pp.create_line_from_parameters(net, 10, 20, 1, 1, 1, 0, 1)
    dcd.apply_droop_scheme(net, "traditional", **BAND)
    cut = {("line", "in_service"): pd.DataFrame({5: [True, False], 2: [True, False]})}
    result = dcd.evaluate_droop_ac(net, cut, **BAND)
    assert result.cost > 0
    assert np.isnan(result.excess_cost_percent)
    assert result.scenarios.unsupplied_mw.tolist() == [0, 1]


@pytest.fixture(scope="module")
def compared():
    net = feeder(5.0, max_q_mvar=0.3, name=["$a$", "_b"])
    scenarios, before = dcd.scale_loads(net, LEVELS), input_tables(net)
    options = {
        "method": "search",
        "gap": 1e-3,
        "time_limit_s": 600,
        "further": {"night": dcd.scale_loads(net, [0.2])},
    }
    result = dcd.compare_droop_ac(net, scenarios, **BAND, n_gains=4, **options)
    assert_inputs_equal(net, before)
    return net, scenarios, result


def test_the_comparison_is_that_of_single_evaluations(compared):
    net, scenarios, result = compared
    sizes = {"design": 3, "levels": 100, "samples": 1000, "night": 1}
    assert list(result.table.index) == [(name, kind) for name in sizes for kind in KINDS]
    assert {name: len(result.evaluations[name, "free"].scenarios) for name in sizes} == sizes
    levels = dcd.scale_loads(net, np.linspace(0.4, 1, 100))
    for kind, name, frames in (("max_cost", "design", scenarios), ("free", "levels", levels)):
        other = in_scenario(net, {}, None)
        result.designs[kind].apply(other) if kind == "free" else dcd.apply_droop_scheme(other, kind, **BAND)
        single = dcd.evaluate_droop_ac(other, frames, **BAND).summary
        pd.testing.assert_series_equal(result.table.loc[name, kind], single, check_names=False)
    design = result.table.loc["design"]
    pd.testing.assert_series_equal(result.table.cost.unstack(0)["design"], design.cost, check_names=False)
    assert design.cost["free"] == pytest.approx(result.designs["free"].objective)
    assert design.cost["free"] < design.cost["fixed"]
    assert design.scenarios_violated_percent["traditional"] > design.scenarios_violated_percent["free"] == 0


def test_a_scheme_that_does_not_exist_is_an_empty_row():
    net = feeder(costs=((0, 0), (90, 10)))
    options = {"n_levels": 0, "n_samples": 0, "gap": 0.5, "n_gains": 2, **BAND}
    result = dcd.compare_droop_ac(net, None, **options)
    assert result.table.cost.isna().tolist() == [False, True, True, False, False]
    assert result.notes[0].startswith("max_cost: droop_ac, index 7")
    with pytest.raises(dcd.InvalidNet, match="low: must be given"):
        dcd.compare_droop_ac(net, None, **BAND)


def test_plots_and_workbooks(compared, tmp_path):
    net, scenarios, result = compared
    design, evaluation = result.designs["free"], result.evaluations["levels", "traditional"]
    dispatch = dcd.dispatch_ac(net, scenarios, write=False)

    heights = [bar.get_height() for bar in result.plot().containers[0]]
    np.testing.assert_allclose(heights, result.table.excess_cost_percent["design"])
    np.testing.assert_allclose([bar.get_height() for bar in dispatch.plot().containers[0]], dispatch.p_mw[7])
    for quantity in ("p_mw", "q_mvar"):
        ax = design.plot(quantity=quantity)
        ax.figure.canvas.draw()
        line, points = ax.lines[:2]
        np.testing.assert_allclose(
            np.interp(-points.get_ydata(), -line.get_ydata(), line.get_xdata()), points.get_xdata()
        )
    ax = pyplot.subplots()[1]
    assert evaluation.plot(ax, "min_vm_pu") is ax
    assert ax.get_legend_handles_labels()[1] == ["Within the limits", "Breaks a limit", "Limit"]
    with pytest.raises(ValueError, match="quantity"):
        design.plot(quantity="volts")
    pyplot.close("all")

    small = dcd.compare_droop_ac(net, scenarios, **BAND, n_levels=0, n_samples=2, gap=0.5)
    for each, sheet, expected in (
        (small, "comparison", small.table.cost),
        (design, "scenarios", design.scenarios.cost),
        (dispatch, "scenarios", dispatch.scenarios.cost),
        (evaluation, "scenarios", evaluation.scenarios.cost),
    ):
        each.to_excel(tmp_path / "result.xlsx")
        np.testing.assert_allclose(pd.read_excel(tmp_path / "result.xlsx", sheet).cost, expected)
