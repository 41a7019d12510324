"""A power flow prepared once and solved for any number of scenarios, on arrays alone.

`runpp_droop`, batches, optimisers and controllers all go through `PowerFlow`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.devices import require_gains
from pp_dcdroop.errors import NoOperatingPoint
from pp_dcdroop.model import AcState, Circuit, DcState, Derivative, Equations, ac_column, bus_table
from pp_dcdroop.powerflow import _coupled, _darkness, _dc, _diagnosis
from pp_dcdroop.powerflow._ac_kernel import SOLVED
from pp_dcdroop.powerflow._dc_layout import DcLayout, dc_layout
from pp_dcdroop.powerflow._failure import as_error
from pp_dcdroop.tables import Inputs, format_of


@dataclass(frozen=True)
class _Part:
    """Scenarios that are wired alike."""

    rows: Array
    circuit: Circuit
    dc: DcState
    ac: AcState | None
    failed: Array
    blamed: Array | None = None
    """By scenario, for AC nodes and DC buses: the island for which the coupled kernel found no state."""

    def column(self, key: Key) -> Array:
        if bus_table(key[0].removeprefix("res_")) == "bus_dc":
            return self.dc.column(key)
        return np.zeros((len(self.rows), 0)) if self.ac is None else ac_column(self.ac, key)

    def fresh(self) -> _Part:
        if format_of(self.circuit.inputs) == 1:
            return replace(self, dc=replace(self.dc), ac=self.ac and replace(self.ac))
        # The laws of batteries and bands differ by scenario, and take many times the memory of the voltages.
        circuit = self.circuit.afresh(None if self.ac is None else self.ac.grid.slack_mw)
        dc_state = replace(self.dc, grid=circuit.dc, known_laws=None)
        ac_state = self.ac and replace(self.ac, grid=circuit.ac, known_laws=None)
        return replace(self, circuit=circuit, dc=dc_state, ac=ac_state)

    def darkened(self) -> _Part:
        """The DC kernel gives each island its own verdict, in the place of its voltages."""
        return replace(self, dc=replace(self.dc, vm=np.where(self.dc.vm > 0, self.dc.vm, np.nan)))


def _blamed(parts: list[_Part]) -> tuple[Array, Array]:
    """The scenarios in which the coupled kernel failed, and for each the island that it blames."""
    found = [
        (x.rows[x.blamed.any(axis=1)], x.blamed[x.blamed.any(axis=1)]) for x in parts if x.blamed is not None
    ]
    rows, blamed = zip(*found, strict=True) if found else ([np.zeros(0, np.int64)], [np.zeros((0, 0), bool)])
    return np.concatenate(rows), np.concatenate(blamed)


class Solution:
    """Solved scenarios. `solution["res_bus_dc", "vm_pu"]` is an array of scenario by element.

    The array is NaN in a failed scenario, and may be shared: copy it before changing it.
    """

    inputs: Inputs
    """What was solved."""
    converged: Array
    """By scenario: whether it has an operating point."""

    def __init__(self, flow: PowerFlow, inputs: Inputs, parts: list[_Part], darkened: bool = False) -> None:
        """Where it is `darkened`, a later part may take the place of rows that failed."""
        self._flow, self.inputs, self._parts, self._darkened = flow, inputs, parts, darkened
        self.converged = np.ones(inputs.n_scenarios, bool)
        for part in parts:
            self.converged[part.rows[part.failed]] = False
        self._all_converged = bool(self.converged.all())

    def __getitem__(self, key: Key) -> Array:
        if len(self._parts) == 1 and (self._all_converged or self._darkened):
            return self._parts[0].column(key)
        values = np.empty((len(self.converged), len(self.inputs[key[0].removeprefix("res_")])))
        for part in self._parts:
            values[part.rows] = part.column(key)
        if not self._darkened:
            values[~self.converged] = np.nan
        return values

    def darkened(self) -> Solution:
        """This solution with the islands that have no operating point dark, and the others' results kept."""
        if self._all_converged or self._darkened:
            return self
        parts = [part.darkened() for part in self._parts]
        rows, blamed = _blamed(parts)
        if len(rows):
            circuit = self._flow.circuit.over(self.inputs.take(rows))
            rest = self._flow.solve(_darkness.without(circuit, blamed))
            if len(_blamed(rest._parts)[0]):
                dark = _darkness.find(circuit, blamed, lambda x: _blamed(self._flow.solve(x)._parts))
                rest = self._flow.solve(_darkness.without(circuit, dark))
            parts += [replace(part.darkened(), rows=rows[part.rows]) for part in rest._parts]
        return Solution(self._flow, self.inputs, parts, darkened=True)

    @property
    def is_lit(self) -> bool:
        """Whether every bus has a voltage in every scenario."""
        states = [part.dc.vm for part in self._parts] + [part.ac.v for part in self._parts if part.ac]
        return self._all_converged and not any(np.isnan(x).any() for x in states)

    @property
    def circuit(self) -> Circuit:
        """The circuit of `inputs`."""
        return self._flow.circuit.over(self.inputs)

    def fresh(self) -> Solution:
        """The same solution without the intermediate arrays that its columns have left behind."""
        return Solution(self._flow, self.inputs, [part.fresh() for part in self._parts], self._darkened)

    def error(self, row: int) -> NoOperatingPoint:
        """Why the scenario at this position failed."""
        return self._flow._explain(self.inputs.take(np.array([row])))

    def require(self) -> Solution:
        """This solution, if every scenario converged; else raises the first `NoOperatingPoint`."""
        if not self._all_converged:
            raise self.error(int(self.converged.argmin()))
        return self

    def equations(self) -> list[tuple[Array, Equations]]:
        """The positions of scenarios that are wired alike, each with their equations and solved state."""
        return [(part.rows, Equations(part.circuit, part.dc, part.ac, part.failed)) for part in self._parts]

    def ac_states(self) -> list[tuple[Array, AcState]]:
        """The positions of scenarios that are wired alike, each with their solved AC side, if any."""
        return [(part.rows, part.ac) for part in self._parts if part.ac is not None]

    def derivative(self, directions: Mapping[Key, Array]) -> Derivative:
        """The exact derivatives of the results as input columns move.

        Each array says how fast its column moves: by direction and element, or by direction, scenario and
        element. On a corner of its law, a unit counts with its stiffer side.
        """
        return Derivative(self.inputs, self.equations(), directions)


