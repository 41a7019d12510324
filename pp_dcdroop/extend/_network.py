"""One side of the circuit in the terms of the branch-flow model."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._arrays import sum_at
from pp_dcdroop._types import Array
from pp_dcdroop.errors import InvalidNet
from pp_dcdroop.extend._radial import bundles, obstacles
from pp_dcdroop.model import Branches, Circuit, Grid, components
from pp_dcdroop.powerflow import Solution

_PEAK_PU = 10.0
"""The peak load in per unit. Flows near 1 keep a solver's absolute tolerances small against the losses."""
_NO_LIMIT_PU = 1e3 * _PEAK_PU
"""A rating beyond this, such as 99999 kA, only spoils a solver's accuracy. The replay still checks it."""


@dataclass(frozen=True, kw_only=True)
class Network:
    """A grid in per unit of `base_mw`. Arrays have a row per scenario, but for those that say where.

    A branch is an ideal transformer at its start, then a series impedance. Its shunts count to its
    nodes. A node draws `demand + current * v + shunt * v^2`; on AC these are complex, as P + jQ.
    Droop units are left out: a routine adds them as injections.
    """

    ac: bool
    base_mw: float
    bus_node: Array
    """The node of each row of the bus table. On DC, nodes are the buses."""
    start: Array
    end: Array
    live: Array
    """Which nodes are energised."""
    on: Array
    """Which branches conduct. On DC, branches are the rows of `line_dc`."""
    z: Array
    loss_r: Array
    """The part of `z.real` whose losses count."""
    ratio: Array
    """The start's voltage over that behind the ideal transformer."""
    demand: Array
    current: Array
    shunt: Array
    shunt_loss: Array
    """The part of `shunt.real` that belongs to branches whose losses count."""
    min_vm: Array
    """0 for no limit."""
    max_vm: Array
    """inf for no limit."""
    held_vm: Array
    """The voltage that a source holds; NaN elsewhere."""
    held_p: tuple[Array, Array]
    """The least and the most that the sources at a held node may give."""
    held_q: tuple[Array, Array]
    rated: Array
    """The branch of each current limit."""
    rating: Array
    """By scenario, limit and term: `rating . (u_start, p, q, l)` is the squared share of the limit.
    NaN where there is no limit."""

    @property
    def n_scenarios(self) -> int:
        """The number of scenarios."""
        return len(self.live)

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return self.live.shape[1]

    @property
    def peak_mw(self) -> float:
        """The peak power that the base was chosen for."""
        return self.base_mw * _PEAK_PU

    def by_scenario(self) -> dict[str, Any]:
        """The fields that have a row per scenario; each is an array or a pair of them."""
        found = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: x for name, x in found.items() if isinstance(x, tuple) or np.ndim(x) > 1}

    def take(self, rows: Array) -> Network:
        """The scenarios at these positions."""
        taken: dict[str, Any] = {
            name: (x[0][rows], x[1][rows]) if isinstance(x, tuple) else x[rows]
            for name, x in self.by_scenario().items()
        }
        return replace(self, **taken)

    def tightened(self, margin: float) -> Network:
        """With all limits moved inward by about this share, so that a solver's tolerance breaks none."""
        free = margin * np.isnan(self.held_vm)

        def inward(low: Array, high: Array) -> tuple[Array, Array]:
            step = np.where(low < high, 10 * margin, 0)
            return low + step, high - step

        return replace(
            self,
            min_vm=self.min_vm * (1 + free),
            max_vm=self.max_vm * (1 - free),
            rating=self.rating * (1 + 10 * margin),
            held_p=inward(*self.held_p),
            held_q=inward(*self.held_q),
        )


def power_base(*demands_mw: Array) -> float:
    """A base that suits these nodal powers, each by scenario and node."""
    peak = max(float(np.abs(demand).sum(axis=1).max(initial=0)) for demand in demands_mw)
    return peak / _PEAK_PU if peak > 0 else 1.0


