"""The exact equations and limits of the DC grids of a net, in voltages and currents.

    each line:  v_from - v_to = r f
    each bus:   the units' currents = the lines' currents + I + G v + P / v
    each unit:  p = v i,  and i = law(v) for a droop unit whose set point stays

Line currents are variables, so a line of a micro-ohm costs no accuracy, and only the loads' `P / v` and the
units' `v i` are not linear. Voltages are per unit; currents and powers are shares of their island's base.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    BASE,
    CURRENT_DROOP,
    DEADBAND,
    GAIN,
    HIGH,
    KIND,
    A,
    Array,
    C,
    Circuit,
    DcGrid,
    Inputs,
    Key,
    Limit,
    PowerFlow,
    Solution,
    active,
    exchanged_mw,
    line_rating_ka,
    sum_at,
)
from pp_dcdroop.extend import limits as limits_in
from pp_dcdroop.optimization.opf_dc._program import Curves, Linear, Products

POWER = {"source_dc": "p_dc_mw", "droop_dc": "p_mw", "sgen_dc": "p_mw"}
"""The tables of units, and the result column of their power."""
SET_POINT = {"source_dc": "vm_pu", "droop_dc": "vm_set_pu", "sgen_dc": "p_mw"}

_LEAST_R = 1e-4
"""Ohm's law is divided by `r`, which makes its error a current, but by no less than this."""


@dataclass(frozen=True)
class Units:
    """The sources, droop units and generators that are in service and supplied."""

    inputs: Inputs
    table: Array
    position: Array
    bus: Array
    moves: Array

    def __len__(self) -> int:
        return len(self.table)

    @property
    def index(self) -> pd.MultiIndex:
        labels = [label for t in POWER for label in self.inputs[t].index[self.position[self.table == t]]]
        return pd.MultiIndex.from_arrays([self.table, labels], names=["table", "index"])

    def gather(self, by_table: dict[str, Array], row: int = 0) -> Array:
        """One value per unit from arrays by table and element; NaN for the tables left out."""
        values = np.full(len(self), np.nan)
        for table, array in by_table.items():
            values[self.table == table] = array[row, self.position[self.table == table]]
        return values

    def column(self, name: str) -> Array:
        return self.gather({t: self.inputs[t][name] for t in POWER if name in self.inputs[t].columns})

    def state(self, solution: Solution, row: int = 0) -> tuple[Array, Array, Array]:
        """Their voltages in pu, currents in kA and powers in MW."""
        return (
            solution["res_bus_dc", "vm_pu"][row, self.bus],
            self.gather({table: solution["res_" + table, "i_ka"] for table in POWER}, row),
            self.gather({table: solution["res_" + table, power] for table, power in POWER.items()}, row),
        )

    @property
    def set_points(self) -> Array:
        """As the net has them."""
        return self.gather({table: self.inputs[table][column] for table, column in SET_POINT.items()})


def supplied_buses(circuit: Circuit) -> Array:
    """Those that have a voltage, or get one if the generators that may move give their most."""
    sgens = circuit.inputs["sgen_dc"]
    most = np.where(sgens["controllable"], np.nan_to_num(sgens["max_p_mw"], nan=1.0), sgens["p_mw"])
    return circuit.over({("sgen_dc", "p_mw"): most}).supplied("bus_dc")[0]


def find_units(grid: DcGrid, live: Array, move_droop: bool) -> Units:
    inputs, node = grid.inputs, grid.leader[grid.inputs["source_dc"]["bus_dc"]]
    pinned = node[active(inputs, "source_dc")[0] & ~inputs["source_dc"]["controllable"][0]]
    free = {
        "source_dc": ~np.isin(node, pinned),
        "droop_dc": np.isnan(inputs["droop_dc"]["curve"][0]) & move_droop,
        "sgen_dc": inputs["sgen_dc"]["controllable"][0] & (inputs["sgen_dc"]["scaling"][0] > 0),
    }
    parts = []
    for table, moves in free.items():
        bus = inputs[table]["bus_dc"]
        at = np.flatnonzero(active(inputs, table)[0] & live[bus])
        parts.append((np.full(len(at), table, object), at, bus[at], moves[at]))
    return Units(inputs, *map(np.concatenate, zip(*parts, strict=True)))


