"""The siting problem as a Pyomo model (Molina-Martin et al., 2021, in branch-flow variables)."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.extend import HIGH, LOW, A, Array, B, C
from pp_dcdroop.extend.algebraic import Value, add_branch_flow, finite_bounds, losses, places, settled_state
from pp_dcdroop.optimization.siting._problem import Design, Problem

_HIGHEST_PU = 2.0
"""Stands in for a missing upper voltage limit where the exact model writes a droop law piece by piece."""


def objective_scale(problem: Problem) -> float:
    """The model's objective per MW of losses."""
    return 1e3 / problem.reference_mw


def build_model(problem: Problem, *, exact: bool = False, margin: float = 0.0) -> Any:
    """The cone relaxation or, if `exact`, the nonconvex model. `margin` tightens the grid's limits."""
    model, network = pyo.ConcreteModel("site_generators"), problem.network.tightened(margin)
    injection: dict[tuple[int, int], Any] = defaultdict(int)
    _add_units(model, problem)
    _add_outputs(model, problem, injection)
    droop_buses = [] if network.ac else _add_droop_power(model, problem, injection)
    add_branch_flow(model, network, injection, exact=exact, magnitudes=droop_buses if exact else ())
    if exact and droop_buses:
        _add_droop_laws(model, problem)
    buses, nodes = problem.inputs[problem.tables.bus].index.tolist(), network.bus_node
    voltages = {(s, buses[bus]): model.u[s, nodes[bus]] for s, bus in places(network.live[:, nodes])}
    model.vm_squared = pyo.Reference(voltages)
    model.loss_mw = pyo.Expression(expr=network.base_mw * losses(model, network, problem.weights))
    model.objective = pyo.Objective(expr=objective_scale(problem) * model.loss_mw)
    return model


def read_design(model: Any, problem: Problem) -> Design:
    """The replay of a solved model's design."""
    buses = problem.buses.tolist()
    sites = np.flatnonzero([(model.build[bus].value or 0) > 0.5 for bus in buses])
    size = np.array([pyo.value(model.size_mw[buses[site]]) for site in sites], float)
    output = [[pyo.value(model.output_mw[s, buses[site]]) for site in sites] for s in model.scenarios]
    return problem.replay(sites, size, np.array(output, float))


def design_state(model: Any, problem: Problem, design: Design, vm: Array) -> list[Value]:
    """The model's variables for a design whose power flow has these voltages."""
    base, buses = problem.network.base_mw, problem.buses.tolist()
    size, output = np.zeros(len(buses)), np.zeros((len(design.output), len(buses)))
    size[design.sites], output[:, design.sites] = design.size / base, design.output / base
    state = settled_state(model, problem.network, vm)
    for k, bus in enumerate(buses):
        state += [Value(model.build[bus], k in design.sites), Value(model.size[bus], size[k])]
        curtailed = [s for s in model.scenarios if problem.curtail and (s, bus) in model.output]
        state += [Value(model.output[s, bus], output[s, k]) for s in curtailed]
    return state


def _add_units(model: Any, problem: Problem) -> None:
    base = problem.network.base_mw
    least, most = problem.min_mw / base, problem.max_mw / base
    model.candidates = pyo.Set(initialize=problem.buses.tolist())
    model.build = pyo.Var(model.candidates, domain=pyo.Binary)
    model.size = pyo.Var(model.candidates, bounds=(0, None))
    model.size_mw = pyo.Expression(model.candidates, rule=lambda m, bus: base * m.size[bus])
    model.unit_budget = pyo.Constraint(expr=pyo.quicksum(model.build.values()) <= problem.n_units)
    model.largest = pyo.Constraint(model.candidates, rule=lambda m, bus: m.size[bus] <= most * m.build[bus])
    if least:
        model.smallest = pyo.Constraint(
            model.candidates, rule=lambda m, bus: m.size[bus] >= least * m.build[bus]
        )
    if problem.total_mw < np.inf:
        model.penetration = pyo.Constraint(expr=pyo.quicksum(model.size.values()) <= problem.total_mw / base)


