"""Scenarios from a file with a time column and a column per element."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.errors import InvalidNet
from pp_dcdroop.io._errors import InvalidFile, warn
from pp_dcdroop.io._numbers import read_numbers
from pp_dcdroop.io._sources import Row
from pp_dcdroop.io._table import Likeness, Table, open_table
from pp_dcdroop.io._text import fold, readings, text_of, word_key
from pp_dcdroop.io._times import TimeColumn, parse_stamp
from pp_dcdroop.io._units import Unit, convert, find_unit, splits, stated_unit
from pp_dcdroop.tables._read import frame_index

_POWER = {"load_dc": "p_dc_mw", **dict.fromkeys(("sgen_dc", "load", "sgen", "gen", "storage"), "p_mw")}
_REACTIVE = ("load", "sgen", "storage")
_TIME_WORDS = re.compile(
    r"(local|utc|start)?(t|time|date|dateand?time|datetime|timestamp|timeofday|timestep|step|hour|period"
    r"|interval|scenario|snapshot|zeit|uhrzeit|datum|datumu?h?r?zeit|zeitstempel|zeitpunkt|stunde|heure"
    r"|horodatage|fecha|hora|tijd)(local|utc|cet|start|h|s|min)?"
)
_QUANTITY_LETTER = re.compile(r"(.+?)[\s_.:]+([pq])|([pq])[\s_.:]+(.+)", re.IGNORECASE)
_FILLS = ("interpolate", "previous", "drop")

Element = tuple[str, Any]


class _Target(NamedTuple):
    column: int
    key: Key
    element: Any
    unit: Unit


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
    if not (empty is None or empty in _FILLS or (not isinstance(empty, str) and np.isfinite(empty))):
        raise InvalidFile(f"empty is a number or one of {_FILLS}, not {empty!r}", keyword="empty")
    headings = _Headings(net, table, names or {}, time)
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
        values = read_numbers(file, _rows(file, times, unnamed), [t.column for t in targets], decimal)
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


def _fill(
    values: Array, empty: float | str | None, file: Table, rows: list[int], targets: list[_Target]
) -> tuple[Array, Array | slice]:
    """The values without gaps, and which rows they are."""
    gaps = np.isnan(values)
    if not gaps.any():
        return values, slice(None)
    if empty == "drop" and not (incomplete := gaps.any(axis=1)).all():
        return values[~incomplete], ~incomplete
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


class _Headings:
    """Tells what a heading stands for."""

    def __init__(self, net: Net, table: str | None, names: Mapping[str, Any], time: str | None) -> None:
        if table is not None and table not in _POWER:
            raise InvalidFile(f"table is one of {', '.join(_POWER)}, not {table!r}", keyword="table")
        self.time = time
        self.exact: dict[str, list[Element]] = {}
        self.folded: dict[str, list[Element]] = {}
        tables = [name for name in ([table] if table else _POWER) if len(frame_index(net, name))]
        if not tables:
            raise InvalidNet(f"the net has no {table or 'load, generator or storage'} for a profile to vary")
        for name in tables:
            for index, label in net[name].get("name", pd.Series()).dropna().items():
                if text := text_of(label):
                    self.exact.setdefault(text, []).append((name, index))
                    self.folded.setdefault(fold(text), []).append((name, index))
        self.given = {fold(str(heading)): self._given(net, heading, to) for heading, to in names.items()}

    def _given(self, net: Net, heading: str, to: Any) -> list[Element]:
        if to is None:
            return []
        if not isinstance(to, tuple):
            found = self._named(text_of(to))
        else:
            found = [to] if len(to) == 2 and to[0] in _POWER and to[1] in frame_index(net, to[0]) else None
        if not found:
            message = f"names= maps {heading!r} to {to!r}, which is no load, generator or storage of the net"
            raise InvalidFile(message, keyword="names")
        return found

    def _named(self, name: str) -> list[Element] | None:
        return self.exact.get(name) or self.folded.get(fold(name))

    def match(self, cell: Any) -> tuple[list[Element], str, str] | None:
        """The elements of that name (none for a column to skip), the unit's text, and any letter P or Q."""
        texts = list(dict.fromkeys(readings(cell).values()))
        for text in texts:
            ways = [(name, unit, "") for name, unit in splits(text)]
            for name, unit, _ in ways[:]:
                if parts := _QUANTITY_LETTER.fullmatch(name):
                    ways.append((parts[1] or parts[4], unit, (parts[2] or parts[3]).lower()))
            for name, unit, letter in ways:
                if (given := self.given.get(fold(name))) is not None:
                    return given, unit or next((unit for _, unit, _ in ways if find_unit(unit)), ""), letter
            for name, unit, letter in ways:
                if found := self._named(name):
                    return found, unit, letter
        return None

    def _is_time(self, text: str) -> bool:
        if self.time is not None:
            return fold(text) == fold(self.time)
        return text not in self.exact and any(_TIME_WORDS.fullmatch(word_key(n)) for n, _ in splits(text))

    def judge(self, cells: list[Any]) -> Likeness | None:
        filled = [cell for cell in cells if cell != ""]
        if len(filled) + (cells[0] == "") < 2 or any(map(parse_stamp, filled[:3])):
            return None
        # A few cells tell enough, and a row may have thousands.
        some = filled if len(filled) <= 24 else [*filled[:12], *filled[12 :: len(filled) // 12], filled[-1]]
        timed = any(self._is_time(text_of(cell)) for cell in some)
        named = sum(self.match(cell) is not None for cell in some)
        if not timed and not named:
            return None
        return Likeness(bool(named) and (timed or cells[0] == ""), (timed, named, len(filled)))

    def time_columns(self, file: Table) -> list[int]:
        found = [
            column
            for column, heading in enumerate(file.headings)
            if self._is_time(heading) and self.given.get(fold(heading)) is None
        ]
        stamps = [column for column in range(file.width) if parse_stamp(file.first.cells[column])]
        if not found and self.time is None:
            found = [column for column in stamps if self.match(file.header.cells[column]) is None]
            found = found or ([0] if not file.headings[0] and text_of(file.first.cells[0]) else [])
        if not found:
            wanted = "there is no time column" if self.time is None else f"no heading is {self.time!r}"
            raise file.heading_error(0, f"{wanted}: name the time column's heading with time=", "time")
        if len(found) > 2 or (len(found) == 2 and not set(found) <= set(stamps)):
            listed = ", ".join(repr(file.headings[column]) for column in found)
            raise file.heading_error(
                found[1], f"each of {listed} may be the time: name one with time=", "time"
            )
        return found

    def targets(
        self, file: Table, times: list[int], unit: str | None, ignore_unknown: bool
    ) -> tuple[list[_Target], list[int]]:
        """What each column sets, and the columns that have no heading."""
        targets: dict[tuple[Key, Any], _Target] = {}
        unknown, unnamed = [], []
        for column, heading in enumerate(file.headings):
            if column in times:
                continue
            match = self.match(file.header.cells[column])
            if not heading:
                unnamed.append(column)
            elif match is None and not _TIME_WORDS.fullmatch(word_key(heading)):
                unknown.append(column)
            elif match is not None and match[0]:
                target = _target(file, column, *match, unit)
                if (other := targets.setdefault((target.key, target.element), target)) is not target:
                    place = file.where(file.header.number, other.column)
                    message = f"it names the same element as {place}: rename or remove one, or use names="
                    raise file.heading_error(column, message, "names")
        if unknown and not (ignore_unknown and targets):
            raise self._unknown(file, unknown)
        if not targets:
            raise file.heading_error(times[0], "there is no column of values beside the time")
        if unknown:
            skipped = [file.headings[column] for column in unknown]
            warn(f"{file.place}: {len(skipped)} column(s) name no element and are left out: {skipped[:10]}")
        return list(targets.values()), [] if ignore_unknown else unnamed

    def _unknown(self, file: Table, columns: list[int]) -> InvalidFile:
        heading = file.headings[columns[0]]
        name = [*splits(heading)][-1][0]
        close = "".join(f" (did you mean {near!r}?)" for near in get_close_matches(name, self.exact, 1))
        more = f", nor those of {len(columns) - 1} more columns" * (len(columns) > 1)
        message = (
            f"no load, generator or storage has the name {name!r}{close}{more}. Say which it is with "
            f"names={{{heading!r}: name or (table, index)}}, or skip such columns with ignore_unknown=True"
        )
        return file.heading_error(columns[0], message, "names")


def _target(
    file: Table, column: int, elements: list[Element], stated: str, letter: str, default: str | None
) -> _Target:
    heading = file.headings[column]
    if len(elements) > 1:
        message = f"the name fits each of {elements[:5]}: choose with names={{{heading!r}: {elements[0]}}}"
        several = len({name for name, _ in elements}) > 1
        raise file.heading_error(column, message + ", or with table=" * several, "names")
    table, index = elements[0]
    text = stated_unit(stated, file.units.cells[column])
    unit = find_unit(text or default or "")
    if unit is None:
        if text:
            raise file.heading_error(column, f"{text!r} is not a known unit: write W, kW, MW, kvar, pu or %")
        raise file.heading_error(column, "it has no unit: pass unit='kW', or whichever it is", "unit")
    columns = {"power": _POWER[table], "share": "scaling"} if letter != "q" else {}
    if table in _REACTIVE and letter != "p":
        columns["reactive power"] = "q_mvar"
    if unit.quantity not in columns:
        what = f"{letter.upper()} of {table}" if letter else table
        remedy = "divide it by the length of a step" if unit.quantity == "energy" else "mend the heading"
        message = (
            f"{text or default} measures {unit.quantity}, which cannot be set on {what} {index}: {remedy}, "
            f"or skip the column with names={{{heading!r}: None}}"
        )
        raise file.heading_error(column, message, "names")
    return _Target(column, (table, columns[unit.quantity]), index, unit)
