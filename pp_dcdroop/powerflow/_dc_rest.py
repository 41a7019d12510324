"""The choice among the voltages of a DC island that a whole range of them solves."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._jit import inner
from pp_dcdroop.laws import HIGH, LOW, A, B, C, Laws, flat_piece
from pp_dcdroop.powerflow._dc_layout import DcTopology
from pp_dcdroop.powerflow._dc_work import (
    FREE,
    NOISE,
    Work,
)

_OFF, _REGULATING = -2, -1
"""In `piece`, for the units that are on no flat piece."""
CONSTANT, VARYING, WANTED, COUNT, LOWEST, HIGHEST = range(6)
"""By island, in `flat`: the sum of its constant currents; the size of all that follows the voltage; the sum
and the number of its units' distances from their set points; and how far it can shift down and up."""


@inner
def rest_near_set_points(at: DcTopology, laws: Laws, work: Work, row: int, lane: int) -> None:
    """Where a whole range of voltages solves an island, move it to the point nearest its set points."""
    island, flat = work.island[:, lane], work.flat
    for u in range(len(at.unit_node)):
        k, j = at.unit_node[u], laws.first[row, u]
        on = j >= 0 and work.role[k, lane] == FREE
        work.piece[u, lane] = flat_piece(laws.pieces, j, work.v[k, lane]) if on else _OFF
        flat[int(island[k]), VARYING] = 0.0
    for u in range(len(at.unit_node)):
        if work.piece[u, lane] == _REGULATING:
            flat[int(island[at.unit_node[u]]), VARYING] = np.inf
    for u in range(len(at.unit_node)):
        if work.piece[u, lane] >= 0 and flat[int(island[at.unit_node[u]]), VARYING] == 0:
            _find_room(at, laws, work, lane)
            _shift(at, laws, work, row, lane)
            return


@inner
def _find_room(at: DcTopology, laws: Laws, work: Work, lane: int) -> None:
    """A shift changes no current only where every node's net current is constant and they sum to zero.

    The units' flat pieces are counted with the loads, which are loaded afresh for the next scenarios.
    """
    island, flat = work.island[:, lane], work.flat
    p, i, z = work.load_p[:, lane], work.load_i[:, lane], work.load_z[:, lane]
    for m in range(len(island)):
        flat[m, CONSTANT] = flat[m, VARYING] = flat[m, WANTED] = flat[m, COUNT] = 0.0
    for u in range(len(at.unit_node)):
        k, j = at.unit_node[u], int(work.piece[u, lane])
        if j >= 0:
            p[k], i[k], z[k] = p[k] - laws.pieces[j, C], i[k] - laws.pieces[j, A], z[k] - laws.pieces[j, B]
        elif j == _REGULATING:
            flat[int(island[k]), VARYING] = np.inf
    for k in range(len(island)):
        flat[int(island[k]), CONSTANT] += i[k]
        flat[int(island[k]), VARYING] += abs(p[k]) + abs(z[k]) if work.role[k, lane] == FREE else np.inf
    for m in range(len(island)):
        can_shift = abs(flat[m, CONSTANT]) + flat[m, VARYING] <= work.lane[NOISE, lane]
        flat[m, LOWEST], flat[m, HIGHEST] = (-np.inf, np.inf) if can_shift else (0.0, 0.0)


@inner
def _shift(at: DcTopology, laws: Laws, work: Work, row: int, lane: int) -> None:
    """Move each island by its units' mean distance from their set points, but none off its flat piece."""
    island, flat = work.island[:, lane], work.flat
    for u in range(len(at.unit_node)):
        v, j, m = work.v[at.unit_node[u], lane], int(work.piece[u, lane]), int(island[at.unit_node[u]])
        if j >= 0:
            if laws.rest[row, u] > 0:
                flat[m, WANTED] += laws.rest[row, u] - v
                flat[m, COUNT] += 1
            flat[m, LOWEST] = max(flat[m, LOWEST], min(laws.pieces[j, LOW] - v, 0.0))
            flat[m, HIGHEST] = min(flat[m, HIGHEST], max(laws.pieces[j, HIGH] - v, 0.0))
    for k in range(len(island)):
        m = int(island[k])
        if flat[m, COUNT] > 0:
            work.v[k, lane] += min(max(flat[m, WANTED] / flat[m, COUNT], flat[m, LOWEST]), flat[m, HIGHEST])
