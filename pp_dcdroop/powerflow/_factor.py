"""Sparse elimination on a fixed pattern, for a block of scenarios at once."""

from __future__ import annotations

from pp_dcdroop._jit import inner
from pp_dcdroop._types import Array
from pp_dcdroop.model import Pattern
from pp_dcdroop.powerflow._lanes import Lanes, add, any_lane, larger, load, spread, store, where
from pp_dcdroop.powerflow._system import WATCH_SIGN

LONGEST_STEP = 0.25
"""No step moves a voltage by more than this share of itself."""
LOWEST_PU, HIGHEST_PU = 1e-4, 100.0
"""An island that leaves this range has collapsed or run away."""


@inner
def _seek(pattern: Pattern, entry: int, row: int) -> int:
    """The entry in `row` of the column that holds `entry`, at or after it."""
    while pattern.row[entry] != row:
        entry += 1
    return entry


@inner
def _firm(soft: Lanes, pivot: Lanes, rhs: Lanes, size: Lanes, noise: Lanes, unstable: Lanes) -> Lanes:
    """Replace the pivots that are not positive, which mean that the state is not stable.

    The new pivot makes a long step that follows the imbalance, as the real grid would. A state that is
    neutral and in balance stays. Returns the pivot, the right-hand side and the updated `unstable`.
    """
    tipping, balanced = pivot < -1e3 * noise, ~(abs(rhs) > noise)
    rhs = where(soft & balanced, where(tipping, noise, 0.0), rhs)
    pivot = where(soft, larger(abs(rhs), noise) / (LONGEST_STEP * size), pivot)
    return pivot, rhs, where(soft & (tipping | ~balanced), 1.0, unstable)


@inner
def solve_resistive(
    pattern: Pattern, g: Array, shunt: Array, x: Array, role: Array, v: Array, noise: Lanes
) -> Lanes:
    """Turn the currents `x` into the voltage steps of a network of conductances, overwriting all three.

    `g` joins nodes and `shunt` grounds them; nodes whose `role` is not positive stay put. Each node is
    removed by a star-mesh transform, which keeps shunts apart from lines: a line of a nano-ohm then
    costs no accuracy, and an island's last pivot is exactly its total stiffness.

    Returns 1 in the lanes whose state is not stable.
    """
    unstable = spread(0.0)
    n = len(pattern.start) - 1
    for k in range(n):
        begin, end = pattern.start[k], pattern.start[k + 1]
        lines = spread(0.0)
        for e in range(begin, end):
            lines += load(g, e)
        free, own, rhs = load(role, k) > 0, load(shunt, k), load(x, k)
        soft = free & ~(own + lines > noise)
        if any_lane(soft):
            pivot, rhs, unstable = _firm(soft, own + lines, rhs, load(v, k), noise, unstable)
            own = where(soft, larger(pivot - lines, 0.0), own)
        inverse = where(free, 1 / (own + lines), 0.0)
        grounded, step = where(free, own * inverse, 1.0), where(free, rhs * inverse, 0.0)
        store(x, k, step)
        for e in range(begin, end):
            j, line = pattern.row[e], load(g, e)
            add(shunt, j, line * grounded)
            add(x, j, line * step)
            weight = line * inverse
            store(g, e, weight)
            fill = pattern.start[j]
            for other in range(e + 1, end):
                fill = _seek(pattern, fill, pattern.row[other])
                add(g, fill, weight * load(g, other))
    for k in range(n - 1, -1, -1):
        step = load(x, k)
        for e in range(pattern.start[k], pattern.start[k + 1]):
            step += load(g, e) * load(x, pattern.row[e])
        store(x, k, step)
    return unstable


