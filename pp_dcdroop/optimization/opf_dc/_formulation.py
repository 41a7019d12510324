"""The circuit's DC equations and limits as a program in voltages and currents.

    each line:  v_from - v_to = r f
    each bus:   the units' currents = the lines' currents + I + G v + P / v
    each unit:  p = v i,  and i = law(v) for a droop unit whose set point stays

Line currents are variables, so a line of a micro-ohm costs no accuracy, and only the loads' `P / v` and the
units' `v i` are not linear. Voltages are per unit; currents and powers are per unit of their island's base.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    Array,
    Inputs,
    Key,
    Limit,
    Solution,
    Study,
    exchanged_mw,
    law_pieces,
    limits,
    sum_at,
)
from pp_dcdroop.optimization.opf_dc._program import CurveTerms, OpfProgram
from pp_dcdroop.optimization.opf_dc._units import POWER, OpfUnits

_LEAST_R = 1e-4
"""Ohm's law is divided by `r`, which makes its error a current, but by no less than this."""


class PlannedState(dict[Key, Array]):
    """The result columns that limits apply to, at a point of the program. It stands in for a `Solution`."""

    inputs: Inputs
    converged = np.ones(1, bool)


class OpfModel:
    """The program of a study, to which an objective and the user's constraints are added.

    Attributes:
        live: The buses that have a voltage, or get one if the generators that may move give their most.
        circuit: That of the study without its generators, which are units here.
        base_mw: By bus, as is `base_ka`.
        v: The variable of each bus's voltage; -1 where there is none.
        f: The variable of the current in each of `lines`, which are those that conduct.
        i: The variable of each unit's current, and `p` that of its power.
    """

    def __init__(self, study: Study, move_droop: bool) -> None:
        self.study, self.inputs, sgens = study, study.inputs, study.inputs["sgen_dc"]
        most = np.where(sgens["controllable"], np.nan_to_num(sgens["max_p_mw"], nan=1.0), sgens["p_mw"])
        self.live = study.circuit.over({("sgen_dc", "p_mw"): most}).supplied("bus_dc")[0]
        self.circuit = study.circuit.over({("sgen_dc", "p_mw"): np.zeros(len(sgens))})
        self.grid, self.units = self.circuit.dc, OpfUnits(study.circuit.dc, self.live, move_droop)
        self.base_mw = _island_bases(study, self.units)[self.grid.islands[0]]
        self.base_ka = self.base_mw / self.grid.node_kv
        self.program = OpfProgram()
        self._add_buses()
        self._add_lines()
        self._add_units()
        self._add_curves()

    def _add_buses(self) -> None:
        program, buses, units, live = self.program, self.inputs["bus_dc"], self.units, self.live
        nodes, node = np.unique(self.grid.leader[live], return_inverse=True)
        self.voltages = program.variables(len(nodes), 0.0, limited=True)
        self.v, self._balance = np.full((2, len(live)), -1)
        self.v[live] = v = self.voltages[node]
        np.fmax.at(program.low, v, buses["min_vm_pu"][0, live])
        np.fmin.at(program.high, v, buses["max_vm_pu"][0, live])
        fixed = units.is_source & (units.column("controllable") == 0)
        held = self.v[units.bus[fixed]]
        program.low[held] = program.high[held] = units.own_set_points[fixed]
        program.limited[held] = False
        self._power, current, impedance = (part[0] / self.base_mw for part in self.grid.node_demand())
        shunt = impedance + self.grid.node_leak[0] / self.base_mw
        self._balance[live] = program.equations(current[live], (v, -shunt[live]))

    def _add_lines(self) -> None:
        program, x = self.program, self.grid.branches
        self.lines = at = np.flatnonzero(x.on[0] & self.live[x.start])
        self.start = a = x.start[at]
        b, base = x.end[at], self.base_mw[a]
        self.r, self._leak = r, leak = x.z_from[0, at] * base, x.shunt_from[0, at] / base
        self._rating = x.rating[0, 0, at] / base
        rated = self._rating * x.allowed[0, at]
        most = np.where(leak > 0, np.inf, rated)
        self.f = f = program.variables(len(at), -most, most, limited=True)
        k = (leak > 0) & (rated < np.inf)
        for bus, sign in ((a, 1), (b, -1)):
            program.add(self._balance[bus], f, -sign)
            terminal = program.variables(int(k.sum()), -rated[k], rated[k], limited=True)
            program.equations(0.0, (f[k], sign), (self.v[bus[k]], leak[k]), (terminal, -1.0))
        k, scale = r > 0, 1 / np.maximum(r[r > 0], _LEAST_R)
        program.equations(0.0, (self.v[a[k]], scale), (self.v[b[k]], -scale), (f[k], -scale * r[k]))
        # As in the power flow, lines of zero resistance divide their current as equal resistors would.
        joined, ends = np.unique([a[~k], b[~k]], return_inverse=True)
        reach = np.full(len(joined), np.inf)
        reach[np.unique(self.v[joined], return_index=True)[1]] = 0.0
        level = program.variables(len(joined), -reach, reach)[ends.reshape(2, -1)]
        program.equations(0.0, (level[0], 1.0), (level[1], -1.0), (f[~k], -1.0))

    def _add_units(self) -> None:
        program, units, v = self.program, self.units, self.v[self.units.bus]

        def outputs(quantity: str, base: Array, limited: Array) -> Array:
            bounds = (units.column(side + quantity) / base[units.bus] for side in ("min_", "max_"))
            low, high = (np.where(limited, bound, np.nan) for bound in bounds)
            return program.variables(len(units), low, high, limited)

        self.i = outputs("i_ka", self.base_ka, units.moves | units.is_source)
        self.p = outputs("p_mw", self.base_mw, units.moves)
        steady = units.is_sgen & ~units.moves
        given = units.own_set_points * units.column("scaling") / self.base_mw[units.bus]
        program.low[self.p[steady]] = program.high[self.p[steady]] = given[steady]
        program.add(self._balance[units.bus], self.i, 1.0)
        program.products = program.equations(0.0, (self.p, -1.0)), v, self.i
        # Sources on one node share its current equally.
        _, first, group = np.unique(v[units.is_source], return_index=True, return_inverse=True)
        i, leader = self.i[units.is_source], self.i[units.is_source][first[group]]
        program.equations(0.0, (i[i != leader], 1.0), (leader[i != leader], -1.0))

    def _add_curves(self) -> None:
        """The laws of the droop units that stay, which are `following`, and then the constant powers."""
        units, loaded = self.units, np.flatnonzero(self.live & (self._power != 0))
        self.following = k = np.flatnonzero(units.is_droop & ~units.moves)
        edges, laws = (part[units.position[k]] for part in law_pieces(self.grid, "droop_dc"))
        width = int(np.isfinite(edges).sum(axis=1).max(initial=1))
        loads = np.zeros((len(loaded), width, 3))
        loads[:, :, 2] = -self._power[loaded, None]
        self.program.curves = CurveTerms(
            np.append(self.program.equations(0.0, (self.i[k], -1.0)), self._balance[loaded]),
            self.v[np.append(units.bus[k], loaded)],
            np.vstack([edges[:, : width + 1], np.tile([0.0] + [np.inf] * width, (len(loaded), 1))]),
            np.vstack([laws[:, :width] / self.base_mw[units.bus[k], None, None], loads]),
        )

    def limits(self, inputs: Inputs) -> list[Limit]:
        """The limits that the optimum must hold: all where there is supply, but of generators that stay."""
        moves = self.units.scatter("sgen_dc", self.units.moves, False)
        return [
            x._replace(values=np.where(moves, x.values, np.nan)) if x.table == "sgen_dc" else x
            for x in limits(inputs, ("bus_dc", "line_dc", *POWER), self.live)
        ]

    def flat(self, vm_pu: float = 1.0) -> Array:
        """The variables with one voltage everywhere, and no current."""
        x = np.zeros(len(self.program.low))
        x[self.voltages] = vm_pu
        return x

    def point(self, solution: Solution, row: int = 0) -> Array:
        """The variables at a solved state."""
        x, bus, state = self.flat(), self.units.bus, self.units.state(solution, row)
        x[self.v[self.live]] = solution["res_bus_dc", "vm_pu"][row, self.live]
        sent = solution["res_line_dc", "i_from_ka"][row, self.lines] / self.base_ka[self.start]
        x[self.f] = sent - self._leak * x[self.v[self.start]]
        x[self.i], x[self.p] = state["i_ka"] / self.base_ka[bus], state["p_mw"] / self.base_mw[bus]
        return x

    def unit_state(self, x: Array) -> tuple[Array, Array, Array]:
        """The units' voltages in pu, currents in kA and powers in MW."""
        bus = self.units.bus
        return x[self.v[bus]], x[self.i] * self.base_ka[bus], x[self.p] * self.base_mw[bus]

    def planned(self, x: Array) -> Any:
        """A point as `Study.complaint` takes it."""
        state, (_, i_ka, p_mw) = PlannedState(), self.unit_state(x)
        state.inputs = self.inputs
        state["res_bus_dc", "vm_pu"] = np.where(self.live, x[self.v], np.nan)[None]
        state["res_line_dc", "loading_percent"] = loading = np.full((1, len(self.inputs["line_dc"])), np.nan)
        loading[0, self.lines] = 100 * (abs(x[self.f]) + self._leak * x[self.v[self.start]]) / self._rating
        for table, power in POWER.items():
            state["res_" + table, "i_ka"] = self.units.scatter(table, i_ka)
            state["res_" + table, power] = self.units.scatter(table, p_mw)
        return state


