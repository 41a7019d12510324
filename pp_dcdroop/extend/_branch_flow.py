"""The branch-flow model as named parts, for DC grids and radial AC grids.

With `u` the squared voltage of a node, and `p`, `q`, `l` the power into a branch's impedance and its
squared current:

    u_end = u_start / ratio^2 - 2 (r p + x q) + (r^2 + x^2) l,      p^2 + q^2 <= l u_start / ratio^2

Flows, not products of voltages, are the variables: those would cancel across short lines. Each part adds
components to a Pyomo block, indexed by the positions (scenario, node) or (scenario, branch), in per unit
of `network.base_mw`. Every exact power flow within the limits is a solution, so the optimum is a bound.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from math import inf, isfinite
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop._types import Array
from pp_dcdroop.extend._clock import Clock
from pp_dcdroop.extend._customize import Value
from pp_dcdroop.extend._network import Network

Injections: TypeAlias = Mapping[tuple[int, int], Any]
"""An expression in per unit for some (scenario, node)."""


def add_branch_flow(
    model: Any,
    network: Network,
    p_injection: Injections | None = None,
    q_injection: Injections | None = None,
    *,
    exact: bool = False,
    magnitudes: Iterable[tuple[int, int]] = (),
    clock: Clock | None = None,
) -> None:
    """Add every part to a Pyomo block. With `exact` they are the nonconvex power flow equations themselves.

    Raises:
        TimeUp: The clock has run out.
    """
    parts: list[Callable[[Any, Network], None]] = [
        add_variables,
        add_sources,
        partial(add_magnitudes, also=magnitudes, exact=exact),
        add_voltage_drop,
        partial(add_cones, exact=exact),
        add_current_limits,
        partial(add_balance, p_injection=p_injection, q_injection=q_injection),
    ]
    for add in (clock or Clock()).watch(parts):
        add(model, network)


def places(flags: Array) -> list[tuple[int, int]]:
    """The (scenario, element) of each flag that is set, in order."""
    return list(zip(*(axis.tolist() for axis in np.nonzero(flags)), strict=True))


def add_variables(model: Any, network: Network) -> None:
    """`u` within the voltage limits, and `p`, `q` (on AC) and `l`."""
    model.nodes = pyo.Set(initialize=places(network.live), dimen=2)
    model.branches = pyo.Set(initialize=places(network.on), dimen=2)
    low, high = network.min_vm**2, network.max_vm**2
    model.u = pyo.Var(model.nodes, bounds=lambda _, *at: finite_bounds(low[at], high[at]))
    model.p = pyo.Var(model.branches)
    if network.ac:
        model.q = pyo.Var(model.branches)
    model.l = pyo.Var(model.branches, bounds=(0, None))


def add_sources(model: Any, network: Network) -> None:
    """`held_voltage` at the nodes of ideal sources, which give `p_held` and `q_held`."""
    model.held = pyo.Set(initialize=places(network.live & ~np.isnan(network.held_vm)), dimen=2)
    model.p_held = pyo.Var(
        model.held, bounds=lambda _, *at: finite_bounds(*(side[at] for side in network.held_p))
    )
    if network.ac:
        sides = network.held_q
        model.q_held = pyo.Var(model.held, bounds=lambda _, *at: finite_bounds(*(side[at] for side in sides)))
    model.held_voltage = pyo.Constraint(
        model.held, rule=lambda m, *at: m.u[at] == float(network.held_vm[at]) ** 2
    )
    # A source that sits on its own voltage limit would leave an interior-point solver no interior.
    within = (network.min_vm <= network.held_vm) & (network.held_vm <= network.max_vm)
    for at in places(network.live & within):
        model.u[at].bounds = 0, None


def add_magnitudes(
    model: Any, network: Network, also: Iterable[tuple[int, int]] = (), *, exact: bool = False
) -> None:
    """`v`, the root of `u`, at the nodes with constant-current loads and those in `also`.

    Unless `exact`, it lies between the root (`magnitude`) and the chord over the voltage limits (`chord`).
    """
    where = sorted({*places(network.live & (network.current != 0)), *also})
    held = ~np.isnan(network.held_vm)
    low, high = (np.where(held, network.held_vm, side) for side in (network.min_vm, network.max_vm))
    model.magnitudes = pyo.Set(initialize=where, dimen=2)
    model.v = pyo.Var(model.magnitudes, bounds=lambda _, *at: finite_bounds(low[at], high[at]))

    def magnitude(m: Any, *at: int) -> Any:
        if held[at]:
            return pyo.Constraint.Skip
        return m.v[at] ** 2 == m.u[at] if exact else m.v[at] ** 2 <= m.u[at]

    def chord(m: Any, *at: int) -> Any:
        a, b = float(low[at]), float(high[at])
        return (a + b) * m.v[at] >= m.u[at] + a * b if b < inf and not held[at] else pyo.Constraint.Skip

    model.magnitude = pyo.Constraint(model.magnitudes, rule=magnitude)
    model.chord = pyo.Constraint(model.magnitudes, rule=chord)


def add_voltage_drop(model: Any, network: Network) -> None:
    """`voltage_drop` along each branch."""

    def drop(m: Any, s: int, b: int) -> Any:
        z = complex(network.z[s, b])
        fall = 2 * z.real * m.p[s, b] - abs(z) ** 2 * m.l[s, b]
        if network.ac:
            fall += 2 * z.imag * m.q[s, b]
        # Scaled up, or a solver would round the smallest coefficients to zero.
        return 100 * (_sending(m, network, s, b) - m.u[s, network.end[b]] - fall) == 0

    model.voltage_drop = pyo.Constraint(model.branches, rule=drop)


def add_cones(model: Any, network: Network, *, exact: bool = False) -> None:
    """`cone`, which ties each branch's current to its power. It is left out where `l` has no effect."""
    matters = network.z != 0
    scenario, limit = np.nonzero(np.isfinite(network.rating).all(axis=2))
    matters[scenario, network.rated[limit]] = True

    def cone(m: Any, s: int, b: int) -> Any:
        if not matters[s, b]:
            m.l[s, b].fix(0)
            return pyo.Constraint.Skip
        power = m.p[s, b] ** 2 + m.q[s, b] ** 2 if network.ac else m.p[s, b] ** 2
        product = _sending(m, network, s, b) * m.l[s, b]
        return power == product if exact else power <= product

    model.cone = pyo.Constraint(model.branches, rule=cone)


