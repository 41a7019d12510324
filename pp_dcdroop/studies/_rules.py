"""What the studies hold a solved state to: its limits, and that every load is supplied."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pp_dcdroop._types import Array, Key
from pp_dcdroop._warn import warn
from pp_dcdroop.errors import InputWarning, Problem
from pp_dcdroop.model import NO_NETWORK, AcGrid, DcGrid, Grid, wanted_mw, with_voltage_limits
from pp_dcdroop.tables import Inputs, Options

VOLTAGES = ("res_bus_dc", "vm_pu"), ("res_bus", "vm_pu")
BRANCHES = "line_dc", "line", "trafo", "trafo3w"
_LEVELS_NAMED = 8


def with_voltage_band(inputs: Inputs, min_vm_pu: float | None, max_vm_pu: float | None) -> Inputs:
    for table in ("bus_dc", "bus"):
        inputs = with_voltage_limits(inputs, table, min_vm_pu, max_vm_pu)
    return inputs


def without_branches(inputs: Inputs, buses: str) -> Grid:
    """One side for its elements' powers and laws alone, which need no admittances."""
    if buses == "bus_dc":
        return DcGrid(inputs, Options())
    return AcGrid(inputs, Options(), replace(NO_NETWORK, bus_node=np.arange(len(inputs["bus"]))))


def unsupplied_mw(
    inputs: Inputs, buses: str, dark: Array, rows: Array | slice = slice(None)
) -> dict[str, Array]:
    """By table, row and element: what is wanted on the `dark` buses in the scenarios `rows`."""
    grid = without_branches(inputs, buses)
    return {
        table: (mw if len(mw) == 1 else mw[rows]) * dark[:, grid.node(table)]
        for table, mw in wanted_mw(grid).items()
    }


def warn_without_limits(inputs: Inputs, varied: Iterable[Key] = ()) -> None:
    """Warn of each voltage level on which no bus has a limit, unless scenarios vary the limits."""
    for table, source in (("bus_dc", "source_dc"), ("bus", "ext_grid")):
        buses = inputs[table]
        if not len(buses) or {(table, "min_vm_pu"), (table, "max_vm_pu")}.intersection(varied):
            continue
        on, kv = buses["in_service"][0], buses["vn_kv"][0]
        # pandapower fills in 0 and 2 for buses whose limits were never given.
        limited = on & ((buses["min_vm_pu"][0] > 0) | (buses["max_vm_pu"][0] < 2))
        held = np.isin(np.arange(len(buses)), inputs[source][table][inputs[source]["in_service"][0]])
        if (bare := on & ~held & ~np.isin(kv, kv[limited])).any():
            levels = ", ".join(f"{level:g}" for level in np.unique(kv[bare])[:_LEVELS_NAMED])
            text = (
                f"no bus at {levels} kV has a voltage limit, so no voltage there counts as a violation: set "
                "min_vm_pu and max_vm_pu, in this table or as keywords"
            )
            warn(Problem(table, None, "min_vm_pu", text), InputWarning)
