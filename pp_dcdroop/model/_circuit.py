"""The one description of a net, which the power flow, optimisers, dynamics and controllers share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from pp_dcdroop._arrays import group_rows, side_by_side
from pp_dcdroop._lazy import lazy
from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.devices import DEVICES, ON_BUSES
from pp_dcdroop.errors import InvalidNet
from pp_dcdroop.model._ac import AcGrid
from pp_dcdroop.model._check import ac_problems, checked_ac, checked_inputs
from pp_dcdroop.model._dc import DcGrid, joints
from pp_dcdroop.model._doubts import doubt_dclines
from pp_dcdroop.model._grid import Grid
from pp_dcdroop.model._pandapower import BRANCH_TABLES
from pp_dcdroop.model._supply import Supplied, formed, may_be_dark, switched_off
from pp_dcdroop.tables import Inputs, Options, read_options


class Circuit:
    """The AC and DC grids of a net, and the converters between them, as numbers over some scenarios.

    It shares no memory with the net, and can be pickled and shared by threads.
    """

    inputs: Inputs
    """The tables that it was made from."""
    options: Options
    """Those of the power flow."""
    ac: AcGrid
    dc: DcGrid

    def __init__(self, ac: AcGrid, dc: DcGrid, origin: Circuit | None = None) -> None:
        self.inputs, self.options, self.ac, self.dc, self._origin = dc.inputs, dc.options, ac, dc, origin

    @classmethod
    def of(cls, net: Net, **options: Any) -> Circuit:
        """Read and check a net. The options are those of `runpp_droop`."""
        chosen = read_options(net, options)
        inputs = checked_inputs(net, chosen)
        circuit = cls(checked_ac(net, inputs, chosen), DcGrid(inputs, chosen))
        if len(inputs["dcline"]):
            doubt_dclines(inputs, circuit._formed.ac_node[0, circuit.ac.bus_node])
        return circuit

    def over(self, inputs: Inputs | Mapping[Key, Array]) -> Circuit:
        """The same circuit with other inputs, or with other values in whole columns. They are not checked."""
        if not isinstance(inputs, Inputs):
            inputs = self.inputs.replace(inputs)
        if inputs is self.inputs:
            return self
        ac = AcGrid(inputs, self.options, self.ac.network)
        return Circuit(ac, DcGrid(inputs, self.options, self.dc), self._origin or self)

    def afresh(self, slack_mw: Array | None) -> Circuit:
        """The same circuit without the arrays that it has worked out."""
        ac = AcGrid(self.inputs, self.options, self.ac.network, slack_mw)
        return Circuit(ac, DcGrid(self.inputs, self.options, self.dc), self._origin)

    def grid(self, buses: str) -> Grid:
        """`ac` for "bus", or `dc` for "bus_dc"."""
        return {"bus": self.ac, "bus_dc": self.dc}[buses]

    def supplied(self, buses: str) -> Array:
        """By scenario and node, for "bus" or "bus_dc": whether the power flow gives it a voltage."""
        found = np.zeros((self.inputs.n_scenarios, self.grid(buses).n_nodes), bool)
        for rows, part in self.parts():
            found[rows] = part._formed.ac_node if buses == "bus" else part._formed.dc_node
        return found

    @lazy
    def has_converters(self) -> bool:
        """Whether some row, in service or not, ties two grids together."""
        if self._origin is not None:
            return self._origin.has_converters
        return bool(len(self.inputs["vsc"]) or (len(self.dc.units) and self.dc.is_linked.any()))

    @property
    def is_coupled(self) -> bool:
        """Whether there is more to it than DC grids that stand alone."""
        return self.has_converters or self.ac.n_nodes > 0

    def parts(self) -> Iterator[tuple[Array, Circuit]]:
        """The positions of scenarios that are wired alike, each with their circuit.

        What is dark is off there. DC grids that stand alone need to agree only on lines without resistance.
        """
        inputs = self.inputs
        layout = [joints(inputs)] if self._changed(("line_dc", "bus_dc")) else []
        layout += self._rewiring
        groups = [rows for _, rows in group_rows(side_by_side(layout))] if layout else []
        for rows in groups if len(groups) > 1 else [np.arange(inputs.n_scenarios)]:
            part = self.over(inputs.take(rows)) if len(groups) > 1 else self
            part._require_sound()
            if part._may_be_dark and (off := switched_off(part.ac, part.dc, part._formed)):
                yield from ((rows[at], lit) for at, lit in part.over(off).parts())
            else:
                yield rows, part

    @property
    def live(self) -> Supplied:
        """What works in the first scenario of one of the `parts`."""
        return Supplied(*(flags[0] for flags in self._formed))

    @property
    def is_rewired(self) -> bool:
        """Whether its coupled grids may be wired otherwise than those of the net that was read."""
        joined = self._origin is not None and not np.array_equal(self.dc.leader, self._origin.dc.leader)
        return joined or bool(self._rewiring) or self._has_other_bands

    @property
    def _has_other_bands(self) -> bool:
        origin = self._origin or self
        pairs = ((self.ac.banded, origin.ac.banded), (self.dc.banded, origin.dc.banded))
        return any(a.keys() != b.keys() or not all(np.array_equal(a[t], b[t]) for t in a) for a, b in pairs)

    @lazy
    def _formed(self) -> Supplied:
        return formed(self.ac, self.dc)

    @lazy
    def _may_be_dark(self) -> bool:
        if self._origin is not None and not self._changed(name for name, x in DEVICES.items() if x.law):
            return self._origin._may_be_dark
        return bool(len(self.inputs["dcline"])) or may_be_dark(self.dc) or may_be_dark(self.ac)

    def _changed(self, tables: Iterable[str]) -> list[str]:
        before = (self._origin or self).inputs
        return [name for name in tables if self.inputs[name] is not before[name]]

    @lazy
    def _rewiring(self) -> list[Array]:
        """The columns that differ from the net's own, of those that decide how coupled grids are wired."""
        if self._origin is None or not self.is_coupled:
            return []
        sides = ("bus", "bus_dc") if self.has_converters else ("bus",)
        switched = [
            *BRANCH_TABLES,
            *(x.name for side in sides for x in ON_BUSES[side] if x.law or x.held_voltage),
        ]
        columns = []
        if self.has_converters:
            switched += ["vsc", "bus_dc", "line_dc"]
            columns = [("line_dc", name) for name in ("r_ohm_per_km", "length_km", "parallel")]
        columns += [(name, "in_service") for name in switched]
        now, before = self.inputs, self._origin.inputs
        changed = [now[t][c] for t, c in columns if now[t][c] is not before[t][c]]
        if self.has_converters and self._changed(self.dc.units.spans):
            interlinks, own = (
                x.dc.supply.mw_per_hz[:, ~x.dc.units.has_band] > 0 for x in (self, self._origin)
            )
            changed += [interlinks] * bool((interlinks != own).any())
        return changed

    def _require_sound(self) -> None:
        """Other values can put two voltages on one bus, or switch on a branch whose data are faulty."""
        if self._origin is None or not self.ac.n_nodes:
            return
        if (self._rewiring or self._changed([*self.ac.sources.spans, "vsc"])) and (
            problems := ac_problems(self.ac)
        ):
            raise InvalidNet(problems)
