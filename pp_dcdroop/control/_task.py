"""What a controller is to achieve and what it knows of the grid, and the steps that follow from that.

With `H = di/dv` the objective has the Hessian `M = 2 diag(beta) + H' K H`. Moving one unit's current by
`x` costs at least `stiffness x^2 / 2`, with `stiffness = 1 / (h M^-1 h')` and `h` its row of `H`. That
is the scale of its `rho`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import cos, pi, sin
from typing import NamedTuple

import numpy as np

from pp_dcdroop._sharing import Sharing
from pp_dcdroop._types import Array

SIDES = np.array([[1.0], [-1.0]])
"""Arrays about current limits have two rows, for the upper and the lower limit: `SIDES * i <= bound`."""
GAIN = 0.75
"""The share of the full step that is taken by default. It leaves room for errors in `H`."""
LONGEST_DELAY = 10_000
"""In periods. A predictor remembers the set points of each."""

_NEGLIGIBLE = 1e-7
_RIDGE = 1e-10
_STIFF, _MILD = 1e3, 2.0


class Tuning(NamedTuple):
    """The constants of a control law. `step` and `rho` are by unit."""

    step: Array
    rho: Array
    momentum: float = 0.0
    dual_rate: float | None = None
    """The share of their full update that the multipliers take; None for the paper's update."""
    reading_rate: float | None = None
    """The share of each new reading that the predictor takes in; None for a step without one."""


