"""The averaged model of the DC grids, as `dy/dt = f(y)` with a sparse Jacobian.

    C dv/dt   = the units' current, less that of the loads and lines     at each node that no source holds
    L di/dt   = v_from - v_to - R i                                      on each line with inductance
    tau di/dt = law(v) - i                                               in each unit with a lag

`y` lists these states in this order. Other lines and units are algebraic. As in the power flow, voltages
are per unit and currents in MW at nominal voltage, so C is in farad times kV squared and L in henry over it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csc_array, csr_array, diags_array

from pp_dcdroop._types import Array
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.laws import evaluate
from pp_dcdroop.model import Circuit
from pp_dcdroop.powerflow import Solution

DEFAULT_C_FARAD = 1e-3


class State(NamedTuple):
    """The state by element, which outlasts a change of topology. A bus that is dead has NaN."""

    bus_v: Array
    line_i: Array
    unit_i: Array


class _Nodes(NamedTuple):
    """The node of each element. Buses are one node where neither resistance nor inductance separates them."""

    bus_node: Array
    line_from: Array
    line_to: Array
    unit_node: Array


def steady_state(solution: Solution) -> State:
    """The state at a power flow of one scenario."""
    inputs = solution.inputs
    kv = inputs["bus_dc"]["vn_kv"][0]
    vm = solution["res_bus_dc", "vm_pu"][0]
    start, end = inputs["line_dc"]["from_bus_dc"], inputs["line_dc"]["to_bus_dc"]
    leak = solution.circuit.dc.lines.leak[0]
    through = solution["res_line_dc", "i_from_ka"][0] * kv[start] - leak * vm[start]
    unit_i = solution["res_droop_dc", "i_ka"][0] * kv[inputs["droop_dc"]["bus_dc"]]
    return State(vm, np.where(np.isnan(vm[start] + vm[end]), 0.0, through), unit_i)


def _picker(places: Array, n: int) -> csr_array:
    """The matrix that takes the entries at `places` from a vector of length `n`."""
    return csr_array((np.ones(len(places)), (np.arange(len(places)), places)), (len(places), n))


class Averaged:
    """The model for one set of inputs.

    It covers the islands that are supplied, and those with a bus that is `charged`. Below
    `knee_pu` every load turns into a resistor and every unit keeps its current, so that `f` is finite at
    any voltage.
    """

    def __init__(
        self, circuit: Circuit, default_c_farad: float, knee_pu: float, charged: Array | None = None
    ) -> None:
        self.inputs = inputs = circuit.inputs
        self._knee = knee_pu
        buses, lines, units = inputs["bus_dc"], inputs["line_dc"], inputs["droop_dc"]
        kv2 = buses["vn_kv"][0] ** 2
        henry = (1e-3 * lines["l_mh_per_km"] * lines["length_km"] / lines["parallel"])[0]
        # A line with inductance keeps its buses apart even if it has no resistance.
        apart = {("line_dc", "r_ohm_per_km"): np.where(henry > 0, 1.0, lines["r_ohm_per_km"])}
        grid, x = circuit.dc, circuit.dc.lines
        first_bus, node = np.unique(circuit.over(apart).dc.leader, return_inverse=True)
        at, n = _Nodes(node, node[x.start], node[x.end], node[units["bus_dc"]]), len(first_bus)
        self._at, self._laws = at, grid.laws("droop_dc")

        self._held_v = np.zeros(n)
        np.maximum.at(self._held_v, node[grid.sources.node], (grid.sources.vm * grid.sources.on)[0])
        island, unit_on = grid.islands[0, first_bus], self._laws.first[0] >= 0
        supplied = circuit.supplied("bus_dc")[0, first_bus]
        live = supplied
        if charged is not None:
            live = supplied | np.isin(island, island[at.bus_node[charged & buses["in_service"][0]]])
        unit_on &= live[at.unit_node]
        self.supplied, self.live = supplied[at.bus_node], live[at.bus_node]
        """By bus: whether the power flow gives its island a voltage, and whether it is in the model."""

        given = buses["c_farad"][0]
        self._bus_c = np.where(np.isnan(given), default_c_farad, given) * kv2
        self._node_c = np.bincount(at.bus_node, self._bus_c, n)
        free = live & (self._held_v == 0)
        self.defaulted = free[at.bus_node] & np.isnan(given)
        """By bus: whether the default capacitance plays a part."""
        if len(bare := buses.index[(free & (self._node_c == 0))[at.bus_node]]):
            text = "is 0, but a bus that no source holds needs a capacitance, if only a small one"
            raise InvalidNet(Problem("bus_dc", index, "c_farad", text) for index in bare)

        on = x.on[0] & live[at.line_from]
        self._free, self._coils = np.flatnonzero(free), np.flatnonzero(on & (henry > 0))
        self._lagged = np.flatnonzero(unit_on & (units["tau_s"][0] > 0))
        self._prompt = np.flatnonzero(unit_on & (units["tau_s"][0] == 0) & free[at.unit_node])
        self.n_voltages = len(self._free)
        self._first_lag = self.n_voltages + len(self._coils)
        self.size = self._first_lag + len(self._lagged)
        self._place = np.full(n, -1)
        self._place[self._free] = np.arange(self.n_voltages)

        line_kv2 = kv2[lines["from_bus_dc"][self._coils]]
        self.inertia = np.concatenate(
            [self._node_c[free], henry[self._coils] / line_kv2, units["tau_s"][0, self._lagged]]
        )
        """Each state's C, L or tau."""
        p, i, z, leak = (np.bincount(node, part[0], n) for part in (*grid.node_demand(), grid.node_leak))
        self._load_p, self._load_i = p[free], i[free]
        line_g = np.where(henry > 0, 0.0, x.g[0])
        self._assemble(line_g, x.r[0, self._coils], z + leak)

    def _assemble(self, line_g: Array, coil_r: Array, node_z: Array) -> None:
        """The linear part: `inertia * dy/dt = _matrix @ y + _offset + the terms of loads and laws`."""
        at, n = self._at, len(node_z)
        across = _picker(at.line_from, n) - _picker(at.line_to, n)
        conductance = across.T @ diags_array(line_g) @ across + diags_array(node_z, dtype=float)
        free, coils = _picker(self._free, n), across[self._coils]
        feeds = free @ _picker(at.unit_node[self._lagged], n).T
        blocks = [
            [-free @ conductance @ free.T, -free @ coils.T, feeds],
            [coils @ free.T, diags_array(-coil_r), None],
            [None, None, diags_array(-np.ones(len(self._lagged)))],
        ]
        self._matrix = block_array(blocks, format="csr")
        held = [-(conductance @ self._held_v)[self._free], coils @ self._held_v, np.zeros(len(self._lagged))]
        self._offset = np.concatenate(held)
        self._driven = np.append(self._prompt, self._lagged)
        self._driven_row = np.append(
            self._place[at.unit_node[self._prompt]], np.arange(self._first_lag, self.size)
        )
        """The equation that the law of each unit in `_driven` enters."""

    def _node_v(self, y: Array) -> Array:
        v = np.tile(self._held_v, (len(y), 1))
        v[:, self._free] = y[:, : self.n_voltages]
        return v

    def _unit_law(self, node_v: Array) -> tuple[Array, Array]:
        v = node_v.take(self._at.unit_node, axis=1)
        current, slope, _ = evaluate(self._laws, np.maximum(v, self._knee))
        return current, slope * (v > self._knee)

    def derivative(self, t: float, y: Array) -> Array:
        """`dy/dt`."""
        v = y[: self.n_voltages]
        above = np.maximum(v, self._knee)
        total = self._matrix @ y + self._offset
        total[: self.n_voltages] -= (self._load_p / above + self._load_i) * (v / above)
        if len(self._driven):
            current = self._unit_law(self._node_v(y[None]))[0][0, self._driven]
            total += np.bincount(self._driven_row, current, self.size)
        return total / self.inertia

    def jacobian(self, t: float, y: Array) -> csc_array:
        """The derivative of `derivative` over `y`. On a corner a unit counts with its stiffer side."""
        v, knee = y[: self.n_voltages], self._knee
        above = np.maximum(v, knee)
        loads = np.where(v > knee, self._load_p / above**2, -(self._load_p / knee + self._load_i) / knee)
        slope = self._unit_law(self._node_v(y[None]))[1][0, self._driven]
        column, own = self._place[self._at.unit_node[self._driven]], np.arange(self.n_voltages)
        moves = column >= 0
        places = np.append(own, self._driven_row[moves]), np.append(own, column[moves])
        varying = csr_array((np.append(loads, slope[moves]), places), self._matrix.shape)
        return csc_array(diags_array(1 / self.inertia) @ (self._matrix + varying))

    def pack(self, state: State) -> Array:
        """The vector `y`. Buses that are joined pool their charge, and a dead bus has none."""
        charge = np.bincount(self._at.bus_node, self._bus_c * np.nan_to_num(state.bus_v), len(self._node_c))
        v = charge[self._free] / self._node_c[self._free]
        return np.concatenate([v, state.line_i[self._coils], state.unit_i[self._lagged]])

    def unpack(self, y: Array) -> State:
        """The state by element, with a row for each row of `y`. `line_i` is only that of inductances."""
        node_v = self._node_v(y)
        line_i = np.zeros((len(y), len(self._at.line_from)))
        line_i[:, self._coils] = y[:, self.n_voltages : self._first_lag]
        unit_i = self._unit_law(node_v)[0]
        unit_i[:, self._lagged] = y[:, self._first_lag :]
        return State(np.where(self.live, node_v[:, self._at.bus_node], np.nan), line_i, unit_i)

    def nominal(self) -> State:
        """Buses at nominal voltage, no current in any inductance, and each unit on its law."""
        node_v = np.where(self._held_v > 0, self._held_v, 1.0)
        bus_v = np.where(self.live, node_v[self._at.bus_node], np.nan)
        return State(bus_v, np.zeros(len(self._at.line_from)), self._unit_law(node_v[None])[0][0])

    def buses_of(self, voltages: Array) -> Array:
        """By bus: whether its voltage is among the flagged ones of `y`."""
        return np.isin(self._at.bus_node, self._free[voltages])

    def voltages_of(self, buses: Array) -> Array:
        """By voltage of `y`: whether one of its buses is flagged."""
        return np.isin(self._free, self._at.bus_node[buses])

    def state_scale(self) -> Array:
        """For each state, the amount that matters as much as 1 pu of voltage on the capacitor next to it."""
        at = self._at
        c = np.where(self._place >= 0, self._node_c, np.inf)
        coil_c = np.minimum(c[at.line_from[self._coils]], c[at.line_to[self._coils]])
        coil_l, tau = self.inertia[self.n_voltages : self._first_lag], self.inertia[self._first_lag :]
        currents = np.append(np.sqrt(coil_c / coil_l), c[at.unit_node[self._lagged]] / tau)
        # A current between ideal sources has no such capacitor: there only the relative error counts.
        return np.append(np.ones(self.n_voltages), np.where(np.isinf(currents), 1e-6, currents))

    def shares_by_bus(self) -> csr_array:
        """Bus by state: how each state's part in a mode is credited to buses. Each column adds up to 1.

        A line's goes to those of its ends that no source holds, a node's to its buses by capacitance.
        """
        at, n = self._at, len(self.live)
        bus = np.flatnonzero(self._place[at.bus_node] >= 0)
        node, lines = at.bus_node[bus], self.inputs["line_dc"]
        moves = [self._place[end[self._coils]] >= 0 for end in (at.line_from, at.line_to)]
        start = np.where(moves[0] == moves[1], 0.5, moves[0])
        coil = np.arange(self.n_voltages, self._first_lag)
        parts = [
            (self._bus_c[bus] / self._node_c[node], bus, self._place[node]),
            (start, lines["from_bus_dc"][self._coils], coil),
            (1 - start, lines["to_bus_dc"][self._coils], coil),
            (
                np.ones(len(self._lagged)),
                self.inputs["droop_dc"]["bus_dc"][self._lagged],
                np.arange(self._first_lag, self.size),
            ),
        ]
        share, row, column = (np.concatenate(part) for part in zip(*parts, strict=True))
        return csr_array((share, (row, column)), (n, self.size))


def require_supply(model: Averaged, routine: str) -> None:
    """Refuse a net in which there is nothing to study."""
    if not model.supplied.any():
        text = f"{routine} needs a DC bus that a source_dc or droop_dc in service supplies, but there is none"
        raise InvalidNet(Problem("bus_dc", None, None, text))
