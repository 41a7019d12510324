"""Which columns of a profile hold the time, and which part of it each."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from pp_dcdroop.io._dates import month_number, stamp_kind
from pp_dcdroop.io._errors import warn
from pp_dcdroop.io._numbers import is_number
from pp_dcdroop.io._table import Table
from pp_dcdroop.io._text import text_of, word_key
from pp_dcdroop.io._units import find_unit, splits

_PARTS = {
    "year": "year|yr|yyyy|jahr|annee|ano",
    "month": "month|mo|monat|mois|mes",
    "day": "day(ofmonth|ofyear)?|doy|dy|tag|jour|dia",
    "hour": "hour(ofday|ending|beginning)?|hr|he|stunde|heure|hora",
    "minute": "minutes?|min",
    "second": "seconds?|sec|sekunde",
    "period": "(settlement|trading)?(period|interval)|periode|quarter(hour)?|viertelstunde|slot",
    "": "(local|utc|start)?(t|time|date|dateand?time|datetime|timestamp|timeofday|time(step|period)|step"
    "|hour|period|mtu|interval|scenario|snapshot|zeit|uhrzeit|datum|datumu?h?r?zeit|zeitstempel|zeitpunkt"
    "|horodatage|fecha|tijd|from|von|start)(local|utc|cet|start|h|s|min)?",
}
_TIME_WORDS = re.compile("|".join(f"(?P<{part or 'time'}>{words})" for part, words in _PARTS.items()))
_END = re.compile(r"(?<![a-z])(to|tot|till?|bis|ende?|einde?|fin|until|stop)(date|datum|time|zeit)?(?![a-z])")
_MOMENTS = ({"date"}, {"clock"}, {"month", "day"}, {"day", "hour"}, {"hour", "minute"})
_START = re.compile("(?i)from|von|start")
_EDITED = re.compile("(?i)update|revis|creat|modif|publish")


def time_word(heading: str) -> str | None:
    """The part of a time that a heading names, or "time" for any other word for it."""
    ways = list(splits(heading))
    found = next(filter(None, (_TIME_WORDS.fullmatch(word_key(name)) for name, _ in ways)), None)
    return found.lastgroup if found and not any(find_unit(unit) for _, unit in ways) else None


def is_end(heading: str, first: Any) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()
    return bool(stamp_kind(first) and _END.search(words) and not _START.search(words))


def find_time(file: Table, free: list[int], wanted: Sequence[str]) -> dict[str, int]:
    """The column of each role: "date" (perhaps with its time), "clock", "end date", "end clock", a part
    such as "month", or "step" for plain numbers. Only `free` columns, which name no element, have one.
    """
    first, headings = file.first.cells, file.headings
    # When a row was written is its time only for want of another.
    own = [column for column in free if not _EDITED.search(headings[column])]
    if any(stamp_kind(first[c]) or time_word(headings[c]) or not (c or headings[c]) for c in own):
        free = own
    ends = [column for column in free if is_end(headings[column], first[column])]
    clocks = [column for column in free if stamp_kind(first[column]) == "clock" and column not in ends]
    free = [file.column(heading, "time") for heading in wanted] or free
    words = {column: time_word(headings[column]) or "time" * bool(wanted) for column in free}
    kinds = {column: _kind(first[column], headings[column], words[column]) for column in free}
    starts = [column for column in free if kinds[column] in ("date", "clock") and column not in ends]
    if not starts:  # Meters stamp a period by its end.
        starts = [column for column in ends if column in free]
    elif ends and all(kinds[column] == "date" for column in starts) and stamp_kind(first[ends[0]]) == "clock":
        starts += (clocks or ends[:1]) * (":" not in text_of(first[starts[0]]).removesuffix("00:00:00"))
    roles: dict[str, int] = {}
    for kind in ("date", "clock"):
        found = [column for column in starts if kinds.get(column, "clock") == kind]
        begins = [column for column in found if _START.search(headings[column]) and ":" in str(first[column])]
        if found := (ends and begins) or [column for column in found if words.get(column)] or found:
            roles[kind] = _one(file, found)
        if found := [column for column in ends if column not in starts and stamp_kind(first[column]) == kind]:
            roles[f"end {kind}"] = found[0]
    numbers = [column for column in free if kinds[column] == "number"]
    roles |= {words[column]: column for column in reversed(numbers) if words[column] != "time"}
    if list(roles) == ["date"] and numbers and text_of(first[numbers[0]]) in ("0", "1"):
        roles["period"] = numbers[0]
    if not any(enough <= set(roles) for enough in _MOMENTS):
        found = [column for column in numbers if words[column] not in ("year", "month", "day")] or numbers
        found = found or [column for column in free if words[column]]
        found = found or [0] * (not headings[0] and text_of(first[0]) != "")
        if not found:
            message = "there is no time column: name the time column's heading with time="
            raise file.heading_error(0, message, "time")
        return {"step": _one(file, found)}
    if len(set(wanted)) > len(roles):
        message = f"the columns {list(wanted)} are not the parts of one time: name fewer with time="
        raise file.heading_error(free[-1], message, "time")
    return roles


def _kind(first: Any, heading: str, word: str) -> str | None:
    text = text_of(first)
    if (kind := stamp_kind(first)) or not word:
        return kind
    if (is_number(first) and "dat" not in heading.lower()) or (word == "month" and month_number(text)):
        return "number"
    return "date" if re.search(r"\d", text) and word == "time" else None


def _one(file: Table, columns: list[int]) -> int:
    others = [column for column in columns if "local" not in file.headings[column].lower()]
    if len(columns) == 2 and len(others) == 1:
        heading = file.headings[others[0]]
        warn(f"{file.place}: the times are those of {heading!r}, not the local ones; see time=")
        return others[0]
    if len(columns) > 1:
        listed = ", ".join(repr(file.headings[column]) for column in columns)
        message = f"each of {listed} may be the time: name one with time=, or a list of a date and its time"
        raise file.heading_error(columns[1], message, "time")
    return columns[0]
