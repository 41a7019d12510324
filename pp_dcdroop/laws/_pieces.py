"""The droop laws: their one definition, and the table of smooth pieces that solvers work with.

Every law and limit gives a current `a + b v + c / v` over some range of the voltage `v`. A unit is a
run of such pieces that meet at its corners. The AC laws are current droops in this sense, of P over
frequency and of Q over voltage.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop._jit import compiled, inner
from pp_dcdroop._types import Array
from pp_dcdroop.laws._parameters import (
    BASE,
    CURVE,
    CURVED,
    DC_BAND,
    DEADBAND,
    GAIN,
    KIND,
    KV,
    MAX_I,
    MAX_P,
    MIN_I,
    MIN_P,
    OFF,
    POWER_DROOP,
    SET,
    SHARE_I,
    SHARE_P,
    SHARE_Z,
    ZERO,
    Curves,
)

LOW, HIGH, A, B, C, LIMITED = range(6)
"""A piece: its range of voltage, its coefficients, and whether it is a limit."""

FLAT, SLOPED, LIMIT = range(3)

MOST_PIECES = 31
"""Of a straight law: its 3 stretches meet each of 4 limits at most twice, and these cross 4 times."""

ROUNDING = 2e-15
"""The relative error that a few operations leave."""
AT_CORNER = 1e-9
"""A unit this near to the voltage at which it reaches a limit is reported as at that limit."""


class Laws(NamedTuple):
    """Units as pieces. `first` and `rest` have a column per unit, and one row or a row per scenario."""

    pieces: Array
    first: Array
    """The unit's piece at the lowest voltages; -1 for a unit that is off."""
    rest: Array
    """Its set point; negative for a band, which has none and gives no island its voltage."""


def tabulate(parameters: Array, curves: Curves) -> Laws:
    """The pieces of each unit in each scenario."""
    return Laws(*_tabulate(parameters, curves))


@inner
def row_of(values: Array, scenario: int) -> int:
    """A scenario's row in an array that may have one row for all."""
    return min(scenario, len(values) - 1)


@inner
def _unlimited(unit: Array, curves: Curves, v: float) -> tuple[float, float, float, float]:
    """The law without its limits just above `v`: `a`, `b`, `c`, and the voltage up to which they hold."""
    if unit[KIND] == CURVED:
        curve = int(unit[CURVE])
        point, end = curves.start[curve], curves.start[curve + 1]
        is_power = curves.is_power[curve]
        scale = 1.0 if is_power else unit[KV]
        shift = unit[SET] - 1
        while point < end and curves.vm[point] + shift <= v:
            point += 1
        left, right = max(point - 1, curves.start[curve]), min(point, end - 1)
        rise, run = curves.value[right] - curves.value[left], curves.vm[right] - curves.vm[left]
        slope = scale * rise / run if right > left else 0.0
        level = scale * curves.value[left] - slope * (curves.vm[left] + shift)
        until = curves.vm[point] + shift if point < end else np.inf
    else:
        is_power = unit[KIND] == POWER_DROOP
        below, above = unit[SET] - unit[DEADBAND], unit[SET] + unit[DEADBAND]
        if v < below:
            level, slope, until = unit[BASE] + unit[GAIN] * below, -unit[GAIN], below
        elif v < above:
            level, slope, until = unit[BASE], 0.0, above
        else:
            level, slope, until = unit[BASE] + unit[GAIN] * above, -unit[GAIN], np.inf
    return (slope, 0.0, level, until) if is_power else (level, slope, 0.0, until)


@inner
def _limit(unit: Array, field: int) -> tuple[float, float]:
    """A limit's `a` and `c`."""
    return (unit[field], 0.0) if field <= MAX_I else (0.0, unit[field])


@inner
def law(unit: Array, curves: Curves, v: float) -> tuple[float, float, float, bool]:
    """A unit's `a`, `b` and `c` at `v`, and whether they are those of a limit.

    Where a lower and an upper limit contradict each other, the upper one holds.
    """
    a, b, c, _ = _unlimited(unit, curves, v)
    limited = False
    for field in (MIN_I, MIN_P, MAX_I, MAX_P):
        bound_a, bound_c = _limit(unit, field)
        over = (a + b * v + c / v) - (bound_a + bound_c / v)
        if over >= 0 if field in (MAX_I, MAX_P) else over <= 0:
            a, b, c, limited = bound_a, 0.0, bound_c, True
    return a, b, c, limited


