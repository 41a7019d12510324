"""A net's tables as arrays, with each cell checked against the schema."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from math import inf, isnan
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._arrays import extremes
from pp_dcdroop._lazy import lazy
from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables._columns import Column
from pp_dcdroop.tables._schema import SCHEMA
from pp_dcdroop.tables._steps import step_table

_NO_INDEX = pd.Index([], dtype=np.int64)

Gap = tuple[int, Problem]
"""A row position, and a fault that counts only while that row takes part."""


@dataclass(frozen=True)
class Table:
    """One table. `table[column]` has a column per element, and one row or a row per scenario.

    Empty cells hold their default. A reference is instead a flat array of row positions in its
    target table, -1 where there is none.
    """

    name: str
    index: pd.Index
    columns: dict[str, Array]
    gaps: tuple[Gap, ...] = ()
    """The faulty cells. They hold a harmless number, so that a row out of service can be carried along."""
    steps: pd.DataFrame | None = None
    """The table in which its elements can look their steps up."""

    def __len__(self) -> int:
        return self._size

    @lazy
    def _size(self) -> int:
        return len(self.index)

    def __getitem__(self, column: str) -> Array:
        try:
            return self.columns[column]
        except KeyError:  # A column of a later format costs nothing until it is asked for.
            return _absent(SCHEMA[self.name].by_name[column], len(self))

    def uses(self, column: str) -> Array:
        """By scenario and element: whether an optional column holds something other than its default."""
        default: Any = SCHEMA[self.name].by_name[column].default
        return ~np.isnan(self[column]) if isnan(default) else self[column] != default

    def first_scenario(self) -> dict[str, Array]:
        """Every column as a flat array."""
        return {name: values[0] if values.ndim == 2 else values for name, values in self.columns.items()}


@dataclass(frozen=True)
class Inputs:
    """A snapshot of the tables in the schema. It shares no memory with the net."""

    tables: dict[str, Table]
    f_hz: float
    n_scenarios: int = 1

    def __getitem__(self, table: str) -> Table:
        return self.tables[table]

    def replace(self, values: Mapping[Key, Array], n_scenarios: int | None = None) -> Inputs:
        """These inputs with whole columns replaced, unchecked. Each has one row, or a row per scenario."""
        tables = dict(self.tables)
        rows = self.n_scenarios
        for (name, column), array in values.items():
            table = tables[name]
            array = np.atleast_2d(np.asarray(array, dtype=table[column].dtype))
            if array.shape[1] != len(table) or (len(array) != 1 and rows not in (1, len(array))):
                text = f"needs {len(table)} values, for one scenario or each, not the shape {array.shape}"
                raise InvalidNet(Problem(name, None, column, text))
            rows = max(rows, len(array))
            tables[name] = Table(name, table.index, {**table.columns, column: array}, table.gaps, table.steps)
        return Inputs(tables, self.f_hz, rows if n_scenarios is None else n_scenarios)

    def adding(self, key: Key, values: Array) -> Inputs:
        """These inputs with a column that no net has."""
        table = self.tables[key[0]]
        table = replace(table, columns={**table.columns, key[1]: values})
        return replace(self, tables={**self.tables, key[0]: table})

    def filled(self, key: Key, positions: Array) -> Inputs:
        """These inputs without the gaps of some cells, which have been given values."""
        table = self.tables[key[0]]
        gaps = tuple(gap for gap in table.gaps if gap[1].column != key[1] or gap[0] not in positions)
        return replace(self, tables={**self.tables, key[0]: replace(table, gaps=gaps)})

    def take(self, rows: Array) -> Inputs:
        """The scenarios at the given positions."""
        varied = {
            (name, column): array[rows]
            for name, table in self.tables.items()
            for column, array in table.columns.items()
            if array.ndim == 2 and len(array) > 1
        }
        return Inputs(self.tables, self.f_hz).replace(varied, len(rows))


def read_inputs(net: Net, problems: list[Problem]) -> Inputs:
    """Read every table of the schema, adding the faults of single cells that take part to `problems`."""
    tables = {
        name: read_table(net, name, schema.columns, problems) if len(frame_index(net, name)) else _empty(name)
        for name, schema in SCHEMA.items()
    }
    for name in (name for name, schema in SCHEMA.items() if schema.steps and len(tables[name])):
        tables[name] = replace(tables[name], steps=step_table(net, SCHEMA[name].steps))
    inputs = Inputs(tables, float(net.f_hz))
    for name in (name for name, table in tables.items() if table.gaps):
        on = takes_part(inputs, name)[0]
        problems += [problem for at, problem in tables[name].gaps if on[at]]
        if not problems:
            bridge_gaps(tables[name], SCHEMA[name].columns)
    return inputs


def takes_part(inputs: Inputs, name: str) -> Array:
    """By scenario and element: whether its data are needed.

    They are if it is in service, on buses that are. An AC branch can be live from one side, and then needs
    the nominal voltage of the other too.
    """
    table = inputs[name]
    on = table.columns.get("in_service", np.ones((1, len(table)), bool))
    if name == "bus" and len(lines := inputs["line"]):
        ends = np.array([lines["from_bus"], lines["to_bus"]])
        live = lines["in_service"].any(axis=0) & on[0, ends].any(axis=0)
        return on | np.isin(np.arange(len(table)), ends[:, live])
    return active(inputs, name) if "in_service" in table.columns and name not in ("line", "trafo3w") else on


def active(inputs: Inputs, name: str) -> Array:
    """By scenario and element: whether it is in service, on buses that are."""
    table = inputs[name]
    on = table["in_service"]
    for column in SCHEMA[name].terminals if len(table) else ():
        if not (bus_on := inputs[column.target]["in_service"]).all():
            on = on & (bus_on[:, table[column.name]] | (table[column.name] < 0))
    return on


def frame_index(net: Net, table: str) -> pd.Index:
    """The index of a table; a missing table counts as empty."""
    frame = net.get(table)
    return frame.index if isinstance(frame, pd.DataFrame) else _NO_INDEX


@cache
def _empty(name: str) -> Table:
    columns = {
        c.name: np.zeros(0, np.int64) if c.target else np.zeros((1, 0), bool if c.kind == "flag" else float)
        for c in SCHEMA[name].columns
        if c.since == 1
    }
    return Table(name, _NO_INDEX, columns)


def read_table(net: Net, name: str, specs: Iterable[Column], problems: list[Problem]) -> Table:
    """Some columns of a table that has rows. Faults of its structure go to `problems`, others to its gaps."""
    index = frame_index(net, name)
    size = len(index)
    frame = net[name]
    if not index.is_unique:
        problems += [Problem(name, i, None, "the index is used twice") for i in index[index.duplicated()]]
    if not frame.columns.is_unique:
        twice = frame.columns.duplicated()
        problems += [Problem(name, None, c, "the column is there twice") for c in frame.columns[twice]]
        frame = frame.loc[:, ~twice]
    present = set(frame.columns.tolist())
    columns: dict[str, Array] = {}
    gaps: list[Gap] = []
    for column in specs:
        faults: list[tuple[int, str]] = []
        if column.name in present:
            cells = frame[column.name].values
            if column.target:
                values = _positions(column, cells, frame_index(net, column.target), faults)
            else:
                values = parse_cells(column, cells, faults)
                values = (values.copy() if values is cells else values)[None]
            found = [(at, Problem(name, index[at], column.name, text)) for at, text in faults]
            if column.target or column.name == "in_service":
                problems += [problem for _, problem in found]
            else:
                gaps += found
        elif column.since > 1:
            continue
        else:
            if column.default is None:
                problems.append(Problem(name, None, column.name, "the column is missing"))
            values = _absent(column, size)
        columns[column.name] = values
    return Table(name, index, columns, tuple(gaps))


def bridge_gaps(table: Table, specs: Iterable[Column]) -> Table:
    """Put a harmless number in each faulty cell of a table that was just read."""
    by_name = {column.name: column for column in specs}
    for at, problem in table.gaps:
        column = by_name[str(problem.column)]
        harmless = float(column.kind in ("positive", "percent")) if column.default is None else column.default
        table[column.name][0, at] = harmless
    return table


def _absent(column: Column, size: int) -> Array:
    if column.target:
        return np.full(size, -1)
    if column.kind == "flag":
        return np.full((1, size), bool(column.default))
    return np.full((1, size), np.nan if column.default is None else column.default)


def parse_cells(column: Column, cells: Any, faults: list[tuple[int, str]]) -> Array:
    """The cells as floats or flags, defaults filled in; `cells` itself where that changes nothing.

    Faults are added with their flat position.
    """
    if column.kind == "flag" and isinstance(cells, np.ndarray) and cells.dtype == bool:
        return cells
    if column.choices:
        return _choices(column, np.asarray(cells, dtype=object), faults)
    values = _floats(cells, faults)
    if column.kind != "flag" and _all_plain(column, values):
        return values
    empty = np.isnan(values)
    unreadable = {at for at, _ in faults}
    for bad, text in _cell_faults(column, values, empty):
        if bad.any():
            places = (at for at in np.flatnonzero(bad).tolist() if at not in unreadable)
            faults += [(at, text.format(values.flat[at])) for at in places]
    if column.default is not None and not isnan(column.default):
        values = np.where(empty, column.default, values)
    if column.kind == "flag":
        return values == 1
    if column.limit and isnan(column.default or 0):
        values = np.where(np.isinf(values), np.nan, values)
    return values


def _all_plain(column: Column, values: Array) -> bool:
    """The quick test that nearly every column passes: all finite and within the kind's range."""
    low, high = extremes(values)
    if column.kind in ("number", "bound"):
        return bool(low > -inf and high < inf)
    if column.kind == "non_negative":
        return bool(low >= 0 and high < inf)
    return bool(low > 0 and (high <= 100 if column.kind == "percent" else high < inf))


