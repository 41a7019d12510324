"""What the studies hold a solved state to: its limits, and that every load is supplied."""

from __future__ import annotations

from numbers import Real

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.model._ac import AcGrid
from pp_dcdroop.model._dc import active
from pp_dcdroop.model._limits import Limit, limits, with_voltage_limits
from pp_dcdroop.model._options import Options
from pp_dcdroop.model._pandapower import NO_NETWORK
from pp_dcdroop.tables._read import Inputs

TOLERANCE = 1e-6
"""The share of a limit by which it may be passed, so that a design that sits on a limit holds it."""
_ROUNDING = 1e-8
"""The same for a limit of zero, in the limit's unit."""

VOLTAGES = ("res_bus_dc", "vm_pu"), ("res_bus", "vm_pu")
BRANCHES = "line_dc", "line", "trafo", "trafo3w"
LOADS = {"load_dc": "bus_dc", "load": "bus", "motor": "bus", "asymmetric_load": "bus"}
"""The tables that count as load, and those of their buses."""


def with_voltage_band(inputs: Inputs, min_vm_pu: float | None, max_vm_pu: float | None) -> Inputs:
    for table in ("bus_dc", "bus"):
        inputs = with_voltage_limits(inputs, table, min_vm_pu, max_vm_pu)
    return inputs


def frequency_band(f_min_hz: float | None, f_max_hz: float | None) -> tuple[float, float]:
    """The band, checked; NaN for an open side."""
    for name, value in (("f_min_hz", f_min_hz), ("f_max_hz", f_max_hz)):
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise ValueError(f"{name} must be a frequency in Hz, not {value!r}")
    low, high = (np.nan if value is None else float(value) for value in (f_min_hz, f_max_hz))
    if low > high:
        raise ValueError(f"f_min_hz ({low:g}) is above f_max_hz ({high:g})")
    return low, high


def all_limits(inputs: Inputs, band: tuple[float, float] = (np.nan, np.nan)) -> list[Limit]:
    """The limits of the tables, and the frequency band as a limit of each `droop_ac` in service."""
    on = inputs["droop_ac"]["in_service"]
    frequency = [
        Limit("droop_ac", column, "f_hz", np.where(on, value, np.nan))
        for column, value in zip(("min_f_hz", "max_f_hz"), band, strict=True)
        if on.size and not np.isnan(value)
    ]
    return [_on_buses_in_service(inputs, limit) for limit in (*limits(inputs), *frequency)]


def _on_buses_in_service(inputs: Inputs, limit: Limit) -> Limit:
    table = inputs[limit.table]
    bus = next((name for name in ("bus_dc", "bus") if name in table.columns), None)
    if bus is None or inputs[bus]["in_service"].all():
        return limit
    return limit._replace(values=np.where(inputs[bus]["in_service"][:, table[bus]], limit.values, np.nan))


def widened(limit: Limit, tolerance: float = TOLERANCE) -> Limit:
    """The limit beyond which a value counts as a violation."""
    slack = np.maximum(tolerance * np.abs(limit.values), _ROUNDING)
    return limit._replace(values=limit.values + (-slack if limit.column.startswith("min_") else slack))


def without_branches(inputs: Inputs) -> AcGrid:
    """The AC side for its elements' powers and laws alone, which need no admittances."""
    return AcGrid(inputs, NO_NETWORK, Options())


def demand_mw(inputs: Inputs, table: str) -> Array:
    """By scenario and load: what it would draw at nominal voltage. A negative load asks for nothing."""
    if table == "load_dc":
        p = inputs[table]["p_dc_mw"] * (inputs[table]["scaling"] * active(inputs, table))
    else:
        p = without_branches(inputs).power(table)[0]
    return np.maximum(p, 0.0)
