"""Solve the conic dispatch of many scenarios. Importing this loads Pyomo and Clarabel."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pp_dcdroop.extend import Array, Infeasible, Network, Run, SolverFailed, group_rows
from pp_dcdroop.extend.algebraic import (
    ACCURATE_SCIP,
    Matrices,
    cone_slack,
    free_integers,
    matrices,
    settled_state,
    solve_conic,
    values,
)
from pp_dcdroop.optimization.droop_design._island import Island
from pp_dcdroop.optimization.droop_design._model import dispatch_model, output_state, outputs, unit_nodes

_SLACK = 1e-5
"""The share of the peak power that a solution may burn and still count as exact."""
_QUICK = {"equilibrate_enable": False, "iterative_refinement_enable": False}
"""The model is well scaled as it stands. Clarabel's defaults are the second try."""
_EXACT_OPTIONS = {**ACCURATE_SCIP, "limits/stallnodes": 200}
_LOADS = ("demand", "current", "shunt", "shunt_loss")

Obeys = Callable[[Array, Array], bool]
"""Whether the user's constraints hold with these outputs of the units and voltages of the buses."""


@dataclass
class Central:
    """The optimum of the conic model, a row per scenario; NaN in one that was not solved."""

    output: Array
    """By scenario, P or Q, and unit."""
    vm: Array
    """At each unit."""
    bound: Array
    """The least cost; inf where no dispatch holds the limits, -inf where nothing is known."""
    slack_mva: Array
    """The power burnt in currents that do not exist; 0 where the cone is tight."""

    @property
    def solved(self) -> Array:
        return ~np.isnan(self.slack_mva)

    def weighted_bound(self, weights: Array) -> float:
        return float(self.bound[weights > 0] @ weights[weights > 0])

    def require_feasible(self, island: Island) -> None:
        if (none := self.bound == np.inf).any():
            raise Infeasible(f"no dispatch holds the limits in {island.name(none)}: {island.shortage(none)}")


def central_dispatch(island: Island, stop: Callable[[], bool | None]) -> Central:
    """Each scenario on its own in Clarabel, until `stop`, which is asked before each, says so.

    Scenarios that differ only in loads and in the units' limits share one model.
    """
    network, n, units = island.network, len(island.labels), len(island.index)
    found = Central(
        np.full((n, 2, units), np.nan), np.full((n, units), np.nan), np.full(n, -np.inf), np.full(n, np.nan)
    )
    layout = [
        array for name, value in _by_scenario(network).items() if name not in _LOADS for array in _each(value)
    ]
    layout += [network.current != 0, island.running]
    for _, rows in group_rows(np.hstack([np.reshape(array, (n, -1)) for array in layout]).astype(complex)):
        template = None
        for s in rows:
            if stop():
                return found
            template = template or _Template(island, s)
            template.solve(s, found)
    return found


def joint_dispatch(island: Island, run: Run, exact: bool = False) -> tuple[Central, float, Obeys | None]:
    """All scenarios in one model, for the user's solver or constraints, and the weighted bound.

    With `exact` it has the power flow's own equations, and SCIP looks for a good solution.
    """
    network, n = island.network, len(island.labels)
    # A scenario without weight is still to be dispatched at least cost.
    weights = island.weights if run.customized else np.ones(n)
    model, unit = dispatch_model(island, network, np.arange(n), weights, exact=exact)
    rules = run.customize(model)
    integers = free_integers(model)
    discrete = bool(integers) or any(
        True for _ in model.component_data_objects(pyo.SOSConstraint, active=True)
    )
    if exact:
        outcome = run.solve(model, "scip_direct", options=_EXACT_OPTIONS, own=True)
    else:
        outcome = run.solve(model, "scip_direct" if discrete else "clarabel")
    if outcome.status == "infeasible":
        central_dispatch(island, lambda: run.expired).require_feasible(island)
        if rules is None:
            raise SolverFailed(
                f"the solver {run.solver!r} finds no dispatch, which Clarabel does not confirm"
            )
        raise Infeasible("no dispatch holds both the limits and the constraints that customize adds")
    if outcome.objective is None:
        text = "the solver found no dispatch, which is no proof that there is none"
        raise run.out_of_time() if run.late else SolverFailed(text)
    chosen = [x for x in integers if x.value is not None]
    if chosen and not exact:
        # With the choices made, Clarabel is the more accurate.
        for x in chosen:
            x.fix(round(x.value))
        with suppress(SolverFailed):  # the user's constraints need not be conic
            run.solve(model, "clarabel", own=True)
    output, slack = outputs(model, island, n), cone_slack(model, network)
    vm = np.sqrt(values(model.u, network.live.shape))[:, unit_nodes(island)]
    slack *= slack > _SLACK * network.peak_mw
    if rules is None:
        bounds = island.cost(output[:, 0]) - (outcome.objective - outcome.bound) * unit
        found = Central(output, vm, bounds, slack)
        return found, found.weighted_bound(island.weights), None

    def obeys(output: Array, bus_vm: Array) -> bool:
        return rules.admit(output_state(model, network, output) + settled_state(model, network, bus_vm))

    # Constraints may tie the scenarios together, and then the bound is for their sum alone.
    bound = outcome.bound * unit
    return Central(output, vm, np.full(n, bound / weights[0] if n == 1 else -np.inf), slack), bound, obeys