def exchanged_mw(solution: Solution, ac: bool) -> Array:
    """By scenario and source: half its apparent power, as what one source gives another may take.

    It is 0 without an operating point.
    """
    if ac:
        parts = [np.hypot(solution[t, "p_mw"], solution[t, "q_mvar"]) for t in ("res_ext_grid", "res_gen")]
    else:
        parts = [solution["res_source_dc", "p_dc_mw"], solution["res_droop_dc", "p_mw"]]
    return np.abs(np.nan_to_num(np.hstack(parts))) / 2


def _rating_terms(alpha: Array, beta: Array, limit: Array) -> Array:
    """`Network.rating` for a current `alpha * V_start + beta * I_series` of at most `limit`."""
    limit = np.where(limit < _NO_LIMIT_PU, limit, np.nan)
    cross = 2 * alpha * np.conj(beta)
    terms = np.broadcast_arrays(np.abs(alpha) ** 2, cross.real, -cross.imag, np.abs(beta) ** 2)
    return np.stack(terms, axis=-1) / np.maximum(limit, 1e-6)[..., None] ** 2


def network_of(
    circuit: Circuit,
    buses: str,
    *,
    base_mw: float | None = None,
    live: Array | None = None,
    lossy: Collection[str] | None = None,
) -> Network:
    """The DC grids ("bus_dc"), or the AC grids ("bus") at nominal frequency, in each scenario.

    Args:
        base_mw: By default a tenth of the peak load or generation.
        live: Which nodes are energised; by default those that the power flow supplies.
        lossy: The tables of branches whose losses count; by default all.

    Raises:
        InvalidNet: An AC grid has a loop, or something else that the model cannot hold.
    """
    grid, rows, ac = circuit.grid(buses), circuit.inputs.n_scenarios, buses == "bus"
    x, n, bus = grid.branches, grid.n_nodes, circuit.inputs[buses]

    def full(values: Array) -> Array:
        return np.broadcast_to(values, (rows, values.shape[-1]))

    live = full(circuit.supplied(buses) if live is None else live & (ac or bus["in_service"]))
    on = x.on & live[:, x.start] & (x.start != x.end if not ac else True)
    if ac and (problems := obstacles(circuit, on)):
        raise InvalidNet(problems)
    demand, loads = grid.node_demand(), grid.node_demand(grid.zip_loads)
    base = base_mw or power_base(loads.nominal * live, (demand.power - loads.power) * live)
    counts = np.full(len(x.start), lossy is None)
    for table in x.spans.keys() & set(lossy or ()):
        counts[x.spans[table]] = True

    # A bundle's first branch gives its ratio, also while only the others are in service.
    bundle, leader = bundles(x) if ac else (np.arange(len(x.start)),) * 2
    ratio = np.where(np.isin(bundle, bundle[on.any(axis=0)]), np.abs(x.tap), 1.0)
    near, far = (np.where(on, y, 0) / base for y in (x.shunt_from, x.shunt_to))

    def drawn(flags: Array | bool) -> Array:
        return np.conj(sum_at(x.start, flags * near / ratio**2, n) + sum_at(x.end, flags * far, n))

    # Branches side by side become one, and each carries its share of the series current.
    # One without impedance takes it all.
    short = on & (x.z_from == 0)
    shorts, bundle_on = sum_at(bundle, short, len(leader)), sum_at(bundle, on, len(leader)) > 0
    own_z = np.where(on & ~short, x.z_from, 1) * base
    z = (bundle_on & (shorts == 0)) / np.where(bundle_on, sum_at(bundle, on / own_z, len(leader)), 1)
    share = on * z[:, bundle] / own_z + short / np.maximum(shorts, 1)[:, bundle]
    rating = _ratings(x, on, base, x.start != x.start[leader][bundle], near, far, share, z[:, bundle], ratio)
    limited = np.isfinite(rating).all(axis=2).any(axis=0)

    min_vm, max_vm = np.zeros((rows, n)), np.full((rows, n), np.inf)
    np.fmax.at(min_vm.T, grid.bus_node, full(bus["min_vm_pu"]).T)
    np.fmin.at(max_vm.T, grid.bus_node, full(bus["max_vm_pu"]).T)
    iron = circuit.ac.network.node_shunt.real if ac and (lossy is None or "trafo3w" in lossy) else 0.0
    return Network(
        ac=ac,
        base_mw=base,
        bus_node=grid.bus_node,
        start=x.start[leader],
        end=x.end[leader],
        live=live,
        on=bundle_on,
        z=z,
        loss_r=sum_at(bundle, (counts & ~short) * own_z.real * np.abs(share) ** 2, len(leader)),
        ratio=full(ratio[leader]),
        demand=full(demand.power / base),
        current=full(demand.current / base),
        shunt=demand.impedance / base + drawn(True),
        shunt_loss=drawn(counts).real + iron / base,
        min_vm=min_vm,
        max_vm=max_vm,
        rated=np.tile(bundle, 2)[limited],
        rating=rating[:, limited],
        **_held(circuit, grid, base),
    )


