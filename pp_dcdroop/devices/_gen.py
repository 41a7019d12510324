"""pandapower's `gen`: it holds a voltage, and gives a set power or is a slack."""

from __future__ import annotations

import numpy as np

from pp_dcdroop.devices._common import POWERS, RANGES, limited, running_v
from pp_dcdroop.devices._device import INJECTS, Device, define
from pp_dcdroop.devices._terminals import Elements, Generator
from pp_dcdroop.tables import each, fixed, pandapower_table


def _generator(gens: Elements) -> Generator:
    (p,) = gens.scaled(limited(gens, "p_mw", gens.options.enforce_p_lims))
    return Generator(
        is_slack=gens["slack"],
        p=p,
        min_q=gens["min_q_mvar"],
        max_q=gens["max_q_mvar"],
        keeps_q_limits=~gens["slack"],
        slack_weight=gens["slack_weight"],
    )


_COLUMNS = [
    *each("number", "p_mw scaling"),
    *each("positive", "vm_pu"),
    *each("number", "slack_weight", 0.0),
    *fixed("flag", "slack", False),
    *RANGES,
]

define(
    Device(
        schema=pandapower_table("gen", "bus", _COLUMNS),
        sign=INJECTS,
        held_voltage=("vm_pu",),
        generator=_generator,
        results={
            **POWERS,
            "va_degree": lambda at: np.angle(running_v(at), deg=True),
            "vm_pu": lambda at: np.abs(running_v(at)),
        },
    )
)
