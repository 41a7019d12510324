"""pandapower's `vsc`: a converter between an AC and a DC bus, with a control mode on each side."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pp_dcdroop._jit import inner
from pp_dcdroop._types import Array
from pp_dcdroop.devices._common import APART, POWERS
from pp_dcdroop.devices._device import CONSUMES, Device, define
from pp_dcdroop.devices._terminals import Elements, Terminal
from pp_dcdroop.tables import (
    PER_UNIT,
    Finding,
    Inputs,
    Table,
    choice_column,
    doubtful_voltage,
    each,
    fixed,
    pandapower_table,
)

AC_VOLTAGE, AC_REACTIVE, AC_SLACK = range(3)
DC_VOLTAGE, DC_POWER = range(2)
"""The modes, as `control_mode_ac` and `control_mode_dc` are read."""


def vsc_resistances(converters: Elements) -> tuple[Array, Array, Array]:
    """Per unit on 1 MVA: the resistance on the AC side, that on the DC side, and the no-load conductance."""
    r = converters["r_ohm"] / converters.kv("bus") ** 2
    return r, converters["r_dc_ohm"] / converters.kv("bus_dc") ** 2, converters["pl_dc_mw"]


@inner
def vsc_balance(p: Any, q: Any, p_dc: Any, v: Any, v_dc: Any, r: Any, r_dc: Any, g: Any) -> tuple[Any, ...]:
    """The losses less the powers into it, and the derivatives of that over the first five arguments.

    The losses are `r (p² + q²) / v² + r_dc i² + g v_dc²`. As in `runpp`, the no-load conductance `g` sits
    on the DC bus, so `i = p_dc / v_dc - g v_dc`. The kernel and the circuit's equations both call this.
    """
    per_square, i = r / (v * v), p_dc / v_dc - g * v_dc
    ac_loss, no_load = per_square * (p * p + q * q), g * v_dc * v_dc
    return (
        ac_loss + r_dc * i * i + no_load - p - p_dc,
        2 * per_square * p - 1,
        2 * per_square * q,
        2 * r_dc * i / v_dc - 1,
        -2 * ac_loss / v,
        2 * (no_load - r_dc * i * (i + 2 * g * v_dc)) / v_dc,
    )


def _set_voltages(converters: Table) -> Iterator[tuple[str, Array]]:
    yield "control_value_ac", converters["control_mode_ac"] != AC_REACTIVE
    yield "control_value_dc", converters["control_mode_dc"] == DC_VOLTAGE


def _modes(converters: Table, inputs: Inputs) -> Iterator[Finding]:
    on, ac, dc = (converters[column] for column in ("in_service", "control_mode_ac", "control_mode_dc"))
    yield on & ~converters["controllable"], "controllable", "a vsc that is not controllable is not modelled"
    yield on & (dc > DC_POWER), "control_mode_dc", "the bipolar modes are not modelled"
    yield on & (ac == AC_SLACK) & (dc == DC_VOLTAGE), "control_mode_dc", "must be 'p_mw' for an AC slack"
    for column, is_voltage in _set_voltages(converters):
        yield on & is_voltage & (converters[column] <= 0), column, "is a voltage and must be positive"


def _doubts(converters: Table, inputs: Inputs) -> Iterator[Finding]:
    for column, is_voltage in _set_voltages(converters):
        yield is_voltage & doubtful_voltage(converters[column]), column, PER_UNIT


def _ac_v(at: Terminal) -> Array:
    return np.where(at.vm_dc > 0, at.v, np.nan)


def _inner_ac_v(at: Terminal) -> Array:
    x, v = at.elements, _ac_v(at)
    per_nominal = at.f_hz / x.inputs.f_hz if x.options.frequency_dependent else 1.0
    with np.errstate(invalid="ignore"):
        return (
            v - (x["r_ohm"] + 1j * x["x_ohm"] * per_nominal) / x.kv() ** 2 * ((at.p + 1j * at.q) / v).conj()
        )


def _inner_dc_vm(at: Terminal) -> Array:
    _, r_dc, g = vsc_resistances(at.elements)
    return at.vm_dc - r_dc * (at.p_dc / at.vm_dc - g * at.vm_dc)


_COLUMNS = [
    *each("non_negative", "r_ohm r_dc_ohm"),
    *each("number", "x_ohm control_value_ac control_value_dc"),
    *each("non_negative", "pl_dc_mw", 0.0),
    choice_column("control_mode_ac", "vm_pu", "q_mvar", "slack"),
    choice_column("control_mode_dc", "vm_pu", "p_mw", "vm_pu_diff_p", "vm_pu_diff_m"),
    *fixed("flag", "controllable", True),
]

define(
    Device(
        schema=pandapower_table("vsc", "bus bus_dc", _COLUMNS, rules=(_modes,), doubts=(_doubts,)),
        sign=CONSUMES,
        terminals=("bus", "bus_dc"),
        results={
            **POWERS,
            "p_dc_mw": lambda at: at.p_dc,
            "vm_internal_pu": lambda at: np.abs(_inner_ac_v(at)),
            "va_internal_degree": lambda at: np.angle(_inner_ac_v(at), deg=True),
            "vm_pu": lambda at: np.abs(_ac_v(at)),
            "va_degree": lambda at: np.angle(_ac_v(at), deg=True),
            "vm_internal_dc_pu": _inner_dc_vm,
            "vm_dc_pu": lambda at: at.vm_dc,
        },
        without_it=APART,
    )
)
