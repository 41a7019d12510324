"""How a loop that diverges is recognised, and what to change."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.control._task import Task, Tuning

_SWINGS = 20
_QUIET = 1e-6
"""Moves below this share of the reference voltage are not watched."""
_RUNAWAY = 3.0
_SHORTEST_RECORD = 80


class SwingWatch:
    """Watches a live loop, whose measurements may be noisy and whose loads may change at any time.

    Too long a step makes each move undo the last and be no shorter than the one before that. Noise does
    the same now and then, but not `_SWINGS` times in a row.
    """

    def __init__(self, v_ref: Array, state: list[float] | None = None) -> None:
        self._v_ref, self._quiet = v_ref, _QUIET**2 * float(v_ref @ v_ref)
        swings, older, newer, *last = state or [0.0] * (3 + len(v_ref))
        self._last, self._sizes, self._swings = np.array(last), (older, newer), int(swings)

    def state(self) -> list[float]:
        return [self._swings, *self._sizes, *self._last.tolist()]

    def symptom(self, before: Array, v: Array) -> str | None:
        """What is wrong with the move from `before` to `v`, if anything."""
        share = v / self._v_ref
        if not (share.min() > 0 and share.max() < _RUNAWAY):
            return f"a set point would run away to {v[np.abs(share - 1).argmax()]:.4g} V"
        move = v - before
        size = float(move @ move)
        swings = size > self._quiet and size >= 0.999 * self._sizes[0] and move @ self._last < 0
        self._swings = self._swings + 1 if swings else 0
        self._last, self._sizes = move, (self._sizes[1], size)
        if self._swings < _SWINGS:
            return None
        self._swings = 0
        return f"the set points swing by {np.abs(move).max():.3g} V a period and do not die down"


def recorded_symptom(v: Array, cost: Array, task: Task) -> str | None:
    """What is wrong with a stretch of a simulation in which neither the grid nor the task changed.

    There, nothing but the loop can keep up a swing of any shape, or make the objective climb.
    """
    if len(v) < _SHORTEST_RECORD:
        return None
    quarter = len(v) // 4
    earlier, last = np.ptp(v[-2 * quarter : -quarter], axis=0), np.ptp(v[-quarter:], axis=0)
    travel = np.abs(np.diff(v[-quarter:], axis=0)).sum(axis=0)
    k = (last / task.sharing.v_ref).argmax()
    if last[k] > _QUIET * task.sharing.v_ref[k] and last[k] >= 0.98 * earlier[k] and travel[k] > 4 * last[k]:
        return f"the set points swing by {last[k]:.3g} V and do not die down"
    floor = task.sharing.beta @ (1e-3 * task.sharing.v_ref) ** 2 + 1e-9
    if not task.limited.any() and cost[-quarter:].min() > 4 * cost[0] + floor:
        return f"the objective has climbed from {cost[0]:.4g} to {cost[-1]:.4g}"
    return None


def advice(task: Task, tuning: Tuning, alpha: float | None, rho_given: bool, gain: float) -> str:
    """The most likely remedy."""
    stale = "The sensitivities may not fit the grid: measure them again (refresh_every)"
    if alpha is None:
        return f"{stale}, or lower gain from {gain:g}" + (
            ", or leave rho to its default." if rho_given else "."
        )
    limit = task.alpha_limit()
    if alpha >= limit:
        return (
            f"alpha={alpha:g} is too long: this grid and these weights need it below {limit:.3g}. "
            f"Try alpha={limit / 2:.2g}, or leave it out for the default step."
        )
    if rho_given and alpha >= task.alpha_limit(tuning.rho):
        return f"rho is too large for alpha={alpha:g}: lower it, or leave it out for the default."
    return f"{stale}, or lower alpha from {alpha:g}."
