"""Energy as mean power: how long each step is, and whether a column counts up."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from pp_dcdroop._spacing import clocks_change, commonest, hours_between
from pp_dcdroop._types import Array
from pp_dcdroop.io._errors import warn
from pp_dcdroop.io._readings import Readings
from pp_dcdroop.io._text import text_of, word_key
from pp_dcdroop.io._zones import newest_first, ticks

BY_SPACING = ("to_next", "from_previous")
_COUNTER = re.compile(r"cumul|kumul|accum|register|z(a|ae)hlerstand|meter(reading|stand)|lifetime|counter")
_STEPS_AN_HOUR = {
    r"hour\w*|hr|stunde|heure|hora|(t|time|zeit)(h|hours?)": 1,
    r"\w*min(utes?)?": 60,
    "t(ime)?s": 3600,
}


class Steps:
    """The rows in the `order` of time, the hours from each to the next, and the `usual` one of these."""

    def __init__(self, readings: Readings, hours: float | str | None) -> None:
        self.readings, self.hours, index = readings, hours, readings.index
        times, size = ticks(index), 3.6e12
        if pd.api.types.is_numeric_dtype(index):
            heading = word_key(readings.file.headings[next(iter(readings.times.roles.values()))])
            size = next((n for words, n in _STEPS_AN_HOUR.items() if re.fullmatch(words, heading)), np.nan)
        self.order = np.arange(len(times))[:: -1 if newest_first(times) else 1]
        self.order = np.argsort(times) if index.is_unique else self.order
        is_time = isinstance(index, pd.DatetimeIndex)
        self.gaps = hours_between(index[self.order]) if is_time else np.diff(times[self.order]) / size
        self.usual = commonest(self.gaps)

    def lengths(self, columns: list[int], stated: list[float | None]) -> Array:
        """The hours that the values of these columns are for, as rows by columns or with one of either."""
        readings, hours = self.readings, self.hours
        if isinstance(hours, str):
            return self._by_spacing(columns[0], hours)
        found = self._periods()
        if found is not None:
            found = found if found.shape[1] == 1 else found[:, columns]
            found = np.where(np.isnan(found), np.nanmedian(found, axis=0), found)
            if hours is not None and (off := np.abs(found - hours) > 1e-6).any():
                message = f"begins a period that is not {hours:g} h long: leave out hours="
                raise readings.time_error(off.any(axis=1), message, "hours")
            return found
        if hours is not None:
            return np.full((1, 1), hours)
        for column, own in zip(columns, stated, strict=True):
            filled = np.flatnonzero(~np.isnan(readings.values[self.order, column]))
            apart = int(np.diff(filled).min()) if len(filled) > 1 else 1
            step = self.usual * (apart if len(filled) > 2 or apart > 2 else 1)
            if not np.isnan(step) and not np.isclose(step, own or self.usual, rtol=0.05):
                other = f"its heading says {own:g} h" if own else f"the file's step is {self.usual:g} h"
                message = (
                    f"these energies are {step:g} h apart, but {other}: read them in a call of their own, "
                    "and say with hours= how long a time each is for"
                )
                raise readings.error(self.order[filled[0]], column, message, "hours")
        if None not in stated and not self.usual >= 23:
            return np.array([stated])
        even = self._even(columns[0])
        return even if len(even) > 1 else np.array([[own or self.usual for own in stated]])

    def _periods(self) -> Array | None:
        if (lengths := self.readings.lengths) is None:
            return None
        # Some end a period a second, a minute or a day before the next begins.
        own = np.fmax.reduce(lengths, axis=1)[self.order]
        slack = np.median(self.gaps - own[:-1]) if len(self.gaps) else -own[0] % (1 / 12)
        ends = [column for role, column in self.readings.times.roles.items() if role.startswith("end")]
        if ends and slack < -2 * self.usual:
            skip = {self.readings.file.headings[column]: None for column in ends}
            message = f"the periods overlap: if this is not when each ends, skip it with names={skip}"
            raise self.readings.file.heading_error(ends[0], message, "names")
        lengths = lengths + next((h for h in (1 / 3600, 1 / 60, 24) if np.isclose(slack, h)), 0)
        lengths = (lengths * 3600).round(3) / 3600
        usual = commonest(lengths[self.order].ravel())
        index = self.readings.index
        for back in (True, False) if isinstance(index, pd.DatetimeIndex) and usual <= 1 else ():
            at, column = np.nonzero(np.isclose(lengths, usual + (-1 if back else 1)))
            changes = clocks_change(index[at].tz_localize(None) + pd.Timedelta(hours=usual), back)
            lengths[at[changes], column[changes]] = usual
        if (backwards := lengths <= 0).any():
            raise self.readings.time_error(backwards.any(axis=1), "does not end after it begins")
        return lengths

    def _require_gaps(self, column: int) -> None:
        if np.isnan(self.usual):
            message = "it is an energy, but the times do not tell how long a step is: give that with hours="
            raise self.readings.error(0, column, message, "hours")

    def _by_spacing(self, column: int, way: str) -> Array:
        self._require_gaps(column)
        if (self.gaps <= 0).any():
            at = self.order[int((self.gaps <= 0).argmax()) + 1]
            message = "is no later than the time before it: give hours= a number"
            raise self.readings.time_error(at, message, "hours")
        lengths = np.empty((len(self.order), 1))
        lengths[self.order, 0] = np.pad(self.gaps, (0, 1) if way == "to_next" else (1, 0), "edge")
        return lengths

    def _even(self, column: int) -> Array:
        """The one step of the file, or its days or months."""
        self._require_gaps(column)
        index, odd = self.readings.index, np.flatnonzero(~np.isclose(self.gaps, self.usual, rtol=1e-3))
        calendar = self.usual >= 23 and isinstance(index, pd.DatetimeIndex)
        for offset in (pd.DateOffset(days=1), pd.DateOffset(months=1)) if calendar else ():
            if (index[self.order[:-1]] + offset == index[self.order[1:]]).all():
                return ((index + offset - index).total_seconds() / 3600).to_numpy()[:, None]
        if len(odd):
            steps, at = self.gaps[odd] / self.usual, self.order[odd[0] + 1]
            usual = f"{self.usual:g} h"
            said = f"comes {self.gaps[odd[0]]:g} h after the time before it, where most steps are {usual}"
            holes = np.allclose(steps, steps.round(), atol=0.01) and not (np.diff(odd) == 1).any()
            if not holes or len(odd) > len(self.gaps) / 20:
                message = (
                    f"{said}, so the time that each energy is for is not plain: pass hours='to_next' if it "
                    "lasts until the next row, hours='from_previous' if since the row before, or its one "
                    "length as hours="
                )
                raise self.readings.time_error(at, message, "hours")
            warn(f"{self.readings.time_error(at, said)}. Each energy is taken to be for {usual}; see hours=")
        return np.full((1, 1), self.usual)

    def refuse_counter(self, column: int) -> None:
        """Refuse a column that looks like a meter's running total."""
        values, series = self.readings.values[self.order, column], self.readings.series[column]
        rises = np.diff(values := values[~np.isnan(values)])
        if not len(rises) or np.count_nonzero(rises < 0) > len(rises) / 50 or not values.any():
            return
        named = _COUNTER.search(word_key(series.heading + text_of(series.name)))
        steady = (rises > 0).sum() > 20 * max(1, int((rises < 0).sum()))
        if named or steady or values[0] > 50 * rises.max() > 0:
            message = (
                "these energies never fall: pass cumulative=True if they are a meter's running total, or "
                "cumulative=False if each is the energy of one step"
            )
            raise self.readings.file.error(series.row, series.column, message, "cumulative")

    def differences(self, columns: list[int]) -> Array:
        """Turn running totals into the energy until the next row, and return those hours."""
        readings, order = self.readings, self.order
        if isinstance(self.hours, float) and np.isnan(self.usual):
            lengths = np.full((len(order), 1), self.hours)
        else:
            lengths = self._by_spacing(columns[0], "to_next")
        rises = np.diff(readings.values[order[:, None], columns], axis=0)
        if len(falls := np.argwhere(rises < 0)):
            message = "the running total falls here: split the file where the meter was changed or reset"
            raise readings.error(order[falls[0, 0] + 1], columns[falls[0, 1]], message)
        readings.values[order[:-1, None], columns] = rises
        readings.keep(kept := np.sort(order[:-1]))
        return lengths[kept]