@inner
def _block(matrix: Array, at: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return load(matrix, at), load(matrix, at + 1), load(matrix, at + 2), load(matrix, at + 3)


@inner
def _subtract_product(matrix: Array, at: int, x: tuple, y: tuple) -> None:
    add(matrix, at, -(x[0] * y[0] + x[1] * y[2]))
    add(matrix, at + 1, -(x[0] * y[1] + x[1] * y[3]))
    add(matrix, at + 2, -(x[2] * y[0] + x[3] * y[2]))
    add(matrix, at + 3, -(x[2] * y[1] + x[3] * y[3]))


@inner
def solve_blocks(pattern: Pattern, matrix: Array, x: Array, watch: Array, size: Array, noise: Lanes) -> Lanes:
    """Turn the mismatches `x` into the steps of a matrix of 2 by 2 blocks, overwriting both.

    `matrix` holds four rows per block: the diagonal blocks, then for each entry of the pattern the
    block below the diagonal and the one above. `watch` is that of `Wiring`.
    Returns 1 in the lanes whose state is not stable.
    """
    unstable = spread(0.0)
    n = len(pattern.start) - 1
    for k in range(n):
        if watch[k] >= 0:
            unstable = _firm_block(matrix, x, k, watch[k], load(size, k), noise, unstable)
        a, b, c, d = _block(matrix, 4 * k)
        scale = 1 / (a * d - b * c)
        if watch[k] == WATCH_SIGN:
            unstable = where(scale < 0, 1.0, unstable)
        a, b, c, d = d * scale, -b * scale, -c * scale, a * scale
        first, second = load(x, 2 * k), load(x, 2 * k + 1)
        first, second = a * first + b * second, c * first + d * second
        store(x, 2 * k, first)
        store(x, 2 * k + 1, second)
        begin, end = pattern.start[k], pattern.start[k + 1]
        for e in range(begin, end):
            at = 4 * n + 8 * e + 4
            above = _block(matrix, at)
            store(matrix, at, a * above[0] + b * above[2])
            store(matrix, at + 1, a * above[1] + b * above[3])
            store(matrix, at + 2, c * above[0] + d * above[2])
            store(matrix, at + 3, c * above[1] + d * above[3])
        for e in range(begin, end):
            j, below, above = pattern.row[e], _block(matrix, 4 * n + 8 * e), _block(matrix, 4 * n + 8 * e + 4)
            add(x, 2 * j, -(below[0] * first + below[1] * second))
            add(x, 2 * j + 1, -(below[2] * first + below[3] * second))
            _subtract_product(matrix, 4 * j, below, above)
            fill = pattern.start[j]
            for other in range(e + 1, end):
                fill = _seek(pattern, fill, pattern.row[other])
                _subtract_product(matrix, 4 * n + 8 * fill, _block(matrix, 4 * n + 8 * other), above)
                _subtract_product(matrix, 4 * n + 8 * fill + 4, below, _block(matrix, 4 * n + 8 * other + 4))
    for k in range(n - 1, -1, -1):
        first, second = load(x, 2 * k), load(x, 2 * k + 1)
        for e in range(pattern.start[k], pattern.start[k + 1]):
            j, above = pattern.row[e], _block(matrix, 4 * n + 8 * e + 4)
            first -= above[0] * load(x, 2 * j) + above[1] * load(x, 2 * j + 1)
            second -= above[2] * load(x, 2 * j) + above[3] * load(x, 2 * j + 1)
        store(x, 2 * k, first)
        store(x, 2 * k + 1, second)
    return unstable


@inner
def _firm_block(
    matrix: Array, x: Array, k: int, element: int, size: Lanes, noise: Lanes, unstable: Lanes
) -> Lanes:
    """Make sure of the pivot that `element` has once the block's other row and column are eliminated."""
    at, row = 4 * k, 2 * k + element // 2
    ratio = load(matrix, at + (element ^ 1)) / load(matrix, at + (element ^ 3))
    pivot = load(matrix, at + element) - ratio * load(matrix, at + (element ^ 2))
    soft = ~(pivot > noise)
    if any_lane(soft):
        rhs = load(x, row) - ratio * load(x, row ^ 1)
        new_pivot, new_rhs, unstable = _firm(soft, pivot, rhs, size, noise, unstable)
        add(matrix, at + element, new_pivot - pivot)
        add(x, row, new_rhs - rhs)
    return unstable


@inner
def island_maximum(pattern: Pattern, island: Array, x: Array) -> None:
    """Give each node the largest `x` of its island, whose number `island` holds lane by lane."""
    n = len(pattern.start) - 1
    for k in range(n):
        for e in range(pattern.start[k], pattern.start[k + 1]):
            _raise(island, x, pattern.row[e], k)
    for k in range(n - 1, -1, -1):
        for e in range(pattern.start[k], pattern.start[k + 1]):
            _raise(island, x, k, pattern.row[e])


@inner
def _raise(island: Array, x: Array, node: int, other: int) -> None:
    together = abs(load(island, node) - load(island, other)) < 0.5
    store(x, node, where(together, larger(load(x, other), load(x, node)), load(x, node)))
