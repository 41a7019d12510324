"""A table of branches, loads or line codes: its rows, and its columns in pandapower's units."""

from __future__ import annotations

from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.io._branch_buses import Label, read_labels
from pp_dcdroop.io._branch_columns import BRANCHES, LINE_TYPES, LOADS, MEASURED, ROLES, Headings, Kind, Roles
from pp_dcdroop.io._cells import Row
from pp_dcdroop.io._columns import read_columns
from pp_dcdroop.io._errors import InvalidFile, warn
from pp_dcdroop.io._numbers import is_number
from pp_dcdroop.io._table import Table, is_summary, open_table
from pp_dcdroop.io._text import text_of
from pp_dcdroop.io._units import convert, find_unit

_NO_HEADER = {
    BRANCHES: "'from_bus', 'to_bus' and 'R [Ohm]'",
    LOADS: "'Bus' and 'P [kW]'",
    LINE_TYPES: "'Code' and 'R [Ohm/km]'",
}


class Options(NamedTuple):
    """The keywords of `from_branch_table` that bear on tables, with the `bases` of per-unit values."""

    headings: Headings
    fills: dict[str, float]
    bases: dict[str, float]
    decimal: str | None
    encoding: str | None
    max_bytes: int | None


class Part:
    """Some rows of a table, the columns of their roles, and the `numbers` in these as they stand."""

    def __init__(self, roles: Roles, rows: list[Row], options: Options, numbers: dict[str, Array]) -> None:
        self.roles, self.file, self.options = roles, roles.file, options
        self.rows, self.numbers = rows, numbers

    def read(self, roles: list[str]) -> None:
        """Read the numbers of those roles that the table has. An optional column without any is none."""
        at = {role: column for role in roles if (column := self.roles.take(role)) is not None}
        block = self.file.block_of(self.rows)
        read = read_columns(self.file, [*at.values()], (), self.options.decimal, [block])
        for role, values, percent in zip(at, read.values.T, read.percent.T, strict=True):
            if percent.any():
                raise self.error(percent, role, f"{values[percent][0]:g}% is not a finite number")
            if role in ("r", "p", *self.options.fills) or not np.isnan(values).all():
                self.numbers[role] = values

    def subset(self, kept: Any) -> Part:
        numbers = {role: values[kept] for role, values in self.numbers.items()}
        return Part(self.roles, [self.rows[at] for at in kept], self.options, numbers)

    def having(self, *roles: str) -> Part:
        """The rows that fill a column of these roles, without their own last row of totals."""
        columns = self.roles.all(*roles)
        kept = [at for at, row in enumerate(self.rows) if any(text_of(row.cells[c]) for c in columns)]
        last = self.rows[kept[-1]].cells[columns[0]] if kept else ""
        totals = is_summary(last) and sum(row.cells.count(last) for row in self.rows) == 1
        return self.subset(kept[:-1] if totals else kept)

    def labels(self, *roles: str) -> list[Label]:
        return read_labels(self.file, self.rows, [self.roles.require(role) for role in roles])

    def names(self) -> list[str | None] | None:
        return [label.text or None for label in self.labels("name")] if self.roles.all("name") else None

    def error(self, rows: Array, role: str, message: str, keyword: str | None = None) -> InvalidFile:
        """The error for the first of the rows that a mask has."""
        row = self.rows[int(rows.argmax())]
        return self.file.error(row.number, self.roles.all(role)[0], message, keyword)

    def values(self, role: str, default: str = "", optional: bool = False) -> tuple[Array, str]:
        """A role's numbers in pandapower's unit, and what they measure, by `default` if none is said."""
        values, meaning, column = self.numbers[role].copy(), ROLES[role].meaning, self.roles.all(role)[0]
        unit, gaps = self.roles.unit(role, column, default), np.isnan(values)
        if role in self.options.fills and not optional:
            values[gaps] = self.options.fills[role]
        elif gaps.any() and role != "max_i" and not optional:
            advice = "empty=0 if that means none" if role in ("p", "q") else f"empty={{{role!r}: value}}"
            raise self.error(gaps, role, f"the {meaning} is missing: fill it in, or pass {advice}", "empty")
        if role in ("r", "length", "max_i") and (bad := values <= 0 if role == "max_i" else values < 0).any():
            raise self.error(bad, role, f"a {meaning} cannot be {values[bad][0]:g}")
        convert(values, unit.size)
        if unit.quantity == "share":
            if not self.options.bases:
                message = "it is per unit: give the power on which the values are based with base_mva="
                raise self.file.heading_error(column, message, "base_mva")
            values *= self.options.bases[role]
            self.roles.headings.found.add("base_mva")
        return values, unit.quantity

    def km_by_row(self) -> Array:
        """The size of the unit of length that each row names."""
        units = [(label, find_unit(label.text)) for label in self.labels("length_unit")]
        for label, unit in units:
            if unit is None or unit.quantity != "length":
                raise label.error(f"{label.text!r} is no unit of length: write m, km, ft, kft or mi")
        return np.array([unit.size for _, unit in units if unit])


