"""pandapower's `motor`: a constant power that follows from its load and efficiency."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.devices._common import POWERS
from pp_dcdroop.devices._device import CONSUMES, Device, define
from pp_dcdroop.devices._terminals import Elements
from pp_dcdroop.tables import Finding, Inputs, Table, each, pandapower_table


def _power_factor(motors: Table, inputs: Inputs) -> Iterator[Finding]:
    yield motors["cos_phi"] > 1, "cos_phi", "must not exceed 1"


def _power(motors: Elements) -> tuple[Array, Array]:
    (p,) = motors.scaled(motors["pn_mech_mw"] * motors["loading_percent"] / motors["efficiency_percent"])
    return p, np.abs(p) * np.sqrt(1 / motors["cos_phi"] ** 2 - 1)


_COLUMNS = [
    *each("number", "pn_mech_mw loading_percent scaling"),
    *each("positive", "cos_phi efficiency_percent"),
]

define(
    Device(
        schema=pandapower_table("motor", "bus", _COLUMNS, rules=(_power_factor,)),
        sign=CONSUMES,
        constant_power=_power,
        is_load=True,
        results=POWERS,
    )
)