class Formulation:
    """The variables and rows. An objective and a user's constraints add theirs to `linear`.

    Attributes:
        v: The variable of each bus's voltage, and `f` that of each line's current; -1 where there is none.
        i: The variable of each unit's current, and `p` that of its power.
        base: By bus, the MW of one unit of power.
        soft: The variables that limits bound.
        grid: The grid without its generators, which are units here.

    With a `flow`, the bases allow for the power that the units which stay exchange among themselves.
    """

    def __init__(self, circuit: Circuit, move_droop: bool, flow: PowerFlow | None = None) -> None:
        self.inputs, inputs, whole = circuit.inputs, circuit.inputs, circuit.dc
        self.live = supplied_buses(circuit)
        self.units = find_units(whole, self.live, move_droop)
        self.kv = inputs["bus_dc"]["vn_kv"][0]
        self.base = _island_bases(whole, self.units)
        if flow is not None:
            self.base = np.fmax(self.base, _exchange_mw(flow, whole, self.units))
        self.circuit = circuit.over({("sgen_dc", "p_mw"): np.zeros(len(inputs["sgen_dc"]))})
        self.grid = self.circuit.dc
        self.linear = Linear()
        self.soft: list[Array] = []
        self._add_voltages()
        self._add_loads()
        self._add_lines()
        self._add_units(_sgen_p(inputs))
        self._add_laws()

    def _add_voltages(self) -> None:
        buses, units, live = self.inputs["bus_dc"], self.units, self.live
        nodes, node = np.unique(self.grid.leader[live], return_inverse=True)
        self.voltages = self.linear.variables(len(nodes), 0.0)
        self.v = np.full(len(live), -1)
        self.v[live] = self.voltages[node]
        np.fmax.at(self.linear.low, self.v[live], buses["min_vm_pu"][0, live])
        np.fmin.at(self.linear.high, self.v[live], buses["max_vm_pu"][0, live])
        fixed = (units.table == "source_dc") & ~units.moves & (units.column("controllable") == 0)
        held = self.v[units.bus[fixed]]
        self.linear.low[held] = self.linear.high[held] = units.column("vm_pu")[fixed]
        self.soft.append(np.setdiff1d(self.voltages, held))

    def _add_loads(self) -> None:
        live = self.live
        p, i, z, self.leak = (
            (x[0] / self.base)[live] for x in (*self.grid.node_demand(), self.grid.node_leak)
        )
        self._balance = np.full(len(live), -1)
        self._balance[live] = self.linear.equations(i, (self.v[live], -z - self.leak))
        self._constant_power = self._balance[live][p != 0], self.v[live][p != 0], -p[p != 0]

    def _add_lines(self) -> None:
        lines, x, linear = self.inputs["line_dc"], self.grid.lines, self.linear
        self.lines = at = np.flatnonzero(((x.g[0] > 0) | x.joints) & self.live[lines["from_bus_dc"]])
        a, b, joint = lines["from_bus_dc"][at], lines["to_bus_dc"][at], x.joints[at]
        rated = (
            (line_rating_ka(self.inputs) * lines["max_loading_percent"] / 100)[0, at]
            * self.kv[a]
            / self.base[a]
        )
        rated, leak = np.where(np.isnan(rated), np.inf, rated), x.leak[0, at] / self.base[a]
        most = np.where(leak > 0, np.inf, rated)
        f = linear.variables(len(at), -most, most)
        self.f = np.full(len(lines), -1)
        self.f[at] = f
        self.soft.append(f)
        k = (leak > 0) & (rated < np.inf)
        for bus, sign in ((a, 1), (b, -1)):
            linear.add(self._balance[bus], f, -sign)
            self.soft.append(linear.within(-rated[k], rated[k], (f[k], sign), (self.v[bus[k]], leak[k])))
        self.r = np.divide(self.base[a], x.g[0, at], out=np.zeros(len(at)), where=~joint)
        k = ~joint
        scale = 1 / np.maximum(self.r[k], _LEAST_R)
        linear.equations(0.0, (self.v[a[k]], scale), (self.v[b[k]], -scale), (f[k], -scale * self.r[k]))
        # As in the power flow, lines of zero resistance divide their current as equal resistors would.
        joined, ends = np.unique([a[joint], b[joint]], return_inverse=True)
        reach = np.full(len(joined), np.inf)
        reach[np.unique(self.v[joined], return_index=True)[1]] = 0.0
        level = linear.variables(len(joined), -reach, reach)[ends.reshape(2, -1)]
        linear.equations(0.0, (level[0], 1.0), (level[1], -1.0), (f[joint], -1.0))

    def _add_units(self, sgen_p: Array) -> None:
        units, linear = self.units, self.linear
        base, source = self.base[units.bus], units.table == "source_dc"
        bound = units.moves | source

        def limited(quantity: str, factor: Array) -> Array:
            low, high = (
                np.where(bound, units.column(side + quantity) * factor, np.nan) for side in ("min_", "max_")
            )
            return linear.variables(len(units), np.fmax(low, -np.inf), np.fmin(high, np.inf))

        self.i, self.p = limited("i_ka", self.kv[units.bus] / base), limited("p_mw", 1 / base)
        steady = (units.table == "sgen_dc") & ~units.moves
        linear.low[self.p[steady]] = linear.high[self.p[steady]] = (units.gather({"sgen_dc": sgen_p}) / base)[
            steady
        ]
        self.soft += [self.i[bound], self.p[units.moves]]
        linear.add(self._balance[units.bus], self.i, 1.0)
        self.products = Products(linear.equations(0.0, (self.p, -1.0)), self.v[units.bus], self.i)
        # Sources on one node share its current equally.
        i = self.i[source]
        _, first, group = np.unique(self.v[units.bus[source]], return_index=True, return_inverse=True)
        others = i != i[first[group]]
        linear.equations(0.0, (i[others], 1.0), (i[first[group]][others], -1.0))

    def _add_laws(self) -> None:
        units = self.units
        self.following = held = np.flatnonzero((units.table == "droop_dc") & ~units.moves)
        laws = self.grid.laws("droop_dc")
        first, last = laws.first[0, units.position[held]], np.flatnonzero(laws.pieces[:, HIGH] == np.inf)
        last = last[np.searchsorted(last, first)]
        width = int((last - first).max(initial=0)) + 1
        pieces = laws.pieces[np.minimum(first[:, None] + np.arange(width), last[:, None])]
        row, column, power = self._constant_power
        edges = np.full((len(held) + len(row), width + 1), np.inf)
        edges[:, 0], edges[: len(held), 1:] = 0.0, pieces[:, :, HIGH]
        coefficients = np.zeros((len(edges), width, 3))
        coefficients[: len(held)] = pieces[:, :, A : C + 1] / self.base[units.bus[held], None, None]
        coefficients[len(held) :, :, 2] = power[:, None]
        rows = np.append(self.linear.equations(0.0, (self.i[held], -1.0)), row)
        self.curves = Curves(rows, np.append(self.v[units.bus[held]], column), edges, coefficients)

    def limits(self, inputs: Inputs) -> list[Limit]:
        """The limits that the optimum must hold: all where there is supply, but of generators that stay."""
        units, moved = self.units, np.zeros(len(inputs["sgen_dc"]), bool)
        moved[units.position[(units.table == "sgen_dc") & units.moves]] = True
        return [
            limit._replace(values=np.where(moved, limit.values, np.nan))
            if limit.table == "sgen_dc"
            else limit
            for limit in limits_in(inputs, ("bus_dc", "line_dc", *POWER), self.live)
        ]

    def point(self, solution: Solution | None, row: int = 0) -> Array:
        """The variables at a solved state, or at a flat start."""
        x, units = np.zeros(len(self.linear.low)), self.units
        if solution is None:
            x[self.voltages] = 1.0
            return x
        x[self.v[self.live]] = solution["res_bus_dc", "vm_pu"][row, self.live]
        per_ka = self.kv / self.base
        start = self.inputs["line_dc"]["from_bus_dc"][self.lines]
        x[self.f[self.lines]] = solution["res_line_dc", "i_from_ka"][row, self.lines] * per_ka[start]
        _, i_ka, p_mw = units.state(solution, row)
        x[self.i], x[self.p] = i_ka * per_ka[units.bus], p_mw / self.base[units.bus]
        return x

    def set_points(self, x: Array) -> Array:
        """By unit, the value of its `SET_POINT` column with which the power flow lands on `x`."""
        units, base = self.units, self.base[self.units.bus]
        v, i, p = x[self.v[units.bus]], x[self.i] * base, x[self.p] * base
        kind, gain, output, deadband = (
            units.gather({"droop_dc": self.grid.units.laws[:, :, field]})
            for field in (KIND, GAIN, BASE, DEADBAND)
        )
        error = (np.where(kind == CURRENT_DROOP, i, p) - output) / gain
        droop = v + error + np.sign(error) * (np.abs(error) > 1e-11) * deadband
        power = np.fmin(np.fmax(p, units.column("min_p_mw")), units.column("max_p_mw"))
        with np.errstate(all="ignore"):
            return np.select([units.table == t for t in POWER], [v, droop, power / units.column("scaling")])

    def with_set_points(self, values: Array) -> Inputs:
        """`values` has one set point for each unit, or a row of them for each scenario."""
        units, changes, values = self.units, {}, np.atleast_2d(values)
        for table, column in SET_POINT.items():
            mine = (units.table == table) & units.moves
            changes[table, column] = np.repeat(self.inputs[table][column], len(values), axis=0)
            changes[table, column][:, units.position[mine]] = values[:, mine]
        return self.inputs.replace(changes)