@inner
def _next_zero(a: float, b: float, c: float, after: float, until: float) -> float:
    """The first zero of `a + b v + c / v` beyond `after`, or `until` if that comes earlier."""
    half = -0.5 * (a + np.copysign(np.sqrt(a * a - 4 * b * c), a))
    for zero in (half / b, c / half):
        if after * (1 + ROUNDING) < zero < until:
            until = zero
    return until


@inner
def next_corner(unit: Array, curves: Curves, v: float) -> float:
    """The lowest voltage above `v` at which the law may change pieces."""
    a, b, c, until = _unlimited(unit, curves, v)
    for field in range(MIN_I, MAX_P + 1):
        if abs(unit[field]) < np.inf:
            bound_a, bound_c = _limit(unit, field)
            until = _next_zero(a - bound_a, b, c - bound_c, v, until)
    for current in (MIN_I, MAX_I):
        for power in (MIN_P, MAX_P):
            if v * (1 + ROUNDING) < unit[power] / unit[current] < until:
                until = unit[power] / unit[current]
    return until


@inner
def _write_band(unit: Array, pieces: Array, n: int) -> None:
    """Its two ends count as limits, whatever a load's own slope is."""
    at, zero, size = unit[SET], unit[ZERO], unit[BASE]
    if unit[KIND] == DC_BAND:
        full = size * unit[SHARE_I], size * unit[SHARE_Z], size * unit[SHARE_P]
        slope = (full[2] + at * (full[0] + at * full[1])) / (at - zero)
        falling = slope, 0.0, -slope * zero
    else:
        full, slope = (size, 0.0, 0.0), size / (at - zero)
        falling = -slope * zero, slope, 0.0
    none, edges = (0.0, 0.0, 0.0), (0.0, min(at, zero), max(at, zero), np.inf)
    for k, terms in enumerate((none, falling, full) if zero < at else (full, falling, none)):
        pieces[n + k, LOW], pieces[n + k, HIGH], pieces[n + k, LIMITED] = edges[k], edges[k + 1], k != 1
        pieces[n + k, A], pieces[n + k, B], pieces[n + k, C] = terms


@inner
def set_point(unit: Array) -> float:
    return -1.0 if unit[KIND] >= DC_BAND else unit[SET]


@inner
def write_pieces(unit: Array, curves: Curves, pieces: Array, n: int) -> int:
    """Write one unit's pieces from row `n` on, and return the next free row."""
    if unit[KIND] >= DC_BAND:
        _write_band(unit, pieces, n)
        return n + 3
    low = 0.0
    while low < np.inf:
        high = next_corner(unit, curves, low)
        a, b, c, limited = law(unit, curves, min(0.5 * (low + high), 2 * low + 1))
        if low == 0 or (a, b, c) != (pieces[n - 1, A], pieces[n - 1, B], pieces[n - 1, C]):
            pieces[n, LOW], pieces[n, LIMITED] = low, limited
            pieces[n, A], pieces[n, B], pieces[n, C] = a, b, c
            n += 1
        pieces[n - 1, HIGH] = low = high
    return n


@inner
def are_alike(unit: Array, other: Array) -> bool:
    for field in range(len(unit)):
        if unit[field] != other[field] and not (np.isnan(unit[field]) and np.isnan(other[field])):
            return False
    return True


@compiled
def _tabulate(parameters: Array, curves: Curves) -> tuple[Array, Array, Array]:
    first, rest = np.full(parameters.shape[:2], -1), np.empty(parameters.shape[:2])
    most = MOST_PIECES * (1 + len(curves.vm))
    pieces = np.empty((3 * first.size + most, LIMITED + 1))
    n = 0
    for row in range(len(parameters)):
        for u in range(parameters.shape[1]):
            rest[row, u] = set_point(parameters[row, u])
            if row and are_alike(parameters[row, u], parameters[row - 1, u]):
                first[row, u] = first[row - 1, u]
            elif parameters[row, u, KIND] != OFF:
                if n + most > len(pieces):
                    pieces = np.concatenate((pieces, pieces))
                first[row, u] = n
                n = write_pieces(parameters[row, u], curves, pieces, n)
    return pieces[:n], first, rest


