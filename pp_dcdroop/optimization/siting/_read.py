"""From a net and the arguments of `site_generators` to a checked problem."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    AC_DEMANDS,
    DC_DEVICES,
    Array,
    Inputs,
    InvalidNet,
    Net,
    Network,
    Scope,
    Study,
    active,
    bad_argument,
    candidate_buses,
    checked_inputs,
    choice,
    exchanged_mw,
    flag,
    network_of,
    number,
    per_scenario,
    power_base,
    whole_number,
)
from pp_dcdroop.extend import Problem as Fault
from pp_dcdroop.optimization.siting._problem import AC, DC, Problem, Tables
from pp_dcdroop.optimization.siting._result import add_generators

_SCOPES = {
    DC: Scope("site_generators", "dc", DC_DEVICES),
    AC: Scope("site_generators", "ac", (*AC_DEMANDS, "xward", "ext_grid", "gen")),
}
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

    tables = _tables(checked_inputs(net), choice("grid", grid, (None, "dc", "ac")))
    read_study = partial(
        Study,
        scope=_SCOPES[tables],
        scenarios=scenarios,
        weights=weights,
        min_vm_pu=min_vm_pu,
        max_vm_pu=max_vm_pu,
    )
    study = read_study(net)
    inputs, grid = study.inputs, study.circuit.grid(tables.bus)
    with_transformers = flag("transformer_losses", transformer_losses)
    lossy = (
        DC.rated
        if tables is DC
        else ("line", "impedance", "switch") + ("trafo", "trafo3w") * with_transformers
    )
    lossy = tuple(
        name
        for name in lossy
        if (len(study.circuit.ac.network.switches) if name == "switch" else len(inputs[name]))
    )
    read = partial(network_of, study.circuit, tables.bus, lossy=lossy)
    network = read()
    loads = grid.zip_loads.values()
    supplied = np.asarray(network.live[:, network.bus_node].any(axis=0))
    if not supplied.any():
        text = "no bus is connected to a source in service, and generators cannot energise a grid"
        raise InvalidNet(Fault(tables.source, None, None, text))
    sites = candidate_buses(inputs, tables.bus, candidates, supplied)
    available = _availability(availability, study.labels)
    total = (
        np.inf
        if share is None
        else share * max(sum(float((x.p * network.live[:, x.node]).max(axis=0).sum()) for x in loads), 0.0)
    )

    trial = copy.copy(net)
    add_generators(trial, tables, inputs[tables.bus].index[sites], np.zeros(len(sites)))
    with_units = read_study(trial)
    flow, inputs = with_units.flow, with_units.inputs
    before = flow.solve(inputs)
    # What flows between sources can dwarf the load.
    if (exchange := exchanged_mw(before, network.ac)).sum(axis=1).max() > network.peak_mw:
        network = read(base_mw=power_base(exchange))
    allowed = max(min(most, total), least)
    return Problem(
        study=study,
        tables=tables,
        flow=flow,
        inputs=inputs,
        before=before,
        network=network,
        lossy=lossy,
        labels=study.labels,
        weights=study.weights,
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


def _is_exact(network: Network, inputs: Inputs) -> bool:
    """Whether the cone models every element as it is."""
    currents = (network.live & np.isnan(network.held_vm) & (network.current != 0)).any()
    if network.ac:
        return not currents
    return not (
        currents or (active(inputs, "droop_dc") & network.live[:, inputs["droop_dc"]["bus_dc"]]).any()
    )
