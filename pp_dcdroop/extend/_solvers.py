"""The one place that hands Pyomo models to solvers. Routines come here through `Run.solve`.

SCIP, HiGHS and Clarabel are started here and not by Pyomo, whose calls would block Ctrl-C and swallow the
progress bar.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import inf, isfinite
from time import monotonic
from typing import Any, Literal, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy import sparse

from pp_dcdroop.errors import SolverFailed
from pp_dcdroop.extend._clock import NEARLY_ALL, Clock, TimeUp
from pp_dcdroop.extend._matrices import Unsuitable, matrices
from pp_dcdroop.extend._watch import watched

_BUNDLED = '"scip_direct" (any model), "highs" (linear) and "clarabel" (conic, no integers) are installed'
ACCURATE_SCIP = {"constraints/nonlinear/tightenlpfeastol": False, "numerics/feastol": 1e-7}
"""Options for a solution that is to be taken as it is."""


class Request(NamedTuple):
    clock: Clock
    gap: float
    warm_start: bool
    options: dict[str, Any]

    @property
    def remaining_s(self) -> float:
        return min(self.clock.remaining_s, 1e9)

    def should_stop(self) -> bool:
        return self.clock.expired


class Outcome(NamedTuple):
    """How a solve ended: "solved" to its gap, "stopped" at a limit, proven "infeasible", or "undecided":
    with neither a solution nor a proof that there is none.
    """

    status: Literal["solved", "stopped", "infeasible", "undecided"]
    objective: float | None = None
    """None if there is no solution. Otherwise the model's variables hold it."""
    bound: float = -inf

    @property
    def has_solution(self) -> bool:
        return self.objective is not None


_INFEASIBLE = Outcome("infeasible", None, inf)


class _InfeasibleOrUnbounded(Exception):
    """The solver does not say which."""


def solve(name: str, model: Any, request: Request) -> Outcome:
    """Raises `SolverFailed` if the solver is missing, cannot take the model, or breaks down."""
    backend = find_solver(name)
    try:
        request.clock.check()
        try:
            return backend(model, request)
        except _InfeasibleOrUnbounded:
            return _without_objective(backend, model, request)
    except TimeUp:
        return Outcome("stopped")
    except Unsuitable as reason:
        raise SolverFailed(f"the solver {name!r} cannot take this model: {reason}. {_BUNDLED}") from reason


def free_integers(model: Any) -> list[Any]:
    """The integer and binary variables that are not fixed."""
    return [x for x in model.component_data_objects(pyo.Var) if x.is_integer() and not x.fixed]


def _without_objective(backend: Callable[[Any, Request], Outcome], model: Any, request: Request) -> Outcome:
    """Tell the two apart: a model with nothing to minimise cannot be unbounded."""
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    expression, objective.expr = objective.expr, 0.0
    try:
        outcome = backend(model, request)
    except _InfeasibleOrUnbounded:
        return _INFEASIBLE
    finally:
        objective.expr = expression
    if outcome.has_solution:
        raise Unsuitable("it is unbounded")
    return outcome if outcome.status == "infeasible" else Outcome(outcome.status)


def find_solver(name: str) -> Callable[[Any, Request], Outcome]:
    own = {"scip_direct": _scip, "highs": _highs, "appsi_highs": _highs, "clarabel": _clarabel}
    if name in own:
        return own[name]
    # An unknown name would be looked for as a program, and run.
    if name not in pyo.SolverFactory:
        raise SolverFailed(f"Pyomo knows no solver {name!r}. {_BUNDLED}")
    with LoggingIntercept(module="pyomo"):
        try:
            solver = pyo.SolverFactory(name)
            available = bool(solver.available(exception_flag=False))
        except Exception:
            available = False
    if not available:
        raise SolverFailed(f"the solver {name!r} is not installed, or has no licence. {_BUNDLED}")
    return partial(_other, name, solver)


