"""The AC side of a net as arrays: powers in MW and Mvar, voltages per unit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.laws import BASE, CURRENT_DROOP, GAIN, KIND, MAX_I, MIN_I, SET, pack
from pp_dcdroop.model._dc import sum_at
from pp_dcdroop.model._graph import components
from pp_dcdroop.model._options import Options
from pp_dcdroop.model._pandapower import BRANCH_TABLES, AcNetwork
from pp_dcdroop.model._steps import look_up
from pp_dcdroop.tables import Inputs, Table, takes_part

CONSTANT_POWER = {
    "sgen": -1,
    "storage": 1,
    "motor": 1,
    "asymmetric_load": 1,
    "asymmetric_sgen": -1,
    "ward": 1,
    "xward": 1,
}
"""The tables whose power does not depend on voltage, and the sign that makes it consumption."""
SHUNTS = ("shunt", "ward", "xward")
_HOLDERS = ("ext_grid", "gen", "xward")


class Demand(NamedTuple):
    """Consumption by element: `p * (1 + p_i * (v - 1) + p_z * (v**2 - 1))`, and likewise `q`.

    All but `node` have one row or a row per scenario.
    """

    node: Array
    p: Array
    q: Array
    p_i: Array
    p_z: Array
    q_i: Array
    q_z: Array

    def at(self, v: Array) -> tuple[Array, Array]:
        """P and Q, given each element's voltage."""
        p = self.p * (1 + self.p_i * (v - 1) + self.p_z * (v * v - 1))
        return p, self.q * (1 + self.q_i * (v - 1) + self.q_z * (v * v - 1))


def constant_demand(node: Array, p: Array, q: Array) -> Demand:
    return Demand(node, p, q, *[np.zeros((1, len(node)))] * 4)


def side_by_side(parts: list[Array]) -> Array:
    """Join arrays of one row or a row per scenario by their columns."""
    rows = max(len(part) for part in parts)
    return np.concatenate([np.broadcast_to(part, (rows, part.shape[1])) for part in parts], axis=1)


def joined(demands: list[Demand]) -> Demand:
    demands = [demand for demand in demands if len(demand.node)] or demands[:1]
    nodes, *values = zip(*demands, strict=True)
    return Demand(np.concatenate(nodes), *(side_by_side(list(parts)) for parts in values))


class Holders(NamedTuple):
    """The elements that hold a node's voltage, whether in service or not: `ext_grid`, `gen`, `xward`.

    The ends of each `dcline` count as generators.
    """

    node: Array
    on: Array
    is_slack: Array
    """Under `distributed_slack`, only those on one node of each island."""
    vm: Array
    va: Array
    """In radians; it counts for slacks only."""