def _add_outputs(model: Any, problem: Problem, injection: dict[tuple[int, int], Any]) -> None:
    share, buses = problem.availability.tolist(), problem.buses.tolist()
    model.scenarios = pyo.Set(initialize=range(len(share)))
    giving = places(problem.network.live[:, problem.nodes] & (problem.availability[:, None] > 0))
    if problem.curtail:
        model.curtailable = pyo.Set(initialize=[(s, buses[k]) for s, k in giving], dimen=2)
        model.output = pyo.Var(model.curtailable, bounds=(0, None))
        model.available = pyo.Constraint(
            model.curtailable, rule=lambda m, s, bus: m.output[s, bus] <= share[s] * m.size[bus]
        )
    model.output_mw = pyo.Expression(model.scenarios, model.candidates, initialize=0)
    for s, k in giving:
        output = model.output[s, buses[k]] if problem.curtail else share[s] * model.size[buses[k]]
        model.output_mw[s, buses[k]] = problem.network.base_mw * output
        injection[s, int(problem.nodes[k])] += output


def _add_droop_power(
    model: Any, problem: Problem, injection: dict[tuple[int, int], Any]
) -> list[tuple[int, int]]:
    """`droop_p`, within what each unit's law can give at the voltages allowed. Returns where they are."""
    network, bus = problem.network, problem.inputs["droop_dc"]["bus_dc"]
    pieces = _droop_pieces(problem)

    def reach(_: Any, s: int, unit: int) -> tuple[float | None, float | None]:
        powers = []
        for low, high, a, b, c in pieces[s, unit]:
            top = np.clip(-a / (2 * b), low, high) if b else low
            powers += [a * v + b * v * v + c for v in (low, top, high) if v < np.inf]
            if high == np.inf and (a or b):
                powers.append(np.copysign(np.inf, b or a))
        return finite_bounds(min(powers, default=0.0), max(powers, default=0.0))

    model.droops = pyo.Set(initialize=list(pieces), dimen=2)
    model.droop_p = pyo.Var(model.droops, bounds=reach)
    where = [(s, int(network.bus_node[bus[unit]])) for s, unit in pieces]
    for at, power in zip(where, model.droop_p.values(), strict=True):
        injection[at] += power
    return where


def _droop_pieces(problem: Problem) -> dict[tuple[int, int], list[tuple[float, ...]]]:
    """By scenario and unit in service: each range of voltage, and the power `a v + b v^2 + c` within it."""
    network, grid = problem.network, problem.study.circuit.dc
    laws, bus = grid.laws("droop_dc"), problem.inputs["droop_dc"]["bus_dc"]
    first = np.broadcast_to(laws.first, (network.n_scenarios, len(bus)))
    found: dict[tuple[int, int], list[tuple[float, ...]]] = {}
    for s, unit in places((first >= 0) & network.live[:, bus]):
        least, most = network.min_vm[s, bus[unit]], network.max_vm[s, bus[unit]]
        found[s, unit] = []
        for piece in laws.pieces[first[s, unit] :]:
            low, high = max(piece[LOW], least), min(piece[HIGH], most)
            if low <= high:
                found[s, unit].append(
                    (float(low), float(high), *(piece[[A, B, C]] / network.base_mw).tolist())
                )
            if piece[HIGH] == np.inf:
                break
    return found


def _add_droop_laws(model: Any, problem: Problem) -> None:
    """`droop_law`: each unit is on one piece of its law."""
    pieces, bus = _droop_pieces(problem), problem.inputs["droop_dc"]["bus_dc"]
    model.pieces = pyo.Set(initialize=[(*at, k) for at in pieces for k in range(len(pieces[at]))], dimen=3)
    model.on_piece = pyo.Var(model.pieces, domain=pyo.Binary)
    model.piece_v = pyo.Var(model.pieces, bounds=(0, None))
    model.droop_law = pyo.ConstraintList()
    for (s, unit), law in pieces.items():
        chosen, voltage, power = 0, 0, 0
        for k, (low, high, a, b, c) in enumerate(law):
            on, v = model.on_piece[s, unit, k], model.piece_v[s, unit, k]
            model.droop_law.add(low * on <= v)
            model.droop_law.add(v <= (high if high < np.inf else max(low, _HIGHEST_PU)) * on)
            chosen, voltage, power = chosen + on, voltage + v, power + a * v + b * v**2 + c * on
        model.droop_law.add(chosen == 1)
        model.droop_law.add(model.v[s, bus[unit]] == voltage)
        model.droop_law.add(model.droop_p[s, unit] == power)
