"""The grid in the units of the search, and the exact power flows of trial designs.

A voltage is given as its *sag* `(Vmax - V) / (Vmax - Vmin)`; a unit there carries that share of its rating.
Currents and ratings are scaled so that `I_load` is `LOAD`. A *site* is a candidate bus, and a *state* is one
power flow that must hold the limits.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pp_dcdroop.extend import (
    ACCURACY,
    Array,
    InvalidNet,
    Key,
    Limit,
    Problem,
    Study,
    excess_slopes,
    excesses,
    network_of,
    sum_at,
)
from pp_dcdroop.optimization.allocation._select import loaded_buses

LOAD = 10.0
LEAST_SAG = 1e-4
MOST_RATING = LOAD / LEAST_SAG
"""No design with a larger total is considered."""
IDLE = 1e-7 * LOAD
"""A rating this small is no unit."""
NEGLIGIBLE = 1e-3
"""With several scenarios, a mismatch below this, in sags per unit of weight, is as good as none."""

Placement = tuple[int, ...]
"""Sorted positions among the sites."""


class RatedUnits(NamedTuple):
    """A design that holds every limit in the exact power flow. Its mismatch is weighted, and in sags."""

    sites: Placement
    ratings: Array
    mismatch: float

    @property
    def total(self) -> float:
        return float(self.ratings.sum())


class TrialGrid:
    """A view of the study of `cut_out`. Arrays have a row per state, and a column per bus or line."""

    def __init__(self, study: Study, weights: Array, n_units: int, max_i_ka: float) -> None:
        circuit, buses = study.circuit, study.inputs["bus_dc"]
        self.study, self.dc, self.buses = study, circuit.dc, buses.index
        self.weights = weights  # of the scenarios, which are the first states
        self.sites = sites = self.dc.node("droop_dc")
        floors = buses["min_vm_pu"][:, sites].max(axis=0)
        self.min_vm, self.max_vm = float(floors.max()), float(buses["max_vm_pu"][:, sites].min())
        self.band, self.kv = self.max_vm - self.min_vm, float(self.dc.node_kv[0])
        if self.band < 1e-6:
            text = f"leaves the units no range to droop in below max_vm_pu = {self.max_vm:g}"
            tightest = buses.index[sites[floors.argmax()]]
            raise InvalidNet(Problem("bus_dc", tightest, "min_vm_pu", f"is {self.min_vm:g}, which {text}"))
        power, current, impedance = self.dc.node_demand(["load_dc"])
        most_mw = (power / self.min_vm + current + impedance * self.max_vm)[: len(weights)].sum(axis=1)
        if (base_mw := float(most_mw.max()) / LOAD) <= 0:
            raise InvalidNet(Problem("load_dc", None, "p_dc_mw", "the grid's loads add up to no demand"))
        self.ka = base_mw / self.kv  # the current that 1 stands for
        self.n_units, self.cap = min(n_units, len(sites)), max_i_ka / self.ka
        self.most_total = min(MOST_RATING, self.cap * self.n_units)
        self.equal = 1e-6 * float(weights.sum())  # mismatches that differ by no more are equal
        self.negligible = NEGLIGIBLE * float(weights.sum()) if len(weights) > 1 else self.equal

        # A part that a scenario cuts off may stay dark, unless it has a load or all the candidates.
        loaded = loaded_buses(study.inputs)
        self.parts = parts = np.broadcast_to(self.dc.islands, loaded.shape)
        live = np.array([np.isin(row, row[at]) for row, at in zip(parts, loaded, strict=True)])
        live |= (parts == parts[:, sites[:1]]) & (np.ptp(parts[:, sites], axis=1, keepdims=True) == 0)
        network, lines = network_of(circuit, "bus_dc", base_mw=base_mw, live=live), self.dc.branches
        self.network = replace(network, demand=network.demand * live)
        self.low, self.high = self.sag(network.max_vm), self.sag(network.min_vm)
        self.r = network.z / self.band  # the sag along a line per unit of current
        self.leak = network.on * lines.shunt_from / base_mw
        self.limit = np.fmin(np.where(network.on, lines.rating[0] * lines.allowed / base_mw, np.nan), np.inf)
        # If no bus can feed in, no voltage is above that of the highest unit.
        self.passive = bool((self.demand_range(self.low, self.high)[0] >= 0).all())

    @property
    def n_states(self) -> int:
        return len(self.low)

    def only(self, sites: Placement, states: Array) -> TrialGrid:
        """What a model needs of some sites in some states. A single state has the weight 1."""
        part = copy.copy(self)
        part.sites, part.network = self.sites[list(sites)], self.network.take(states)
        part.low, part.high, part.r, part.leak, part.limit = (
            x[states] for x in (self.low, self.high, self.r, self.leak, self.limit)
        )
        part.weights = self.weights if len(states) == self.n_states else np.ones(1)
        return part

    def sag(self, vm: Array) -> Array:
        return (self.max_vm - vm) / self.band

    def voltage(self, sag: Any) -> Any:
        """At a sag that is a number, an array or a Pyomo expression."""
        return self.max_vm - self.band * sag

    def demand(self, sag: Array) -> Array:
        """The current that each bus draws in each state, generators and leakage included."""
        v, network = self.voltage(sag), self.network
        return network.demand / v + network.current + network.shunt * v

    def demand_range(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The least and the most that each bus draws between these sags."""
        with np.errstate(all="ignore"):
            turn = self.sag(np.sqrt(self.network.demand / self.network.shunt))
        values = [self.demand(sag) for sag in (low, high, np.fmin(np.fmax(turn, low), high))]
        return np.min(values, axis=0), np.max(values, axis=0)

    def by_site(self, sites: Placement, values: Array | float) -> Array:
        return np.bincount(sites, np.resize(values, len(sites)), len(self.sites))

    def droop_ohm(self, ratings: Array) -> Array:
        return self.band * self.kv / (np.where(ratings > 0, ratings, 1.0) * self.ka)

    def hold(self, chosen: Array, sag: Array) -> TrialFlows:
        """With ideal sources that hold the chosen sites of each trial at one sag."""
        vm = np.broadcast_to(self.voltage(sag)[:, None], chosen.shape)
        return TrialFlows(self, {("source_dc", "in_service"): chosen, ("source_dc", "vm_pu"): vm})

    def droop(self, ratings: Array, more: dict[Key, Array] | None = None) -> TrialFlows:
        """With units of these ratings by trial and site, whose lines go on beyond their limits."""
        units = {"in_service": ratings > 0, "r_droop_ohm": self.droop_ohm(ratings)}
        units["vm_set_pu"] = np.full((1, len(self.sites)), self.max_vm)
        return TrialFlows(self, {("droop_dc", column): x for column, x in units.items()} | (more or {}))

    def replay(self, design: RatedUnits, load_factor: float = 1.0) -> TrialFlows:
        """With the units as they will be written."""
        ratings = self.by_site(design.sites, design.ratings)[None]
        more = {("droop_dc", "min_i_ka"): 0 * ratings, ("droop_dc", "max_i_ka"): ratings * self.ka}
        more["load_dc", "scaling"] = load_factor * self.study.inputs["load_dc"]["scaling"][None]
        return self.droop(ratings, more)

    def explains(self, design: RatedUnits, sag: Array) -> bool:
        """Whether these arrays, on which every bound rests, give the currents of a design's power flow."""
        sag, network = np.nan_to_num(sag), self.network
        rest = self.demand(sag)
        rest[:, self.sites] -= self.by_site(design.sites, design.ratings) * sag[:, self.sites]
        # A line of next to no resistance carries a current that the voltages do not tell.
        judged, short = network.live, network.on & (self.r < 1e-6)
        flow = network.on * (sag[:, network.end] - sag[:, network.start]) / np.maximum(self.r, 1e-6)
        for end, sign in ((network.start, 1), (network.end, -1)):
            rest += sign * sum_at(end, flow, len(self.buses))
            judged = judged & (sum_at(end, short, len(self.buses)) == 0)
        return bool(np.abs(rest[judged]).max(initial=0) <= 1e-4 * LOAD)


