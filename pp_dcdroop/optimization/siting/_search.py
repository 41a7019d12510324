"""Branch and bound over placements, for grids that the cone models exactly.

Each placement that is solved gives a cut that bounds all the others, so only a handful need solving.
"""

from __future__ import annotations

import heapq
from itertools import count as counter
from math import comb, inf

import numpy as np

from pp_dcdroop.extend import Array, Run, refutes
from pp_dcdroop.optimization.siting._cuts import Cut, make_cut
from pp_dcdroop.optimization.siting._local import better, sized
from pp_dcdroop.optimization.siting._placements import list_placements
from pp_dcdroop.optimization.siting._problem import Design, Problem
from pp_dcdroop.optimization.siting._relaxation import Relaxation
from pp_dcdroop.optimization.siting._sizing import best_sizes
from pp_dcdroop.optimization.siting._tree_bound import TreeBound

_LISTED = 60_000
"""So many placements are bounded one by one; more are split first."""
_CUT_BYTES = 2**28
_MOST_CUTS = 200
_MOST_NODES = 2500
_PATIENCE = 300
"""With no design yet, so many placements may hold the limits in the cone alone before the search gives up."""


def fits(problem: Problem) -> bool:
    """Whether the cuts' dense matrices are small enough."""
    lit = int(np.count_nonzero(problem.availability))
    return problem.network.n_nodes <= _MOST_NODES and 8 * lit * len(problem.candidates) ** 2 <= 2 * _CUT_BYTES


