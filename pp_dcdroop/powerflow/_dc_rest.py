"""The choice among the voltages of a DC island that a whole range of them solves."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._jit import inner
from pp_dcdroop.laws import HIGH, LOW, A, B, C, Laws, flat_piece
from pp_dcdroop.model import DcTopology
from pp_dcdroop.powerflow._dc_work import (
    FREE,
    NOISE,
    Work,
)


@inner
def rest_near_set_points(at: DcTopology, laws: Laws, work: Work, row: int, lane: int) -> None:
    """Where a whole range of voltages solves an island, move it to the point nearest its set points."""
    candidates = 0
    for u in range(len(at.unit_node)):
        k, j = at.unit_node[u], laws.first[row, u]
        on = j >= 0 and work.role[k, lane] == FREE
        work.piece[u, lane] = flat_piece(laws.pieces, j, work.v[k, lane]) if on else -2
        work.step[int(work.island[k, lane]), lane] = 1
    for u in range(len(at.unit_node)):
        if work.piece[u, lane] == -1:
            work.step[int(work.island[at.unit_node[u], lane]), lane] = 0
    for u in range(len(at.unit_node)):
        candidates += (
            work.piece[u, lane] >= 0 and work.step[int(work.island[at.unit_node[u], lane]), lane] > 0
        )
    if candidates:
        _shift_flat_islands(at, laws, work, row, lane)


@inner
def _shift_flat_islands(at: DcTopology, laws: Laws, work: Work, row: int, lane: int) -> None:
    """A shift changes no current only where every node's net current is constant and they sum to zero."""
    island, noise = work.island[:, lane], work.lane[NOISE, lane]
    balance, varying = work.step[:, lane], work.shunt[:, lane]
    p, i, z = work.load_p[:, lane], work.load_i[:, lane], work.load_z[:, lane]
    for k in range(len(island)):
        balance[k] = varying[k] = 0.0
    for u in range(len(at.unit_node)):
        k, j = at.unit_node[u], int(work.piece[u, lane])
        if j >= 0:
            p[k], i[k], z[k] = p[k] - laws.pieces[j, C], i[k] - laws.pieces[j, A], z[k] - laws.pieces[j, B]
        elif j == -1:
            varying[int(island[k])] = np.inf
    for k in range(len(island)):
        balance[int(island[k])] += i[k]
        varying[int(island[k])] += abs(p[k]) + abs(z[k]) if work.role[k, lane] == FREE else np.inf
    wanted, count, lowest, highest = balance, varying, p, z
    for k in range(len(island)):
        flat = abs(balance[k]) + varying[k] <= noise
        wanted[k] = count[k] = 0.0
        lowest[k], highest[k] = (-np.inf, np.inf) if flat else (0.0, 0.0)
    for u in range(len(at.unit_node)):
        v, j, m = work.v[at.unit_node[u], lane], int(work.piece[u, lane]), int(island[at.unit_node[u]])
        if j >= 0:
            wanted[m] += laws.rest[row, u] - v
            count[m] += 1
            lowest[m] = max(lowest[m], min(laws.pieces[j, LOW] - v, 0.0))
            highest[m] = min(highest[m], max(laws.pieces[j, HIGH] - v, 0.0))
    for k in range(len(island)):
        m = int(island[k])
        if count[m] > 0:
            work.v[k, lane] += min(max(wanted[m] / count[m], lowest[m]), highest[m])
