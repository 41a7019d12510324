"""The exact equations of a circuit, AC and DC together, with their sparse Jacobian.

The kernels solve these same equations in their own layout, and are tested against them. Per scenario:

    unknown                        equation
    each node's voltage            its P balances; or a source holds its voltage (DC) or its angle (AC)
    each AC node's angle           its Q balances; or a source holds its voltage
    each island's frequency        its reference angle is 0; or the frequency is nominal
    each island's shared slack     its slack's angle is held; or there is no such power
    each vsc's P, Q and DC power   its losses balance, and each side follows its control mode

A DC grid is an AC grid without angles and Q. Nodes are those of the AC side, followed by the DC buses. Those
that no impedance separates have one voltage and one balance, and a node without supply stays at 1 pu.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from pp_dcdroop._arrays import sum_at
from pp_dcdroop._lazy import lazy
from pp_dcdroop._types import Array
from pp_dcdroop.devices import AC_REACTIVE, AC_SLACK, DC_VOLTAGE, vsc_balance, vsc_resistances
from pp_dcdroop.laws import LIMIT, evaluate, shifted, stretches, supply_draws, tabulate
from pp_dcdroop.model._ac_results import AcState, rescaled
from pp_dcdroop.model._circuit import Circuit
from pp_dcdroop.model._dc_results import DcState
from pp_dcdroop.model._demand import Demand, joined
from pp_dcdroop.model._supply import supply_node


class Term(NamedTuple):
    """A quantity by scenario and element, with its slope over some unknowns, given by their columns."""

    value: Array
    slopes: list[tuple[Array, Array]]

    def times(self, factor: Array | float) -> Term:
        return Term(self.value * factor, [(column, slope * factor) for column, slope in self.slopes])

    def change(self, dx: Array) -> Array:
        """By direction, scenario and element, given the same for the unknowns."""
        return sum((dx[..., column] * slope for column, slope in self.slopes), np.zeros((*dx.shape[:2], 1)))


class Terms(NamedTuple):
    """All powers at one point."""

    injections: list[tuple[Array, Term]]
    """Nodes, and the complex power into them; all but that of the sources which hold a voltage."""
    ends: dict[str, tuple[Term, Term]]
    """By side: the power into the start and the end of each branch, but for what passes no impedance."""
    outputs: dict[str, Term]
    """By side: what each unit's laws give."""
    supply_factor: Array
    """By DC unit: what its supply gives for each further MW of its output."""
    losses: Term
    """By `vsc`: its losses less the powers into it."""


