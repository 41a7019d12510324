"""Hand the whole model to a solver: if the user names one or changes the model, and for very large units."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.extend import Array, Clock, Run, SolverFailed, TimeUp, connected_parts, sum_at
from pp_dcdroop.extend.algebraic import ACCURATE_SCIP, Value, free_integers, settled_state, values
from pp_dcdroop.optimization.siting._model import build_model, objective_scale, read_design
from pp_dcdroop.optimization.siting._study import SitedUnits, SitingStudy

_SMALL_MODEL = 1000
"""With up to so many nodes times scenarios, the user's rules are read even if the time is over."""
_AGREEMENT = 1e-4


def solve_whole(study: SitingStudy, run: Run, model: Any) -> tuple[bool, float]:
    """Whether the cone model has been given a solution, and the bound in MW. Time is left to repair it."""
    outcome = run.solve(model, "scip_direct", clock=run.stage(0.9), options=ACCURATE_SCIP)
    return outcome.has_solution, outcome.bound / objective_scale(study)


def solve_customized(study: SitingStudy, run: Run) -> tuple[SitedUnits | None, float]:
    """The best design found whose exact power flow obeys the user's rules, and the bound."""
    found, bound = [], 0.0
    with suppress(TimeUp):
        model = build_model(study, run if study.network.live.size > _SMALL_MODEL else Clock())
        rules = run.customize(model)
        found += _admitted(model, rules, study, study.empty)
        solved, bound = solve_whole(study, run, model)
        if not (solved or found or bound == np.inf or run.cut_short):
            raise SolverFailed("the solver found no design, which is no proof that there is none")
        if not solved:
            return next(iter(found), None), bound
        found += _admitted(model, rules, study)
        choices = {x.name: round(x.value) for x in free_integers(model) if x.value is not None}
        _fix(model, choices)
        with suppress(SolverFailed):  # the user's constraints need not be conic
            if run.solve(model, "clarabel", own=True).status == "solved":
                found += _admitted(model, rules, study)
        for fixed, time_share in ((choices, 0.5), ({}, 1.0)):
            if any(x.loss - pyo.value(model.loss_mw) <= _AGREEMENT * x.loss for x in found):
                break
            rules = run.customize(exact := build_model(study, run, exact=True, margin=1e-6))
            _fix(exact, fixed)
            stage = run.stage(time_share)
            if run.solve(exact, "scip_direct", clock=stage, options=ACCURATE_SCIP, own=True).has_solution:
                found += _admitted(exact, rules, study)
    return min(found, key=SitedUnits.rank, default=None), bound


def _fix(model: Any, choices: dict[str, int]) -> None:
    for variable in free_integers(model):
        if variable.name in choices:
            variable.fix(choices[variable.name])


def _admitted(
    model: Any, rules: Any, study: SitingStudy, given: SitedUnits | None = None
) -> list[SitedUnits]:
    """The design given, or that of the solved model, if its power flow holds the limits and the rules."""
    design, network = given or read_design(model, study), study.network
    vm = study.power_flow(design.sites, design.output)["res_" + study.tables.bus, "vm_pu"]
    if not design.feasible:
        return []
    if given is None:  # the model's state must be that power flow
        apart = np.abs(vm - np.sqrt(values(model.u, network.live.shape))[:, network.bus_node])
        same_loss = abs(pyo.value(model.loss_mw) - design.loss) <= 1e-3 * design.loss + 1e3 * study.zero_mw
        if not same_loss or (apart > 0.1 * _AGREEMENT).any():
            return []
    size, output = np.zeros(len(study.sites)), np.zeros((len(vm), len(study.sites)))
    size[design.sites], output[:, design.sites] = (
        design.size / network.base_mw,
        design.output / network.base_mw,
    )
    state = settled_state(model, network, vm)
    for k, bus in enumerate(study.buses.tolist()):
        state += [Value(model.build[bus], k in design.sites), Value(model.size[bus], size[k])]
        curtailed = [s for s in model.scenarios if study.curtail and (s, bus) in model.output]
        state += [Value(model.output[s, bus], output[s, k]) for s in curtailed]
    return [design] if rules.admit(state) else []


def oversize_bound(study: SitingStudy, run: Run) -> float:
    """A bound for the designs that the search leaves out: those that need a unit above `max_mw`.

    It is that of the cone with a unit of any size at every candidate, and that much in all.
    """
    try:
        model, base = build_model(study, run), study.network.base_mw
    except TimeUp:
        return 0.0
    rules = run.customize(model)
    model.largest.deactivate()
    # Their big Ms rest on the sizes that are searched.
    for row in rules.rows if rules and rules.disjunctive else ():
        row.deactivate()
    for variable in model.component_data_objects(pyo.Var):
        if variable.is_integer():
            variable.domain, variable.bounds = pyo.Reals, variable.bounds

    lit, amounts = np.flatnonzero(study.availability).tolist(), []
    for bus, needless in zip(study.buses.tolist(), _needless(study), strict=True):
        model.size[bus].setub(min(study.allowed_mw / base, model.size[bus].ub or np.inf))
        outputs = [(s, model.output[s, bus]) for s in lit if study.curtail and (s, bus) in model.output]
        own: list[Any] = [model.size[bus], *(output for _, output in outputs)]
        if rules and any(x in rules.involved for x in (*own, *model.p_held.values())):
            amounts.append(model.size[bus])
        elif not needless:
            # A curtailed unit needs its size only if it uses it in some scenario.
            used = [output / float(study.availability[s]) for s, output in outputs]
            amounts += used if study.curtail else [model.size[bus]]
    if not amounts:
        return np.inf
    model.oversize = pyo.Constraint(expr=pyo.quicksum(amounts) * (base / study.max_mw) >= 1)
    with suppress(SolverFailed):
        return max(run.solve(model, "clarabel", own=True).bound / objective_scale(study), 0.0)
    return 0.0


def _needless(study: SitingStudy) -> Array:
    """By candidate: whether a larger unit could do nothing there that one of `max_mw` cannot.

    At a slack, a unit changes no flow, and only relieves the source. On DC, so do all other units.
    """
    network, nodes = study.network, study.nodes
    giving = network.live[:, nodes] & (study.availability[:, None] > 0)
    held, most = ~np.isnan(network.held_vm), network.held_p[1] * network.base_mw
    # Lines without resistance or rating put further nodes at the slack.
    joins = (network.on & (network.z == 0)).all(axis=0)
    joins[network.rated[np.isfinite(network.rating).all(axis=2).any(axis=0)]] = False
    group = connected_parts(network.n_nodes, network.start[joins], network.end[joins])
    slacks, limited = (sum_at(group, flags, len(group)) > 0 for flags in (held, held & (most < np.inf)))
    needless = (slacks & ~limited)[:, group[nodes]] | ~giving
    if not network.ac:
        before, buses = study.before, study.inputs["source_dc"]["bus_dc"]
        given = sum_at(buses, np.nan_to_num(before["res_source_dc", "p_dc_mw"]), len(group))
        enough = given - study.availability[:, None] * study.max_mw <= most
        needless |= (held & enough & before.converged[:, None])[:, nodes]
    return np.asarray(needless.all(axis=0))
