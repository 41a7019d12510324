"""The sizing of given sites: its derivatives, and the estimate that spares most of its work."""

from itertools import product

import numpy as np
import pandapower.networks
import pytest

import pp_dcdroop as dcd
from pp_dcdroop.optimization.siting import _local
from pp_dcdroop.optimization.siting._placements import least_quadratic

from support.siting import random_grid, siting_study


def limited_source():
    net = random_grid(1, ties=2, current_share=0.4, max_i=1.0).net()
    net.source_dc["max_i_ka"] = 1.0
    dcd.create_sgen_dc(net, 3, 0.05)
    return net


def behind_transformers():
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.bus["min_vm_pu"] = 0.9
    return net


NETS = {
    "source": limited_source,
    "droop": lambda: random_grid(2, droop_ohm=0.03, max_i=1.0).net(),
    "ac": behind_transformers,
}


@pytest.mark.parametrize("curtail", [False, True])
@pytest.mark.parametrize("kind", NETS)
def test_the_derivatives_agree_with_finite_differences(kind, curtail):
    net = NETS[kind]()
    periods = {"scenarios": dcd.scale_loads(net, [1, 0.6, 0.8]), "weights": [1, 2, 3]}
    study = siting_study(
        net, 2, 5, max_penetration=0.9, availability=[0.9, 0, 0.5], curtail=curtail, **periods
    )
    sizing = _local.UnitSizing(
        study, study.replay(np.array([5, 2]), study.typical_mw * np.array([0.11, 0.2]))
    )
    x, step = sizing.start, 1e-5
    moving = np.flatnonzero(sizing.at(x).excess > -0.99)[::-1]
    gradient, rows = sizing.at(x).slopes(moving)
    assert len(x) == (6 if curtail else 2) and np.abs(rows[:-5]).max() > 0.01
    for k, nudge in enumerate(step * np.eye(len(x))):
        up, down = sizing.at(x + nudge), sizing.at(x - nudge)
        assert gradient[k] == pytest.approx((up.objective - down.objective) / (2 * step), rel=1e-4, abs=1e-6)
        slopes = (up.excess - down.excess)[moving] / (2 * step)
        np.testing.assert_allclose(rows[:, k], slopes, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_no_sizes_are_better_than_the_least_of_a_quadratic(seed):
    random = np.random.default_rng(seed)
    root, slope = random.normal(size=(3, 2 + seed % 2)), random.normal(size=3) - 1
    curvature, least, total = root @ root.T, 0.1 * (seed % 3), [np.inf, 0.7, 1.5, 2.5][seed % 4]
    x = least_quadratic(curvature, slope, least, 1.0, total)
    mesh = np.array(list(product(np.linspace(least, 1, 21), repeat=3)))
    points = np.vstack([x, mesh[mesh.sum(axis=1) <= total]])
    values = (points * (points @ curvature / 2 + slope)).sum(axis=1)
    assert least <= x.min() and x.max() <= 1 and x.sum() <= total + 1e-9
    assert values[0] <= values.min() + 1e-5


@pytest.mark.parametrize(("seed", "curtail"), [(0, False), (1, True), (2, False)])
def test_the_estimate_passes_over_no_better_sites_where_droop_units_saturate(seed, curtail, monkeypatch):
    grid = random_grid(seed, n=5, periods=2, current_share=0.3)
    net = grid.net()
    dcd.create_droop_dc(net, 4, droop_pu_per_mw=0.02, deadband_pu=0.002, min_p_mw=-0.05, max_p_mw=0.1)
    options = {"scenarios": dcd.scale_loads(net, grid.levels), "availability": grid.available}
    options |= {"curtail": curtail, "max_penetration": 0.8, "write": False}
    quick = dcd.site_generators(net, 2, 0.5, **options)
    monkeypatch.setattr(_local, "_FIT_STEPS", ())
    monkeypatch.setattr(_local.SiteMoves, "add_greedily", lambda _: None)
    assert quick.objective <= dcd.site_generators(net, 2, 0.5, **options).objective * (1 + 1e-6)
