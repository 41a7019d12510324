import _thread
import sys
import time
import traceback
from math import inf, sqrt

import numpy as np
import pyomo.environ as pyo
import pytest

import pp_dcdroop as dcd
from pp_dcdroop.extend._conic import solve_conic
from pp_dcdroop.extend._matrices import matrices
from pp_dcdroop.extend._run import Run


def model(objective, *constraints, domain=pyo.NonNegativeReals):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(domain=domain, bounds=(0, 10)) for _ in range(3))
    m.rules = pyo.ConstraintList()
    for constraint in constraints:
        m.rules.add(constraint(m))
    m.objective = pyo.Objective(expr=objective(m))
    return m


def market_split():
    """Far too hard to finish, with a solution at hand."""
    a = np.random.default_rng(0).integers(0, 100, (7, 60)).tolist()
    m = pyo.ConcreteModel()
    m.x, m.short = pyo.Var(range(60), domain=pyo.Binary, initialize=0), pyo.Var(range(7), bounds=(0, None))
    m.rows = pyo.Constraint(
        range(7), rule=lambda m, i: sum(c * m.x[j] for j, c in enumerate(a[i])) + m.short[i] == sum(a[i]) // 2
    )
    m.objective = pyo.Objective(expr=sum(m.short.values()))
    return m


@pytest.mark.parametrize("solver", ["highs", "scip_direct", "scip_persistent"])
def test_an_integer_model_quietly(solver, capfd):
    m = model(lambda m: 1 + 2 * m.x + 3 * m.y, lambda m: 2 * m.x + 4 * m.y >= 5, domain=pyo.Integers)
    outcome = Run("test", solver=solver).solve(m, "clarabel")
    assert outcome == ("solved", pytest.approx(6), pytest.approx(6)) and (m.x.value, m.y.value) == (1, 1)
    m.rules.add(m.x + m.y <= 1)
    assert Run("test", solver=solver).solve(m, "clarabel") == ("infeasible", None, inf)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", ["highs", "scip_direct", "clarabel"])
def test_a_quadratic_objective(solver):
    m = model(lambda m: m.x**2 + m.x * m.y + 2 * m.y**2 + 1, lambda m: m.x + m.y == 4)
    outcome = Run("test", gap=0).solve(m, solver)
    assert outcome.objective == pytest.approx(15, rel=1e-6) and m.x.value == pytest.approx(3, abs=2e-3)


@pytest.mark.parametrize(
    ("cone", "most"),
    [
        (lambda m: 4 * m.x**2 <= 2 * m.y * m.z, sqrt(3)),
        (lambda m: 9 * m.y**2 >= m.x**2, 6),
        (lambda m: 2 * m.x**2 <= m.y + 3, sqrt(2.5)),
        (lambda m: 4 * m.x**2 <= 9, 1.5),
    ],
)
def test_each_form_of_cone(cone, most):
    m = model(lambda m: -m.x, cone, lambda m: m.y <= 2, lambda m: m.z <= 3)
    outcome = Run("test").solve(m, "clarabel")
    assert (m.x.value, -outcome.bound) == pytest.approx((most, most), rel=1e-6)


def test_prices_are_slopes():
    m = model(lambda m: m.x**2 - 3 * m.y - m.z, lambda m: m.x >= 2, lambda m: m.y == 1)
    form = matrices(m)
    found = solve_conic(form)
    np.testing.assert_allclose(found.row_price[form.at(m.rules.values())], [4, -3], rtol=1e-6)
    assert found.column_price[form.at([m.z])] == pytest.approx(-1)


@pytest.mark.parametrize(
    ("solver", "m", "text"),
    [
        ("highs", model(lambda m: m.x, lambda m: m.x**2 <= 1), "quadratic constraints"),
        ("highs", model(lambda m: m.x**2, domain=pyo.Integers), "integers and a quadratic"),
        ("clarabel", model(lambda m: m.x, domain=pyo.Integers), "integer"),
        ("clarabel", model(lambda m: m.x, lambda m: m.x**2 >= 1), "cone"),
        ("clarabel", model(lambda m: m.x, lambda m: m.x**2 == m.y), "convex"),
        ("clarabel", model(lambda m: pyo.sin(m.x)), "neither linear"),
        ("no_such_solver", model(lambda m: m.x), "knows no solver"),
    ],
)
def test_a_solver_that_will_not_do(solver, m, text):
    with pytest.raises(dcd.SolverFailed, match=f"{text}.*scip_direct"):
        Run("test").solve(m, solver)


@pytest.mark.parametrize("solver", ["highs", "scip_direct"])
def test_the_time_limit_stops_a_solve_that_reports_progress(solver):
    seen = []
    with Run("test", time_limit_s=1, progress=lambda *pair: seen.append(pair)) as run:
        assert run.solve(market_split(), solver, warm_start=True).status == "stopped"
    assert seen[0] == (0, 1) and seen == sorted(seen)


@pytest.mark.parametrize("solver", ["highs", "scip_direct"])
def test_ctrl_c_stops_the_solver(solver):
    def solving():
        """Whether any thread is at work for a pool. This model would keep it so for hours."""
        stacks = map(traceback.extract_stack, sys._current_frames().values())
        return any(f.name == "run" and "futures" in f.filename for stack in stacks for f in stack)

    def press(*_):
        if solving():
            _thread.interrupt_main()

    run = Run("test", time_limit_s=60, progress=press)
    with pytest.raises(KeyboardInterrupt):
        run.solve(market_split(), solver)
    assert not run.cut_short
    time.sleep(0.1)
    assert not solving()


@pytest.mark.parametrize(
    ("objective", "bound", "status", "reported"),
    [
        (1.0, 1 - 9e-6, "optimal", 1 - 9e-6),
        (1.0, 1 - 2e-5, "feasible", 1 - 2e-5),
        (-2.0, -2.1, "feasible", -2.1),
        (1.0, 1 + 1e-7, "optimal", 1.0),
        (1.0, 1.01, "feasible", -inf),
        (1.0, float("nan"), "feasible", -inf),
        (0.0, 0.0, "optimal", 0.0),
    ],
)
def test_only_a_bound_that_fits_proves_an_optimum(objective, bound, status, reported):
    verdict = Run("test").verdict(objective, bound)
    assert (verdict["status"], verdict["bound"]) == (status, reported)


def test_scip_survives_many_nonlinear_solves_in_one_process():
    """It numbers each thread that takes a derivative, and has room for only so many."""
    for k in range(80):
        model = pyo.ConcreteModel()
        model.x = pyo.Var(range(2), bounds=(0.1, 10))
        model.product = pyo.Constraint(expr=model.x[0] * model.x[1] >= 1 + k)
        model.cost = pyo.Objective(expr=model.x[0] + model.x[1] ** 2)
        outcome = Run("test", progress=False).solve(model, "scip_direct", gap=0.5)
        assert outcome.objective >= 3 * ((1 + k) / 2) ** (2 / 3) - 1e-4
