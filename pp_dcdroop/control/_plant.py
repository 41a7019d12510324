"""The grid as a controller meets it: voltages in, currents out."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model import Scope
from pp_dcdroop.powerflow import PowerFlow, Solution
from pp_dcdroop.tables import Inputs, active

Scope("run_feedback")
Scope("estimate_sensitivity")
Scope("FeedbackControl")


class Plant:
    """The power flow of one set of inputs, in the volts and amperes of the `source_dc` units in service."""

    def __init__(self, flow: PowerFlow, inputs: Inputs | None = None) -> None:
        self._flow, self.inputs = flow, flow.inputs if inputs is None else inputs
        self.grid = flow.circuit.over(self.inputs).dc
        sources = self.inputs["source_dc"]
        self.on = active(self.inputs, "source_dc")[0]
        self.units = sources.index[self.on]
        self.bus = sources["bus_dc"][self.on]
        self.nominal_v = 1e3 * self.inputs["bus_dc"]["vn_kv"][0, self.bus]
        self.vm_v = sources["vm_pu"][0, self.on] * self.nominal_v
        self.controllable = sources["controllable"][0, self.on]
        if not len(self.units):
            raise InvalidNet(Problem("source_dc", None, None, "feedback control needs a source in service"))
        node = self.grid.leader[self.bus]
        if len(shared := self.units[np.bincount(node)[node] > 1]):
            text = (
                "another source holds the same bus, so it has no voltage of its own. A line between them "
                "would give it one, but changes the grid: add only the resistance that is really there"
            )
            raise InvalidNet(Problem("source_dc", unit, "bus_dc", text) for unit in shared)
        self._currents_ka = flow.source_currents(self.inputs)

    def solve(self, v: Array) -> Solution:
        """The power flow for each row of voltages; raises `NoOperatingPoint`."""
        vm_pu = np.repeat(self.inputs["source_dc"]["vm_pu"], len(v), axis=0)
        vm_pu[:, self.on] = v / self.nominal_v
        return self._flow.solve(self.inputs.replace({("source_dc", "vm_pu"): vm_pu})).require()

    def currents(self, v: Array) -> Array:
        """The currents for each row of voltages."""
        return 1e3 * self.solve(v)["res_source_dc", "i_ka"][:, self.on]

    def currents_at(self, v: Array) -> Array:
        """The currents for one set of voltages."""
        vm_pu = self.inputs["source_dc"]["vm_pu"][0].copy()
        vm_pu[self.on] = v / self.nominal_v
        return 1e3 * self._currents_ka(vm_pu)[self.on]
