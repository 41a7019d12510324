"""The local solver that needs only SciPy: a primal-dual interior-point method with a filter line search.

It follows the outline of Waechter and Biegler's Ipopt. SuperLU does not tell the inertia of a matrix, so
a step is tested for positive curvature instead. There is no restoration phase: a program that it cannot
make feasible is handed back, and the caller solves the elastic one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_dcdroop.extend import Array
from pp_dcdroop.optimization.opf_dc._program import Found, Program

_FIRST_MU, _LAST_MU = 1e-3, 1e-12
_TOLERANCE, _ACCEPTABLE = 1e-10, 1e-7
_PUSH = 1e-2
_ROUNDING = 1e-13
_MOST_SHORT_STEPS = 8


def solve_interior(program: Program, start: Array, max_iteration: int, stop: Callable[[], bool]) -> Found:
    """A local optimum from `start`. `stop` is asked at each iteration."""
    with np.errstate(all="ignore"):
        return _Search(program, start).run(max_iteration, stop)


class _Search:
    """The state of one solve. Bounds are `sign * x[at] >= edge`, with the multipliers `z`."""

    def __init__(self, program: Program, start: Array) -> None:
        self.program, low, high = program, program.low, program.high
        self.free = np.flatnonzero(low < high)
        lower, upper = (self.free[np.isfinite(side[self.free])] for side in (low, high))
        self.at = np.append(lower, upper)
        self.sign = np.repeat([1.0, -1.0], [len(lower), len(upper)])
        self.edge = np.append(low[lower], -high[upper])
        push = _PUSH * np.minimum(high - low, 1.0)
        self.x = np.clip(start, low + push, high - push)
        self.mu, self.shift = _FIRST_MU, 0.0
        self.z, self.prices = self.mu / self.room(self.x), np.zeros(len(program.side))
        self.filter: list[tuple[float, float]] = []
        self.most_violation = 1e2 * max(1.0, self.measure(self.x)[0])

    def room(self, x: Array) -> Array:
        return self.sign * x[self.at] - self.edge

    def spread(self, values: Array) -> Array:
        """Values by bound, summed by free variable."""
        return np.bincount(self.at, values, len(self.x))[self.free]

    def measure(self, x: Array) -> tuple[float, float]:
        """The violation of the equations, and the objective with its barrier."""
        barrier = self.program.objective(x) - self.mu * np.log(self.room(x)).sum()
        return float(np.abs(self.program.constraints(x)).sum()), float(barrier)

    def run(self, max_iteration: int, stop: Callable[[], bool]) -> Found:
        program, shape = self.program, (len(self.prices), len(self.x))
        best, best_error, short_steps = self.x, np.inf, 0
        for _ in range(max_iteration):
            jacobian = sparse.csc_matrix((program.jacobian(self.x), program.jacobian_places), shape)[
                :, self.free
            ]
            gradient, residual = program.gradient(self.x)[self.free], program.constraints(self.x)
            pull, slack = gradient + jacobian.T @ self.prices, self.room(self.x) * self.z
            size = (
                1
                + abs(jacobian).T @ np.abs(self.prices)
                + (abs(program.hessian) @ np.abs(self.x))[self.free] * 1e-3
            )
            error = max(_norm((pull - self.spread(self.sign * self.z)) / size), _norm(residual))
            if (whole := max(error, 10 * _norm(slack))) < best_error:
                best, best_error = self.x, whole
            if whole <= _TOLERANCE or not whole < np.inf or stop() or short_steps > _MOST_SHORT_STEPS:
                break
            while self.mu > _LAST_MU and max(error, _norm(slack - self.mu)) <= max(10 * self.mu, _TOLERANCE):
                self.mu, self.filter = max(_LAST_MU, min(0.1 * self.mu, self.mu**1.4)), []
            barrier = self.spread(self.sign * self.mu / self.room(self.x))
            step = self.direction(jacobian, pull - barrier, residual)
            if step is None:
                break
            length = self.advance(*step, slope=float((gradient - barrier) @ step[0][self.free]))
            short_steps = short_steps + 1 if length < 1e-3 else 0
        converged = bool(best_error <= _ACCEPTABLE)
        return Found(best if converged or not np.isfinite(self.x).all() else self.x, converged)

    def direction(
        self, jacobian: sparse.csc_matrix, pull: Array, residual: Array
    ) -> tuple[Array, Array] | None:
        """Newton's step in `x` and in the prices, with the curvature raised until it is positive."""
        program, n, m = self.program, len(self.free), len(residual)
        half = sparse.csr_matrix(
            (program.curvature(self.x, self.prices), program.curvature_places), (len(self.x),) * 2
        )
        half = half[self.free][:, self.free]
        curvature = half + half.T + sparse.diags(self.spread(self.z / self.room(self.x)) - half.diagonal())
        matrix = sparse.bmat([[curvature, jacobian.T], [jacobian, None]], "csc")
        side, shift, give = -np.append(pull, residual), 0.0, 0.0
        while shift < 1e12:
            shifted = (matrix + sparse.diags(np.repeat([shift, -give], [n, m]))).tocsc()
            try:
                factors = splu(shifted, panel_size=1, relax=1)
                step = factors.solve(side)
                step += factors.solve(side - shifted @ step)
            except RuntimeError:
                step = np.full(n + m, np.nan)
            dx, dprices = step[:n], step[n:]
            if not _norm(step) < 1e14 and not give:  # some equations depend on the others
                give = 1e-10
                continue
            bend = dx @ (curvature @ dx) + shift * (dx @ dx) + max(-(self.prices + dprices) @ residual, 0.0)
            if bend >= 1e-14 * (dx @ dx):
                self.shift = shift or self.shift
                whole = np.zeros(len(self.x))
                whole[self.free] = dx
                return whole, dprices
            shift = 10 * shift if shift else max(self.shift / 3, 1e-10) if self.shift else 1e-6
        return None

    def advance(self, dx: Array, dprices: Array, slope: float) -> float:
        """Go as far along the step as the bounds and the filter allow. Returns the share taken."""
        room, droom = self.room(self.x), self.sign * dx[self.at]
        dz = (self.mu - self.z * droom) / room - self.z
        keep = min(0.01, max(self.mu, 1e-4))
        length, (violation, value) = _reach(room, droom, keep), self.measure(self.x)
        noise = _ROUNDING * (1 + abs(value) + abs(self.program.offset))
        floor = _ROUNDING * 100 * len(self.x)
        for _ in range(20):
            new_violation, new_value = self.measure(self.x + length * dx)
            descends = slope < 0 and violation <= 1e-4 and length * (-slope) ** 2.3 > violation**1.1
            if descends:
                better = new_value <= value + 1e-6 * length * slope + noise
            else:
                closer = new_violation <= max((1 - 1e-5) * violation, floor)
                better = closer or new_value <= value - 1e-6 * violation
            allowed = all(new_violation < max(a, floor) or new_value < b + noise for a, b in self.filter)
            if better and allowed and new_violation <= self.most_violation:
                if not descends:
                    self.filter.append(((1 - 1e-5) * violation, value - 1e-6 * violation))
                break
            length /= 2
        else:
            self.filter = []
        self.x, self.prices = self.x + length * dx, self.prices + length * dprices
        # Rounding must not put a variable on its bound.
        low, high = self.program.low[self.free], self.program.high[self.free]
        self.x[self.free] = np.clip(self.x[self.free], np.nextafter(low, high), np.nextafter(high, low))
        centre = self.mu / self.room(self.x)
        self.z = np.clip(self.z + _reach(self.z, dz, keep) * dz, 1e-10 * centre, 1e10 * centre)
        return length


def _reach(value: Array, change: Array, keep: float) -> float:
    """The longest share of the change, at most 1, that leaves each value the share `keep` of itself."""
    return (1 - keep) / float(np.max(-change / value, initial=1 - keep))


def _norm(values: Array) -> float:
    return float(np.abs(values).max(initial=0.0))
