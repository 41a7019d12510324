"""`runopp_dc` against reference tables, closed forms and a search that shares no code with it."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import pp_dcdroop as dcd

from support import empty_net
from support.dc_opf import CIGRE, TWO_SOURCE, cigre, example, random_grid, two_source


@pytest.mark.parametrize(("load_kw", "gamma", "limit_a", "volts", "amperes"), TWO_SOURCE)
def test_two_source_table(solver, load_kw, gamma, limit_a, volts, amperes):
    net = two_source(load_kw, limit_a)
    result = dcd.runopp_dc(net, "sharing", gamma=gamma, solver=solver)
    assert (result.status, result.solver) == ("optimal", solver)
    np.testing.assert_allclose(380 * net.source_dc.vm_pu, volts, atol=1e-4)
    np.testing.assert_allclose(1e3 * result.units.i_ka, amperes, atol=1e-4)
    expected = 100 * ((np.array(volts) - 380) ** 2).sum() + 2 * gamma * (amperes[0] - amperes[1]) ** 2
    assert result.objective == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize(("loads_kw", "volts"), CIGRE)
def test_cigre_table(solver, loads_kw, volts):
    result = dcd.runopp_dc(cigre(loads_kw), "sharing", gamma=1, solver=solver)
    assert result.status == "optimal"
    np.testing.assert_allclose(380 * result.units.vm_pu, volts, atol=1e-4)


def test_published_generator_sizes(solver):
    """The best three generators of the 69-bus feeder in Molina-Martin et al. (2021)."""
    net = example("dc_feeder_69")
    net.source_dc["controllable"] = False
    dcd.create_sgens_dc(net, [17, 61, 64], 0.0, controllable=True, min_p_mw=0, max_p_mw=1.2, scaling=0.5)
    result = dcd.runopp_dc(net, solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(4.147527e-3, rel=1e-6))
    np.testing.assert_allclose(net.res_sgen_dc.p_mw, [0.49246, 1.2, 0.57945], atol=2e-5)
    assert net.source_dc.vm_pu[0] == 1


def one_line(ohm=0.5, **load):
    net = empty_net()
    pp.create_buses_dc(net, 2, 0.4)
    net.bus_dc[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.05
    pp.create_line_dc_from_parameters(net, 0, 1, 1.0, ohm, np.nan)
    dcd.create_zip_load_dc(net, 1, **load)
    return net


@pytest.mark.parametrize(
    "law",
    [
        {"r_droop_ohm": 0.5, "i_set_ka": 0.005},
        {"r_droop_ohm": 0.5, "i_set_ka": 0.05, "deadband_pu": 0.02},
        {"droop_pu_per_mw": 3.0, "p_set_mw": 0.001, "deadband_pu": 0.01},
    ],
)
def test_set_point_of_a_droop_unit_lands_on_the_optimum(solver, law):
    net = one_line(p_mw=0.0082)  # 420 V, 20 A and 410 V
    dcd.create_droop_dc(net, 0, **law)
    assert dcd.runopp_dc(net, solver=solver).objective == pytest.approx(200e-6, rel=1e-7)
    dcd.runpp_droop(net)
    np.testing.assert_allclose(400 * net.res_bus_dc.vm_pu, [420, 410], atol=1e-5)


def test_a_resistor_wants_the_lowest_voltage(solver):
    net = one_line(g_siemens=0.05)
    pp.create_source_dc(net, 0)
    result = dcd.runopp_dc(net, solver=solver, min_vm_pu=0.95)
    assert result.status == "optimal"
    np.testing.assert_allclose(400 * net.res_bus_dc.vm_pu, [389.5, 380], atol=1e-5)


def test_a_line_limit_calls_on_the_dear_unit(solver):
    net = one_line(p_mw=0.02)
    net.line_dc[["max_i_ka", "max_loading_percent", "parallel", "r_ohm_per_km"]] = 0.02, 50.0, 2, 1.0
    pp.create_poly_cost(net, pp.create_source_dc(net, 0), "source_dc", 50, cp0_eur=3)
    pp.create_poly_cost(net, dcd.create_sgen_dc(net, 1, 0, controllable=True, min_p_mw=0), "sgen_dc", 90)
    result = dcd.runopp_dc(net, "cost", solver=solver)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.units.p_mw, [0.0084, 0.0118], rtol=1e-7)
    assert result.objective == pytest.approx(3 + 50 * 0.0084 + 90 * 0.0118)


def test_merit_order_on_one_bus(solver):
    """The quadratic unit runs until its marginal cost is 40, which holds the piecewise one on its knot."""
    net = empty_net()
    pp.create_bus_dc(net, 10.0, min_vm_pu=0.95, max_vm_pu=1.05)
    dcd.create_zip_load_dc(net, 0, 6.0)
    dcd.create_droops_dc(net, [0, 0, 0], droop_pu_per_mw=0.01, min_p_mw=0, max_p_mw=[1, 5, 5])
    pp.create_poly_cost(net, 0, "droop_dc", 10)
    pp.create_pwl_cost(net, 1, "droop_dc", [[0, 2, 20], [2, 5, 70]])
    pp.create_poly_cost(net, 2, "droop_dc", 10, cp2_eur_per_mw2=5)
    result = dcd.runopp_dc(net, "cost", solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(10 + 40 + 75))
    np.testing.assert_allclose(net.res_droop_dc.p_mw, [1, 2, 3], atol=1e-6)


def test_optimum_on_the_corner_of_a_curve(solver):
    """Raising the voltage saves losses, until the free unit's curve starts to fall at 1.02 pu."""
    net = one_line(p_mw=0.02)
    pp.create_poly_cost(net, pp.create_source_dc(net, 0), "source_dc", 50)
    dcd.create_droop_dc(net, 1, curve=dcd.create_droop_curve(net, [1.02, 1.03], p_mw=[0.01184, 0]))
    result = dcd.runopp_dc(net, "cost", solver=solver)
    np.testing.assert_allclose(400 * net.res_bus_dc.vm_pu, [418, 408], atol=1e-4)
    assert "droop_dc 0 counts as free" in result.notes[0]
    assert np.isnan(result.units.set_point["droop_dc", 0])


