"""pandapower's `sgen`: an AC generator of constant power."""

from __future__ import annotations

from pp_dcdroop._types import Array
from pp_dcdroop.devices._bands import with_band
from pp_dcdroop.devices._common import POWERS, RANGES, limited
from pp_dcdroop.devices._device import INJECTS, Device, define
from pp_dcdroop.devices._terminals import Elements, Push, Terminal
from pp_dcdroop.tables import each, pandapower_table


def _power(sgens: Elements) -> tuple[Array, Array]:
    options = sgens.options
    p, q = sgens.scaled(
        limited(sgens, "p_mw", options.enforce_p_lims), limited(sgens, "q_mvar", options.enforce_q_lims)
    )
    return p, q


def _by_power(at: Terminal) -> Push:
    sgens = at.elements
    follows = limited(sgens, "p_mw", sgens.options.enforce_p_lims) == sgens["p_mw"]
    return Push(p=follows * sgens.on * sgens["scaling"] * at.kept)


define(
    with_band(
        Device(
            schema=pandapower_table("sgen", "bus", [*each("number", "p_mw q_mvar scaling"), *RANGES]),
            sign=INJECTS,
            constant_power=_power,
            results=POWERS,
            slopes={"p_mw": _by_power},
        )
    )
)