class Equations:
    """The equations of scenarios that are wired alike. `x` has a row per scenario, and so has the residual.

    The solved state decides which generators are at a limit of Q, and the shares of a distributed slack.
    """

    x: Array
    """The solved state."""

    def __init__(self, circuit: Circuit, dc: DcState, ac: AcState | None, failed: Array) -> None:
        self.circuit, self.dc, self.ac, self.failed = circuit, dc, ac, failed
        self.ac_grid = circuit.ac if ac is None else ac.grid
        self.n_ac, self.n = circuit.ac.n_nodes, circuit.ac.n_nodes + circuit.dc.n_nodes
        island = circuit.ac.island if self.n_ac else np.zeros(0, np.int64)
        sizes = [self.n, self.n_ac, *[island.max(initial=-1) + 1] * 2, *[len(circuit.inputs["vsc"])] * 3]
        self.size = int(sum(sizes))
        self.vm, self.va, self._f, self._shared, *self._vsc = np.split(
            np.arange(self.size), np.cumsum(sizes)[:-1]
        )
        self.f = self._f[island]
        """Like `vm` and `va`, the column of each node's unknown."""
        self.leader = np.append(circuit.ac.leader, self.n_ac + circuit.dc.leader)
        self.x = self._solved_point()

    def _solved_point(self) -> Array:
        x, ac = np.zeros((len(self.failed), self.size)), self.ac
        x[:, self.n_ac : self.n], x[:, self._f] = self.dc.vm, self.circuit.inputs.f_hz
        if ac is not None and self.n_ac:
            x[:, : self.n_ac], x[:, self.va] = ac.vm, np.angle(ac.v)
            x[:, self.f] = np.nan_to_num(ac.hz_at(np.arange(self.n_ac)), nan=self.circuit.inputs.f_hz)
            if ac.vsc is not None:
                x[:, np.concatenate(self._vsc)] = np.hstack([ac.vsc.s.real, ac.vsc.s.imag, ac.vsc.p_dc])
        self.live = (x[:, self.vm] > 0) & ~self.failed[:, None]
        x[:, self.vm] = np.where(self.live, x[:, self.vm], 1.0)
        return np.nan_to_num(x)

    def residual(self, x: Array) -> Array:
        """In MW and Mvar for a balance, else in the unit of what is held."""
        rows = self._rows
        sums = self.equation_sums(self._stacked(self.terms(x), lambda term: term.value[None]))[0]
        own, other = (np.take_along_axis(x, columns, axis=1) for columns in (rows.held, rows.equal_to))
        return np.where(rows.held >= 0, own - np.where(rows.equal_to >= 0, other, rows.value), sums)

    def jacobian(self, x: Array, terms: Terms | None = None) -> csc_array:
        """The derivative of the flattened residual over the flattened `x`: a block for each scenario."""
        rows, terms = self._rows, terms or self.terms(x)
        entries: list[tuple[Array, Array, Array]] = []
        for row, term, part in self._balances(terms):
            entries += [(rows.goes_to[:, row], column, part(slope)) for column, slope in term.slopes]
        each = np.arange(self.size)
        entries += [(np.where(rows.held >= 0, each, -1), rows.held, np.ones(1))]
        entries += [(np.where(rows.equal_to >= 0, each, -1), rows.equal_to, -np.ones(1))]
        row, column, value = (
            np.hstack([np.broadcast_to(entry[k], entry[0].shape) for entry in entries]) for k in range(3)
        )
        first, kept = self.size * np.arange(len(x))[:, None], (row >= 0) & (value != 0)
        return csc_array((value[kept], ((row + first)[kept], (column + first)[kept])), (x.size, x.size))

    def _balances(self, terms: Terms) -> Iterator[tuple[Array, Term, Any]]:
        """The rows that each term enters, and the part of it that does."""
        for node, term in terms.injections:
            yield node, term, np.real
            if (is_ac := node < self.n_ac).any():
                yield np.where(is_ac, self.n + node, self.size), term, np.imag
        yield self._vsc[0], terms.losses, np.real

    def _stacked(self, terms: Terms, measure: Any) -> Array:
        """By direction, scenario and row: the sum of some measure of the terms, before nodes are joined."""
        parts = [add_at(row, part(measure(term)), self.size + 1) for row, term, part in self._balances(terms)]
        return sum(parts[1:], parts[0])

    def equation_sums(self, by_row: Array) -> Array:
        """Sums by node, or `vsc`, gathered into the equations that they enter."""
        goes_to = self._rows.goes_to % (self.size + 1) + (self.size + 1) * np.arange(len(self.x))[:, None]
        flat = sum_at(goes_to.ravel(), by_row.reshape(len(by_row), -1), goes_to.size)
        return flat.reshape(by_row.shape)[..., :-1]

    def terms(self, x: Array) -> Terms:
        ac, dc, n_ac = self.ac_grid, self.circuit.dc, self.n_ac
        injections: list[tuple[Array, Term]] = []
        ends, outputs = {}, {}
        factor, losses = np.ones((1, len(dc.units))), Term(np.zeros((len(x), 0)), [])
        if n_ac:
            ends["bus"], outputs["bus"] = self._ac_branches(x), self._ac_units(x)
            injections += self._ac_injections(x, ends["bus"], outputs["bus"])
        if dc.n_nodes:
            ends["bus_dc"], outputs["bus_dc"] = self._dc_lines(x), self._dc_units(x)
            loads = joined([*dc.zip_loads.values(), *dc.constant_loads.values()])
            injections += [
                (n_ac + at, term.times(-1)) for at, term in zip(dc.lines[:2], ends["bus_dc"], strict=True)
            ]
            injections += [
                (n_ac + dc.units.node, outputs["bus_dc"]),
                _load(loads._replace(node=n_ac + loads.node), x),
            ]
            if (linked := dc.is_linked & self._works).any():
                output, supply = outputs["bus_dc"], dc.supply
                drawn, factor = supply_draws(output.value, supply.efficiency, supply.quadratic) * linked
                drawn = drawn + (supply.no_load + 1j * supply.q) * linked
                injections.append(
                    (np.maximum(supply_node(ac, dc), 0), output.times(-factor)._replace(value=-drawn))
                )
            else:
                factor = 0 * factor
        if "vsc" in ac.elements:
            (p, q, p_dc), v, v_dc, one = self._vsc, ac.node("vsc"), n_ac + dc.node("vsc"), np.ones(1)
            injections.append((v, Term(-x[:, p] - 1j * x[:, q], [(p, -one), (q, -1j * one)])))
            injections.append((v_dc, Term(-x[:, p_dc], [(p_dc, -one)])))
            columns = p, q, p_dc, v, v_dc
            balance: Any = getattr(vsc_balance, "py_func", vsc_balance)
            value, *slopes = balance(
                *(x[:, column] for column in columns), *vsc_resistances(ac.elements["vsc"])
            )
            losses = Term(value, list(zip(columns, slopes, strict=True)))
        return Terms(injections, ends, outputs, factor, losses)

    @lazy
    def _works(self) -> Array:
        """By DC unit: False where its supply side is dead."""
        return self.circuit.live.unit if self.circuit.has_converters else np.ones(1, bool)

    def _dc_lines(self, x: Array) -> tuple[Term, Term]:
        lines = self.circuit.dc.lines
        ends = self.n_ac + lines.start, self.n_ac + lines.end

        def into(own: Array, other: Array) -> Term:
            v = x[:, own]
            i = lines.g * (v - x[:, other]) + lines.leak * v
            return Term(v * i, [(own, i + v * (lines.g + lines.leak)), (other, -v * lines.g)])

        return into(*ends), into(*ends[::-1])

    def _dc_units(self, x: Array) -> Term:
        dc = self.circuit.dc
        node, per_hz, parameters = self.n_ac + dc.units.node, dc.supply.mw_per_hz, dc.units.parameters
        if interlinks := per_hz.any():
            f = self.f[self.circuit.ac.bus_node[dc.supply.bus]]
            parameters = shifted(parameters, per_hz * (x[:, f] - dc.supply.f_set_hz))
        laws, v = tabulate(parameters, dc.units.curves), x.take(node, axis=1)
        i, slope, _ = evaluate(laws, v)
        slopes = [(node, i + v * slope)]
        if interlinks:
            slopes.append((f, per_hz * (stretches(laws, v) != LIMIT)))
        return Term(v * i, slopes).times(self._works)

    def _ac_units(self, x: Array) -> Term:
        assert self.ac is not None
        node = self.ac_grid.units.node
        output, slope, _ = evaluate(self.ac.laws, x.take(np.append(self.f[node], node), axis=1))
        (p, q), (by_f, by_v) = np.split(output, 2, axis=1), np.split(slope, 2, axis=1)
        s, factor, own = self.ac_grid.units.ac_power(p, q, x[:, node])
        return Term(s, [(self.f[node], by_f * factor), (node, 1j * by_v + own)])

    def _ac_branches(self, x: Array) -> tuple[Term, Term]:
        """`cross` is the part of an end's power that holds the other voltage. The slopes follow from it."""
        grid = self.ac_grid
        network, on, v = grid.network, grid.branch_on, x[:, : self.n_ac] * np.exp(1j * x[:, self.va])
        conducts, f = on & ~network.is_joint, self.f[network.start]
        tap, follows = np.where(on, network.tap, 1), grid.options.frequency_dependent

        def into(a: Array, b: Array, own: Array, other: Array, z: Array, shunt: Array) -> Term:
            z, shunt = np.where(conducts, z, 1), np.where(on, shunt, 0)
            if follows:
                per_nominal = x[:, f] / grid.inputs.f_hz
                z, shunt = (
                    rescaled(z, per_nominal, network.is_coil),
                    rescaled(shunt, per_nominal, shunt.imag > 0),
                )
            y = conducts / z
            series, cross = own * ((own - other) * y).conj(), -own * (other * y).conj()
            s = series + x[:, a] ** 2 * (abs(tap) ** -2 if a is network.start else 1) * shunt.conj()
            slopes = [
                (a, (2 * s - cross) / x[:, a]),
                (b, cross / x[:, b]),
                (self.va[a], 1j * cross),
                (self.va[b], -1j * cross),
            ]
            if follows:
                rise = np.where(network.is_coil, z.imag, -z.imag)
                slopes.append(
                    (f, 1j * (series * y.conj() * rise - abs(own) ** 2 * abs(shunt.imag)) / x[:, f])
                )
            return Term(s, slopes)

        a, b = network.start, network.end
        near, far = v[:, a] / tap, v[:, b]
        return into(a, b, near, far, network.z_from, network.shunt_from), into(
            b, a, far, near, network.z_to, network.shunt_to
        )

    def _ac_injections(self, x: Array, ends: tuple[Term, Term], units: Term) -> Iterator[tuple[Array, Term]]:
        assert self.ac is not None
        grid = self.ac_grid
        yield from (
            (at, end.times(-1)) for at, end in zip((grid.network.start, grid.network.end), ends, strict=True)
        )
        yield grid.units.node, units
        yield _load(joined([grid.loads, grid.constant]), x)
        if len((shunts := grid.shunts).node):
            s, v, f, slopes = shunts.p + 1j * shunts.q, x[:, shunts.node], self.f[shunts.node], []
            if grid.options.frequency_dependent:
                s = rescaled(s, x[:, f] / grid.inputs.f_hz, shunts.q < 0)
                slopes.append((f, 1j * np.abs(s.imag) * v * v / x[:, f]))
            yield shunts.node, Term(-s * v * v, [(shunts.node, -2 * s * v), *slopes])
        if not np.isnan(self.ac.limited_q).all():
            yield grid.sources.node, Term(1j * np.nan_to_num(self.ac.limited_q), [])
        if grid.options.distributed_slack:
            island, weights = grid.island[grid.sources.node], grid.slack_weights
            whole, shared = sum_at(island, weights, grid.n_nodes)[:, island], self._shared[island]
            share = weights / np.where(whole > 0, whole, 1)
            own = grid.source_p * (grid.is_slack & grid.sources.on[0])
            yield grid.source_bus_node, Term(own + share * x[:, shared], [(shared, share)])

    @lazy
    def _rows(self) -> _Rows:
        rows, n_ac, dc = _Rows(*self.x.shape), self.n_ac, self.circuit.dc
        rows.goes_to[:, : self.n], rows.goes_to[:, self.va] = self.leader, self.va[self.leader[:n_ac]]
        follows = np.flatnonzero(self.leader != self.vm)
        rows.hold(follows, follows, equal_to=self.leader[follows])
        follows = follows[follows < n_ac]
        rows.hold(self.va[follows], self.va[follows], equal_to=self.va[self.leader[follows]])
        held = self.leader[n_ac + dc.sources.node]
        rows.hold(held, held, dc.sources.vm, dc.sources.on)
        if n_ac:
            self._hold_ac(rows)
        if "vsc" in self.ac_grid.elements:
            self._hold_converters(rows)
        dead = np.zeros(self.x.shape, bool) | self.failed[:, None]
        dead[:, self.vm], dead[:, self.va] = ~self.live, ~self.live[:, :n_ac]
        rows.hold(np.arange(self.size), np.arange(self.size), self.x, dead)
        rows.goes_to[np.take_along_axis(rows.held, rows.goes_to % self.size, axis=1) >= 0] = -1
        return rows

    def _hold_ac(self, rows: _Rows) -> None:
        assert self.ac is not None
        grid, generators = self.ac_grid, self.ac_grid.generators
        node, on = grid.leader[grid.sources.node], grid.sources.on[0]
        rows.hold(self.va[node], node, grid.sources.vm, on & np.isnan(self.ac.limited_q))
        rows.hold(self._f, self._f, grid.inputs.f_hz)
        rows.hold(self._shared, self._shared)
        angle_row = self._shared[grid.island[node]] if grid.options.distributed_slack else node
        # A source without an angle of its own has that of an external grid on its node, or else zero.
        for given in (True, generators.gives_angle):
            rows.hold(
                angle_row, self.va[node], generators.va * grid.network.has_angles, on & grid.is_slack & given
            )
        slacks = grid.slack_nodes
        if vsc := grid.elements.get("vsc"):
            slacks = np.append(
                slacks, grid.node("vsc")[self.circuit.live.vsc & (vsc["control_mode_ac"][0] == AC_SLACK)]
            )
        forming = grid.units.node[grid.units.on[0] & grid.units.forms_grid]
        forming = forming[~np.isin(grid.island[forming], grid.island[slacks])]
        reference = forming[np.unique(grid.island[forming], return_index=True)[1]]
        rows.hold(self.f[reference], self.va[reference])

    def _hold_converters(self, rows: _Rows) -> None:
        """Converters that hold the same thing at one node carry equal powers."""
        vsc, works, (p, q, p_dc) = self.ac_grid.elements["vsc"], self.circuit.live.vsc, self._vsc
        ac_mode, dc_mode = vsc["control_mode_ac"][0], vsc["control_mode_dc"][0]
        ac, dc = self.leader[self.ac_grid.node("vsc")], self.leader[self.n_ac + vsc["bus_dc"]]
        rows.hold(q, q, vsc["control_value_ac"] * works)
        rows.hold(p_dc, p_dc, vsc["control_value_dc"] * works)
        rows.hold(p, p, where=~works)
        for row, power, unknown, value, holds in (
            (q, q, ac, vsc["control_value_ac"], ac_mode != AC_REACTIVE),
            (p_dc, p_dc, dc, vsc["control_value_dc"], dc_mode == DC_VOLTAGE),
            (p_dc, p, self.va[ac], np.zeros((1, len(p))), ac_mode == AC_SLACK),
        ):
            at = np.flatnonzero(holds & works)
            _, first, group = np.unique(unknown[at], return_index=True, return_inverse=True)
            rows.hold(row[at], power[at], equal_to=power[at[first[group]]])
            rows.hold(row[at[first]], unknown[at[first]], value[:, at[first]])


