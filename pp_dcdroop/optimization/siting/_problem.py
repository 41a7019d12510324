"""A siting problem as checked arrays, and what the exact power flow makes of its designs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    ACCURACY,
    Array,
    Inputs,
    Limit,
    Network,
    PowerFlow,
    Solution,
    Study,
    excesses,
    worst_excess,
)
from pp_dcdroop.extend import limits as limits_in


class Tables(NamedTuple):
    """The tables of one kind of grid."""

    bus: str
    sgen: str
    rated: tuple[str, ...]
    source: str

    def limits(self, inputs: Inputs) -> list[Limit]:
        """The limits that siting holds. Those of generators and droop units are not its concern."""
        return limits_in(inputs, (self.bus, *self.rated, self.source))


DC = Tables("bus_dc", "sgen_dc", ("line_dc",), "source_dc")
AC = Tables("bus", "sgen", ("line", "trafo", "trafo3w"), "ext_grid")


class Design(NamedTuple):
    """Units at some candidates, with their replay. Powers are in MW."""

    sites: Array
    """Positions among the candidates."""
    size: Array
    output: Array
    """By scenario and unit."""
    loss: float
    excess: float
    """The worst relative excess over a limit; inf without an operating point."""

    @property
    def feasible(self) -> bool:
        return self.excess <= ACCURACY

    @property
    def rank(self) -> tuple[float, float]:
        """Less is better: first the limits, then the losses."""
        return 0.0 if self.feasible else self.excess, self.loss


@dataclass(frozen=True, kw_only=True)
class Problem:
    """`flow` and `inputs` are those of the net with an idle generator added at each candidate."""

    study: Study
    tables: Tables
    flow: PowerFlow
    inputs: Inputs
    before: Solution
    """The power flows without new units."""
    network: Network
    lossy: tuple[str, ...]
    """The tables whose losses count."""
    labels: pd.Index
    weights: Array
    availability: Array
    candidates: Array
    """Row positions in the bus table."""
    n_units: int
    min_mw: float
    max_mw: float
    """The largest size that is searched. Models need it finite, and not far beyond the grid's powers."""
    allowed_mw: float
    """The largest size that the user allows; may be inf."""
    total_mw: float
    """The most that the sizes may add up to; may be inf."""
    curtail: bool
    exact_cone: bool
    """Whether the cone models every element exactly."""

    @property
    def buses(self) -> pd.Index:
        return self.inputs[self.tables.bus].index[self.candidates]

    @cached_property
    def nodes(self) -> Array:
        return self.network.bus_node[self.candidates]

    @cached_property
    def unit_counts(self) -> range:
        """The numbers of units to try. Without a least size, the largest covers the others."""
        most = min(self.n_units, len(self.candidates))
        if self.min_mw == 0:
            return range(most, most + 1)
        return range(int(min(most, self.total_mw / self.min_mw * (1 + 1e-12))) + 1)

    @property
    def n_placements(self) -> int:
        return sum(comb(len(self.candidates), count) for count in self.unit_counts)

    @cached_property
    def typical_mw(self) -> float:
        """The order of magnitude of a useful unit."""
        load = self.network.peak_mw / max(self.availability.max(), 1e-3)
        return max(min(self.max_mw, min(load, self.total_mw) / self.n_units), self.min_mw, 1e-9 * load)

    def solve(self, sites: Array, output: Array) -> Solution:
        """The power flows of designs. `sites` is by design and unit; `output` has scenarios between."""
        designs, periods, _ = output.shape
        inputs = self.inputs if designs == 1 else self.inputs.take(np.tile(np.arange(periods), designs))
        given = inputs[self.tables.sgen]["p_mw"]
        p_mw = np.array(np.broadcast_to(given, (designs * periods, given.shape[1])))
        columns = given.shape[1] - len(self.candidates) + np.repeat(sites, periods, axis=0)
        np.put_along_axis(p_mw, columns, output.reshape(columns.shape), axis=1)
        return self.flow.solve(inputs.replace({(self.tables.sgen, "p_mw"): p_mw}))

    def losses(self, solution: Solution) -> Array:
        """By row of the solution; inf without an operating point."""
        total = np.where(solution.converged, 0.0, np.inf)
        for name in self.lossy:
            for column in ("p_from_mw", "p_to_mw") if name == "switch" else ("pl_mw",):
                total += np.nansum(solution["res_" + name, column], axis=1)
        return total

    def excesses(self, solution: Solution) -> Array:
        """By row of the solution and limit: the relative excess; -1 where a limit does not apply."""
        return excesses(solution, self.tables.limits(solution.inputs))

    def judge(self, sites: Array, output: Array) -> tuple[Array, Array]:
        """The weighted loss and the worst excess of each design."""
        solution, shape = self.solve(sites, output), output.shape[:2]
        excess = worst_excess(solution, self.tables.limits(solution.inputs)).reshape(shape).max(axis=1)
        loss = np.nan_to_num(self.losses(solution), posinf=0.0).reshape(shape) @ self.weights
        return np.where(excess < np.inf, loss, np.inf), excess

    def replay(self, sites: Array, size: Array, output: Array | None = None) -> Design:
        """The design of these sizes, once rounding errors have been brought within the size limits."""
        size = np.clip(size, self.min_mw, self.max_mw)
        spare = size - self.min_mw
        if size.sum() > self.total_mw and spare.any():
            size = size - spare * min((size.sum() - self.total_mw * (1 - 1e-15)) / spare.sum(), 1)
        most = self.availability[:, None] * size
        output = most if output is None or not self.curtail else np.clip(output, 0, most)
        loss, excess = self.judge(sites[None], output[None])
        return Design(sites, size, output, float(loss[0]), float(excess[0]))

    @cached_property
    def empty(self) -> Design:
        return self.replay(np.zeros(0, np.int64), np.zeros(0))

    @cached_property
    def reference_mw(self) -> float:
        """The order of magnitude of the objective."""
        typical = self.network.peak_mw * self.weights.sum()
        return max(self.empty.loss, 1e-9 * typical) if 0 < self.empty.loss < np.inf else 0.01 * typical

    @property
    def zero_mw(self) -> float:
        """A difference in the objective that is rounding."""
        return 1e-9 * self.reference_mw