def test_limit_on_a_joint_in_a_loop_and_sources_that_share_a_bus(solver):
    net = empty_net()
    pp.create_buses_dc(net, 4, 0.4)
    pp.create_lines_dc_from_parameters(net, [0, 0, 2, 1], [1, 2, 1, 3], 1.0, [0, 0, 0, 0.1], np.nan)
    net.line_dc.loc[0, "max_i_ka"] = 0.02  # it carries two thirds
    dcd.create_zip_load_dc(net, 3, i_ka=0.1)
    for bus, price in ((0, 10), (0, 10), (3, 90)):
        pp.create_poly_cost(net, pp.create_source_dc(net, bus), "source_dc", price)
    result = dcd.runopp_dc(net, "cost", solver=solver, min_vm_pu=0.95, max_vm_pu=1.05)
    np.testing.assert_allclose(result.units.i_ka, [0.015, 0.015, 0.07], rtol=1e-7)


def test_limit_of_a_leaky_line_holds_at_its_sending_end(solver):
    net = one_line(p_mw=0.02)
    net.line_dc[["max_i_ka", "g_us_per_km"]] = 0.02, 1e4
    pp.create_poly_cost(net, pp.create_source_dc(net, 0), "source_dc", 10)
    pp.create_poly_cost(net, dcd.create_sgen_dc(net, 1, 0, controllable=True), "sgen_dc", 90)
    assert dcd.runopp_dc(net, "cost", solver=solver).status == "optimal"
    assert net.res_line_dc.i_from_ka[0] == pytest.approx(0.02, rel=1e-7)


def test_equal_optima_give_no_circulating_current(solver):
    net = one_line(p_mw=0.0082)
    pp.create_source_dc(net, 0)
    dcd.create_droop_dc(net, 0, r_droop_ohm=0.5, min_i_ka=0)
    np.testing.assert_allclose(dcd.runopp_dc(net, solver=solver).units.i_ka, 0.01, atol=1e-3)


def nodal_search(net, objective):
    """SLSQP on the dense nodal equations, with every bus voltage as a variable."""
    at, kv = net.bus_dc.index.get_indexer, net.bus_dc.vn_kv.iloc[0]
    n, lines, loads = len(net.bus_dc), net.line_dc, net.load_dc
    ends = np.eye(n)[at(lines.from_bus_dc)] - np.eye(n)[at(lines.to_bus_dc)]
    g, total = ends.T @ (ends * (kv**2 / lines.r_ohm_per_km.to_numpy())[:, None]), loads.p_dc_mw.sum()
    size, z, i = (loads[c].to_numpy() for c in ("p_dc_mw", "const_z_percent", "const_i_percent"))
    fed = at(net.source_dc.bus_dc)
    most = (net.source_dc.max_i_ka * kv).to_numpy()

    def given_i(v):
        u = v[at(loads.bus_dc)]
        return g @ v + np.bincount(at(loads.bus_dc), size * ((100 - z - i) / u + i + z * u) / 100, n)

    def value(v):
        p = (v * given_i(v))[fed]
        return v @ g @ v if objective == "losses" else net.poly_cost.cp1_eur_per_mw.to_numpy() @ p

    scale = total * (0.01 if objective == "losses" else 50)
    constraints = [
        {"type": "eq", "fun": lambda v: np.delete(given_i(v), fed) / total},
        {"type": "ineq", "fun": lambda v: np.append(most - given_i(v)[fed], given_i(v)[fed]) / total},
    ]
    options = {"ftol": 1e-12, "maxiter": 300}
    found = minimize(
        lambda v: value(v) / scale,
        np.ones(n),
        method="SLSQP",
        jac="3-point",
        bounds=[(0.9, 1.1)] * n,
        constraints=constraints,
        options=options,
    )
    return found.fun * scale


