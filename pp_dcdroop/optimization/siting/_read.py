"""From a net and the arguments of `site_generators` to a checked problem."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument, choice, flag, number, whole_number
from pp_dcdroop._types import Array, Net
from pp_dcdroop.errors import InvalidNet
from pp_dcdroop.errors import Problem as Fault
from pp_dcdroop.extend._network import Network, dc_network, exchanged_mw, power_base
from pp_dcdroop.extend._network_ac import LINES, TRANSFORMERS, ac_network
from pp_dcdroop.extend._study import candidate_buses
from pp_dcdroop.model import (
    active,
    dc_grid,
    per_scenario,
    read_scenarios,
    read_weights,
    refuse_dclines,
    refuse_links,
    with_voltage_limits,
)
from pp_dcdroop.optimization.siting._problem import AC, DC, Problem, Tables
from pp_dcdroop.optimization.siting._result import add_generators
from pp_dcdroop.powerflow import PowerFlow
from pp_dcdroop.tables import Inputs

_FIRST_CAP = 100.0
"""The search starts with sizes up to so many times the grid's peak power at their best availability."""


def read_problem(
    net: Net,
    n_units: Any,
    max_p_mw: Any,
    *,
    min_p_mw: Any = 0,
    max_penetration: Any = None,
    candidates: Any = None,
    scenarios: Any = None,
    weights: Any = None,
    availability: Any = None,
    curtail: Any = False,
    grid: Any = None,
    transformer_losses: Any = True,
    min_vm_pu: Any = None,
    max_vm_pu: Any = None,
) -> Problem:
    n_units, curtail = whole_number("n_units", n_units), flag("curtail", curtail)
    least, most = number("min_p_mw", min_p_mw), number("max_p_mw", max_p_mw, positive=True, infinite=True)
    if least > most:
        raise bad_argument("min_p_mw", f"is {least:g}, which is above max_p_mw = {most:g}")
    share = None if max_penetration is None else number("max_penetration", max_penetration)

    flow = PowerFlow(net)
    tables = _tables(flow.inputs, choice("grid", grid, (None, "dc", "ac")))
    periods = read_scenarios(flow.inputs, scenarios)

    def over(flow: PowerFlow) -> Inputs:
        return with_voltage_limits(periods.over(flow.inputs), tables.bus, min_vm_pu, max_vm_pu)

    inputs = over(flow)
    refuse_links(inputs, "site_generators")
    with_transformers = flag("transformer_losses", transformer_losses)
    lossy = DC.rated if tables is DC else LINES + TRANSFORMERS * with_transformers
    lossy = tuple(
        name for name in lossy if (len(flow.ac.network.switches) if name == "switch" else len(inputs[name]))
    )
    read = partial(_ac, flow, inputs, lossy) if tables is AC else partial(_dc, flow, inputs)
    network, load_mw = read(None)
    supplied = np.asarray(network.live[:, network.bus_node].any(axis=0))
    if not supplied.any():
        text = "no bus is connected to a source in service, and generators cannot energise a grid"
        raise InvalidNet(Fault(tables.source, None, None, text))
    sites = candidate_buses(inputs, tables.bus, candidates, supplied)
    available = _availability(availability, periods.labels)
    total = np.inf if share is None else share * max(float(load_mw.max(axis=0).sum()), 0.0)

    trial = copy.copy(net)
    add_generators(trial, tables, inputs[tables.bus].index[sites], np.zeros(len(sites)))
    flow = PowerFlow(trial)
    inputs = over(flow)
    before = flow.solve(inputs)
    # What flows between sources can dwarf the load.
    if (exchange := exchanged_mw(before, network.ac)).sum(axis=1).max() > network.peak_mw:
        network, _ = read(power_base(exchange))
    allowed = max(min(most, total), least)
    return Problem(
        tables=tables,
        flow=flow,
        inputs=inputs,
        before=before,
        network=network,
        lossy=lossy,
        labels=periods.labels,
        weights=read_weights(weights, periods.labels),
        availability=available,
        candidates=sites,
        n_units=n_units,
        min_mw=least,
        max_mw=min(allowed, max(_FIRST_CAP * network.peak_mw / max(available.max(), 1e-3), least)),
        allowed_mw=allowed,
        total_mw=total,
        curtail=curtail,
        exact_cone=_is_exact(network, inputs),
    )


def _tables(inputs: Inputs, grid: str | None) -> Tables:
    present = [name for name, tables in (("dc", DC), ("ac", AC)) if inputs[tables.bus]["in_service"].any()]
    if grid is None and len(present) == 2:
        raise bad_argument("grid", 'the net has both a DC and an AC grid: choose with grid="dc" or grid="ac"')
    if not present or (grid is not None and grid not in present):
        raise bad_argument("grid", f"the net has no {grid.upper() + ' ' if grid else ''}bus in service")
    return AC if (grid or present[0]) == "ac" else DC


def _availability(given: Any, labels: pd.Index) -> Array:
    if given is None:
        return np.ones(len(labels))
    values = per_scenario("availability", given, labels)
    if len(bad := labels[(values < 0) | (values > 1)]):
        text = "is the output per unit of size, and must lie between 0 and 1"
        raise InvalidNet(Fault("availability", label, None, text) for label in bad)
    return values


def _dc(flow: PowerFlow, inputs: Inputs, base_mw: float | None) -> tuple[Network, Array]:
    """The network, and each supplied load by scenario."""
    grid = dc_grid(inputs, flow.dc)
    network = dc_network(grid, base_mw=base_mw)
    return network, grid.values.load_size * network.live[:, inputs["load_dc"]["bus_dc"]]


def _ac(
    flow: PowerFlow, inputs: Inputs, lossy: tuple[str, ...], base_mw: float | None
) -> tuple[Network, Array]:
    refuse_dclines(inputs, "site_generators")
    grid = replace(flow.ac, inputs=inputs)
    if len(units := inputs["droop_ac"].index[grid.active("droop_ac").any(axis=0)]):
        text = (
            "site_generators cannot model an AC droop unit: take it out of service, which removes its power, "
            "or use an sgen, which follows neither voltage nor frequency"
        )
        raise InvalidNet(Fault("droop_ac", index, "in_service", text) for index in units)
    network = ac_network(flow, inputs, base_mw=base_mw, lossy=lossy)
    return network, grid.loads.p * network.live[:, grid.loads.node]


def _is_exact(network: Network, inputs: Inputs) -> bool:
    """Whether the cone models every element as it is."""
    currents = (network.live & np.isnan(network.held_vm) & (network.current != 0)).any()
    if network.ac:
        return not currents
    return not (
        currents or (active(inputs, "droop_dc") & network.live[:, inputs["droop_dc"]["bus_dc"]]).any()
    )
