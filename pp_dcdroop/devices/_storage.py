"""pandapower's `storage`, which keeps its given power."""

from __future__ import annotations

from pp_dcdroop._types import Array
from pp_dcdroop.devices._common import POWERS
from pp_dcdroop.devices._device import CONSUMES, Device, define
from pp_dcdroop.devices._terminals import Elements
from pp_dcdroop.tables import each, pandapower_table


def _power(stores: Elements) -> tuple[Array, Array]:
    p, q = stores.scaled(stores["p_mw"], stores["q_mvar"])
    return p, q


define(
    Device(
        schema=pandapower_table("storage", "bus", each("number", "p_mw q_mvar scaling")),
        sign=CONSUMES,
        constant_power=_power,
        results=POWERS,
    )
)
