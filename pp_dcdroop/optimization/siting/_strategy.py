"""Choose the method that suits a problem, and say what stands in the way if it finds no design."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np

from pp_dcdroop.extend import DcDroopError, Infeasible, Run, SolverFailed, breaches, describe, none_found
from pp_dcdroop.optimization.siting._direct import solve_customized, solve_relaxation
from pp_dcdroop.optimization.siting._local import better, greedy, improve, sized
from pp_dcdroop.optimization.siting._model import build_model, read_design
from pp_dcdroop.optimization.siting._oversize import oversize_bound
from pp_dcdroop.optimization.siting._problem import Design, Problem
from pp_dcdroop.optimization.siting._relaxation import Relaxation
from pp_dcdroop.optimization.siting._search import Search, fits
from pp_dcdroop.optimization.siting._sizing import best_sizes, tidy
from pp_dcdroop.optimization.siting._tree_bound import TreeBound

_BUILD_S = 4e-4
"""Generous seconds to build and solve the model, for each node and scenario. That cannot be interrupted."""
_LARGEST_MODEL = 300_000
_WIDER, _WIDENINGS = 30.0, 3
"""The factor by which the sizes searched grow if they are too small, and how often."""
_HEADROOM = 1.001
"""The tree bounds designs up to this factor above the best, so that a bound that is too high shows."""
_SLACK = (
    "The cone is slack: it meets an upper limit by burning power in the lines, which the grid cannot do. "
    "The design holds the limits in the exact power flow, but the bound is the cone's."
)
_INEXACT = (
    "The cone does not model every element exactly (constant-current loads, droop units). "
    "The design comes from a search on the exact power flow, and the bound is not tight."
)


def find_design(problem: Problem, run: Run) -> tuple[Design, float]:
    """A design that holds the limits, and a lower bound on the losses of all that do."""
    best: Design | None = None
    for left in range(_WIDENINGS, -1, -1):
        found, bound = solve_customized(problem, run) if run.customized else _search(problem, run)
        best = min(filter(None, (best, found)), key=lambda design: design.rank, default=None)
        if problem.max_mw >= problem.allowed_mw:
            least = inf
            break
        least = oversize_bound(problem, run) if _can_model(problem, run) else 0.0
        cramped = best is None or not best.feasible or (best.size > 0.99 * problem.max_mw).any()
        if least >= bound or not cramped or not left or run.expired:
            break
        problem = replace(problem, max_mw=min(_WIDER * problem.max_mw, problem.allowed_mw))
    if best is None or not best.feasible:
        raise _no_design(problem, run, best, proven=min(bound, least) == inf)
    if least < bound and not run.proves(best.loss, least, problem.zero_mw):
        run.notes.append(
            f"Units above {problem.max_mw:.4g} MW were neither tried nor ruled out: "
            "a max_p_mw below that gives a tighter bound."
        )
    return best, max(min(bound, least), 0.0)


def _can_model(problem: Problem, run: Run) -> bool:
    size = problem.network.live.size
    return size <= _LARGEST_MODEL and size * _BUILD_S <= run.remaining_s


def _search(problem: Problem, run: Run) -> tuple[Design, float]:
    """The best design with sizes up to `max_mw`, or else the closest, and a bound for all of that size."""
    best = greedy(problem, run)
    if not best.feasible:
        _refuse_surplus(problem)
    bound, slack = 0.0, False
    if run.solver is not None:
        model = build_model(problem)
        solved, bound = solve_relaxation(problem, run, model)
        if solved:
            found = read_design(model, problem)
            best, slack = better(best, best_sizes(problem, found, run)), not found.feasible
        if bound < inf and (not problem.exact_cone or (slack and best.loss > bound * (1 + run.gap))):
            best = improve(problem, best, run)
    elif not _can_model(problem, run):
        run.notes += [] if run.expired else ["The exact search needs more time or memory than is at hand."]
        best, bound = _search_locally(problem, best, run)
    elif problem.exact_cone and fits(problem):
        search = Search(problem, run, best)
        search.explore()
        best, bound, slack = search.best, search.bound, search.slack
    else:
        bound = Relaxation(problem, run).solve().solution.bound
        if bound < inf:
            best, least = _search_locally(problem, best, run)
            bound = max(bound, least)
        if problem.exact_cone:
            run.notes.append("The grid is too large for the exact search: the design is a local optimum.")
    if not best.feasible:
        return best, bound
    best, bound = tidy(problem, best), max(bound, 0.0)
    if best.loss - bound > max(run.gap * best.loss, problem.zero_mw):
        run.notes += [_INEXACT] if not problem.exact_cone else [_SLACK] if slack else []
    return best, bound


def _search_locally(problem: Problem, best: Design, run: Run) -> tuple[Design, float]:
    """On a feeder, the tree gives a bound and a good start."""
    bound, count = 0.0, problem.unit_counts[-1]
    tree = TreeBound.of(problem, _HEADROOM * best.loss) if best.feasible and not run.expired else None
    if tree is not None:
        bound = tree.least(np.zeros(0, np.int64), np.arange(len(problem.candidates)), count, run)
        if not run.expired:
            best = better(best, sized(problem, tree.best_sites(bound, count), run))
    return improve(problem, best, run), bound


def _refuse_surplus(problem: Problem) -> None:
    """Generators raise a DC grid's voltages and relieve its sources, so they cannot mend those upper limits.

    The cone would not tell: it can burn the surplus.
    """
    surplus = {("bus_dc", "max_vm_pu"), ("source_dc", "min_i_ka")}
    broken = breaches(problem.before, problem.tables.limits(problem.inputs))
    found = [breach for breach in broken if (breach.table, breach.column) in surplus]
    if found:
        state = describe(found, problem.labels)
        raise Infeasible(
            f"no design holds the limits: without new units, {state}, and they would add to that"
        )


def _no_design(problem: Problem, run: Run, closest: Design | None, *, proven: bool) -> DcDroopError:
    limits = "the limits" + " together with the constraints that `customize` adds" * run.customized
    cause = "" if closest is None else _likely_cause(problem, closest)
    if proven:
        return Infeasible(f"no design holds {limits}. {cause}".strip())
    if run.expired:
        return SolverFailed(f"{run.out_of_time()}. {cause}".strip())
    return none_found(f"no design that was tried holds {limits} in the exact power flow", cause)


def _likely_cause(problem: Problem, closest: Design) -> str:
    solution = problem.solve(closest.sites[None], closest.output[None])
    if solution.converged.all():
        cause = describe(breaches(solution, problem.tables.limits(solution.inputs)), problem.labels)
    else:
        row = int(solution.converged.argmin())
        when = f"in scenario {problem.labels[row]}, " if len(problem.labels) > 1 else ""
        cause = f"{when}{solution.error(row)}"
    size, used_up = closest.size, []
    if len(size) == problem.n_units:
        used_up.append("n_units")
    if size.sum() >= problem.total_mw * (1 - 1e-6) or problem.total_mw < problem.min_mw:
        used_up.append("max_penetration")
    elif (size >= problem.allowed_mw * (1 - 1e-6)).any():
        used_up.append("max_p_mw")
    if problem.min_mw and (size <= problem.min_mw * (1 + 1e-6)).any():
        used_up.append("min_p_mw")
    units = f"units at {sorted(problem.buses[closest.sites].tolist())}" if len(size) else "no units"
    text = f"The likely cause: in the closest design found, with {units}, {cause}."
    return text + (f" That design is at its {' and '.join(used_up)}." if used_up else "")
