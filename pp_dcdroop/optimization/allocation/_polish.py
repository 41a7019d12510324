"""Tune the ratings of a given placement on the exact power flow."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pp_dcdroop.extend import Array
from pp_dcdroop.optimization.allocation._task import (
    EQUAL,
    FULL,
    HAIR,
    IDLE,
    LEAST_SHARE,
    LOAD,
    NOISE,
    Design,
    Placement,
    Task,
)

_SMOOTHING = (1e-2, 1e-4, 1e-6, 1e-8)
_MISMATCH_PRICE = 1e3
_STEP = 1e-6
_COLLAPSED = 1e3


class Goal(NamedTuple):
    """Least mismatch within a budget; or, with `mismatch` given, least total rating at no more than that."""

    budget: float
    mismatch: float | None = None

    def value(self, design: Design) -> float:
        return design.mismatch if self.mismatch is None else design.total


class _Halted(Exception):
    """Ends SLSQP at the point `args[0]`. Before SciPy 1.17, it does not take `StopIteration` for that."""


class _Trial:
    """The figures of one placement as functions of the logarithms of its ratings, with their slopes."""

    def __init__(self, task: Task, sites: Placement, budget: float) -> None:
        self._task, self._sites, self._budget = task, sites, budget
        self._x = np.zeros(0)

    def at(self, x: Array) -> tuple[Array, Array]:
        """The units' shares and the excess over each limit, at `x` and then a step along each axis."""
        if not np.array_equal(x, self._x):
            task, ratings = self._task, np.exp(np.vstack([x, x + _STEP * np.eye(len(x))]))
            flows = task.droop(task.by_site(self._sites, ratings))
            share = np.nan_to_num(flows.share[..., task.sites[list(self._sites)]], nan=_COLLAPSED)
            spent = ratings.sum(axis=1, keepdims=True) / self._budget - 1
            excess = np.concatenate([flows.excess, share - FULL, -share], axis=2).reshape(len(ratings), -1)
            self._x, self._values = x.copy(), (share, np.minimum(np.hstack([excess, spent]), _COLLAPSED))
        return self._values

    def design(self, x: Array) -> Design | None:
        share, excess = self.at(x)
        mismatch = float(self._task.mismatch(share[0]))
        return Design(self._sites, np.exp(x), mismatch) if excess[0].max() <= NOISE else None


def _slopes(values: Array) -> Array:
    return (values[1:] - values[0]).T / _STEP


def polish(task: Task, sites: Placement, start: Array, goal: Goal, stop: Callable[[], bool]) -> Design | None:
    """A local optimum near the ratings `start`; None if no ratings that meet the goal were found."""
    trial = _Trial(task, sites, goal.budget)
    top = np.log(min(task.cap * (1 - NOISE), LOAD / LEAST_SHARE))
    x = np.clip(np.log(np.maximum(start, IDLE)), None, top)
    while trial.at(x)[1].max() >= _COLLAPSED:
        if (x >= top).all():
            return None
        x = np.minimum(x + 1, top)
    found = [trial.design(x)]
    weight = float(task.weights.sum())
    free = goal.mismatch == np.inf or len(sites) == 1

    def objective(x: Array, smooth: float, scale: float) -> tuple[float, Array]:
        share = trial.at(x)[0]
        total = np.exp(x).sum() + np.append(0, np.exp(x) * _STEP)
        values = np.log(total) if free else task.mismatch(share, smooth) / weight
        if not free and goal.mismatch is not None:
            values = np.log(total) + _MISMATCH_PRICE * values
        return float(values[0]) / scale, _slopes(values) / scale

    def room(x: Array) -> Array:
        return -trial.at(x)[1][0] - margin

    def halt(x: Array) -> None:
        if stop():
            raise _Halted(x.copy())

    # A limit that no rating moves gets no margin, or one that is met exactly could never be held.
    margin = np.where(np.abs(_slopes(trial.at(x)[1])).max(axis=1) > 1e-7, HAIR, -NOISE)
    limits = {"type": "ineq", "fun": room, "jac": lambda x: -_slopes(trial.at(x)[1])}
    for smooth in (0.0,) if free else _SMOOTHING:
        scale = max(float(np.abs(objective(x, smooth, 1.0)[1]).max()), 1e-6)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Values in x were outside bounds")
                x = minimize(
                    objective,
                    x,
                    (smooth, scale),
                    "SLSQP",
                    jac=True,
                    bounds=[(min(np.log(IDLE), top), top)] * len(x),
                    constraints=limits,
                    callback=halt,
                    options={"maxiter": 60, "ftol": 1e-10},
                ).x
        except _Halted as halted:
            x = np.minimum(halted.args[0], top)
        # At its last iteration SLSQP can be a hair over the budget, which would lose the finest result.
        over = np.exp(x).sum() / goal.budget
        found.append(trial.design(x - np.log(over * (1 + NOISE)) if 1 < over < 1 + 1e-4 else x))
        if stop() or trial.at(x)[1][0].max() > 1e-3:
            break
    allowed = np.inf if goal.mismatch is None else goal.mismatch + EQUAL * weight
    return min((d for d in found if d and d.mismatch <= allowed), key=goal.value, default=None)
