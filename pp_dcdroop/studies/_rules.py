"""What the studies hold a solved state to: its limits, and that every load is supplied."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pp_dcdroop._types import Key
from pp_dcdroop._warn import warn
from pp_dcdroop.errors import InputWarning, Problem
from pp_dcdroop.model import with_voltage_limits
from pp_dcdroop.tables import Inputs

VOLTAGES = ("res_bus_dc", "vm_pu"), ("res_bus", "vm_pu")
BRANCHES = "line_dc", "line", "trafo", "trafo3w"
_LEVELS_NAMED = 8


def with_voltage_band(inputs: Inputs, min_vm_pu: float | None, max_vm_pu: float | None) -> Inputs:
    for table in ("bus_dc", "bus"):
        inputs = with_voltage_limits(inputs, table, min_vm_pu, max_vm_pu)
    return inputs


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
