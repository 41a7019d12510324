"""The worst of each outage over its elements and scenarios."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_dcdroop._arrays import plain
from pp_dcdroop._jit import compiled
from pp_dcdroop._types import Array, Key
from pp_dcdroop.model import Limit, may_shed, unsupplied_mw
from pp_dcdroop.powerflow import Solution
from pp_dcdroop.studies._rules import BRANCHES, VOLTAGES
from pp_dcdroop.tables import Inputs

_LOADINGS = tuple((f"res_{table}", "loading_percent") for table in BRANCHES)
EXTREMES: dict[str, tuple[Key, ...]] = {
    "min_vm_pu": VOLTAGES,
    "max_vm_pu": VOLTAGES,
    "max_loading_percent": _LOADINGS,
    "max_unit_loading_percent": (("res_droop_dc", "loading_percent"),),
    "min_f_hz": (("res_bus", "f_hz"),),
    "max_f_hz": (("res_bus", "f_hz"),),
}
"""The result columns over which each figure is the lowest or the highest value."""
FIGURES = (*EXTREMES, "unsupplied_mw", "n_violations")
SIGNS = np.array([-1.0 if name.startswith("min_") else 1.0 for name in FIGURES])
_NO_LIMIT = np.zeros((0, 0))


def element_table(key: Key) -> str:
    return key[0].removeprefix("res_")


@dataclass
class Worst:
    """By outage. `scores` has a column for each of `FIGURES`, signed so that more is worse."""

    scores: Array
    """Minus infinity where there is no value."""
    places: Array
    """Where each extreme lies: which of its result columns, and the position of the element."""
    n_failed: Array
    reasons: dict[int, str]

    @classmethod
    def of_nothing(cls, n: int) -> Worst:
        scores = np.full((n, len(FIGURES)), -np.inf)
        return cls(scores, np.zeros((*scores.shape, 2), np.int64), np.zeros(n, np.int64), {})

    def absorb(self, other: Worst, rows: slice) -> None:
        """Take in further scenarios of the outages in `rows`."""
        worse = other.scores > self.scores[rows]
        self.scores[rows][worse] = other.scores[worse]
        self.places[rows][worse] = other.places[worse]
        self.n_failed[rows] += other.n_failed
        for row, reason in other.reasons.items():
            self.reasons.setdefault(rows.start + row, reason)


def worst_of(solution: Solution, limits: list[Limit], wanted: Inputs, n_outages: int) -> Worst:
    """Sum up a solution whose rows run through the scenarios of each outage in turn.

    `wanted` says which loads ask for power.
    """
    inputs = solution.inputs
    each = Worst.of_nothing(inputs.n_scenarios)
    lost, broken = each.scores[:, -2], each.scores[:, -1]
    lost[:] = broken[:] = 0.0
    dark = False
    bounds = {(limit.key, limit.column[:3]): limit for limit in limits}
    keys = dict.fromkeys([*(key for keys in EXTREMES.values() for key in keys), *(key for key, _ in bounds)])
    for key in (key for key in keys if len(inputs[element_table(key)])):
        values = plain(solution[key])
        lower, upper = (
            plain(bounds[key, side].widened(values)) if (key, side) in bounds else _NO_LIMIT
            for side in ("min", "max")
        )
        found, at, outside, missing = _scan(values, lower, upper)
        broken += outside
        for figure, columns in enumerate(EXTREMES.values()):
            if key in columns:
                side = int(SIGNS[figure] > 0)
                worse = found[:, side] > each.scores[:, figure]
                each.scores[worse, figure] = found[worse, side]
                each.places[worse, figure, 0] = columns.index(key)
                each.places[worse, figure, 1] = at[worse, side]
        dark |= key in VOLTAGES and bool(missing.any())
    if dark or may_shed(wanted):
        lost += sum(mw.sum(axis=1) for mw in unsupplied_mw(wanted, solution.__getitem__)[0].values())
    scores = each.scores.reshape(n_outages, -1, len(FIGURES))
    rows = scores.argmax(axis=1) + scores.shape[1] * np.arange(n_outages)[:, None]
    figures = np.arange(len(FIGURES))
    n_failed = (~solution.converged).reshape(n_outages, -1).sum(axis=1)
    return Worst(each.scores[rows, figures], each.places[rows, figures], n_failed, {})


@compiled
def _scan(values: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    """By row: minus the lowest and the highest value, their places, the count outside, and any NaN.

    A bound has no rows, one, or as many as `values`.
    """
    n = len(values)
    found, at = np.empty((n, 2)), np.zeros((n, 2), np.int64)
    outside, missing = np.zeros(n, np.int64), np.zeros(n, np.bool_)
    for row in range(n):
        x = values[row]
        low, high, low_at, high_at, count, empty = np.inf, -np.inf, 0, 0, 0, 0
        for k in range(len(x)):
            if x[k] < low:
                low, low_at = x[k], k
            if x[k] > high:
                high, high_at = x[k], k
        for k in range(len(x)):
            empty += np.isnan(x[k])
        if len(lower):
            bound = lower[min(row, len(lower) - 1)]
            for k in range(len(x)):
                count += x[k] < bound[k]
        if len(upper):
            bound = upper[min(row, len(upper) - 1)]
            for k in range(len(x)):
                count += x[k] > bound[k]
        found[row, 0], found[row, 1], at[row, 0], at[row, 1] = -low, high, low_at, high_at
        outside[row], missing[row] = count, empty > 0
    return found, at, outside, missing
