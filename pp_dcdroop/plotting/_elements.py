"""What the plots of a net show of it: voltages, their limits, and the marks of its units."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Net
from pp_dcdroop.errors import InvalidNet
from pp_dcdroop.model import limits
from pp_dcdroop.plotting import _style as style
from pp_dcdroop.studies import (
    is_solved,
    readable_inputs,
    result_column,
    with_voltage_band,
)
from pp_dcdroop.toolbox import Node, in_service

SIDES = {"bus": ("AC", "o"), "bus_dc": ("DC", "s")}
"""The name and the marker of each kind of bus."""


class Mark(NamedTuple):
    label: str
    marker: str
    color: str

    def style(self) -> dict[str, Any]:
        return {"label": self.label, "marker": self.marker, "color": self.color, "edgecolors": "black"}


_SOURCE = Mark("Source", "P", style.BLACK)
_DROOP = Mark("Droop unit", "^", style.ORANGE)
_BATTERY = Mark("Battery", "^", style.GREEN)
_GENERATOR = Mark("Generator", "*", style.SKY)
_UNITS = {
    "ext_grid": _SOURCE,
    "source_dc": _SOURCE,
    "droop_dc": _DROOP,
    "droop_ac": _DROOP,
    "gen": _GENERATOR,
    "sgen": _GENERATOR,
    "sgen_dc": _GENERATOR,
    "storage": Mark("Storage", "p", style.GREEN),
}
_TRANSFORMER = Mark("Transformer", "h", "white")
_VSC = Mark("VSC", "X", style.PURPLE)
BRANCH_MARKS = {
    "trafo": _TRANSFORMER,
    "trafo3w": _TRANSFORMER,
    "droop_dc": Mark("Droop converter", "D", style.ORANGE),
    "dcline": Mark("DC link", "X", "white"),
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar"), _VSC),
}


def units(net: Net) -> Iterator[tuple[Mark, Node]]:
    """The units in service that stand on one bus. A converter between two buses is a branch."""
    for table, mark in _UNITS.items():
        if len(rows := in_service(net, table)):
            bus = "bus_dc" if table.endswith("_dc") else "bus"
            alone = rows.reindex(columns=["supply_bus", "supply_bus_dc"]).isna().all(axis=1)
            stores = rows.reindex(columns=["max_e_mwh"])["max_e_mwh"].notna() & (mark is _DROOP)
            for label, has_store in zip(rows[bus][alone].tolist(), stores[alone], strict=True):
                yield _BATTERY if has_store else mark, (bus, label)
    if len(loads := in_service(net, "load_dc")) and "type" in loads:  # `to_dc` makes loads of storage
        buses = loads["bus_dc"][loads["type"].isin(["storage"])]
        yield from ((_UNITS["storage"], ("bus_dc", label)) for label in buses.tolist())


def bus_table(
    net: Net, nodes: Iterable[Node], min_vm_pu: float | None, max_vm_pu: float | None
) -> pd.DataFrame:
    """A row for each node: `vm_pu`, `min_vm_pu`, `max_vm_pu`, `broken` and `name`. NaN where not known."""
    inputs = with_voltage_band(readable_inputs(net), min_vm_pu, max_vm_pu)
    bounds = limits(inputs)
    frames = {}
    if not (tables := [table for table in SIDES if len(inputs[table])]):
        raise InvalidNet("the net has no bus to draw")
    for table in tables:
        index = inputs[table].index
        vm = np.full(len(index), np.nan)
        if is_solved(net):
            vm = result_column(net, (f"res_{table}", "vm_pu"), index)
        frame = pd.DataFrame({"vm_pu": vm, "broken": False, "name": net[table].get("name")}, index)
        for column in ("min_vm_pu", "max_vm_pu"):
            frame[column] = drawable(inputs[table][column][0])
        for limit in (limit for limit in bounds if limit.table == table):
            frame["broken"] |= limit.broken(vm)[0]
        frames[table] = frame
    return pd.concat(frames).loc[list(nodes)]


def drawable(vm_limits: Array) -> Array:
    """Voltage limits without the 0 and 2 pu by which pandapower means none."""
    return np.where((vm_limits > 0) & (vm_limits < 2), vm_limits, np.nan)
