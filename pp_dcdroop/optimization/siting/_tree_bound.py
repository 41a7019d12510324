"""Bound all placements at once, by dynamic programming along a feeder.

On a tree, a cut's curvature is nearly `sum of weight_e X_e^2`, where `X_e` is the size of all units beyond
branch `e`. An eigenvalue gives the factor by which that is safe. Then the best use of a subtree depends only
on how many units it holds and on their total size, which is put on a grid. Rounding a size to the grid at
random costs at most its curvature times a quarter step squared, and that is taken off.
"""

from __future__ import annotations

from math import ceil, sqrt

import numpy as np

from pp_dcdroop._jit import compiled, inner
from pp_dcdroop._types import Array
from pp_dcdroop.optimization.siting._cuts import Cut, largest_ratio, spanning_forest
from pp_dcdroop.optimization.siting._problem import Problem

_STEPS = 200
_LEAST_FIT = 0.3
"""In a meshed grid the tree can fall so far short of the true curvature that it is not worth the time."""


class TreeBound:
    """For a cut with one curved block. Its bounds hold for designs with losses below `ceiling`."""

    def __init__(self, problem: Problem, cut: Cut, ceiling: float) -> None:
        self._problem, self._cut, network = problem, cut, problem.network
        block, n = cut.blocks[0], len(problem.candidates)
        s = int(network.on.sum(axis=1).argmax())
        self._forest = spanning_forest(network, s, np.abs(network.z[s]))[::-1]
        beyond = np.zeros((network.n_nodes, n))
        beyond[problem.nodes, np.arange(n)] = 1
        self._weight = np.zeros(network.n_nodes)
        for node, up, branch in self._forest:
            beyond[up] += beyond[node]
            self._weight[node] = cut.weight[branch]
        curvature = (beyond.T * self._weight) @ beyond
        self._fit = 1 / max(largest_ratio(curvature, block.gram[:n, :n]), 1e-6)
        self.useful = self._fit >= _LEAST_FIT and curvature.any()

        self._size = np.maximum(cut.origin.size, 0)
        point = np.append(self._size, 1.0)
        self._square, self._pull = point @ block.gram @ point, 2 * (block.gram @ point)[:n]
        self._flow, self._own, self._lean = beyond @ self._size, curvature.diagonal(), curvature @ self._size

        # `S >= theta |z|^2` while S stays small. The ceiling limits S, more so once half of it is counted.
        steepest = np.sort(np.minimum(block.slope, 0))[: problem.n_units].sum() * block.most
        most = max(ceiling - cut.constant - steepest, 0)
        for _ in range(3 if self.useful else 0):
            self._theta = 0.5 / (1 + block.bend * sqrt(most)) ** 2
            least, _ = self.solve(np.zeros(0, np.int64), np.arange(n), problem.unit_counts[-1], each=False)
            most = min(most, 2 * max(ceiling - least, 0))
        self._theta = 1 / (1 + block.bend * sqrt(most)) ** 2

    def solve(self, forced: Array, allowed: Array, count: int, *, each: bool = True) -> tuple[float, Array]:
        """A bound for at most `count` units, and one for `each` allowed site if it has a unit."""
        problem, cut, theta = self._problem, self._cut, self._theta
        scale, price, sites = theta * self._fit, cut.origin.total_price, np.append(forced, allowed)
        slope = (cut.blocks[0].slope + theta * self._pull + price)[sites]
        constant = cut.constant + theta * (self._square - self._pull @ self._size)
        constant -= price * problem.total_mw if price else 0.0

        # Beyond `useful`, a unit would be better smaller whatever the others do.
        own, most = scale * self._own[sites], problem.max_mw
        useful = np.divide(scale * self._lean[sites] - slope / 2, own, out=np.zeros(len(own)), where=own > 0)
        useful = np.clip(useful, 0, most)
        span = max(min(count * most, 1.5 * useful.max()), 1.1 * self._flow.max(), 1e-9 * most)
        step = most / ceil(most / span * _STEPS)
        grid = np.arange(ceil(span / step) + 2) * step
        options = np.ceil(useful / step - 1e-9).astype(np.int64) + 1
        fixed = np.where(own > 0, -own * step**2 / 4, np.minimum(slope, 0) * most)

        # Tables 0 to len(sites) - 1 are the sites; each further one joins two others, or crosses a branch.
        steps: list[tuple[int, int, int]] = []
        table: dict[int, int] = {}

        def join(node: int, other: int) -> None:
            if node in table:
                steps.append((table[node], other, 0))
                other = len(sites) + len(steps) - 1
            table[node] = other

        for at, node in enumerate(problem.nodes[sites].tolist()):
            join(node, at)
        for node, up, _ in self._forest:
            if node in table:
                steps.append((table.pop(node), -1, node))
                join(up, len(sites) + len(steps) - 1)
            else:
                constant += scale * self._weight[node] * self._flow[node] ** 2
        for root in list(table):
            join(-1, table[root])
        plan = np.array(steps, np.int64).reshape(-1, 3)
        crossing = scale * self._weight, self._flow
        least, by_site = _program(plan, *crossing, grid, slope, fixed, options, len(forced), count, each)
        return constant + least, constant + by_site[len(forced) :]


