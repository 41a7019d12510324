"""The time column of a profile, as the index of its scenarios."""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop.io._dates import ORDERS, YEARS, Stamp, parse_stamp, period_starts
from pp_dcdroop.io._errors import InvalidFile, warn
from pp_dcdroop.io._numbers import parse_number
from pp_dcdroop.io._table import Table
from pp_dcdroop.io._text import text_of, word_key

_SERIAL_DAYS = (25_569, 73_051)  # 1970 to 2100
_SECOND = pd.Timedelta(seconds=1)


class TimeColumn:
    """The cells of the time column, and of a second one if date and time of day stand apart."""

    def __init__(self, table: Table, columns: list[int]) -> None:
        self.table, self.columns = table, columns
        self.rows: list[int] = []
        self.cells: list[list[Any]] = [[] for _ in columns]

    def add(self, row: int, cells: list[Any]) -> None:
        self.rows.append(row)
        for kept, column in zip(self.cells, self.columns, strict=True):
            kept.append(cells[column])

    def _error(self, at: int, message: str, keyword: str | None = None, part: int = 0) -> InvalidFile:
        cell = self.cells[part][at]
        self.table.require_value(self.rows[at], self.columns[part], cell)
        subject = repr(text_of(cell)) if text_of(cell) else "an empty cell"
        return self.table.error(self.rows[at], self.columns[part], f"{subject} {message}", keyword)

    def index(
        self, dayfirst: bool | None, time_format: str | None, timezone: Any, allow_repeats: bool
    ) -> pd.Index:
        """Dates and times; or times of day, or plain numbers, if the file has nothing more."""
        index = None if time_format else self._numbers()
        if index is None:
            index = self._formatted(time_format) if time_format else self._stamps()
            index = self._dated(index, dayfirst) if isinstance(index, list) else index
        index = _without_drift(index)
        if timezone is not None:
            index = self._in_zone(index, timezone)
        self._check_order(index, allow_repeats)
        return index.rename("time")

    def _numbers(self) -> pd.Index | None:
        """Steps or hours as they are, and a spreadsheet's day numbers as dates."""
        if len(self.columns) > 1 or parse_stamp(self.cells[0][0]) is not None:
            return None
        values = []
        for at, cell in enumerate(self.cells[0]):
            number = parse_number(str(cell))
            if number is None or not np.isfinite(number.value):
                if not at:
                    return None
                raise self._error(at, "is not a number, as the times above it are")
            values.append(number.value)
        steps = np.array(values)
        whole, heading = (steps == steps.round()).all(), word_key(self.table.headings[self.columns[0]])
        is_day = "dat" in heading or (
            not whole and heading in ("", "time", "timestamp", "zeit", "zeitstempel")
        )
        if is_day and _SERIAL_DAYS[0] <= steps.min() and steps.max() <= _SERIAL_DAYS[1]:
            return pd.Timestamp("1899-12-30") + pd.to_timedelta((steps * 86_400).round(), unit="s")
        return pd.Index(steps.astype(np.int64) if whole and np.abs(steps).max() < 2**53 else steps)

    def _formatted(self, time_format: str) -> list[Stamp]:
        stamps = []
        for at, cells in enumerate(zip(*self.cells, strict=True)):
            try:
                moment = dt.datetime.strptime(" ".join(map(text_of, cells)), time_format)
            except ValueError:
                raise self._error(at, f"does not fit time_format={time_format!r}", "time_format") from None
            if moment.year not in YEARS:
                raise self._error(at, f"is in the year {moment.year}: check time_format=", "time_format")
            stamps.append(parse_stamp(moment))
        return [stamp for stamp in stamps if stamp is not None]

    def _stamps(self) -> list[Stamp] | pd.Index:
        parts = []
        for part, cells in enumerate(self.cells):
            stamps = list(map(parse_stamp, period_starts(cells)))
            if None in stamps:
                message = (
                    "is not a date or time that is known here: mend it, or spell it out with time_format="
                )
                raise self._error(stamps.index(None), message, "time_format", part)
            parts.append([stamp for stamp in stamps if stamp is not None])
        if len(parts) == 2:
            if parts[0][0].days is None:
                parts, self.cells, self.columns = parts[::-1], self.cells[::-1], self.columns[::-1]
            for at, (date, clock) in enumerate(zip(*parts, strict=True)):
                if date.days is None or date.seconds or clock.days is not None:
                    message = (
                        "and the other time column are not a date and a time of day: name one with time="
                    )
                    raise self._error(at, message, "time")
                parts[0][at] = clock._replace(days=date.days)
        undated = [stamp.days is None for stamp in parts[0]]
        if all(undated):
            return pd.to_timedelta([stamp.seconds for stamp in parts[0]], unit="s")
        if any(undated):
            raise self._error(undated.index(True), "has no date, but other times have")
        return parts[0]

    def _dated(self, stamps: list[Stamp], dayfirst: bool | None) -> pd.Index:
        days = self._days([stamp.days or {} for stamp in stamps], dayfirst)
        index = pd.DatetimeIndex(days) + pd.to_timedelta([stamp.seconds for stamp in stamps], unit="s")
        offsets = [stamp.offset for stamp in stamps]
        if set(offsets) == {None}:
            return index
        if None in offsets:
            raise self._error(offsets.index(None), "has no offset from UTC, but other times have")
        index = (index - pd.to_timedelta(offsets, unit="h")).tz_localize("UTC")
        fixed = dt.timezone(dt.timedelta(hours=offsets[0] or 0))
        return index.tz_convert(fixed) if len(set(offsets)) == 1 else index

    def _days(self, readings: list[dict[str, dt.date]], dayfirst: bool | None) -> list[dt.date]:
        """The dates under the one order of day, month and year that all of them allow."""
        orders = list(ORDERS) if dayfirst is None else ["dmy" if dayfirst else "mdy"]
        for at, days in enumerate(readings):
            if not (left := [order for order in orders if order in days]):
                if dayfirst is None:
                    raise self._error(at, "has day and month in another order than the dates above it")
                raise self._error(at, f"is not a date with dayfirst={dayfirst}", "dayfirst")
            orders = left
        at = next((at for at, days in enumerate(readings) if len({days[o] for o in orders}) > 1), -1)
        # Nobody writes the month first with points.
        if at < 0 or re.match(r"\d+\. ?\d+\.", text_of(self.cells[0][at])):
            chosen = [days[orders[0]] for days in readings]
            if dayfirst is None:
                self._refuse_year_first(chosen)
            return chosen
        dates = " or ".join(dict.fromkeys(f"{readings[at][order]:%d %B %Y}" for order in orders))
        advice = "pass dayfirst=True or dayfirst=False" + ", or time_format=" * ("ymd" in orders)
        raise self._error(at, f"is ambiguous, {dates}: {advice}", "dayfirst")

    def _refuse_year_first(self, days: list[dt.date]) -> None:
        """24/02/01 and then 24/02/02 may be a year apart, but a day is likelier."""
        for at, (before, day) in enumerate(pairwise(days), 1):
            jump = before.year != day.year and (before.month, before.day) == (day.month, day.day)
            if jump and re.match(r"\d\d([./-])\w+\1\d\d(?!\d)", text_of(self.cells[0][at])):
                message = (
                    f"would be {day:%d %B %Y}, after {before:%d %B %Y} above it: if the year comes "
                    "first, pass time_format=, such as '%y/%m/%d %H:%M'; if not, dayfirst="
                )
                raise self._error(at, message, "time_format")

    def _in_zone(self, index: pd.Index, timezone: Any) -> pd.Index:
        try:
            zone = pd.Timestamp(0, tz=timezone).tz
        except (LookupError, TypeError, ValueError):
            message = f"timezone={timezone!r} is not known; it is a name such as 'Europe/Berlin'"
            raise InvalidFile(message, keyword="timezone") from None
        if not isinstance(index, pd.DatetimeIndex):
            raise self._error(0, "has no date, so timezone= does not apply", "timezone")
        if index.tz is not None:
            return index.tz_convert(zone)
        summer, faults = ~index.duplicated(), []
        # Meters stamp a period by its end, so that their repeated hour ends on the full hour.
        for shift in (0 * _SECOND, _SECOND):
            local = (index - shift).tz_localize(zone, ambiguous=summer, nonexistent="NaT") + shift
            if not local.hasnans and local.is_unique:
                return local
            faults.append(local)
        if faults[0].hasnans:
            message = (
                f"is skipped by the clocks of {timezone}: give the file's own timezone=, such as '+01:00'"
            )
            raise self._error(int(faults[0].isna().argmax()), message, "timezone")
        return faults[0]

    def _check_order(self, index: pd.Index, allow_repeats: bool) -> None:
        again = index.duplicated()
        if again.any() and not allow_repeats:
            stray = again.copy()
            if isinstance(index, pd.DatetimeIndex) and index.tz is None:
                stray[again] = index[again].duplicated() | ~_clocks_go_back(index[again])
            if stray.any():
                at = int(stray.argmax())
                message = (
                    f"repeats the time of row {self.rows[int((index == index[at]).argmax())]}, and no clock "
                    "change explains it: remove one, or keep both with allow_repeats=True"
                )
                raise self._error(at, message, "allow_repeats", len(self.columns) - 1)
        once = np.flatnonzero(~again)
        if len(back := once[1:][index[once[1:]] < index[once[:-1]]]):
            place = self.table.where(self.rows[back[0]], self.columns[0])
            warn(f"{self.table.place}, {place}: time goes back here; the rows keep the order of the file")


def _without_drift(index: pd.Index) -> pd.Index:
    """A spreadsheet that adds up quarter-hours arrives at 00:14:59.998."""
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index
    rounded = index.round("s")
    return (
        rounded if (rounded == rounded.round("min")).all() and rounded.nunique() == index.nunique() else index
    )


def _clocks_go_back(times: pd.DatetimeIndex) -> np.ndarray:
    """Which local times occur twice in the time zone that explains the first and most others."""
    moments = times.to_pydatetime()

    def twice(moment: dt.datetime, zone: dt.tzinfo) -> bool:
        return any(
            (zone.utcoffset(t) or dt.timedelta()) > (zone.utcoffset(t.replace(fold=1)) or dt.timedelta())
            for t in (moment, moment - dt.timedelta(seconds=1))
        )

    best = np.zeros(len(times), bool)
    for name in sorted(zoneinfo.available_timezones()):
        zone = zoneinfo.ZoneInfo(name)
        if twice(moments[0], zone):
            found = np.array([twice(moment, zone) for moment in moments])
            best = found if found.sum() > best.sum() else best
            if best.all():
                break
    return best