def priced_grid(seed):
    net = random_grid(seed)
    net.source_dc["min_i_ka"] = 0.0
    net.source_dc["max_i_ka"] = (
        np.array([0.4, 0.5, 0.9]) * net.load_dc.p_dc_mw.sum() / net.bus_dc.vn_kv.iloc[0]
    )
    for unit, price in zip(net.source_dc.index, (40, 50, 52), strict=True):
        pp.create_poly_cost(net, unit, "source_dc", price)
    return net


@pytest.mark.parametrize("objective", ["losses", "cost"])
@pytest.mark.parametrize("seed", range(4))
def test_meshed_zip_grids_against_a_nodal_search(solver, seed, objective):
    net = priced_grid(seed)
    result, reference = dcd.runopp_dc(net, objective, solver=solver, gap=1e-3), nodal_search(net, objective)
    assert result.objective == pytest.approx(reference, rel=1e-6)
    assert reference * (1 - 1e-3) <= result.bound <= reference * (1 + 1e-6)


def mixed_grid(seed):
    net = priced_grid(seed)
    mw, buses = net.load_dc.p_dc_mw.sum(), net.bus_dc.index
    curve = dcd.create_droop_curve(net, [0.97, 1.0, 1.04], p_mw=[0.3 * mw, 0.1 * mw, 0])
    dcd.create_droop_dc(net, buses[1], curve=curve)
    dcd.create_droop_dc(net, buses[2], droop_pu_per_mw=0.2 / mw, min_p_mw=0, max_p_mw=0.2 * mw)
    dcd.create_sgen_dc(net, buses[3], 0.05 * mw, controllable=seed % 2 == 1, min_p_mw=0, max_p_mw=0.1 * mw)
    net.source_dc[["min_i_ka", "max_i_ka"]] *= [np.nan, 4]
    return net


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.sampled_from(["losses", "sharing"]))
def test_no_nearby_or_random_set_points_beat_the_result_or_its_bound(seed, objective):
    net = mixed_grid(seed)
    links = [(40, 33), (33, 26)]
    options = {"links": links} if objective == "sharing" else {}
    result = dcd.runopp_dc(net, objective, **options)
    random, sources = np.random.default_rng(seed), net.source_dc
    moves = random.normal(size=(400, 3)) * np.logspace(-5, -2, 400)[:, None]
    vm = sources.vm_pu.to_numpy() + moves + random.normal(size=(400, 1)) * np.logspace(-5, -1, 400)[:, None]
    batch = dcd.run_batch(net, {("source_dc", "vm_pu"): pd.DataFrame(vm, columns=sources.index)}, threads=1)
    i_ka, buses = batch["res_source_dc", "i_ka"], batch["res_bus_dc", "vm_pu"]
    allowed = (buses.min(axis=1) >= 0.9) & (buses.max(axis=1) <= 1.1) & (i_ka <= sources.max_i_ka).all(axis=1)
    if objective == "losses":
        values = batch["res_line_dc", "pl_mw"].sum(axis=1)
    else:
        values = 100 * (((vm - 1) * 1e3 * net.bus_dc.vn_kv.iloc[0]) ** 2).sum(axis=1)
        values = values + sum(20 * (1e3 * (i_ka[a] - i_ka[b])) ** 2 for a, b in links)
    assert allowed.sum() > 10
    assert result.bound <= result.objective <= values[allowed].min() * (1 + 1e-6)
    assert (result.status == "optimal") == (result.gap <= 1e-5)


@pytest.mark.ipopt
@pytest.mark.parametrize("objective", ["losses", "cost", "sharing"])
@pytest.mark.parametrize("seed", range(3))
def test_cyipopt_and_casadi_give_the_same_answer(seed, objective, monkeypatch):
    pytest.importorskip("cyipopt")
    net = mixed_grid(seed)
    ipopt = dcd.runopp_dc(copy.deepcopy(net), objective)
    monkeypatch.setattr("pp_dcdroop.extend._ipopt.has_cyipopt", lambda: False)
    casadi = dcd.runopp_dc(net, objective)
    assert (ipopt.solver, ipopt.status) == ("ipopt", casadi.status)
    assert ipopt.objective == pytest.approx(casadi.objective, rel=1e-7)
    np.testing.assert_allclose(ipopt.buses.vm_pu, casadi.buses.vm_pu, atol=1e-5)


def test_a_slack_cone_proves_nothing(solver):
    """Paid to supply, the cone burns power in currents that do not exist."""
    net = one_line(p_mw=0.0082)
    pp.create_poly_cost(net, dcd.create_droop_dc(net, 0, r_droop_ohm=0.1, max_i_ka=0.1), "droop_dc", -50)
    result = dcd.runopp_dc(net, "cost", solver=solver)
    assert result.objective == pytest.approx(-50e-6 * (8200 + 0.5 * (8200 / 360) ** 2))
    assert result.bound <= result.objective
    assert result.status == "feasible"
    assert "No bound proves" in result.notes[-1]


@pytest.mark.parametrize("seed", range(3))
def test_sharing_is_proven_beside_a_fixed_generator(seed):
    net = random_grid(seed)
    dcd.create_sgen_dc(net, net.bus_dc.index[2], 0.2 * net.load_dc.p_dc_mw.sum())
    assert dcd.runopp_dc(net, "sharing").status == "optimal"
