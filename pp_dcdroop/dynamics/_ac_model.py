"""The AC grids with droop inverters, linearised at their power flow: `inertia * dy/dt = matrix @ y`.

Voltages and currents are complex, in a frame that turns with the island's frequency `w`:

    0       = the currents into it                        at each node that no ext_grid holds
    L di/dt = v_from / tap - v_to - (R + j w L) i         in each branch, coupling and lagging load

Each unit has its own frame, at the angle `d` to that one. There it makes `v` and gives `i_o`:

    dd/dt      = w_unit - w,    w_unit = -2 pi droop_hz_per_mw P,    E = -droop_pu_per_mvar Q
    tau dS/dt  = v conj(i_o) - S,    S = P + j Q
    v          = E, or with inner loops:
    i_ref      = feedforward i_o + j w0 C v + kp_v (E - v) + ki_v integral(E - v)
    L di_l/dt  = j w0 L i_l + kp_i (i_ref - i_l) + ki_i integral(i_ref - i_l) - v - (R + j w_unit L) i_l
    C dv/dt    = i_l - i_o - j w_unit C v

Without an ext_grid, `w` is such that the units' mean angle stays, which removes the mode of the common angle.
As in the power flow, all is per unit on 1 MVA. Arrays have a column per element, and one row or a row per
scenario.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from pp_dcdroop._arrays import side_by_side, sum_at
from pp_dcdroop._lazy import lazy
from pp_dcdroop._types import Array
from pp_dcdroop.devices import DEVICES, INNER_LOOPS
from pp_dcdroop.model import AcState, components, rescaled

_HELD = -2
"""In the place of a complex unknown that is none."""
_LEAST_POWER_FACTOR = 0.05
"""A load below it is a coil with hardly a loss. As a series branch it would add a mode that never decays."""


class Block(NamedTuple):
    """A part of the model that nothing joins to the rest, with a droop unit in it."""

    unknowns: Array
    entries: Array
    rows: Array
    columns: Array


class _Matrix:
    """Collects unknowns, each with its equation. A complex one is its real part, followed by the other."""

    def __init__(self, n_scenarios: int) -> None:
        self.size, self._n = 0, n_scenarios
        self.inertia: list[Array] = []
        self.entries: list[tuple[Array, Array, Array]] = []

    def real(self, count: int, inertia: Array | float = 0.0) -> Array:
        self.inertia.append(np.zeros((self._n, count)) + inertia)
        self.size += count
        return np.arange(self.size - count, self.size)

    def complex(self, count: int, inertia: Array | float = 0.0) -> Array:
        return self.real(2 * count, np.repeat(inertia, 2, axis=-1) if np.ndim(inertia) else inertia)[::2]

    def add(self, row: Array, column: Array, factor: Any) -> None:
        """A real equation gains `factor` times a real unknown."""
        self.entries.append((row, column, np.zeros((self._n, len(row))) + factor))

    def add_real_part(self, row: Array, column: Array, factor: Any) -> None:
        """A real equation gains the real part of `factor` times a complex unknown."""
        self.add(row, column, np.real(factor))
        self.add(row, column + 1, -np.imag(factor))

    def add_of_real(self, row: Array, column: Array, factor: Any) -> None:
        """A complex equation gains `factor` times a real unknown."""
        self.add(row, column, np.real(factor))
        self.add(row + 1, column, np.imag(factor))

    def add_complex(self, row: Array, column: Array, factor: Any) -> None:
        """A complex equation gains `factor` times a complex unknown."""
        self.add_real_part(row, column, factor)
        self.add_real_part(row + 1, column, -1j * factor)


class Linearised:
    """The model of scenarios that are wired alike, and have passed `require_model`."""

    def __init__(self, state: AcState) -> None:
        self._state, self._grid = state, state.grid
        grid, self._m = state.grid, _Matrix(len(state.v))
        self._v, self._w0 = np.where(np.isnan(state.v), 1, state.v), 2 * np.pi * grid.inputs.f_hz
        self._speed = np.nan_to_num(state.hz_at(np.arange(grid.n_nodes)) / grid.inputs.f_hz, nan=1.0)
        """By node: the frequency over the nominal one."""
        self.units = np.flatnonzero(grid.elements["droop_ac"].on[0] & _lit(state)[grid.node("droop_ac")])
        """The row positions of those that run."""
        self._owners: list[tuple[Array, Array, float]] = []
        """Unknowns, the node or unit that each is credited to, and the share that is. Units follow nodes."""

        moves = grid.leader == np.arange(grid.n_nodes)
        moves[grid.leader[grid.sources.node[grid.sources.on[0]]]] = False
        self._node = np.full(grid.n_nodes, _HELD)
        self._node[moves] = self._m.complex(int(moves.sum()))
        self._node = self._node[grid.leader]
        free = np.setdiff1d(grid.island[grid.node("droop_ac")[self.units]], grid.island[grid.slack_nodes])
        self._frame = np.full(grid.n_nodes, -1)
        self._frame[free] = self._m.real(len(free))
        self._frame = self._frame[grid.island]

        static = self._add_branches()
        drawn, given = self._add_loads()
        static += drawn.conj() / np.abs(self._v) ** 2
        # A negative conductance is a generator.
        given -= np.minimum(static.real, 0) * np.abs(self._v) ** 2
        static.real = np.maximum(static.real, 0)
        # Beside a winding's negative reactance, even an iron loss would give a false mode that grows.
        star = grid.network.span("trafo3w")
        ends = np.append(grid.network.start[star], grid.network.end[star])
        static[:, np.setdiff1d(ends[np.tile(grid.network.z_from[star].imag < 0, 2)], grid.bus_node)] = 0
        self._m.add_complex(self._node, self._node, -static)
        self._add_units()
        self._first_follower = sum(len(row) for row, _, _ in self._m.entries)
        self.has_followers = np.asarray(given.any(axis=1))
        if self.has_followers.any():
            # A current I that turns with its voltage changes by j I Im(dv / v).
            turned = 1j * (given / self._v).conj()
            self._m.add_real_part(self._node, self._node, -1j * turned.real / self._v)
            self._m.add_real_part(self._node + 1, self._node, -1j * turned.imag / self._v)

        self.size, self.inertia = self._m.size, np.hstack(self._m.inertia)
        self._m.add(np.arange(self.size), np.arange(self.size), 0.0)
        self._rows, self._columns, self._values = (np.hstack(x) for x in zip(*self._m.entries, strict=True))

    def _series(self, start: Array, z: Array, henry: Array, current: Array, ratio: Array) -> Array:
        """Impedances that start at `ratio` times the voltages of some nodes. Returns their currents."""
        m, node, i = self._m, self._node[start], self._m.complex(len(start), henry)
        m.add_complex(i, i, -z)
        m.add_complex(i, node, ratio)
        m.add_complex(node, i, -ratio.conj())
        m.add_of_real(i, self._frame[start], -1j * henry * current)
        return i

    def _add_branches(self) -> Array:
        """Returns, by node, the admittance of their charging and magnetising."""
        state, grid, x, n = self._state, self._grid, self._grid.network, self._grid.n_nodes
        at = np.flatnonzero(grid.branch_on & ~x.is_joint & _lit(state)[x.start])
        start, end, tap, z, is_coil = x.start[at], x.end[at], x.tap[at], x.z_from[at], x.is_coil[at]
        solved_z = np.nan_to_num(state.at_frequency(z, start, is_coil), nan=1.0)
        current = (self._v[:, start] / tap - self._v[:, end]) / solved_z
        henry = z.imag * is_coil / self._w0
        i = self._series(start, rescaled(z, self._speed[:, start], is_coil), henry, current, 1 / tap)
        self._m.add_complex(i, self._node[end], -1)
        self._m.add_complex(self._node[end], i, 1)
        unit = np.full(n, -1)
        unit[grid.node("droop_ac")[self.units]] = n + self.units
        self._credit(i, np.where(self._node[start] < 0, end, start), 0.5)
        self._credit(i, np.where(self._node[end] < 0, start, end), 0.5)
        self._credit(i[unit[end] >= 0], unit[end][unit[end] >= 0])

        on = np.flatnonzero(grid.branch_on)
        node = np.append(x.start[on], x.end[on])
        shunt = np.append(x.shunt_from[on] / np.abs(x.tap[on]) ** 2, x.shunt_to[on])
        return sum_at(node, rescaled(shunt, self._speed[:, node], shunt.imag > 0), n)

    def _add_loads(self) -> tuple[Array, Array]:
        """Returns, by node, the power that static admittances draw, and that which followers give."""
        state, grid, n = self._state, self._grid, self._grid.n_nodes
        shunts, tables = grid.shunts, list(grid.full_loads)
        s = rescaled(shunts.p + 1j * shunts.q, self._speed[:, shunts.node], shunts.q < 0)
        static = sum_at(shunts.node, s * np.abs(self._v[:, shunts.node]) ** 2, n)
        if not tables:
            return static, 0 * static
        node = np.concatenate([grid.node(table) for table in tables])
        s = side_by_side([state.consumed(table, shunts=False) for table in tables])
        generates = [np.full(len(grid.inputs[t]), DEVICES[t].sign < 0 or t == "storage") for t in tables]
        follows = np.concatenate(generates) | (s.real < 0)
        lags = ~follows & (s.imag > 0) & (s.real > _LEAST_POWER_FACTOR * np.abs(s))
        at = np.flatnonzero(lags.any(axis=0))
        v, series = self._v[:, node[at]], lags[:, at]
        z = np.abs(v) ** 2 / np.where(series, s[:, at], 1).conj()
        henry = z.imag / (self._w0 * self._speed[:, node[at]])
        # In a scenario in which one of them does not lag, its branch is a resistor that touches no node.
        self._credit(self._series(node[at], z, henry, v / z, 1.0 * series), node[at])
        static += sum_at(node, s * ~(follows | lags), n)
        return static, sum_at(node, -s * follows, n)

    def _add_units(self) -> None:
        m, grid, n, rows = self._m, self._grid, len(self.units), self._grid.inputs["droop_ac"]
        node = grid.node("droop_ac")[self.units]
        e = np.abs(self._v[:, node])
        turn, s = self._v[:, node] / e, grid.units.of("droop_ac", self._state.unit_s)[:, self.units]
        i_o, q_gain = s.conj() / e, rows["droop_pu_per_mvar"][:, self.units]
        p_gain = 2 * np.pi * rows["droop_hz_per_mw"][:, self.units]
        self._tau = rows["tau_s"][0, self.units]
        self._angle, self._power, out = m.real(n, 1.0), m.complex(n, self._tau), m.complex(n)
        angle, power, frame = self._angle, self._power, self._frame[node]
        has_loops = rows.uses(INNER_LOOPS[0])[0, self.units]
        farad = np.where(has_loops, 1e-6 * rows["filter_c_uf"][0, self.units] * grid.node_kv[node] ** 2, 0)
        v = m.complex(n, farad)

        m.add(angle, power, -p_gain)
        m.add(angle, frame, -1)
        m.add(frame, angle, p_gain.min(axis=1, keepdims=True, initial=np.inf) / p_gain)
        m.add_complex(power, power, -1)
        m.add_complex(power, v, i_o.conj())
        m.add(power, out, e)
        m.add(power + 1, out + 1, -e)
        # The equation of `out` is that the node has the unit's voltage.
        m.add_complex(out, self._node[node], 1 / turn)
        m.add_complex(out, v, -1)
        m.add_of_real(out, angle, -1j * e)
        m.add_complex(self._node[node], out, turn)
        m.add_of_real(self._node[node], angle, 1j * turn * i_o)
        ideal = ~has_loops
        m.add_complex(v[ideal], v[ideal], -1)
        m.add(v[ideal], power[ideal] + 1, -q_gain[:, ideal])
        self._credit_units(slice(None), power, v)
        self._owners += [(angle, node, 1.0), (angle, grid.n_nodes + self.units, 1.0)]
        if has_loops.any():
            own = (x[..., has_loops] for x in (power, v, out, e, i_o, p_gain, q_gain, farad))
            self._add_inner_loops(has_loops, *own)

    def _add_inner_loops(
        self,
        at: Array,
        power: Array,
        v: Array,
        out: Array,
        e: Array,
        i_o: Array,
        p_gain: Array,
        q_gain: Array,
        farad: Array,
    ) -> None:
        m, n, units = self._m, len(v), self.units[at]
        node = self._grid.node("droop_ac")[units]
        r, mh, _, kp_v, ki_v, kp_i, ki_i, forward = (
            self._grid.inputs["droop_ac"][c][0, units] for c in INNER_LOOPS
        )
        ohm, w = self._grid.node_kv[node] ** 2, self._w0 * self._speed[:, node]
        henry, integrates = 1e-3 * mh / ohm, ki_i > 0
        coil, by_voltage, by_current = m.complex(n, henry), m.complex(n, 1.0), m.complex(n, 1.0 * integrates)
        error = m.complex(n)

        for row, gain in ((by_voltage, ki_v * ohm), (error, kp_v * ohm)):
            m.add_complex(row, v, -gain)
            m.add(row, power + 1, -gain * q_gain)
        for column, factor in (
            (out, forward),
            (v, 1j * self._w0 * farad),
            (by_voltage, 1),
            (coil, -1),
            (error, -1),
        ):
            m.add_complex(error, column, factor)
        m.add_complex(by_current, error, ki_i / ohm)
        m.add_complex(by_current, by_current, -1.0 * ~integrates)
        own = 1j * (self._w0 - w) * henry - r / ohm
        for column, factor in ((coil, own), (error, kp_i / ohm), (by_current, 1), (v, -1)):
            m.add_complex(coil, column, factor)
        m.add_of_real(coil, power, 1j * p_gain * henry * (i_o + 1j * w * farad * e))
        for column, factor in ((coil, 1), (out, -1), (v, -1j * w * farad)):
            m.add_complex(v, column, factor)
        m.add_of_real(v, power, 1j * p_gain * farad * e)
        self._credit_units(at, coil, by_voltage, by_current)

    def _credit(self, unknowns: Array, owners: Array, share: float = 1.0) -> None:
        self._owners += [(unknowns, owners, share), (unknowns + 1, owners, share)]

    def _credit_units(self, at: Any, *unknowns: Array) -> None:
        for each in unknowns:
            self._credit(each, self._grid.node("droop_ac")[self.units[at]])
            self._credit(each, self._grid.n_nodes + self.units[at])

    @lazy
    def blocks(self) -> list[Block]:
        real = (self._rows >= 0) & (self._columns >= 0)
        part = components(self.size, self._rows[real], self._columns[real])
        found, place = [], np.zeros(self.size, np.int64)
        for number in np.unique(part[self._angle]):
            unknowns = np.flatnonzero(part == number)
            entries = np.flatnonzero(real & (part[self._rows] == number))
            place[unknowns] = np.arange(len(unknowns))
            found.append(Block(unknowns, entries, place[self._rows[entries]], place[self._columns[entries]]))
        return found

    @property
    def n_states(self) -> int:
        """Of the largest block, before the algebraic equations take some away."""
        is_state = np.asarray(self.inertia.any(axis=0))
        return max((int(is_state[block.unknowns].sum()) for block in self.blocks), default=0)

    def matrices(self, row: int, following: bool) -> Iterator[tuple[Array, csc_array, Array]]:
        """Each block's unknowns, matrix and inertia in a scenario, with generators `following` or not."""
        for unknowns, entries, rows, columns in self.blocks:
            values = self._values[row, entries] * (following or entries < self._first_follower)
            matrix = csc_array((values, (rows, columns)), (len(unknowns), len(unknowns)))
            yield unknowns, matrix, self.inertia[row, unknowns]

    def owners(self) -> csr_array:
        """By bus, then by `droop_ac`, and by unknown: the share that is credited to it."""
        grid, n_buses, n_units = self._grid, len(self._grid.bus_node), len(self._grid.inputs["droop_ac"])
        owner = np.append(np.full(grid.n_nodes, -1), n_buses + np.arange(n_units))
        owner[grid.bus_node[::-1]] = np.arange(n_buses)[::-1]
        # Another node counts to the nearest bus, which is at most two branches away.
        for near, far in [(grid.network.start, grid.network.end), (grid.network.end, grid.network.start)] * 2:
            passes = grid.branch_on & (owner[far] < 0) & (owner[near] >= 0)
            owner[far[passes]] = owner[near[passes]]
        column, row = (np.concatenate([each[k] for each in self._owners]) for k in range(2))
        share = np.concatenate([np.full(len(unknowns), share) for unknowns, _, share in self._owners])
        known = owner[row] >= 0
        return csr_array((share[known], (owner[row[known]], column[known])), (n_buses + n_units, self.size))

    def gain_slopes(self, values: Array, factors: Array) -> Array:
        """By mode, P or Q, and `droop_ac`: how the mode moves with the logarithm of that gain.

        A gain acts only on its filter's output, so this follows from the filter's part in the mode. The power
        flow is held.
        """
        found = np.zeros((len(values), 2, len(self._grid.inputs["droop_ac"])), complex)
        found[..., self.units] = factors[:, [self._power, self._power + 1]] * (
            values[:, None, None] + 1 / self._tau
        )
        return found


def _lit(state: AcState) -> Array:
    """By node: whether it has a voltage in some scenario."""
    return np.asarray((~np.isnan(state.v)).any(axis=0))
