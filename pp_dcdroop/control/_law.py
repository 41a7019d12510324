"""The gradient law, entry by entry. The central form runs it on all units, a lone unit on its own entry."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.control._task import SIDES, ControlProblem, Tuning

V, BEHIND, LAST_I = 0, 1, 2
MU, LAW = slice(3, 5), slice(0, 5)
"""The rows of a controller's memory, which has a column per unit.

The set point; the last point that a gradient step reached; the last current; the two multipliers.
`LAW` is all of those. A predictor adds more.
"""

OUT_OF_RANGE = 1e9
"""A current of this many amperes is no measurement: instruments send such numbers when they overload."""


def new_memory(v: Array) -> Array:
    return np.array([v, v, np.full(len(v), np.nan), np.zeros(len(v)), np.zeros(len(v))])


class Law:
    """The constants and the memory of the units in `at`, copied so that it holds nothing of the others."""

    def __init__(self, task: ControlProblem, tuning: Tuning, memory: Array, at: slice = slice(None)) -> None:
        self.memory = memory[:, at].copy()
        self._pull, self._v_ref = 2 * task.sharing.beta[at], task.sharing.v_ref[at].copy()
        self._low, self._high = task.low[at].copy(), task.high[at].copy()
        self._step, self._momentum, self._dual_rate = (
            tuning.step[at].copy(),
            tuning.momentum,
            tuning.dual_rate,
        )
        exists = np.isfinite(task.bound[:, at])
        self._limited = bool(exists.any())
        self._rho, self._bound = exists * tuning.rho[at], np.where(exists, task.bound[:, at], 0.0)
        self._most_mu = task.most_mu[at].copy()
        self.memory[MU] *= exists

    def limit_price(self, i: Array) -> Array | float:
        """`C' (mu + rho (C i - d + s))`, which is `C' max(0, mu + rho (C i - d))`. Updates `mu`."""
        if not self._limited:
            return 0.0
        memory = self.memory
        mu = memory[MU]
        if self._dual_rate is None:
            # The paper updates mu with the new current and the old slack s. What is kept is that sum
            # for the old current, so only the change of the current remains to be added.
            change = i - memory[LAST_I]
            change[np.isnan(change)] = 0.0
            mu += self._rho * SIDES * change
            memory[LAST_I] = i
        price = np.maximum(mu + self._rho * (SIDES * i - self._bound), 0.0)
        if self._dual_rate is None:
            mu[:] = price
        else:
            np.minimum(mu + self._dual_rate * (price - mu), self._most_mu, out=mu)
        return price[0] - price[1]

    def move(self, through_currents: Array | float) -> None:
        """Take a step, given the part of the gradient that acts through the currents."""
        v = self.memory[V]
        reached = self._clip(v - self._step * (self._pull * (v - self._v_ref) + through_currents))
        v[:] = (
            self._clip(reached + self._momentum * (reached - self.memory[BEHIND]))
            if self._momentum
            else reached
        )
        self.memory[BEHIND] = reached

    def _clip(self, v: Array) -> Array:
        return np.minimum(np.maximum(v, self._low), self._high)
