"""The conic model of central dispatch, which the design model extends. Importing this loads the solvers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pp_dcdroop.extend import Array, Clock, Infeasible, Network, Run, SolverFailed
from pp_dcdroop.extend.algebraic import (
    ACCURATE_SCIP,
    Matrices,
    Value,
    add_branch_flow,
    cone_slack,
    finite_bounds,
    free_integers,
    matrices,
    places,
    settled_state,
    solve_conic,
    values,
)
from pp_dcdroop.optimization.droop_design._microgrid import Microgrid

_OBJECTIVE_SIZE = 100.0
_SLACK = 1e-5
"""The share of the peak power that a solution may burn and still count as exact."""
_QUICK = {"equilibrate_enable": False, "iterative_refinement_enable": False}
"""The model is well scaled as it stands. Clarabel's defaults are the second try."""
_EXACT_OPTIONS = {**ACCURATE_SCIP, "limits/stallnodes": 200}
_LOADS = ("demand", "current", "shunt", "shunt_loss")


def dispatch_model(
    grid: Microgrid, network: Network, weights: Array, clock: Clock, exact: bool = False, droop: bool = False
) -> tuple[Any, float]:
    """The least weighted cost, and the cost for which 1 of its objective stands.

    For `droop`, `model.v` exists at the units' nodes.
    """
    model, node = pyo.ConcreteModel(), grid.circuit.ac.node("droop_ac").tolist()
    add_units(model, grid)
    injections: list[dict[tuple[int, int], Any]] = [defaultdict(float), defaultdict(float)]
    for kind, s, k in clock.watch(model.output):
        injections[kind][s, node[k]] += model.output[kind, s, k]
    add_branch_flow(
        model, network, *injections, exact=exact, magnitudes=list(injections[0]) * droop, clock=clock
    )
    unit = grid.cost_scale / _OBJECTIVE_SIZE
    add_cost(model, grid, weights / weights.sum(), unit, clock)
    return model, unit * weights.sum()


def add_units(model: Any, grid: Microgrid) -> None:
    """`output[0 for P or 1 for Q, scenario, unit]` in per unit, and `p_mw`, `q_mvar` by `droop_ac` index."""
    base, labels = grid.network.base_mw, grid.index.tolist()
    low, high = (side.swapaxes(0, 1) / base for side in (grid.least, grid.most))
    model.running = pyo.Set(initialize=places(grid.running), dimen=2)
    model.output = pyo.Var([0, 1], model.running, bounds=lambda _, *at: finite_bounds(low[at], high[at]))
    for kind, name in enumerate(("p_mw", "q_mvar")):
        powers = {(s, labels[k]): base * model.output[kind, s, k] for s, k in model.running}
        model.add_component(name, pyo.Expression(list(powers), initialize=powers))


def add_cost(model: Any, grid: Microgrid, weights: Array, unit: float, clock: Clock) -> None:
    """`objective`, with `bent_cost` above each stretch of a piecewise-linear cost."""
    model.bent_cost, model.stretches, terms = pyo.VarList(), pyo.ConstraintList(), []
    for s, k in clock.watch(model.running):
        cost, p_mw = grid.costs[k], grid.network.base_mw * model.output[0, s, k]
        assert cost is not None
        lines = [(level + slope * p_mw) / unit for level, slope in zip(cost.levels, cost.slopes, strict=True)]
        line = lines[0]
        if len(lines) > 1 and weights[s]:
            line = model.bent_cost.add()
            for stretch in lines:
                model.stretches.add(line >= stretch)
        terms.append(float(weights[s]) * (line + cost.c2 / unit * p_mw**2 if cost.c2 else line))
    model.objective = pyo.Objective(expr=pyo.quicksum(terms))


def dispatch_state(model: Any, network: Network, output: Array, bus_vm: Array) -> list[Value]:
    """The model's variables in a power flow with these outputs of the units and voltages of the buses."""
    state = [Value(x, output[s, kind, k] / network.base_mw) for (kind, s, k), x in model.output.items()]
    return state + settled_state(model, network, bus_vm)


@dataclass
class ConicDispatch:
    """The optimum of the conic model, a row per scenario; NaN in one that was not solved."""

    output: Array
    """By scenario, P or Q, and unit."""
    vm: Array
    """At each unit."""
    slack_mva: Array
    """The power burnt in currents that do not exist; 0 where the cone is tight."""
    bounds: Array
    """The least cost; inf where no dispatch holds the limits, -inf where nothing is known."""
    bound: float = -np.inf
    """The least weighted cost."""
    obeys: Callable[[Array, Array], bool] = lambda output, bus_vm: True
    """Whether the user's constraints hold in a power flow, given as for `dispatch_state`."""

    def require_feasible(self, grid: Microgrid) -> None:
        if (none := self.bounds == np.inf).any():
            raise Infeasible(f"no dispatch holds the limits in {grid.name(none)}: {grid.shortage(none)}")


def _solved(model: Any, grid: Microgrid) -> tuple[Array, Array, Array]:
    """The first three fields of `ConicDispatch`."""
    network, slack = grid.network, cone_slack(model, grid.network)
    output = np.nan_to_num(values(model.output, (2, *grid.running.shape))).swapaxes(0, 1) * network.base_mw
    vm = np.sqrt(values(model.u, network.live.shape))[:, grid.circuit.ac.node("droop_ac")]
    return output, vm, slack * (slack > _SLACK * network.peak_mw)


def _weighted(bounds: Array, weights: Array) -> float:
    return float(bounds[weights > 0] @ weights[weights > 0])


