"""The averaged model of the DC grids, as `dy/dt = f(y)` with a sparse Jacobian.

    C dv/dt   = the units' current, less that of the loads and lines     at each node that no source holds
    L di/dt   = v_from - v_to - R i                                      on each line with inductance
    tau di/dt = law(v) - i                                               in each unit with a lag
    d soc/dt  = what its power takes from the store                      in each battery, in a simulation

`y` lists these states in this order. Other lines and units are algebraic. As in the power flow, voltages
are per unit and currents in MW at nominal voltage, so C is in farad times kV squared and L in henry over it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csc_array, csr_array, diags_array

from pp_dcdroop._arrays import sum_at
from pp_dcdroop._types import Array
from pp_dcdroop.devices import DC_VOLTAGE
from pp_dcdroop.dynamics._dc_units import Units, working_vscs
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model import DC_DEVICES, Circuit, Scope, through_joints
from pp_dcdroop.powerflow import Solution

DEFAULT_C_FARAD = 1e-3
_SIGNS = np.array([1.0, -1.0, 1.0, 1.0])
"""With which a unit's `Flows` enter their equations."""


def dc_scope(name: str) -> Scope:
    features = "droop_dc: battery", "load_dc: shedding", "sgen_dc: curtailment"
    stiff = {"droop_dc: supply side": "an AC side must be stiff", "vsc": "its AC side must be stiff"}
    return Scope(name, "dc", (*DC_DEVICES, *features), stiff)


class State(NamedTuple):
    """The state by element, which outlasts a change of topology. A bus that is dead has NaN."""

    bus_v: Array
    line_i: Array
    unit_i: Array
    """By `droop_dc`, like the next."""
    soc: Array


class _Nodes(NamedTuple):
    """The node of each element. Buses are one node where neither resistance nor inductance separates them."""

    bus_node: Array
    line_from: Array
    line_to: Array
    unit_node: Array
    supply_node: Array
    """That from which a unit takes its power, or -1."""


