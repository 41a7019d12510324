"""pandapower's `dcline`: a link of set power between two AC buses, each end of which holds a voltage."""

from __future__ import annotations

from math import nan

import numpy as np

from pp_dcdroop._arrays import side_by_side
from pp_dcdroop._types import Array
from pp_dcdroop.devices._common import APART, running_v
from pp_dcdroop.devices._device import CONSUMES, Device, define
from pp_dcdroop.devices._terminals import Elements, Generator
from pp_dcdroop.tables import each, pandapower_table


def _generator(links: Elements) -> Generator:
    sent, forward = np.abs(links["p_mw"]), links["p_mw"] > 0
    sent = np.fmin(sent, links["max_p_mw"]) if links.options.enforce_p_lims else sent
    arrives = sent * (1 - links["loss_percent"] / 100) - links["loss_mw"]
    p = links.scaled(np.where(forward, -sent, arrives), np.where(forward, arrives, -sent))
    min_q, max_q = (
        side_by_side([links[f"{side}_q_{end}_mvar"] for end in ("from", "to")]) for side in ("min", "max")
    )
    return Generator(p=side_by_side(p), min_q=min_q, max_q=max_q, keeps_q_limits=True)


def _end(values: Array, end: int) -> Array:
    return np.split(values, 2, axis=1)[end]


_COLUMNS = [
    *each("number", "p_mw loss_percent loss_mw"),
    *each("positive", "vm_from_pu vm_to_pu"),
    *each("bound", "max_p_mw min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar", nan),
]

define(
    Device(
        schema=pandapower_table("dcline", "from_bus to_bus", _COLUMNS),
        sign=CONSUMES,
        terminals=("from_bus", "to_bus"),
        held_voltage=("vm_from_pu", "vm_to_pu"),
        generator=_generator,
        results={
            "p_from_mw": lambda at: _end(at.p, 0),
            "q_from_mvar": lambda at: _end(at.q, 0),
            "p_to_mw": lambda at: _end(at.p, 1),
            "q_to_mvar": lambda at: _end(at.q, 1),
            "pl_mw": lambda at: _end(at.p, 0) + _end(at.p, 1),
            "vm_from_pu": lambda at: np.abs(_end(running_v(at), 0)),
            "va_from_degree": lambda at: np.angle(_end(running_v(at), 0), deg=True),
            "vm_to_pu": lambda at: np.abs(_end(running_v(at), 1)),
            "va_to_degree": lambda at: np.angle(_end(running_v(at), 1), deg=True),
        },
        without_it=APART,
    )
)