def add_current_limits(model: Any, network: Network) -> None:
    """`current_limit`, by (scenario, limit), at the terminals of lines and transformers."""
    applies = network.on[:, network.rated] & np.isfinite(network.rating).all(axis=2)
    model.ratings = pyo.Set(initialize=places(applies), dimen=2)

    def limit(m: Any, s: int, k: int) -> Any:
        b, terms = network.rated[k], network.rating[s, k].tolist()
        variables = m.u[s, network.start[b]], m.p[s, b], m.q[s, b] if network.ac else 0, m.l[s, b]
        scale = 1 / min(max(terms[3], 1e-6), 1.0)
        return sum(scale * c * x for c, x in zip(terms, variables, strict=True) if c) <= scale

    model.current_limit = pyo.Constraint(model.ratings, rule=limit)


def add_balance(
    model: Any, network: Network, p_injection: Injections | None = None, q_injection: Injections | None = None
) -> None:
    """`p_balance` and, on AC, `q_balance`: what reaches a node equals its constant demand.

    The sources' and magnitudes' variables take part if they have been added.
    """
    model.p_balance = _balance(model, network, "p", np.real, p_injection or {})
    if network.ac:
        model.q_balance = _balance(model, network, "q", np.imag, q_injection or {})


def _balance(model: Any, network: Network, name: str, part: Any, injection: Injections) -> Any:
    flow, start, end = getattr(model, name), network.start.tolist(), network.end.tolist()
    z, demand, current, shunt = map(part, (network.z, network.demand, network.current, network.shunt))
    terms: dict[tuple[int, int], list[Any]] = defaultdict(list)
    for s, b in model.branches:
        terms[s, start[b]].append(-flow[s, b])
        terms[s, end[b]] += [flow[s, b], -float(z[s, b]) * model.l[s, b]]
    for at, expression in (*getattr(model, name + "_held", {}).items(), *injection.items()):
        terms[at].append(expression)
    for at in places(network.live & (current != 0)):
        terms[at].append(-float(current[at]) * model.v[at])
    return pyo.Constraint(
        model.nodes, rule=lambda m, *at: sum(terms[at], -float(shunt[at]) * m.u[at]) == float(demand[at])
    )


def losses(model: Any, network: Network, weights: Array) -> Any:
    """The weighted losses of the branches, in per unit."""
    series, shunt = weights[:, None] * network.loss_r, weights[:, None] * network.shunt_loss
    return pyo.quicksum(
        float(factor[at]) * variable[at]
        for factor, variable, there in ((series, model.l, network.on), (shunt, model.u, network.live))
        for at in places(there & (factor != 0))
    )


def values(variable: Any, shape: tuple[int, ...]) -> Array:
    """A solved variable by scenario and element; NaN where it does not exist."""
    found = np.full(shape, np.nan)
    for at, entry in variable.items():
        found[at] = np.nan if entry.value is None else entry.value
    return found


def settled_state(model: Any, network: Network, vm: Array) -> list[Value]:
    """What a power flow with these voltages, by scenario and bus, makes of a model's `u`, `v` and `l`."""
    at_nodes = np.full(network.live.shape, np.nan)
    at_nodes[:, network.bus_node] = vm
    state = [
        Value(variable[at], float(at_nodes[at]) ** power)
        for variable, power in ((model.u, 2), (model.v, 1))
        for at in variable
        if not np.isnan(at_nodes[at])
    ]
    current = _true_current(model, network)
    return state + [Value(x, float(current[at])) for at, x in model.l.items() if not np.isnan(current[at])]


def _true_current(model: Any, network: Network) -> Array:
    """The `l` at which each cone of a solved model would be tight."""
    shape = network.on.shape
    power = values(model.p, shape) ** 2 + (values(model.q, shape) ** 2 if network.ac else 0)
    u = values(model.u, network.live.shape)[:, network.start] / network.ratio**2
    return power / np.maximum(u, 1e-12)


def cone_slack(model: Any, network: Network) -> Array:
    """By scenario, the apparent power in MVA that a solved model burns in currents that do not exist."""
    spare = values(model.l, network.on.shape) - _true_current(model, network)
    return np.nansum(np.abs(network.z) * np.maximum(spare, 0), axis=1) * network.base_mw


def _sending(model: Any, network: Network, s: int, b: int) -> Any:
    return float(network.ratio[s, b]) ** -2 * model.u[s, network.start[b]]


def finite_bounds(low: Any, high: Any) -> tuple[float | None, float | None]:
    """Bounds as Pyomo takes them: None for one that is infinite or NaN."""
    return float(low) if isfinite(low) else None, float(high) if isfinite(high) else None