class TrialFlows:
    """Power flows by trial, state and element. NaN stands for no supply, or for no operating point."""

    def __init__(self, grid: TrialGrid, changes: dict[Key, Array]) -> None:
        self._grid, self._solution = grid, (solution := grid.study.solve(changes))
        # Beyond the band a unit is cut off, where even rounding can lose the operating point.
        band = {"min_vm_pu": grid.min_vm * (1 + ACCURACY / 2), "max_vm_pu": grid.max_vm}
        on = np.where(solution.inputs["droop_dc"]["in_service"], 1, np.nan)
        self._limits = grid.study.limits(solution.inputs)
        self._limits += [Limit("droop_dc", column, "vm_pu", on * vm) for column, vm in band.items()]
        self.sag = grid.sag(self["res_bus_dc", "vm_pu"])
        self.excess = self._by_trial(excesses(solution, self._limits)) - ACCURACY / 10
        """By limit: at most 0 where it holds, even if it is met exactly; inf if a load is not supplied."""
        self.excess[(np.isnan(self.sag) & grid.network.live).any(axis=2)] = np.inf

    def __getitem__(self, key: Key) -> Array:
        return self._by_trial(self._solution[key])

    def slopes(self, column: Key, moves: Array, result: Key) -> tuple[Array, Array]:
        """By direction first: those of a result and of `excess`, for moves by direction, trial and site."""
        derivative = self._solution.derivative({column: np.repeat(moves, self._grid.n_states, axis=1)})
        of_excess = excess_slopes(self._solution, derivative, self._limits)
        return self._by_trial(derivative[result]), self._by_trial(of_excess)

    def _by_trial(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-2], -1, self._grid.n_states, values.shape[-1])
