"""The example routine against exhaustive search, and as a third party's: with public names only."""

import ast
import itertools
import runpy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_dcdroop as dcd
from pp_dcdroop import extend
from pp_dcdroop.extend import _registry, algebraic

from support import assert_inputs_equal, input_tables

SCRIPT = Path(__file__).parents[2] / "examples" / "cable_sizing.py"
TYPES = {"thin": (0.9, 0.07), "medium": (0.45, 0.12), "thick": (0.15, 0.25)}
PRICES = {"thin": 1.0, "medium": 1.7, "thick": 4.1}


@pytest.fixture
def size_cables(monkeypatch):
    monkeypatch.setattr(_registry, "_registered", dict(_registry._registered))
    return runpy.run_path(str(SCRIPT))["size_cables"]


def random_case(seed):
    """Five lines at 750 V, radial or with a loop, and two scenarios. Some have droop units, or an outage."""
    random, net = np.random.default_rng(seed), pp.create_empty_network()
    for name, (r, i) in TYPES.items():
        pp.create_std_type(net, {"r_ohm_per_km": r, "max_i_ka": i}, name, "line_dc")
    n = 5 if seed % 2 else 6
    pp.create_buses_dc(net, n, 0.75, min_vm_pu=0.95, max_vm_pu=1.02)
    ends = [(random.integers(k), k) for k in range(1, n)] + [(0, 4)] * (seed % 2)
    for k, (a, b) in enumerate(ends):
        length, parallel = random.uniform(0.1, 0.5), 1 + (k == 3)
        pp.create_line_dc_from_parameters(net, a, b, length, 1, 1, parallel=parallel, df=0.9, index=20 - k)
    pp.create_line_dc_from_parameters(net, 1, 3, 1, 1, 1, in_service=False, index=99)
    if seed % 3 == 2:
        dcd.create_droop_dc(net, 0, 1.01, r_droop_ohm=0.05)
    else:
        pp.create_source_dc(net, 0, 1.0)
    if seed % 3:
        dcd.create_droop_dc(net, 3, 1.0, droop_pu_per_mw=1.0, min_p_mw=0, max_p_mw=0.02)
    loads = random.uniform(0, [[0.03], [0.01], [0.01]], (3, n - 1))
    dcd.create_zip_loads_dc(net, range(1, n), *loads)
    dcd.create_sgen_dc(net, n - 1, 0.0)
    scenarios = dcd.scale_loads(net, [1.0, 0.3])
    scenarios["sgen_dc", "p_mw"] = pd.DataFrame({0: [0.0, random.uniform(0.02, 0.08)]})
    if seed % 4 == 3:
        scenarios["line_dc", "in_service"] = pd.DataFrame({16: [True, False]})
    return net, scenarios


def exhaustive(net, scenarios):
    """The least cost of all choices, each run on the batch power flow; inf if none holds the limits."""
    lines = net.line_dc[net.line_dc.in_service]
    picks = np.array(list(itertools.product(range(len(TYPES)), repeat=len(lines))))
    cases = {key: pd.concat([frame] * len(picks), ignore_index=True) for key, frame in scenarios.items()}
    for column, values in zip(("r_ohm_per_km", "max_i_ka"), np.transpose(list(TYPES.values())), strict=True):
        cases["line_dc", column] = pd.DataFrame(np.repeat(values[picks], 2, axis=0), columns=lines.index)
    batch = dcd.run_batch(net, cases)
    vm, loading = batch["res_bus_dc", "vm_pu"], batch["res_line_dc", "loading_percent"][lines.index]
    holds = ((vm >= 0.95) & (vm <= 1.02)).all(axis=1) & ~(loading > 100).any(axis=1)
    cost = np.array(list(PRICES.values()))[picks] @ (lines.length_km * lines.parallel).to_numpy()
    return cost[holds.to_numpy().reshape(-1, 2).all(axis=1)].min(initial=np.inf)


@pytest.mark.filterwarnings("ignore::pp_dcdroop.FailedScenariosWarning")
@pytest.mark.parametrize("seed", range(12))
def test_it_finds_what_exhaustive_search_finds(size_cables, seed):
    net, scenarios = random_case(seed)
    least = exhaustive(net, scenarios)
    if least == np.inf:
        with pytest.raises(dcd.Infeasible):
            size_cables(net, PRICES, scenarios, progress=False)
        return
    result = dcd.optimize(net, "size_cables", PRICES, scenarios, progress=False)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(least, rel=1e-9)
    lines = net.line_dc.drop(99)
    assert (lines.std_type.map(PRICES) * lines.length_km * lines.parallel).sum() == pytest.approx(least)
    assert dcd.violations(net).empty
    assert net.line_dc.r_ohm_per_km[99] == 1


def test_cables_that_are_too_thin_are_infeasible_and_the_net_stays(size_cables):
    net, _ = random_case(0)
    net.load_dc["scaling"] = 3.0
    before = input_tables(net)
    with pytest.raises(dcd.Infeasible):
        size_cables(net, {"thin": 1.0}, progress=False)
    assert_inputs_equal(net, before)


def test_what_it_does_not_model_is_refused_by_name(size_cables):
    net, _ = random_case(0)
    with pytest.raises(dcd.InvalidNet, match="prices"):
        size_cables(net, {"gold": 1.0})
    with pytest.raises(dcd.InvalidNet, match="scenarios"):
        size_cables(net, PRICES, {("line_dc", "max_i_ka"): pd.DataFrame({20: [0.1]})})
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    dcd.create_droop_dc(net, 2, r_droop_ohm=1.0, supply_bus=0, index=7)
    with pytest.raises(dcd.InvalidNet, match=r"droop_dc, index 7, column supply_bus: size_cables cannot"):
        size_cables(net, PRICES)


def test_it_is_short_and_uses_public_names_only():
    text, public = SCRIPT.read_text("utf-8"), {"dcd": dcd, "extend": extend, "algebraic": algebraic}
    used = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Attribute)]
    ours = [(node.value.id, node.attr) for node in used if getattr(node.value, "id", None) in public]
    assert ours
    assert [(module, name) for module, name in ours if name not in public[module].__all__] == []
    assert [node.attr for node in used if node.attr.startswith("_")] == []
    assert len(text.splitlines()) <= 110
