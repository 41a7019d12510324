"""pandapower's `shunt`: an impedance to earth, in equal steps or in those of a table."""

from __future__ import annotations

from math import nan

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.devices._common import POWERS, vm_or_zero
from pp_dcdroop.devices._device import CONSUMES, Device, define
from pp_dcdroop.devices._terminals import Elements
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables import each, fixed, look_up, pandapower_table

_STEPS, _ID = "shunt_characteristic_table", "id_characteristic_table"


def _power(shunts: Elements) -> tuple[Array, Array]:
    factor = shunts.on * np.where(np.isnan(shunts["vn_kv"]), 1.0, (shunts.kv() / shunts["vn_kv"]) ** 2)
    p, q = shunts["p_mw"] * shunts["step"], shunts["q_mvar"] * shunts["step"]
    if (tabled := shunts["step_dependency_table"]).any():
        p, q = (np.where(tabled, *pair) for pair in zip(_looked_up(shunts), (p, q), strict=True))
    return p * factor, q * factor


def _looked_up(shunts: Elements) -> Array:
    found, misses = look_up(shunts.table.steps, _STEPS, shunts[_ID], shunts["step"], ("p_mw", "q_mvar"))
    problems = [
        Problem("shunt", index, "step" if of_step else _ID, text)
        for where, of_step, text in misses
        for index in shunts.index[(where & shunts["step_dependency_table"] & shunts.on).any(axis=0)]
    ]
    if problems:
        raise InvalidNet(problems)
    return np.nan_to_num(found, posinf=0.0, neginf=0.0)


_COLUMNS = [
    *each("number", "p_mw q_mvar step"),
    *fixed("positive", "vn_kv", nan),
    *fixed("flag", "step_dependency_table", False),
    *fixed("number", _ID, nan),
]

define(
    Device(
        schema=pandapower_table("shunt", "bus", _COLUMNS, steps=_STEPS),
        sign=CONSUMES,
        shunt=_power,
        results={**POWERS, "vm_pu": vm_or_zero},
    )
)
