"""The result of a batch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._memory import require_memory
from pp_dcdroop._types import Array, Key
from pp_dcdroop.devices import DEVICES
from pp_dcdroop.errors import NoOperatingPoint
from pp_dcdroop.model import (
    Extremes,
    Scenarios,
    Tallies,
    add_tallies,
    extremes_of,
    may_shed,
    tally,
    unsupplied_mw,
)
from pp_dcdroop.powerflow._solver import PowerFlow, Solution
from pp_dcdroop.results import Result, draw, require_fit, write_excel
from pp_dcdroop.tables import FLAG_RESULTS, SCHEMA, Inputs, format_of, result_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Chunk(NamedTuple):
    """What a chunk of scenarios leaves behind: its whole solution, or what was asked of it."""

    converged: Array
    solution: Solution | None
    columns: dict[Key, Array]
    extremes: dict[Key, Extremes]
    errors: dict[int, NoOperatingPoint]
    limits: Inputs | None = None
    """The net's inputs, with the limits and switches of these scenarios."""
    unsupplied: Tallies | None = None


class Keeping(NamedTuple):
    """What is kept of each scenario: everything, or some columns, and the extremes of some."""

    whole: bool
    columns: list[Key]
    extremes: list[Key]
    limits: list[Key]
    """The input columns that vary and bear on limits."""
    inputs: Inputs

    @classmethod
    def of(
        cls, inputs: Inputs, scenarios: Scenarios, keep: Iterable[Key] | None, extremes: Iterable[Key] | None
    ) -> Keeping:
        """Raises `ResultTooLarge` if that will not fit in memory."""
        whole = keep is None and extremes is None
        kept, bounded = (result_keys(inputs, keys) for keys in (keep, extremes))
        limits = [(t, c) for t, c in scenarios.changes if c == "in_service" or SCHEMA[t].by_name[c].limit]
        cells = sum(len(inputs[table.removeprefix("res_")]) for table, _ in kept)
        if whole:
            units = sum(len(inputs[name]) for name, device in DEVICES.items() if device.law)
            state = len(inputs["bus_dc"]) + 2 * len(inputs["bus"]) + 2 * units
            cells = 2 * state + 2 * sum(len(inputs[table]) for table, _ in scenarios.changes)
        require_memory(len(scenarios) * cells)
        return cls(whole, kept, bounded, limits, inputs)

    def chunk(self, solution: Solution, first_row: int, hours: Array | None = None) -> Chunk:
        """Steps have their `hours`, and find the reasons of failures later."""
        if self.whole:
            return Chunk(solution.converged, solution.fresh(), {}, {}, {})
        failed = np.flatnonzero(~solution.converged).tolist() if hours is None else []
        limits = {(table, column): solution.inputs[table][column].copy() for table, column in self.limits}
        return Chunk(
            solution.converged,
            None,
            {key: solution[key] for key in self.columns},
            {key: extremes_of(solution[key]) for key in self.extremes},
            {row: solution.error(row) for row in failed},
            self.inputs.replace(limits) if limits else None,
            tally_unsupplied(solution, first_row, hours),
        )


def tally_unsupplied(solution: Solution, first_row: int, hours: Array | None) -> Tallies:
    """A failed scenario of a batch has no results, and so no load that is known to be unsupplied."""
    if solution.is_lit and not may_shed(solution.inputs):
        return {}
    known = solution.converged[:, None] | (hours is not None)
    lost = unsupplied_mw(solution.inputs, solution.__getitem__)[0].items()
    return {
        (table, "unsupplied_mw"): tally(known & (mw > 0), mw, 0.0, first_row, hours) for table, mw in lost
    }


