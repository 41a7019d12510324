"""A power flow prepared once and solved for any number of scenarios, on arrays alone.

`runpp_droop`, batches, optimisers and controllers all go through `PowerFlow`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.errors import NoOperatingPoint
from pp_dcdroop.model._check import checked_inputs
from pp_dcdroop.model._dc import DcGrid, dc_grid, group_rows, joints
from pp_dcdroop.model._dc_results import DcState
from pp_dcdroop.powerflow import _dc
from pp_dcdroop.powerflow._options import Options, read_options
from pp_dcdroop.tables._read import Inputs


@dataclass(frozen=True)
class _Part:
    """Scenarios that share a topology."""

    rows: Array
    dc: DcState
    failed: Array

    def column(self, key: Key) -> Array:
        return self.dc.column(key)


class Solution:
    """Solved scenarios. `solution["res_bus_dc", "vm_pu"]` is an array of scenario by element.

    The array is NaN in a failed scenario, and may be shared: copy it before changing it.
    """

    def __init__(self, inputs: Inputs, options: Options, parts: list[_Part]) -> None:
        self.inputs, self._options, self._parts = inputs, options, parts
        self.converged = np.empty(inputs.n_scenarios, bool)
        for part in parts:
            self.converged[part.rows] = ~part.failed
        self._all_converged = bool(self.converged.all())

    def __getitem__(self, key: Key) -> Array:
        if len(self._parts) == 1 and self._all_converged:
            return self._parts[0].column(key)
        values = np.empty((len(self.converged), len(self.inputs[key[0].removeprefix("res_")])))
        for part in self._parts:
            values[part.rows] = part.column(key)
        values[~self.converged] = np.nan
        return values

    def fresh(self) -> Solution:
        """The same solution without the intermediate arrays that its columns have left behind."""
        return Solution(self.inputs, self._options, [replace(p, dc=replace(p.dc)) for p in self._parts])

    def error(self, row: int) -> NoOperatingPoint:
        """Why the scenario at this position failed."""
        part = next(part for part in self._parts if row in part.rows)
        at = int(np.searchsorted(part.rows, row))
        grid = dc_grid(self.inputs.take(np.array([row])), part.dc.grid)
        return _dc.explain(grid, part.dc.vm[at], self._options)

    def require(self) -> Solution:
        """This solution, if every scenario converged; else raises the first `NoOperatingPoint`."""
        if not self._all_converged:
            raise self.error(int(self.converged.argmin()))
        return self


class PowerFlow:
    """A checked snapshot of a net, with its ordering found. It can be pickled and shared by threads."""

    def __init__(self, net: Net, **options: Any) -> None:
        self.options = read_options(net, options)
        self.inputs = checked_inputs(net)
        self.dc: DcGrid = dc_grid(self.inputs)

    def solve(self, inputs: Inputs | Mapping[Key, Array] | None = None) -> Solution:
        """Solve the net as it is, or with other values in whole columns. They are not checked."""
        if inputs is None:
            return Solution(self.inputs, self.options, [self._solve(self.dc, np.zeros(1, np.int64))])
        if not isinstance(inputs, Inputs):
            inputs = self.inputs.replace(inputs)
        groups = [np.arange(inputs.n_scenarios)]
        if any(inputs[name] is not self.inputs[name] for name in ("line_dc", "bus_dc")):
            groups = [rows for _, rows in group_rows(joints(inputs))]
        if len(groups) == 1:
            parts = [self._solve(dc_grid(inputs, self.dc), np.arange(inputs.n_scenarios))]
        else:
            parts = [self._solve(dc_grid(inputs.take(rows), self.dc), rows) for rows in groups]
        return Solution(inputs, self.options, parts)

    def _solve(self, grid: DcGrid, rows: Array) -> _Part:
        return _Part(rows, *_dc.solve(grid, self.options))
