"""A profile's values with a row for each time, whether the file has a column for each meter or a row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array
from pp_dcdroop.io._columns import Columns, Texts
from pp_dcdroop.io._errors import InvalidFile
from pp_dcdroop.io._packed import combinations
from pp_dcdroop.io._table import Table
from pp_dcdroop.io._text import text_of
from pp_dcdroop.io._times import Times
from pp_dcdroop.io._zones import localised, newest_first, stated_zone, ticks


class Series(NamedTuple):
    """A column of values, or one meter's rows in it."""

    name: Any
    row: int
    column: int
    """Where the name stands."""
    values: int
    """The column of the values."""
    unit: Any = ""
    """What a row or a column of units says."""
    heading: str = ""
    """Of the values, if the name is a meter's."""


@dataclass
class Readings:
    """`values` has a column for each of the `series`, and `source` the position in `read` of each value's
    row, or -1. `source` and the periods' `lengths` have one column if that serves all series."""

    file: Table
    times: Times
    series: list[Series]
    index: pd.Index
    values: Array
    source: Array
    lengths: Array | None
    across: list[int]
    """The columns that are headed by times of day, if a row of the file is a whole day."""

    def keep(self, rows: Array) -> None:
        self.index, self.values, self.source = self.index[rows], self.values[rows], self.source[rows]
        self.lengths = None if self.lengths is None else self.lengths[rows]

    def into_zone(self, zone: Any) -> None:
        """Give the index its time zone. A row without values at a time that the clocks skip is none."""
        column = self.times.roles.get("clock", next(iter(self.times.roles.values())))
        stated = stated_zone(self.file.headings[column], self.file.notes)
        if not isinstance(self.index, pd.DatetimeIndex):
            if zone is not None:
                raise self.time_error(0, "has no date, so timezone= does not apply", "timezone")
            return
        if self.index.tz is None and (own := stated or zone) is not None:
            blank = np.flatnonzero(np.isnan(self.values).all(axis=1))
            skipped = self.index[blank].tz_localize(own, ambiguous=False, nonexistent="NaT").isna()
            if skipped.any():
                self.keep(np.delete(np.arange(len(self.index)), blank[skipped]))
            if zone is not None:
                self.index = localised(self.index, own)
            if self.index.hasnans:
                message = (
                    f"is skipped by the clocks of {own}: give the zone that the file is in with timezone="
                )
                raise self.time_error(self.index.isna(), message, "timezone")
        self.index = self.index if zone is None else self.index.tz_convert(zone)

    def position(self, at: int) -> int:
        """Where in `read` a row's time stands."""
        return int(self.source[at][self.source[at] >= 0].min())

    def error(self, at: int, series: int, message: str, keyword: str | None = None) -> InvalidFile:
        """The error for one value."""
        position, which = int(self.source[at, series % self.source.shape[1]]), self.series[series]
        if position < 0:
            message = f"{text_of(which.name)!r} has no row for {self.index[at]}, so {message}"
            return self.file.error(which.row, which.column, message, keyword)
        column = self.across[position % len(self.across)] if self.across else which.values
        return self.file.error(int(self.times.read.rows[position]), column, message, keyword)

    def time_error(self, at: Any, message: str, keyword: str | None = None) -> InvalidFile:
        """The error for a row's time, or for that of the first row that a mask has."""
        at = int(at.argmax() if np.ndim(at) else at)
        roles = self.times.roles
        column = next(roles[r] for r in ("clock", "hour", "period", "date", "step", "day") if r in roles)
        return self.times.error(column, self.position(at), message, keyword)


def day_by_row(read: Columns, across: dict[int, Any]) -> Columns:
    """A row for each value of a file whose headings are times of day. They become the first one's column."""
    count, clocks = len(across), list(across.values())
    if text_of(clocks[-1]).strip("0:") == "":
        clocks[-1] = "24:00"
    texts = {c: Texts(t.cells, t.first * count, t.codes.repeat(count)) for c, t in read.texts.items()}
    texts[min(across)] = Texts(clocks, np.arange(count), np.tile(np.arange(count), len(read.rows)))
    return Columns(read.rows.repeat(count), read.values.reshape(-1, 1), read.percent.reshape(-1, 1), texts)


def meters_of(read: Columns, columns: list[int]) -> tuple[Array, Array]:
    """Which combination of these columns' cells each row has, and the first row of each combination."""
    tidy = [
        pd.factorize(np.array(list(map(text_of, texts.cells)), object))[0][texts.codes]
        for texts in map(read.texts.__getitem__, columns)
    ]
    return combinations(tidy or [np.zeros(len(read.rows), np.int64)])


def by_time(file: Table, index: pd.Index, meters: Array, rows: Array) -> tuple[pd.Index, Array]:
    """The times of these rows in order, and for each time and meter, the row that has it or -1.

    A meter's second row with the same time goes to a second pass of that time, after the first pass of the
    day's other repeated times, as when the clocks go back.
    """
    moments = ticks(index)[rows]
    if newest_first(moments[meters == meters[0]]):
        moments, meters, rows = moments[::-1], meters[::-1], rows[::-1]
    codes, distinct = pd.factorize(moments, sort=True)
    count = int(meters.max()) + 1
    if len(distinct) * count > 10**6 + 100 * len(rows):
        raise InvalidFile(f"{file.place}: its {count:,} meters have hardly any times in common")
    places = codes * count + meters
    again = np.flatnonzero((np.bincount(places) > 1)[places])
    passes = pd.Series(again).groupby(places[again]).cumcount().to_numpy()
    later = again[passes > 0]
    extra, codes[later] = np.unique([codes[later], passes[passes > 0]], axis=1, return_inverse=True)
    codes[later] += len(distinct)
    source = np.full((len(distinct) + extra.shape[1], count), -1)
    source[codes, meters] = rows
    if len(later):
        behind = pd.Series(extra[0]).groupby(np.cumsum(np.diff(extra[0], prepend=0) > 1)).transform("max")
        source = source[np.argsort(np.append(np.arange(len(distinct)), behind), kind="stable")]
    return index[source.max(axis=1)], source
