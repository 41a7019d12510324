"""The centralised forms: one computer hears every current and sends every set point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.control._channel import Channel
from pp_dcdroop.control._law import BEHIND, LAW, MU, Law, V, new_memory
from pp_dcdroop.control._predictor import SEEN_I, age, filtered, lead
from pp_dcdroop.control._task import SIDES, ControlProblem, Tuning


class _Central:
    """Works on the task that is left when the silent units are taken out."""

    def __init__(self, task: ControlProblem, tuning: Tuning, memory: Array) -> None:
        self._whole, self._tuning = task, tuning
        self._heard = b""
        self.memory = memory.copy()

    def advance(self, i: Array, heard: Array, channel: Channel | None) -> tuple[Array, int]:
        """The next set points, and the number of messages: a current up and a set point down per unit.

        The current of a unit that is not heard is zero.
        """
        if heard.tobytes() != self._heard:
            self._heard = heard.tobytes()
            self.memory[LAW, ~heard] = new_memory(self.memory[V, ~heard])
            self._prepare(among(self._whole, heard, self.memory[V]))
        v = self.memory[V] if channel is None else channel.in_force(self.memory[V])
        if self._tuning.reading_rate is not None:
            i = self._predict(i, v, np.zeros(len(i), bool) if channel is None else channel.drops(heard))
            self.memory[SEEN_I, ~heard] = np.nan
        elif channel is not None:
            i = np.array([channel.carry(at, i[at]) if heard[at] else 0.0 for at in range(len(i))])
        self._move(i)
        if channel is not None:
            channel.send(v, heard)
        return self.memory[V].copy(), 2 * int(np.count_nonzero(heard))

    def wait(self) -> None:
        """Let a period pass without a step."""
        if self._tuning.reading_rate is not None:
            v = self.memory[V]
            self._predict(np.full(len(v), np.nan), v, np.ones(len(v), bool))

    def _predict(self, i: Array, in_force: Array, missed: Array) -> Array:
        """The currents at the controller's set points. A missed reading is taken to be as `H` expects it."""
        memory, h, rate = self.memory, self._whole.h, self._tuning.reading_rate or 1.0
        expected = memory[SEEN_I] + h @ age(memory, in_force, rate)
        return filtered(memory, np.where(missed & ~np.isnan(expected), expected, i), rate) + h @ lead(memory)

    def _prepare(self, task: ControlProblem) -> None:
        raise NotImplementedError

    def _move(self, i: Array) -> None:
        raise NotImplementedError


def among(task: ControlProblem, heard: Array, v: Array) -> ControlProblem:
    """The task of the units that are heard, while the others keep their voltages `v`."""
    if heard.all():
        return task
    low, high = np.where(heard, task.low, v), np.where(heard, task.high, v)
    bound = np.where(heard, task.bound, np.inf)
    return replace(task, sharing=task.sharing.among(heard), low=low, high=high, bound=bound)


class PlainStep(_Central):
    """The paper's projected gradient step."""

    def _prepare(self, task: ControlProblem) -> None:
        self._task, self._law = task, Law(task, self._tuning, self.memory)
        self.memory = self._law.memory

    def _move(self, i: Array) -> None:
        self._law.move((self._task.coupling @ i + self._law.limit_price(i)) @ self._task.h)


class ScaledStep(_Central):
    """A step toward the least augmented Lagrangian of the linear model `i + H dv`."""

    def _prepare(self, task: ControlProblem) -> None:
        self._task, self._model = task, Model(task, self._tuning.rho)

    def _move(self, i: Array) -> None:
        v = self.memory[V]
        change, self.memory[MU] = self._model.solve(v, i, self.memory[MU])
        v[:] = np.minimum(np.maximum(v + self._tuning.step * change, self._task.low), self._task.high)
        self.memory[BEHIND] = v


class Model:
    """Minimises `J + rho / 2 |C i - d + s + mu / rho|^2` over the change of voltage and the slacks `s`.

    That is a least-squares problem within bounds. The set of bounds that hold rarely changes from one
    period to the next, so the last one is tried first.
    """

    def __init__(self, task: ControlProblem, rho: Array) -> None:
        self._task, self._free = task, np.flatnonzero(task.movable)
        self._rows = np.isfinite(task.bound) & (rho > 0)
        side, self._unit = np.nonzero(self._rows)
        self._sign, self._bound = SIDES[side, 0], task.bound[self._rows]
        self._rho, self._most_mu = rho[self._unit], task.most_mu[self._unit]
        n, m = len(self._free), len(side)
        self._pull = 2 * task.sharing.beta
        self._through = task.h.T @ task.coupling
        self._limits = np.hstack([self._sign[:, None] * task.h[np.ix_(self._unit, self._free)], np.eye(m)])
        self._root = np.linalg.cholesky(task.hessian[np.ix_(self._free, self._free)]).T
        self._unroot = np.linalg.inv(self._root).T
        self._matrix = np.vstack(
            [np.pad(self._root, ((0, 0), (0, m))), np.sqrt(self._rho)[:, None] * self._limits]
        )
        self._scale = np.linalg.norm(self._matrix, axis=0)
        self._matrix /= self._scale
        self._low, self._high = np.zeros(n + m), np.full(n + m, np.inf)
        self._hold(np.zeros(n + m))

    def solve(self, v: Array, i: Array, mu: Array) -> tuple[Array, Array]:
        """The change of each voltage, and the multipliers that go with it."""
        task, free, n = self._task, self._free, len(self._free)
        change, new_mu = np.zeros(len(v)), np.zeros(mu.shape)
        if not n:
            return change, new_mu
        gradient = (self._pull * (v - task.sharing.v_ref) + self._through @ i)[free]
        excess = self._sign * i[self._unit] - self._bound + mu[self._rows] / self._rho
        self._low[:n], self._high[:n] = (task.low - v)[free], (task.high - v)[free]
        target = -np.concatenate([self._unroot @ gradient, np.sqrt(self._rho) * excess])
        x = self._least_squares(target, self._low * self._scale, self._high * self._scale) / self._scale
        change[free] = x[:n]
        if len(excess):
            price = np.maximum(self._rho * (excess + self._limits[:, :n] @ x[:n]), 0.0)
            new_mu[self._rows] = np.minimum(price, self._most_mu)
        return change, new_mu

    def _hold(self, side: Array) -> None:
        self._side, self._loose = side, side == 0
        self._inverse = np.linalg.pinv(self._matrix[:, self._loose])

    def _least_squares(self, target: Array, low: Array, high: Array) -> Array:
        x = np.where(self._side < 0, low, np.where(self._loose, 0.0, high))
        x[self._loose] = self._inverse @ (target - self._matrix @ x)
        pressed = self._side * ((target - self._matrix @ x) @ self._matrix)
        if ((low <= x) & (x <= high) & (pressed >= 0)).all():
            return x
        from scipy.optimize import lsq_linear

        found = lsq_linear(self._matrix, target, (low, high), "bvls", tol=1e-14, max_iter=20 * len(x))
        self._hold(found.active_mask)
        return found.x


def remaining(task: ControlProblem, v: Array, i: Array) -> Array:
    """How far each set point is from the optimum of the linear model."""
    model, mu = Model(task, task.scaled(1.0, None).rho), np.zeros(task.bound.shape)
    for _ in range(_MULTIPLIER_ROUNDS if task.limited.any() else 1):
        change, mu = model.solve(v, i, mu)
    return change


_MULTIPLIER_ROUNDS = 8