def _scip(model: Any, request: Request) -> Outcome:
    interface = SolverFactory("scip_direct")
    # Handing over a large model takes seconds, which count against the time limit too.
    add_all = interface._add_constraints
    interface._add_constraints = lambda rows: add_all(request.clock.watch(rows))
    try:
        scip, loader, _ = interface._create_solver_model(
            model, interface.config({"timer": HierarchicalTimer()})
        )
    except (NotImplementedError, ValueError, TypeError) as error:
        raise Unsuitable(str(error)) from error
    scip.hideOutput()
    settings = {"limits/time": request.remaining_s, "limits/gap": request.gap, "misc/catchctrlc": False}
    # Any tighter, and SCIP's LP solver writes warnings to the terminal.
    settings["propagating/obbt/dualfeastol"] = 1e-7
    scip.setParams(settings | request.options)
    if request.warm_start:
        start = scip.createPartialSol()
        for variable, column in interface._pyomo_var_to_solver_var_map.items():
            if variable.is_integer() and variable.value is not None:
                start[column] = round(variable.value)
        scip.addSol(start)
    watched(scip.optimizeNogil, scip.interruptSolve, request.should_stop)
    status = scip.getStatus()
    if status == "inforunbd":
        raise _InfeasibleOrUnbounded
    if status == "infeasible":
        return _INFEASIBLE
    if status == "unbounded":
        raise Unsuitable("it is unbounded")
    objective = None
    if scip.getNSols():
        objective = scip.getObjVal()
        for variable, value in loader.get_vars().items():
            if not variable.fixed:
                variable.set_value(round(value) if variable.is_integer() else value, skip_validation=True)
    bound = -inf if scip.isInfinity(abs(scip.getDualbound())) else scip.getDualbound()
    return Outcome("solved" if status in ("optimal", "gaplimit") else "stopped", objective, bound)


def _highs(model: Any, request: Request) -> Outcome:
    import highspy

    problem = matrices(model, request.clock)
    if problem.cone_sizes:
        raise Unsuitable("it has quadratic constraints")
    discrete = np.flatnonzero(problem.integer)
    if len(discrete) and problem.hessian.nnz:
        raise Unsuitable("it has both integers and a quadratic objective")
    highs, n, rows = highspy.Highs(), len(problem.cost), problem.rows
    settings = {"output_flag": False, "time_limit": request.remaining_s, "mip_rel_gap": request.gap}
    for name, value in (settings | request.options).items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise SolverFailed(f"HiGHS refuses the option {name} = {value!r}")
    highs.addVars(n, problem.low, problem.high)
    highs.changeColsCost(n, np.arange(n), problem.cost)
    highs.changeObjectiveOffset(problem.offset)
    highs.changeColsIntegrality(len(discrete), discrete, np.ones(len(discrete), np.uint8))
    entries = rows.nnz, rows.indptr[:-1], rows.indices, rows.data
    if (
        highs.addRows(rows.shape[0], problem.row_low, problem.row_high, *entries)
        == highspy.HighsStatus.kError
    ):
        raise Unsuitable("it has coefficients out of range")
    if problem.hessian.nnz:
        half = sparse.tril(problem.hessian, format="csc")
        highs.passHessian(n, half.nnz, 1, half.indptr, half.indices, half.data)
    given = [k for k in discrete if problem.variables[k].value is not None] if request.warm_start else []
    if given:
        values = np.round([float(problem.variables[k].value) for k in given])
        highs.setSolution(len(given), np.array(given, np.int32), values)
    highs.HandleUserInterrupt = True
    watched(highs.run, highs.cancelSolve, request.should_stop)

    status, info = highs.getModelStatus().name, highs.getInfo()
    if status == "kUnboundedOrInfeasible":
        raise _InfeasibleOrUnbounded
    if status == "kInfeasible":
        return _INFEASIBLE
    if status != "kOptimal" and not status.endswith(("Limit", "Interrupt", "Bound", "Target")):
        raise Unsuitable(f"it ended with the status {status[1:]}")
    objective = None
    if info.primal_solution_status == highspy.kSolutionStatusFeasible:
        objective = info.objective_function_value
        problem.load(np.array(highs.getSolution().col_value))
    solved = status == "kOptimal"
    bound = info.mip_dual_bound if len(discrete) else info.objective_function_value if solved else -inf
    return Outcome("solved" if solved else "stopped", objective, bound)


