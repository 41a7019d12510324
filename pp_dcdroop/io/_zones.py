"""Time zones, and the hours that a change of the clocks repeats or skips."""

from __future__ import annotations

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._spacing import CENTRAL_EUROPE
from pp_dcdroop._types import Array
from pp_dcdroop.io._errors import InvalidFile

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
