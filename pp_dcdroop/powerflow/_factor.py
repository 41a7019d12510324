"""Sparse elimination on a fixed pattern, for a block of scenarios at once."""

from __future__ import annotations

from pp_dcdroop._jit import inner
from pp_dcdroop._types import Array
from pp_dcdroop.model._graph import Pattern
from pp_dcdroop.powerflow._lanes import Lanes, add, any_lane, larger, load, spread, store, where

LONGEST_STEP = 0.25
"""No step moves a voltage by more than this share of itself."""


@inner
def _seek(pattern: Pattern, entry: int, row: int) -> int:
    """The entry in `row` of the column that holds `entry`, at or after it."""
    while pattern.row[entry] != row:
        entry += 1
    return entry


@inner
def solve_resistive(
    pattern: Pattern, g: Array, shunt: Array, x: Array, role: Array, v: Array, noise: Lanes
) -> Lanes:
    """Turn the currents `x` into the voltage steps of a network of conductances, overwriting all three.

    `g` joins nodes and `shunt` grounds them; nodes whose `role` is not positive stay put. Each node is
    removed by a star-mesh transform, which keeps shunts apart from lines: a line of a nano-ohm then
    costs no accuracy, and an island's last pivot is exactly its total stiffness.

    A pivot that is not positive means that the state is not stable. It is raised so that the step
    follows the imbalance, as the real grid would. Returns 1 in the lanes where that happened.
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
            tipping = own + lines < -1e3 * noise
            balanced = ~(abs(rhs) > noise)
            unstable = where(soft & (tipping | ~balanced), 1.0, unstable)
            rhs = where(soft & balanced, where(tipping, noise, 0.0), rhs)
            own = where(soft, larger(larger(abs(rhs), noise) / (LONGEST_STEP * load(v, k)) - lines, 0.0), own)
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
