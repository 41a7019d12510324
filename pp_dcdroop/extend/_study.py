"""A routine's problem as the user posed it, and what the power flow makes of candidate designs."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._lazy import lazy
from pp_dcdroop._types import Array, Key, Net, ScenarioFrames
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.extend._clock import Clock
from pp_dcdroop.model import (
    ACCURACY,
    BUS_TABLES,
    BUSES,
    Circuit,
    Limit,
    Scope,
    breaches,
    bus_table,
    describe,
    limits,
    read_scenarios,
    read_weights,
    with_voltage_limits,
    worst_excess,
)
from pp_dcdroop.powerflow import PowerFlow, Solution
from pp_dcdroop.tables import SCHEMA, Inputs

_CELLS_AT_ONCE = 2**19

Changes = Mapping[Key, Array]
"""Candidates as values for whole input columns: by candidate and element, or with scenarios between."""


class Evaluation(NamedTuple):
    """What the power flow makes of candidates. Arrays are by candidate and scenario."""

    excess: Array
    """The worst over all limits, as a share of the limit; inf without an operating point or a supply."""
    measured: Array
    """What was asked to be measured; NaN if nothing was."""

    @property
    def holds(self) -> Array:
        """By candidate: whether it holds every limit in every scenario."""
        return np.asarray((self.excess <= ACCURACY).all(axis=1))


class Study:
    """A net with its scenarios, read and checked once.

    Args:
        scope: What the routine models. Anything else that is in service is refused.
        scenarios: As for `run_batch`; None is the net as it stands.
        weights: One for each scenario; equal shares of 1 by default.
        min_vm_pu: In place of the buses' limits, as is `max_vm_pu`.

    Raises:
        InvalidNet: The input has faults, or holds something that is not modelled.
    """

    net: Net
    """The user's own. Leave it alone: `deliver` writes the design."""
    flow: PowerFlow
    labels: pd.Index
    """Those of the scenarios."""
    weights: Array
    inputs: Inputs
    """The tables in each scenario."""
    circuit: Circuit
    """The same as a circuit."""

    def __init__(
        self,
        net: Net,
        scope: Scope,
        scenarios: ScenarioFrames | None = None,
        weights: Any = None,
        *,
        min_vm_pu: float | None = None,
        max_vm_pu: float | None = None,
    ) -> None:
        self.net, self.scope, self.scenarios, self._voltages = net, scope, scenarios, (min_vm_pu, max_vm_pu)
        self.bus_tables = BUS_TABLES if scope.grid is None else (BUSES[scope.grid],)
        self.flow = PowerFlow(net)
        cases = read_scenarios(self.flow.inputs, scenarios)
        self.labels, self.inputs = cases.labels, self.with_keywords(cases.over(self.flow.inputs))
        scope.require(self.inputs)
        self.weights, self.circuit = read_weights(weights, self.labels), self.flow.circuit.over(self.inputs)

    def as_it_stands(self) -> Study:
        """The study of the net's own values, without the scenarios. Its `scope` is not checked again."""
        own = copy.copy(self)
        vars(own).pop("supplied", None)
        own.scenarios, own.labels, own.weights = None, pd.RangeIndex(1), np.ones(1)
        own.inputs = self.with_keywords(self.flow.inputs)
        own.circuit = self.flow.circuit.over(own.inputs)
        return own

    def with_keywords(self, inputs: Inputs) -> Inputs:
        """Any inputs with this study's `min_vm_pu` and `max_vm_pu` in place of their own."""
        for table in self.bus_tables:
            inputs = with_voltage_limits(inputs, table, *self._voltages)
        return inputs

    @lazy
    def supplied(self) -> dict[str, Array]:
        """For each bus table that is studied, by scenario and bus: which have a supply today."""
        return {
            name: self.circuit.supplied(name)[:, self.circuit.grid(name).bus_node] for name in self.bus_tables
        }

    def limits(self, inputs: Inputs) -> list[Limit]:
        """Those that a design must hold by default: all of the grids that are studied."""
        return limits(
            inputs, [name for name in SCHEMA if SCHEMA[name].results and bus_table(name) in self.bus_tables]
        )

    def solve(self, changes: Changes) -> Solution:
        """The power flows of the first candidate in each scenario, then those of the second, and so on."""
        return self.flow.solve(with_candidates(self.inputs, changes))

    def evaluate(
        self, changes: Changes, measure: Callable[[Solution], Array] | None = None, clock: Clock | None = None
    ) -> Evaluation:
        """Judge any number of candidates on the batch power flow. `measure` gives a number for each row.

        Raises:
            TimeUp: The clock has run out.
        """
        n, count = len(self.labels), max(map(len, changes.values()))
        found = Evaluation(np.empty((count, n)), np.full((count, n), np.nan))
        for part in chunks(self.inputs, count):
            if clock is not None:
                clock.check()
            solution = self.solve({key: x if len(x) == 1 else x[part] for key, x in changes.items()})
            excess = worst_excess(solution, self.limits(solution.inputs)).reshape(-1, n)
            for name, supplied in self.supplied.items():
                dark = np.isnan(solution["res_" + name, "vm_pu"]).reshape(len(excess), *supplied.shape)
                excess[(dark & supplied).any(axis=2)] = np.inf
            found.excess[part] = excess
            if measure is not None:
                found.measured[part] = np.reshape(measure(solution), (-1, n))
        return found

    def complaint(
        self, solution: Solution, held: list[Limit] | None = None, tolerance: float = ACCURACY
    ) -> str:
        """What is wrong with the power flows of one candidate, in words; empty if they hold the limits."""
        if not solution.converged.all():
            row = int(solution.converged.argmin())
            return f"in scenario {self.labels[row]}, " * (len(self.labels) > 1) + str(solution.error(row))
        return describe(
            breaches(solution, self.limits(solution.inputs) if held is None else held, tolerance), self.labels
        )


