"""The DC side of a circuit in the layout of the DC kernel."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_dcdroop._arrays import plain
from pp_dcdroop._types import Array
from pp_dcdroop.model import DcGrid, Pattern, elimination_order, factor_pattern, joined


class DcTopology(NamedTuple):
    """Where everything is. A node is a bus, or several that lines of zero resistance join.

    Nodes are numbered in the order of elimination. Elements are all listed, in service or not.
    """

    pattern: Pattern
    bus_node: Array
    line_from: Array
    line_to: Array
    line_entry: Array
    """The line's entry in the pattern; -1 where it has none, being off in every scenario or within a node."""
    load_node: Array
    constant_node: Array
    source_node: Array
    unit_node: Array


class DcValues(NamedTuple):
    """The numbers, with a column per element and one row or a row per scenario; zero for what is off."""

    line_g: Array
    line_leak: Array
    """The conductance to earth at each of its ends."""
    load_size: Array
    load_p: Array
    """A load draws the current `load_size * (load_p / v + load_i + load_z * v)`."""
    load_i: Array
    load_z: Array
    constant_p: Array
    """Consumption of constant power."""
    source_v: Array
    island: Array
    """The number of each node's island."""


@dataclass(frozen=True)
class DcLayout:
    """Scenarios that agree on which buses are joined."""

    grid: DcGrid
    topology: DcTopology
    values: DcValues
    parameters: Array
    """Of the units' laws."""

    @property
    def n_nodes(self) -> int:
        return len(self.topology.pattern.start) - 1

    def take(self, rows: Array) -> DcLayout:
        """The scenarios at the given positions."""
        *values, parameters = (x[rows] if len(x) > 1 else x for x in (*self.values, self.parameters))
        grid = DcGrid(self.grid.inputs.take(rows), self.grid.options, self.grid)
        return replace(self, grid=grid, values=DcValues(*values), parameters=parameters)


def dc_layout(grid: DcGrid, like: DcLayout | None = None) -> DcLayout:
    """The ordering that was found for `like` is reused as far as it applies."""
    lines, loads, constant = grid.lines, joined(grid.zip_loads.values()), joined(grid.constant_loads.values())
    if like is not None and lines is like.grid.lines:
        topology, island = like.topology, like.values.island
    else:
        used = np.logical_or.reduce(lines.g > 0)
        fits = like is not None and np.array_equal(like.grid.lines.joints, lines.joints)
        if like is not None and fits and (like.topology.line_entry[used] >= 0).all():
            topology = like.topology
        else:
            topology = _topology(grid, used, loads.node, constant.node)
        bus = np.empty(len(topology.pattern.start) - 1, np.int64)
        bus[topology.bus_node] = grid.bus_node
        island = lines.islands.take(bus, axis=1).astype(float)
    if like is not None and (grid.banded or like.grid.banded):
        topology = topology._replace(unit_node=topology.bus_node[grid.units.node])
    zip_parts = loads.p, 1 - loads.p_z - loads.p_i, loads.p_i, loads.p_z
    values = lines.g, lines.leak, *zip_parts, constant.p, grid.sources.vm * grid.sources.on, island
    return DcLayout(grid, topology, DcValues(*map(plain, values)), grid.units.parameters)


def _topology(grid: DcGrid, used: Array, *load_buses: Array) -> DcTopology:
    start, end, leads = grid.lines.start, grid.lines.end, grid.leader == grid.bus_node
    group, n = (np.cumsum(leads) - 1)[grid.leader], int(leads.sum())
    node = elimination_order(n, group[start[used]], group[end[used]])[group]
    a, b = node[start], node[end]
    entry = np.full(len(a), -1)
    pattern, entry[used] = factor_pattern(n, a[used], b[used])
    elements = (node[buses] for buses in (*load_buses, grid.sources.node, grid.units.node))
    return DcTopology(pattern, node, a, b, entry, *elements)
