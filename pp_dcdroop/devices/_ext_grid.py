"""pandapower's `ext_grid`: a slack with a given voltage and angle."""

from __future__ import annotations

import numpy as np

from pp_dcdroop.devices._common import POWERS
from pp_dcdroop.devices._device import INJECTS, Device, define
from pp_dcdroop.devices._terminals import Elements, Generator
from pp_dcdroop.tables import each, pandapower_table


def _generator(grids: Elements) -> Generator:
    va = np.deg2rad(grids["va_degree"])
    return Generator(is_slack=True, va=va, gives_angle=True, slack_weight=grids["slack_weight"])


_COLUMNS = [*each("positive", "vm_pu"), *each("number", "va_degree"), *each("number", "slack_weight", 1.0)]

define(
    Device(
        schema=pandapower_table("ext_grid", "bus", _COLUMNS),
        sign=INJECTS,
        held_voltage=("vm_pu",),
        generator=_generator,
        results=POWERS,
    )
)