@dataclass(frozen=True)
class ControlProblem:
    """In volts and amperes, by unit. A limit that is absent is infinite.

    Readings are `delay` periods old, and each message is lost with the chance `loss`.
    """

    sharing: Sharing
    h: Array
    low: Array
    high: Array
    bound: Array
    delay: int = 0
    loss: float = 0.0

    @property
    def wait(self) -> float:
        """The periods that losses add, on average, to the way of two messages in a row."""
        return 2 * self.loss / (1 - self.loss)

    @property
    def lag(self) -> float:
        """The mean age of the readings that a step rests on."""
        return self.delay + self.wait

    @cached_property
    def movable(self) -> Array:
        return self.low < self.high

    @cached_property
    def limited(self) -> Array:
        return np.isfinite(self.bound[0]) | np.isfinite(self.bound[1])

    @cached_property
    def coupling(self) -> Array:
        (rows, columns, values), matrix = self.sharing.coupling(), np.zeros(self.h.shape)
        np.add.at(matrix, (rows, columns), values)
        return matrix

    @cached_property
    def hessian(self) -> Array:
        """`M`, with a trace on the diagonal that keeps it definite where `beta` is zero."""
        m = np.diag(2 * self.sharing.beta) + self.h.T @ self.coupling @ self.h
        ridge = _RIDGE * m.diagonal().max() or 1.0
        return m + np.diag(np.where(self.sharing.beta > 0, 0.0, ridge))

    @cached_property
    def _free(self) -> tuple[Array, Array]:
        return self.hessian[np.ix_(self.movable, self.movable)], self.h[:, self.movable]

    @cached_property
    def stiffness(self) -> Array:
        """Zero for a unit that has no limit, or whose current no set point moves."""
        if not self.limited.any():
            return np.zeros(len(self.h))
        m, h = self._free
        give = np.einsum("jk,kj->j", h, np.linalg.solve(m, h.T))
        return np.divide(1, give, out=np.zeros(len(give)), where=self.limited & (give > 0))

    @cached_property
    def most_mu(self) -> Array:
        """A cap on the multipliers, so that a limit which cannot be held does not wind them up.

        It is the price of moving the current as far as every unit's whole voltage could.
        """
        return self.stiffness * (np.abs(self.h) @ self.sharing.v_ref)

    def _penalty(self, rho: Array) -> Array:
        h = self._free[1]
        return h.T @ (rho[:, None] * self.limited[:, None] * h)

    def alpha_limit(self, delay: float | None = None) -> float:
        """The `alpha` at which the paper's step turns unstable, under the task's delay or this one.

        Only the part of the gradient that acts through the currents is late. With the least `beta` for
        every unit the modes part, which is exact where they have the same, and else on the safe side.
        """
        m, delay = self._free[0], self.delay if delay is None else delay
        limit = 2 / _largest(m)
        if delay and len(m):
            prompt = 2 * self.sharing.beta[self.movable]
            late = _largest(m - np.diag(prompt))
            if prompt.min() < (1 - 1e-9) * late:
                limit = min(limit, _longest_step(delay, prompt.min() / late) / late)
        return limit

    def bears(self, alpha: float, rho: Array) -> bool:
        """Whether the paper's step is sure to stay stable with this `rho`, once every limit binds."""
        if self.lag:
            return bool((rho <= self.plain(alpha, None).rho)[self.limited].all())
        return alpha < 2 / _largest(self._free[0] + 1.5 * self._penalty(rho))

    def plain(self, alpha: float, rho: Array | None) -> Tuning:
        """The paper's step. The default `rho` uses at most half of the stability that `alpha` leaves.

        The multipliers integrate at the rates of `M^-1` times the penalty's Hessian. On old readings an
        integrator must stay below `_longest_step` too, and the more so the nearer `alpha` is to ringing.
        """
        chosen = _MILD * self.stiffness if rho is None else rho
        if rho is None and chosen.any():
            m, penalty = self._free[0], self._penalty(chosen)
            spare = max(2 / alpha - _largest(m), 0.02 / alpha)
            share = min(1.0, 0.5 * spare / (1.5 * _largest(penalty)))
            if self.lag:
                unroot = np.linalg.inv(np.linalg.cholesky(m))
                rate = _longest_step(self.lag) * max(1 - alpha / self.alpha_limit(self.lag), 0.01)
                share = min(share, 0.5 * rate / _largest(unroot @ penalty @ unroot.T))
            chosen = chosen * share
        return Tuning(np.full(len(self.h), alpha), chosen)

    def scaled(self, gain: float, rho: Array | None) -> Tuning:
        """A share of the way to the optimum of the model.

        Its response has no peak. Readings are filtered at the same rate, which with the default `gain`
        bears a delay that is one period off.
        """
        rho = _STIFF * self.stiffness if rho is None else rho
        rate = gain if self.delay else 1.0 if self.loss else None
        return Tuning(np.full(len(self.h), gain), rho, reading_rate=rate)

    def accelerated(self, gain: float, rho: Array | None) -> Tuning:
        """Nesterov's step, with each unit's own length from its diagonal entry of `M`.

        Momentum leaves the slowest mode a damping of `1 - momentum`. Multipliers integrate, so they
        must be slower than that. Faster modes ring, and a filter of that same rate is the quickest that
        takes the peak off each: at worst the two make a Butterworth filter of third order.

        Lost messages cannot be predicted. A gradient that is `wait` periods old takes `wait` times the step
        from a mode's damping, and Nesterov's look ahead gives one of those back. Beyond that the step is
        shortened, and less momentum makes up the rest.
        """
        gain /= max(self.wait, 1.0)
        rho = _MILD * self.stiffness if rho is None else rho
        step = np.zeros(len(self.h))
        if not self.movable.any():
            return Tuning(step, rho, 0.0, 1.0, 1.0 if self.delay else None)
        m = self._free[0]
        tight = m + self._penalty(rho)
        scale = 1 / np.sqrt(tight.diagonal())
        largest = _largest(tight * np.outer(scale, scale))
        modes = np.linalg.eigvalsh(m * np.outer(scale, scale))
        # A direction that only the ridge holds has nothing to converge to.
        slowest = modes[modes >= min(100 * _RIDGE * largest, modes[-1])][0]
        step[self.movable] = gain * scale**2 / largest
        root = np.sqrt(gain * slowest / largest)
        momentum = min((1 - root) / (1 + root), 1 - gain * max(self.wait - 1, 0.0))
        return Tuning(step, rho, momentum, root, 1 - momentum if self.delay else None)


def _longest_step(delay: float, prompt: float = 0.0) -> float:
    """The `a` up to which `x[k + 1] = x[k] - a (prompt x[k] + x[k - delay])` is stable, for `prompt < 1`.

    There a root is `exp(j w)`. The imaginary part of the equation gives `a`, and the real part `w`.
    """
    from scipy.optimize import brentq

    delay = max(delay, 1e-3)  # the limit of no delay is 0 / 0
    w = brentq(lambda w: cos((delay + 0.5) * w) + prompt * cos(w / 2), 0, pi / (delay + 1), xtol=1e-15)
    return sin(w) / sin(delay * w)


def _largest(matrix: Array) -> float:
    return max(float(np.linalg.eigvalsh(matrix)[-1]) if len(matrix) else 0.0, 1e-300)


def without_rounding(h: Array) -> Array:
    """`H` with zeros for what rounding leaves between units that do not reach each other."""
    size = np.abs(h)
    return np.where(size > _NEGLIGIBLE * size.max(axis=1, keepdims=True, initial=0), h, 0.0)
