"""A power flow prepared once and solved for any number of scenarios, on arrays alone.

`runpp_droop`, batches, optimisers and controllers all go through `PowerFlow`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.errors import InvalidNet, NoOperatingPoint
from pp_dcdroop.model import (
    BRANCH_TABLES,
    DC_RESULTS,
    AcGrid,
    AcState,
    DcGrid,
    DcState,
    ac_problems,
    ac_units_deliver,
    checked_ac,
    checked_inputs,
    dc_grid,
    dc_units_deliver,
    doubt_dclines,
    group_rows,
    has_links,
    joints,
    read_options,
    require_gains,
    side_by_side,
    switched_off,
)
from pp_dcdroop.powerflow import _coupled, _dc, _diagnosis
from pp_dcdroop.powerflow._failure import as_error
from pp_dcdroop.tables import Inputs

_DC_TABLES = frozenset(table for table, _ in DC_RESULTS)
_Group = tuple[Array, DcGrid, AcGrid, _coupled.Plan | None]
"""The positions of some scenarios, and their grids."""


@dataclass(frozen=True)
class _Part:
    """Scenarios that share a topology."""

    rows: Array
    dc: DcState
    ac: AcState | None
    failed: Array

    def column(self, key: Key) -> Array:
        if key[0] in _DC_TABLES:
            return self.dc.column(key)
        return np.zeros((len(self.rows), 0)) if self.ac is None else self.ac.column(key)

    def fresh(self) -> _Part:
        return replace(self, dc=replace(self.dc), ac=self.ac and replace(self.ac))


class Solution:
    """Solved scenarios. `solution["res_bus_dc", "vm_pu"]` is an array of scenario by element.

    The array is NaN in a failed scenario, and may be shared: copy it before changing it.
    """

    def __init__(self, flow: PowerFlow, inputs: Inputs, parts: list[_Part]) -> None:
        self._flow, self.inputs, self._parts = flow, inputs, parts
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
        return Solution(self._flow, self.inputs, [part.fresh() for part in self._parts])

    def error(self, row: int) -> NoOperatingPoint:
        """Why the scenario at this position failed."""
        return self._flow._explain(self.inputs.take(np.array([row])))

    def require(self) -> Solution:
        """This solution, if every scenario converged; else raises the first `NoOperatingPoint`."""
        if not self._all_converged:
            raise self.error(int(self.converged.argmin()))
        return self


class PowerFlow:
    """A checked snapshot of a net, with its ordering found. It can be pickled and shared by threads."""

    def __init__(self, net: Net, **options: Any) -> None:
        self.options = read_options(net, options)
        self.inputs = checked_inputs(net, self.options)
        self.dc: DcGrid = dc_grid(self.inputs)
        self.ac: AcGrid = checked_ac(net, self.inputs, self.options)
        self._linked = has_links(self.inputs)
        self._coupled = self._linked or len(self.inputs["bus"]) > 0
        self._plan = _coupled.plan(self.ac, self.dc, self._linked) if self._coupled else None
        if self._plan is not None and len(self.inputs["dcline"]):
            doubt_dclines(self.inputs, self._plan.live.ac_node[self.ac.network.bus_node])
        self._all_deliver = _all_deliver(self.ac, self.dc)

    def solve(self, inputs: Inputs | Mapping[Key, Array] | None = None) -> Solution:
        """Solve the net as it is, or with other values in whole columns. They are not checked."""
        if not isinstance(inputs, Inputs):
            inputs = self.inputs.replace(inputs) if inputs else self.inputs
        require_gains(inputs)
        return Solution(self, inputs, [self._solve(*group) for group in self._groups(inputs)])

    def working_units(self, inputs: Inputs) -> Array:
        """`droop_ac.in_service`, without the units that are dark for lack of power."""
        if ac_units_deliver(replace(self.ac, inputs=inputs)).all():
            return inputs["droop_ac"]["in_service"]
        on = np.empty((inputs.n_scenarios, len(inputs["droop_ac"])), bool)
        for rows, _, ac, _ in self._groups(inputs):
            on[rows] = ac.inputs["droop_ac"]["in_service"]
        return on

    def _groups(self, inputs: Inputs) -> Iterator[_Group]:
        """The scenarios that the kernels can solve together."""
        layout = self._layout(inputs)
        groups = [rows for _, rows in group_rows(side_by_side(layout))] if layout else []
        for rows in groups if len(groups) > 1 else [np.arange(inputs.n_scenarios)]:
            part = inputs.take(rows) if len(groups) > 1 else inputs
            dc, ac, plan = self._grids(part)
            known = self._all_deliver and not self._changed(part, ("droop_dc", "droop_ac"))
            sure = (known or _all_deliver(ac, dc)) and not len(part["dcline"])
            if not sure and (off := switched_off(ac, dc, None if plan is None else plan.live)):
                yield from ((rows[group[0]], *group[1:]) for group in self._groups(part.replace(off)))
            else:
                yield rows, dc, ac, plan

    def _changed(self, inputs: Inputs, tables: Iterable[str]) -> list[str]:
        return [name for name in tables if inputs[name] is not self.inputs[name]]

    def _layout(self, inputs: Inputs) -> list[Array]:
        """What may differ from the net's own, of all that the kernels need to be equal across scenarios."""
        lines_vary = self._changed(inputs, ("line_dc", "bus_dc"))
        layout = [joints(inputs)] if lines_vary else []
        if self._coupled:
            layout += self._rewiring(inputs)
        return layout

    def _rewiring(self, inputs: Inputs) -> list[Array]:
        switched = [*BRANCH_TABLES, "ext_grid", "gen", "dcline", "droop_ac"]
        columns = []
        if self._linked:
            switched += ["vsc", "bus_dc", "line_dc", "source_dc", "droop_dc"]
            columns = [("line_dc", name) for name in ("r_ohm_per_km", "length_km", "parallel")]
        columns += [(name, "in_service") for name in switched]
        changed = [inputs[t][c] for t, c in columns if inputs[t][c] is not self.inputs[t][c]]
        per_hz = inputs["droop_dc"]["droop_mw_per_hz"]
        return changed + [per_hz > 0] * (per_hz is not self.inputs["droop_dc"]["droop_mw_per_hz"])

    def _grids(self, inputs: Inputs) -> tuple[DcGrid, AcGrid, _coupled.Plan | None]:
        if inputs is self.inputs:
            return self.dc, self.ac, self._plan
        dc = dc_grid(inputs, self.dc) if len(inputs["bus_dc"]) else replace(self.dc, inputs=inputs)
        if not self._coupled:
            return dc, self.ac, None
        ac = replace(self.ac, inputs=inputs)
        rewired = bool(self._rewiring(inputs)) or dc.topology is not self.dc.topology
        holders = self._changed(inputs, ("ext_grid", "gen", "xward", "dcline", "vsc"))
        if (rewired or holders) and (problems := ac_problems(ac)):
            raise InvalidNet(problems)
        return dc, ac, _coupled.plan(ac, dc, self._linked) if rewired else self._plan

    def _solve(self, rows: Array, dc: DcGrid, ac: AcGrid, plan: _coupled.Plan | None) -> _Part:
        if plan is None:
            state, failed = _dc.solve(dc, self.options)
            return _Part(rows, state, None, failed)
        solved = _coupled.solve(ac, dc, plan)
        return _Part(rows, solved.dc, solved.ac, solved.failed)

    def _explain(self, inputs: Inputs) -> NoOperatingPoint:
        _, dc, ac, plan = next(self._groups(inputs))
        if plan is None:
            return as_error(_dc.causes(dc, self.options))
        return as_error(_diagnosis.causes(ac, dc, plan))


def _all_deliver(ac: AcGrid, dc: DcGrid) -> bool:
    """Whether every unit can deliver power, so that none can be left in the dark."""
    if len(dc.inputs["droop_dc"]) and not dc_units_deliver(dc.inputs, dc.curves).all():
        return False
    return not len(ac.inputs["droop_ac"]) or bool(ac_units_deliver(ac).all())