def steady_state(solution: Solution) -> State:
    """The state at a power flow of one scenario."""
    inputs = solution.inputs
    kv = inputs["bus_dc"]["vn_kv"][0]
    vm = solution["res_bus_dc", "vm_pu"][0]
    start, end = inputs["line_dc"]["from_bus_dc"], inputs["line_dc"]["to_bus_dc"]
    leak = solution.circuit.dc.lines.leak[0]
    through = solution["res_line_dc", "i_from_ka"][0] * kv[start] - leak * vm[start]
    unit_i = solution["res_droop_dc", "i_ka"][0] * kv[inputs["droop_dc"]["bus_dc"]]
    soc = inputs["droop_dc"]["soc_percent"][0]
    return State(vm, np.where(np.isnan(vm[start] + vm[end]), 0.0, through), unit_i, soc)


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
        self,
        circuit: Circuit,
        default_c_farad: float,
        knee_pu: float,
        charged: Array | None = None,
        carries_charge: bool = False,
    ) -> None:
        self.inputs = inputs = circuit.inputs
        self._knee = knee_pu
        buses, lines, grid, x = inputs["bus_dc"], inputs["line_dc"], circuit.dc, circuit.dc.lines
        kv2 = buses["vn_kv"][0] ** 2
        henry = (1e-3 * lines["l_mh_per_km"] * lines["length_km"] / lines["parallel"])[0]
        # A line with inductance keeps its buses apart even if it has no resistance.
        apart = {("line_dc", "r_ohm_per_km"): np.where(henry > 0, 1.0, lines["r_ohm_per_km"])}
        first_bus, node = np.unique(circuit.over(apart).dc.leader, return_inverse=True)
        self.supplied = self.live = circuit.supplied("bus_dc")[0]
        """By bus: whether the power flow gives its island a voltage, and whether it is in the model."""
        if charged is not None:
            self.live = self.live | np.isin(
                grid.islands[0], grid.islands[0, charged & buses["in_service"][0]]
            )
        self._units = units = Units(circuit, self.live, knee_pu, carries_charge)
        ends = node[x.start], node[x.end], node[units.bus], np.append(node, -1)[units.supply_bus]
        self._at, n = _Nodes(node, *ends), len(first_bus)
        self._read_buses(circuit, n)

        given = buses["c_farad"][0]
        self._bus_c = np.where(np.isnan(given), default_c_farad, given) * kv2
        self._node_c = np.bincount(node, self._bus_c, n)
        free = self.live[first_bus] & (self._held_v == 0)
        self.defaulted = free[node] & np.isnan(given)
        """By bus: whether the default capacitance plays a part."""
        if len(bare := buses.index[(free & (self._node_c == 0))[node]]):
            text = "is 0, but a bus that no source holds needs a capacitance, if only a small one"
            raise InvalidNet(Problem("bus_dc", index, "c_farad", text) for index in bare)

        on = x.on[0] & self.live[x.start]
        self._free, self._coils = np.flatnonzero(free), np.flatnonzero(on & (henry > 0))
        self._joints = np.flatnonzero(on & (henry == 0) & x.joints)
        self._lagged, self._stored = (
            np.flatnonzero(units.on & (units.tau > 0)),
            np.flatnonzero(units.has_store),
        )
        self.n_voltages = len(self._free)
        self._first_lag = self.n_voltages + len(self._coils)
        self._first_store = self._first_lag + len(self._lagged)
        self.size = self._first_store + len(self._stored)
        self._place = np.full(n + 1, -1)
        self._place[self._free] = np.arange(self.n_voltages)
        self._unit_states = np.full((4, len(units.bus)), -1)
        """The places in `y` of each unit's voltage, current, charge and supply voltage, or -1."""
        self._unit_states[0], self._unit_states[3] = self._place[ends[2]], self._place[ends[3]]
        self._unit_states[1, self._lagged] = np.arange(self._first_lag, self._first_store)
        self._unit_states[2, self._stored] = np.arange(self._first_store, self.size)
        self._unit_rows = self._unit_states[[0, 3, 1, 2]]
        """The equation that each of a unit's `Flows` enters."""

        coil_l = henry[self._coils] / kv2[x.start[self._coils]]
        self.inertia = np.concatenate(
            [self._node_c[free], coil_l, units.tau[self._lagged], np.ones(len(self._stored))]
        )
        """Each state's C, L or tau."""
        p, i, z = (np.bincount(node, part, n) for part in self._bus_load)
        self._load_p, self._load_i = p[free], i[free]
        self._line_g = np.where(on & (henry == 0), x.g[0], 0.0)
        self._assemble(x.r[0, self._coils], z)

    def _read_buses(self, circuit: Circuit, n: int) -> None:
        """What each bus draws, and what holds it. A `vsc` holds its bus, or draws its set power."""
        grid, vsc, node = circuit.dc, circuit.inputs["vsc"], self._at.bus_node
        works, value = working_vscs(circuit, self._units, self.live), vsc["control_value_dc"][0]
        self.has_ac_side = bool(works.any() or self._units.rectifies.any())
        holds = works & (vsc["control_mode_dc"][0] == DC_VOLTAGE)
        self._holders = np.append(grid.sources.node[grid.sources.on[0]], vsc["bus_dc"][holds])
        self._held_v = np.zeros(n)
        self._held_v[node[self._holders]] = np.append(grid.sources.vm[0, grid.sources.on[0]], value[holds])
        p, i, z = (part[0] for part in grid.node_demand())
        p = p + np.bincount(vsc["bus_dc"], value * (works & ~holds), len(node))
        self._bus_load = p, i, z + grid.node_leak[0]

    def _assemble(self, coil_r: Array, node_z: Array) -> None:
        """The linear part: `inertia * dy/dt = _matrix @ y + _offset + the terms of loads and units`."""
        at, n, rest = self._at, len(node_z), self.size - self._first_lag
        across = _picker(at.line_from, n) - _picker(at.line_to, n)
        conductance = across.T @ diags_array(self._line_g) @ across + diags_array(node_z, dtype=float)
        free, coils = _picker(self._free, n), across[self._coils]
        blocks = [
            [-free @ conductance @ free.T, -free @ coils.T, None],
            [coils @ free.T, diags_array(-coil_r), None],
            [None, None, csr_array((rest, rest))],
        ]
        self._matrix = block_array(blocks, format="csr")
        held = [-(conductance @ self._held_v)[self._free], coils @ self._held_v, np.zeros(rest)]
        self._offset = np.concatenate(held)

    def _node_v(self, y: Array) -> Array:
        v = np.tile(self._held_v, (len(y), 1))
        v[:, self._free] = y[:, : self.n_voltages]
        return v

    def _at_units(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """The arguments of `Units.flows`. What a unit does not have is arbitrary."""
        node_v, states = self._node_v(y), np.hstack([y, np.zeros((len(y), 1))])
        v, supply_v = (node_v.take(node, axis=1) for node in (self._at.unit_node, self._at.supply_node))
        return v, states[:, self._unit_states[1]], states[:, self._unit_states[2]], supply_v

    def _load(self, v: Array, p: Array, i: Array) -> Array:
        above = np.maximum(v, self._knee)
        return np.asarray((p / above + i) * (v / above))

    def derivative(self, t: float, y: Array) -> Array:
        """`dy/dt`."""
        total = self._matrix @ y + self._offset
        total[: self.n_voltages] -= self._load(y[: self.n_voltages], self._load_p, self._load_i)
        if len(self._units.bus):
            flows = np.concatenate(self._units.flows(*self._at_units(y[None]))) * _SIGNS[:, None]
            total += np.bincount(self._unit_rows.ravel() + 1, flows.ravel(), self.size + 1)[1:]
        return total / self.inertia

    def jacobian(self, t: float, y: Array) -> csc_array:
        """The derivative of `derivative` over `y`. On a corner a unit counts with its stiffer side."""
        v, knee, own = y[: self.n_voltages], self._knee, np.arange(self.n_voltages)
        above = np.maximum(v, knee)
        loads = np.where(v > knee, self._load_p / above**2, -(self._load_p / knee + self._load_i) / knee)
        slopes = np.array(self._units.slopes(*self._at_units(y[None]))) * _SIGNS[:, None, None]
        row, column = np.broadcast_arrays(self._unit_rows[:, None], self._unit_states)
        moves = (row >= 0) & (column >= 0)
        places = np.append(own, row[moves]), np.append(own, column[moves])
        varying = csr_array((np.append(loads, slopes[moves]), places), self._matrix.shape)
        return csc_array(diags_array(1 / self.inertia) @ (self._matrix + varying))

    def pack(self, state: State) -> Array:
        """The vector `y`. Buses that are joined pool their charge, and a dead bus has none."""
        charge = np.bincount(self._at.bus_node, self._bus_c * np.nan_to_num(state.bus_v), len(self._node_c))
        v, first = charge[self._free] / self._node_c[self._free], self._units.droop.start or 0
        own = state.unit_i[self._lagged - first], state.soc[self._stored - first]
        return np.concatenate([v, state.line_i[self._coils], *own])

    def unpack(self, y: Array) -> State:
        """The state by element, with a row for each row of `y`. A line's current is that at its middle."""
        units, lines, at_units = self._units, self.inputs["line_dc"], self._at_units(y)
        bus_v, flows = self._node_v(y)[:, self._at.bus_node], units.flows(*at_units)
        start, end = lines["from_bus_dc"], lines["to_bus_dc"]
        line_i = self._line_g * (bus_v[:, start] - bus_v[:, end])
        line_i[:, self._coils] = y[:, self.n_voltages : self._first_lag]
        if len(self._joints):
            buses = np.concatenate([units.bus, np.maximum(units.supply_bus, 0), start, end])
            surplus = sum_at(buses, np.hstack([flows.output, -flows.drawn, -line_i, line_i]), bus_v.shape[1])
            surplus -= self._load(bus_v, *self._bus_load[:2]) + self._bus_load[2] * bus_v
            line_i[:, self._joints] = through_joints(
                start[self._joints], end[self._joints], self._passed_on(surplus)
            )
        soc = np.where(
            units.has_store[units.droop], at_units[2][:, units.droop], self.inputs["droop_dc"]["soc_percent"]
        )
        return State(np.where(self.live, bus_v, np.nan), line_i, flows.output[:, units.droop], soc)

    def _passed_on(self, surplus: Array) -> Array:
        """By bus, what is left once its node's surplus has gone to the sources, or else the capacitors."""
        node, n = self._at.bus_node, len(self._node_c)
        weight = np.where(
            self._held_v[node] > 0, np.bincount(self._holders, minlength=len(node)), self._bus_c
        )
        whole = np.bincount(node, weight, n)[node]
        return surplus - sum_at(node, surplus, n)[:, node] * weight / np.where(whole > 0, whole, 1)

    def resting_soc(self, state: State) -> Array:
        """By `droop_dc`: the states of charge with which a power flow does what this state does."""
        v, _, soc, _ = self._at_units(self.pack(state)[None])
        droop = self._units.droop
        return np.where(self._units.has_store[droop], self._units.resting_soc(v, soc)[0, droop], state.soc)

    def nominal(self) -> State:
        """Buses at nominal voltage, no current in any inductance, and each unit on its law."""
        node_v, units = np.where(self._held_v > 0, self._held_v, 1.0), self._units
        soc = np.zeros((1, len(units.bus)))
        soc[:, units.droop] = self.inputs["droop_dc"]["soc_percent"]
        unit_i = units.law(node_v[None, self._at.unit_node], soc)[0][0]
        bus_v = np.where(self.live, node_v[self._at.bus_node], np.nan)
        return State(bus_v, np.zeros(len(self._at.line_from)), unit_i[units.droop], soc[0, units.droop])

    def buses_of(self, voltages: Array) -> Array:
        """By bus: whether its voltage is among the flagged ones of `y`."""
        return np.isin(self._at.bus_node, self._free[voltages])

    def voltages_of(self, buses: Array) -> Array:
        """By voltage of `y`: whether one of its buses is flagged."""
        return np.isin(self._free, self._at.bus_node[buses])

    def state_scale(self) -> Array:
        """For each state, the amount that matters as much as 1 pu of voltage on the capacitor next to it."""
        at = self._at
        c = np.where(self._place[:-1] >= 0, self._node_c, np.inf)
        coil_c = np.minimum(c[at.line_from[self._coils]], c[at.line_to[self._coils]])
        coil_l, tau = self.inertia[self.n_voltages : self._first_lag], self._units.tau[self._lagged]
        currents = np.append(np.sqrt(coil_c / coil_l), c[at.unit_node[self._lagged]] / tau)
        # A current between ideal sources has no such capacitor: there only the relative error counts.
        currents = np.where(np.isinf(currents), 1e-6, currents)
        return np.concatenate([np.ones(self.n_voltages), currents, np.ones(len(self._stored))])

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
            (np.ones(len(self._lagged)), self._units.bus[self._lagged], self._unit_states[1, self._lagged]),
        ]
        share, row, column = (np.concatenate(part) for part in zip(*parts, strict=True))
        return csr_array((share, (row, column)), (n, self.size))


def require_supply(model: Averaged, routine: str) -> None:
    """Refuse a net in which there is nothing to study."""
    if not model.supplied.any():
        text = f"{routine} needs a DC bus that a source_dc or droop_dc in service supplies, but there is none"
        raise InvalidNet(Problem("bus_dc", None, None, text))
