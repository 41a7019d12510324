"""The study of an islanded AC grid with its costs, which dispatch, design and evaluation share."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping
from statistics import median_low
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    AC_DEMANDS,
    AcModes,
    Array,
    Claim,
    Figure,
    Inputs,
    InvalidNet,
    Key,
    Limit,
    Net,
    Problem,
    ScenarioFrames,
    Scope,
    Solution,
    Study,
    chunks,
    limits,
    network_of,
    read_costs,
)

RANGES = ("min_p_mw", "min_q_mvar"), ("max_p_mw", "max_q_mvar")
_BRANCHES = "line", "trafo", "trafo3w"
_NO_COST = 1e-7
_BY_SCENARIO = (
    *("labels", "weights", "island", "running", "least", "most"),
    *("powerless", "demand", "load_mw", "unsupplied_mw"),
)


def microgrid_scope(name: str) -> Scope:
    return Scope(name, "ac", (*AC_DEMANDS, "xward", "gen", "droop_ac"), {"ext_grid": "in other grids"})


class Microgrid(Study):
    """The parts of a net that droop units supply: one island or several. Grids with a slack are switched off.

    An empty `min_p_mw` is 0, or the cheapest dispatch would run a dear generator backwards to earn its cost.

    Raises:
        InvalidNet: It is tied to a grid, or a unit lacks a convex cost, `max_p_mw` or, `for_design`,
            `max_q_mvar`.
    """

    def __init__(
        self,
        net: Net,
        scope: Scope,
        scenarios: ScenarioFrames | None,
        weights: Any,
        band_pu: tuple[float | None, float | None],
        band_hz: tuple[float, float] = (np.nan, np.nan),
        for_design: bool = False,
    ) -> None:
        super().__init__(net, scope, scenarios, weights, min_vm_pu=band_pu[0], max_vm_pu=band_pu[1])
        ac, units, own = self.circuit.ac, self.inputs["droop_ac"], self.as_it_stands().inputs
        node, fed = ac.node("droop_ac"), self.circuit.supplied("bus")
        self.band_hz, self.index, self.own = band_hz, units.index, _only_supplying(own)
        """`own` is the net as it stands."""
        self.used = own["droop_ac"]["in_service"][0] | units["in_service"].any(axis=0)
        """By unit: whether it is in service in the net or in some scenario."""
        on = units["in_service"] & self.inputs["bus"]["in_service"][:, units["bus"]]
        self.running = on & fed[:, node]
        if not self.running.any():
            raise InvalidNet(Problem("droop_ac", None, None, "the net has no droop unit in service"))
        self.island = np.where(self.running, ac.islands[:, node], -1)
        self.powerless = (on & ~self.running).any(axis=1)
        """By scenario: whether some island has units in service, but nothing in it can deliver power."""
        self.names = pd.Series(net["droop_ac"].get("name"), units.index, dtype=object)

        problems, with_used = list(self._faults(own, RANGES[1][: 1 + for_design])), copy.copy(net)
        with_used["droop_ac"] = net["droop_ac"].assign(in_service=self.used)
        try:
            costs = read_costs(with_used, "droop_ac", convex=True)
        except InvalidNet as error:
            problems += error.problems
        if problems:
            raise InvalidNet(list(dict.fromkeys(problems)))
        self.costs = [cost if used else None for cost, used in zip(costs, self.used, strict=True)]

        working = {"droop_ac": self.running} if self.powerless.any() else {}
        if (ac.sources.on & ac.generators.is_slack).any():
            grids, gens = self.inputs["ext_grid"], self.inputs["gen"]
            working |= {"ext_grid": np.zeros(len(grids), bool), "gen": gens["in_service"] & ~gens["slack"]}
        self.given = self.inputs.replace({(table, "in_service"): flags for table, flags in working.items()})
        """`inputs` with `min_p_mw` as it was given."""
        self.inputs = _only_supplying(self.given)
        self.circuit = self.circuit.over(self.inputs)
        self.notes = list(self._remarks(own, fed[:, ac.bus_node]))

        self.least, self.most = self._range(RANGES[0], -np.inf), self._range(RANGES[1], np.inf)
        self.demand = (ac.node_demand().nominal * self.circuit.supplied("bus")).sum(axis=1)
        """By scenario: the P + jQ that the units must give at nominal voltage, before losses."""
        self.load_mw = np.broadcast_to(ac.loads.p.sum(axis=1), len(fed))
        self.unsupplied_mw = (ac.loads.p * ~fed[:, ac.loads.node]).sum(axis=1)
        size = float(np.abs(self.demand.real).mean() or np.abs(self.load_mw).mean() or 1.0)
        prices = np.abs(self.marginal_cost(np.clip(size, self.least[:, 0], self.most[:, 0]))).mean(axis=0)
        self.cost_scale = size * float(median_low(prices[prices > 0].tolist() or [1.0]))
        """The size of a scenario's cost, never zero. One very large or very dear unit does not sway it."""
        self.no_cost = _NO_COST * self.cost_scale

        self.obstacle: InvalidNet | None = None
        """Why there is no branch-flow `network`: a loop, most often."""
        try:
            self.network = network_of(self.circuit, "bus")
        except InvalidNet as error:
            self.obstacle = error
        else:
            self._bound_inner_nodes()

    def _bound_inner_nodes(self) -> None:
        """Behind a coupling, the voltage differs from the bus's by at most the drop at the unit's limits."""
        network, ac = self.network, self.circuit.ac
        if (coupled := ac.network.coupled.get("droop_ac")) is None:
            return
        at = ac.network.span("droop_ac")
        bus, inner, z = ac.network.start[at], ac.network.end[at], np.abs(ac.network.z_from[at])
        power = np.hypot(*np.maximum(-self.least, self.most)[..., coupled].swapaxes(0, 1)) * z
        low, high = network.min_vm[:, bus], network.max_vm[:, bus]
        network.max_vm[:, inner] = (high + np.sqrt(high**2 + 4 * power)) / 2
        network.min_vm[:, inner] = (
            np.where(low**2 > 4 * power, low + np.sqrt(np.maximum(low**2 - 4 * power, 0)), 0) / 2
        )

    def _range(self, columns: tuple[str, str], none: float) -> Array:
        """By scenario, P or Q, and unit; 0 for a unit at rest."""
        sides = np.stack([np.where(self.running, self.inputs["droop_ac"][c], 0.0) for c in columns], axis=1)
        return np.where(np.isnan(sides), none, sides)

    def _faults(self, own: Inputs, required: tuple[str, ...]) -> Iterator[Problem]:
        ac, name, buses = self.circuit.ac, self.scope.name, self.inputs["bus"]

        def with_units(node: Array) -> Array:
            """By scenario, node and unit: whether they are in one island."""
            return ac.islands[:, node, None] == self.island[:, None]

        beside = with_units(ac.sources.node) & ac.sources.on[:, :, None]
        text = (
            f"ties the droop units to a grid, and {name} needs an island: take it out of service, and the "
            "answer will be for the island without it"
        )
        for k in np.flatnonzero(beside.any(axis=(0, 2)) & ac.generators.is_slack).tolist():
            yield Problem(*ac.source_name(k), "in_service", text)
        # pandapower fills in 2 for a bus whose limit was never given.
        held = with_units(ac.bus_node[(buses["max_vm_pu"] < 2).all(axis=0)]).any(axis=1) | beside.any(axis=1)
        text = "the island needs an upper voltage limit, or the best dispatch has no finite voltage"
        for index in buses.index[own["droop_ac"]["bus"][(self.running & ~held).any(axis=0)]]:
            yield Problem("bus", index, "max_vm_pu", f"{text}: set it, or pass max_vm_pu")
        for units in (own["droop_ac"], self.inputs["droop_ac"]):
            lacking = [(column, ~np.isfinite(units[column]), "") for column in required]
            endless = np.isnan(units["min_p_mw"]) & (units["max_p_mw"] < 0)
            for column, flags, why in (*lacking, ("min_p_mw", endless, " of a unit that can absorb")):
                for index in self.index[self.used & flags.any(axis=0)]:
                    yield Problem("droop_ac", index, column, f"{name} needs this limit{why}")

    def _remarks(self, own: Inputs, fed: Array) -> Iterator[str]:
        """What is left out, or taken as given though the net offers it for dispatch."""
        net, buses, tied = self.net, self.inputs["bus"], fed & ~self.supplied["bus"]
        for flags, text in ((~fed, "without supply in some scenario"), (tied, "fed by a grid of their own")):
            if len(found := buses.index[flags.any(axis=0) & buses["in_service"][0]]):
                yield f"Buses {text} are left out, with their loads: {_some(found)}."
        for table in ("gen", "sgen", "storage", "load"):
            if len(index := self.inputs[table].index):
                offered = net[table].get("controllable", pd.Series(False, index)).isin([True]).to_numpy()
                for costs in (net[name] for name in ("poly_cost", "pwl_cost") if name in net):
                    offered = offered | index.isin(costs["element"][costs["et"] == table])
                if len(found := index[offered & self.inputs[table]["in_service"].any(axis=0)]):
                    yield f"Only droop_ac is dispatched and costed: {table} {_some(found)} keeps its power."
        empty = np.isnan(own["droop_ac"]["min_p_mw"] + self.given["droop_ac"]["min_p_mw"]).any(axis=0)
        if len(found := self.index[self.used & empty]):
            yield f"The empty min_p_mw of droop_ac {_some(found)} counts as 0."

    def take(self, rows: Any) -> Microgrid:
        """The scenarios at these positions. `circuit` and `given` remain those of all."""
        some, rows = copy.copy(self), np.arange(len(self.labels))[rows]
        vars(some).update({name: getattr(self, name)[rows] for name in _BY_SCENARIO})
        some.inputs, some.supplied = self.inputs.take(rows), {"bus": self.supplied["bus"][rows]}
        if self.obstacle is None:
            some.network = self.network.take(rows)
        return some

    def parts(self, rows_each: int = 1) -> list[tuple[slice, Microgrid]]:
        """A few scenarios at a time, where each takes the memory of `rows_each` power flows."""
        return [(rows, self.take(rows)) for rows in chunks(self.inputs, len(self.labels), rows_each)]

    def limits(self, inputs: Inputs, buses: Array | None = None) -> list[Limit]:
        """Voltages, loadings and the frequency band. The units' ranges hold in every power flow."""
        found = limits(inputs, ("bus", *_BRANCHES, "droop_ac"), buses, self.band_hz)
        return [limit for limit in found if limit.table != "droop_ac" or limit.result == "f_hz"]

    def claim(self, **more: Any) -> Claim:
        """A result's cost, and the limits of the island. The replay has the other grids too."""
        cost = Figure(self.cost, self.weights, self.no_cost * self.weights.sum())
        buses = np.asarray(self.supplied["bus"].any(axis=0))
        return Claim(limits=lambda inputs: self.limits(inputs, buses), figures={"objective": cost}, **more)

    def as_set(self) -> Solution | None:
        """The power flows with the net's own droop lines; None if a unit has no gains."""
        try:
            return self.solve({})
        except InvalidNet:
            return None

    def cost_at(self, p_mw: Array, running: Array) -> Array:
        """Per hour, for each row of the units' powers."""
        return np.sum([running[:, k] * cost(p_mw[:, k]) for k, cost in enumerate(self.costs) if cost], axis=0)

    def cost(self, solution: Solution) -> Array:
        """Per hour; NaN without an operating point."""
        running = solution.inputs["droop_ac"]["in_service"] & (solution["res_droop_ac", "vm_pu"] > 0)
        p_mw = np.nan_to_num(solution["res_droop_ac", "p_mw"])
        return np.where(solution.converged, self.cost_at(p_mw, running), np.nan)

    def marginal_cost(self, p_mw: Array) -> Array:
        pairs = zip(self.costs, p_mw.T, strict=True)
        return np.column_stack([cost.marginal(p) if cost else np.zeros(len(p)) for cost, p in pairs])

    def excess_percent(self, cost: Any, central: Any, weight: float = 1.0) -> Array:
        """How far a cost lies above that of central dispatch, in scenarios of this total weight."""
        more, size, zero = np.subtract(cost, central), np.abs(central), self.no_cost * weight
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.abs(more) <= zero, 0.0, 100 * more / np.where(size <= zero, 0.0, size))

    def figures(self, solution: Solution) -> pd.DataFrame:
        """By scenario: the cost and the extremes. `f_hz` is that of the island furthest off centre."""
        vm = solution["res_bus", "vm_pu"]
        f_hz = np.where(self.running, solution["res_droop_ac", "f_hz"], np.nan)
        furthest = np.nan_to_num(np.abs(f_hz - np.mean(self.band_hz)), nan=-1.0).argmax(axis=1)
        loading = np.hstack([solution[f"res_{table}", "loading_percent"] for table in _BRANCHES])
        table = {
            "weight": self.weights,
            "cost": self.cost(solution),
            "f_hz": f_hz[np.arange(len(f_hz)), furthest],
            "min_vm_pu": np.fmin.reduce(vm, axis=1),
            "max_vm_pu": np.fmax.reduce(vm, axis=1),
            "max_loading_percent": np.fmax.reduce(loading, axis=1, initial=np.nan),
        }
        return pd.DataFrame(table, self.labels)

    @property
    def why_no_model(self) -> str:
        """The first problem of the `obstacle`."""
        assert self.obstacle is not None
        return str(self.obstacle.problems[0]).rstrip(".")

    def name(self, flags: Array) -> str:
        """The flagged scenarios in words."""
        if len(self.labels) == 1:
            return "the only scenario"
        return f"scenario{'s' * int(flags.sum() > 1)} {_some(self.labels[flags])}"

    def shortage(self, flags: Array) -> str:
        """What most likely leaves the first of the flagged scenarios without a dispatch."""
        s = int(flags.argmax())
        demand, low, high = self.demand[s], self.least[s].sum(axis=1), self.most[s].sum(axis=1)
        return (
            f"{'in the first, ' * int(flags.sum() > 1)}the net demand is {demand.real:.6g} MW and "
            f"{demand.imag:.6g} Mvar before losses, and the units can give {low[0]:.6g} to {high[0]:.6g} MW "
            f"and {low[1]:.6g} to {high[1]:.6g} Mvar. If that suits, voltage or loading limits are in the way"
        )


