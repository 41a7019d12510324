"""The allocation problem as arrays, and the exact power flows of trial designs.

A voltage is given as its *share* `s = (Vmax - V) / (Vmax - Vmin)`, which is the share of its rating that a
unit at this voltage carries. Currents and ratings are scaled so that `I_load` is `LOAD`.

A *state* is one power flow that must hold the limits: each scenario, then each again with the reserve.
A *site* is a candidate bus, and the two sorts of unit on it are the trial net's `droop_dc` and `source_dc`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import (
    Array,
    Inputs,
    InvalidNet,
    Key,
    PowerFlow,
    Problem,
    Solution,
    components,
    line_rating_ka,
    network_of,
    sum_at,
)
from pp_dcdroop.optimization.allocation._island import Island, loaded_buses

LOAD = 10.0
HAIR = 2e-7
"""How far inside each limit a design stays, in shares or relatively, so that rounding cannot break it."""
NOISE = 1e-9
"""The excess over a limit that is only rounding."""
FULL = 1 - HAIR / 4
"""The highest share of a unit. Beyond 1 it is cut off, where even rounding can lose the operating point."""
LEAST_SHARE = 1e-4
"""No design is considered whose units are loaded less than this at their peak."""
IDLE = 1e-7 * LOAD
"""A rating this small is no unit."""

_SHORT, _UNEXPLAINED = 1e-6, 1e-4 * LOAD

FINE_GAP, RESERVE_GAP = 1e-5, 2e-3
"""The default gaps on the total rating. The MILP encloses the state with a reserve less tightly."""
EQUAL = 1e-6
"""Mismatches, in shares per unit of weight, that differ by no more than this are equal."""
NEGLIGIBLE = 1e-3
"""With several scenarios, a mismatch below this, in shares per unit of weight, is as good as none."""

_BY_STATE = ("part", "low", "high", "load_p", "load_i", "load_z", "on", "r", "leak", "limit")

Placement = tuple[int, ...]
"""Sorted positions among the sites."""


class Design(NamedTuple):
    """Ratings that hold every limit in the exact power flow."""

    sites: Placement
    ratings: Array
    mismatch: float
    """Weighted, in shares."""

    @property
    def total(self) -> float:
        return float(self.ratings.sum())


class Flows(NamedTuple):
    """Power flows by trial and state. NaN stands for a bus without supply, or for no operating point."""

    share: Array
    unit_i: Array
    """By site."""
    excess: Array
    """For each limit of each bus and line: how far it is broken. All are inf if a load is not supplied."""


@dataclass(frozen=True)
class Task:
    """Arrays have a row per state, and a column per bus or line."""

    flow: PowerFlow
    inputs: Inputs
    n_units: int
    cap: float
    weights: Array
    """Of the scenarios, which are the first states."""
    sites: Array
    """The bus of each site."""
    site_node: Array
    """Equal for sites that are joined without resistance in the first state."""
    part: Array
    """The number of the connected part that each bus is in; -1 if that may stay dark."""
    max_vm: float
    band: float
    """`Vmax - Vmin` in per unit."""
    kv: float
    ka: float
    """The current that 1 stands for."""
    low: Array
    high: Array
    load_p: Array
    """A bus draws `load_p / v + load_i + load_z * v`, generators and leakage included."""
    load_i: Array
    load_z: Array
    start: Array
    end: Array
    on: Array
    r: Array
    """The rise in share along a line per unit of current."""
    leak: Array
    limit: Array
    """inf for none."""

    @property
    def n_states(self) -> int:
        return len(self.low)

    @property
    def negligible(self) -> float:
        """The mismatch at which the search ends without a proof. Scenarios hardly ever allow exactly none."""
        return (NEGLIGIBLE if len(self.weights) > 1 else EQUAL) * float(self.weights.sum())

    def only(self, state: int) -> Task:
        """The task with one state as its only scenario."""
        rows = np.array([state])
        cut = {name: getattr(self, name)[rows] for name in _BY_STATE}
        return replace(self, inputs=self.inputs.take(rows), weights=np.ones(1), **cut)

    def voltage(self, share: Array) -> Array:
        return self.max_vm - self.band * share

    def demand(self, share: Array) -> Array:
        """The current that each bus draws in each state."""
        v = self.voltage(share)
        return self.load_p / v + self.load_i + self.load_z * v

    def demand_range(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The least and the most that each bus draws between these shares."""
        with np.errstate(all="ignore"):
            turn = (self.max_vm - np.sqrt(self.load_p / self.load_z)) / self.band
        values = [self.demand(share) for share in (low, high, np.fmin(np.fmax(turn, low), high))]
        return np.min(values, axis=0), np.max(values, axis=0)

    @cached_property
    def passive(self) -> bool:
        """Whether no bus can feed in, so that no voltage is above that of the highest unit."""
        return bool((self.demand_range(self.low, self.high)[0] >= 0).all())

    def mismatch(self, share: Array, smooth: float = 0.0) -> Array:
        """The weighted mismatch, from the units' shares by trial, state and unit."""
        a, b = np.triu_indices(share.shape[-1], 1)
        share = share[..., : len(self.weights), :]
        return (np.hypot(share[..., a] - share[..., b], smooth) - smooth).sum(axis=-1) @ self.weights

    def hold(self, chosen: Array, share: Array) -> Flows:
        """The first state with the chosen sites of each trial held at one share."""
        vm = np.repeat(self.voltage(share)[:, None], len(self.sites), axis=1)
        changes = {("source_dc", "in_service"): chosen, ("source_dc", "vm_pu"): vm}
        return self._flows(changes, np.zeros(1, int), "res_source_dc")

    def droop(self, ratings: Array, states: Array | None = None) -> Flows:
        """The states with units of these ratings by trial and site, whose lines go on beyond their limits."""
        states = np.arange(self.n_states) if states is None else states
        return self._flows(self._units(ratings), states, "res_droop_dc")

    def shares(self, design: Design) -> Array:
        """By state and bus."""
        return self.droop(self.by_site(design.sites, design.ratings[None])).share[0]

    def replay(self, design: Design, load_factor: float = 1.0) -> Solution:
        """Every state with the units as they will be written."""
        ratings = self.by_site(design.sites, design.ratings[None])
        changes = self._units(ratings) | {
            ("droop_dc", "min_i_ka"): np.where(ratings > 0, 0.0, np.nan),
            ("droop_dc", "max_i_ka"): np.where(ratings > 0, ratings * self.ka, np.nan),
            ("load_dc", "scaling"): self.inputs["load_dc"]["scaling"] * load_factor,
        }
        return self.flow.solve(self.inputs.replace(changes))

    def explains(self, design: Design) -> bool:
        """Whether these arrays, on which every bound rests, give the currents of a design's power flow."""
        flows = self.droop(self.by_site(design.sites, design.ratings[None]))
        share = np.nan_to_num(flows.share[0])
        rest = self.demand(share)
        rest[:, self.sites] -= np.nan_to_num(flows.unit_i[0])
        rise = share[:, self.end] - share[:, self.start]
        flow = np.divide(rise, self.r, out=np.zeros(rise.shape), where=self.on & (self.r > 0))
        # A line of next to no resistance carries a current that the voltages do not tell.
        judged, short = self.part >= 0, self.on & (self.r < _SHORT)
        for end, sign in ((self.start, 1), (self.end, -1)):
            rest += sign * sum_at(end, flow, rest.shape[1])
            judged &= sum_at(end, short, rest.shape[1]) == 0
        return bool(np.abs(rest[judged]).max(initial=0) <= _UNEXPLAINED)

    def by_site(self, sites: Placement, values: Array) -> Array:
        full = np.zeros((len(values), len(self.sites)))
        full[:, sites] = values
        return full

    def droop_ohm(self, ratings: Array) -> Array:
        return self.band * self.kv / (ratings * self.ka)

    def _units(self, ratings: Array) -> dict[Key, Array]:
        return {
            ("droop_dc", "in_service"): ratings > 0,
            ("droop_dc", "r_droop_ohm"): self.droop_ohm(np.where(ratings > 0, ratings, 1.0)),
            ("droop_dc", "vm_set_pu"): np.full(ratings.shape, self.max_vm),
        }

    @cached_property
    def _limited(self) -> Array:
        return np.flatnonzero(np.isfinite(self.limit).any(axis=0))

    def _flows(self, changes: Mapping[Key, Array], states: Array, result: str) -> Flows:
        trials = len(next(iter(changes.values())))
        inputs = self.inputs.take(np.tile(states, trials))
        solution = self.flow.solve(
            inputs.replace({key: np.repeat(values, len(states), axis=0) for key, values in changes.items()})
        )

        def column(*key: str) -> Array:
            return solution[key[0], key[1]].reshape(trials, len(states), -1)

        share = (self.max_vm - column("res_bus_dc", "vm_pu")) / self.band
        parts = [share - self.high[states], self.low[states] - share]
        if len(self._limited):
            current = column("res_line_dc", "i_ka")[..., self._limited] / self.ka
            parts.append(current / np.maximum(self.limit[states][:, self._limited], IDLE) - 1)
        excess = np.concatenate(parts, axis=-1)
        if (dead := np.isnan(share)).any():
            excess[np.isnan(excess)] = -1.0
            lost = (dead & (self.part[states] >= 0)).any(axis=-1)
            excess[lost | ~solution.converged.reshape(trials, -1)] = np.inf
        return Flows(share, column(result, "i_ka") / self.ka, excess)


