"""The load that is not served: on a dark bus, or shed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pp_dcdroop._types import Array, Key
from pp_dcdroop.model._ac import AcGrid
from pp_dcdroop.model._dc import DcGrid
from pp_dcdroop.model._grid import Grid
from pp_dcdroop.model._limits import BUS_TABLES, TOLERANCE
from pp_dcdroop.model._pandapower import NO_NETWORK
from pp_dcdroop.model._supply import wanted_mw
from pp_dcdroop.tables import Inputs, Options


def without_branches(inputs: Inputs, buses: str) -> Grid:
    """One side for its elements' powers and laws alone, which need no admittances."""
    if buses == "bus_dc":
        return DcGrid(inputs, Options())
    return AcGrid(inputs, Options(), replace(NO_NETWORK, bus_node=np.arange(len(inputs["bus"]))))


def may_shed(inputs: Inputs) -> bool:
    return "vm_full_pu" in inputs["load_dc"].columns or "f_full_hz" in inputs["load"].columns


def unsupplied_mw(
    inputs: Inputs, results: Callable[[Key], Array], tolerance: float = TOLERANCE
) -> tuple[dict[str, Array], Array | bool]:
    """By table, scenario and element: what is not served. Then, by scenario: whether some load is dark.

    A table that is wholly served may be left out. A load may shed the share `tolerance` unnoticed.
    """
    found: dict[str, Array] = {}
    blackout: Any = False
    for buses in (buses for buses in BUS_TABLES if len(inputs[buses])):
        dark = np.isnan(results((f"res_{buses}", "vm_pu")))
        if not (dark.any() or may_shed(inputs)):
            continue
        grid = without_branches(inputs, buses)
        for table, wanted in wanted_mw(grid).items():
            is_dark = dark.take(grid.node(table), axis=1)
            found[table] = wanted * is_dark
            blackout = blackout | found[table].any(axis=1)
            if table in grid.banded:
                shed = results((f"res_{table}", "shed_mw"))
                found[table] += np.where(~is_dark & (shed > tolerance * wanted), shed, 0.0)
    return found, blackout
