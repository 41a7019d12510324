"""pandapower's `load`: an AC load of constant power, current and impedance."""

from __future__ import annotations

from collections.abc import Iterator

from pp_dcdroop.devices._bands import with_band
from pp_dcdroop.devices._common import POWERS
from pp_dcdroop.devices._device import CONSUMES, Device, define
from pp_dcdroop.devices._terminals import Elements, ZipPower
from pp_dcdroop.tables import Finding, Inputs, Table, each, pandapower_table


def _zip_shares(loads: Table, inputs: Inputs) -> Iterator[Finding]:
    for part in "pq":
        z, i = f"const_z_{part}_percent", f"const_i_{part}_percent"
        yield loads[z] + loads[i] > 100 + 1e-9, z, f"and {i} add up to more than 100"


def _power(loads: Elements) -> ZipPower:
    p, q = loads.scaled(loads["p_mw"], loads["q_mvar"])
    scale = loads.options.voltage_depend_loads / 100
    p_i, p_z, q_i, q_z = (loads[f"const_{kind}_{part}_percent"] * scale for part in "pq" for kind in "iz")
    return ZipPower(p, p_i, p_z, q, q_i, q_z)


_COLUMNS = [
    *each("number", "p_mw q_mvar scaling"),
    *each("number", "const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent", 0.0),
]

define(
    with_band(
        Device(
            schema=pandapower_table("load", "bus", _COLUMNS, rules=(_zip_shares,)),
            sign=CONSUMES,
            zip_power=_power,
            is_load=True,
            results=POWERS,
        )
    )
)
