"""Branch and bound over placements, for grids that the cone models exactly.

Each placement that is solved gives a cut that bounds all the others, so only a handful need solving.
"""

from __future__ import annotations

import heapq
from functools import cached_property
from itertools import count
from math import comb, inf

import numpy as np

from pp_dcdroop.extend import Array, Run, refutes
from pp_dcdroop.optimization.siting._cuts import LossCut, make_cut
from pp_dcdroop.optimization.siting._local import SiteMoves
from pp_dcdroop.optimization.siting._placements import list_placements
from pp_dcdroop.optimization.siting._relaxation import PlacementCone
from pp_dcdroop.optimization.siting._study import SitingStudy
from pp_dcdroop.optimization.siting._tree_bound import TreeBound, tree_bound

_LISTED = 60_000
"""So many placements are bounded one by one; more are split first."""
_CUT_BYTES, _MOST_CUTS, _MOST_NODES = 2**28, 200, 2500
_PATIENCE = 300
"""With no design yet, so many placements may hold the limits in the cone alone before the search gives up."""
_HEADROOM = 1.001
"""The tree bounds designs up to this factor above the best, so that a bound that is too high shows."""


class PlacementSearch(SiteMoves):
    """`bound` is valid for all designs with sizes up to `max_mw`, whenever the search ends."""

    def __init__(self, study: SitingStudy, run: Run) -> None:
        super().__init__(study, run)
        lit, gram_bytes = int(np.count_nonzero(study.availability)), 8 * len(study.sites) ** 2
        self.fits = study.network.n_nodes <= _MOST_NODES and lit * gram_bytes <= 2 * _CUT_BYTES
        """Whether the cuts' dense matrices are small enough."""
        self._most_cuts = min(1 + _CUT_BYTES // (gram_bytes * max(lit * study.curtail, 1)), _MOST_CUTS)
        self._cuts: list[LossCut] = []
        """That of the placement with the least bound, and then the newest first."""
        self._solved: dict[frozenset[int], float] = {}
        """The bound that the cone gave each."""
        self.floor = inf
        """The least bound of the solved placements."""

    @property
    def ceiling(self) -> float:
        """Placements that cannot go below this are of no interest."""
        loss = self.best.loss
        return loss - 0.9 * max(self.run.gap * loss, self.study.zero_mw) if self.best.feasible else inf

    @cached_property
    def _cone(self) -> PlacementCone:
        return PlacementCone(self.study, self.run)

    @cached_property
    def _tree(self) -> TreeBound | None:
        """It needs a feeder, and a design to beat."""
        return tree_bound(self.study, _HEADROOM * self.best.loss, self.run)

    def screen(self, forced: Array, allowed: Array, more: int) -> tuple[Array, float]:
        """The allowed sites that a better design might use, the likeliest first, and a bound for all."""
        if not self.best.feasible or self._tree is None:
            return allowed, 0.0
        least = self._tree.least(forced, allowed, len(forced) + more)
        if not len(forced) and more == self.study.unit_counts[-1]:
            self.bound = max(self.bound, least)
        if least < self.ceiling and not len(forced):
            room = self._tree.room(least * (1 + 1e-6))
            self.size(np.argsort(-room)[: min(more, int((room >= 0).sum()))])
        room = self._tree.room(self.ceiling)[allowed]
        return allowed[np.argsort(-room)[: (room >= 0).sum()]], least

    def explore(self) -> None:
        """Solve or rule out every placement."""
        self._branch()
        # Whatever lies above the ceiling is dropped unseen, so a model that overstates all losses would
        # prove any design. It shows in the bound that it gives the best design's own placement.
        if self.best.feasible:
            sites = self._filled(self.best.sites)
            own = self._solved.get(frozenset(sites.tolist())) or self._cone.solve(sites).bound
            own = np.fmax.reduce([own, *(cut.bounds(sites[None])[0] for cut in self._cuts)])
            if refutes(self.best.loss, own, self.study.zero_mw):
                self.bound = own

    def _filled(self, sites: Array) -> Array:
        """With further sites, if a placement has more. Their units can be of size 0."""
        others = np.setdiff1d(self.study.sites, sites)
        return np.append(sites, others)[: max(len(sites), self.study.unit_counts[0])]

    def _branch(self) -> None:
        root, sites, order = self._cone.solve(), self.study.sites, count()
        self.bound = max(self.bound, root.bound)
        if self.bound >= self.ceiling:
            return
        self._cuts += filter(None, [make_cut(self._cone, root, self.run)])
        # A set of placements: its bound, then `more` of the `allowed` sites besides the `forced` ones.
        sets = [(self.bound, more, next(order), sites[:0], sites) for more in self.study.unit_counts]
        while sets and sets[0][0] < self.ceiling:
            self._raise_bound(sets[0][0])
            bound, more, _, forced, allowed = heapq.heappop(sets)
            if comb(len(allowed), more) > _LISTED:
                allowed, least = self.screen(forced, allowed, more)
                bound = max(bound, least)
            if bound >= self.ceiling or len(allowed) < more:
                continue
            if not len(forced) and len(self.best.sites) <= more:
                self._descend()
            if comb(len(allowed), more) > _LISTED:
                for at in range(len(allowed) - more + 1):
                    child = np.append(forced, allowed[at]), allowed[at + 1 :]
                    heapq.heappush(sets, (bound, more - 1, next(order), *child))
                continue
            placements, bounds = self._sift(list_placements(forced, allowed, more), 0.0, self._cuts)
            while len(placements):
                self._raise_bound(min(max(bounds[0], bound), sets[0][0] if sets else inf))
                if not self.best.feasible and sum(x < inf for x in self._solved.values()) >= _PATIENCE:
                    return
                cuts = self._solve(placements[0], bounds[0])
                placements, bounds = self._sift(placements[1:], bounds[1:], cuts)
        self._raise_bound(sets[0][0] if sets else inf)

    def _raise_bound(self, unsolved: float) -> None:
        """Given a bound for the placements that are neither solved nor ruled out."""
        self.run.check()
        self.bound = max(self.bound, min(self.floor, self.ceiling, unsolved))

    def _descend(self) -> None:
        """Solve the best design's placement, then the most promising one a move away, while that helps."""
        self._solve(self._filled(self.best.sites))
        misses = 0
        while misses < 3:
            sites, floor = self._filled(self.best.sites), self.floor
            free = np.setdiff1d(self.study.sites, sites)
            moves = [list_placements(np.delete(sites, k), free, 1) for k in range(len(sites))]
            ranked = self._sift(np.vstack([sites[None], *moves]), 0.0, self._cuts)[0]
            move = next((m for m in ranked if frozenset(m.tolist()) not in self._solved), None)
            if move is None:
                return
            self._solve(move)
            misses = 0 if self.floor < floor else misses + 1

    def _sift(self, placements: Array, known: Array | float, cuts: list[LossCut]) -> tuple[Array, Array]:
        """The placements that the cuts leave below the ceiling, with their bounds, the least first."""
        bounds = np.full(len(placements), known)
        for cut in self.run.watch(cuts):
            bounds = np.fmax(bounds, cut.bounds(placements))
            placements, bounds = placements[bounds < self.ceiling], bounds[bounds < self.ceiling]
        order = np.argsort(bounds, kind="stable")[: (bounds < self.ceiling).sum()]
        return placements[order], bounds[order]

    def _solve(self, sites: Array, known: float = 0.0) -> list[LossCut]:
        """Take in the design and the bound of one placement. Returns its cut, if there is a new one."""
        if (key := frozenset(sites.tolist())) in self._solved:
            return []
        solved = self._cone.solve(sites)
        self._solved[key], bound = solved.bound, max(solved.bound, known, self.bound)
        if bound < (self.best.loss if self.best.feasible else inf):
            usable = solved.status in ("solved", "inaccurate")
            design = self.offer(self._cone.design(solved, sites)) if usable else self.size(sites)
            spare = 0.1 * self.run.gap * design.loss + self.study.zero_mw
            if not (design.feasible and design.loss - bound <= spare) and not self.resize(design).feasible:
                self.size(sites)
        if cut := make_cut(self._cone, solved, self.run):
            bound = max(bound, cut.bounds(sites[None])[0])
            self._cuts.insert(int(bound >= self.floor), cut)
            del self._cuts[self._most_cuts :]
        self.floor = min(self.floor, bound)
        return [cut] if cut else []