def _island_bases(study: Study, units: OpfUnits) -> Array:
    """By island, in MW: the most of its load and generation, what its units and lines can carry, and what
    the sources and droop units that stay exchange among themselves."""
    grid, inputs, n = study.circuit.dc, study.inputs, len(study.inputs["bus_dc"])
    island, steady = grid.islands[0], units.is_sgen & (units.column("controllable") == 0)
    base = sum_at(island, np.abs(grid.node_demand(["load_dc"])).sum(axis=0), n)[0]
    base += np.bincount(
        island[units.bus[steady]], abs(units.own_set_points * units.column("scaling"))[steady], n
    )

    def typical(bus: Array, sizes: Array) -> Array:
        return pd.Series(sizes[sizes > 0]).groupby(island[bus[sizes > 0]]).median().reindex(range(n)).values

    ratings = np.fmin(units.column("max_p_mw"), units.column("max_i_ka") * grid.node_kv[units.bus])
    carried, rated = 0.01 * typical(grid.lines.start, grid.lines.g[0]), typical(units.bus, ratings)
    base = np.fmax(base, np.minimum(np.minimum(rated, carried), np.where(base > 0, 1e3 * base, np.inf)))
    base = np.where(base > 0, base, np.nan_to_num(np.fmin(rated, carried), nan=1.0))
    if np.bincount(island[units.bus[~units.is_sgen & ~units.moves]]).max(initial=0) < 2:
        return base
    tables = "source_dc", "droop_dc"
    staying = study.solve({(t, "in_service"): units.scatter(t, ~units.moves, False) for t in tables})
    buses = np.concatenate([inputs[table]["bus_dc"] for table in tables])
    return np.fmax(base, sum_at(island[buses], exchanged_mw(staying, False), n)[0])
