"""The energy account of a run."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array
from pp_dcdroop.devices import DEVICES
from pp_dcdroop.laws import CAPACITY
from pp_dcdroop.model import consumers, unsupplied_mw
from pp_dcdroop.powerflow._solver import Solution
from pp_dcdroop.tables import Inputs

SUMMARY = (
    *("served_mwh", "unserved_mwh", "curtailed_mwh"),
    *("line_loss_mwh", "converter_loss_mwh", "storage_loss_mwh", "stored_mwh", "blackout_h"),
)
_LOSSES = {
    "line_loss_mwh": (
        *((table, "pl_mw") for table in ("line_dc", "line", "trafo", "trafo3w", "impedance")),
        *(("switch", "p_from_mw"), ("switch", "p_to_mw")),
    ),
    "converter_loss_mwh": (
        *((table, "pl_mw") for table in ("droop_dc", "droop_ac", "dcline")),
        *(("vsc", "p_mw"), ("vsc", "p_dc_mw")),
    ),
}


def power_columns(inputs: Inputs) -> dict[str, str]:
    """By table of sources, units, generators or loads: the result column with their active power."""
    devices = (x for name, x in DEVICES.items() if len(inputs[name]) and len(x.terminals) == 1)
    return {x.name: "p_mw" if "p_mw" in x.results else "p_dc_mw" for x in devices}


class Account:
    """Sums over steps, to which chunks are added."""

    def __init__(self, inputs: Inputs, hours: Array) -> None:
        self._inputs, self._hours, self._columns = inputs, hours, power_columns(inputs)
        self.unserved_mw, self.curtailed_mw = np.zeros((2, len(hours)))
        self._energy = {table: np.zeros((len(inputs[table]), 2)) for table in self._columns}
        self._sums: dict[str, float] = defaultdict(float)

    def add(self, rows: slice, solution: Solution) -> None:
        sums, circuit, hours = self._sums, solution.circuit, self._hours[rows]

        def total(values: Array) -> float:
            return float((hours @ np.nan_to_num(values)).sum())

        lost, blackout = unsupplied_mw(solution.inputs, solution.__getitem__, 0.0)
        self.unserved_mw[rows] = sum(mw.sum(axis=1) for mw in lost.values())
        sums["blackout_h"] += (hours * blackout).sum()
        for name, keys in _LOSSES.items():
            sums[name] += sum(total(solution[f"res_{t}", c]) for t, c in keys if len(self._inputs[t]))
        for table, column in self._columns.items():
            device = DEVICES[table]
            grid, given = circuit.grid(device.bus_tables[0]), -device.sign * solution[f"res_{table}", column]
            taken = np.maximum(-given, 0)
            self._energy[table] += np.column_stack([hours @ np.maximum(given, 0), hours @ taken])
            if device.is_load:
                sums["served_mwh"] += (hours @ taken).sum()
            elif device.law and (is_load := consumers(grid).get(table)) is not None:
                passes_on = ~np.isnan(solution[f"res_{table}", "p_supply_mw"]) if device.supply else False
                sums["served_mwh"] += total(np.where(passes_on, 0.0, taken * is_load))
            elif table in grid.banded:
                self.curtailed_mw[rows] += solution[f"res_{table}", "curtailed_mw"].sum(axis=1)
            if (stores := grid.stores.get(table)) is not None:
                sums["storage_loss_mwh"] += stores.loss(given).sum()
                rise = stores.soc_after(given) - stores.soc
                sums["stored_mwh"] += np.nansum(rise / 100 * stores.parameters[:, :, CAPACITY])

    def energy(self) -> pd.DataFrame:
        labels = [(table, index) for table in self._energy for index in self._inputs[table].index]
        index = pd.MultiIndex.from_tuples(labels, names=["table", "index"])
        values = np.vstack([np.zeros((0, 2)), *self._energy.values()])
        return pd.DataFrame(values, index, ["supplied_mwh", "absorbed_mwh"])

    def summary(self) -> pd.Series:
        sums = self._sums.copy()
        sums["unserved_mwh"], sums["curtailed_mwh"] = (
            np.array([self.unserved_mw, self.curtailed_mw]) @ self._hours
        )
        return pd.Series({name: sums[name] for name in SUMMARY}, name="summary", dtype=float)
