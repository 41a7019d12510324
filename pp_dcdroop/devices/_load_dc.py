"""`load_dc`: a DC load of constant power, current and resistance."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pp_dcdroop._types import Array, Net
from pp_dcdroop.devices._bands import with_band
from pp_dcdroop.devices._common import BUS_DC
from pp_dcdroop.devices._device import CONSUMES, Device, define
from pp_dcdroop.devices._terminals import Elements, ZipPower
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables import (
    IN_SERVICE,
    SCALING,
    Column,
    TableSchema,
    add_rows,
    new_index,
    numbers_for,
    require_targets,
)

_SCHEMA = TableSchema(
    "load_dc",
    "A ZIP load; consumption is positive.",
    (
        BUS_DC,
        Column("p_dc_mw", "number", None, "power at nominal voltage"),
        Column("const_z_percent", "number", 0.0, "share of `p_dc_mw` that is a resistor"),
        Column("const_i_percent", "number", 0.0, "share of `p_dc_mw` that is a constant current"),
        SCALING,
        IN_SERVICE,
    ),
)


def _power(loads: Elements) -> ZipPower:
    (p,) = loads.scaled(loads["p_dc_mw"])
    return ZipPower(p, loads["const_i_percent"] / 100, loads["const_z_percent"] / 100)


define(
    with_band(
        Device(
            schema=_SCHEMA,
            sign=CONSUMES,
            zip_power=_power,
            is_load=True,
            results={"p_dc_mw": lambda at: at.p},
        )
    )
)


def create_zip_load_dc(
    net: Net, bus_dc: int, p_mw: float = 0.0, i_ka: float = 0.0, g_siemens: float = 0.0, **columns: Any
) -> int:
    """Add a `load_dc` row made of a constant power, a constant current and a conductance.

    The keywords are `scaling`, `vm_full_pu`, `vm_zero_pu`, `in_service`, `name`, `type` and `index`.
    Returns the index.
    """
    return int(create_zip_loads_dc(net, [bus_dc], p_mw, i_ka, g_siemens, **columns)[0])


def create_zip_loads_dc(
    net: Net,
    buses_dc: ArrayLike,
    p_mw: ArrayLike = 0.0,
    i_ka: ArrayLike = 0.0,
    g_siemens: ArrayLike = 0.0,
    **columns: Any,
) -> Array:
    """Add a ZIP load on each bus and return the indices. An argument is one value or an array."""
    for derived in ("p_dc_mw", "const_z_percent", "const_i_percent"):
        if derived in columns:
            raise TypeError(f"{derived} follows from p_mw, i_ka and g_siemens: give those")
    buses = np.atleast_1d(buses_dc)
    index = new_index(net, "load_dc", len(buses), columns.get("index"))
    at = require_targets(net, "load_dc", index, BUS_DC, buses)
    kv = net.bus_dc["vn_kv"].to_numpy(float)[at]
    p, i, g = (
        numbers_for("load_dc", name, part, index)
        for name, part in (("p_mw", p_mw), ("i_ka", i_ka), ("g_siemens", g_siemens))
    )
    total = p + i * kv + g * kv**2
    cancel = np.abs(total) < 1e-9 * (np.abs(p) + np.abs(i * kv))
    problems = [Problem("load_dc", row, "g_siemens", "must not be negative") for row in index[g < 0]]
    problems += [
        Problem("load_dc", row, "p_dc_mw", "the parts cancel at nominal voltage: make them separate loads")
        for row in index[cancel]
    ]
    if problems:
        raise InvalidNet(problems)
    percent = 100 / np.where(total == 0, 1.0, total)
    shares = {"p_dc_mw": total, "const_z_percent": g * kv**2 * percent, "const_i_percent": i * kv * percent}
    native = {"type": None, "controllable": False}
    return add_rows(net, "load_dc", {"bus_dc": buses, **shares, **columns}, native)