class Search:
    """After `explore`, `best` is the best design found, and `bound` is valid for all of them."""

    def __init__(self, problem: Problem, run: Run, start: Design) -> None:
        self.problem, self._run, self.best = problem, run, start
        self.bound = 0.0
        self.slack = False
        """Whether a placement that might be better could not be ruled out, because its cone is slack."""
        self._relaxation = Relaxation(problem, run)
        self._cuts: list[Cut] = []
        self._leader: Cut | None = None
        """The cut of the placement with the least bound."""
        self._tree: TreeBound | None = None
        self._tree_tried = False
        self._solved: dict[frozenset[int], float] = {}
        """The bound that the relaxation of each gave."""
        self._floor = inf
        """The least bound of the solved placements."""
        self._misses = 0

    @property
    def _ceiling(self) -> float:
        """Placements that cannot go below this are of no interest."""
        if not self.best.feasible:
            return inf
        return self.best.loss - 0.9 * max(self._run.gap * self.best.loss, self.problem.zero_mw)

    @property
    def _stopped(self) -> bool:
        self._run.tick(self.best.loss if self.best.feasible else inf, self.bound)
        return self._run.expired or (self._misses >= _PATIENCE and not self.best.feasible)

    def explore(self) -> None:
        self._branch()
        # Whatever lies above the ceiling is dropped unseen, so a model that overstates all losses would
        # prove any design. It shows in the bound that it gives the best design's own placement.
        if self.best.feasible and not self._run.expired:
            own = self._own_bound(self._filled(self.best.sites))
            if refutes(self.best.loss, own, self.problem.zero_mw):
                self.bound = own

    def _own_bound(self, sites: Array) -> float:
        relaxed = self._solved.get(frozenset(sites.tolist()))
        if relaxed is None:
            relaxed = self._relaxation.solve(sites).solution.bound
        return float(np.fmax.reduce([relaxed, *(cut.bounds(sites[None])[0] for cut in self._cuts)]))

    def _filled(self, sites: Array) -> Array:
        """With further sites, if a placement has more. Their units can be of size 0."""
        others = np.setdiff1d(np.arange(len(self.problem.candidates)), sites)
        return np.append(sites, others)[: max(len(sites), self.problem.unit_counts[0])]

    def _branch(self) -> None:
        root = self._relaxation.solve()
        self.bound = max(root.solution.bound, 0.0)
        if self.bound >= self._ceiling or self._stopped:
            return
        if cut := make_cut(self._relaxation, root, self._run):
            self._cuts.append(cut)
        if self.problem.n_placements <= _LISTED or self._feeder_bound() is None:
            self._descend(self.best.sites)

        # A set of placements: its bound, then `more` of the `allowed` sites besides the `forced` ones.
        none, everywhere, order = np.zeros(0, np.int64), np.arange(len(self.problem.candidates)), counter()
        sets = [(self.bound, more, next(order), none, everywhere) for more in self.problem.unit_counts]
        while sets and sets[0][0] < self._ceiling and not self._stopped:
            bound, more, _, forced, allowed = heapq.heappop(sets)
            if comb(len(allowed), more) > _LISTED:
                allowed, least = self._screen(forced, allowed, more)
                bound = max(bound, least)
            size = comb(len(allowed), more) if bound < self._ceiling else 0
            if size > _LISTED:
                for at in range(len(allowed) - more + 1):
                    child = np.append(forced, allowed[at]), allowed[at + 1 :]
                    heapq.heappush(sets, (bound, more - 1, next(order), *child))
            elif size and (left := self._settle(list_placements(forced, allowed, more, size))) < inf:
                heapq.heappush(sets, (max(left, bound), more, next(order), forced, allowed))
            self.bound = max(self.bound, min(self._floor, self._ceiling, sets[0][0] if sets else inf))

    def _feeder_bound(self) -> TreeBound | None:
        """It needs a feeder, and a design to beat."""
        if self.best.feasible and not self._tree_tried:
            self._tree, self._tree_tried = TreeBound.of(self.problem, self._ceiling), True
        return self._tree

    def _screen(self, forced: Array, allowed: Array, more: int) -> tuple[Array, float]:
        """The allowed sites that a better design might use, the likeliest first, and a bound for all."""
        tree = self._feeder_bound()
        if tree is None:
            return allowed, 0.0
        least = tree.least(forced, allowed, len(forced) + more, self._run)
        if least < self._ceiling and not len(forced) and not self._stopped:
            self._descend(tree.best_sites(least, more))
        if least >= self._ceiling or self._stopped:
            return allowed, least
        room = tree.room(self._ceiling)[allowed]
        return allowed[np.argsort(-room)[: (room >= 0).sum()]], least

    def _descend(self, sites: Array) -> None:
        """Solve a placement, and then the most promising one a move away from the best, while that helps."""
        everywhere, sites = np.arange(len(self.problem.candidates)), self._filled(sites)
        least, misses = self._solve(sites), 0
        while misses < 3 and not self._stopped:
            free = np.setdiff1d(everywhere, sites)
            moves = [list_placements(np.delete(sites, k), free, 1, len(free)) for k in range(len(sites))]
            ranked = self._sift(np.vstack([sites[None], *moves]), min(least, self._ceiling))[0]
            move = next((m for m in ranked if frozenset(m.tolist()) not in self._solved), None)
            if move is None:
                return
            bound = self._solve(move)
            sites, least, misses = (move, bound, 0) if bound < least else (sites, least, misses + 1)

    def _sift(
        self, placements: Array, ceiling: float, bounds: Array | None = None, cuts: list[Cut] | None = None
    ) -> tuple[Array, Array]:
        """The placements that the cuts leave below the ceiling, with their bounds, the least first."""
        bounds = np.zeros(len(placements)) if bounds is None else bounds
        if cuts is None:
            cuts = sorted(self._cuts, key=lambda cut: cut is self._leader)[::-1]
        for cut in cuts:
            if len(placements) and not self._run.expired:
                bounds = np.fmax(bounds, cut.bounds(placements))
                placements, bounds = placements[bounds < ceiling], bounds[bounds < ceiling]
        order = np.argsort(bounds, kind="stable")
        return placements[order], bounds[order]

    def _settle(self, placements: Array) -> float:
        """Solve or rule out each placement. Returns the least bound of those left if it has to stop."""
        placements, bounds = self._sift(placements, self._ceiling)
        while len(placements) and bounds[0] < self._ceiling:
            if self._stopped:
                return bounds[0]
            newest = self._cuts[-1:]
            self._solve(placements[0], bounds[0])
            placements, bounds = placements[1:], bounds[1:]
            if self._cuts and not (newest and newest[0] is self._cuts[-1]):
                placements, bounds = self._sift(placements, self._ceiling, bounds, self._cuts[-1:])
        return inf

    def _solve(self, sites: Array, known: float = 0.0) -> float:
        """Take in the design and the cut of one placement, and return its bound."""
        problem, run, key = self.problem, self._run, frozenset(sites.tolist())
        if key in self._solved:
            return self._sift(sites[None], inf)[1].min(initial=inf)
        relaxed = self._relaxation.solve(sites)
        bound = max(relaxed.solution.bound, known, self.bound)
        if relaxed.solution.status == "stopped":
            self._floor = min(self._floor, bound)
            return inf
        self._solved[key] = relaxed.solution.bound
        if bound < inf and (not self.best.feasible or bound < self.best.loss):
            if relaxed.solution.status in ("solved", "inaccurate"):
                design = problem.replay(sites, relaxed.size[sites], relaxed.output[:, sites])
            else:
                design = sized(problem, sites, run)
            if not design.feasible or design.loss - bound > 0.1 * run.gap * design.loss + problem.zero_mw:
                design = best_sizes(problem, design, run)
                if not design.feasible:
                    design = better(design, sized(problem, sites, run))
            self._misses += not design.feasible
            self.best = better(self.best, design)

        cut = make_cut(self._relaxation, relaxed, run)
        if cut is not None:
            bound = max(bound, cut.bounds(sites[None])[0])
            self._cuts.append(cut)
            if bound < self._floor:
                self._leader = cut
            while len(self._cuts) > _MOST_CUTS or sum(c.n_bytes for c in self._cuts[1:]) > _CUT_BYTES:
                self._cuts.pop(int(self._cuts[0] is self._leader))
        self._floor = min(self._floor, bound)
        self.slack = self._floor < self._ceiling
        return bound
