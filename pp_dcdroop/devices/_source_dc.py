"""`source_dc`: an ideal DC voltage source."""

from __future__ import annotations

from pp_dcdroop.devices._common import BUS_DC
from pp_dcdroop.devices._device import INJECTS, Device, define
from pp_dcdroop.devices._terminals import Push
from pp_dcdroop.tables import IN_SERVICE, Column, TableSchema, limits

_SCHEMA = TableSchema(
    "source_dc",
    "An ideal voltage source. Sources on one bus share its current equally.",
    (
        BUS_DC,
        Column("vm_pu", "positive", None, "voltage that it holds"),
        *limits("i_ka", "current for optimisers and controllers; the power flow is not bound by it"),
        Column("controllable", "flag", True, "whether optimisers may move `vm_pu`", varies=False),
        IN_SERVICE,
    ),
)

define(
    Device(
        schema=_SCHEMA,
        sign=INJECTS,
        held_voltage=("vm_pu",),
        results={"p_dc_mw": lambda at: at.p, "i_ka": lambda at: at.i_ka},
        slopes={"vm_pu": lambda at: Push(vm=1.0)},
    )
)
