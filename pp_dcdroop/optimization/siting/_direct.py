"""Hand the whole mixed-integer model to a solver, as when the user names one or changes the model."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.errors import Infeasible, SolverFailed
from pp_dcdroop.optimization._branch_flow import values
from pp_dcdroop.optimization._run import Run
from pp_dcdroop.optimization.siting._model import build_model, objective_scale, read_design
from pp_dcdroop.optimization.siting._problem import Design, Problem

SCIP_OPTIONS = {"constraints/nonlinear/tightenlpfeastol": False, "numerics/feastol": 1e-7}
_SEARCH_SHARE = 0.9
"""Of the time that is left. The rest is for making the design hold in the exact power flow."""
_MARGIN = 1e-6
_AGREEMENT = 1e-4


def solve_relaxation(problem: Problem, run: Run) -> tuple[Any, float]:
    """The solved cone model, or None if it gave no solution, and the bound in MW."""
    model = build_model(problem)
    run.customize(model)
    outcome = run.solve(
        model, "scip_direct", time_limit_s=_SEARCH_SHARE * run.remaining_s, options=SCIP_OPTIONS
    )
    return model if outcome.has_solution else None, outcome.bound / objective_scale(problem)


def solve_customized(problem: Problem, run: Run) -> tuple[Design, float]:
    """A design that is a solution of the user's model and also an exact power flow, and the bound."""
    model, bound = solve_relaxation(problem, run)
    refusal = "no design holds the limits together with the constraints that `customize` adds"
    if bound == np.inf:
        raise Infeasible(refusal)
    if model is None:
        raise run.out_of_time()
    found = [_true_design(model, problem)]
    choices = {v.name: v.value for v in model.component_data_objects(pyo.Var) if v.is_integer()}
    _fix(model, choices)
    with suppress(SolverFailed):  # the user's constraints need not be conic
        if run.solve(model, "clarabel", own=True).status == "solved":
            found.append(_true_design(model, problem))

    for keep_choices in (True, False):
        designs = [design for design in found if design is not None]
        best = min(designs, key=lambda design: design.loss, default=None)
        if run.expired or (best and best.loss - pyo.value(model.loss_mw) <= _AGREEMENT * best.loss):
            break
        exact = build_model(problem, exact=True, margin=_MARGIN)
        run.customize(exact)
        _fix(exact, choices if keep_choices else {})
        limit_s = run.remaining_s / 2 if keep_choices else np.inf
        outcome = run.solve(exact, "scip_direct", time_limit_s=limit_s, options=SCIP_OPTIONS, own=True)
        if outcome.has_solution:
            found.append(_true_design(exact, problem))
    designs = [design for design in found if design is not None]
    if not designs:
        raise run.out_of_time() if run.expired else Infeasible(f"in the exact power flow, {refusal}")
    return min(designs, key=lambda design: design.loss), bound


def _fix(model: Any, choices: dict[str, float | None]) -> None:
    for variable in model.component_data_objects(pyo.Var):
        if (value := choices.get(variable.name)) is not None:
            variable.fix(round(value))


def _true_design(model: Any, problem: Problem) -> Design | None:
    """The model's design, if it holds the limits and the model's state is its power flow."""
    design, network = read_design(model, problem), problem.network
    if not design.feasible:
        return None
    vm = problem.solve(design.sites[None], design.output[None])["res_" + problem.tables.bus, "vm_pu"]
    modelled = np.sqrt(values(model.u, network.live.shape))[:, network.bus_node]
    same_loss = abs(pyo.value(model.loss_mw) - design.loss) <= 1e-3 * design.loss + 1e3 * problem.zero_mw
    return design if same_loss and not (np.abs(vm - modelled) > 0.1 * _AGREEMENT).any() else None
