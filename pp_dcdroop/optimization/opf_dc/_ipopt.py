"""The program in Ipopt, through `cyipopt.Problem` with exact sparse derivatives."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from pp_dcdroop.extend import Array
from pp_dcdroop.optimization.opf_dc._program import Found, Program

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or a stray ipopt.opt in the working folder would change the answer
    "tol": 1e-10,
    "compl_inf_tol": 1e-11,
    "constr_viol_tol": 1e-10,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-8,
    "acceptable_iter": 5,
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    "mu_init": 1e-3,
    "mumps_pivot_order": 0,
}
_SOLVED, _ACCEPTABLE, _STEP_BELOW_ROUNDING = 0, 1, 3


@cache
def has_ipopt() -> bool:
    """Whether cyipopt is installed and finds its system libraries."""
    try:
        import cyipopt  # noqa: F401
    except (ImportError, OSError):
        return False
    return True


class _Callbacks:
    def __init__(self, program: Program, stop: Callable[[], bool]) -> None:
        self.objective, self.gradient, self.constraints = (
            program.objective,
            program.gradient,
            program.constraints,
        )
        self.jacobian, self.hessian = program.jacobian, program.curvature
        self.jacobianstructure = lambda: program.jacobian_places
        self.hessianstructure = lambda: program.curvature_places
        self._stop = stop
        self.raised: BaseException | None = None

    def intermediate(self, *_: Any) -> bool:
        try:
            return not self._stop()
        except BaseException as error:
            self.raised = error
            return False


def solve_ipopt(program: Program, start: Array, max_iteration: int, stop: Callable[[], bool]) -> Found:
    """A local optimum from `start`. `stop` is asked at each iteration."""
    import cyipopt

    callbacks, zeros = _Callbacks(program, stop), np.zeros(len(program.side))
    problem = cyipopt.Problem(len(start), len(zeros), callbacks, program.low, program.high, zeros, zeros)
    for name, value in (*_OPTIONS.items(), ("max_iter", max_iteration)):
        problem.add_option(name, value)
    if np.count_nonzero(program.low < program.high) <= len(zeros):
        # Ipopt would take it for a system of equations, or refuse it.
        problem.add_option("fixed_variable_treatment", "make_constraint")
    with np.errstate(all="ignore"):
        x, report = problem.solve(start)
    if callbacks.raised is not None:
        raise callbacks.raised
    if not np.isfinite(x).all():
        return Found(start, False)
    feasible = bool(np.abs(report["g"]).max(initial=0.0) <= 1e-8)
    return Found(x, feasible and report["status"] in (_SOLVED, _ACCEPTABLE, _STEP_BELOW_ROUNDING))