def result_keys(inputs: Inputs, keys: Iterable[Key] | None) -> list[Key]:
    """The keys, checked to be result columns; one key may stand for a list of one."""
    listed: list[Any] = list(keys or ())
    if len(listed) == 2 and all(isinstance(part, str) for part in listed):
        listed = [tuple(listed)]
    for key in listed:
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(key[0], str)):
            raise KeyError(f"a result column is named like ('res_bus_dc', 'vm_pu'), not {key!r}")
        table = SCHEMA.get(key[0].removeprefix("res_")) if key[0].startswith("res_") else None
        if table is None or not table.results:
            known = [f"res_{name}" for name in SCHEMA if SCHEMA[name].results and len(inputs[name])]
            raise KeyError(f"there is no result table {key[0]}; this net has {', '.join(known)}")
        if key[1] not in table.results:
            raise KeyError(f"{key[0]} has no column {key[1]}, only {', '.join(table.results)}")
    return listed


class BatchResult(Result):
    """The power flows of many scenarios.

    `result["res_bus_dc", "vm_pu"]` is a DataFrame with a row per scenario and a column per element,
    worked out when it is asked for. A failed scenario is NaN, so flags such as `at_limit` are 1.0
    and 0.0 in a batch in which one failed.
    """

    def __init__(self, flow: PowerFlow, labels: pd.Index, keeping: Keeping) -> None:
        self._flow, self._inputs, self._labels, self._whole = flow, flow.inputs, labels, keeping.whole
        self._keeping, self._version = keeping, format_of(flow.inputs)
        self._hours: Array | None = None
        self._names: dict[str, pd.Series] = {}
        self._limits: list[tuple[slice, Inputs]] = []
        self._unsupplied: Tallies = {}
        self._converged = np.zeros(len(labels), bool)
        self._solutions: list[tuple[slice, Solution]] = []
        self._columns = {key: self._room(key) for key in keeping.columns}
        self._extremes: dict[Key, Extremes] = {}
        self._errors: dict[int, NoOperatingPoint] = {}

    def _elements(self, key: Key) -> pd.Index:
        return self._inputs[key[0].removeprefix("res_")].index

    def _room(self, key: Key) -> Array:
        return np.empty((len(self._labels), len(self._elements(key))))

    def _add(self, rows: slice, chunk: Chunk) -> None:
        self._converged[rows] = chunk.converged
        if chunk.solution is not None:
            self._solutions.append((rows, chunk.solution))
            self._version = max(self._version, format_of(chunk.solution.inputs))
        else:
            self._limits.append((rows, chunk.limits or self._inputs))
            add_tallies(self._unsupplied, chunk.unsupplied or {})
        for key, values in chunk.columns.items():
            self._columns[key][rows] = values
        for key, found in chunk.extremes.items():
            self._extremes[key] = self._extremes.get(key, found).merged(found, rows.start)
        self._errors.update({rows.start + row: error for row, error in chunk.errors.items()})

    def _parts(self, key: Key) -> Iterator[tuple[slice, Array]]:
        if key in self._columns:
            yield slice(0, len(self)), self._columns[key]
        elif not self._whole:
            raise KeyError(f"{key} was not kept: name it in keep")
        elif len(self._elements(key)):
            yield from ((rows, solution.fresh()[key]) for rows, solution in self._solutions)

    def __len__(self) -> int:
        return len(self._labels)

    def __getitem__(self, key: Key) -> pd.DataFrame:
        (key,) = result_keys(self._inputs, [key])
        if key in self._columns:
            values = self._columns[key]
        else:
            require_memory(len(self) * len(self._elements(key)))
            values = self._room(key)
            for rows, part in self._parts(key):
                values[rows] = part
        if key[1] in FLAG_RESULTS and self._converged.all():
            values = values == 1
        return pd.DataFrame(values, self._labels, self._elements(key), copy=False)

    def keys(self) -> list[Key]:
        """The result columns that can be asked for, of the tables that have elements."""
        if not self._whole:
            return list(self._columns)
        tables = (name for name in SCHEMA if len(self._inputs[name]))
        return [(f"res_{name}", column) for name in tables for column in result_columns(name, self._version)]

    def __iter__(self) -> Iterator[Key]:
        return iter(self.keys())

    @property
    def converged(self) -> pd.Series:
        """Whether each scenario has an operating point."""
        return pd.Series(self._converged.copy(), self._labels, name="converged")

    @cached_property
    def reasons(self) -> pd.Series:
        """For each failed scenario, the message that `runpp_droop` would have given."""
        for rows, solution in self._solutions:
            self._errors.update(
                {rows.start + k: solution.error(k) for k in np.flatnonzero(~solution.converged).tolist()}
            )
        failed = np.flatnonzero(~self._converged).tolist()
        return pd.Series([str(self._errors[row]) for row in failed], self._labels[failed], object, "reason")

    def extremes(self, table: str, column: str) -> pd.DataFrame:
        """By element: `min` and `max` over the converged scenarios, `min_scenario` and `max_scenario`."""
        (key,) = result_keys(self._inputs, [(table, column)])
        found = self._extremes.get(key)
        if found is None:
            found = extremes_of(np.full((1, len(self._elements(key))), np.nan))
            for rows, part in self._parts(key):
                found = found.merged(extremes_of(part), rows.start)
        frame = pd.DataFrame({"min": found.low, "max": found.high}, self._elements(key))
        frame = frame.where(np.isfinite(frame))
        for name, at in (("min", found.low_at), ("max", found.high_at)):
            frame[f"{name}_scenario"] = pd.Series(list(self._labels[at]), frame.index).where(
                frame[name].notna()
            )
        return frame

    def plot(  # type: ignore[override]
        self, table: str | Axes | None = None, column: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw a result column over the scenarios, by default the bus voltages. Returns the axes.

        As with every other result, the axes may also come first: `plot(ax)`.
        """
        if hasattr(table, "get_figure") and ax is None:
            return draw(self, None, column, table)
        return draw(self, table, column, ax)

    def to_excel(self, path: str | PathLike[str], columns: Iterable[Key] | None = None) -> None:
        """Write the tables of `sheets(columns)` to an .xlsx workbook."""
        write_excel(path, self.sheets(columns))

    def sheets(self, columns: Iterable[Key] | None = None) -> dict[str, pd.DataFrame]:
        """Which scenarios converged, then a table for each result column.

        `columns` picks among those at hand, such as `[("res_bus_dc", "vm_pu")]`. One that is too large for
        a sheet is refused before any is worked out.
        """
        summary = self.converged.to_frame().assign(reason=None)
        summary.iloc[~self._converged, 1] = self.reasons.to_numpy()
        keys = self.keys() if columns is None else result_keys(self._inputs, columns)
        for key in keys:
            require_fit(f"{key[0]} {key[1]}", len(self), len(self._elements(key)))
        sheets = {f"{table[4:]} {column}": self[table, column] for table, column in keys}
        sheets |= {f"{key[0][4:]} {key[1]} range": self.extremes(*key) for key in self._extremes}
        return {"scenarios": summary, **sheets}

    def __repr__(self) -> str:
        return f"<BatchResult: {self._converged.sum()} of {len(self)} scenarios converged>"


class BatchContents(NamedTuple):
    """What plots and limit checks need of a batch, beyond what users are offered."""

    inputs: Inputs
    """The net's own."""
    whole: bool
    """Whether every column can be asked for."""
    ranges: list[Key]
    """The columns whose extremes were kept."""
    parts: Callable[[Key], Iterator[tuple[slice, Array]]]
    """A column, some scenarios at a time."""
    hours: Array | None
    """The length of each, if they are the steps of a run."""
    names: dict[str, pd.Series]
    """In a run, by table: those of its sources, units, generators and loads."""
    solutions: list[tuple[slice, Solution]]
    """Those of a whole batch. Any other has the next two."""
    limits: list[tuple[slice, Inputs]]
    unsupplied: Tallies


def batch_contents(x: BatchResult) -> BatchContents:
    ranges = list(x._extremes)
    return BatchContents(
        x._inputs, x._whole, ranges, x._parts, x._hours, x._names, x._solutions, x._limits, x._unsupplied
    )
