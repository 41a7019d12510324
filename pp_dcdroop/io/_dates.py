"""Dates and times of day as people write them."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache
from statistics import mode
from typing import Any, NamedTuple

from pp_dcdroop.io._numbers import parse_number
from pp_dcdroop.io._text import text_of

_MONTHS = re.split(
    ", ",
    "january januar jänner janvier, february februar février, march märz mrz mars, april avril, may mai, "
    "june juni juin, july juli juillet, august août, september septembre, october oktober octobre, "
    "november novembre, december dezember décembre",
)
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_CLOCK = re.compile(
    r"(?:^|(?<=[\s,_T]))(?P<h>\d\d?)(?:[:h](?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr)? ?(?P<zone>z|utc|gmt|ces?t|mes?z)? ?"
    r"(?:(?P<sign>[+-])(?P<oh>\d\d?)(?::?(?P<om>\d\d))?)?$",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T_ ]?(\d\d)(\d\d)(\d\d)?Z?)?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
YEARS = range(1700, 2201)
_PERIOD = re.compile(r"(.*?(\d\d?):(\d\d)) ?[-\u2013] ?(\d\d?):(\d\d)")
ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}


class Stamp(NamedTuple):
    """A cell taken apart."""

    days: dict[str, dt.date] | None
    """Its date under each order of day, month and year in which it has one; None for a bare time of day."""
    seconds: float = 0.0
    offset: float | None = None
    """Hours ahead of UTC."""


def parse_stamp(cell: Any) -> Stamp | None:
    """None for a cell that is neither a date nor a time of day."""
    if isinstance(cell, dt.timedelta):
        return Stamp(None, cell.total_seconds())
    if isinstance(cell, dt.datetime | dt.time):
        seconds = 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
        ahead = cell.utcoffset()
        days = dict.fromkeys(ORDERS, cell.date()) if isinstance(cell, dt.datetime) else None
        return Stamp(days, seconds, None if ahead is None else ahead.total_seconds() / 3600)
    text = unicodedata.normalize("NFKC", text_of(cell))
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + "Z" * text.endswith("Z")
    clock = _CLOCK.search(text)
    date = re.sub(r"(?<=\d)T$", "", text[: clock.start()] if clock else text).strip(" ,_")
    days = _parse_date(date) if date else None
    if clock is None or (date and not days):
        return Stamp(days) if days else None
    hour, minute, second = (float((clock[part] or "0").replace(",", ".")) for part in "hms")
    if clock["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    seconds = 3600 * hour + 60 * minute + second
    if minute >= 60 or second >= 60 or (days and seconds > 86_400):
        return None
    offset: float | None = _ZONE_HOURS[clock["zone"].lower()] if clock["zone"] else None
    if clock["sign"]:
        offset = int(clock["sign"] + "1") * (int(clock["oh"]) + int(clock["om"] or 0) / 60)
        if not date or not -12 <= offset <= 14:
            return None
    return Stamp(days, seconds, offset)


def period_starts(cells: list[Any]) -> list[Any]:
    """Cells such as 04:00-05:00 cut to their starts. Only the whole column tells that from a UTC offset."""
    periods = []
    for cell in cells:
        if (period := _PERIOD.fullmatch(text_of(cell))) is None:
            return cells
        periods.append(period)
    minutes = [(60 * (int(p[4]) - int(p[2])) + int(p[5]) - int(p[3])) % 1440 for p in periods]
    usual = mode(minutes)
    regular = 0 < usual <= 60 and minutes.count(usual) > len(cells) / 2
    moving = len({period.group(4, 5) for period in periods}) > 1
    return [period[1] for period in periods] if regular and moving else cells


@lru_cache(maxsize=4096)
def _parse_date(text: str) -> dict[str, dt.date]:
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|[年月日]", " ", _WEEKDAY.sub("", text))
    parts = re.findall(r"\d+|[^\W\d]+", text)
    if len(parts) != 3 or not re.fullmatch(r"[\w\s.,/-]+", text) or parse_number(text) is not None:
        return {}
    orders = ["dmy", "mdy", "ymd"] if "-" in text else ["dmy", "mdy"]
    if named := [at for at, part in enumerate(parts) if not part.isdecimal()]:
        word = parts[named[0]].casefold()
        months = [n for n, names in enumerate(_MONTHS, 1) if len(word) > 2 and f" {word}" in f" {names}"]
        if len(named) > 1 or len(months) != 1 or named[0] == 2:
            return {}
        parts[named[0]], orders = str(months[0]), ["dmy" if named[0] else "mdy"]
    if len(parts[0]) == 4:
        orders = ["ymd"]
    days = {}
    for order in orders:
        year, month, day = (parts[at] for at in ORDERS[order])
        if len(year) in (2, 4):
            with suppress(ValueError, OverflowError):
                full = int(year) if len(year) == 4 else dt.datetime.strptime(year, "%y").year
                if full in YEARS:
                    days[order] = dt.date(full, int(month), int(day))
    # A date that can be read in one way only agrees with every order of the others.
    return dict.fromkeys(ORDERS, days[orders[0]]) if days and len(orders) == 1 else days
