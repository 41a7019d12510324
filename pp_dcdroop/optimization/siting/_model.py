"""The siting problem as a Pyomo model (Molina-Martin et al., 2021, in branch-flow variables)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.extend import Clock
from pp_dcdroop.extend.algebraic import add_branch_flow, add_droop_laws, add_droop_power, losses, places
from pp_dcdroop.optimization.siting._study import SitedUnits, SitingStudy


def objective_scale(study: SitingStudy) -> float:
    """The model's objective per MW of losses."""
    return 1e3 / study.reference_mw


def build_model(study: SitingStudy, clock: Clock, *, exact: bool = False, margin: float = 0.0) -> Any:
    """The cone relaxation or, if `exact`, the nonconvex model. `margin` tightens the grid's limits."""
    clock.check()
    model, network = pyo.ConcreteModel("site_generators"), study.network.tightened(margin)
    _add_units(model, study)
    droop = {} if network.ac else add_droop_power(model, study.network, study.circuit)
    injection = _add_outputs(model, study, clock, droop)
    add_branch_flow(model, network, injection, exact=exact, magnitudes=droop if exact else (), clock=clock)
    if exact and droop:
        add_droop_laws(model, study.network, study.circuit)
    buses, nodes = study.inputs[study.tables.bus].index.tolist(), network.bus_node
    voltages = {(s, buses[bus]): model.u[s, nodes[bus]] for s, bus in places(network.live[:, nodes])}
    model.vm_squared = pyo.Reference(voltages)
    model.loss_mw = pyo.Expression(expr=network.base_mw * losses(model, network, study.weights))
    model.objective = pyo.Objective(expr=objective_scale(study) * model.loss_mw)
    return model


def read_design(model: Any, study: SitingStudy) -> SitedUnits:
    """The replay of a solved model's design."""
    buses = study.buses.tolist()
    sites = np.flatnonzero([(model.build[bus].value or 0) > 0.5 for bus in buses])
    size = np.array([pyo.value(model.size_mw[buses[site]]) for site in sites], float)
    output = [[pyo.value(model.output_mw[s, buses[site]]) for site in sites] for s in model.scenarios]
    return study.replay(sites, size, np.array(output, float))


def _add_units(model: Any, study: SitingStudy) -> None:
    base = study.network.base_mw
    least, most = study.min_mw / base, study.max_mw / base
    model.candidates = pyo.Set(initialize=study.buses.tolist())
    model.build = pyo.Var(model.candidates, domain=pyo.Binary)
    model.size = pyo.Var(model.candidates, bounds=(0, None))
    model.size_mw = pyo.Expression(model.candidates, rule=lambda m, bus: base * m.size[bus])
    model.unit_budget = pyo.Constraint(expr=pyo.quicksum(model.build.values()) <= study.n_units)
    model.largest = pyo.Constraint(model.candidates, rule=lambda m, bus: m.size[bus] <= most * m.build[bus])
    if least:
        model.smallest = pyo.Constraint(
            model.candidates, rule=lambda m, bus: m.size[bus] >= least * m.build[bus]
        )
    if study.total_mw < np.inf:
        model.penetration = pyo.Constraint(expr=pyo.quicksum(model.size.values()) <= study.total_mw / base)


def _add_outputs(model: Any, study: SitingStudy, clock: Clock, others: dict[Any, Any]) -> dict[Any, Any]:
    """Returns the injections of the units and the `others` together."""
    available, buses, injection = study.availability.tolist(), study.buses.tolist(), dict(others)
    model.scenarios = pyo.Set(initialize=range(len(available)))
    giving = places(study.network.live[:, study.nodes] & (study.availability[:, None] > 0))
    if study.curtail:
        model.curtailable = pyo.Set(initialize=[(s, buses[k]) for s, k in giving], dimen=2)
        model.output = pyo.Var(model.curtailable, bounds=(0, None))
        model.available = pyo.Constraint(
            model.curtailable, rule=lambda m, s, bus: m.output[s, bus] <= available[s] * m.size[bus]
        )
    model.output_mw = pyo.Expression(model.scenarios, model.candidates, initialize=0)
    for s, k in clock.watch(giving):
        output = model.output[s, buses[k]] if study.curtail else available[s] * model.size[buses[k]]
        model.output_mw[s, buses[k]] = study.network.base_mw * output
        at = s, int(study.nodes[k])
        injection[at] = injection.get(at, 0) + output
    return injection
