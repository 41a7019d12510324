"""Dates, times of day and periods as people write them.

Cells of one shape, which differ in their digits alone, have their parts in the same places. So the grammar
is applied to each shape once, and the digits of all its cells are then read together.
"""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array
from pp_dcdroop.io._text import text_of

DAY = 86_400
ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_MONTH_STARTS = np.arange("1700-01", "2201-02", dtype="M8[M]").astype("M8[D]").astype(int)
_MONTHS = re.split(
    ", ",
    "january januar jänner janvier, february februar février, march märz mrz mars, april avril, may mai, "
    "june juni juin, july juli juillet, august août, september septembre, october oktober octobre, "
    "november novembre, december dezember décembre",
)
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_ZONE = r"\s*\(?(?P<zone>z|utc|gmt|ces?t|mes?z)?\s*(?:(?P<sign>[+-])(?P<oh>11?)(?::?(?P<om>11))?)?\)?\s*$"
_CLOCK = re.compile(
    r"(?<![^\s,_T])(?P<h>1{1,4})(?:[:h](?P<m>11)(?::(?P<s>11)(?:[.,](?P<f>1{1,9})1*)?)?|(?=\s*[ap]\.?m))"
    rf"\s*(?:(?P<half>[ap])\.?m\.?|uhr)?{_ZONE}",
    re.IGNORECASE,
)
_COMPACT = re.compile(rf"\s*(1111)(11)(11)(?:[T_ :]?(?P<h>11)(?P<m>11)(?P<s>11)?{_ZONE})?\s*", re.IGNORECASE)
_COMPACT_DAY = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_FILLER = re.compile(
    r"^\s*(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=1)(?:st|nd|rd|th|T)\b", re.IGNORECASE
)
_UNTIL = re.compile(r" (?:to|bis) |[-/]", re.IGNORECASE)
_TO_SHAPE = bytes.maketrans(b"0123456789", b"1" * 10)

Span = tuple[int, int]


class Stamps(NamedTuple):
    """Cells taken apart. Each array has NaN where a cell has no such part, and `seconds` if it is faulty."""

    days: dict[str, Array]
    """Days since 1970, under each order of day, month and year."""
    seconds: Array
    offset: Array
    """Hours ahead of UTC."""

    @property
    def dated(self) -> Array:
        return ~np.isnan(np.fmax.reduce(list(self.days.values())))


class _Form(NamedTuple):
    """Where a shape has its date, under each order that it allows, and its time. A month may be a number."""

    date: dict[str, tuple[Span | int, ...]]
    clock: re.Match[str] | None
    shift: int = 0


def month_number(word: str) -> int | None:
    months = [
        n for n, names in enumerate(_MONTHS, 1) if len(word) > 2 and f" {word.casefold()}" in f" {names}"
    ]
    return months[0] if len(months) == 1 else None


def day_numbers(year: Array, month: Array | int, day: Array | int) -> Array:
    """Days since 1970, and NaN for what is no date from 1700 to 2200."""
    at = np.clip((year - 1700) * 12 + month - 1, 0, len(_MONTH_STARTS) - 2).astype(int)
    days = _MONTH_STARTS[at] + day - 1
    real = (year >= 1700) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    return np.where(real & (days < _MONTH_STARTS[at + 1]), days, np.nan)


def stamp_kind(cell: Any) -> str | None:
    """ "date" for a cell that is spelt like a date, with or without a time; "clock" for a time of day."""
    shape = _latin([cell]).translate(_TO_SHAPE)
    forms = _forms(shape, True) if len(shape) < 100 else ()
    if not forms or (_COMPACT.fullmatch(shape.decode("latin-1")) and not _COMPACT_DAY.match(text_of(cell))):
        return None
    return "date" if forms[0].date else "clock"


def parse_stamps(cells: Sequence[Any]) -> tuple[Stamps, Stamps]:
    """The time in each cell, and the end of its period."""
    text = _latin(cells)
    digits = np.frombuffer(text + b"\0", np.uint8)
    places = np.append(0, np.flatnonzero(digits == 0)[:-1] + 1)
    shaped = text.translate(_TO_SHAPE) + b"\0"
    shapes = [shaped[: shaped.index(0)]]
    groups = [np.arange(len(cells))]
    if shaped != (shapes[0] + b"\0") * len(cells):
        codes, shapes = pd.factorize(np.array(shaped.split(b"\0")[:-1], object))
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    def number(starts: Array, span: Span) -> Array:
        value = np.zeros(len(starts), int)
        for at in range(*span):
            value = 10 * value + (digits[at:][starts] - ord("0"))
        return value

    def read(periods: bool) -> list[Stamps]:
        both = [
            Stamps(dict(zip(ORDERS, a[:3], strict=True)), *a[3:]) for a in np.full((2, 5, len(cells)), np.nan)
        ]
        for shape, rows in zip(shapes, groups, strict=True):
            for stamps, form in zip(both, _forms(shape, periods), strict=False):
                _fill(stamps, rows if len(groups) > 1 else slice(None), form, partial(number, places[rows]))
        return both

    start, end = read(True)
    if any(_forms(shape, False) != _forms(shape, True) for shape in shapes):
        # Only the whole column tells 04:00-05:00 from a time five hours behind UTC.
        lengths = pd.Series((end.seconds - start.seconds) % DAY)
        usual = lengths.mode().min()
        regular = 0 < usual <= 3600 and (lengths == usual).mean() > 0.5
        if lengths.hasnans or not regular or len(np.unique(end.seconds)) == 1:
            start, end = read(False)
    return start, end


