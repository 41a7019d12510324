"""The AC side of a circuit."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from pp_dcdroop._arrays import sum_at
from pp_dcdroop._lazy import lazy
from pp_dcdroop._types import Array
from pp_dcdroop.devices import Generator
from pp_dcdroop.model._dc import line_rating_ka
from pp_dcdroop.model._demand import Demand, demand, joined
from pp_dcdroop.model._grid import Branches, Grid, NodeDemand, islands_of, leaders_of
from pp_dcdroop.model._pandapower import BRANCH_TABLES, AcNetwork
from pp_dcdroop.tables import Inputs, Options

WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


class Generators(NamedTuple):
    """A `Generator` for each of the grid's `sources`, with an array in each field."""

    is_slack: Array
    p: Array
    va: Array
    gives_angle: Array
    min_q: Array
    max_q: Array
    keeps_q_limits: Array
    slack_weight: Array
    is_inner: Array


class AcGrid(Grid):
    """The AC grids of a circuit.

    A node is a bus, several that closed switches join, the star point of a `trafo3w`, the inside of an
    `xward` or of a unit with a coupling, or the loose end of a branch at an open switch.
    """

    buses = "bus"

    def __init__(
        self, inputs: Inputs, options: Options, network: AcNetwork, slack_mw: Array | None = None
    ) -> None:
        """Under `distributed_slack`, `slack_mw` is each source's share of its island's balance."""
        super().__init__(inputs, options)
        self.network, self.slack_mw = network, slack_mw
        self.bus_node, self.node_kv = network.bus_node, network.node_kv

    def node(self, table: str) -> Array:
        """The node of each element of a device's table: that of its bus, or the one behind its coupling."""
        node = super().node(table)
        if (coupled := self.network.coupled.get(table)) is not None:
            node[coupled] = self.network.end[self.network.spans[table]]
        return node

    def of_couplings(self, table: str, values: Array, others: Array | float = 0.0) -> Array:
        """By element: the value of its coupling among `values` by branch, and without a coupling `others`."""
        found = np.zeros((*values.shape[:-1], len(self.inputs[table])), values.dtype) + others
        found[..., self.network.coupled.get(table, [])] = values[..., self.network.span(table)]
        return found

    @property
    def _inner_nodes(self) -> dict[str, Array]:
        return {
            name: self.network.end[self.network.span(name)] for name in BRANCH_TABLES if name in self.elements
        }

    @lazy
    def _branches_on(self) -> Array:
        used = [table for table in BRANCH_TABLES if len(self.inputs[table])]
        rows = max((len(self.inputs[table]["in_service"]) for table in used), default=1)
        on = np.repeat(self.network.usable[None], rows, axis=0)
        for table in used:
            flags = self.inputs[table]["in_service"]
            on[:, self.network.span(table)] &= np.tile(flags, 3) if table == "trafo3w" else flags
        return on[:1] if rows > 1 and (on == on[0]).all() else on

    @lazy
    def islands(self) -> Array:
        return islands_of(self.n_nodes, self.network.start, self.network.end, self._branches_on)

    @lazy
    def branches(self) -> Branches:
        inputs, x = self.inputs, self.network
        ka = np.full((2, inputs.n_scenarios, len(x.start)), np.nan)
        allowed = np.ones(ka.shape[1:])
        ka[:, :, x.span("line")] = line_rating_ka(inputs, "line")
        allowed[:, x.span("line")] = inputs["line"]["max_loading_percent"] / 100
        for table, sides in WINDINGS.items():
            for side in sides if len(inputs[table]) else ():
                at = self.terminal_branches(table, side)
                ka[int(side != "hv")][:, at] = self.rated_mva(table, side) / (
                    sqrt(3) * inputs[table][f"vn_{side}_kv"]
                )
                allowed[:, at] = inputs[table]["max_loading_percent"] / 100
        rating = ka * sqrt(3) * x.node_kv[np.stack([x.start, x.end])][:, None]
        values = (part[None] for part in (x.z_from, x.z_to, x.shunt_from, x.shunt_to))
        return Branches(x.spans, x.start, x.end, x.tap, self._branches_on, *values, rating, allowed)  # type: ignore[call-arg]

    def rated_mva(self, table: str, side: str) -> Array:
        x = self.inputs[table]
        return x["sn_mva"] * x["parallel"] * x["df"] if table == "trafo" else x[f"sn_{side}_mva"]

    def terminal_branches(self, table: str, side: str) -> Array:
        """The branch of each element's terminal on a side. "from" and "hv" are its start."""
        span = self.network.span(table)
        branches = np.arange(span.start, span.stop)
        return branches.reshape(3, -1)[WINDINGS[table].index(side)] if table == "trafo3w" else branches

    def node_demand(self, tables: Collection[str] | None = None) -> NodeDemand:
        """With all tables, the set powers of generators and the iron losses on star points count too."""
        power, current, impedance = super().node_demand(tables)
        if tables is None:
            power = power + sum_at(self._set_powers.node, self._set_powers.p, self.n_nodes)
            impedance = impedance + self.network.node_shunt.conj()
        return NodeDemand(power, current, impedance)

    @lazy
    def generators(self) -> Generators:
        """By source, what it gives and how it shares."""
        parts: dict[str, Generator] = {d.name: read(x) for d, x, read in self.having("generator")}

        def field(k: int, default: Any) -> Array:
            values = [(parts[name][k], span) for name, span in self.sources.spans.items()]
            rows = max((len(value) for value, _ in values if isinstance(value, np.ndarray)), default=1)
            whole = np.empty((rows, len(self.sources.node)), type(default))
            for value, span in values:
                whole[:, span] = value
            return whole[0] if isinstance(default, bool) else whole

        return Generators(*(field(k, x) for k, x in enumerate(Generator._field_defaults.values())))

    @lazy
    def source_bus_node(self) -> Array:
        """Where each source's power enters: its node, or the bus of one that lies behind an impedance."""
        nodes = [self.node(name) for name in self.sources.spans]
        return np.concatenate(nodes) if nodes else self.sources.node

    def source_name(self, position: int) -> tuple[str, Hashable]:
        table, span = next(
            (table, span) for table, span in self.sources.spans.items() if position < span.stop
        )
        return table, self.inputs[table].index[(position - span.start) % len(self.inputs[table])]

    # What follows is for scenarios that agree on which branches and sources are in service.

    @property
    def branch_on(self) -> Array:
        return self._branches_on[0]

    @property
    def island(self) -> Array:
        return self.islands[0]

    @lazy
    def joints(self) -> Array:
        """The branches without impedance that are in service."""
        return np.flatnonzero(self.branch_on & self.network.is_joint)

    @lazy
    def leader(self) -> Array:
        return leaders_of(self.n_nodes, self.network.start[self.joints], self.network.end[self.joints])

    @lazy
    def is_slack(self) -> Array:
        """By source, in service or not. Under `distributed_slack`, only those on one node of each island."""
        node, is_slack = self.sources.node, self.generators.is_slack
        if not self.options.distributed_slack:
            return is_slack
        first, running = np.full(self.n_nodes, self.n_nodes), node[self.sources.on[0] & is_slack]
        np.minimum.at(first, self.island[running], self.leader[running])
        return is_slack & (self.leader[node] == first[self.island[node]])

    @property
    def slack_nodes(self) -> Array:
        return self.sources.node[self.sources.on[0] & self.is_slack]

    @property
    def slack_weights(self) -> Array:
        """By scenario and source; zero for one that is off, or in an island without a slack among them."""
        counts = self.sources.on[0] & np.isin(self.island[self.sources.node], self.island[self.slack_nodes])
        return self.generators.slack_weight * counts

    @lazy
    def source_p(self) -> Array:
        """By scenario and source: the P that it is set to give. A slack gives what is needed instead."""
        return self.generators.p if self.slack_mw is None else self.generators.p + self.slack_mw

    @lazy
    def _set_powers(self) -> Demand:
        given = np.flatnonzero(~self.is_slack)
        return demand(self.source_bus_node[given], -self.source_p[:, given])

    @property
    def loads(self) -> Demand:
        return joined(self.zip_loads.values())

    @property
    def constant(self) -> Demand:
        """Everything of constant power, with the P of each source that is no slack."""
        return joined([self._set_powers, *self.constant_loads.values()])

    @property
    def shunts(self) -> Demand:
        """Every impedance to earth that is no part of a branch. Only `p` and `q` count."""
        stars = np.flatnonzero(self.network.node_shunt)
        drawn = self.network.node_shunt[None, stars].conj()
        return joined([demand(stars, drawn.real, drawn.imag), *self.shunt_loads.values()])

    @property
    def joint_shunts(self) -> Demand:
        """The charging and leakage of the `joints`."""
        network, at = self.network, self.joints
        drawn = np.append(network.shunt_from[at], network.shunt_to[at]).conj()[None]
        return demand(np.append(network.start[at], network.end[at]), drawn.real, drawn.imag)