class _Rows:
    """By scenario and row: which equation stands there.

    A row with `held` at -1 is a balance. Any other says that the unknown `held` equals the unknown
    `equal_to` or, where that is -1, `value`.
    """

    def __init__(self, n_scenarios: int, size: int) -> None:
        self.held, self.equal_to = np.full((2, n_scenarios, size), -1)
        self.value = np.zeros((n_scenarios, size))
        self.goes_to = np.tile(np.append(np.arange(size), -1), (n_scenarios, 1))
        """The equation that each balance enters, or -1. A last column stands for the Q of DC nodes."""

    def hold(
        self,
        row: Array,
        unknown: Array,
        value: Array | float = 0.0,
        where: Array | bool = True,
        equal_to: Array | int = -1,
    ) -> None:
        if len(row):
            shape = len(self.held), len(row)
            scenario, k = np.nonzero(np.broadcast_to(where, shape))
            for field, given in ((self.held, unknown), (self.equal_to, equal_to), (self.value, value)):
                field[scenario, row[k]] = np.broadcast_to(given, shape)[scenario, k]


def _load(loads: Demand, x: Array) -> tuple[Array, Term]:
    v = x[:, loads.node]
    slope = loads.p * (loads.p_i + 2 * v * loads.p_z) + 1j * loads.q * (loads.q_i + 2 * v * loads.q_z)
    return loads.node, Term(-loads.p_at(v) - 1j * loads.q_at(v), [(loads.node, -slope)])


def add_at(places: Array, values: Array, n: int) -> Array:
    """`sum_at` for values by direction, scenario and element."""
    values = np.broadcast_to(values, (*values.shape[:2], len(places)))
    return sum_at(places, values.reshape(len(values) * values.shape[1], -1), n).reshape(*values.shape[:2], n)
