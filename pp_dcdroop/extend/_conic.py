"""Continuous conic problems in Clarabel, which is far quicker on them than a branch-and-cut solver."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import inf
from threading import Event
from typing import Any, Literal, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from pp_dcdroop._types import Array
from pp_dcdroop.extend._matrices import Matrices
from pp_dcdroop.extend._watch import watched

_STATUS: dict[str, Any] = {
    "Solved": "solved",
    "AlmostSolved": "inaccurate",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "CallbackTerminated": "stopped",
}
"""Any other is "failed". That includes "almost infeasible", which proves nothing."""


class ConicSolution(NamedTuple):
    """Prices are the objective's slopes with the sides that bind; if infeasible, a ray that proves it."""

    status: Literal["solved", "inaccurate", "infeasible", "unbounded", "stopped", "failed"]
    x: Array
    objective: float
    bound: float
    row_price: Array
    column_price: Array


def solve_conic(
    problem: Matrices, stop: Callable[[], bool] | None = None, options: Mapping[str, Any] | None = None
) -> ConicSolution:
    """Solve with integers relaxed. `stop` is asked now and then, and may raise."""
    n, n_rows = len(problem.cost), len(problem.row_low)
    rows = sparse.vstack([problem.rows, sparse.identity(n, format="csr")], "csr")
    low, high = np.append(problem.row_low, problem.low), np.append(problem.row_high, problem.high)
    equal = np.flatnonzero(low == high)
    above, below = np.flatnonzero((low != high) & (high < inf)), np.flatnonzero((low != high) & (low > -inf))
    matrix = sparse.vstack([rows[equal], rows[above], -rows[below], -problem.cones], "csr").tocsc()
    sides = np.concatenate([high[equal], high[above], -low[below], problem.cone_offset])
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))]
    cones += [clarabel.SecondOrderConeT(size) for size in problem.cone_sizes]

    settings = clarabel.DefaultSettings()
    for name, value in {"verbose": False, "max_threads": 1, **(options or {})}.items():
        setattr(settings, name, value)
    hessian = sparse.triu(problem.hessian, format="csc")
    solver = clarabel.DefaultSolver(hessian, problem.cost, matrix, sides, cones, settings)
    interrupted = Event()
    solver.set_termination_callback(lambda _: interrupted.is_set())
    found = watched(solver.solve, interrupted.set, stop or interrupted.is_set)

    duals = np.split(np.array(found.z), np.cumsum([len(equal), len(above), len(below)]))
    price = np.zeros(len(low))
    price[equal], price[above] = -duals[0], -duals[1]
    price[below] += duals[2]
    status = _STATUS.get(str(found.status), "failed")
    objective, bound = found.obj_val + problem.offset, found.obj_val_dual + problem.offset
    if status == "inaccurate" and found.r_dual < 1e-7:
        bound -= abs(objective - bound)
    elif status != "solved":
        bound = inf if status == "infeasible" else -inf
    return ConicSolution(status, np.array(found.x), objective, bound, price[:n_rows], price[n_rows:])
