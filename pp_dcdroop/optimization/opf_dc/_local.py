"""A local optimum of a program whose curves may have corners."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pp_dcdroop.extend import Array, Clock, LocalSolution, solve_local
from pp_dcdroop.optimization.opf_dc._program import Program

_MAX_ITERATION, _ACROSS_CORNERS = 300, 50
_TOLERANCE = 1e-10
_AT_CORNER = 1e-7
_MOST_WALKS = 200


@dataclass(frozen=True)
class LocalSearch:
    clock: Clock
    other_solver: Callable[[Program, Array], LocalSolution] | None = None
    """What solves the smooth programs of a `walk` in place of Ipopt."""

    def _solve(self, program: Program, start: Array, max_iteration: int = _MAX_ITERATION) -> LocalSolution:
        if self.other_solver:
            return self.other_solver(program, start)
        return solve_local(program, start, self.clock, max_iteration=max_iteration, tolerance=_TOLERANCE)

    def descend(self, program: Program, start: Array) -> LocalSolution:
        """Newton steps cross corners easily, but cannot come to rest on one: then `walk` takes over."""
        if not program.has_corners:
            return self._solve(program, start)
        found = self._solve(program, start, _ACROSS_CORNERS)
        for x in () if found.converged else (found.x, start):
            if (found := self.walk(program, x)).converged:
                break
        return found

    def walk(self, program: Program, start: Array, most: int = _MOST_WALKS) -> LocalSolution:
        """Hold each curve to one piece, and move those that end on a corner to the next while that pays."""
        curves = program.curves
        piece, best = curves.piece_at(np.clip(start, program.low, program.high)[curves.column]), None
        for _ in range(most):
            found = self._solve(program.on_pieces(piece), start)
            if not found.converged or (
                best and program.objective(found.x) > program.objective(best.x) - 1e-9
            ):
                break
            best, start = found, found.x
            v, (begin, end) = start[curves.column], curves.ends(piece)
            up = (v > end - _AT_CORNER) & (end < program.high[curves.column])
            down = (v < begin + _AT_CORNER) & (begin > program.low[curves.column])
            if not (up | down).any():
                break
            piece = piece + up - (down & ~up)
        return best or found

    def least_excess(
        self, program: Program, start: Array, low: Array, high: Array, weight: Array
    ) -> LocalSolution:
        """The point that comes nearest to the program's bounds, within the wider `low` and `high`."""
        elastic, soft = program.elastic(low, high, weight)
        inside = np.clip(start, program.low, program.high)[soft]
        over = start[soft] - inside
        found = self.descend(
            elastic, np.concatenate([start, inside, np.maximum(over, 0), np.maximum(-over, 0)])
        )
        return found._replace(x=found.x[: len(start)])
