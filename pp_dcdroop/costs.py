"""Cost curves of units, from pandapower's `poly_cost` and `pwl_cost`. Nothing here is public."""

from __future__ import annotations

import json
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_dcdroop._types import Array, Net
from pp_dcdroop.errors import InvalidNet, Problem

__all__: list[str] = []


@dataclass(frozen=True)
class Cost:
    """The cost per hour of a power in MW: `c2 * p**2` plus a line that bends at each of `knots`.

    On stretch `k` the line is `levels[k] + slopes[k] * p`; the first and last go on for ever. A convex
    cost is `c2 * p**2` plus the largest of these lines.
    """

    c2: float
    slopes: tuple[float, ...]
    levels: tuple[float, ...]
    knots: tuple[float, ...] = ()

    def __call__(self, p_mw: ArrayLike) -> Array:
        p = np.asarray(p_mw, float)
        k = np.searchsorted(self.knots, p)
        return np.take(self.levels, k) + (np.take(self.slopes, k) + self.c2 * p) * p

    def marginal(self, p_mw: ArrayLike) -> Array:
        """The slope; on a knot, that of the stretch below."""
        p = np.asarray(p_mw, float)
        return np.take(self.slopes, np.searchsorted(self.knots, p)) + 2 * self.c2 * p

    def mean(self, low: float, high: float) -> float:
        """The mean cost over a range of power. Simpson's rule is exact on each stretch."""
        edges = np.array([low, *(knot for knot in self.knots if low < knot < high), high])
        a, b = edges[:-1], edges[1:]
        return float(((b - a) * (self(a) + 4 * self((a + b) / 2) + self(b))).sum() / (6 * (high - low)))

    @property
    def convex(self) -> bool:
        """Whether the slope never falls."""
        return self.c2 >= 0 and all(a <= b for a, b in pairwise(self.slopes))


def read_costs(net: Net, table: str, required: bool = True, convex: bool = False) -> list[Cost | None]:
    """The cost of each row of a table, or None for a row without one.

    Raises `InvalidNet` for an element in service whose cost is faulty, missing though `required`, or
    not `convex` though that is asked for.
    """
    problems: list[Problem] = []
    frame = net.get(table, pd.DataFrame({"in_service": []}))
    on = dict(zip(frame.index, frame["in_service"], strict=True))
    costs: dict[Any, Cost | None] = {}
    for name, parse, column in (
        ("poly_cost", _polynomial, "cp2_eur_per_mw2"),
        ("pwl_cost", _piecewise, "points"),
    ):
        rows = net.get(name, pd.DataFrame({"et": []}))
        for index, row in rows[rows["et"] == table].iterrows():
            element = row["element"]
            try:
                if element not in on:
                    raise _Fault("element", f"is {element}, which is not an index of {table}")
                if element in costs:
                    raise _Fault("element", f"{table} {element} has another cost as well")
                costs[element] = None
                costs[element] = cost = parse(row)
                if convex and on[element] and not cost.convex:
                    raise _Fault(
                        column, f"the cost of {table} {element} is not convex: its slope must never fall"
                    )
            except _Fault as fault:
                if on.get(element, True):
                    problems.append(Problem(name, index, *fault.args))
    if required:
        text = f"has no cost: add one with pandapower's create_poly_cost or create_pwl_cost and et={table!r}"
        problems += [
            Problem(table, index, None, text) for index in frame.index if on[index] and index not in costs
        ]
    if problems:
        raise InvalidNet(problems)
    return [costs.get(index) for index in frame.index]


class _Fault(Exception):
    """A column of a cost row, and what is wrong with it."""


def _polynomial(row: pd.Series) -> Cost:
    for column in ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"):
        if pd.notna(row.get(column)) and row[column] != 0:
            raise _Fault(column, "costs of reactive power are not modelled")
    values = pd.to_numeric(row[["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]], errors="coerce")
    for column, value in values.items():
        if not np.isfinite(value):
            raise _Fault(column, f"is {row[column]!r} but must be a finite number")
    c0, c1, c2 = map(float, values)
    return Cost(c2, (c1,), (c0,))


def _piecewise(row: pd.Series) -> Cost:
    """As in pandapower, the first stretch's line passes through zero cost at zero power."""
    if row.get("power_type", "p") != "p":
        raise _Fault("power_type", "costs of reactive power are not modelled")
    try:
        # A list that has been through Excel comes back as text.
        cell = row["points"]
        text = cell.replace("(", "[").replace(")", "]") if isinstance(cell, str) else None
        low, high, slopes = np.array(cell if text is None else json.loads(text), float, ndmin=2).T
    except (TypeError, ValueError):
        raise _Fault("points", "must be a list of [from_mw, to_mw, cost_per_mw]") from None
    if not (np.isfinite(slopes).all() and (low < high).all() and np.allclose(low[1:], high[:-1], 1e-9, 0)):
        raise _Fault("points", "each stretch must rise in power, start where the last ends, and have a slope")
    levels = np.append(0.0, np.cumsum(-np.diff(slopes) * low[1:]))
    return Cost(0.0, tuple(slopes.tolist()), tuple(levels.tolist()), tuple(low[1:].tolist()))
