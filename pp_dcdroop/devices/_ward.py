"""pandapower's `ward`: a constant power beside an impedance. An `xward` adds a source behind another."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.devices._common import POWERS, vm_or_zero
from pp_dcdroop.devices._device import CONSUMES, Device, define
from pp_dcdroop.devices._terminals import Elements, Generator
from pp_dcdroop.tables import each, fixed, pandapower_table


def _constant(wards: Elements) -> tuple[Array, Array]:
    return wards["ps_mw"] * wards.on, wards["qs_mvar"] * wards.on


def _impedance(wards: Elements) -> tuple[Array, Array]:
    return wards["pz_mw"] * wards.on, wards["qz_mvar"] * wards.on


_COLUMNS = each("number", "ps_mw qs_mvar pz_mw qz_mvar")
_SOURCE = [*fixed("number", "r_ohm x_ohm"), *each("positive", "vm_pu"), *each("number", "slack_weight", 0.0)]

define(
    Device(
        schema=pandapower_table("ward", "bus", _COLUMNS),
        sign=CONSUMES,
        constant_power=_constant,
        shunt=_impedance,
        results={**POWERS, "vm_pu": vm_or_zero},
    )
)
define(
    Device(
        schema=pandapower_table("xward", "bus", [*_COLUMNS, *_SOURCE]),
        sign=CONSUMES,
        constant_power=_constant,
        shunt=_impedance,
        held_voltage=("vm_pu",),
        generator=lambda wards: Generator(slack_weight=wards["slack_weight"], is_inner=True),
        results={
            **POWERS,
            "vm_pu": vm_or_zero,
            "va_internal_degree": lambda at: np.angle(at.inner_v, deg=True),
            "vm_internal_pu": lambda at: np.abs(at.inner_v),
        },
    )
)
