"""A solved AC side, and the powers and currents that follow from its voltages, as `runpp` defines them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_dcdroop._arrays import nan_to_zero, plain, sum_at
from pp_dcdroop._lazy import lazy
from pp_dcdroop._types import Array
from pp_dcdroop.devices import DEVICES
from pp_dcdroop.laws import NO_CURVES, Laws, evaluate, stretches, tabulate
from pp_dcdroop.model._ac import WINDINGS, AcGrid
from pp_dcdroop.model._dc import line_rating_ka
from pp_dcdroop.model._dc_results import through_joints
from pp_dcdroop.tables import locate

_NO_Q_LIMIT = 1e9
"""What pandapower takes for a generator without limits when it shares a bus's reactive power."""

ENDS = {"line": ("from", "to"), "impedance": ("from", "to"), **WINDINGS}


class VscFlows(NamedTuple):
    """By `vsc`: the powers into its two terminals, and its DC voltage, which is NaN unless it works."""

    s: Array
    p_dc: Array
    vm_dc: Array


@dataclass
class AcState:
    """A solved `AcGrid`. Arrays have a row per scenario, and powers are complex."""

    grid: AcGrid
    v: Array
    """By node; NaN where it is not supplied."""
    island_hz: Array
    node_island: Array
    """Each node's column in `island_hz`, whose last column is NaN."""
    limited_q: Array
    """The Q of each source that has let go of its voltage at a limit, else NaN."""
    link_s: Array | None = None
    """By bus: the power that converters draw for other grids."""
    vsc: VscFlows | None = None
    known_laws: Laws | None = None
    """`laws`, if they are at hand and worth their memory."""

    @lazy
    def laws(self) -> Laws:
        return self.known_laws or tabulate(self.grid.units.parameters, NO_CURVES)

    @lazy
    def vm(self) -> Array:
        return np.sqrt(self.v.real**2 + self.v.imag**2)

    def vm_at(self, node: Array) -> Array:
        return self.vm.take(node, axis=1)

    def va_at(self, node: Array) -> Array:
        return np.angle(self.v.take(node, axis=1), deg=True)

    def hz_at(self, node: Array) -> Array:
        return self.island_hz.take(self.node_island[node], axis=1)

    @property
    def unit_levels(self) -> Array:
        """What the units' laws follow: every unit's frequency, then every unit's voltage."""
        node = self.grid.units.node
        return plain(np.concatenate([self.hz_at(node), np.abs(self.v[:, node])], axis=1))

    @lazy
    def unit_state(self) -> tuple[Array, Array, Array]:
        """For each law, its output, its slope, and whether it is at a limit."""
        return evaluate(self.laws, self.unit_levels)

    @lazy
    def unit_stretch(self) -> Array:
        return stretches(self.laws, self.unit_levels)

    @lazy
    def unit_s(self) -> Array:
        p, q = np.split(self.unit_state[0], 2, axis=1)
        return nan_to_zero(self.grid.units.ac_power(p, q, self.vm_at(self.grid.units.node))[0])

    def at_frequency(self, values: Array, node: Array, rises: Array) -> Array:
        """Complex values with their imaginary part at the node's frequency."""
        if not self.grid.options.frequency_dependent:
            return values
        return rescaled(values, self.hz_at(node) / self.grid.inputs.f_hz, rises)

    def consumed(self, table: str, shunts: bool = True) -> Array:
        """The power of each element of a table, but for what it gives as a source or passes to a DC grid."""
        grid, node = self.grid, self.grid.node(table)
        vm = self.vm_at(node)
        s = 0j * vm
        if x := grid.zip_loads.get(table):
            s += x.p_at(vm) + 1j * x.q_at(vm)
        if x := grid.constant_loads.get(table):
            s += x.p + 1j * x.q
        if shunts and (x := grid.shunt_loads.get(table)):
            s += self.at_frequency(x.p + 1j * x.q, node, x.q < 0) * vm**2
        if table in grid.units.spans:
            s -= grid.units.of(table, self.unit_s)
        if (span := grid.sources.spans.get(table)) and grid.generators.is_inner[span.start]:
            s -= grid.source_p[:, span]
        return nan_to_zero(s)

    def reported(self, table: str) -> Array:
        """All that each element consumes at its bus."""
        grid, s = self.grid, self.consumed(table)
        if span := grid.sources.spans.get(table):
            inner = grid.generators.is_inner[span.start]
            return s + self.flows[0][:, grid.network.span(table)] if inner else s - self.source_s[:, span]
        return s

    @lazy
    def flows(self) -> tuple[Array, Array]:
        """The power into the start and the end of each branch."""
        grid, joints, (start, end) = self.grid, self.grid.joints, self._flows_by_voltage
        if not len(joints):
            return start, end
        surplus = sum_at(grid.sources.node, self.source_s, grid.n_nodes) - self._need
        through = np.zeros_like(start)
        through[:, joints] = through_joints(grid.network.start[joints], grid.network.end[joints], surplus)
        return start + through, end - through

    @lazy
    def _flows_by_voltage(self) -> tuple[Array, Array]:
        """The same, but for what passes through no impedance."""
        network, on = self.grid.network, self.grid.branch_on
        near, far = self.v.take(network.start, axis=1) / network.tap, self.v.take(network.end, axis=1)
        flows = []
        with np.errstate(divide="ignore", invalid="ignore"):
            for own, other, z, shunt in (
                (near, far, network.z_from, network.shunt_from),
                (far, near, network.z_to, network.shunt_to),
            ):
                series = (own - other) / self.at_frequency(z, network.start, network.is_coil)
                series[:, self.grid.joints] = 0
                current = series + own * self.at_frequency(shunt, network.start, shunt.imag > 0)
                flows.append(nan_to_zero(np.where(on, own * current.conj(), 0)))
        return flows[0], flows[1]

    def _by_bus(self, power: Callable[[str], Array], couplings: bool) -> Array:
        """A unit behind a coupling counts with what flows into that, or without `couplings` not at all."""
        inputs = self.grid.inputs
        total = np.zeros((len(self.v), len(inputs["bus"])), complex)
        # As in runpp, a bus's power leaves out the ends of a dcline. Those of a vsc are in `link_s`.
        for table in (name for name in self.grid.elements if len(DEVICES[name].terminals) == 1):
            s = power(table)
            if table in self.grid.network.coupled:
                s = self.grid.of_couplings(table, self._flows_by_voltage[0] * couplings, s)
            total += sum_at(inputs[table][DEVICES[table].terminals[0]], s, total.shape[1])
        return total if self.link_s is None else total + self.link_s

    @lazy
    def _need(self) -> Array:
        """By node: the power that sources and branches without impedance must bring."""
        network, n, (start, end) = self.grid.network, self.grid.n_nodes, self._flows_by_voltage
        need = sum_at(network.bus_node, self._by_bus(self.consumed, couplings=False), n)
        return need + sum_at(network.start, start, n) + sum_at(network.end, end, n)

    @lazy
    def source_sharing(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """For P and for Q: what each source gives in any case, and its share of the rest at its node.

        P is shared among slacks by their weights, and Q by the sources' ranges.
        """
        grid, n, x = self.grid, self.grid.n_nodes, self.grid.generators
        node = grid.leader[grid.sources.node]
        on = grid.sources.on[0] & (self.vm_at(node) > 0) & ~x.is_inner

        def shared(base: Array, weight: Array, takes_part: Array) -> tuple[Array, Array]:
            weight = weight * takes_part
            weighted = sum_at(node, weight, n)[:, node] > 0
            weight = np.where(weighted, weight, takes_part)
            whole = sum_at(node, weight, n)[:, node]
            return np.where(takes_part & ~weighted, 0.0, base) * on, weight / np.where(whole > 0, whole, 1)

        # A distributed slack has its share in its set power already.
        weight = np.ones(on.shape) if grid.options.distributed_slack else x.slack_weight
        low, high = np.fmax(x.min_q, -_NO_Q_LIMIT), np.fmin(x.max_q, _NO_Q_LIMIT)
        holds = on & np.isnan(self.limited_q)
        alone = sum_at(node, holds, n)[:, node] == 1
        base = np.nan_to_num(np.where(holds, np.where(alone, 0.0, (low + high) / 2), self.limited_q))
        return shared(grid.source_p, weight, on & grid.is_slack), shared(base, high - low, holds)

    @lazy
    def source_s(self) -> Array:
        """What each source injects at its bus; nothing for one behind an impedance."""
        grid, n = self.grid, self.grid.n_nodes
        need, node = (
            sum_at(grid.leader, self._need, n) if len(grid.joints) else self._need,
            grid.leader[grid.sources.node],
        )
        p, q = (
            base + (total - sum_at(node, base, n))[:, node] * share
            for total, (base, share) in zip((need.real, need.imag), self.source_sharing, strict=True)
        )
        return p + 1j * q

    @lazy
    def bus_s(self) -> Array:
        total = self._by_bus(self.reported, couplings=True)
        return np.where(self.grid.inputs["bus"]["in_service"], total, complex(np.nan, np.nan))

    def terminal(self, table: str, side: str) -> tuple[Array, Array]:
        """The branch of each element's terminal on a side, and the node there."""
        network, branches = self.grid.network, self.grid.terminal_branches(table, side)
        return branches, (network.start if side in ("from", "hv") else network.end)[branches]

    def terminal_node(self, table: str, side: str) -> Array:
        return self.terminal(table, side)[1]

    def terminal_s(self, table: str, side: str) -> Array:
        return self.flows[side not in ("from", "hv")].take(self.terminal(table, side)[0], axis=1)

    def terminal_ka(self, table: str, side: str) -> Array:
        node = self.terminal_node(table, side)
        return np.abs(self.terminal_s(table, side)) / (
            self.vm_at(node) * self.grid.network.node_kv[node] * 3**0.5
        )

    def loss(self, table: str) -> Array:
        return np.sum([self.terminal_s(table, side) for side in ENDS[table]], axis=0)

    def largest_ka(self, table: str) -> Array:
        return np.maximum(self.terminal_ka(table, "from"), self.terminal_ka(table, "to"))

    def line_loading(self) -> Array:
        rating = line_rating_ka(self.grid.inputs, "line")
        return np.where(rating == 0, np.inf, 100 * self.largest_ka("line") / np.where(rating == 0, 1, rating))

    def trafo_loading(self, table: str) -> Array:
        x, shares = self.grid.inputs[table], []
        for side in WINDINGS[table]:
            rating = self.grid.rated_mva(table, side)
            if self.grid.options.trafo_loading == "current":
                shares.append(self.terminal_ka(table, side) * x[f"vn_{side}_kv"] * 3**0.5 / rating)
            else:
                shares.append(np.abs(self.terminal_s(table, side)) / rating)
        return 100 * np.max(shares, axis=0)

    def switch_flow(self, values: Array) -> Array:
        """The values of the switches that have an impedance, among NaN for the others."""
        spread = np.full((len(self.v), len(self.grid.inputs["switch"])), np.nan)
        spread[:, self.grid.network.switches] = values
        return spread

    @lazy
    def switch_ka(self) -> Array:
        inputs, switches = self.grid.inputs, self.grid.inputs["switch"]
        ka = self.switch_flow(self.largest_ka("switch"))
        on_line, on_trafo = (np.flatnonzero(switches["et"][0] == code) for code in (1, 2))
        if len(on_line):
            ka[:, on_line] = self.largest_ka("line")[
                :, locate(inputs["line"].index, switches["element"][0, on_line])
            ]
        if len(on_trafo):
            at = locate(inputs["trafo"].index, switches["element"][0, on_trafo])
            hv, lv = (self.terminal_ka("trafo", side)[:, at] for side in WINDINGS["trafo"])
            ka[:, on_trafo] = np.where(inputs["trafo"]["hv_bus"][at] == switches["bus"][on_trafo], hv, lv)
        return np.where(switches["closed"], ka, 0.0)

    def switch_loading(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return 100 * self.switch_ka / self.grid.inputs["switch"]["in_ka"]


def rescaled(values: Array, per_nominal: Array, rises: Array) -> Array:
    """Complex values whose imaginary part rises with the frequency, or else falls with it."""
    return values.real + 1j * (values.imag * np.where(rises, per_nominal, 1 / per_nominal))
