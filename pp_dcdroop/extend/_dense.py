"""Local minimisation over a few variables by Ipopt, where each value costs a power flow."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Array
from pp_dcdroop.extend._clock import Clock
from pp_dcdroop.extend._ipopt import run_ipopt

_ROUNDS = 5
_NEAREST = 150
"""How many of the limits nearest to binding join in each round."""
_LIMIT_SCALE = 100.0
"""Ipopt sees excesses in per cent."""
_NO_SLOPE = 1e-7
_NEARLY_HELD = 1e-4
_REMEMBERED = 8
"""How many of the latest evaluations are kept. Each may hold a large batch of power flows."""
_OPTIONS: dict[str, Any] = {
    # The start is usually good: stay near it, and let the barrier fall as fast as the steps allow.
    **dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-5),
    "mu_init": 1e-6,
    "bound_mult_init_method": "mu-based",
    "constr_mult_init_max": 0.0,
    "mu_strategy": "adaptive",
    "mu_oracle": "probing",
    "adaptive_mu_globalization": "never-monotone-mode",
    # On a corner the gradient never vanishes, so a round also ends once the objective stands still.
    "acceptable_iter": 2,
    "acceptable_tol": 1e10,
    "acceptable_constr_viol_tol": 1e-6,
    # Each trial point costs a power flow.
    "max_soc": 0,
    "accept_after_max_steps": 6,
    "watchdog_shortened_iter_trigger": 0,
    # The matrices are small and well scaled.
    "fast_step_computation": "yes",
    "min_refinement_steps": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_mem_percent": 100,
}


class Point(Protocol):
    """What `minimize_dense` needs to know about one point."""

    @property
    def objective(self) -> float:
        """What is minimised. It is inf where there is no operating point; nothing else is then read."""

    @property
    def excess(self) -> Array:
        """By limit, in the same order at each point: by how much it is broken. At most 0 where it holds."""

    def slopes(self, limits: Array) -> tuple[Array, Array]:
        """The gradient of the objective, and a row with that of `excess[k]` for each `k` in `limits`."""


def minimize_dense(
    evaluate: Callable[[Array], Point],
    start: Array,
    low: Array | float,
    high: Array | float,
    clock: Clock,
    *,
    max_iteration: int = 60,
    tolerance: float = 1e-7,
    margin: float = 1e-7,
) -> Array:
    """Find a local optimum of up to some hundreds of variables, within bounds and any number of limits.

    Scale the variables and the objective's changes to the order of 1, and give each excess relative to its
    limit. Only the limits nearest to binding take part; any other that is broken joins in a further round.
    The functions may have corners. The start may break limits, but needs an operating point. A variable
    that belongs on a bound ends very near it, not on it. Ipopt behaves as it does in `solve_local`.

    Args:
        evaluate: From a point within the bounds to its `Point`.
        clock: It is asked before each evaluation but that of the start.
        max_iteration: Of each round. An iteration asks for slopes once.
        tolerance: The change in the objective at which a round ends.
        margin: How far inside the limits the search aims, so that it does not end just outside them.
            So two limits cannot state an equation: solve that for a variable instead.

    Returns:
        Of all points evaluated, the best that holds every limit, or else the one whose worst excess is
        least. That is also so when the time is up.
    """
    start = np.asarray(start, float)
    if start.ndim != 1 or not np.isfinite(start).all():
        raise bad_argument("start", "must be a finite number for each variable")
    low, high = (np.broadcast_to(np.asarray(side, float), start.shape) for side in (low, high))
    if not (low <= high).all():
        raise bad_argument("low", "must be at most high for each variable")
    points = _Visits(evaluate, start, low, high)
    if np.isfinite(points.best.objective) and (low < high).any():
        _Descent(points, clock, max_iteration, tolerance, margin).run()
    return points.best.x.copy()


class _Visit:
    """An evaluation, with its slopes once they have been asked for."""

    def __init__(self, x: Array, evaluation: Point) -> None:
        self.x, self._evaluation = x, evaluation
        self.objective = self.worst = np.inf
        self._limits: Array | None = None
        if np.isfinite(objective := float(evaluation.objective)):
            self.excess = np.asarray(evaluation.excess, float).ravel()
            if (worst := float(self.excess.max(initial=0.0))) < np.inf:
                self.objective, self.worst = objective, worst

    @property
    def rank(self) -> tuple[float, float]:
        return self.worst, self.objective

    def slopes(self, limits: Array) -> tuple[Array, Array]:
        if self.objective == np.inf:
            return np.zeros(len(self.x)), np.zeros((len(limits), len(self.x)))
        if limits is not self._limits:
            gradient, rows = (_finite(part) for part in self._evaluation.slopes(limits))
            self._limits = limits
            self._slopes = gradient.reshape(len(self.x)), rows.reshape(len(limits), len(self.x))
        return self._slopes


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


class _Visits:
    """The points evaluated so far: the best, and those that Ipopt may ask for again."""

    def __init__(self, evaluate: Callable[[Array], Point], start: Array, low: Array, high: Array) -> None:
        self._evaluate, self.low, self.high = evaluate, low, high
        start = np.clip(start, low, high)
        self.best = self.iterate = _Visit(start, evaluate(start.copy()))
        self._latest: OrderedDict[bytes, _Visit] = OrderedDict()

    def at(self, x: Array) -> _Visit:
        x = np.clip(x, self.low, self.high)
        key = x.tobytes()
        for point in (self.iterate, self.best, self._latest.get(key)):
            if point is not None and point.x.tobytes() == key:
                return point
        point = self._latest[key] = _Visit(x, self._evaluate(x.copy()))
        if len(self._latest) > _REMEMBERED:
            self._latest.popitem(last=False)
        if point.rank < self.best.rank:
            self.best = point
        return point


class _Descent:
    """Rounds of Ipopt, each within the limits that are watched by then."""

    def __init__(
        self, points: _Visits, clock: Clock, max_iteration: int, tolerance: float, margin: float
    ) -> None:
        self._points, self._clock, self._tolerance, self._margin = points, clock, tolerance, margin
        self._watched = np.zeros(0, np.int64)
        self._options = _OPTIONS | {
            "max_iter": int(max_iteration),
            "tol": max(float(tolerance), 1e-8),
            "acceptable_obj_change_tol": float(tolerance),
            "acceptable_compl_inf_tol": max(10.0 * tolerance, 1e-8),
        }

    def run(self) -> None:
        points, point = self._points, self._points.best
        self._watch(point)
        for _ in range(_ROUNDS):
            point = self._solve(point, least_excess=False)
            if point.worst == 0 or self._clock.expired:
                return
            if self._watch_broken(point):
                continue
            # Ipopt may end outside a limit, and must where there is no inside.
            if points.best.worst == 0 and point.objective >= points.best.objective - self._tolerance:
                return
            nearly_held = point.worst < _NEARLY_HELD
            point = self._solve(points.best if points.best.worst > 0 else point, least_excess=True)
            if nearly_held if point.worst == 0 else not self._watch_broken(point):
                return

    def _watch(self, point: _Visit) -> None:
        """Let the limits take part that are nearest to binding here."""
        others = np.setdiff1d(np.flatnonzero(point.excess > -1), self._watched, assume_unique=True)
        nearest = others[np.argsort(-point.excess[others], kind="stable")[: max(_NEAREST, len(point.x))]]
        self._watched = np.union1d(self._watched, nearest)

    def _watch_broken(self, point: _Visit) -> bool:
        """Whether the point breaks a limit that took no part. From now on it does."""
        unwatched = np.delete(point.excess, self._watched).max(initial=0.0)
        # Where more are broken than can take part, the lesser ones do not matter yet.
        if matters := bool(unwatched > 0 and unwatched >= 0.5 * point.worst):
            self._watch(point)
        return matters

    def _solve(self, begin: _Visit, least_excess: bool) -> _Visit:
        """Where Ipopt ends. For the `least_excess`, that is the first point that holds the limits, if any."""
        if self._clock.expired:
            return begin
        self._points.iterate = begin
        program = _Round(self._points, self._watched, self._margin, least_excess)
        options = self._options
        if begin.worst > 0 and not least_excess:
            # From outside the limits, a barrier that is close by would allow tiny steps only.
            push = float(np.clip(_LIMIT_SCALE * begin.worst, 1e-5, 1.0))
            options = options | {"slack_bound_push": push, "mu_init": max(1e-3 * push, options["mu_init"])}
        try:
            run_ipopt(program, program.start, self._clock, options)
        except _LimitsHold as held:
            return held.args[0]
        return self._points.iterate


class _LimitsHold(Exception):
    """Ends a search for the least excess at the point `args[0]`."""


class _Round:
    """The `NonlinearProgram` of one round. Its last variable is the excess allowed over each limit."""

    def __init__(self, points: _Visits, watched: Array, margin: float, least_excess: bool) -> None:
        self._points, self._watched, self._least_excess = points, watched, least_excess
        self._begin = begin = points.iterate
        excess, n, m = begin.excess[watched], len(begin.x) + 1, len(watched)
        # A limit that is met exactly and that nothing moves, as at a unit's rating, must leave Ipopt room.
        stuck = (np.abs(begin.slopes(watched)[1]).max(axis=1) < _NO_SLOPE) & (
            np.abs(excess + margin) <= margin
        )
        self.row_low, self.row_high = np.full(m, -np.inf), _LIMIT_SCALE * np.where(stuck, margin, -margin)
        self.low, self.high = (
            np.append(points.low, 0.0),
            np.append(points.high, np.inf if least_excess else 0.0),
        )
        self.start = np.append(begin.x, _LIMIT_SCALE * (begin.worst + margin) * least_excess)
        self.jacobian_places, self.hessian_places = np.divmod(np.arange(m * n), n), np.tril_indices(n)
        self._curvature = _Curvature(n)

    def objective(self, v: Array) -> float:
        point = self._points.at(v[:-1])
        if not self._least_excess or point.objective == np.inf:
            return point.objective - self._begin.objective
        if point.worst == 0:
            raise _LimitsHold(point)
        return v[-1]

    def constraints(self, v: Array) -> Array:
        if (point := self._points.at(v[:-1])).objective == np.inf:
            return np.full(len(self._watched), np.nan)
        return _LIMIT_SCALE * np.maximum(point.excess[self._watched], -_LIMIT_SCALE) - v[-1]

    def _slopes(self, v: Array) -> tuple[Array, Array]:
        if (point := self._points.at(v[:-1])).objective < np.inf:
            self._points.iterate = point
        return point.slopes(self._watched)

    def gradient(self, v: Array) -> Array:
        return np.append(self._slopes(v)[0] * (not self._least_excess), float(self._least_excess))

    def jacobian(self, v: Array) -> Array:
        return np.column_stack([_LIMIT_SCALE * self._slopes(v)[1], np.full(len(self._watched), -1.0)])

    def lagrangian_hessian(self, v: Array, multipliers: Array, weight: float) -> Array:
        if weight > 0:  # otherwise Ipopt seeks feasibility, with multipliers of another problem
            self._curvature.update(v, self.gradient(v), self.jacobian(v), multipliers)
        return self._curvature.matrix[self.hessian_places]


class _Curvature:
    """The BFGS estimate of the Lagrangian's Hessian. Ipopt's own has a short memory and slower steps."""

    def __init__(self, n: int) -> None:
        self.matrix, self._least_scale = np.eye(n), 1e-3
        self._before: tuple[Array, Array, Array] | None = None

    def update(self, x: Array, gradient: Array, jacobian: Array, multipliers: Array) -> None:
        before, self._before = self._before, (x.copy(), gradient, jacobian)
        if before is None:
            return
        step, change = x - before[0], gradient - before[1] + multipliers @ (jacobian - before[2])
        expected = self.matrix @ step
        estimated, found = step @ expected, step @ change
        if not estimated > 1e-30:
            return
        if 0 < found < estimated:
            # BFGS is slow to unlearn too high a curvature, so all of it is scaled down (Oren and Luenberger).
            scale, self._least_scale = max(found / estimated, self._least_scale), 0.5
            self.matrix, expected, estimated = scale * self.matrix, scale * expected, scale * estimated
        if found < 0.2 * estimated:
            # Powell's damping keeps the matrix positive definite.
            kept = 0.8 * estimated / (estimated - found)
            change = kept * change + (1 - kept) * expected
        self.matrix += np.outer(change, change) / (step @ change) - np.outer(expected, expected) / estimated