def of_units(settings: Mapping[str, Array]) -> dict[Key, Array]:
    """Columns of `droop_ac`, as changes to a study."""
    return {("droop_ac", column): values for column, values in settings.items()}


def unit_output(solution: Solution, columns: tuple[str, str] = ("p_mw", "q_mvar")) -> Array:
    """By scenario, P or Q, and unit; 0 where there is none."""
    return np.nan_to_num(np.stack([solution["res_droop_ac", column] for column in columns], axis=1))


def damping_columns(modes: Iterable[AcModes]) -> dict[str, Array]:
    """By scenario: the decay of the least damped mode and the least damping ratio; NaN without modes."""
    real, ratio = np.array([(x.damping.real_per_s, x.damping.damping_ratio) for x in modes]).T
    return {"decay_per_s": np.where(np.isfinite(real), -real, np.nan), "damping_ratio": ratio}


def _only_supplying(inputs: Inputs) -> Inputs:
    empty = np.isnan(least := inputs["droop_ac"]["min_p_mw"])
    return inputs.replace(of_units({"min_p_mw": np.where(empty, 0.0, least)})) if empty.any() else inputs


def _some(labels: pd.Index, most: int = 5) -> str:
    return ", ".join(map(str, labels[:most])) + f" and {len(labels) - most} more" * (len(labels) > most)
