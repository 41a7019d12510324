"""The stability check that schemes, designs and evaluations make, wherever the units have the data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.devices import DEVICES
from pp_dcdroop.dynamics._ac_data import ideal_sources, model_problems, running_units
from pp_dcdroop.dynamics._ac_modes import MOST_SEARCHED, AcModes, ac_modes, require_size
from pp_dcdroop.dynamics._modes import listed
from pp_dcdroop.model import Circuit
from pp_dcdroop.powerflow import PowerFlow
from pp_dcdroop.tables import Inputs


class AcStability:
    """The modes of those AC grids of a circuit that `small_signal_ac` can model, for any droop settings."""

    checked: Array
    """By scenario and `droop_ac`: whether it runs in such a grid."""
    unchecked: str
    """Which grids are not and why, in words; empty if all are."""
    notes: list[str]
    """For the user: that, and what the model leaves out."""

    def __init__(self, circuit: Circuit) -> None:
        grid, running, problems = circuit.ac, running_units(circuit), model_problems(circuit)
        island, self.checked = grid.islands[:, grid.node("droop_ac")], running.copy()
        for table, index, _, _ in problems:
            if index is None or table not in grid.elements or len(DEVICES[table].terminals) > 1:
                self.checked[:] = False
                break
            at = [circuit.inputs[table].index.get_loc(index)]
            self.checked &= ~(
                grid.elements[table].on[:, at] & (grid.islands[:, grid.node(table)[at]] == island)
            )
        self._left_out, self.unchecked, self.notes = running & ~self.checked, "", []
        if problems:
            units = circuit.inputs["droop_ac"].index[self._left_out.any(axis=0)]
            some = f" for droop_ac {listed(units.tolist())}"
            self.unchecked = f"stability was not checked{some * bool(self.checked.any())}: {problems[0]}"
            self.notes.append(f"S{self.unchecked[1:]}.")
        if self.checked.any():
            checked = circuit.over(self._checked(circuit.inputs, np.arange(len(running))))
            self.notes += [f"Stability was checked, but {remark}." for remark in ideal_sources(checked)]

    def modes(self, flow: PowerFlow, inputs: Inputs, rows: Array, slopes: bool = False) -> Iterator[AcModes]:
        """Those of each scenario of `inputs`, which stand for the circuit's at the positions `rows`.

        Raises:
            ResultTooLarge: An island has more than 1,000 states.
        """
        return ac_modes(flow, self._checked(inputs, rows), slopes, MOST_SEARCHED)

    def require_size(self, flow: PowerFlow, inputs: Inputs) -> None:
        """Raise `ResultTooLarge` now if `modes` would. The inputs are of all scenarios, with any gains."""
        rows = np.unique(self.checked, axis=0, return_index=True)[1]
        require_size(flow.solve(self._checked(inputs.take(rows), rows)), MOST_SEARCHED)

    def _checked(self, inputs: Inputs, rows: Array) -> Inputs:
        if not (off := self._left_out[rows]).any():
            return inputs
        return inputs.replace({("droop_ac", "in_service"): inputs["droop_ac"]["in_service"] & ~off})
