"""Designs and bounds against exhaustive search on an independent power flow."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandapower.networks
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd
from pp_dcdroop.extend import Clock
from pp_dcdroop.optimization.siting import _local, _search
from pp_dcdroop.optimization.siting._cuts import make_cut
from pp_dcdroop.optimization.siting._relaxation import PlacementCone
from pp_dcdroop.optimization.siting._tree_bound import tree_bound

from support.siting import Grid, exhaustive, least_loss, random_grid, siting_study

KINDS = {
    "radial": {},
    "meshed": {"ties": 2},
    "resistors": {"impedance_share": 0.6},
    "periods": {"periods": 3},
    "ac": {"ac": True},
    "ac periods": {"ac": True, "periods": 2},
}


def agrees(grid, n_units, most, least=0.0, share=None, status="optimal", **options):
    total = np.inf if share is None else share * grid.load.real.sum() * grid.levels.max()
    best = exhaustive(grid, n_units, most, least, total)
    result = grid.site(n_units, most, min_p_mw=least, max_penetration=share, **options)
    grid.check(result)
    sizes = result.units.p_mw
    assert len(sizes) <= n_units and sizes.between(least, most).all() and sizes.sum() <= total * (1 + 1e-12)
    assert result.bound <= best * (1 + 1e-9)
    assert 0.97 * best <= result.objective <= best * (1 + 1e-5)
    assert result.status == status
    return result


def binding(grid, limit, most):
    """The grid with a limit that its optimum for two units breaks, but that another design holds."""
    free = grid.site(2, most)
    vm, i = grid.flow(grid.generation(free.units.bus, [free.units.p_mw]))
    mesh = np.array(list(product(np.linspace(0, most, 11), repeat=2)))
    others = [grid.flow(grid.generation(sites, mesh)) for sites in combinations(range(len(grid.load)), 2)]
    other_vm, other_i = (np.concatenate(part) for part in zip(*others, strict=True))
    if limit == "voltage":
        return replace(grid, min_vm=0.4 * vm.min() + 0.6 * other_vm.min(axis=(1, 2)).max()), free
    worst = i.max(axis=(0, 1))
    line = np.arange(len(worst)) == worst.argmax()
    return replace(grid, max_i=np.where(line, (worst + other_i.max(axis=1).min(axis=0)) / 2, 1e3)), free


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("seed", "least", "share"), [(0, 0, None), (1, 0, 0.4), (2, 0.45, None), (3, 0.2, 0.35)]
)
def test_random_grids(kind, seed, least, share):
    agrees(random_grid(seed, **KINDS[kind]), 2, 0.6, least, share)


@pytest.mark.parametrize("kind", ["radial", "meshed", "periods", "ac"])
@pytest.mark.parametrize("limit", ["voltage", "line"])
@pytest.mark.parametrize("seed", [4, 5])
def test_limits_that_bind(kind, limit, seed):
    grid, free = binding(random_grid(seed, **KINDS[kind]), limit, 0.9)
    result = agrees(grid, 2, 0.9)
    assert result.objective > free.objective * (1 + 1e-4)


@pytest.mark.parametrize("kind", ["meshed", "ac"])
def test_the_plain_model_agrees(kind):
    grid, _ = binding(random_grid(4, n=6, **KINDS[kind]), "voltage", 0.9)
    agrees(grid, 2, 0.9, solver="scip_direct")


def slack_grid():
    """A large unit helps under heavy load, but lifts the voltage in a light hour that weighs little."""
    lines = np.arange(3), np.arange(1, 4), np.full(3, 0.04)
    periods = {"levels": np.array([1, 0.1]), "available": np.ones(2), "weights": np.array([1, 0.01])}
    return Grid(*lines, np.array([0, 0.1, 0.1, 0.6]), max_vm=1.02, **periods)


@pytest.mark.parametrize("solver", [None, "scip_direct"])
def test_a_slack_cone_is_not_called_optimal(solver):
    result = agrees(slack_grid(), 1, 1.0, status="feasible", solver=solver)
    assert result.gap > 0.01 and "slack" in repr(result)
    assert result.scenarios.max_vm_pu.max() == pytest.approx(1.02, abs=1e-7)


def test_curtailment_meets_an_upper_limit_that_sizes_alone_cannot():
    grid = slack_grid()
    result = grid.site(1, 1.0, curtail=True)
    grid.check(result)
    alone = [
        replace(grid, levels=grid.levels[[t]], available=np.ones(1), weights=grid.weights[[t]])
        for t in (0, 1)
    ]
    best = min(sum(least_loss(period, [bus], 1.0) for period in alone) for bus in range(4))
    assert result.status == "optimal" and result.objective == pytest.approx(best, rel=1e-5)
    assert result.units.p_mw[0] == pytest.approx(result.output_mw.iloc[0, 0])
    assert result.scenarios.curtailed_mw[1] > 0.5


@pytest.mark.parametrize("seed", range(2))
def test_curtailment_within_a_total_agrees_with_the_plain_model(seed):
    grid = random_grid(seed, n=6, periods=2)
    options = {"curtail": True, "max_penetration": 0.7, "min_p_mw": 0.05}
    fast, plain = (grid.site(2, 0.5, solver=solver, **options) for solver in (None, "scip_direct"))
    grid.check(fast)
    assert fast.status == "optimal" and fast.objective == pytest.approx(plain.objective, rel=2e-5)


@pytest.mark.parametrize(
    "more",
    [{"current_share": 0.5, "impedance_share": 0.2}, {"droop_ohm": 0.03}, {"ac": True, "current_share": 1.0}],
)
@pytest.mark.parametrize("few", [400, 0])
def test_elements_beyond_the_cone(more, few, monkeypatch):
    monkeypatch.setattr(_local, "_FEW_PLACEMENTS", few)
    grid, _ = binding(random_grid(6, n=6, **more), "voltage", 0.7)
    assert "does not model" in repr(agrees(grid, 2, 0.7, status="feasible"))


@pytest.mark.parametrize("kind", KINDS)
def test_branching_finds_what_listing_does(kind, monkeypatch):
    grid = random_grid(7, n=16, **KINDS[kind])
    listed = grid.site(3, 0.3, max_penetration=0.7)
    monkeypatch.setattr(_search, "_LISTED", 5)
    monkeypatch.setattr(_search.PlacementSearch, "_descend", lambda *_: None)
    branched = grid.site(3, 0.3, max_penetration=0.7)
    assert listed.status == branched.status == "optimal"
    assert branched.objective == pytest.approx(listed.objective, rel=1e-5)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(list(KINDS)),
    most=st.sampled_from([0.15, 0.5, 1.2]),
    share=st.sampled_from([None, 0.5]),
    min_vm=st.sampled_from([0.5, 0.975]),
)
def test_no_cut_or_tree_bound_is_above_a_design(seed, kind, most, share, min_vm):
    grid = random_grid(seed, n=6, min_vm=min_vm, **KINDS[kind])
    net = grid.net()
    periods = {"scenarios": dcd.scale_loads(net, grid.levels), "weights": grid.weights}
    study = siting_study(net, 2, most, max_penetration=share, availability=grid.available, **periods)
    placements = np.array(list(combinations(range(6), 2)))
    true = np.array([least_loss(grid, sites, most, total=study.total_mw) for sites in placements])
    cone = PlacementCone(study, Clock())
    for sites in (None, placements[seed % 15], placements[true.argmin()]):
        relaxed = cone.solve(sites)
        cut = make_cut(cone, relaxed, Clock())
        assert (cut.bounds(placements) <= true * (1 + 1e-7)).all()
        if sites is not None:
            assert cut.bounds(sites[None])[0] == pytest.approx(relaxed.bound, rel=1e-5)
    ceiling = min(1.5 * true.min(), 1.0)
    tree = tree_bound(study, ceiling, Clock())
    assert (tree is None) == (kind == "meshed")
    if tree is not None:
        assert tree.least(np.zeros(0, int), np.arange(6), 2) <= true.min()
        for sites, loss in zip(placements[true < ceiling], true[true < ceiling], strict=True):
            assert (tree.room(loss)[sites] >= 0).all()
        for sites, loss in zip(placements[::4], true[::4], strict=True):
            assert tree.least(sites[:1], sites[1:], 2) <= loss


@pytest.mark.parametrize(("transformer_losses", "share"), [(True, 0.9), (False, 0.75)])
def test_the_tree_bound_is_close_below_the_optimum_behind_tapped_transformers(transformer_losses, share):
    """Losses that do not count say less about the voltages, so the bound is looser."""
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.trafo["vn_lv_kv"], net.trafo["pfe_kw"], net.trafo["i0_percent"] = [20.6, 19.9], 10.0, 0.1
    net.bus["min_vm_pu"] = 0.9
    best = dcd.site_generators(net, 2, 3, transformer_losses=transformer_losses, write=False)
    study = siting_study(net, 2, 3, transformer_losses=transformer_losses)
    tree = tree_bound(study, 1.2 * best.objective, Clock())
    assert share * best.objective < tree.least(np.zeros(0, int), np.arange(15), 2) <= best.objective
    assert (tree.room(best.objective)[best.units.bus] >= 0).all()
