"""The program that `runopp_dc` gives its solvers, against the circuit's equations and finite differences."""

import numpy as np
import pandapower as pp
import pytest
from scipy.sparse import coo_matrix

import pp_dcdroop as dcd
from pp_dcdroop.extend import Run, SharingOptions, Study, excesses, law_pieces
from pp_dcdroop.optimization.opf_dc._formulation import OpfModel
from pp_dcdroop.optimization.opf_dc._objectives import add_costs, add_losses, add_sharing
from pp_dcdroop.optimization.opf_dc._routine import _SCOPE

from support.dc_opf import random_grid

OBJECTIVES = {
    "losses": add_losses,
    "cost": lambda model: add_costs(model, Run("test")),
    "sharing": lambda model: add_sharing(model, SharingOptions(), "source_dc"),
}


def model_of(seed=1, move_droop=False):
    """A leaky, rated and meshed grid with every kind of unit, one of them out of service."""
    net = random_grid(seed)
    buses, kv, mw = net.bus_dc.index, net.bus_dc.vn_kv.iloc[0], net.load_dc.p_dc_mw.sum()
    net.line_dc[["g_us_per_km", "max_i_ka"]] = 2e3 * mw / kv**2, mw / kv
    net.source_dc["max_i_ka"] = mw / kv
    curve = dcd.create_droop_curve(net, [0.97, 1, 1.04], p_mw=[0.3 * mw, 0.1 * mw, 0])
    dcd.create_droop_dc(net, buses[3], r_droop_ohm=1.0, in_service=False)
    dcd.create_droop_dc(net, buses[0], curve=curve)
    by_current = {"r_droop_ohm": 0.2 * kv**2 / mw, "i_set_ka": 0.01 * mw / kv, "max_p_mw": 0.15 * mw}
    dcd.create_droop_dc(net, buses[1], 1.01, **by_current)
    dcd.create_droop_dc(net, buses[4], 0.98, droop_pu_per_mw=0.3 / mw, p_set_mw=0.05 * mw, deadband_pu=0.005)
    dcd.create_sgen_dc(net, buses[2], 0.1 * mw, controllable=True, max_p_mw=mw, scaling=0.8)
    dcd.create_sgen_dc(net, buses[5], 0.1 * mw, scaling=0.5)
    pp.create_poly_cost(net, 40, "source_dc", 50, cp0_eur=3, cp2_eur_per_mw2=20 / mw)
    pp.create_poly_cost(net, 2, "droop_dc", 70)
    return OpfModel(Study(net, _SCOPE), move_droop)


@pytest.mark.parametrize("seed", range(3))
def test_the_rows_are_the_circuits_equations_at_any_voltages(seed):
    """With Ohm's law and the units' own rows met, what is left is the circuit's mismatch at each bus."""
    model = model_of(seed)
    program, units, solution = model.program, model.units, model.study.solve({})
    ((_, equations),) = solution.equations()
    free = np.setdiff1d(np.arange(len(model.v)), units.bus[units.is_source])
    balances = np.arange(len(model.v))
    for level in (0.95, 0.985, 1.0, 1.02, 1.06):
        vm = level + np.random.default_rng(seed).uniform(-0.01, 0.01, len(model.v))
        x, lines = model.point(solution), model.grid.lines
        x[model.v], x[model.f] = vm, (vm[lines.start] - vm[lines.end]) / model.r
        x[model.i[units.is_sgen]] = (x[model.p] / vm[units.bus])[units.is_sgen]
        laws = program.curves.row[: len(model.following)]
        x[model.i[model.following]] += program.constraints(x)[laws]
        mismatch_mw = (program.constraints(x) - program.row_low)[balances] * vm * model.base_mw
        expected = equations.residual(vm[None])[0]
        np.testing.assert_allclose(mismatch_mw[free], expected[free], atol=1e-11 * model.base_mw[0])


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_power_flow_is_a_point_of_the_program(objective):
    model = model_of(move_droop=True)
    goal, solution, units = OBJECTIVES[objective](model), model.study.solve({}), model.units
    x, held = model.point(solution), model.limits(model.inputs)
    assert goal.scale * model.program.objective(x) == pytest.approx(goal.measure(solution, 0), rel=1e-7)
    np.testing.assert_allclose(excesses(model.planned(x), held), excesses(solution, held), atol=1e-3)
    set_points = units.set_points_for(*model.unit_state(x))
    np.testing.assert_allclose(set_points[units.moves], units.own_set_points[units.moves], rtol=1e-9)


def test_the_pieces_of_the_laws_give_the_currents_of_the_power_flow():
    study = model_of().study
    solution, (edges, coefficients) = study.solve({}), law_pieces(study.circuit.dc, "droop_dc")
    vm = solution["res_bus_dc", "vm_pu"][0, study.inputs["droop_dc"]["bus_dc"]]
    a, b, c = coefficients[np.arange(len(vm)), (vm[:, None] > edges[:, 1:]).sum(axis=1)].T
    np.testing.assert_allclose(a + b * vm + c / vm, 0.38 * solution["res_droop_dc", "i_ka"][0], atol=1e-12)


@pytest.mark.parametrize(
    ("level", "objective"), [(0.96, "sharing"), (0.999, "losses"), (1.001, "cost"), (1.05, "sharing")]
)
def test_derivatives_match_finite_differences(level, objective):
    model = model_of()
    OBJECTIVES[objective](model)
    program = model.program
    random, n, m = np.random.default_rng(0), len(program.low), len(program.row_low)
    x, prices = random.normal(size=n), random.normal(size=m)
    x[model.voltages] = level

    def jacobian(x):
        return coo_matrix((program.jacobian(x), program.jacobian_places), (m, n)).toarray()

    def slopes(function):
        return np.array([function(x + step) - function(x - step) for step in 1e-6 * np.eye(n)]).T / 2e-6

    half = coo_matrix((program.lagrangian_hessian(x, prices, 0.7), program.hessian_places), (n, n)).toarray()
    assert not np.triu(half, 1).any()
    np.testing.assert_allclose(program.gradient(x), slopes(program.objective), atol=1e-4, rtol=1e-6)
    np.testing.assert_allclose(jacobian(x), slopes(program.constraints), atol=1e-6)
    numeric = slopes(lambda x: 0.7 * program.gradient(x) + prices @ jacobian(x))
    np.testing.assert_allclose(half + np.tril(half, -1).T, numeric, atol=1e-5, rtol=1e-6)
