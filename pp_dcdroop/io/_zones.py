"""Time zones, and the hours that a change of the clocks repeats or skips."""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array
from pp_dcdroop.io._errors import InvalidFile

CENTRAL_EUROPE = "Europe/Brussels"
_SECOND = pd.Timedelta(seconds=1)


def find_zone(timezone: Any) -> dt.tzinfo | None:
    try:
        return pd.Timestamp(0, tz=timezone).tz
    except (LookupError, TypeError, ValueError):
        message = f"timezone={timezone!r} is not known; it is a name such as 'Europe/Berlin'"
        raise InvalidFile(message, keyword="timezone") from None


def stated_zone(heading: str, notes: list[str]) -> str | None:
    """The zone in a heading such as "Time (UTC)", or in a note such as "time in UTC"."""
    noted = re.search(rf"(?<!\w){re.escape(heading)} in (UTC\S*?)(,|$)", ", ".join(notes))
    text = (noted[1] if noted else heading).upper()
    if re.search("CET ?/ ?CEST|MEZ ?/ ?MESZ", text):
        return CENTRAL_EUROPE
    if utc := re.search(r"(?<![A-Z])UTC(?![A-Z])(?: ?([+-])(\d\d?)(?::?(\d\d))?)?", text):
        return f"{utc[1]}{utc[2]:0>2}:{utc[3] or '00'}" if utc[1] else "UTC"
    return None


def ticks(index: pd.Index) -> Array:
    """Times as nanoseconds, and numbers as they are."""
    return index.asi8 if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else index.to_numpy()


def newest_first(times: Array) -> bool:
    return bool(np.count_nonzero(times[1:] < times[:-1]) > len(times) / 2 - 0.5)


def localised(index: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Local times in their zone; NaT for those that it skips."""
    summer, readings = ~index.duplicated("last" if newest_first(index.asi8) else "first"), []
    # Meters stamp a period by its end, so that their repeated hour ends on the full hour.
    for shift in (0 * _SECOND, _SECOND):
        readings.append((index - shift).tz_localize(zone, ambiguous=summer, nonexistent="NaT") + shift)
        if not readings[-1].hasnans and readings[-1].is_unique:
            return readings[-1]
    return readings[0]


def clocks_change(times: pd.DatetimeIndex, back: bool) -> Array:
    """Which local times occur twice, or else never, in the zone that explains the first and most others."""
    moments = times.to_pydatetime()

    def changes(moment: dt.datetime, zone: dt.tzinfo) -> bool:
        for near in (moment, moment - dt.timedelta(seconds=1)):
            before, after = (zone.utcoffset(near.replace(fold=k)) or dt.timedelta() for k in (0, 1))
            if before != after and (before > after) == back:
                return True
        return False

    best = np.zeros(len(times), bool)
    for zone in _zones() if len(times) else ():
        if changes(moments[0], zone):
            found = np.array([changes(moment, zone) for moment in moments])
            best = found if found.sum() > best.sum() else best
            if best.all():
                break
    return best


def _zones() -> Iterator[dt.tzinfo]:
    """The likeliest come first, for it takes a while to load them all."""
    yield from map(
        zoneinfo.ZoneInfo, (CENTRAL_EUROPE, "Europe/London", "Europe/Helsinki", "America/New_York")
    )
    yield from map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones()))
