"""A local optimum of a program whose curves may have corners, by either solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pp_dcdroop.extend import Array, Run
from pp_dcdroop.optimization.opf_dc._program import Found, Program

Solver = Callable[[Program, Array, int, Callable[[], bool]], Found]

_MAX_ITERATION, _ACROSS_CORNERS = 300, 50
_AT_CORNER = 1e-7
_MOST_WALKS = 200


@dataclass(frozen=True)
class LocalSearch:
    solver: Solver
    run: Run

    def _stop(self) -> bool:
        self.run.tick()
        return self.run.expired

    def descend(self, program: Program, start: Array) -> Found:
        """Newton steps cross corners easily, but cannot come to rest on one: then `walk` takes over."""
        if not program.has_corners:
            return self.solver(program, start, _MAX_ITERATION, self._stop)
        found = self.solver(program, start, _ACROSS_CORNERS, self._stop)
        for x in () if found.converged else (found.x, start):
            if (found := self.walk(program, x)).converged:
                break
        return found

    def walk(self, program: Program, start: Array, most: int = _MOST_WALKS) -> Found:
        """Hold each curve to one piece, and move those that end on a corner to the next while that pays."""
        curves = program.curves
        piece, best = curves.piece_at(np.clip(start, program.low, program.high)[curves.column]), None
        for _ in range(most):
            found = self.solver(program.on_pieces(piece), start, _MAX_ITERATION, self._stop)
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

    def least_excess(self, program: Program, start: Array, low: Array, high: Array, weight: Array) -> Found:
        """The point that comes nearest to the program's bounds, within the wider `low` and `high`."""
        elastic, soft = program.elastic(low, high, weight)
        inside = np.clip(start, program.low, program.high)[soft]
        over = start[soft] - inside
        found = self.descend(
            elastic, np.concatenate([start, inside, np.maximum(over, 0), np.maximum(-over, 0)])
        )
        return Found(found.x[: len(start)], found.converged)
