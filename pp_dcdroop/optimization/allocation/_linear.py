"""The grid with loads of constant current: it ranks placements cheaply, and finds sets that need a unit."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from pp_dcdroop.extend import Array, Clock
from pp_dcdroop.optimization.allocation._trial import IDLE, LOAD, Placement, TrialGrid

_MOST_SEEDS = 100
_LARGEST_COVER = 300
_SMALL_SAG = 0.02
_REMEMBERED = 256
_PENALTY = 10.0


def _conductances(grid: TrialGrid, state: int, leak: float = 1.0) -> tuple[Array, Array]:
    """Each line's conductance, a large one for no resistance, and the grid's matrix of them."""
    r, n = grid.r[state], grid.low.shape[1]
    g = grid.network.on[state] / np.maximum(r, 1e-7 * min(r.max(initial=0) or 1.0, 1.0))
    matrix = np.zeros((n, n))
    for a, b in ((grid.network.start, grid.network.end), (grid.network.end, grid.network.start)):
        np.add.at(matrix, (a, a), g)
        np.add.at(matrix, (a, b), -g)
    # A faint path to ground keeps a part without a unit solvable, at a very large drop.
    return g, matrix + leak * np.diag(1e-11 * matrix.diagonal() + 1e-7 * LOAD / n)


class PlacementScreen:
    """Scores a placement by the total rating at which it would share perfectly in the heaviest state."""

    def __init__(self, grid: TrialGrid) -> None:
        demand = grid.demand(np.minimum(grid.high, 1.0))
        self._grid, self._state = grid, int(demand.sum(axis=1).argmax())
        self._demand = demand[self._state]
        self._growth = (demand - grid.demand(np.minimum(grid.high, 1.0) - 0.01))[self._state] / 0.01
        self._g, self._matrix = _conductances(grid, self._state)
        # Swaps take away the unit that has just been added, and so ask for the same placement again.
        self.additions = lru_cache(_REMEMBERED)(self._additions)

    def _additions(self, placement: Placement) -> Array:
        """The score of the placement with one more unit, for each site; inf for those that it has."""
        grid, held = self._grid, self._grid.sites[list(placement)]
        free = np.delete(np.arange(len(self._demand)), held)
        new = np.delete(np.arange(len(grid.sites)), placement)
        z = np.linalg.inv(self._matrix[np.ix_(free, free)])
        at, before = np.searchsorted(free, grid.sites[new]), z @ self._demand[free]
        added = before[at] / z[at, at]
        drop = np.zeros((len(new), len(self._demand)))
        drop[:, free] = before - added[:, None] * z[at]
        currents = np.column_stack([self._demand[held] - drop @ self._matrix[:, held], added])

        sag = np.minimum((grid.high[self._state] - drop).min(axis=1), 1.0)
        usable = np.maximum(sag, _SMALL_SAG)
        total = np.maximum(self._demand.sum() + (drop + usable[:, None] - 1) @ self._growth, IDLE)
        flow = np.abs(drop[:, grid.network.start] - drop[:, grid.network.end]) * self._g
        broken = (
            np.maximum(flow / np.maximum(grid.limit[self._state], IDLE) - 1, 0).sum(axis=1)
            + np.maximum(currents / (usable[:, None] * grid.cap) - 1, 0).sum(axis=1)
            + np.maximum(-currents, 0).sum(axis=1) / LOAD
            + np.maximum((grid.low[self._state] - drop).max(axis=1) - usable, 0)
            + (usable - sag)
        )
        scores = np.full(len(grid.sites), np.inf)
        scores[new] = np.log(total / usable) + _PENALTY * broken
        return scores

    def swaps(self, placement: Placement, count: int, clock: Clock) -> dict[Placement, float]:
        """The best placements that differ from this one by at most one unit, with their scores."""
        found = {}
        for leaving in placement:
            if clock.expired:
                break
            rest = tuple(site for site in placement if site != leaving)
            scores = self.additions(rest)
            for site in np.argsort(scores)[: min(count, len(scores) - len(rest))].tolist():
                found[tuple(sorted((*rest, site)))] = float(scores[site])
        return dict(sorted(found.items(), key=lambda item: item[::-1])[:count])

    def grow(self, clock: Clock, every_size: bool) -> Iterator[Placement]:
        """Add units one by one, and improve the last placement, or each one, by swaps.

        If the time ends, the last is the one reached by then.
        """
        placement: Placement = ()
        last = clock.expired
        while not last:
            scores = self.additions(placement)
            score, placement = scores.min(), tuple(sorted((*placement, int(scores.argmin()))))
            last = len(placement) == self._grid.n_units or clock.expired
            if every_size or last:
                while min((best := self.swaps(placement, 1, clock)).values(), default=score) < score - 1e-9:
                    placement, score = best.popitem()
                yield placement


def highest_rise(grid: TrialGrid, demand: Array) -> Array:
    """By bus: how far, in sags, generators can lift it above units that are all at one voltage.

    That is furthest with no loads and a single unit, wherever it stands.
    """
    feed = np.maximum(-demand, 0)
    if not feed.any():
        return feed
    matrix = _conductances(grid, 0, leak=0.0)[1]
    live = np.flatnonzero(matrix.diagonal())[1:]
    z = np.zeros(matrix.shape)
    z[np.ix_(live, live)] = np.linalg.inv(matrix[np.ix_(live, live)])
    lift, sites = z @ feed, grid.sites
    rise = lift - lift[sites, None] + feed.sum() * (z[sites, sites, None] - z[sites])
    return rise.max(axis=0) * (1 + 1e-6) + 1e-9


def covers(grid: TrialGrid, low: Array, high: Array, clock: Clock) -> list[Placement]:
    """Sets of sites of which every design within these sags has at least one.

    A region without a unit is fed across its border. If it breaks a limit even with the least loads and with
    every bus around it as high as may be, it needs a unit. Regions are grown from each bus by resistance.
    """
    least = grid.demand_range(low, high)[0]
    state, n = int(least.sum(axis=1).argmax()), low.shape[1]
    demand, on = least[state], grid.network.on[state]
    start, end = grid.network.start[on], grid.network.end[on]
    matrix, limit = _conductances(grid, state)[1], np.minimum(grid.limit[state, on], 1e6 * LOAD)
    room = (high[state] - low[state].min()) * (1 + 1e-5) + 1e-5
    graph = csr_array((grid.r[state, on] + 1e-12, (start, end)), (n, n))
    seeds = np.unique(np.linspace(0, n - 1, min(n, _MOST_SEEDS)).astype(int))
    site_at = np.full(n, -1)
    site_at[grid.sites] = np.arange(len(grid.sites))
    found = set()
    for distance in clock.watch(dijkstra(graph, directed=False, indices=seeds)):
        order = np.argsort(distance, kind="stable")[:_LARGEST_COVER]
        # The leading blocks of one factorisation give the drops in every region of the sequence.
        inverse = dtrtri(np.linalg.cholesky(matrix[np.ix_(order, order)]).T)[0]
        drops = np.cumsum(inverse * (demand[order] @ inverse), axis=1)
        needs = (np.triu(drops) > room[order, None]).any(axis=0)
        rank = np.full(n, len(order))
        rank[order] = np.arange(len(order))
        border = np.bincount(np.minimum(rank[start], rank[end]), limit, len(order) + 1)
        border -= np.bincount(np.maximum(rank[start], rank[end]), limit, len(order) + 1)
        needs |= np.cumsum(demand[order]) > np.cumsum(border)[:-1] + 1e-5 * LOAD
        if needs.any():
            region = _trimmed(matrix, demand, room, order[: needs.argmax() + 1], site_at)
            found.add(frozenset(site_at[region].tolist()) - {-1})
    return [tuple(sorted(cover)) for cover in found if not any(other < cover for other in found)]


def _trimmed(matrix: Array, demand: Array, room: Array, region: Array, site_at: Array) -> Array:
    """The region without the sites at which a unit would not mend its voltage either."""
    z = np.linalg.inv(matrix[np.ix_(region, region)])
    drop, keep = z @ demand[region], np.ones(len(region), bool)
    while len(sites := np.flatnonzero(keep & (site_at[region] >= 0))):
        after = drop - z[sites] * (drop[sites] / z[sites, sites])[:, None]
        excess = (after - room[region]).max(axis=1)
        if excess.max() <= 0:
            break
        site, drop = sites[excess.argmax()], after[excess.argmax()]
        z, keep[site] = z - np.outer(z[site], z[site]) / z[site, site], False
    return region[keep]
