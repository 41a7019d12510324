"""The hours between times, across the changes of the clocks that a local time does not show."""

from __future__ import annotations

import datetime as dt
import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array

CENTRAL_EUROPE = "Europe/Brussels"


def hours_between(times: pd.DatetimeIndex | pd.TimedeltaIndex) -> Array:
    """From each time to the next. Where clocks change, steps of up to an hour keep their usual length."""
    gaps = np.asarray((times[1:] - times[:-1]) / pd.Timedelta(hours=1), float).copy()
    usual = commonest(gaps)
    if isinstance(times, pd.DatetimeIndex) and times.tz is None and usual <= 1:
        for back in (True, False):
            at = np.flatnonzero(np.isclose(gaps, usual + (-1 if back else 1)))
            changed = times[at + back] + pd.Timedelta(hours=0 if back else usual)
            gaps[at[clocks_change(changed, back)]] = usual
    return gaps


def commonest(hours: Array) -> float:
    """The commonest positive number, and the least of equally common ones."""
    distinct, counts = np.unique(hours[hours > 0].round(12), return_counts=True)
    return float(hours[np.isclose(hours, distinct[counts.argmax()], rtol=1e-9)][0]) if len(counts) else np.nan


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
