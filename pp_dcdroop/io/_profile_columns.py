"""Which column of a profile is the time, and which element each other column belongs to."""

from __future__ import annotations

import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple

import pandas as pd

from pp_dcdroop._types import Key, Net
from pp_dcdroop.errors import InvalidNet
from pp_dcdroop.io._dates import parse_stamp
from pp_dcdroop.io._errors import InvalidFile, warn
from pp_dcdroop.io._table import Likeness, Table
from pp_dcdroop.io._text import fold, readings, text_of, word_key
from pp_dcdroop.io._units import Unit, find_unit, splits, stated_unit
from pp_dcdroop.tables import frame_index

_POWER = {"load_dc": "p_dc_mw", **dict.fromkeys(("sgen_dc", "load", "sgen", "gen", "storage"), "p_mw")}
_REACTIVE = ("load", "sgen", "storage")
_TIME_WORDS = re.compile(
    r"(local|utc|start)?(t|time|date|dateand?time|datetime|timestamp|timeofday|timestep|step|hour|period"
    r"|interval|scenario|snapshot|zeit|uhrzeit|datum|datumu?h?r?zeit|zeitstempel|zeitpunkt|stunde|heure"
    r"|horodatage|fecha|hora|tijd|from|von|start)(local|utc|cet|start|h|s|min)?"
)
_END_WORDS = re.compile(r"to|bis|ende|end(time)?")
_NOTE_WORDS = re.compile(r"(remark|comment|note)s?|bemerkung(en)?|kommentar")
_QUANTITY_LETTER = re.compile(r"(.+?)[\s_.:]+([pq])|([pq])[\s_.:]+(.+)", re.IGNORECASE)

Element = tuple[str, Any]


class Target(NamedTuple):
    """What a column of the file sets."""

    column: int
    key: Key
    element: Any
    unit: Unit


def _is_time_word(heading: str) -> bool:
    ways = list(splits(heading))
    measured = any(find_unit(unit) for _, unit in ways)
    return not measured and any(_TIME_WORDS.fullmatch(word_key(name)) for name, _ in ways)


class ProfileColumns:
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
        return text not in self.exact and _is_time_word(text)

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
        found = [column for column in found if column in stamps] or found
        if not found:
            wanted = "there is no time column" if self.time is None else f"no heading is {self.time!r}"
            raise file.heading_error(0, f"{wanted}: name the time column's heading with time=", "time")
        if len(found) > (2 if found[0] in stamps else 1):
            listed = ", ".join(repr(file.headings[column]) for column in found)
            raise file.heading_error(
                found[1], f"each of {listed} may be the time: name one with time=", "time"
            )
        return found

    def targets(
        self, file: Table, times: list[int], unit: str | None, ignore_unknown: bool
    ) -> tuple[list[Target], list[int]]:
        """What each column sets, and the columns that have no heading."""
        targets: dict[tuple[Key, Any], Target] = {}
        unknown, unnamed, notes = [], [], []
        for column, heading in enumerate(file.headings):
            if column in times:
                continue
            match = self.match(file.header.cells[column])
            if not heading:
                unnamed.append(column)
            elif match is None and _NOTE_WORDS.fullmatch(word_key(heading)):
                notes.append(column)
            elif match is None:
                ends = _END_WORDS.fullmatch(word_key(heading)) and parse_stamp(file.first.cells[column])
                unknown += [] if ends or _is_time_word(heading) else [column]
            elif match[0]:
                target = _target(file, column, *match, unit)
                if (other := targets.setdefault((target.key, target.element), target)) is not target:
                    place = file.where(file.header.number, other.column)
                    message = f"it names the same element as {place}: rename or remove one, or use names="
                    raise file.heading_error(column, message, "names")
        if unknown and not (ignore_unknown and targets):
            raise self._unknown(file, unknown)
        if not targets:
            raise file.heading_error(times[0], "there is no column of values beside the time")
        if skipped := [file.headings[column] for column in (*unknown, *notes)]:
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
) -> Target:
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
            message = (
                f"{text!r} is not a known unit: write W, kW, MW, kvar, pu or %, or pass unit= together with "
                f"names={{{heading!r}: {elements[0]}}}"
            )
            raise file.heading_error(column, message, "unit")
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
    return Target(column, (table, columns[unit.quantity]), index, unit)