def _cell_faults(column: Column, values: Array, empty: Array) -> Iterator[tuple[Array, str]]:
    if column.default is None:
        yield empty, "is empty (NaN) but needs a value"
    if column.kind == "bound" or empty.all():
        return
    if column.kind == "flag":
        yield ~empty & (values != 0) & (values != 1), "is {:g} but must be True or False"
        return
    finite = np.isfinite(values)
    open_side = {"min": -inf, "max": inf, "": np.nan}[column.limit]
    yield ~finite & ~empty & (values != open_side), "is {:g} but must be finite"
    if column.kind == "non_negative":
        yield finite & (values < 0), "is {:g} but must not be negative"
    elif column.kind != "number":
        yield finite & (values <= 0), "is {:g} but must be positive"
    if column.kind == "percent":
        yield finite & (values > 100), "is {:g} but must not exceed 100"


def _choices(column: Column, cells: Array, faults: list[tuple[int, str]]) -> Array:
    codes = {choice: float(code) for code, choice in enumerate(column.choices)}
    values = np.array([codes.get(str(cell), np.nan) for cell in cells])
    text = f"but must be {' or '.join(map(repr, column.choices))}"
    faults += [(at, f"is {cells[at]!r} {text}") for at in np.flatnonzero(np.isnan(values)).tolist()]
    return values