def period_parts(text: str) -> list[str]:
    """A period's start and end, in whatever spelling; or else the whole text."""
    return re.split(r" (?:[-\u2013]|to|bis) ", text, maxsplit=1)


def _latin(cells: Sequence[Any]) -> bytes:
    """The cells with a byte for each character, and zeros between them."""
    try:
        text = "\0".join(cells)
    except TypeError:
        return _latin([_spelt(cell) for cell in cells])
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2013", "-").replace("\u2212", "-")
    if not text.isascii() or "\x1b" in text or text.count("\0") >= len(cells):
        text = "\0".join(unicodedata.normalize("NFKC", text_of(cell)) for cell in cells)
        text = re.sub("[年月日]", " ", re.sub("[\u2013\u2212]", "-", text))
    return text.encode("latin-1", "replace")


def _spelt(cell: Any) -> str:
    if isinstance(cell, dt.date) and str(cell).startswith("1900-01-01"):  # A spreadsheet's 24:00.
        cell = pd.Timestamp(cell) - pd.Timestamp("1899-12-31")
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell) if isinstance(cell, dt.date | dt.time) else text_of(cell)


@lru_cache(maxsize=2**12)
def _forms(shape: bytes, periods: bool) -> tuple[_Form, ...]:
    """One form for a time, two for a period, none for anything else. `periods` settles a doubt."""
    text = shape.decode("latin-1")
    if "1" not in text:
        return ()
    whole = _form(text)
    for gap in _UNTIL.finditer(text) if whole is None or periods else ():
        start, end = _form(text[: gap.start()]), _form(text[gap.end() :])
        if start and end and (start.date or not end.date) and (start.clock is None) == (end.clock is None):
            return start, end._replace(shift=gap.end())
    return _forms(shape, not periods) if whole and periods else (whole,) if whole else ()


def _form(text: str) -> _Form | None:
    if compact := _COMPACT.fullmatch(text):
        return _Form({"ymd": tuple(map(compact.span, (1, 2, 3)))}, compact if compact["h"] else None)
    clock = _CLOCK.search(text)
    date = _FILLER.sub(lambda word: " " * len(word[0]), text[: clock.start()] if clock else text)
    if not date.strip(" \t,_"):
        return _Form({}, clock) if clock and not clock["sign"] else None
    if compact := _COMPACT.fullmatch(date.rstrip(",_ ")):
        return _Form({"ymd": tuple(map(compact.span, (1, 2, 3)))}, clock)
    words = list(re.finditer(r"1+|[^\W\d_]+", date))
    if len(words) != 3 or not re.fullmatch(r"[\w\s.,/-]+", date):
        return None
    parts: list[Span | int] = [word.span() for word in words]
    orders = ["dmy", "mdy", "ymd"] if "-" in date else ["dmy", "mdy"]
    if named := [at for at, word in enumerate(words) if word[0][0] != "1"]:
        if len(named) > 1 or named[0] == 2 or not (month := month_number(words[named[0]][0])):
            return None
        parts[named[0]], orders = month, ["dmy" if named[0] else "mdy"]
    sizes = [2 if at in named else len(word[0]) for at, word in enumerate(words)]
    dates = {
        order: tuple(parts[at] for at in ORDERS[order])
        for order in (["ymd"] if sizes[0] == 4 else orders)
        if sizes[ORDERS[order][0]] in (2, 4) and max(sizes[at] for at in ORDERS[order][1:]) <= 2
    }
    return _Form(dates, clock) if dates else None


def _fill(stamps: Stamps, rows: Array | slice, form: _Form, read: Callable[[Span], Array]) -> None:
    @lru_cache
    def number(span: Span | int) -> Any:
        return span if isinstance(span, int) else read((span[0] + form.shift, span[1] + form.shift))

    real: Any = not form.date
    for order, (year, month, day) in form.date.items():
        years = number(year)
        if isinstance(year, tuple) and year[1] - year[0] == 2:
            years = years + np.where(years < 69, 2000, 1900)
        days = day_numbers(years, number(month), number(day))
        real |= ~np.isnan(days)
        # A date that can be read in one way only agrees with every order of the others.
        for agreeing in [order] if len(form.date) > 1 else ORDERS:
            stamps.days[agreeing][rows] = days
    seconds: Any = 0.0
    if clock := form.clock:
        given = {name: text for name, text in clock.groupdict().items() if text}
        hour, minute, second, fraction, ahead, more = (
            number(clock.span(name)) if name in given else 0 for name in ("h", "m", "s", "f", "oh", "om")
        )
        if "half" in given:
            real &= (hour >= 1) & (hour <= 12)
            hour = hour % 12 + 12 * (given["half"].lower() == "p")
        seconds = 3600 * hour + 60 * minute + second + fraction / 10 ** len(given.get("f", ""))
        real &= (minute < 60) & (second < 60) & ((seconds <= DAY) | (not form.date))
        if "sign" in given:
            stamps.offset[rows] = offset = int(given["sign"] + "1") * (ahead + more / 60)
            real &= (offset >= -12) & (offset <= 14)
        elif "zone" in given:
            stamps.offset[rows] = _ZONE_HOURS[given["zone"].lower()]
    stamps.seconds[rows] = np.where(real, seconds, np.nan)
