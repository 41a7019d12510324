"""Bound all placements on a radial feeder at once, by dynamic programming from its ends to its source.

Let `M` be the losses beyond a node times the node's squared voltage `u`. It adds up over the branches that
leave the node, and across a branch that delivers `S = P + jQ` to its far node,

    M_near >= (1 + (r P + x Q) / u_far)^2 (M_far + r |S|^2).

`S` is the load beyond, less the units' output, plus the losses `M_far / u_far`. So the least `M` of a subtree
depends only on how many units it holds and on their total size, which is put on a grid, and hardly on
`u_far`, for which a range will do. Each range is taken at its favourable end, and limits are left out.
"""

from __future__ import annotations

from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from pp_dcdroop.extend import Array, Clock
from pp_dcdroop.optimization.siting._feeder import FeederRanges, feeder_ranges
from pp_dcdroop.optimization.siting._study import SitingStudy
from pp_dcdroop.optimization.siting._tree_kernels import cross, gather, spread

_STEPS = 300
"""Grid steps to a typical size, with one scenario."""
_WIDEST = 3000
_MOST_CELLS = 2e7
"""What the tables may hold that are kept for the way back."""


class _Subtree(NamedTuple):
    """The least `M` by scenario, number of units and total size; a last row has that of the weighted sum."""

    values: Array
    number: int


class TreeBound:
    """Bounds for the designs with losses below `ceiling`."""

    def __init__(self, study: SitingStudy, feeder: FeederRanges, ceiling: float, clock: Clock) -> None:
        self._study, self._feeder, self._clock = study, feeder, clock
        self._per_mw = 1 / (study.network.base_mw * study.weights.sum())
        self._ceiling = ceiling * self._per_mw - feeder.shunt_loss
        base, periods = study.network.base_mw, len(feeder.weights)
        cells = 3 * study.network.n_nodes * (study.unit_counts[-1] + 1)
        widest = min(_WIDEST, 2 * _MOST_CELLS / cells) / sqrt(periods)
        self._step = max(study.typical_mw / base / _STEPS * sqrt(periods), feeder.most_size / widest)
        self._width = int(feeder.most_size / self._step * (1 + 1e-12)) + 1
        self._options = min(int(study.max_mw / base / self._step * (1 + 1e-12)) + 1, self._width)
        self._rows = periods + (periods > 1)
        self._tape: list[tuple[Any, ...]] = []
        self._totals: list[Array] = []

    def least(self, forced: Array, allowed: Array, count: int) -> float:
        """A bound for at most `count` units at these sites, with one at each that is `forced`."""
        feeder, self._tape, self._totals = self._feeder, [], []
        sites: dict[int, list[int]] = {}
        for site in (*forced.tolist(), *allowed.tolist()):
            sites.setdefault(int(self._study.nodes[site]), []).append(site)
        must = set(forced.tolist())
        tables: dict[int, _Subtree] = {}
        for at, (node, up) in enumerate(self._clock.watch([*feeder.branches, (-1, -1)])):
            table = tables.pop(node, None) or self._new(np.zeros((self._rows, 1, 1)), "end")
            here = sites.pop(node, []) if node >= 0 else [site for rest in sites.values() for site in rest]
            for site in here:
                table = self._add_unit(table, site, site in must, count)
            if node >= 0:
                table = self._cross(table, at)
                tables[up] = self._join(tables[up], table, count) if up in tables else table
        return (min(self._totals[-1].min(), self._ceiling) + feeder.shunt_loss) / self._per_mw

    def room(self, ceiling: float) -> Array:
        """After `least`, by candidate: positive if a design below this ceiling may have a unit there."""
        room = np.full(len(self._study.sites), -np.inf)
        # For each table still to do: the most that its `M` may be, negated.
        last, most = len(self._tape) - 1, ceiling * self._per_mw - self._feeder.shunt_loss
        needs = {last: np.full(self._totals[last].shape, -most)}
        for number in self._clock.watch(range(last, -1, -1)):
            (kind, *parts), total, need = self._tape[number], self._totals[number], needs.pop(number)
            need[~(total + need <= 0)] = np.inf
            if kind == "end":
                continue
            before = self._totals[parts[0]]
            found = needs[parts[0]] = np.full(before.shape, np.inf)
            if kind == "join":
                other = self._totals[parts[1]]
                needs[parts[1]] = np.full(other.shape, np.inf)
                gather(need, other, found)
                gather(need, before, needs[parts[1]])
            elif kind == "cross":
                live = need < np.inf
                part = np.s_[:, : len(need[0])]
                found[part][live] = (need + total)[live] / parts[1][live] - before[part][live]
            else:
                _, site, forced = parts
                reach = _window_minimum(need[1:], self._options, ahead=True)[:, : before.shape[1]]
                found[: len(reach)] = reach
                room[site] = -(found + before).min()
                if not forced:
                    np.minimum(found, need[: len(found), : before.shape[1]], out=found)
        return room

    def _new(self, values: Array, *step: Any) -> _Subtree:
        self._tape.append(step)
        self._totals.append(values[-1].copy() if self._rows > 1 else values[0])
        return _Subtree(values, len(self._tape) - 1)

    def _add_unit(self, table: _Subtree, site: int, forced: bool, count: int) -> _Subtree:
        """A unit costs nothing at its own node, whatever its size."""
        _, counts, width = table.values.shape
        kept = min(counts, count)
        values = np.full((self._rows, kept + 1, min(width + self._options - 1, self._width)), np.inf)
        values[:, 1:, :width] = table.values[:, :kept]
        values[:, 1:] = _window_minimum(values[:, 1:], self._options, ahead=False)
        if not forced:
            np.minimum(values[:, :counts, :width], table.values, out=values[:, :counts, :width])
        return self._new(values, "unit", table.number, site, forced)

    def _cross(self, table: _Subtree, at: int) -> _Subtree:
        feeder, values = self._feeder, table.values.copy()
        slope, most = np.ones(values.shape[1:]), self._ceiling * feeder.near_u[at]
        cross(values, slope, feeder.data[at], feeder.weights, feeder.availability, self._step, most)
        width = 1 + np.flatnonzero((values[-1] < np.inf).any(axis=0)).max(initial=0)
        values, slope = np.ascontiguousarray(values[:, :, :width]), slope[:, :width].copy()
        return self._new(values, "cross", table.number, slope)

    def _join(self, left: _Subtree, right: _Subtree, count: int) -> _Subtree:
        _, counts, width = np.add(left.values.shape, right.values.shape) - 1
        values = np.full((self._rows, min(counts, count + 1), min(width, self._width)), np.inf)
        for row in range(self._rows):
            spread(left.values[row], right.values[row], values[row])
        return self._new(values, "join", left.number, right.number)


def tree_bound(study: SitingStudy, ceiling: float, clock: Clock) -> TreeBound | None:
    """None if the grid is not a feeder of the kind that this bound needs."""
    feeder = None if study.curtail or study.has_droop or ceiling <= 0 else feeder_ranges(study, ceiling)
    return None if feeder is None else TreeBound(study, feeder, ceiling, clock)


def _window_minimum(values: Array, size: int, *, ahead: bool) -> Array:
    """The least of each entry and the `size - 1` that follow it or precede it."""
    origin = -(size // 2) if ahead else (size - 1) // 2
    return minimum_filter1d(values, size, mode="constant", cval=np.inf, origin=origin)