def open_feeder_table(path: Any, sheet: Any, kind: Kind, options: Options) -> Table:
    positions = options.headings.positions(kind)
    examples = ", ".join(f"{role!r}: ..." for role in (*kind.keys, kind.signs[0]))
    missing = (
        f"no row has headings such as {_NO_HEADER[kind]}. Name the file's own with columns={{{examples}}}"
    )
    missing += "; if it has no header, give their positions there, as whole numbers from 0" * bool(kind.keys)
    if positions:
        missing = f"no row has numbers in the positions that columns= gives, {positions}"
    judge = partial(options.headings.judge, kind, positions)
    keywords = {"sheet": sheet, "encoding": options.encoding, "max_bytes": options.max_bytes}
    file = open_table(path, judge, (missing, "columns"), headed=not positions, **keywords)
    counts = list(map(text_of, file.first.cells)) == list(map(str, range(file.width)))
    if positions and counts and file.stop > file.start + 1:
        warn(f"{file.place}, row {file.start}: the numbers from 0 are taken for pandas' headings")
        return Table(file.path, file.sheet, file.start)
    return file


def loads_within(file: Table, options: Options) -> Table | None:
    """A table of loads below the branches, or above those that have no loads. The upper one ends there."""

    def heads(kind: Kind, row: Row) -> bool:
        return (like := options.headings.judge(kind, {}, row.cells, [])) is not None and like.certain

    above = not Roles(file, options.headings, BRANCHES, range(file.width)).all("p")
    for row in chain(file.rows(), file.rows(range(1, file.header.number * above))):
        if not any(map(is_number, row.cells)) and heads(LOADS, row) and not heads(BRANCHES, row):
            loads = Table(file.path, file.sheet, row.number)
            upper, lower = sorted((file, loads), key=lambda table: table.start)
            upper.stop = lower.header.number
            return loads
    return None


def parts_of(file: Table, kind: Kind, options: Options) -> list[Part]:
    """The rows of a table: as one part, or as several where it goes on beside itself, as in a paper."""
    whole = Roles(file, options.headings, kind, range(file.width))
    numeric = sum(map(is_number, file.headings)) > file.width / 2
    for column in whole.all(kind.signs[0]):
        if numeric and is_number(file.headings[column]) and file.headings[column] != str(column):
            message = "this row holds values, not headings: give columns= positions from 0, without quotes"
            raise file.heading_error(column, message, "columns")
    starts = whole.all(kind.keys[0]) if kind.keys else []
    repeated = len(whole.all(kind.signs[0])) == len(starts) > 1
    edges = [0, *(start - starts[0] for start in starts[1:] if repeated), file.width]
    panels = [Roles(file, options.headings, kind, range(*edge)) for edge in pairwise(edges)]
    firsts = [roles.require(role) for roles in panels for role in kind.keys][:: len(kind.keys) or 1]
    keys = whole.all(*kind.keys, "bus")
    firsts = [*firsts, *whole.all("bus")] or whole.all("code", "name")
    values = whole.all(*MEASURED)

    def complete(cells: list[Any]) -> bool:
        labelled = any(text_of(cells[column]) and not is_summary(cells[column]) for column in firsts)
        return labelled and any(is_number(cells[column]) for column in values)

    padded = (row.cells + [""] * file.width for row in file.rows())
    known = {text_of(cells[column]) for cells in padded if complete(cells) for column in keys} - {""}
    file.end_above_notes(
        keys, lambda cells: complete(cells) or any(text_of(cells[c]) in known for c in firsts)
    )
    rows = [file.fitted(row) for row in file.rows()]
    parts = [Part(roles, rows, options, {}) for roles in panels]
    return [part.having(*kind.roles) for part in parts] if repeated else parts
