"""The units of the optimal power flow: which there are, which move, and their set points."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop.extend import Array, DcGrid, Key, Solution, active

POWER = {"source_dc": "p_dc_mw", "droop_dc": "p_mw", "sgen_dc": "p_mw"}
"""The tables of units, and the result column of their power."""
SET_POINT = {"source_dc": "vm_pu", "droop_dc": "vm_set_pu", "sgen_dc": "p_mw"}


class OpfUnits:
    """The sources, droop units and generators that are in service on a `live` bus, in this order."""

    def __init__(self, grid: DcGrid, live: Array, move_droop: bool) -> None:
        self.inputs = inputs = grid.inputs
        sources, droops, sgens = (inputs[table] for table in POWER)
        on = {t: np.flatnonzero(active(inputs, t)[0] & live[inputs[t]["bus_dc"]]) for t in POWER}
        self.table = np.concatenate([np.full(len(at), table, object) for table, at in on.items()])
        self.position = np.concatenate(list(on.values()))
        self.bus = np.concatenate([inputs[table]["bus_dc"][at] for table, at in on.items()])
        self.is_source, self.is_droop, self.is_sgen = (self.table == table for table in POWER)
        labels = [label for table, at in on.items() for label in inputs[table].index[at]]
        self.index = pd.MultiIndex.from_arrays([self.table, labels], names=["table", "index"])
        node = grid.leader[sources["bus_dc"]]
        held = node[active(inputs, "source_dc")[0] & ~sources["controllable"][0]]
        free = {
            "source_dc": ~np.isin(node, held)[None],
            "droop_dc": np.isnan(droops["curve"]) & move_droop,
            "sgen_dc": sgens["controllable"] & (sgens["scaling"] > 0),
        }
        self.moves = self.gather(free) > 0
        self.own_set_points = self.gather({table: inputs[table][name] for table, name in SET_POINT.items()})

    def __len__(self) -> int:
        return len(self.table)

    def gather(self, by_table: dict[str, Array], row: int = 0) -> Array:
        """One value per unit from arrays by table and element; NaN for the tables left out."""
        values = np.full(len(self), np.nan)
        for table, array in by_table.items():
            values[self.table == table] = array[row, self.position[self.table == table]]
        return values

    def scatter(self, table: str, values: Array, others: Any = np.nan) -> Array:
        """Rows of values by unit as rows by the elements of one table."""
        values, mine = np.atleast_2d(values), self.table == table
        column = np.full((len(values), len(self.inputs[table])), others)
        column[:, self.position[mine]] = values[:, mine]
        return column

    def column(self, name: str) -> Array:
        return self.gather({t: self.inputs[t][name] for t in POWER if name in self.inputs[t].columns})

    def state(self, solution: Solution, row: int = 0) -> dict[str, Array]:
        return {
            "vm_pu": solution["res_bus_dc", "vm_pu"][row, self.bus],
            "i_ka": self.gather({table: solution["res_" + table, "i_ka"] for table in POWER}, row),
            "p_mw": self.gather({table: solution["res_" + table, p] for table, p in POWER.items()}, row),
        }

    def set_points_for(self, vm_pu: Array, i_ka: Array, p_mw: Array) -> Array:
        """By unit, the value of its `SET_POINT` column with which it is in this state."""
        column, kv = self.column, self.inputs["bus_dc"]["vn_kv"][0, self.bus]
        by_current = (i_ka - column("i_set_ka")) * column("r_droop_ohm") / kv
        fall = np.fmax(by_current, (p_mw - column("p_set_mw")) * column("droop_pu_per_mw"))
        droop = vm_pu + fall + np.sign(fall) * (np.abs(fall) > 1e-11) * column("deadband_pu")
        power = np.fmin(np.fmax(p_mw, column("min_p_mw")), column("max_p_mw"))
        with np.errstate(all="ignore"):
            return np.select([self.is_source, self.is_droop], [vm_pu, droop], power / column("scaling"))

    def changes(self, set_points: Array) -> dict[Key, Array]:
        """One or more rows of set points as candidates for `Study.solve`. Units that stay keep their own."""
        values = np.where(self.moves, set_points, self.own_set_points)
        return {(t, name): self.scatter(t, values, self.inputs[t][name]) for t, name in SET_POINT.items()}
