"""The cost and the limits of some droop settings with their exact slopes, as `minimize_dense` takes them."""

from __future__ import annotations

import numpy as np

from pp_dcdroop.extend import ACCURACY, Array, Clock, Key, excess_slopes, excesses
from pp_dcdroop.optimization.droop_design._microgrid import Microgrid


class SettingsPoint:
    """The weighted cost in per cent of `scale`. `directions` say how each variable moves the `settings`."""

    def __init__(
        self,
        parts: list[Microgrid],
        settings: dict[Key, Array],
        directions: dict[Key, Array],
        scale: float,
        clock: Clock,
    ) -> None:
        self._directions, self._clock, self._per_cent = directions, clock, 100 / scale
        self._solved, self.objective, by_part = [], 0.0, []
        for part in parts:
            solution, held = part.solve(settings), part.limits(part.inputs)
            self.objective += self._per_cent * float(part.cost(solution) @ part.weights)
            by_part.append(excesses(solution, held).ravel() - ACCURACY)
            self._solved.append((part, solution.fresh(), held))
        self.excess = np.concatenate(by_part)

    def slopes(self, limits: Array) -> tuple[Array, Array]:
        n = max(map(len, self._directions.values()))
        gradient, rows = np.zeros(n), np.zeros((len(limits), n))
        for part, solution, held in self._solved:
            if self._clock.expired:  # Ipopt stops before it uses them
                break
            solution = solution.fresh()
            change = solution.derivative(self._directions)
            price = (
                part.marginal_cost(np.nan_to_num(solution["res_droop_ac", "p_mw"])) * part.weights[:, None]
            )
            gradient += self._per_cent * (change["res_droop_ac", "p_mw"] * price).sum(axis=(1, 2))
            slopes = excess_slopes(solution, change, held).reshape(n, -1).T
            here = (limits >= 0) & (limits < len(slopes))
            rows[here], limits = slopes[limits[here]], limits - len(slopes)
        return gradient, rows