def with_candidates(inputs: Inputs, changes: Changes) -> Inputs:
    """The scenarios once for each candidate, with its values."""
    n, count = inputs.n_scenarios, max(map(len, changes.values()), default=1)
    columns = {}
    for key, values in changes.items():
        values = np.asarray(values)
        if values.ndim == 3 or len(values) > 1:
            values = values if values.ndim == 3 else values[:, None]
            values = np.broadcast_to(values, (count, n, values.shape[2])).reshape(count * n, -1)
        columns[key] = values
    return (inputs if count == 1 else inputs.take(np.tile(np.arange(n), count))).replace(columns)


def chunks(inputs: Inputs, count: int, rows_each: int | None = None) -> Iterator[slice]:
    """Parts of `count` candidates, with a power flow in each scenario, that take little memory and time."""
    cells = (inputs.n_scenarios if rows_each is None else rows_each) * max(
        len(inputs["bus"]) + len(inputs["bus_dc"]), 1
    )
    step = max(1, _CELLS_AT_ONCE // cells)
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


def candidate_buses(inputs: Inputs, table: str, given: Any, usable: Array | None = None) -> Array:
    """The sorted row positions in `bus` or `bus_dc` of the argument `candidates`.

    None is every usable bus. `usable` is a flag for each bus, by default whether it is in service.
    """
    buses = inputs[table]
    in_service = np.asarray(buses["in_service"].any(axis=0))
    usable = in_service if usable is None else usable
    if given is None:
        if not usable.any():
            raise InvalidNet(Problem(table, None, None, "no bus is in service and supplied"))
        return np.flatnonzero(usable)
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise bad_argument("candidates", f"must be a list of {table} indices, not {given!r}")
    labels = list(given)
    if not labels:
        raise bad_argument("candidates", "is empty")
    if any(isinstance(label, bool | np.bool_) or np.ndim(label) for label in labels):
        raise bad_argument("candidates", f"must be a flat list of {table} indices, not a mask or a table")
    found = buses.index.get_indexer(pd.Index(labels))
    problems = []
    for label, at in zip(labels, found, strict=True):
        if at < 0:
            problems.append(Problem(table, label, None, "is among the candidates but does not exist"))
        elif not usable[at]:
            state = "not supplied" if in_service[at] else "out of service"
            problems.append(Problem(table, label, None, f"is among the candidates but is {state}"))
    if problems:
        raise InvalidNet(problems)
    return np.unique(found)
