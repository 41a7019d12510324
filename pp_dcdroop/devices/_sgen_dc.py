"""`sgen_dc`: a DC generator of constant power."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from pp_dcdroop._types import Array, Net
from pp_dcdroop.devices._bands import with_band
from pp_dcdroop.devices._common import BUS_DC
from pp_dcdroop.devices._device import INJECTS, Device, define
from pp_dcdroop.devices._terminals import Push
from pp_dcdroop.tables import IN_SERVICE, SCALING, Column, TableSchema, add_rows, limits

_SCHEMA = TableSchema(
    "sgen_dc",
    "A generator of constant power; injection is positive. It cannot energise an island by itself.",
    (
        BUS_DC,
        Column("p_mw", "number", None, "power"),
        SCALING,
        Column("controllable", "flag", False, "whether `runopp_dc` may move `p_mw`", varies=False),
        *limits("p_mw", "power for `runopp_dc`"),
        IN_SERVICE,
    ),
    ours=True,
)

define(
    with_band(
        Device(
            schema=_SCHEMA,
            sign=INJECTS,
            constant_power=lambda sgens: (sgens.scaled(sgens["p_mw"])[0], None),
            results={"p_mw": lambda at: at.p, "i_ka": lambda at: at.i_ka},
            slopes={"p_mw": lambda at: Push(p=at.elements.on * at.elements["scaling"] * at.kept)},
        )
    )
)


def create_sgen_dc(net: Net, bus_dc: int, p_mw: float, **columns: Any) -> int:
    """Add a DC generator of constant power and return its index.

    The keywords are the columns of `sgen_dc`, `name` and `index`.
    """
    return int(create_sgens_dc(net, [bus_dc], p_mw, **columns)[0])


def create_sgens_dc(net: Net, buses_dc: ArrayLike, p_mw: ArrayLike, **columns: Any) -> Array:
    """Add a DC generator on each bus and return the indices. A keyword is one value or an array."""
    return add_rows(net, "sgen_dc", {"bus_dc": buses_dc, "p_mw": p_mw, **columns})
