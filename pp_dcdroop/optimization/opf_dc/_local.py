"""A local optimum of a program whose curves may have corners."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from functools import partial

import numpy as np

from pp_dcdroop.extend import Array, Clock, LocalSolution, solve_local
from pp_dcdroop.optimization.opf_dc._program import OpfProgram

_ACROSS_CORNERS = 50
"""The iterations that Ipopt gets on a program that is not smooth."""
_AT_CORNER = 1e-7


def ipopt(clock: Clock) -> Callable[..., LocalSolution]:
    return partial(solve_local, clock=clock, tolerance=1e-10)


def descend(program: OpfProgram, start: Array, clock: Clock) -> LocalSolution:
    """Newton steps cross corners easily, but cannot come to rest on one: then `walk` takes over."""
    solve = ipopt(clock)
    if not program.has_corners:
        return solve(program, start)
    found = solve(program, start, max_iteration=_ACROSS_CORNERS)
    for x in () if found.converged else (found.x, start):
        if (found := walk(program, x, solve)).converged:
            break
    return found


def walk(
    program: OpfProgram, start: Array, solve: Callable[..., LocalSolution], steps: int = 200
) -> LocalSolution:
    """Hold each curve to one piece, and move those that end on a corner to the next while that pays."""
    curves, v, each = program.curves, program.curves.column, np.arange(len(program.curves.row))
    piece, best = curves.piece_at(np.clip(start, program.low, program.high)[v]), None
    for _ in range(steps):
        smooth, begin, end = deepcopy(program), curves.edges[each, piece], curves.edges[each, piece + 1]
        np.maximum.at(smooth.low, v, np.minimum(begin, program.high[v]))
        np.minimum.at(smooth.high, v, np.maximum(end, smooth.low[v]))
        held = curves.coefficients[each, piece, None]
        smooth.curves = curves._replace(edges=curves.edges[:, [0, -1]], coefficients=held)
        found = solve(smooth, start)
        if not found.converged or (best and program.objective(found.x) > program.objective(best.x) - 1e-9):
            break
        best, start = found, found.x
        up = (start[v] > end - _AT_CORNER) & (end < program.high[v])
        down = (start[v] < begin + _AT_CORNER) & (begin > program.low[v])
        if not (up | down).any():
            break
        piece = piece + up - (down & ~up)
    return best or found


def least_excess(program: OpfProgram, start: Array, low: Array, high: Array, clock: Clock) -> LocalSolution:
    """The point that comes nearest to the program's bounds, within the wider `low` and `high`."""
    elastic, at = deepcopy(program), np.flatnonzero((low < program.low) | (high > program.high))
    least, most = program.low[at], program.high[at]
    elastic.low, elastic.high = low, high
    elastic.clear_objective()
    over, under = elastic.variables(len(at), 0.0), elastic.variables(len(at), 0.0)
    elastic.cost[over] = elastic.cost[under] = 1 / np.clip(np.minimum(abs(least), abs(most)), 0.1, 10.0)
    elastic.rows(least, most, (at, 1.0), (over, -1.0), (under, 1.0))
    excess = np.maximum(np.append(start[at] - most, least - start[at]), 0.0)
    found = descend(elastic, np.append(start, excess), clock)
    return found._replace(x=found.x[: len(start)])
