"""Local minimisation of a function that is cheap to evaluate at many points at once."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from pp_dcdroop.extend import Array

Batch = Callable[[Array, Array | slice], tuple[Array, Array]]
"""From a row per point, and a choice of limits, to each point's objective (or inf) and excess over those."""
_AtPoint = Callable[[Array], tuple[Array, Array]]

MARGIN = 1e-7
"""How far inside the limits the search aims, so that it does not end just outside them."""
_STEP = 1e-6
_MOST_LIMITS = 150
_ROUNDS = 4
_WALL = 1e6
_LIMIT_SCALE = 100.0


def minimise(
    batch: Batch, x: Array, low: Array, high: Array, iterations: int = 60, tolerance: float = 1e-7
) -> Array:
    """SLSQP within a box, with each gradient taken by differences in one batch. Returns its last point.

    Variables and objective should be of order 1. Only the limits nearest to binding take part; if
    another is broken at the end, it joins them for a further round.
    """
    from scipy.optimize import minimize

    values = _last_only(lambda at: batch(np.clip(at, low, high)[None], slice(None)))

    def differences(at: Array) -> tuple[Array, Array]:
        at = np.clip(at, low, high)
        step = np.where(at + _STEP <= high, _STEP, -_STEP)
        objective, excess = batch(np.vstack([at, at + np.diag(step)]), watched)
        per_step = np.where(np.isfinite(objective[1:] + objective[0]), 1 / step, 0.0)
        objective = np.where(np.isfinite(objective), objective, 0.0)
        return (objective[1:] - objective[0]) * per_step, (excess[1:] - excess[0]).T * per_step

    watched = np.zeros(0, np.int64)
    for _ in range(_ROUNDS):
        objective, excess = (part[0] for part in values(x))
        if not np.isfinite(objective) or (len(watched) and np.delete(excess, watched).max(initial=-1) <= 0):
            break
        nearest = np.argsort(-excess, kind="stable")[:_MOST_LIMITS]
        watched = np.union1d(watched, nearest[excess[nearest] > -1])
        slopes = _last_only(differences)
        constraints = {
            "type": "ineq",
            "fun": lambda at, k=watched: -_LIMIT_SCALE * (values(at)[1][0, k] + MARGIN),
            "jac": lambda at, slopes=slopes: -_LIMIT_SCALE * slopes(at)[1],
        }
        with warnings.catch_warnings(), _thread_pools().limit(limits=1, user_api="blas"):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = minimize(
                lambda at, start=objective: min(values(at)[0][0] - start, _WALL),
                x,
                jac=lambda at, slopes=slopes: slopes(at)[0],
                method="SLSQP",
                bounds=np.column_stack([low, high]),
                constraints=[constraints] * bool(len(watched)),
                options={"maxiter": iterations, "ftol": tolerance},
            )
        if not (np.isfinite(found.x).all() and np.isfinite(values(found.x)[0][0])):
            break
        x = np.clip(found.x, low, high)
        if not len(watched):
            break
    return x


@cache
def _thread_pools() -> Any:
    """On matrices this small, further threads of BLAS only spin and take the time of others."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _last_only(function: _AtPoint) -> _AtPoint:
    """SLSQP asks for objective and constraints apart, at the same point."""
    memory: dict[bytes, tuple[Array, Array]] = {}

    def remembered(at: Array) -> tuple[Array, Array]:
        if (key := at.tobytes()) not in memory:
            memory.clear()
            memory[key] = function(at)
        return memory[key]

    return remembered