class Point:
    """The variables as result columns, as far as limits apply to them. It stands in for a `Solution`."""

    def __init__(self, model: Formulation, x: Array) -> None:
        self.inputs, self._model, self._x = model.inputs, model, np.append(x, np.nan)

    def __getitem__(self, key: Key) -> Any:
        model, x, table = self._model, self._x, key[0].removeprefix("res_")
        if table == "bus_dc":
            return x[None, model.v]
        if table == "line_dc":
            start = self.inputs[table]["from_bus_dc"]
            leak = model.grid.lines.leak * x[model.v[start]]
            return (
                100
                * (np.abs(x[model.f]) * model.base[start] + leak)
                / model.kv[start]
                / line_rating_ka(self.inputs)
            )
        units, values = model.units, np.full((1, len(self.inputs[table])), np.nan)
        output = x[model.i] / model.kv[units.bus] if key[1] == "i_ka" else x[model.p]
        values[0, units.position[units.table == table]] = (output * model.base[units.bus])[
            units.table == table
        ]
        return values


def _sgen_p(inputs: Inputs) -> Array:
    return inputs["sgen_dc"]["p_mw"] * inputs["sgen_dc"]["scaling"] * active(inputs, "sgen_dc")


def _exchange_mw(flow: PowerFlow, grid: DcGrid, units: Units) -> Array:
    """By bus: what the sources and droop units of its island exchange if those that move are left out."""
    inputs, holders = grid.inputs, ("source_dc", "droop_dc")
    island = grid.islands[0]
    if np.bincount(island[units.bus[(units.table != "sgen_dc") & ~units.moves]]).max(initial=0) < 2:
        return np.zeros(len(island))
    staying = {}
    for table in holders:
        moving = units.position[(units.table == table) & units.moves]
        staying[table, "in_service"] = inputs[table]["in_service"] & ~np.isin(
            range(len(inputs[table])), moving
        )
    buses = np.concatenate([inputs[table]["bus_dc"] for table in holders])
    return sum_at(island[buses], exchanged_mw(flow.solve(inputs.replace(staying)), False), len(island))[
        0, island
    ]


