"""An islanded AC grid with its scenarios and costs, checked once for dispatch, design and evaluation."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median_low
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    AC_DEMANDS,
    BRANCH_TABLES,
    Array,
    Cost,
    Inputs,
    InvalidNet,
    Limit,
    Net,
    Network,
    PowerFlow,
    Problem,
    ScenarioFrames,
    Scope,
    Solution,
    Study,
    active,
    group_rows,
    network_of,
    read_costs,
    require_gains,
    side_by_side,
    sum_at,
)
from pp_dcdroop.extend import excesses as excesses
from pp_dcdroop.extend import limits as limits_in

P_LIMITS, Q_LIMITS = ("min_p_mw", "max_p_mw"), ("min_q_mvar", "max_q_mvar")
MAXIMA = ("max_p_mw", "max_q_mvar")
GRID_TABLES = ("bus", "line", "trafo", "trafo3w")
"""The tables whose limits the units must keep."""
NO_COST = 1e-7
"""The share of `Island.cost_scale` that counts as no cost."""
_CELLS_AT_ONCE = 2**18
_BY_SCENARIO = ("labels", "part", "live", "powerless", "demand_mw", "load_mw", "unsupplied_mw")


@dataclass(frozen=True)
class Island:
    """The parts of a net that droop units supply: one island or several. Arrays have a row per scenario."""

    study: Study
    flow: PowerFlow
    own: Inputs
    """The net as it stands, with the caller's voltage limits. Here and below, an empty `min_p_mw` is 0."""
    inputs: Inputs
    given: Inputs
    """`inputs` with `min_p_mw` as it was given."""
    labels: pd.Index
    weights: Array
    costs: list[Cost | None]
    names: pd.Series
    used: Array
    """By unit: whether it is in service in the net or in some scenario."""
    part: Array
    """By unit: the number of the island that it runs in, or -1."""
    live: Array
    """By bus: whether the units supply it."""
    powerless: Array
    """Whether some island has units in service, but nothing in it can deliver power."""
    demand_mw: Array
    """What the units must give at nominal voltage, before losses."""
    load_mw: Array
    """The sum of `load` at nominal voltage, and below the part of it that has no supply."""
    unsupplied_mw: Array
    notes: tuple[str, ...]

    @property
    def index(self) -> pd.Index:
        return self.own["droop_ac"].index

    @cached_property
    def running(self) -> Array:
        return self.part >= 0

    @cached_property
    def unit_limits(self) -> tuple[Array, Array]:
        """The least and the most, each by scenario, P or Q, and unit. Both are 0 for a unit at rest."""
        units = self.inputs["droop_ac"]

        def side(columns: Iterable[str], none: float) -> Array:
            values = (np.where(np.isnan(units[column]), none, units[column]) for column in columns)
            return np.stack([np.where(self.running, value, 0.0) for value in values], axis=1)

        least, most = zip(P_LIMITS, Q_LIMITS, strict=True)
        return side(least, -np.inf), side(most, np.inf)

    def cost(self, p_mw: Array, rows: Array | slice = slice(None)) -> Array:
        """The cost per hour of each row of powers, which belong to these scenarios."""
        running = self.running[rows]
        parts = (np.where(running[:, k], cost(p_mw[:, k]), 0.0) for k, cost in enumerate(self.costs) if cost)
        return sum(parts, np.zeros(len(p_mw)))

    @cached_property
    def cost_scale(self) -> float:
        """The size of a scenario's cost, never zero. One very large or very dear unit does not sway it."""
        size = float(np.abs(self.demand_mw).mean()) or float(np.abs(self.load_mw).mean()) or 1.0
        low, high = (side[:, 0] for side in self.unit_limits)
        power = np.clip(size, low, high)
        prices = [np.abs(cost.marginal(power[:, k])).mean() for k, cost in enumerate(self.costs) if cost]
        return size * float(median_low([price for price in prices if price] or [1.0]))

    def take(self, rows: Array, weights: Array) -> Island:
        """Some of the scenarios, with other weights."""
        cut = {name: getattr(self, name)[rows] for name in _BY_SCENARIO}
        inputs, given = self.inputs.take(rows), self.given.take(rows)
        return replace(self, inputs=inputs, given=given, weights=weights, **cut)

    def solve(self, settings: Mapping[str, Array], rows: Array) -> Solution:
        """The power flow of some scenarios, with other columns of `droop_ac`: one row, or one for each."""
        return self.flow.solve(with_settings(self.inputs.take(rows), settings))

    def chunks(self, n: int, rows_each: int = 1) -> Iterator[Array]:
        """The positions up to `n`, in parts whose power flows take little memory and time."""
        step = max(1, _CELLS_AT_ONCE // (rows_each * self.flow.circuit.ac.n_nodes))
        return (np.arange(first, min(first + step, n)) for first in range(0, n, step))

    @cached_property
    def _relaxable(self) -> Network | InvalidNet:
        try:
            return network_of(self.flow.circuit.over(self.inputs), "bus")
        except InvalidNet as refusal:
            return refusal

    @property
    def obstacle(self) -> str | None:
        """Why the branch-flow model does not apply, if so: a loop, most often."""
        found = self._relaxable
        if isinstance(found, Network):
            return None
        return str(found.problems[0] if found.problems else found).rstrip(".")

    @property
    def network(self) -> Network:
        """Raises `InvalidNet` if there is an `obstacle`."""
        if isinstance(self._relaxable, InvalidNet):
            raise self._relaxable
        return self._relaxable

    def name(self, flags: Array) -> str:
        """The flagged scenarios in words."""
        if len(self.labels) == 1:
            return "the only scenario"
        return f"scenario{'s' * int(flags.sum() > 1)} {_some(self.labels[flags])}"

    def shortage(self, flags: Array) -> str:
        """What most likely leaves the first of the flagged scenarios without a dispatch."""
        s, network = int(flags.argmax()), self.network
        demand = (network.demand + network.current + network.shunt)[
            s, network.live[s]
        ].sum() * network.base_mw
        low, high = (side[s].sum(axis=1) for side in self.unit_limits)
        return (
            f"{'in the first, ' * int(flags.sum() > 1)}the net demand is {demand.real:.6g} MW and "
            f"{demand.imag:.6g} Mvar before losses, and the units can give {low[0]:.6g} to {high[0]:.6g} MW "
            f"and {low[1]:.6g} to {high[1]:.6g} Mvar. If that suits, voltage or loading limits are in the way"
        )


def with_settings(inputs: Inputs, settings: Mapping[str, Array]) -> Inputs:
    return inputs.replace({("droop_ac", column): values for column, values in settings.items()})


def has_gains(inputs: Inputs) -> bool:
    """Whether the power flow takes the units as they are."""
    try:
        require_gains(inputs)
    except InvalidNet:
        return False
    return True


def unit_output(solution: Solution, columns: tuple[str, str] = ("p_mw", "q_mvar")) -> Array:
    """By scenario, P or Q, and unit; 0 where there is none."""
    return np.nan_to_num(np.stack([solution["res_droop_ac", column] for column in columns], axis=1))


def grid_limits(inputs: Inputs) -> list[Limit]:
    """The limits of AC buses and branches. Those of the units hold in every power flow."""
    return limits_in(inputs, GRID_TABLES)


def island_scope(routine: str) -> Scope:
    in_others = dict.fromkeys(("ext_grid",), "in other grids")
    return Scope(routine, "ac", (*AC_DEMANDS, "xward", "gen", "droop_ac"), in_others)


def read_island(
    net: Net,
    routine: str,
    scenarios: ScenarioFrames | None,
    weights: Any,
    voltage_limits: tuple[float | None, float | None],
    required: tuple[str, ...] = ("max_p_mw",),
) -> Island:
    """Raises `InvalidNet` for a tie to a grid, or a unit without a convex cost or the `required` limits."""
    study = Study(
        net,
        island_scope(routine),
        scenarios,
        weights,
        min_vm_pu=voltage_limits[0],
        max_vm_pu=voltage_limits[1],
    )
    flow, inputs, own = study.flow, study.inputs, study.as_it_stands().inputs
    units = inputs["droop_ac"]
    used = own["droop_ac"]["in_service"][0] | units["in_service"].any(axis=0)
    working = units["in_service"] & (study.supplied["bus"] | ~inputs["bus"]["in_service"])[:, units["bus"]]
    inputs = (
        inputs if (working == units["in_service"]).all() else with_settings(inputs, {"in_service": working})
    )
    part, bus_live, bus_tied, problems = _connections(flow, inputs, routine)
    if not (part >= 0).any():
        raise InvalidNet(Problem("droop_ac", None, None, "the net has no droop unit in service"))
    for column in required:
        given = np.isfinite(units[column]).all(axis=0) & np.isfinite(own["droop_ac"][column][0])
        text = f"{routine} needs this limit"
        problems += [Problem("droop_ac", index, column, text) for index in units.index[used & ~given]]
    empty = np.zeros(len(units), bool)
    for each in (own["droop_ac"], units):
        empty |= used & np.isnan(each["min_p_mw"]).any(axis=0)
        endless = np.isnan(each["min_p_mw"]) & (each["max_p_mw"] < 0)
        text = f"{routine} needs this limit of a unit that can absorb"
        problems += [
            Problem("droop_ac", i, "min_p_mw", text) for i in units.index[used & endless.any(axis=0)]
        ]
    with_used = copy.copy(net)
    with_used["droop_ac"] = net["droop_ac"].assign(in_service=used)
    try:
        costs = read_costs(with_used, "droop_ac", convex=True)
    except InvalidNet as error:
        problems += error.problems
    if problems:
        raise InvalidNet(list(dict.fromkeys(problems)))

    dark = ~bus_live & ~bus_tied
    grid = flow.circuit.over(inputs).ac
    load, nodes = grid.loads.p, sum_at(grid.network.bus_node, bus_live, grid.n_nodes) > 0
    notes = _remarks(net, inputs, dark, bus_tied)
    if empty.any():
        notes += (f"The empty min_p_mw of droop_ac {_some(units.index[empty])} counts as 0.",)
    if bus_tied.any():
        gens = inputs["gen"]
        off = {("ext_grid", "in_service"): np.zeros(len(inputs["ext_grid"]), bool)}
        inputs = inputs.replace(off | {("gen", "in_service"): gens["in_service"] & ~gens["slack"]})
    return Island(
        study=study,
        flow=flow,
        own=_only_supplying(own),
        inputs=_only_supplying(inputs),
        given=inputs,
        labels=study.labels,
        weights=study.weights,
        costs=[cost if use else None for cost, use in zip(costs, used, strict=True)],
        names=pd.Series(net["droop_ac"].get("name"), units.index, dtype=object),
        used=used,
        part=part,
        live=bus_live & inputs["bus"]["in_service"],
        powerless=np.broadcast_to((units["in_service"] & ~working).any(axis=1), len(part)),
        demand_mw=(np.real(sum(grid.node_demand())) * nodes).sum(axis=1),
        load_mw=np.broadcast_to(load.sum(axis=1), len(part)),
        unsupplied_mw=(load * dark[:, inputs["load"]["bus"]]).sum(axis=1),
        notes=notes,
    )


def _only_supplying(inputs: Inputs) -> Inputs:
    """With no minimum, the cheapest dispatch would run a dear generator backwards to earn its cost."""
    least = inputs["droop_ac"]["min_p_mw"]
    if not np.isnan(least).any():
        return inputs
    return with_settings(inputs, {"min_p_mw": np.where(np.isnan(least), 0.0, least)})


def _connections(flow: PowerFlow, inputs: Inputs, routine: str) -> tuple[Array, Array, Array, list[Problem]]:
    """Each unit's island, the buses that units supply, those that a slack does, and the faults."""
    part = np.full((inputs.n_scenarios, len(inputs["droop_ac"])), -1)
    live, tied = np.zeros((2, inputs.n_scenarios, len(inputs["bus"])), bool)
    if not part.size:
        return part, live, tied, []
    layout = [inputs[table]["in_service"] for table in (*BRANCH_TABLES, "ext_grid", "gen", "droop_ac")]
    groups = [rows for _, rows in group_rows(side_by_side(layout))]
    text = (
        f"ties the droop units to a grid, and {routine} needs an island: take it out of service, and the "
        "answer will be for the island without it"
    )
    open_ended = "the island needs an upper voltage limit, or the best dispatch has no finite voltage"
    # pandapower fills in 2 for a bus whose limit was never given.
    capped, buses = (inputs["bus"]["max_vm_pu"] < 2).all(axis=0), inputs["droop_ac"]["bus"]
    problems = []
    for rows in groups if len(groups) > 1 else [np.arange(inputs.n_scenarios)]:
        grid = flow.circuit.over(inputs.take(rows[:1])).ac
        part[rows] = numbers = np.where(
            active(grid.inputs, "droop_ac")[0], grid.island[grid.node("droop_ac")], -1
        )
        slacks = np.flatnonzero(grid.sources.on[0] & grid.is_slack)
        fed, of_bus = grid.island[grid.sources.node[slacks]], grid.island[grid.network.bus_node]
        live[rows], tied[rows] = np.isin(of_bus, numbers), np.isin(of_bus, fed)
        for k in slacks[np.isin(fed, numbers)]:
            table, index = grid.source_name(k)
            problems.append(Problem(table, index, "in_service", text))
        held = [-1, *of_bus[capped], *grid.island[grid.sources.node[grid.sources.on[0]]]]
        for index in inputs["bus"].index[buses[~np.isin(numbers, held)]]:
            problems.append(Problem("bus", index, "max_vm_pu", f"{open_ended}: set it, or pass max_vm_pu"))
    return part, live, tied, list(dict.fromkeys(problems))


def _remarks(net: Net, inputs: Inputs, dark: Array, tied: Array) -> tuple[str, ...]:
    """What is left out, or taken as given though the net offers it for dispatch."""
    buses, notes = inputs["bus"], []
    for flags, text in ((dark, "without supply in some scenario"), (tied, "fed by a grid of their own")):
        if len(found := buses.index[flags.any(axis=0) & buses["in_service"][0]]):
            notes.append(f"Buses {text} are left out, with their loads: {_some(found)}.")
    for table in ("gen", "sgen", "storage", "load"):
        if len(index := inputs[table].index):
            offered = index.isin(
                net[table].index[
                    net[table].get("controllable", pd.Series(False, index)).eq(True).fillna(False)
                ]
            )
            for costs in (net[name] for name in ("poly_cost", "pwl_cost") if name in net):
                offered |= index.isin(costs["element"][costs["et"] == table])
            if len(found := index[offered & inputs[table]["in_service"].any(axis=0)]):
                notes.append(
                    f"Only droop_ac is dispatched and costed: {table} {_some(found)} keeps its power."
                )
    return tuple(notes)


def _some(labels: pd.Index, most: int = 5) -> str:
    return ", ".join(map(str, labels[:most])) + f" and {len(labels) - most} more" * (len(labels) > most)