def _ratings(
    x: Branches,
    on: Array,
    base: float,
    turned: Array,
    near: Array,
    far: Array,
    share: Array,
    z: Array,
    ratio: Array,
) -> Array:
    """The currents at each branch's terminals, from its bundle's series current and starting voltage."""
    first, second = np.where(turned, far, near), np.where(turned, near, far)
    at_start, at_end = (np.where(on, rating * x.allowed / base, np.nan) for rating in x.rating)
    rating = np.concatenate(
        [
            _rating_terms(first, share, np.where(turned, at_end, at_start) * ratio),
            _rating_terms(second, -share - second * z, np.where(turned, at_start, at_end)),
        ],
        axis=1,
    )
    rating[:, :, 0] /= np.tile(ratio, 2) ** 2
    ends = rating.reshape(len(on), 2, -1, 4)
    ends[:, 1][(ends[:, 0] == ends[:, 1]).all(axis=2)] = np.nan
    rating[(rating == 0).all(axis=2)] = np.nan  # a branch that another shorts carries nothing
    return rating


def _held(circuit: Circuit, grid: Grid, base: float) -> dict[str, Any]:
    """The voltage that sources hold at each node, and what they may give there."""
    sources, shape = grid.sources, (circuit.inputs.n_scenarios, grid.n_nodes)
    count = sum_at(sources.node, sources.on, grid.n_nodes) + np.zeros(shape)
    vm = np.where(
        count > 0, sum_at(sources.node, sources.vm * sources.on, shape[1]) / np.maximum(count, 1), np.nan
    )
    endless = np.full(shape, np.inf)
    if grid is circuit.ac:
        slack = sum_at(sources.node, sources.on & circuit.ac.generators.is_slack, shape[1]) > 0
        return {
            "held_vm": vm,
            "held_p": (np.where(slack, -endless, 0), np.where(slack, endless, 0)),
            "held_q": (-endless, endless),
        }
    # Sources on one bus share equally, so the tightest limit counts for each of them.
    least, most = -endless, endless
    for side, column, tighter in ((least, "min_i_ka", np.fmax), (most, "max_i_ka", np.fmin)):
        if rows := grid.elements.get("source_dc"):
            ka = np.broadcast_to(np.where(rows.on, rows[column], np.nan), (shape[0], len(rows)))
            tighter.at(side.T, rows["bus_dc"], ka.T)
        side *= np.where(count > 0, count * vm * grid.node_kv / base, 1.0)
    return {"held_vm": vm, "held_p": (least, most), "held_q": (np.zeros(shape), np.zeros(shape))}


def connected_parts(n_nodes: int, start: Any, end: Any) -> Array:
    """By node: the number of the part to which the branches from `start` to `end` join it, counted from 0."""
    ends = np.array([start, end], np.int64).reshape(2, -1)
    if ends.size and not 0 <= ends.min() <= ends.max() < n_nodes:
        raise bad_argument("start", f"and end must be positions of nodes, from 0 to {n_nodes - 1}")
    return components(n_nodes, ends[0], ends[1])