class _Template:
    """The matrices of one scenario, into which the numbers of others like it are put."""

    def __init__(self, island: Island, first: int) -> None:
        self._island, self._first, self._limits = island, first, island.unit_limits
        rows = np.array([first])
        picked = {name: _take(value, rows) for name, value in _by_scenario(island.network).items()}
        self._network = network = replace(island.network, **picked)
        model, self._unit = dispatch_model(island, network, rows, np.ones(1))
        self._problem = problem = matrices(model)

        def at(component: Any, size: int, *front: int) -> Array:
            """The column or row of each element, or -1."""
            entries = dict(component.items())
            return problem.at(entries.get((*front, 0, k)) for k in range(size))

        nodes, branches = network.n_nodes, len(network.start)
        self._balance = np.array([at(model.p_balance, nodes), at(model.q_balance, nodes)])
        self._u, self._v = at(model.u, nodes), at(model.v, nodes)
        self._flows = np.array([at(variable, branches) for variable in (model.p, model.q, model.l)])
        self._output = np.array([at(model.output, len(island.index), kind) for kind in range(2)])
        self._nodes = unit_nodes(island)

    def solve(self, s: int, into: Central) -> None:
        problem, network = self._for(s), self._network
        solution = solve_conic(problem, options=_QUICK)
        if solution.status != "solved":
            careful = solve_conic(problem)
            solution = solution if careful.status == "failed" else careful
        into.bound[s] = solution.bound * self._unit
        if solution.status in ("solved", "inaccurate"):
            x = np.append(np.clip(solution.x, problem.low, problem.high), 0.0)
            (p, q, current), u = x[self._flows], np.maximum(x[self._u], 1e-12)
            spare = current - (p * p + q * q) / (u[network.start] / network.ratio[0] ** 2)
            burnt = np.abs(network.z[0]) @ np.maximum(spare, 0) * network.base_mw
            into.slack_mva[s] = burnt * (burnt > _SLACK * network.peak_mw)
            into.output[s], into.vm[s] = x[self._output] * network.base_mw, np.sqrt(u[self._nodes])

    def _for(self, s: int) -> Matrices:
        problem, network, live = self._problem, self._island.network, self._balance >= 0

        def change(array: Array) -> Array:
            difference = array[s] - array[self._first]
            return np.array([difference.real, difference.imag]) * live

        shift = np.zeros(len(problem.row_low))
        shift[self._balance[live]] = change(network.demand)[live]
        rows = problem.rows
        for array, columns in ((network.shunt, self._u), (network.current, self._v)):
            if (more := change(array)).any():
                kind, node = np.nonzero(more)
                rows = rows - sparse.csr_matrix(
                    (more[kind, node], (self._balance[kind, node], columns[node])), rows.shape
                )
        low, high, running = problem.low.copy(), problem.high.copy(), self._output >= 0
        for side, limit in zip((low, high), self._limits, strict=True):
            side[self._output[running]] = limit[s][running] / network.base_mw
        row_low, row_high = problem.row_low + shift, problem.row_high + shift
        return replace(problem, rows=rows, low=low, high=high, row_low=row_low, row_high=row_high)


def _by_scenario(network: Network) -> dict[str, Any]:
    """The fields that have a row per scenario."""
    found = {field.name: getattr(network, field.name) for field in fields(network)}
    return {name: value for name, value in found.items() if np.ndim(_each(value)[0]) > 1}


def _each(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _take(value: Any, rows: Array) -> Any:
    return tuple(side[rows] for side in value) if isinstance(value, tuple) else value[rows]
