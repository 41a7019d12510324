"""The time of each row of a profile, from the columns that hold its parts."""

from __future__ import annotations

import datetime as dt
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from fastnumbers import try_array

from pp_dcdroop._types import Array
from pp_dcdroop.io._columns import Columns
from pp_dcdroop.io._dates import (
    DAY,
    ORDERS,
    Stamps,
    day_numbers,
    month_number,
    parse_stamps,
    period_parts,
    stamp_kind,
)
from pp_dcdroop.io._errors import InvalidFile
from pp_dcdroop.io._numbers import parse_number
from pp_dcdroop.io._packed import combinations
from pp_dcdroop.io._table import Table
from pp_dcdroop.io._text import text_of, word_key
from pp_dcdroop.io._time_columns import time_word

_SERIAL_1970, _SERIAL_2100 = 25_569, 73_051
_COMMON_YEAR, _LEAP_YEAR = 2001, 2000


class TimeOptions(NamedTuple):
    """The keywords of `read_profiles` that bear on times."""

    dayfirst: bool | None
    time_format: str | None
    zone: dt.tzinfo | None
    year: int | None
    hours: float | str | None


class Times:
    """`index` has each row's date and time; or its time of day, or its number, if the file has nothing more.
    `lengths` are the hours of the rows' periods, if the file gives their ends."""

    def __init__(self, file: Table, roles: dict[str, int], read: Columns, options: TimeOptions) -> None:
        self.file, self.roles, self.read, self.options = file, roles, read, options
        self.lengths: Array | None = None
        self.order = "dmy"
        if "step" in roles and not options.time_format:
            self.index = self._steps(roles["step"])
        else:
            self.index = self._moments()

    def error(self, column: int, at: Any, message: str, keyword: str | None = None) -> InvalidFile:
        """The error for the row at a position, or for the first that a mask has."""
        at, texts = int(at.argmax() if np.ndim(at) else at), self.read.texts[column]
        row, cell = int(self.read.rows[at]), texts.cells[texts.codes[at]]
        self.file.require_value(row, column, cell)
        subject = repr(text_of(cell)) if text_of(cell) else "an empty cell"
        return self.file.error(row, column, f"{subject} {message}", keyword)

    def _error(self, column: int, at: Any, message: str, keyword: str | None = None) -> InvalidFile:
        """The same for one of a column's distinct cells."""
        position = self.read.texts[column].first[at.argmax() if np.ndim(at) else at]
        return self.error(column, position, message, keyword)

    def _numbers(self, column: int) -> Array:
        cells, _, codes = self.read.texts[column]
        if isinstance(cells, range):
            return np.arange(cells.start, cells.stop, dtype=float)[codes]
        values = try_array(cells if self.file.sheet.delimiter else list(map(str, cells)), on_fail=np.nan)
        for at in np.flatnonzero(np.isnan(values)).tolist():
            number, month = parse_number(str(cells[at])), month_number(text_of(cells[at]))
            if month and column == self.roles.get("month"):
                values[at] = month
            elif number:
                values[at] = number.value
        if not np.isfinite(values[0]):
            raise self._unknown(column, 0)
        if not np.isfinite(values).all():
            raise self._error(column, ~np.isfinite(values), "is not a number, as the times above it are")
        return values[codes]

    def _unknown(self, column: int, at: Any) -> InvalidFile:
        message = "is not a date or time that is known here: mend it, or spell it out with time_format="
        return self._error(column, at, message, "time_format")

    def _steps(self, column: int) -> pd.Index:
        """Steps or hours as they are, and a spreadsheet's day numbers as dates."""
        steps = self._numbers(column)
        whole, heading = (steps == steps.round()).all(), word_key(self.file.headings[column])
        timed = heading in ("", "time", "timestamp", "start", "zeit", "zeitstempel")
        is_day = "dat" in heading or (timed and not whole)
        if is_day and steps.min() >= _SERIAL_1970 and steps.max() <= _SERIAL_2100:
            return _index(0.0, ((steps - _SERIAL_1970) * DAY).round())
        return pd.Index(steps.astype(np.int64) if whole and np.abs(steps).max() < 2**53 else steps)

    def _moments(self) -> pd.Index:
        roles, days, end = self.roles, None, None
        seconds, offset = np.zeros(len(self.read.rows)), np.full(len(self.read.rows), np.nan)
        main = roles.get("date", roles.get("clock", next(iter(roles.values()))))
        if self.options.time_format:
            days, seconds, offset, end = self._formatted(self.options.time_format)
        elif "date" in roles and stamp_kind(self.read.texts[main].cells[0]) is None:
            steps = self._steps(main)
            if not isinstance(steps, pd.DatetimeIndex):
                return steps
            days, seconds = divmod(steps.asi8 / 1e9, DAY)
        elif "date" in roles:
            days, seconds, offset, end = self._stamps(main)
        if "clock" in roles and not self.options.time_format:
            if not seconds.any():
                dated, seconds, ahead, end = self._stamps(roles["clock"])
                offset = ahead if np.isnan(offset).all() else offset
                if dated is not None:
                    raise self._error(roles["clock"], 0, "has no date, but other times have")
            elif time_word(self.file.headings[roles["clock"]]):
                message = "and the other time column are not a date and a time of day: name one with time="
                raise self.error(main, seconds != 0, message, "time")
        if days is None and "day" in roles:
            days = self._days_of_parts()
        if "clock" not in roles and not seconds.any() and not self.options.time_format:
            seconds = self._seconds_of_parts(days)
        self._measure(days, seconds, offset, end)
        if days is None or not (self.options.time_format or {"date", "step", "month", "year"} & set(roles)):
            return _index(None, seconds + DAY * (0 if days is None else days))
        index = _index(days, seconds)
        if (bare := np.isnan(offset)).all():
            return index
        if bare.any():
            column = roles.get("clock", main)
            # ENTSO-E says (CET) and (CEST) only around the change.
            if "(CE" in text_of(self.read.texts[column].cells[self.read.texts[column].codes[bare.argmin()]]):
                return index
            raise self.error(column, bare, "has no offset from UTC, but other times have")
        index = (index - (offset * 3600).round().astype("m8[s]")).tz_localize("UTC")
        return index.tz_convert(dt.timezone(dt.timedelta(hours=offset[0]))) if np.ptp(offset) == 0 else index

    def _stamps(self, column: int) -> tuple[Array | None, Array, Array, Stamps | None]:
        """Each row's day, second and offset from UTC, and the end of its period."""
        cells, _, codes = self.read.texts[column]
        start, end = parse_stamps(cells)
        if np.isnan(start.seconds).any():
            raise self._unknown(column, np.isnan(start.seconds))
        if (dated := start.dated).any() and not dated.all():
            raise self._error(column, ~dated, "has no date, but other times have")
        days = self._days(column, start.days)[codes] if dated.any() else None
        return days, start.seconds[codes], start.offset[codes], self._by_row(end, codes)

    def _by_row(self, stamps: Stamps, codes: Array) -> Stamps | None:
        if np.isnan(stamps.seconds).any():
            return None
        days = {self.order: stamps.days[self.order][codes]}
        return Stamps(days, stamps.seconds[codes], stamps.offset[codes])

    def _formatted(self, time_format: str) -> tuple[Array, Array, Array, Stamps | None]:
        used = [self.roles[role] for role in ("date", "clock", "step") if role in self.roles]
        used = sorted(self.roles.values() if "day" in self.roles and "date" not in self.roles else used)
        columns = [self.read.texts[column] for column in used]
        codes, first = combinations([column.codes for column in columns])
        cells = ([column.cells[code] for code in column.codes[first].tolist()] for column in columns)
        texts = list(map(" ".join, zip(*(map(text_of, part) for part in cells), strict=True)))
        # pandas is quicker than strptime, but knows no periods, and treats zones in its own way.
        with suppress(ValueError, re.error):
            if re.search("%[^%]", time_format) and not re.search("%[zZ]", time_format):
                quick = pd.to_datetime(texts, format=time_format, cache=False)
                if ((quick.year >= 1700) & (quick.year <= 2200)).all() and not {"now", "today"} & set(texts):
                    days, nanoseconds = divmod(quick.asi8[codes], DAY * 10**9)
                    return days.astype(float), nanoseconds / 1e9, np.full(len(codes), np.nan), None
        spelt: list[list[str]] = [[], []]
        for at, text in enumerate(texts):
            for parts in ([text], period_parts(text)):
                try:
                    moments = [dt.datetime.strptime(part, time_format) for part in parts]
                    break
                except (ValueError, re.error):
                    moments = []
            if not moments or not 1700 <= moments[0].year <= 2200:
                fault = f"is in the year {moments[0].year} under" if moments else "does not fit"
                message = (
                    f"{fault} time_format={time_format!r}, which spells one time, such as a period's start"
                )
                raise self.error(used[0], codes == at, message, "time_format")
            spelt[0].append(str(moments[0]))
            spelt[1].append(str(moments[1]) if len(moments) > 1 else "")
        start, end = (parse_stamps(cells)[0] for cells in spelt)
        return start.days["ymd"][codes], start.seconds[codes], start.offset[codes], self._by_row(end, codes)

    def _days(self, column: int, days: dict[str, Array]) -> Array:
        """The dates under the one order of day, month and year that all of them allow."""
        dayfirst, cells = self.options.dayfirst, self.read.texts[column].cells
        allowed = list(ORDERS) if dayfirst is None else ["dmy" if dayfirst else "mdy"]
        fails = {order: int(np.append(np.isnan(days[order]), True).argmax()) for order in allowed}
        if not (orders := [order for order in allowed if fails[order] == len(cells)]):
            at = max(fails.values())
            if dayfirst is None:
                raise self._error(column, at, "has day and month in another order than the dates above it")
            raise self._error(column, at, f"is not a date with dayfirst={dayfirst}", "dayfirst")
        self.order, chosen = orders[0], days[orders[0]]
        differ = np.any([days[order] != chosen for order in orders], axis=0)
        # Nobody writes the month first with points.
        if differ.any() and not re.match(r"\d+\. ?\d+\.", text_of(cells[at := int(differ.argmax())])):
            dates = " or ".join(dict.fromkeys(_date(days[order][at]) for order in orders))
            advice = "pass dayfirst=True or dayfirst=False" + ", or time_format=" * ("ymd" in orders)
            raise self._error(column, at, f"is ambiguous, {dates}: {advice}", "dayfirst")
        # 24/02/01 and then 24/02/02 may be a year apart, but a day is likelier.
        for at in (np.flatnonzero(np.abs(np.diff(chosen)) >= 365) + 1).tolist() if dayfirst is None else ():
            day, before = _date(chosen[at]), _date(chosen[at - 1])
            if day[:-4] == before[:-4] and re.match(r"\d\d([./-])\w+\1\d\d(?!\d)", text_of(cells[at])):
                message = (
                    f"would be {day}, after {before} above it: if the year comes first, pass time_format=, "
                    "such as '%y/%m/%d %H:%M'; if not, dayfirst="
                )
                raise self._error(column, at, message, "time_format")
        return chosen

    def _days_of_parts(self) -> Array:
        """From columns for the day and perhaps the month and the year."""
        day = self._numbers(self.roles["day"])
        month, year = (self._numbers(self.roles[r]) if r in self.roles else None for r in ("month", "year"))
        year = None if year is None else year + 2000 * (year < 100)
        if month is None:
            return day - day.min() if year is None else day_numbers(year, 1, 1) + day - 1
        if year is None:
            # A new year begins after December, unless the file goes on with another meter's January.
            turns = np.cumsum(np.append(0, np.diff(month) == -11)) * (month[0] != 1)
            leap = turns[(month == 2) & (day == 29)]
            year = turns + (self.options.year or (_LEAP_YEAR - leap[0] if len(leap) else _COMMON_YEAR))
        days = day_numbers(year, month, day)
        if (faulty := np.isnan(days) | (day % 1 != 0) | (month % 1 != 0)).any():
            at = faulty.argmax()
            raise self.error(self.roles["day"], at, f"is no day of month {month[at]:g} in {year[at]:g}")
        return days

    def _seconds_of_parts(self, days: Array | None) -> Array:
        """From columns for the hour and the minute, or from the number of the period in its day."""
        roles, seconds = self.roles, np.zeros(len(self.read.rows))
        for role, size in (("minute", 60), ("second", 1)):
            seconds += size * self._numbers(roles[role]) if role in roles else 0
        column = roles.get("hour", roles.get("period"))
        if column is None or ("hour" not in roles and len(pd.unique(days)) == len(seconds)):
            return seconds
        number, heading = self._numbers(column), word_key(self.file.headings[column])
        step = 1.0 if "hour" in roles else self.options.hours
        step = step or next((h for h in (1, 0.5, 0.25) if 23 <= (np.ptp(number) + 1) * h <= 25), None)
        if not isinstance(step, float | int):
            message = "counts the periods of a day, but not all of them: give their length with hours="
            raise self._error(column, 0, message, "hours")
        if days is None:
            return seconds + 3600 * number
        ending = number.max() * step >= 24 or heading in ("he", "hourending") or "hour" not in roles
        seconds += 3600 * step * (number - (ending and number.min() >= 1))
        if self.options.zone is not None:
            # Where a day has as many periods as its 23 or 25 hours hold, they count from midnight.
            way = {"tz": self.options.zone, "ambiguous": False, "nonexistent": "shift_forward"}
            midnight, next_midnight = (_index(days + k, 0.0).tz_localize(**way) for k in (0, 1))
            last = pd.Series(seconds).groupby(days).transform("max").to_numpy() + 3600 * step
            counted = last == (next_midnight - midnight).total_seconds()
            wall = (midnight + pd.to_timedelta(seconds, "s")).tz_localize(None).asi8 / 1e9 - DAY * days
            seconds = np.where(counted, wall, seconds)
        if (beyond := (seconds < 0) | (seconds >= DAY + (number.min() == 0))).any():
            message = (
                "is not within its day: mend it, or if the clocks go back that day, give their timezone="
            )
            raise self.error(column, beyond, message, "timezone")
        return seconds

    def _measure(self, days: Array | None, seconds: Array, offset: Array, end: Stamps | None) -> None:
        """Work out `lengths`."""
        for role in ("end date", "end clock"):
            if role in self.roles:
                cells, _, codes = self.read.texts[self.roles[role]]
                found = self._by_row(parse_stamps(cells)[0], codes)
                end = found._replace(days=end.days) if found and end and role == "end clock" else found
        if end is None:
            return
        lengths = end.seconds - seconds - 3600 * np.nan_to_num(end.offset - offset)
        if days is not None and not np.isnan(end_days := next(iter(end.days.values()))).any():
            lengths += DAY * (end_days - days)
        else:
            lengths += DAY * (lengths < -3600)
        self.lengths = lengths / 3600


def _date(days: float) -> str:
    return f"{pd.Timestamp(days, unit='D'):%d %B %Y}"


def _index(days: Array | float | None, seconds: Array | float) -> pd.Index:
    """Dates and times, or times of day. A spreadsheet that adds up quarter-hours arrives at 00:14:59.998."""
    seconds = np.asarray(seconds)
    if (seconds != seconds.round()).any() and not (seconds.round() % 60).any():
        exact = seconds + DAY * np.asarray(0 if days is None else days)
        seconds = seconds.round() if len(np.unique(exact.round())) == len(np.unique(exact)) else seconds
    nanoseconds = (seconds * 1e9).round().astype(np.int64)
    if days is None:
        return pd.TimedeltaIndex(nanoseconds.view("m8[ns]"))
    return pd.DatetimeIndex((nanoseconds + np.asarray(days).astype(np.int64) * DAY * 10**9).view("M8[ns]"))
