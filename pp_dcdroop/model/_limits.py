"""The limits that a solved state must hold, as bounds on result columns, and the one check of them."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import number
from pp_dcdroop._types import Array, Key
from pp_dcdroop.errors import InvalidNet
from pp_dcdroop.model._check import rule_problems
from pp_dcdroop.tables import SCHEMA, Inputs, doubt_column, takes_part

TOLERANCE = 1e-6
"""The share of a limit by which a value may pass it before that is reported."""
ACCURACY = 1e-8
"""That of the power flow. A search holds its designs to this, so that they are well within `TOLERANCE`."""

BUS_TABLES = ("bus_dc", "bus")


class Columns(Protocol):
    def __getitem__(self, key: Key) -> Array: ...


class Results(Columns, Protocol):
    """Result columns by scenario and element, as a `Solution` has them."""

    inputs: Inputs
    converged: Array


class Limit(NamedTuple):
    """The input column `column` of `table` bounds the column `result` of its results."""

    table: str
    column: str
    result: str
    values: Array
    """By scenario (or one row for all) and element; NaN for no limit."""

    @property
    def key(self) -> Key:
        """The result column."""
        return f"res_{self.table}", self.result

    @property
    def sign(self) -> float:
        """1 for an upper limit, -1 for a lower one."""
        return -1.0 if self.column.startswith("min_") else 1.0

    def excess(self, result: Array) -> Array:
        """How far each result lies beyond the limit: negative within it, NaN where either is NaN."""
        return result - self.values if self.sign > 0 else self.values - result

    def size(self, result: Array) -> Array:
        """What an excess is a share of: the limit or, if that is zero, the largest result (1e-3 or more)."""
        size = np.abs(self.values)
        if not (size == 0).any():
            return size
        finite = np.abs(np.nan_to_num(result, posinf=0.0))
        return np.where(size == 0, finite.max(axis=-1, initial=1e-3, keepdims=True), size)

    def widened(self, result: Array, tolerance: float = TOLERANCE) -> Array:
        """The values beyond which these results break the limit."""
        return self.values + self.sign * tolerance * self.size(result)

    def broken(self, result: Array, tolerance: float = TOLERANCE) -> Array:
        """Which results break the limit."""
        return self.sign * (result - self.widened(result, tolerance)) > 0


class Breach(NamedTuple):
    """A limit that is broken, in the scenario (a position) where that is worst."""

    table: str
    index: Hashable  # type: ignore[assignment]
    column: str
    limit: float
    value: float
    excess: float
    scenario: int

    def describe(self, labels: pd.Index | None = None) -> str:
        """In words, with the labels of the scenarios."""
        when = f" in scenario {labels[self.scenario]}" if labels is not None and len(labels) > 1 else ""
        state = f"{self.table} {self.index} is at {self.value:.6g}{when}"
        return f"{state}, against {self.column} = {self.limit:.6g}"


def bus_table(table: str) -> str:
    """Where a table's first terminal is: on a `bus` or a `bus_dc`."""
    return table if table in BUS_TABLES else SCHEMA[table].terminals[0].target


def limits(
    inputs: Inputs,
    tables: Collection[str] | None = None,
    buses: Array | None = None,
    band_hz: tuple[float, float] = (np.nan, np.nan),
) -> list[Limit]:
    """The limits of the elements that take part: voltages, loadings, and the ranges of units.

    Args:
        tables: Those to take; by default all.
        buses: Flags for the buses on which elements count; by default all. The tables are then of one side.
        band_hz: The lowest and highest frequency at each `droop_ac`; NaN for an open side.
    """
    found = []
    for name, schema in SCHEMA.items():
        table = inputs[name]
        if not len(table) or (tables is not None and name not in tables):
            continue
        given = {c.name: table[c.name] for c in schema.columns if c.limit and c.name[4:] in schema.results}
        if (
            "max_loading_percent" in given
        ):  # a line's max_i_ka is its rating, which counts through its loading
            given.pop("max_i_ka", None)
        if name == "droop_ac":
            given |= {"min_f_hz": np.full((1, 1), band_hz[0]), "max_f_hz": np.full((1, 1), band_hz[1])}
        if given:
            counts = table["in_service"] if name in BUS_TABLES else takes_part(inputs, name)
            if buses is not None:
                counts = counts & (
                    buses if name in BUS_TABLES else buses[..., table[schema.terminals[0].name]]
                )
            for column, values in given.items():
                if (applies := counts & np.isfinite(values)).any():
                    found.append(Limit(name, column, column[4:], np.where(applies, values, np.nan)))
    return found


def excesses(solution: Results, held: Sequence[Limit]) -> Array:
    """By scenario, and for each element of each limit: its excess as a share of it, which is negative within.

    It is -1 at the least, and so where no limit applies or there is no result.
    """
    parts = [limit.excess(result := solution[limit.key]) / limit.size(result) for limit in held]
    return np.fmax(np.hstack([np.zeros((len(solution.converged), 0)), *parts]), -1.0)


def excess_slopes(solution: Results, derivative: Columns, held: Sequence[Limit]) -> Array:
    """The derivatives of `excesses`, by direction first. There must be a limit."""
    changes = {key: derivative[key] for key in dict.fromkeys(limit.key for limit in held)}
    parts = [changes[limit.key] * (limit.sign / limit.size(solution[limit.key])) for limit in held]
    return np.nan_to_num(np.concatenate(parts, axis=2), copy=False)


def worst_excess(solution: Results, held: Sequence[Limit]) -> Array:
    """By scenario: the largest of `excesses`; inf without an operating point."""
    return np.where(solution.converged, excesses(solution, held).max(axis=1, initial=-1.0), np.inf)


def breaches(solution: Results, held: Sequence[Limit], tolerance: float = ACCURACY) -> list[Breach]:
    """The limits that are broken in the scenarios that converged, the worst first."""
    found = []
    for limit in held:
        result, index = solution[limit.key], solution.inputs[limit.table].index
        sizes = limit.size(result)
        for element in np.flatnonzero(limit.broken(result, tolerance).any(axis=0)):
            bound, size = (np.broadcast_to(x, result.shape)[:, element] for x in (limit.values, sizes))
            excess = limit.sign * (result[:, element] - bound) / size
            s = int(np.nanargmax(excess))
            found.append(
                Breach(limit.table, index[element], limit.column, bound[s], result[s, element], excess[s], s)
            )
    return sorted(found, key=lambda breach: -breach.excess)


def describe(found: Sequence[Breach], labels: pd.Index | None = None) -> str:
    """The worst breach of each kind of limit, in words."""
    kinds: dict[tuple[str, str], list[Breach]] = {}
    for breach in found:
        kinds.setdefault((breach.table, breach.column), []).append(breach)
    return "; ".join(
        worst.describe(labels) + (f" (and {len(others)} more)" if others else "")
        for worst, *others in kinds.values()
    )


def with_voltage_limits(
    inputs: Inputs, table: str, min_vm_pu: float | None, max_vm_pu: float | None
) -> Inputs:
    """The inputs with a routine's keywords in place of the limits of `bus_dc` or `bus`."""
    changed: dict[Key, Array] = {}
    for column, value in (("min_vm_pu", min_vm_pu), ("max_vm_pu", max_vm_pu)):
        if value is not None:
            changed[table, column] = np.full(len(inputs[table]), number(column, value))
            doubt_column(table, inputs[table].index, column, changed[table, column][None])
    inputs = inputs.replace(changed)
    if changed and (problems := rule_problems(inputs, [table])):
        raise InvalidNet(problems)
    return inputs
