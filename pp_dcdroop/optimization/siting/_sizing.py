"""The best sizes for given sites on the exact power flow: a local optimum, by SciPy's SLSQP."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.optimize import minimize

from pp_dcdroop.extend import Array, Run
from pp_dcdroop.optimization.siting._problem import Design, Problem

_STEP = 1e-4
"""Of the central differences, in typical sizes."""
_WATCHED = 60
"""How many of the limits nearest to binding join the problem in each round."""
_ROUNDS = 4
_LIMIT_SCALE = 100.0
_MOST_VARIABLES = 400
"""Beyond this, dense steps take too long, and each unit's curtailment keeps its shape over the scenarios."""


class _Expired(Exception):
    pass


class _Sizing:
    """The variables are the sizes and then, if curtailed, the outputs by scenario, all in typical sizes."""

    def __init__(self, problem: Problem, start: Design, run: Run) -> None:
        self.problem, self.run, self.sites, self.unit = problem, run, start.sites, problem.typical_mw
        self.k = k = len(start.sites)
        self.lit = np.flatnonzero(problem.availability)
        self.curtailed = problem.curtail and len(self.lit) * k <= _MOST_VARIABLES
        full = np.repeat(problem.availability[:, None], k, axis=1)
        self.shape = np.divide(start.output, start.size, out=full, where=start.size > 0)
        self.start = np.append(start.size, start.output[self.lit] if self.curtailed else []) / self.unit
        outputs = len(self.start) - k
        self.bounds = [(problem.min_mw / self.unit, problem.max_mw / self.unit)] * k + [(0, np.inf)] * outputs
        # The linear limits: `linear @ x + offset >= 0`.
        self.linear, self.offset = np.zeros((0, k + outputs)), np.zeros(outputs)
        if self.curtailed:
            available = np.kron(problem.availability[self.lit, None], np.eye(k))
            self.linear = np.hstack([available, -np.eye(outputs)])
        if problem.total_mw < np.inf:
            self.linear = np.vstack([self.linear, np.append(-np.ones(k), np.zeros(outputs))])
            self.offset = np.append(self.offset, problem.total_mw / self.unit)
        self._at = b""

    def output(self, x: Array) -> Array:
        output = self.shape * x[: self.k]
        if self.curtailed:
            output[self.lit] = x[self.k :].reshape(-1, self.k)
        return output * self.unit

    def design(self, x: Array) -> Design:
        return self.problem.replay(self.sites, x[: self.k] * self.unit, self.output(x))

    def move(self, x: Array) -> _Sizing:
        """Work out the losses and excesses at `x`, and their slopes with each unit's output."""
        if x.tobytes() != self._at:
            self.run.tick()
            if self.run.expired:
                raise _Expired
            k, problem = self.k, self.problem
            nudges = np.vstack([np.zeros(k), np.eye(k), -np.eye(k)]) * (_STEP * self.unit)
            solution = problem.solve(np.tile(self.sites, (2 * k + 1, 1)), self.output(x) + nudges[:, None])
            values = np.column_stack([problem.losses(solution), problem.excesses(solution)])
            values[~solution.converged] = np.nan
            values = values.reshape(2 * k + 1, len(problem.weights), -1)
            slopes = np.nan_to_num(values[1 : k + 1] - values[k + 1 :]) / (2 * _STEP)
            # A point without a power flow looks bad enough for the line search to back away.
            self.loss = np.nan_to_num(values[0, :, 0] @ problem.weights, nan=1e3 * problem.reference_mw)
            self.excess = np.nan_to_num(values[0, :, 1:], nan=10.0)
            self._slopes, self._at = slopes, x.tobytes()
        return self

    def slopes(self, scenario: Array, column: Array) -> Array:
        """The gradients of some values, where column 0 is the loss and the rest are limits."""
        by_output = self._slopes[:, scenario, column].T
        if not self.curtailed:
            return by_output * self.shape[scenario]
        spread = (scenario[:, None] == self.lit)[:, :, None] * by_output[:, None]
        return np.hstack([np.zeros_like(by_output), spread.reshape(len(scenario), len(self.lit) * self.k)])

    def optimise(self, x: Array, watched: Array, *, repair: bool) -> Array:
        """Least losses within the watched limits or, to `repair`, the least excess over them."""
        scenario, column = np.unravel_index(watched, self.move(x).excess.shape)
        periods, n = np.arange(len(self.problem.weights)), len(x)
        scale = 1 / max(self.loss, 1e-3 * self.problem.reference_mw)

        def objective(v: Array) -> tuple[float, Array]:
            if repair:
                return v[n], np.append(np.zeros(n), 1.0)
            slopes = self.move(v[:n]).slopes(periods, np.zeros_like(periods))
            return self.loss * scale, np.append(self.problem.weights @ slopes * scale, 0.0)

        def room(v: Array) -> Array:
            limits = v[n] - _LIMIT_SCALE * self.move(v[:n]).excess[scenario, column]
            return np.append(limits + 1e-10, self.linear @ v[:n] + self.offset)

        def room_slopes(v: Array) -> Array:
            slopes = np.vstack([-_LIMIT_SCALE * self.move(v[:n]).slopes(scenario, column + 1), self.linear])
            return np.column_stack([slopes, np.arange(len(slopes)) < len(watched)])

        excess = _LIMIT_SCALE * self.excess.max(initial=0) if repair else 0.0
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = minimize(
                objective,
                np.append(x, excess),
                jac=True,
                method="SLSQP",
                bounds=[*self.bounds, (0, np.inf if repair else 0)],
                constraints={"type": "ineq", "fun": room, "jac": room_slopes},
                options={"ftol": 1e-11, "maxiter": 40 + n},
            )
        return found.x[:n] if np.isfinite(found.x).all() else x


def best_sizes(problem: Problem, start: Design, run: Run) -> Design:
    """Improve a design's sizes and outputs. If no sizes hold the limits, it comes as close as it can."""
    if not len(start.sites) or start.excess == np.inf:
        return start
    sizing = _Sizing(problem, start, run)
    best, x, watched = start, sizing.start, np.zeros(0, np.int64)
    try:
        for _ in range(_ROUNDS):
            nearest = np.argsort(-sizing.move(x).excess, axis=None)[:_WATCHED]
            watched = np.union1d(watched, nearest)
            for repair in (False,) if best.feasible else (True, False):
                x = sizing.optimise(x, watched, repair=repair)
                design = sizing.design(x)
                best = min(best, design, key=lambda d: d.rank)
                if not design.feasible:
                    break
            if design.feasible or sizing.move(x).excess.argmax() in watched:
                break
    except _Expired:
        pass
    return best


def tidy(problem: Problem, design: Design) -> Design:
    """Without the units that achieve nothing, and with no curtailed unit larger than it needs to be."""
    if problem.curtail and problem.availability.any():
        lit = problem.availability > 0
        needed = (design.output[lit] / problem.availability[lit, None]).max(axis=0)
        design = design._replace(size=np.clip(needed, problem.min_mw, design.size))
    allowed = design.loss + 0.1 * problem.zero_mw
    for site in design.sites[np.argsort(design.size)]:
        keep = design.sites != site
        fewer = problem.replay(design.sites[keep], design.size[keep], design.output[:, keep])
        if fewer.feasible and fewer.loss <= allowed:
            design = fewer
    return design