@inner
def current(pieces: Array, j: int, v: float) -> float:
    return pieces[j, A] + pieces[j, B] * v + pieces[j, C] / v


@inner
def stiffness(pieces: Array, j: int, v: float) -> float:
    """How fast the current falls as the voltage rises."""
    return pieces[j, C] / (v * v) - pieces[j, B]


@inner
def magnitude(pieces: Array, j: int, v: float) -> float:
    """The size of the terms of the current, to which its rounding error is proportional."""
    return abs(pieces[j, A]) + abs(pieces[j, B] * v) + abs(pieces[j, C] / v)


@inner
def piece_at(pieces: Array, first: int, v: float) -> int:
    """The piece that holds at `v`; on a corner, the stiffer of the two."""
    j = first
    while v > pieces[j, HIGH] * (1 + ROUNDING):
        j += 1
    on_corner = v >= pieces[j, HIGH] * (1 - ROUNDING)
    return j + 1 if on_corner and stiffness(pieces, j + 1, v) > stiffness(pieces, j, v) else j


@inner
def regulates(pieces: Array, j: int) -> bool:
    """Whether a piece is a sloped part of the law, not a limit, a deadband or a plateau."""
    return not pieces[j, LIMITED] and (pieces[j, B] != 0 or pieces[j, A] * pieces[j, C] != 0)


@inner
def flat_piece(pieces: Array, first: int, v: float) -> int:
    """The piece at `v`, or within rounding of it, on which the unit does not regulate; else -1."""
    for near in (v, v * (1 + 1e-12), v * (1 - 1e-12)):
        j = piece_at(pieces, first, near)
        if not regulates(pieces, j):
            return j
    return -1


@inner
def top(pieces: Array, first: int, rest: float) -> float:
    """The voltage nearest the set point on the highest piece that regulates."""
    v, j = rest, first
    while True:
        if regulates(pieces, j):
            v = min(max(rest, pieces[j, LOW]), pieces[j, HIGH])
        if pieces[j, HIGH] == np.inf:
            return v
        j += 1


@inner
def ceiling(pieces: Array, first: int, rest: float) -> float:
    """Just above where the unit stops regulating, if it does so within reason; else its `top`."""
    v = top(pieces, first, rest)
    j = piece_at(pieces, first, v)
    return pieces[j, HIGH] * (1 + 1e-9) if regulates(pieces, j) and pieces[j, HIGH] < 1.5 * v else v


@inner
def look_ahead(
    pieces: Array, j: int, v: float, goal: float, extra: float, floor: float
) -> tuple[float, float, float]:
    """Follow a unit from `v`, on piece `j`, to `goal`, supposing it `extra` stiffer than that piece.

    Returns the share of the way over which the unit resists no more than supposed; the least `extra`
    for which that is the whole way; and how much more it resists at `goal` than piece `j` would.
    Currents below `floor` count as rounding.
    """
    share, needed, deviation = 1.0, 0.0, 0.0
    way = 1 if goal > v else -1
    side = HIGH if way > 0 else LOW
    k, before, jump = j, 0.0, 0.0
    while way * (goal - pieces[k, side]) > 0:
        near = pieces[k, side]
        k += way
        far = min(goal, pieces[k, HIGH]) if way > 0 else max(goal, pieces[k, LOW])
        # Two corners within rounding of each other leave a tiny jump, which is no resistance.
        jump += current(pieces, k, near) - current(pieces, k - way, near)
        resists = way * (current(pieces, j, far) - current(pieces, k, far) + jump)
        noise = floor + ROUNDING * (magnitude(pieces, j, far) + magnitude(pieces, k, far))
        deviation = resists if abs(resists) > noise else 0.0
        if resists > noise and far != v:
            needed = max(needed, resists / abs(far - v))
        spare, excess = max(extra * abs(near - v) - before, 0.0), resists - extra * abs(far - v)
        if excess > noise and share == 1.0:
            share = max((near + (far - near) * spare / (spare + excess) - v) / (goal - v), 0.0)
        before = resists
    return share, needed, deviation


