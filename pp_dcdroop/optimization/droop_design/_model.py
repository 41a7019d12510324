"""The Pyomo model of central dispatch, which the design model extends. Importing this loads Pyomo."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.extend import Array, Network
from pp_dcdroop.extend.algebraic import Value, add_branch_flow, finite_bounds, places
from pp_dcdroop.optimization.droop_design._island import Island

_OBJECTIVE_SIZE = 100.0


def dispatch_model(
    island: Island,
    network: Network,
    rows: Array,
    weights: Array,
    *,
    magnitudes: bool = False,
    exact: bool = False,
) -> tuple[Any, float]:
    """The least weighted cost in the scenarios `rows`, and the cost for which 1 of its objective stands.

    `network` has just those scenarios. With `magnitudes`, `model.v` exists at the units' nodes.
    """
    model, node = pyo.ConcreteModel(), unit_nodes(island)
    add_units(model, island, network, rows)
    injections: list[dict[tuple[int, int], Any]] = [defaultdict(float), defaultdict(float)]
    for kind, s, k in model.output:
        injections[kind][s, node[k]] += model.output[kind, s, k]
    add_branch_flow(model, network, *injections, exact=exact, magnitudes=list(injections[0]) * magnitudes)
    unit = island.cost_scale / _OBJECTIVE_SIZE
    add_cost(model, island, network, weights / weights.sum(), unit)
    return model, unit * weights.sum()


def unit_nodes(island: Island) -> list[int]:
    return island.network.bus_node[island.inputs["droop_ac"]["bus"]].tolist()


def add_units(model: Any, island: Island, network: Network, rows: Array) -> None:
    """`output[0 for P or 1 for Q, scenario, unit]` in per unit, and `p_mw`, `q_mvar` by `droop_ac` index."""
    low, high = (side[rows] / network.base_mw for side in island.unit_limits)
    model.running = pyo.Set(initialize=places(island.running[rows]), dimen=2)
    model.output = pyo.Var(
        [0, 1], model.running, bounds=lambda _, kind, s, k: finite_bounds(low[s, kind, k], high[s, kind, k])
    )
    labels = island.index.tolist()
    for kind, name in enumerate(("p_mw", "q_mvar")):
        powers = {(s, labels[k]): network.base_mw * model.output[kind, s, k] for s, k in model.running}
        model.add_component(name, pyo.Expression(list(powers), initialize=powers))


def add_cost(model: Any, island: Island, network: Network, weights: Array, unit: float) -> None:
    """`objective`, with `bent_cost` above each stretch of a piecewise-linear cost."""
    model.bent_cost = pyo.VarList()
    model.stretches = pyo.ConstraintList()
    terms = []
    for s, k in model.running:
        cost, p_mw = island.costs[k], network.base_mw * model.output[0, s, k]
        assert cost is not None
        line, *others = (
            (level + slope * p_mw) / unit for level, slope in zip(cost.levels, cost.slopes, strict=True)
        )
        if others and weights[s]:
            lines, line = (line, *others), model.bent_cost.add()
            for stretch in lines:
                model.stretches.add(line >= stretch)
        terms.append(float(weights[s]) * (line + cost.c2 / unit * p_mw**2 if cost.c2 else line))
    model.objective = pyo.Objective(expr=pyo.quicksum(terms))


def output_state(model: Any, network: Network, output: Array) -> list[Value]:
    """The model's variables for these P and Q, by scenario, kind and unit."""
    return [Value(x, output[s, kind, k] / network.base_mw) for (kind, s, k), x in model.output.items()]


def outputs(model: Any, island: Island, n_scenarios: int) -> Array:
    """The solved P and Q in MW and Mvar, by scenario, kind and unit."""
    found = np.zeros((n_scenarios, 2, len(island.index)))
    for (kind, s, k), variable in model.output.items():
        found[s, kind, k] = variable.value * island.network.base_mw
    return found