def new_task(island: Island, n_units: int, max_i_ka: float, reserve: float, weights: Array) -> Task:
    """Gather the numbers. The units droop over the tightest limits of any candidate."""
    flow, inputs = island.flow, island.inputs
    buses, sites, n = inputs["bus_dc"], inputs["droop_dc"]["bus_dc"], inputs.n_scenarios
    min_vm, max_vm = float(buses["min_vm_pu"][:, sites].max()), float(buses["max_vm_pu"][:, sites].min())
    if max_vm - min_vm < 1e-6:
        tightest = buses.index[sites[buses["min_vm_pu"][:, sites].max(axis=0).argmax()]]
        text = f"is {min_vm:g}, which leaves the units no range to droop in below max_vm_pu = {max_vm:g}"
        raise InvalidNet(Problem("bus_dc", tightest, "min_vm_pu", text))
    x = flow.circuit.over(inputs).dc.node_demand(["load_dc"])
    load_mw = (x.power / min_vm + x.current + x.impedance * max_vm).sum(axis=1).max()
    if load_mw <= 0:
        raise InvalidNet(Problem("load_dc", None, "p_dc_mw", "the grid's loads add up to no demand"))

    if reserve:
        inputs = inputs.take(np.tile(np.arange(n), 2))
        scaling = inputs["load_dc"]["scaling"] * np.repeat([1.0, 1 + reserve], n)[:, None]
        inputs = inputs.replace({("load_dc", "scaling"): scaling})
    base_mw, band, kv = float(load_mw) / LOAD, max_vm - min_vm, float(buses["vn_kv"][0, 0])
    circuit = flow.circuit.over(inputs)
    grid = circuit.dc
    network = network_of(circuit, "bus_dc", base_mw=base_mw, live=inputs["bus_dc"]["in_service"])
    ka = base_mw / kv
    limit = line_rating_ka(inputs) * inputs["line_dc"]["max_loading_percent"] / (100 * ka)
    # A part that a scenario cuts off may stay dark, unless it has a load or all the candidates.
    part = np.array([components(len(buses), network.start[on], network.end[on]) for on in network.on])
    lit = np.array([np.isin(row, row[at]) for row, at in zip(part, loaded_buses(inputs), strict=True)])
    first = part[:, sites[:1]]
    lit |= (part == first) & (part[:, sites] == first).all(axis=1, keepdims=True)
    return Task(
        flow=flow,
        inputs=inputs,
        n_units=min(n_units, len(sites)),
        cap=max_i_ka / ka,
        weights=np.bincount(island.row, weights),
        sites=sites,
        site_node=grid.leader[sites],
        part=np.where(lit, part, -1),
        max_vm=max_vm,
        band=band,
        kv=kv,
        ka=ka,
        low=(max_vm - network.max_vm) / band,
        high=(max_vm - network.min_vm) / band,
        load_p=network.demand * lit,
        load_i=network.current,
        load_z=network.shunt * lit,
        start=network.start,
        end=network.end,
        on=network.on,
        r=network.z / band,
        leak=(network.on & lit[:, network.start]) * grid.lines.leak / base_mw,
        limit=np.where(network.on & ~np.isnan(limit), limit, np.inf),
    )