@inner
def softening_corner(pieces: Array, j: int, v: float, goal: float) -> float:
    """The first corner on the way from `v`, on piece `j`, to `goal` at which the unit softens; else 0."""
    way, side = (1, HIGH) if goal > v else (-1, LOW)
    while way * (goal - pieces[j, side]) > 0:
        corner = pieces[j, side]
        if stiffness(pieces, j + way, corner) < stiffness(pieces, j, corner):
            return corner
        j += way
    return 0.0


@compiled
def footholds(laws: Laws, wanted: Array, most: int) -> Array:
    """By place and scenario: a voltage on a piece that regulates, and its unit; the highest first.

    Of the units that are `wanted` in a scenario, at most so many pieces are taken, evenly. Then come zeros.
    """
    starts = np.zeros((most, len(wanted), 2))
    for s in range(len(wanted)):
        row, found = row_of(laws.first, s), []
        for u in range(laws.first.shape[1]):
            j = laws.first[row, u] if wanted[s, u] else -1
            while j >= 0:
                low, high = laws.pieces[j, LOW], laws.pieces[j, HIGH]
                if regulates(laws.pieces, j):
                    inset = min(0.5 * (high - low), 0.01)
                    found.append((min(max(laws.rest[row, u], low + inset), high - inset), u))
                    for k in range(len(found) - 1, 0, -1):
                        if found[k] > found[k - 1]:
                            found[k], found[k - 1] = found[k - 1], found[k]
                j = j + 1 if high < np.inf else -1
        for place, k in enumerate(range(0, len(found), max(-(-len(found) // most), 1))):
            starts[place, s, 0], starts[place, s, 1] = found[k]
    return starts


@compiled
def evaluate(laws: Laws, v: Array) -> tuple[Array, Array, Array]:
    """Each unit's current, its slope over voltage, and whether it is at a limit, by scenario and unit.

    A unit that is off, or whose voltage is NaN, gives nothing.
    """
    flow, slope, limited = np.zeros(v.shape), np.zeros(v.shape), np.zeros(v.shape, np.bool_)
    for s in range(v.shape[0]):
        for u in range(v.shape[1]):
            first, x = laws.first[row_of(laws.first, s), u], v[s, u]
            if first >= 0 and x > 0:
                j = piece_at(laws.pieces, first, x)
                flow[s, u], slope[s, u] = current(laws.pieces, j, x), -stiffness(laws.pieces, j, x)
                for near in (x, x - AT_CORNER, x + AT_CORNER):
                    limited[s, u] |= laws.pieces[piece_at(laws.pieces, first, near), LIMITED] > 0
    return flow, slope, limited


@compiled
def stretches(laws: Laws, v: Array) -> Array:
    """By scenario and unit: whether the piece that `evaluate` uses is `FLAT`, `SLOPED` or a `LIMIT`."""
    found = np.full(v.shape, LIMIT)
    for s in range(v.shape[0]):
        for u in range(v.shape[1]):
            first = laws.first[row_of(laws.first, s), u]
            if first >= 0 and v[s, u] > 0:
                j = piece_at(laws.pieces, first, v[s, u])
                if not laws.pieces[j, LIMITED]:
                    found[s, u] = SLOPED if regulates(laws.pieces, j) else FLAT
    return found


@compiled
def flat_range(laws: Laws, v: Array) -> tuple[Array, Array]:
    """How far down and up each unit's variable can move from `v` without the unit regulating."""
    down, up = np.full(v.shape, -np.inf), np.full(v.shape, np.inf)
    for s in range(v.shape[0]):
        for u in range(v.shape[1]):
            first = laws.first[row_of(laws.first, s), u]
            if first >= 0 and v[s, u] > 0:
                j = flat_piece(laws.pieces, first, v[s, u])
                down[s, u] = min(laws.pieces[j, LOW] - v[s, u], 0.0) if j >= 0 else 0.0
                up[s, u] = max(laws.pieces[j, HIGH] - v[s, u], 0.0) if j >= 0 else 0.0
    return down, up
