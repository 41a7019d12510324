import math

import numpy as np
import pandas as pd
import pytest

import pp_dcdroop as dcd
from pp_dcdroop.optimization.allocation import _piecewise

from support.allocation import Reference, assert_holds_limits, random_grid


def piecewise(net, n_units, **options):
    return dcd.allocate_droop_dc(net, n_units, method="piecewise", time_limit_s=1e4, **options)


def mismatch_v(net):
    volts = 1e3 * net.bus_dc.vn_kv.iloc[0] * net.res_droop_dc.vm_pu.to_numpy()
    return np.abs(volts[:, None] - volts).sum() / 2


# From a separate solver on the exact equations. Without mismatch, the answer is the least rating.
@pytest.mark.parametrize(
    ("n_units", "k", "volts", "answer"),
    [
        (12, 1, 0, 2089.2),
        (11, 2, 0, 2494.79),
        (10, 2, 0, 3285.17),
        (9, 2, 0, 3778.17),
        (8, 2, 9.163, [1, 3, 4, 6, 7, 9, 11, 12]),
        (7, 2, 74.054, [1, 3, 6, 7, 9, 11, 12]),
        (6, 5, 35.470, [1, 4, 6, 8, 10, 12]),
    ],
)
def test_microgrid_table(n_units, k, volts, answer):
    net = dcd.networks.dc_microgrid_12()
    result = piecewise(net, n_units)
    assert (result.status, result.k) == ("optimal", k)
    assert result.objective == result.mismatch_v == pytest.approx(volts, abs=2e-3)
    assert result.mismatch_v == pytest.approx(mismatch_v(net), abs=1e-6)
    assert result.total_i_ka <= k * result.load_i_ka
    if volts:
        assert result.units.bus.tolist() == answer
    else:
        assert 1e3 * result.total_i_ka == pytest.approx(answer, rel=1e-5)
    assert result.units.error_percent.abs().max() < 0.35  # what the paper's reaches
    assert_holds_limits(net)


def test_microgrid_with_too_few_units_or_too_small_a_budget():
    with pytest.raises(dcd.Infeasible, match="more units"):
        piecewise(dcd.networks.dc_microgrid_12(), 5)
    with pytest.raises(dcd.Infeasible, match="a larger k"):
        piecewise(dcd.networks.dc_microgrid_12(), 7, k=1)


@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_exhaustive_search(seed):
    net = random_grid(seed, n=5, ties=seed % 2, limits=seed == 2, generators=seed == 3)
    reference = Reference(net)
    least, perfect = reference.least_uneven(2), reference.least_perfect(2)
    result = piecewise(net, 2, write=False)
    assert result.status == "optimal" and result.k == math.ceil(least / reference.i_load)
    # A budget between the least that works and that of perfect sharing leaves some mismatch.
    budget = (least + perfect) / 2
    best = reference.least_uneven(2, budget)
    result = piecewise(net, 2, k=budget / reference.i_load)
    assert result.status == "optimal" and result.bound <= best * (1 + 1e-5)
    assert result.mismatch_v == pytest.approx(best, rel=0.01) and best > 0.1
    assert_holds_limits(net)


def test_scenarios_agree_with_a_scan_of_both_ratings():
    net = random_grid(1, n=4)
    reference, candidates = Reference(net), [10, 19]
    scaling = pd.DataFrame([[1, 1, 1], [0.2, 1.2, 0.3], [1.1, 0.1, 0.6]], ["a", "b", "c"], net.load_dc.index)
    weights = pd.Series({"c": 5.0, "a": 1.0, "b": 2.0})
    scenarios = {("load_dc", "scaling"): scaling}
    cap = 0.9 * reference.i_load
    options = {"candidates": candidates, "scenarios": scenarios, "weights": weights, "max_i_ka": cap / 1e3}
    result = piecewise(net, 2, k=1.6, **options)

    ratings = np.stack(np.meshgrid(*[np.linspace(1, cap, 150)] * 2), axis=-1).reshape(-1, 2)
    ratings = ratings[ratings.sum(axis=1) <= 1.6e3 * result.load_i_ka]
    scanned, loads = np.zeros(len(ratings)), net.load_dc.p_dc_mw.copy()
    for name, row in scaling.iterrows():
        net.load_dc["p_dc_mw"] = loads * row
        case = Reference(net)
        v = case.drooping([0, 3], ratings, 1.0)
        scanned += np.where(case.room(v).min(axis=1) >= 0, weights[name] * np.abs(v[:, 0] - v[:, 3]), np.inf)
        assert result.scenarios.mismatch_v[name] == pytest.approx(
            mismatch_v(assert_holds_limits(net)), abs=1e-9
        )
    assert result.status == "optimal" and result.bound <= scanned.min()
    assert 0.97 * scanned.min() < result.mismatch_v <= scanned.min()
    assert result.mismatch_v == pytest.approx((result.scenarios.mismatch_v * weights).sum())


def test_of_equal_mismatch_the_least_rating_is_taken():
    net = random_grid(2, n=4)
    result = piecewise(net, 1, k=20, scenarios=dcd.scale_loads(net, [0.5, 1.0]))
    assert result.mismatch_v == 0
    assert 1e3 * result.total_i_ka == pytest.approx(Reference(net).least_perfect(1), rel=1e-4)


def test_line_outage_as_a_scenario_and_reserve():
    net = random_grid(4, n=4, ties=0)
    dcd.create_zip_loads_dc(net, net.bus_dc.index, 0.002)
    outage = {("line_dc", "in_service"): pd.DataFrame({0: [True, False]})}
    with pytest.raises(dcd.Infeasible):
        piecewise(net, 1, scenarios=outage)
    piecewise(net, 2, scenarios=outage, reserve=0.2)
    assert_holds_limits(net, 1.2)
    net.line_dc.loc[0, "in_service"] = False
    assert assert_holds_limits(net, 1.2).res_bus_dc.vm_pu.notna().all()


def test_own_loads_beyond_the_scenarios_are_noted():
    net = random_grid(2, n=4)
    result = piecewise(net, 1, scenarios=dcd.scale_loads(net, [0.05, 0.1]))
    assert "With the net's own loads there is no operating point" in " ".join(result.notes)
    assert len(net.droop_dc) == 1 and not net.converged


def test_no_model_is_built_that_is_too_large_to_solve(monkeypatch):
    monkeypatch.setattr(_piecewise, "_MOST_TERMS", 0)
    monkeypatch.setattr(_piecewise.MismatchSearch, "build", None)
    net = random_grid(2, n=4)
    result = piecewise(net, 2, k=20, scenarios=dcd.scale_loads(net, [0.5, 1.0]))
    assert "too large to solve" in " ".join(result.notes) and "inf" not in " ".join(result.notes)
    assert_holds_limits(net)


def test_a_small_mismatch_without_a_proof_is_not_optimal():
    net = random_grid(1, n=4)
    scaling = pd.DataFrame([[1, 1, 1], [1, 0.998, 1]], columns=net.load_dc.index)
    cap = 0.9e-3 * Reference(net).i_load
    options = {"candidates": [10, 19], "scenarios": {("load_dc", "scaling"): scaling}, "max_i_ka": cap}
    result = piecewise(net, 2, k=1.6, **options)
    assert result.mismatch_v > 1e-4 and result.bound == 0
    assert (result.status, result.gap) == ("feasible", 1)
    assert "no proof was sought" in " ".join(result.notes)
