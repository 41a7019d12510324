"""The two ways to Ipopt, cyipopt and CasADi, behind one guard.

Neither passes an exception through Ipopt unchanged, and CasADi has no hook in Ipopt's restoration phase. So
a solve is ended from within the program's own functions: from then on they have no value, and Ipopt gives up.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Array
from pp_dcdroop.errors import SolverFailed
from pp_dcdroop.extend._clock import Clock

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or a stray ipopt.opt in the working folder would change the answer
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    "mumps_pivot_order": 0,
}
_AT_OPTIMUM = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    3: "Search_Direction_Becomes_Too_Small",
    6: "Feasible_Point_Found",
}
"""Ipopt's verdicts as cyipopt and as CasADi give them. The last is for as many equations as variables."""
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name)]
_TURN = threading.RLock()
"""MUMPS, the linear solver within Ipopt, is not safe in threads."""
_POLL_S = 0.05


@cache
def has_cyipopt() -> bool:
    """Whether cyipopt is installed and finds its system libraries."""
    try:
        import cyipopt  # noqa: F401
    except (ImportError, OSError):
        return False
    return True


def run_ipopt(program: Any, start: Array, clock: Clock, options: dict[str, Any]) -> tuple[Array, bool]:
    """Ipopt's last iterate, and whether it takes that for an optimum."""
    guard, options = _Guard(program, start, clock), _OPTIONS | options
    if not guard.has_hessian:
        options = {"hessian_approximation": "limited-memory", "limited_memory_max_history": 20} | options
    solve = _by_cyipopt if has_cyipopt() else _by_casadi
    while not clock.expired:
        if _TURN.acquire(timeout=_POLL_S):
            try:
                with guard.taking_signals(), np.errstate(all="ignore"):
                    found = solve(guard, start, options)
            finally:
                _TURN.release()
            if guard.error is not None:
                raise guard.error
            return (guard.iterate, False) if guard.stopped else found
    return start, False


class _Pattern:
    """The distinct places of a sparse matrix, sorted by their first index and then by their second."""

    def __init__(self, first: Array, second: Array, n_second: int) -> None:
        keys = np.asarray(first, np.int64) * n_second + np.asarray(second, np.int64)
        distinct, self._place = np.unique(keys, return_inverse=True)
        self.first, self.second = np.divmod(distinct, max(n_second, 1))
        self.n_given = len(keys)

    def summed(self, values: Array) -> Array:
        return np.bincount(self._place, values, len(self.first))


class _Guard:
    """The program's functions as Ipopt may call them. They never raise, and give None for no value."""

    def __init__(self, program: Any, start: Array, clock: Clock) -> None:
        self.program, self._clock = program, clock
        self.n, self.m = len(start), len(program.row_low)
        self.iterate, self.stopped = start, False
        self.error: BaseException | None = None
        rows, columns = program.jacobian_places
        self.by_column = _Pattern(columns, rows, self.m)
        self.has_hessian = hasattr(program, "lagrangian_hessian")
        if self.has_hessian:
            rows, columns = program.hessian_places
            self.lower = _Pattern(rows, columns, self.n)

    def objective(self, x: Array) -> Array | None:
        return self._call("objective", 1, x)

    def gradient(self, x: Array) -> Array | None:
        return self._call("gradient", self.n, x, at_iterate=True)

    def constraints(self, x: Array) -> Array | None:
        return self._call("constraints", self.m, x)

    def jacobian(self, x: Array) -> Array | None:
        values = self._call("jacobian", self.by_column.n_given, x, at_iterate=True)
        return None if values is None else self.by_column.summed(values)

    def hessian(self, x: Array, multipliers: Array, weight: float) -> Array | None:
        values = self._call("lagrangian_hessian", self.lower.n_given, x, multipliers, weight)
        return None if values is None else self.lower.summed(values)

    def _call(self, name: str, size: int, x: Array, *more: Any, at_iterate: bool = False) -> Array | None:
        if self.stopped:
            return None
        try:
            if at_iterate:  # other functions are also called at trial points that Ipopt then rejects
                self.iterate = x.copy()
            if self._clock.expired:
                self.stopped = True
                return None
            values = np.asarray(getattr(self.program, name)(x, *more), float).ravel()
            if len(values) != size:
                raise bad_argument("program", f"has a {name} that returns {len(values)} values, not {size}")
            return values if np.isfinite(values).all() else None
        except BaseException as error:
            self._keep(error)
            return None

    def _keep(self, error: BaseException) -> None:
        self.stopped = True
        if self.error is None:
            self.error = error

    @contextmanager
    def taking_signals(self) -> Iterator[None]:
        """Keep what a signal's handler raises, as on Ctrl-C. It may run where CasADi would swallow that."""

        def handle(handler: Callable[..., Any], number: int, frame: Any) -> None:
            try:
                handler(number, frame)
            except BaseException as error:
                self._keep(error)
                # Within the program's own code it is safe to raise, and that ends a slow evaluation.
                while frame is not None and frame.f_code is not run_ipopt.__code__:
                    frame = frame.f_back
                    if frame is not None and frame.f_code is _Guard._call.__code__:
                        raise

        with ExitStack() as restore:
            for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
                if callable(handler := signal.getsignal(number)):
                    restore.callback(signal.signal, number, handler)
                    signal.signal(number, partial(handle, handler))
            yield


