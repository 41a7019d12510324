"""A bound for the designs that the search leaves out: those that need a unit above `problem.max_mw`."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.extend import Array, Run, SolverFailed, components, sum_at
from pp_dcdroop.optimization.siting._model import build_model, objective_scale
from pp_dcdroop.optimization.siting._problem import Problem


def oversize_bound(problem: Problem, run: Run) -> float:
    """The least losses of the cone with a unit of any size at every candidate, and that much in all."""
    model, base = build_model(problem), problem.network.base_mw
    rules = run.customize(model)
    model.largest.deactivate()
    # Their big Ms rest on the sizes that are searched.
    for row in rules.rows if rules and rules.disjunctive else ():
        row.deactivate()
    for variable in model.component_data_objects(pyo.Var):
        if variable.is_integer():
            variable.domain, variable.bounds = pyo.Reals, variable.bounds

    lit, amounts = np.flatnonzero(problem.availability).tolist(), []
    for bus, needless in zip(problem.buses.tolist(), _needless(problem), strict=True):
        model.size[bus].setub(min(problem.allowed_mw / base, model.size[bus].ub or np.inf))
        outputs = [(s, model.output[s, bus]) for s in lit if problem.curtail and (s, bus) in model.output]
        own: list[Any] = [model.size[bus], *(output for _, output in outputs)]
        if rules and any(x in rules.involved for x in (*own, *model.p_held.values())):
            amounts.append(model.size[bus])
        elif not needless:
            # A curtailed unit needs its size only if it uses it in some scenario.
            used = [output / float(problem.availability[s]) for s, output in outputs]
            amounts += used if problem.curtail else [model.size[bus]]
    if not amounts:
        return np.inf
    model.oversize = pyo.Constraint(expr=pyo.quicksum(amounts) * (base / problem.max_mw) >= 1)
    with suppress(SolverFailed):
        return max(run.solve(model, "clarabel", own=True).bound / objective_scale(problem), 0.0)
    return 0.0


def _needless(problem: Problem) -> Array:
    """By candidate: whether a larger unit could do nothing there that one of `max_mw` cannot.

    At a slack, a unit changes no flow, and only relieves the source. On DC, so do all other units.
    """
    network, nodes = problem.network, problem.nodes
    giving = network.live[:, nodes] & (problem.availability[:, None] > 0)
    held, most = ~np.isnan(network.held_vm), network.held_p[1] * network.base_mw
    # Lines without resistance or rating put further nodes at the slack.
    joins = (network.on & (network.z == 0)).all(axis=0)
    joins[network.rated[np.isfinite(network.rating).all(axis=2).any(axis=0)]] = False
    group = components(network.n_nodes, network.start[joins], network.end[joins])
    slacks, limited = (sum_at(group, flags, len(group)) > 0 for flags in (held, held & (most < np.inf)))
    needless = (slacks & ~limited)[:, group[nodes]] | ~giving
    if not network.ac:
        before, buses = problem.before, problem.inputs["source_dc"]["bus_dc"]
        given = sum_at(buses, np.nan_to_num(before["res_source_dc", "p_dc_mw"]), len(group))
        enough = given - problem.availability[:, None] * problem.max_mw <= most
        needless |= (held & enough & before.converged[:, None])[:, nodes]
    return np.asarray(needless.all(axis=0))