@dataclass(frozen=True)
class AcGrid:
    """The AC grids of a net, in scenarios that agree on which branches and voltage sources are in service."""

    inputs: Inputs
    network: AcNetwork
    options: Options
    slack_mw: Array | None = None
    """Under `distributed_slack`, by scenario and holder: its share of the island's balance."""

    @property
    def n_nodes(self) -> int:
        return len(self.network.node_kv)

    def table(self, name: str) -> Table:
        """A table of the inputs. `gen` goes on with the start of each `dcline`, then with each end."""
        return self._gens if name == "gen" and len(self.inputs["dcline"]) else self.inputs[name]

    def node(self, table: str, column: str = "bus") -> Array:
        return self.network.bus_node[self.table(table)[column]]

    def active(self, table: str) -> Array:
        """Which elements are in service, on a bus that is."""
        elements = self.table(table)
        return elements["in_service"] & self.inputs["bus"]["in_service"][:, elements["bus"]]

    @property
    def dcline_on(self) -> Array:
        return takes_part(self.inputs, "dcline")

    @cached_property
    def _gens(self) -> Table:
        gens, links = self.inputs["gen"], self.inputs["dcline"]
        sent, forward = np.abs(links["p_mw"]), links["p_mw"] > 0
        sent = np.fmin(sent, links["max_p_mw"]) if self.options.enforce_p_lims else sent
        arrives = sent * (1 - links["loss_percent"] / 100) - links["loss_mw"]
        ends = {
            "p_mw": [np.where(forward, -sent, arrives), np.where(forward, arrives, -sent)],
            "vm_pu": [links["vm_from_pu"], links["vm_to_pu"]],
            "min_q_mvar": [links["min_q_from_mvar"], links["min_q_to_mvar"]],
            "max_q_mvar": [links["max_q_from_mvar"], links["max_q_to_mvar"]],
            "in_service": [self.dcline_on] * 2,
        }
        same = {"scaling": 1.0, "slack": False, "slack_weight": 0.0, "min_p_mw": np.nan, "max_p_mw": np.nan}
        ends |= {column: [np.full((1, 2 * len(links)), value)] for column, value in same.items()}
        columns = {column: side_by_side([gens[column], *parts]) for column, parts in ends.items()}
        columns["bus"] = np.concatenate([gens["bus"], links["from_bus"], links["to_bus"]])
        return Table("gen", gens.index.append([links.index, links.index]), columns)

    @cached_property
    def branch_on(self) -> Array:
        on = self.network.usable.copy()
        for table in BRANCH_TABLES:
            if len(self.inputs[table]):
                on[self.network.span(table)] &= np.tile(
                    self.inputs[table]["in_service"][0], 3 if table == "trafo3w" else 1
                )
        return on

    @cached_property
    def island(self) -> Array:
        """The number of each node's island."""
        return components(self.n_nodes, self.network.start[self.branch_on], self.network.end[self.branch_on])

    @cached_property
    def joints(self) -> Array:
        """The branches without impedance that are in service."""
        return np.flatnonzero(self.branch_on & self.network.is_joint)

    @cached_property
    def leader(self) -> Array:
        """For each node, the first of those that `joints` join it to. They have one voltage."""
        if not len(self.joints):
            return np.arange(self.n_nodes)
        group = components(self.n_nodes, self.network.start[self.joints], self.network.end[self.joints])
        return np.unique(group, return_index=True)[1][group]

    @cached_property
    def holders(self) -> Holders:
        grids, gens, xwards = (self.table(table) for table in _HOLDERS)
        inside = self.network.end[self.network.span("xward")]
        node = np.concatenate([self.node("ext_grid"), self.node("gen"), inside])
        on = np.concatenate([self.active(table)[0] for table in _HOLDERS])
        is_slack = np.concatenate([np.ones(len(grids), bool), gens["slack"][0], np.zeros(len(xwards), bool)])
        if self.options.distributed_slack:
            first = np.full(self.n_nodes, self.n_nodes)
            np.minimum.at(first, self.island[node[on & is_slack]], self.leader[node[on & is_slack]])
            is_slack &= self.leader[node] == first[self.island[node]]
        angle = np.deg2rad(grids["va_degree"]) * self.network.has_angles
        return Holders(
            node,
            on,
            is_slack,
            side_by_side([table["vm_pu"] for table in (grids, gens, xwards)]),
            side_by_side([angle, np.zeros((1, len(gens) + len(xwards)))]),
        )

    @property
    def slack_weights(self) -> Array:
        """By scenario and holder; zero for one that is off, or in an island without a slack among them."""
        holders, island = self.holders, self.island[self.holders.node]
        counts = holders.on & np.isin(island, island[holders.on & holders.is_slack])
        return side_by_side([self.table(table)["slack_weight"] for table in _HOLDERS]) * counts

    @cached_property
    def holder_p(self) -> Array:
        """By scenario and holder: the P that it is set to give. A slack gives what is needed instead."""
        p = self._limited("gen", "p_mw", self.options.enforce_p_lims)
        grids, xwards = (np.zeros((1, len(self.inputs[table]))) for table in ("ext_grid", "xward"))
        p = side_by_side([grids, p * self.table("gen")["scaling"] * self.active("gen"), xwards])
        return p if self.slack_mw is None else p + self.slack_mw

    def _limited(self, table: str, column: str, enforce: bool) -> Array:
        elements = self.table(table)
        if not enforce:
            return elements[column]
        return np.fmin(np.fmax(elements[column], elements["min_" + column]), elements["max_" + column])

    def power(self, table: str) -> tuple[Array, Array]:
        """P and Q at nominal voltage, in the table's own sign; zero for what is out of service."""
        x, factor = self.inputs[table], self.active(table) * self.inputs[table].columns.get("scaling", 1.0)
        if table == "motor":
            p = x["pn_mech_mw"] * x["loading_percent"] / x["efficiency_percent"] * factor
            return p, np.abs(p) * np.sqrt(1 / x["cos_phi"] ** 2 - 1)
        if table == "sgen":
            p = self._limited(table, "p_mw", self.options.enforce_p_lims)
            q = self._limited(table, "q_mvar", self.options.enforce_q_lims)
        elif table.endswith("ward"):
            p, q = x["ps_mw"], x["qs_mvar"]
            if table == "xward" and self.slack_mw is not None:
                p = p - self.slack_mw[:, self.slack_mw.shape[1] - len(x) :]
        elif table.startswith("asymmetric"):
            p, q = x["p_a_mw"] + x["p_b_mw"] + x["p_c_mw"], x["q_a_mvar"] + x["q_b_mvar"] + x["q_c_mvar"]
        else:
            p, q = x["p_mw"], x["q_mvar"]
        return (p, q) if len(factor) == 1 and (factor == 1).all() else (p * factor, q * factor)

    @property
    def loads(self) -> Demand:
        table, scale = self.inputs["load"], self.options.voltage_depend_loads / 100
        shares = (table[f"const_{kind}_{part}_percent"] * scale for part in "pq" for kind in "iz")
        return Demand(self.node("load"), *self.power("load"), *shares)

    @property
    def constant(self) -> Demand:
        """Everything of constant power, with the P of each holder that is no slack."""
        given = np.flatnonzero(~self.holders.is_slack[: len(self.holders.node) - len(self.inputs["xward"])])
        p = -self.holder_p[:, given]
        parts = [constant_demand(self.holders.node[given], p, np.zeros((1, len(given))))]
        for table, sign in CONSTANT_POWER.items():
            if len(self.inputs[table]):
                parts.append(constant_demand(self.node(table), *(sign * x for x in self.power(table))))
        return joined(parts)

    def shunt_power(self, table: str) -> tuple[Array, Array]:
        """The P and Q that the impedances of a table in `SHUNTS` draw at nominal voltage and frequency."""
        x, on = self.inputs[table], self.active(table)
        if table != "shunt":
            return x["pz_mw"] * on, x["qz_mvar"] * on
        kv = self.inputs["bus"]["vn_kv"][:, x["bus"]]
        factor = on * np.where(np.isnan(x["vn_kv"]), 1.0, (kv / x["vn_kv"]) ** 2)
        p, q = x["p_mw"] * x["step"], x["q_mvar"] * x["step"]
        if x["step_dependency_table"].any():
            p, q = (
                np.where(x["step_dependency_table"], *pair)
                for pair in zip(self._steps(), (p, q), strict=True)
            )
        return p * factor, q * factor

    def _steps(self) -> Array:
        """P and Q of the shunts that look their steps up in `shunt_characteristic_table`."""
        x, name, ids = self.inputs["shunt"], "shunt_characteristic_table", "id_characteristic_table"
        found, misses = look_up(self.network.shunt_steps, name, x[ids], x["step"], ("p_mw", "q_mvar"))
        problems = [
            Problem("shunt", index, "step" if of_step else ids, text)
            for where, of_step, text in misses
            for index in x.index[(where & x["step_dependency_table"] & self.active("shunt")).any(axis=0)]
        ]
        if problems:
            raise InvalidNet(problems)
        return np.nan_to_num(found, posinf=0.0, neginf=0.0)

    @property
    def shunts(self) -> Demand:
        """Every impedance to ground that is no part of a branch. Only `p` and `q` count."""
        stars = np.flatnonzero(self.network.node_shunt)
        drawn = self.network.node_shunt[None, stars].conj()
        parts = [constant_demand(stars, drawn.real, drawn.imag)]
        parts += [constant_demand(self.node(t), *self.shunt_power(t)) for t in SHUNTS if len(self.inputs[t])]
        return joined(parts)

    @property
    def joint_shunts(self) -> Demand:
        """The charging and leakage of the `joints`."""
        network, at = self.network, self.joints
        drawn = np.append(network.shunt_from[at], network.shunt_to[at]).conj()[None]
        return constant_demand(np.append(network.start[at], network.end[at]), drawn.real, drawn.imag)

    def node_zip(self) -> tuple[Array, Array, Array]:
        """Each node's complex consumption as constant power, and parts in `v` and `v**2`.

        It counts loads, generators with a set power, and shunts, but not branches or droop units.
        """
        loads, constant, shunts, n = self.loads, self.constant, self.shunts, self.n_nodes

        def total(node: Array, p: Array, q: Array) -> Array:
            return sum_at(node, p, n) + 1j * sum_at(node, q, n)

        i = total(loads.node, loads.p * loads.p_i, loads.q * loads.q_i)
        z = total(loads.node, loads.p * loads.p_z, loads.q * loads.q_z)
        return total(*loads[:3]) - i - z + total(*constant[:3]), i, z + total(*shunts[:3])

    @property
    def parameters(self) -> Array:
        """The laws of `droop_ac`: first each unit's P over frequency, then each unit's Q over voltage."""
        x = self.inputs["droop_ac"]
        kind = CURRENT_DROOP * self.active("droop_ac")
        pairs = {
            KIND: [kind, kind],
            SET: [np.where(np.isnan(x["f_set_hz"]), self.inputs.f_hz, x["f_set_hz"]), x["vm_set_pu"]],
            GAIN: [1 / x["droop_hz_per_mw"], 1 / x["droop_pu_per_mvar"]],
            BASE: [x["p_set_mw"], x["q_set_mvar"]],
            MIN_I: [x["min_p_mw"], x["min_q_mvar"]],
            MAX_I: [x["max_p_mw"], x["max_q_mvar"]],
        }
        return pack(2 * len(x), {field: side_by_side(pair) for field, pair in pairs.items()})
