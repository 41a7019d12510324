"""Hand the whole mixed-integer model to a solver, as when the user names one or changes the model."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.extend import Array, Run, SolverFailed
from pp_dcdroop.extend.algebraic import ACCURATE_SCIP, Rules, values
from pp_dcdroop.optimization.siting._model import build_model, design_state, objective_scale, read_design
from pp_dcdroop.optimization.siting._problem import Design, Problem

SCIP_OPTIONS = ACCURATE_SCIP
_SEARCH_SHARE = 0.9
"""Of the time that is left. The rest is for making the design hold in the exact power flow."""
_MARGIN = 1e-6
_AGREEMENT = 1e-4


def solve_relaxation(problem: Problem, run: Run, model: Any) -> tuple[bool, float]:
    """Whether the cone model has been given a solution, and the bound in MW."""
    outcome = run.solve(
        model, "scip_direct", time_limit_s=_SEARCH_SHARE * run.remaining_s, options=SCIP_OPTIONS
    )
    return outcome.has_solution, outcome.bound / objective_scale(problem)


def solve_customized(problem: Problem, run: Run) -> tuple[Design | None, float]:
    """The best design found whose exact power flow obeys the user's rules, and the bound."""
    model = build_model(problem)
    rules = run.customize(model)
    assert rules is not None
    found = [problem.empty if _obeys(model, rules, problem, problem.empty) else None]
    solved, bound = solve_relaxation(problem, run, model)
    if not solved:
        if found[0] is None and bound < np.inf:
            text = "the solver found no design, which is no proof that there is none"
            raise run.out_of_time() if run.late else SolverFailed(text)
        return found[0], bound
    found.append(_true_design(model, rules, problem))
    choices = {v.name: v.value for v in model.component_data_objects(pyo.Var) if v.is_integer()}
    _fix(model, choices)
    with suppress(SolverFailed):  # the user's constraints need not be conic
        if run.solve(model, "clarabel", own=True).status == "solved":
            found.append(_true_design(model, rules, problem))

    def best() -> Design | None:
        return min(filter(None, found), key=lambda design: design.loss, default=None)

    for keep_choices in (True, False):
        design = best()
        if run.expired or (design and design.loss - pyo.value(model.loss_mw) <= _AGREEMENT * design.loss):
            break
        exact = build_model(problem, exact=True, margin=_MARGIN)
        exact_rules = run.customize(exact)
        assert exact_rules is not None
        _fix(exact, choices if keep_choices else {})
        limit_s = run.remaining_s / 2 if keep_choices else np.inf
        outcome = run.solve(exact, "scip_direct", time_limit_s=limit_s, options=SCIP_OPTIONS, own=True)
        if outcome.has_solution:
            found.append(_true_design(exact, exact_rules, problem))
    return best(), bound


def _fix(model: Any, choices: dict[str, float | None]) -> None:
    for variable in model.component_data_objects(pyo.Var):
        if (value := choices.get(variable.name)) is not None and not variable.fixed:
            variable.fix(round(value))


def _voltages(problem: Problem, design: Design) -> Array:
    return problem.solve(design.sites[None], design.output[None])["res_" + problem.tables.bus, "vm_pu"]


def _obeys(model: Any, rules: Rules, problem: Problem, design: Design) -> bool:
    return design.feasible and rules.admit(design_state(model, problem, design, _voltages(problem, design)))


def _true_design(model: Any, rules: Rules, problem: Problem) -> Design | None:
    """The model's design, if it holds the limits and the rules, and the model's state is its power flow."""
    design, network = read_design(model, problem), problem.network
    if not _obeys(model, rules, problem, design):
        return None
    apart = _voltages(problem, design) - np.sqrt(values(model.u, network.live.shape))[:, network.bus_node]
    same_loss = abs(pyo.value(model.loss_mw) - design.loss) <= 1e-3 * design.loss + 1e3 * problem.zero_mw
    return design if same_loss and not (np.abs(apart) > 0.1 * _AGREEMENT).any() else None