def _clarabel(model: Any, request: Request) -> Outcome:
    from pp_dcdroop.extend._conic import solve_conic

    problem = matrices(model, request.clock)
    if problem.integer.any():
        raise Unsuitable("it has integer variables")
    found = solve_conic(problem, request.should_stop, request.options)
    if found.status == "infeasible":
        return _INFEASIBLE
    if found.status == "stopped":
        return Outcome("stopped")
    if found.status in ("unbounded", "failed"):
        raise Unsuitable(f"it ended with the status {found.status}")
    problem.load(found.x)
    return Outcome("solved" if found.status == "solved" else "stopped", found.objective, found.bound)


_GAP_OPTIONS = {"gurobi": "MIPGap", "cplex": "mip_tolerances_mipgap", "cbc": "ratioGap", "glpk": "mipgap"}
_GAP_OPTIONS |= {"scip": "limits/gap", "mosek": "dparam.mio_tol_rel_gap", "xpress": "miprelstop"}
_CONTINUOUS = ("ipopt", "conopt")
"""These would silently relax integers."""
_GLOBAL = (*_GAP_OPTIONS, "highs", "baron", "couenne", "maingo")
"""These prove what they report. Any other may be local: it gives no bound, and no proof of infeasibility."""
_FEASIBLE = 1e-5


def _other(name: str, solver: Any, model: Any, request: Request) -> Outcome:
    """Any other solver, through the interface that all of Pyomo's have."""
    if any(family in name for family in _CONTINUOUS) and free_integers(model):
        raise Unsuitable("it has integer variables")
    proving = any(family in name for family in _GLOBAL)
    if hasattr(getattr(solver, "config", None), "rel_gap"):
        solver.config.rel_gap = request.gap
    elif hasattr(solver, "options"):
        solver.options.update({key: request.gap for family, key in _GAP_OPTIONS.items() if family in name})
    seconds = max(1, round(request.remaining_s))
    late = monotonic() + NEARLY_ALL * seconds
    try:
        if name.endswith("_persistent") and name not in SolverFactory:
            solver.set_instance(model)
        limit = {"timelimit": seconds} if request.clock.time_limit_s < inf else {}
        with LoggingIntercept(module="pyomo"):
            results = solver.solve(model, load_solutions=False, **limit)
    except Exception as error:
        if monotonic() >= late:  # Pyomo kills a program that overruns
            return Outcome("stopped")
        raise Unsuitable(f"{type(error).__name__}: {error}") from error
    ending, timed_out = str(results.solver.termination_condition), monotonic() >= late
    if ending in ("userInterrupt", "resourceInterrupt") and not timed_out:
        raise KeyboardInterrupt
    solved = ending in ("optimal", "globallyOptimal", "locallyOptimal")
    if not solved and not ending.startswith(("max", "feasible")):
        # CBC reports a model as infeasible if its time ends while it prepares it.
        if timed_out or ending == "intermediateNonInteger":
            return Outcome("stopped")
        if ending not in ("infeasible", "infeasibleOrUnbounded"):
            raise Unsuitable(f"it ended with the status {ending}")
        if not proving:
            return Outcome("undecided")
        if ending == "infeasibleOrUnbounded":
            raise _InfeasibleOrUnbounded
        return _INFEASIBLE
    objective = None
    if len(results.solution):
        with LoggingIntercept(module="pyomo"):
            model.solutions.load_from(results)
        if solved or _is_solution(model):
            objective = pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))
    bound = results.problem.lower_bound
    known = isinstance(bound, float | int) and isfinite(bound) and proving
    return Outcome("solved" if solved else "stopped", objective, bound if known else -inf)


def _is_solution(model: Any) -> bool:
    """A solver that is cut short may hand back a relaxation, or just its last iterate."""
    if any(x.value is not None and abs(x.value - round(x.value)) > _FEASIBLE for x in free_integers(model)):
        return False
    for row in model.component_data_objects(pyo.Constraint, active=True):
        value = row(exception=False)
        if value is None or row.slack() < -_FEASIBLE * max(abs(value), 1.0):
            return False
    return True
