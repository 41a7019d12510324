"""How a loop that runs away is recognised, and what to change in one that diverges."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.control._task import ControlProblem, Tuning

_RUNAWAY = 3.0
_SHORTEST_CLIMB = 80


def runaway(v: Array, task: ControlProblem) -> str | None:
    """What is absurd about these set points, if anything."""
    share = v / task.sharing.v_ref
    if share.min() > 0 and share.max() < _RUNAWAY:
        return None
    return f"a set point would run away to {v[np.abs(share - 1).argmax()]:.4g} V"


def climb(cost: Array, task: ControlProblem) -> str | None:
    """What is wrong with the objective over a stretch in which neither the grid nor the task changed."""
    if len(cost) < _SHORTEST_CLIMB * (1 + task.lag / 10) or task.limited.any():
        return None
    floor = task.sharing.beta @ (1e-3 * task.sharing.v_ref) ** 2 + 1e-9
    if cost[-(len(cost) // 4) :].min() > 4 * cost[0] + floor:
        return f"the objective has climbed from {cost[0]:.4g} to {cost[-1]:.4g}"
    return None


def advice(task: ControlProblem, tuning: Tuning, alpha: float | None, rho_given: bool, gain: float) -> str:
    """The most likely remedy."""
    late = "later than the delay says" if task.delay else "late"
    lost = " or lost too often" if task.loss else ""
    stale = (
        f"The currents may be read {late}{lost}, or the sensitivities may not fit the grid: "
        "measure them again (refresh_every)"
    )
    if alpha is None:
        # What no predictor foresees needs a loop that is slow against the whole lag. Under momentum, speed
        # goes with the root of the gain.
        slower = (3 * (1 + task.lag)) ** (1 if tuning.dual_rate is None else 2)
        enough = f" to about {gain / slower:.2g}" if task.lag else ""
        return f"{stale}, or lower gain from {gain:g}{enough}" + (
            ", or leave rho to its default." if rho_given else "."
        )
    limit = task.alpha_limit()
    safe = task.alpha_limit(task.lag) / 2
    with_rho = " with the default rho" if rho_given and task.lag else ""
    instead = f"Try alpha={safe:.2g}{with_rho}, or leave it out for the default step."
    if alpha >= limit:
        under = f" under a delay of {task.delay} period(s)" if task.delay else ""
        return (
            f"alpha={alpha:g} is too long{under}: this grid and these weights need it below {limit:.3g}. "
            + instead
        )
    if task.loss and alpha > 1.1 * safe:
        return f"alpha={alpha:g} is too long with {100 * task.loss:g} % of the messages lost. {instead}"
    if rho_given and not task.bears(alpha, tuning.rho):
        return f"rho is too large for alpha={alpha:g}: lower it, or leave it out for the default."
    return f"{stale}, or lower alpha from {alpha:g}."
