"""The local solver of sparse nonlinear programs: Ipopt, with the derivatives that the program gives."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Array
from pp_dcdroop.extend._clock import Clock
from pp_dcdroop.extend._ipopt import run_ipopt


class NonlinearProgram(Protocol):
    """Minimise `objective(x)` with `low <= x <= high` and `row_low <= constraints(x) <= row_high`.

    A bound may be infinite. Two equal bounds fix a variable, or make a row an equation. Nothing is scaled
    for you, so work in per unit. Where a function has no value it returns NaN, and the solver steps back.

    A program that knows its second derivatives has two more members. Without them the solver estimates
    the curvature, which takes more iterations:

    - `lagrangian_hessian(x, multipliers, weight)`: the second derivatives of
      `weight * objective(x) + multipliers @ constraints(x)`, in the lower triangle;
    - `hessian_places`: their rows and columns, as for the Jacobian.
    """

    @property
    def low(self) -> Array:
        """The least value of each variable."""

    @property
    def high(self) -> Array:
        """The greatest value of each variable."""

    @property
    def row_low(self) -> Array:
        """The least value of each constraint."""

    @property
    def row_high(self) -> Array:
        """The greatest value of each constraint."""

    @property
    def jacobian_places(self) -> tuple[Array, Array]:
        """The row and the column of each value of `jacobian`. Values at one place add up."""

    def objective(self, x: Array) -> float:
        """What is minimised."""

    def gradient(self, x: Array) -> Array:
        """The derivative of the objective by each variable."""

    def constraints(self, x: Array) -> Array:
        """The value of each row."""

    def jacobian(self, x: Array) -> Array:
        """The derivatives of the rows, in the order of `jacobian_places`."""


class LocalSolution(NamedTuple):
    """Where a local solver ended."""

    x: Array
    """The last iterate. Unless `converged`, it may break the constraints."""
    converged: bool
    """Whether `x` is a local optimum. False is no proof that the program is infeasible."""
    solver: str
    """What ran, such as "ipopt"."""


def solve_local(
    program: NonlinearProgram,
    start: Array,
    clock: Clock,
    *,
    max_iteration: int = 300,
    tolerance: float = 1e-8,
) -> LocalSolution:
    """Find a local optimum of a sparse program by Ipopt.

    Ipopt comes from cyipopt where that is installed, and otherwise from CasADi. It prints nothing and reads
    no options file. Threads take turns. Ctrl-C, and whatever the program or a progress function raises,
    ends the solve and is raised here as itself.

    Args:
        start: A value for each variable. It need not be within the bounds.
        clock: It is asked at each iteration. Once it has expired, the latest iterate is returned.
        tolerance: The error in the constraints, and in the conditions of optimality, that is aimed for.
            Where rounding prevents that, 100 and 1,000 times as much still count as converged.

    Raises:
        InvalidNet: The arrays of the program do not fit each other.
        SolverFailed: Ipopt cannot be loaded.
    """
    start = np.array(start, float)
    _check(program, start)
    if (program.low > program.high).any() or (program.row_low > program.row_high).any():
        return LocalSolution(start, False, "ipopt")
    start, most_error = np.clip(start, program.low, program.high), 100 * tolerance
    n_free = np.count_nonzero(program.low < program.high)
    options: dict[str, Any] = {
        "max_iter": int(max_iteration),
        "tol": float(tolerance),
        "compl_inf_tol": tolerance / 10,
        "constr_viol_tol": float(tolerance),
        "acceptable_tol": 1000.0 * tolerance,
        "acceptable_constr_viol_tol": float(most_error),
        "acceptable_iter": 5,
        "mu_init": 1e-3,
    }
    if n_free <= np.count_nonzero(program.row_low == program.row_high):
        # Ipopt would take it for a system of equations, or refuse it.
        options["fixed_variable_treatment"] = "make_constraint"
    x, at_optimum = run_ipopt(program, start, clock, options) if n_free else (start, True)
    if not np.isfinite(x).all():
        return LocalSolution(start, False, "ipopt")
    return LocalSolution(x, at_optimum and _holds(program, x, most_error), "ipopt")


def _holds(program: NonlinearProgram, x: Array, error: float) -> bool:
    rows = program.constraints(x)
    return bool(((rows >= program.row_low - error) & (rows <= program.row_high + error)).all())


def _check(program: Any, start: Array) -> None:
    """Ipopt trusts sizes and places, and would end the process on a wrong one."""
    n, m = len(program.low), len(program.row_low)
    if start.shape != (n,) or not np.isfinite(start).all():
        raise bad_argument("start", f"must be {n} finite numbers, one for each variable")
    if len(program.high) != n or len(program.row_high) != m:
        raise bad_argument("program", "must have as many upper bounds as lower ones")
    if any(np.isnan(side).any() for side in (program.low, program.high, program.row_low, program.row_high)):
        raise bad_argument("program", "has a bound that is NaN: use an infinite one for none")
    rows, columns = map(np.asarray, program.jacobian_places)
    if rows.shape != columns.shape or ((rows < 0) | (rows >= m) | (columns < 0) | (columns >= n)).any():
        raise bad_argument("program", f"has jacobian_places outside its {m} rows and {n} variables")
    if hasattr(program, "lagrangian_hessian"):
        rows, columns = map(np.asarray, program.hessian_places)
        if rows.shape != columns.shape or ((columns < 0) | (columns > rows) | (rows >= n)).any():
            raise bad_argument("program", f"has hessian_places outside the lower triangle of {n} variables")
