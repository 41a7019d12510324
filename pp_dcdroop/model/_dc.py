"""The DC side of a net as arrays.

Voltages are per unit of their bus and powers in MW, whatever `sn_mva` is. A current is then in MW at
nominal voltage (kA times kV) and a conductance in MW at nominal voltage (siemens times kV squared).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.laws import Curves, dc_parameters, read_curves
from pp_dcdroop.model._graph import Pattern, components, elimination_order, factor_pattern
from pp_dcdroop.tables import Inputs


class DcTopology(NamedTuple):
    """Where everything is. A node is a bus, or several that lines of zero resistance join.

    Nodes are numbered in the order of elimination. Elements keep their table's order and are all
    listed, in service or not.
    """

    pattern: Pattern
    bus_node: Array
    line_from: Array
    line_to: Array
    line_entry: Array
    """The line's entry in the pattern; -1 where it has none, being off in every scenario or within a node."""
    load_node: Array
    sgen_node: Array
    source_node: Array
    unit_node: Array


class DcValues(NamedTuple):
    """The numbers, with a column per element and one row or a row per scenario; zero for what is off."""

    line_g: Array
    line_leak: Array
    """The conductance to ground at each of its ends."""
    load_size: Array
    load_p: Array
    """A load draws the current `load_size * (load_p / v + load_i + load_z * v)`."""
    load_i: Array
    load_z: Array
    sgen_p: Array
    source_v: Array
    island: Array
    """The number of each node's island."""


@dataclass(frozen=True)
class DcGrid:
    """The DC grids of a net, in one or more scenarios that agree on which buses are joined."""

    inputs: Inputs
    topology: DcTopology
    values: DcValues
    parameters: Array
    """Of the droop units; see `_units`."""
    curves: Curves
    joints: Array
    """Which lines have zero resistance and are in service."""

    @property
    def n_nodes(self) -> int:
        return len(self.topology.pattern.start) - 1

    def take(self, rows: Array) -> DcGrid:
        """The scenarios at the given positions."""
        *values, parameters = (x[rows] if len(x) > 1 else x for x in (*self.values, self.parameters))
        return replace(self, inputs=self.inputs.take(rows), values=DcValues(*values), parameters=parameters)

    def node_zip(self) -> tuple[Array, Array, Array]:
        """Each node's constant power, current and conductance: loads and leakage, less generators."""
        at, x, n = self.topology, self.values, self.n_nodes
        p, i, z = (sum_at(at.load_node, x.load_size * part, n) for part in (x.load_p, x.load_i, x.load_z))
        leak = sum_at(at.line_from, x.line_leak, n) + sum_at(at.line_to, x.line_leak, n)
        return p - sum_at(at.sgen_node, x.sgen_p, n), i, z + leak


def sum_at(places: Array, values: Array, n: int) -> Array:
    """Add up the columns of `values` by their places among `n`, row by row."""
    rows = len(values)
    flat = places if rows == 1 else (places + n * np.arange(rows)[:, None]).ravel()
    return np.bincount(flat, values.ravel(), rows * n).astype(float, copy=False).reshape(rows, n)


def active(inputs: Inputs, table: str, *ends: str) -> Array:
    """Which elements of a DC table are in service, on buses that are in service."""
    on, bus_on = inputs[table]["in_service"], inputs["bus_dc"]["in_service"]
    if not bus_on.all():
        for end in ends or ("bus_dc",):
            on = on & bus_on[:, inputs[table][end]]
    return on


def line_ohm(inputs: Inputs) -> Array:
    lines = inputs["line_dc"]
    return lines["r_ohm_per_km"] * lines["length_km"] / lines["parallel"] * lines.columns.get("warming", 1.0)


def line_rating_ka(inputs: Inputs) -> Array:
    """The current at which each line is loaded to 100 %; NaN for a line without a rating."""
    lines = inputs["line_dc"]
    return lines["max_i_ka"] * lines["df"] * lines["parallel"]


def joints(inputs: Inputs) -> Array:
    """Which lines join their buses into one node, by scenario."""
    return active(inputs, "line_dc", "from_bus_dc", "to_bus_dc") & (line_ohm(inputs) == 0)