def separate_dispatch(grid: Microgrid, stop: Callable[[], bool | None]) -> ConicDispatch:
    """Scenarios that differ only in loads and in the units' limits share one model."""
    n, network = len(grid.labels), grid.network
    shapes = grid.least.shape, grid.running.shape, n
    output, vm, slack = (np.full(shape, np.nan) for shape in shapes)
    found = ConicDispatch(output, vm, slack, np.full(n, -np.inf))
    layout = [network.current != 0, grid.running]
    for name, x in network.by_scenario().items():
        layout += [] if name in _LOADS else x if isinstance(x, tuple) else [x]
    keys = [b"".join(array[s].tobytes() for array in layout) for s in range(n)]
    for _, rows in groupby(sorted(range(n), key=keys.__getitem__), keys.__getitem__):
        shared = None
        for s in rows:
            if stop():
                return found
            shared = shared or _DispatchMatrices(grid, s)
            shared.solve(s, found)
    return replace(found, bound=_weighted(found.bounds, grid.weights))


def joint_dispatch(grid: Microgrid, run: Run, exact: bool = False) -> ConicDispatch:
    """All scenarios in one model, for the user's solver or constraints.

    With `exact` it has the power flow's own equations, and SCIP looks for a good solution.
    """
    n = len(grid.labels)
    # A scenario without weight is still to be dispatched at least cost.
    weights = grid.weights if run.customized else np.ones(n)
    model, unit = dispatch_model(grid, grid.network, weights, run, exact)
    rules = run.customize(model)
    integers = free_integers(model)
    if exact:
        outcome = run.solve(model, "scip_direct", options=_EXACT_OPTIONS, own=True)
    else:
        discrete = integers or list(model.component_data_objects(pyo.SOSConstraint, active=True))
        outcome = run.solve(model, "scip_direct" if discrete else "clarabel")
    if outcome.status == "infeasible":
        separate_dispatch(grid, lambda: run.expired).require_feasible(grid)
        if rules is None:
            raise SolverFailed(
                f"the solver {run.solver!r} finds no dispatch, which Clarabel does not confirm"
            )
        raise Infeasible("no dispatch holds both the limits and the constraints that customize adds")
    if outcome.objective is None:
        text = "the solver found no dispatch, which is no proof that there is none"
        raise run.out_of_time() if run.cut_short else SolverFailed(text)
    if not exact and (chosen := [x for x in integers if x.value is not None]):
        # With the choices made, Clarabel is the more accurate.
        for x in chosen:
            x.fix(round(x.value))
        with suppress(SolverFailed):  # the user's constraints need not be conic
            run.solve(model, "clarabel", own=True)
    solved = _solved(model, grid)
    if rules is None:
        bounds = grid.cost_at(solved[0][:, 0], grid.running) - (outcome.objective - outcome.bound) * unit
        return ConicDispatch(*solved, bounds, _weighted(bounds, grid.weights))
    # Constraints may tie the scenarios together, and then the bound is for their sum alone.
    bound = outcome.bound * unit
    bounds = np.full(n, bound / weights[0] if n == 1 else -np.inf)
    return ConicDispatch(
        *solved, bounds, bound, lambda *x: rules.admit(dispatch_state(model, grid.network, *x))
    )


class _DispatchMatrices:
    """The model of one scenario, into whose matrices the numbers of others like it are put."""

    def __init__(self, grid: Microgrid, first: int) -> None:
        self._grid, self._first, self._alone = grid, first, grid.take([first])
        model, self._unit = dispatch_model(self._alone, self._alone.network, np.ones(1), Clock())
        self._model, self._problem, nodes = model, matrices(model), grid.network.n_nodes

        def at(component: Any, size: int, *front: int) -> Array:
            """The column or row of each element, or -1."""
            entries = dict(component.items())
            return self._problem.at(entries.get((*front, 0, k)) for k in range(size))

        self._balance = np.array([at(model.p_balance, nodes), at(model.q_balance, nodes)])
        self._u, self._v = at(model.u, nodes), at(model.v, nodes)
        self._output = np.array([at(model.output, len(grid.index), kind) for kind in range(2)])

    def solve(self, s: int, into: ConicDispatch) -> None:
        problem = self._for(s)
        solution = solve_conic(problem, options=_QUICK)
        if solution.status != "solved":
            careful = solve_conic(problem)
            solution = solution if careful.status == "failed" else careful
        into.bounds[s] = solution.bound * self._unit
        if solution.status in ("solved", "inaccurate"):
            problem.load(solution.x)
            into.output[[s]], into.vm[[s]], into.slack_mva[[s]] = _solved(self._model, self._alone)

    def _for(self, s: int) -> Matrices:
        problem, network, live = self._problem, self._grid.network, self._balance >= 0

        def change(array: Array) -> Array:
            difference = array[s] - array[self._first]
            return np.array([difference.real, difference.imag]) * live

        rows, shift = problem.rows, np.zeros(len(problem.row_low))
        shift[self._balance[live]] = change(network.demand)[live]
        for array, columns in ((network.shunt, self._u), (network.current, self._v)):
            if (more := change(array)).any():
                at = np.nonzero(more)
                rows = rows - sparse.csr_matrix((more[at], (self._balance[at], columns[at[1]])), rows.shape)
        low, high, running = problem.low.copy(), problem.high.copy(), self._output >= 0
        for side, limit in ((low, self._grid.least), (high, self._grid.most)):
            side[self._output[running]] = limit[s][running] / network.base_mw
        row_low, row_high = problem.row_low + shift, problem.row_high + shift
        return replace(problem, rows=rows, low=low, high=high, row_low=row_low, row_high=row_high)
