"""Judge a design by the exact power flow: which limits it breaks, and by how much."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array
from pp_dcdroop.model import Limit, limits
from pp_dcdroop.powerflow import Solution
from pp_dcdroop.tables import Inputs

TOLERANCE = 1e-8
"""The relative excess that still counts as holding a limit: the accuracy of the power flow."""
_BUS_COLUMN = {"line_dc": "from_bus_dc", "line": "from_bus", "trafo": "hv_bus", "trafo3w": "hv_bus"}


class Breach(NamedTuple):
    """A limit that is broken, in the scenario (a position) where that is worst."""

    table: str
    index: Hashable  # type: ignore[assignment]
    column: str
    limit: float
    value: float
    excess: float
    scenario: int

    def describe(self, labels: pd.Index | None = None) -> str:
        when = f" in scenario {labels[self.scenario]}" if labels is not None and len(labels) > 1 else ""
        state = f"{self.table} {self.index} is at {self.value:.6g}{when}"
        return f"{state}, against {self.column} = {self.limit:.6g}"


def limits_of(inputs: Inputs, tables: Collection[str], buses: Array | None = None) -> list[Limit]:
    """The limits of these tables, but for elements on a bus that is out of service or not among `buses`."""
    found = []
    for limit in (limit for limit in limits(inputs) if limit.table in tables):
        side = "bus_dc" if limit.table.endswith("_dc") else "bus"
        counts = inputs[side]["in_service"] & (True if buses is None else buses)
        if limit.table != side:
            counts = counts[:, inputs[limit.table][_BUS_COLUMN.get(limit.table, side)]]
        found.append(limit if counts.all() else limit._replace(values=np.where(counts, limit.values, np.nan)))
    return found


def relative_excess(solution: Solution, limit: Limit) -> Array:
    """By scenario and element: how far beyond the limit, as a share of it. NaN where it does not apply.

    A limit of zero is measured against the largest result of its kind, and at least against 1e-3.
    """
    result = solution[limit.key]
    size = np.abs(limit.values)
    if (size == 0).any():
        size = np.where(size == 0, np.fmax.reduce(np.abs(result), 1, initial=1e-3, keepdims=True), size)
    return limit.excess(result) / size


def worst_excess(solution: Solution, held: Sequence[Limit] | None = None) -> Array:
    """By scenario: the largest relative excess; inf without an operating point, -inf without limits."""
    worst = np.where(solution.converged, -np.inf, np.inf)
    for limit in limits(solution.inputs) if held is None else held:
        worst = np.fmax(worst, np.fmax.reduce(relative_excess(solution, limit), axis=1))
    return worst


def breaches(
    solution: Solution, held: Sequence[Limit] | None = None, tolerance: float = TOLERANCE
) -> list[Breach]:
    """The limits broken in the scenarios that converged, the worst first. `held` defaults to all."""
    found = []
    for limit in limits(solution.inputs) if held is None else held:
        excess = np.nan_to_num(relative_excess(solution, limit), nan=-np.inf)
        values, result = np.broadcast_to(limit.values, excess.shape), solution[limit.key]
        index = solution.inputs[limit.table].index
        for element in np.flatnonzero(excess.max(axis=0) > tolerance):
            at = int(excess[:, element].argmax()), element
            found.append(
                Breach(limit.table, index[element], limit.column, values[at], result[at], excess[at], at[0])
            )
    return sorted(found, key=lambda breach: -breach.excess)


def describe(found: Sequence[Breach], labels: pd.Index | None = None) -> str:
    """The worst breach of each kind of limit, for an `Infeasible` message."""
    kinds: dict[tuple[str, str], list[Breach]] = {}
    for breach in found:
        kinds.setdefault((breach.table, breach.column), []).append(breach)
    return "; ".join(
        worst.describe(labels) + (f" (and {len(others)} more)" if others else "")
        for worst, *others in kinds.values()
    )
