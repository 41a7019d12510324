"""The length of a run's steps, and times that are out of order, repeated or missing."""

import numpy as np
import pandas as pd
import pytest

import pp_dcdroop as dcd

from support import no_warning
from support.storage import DC


def hours_of(index, **options):
    net = DC.net()
    DC.add_source(net)
    DC.add_load(net, 1.0)
    result = dcd.run_profiles(net, DC.loads(np.full(len(index), 0.1), index=index), **options)
    assert result.hours.index.equals(pd.Index(index))
    assert result.summary.served_mwh == pytest.approx(0.1 * result.hours.sum())
    return result.hours.tolist()


def at(*clock):
    return pd.to_datetime([f"2025-01-13 {time}" if time else None for time in clock])


@pytest.mark.parametrize(
    ("index", "hours", "expected"),
    [
        (at("00:00", "00:15", "00:30"), None, [0.25] * 3),
        (at("00:00", "00:15", "00:45", "02:00"), None, [0.25, 0.5, 1.25, 1.25]),
        (pd.to_timedelta([0, 2, 4], "h"), None, [2] * 3),
        (pd.period_range("2025-01-01", periods=2, freq="D"), None, [24, 24]),
        (["a", "b"], 3, [3, 3]),
        (["a", "b"], [1, 2], [1, 2]),
        (["a", "b"], pd.Series({"b": 1, "a": 2}), [2, 1]),
        (at("00:00"), 0.5, [0.5]),
    ],
)
def test_the_length_of_steps(index, hours, expected):
    with no_warning():
        assert hours_of(index, hours=hours) == expected


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("freq", ["15min", "1h"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Australia/Sydney"])
def test_a_clock_change_is_no_fault(zone, freq, local):
    times = pd.date_range("2025-03-01", "2025-11-15", freq=freq, tz=zone)
    with no_warning():
        assert set(hours_of(times.tz_localize(None) if local else times)) == {
            pd.Timedelta(freq).seconds / 3600
        }


@pytest.mark.parametrize(
    ("index", "text"),
    [
        (at("00:00", "02:00", "01:00", "03:00"), r"row 2 \(2025-01-13 01:00:00\) is earlier"),
        (at("01:00", "02:00", "02:00", "03:00"), r"row 2 \(2025-01-13 02:00:00\) repeats"),
    ],
)
def test_times_out_of_order_name_the_row(index, text):
    with pytest.raises(dcd.InvalidNet, match=text):
        hours_of(index)
    with pytest.warns(dcd.InputWarning, match=text):
        assert hours_of(index, hours=1) == [1] * 4


def test_missing_times_name_the_row():
    index = at("00:00", "01:00", "02:00", "05:00", "06:00")
    with pytest.warns(
        dcd.InputWarning, match=r"missing between row 2 \(2025-01-13 02:00:00\).* held for 3 h"
    ):
        assert hours_of(index) == [1, 1, 3, 1, 1]
    with pytest.raises(dcd.InvalidNet, match="row 1 has no time"):
        hours_of(at("00:00", None, "02:00"))


@pytest.mark.parametrize("hours", [None, 0, -1, np.nan, np.inf, "1", [1], [1, 0], [1, np.nan]])
def test_steps_without_a_length_are_refused(hours):
    with pytest.raises(dcd.InvalidNet, match=r"^hours"):
        hours_of([0, 1], hours=hours)