def _floats(cells: Any, faults: list[tuple[int, str]]) -> Array:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiub":
        return cells.astype(np.float64, copy=False)
    is_time = isinstance(cells, np.ndarray) and cells.dtype.kind in "mM"
    objects = np.asarray(cells.astype(str) if is_time else cells, dtype=object)
    values = np.full(objects.shape, np.nan)
    for at, cell in enumerate(objects.flat):
        if isinstance(cell, Real | np.bool_):
            values.flat[at] = float(cell)
        elif cell is not None and cell is not pd.NA:
            faults.append((at, f"is {cell!r}, which is neither a number nor True or False"))
    return values


def _positions(column: Column, cells: Any, target: pd.Index, faults: list[tuple[int, str]]) -> Array:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iu":
        labels, empty = cells.astype(np.int64), np.zeros(len(cells), bool)
    else:
        labels = np.asarray(cells)
        empty = pd.isna(labels)
        if column.default is not None and empty.all():
            return np.full(len(cells), -1)
    found = locate(target, labels)
    if extremes(found)[0] < 0:
        for at in np.flatnonzero((found < 0) & ~(empty & (column.default is not None))).tolist():
            label = labels[at : at + 1].tolist()[0]
            text = "is empty (NaN)" if empty[at] else f"is {label!r}"
            faults.append((at, f"{text}, which is not an index of {column.target}"))
    return found


def locate(index: pd.Index, labels: Array) -> Array:
    """The row position of each label, -1 for an unknown one."""
    if not len(index) or not len(labels):
        return np.full(len(labels), -1)
    if not index.is_unique:
        first = np.flatnonzero(~index.duplicated())
        return np.append(first, -1)[locate(index[first], labels)]
    known = index.values
    if known.dtype.kind == labels.dtype.kind == "i" and index.is_monotonic_increasing:
        low, high, (least, most) = known[0], known[-1], extremes(labels)
        if high - low == len(known) - 1 and low <= least and most <= high:
            return labels - low
    return np.asarray(index.get_indexer(labels), dtype=np.int64)