@compiled
def _program(
    plan: Array,
    weight: Array,
    flow: Array,
    grid: Array,
    slope: Array,
    fixed: Array,
    options: Array,
    n_forced: int,
    count: int,
    each: bool,
) -> tuple[float, Array]:
    """`inside[t, c, x]` is the least cost of table `t` with `c` units of total size `grid[x]`.

    The last size stands for all larger ones, which cost more. `outside` is the least cost of all the rest.
    """
    n, width = len(slope), len(grid)
    inside = np.full((n + len(plan), count + 1, width), np.inf)
    for site in range(n):
        if site >= n_forced:
            inside[site, 0, 0] = 0.0
        for x in range(options[site]):
            inside[site, 1, x] = fixed[site] + slope[site] * grid[x]
    wide = np.empty(2 * width)
    for at in range(len(plan)):
        left, right, node = plan[at, 0], plan[at, 1], plan[at, 2]
        for c in range(count + 1):
            out = inside[n + at, c]
            if right < 0:
                for x in range(width):
                    out[x] = inside[left, c, x] + weight[node] * (grid[x] - flow[node]) ** 2
                continue
            wide.fill(np.inf)
            for part in range(c + 1):
                _spread(inside[left, c - part], inside[right, part], wide)
            for x in range(2 * width):
                out[min(x, width - 1)] = min(out[min(x, width - 1)], wide[x])
    least, by_site = np.inf, np.full(n, np.inf)
    for c in range(count + 1):
        for x in range(width):
            least = min(least, inside[-1, c, x])
    if not each:
        return least, by_site

    outside = np.full(inside.shape, np.inf)
    outside[-1].fill(0.0)
    for at in range(len(plan) - 1, -1, -1):
        left, right, node = plan[at, 0], plan[at, 1], plan[at, 2]
        for c in range(count + 1):
            if right < 0:
                for x in range(width):
                    outside[left, c, x] = outside[n + at, c, x] + weight[node] * (grid[x] - flow[node]) ** 2
                continue
            for x in range(2 * width):
                wide[x] = outside[n + at, c, min(x, width - 1)]
            for part in range(c + 1):
                _gather(wide, inside[right, part], inside[left, c - part], outside[left, c - part])
                _gather(wide, inside[left, c - part], inside[right, part], outside[right, part])
    for site in range(n):
        for x in range(options[site]):
            by_site[site] = min(by_site[site], inside[site, 1, x] + outside[site, 1, x])
    return least, by_site


@inner
def _used(costs: Array) -> int:
    """The length of a table without its unreachable end."""
    n = len(costs)
    while n and costs[n - 1] == np.inf:
        n -= 1
    return n


@inner
def _spread(first: Array, second: Array, out: Array) -> None:
    """`out[i + j]` becomes at most `first[i] + second[j]`."""
    n = _used(first)
    for j in range(_used(second) if n else 0):
        shifted, cost = out[j:], second[j]
        for i in range(n):
            value = first[i] + cost
            shifted[i] = value if value < shifted[i] else shifted[i]


@inner
def _gather(whole: Array, other: Array, own: Array, out: Array) -> None:
    """`out[i]` becomes at most `whole[i + j] + other[j]`, wherever `own` can be."""
    n = _used(own)
    for j in range(_used(other) if n else 0):
        shifted, cost = whole[j:], other[j]
        for i in range(n):
            value = shifted[i] + cost
            out[i] = value if value < out[i] else out[i]