def _by_cyipopt(guard: _Guard, start: Array, options: dict[str, Any]) -> tuple[Array, bool]:
    import cyipopt

    def valued(function: Callable[..., Array | None]) -> Callable[..., Array]:
        def call(*arguments: Any) -> Array:
            if (values := function(*arguments)) is None:
                raise cyipopt.CyIpoptEvaluationError
            return values

        return call

    program, objective = guard.program, valued(guard.objective)
    functions = SimpleNamespace(
        objective=lambda x: objective(x)[0],
        gradient=valued(guard.gradient),
        constraints=valued(guard.constraints),
        jacobian=valued(guard.jacobian),
        jacobianstructure=lambda: (guard.by_column.second, guard.by_column.first),
        intermediate=lambda *_: not guard.stopped,
    )
    if guard.has_hessian:
        functions.hessian = valued(guard.hessian)
        functions.hessianstructure = lambda: (guard.lower.first, guard.lower.second)
    bounds = program.low, program.high, program.row_low, program.row_high
    problem = cyipopt.Problem(guard.n, guard.m, functions, *bounds)
    for name, value in options.items():
        problem.add_option(name, value)
    x, report = problem.solve(start)
    return x, report["status"] in _AT_OPTIMUM


def _by_casadi(guard: _Guard, start: Array, options: dict[str, Any]) -> tuple[Array, bool]:
    casadi, function = _casadi()
    program, n, m = guard.program, guard.n, guard.m

    def sparse(pattern: _Pattern, n_rows: int) -> Any:
        begins = np.searchsorted(pattern.first, np.arange(n + 1))
        return casadi.Sparsity(n_rows, n, begins.tolist(), pattern.second.tolist())

    def hessian(x: Array, _: Array, weight: Array, multipliers: Array) -> Array | None:
        return guard.hessian(x, multipliers, float(weight[0]))

    one, by_variable, by_row, none = (casadi.Sparsity.dense(size, 1) for size in (1, n, m, 0))
    point = {"x": by_variable, "p": none}
    f, g = (one, lambda x, _: guard.objective(x)), (by_row, lambda x, _: guard.constraints(x))
    gradient = by_variable, lambda x, _: guard.gradient(x)
    jacobian = sparse(guard.by_column, m), lambda x, _: guard.jacobian(x)
    # With each of these given by the name that CasADi looks for, it derives nothing itself.
    given = {
        "nlp_f": function("nlp_f", point, {"f": f}),
        "nlp_g": function("nlp_g", point, {"g": g}),
        "nlp_grad_f": function("nlp_grad_f", point, {"f": f, "grad_f_x": gradient}),
        "nlp_jac_g": function("nlp_jac_g", point, {"g": g, "jac_g_x": jacobian}),
    }
    if guard.has_hessian:
        # The lower triangle by rows is the upper one by columns, which CasADi takes.
        upper = {"triu_hess_gamma_x_x": (sparse(guard.lower, n), hessian)}
        given["nlp_hess_l"] = function("nlp_hess_l", point | {"lam_f": one, "lam_g": by_row}, upper)
    settings = {
        "ipopt": options,
        "cache": given,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "inputs_check": False,
        "print_time": False,
        "show_eval_warnings": False,
        "error_on_fail": False,
    }
    whole = function("nlp", point, {"f": f, "g": g})
    solver = casadi.nlpsol("local", "ipopt", whole, settings)
    found = solver(x0=start, lbx=program.low, ubx=program.high, lbg=program.row_low, ubg=program.row_high)
    return np.array(found["x"].nonzeros()), solver.stats()["return_status"] in _AT_OPTIMUM.values()


@cache
def _casadi() -> tuple[Any, Any]:
    """CasADi, and a class of its functions that are written in NumPy."""
    try:
        import casadi

        casadi.load_nlpsol("ipopt")
    except (ImportError, OSError, RuntimeError) as error:
        raise SolverFailed(f"Ipopt cannot be loaded: reinstall the package casadi ({error})") from error

    class Function(casadi.Callback):
        """`inputs` has the sparsity of each by name, and `outputs` the sparsity and the function."""

        def __init__(self, name: str, inputs: dict[str, Any], outputs: dict[str, tuple[Any, Any]]) -> None:
            super().__init__()
            self._inputs, self._outputs = list(inputs.items()), list(outputs.items())
            self.construct(name, {})

        def get_n_in(self) -> int:
            return len(self._inputs)

        def get_n_out(self) -> int:
            return len(self._outputs)

        def get_name_in(self, i: int) -> str:
            return self._inputs[i][0]

        def get_name_out(self, i: int) -> str:
            return self._outputs[i][0]

        def get_sparsity_in(self, i: int) -> Any:
            return self._inputs[i][1]

        def get_sparsity_out(self, i: int) -> Any:
            return self._outputs[i][1][0]

        def has_eval_buffer(self) -> bool:
            return True

        def eval_buffer(self, inputs: Any, outputs: Any) -> int:
            # Copies, since the program may keep them and the buffers are Ipopt's.
            arguments = [np.frombuffer(buffer).copy() if buffer else np.zeros(0) for buffer in inputs]
            for buffer, (_, (_, compute)) in zip(outputs, self._outputs, strict=True):
                if buffer:
                    values = compute(*arguments)
                    np.frombuffer(buffer)[:] = np.nan if values is None else values
            return 0

    return casadi, Function