class PowerFlow:
    """A net's circuit with its ordering found, to be solved again and again. Threads may share it."""

    circuit: Circuit
    inputs: Inputs
    """The net's own."""

    def __init__(self, net: Net, **options: Any) -> None:
        self.circuit = circuit = Circuit.of(net, **options)
        self.inputs, self.options = circuit.inputs, circuit.options
        self._layout = dc_layout(circuit.dc)
        self._plan = _coupled.plan(circuit) if circuit.is_coupled else None

    def solve(self, inputs: Inputs | Mapping[Key, Array] | None = None) -> Solution:
        """Solve the net as it is, or with other values in whole columns. They are not checked."""
        circuit = self.circuit.over(inputs) if inputs else self.circuit
        require_gains(circuit.inputs)
        return Solution(self, circuit.inputs, [self._solve(*part) for part in self.prepared(circuit)])

    def source_currents(self, inputs: Inputs) -> Callable[[Array], Array]:
        """For one scenario: a quick function from the `vm_pu` of all `source_dc` to their `i_ka`.

        It raises `NoOperatingPoint`.
        """
        _, circuit, layout, plan = next(self.prepared(self.circuit.over(inputs)))
        alone = plan is None and list(circuit.dc.sources.spans) == ["source_dc"]
        quick, kv = (
            _dc.held_at(layout, self.options) if alone else None,
            circuit.dc.elements["source_dc"].kv(),
        )

        def currents(vm_pu: Array) -> Array:
            if quick is not None and (state := quick(vm_pu)) is not None:
                return state.source_i[0] / kv
            return self.solve(inputs.replace({("source_dc", "vm_pu"): vm_pu})).require()[
                "res_source_dc", "i_ka"
            ][0]

        return currents

    def prepared(self, circuit: Circuit) -> Iterator[tuple[Array, Circuit, DcLayout, _coupled.Plan | None]]:
        for rows, part in circuit.parts():
            if part is self.circuit:
                layout = self._layout
            else:
                layout = (
                    dc_layout(part.dc, self._layout)
                    if part.dc.n_nodes
                    else replace(self._layout, grid=part.dc)
                )
            yield rows, part, layout, _coupled.plan(part) if self._plan and part.is_rewired else self._plan

    def _solve(self, rows: Array, circuit: Circuit, layout: DcLayout, plan: _coupled.Plan | None) -> _Part:
        if plan is None:
            state, failed = _dc.solve(layout, self.options)
            return _Part(rows, circuit, state, None, failed)
        solved = _coupled.solve(circuit.ac, layout, plan)
        blamed = None
        if (lost := solved.output.verdict != SOLVED).any():
            island, by_node = _coupled.islands(circuit.ac, circuit.dc, plan)
            blamed = lost[:, None] & (island == by_node[solved.output.culprit, None])
        return _Part(rows, circuit, solved.dc, solved.ac, solved.failed, blamed)

    def _explain(self, inputs: Inputs) -> NoOperatingPoint:
        _, circuit, layout, plan = next(self.prepared(self.circuit.over(inputs)))
        if plan is None:
            return as_error(_dc.causes(layout, self.options))
        return as_error(_diagnosis.causes(circuit, layout, plan))
