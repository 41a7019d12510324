"""What the studies hold a solved state to: its limits, and that every load is supplied."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pp_dcdroop._types import Array, Key
from pp_dcdroop._warn import warn
from pp_dcdroop.errors import InputWarning, Problem
from pp_dcdroop.laws import dc_parameters, evaluate, read_curves, tabulate
from pp_dcdroop.model import (
    NO_NETWORK,
    AcGrid,
    Limit,
    Options,
    ac_units_deliver,
    active,
    dc_units_deliver,
    limits,
    plain,
    with_voltage_limits,
)
from pp_dcdroop.tables import Inputs

TOLERANCE = 1e-6
"""The share of a limit by which it may be passed, so that a design that sits on a limit holds it."""
_ROUNDING = 1e-8
"""The same for a limit of zero, in the limit's unit."""

VOLTAGES = ("res_bus_dc", "vm_pu"), ("res_bus", "vm_pu")
BRANCHES = "line_dc", "line", "trafo", "trafo3w"
LOADS = {"load_dc": "bus_dc", "load": "bus", "motor": "bus", "asymmetric_load": "bus"}
LOADS |= {"droop_dc": "bus_dc", "droop_ac": "bus"}
"""The tables that count as load, and those of their buses. A droop unit counts if it can only consume."""
_LEVELS_NAMED = 8
_RAISED = 1.1
"""A unit that idles at nominal voltage or frequency asks for what it draws at this multiple of it."""


def with_voltage_band(inputs: Inputs, min_vm_pu: float | None, max_vm_pu: float | None) -> Inputs:
    for table in ("bus_dc", "bus"):
        inputs = with_voltage_limits(inputs, table, min_vm_pu, max_vm_pu)
    return inputs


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
    elif table.startswith("droop"):
        p = _unit_demand_mw(inputs, table)
    else:
        p = without_branches(inputs).power(table)[0]
    return np.maximum(p, 0.0)


def _unit_demand_mw(inputs: Inputs, table: str) -> Array:
    curves, n = read_curves(inputs), len(inputs[table])
    if table == "droop_dc":
        parameters, nominal = dc_parameters(inputs, curves, active(inputs, table)), 1.0
        consumes = ~dc_units_deliver(inputs, curves)
    else:
        grid, nominal = without_branches(inputs), inputs.f_hz
        parameters, consumes = plain(grid.parameters[:, :n]), ~ac_units_deliver(grid)
    if not consumes.any():
        return np.zeros((1, n))
    laws = tabulate(parameters, curves)
    usual, raised = (-evaluate(laws, np.full((len(parameters), n), x * nominal))[0] for x in (1.0, _RAISED))
    # A DC law gives a current.
    return np.where(usual > 0, usual, raised * (_RAISED if table == "droop_dc" else 1.0)) * consumes


def warn_without_limits(inputs: Inputs, varied: Iterable[Key] = ()) -> None:
    """Warn of each voltage level on which no bus has a limit, unless scenarios vary the limits."""
    for table, source in (("bus_dc", "source_dc"), ("bus", "ext_grid")):
        buses = inputs[table]
        if not len(buses) or {(table, "min_vm_pu"), (table, "max_vm_pu")}.intersection(varied):
            continue
        on, kv = buses["in_service"][0], buses["vn_kv"][0]
        # pandapower fills in 0 and 2 for buses whose limits were never given.
        limited = on & ((buses["min_vm_pu"][0] > 0) | (buses["max_vm_pu"][0] < 2))
        held = np.isin(np.arange(len(buses)), inputs[source][table][inputs[source]["in_service"][0]])
        if (bare := on & ~held & ~np.isin(kv, kv[limited])).any():
            levels = ", ".join(f"{level:g}" for level in np.unique(kv[bare])[:_LEVELS_NAMED])
            text = (
                f"no bus at {levels} kV has a voltage limit, so no voltage there counts as a violation: set "
                "min_vm_pu and max_vm_pu, in this table or as keywords"
            )
            warn(Problem(table, None, "min_vm_pu", text), InputWarning)