def dc_grid(inputs: Inputs, like: DcGrid | None = None) -> DcGrid:
    """The arrays of checked inputs. The work done for `like` is reused as far as it applies."""
    lines = inputs["line_dc"]
    if like is not None and all(inputs[name] is like.inputs[name] for name in ("line_dc", "bus_dc")):
        topology, joined = like.topology, like.joints
        g, leak, island = like.values.line_g, like.values.line_leak, like.values.island
    else:
        on, ohm = active(inputs, "line_dc", "from_bus_dc", "to_bus_dc"), line_ohm(inputs)
        joined, conducts = on[0] & (ohm[0] == 0), on & (ohm > 0)
        kv2 = inputs["bus_dc"]["vn_kv"][0, lines["from_bus_dc"]] ** 2
        g = conducts * np.divide(kv2, ohm, out=np.zeros(ohm.shape), where=ohm > 0)
        leak = lines["g_us_per_km"] * lines["length_km"] * lines["parallel"] * (0.5e-6 * kv2)
        leak = leak * on if leak.any() else leak[:1]
        used = np.logical_or.reduce(conducts)
        fits = like is not None and np.array_equal(like.joints, joined)
        if like is not None and fits and (like.topology.line_entry[used] >= 0).all():
            topology = like.topology
        else:
            topology = _topology(inputs, joined, used)
        island = _islands(topology, conducts)

    loads, sgens = inputs["load_dc"], inputs["sgen_dc"]
    factor = loads["scaling"] * active(inputs, "load_dc")
    z, i = loads["const_z_percent"] / 100, loads["const_i_percent"] / 100
    size = loads["p_dc_mw"] if (factor == 1).all() else loads["p_dc_mw"] * factor
    sgen_p = sgens["p_mw"] * sgens["scaling"] * active(inputs, "sgen_dc")
    source_v = inputs["source_dc"]["vm_pu"] * active(inputs, "source_dc")
    values = DcValues(*map(plain, (g, leak, size, 1 - z - i, i, z, sgen_p, source_v, island)))
    curves = read_curves(inputs) if like is None else like.curves
    parameters = dc_parameters(inputs, curves, active(inputs, "droop_dc"))
    return DcGrid(inputs, topology, values, parameters, curves, joined)


def plain(values: Array) -> Array:
    """The values in the one memory layout for which the kernels are compiled."""
    return values if values.flags.c_contiguous and values.flags.writeable else np.array(values, order="C")


def _topology(inputs: Inputs, joined: Array, used: Array) -> DcTopology:
    start, end = inputs["line_dc"]["from_bus_dc"], inputs["line_dc"]["to_bus_dc"]
    group = components(len(inputs["bus_dc"]), start[joined], end[joined])
    n = int(group.max(initial=-1)) + 1
    node = elimination_order(n, group[start[used]], group[end[used]])[group]
    a, b = node[start], node[end]
    entry = np.full(len(a), -1)
    pattern, entry[used] = factor_pattern(n, a[used], b[used])
    elements = (node[inputs[name]["bus_dc"]] for name in ("load_dc", "sgen_dc", "source_dc", "droop_dc"))
    return DcTopology(pattern, node, a, b, entry, *elements)


def _islands(topology: DcTopology, conducts: Array) -> Array:
    n = len(topology.pattern.start) - 1
    always = conducts.all(axis=0)
    group = components(n, topology.line_from[always], topology.line_to[always])
    if len(conducts) == 1:
        return group[None].astype(float)
    # Only the lines that differ between the scenarios are left to join the groups.
    some = np.flatnonzero(~always & conducts.any(axis=0))
    a, b = group[topology.line_from[some]], group[topology.line_to[some]]
    size = int(group.max(initial=-1)) + 1
    return np.array([components(size, a[on], b[on]) for on in conducts[:, some]], float).take(group, axis=1)


def group_rows(table: Array) -> list[tuple[Array, Array]]:
    """Each distinct row of a table, with the positions at which it stands."""
    if len(table) == 1 or (table == table[0]).all():
        return [(table[0], np.arange(len(table)))]
    rows: dict[bytes, list[int]] = {}
    for at, row in enumerate(table):
        rows.setdefault(row.tobytes(), []).append(at)
    return [(table[positions[0]], np.array(positions)) for positions in rows.values()]
