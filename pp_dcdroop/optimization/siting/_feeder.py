"""A radial grid as seen from its sources, with ranges that hold for every design below some losses."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pp_dcdroop.extend import Array, Network
from pp_dcdroop.optimization.siting._study import SitingStudy

_HIGHEST_U = 1e4
"""Stands in for a voltage that nothing bounds."""


class FeederRanges(NamedTuple):
    """In per unit, with voltages and impedances referred to the source, for the scenarios that weigh."""

    branches: list[tuple[int, int]]
    """Each branch's far and near node, from the ends inward. Every source is the node -1."""
    data: Array
    """By branch, scenario and the fields of `_tree_kernels`."""
    near_u: Array
    """The highest `u` at each branch's near node."""
    weights: Array
    """They add up to 1."""
    availability: Array
    shunt_loss: float
    """The least weighted losses in the branches' shunts."""
    most_size: float
    """Of all units together."""


def spanning_forest(network: Network, s: int, length: Array) -> list[tuple[int, int, int]]:
    """The shortest paths from the slacks: each (node, node before it, branch between), roots outward."""
    shortest: dict[tuple[int, int], int] = {}
    on = np.flatnonzero(network.on[s])
    for branch in on[np.argsort(-length[on])].tolist():
        a, b = int(network.start[branch]), int(network.end[branch])
        shortest[a, b] = shortest[b, a] = branch
    is_slack = (network.held_vm[s] > 0) & (network.held_p[0][s] < network.held_p[1][s])
    roots = np.flatnonzero(network.live[s] & is_slack)
    if not shortest or not len(roots):
        return []
    lengths = length[list(shortest.values())] + 1e-9 * max(length.max(), 1e-100)
    graph = sparse.csr_matrix((lengths, tuple(np.array(list(shortest)).T)), (network.n_nodes,) * 2)
    distance, before, _ = dijkstra(graph, indices=roots, min_only=True, return_predecessors=True)
    order = np.argsort(distance)
    order = order[before[order] >= 0]
    return [(a, b, shortest[a, b]) for a, b in zip(order.tolist(), before[order].tolist(), strict=True)]


def feeder_ranges(study: SitingStudy, ceiling: float) -> FeederRanges | None:
    """None unless the grid is the same forest in all scenarios, with one held voltage in each tree."""
    rows = np.flatnonzero(study.weights)
    network = study.network.take(rows)
    on, live, held = network.on, network.live, network.held_vm > 0
    forest = spanning_forest(network, 0, np.ones(len(network.start)))
    if not forest or len(forest) != on[0].sum() or (on != on[0]).any() or (live != live[0]).any():
        return None
    far, near, branch = np.array(forest).T
    z, roots = network.z[:, branch].T + 0j, np.setdiff1d(np.flatnonzero(live[0]), far)
    if held[:, far].any() or not held[:, roots].all() or (z.real < 0).any() or (z.imag < 0).any():
        return None

    # From here on, arrays are by node or branch, and then scenario.
    scale, ratio = np.nan_to_num(network.held_vm.T, nan=1.0), network.ratio[:, branch].T
    outward = network.end[branch] == far
    for k in range(len(far)):
        scale[far[k]] = scale[near[k]] / ratio[k] if outward[k] else scale[near[k]] * ratio[k]
    referred = scale[np.where(outward, far, near)] ** -2
    z, loss_r = z * referred, network.loss_r[:, branch].T * referred
    leak = network.shunt_loss.T * live.T
    gain = -np.minimum(leak, 0).sum(axis=0) @ study.weights[rows] * _HIGHEST_U
    most_loss = (ceiling / network.base_mw + gain) / study.weights[rows]
    available = study.availability[rows]
    most_size = min(study.unit_counts[-1] * study.max_mw, study.total_mw) / network.base_mw

    def beyond(values: Array, combine: np.ufunc = np.add) -> Array:
        """For each branch, over its far node and all behind that."""
        values = values.copy()
        for k in range(len(far) - 1, -1, -1):
            combine(values[near[k]], values[far[k]], out=values[near[k]])
        return values[far]

    def along(values: Array) -> Array:
        """For each node, the sum over the branches from its source."""
        total = np.zeros(scale.shape)
        for k in range(len(far)):
            total[far[k]] = total[near[k]] + values[k]
        return total

    def per_loss(part: Array, combine: np.ufunc, default: float) -> Array:
        """For each branch, the extreme among those behind it."""
        values = np.full(scale.shape, np.nan)
        combine.at(values, near, part / loss_r)
        found = beyond(values, combine)
        return np.where(np.isnan(found), default, found)

    def load(part: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
        """The least and the most beyond each branch, for squared voltages within a range."""
        demand, current, shunt = (part(x.T) for x in (network.demand, network.current, network.shunt))
        ends = np.sqrt([low, high]) * scale
        least, most = np.sort(current * ends, axis=0) + np.sort(shunt * ends**2, axis=0)
        return beyond(demand + least), beyond(demand + most)

    with np.errstate(divide="ignore", invalid="ignore"):
        p_per_loss, q_per_loss = per_loss(z.real, np.fmax, 1.0), per_loss(z.imag, np.fmin, 0.0)
        most_q_loss = per_loss(z.imag, np.fmax, 0.0) * most_loss
        # A voltage differs from the source's by at most the sum of |z| |I|, which the losses bound.
        reach = np.sqrt(along(np.where(z == 0, 0, np.abs(z) ** 2 / loss_r)) * most_loss)
        low = np.maximum(1 - reach, network.min_vm.T / scale).clip(1e-6) ** 2
        high = np.minimum(np.minimum(1 + reach, network.max_vm.T / scale) ** 2, _HIGHEST_U)
        for _ in range(3):
            (p_low, p_high), (q_low, q_high) = load(np.real, low, high), load(np.imag, low, high)
            p = p_low - available * most_size, p_high + p_per_loss * most_loss
            q = q_low, q_high + most_q_loss
            current = (np.abs(p).max(axis=0) ** 2 + np.abs(q).max(axis=0) ** 2) / low[far]
            fall = 2 * (z.real * p[1] + z.imag * q[1]) + np.abs(z) ** 2 * np.fmin(current, most_loss / loss_r)
            low, high = (
                np.fmax(low, 1 - along(fall)),
                np.fmin(high, 1 - 2 * along(z.real * p[0] + z.imag * q[0])),
            )
            high = np.maximum(low, high)
        # What flows back into a source is bounded by the losses too.
        top = np.isin(near, roots)
        output = (p[1] + np.sqrt(high[far] * most_loss / loss_r))[top].clip(0).sum(axis=0)
        most_size = min(most_size, np.fmin.reduce(output / available, initial=np.inf))

    weights = study.weights[rows] / study.weights.sum()
    shunt_loss = np.minimum(leak * low * scale**2, leak * high * scale**2).sum(axis=0) @ weights
    fields = z.real, z.imag, loss_r, p_low, p_high, q_low, low[far], high[far], p_per_loss
    data = np.stack([*fields, np.where(np.isfinite(q_per_loss), q_per_loss, 0.0)], axis=-1)
    branches = list(zip(far.tolist(), np.where(top, -1, near).tolist(), strict=True))
    inward = np.ascontiguousarray(data[::-1]), high[near].max(axis=1)[::-1]
    return FeederRanges(branches[::-1], *inward, weights, available, float(shunt_loss), float(most_size))