def _island_bases(grid: DcGrid, units: Units) -> Array:
    """By bus: its island's load and generation, or what its units and lines can carry if that is more."""
    inputs, x = grid.inputs, grid.lines
    island = grid.islands[0]
    n = int(island.max(initial=0)) + 1
    base = sum_at(island, sum(map(np.abs, grid.node_demand(["load_dc"]))), n)[0]
    steady = np.abs(_sgen_p(inputs)) * ~inputs["sgen_dc"]["controllable"]
    base += sum_at(island[inputs["sgen_dc"]["bus_dc"]], steady, n)[0]

    def typical(bus: Array, sizes: Array) -> Array:
        return (
            pd.Series(sizes[sizes > 0]).groupby(island[bus[sizes > 0]]).median().reindex(range(n)).to_numpy()
        )

    carried = 0.01 * typical(inputs["line_dc"]["from_bus_dc"], x.g[0])
    rated = typical(
        units.bus,
        np.fmin(units.column("max_p_mw"), units.column("max_i_ka") * inputs["bus_dc"]["vn_kv"][0, units.bus]),
    )
    base = np.fmax(base, np.minimum(np.minimum(rated, carried), np.where(base > 0, 1e3 * base, np.inf)))
    return np.where(base > 0, base, np.nan_to_num(np.fmin(rated, carried), nan=1.0))[island]
