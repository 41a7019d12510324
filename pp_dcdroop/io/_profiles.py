"""Scenarios from a file with a time column and a column per element."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.io._errors import InvalidFile
from pp_dcdroop.io._numbers import read_numbers
from pp_dcdroop.io._profile_columns import ProfileColumns, Target
from pp_dcdroop.io._sources import Percentage, Row
from pp_dcdroop.io._table import Table, open_table
from pp_dcdroop.io._text import text_of
from pp_dcdroop.io._times import TimeColumn
from pp_dcdroop.io._units import convert, find_unit

_FILLS = ("interpolate", "previous", "drop")


def read_profiles(
    path: str | os.PathLike[str],
    net: Net,
    *,
    unit: str | None = None,
    names: Mapping[str, str | tuple[str, int] | None] | None = None,
    table: str | None = None,
    ignore_unknown: bool = False,
    empty: float | Literal["interpolate", "previous", "drop"] | None = None,
    time: str | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    timezone: Any = None,
    allow_repeats: bool = False,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_bytes: int | None = None,
) -> dict[Key, pd.DataFrame]:
    """Read scenarios from a text file or workbook with a time column and a column per element name.

    Returns `{(table, column): DataFrame}` in MW and Mvar, a row a time and a column an element index.
    The net is left alone. The keywords are needed only where the file is ambiguous.

    Args:
        unit: The unit of the columns that state none: "W", "kW", "MW", "kvar", ..., or "pu" or "%" of the
            element's power in the net.
        names: For a heading, the name of its element, its `(table, index)`, or None to skip the column.
        table: The only table in which to look for names, such as "load_dc".
        ignore_unknown: Skip, with a warning, the columns that name no element.
        empty: What an empty cell means: a number in its column's unit, "interpolate" between the rows
            around it, the "previous" value, or "drop" the row.
        time: The heading of the time column.
        dayfirst: Whether 01/02/2024 is the first of February.
        time_format: The spelling of the times, as for `datetime.strptime`.
        timezone: The zone of the file's times, such as "Europe/Berlin". The index is then in that zone.
        allow_repeats: Keep rows with the same time even where no clock change explains them.
        decimal: The decimal mark, "." or ",".
        encoding: The code page of a text file that has no byte-order mark, such as "cp1250".
        sheet: The name of the workbook's sheet, or its position from 0.
        max_bytes: The size limit: by default 2 GB for a file, and 4 GB for a workbook unpacked.

    Raises:
        InvalidFile: The file is faulty, too large or ambiguous. The message names the cell and the keyword.
    """
    if unit is not None and find_unit(unit) is None:
        raise InvalidFile(f"unit={unit!r} is not known; it is a unit such as 'kW' or 'MW'", keyword="unit")
    if dayfirst not in (None, True, False):
        raise InvalidFile(f"dayfirst is True or False, not {dayfirst!r}", keyword="dayfirst")
    if not (np.isfinite(empty or 0) if pd.api.types.is_number(empty) else empty in (None, *_FILLS)):
        raise InvalidFile(f"empty is a number or one of {_FILLS}, not {empty!r}", keyword="empty")
    headings = ProfileColumns(net, table, names or {}, time)
    missing = (
        f"no row has {'a time column' if time is None else f'the heading {time!r}'} or the name of an "
        "element of the net: name the time column with time=, or the elements with names=",
        "time",
    )
    with open_table(
        path, headings.judge, missing, sheet=sheet, encoding=encoding, max_bytes=max_bytes
    ) as file:
        times = TimeColumn(file, headings.time_columns(file))
        targets, unnamed = headings.targets(file, times.columns, unit, ignore_unknown)
        rows = _without_percent_signs(_rows(file, times, unnamed), targets)
        values = read_numbers(file, rows, [t.column for t in targets], decimal)
    index = times.index(dayfirst, time_format, timezone, allow_repeats)
    values, kept = _fill(values, empty, file, times.rows, targets)

    positions: dict[Key, list[int]] = {}
    for position, target in enumerate(targets):
        positions.setdefault(target.key, []).append(position)
    scenarios = {}
    for key, chosen in positions.items():
        chosen.sort(key=lambda position: net[key[0]].index.get_loc(targets[position].element))
        elements, part = [targets[position].element for position in chosen], values.take(chosen, axis=1)
        convert(part, np.array([targets[position].unit.size for position in chosen]))
        if key[1] == "scaling":
            part *= net[key[0]]["scaling"].loc[elements].to_numpy(float)
        scenarios[key] = pd.DataFrame(part, index[kept], elements, copy=False)
    return scenarios


def _rows(file: Table, times: TimeColumn, unnamed: list[int]) -> Iterator[Row]:
    """The rows, with their times noted. Only a first column that counts the rows needs no heading."""
    for row in file.rows(times.columns[:1]):
        times.add(row.number, row.cells)
        for column in unnamed:
            text = text_of(row.cells[column])
            if text and not (column == 0 and text in (str(len(times.rows) - 1), str(len(times.rows)))):
                message = (
                    f"{text!r} is in a column without a heading: give it one, or pass ignore_unknown=True"
                )
                raise file.error(row.number, column, message, "ignore_unknown")
        yield row


def _without_percent_signs(rows: Iterator[Row], targets: list[Target]) -> Iterator[Row]:
    """In columns of shares, a cell such as 50% becomes a number in the column's unit."""
    shares = [target for target in targets if target.unit.quantity == "share"]
    for row in rows:
        cells = list(row.cells) if shares else row.cells
        for column, _, _, unit in shares:
            if isinstance(cell := cells[column], Percentage):
                cells[column] = cell.share / unit.size
            elif isinstance(cell, str) and "%" in cell and unit == find_unit("%"):
                cells[column] = cell.strip().removesuffix("%")
        yield Row(row.number, cells)


def _fill(
    values: Array, empty: float | str | None, file: Table, rows: list[int], targets: list[Target]
) -> tuple[Array, Array | slice]:
    """The values without gaps, and which rows they are."""
    gaps = np.isnan(values)
    if not gaps.any():
        return values, slice(None)
    if empty == "drop" and len(complete := np.flatnonzero(~gaps.any(axis=1))):
        return values[complete], complete
    if empty == "interpolate":
        values = pd.DataFrame(values).interpolate(limit_area="inside").to_numpy()
    elif empty == "previous":
        values = pd.DataFrame(values).ffill().to_numpy()
    elif empty is not None and empty != "drop":
        values[gaps] = empty
    if (gaps := np.isnan(values)).any():
        row, position = divmod(int(gaps.argmax()), len(targets))
        advice = "say what that means with empty=0, empty='interpolate', empty='previous' or empty='drop'"
        if empty is not None:
            advice = f"empty={empty!r} has no other value to go by: fill it in, or give empty= a number"
        raise file.error(rows[row], targets[position].column, f"the value is missing; {advice}", "empty")
    return values, slice(None)
