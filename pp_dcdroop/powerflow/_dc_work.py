"""The scratch arrays of the DC kernel, and how a block of scenarios is loaded into them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop._jit import inner
from pp_dcdroop._types import Array
from pp_dcdroop.laws import Laws, ceiling, row_of
from pp_dcdroop.powerflow._dc_layout import DcTopology, DcValues
from pp_dcdroop.powerflow._factor import island_maximum
from pp_dcdroop.powerflow._lanes import (
    Lanes,
    add,
    any_lane,
    gather,
    larger,
    load,
    narrow_workspace,
    spread,
    store,
    where,
    workspace,
)

FREE, HELD, DEAD, STALLED, COLLAPSED, RUNAWAY = 1, 0, -1, -2, -3, -4
"""A node's role. A bus of an island that failed gets its role in place of a voltage."""

NOISE, BUSY, RUNNING, DOUBT, SETTLED = range(5)
"""By lane: the rounding error of a current; whether the step is not plain Newton; whether it iterates;
the error that a step's linearisation may leave; and whether that has just been iterated away."""
PINNED = -1.0
"""The `goal` of a unit that waits on its corner for a step."""


NARROW_ABOVE = 25_000
"""One scenario of more nodes than this would overflow the cache with its idle lanes. That is
worth compiling the kernel a second time, for narrow arrays."""


class Start(NamedTuple):
    """Where Newton's method starts. Each array has a row per scenario, or none."""

    foothold: Array
    """A voltage for all buses, and a unit that stays there while the rest of its island settles, or -1."""
    last: Array
    """A voltage for each bus, where that is positive."""


COLD = Start(np.zeros((0, 2)), np.zeros((0, 0)))
"""Each island picks its own start."""


class Work(NamedTuple):
    """Scratch arrays with a column per lane."""

    v: Array
    step: Array
    shunt: Array
    role: Array
    island: Array
    load_p: Array
    load_i: Array
    load_z: Array
    line: Array
    factor: Array
    goal: Array
    """By unit: where a step that was cut short would have taken it, else 0."""
    extra: Array
    """By unit: the stiffness supposed on top of its slope."""
    piece: Array
    lane: Array
    flat: Array
    """By island, for one lane at a time: see `_dc_rest`."""


def new_work(at: DcTopology, n_scenarios: int = 1) -> Work:
    nodes, entries, units = len(at.pattern.start) - 1, len(at.pattern.row), len(at.unit_node)
    by_node = narrow_workspace if n_scenarios == 1 and min(nodes, entries) > NARROW_ABOVE else workspace
    return Work(
        *by_node(*[nodes] * 8, entries, entries), *workspace(units, units, units, 5), np.empty((nodes, 6))
    )  # type: ignore[call-arg]


@inner
def set_lines(at: DcTopology, values: DcValues, work: Work, first: int) -> None:
    for e in range(len(work.line)):
        store(work.line, e, 0.0)
    for line in range(len(at.line_entry)):
        if at.line_entry[line] >= 0:
            add(work.line, at.line_entry[line], gather(values.line_g, first, line))
    for k in range(len(work.v)):
        store(work.island, k, gather(values.island, first, k))


@inner
def set_loads(at: DcTopology, values: DcValues, work: Work, first: int) -> Lanes:
    """Sum loads, generators and leakage by node. Returns the sum of their sizes."""
    total = spread(0.0)
    for k in range(len(work.v)):
        store(work.load_p, k, 0.0)
        store(work.load_i, k, 0.0)
        store(work.load_z, k, 0.0)
    for j in range(len(at.load_node)):
        size, k = gather(values.load_size, first, j), at.load_node[j]
        add(work.load_p, k, size * gather(values.load_p, first, j))
        add(work.load_i, k, size * gather(values.load_i, first, j))
        add(work.load_z, k, size * gather(values.load_z, first, j))
        total += abs(size)
    for j in range(len(at.constant_node)):
        size = gather(values.constant_p, first, j)
        add(work.load_p, at.constant_node[j], size)
        total += abs(size)
    for j in range(len(at.line_from)):
        leak = gather(values.line_leak, first, j)
        if any_lane(leak > 0):
            add(work.load_z, at.line_from[j], leak)
            add(work.load_z, at.line_to[j], leak)
    return total


@inner
def set_start(
    at: DcTopology, values: DcValues, laws: Laws, work: Work, first: int, lanes: int, start: Start
) -> None:
    """Start each island flat, at its highest source, or above the last slope of its highest unit."""
    for k in range(len(work.v)):
        store(work.v, k, 0.0)
    for j in range(len(at.source_node)):
        k = at.source_node[j]
        store(work.v, k, larger(gather(values.source_v, first, j), load(work.v, k)))
    for u in range(len(at.unit_node)):
        store(work.goal, u, 0.0)
    # A band counts only in an island that something else has given a voltage.
    for bands in (False, True):
        found = not bands
        for u in range(len(at.unit_node)):
            for lane in range(lanes):
                row, k = row_of(laws.first, first + lane), at.unit_node[u]
                j, rest = laws.first[row, u], laws.rest[row, u]
                if j >= 0 and (rest < 0) == bands and (work.v[k, lane] > 0 or not bands):
                    work.goal[u, lane], found = ceiling(laws.pieces, j, rest), True
                    work.v[k, lane] = max(work.v[k, lane], work.goal[u, lane])
        if found:
            island_maximum(at.pattern, work.island, work.v)
    # The unit that sets the start waits there for a step, in which the line losses appear.
    for u in range(len(at.unit_node)):
        highest = (load(work.goal, u) > 0) & ~(load(work.goal, u) < load(work.v, at.unit_node[u]))
        store(work.goal, u, where(highest, 0.0 if len(start.foothold) + len(start.last) else PINNED, 0.0))
    for k in range(len(work.v)):
        v = load(work.v, k)
        store(work.role, k, where(v > 0, FREE, DEAD))
        store(work.v, k, gather(start.foothold, first, 0) if len(start.foothold) else where(v > 0, v, 1.0))
    for bus in range(len(at.bus_node) if len(start.last) else 0):
        v, k = gather(start.last, first, bus), at.bus_node[bus]
        store(work.v, k, where(v > 0, v, load(work.v, k)))
    for j in range(len(at.source_node)):
        v, k = gather(values.source_v, first, j), at.source_node[j]
        store(work.role, k, where(v > 0, HELD, load(work.role, k)))
        store(work.v, k, where(v > 0, v, load(work.v, k)))
