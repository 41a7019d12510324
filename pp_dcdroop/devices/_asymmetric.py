"""pandapower's `asymmetric_load` and `asymmetric_sgen`, each as the sum of its phases."""

from __future__ import annotations

from pp_dcdroop._types import Array
from pp_dcdroop.devices._common import POWERS
from pp_dcdroop.devices._device import CONSUMES, INJECTS, Device, define
from pp_dcdroop.devices._terminals import Elements
from pp_dcdroop.tables import each, pandapower_table


def _power(x: Elements) -> tuple[Array, Array]:
    p, q = x.scaled(x["p_a_mw"] + x["p_b_mw"] + x["p_c_mw"], x["q_a_mvar"] + x["q_b_mvar"] + x["q_c_mvar"])
    return p, q


_COLUMNS = each("number", "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling")

for _name, _sign in (("asymmetric_load", CONSUMES), ("asymmetric_sgen", INJECTS)):
    define(
        Device(
            schema=pandapower_table(_name, "bus", _COLUMNS),
            sign=_sign,
            constant_power=_power,
            is_load=_sign == CONSUMES,
            results=POWERS,
        )
    )
