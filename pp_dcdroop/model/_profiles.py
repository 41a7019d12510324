"""Profiles: scenarios that follow one another in time, with the length of each step."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument, number
from pp_dcdroop._spacing import commonest, hours_between
from pp_dcdroop._types import Array, Net, ScenarioFrames
from pp_dcdroop._warn import warn
from pp_dcdroop.errors import InputWarning, InvalidNet, Problem
from pp_dcdroop.model._scenarios import Scenarios, per_scenario, read_scenarios
from pp_dcdroop.tables import Inputs, frame_index

_TARIFFS = ("poly_cost", "pwl_cost")
_FIXED = {
    "soc_percent": "a run carries the charge from step to step: give its start in the net, not as a profile",
    "max_e_mwh": "a store keeps its capacity through a run: vary min_soc_percent and max_soc_percent instead",
}


def read_steps(net: Net, inputs: Inputs, profiles: ScenarioFrames, hours: Any) -> tuple[Scenarios, Array]:
    """The checked profiles without their tariffs, and the hours of each step."""
    if not isinstance(profiles, Mapping):
        raise bad_argument("profiles", f"are {{(table, column): DataFrame}}, not a {type(profiles).__name__}")
    frames, tariffs, problems = dict(profiles), {}, []
    for key, frame in profiles.items():
        if isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame) and frame.shape[1]:
            if key[0] in _TARIFFS:
                frames[key], tariffs[key] = frame.iloc[:, :0], frame
            elif key[1] in _FIXED and key[0] in ("droop_dc", "droop_ac"):
                problems += [Problem(key[0], index, key[1], _FIXED[key[1]]) for index in frame.columns]
    if problems:
        raise InvalidNet(problems)
    scenarios = read_scenarios(inputs, frames)
    for (table, column), frame in tariffs.items():
        unknown = frame.columns.difference(frame_index(net, table))
        problems += [
            Problem(table, index, column, "the profiles name a row that it lacks") for index in unknown
        ]
        if column not in net.get(table, ()):
            problems.append(Problem(table, None, column, "there is no such column"))
        if not frame.index.equals(scenarios.labels):
            problems.append(Problem(table, None, column, "its rows are not those of the other profiles"))
    if problems:
        raise InvalidNet(problems)
    return scenarios, _step_hours(scenarios.labels, hours)


def _step_hours(labels: pd.Index, hours: Any) -> Array:
    times = _as_times(labels)
    if hours is None and (times is None or len(labels) < 2):
        lacking = "have no time index" if times is None else "have only one time"
        raise bad_argument("hours", f"the profiles {lacking}: give the length of a step, such as hours=0.25")
    gaps = np.zeros(0)
    if times is not None:
        if times.hasnans:
            raise bad_argument("profiles", f"row {times.isna().argmax()} has no time (NaT)")
        gaps = hours_between(times)
    elif pd.api.types.is_integer_dtype(labels):
        gaps = np.diff(labels.to_numpy(float))
    _check_order(labels, gaps, hours is None)
    if hours is None:
        found = np.append(gaps, gaps[-1])
    elif isinstance(hours, Mapping) or np.ndim(hours):
        found = per_scenario("hours", hours, labels)
        if (found <= 0).any():
            at = int((found <= 0).argmax())
            raise InvalidNet(Problem("hours", labels[at], None, f"must be above 0, not {found[at]:g}"))
    else:
        found = np.full(len(labels), number("hours", hours, positive=True))
    if np.ndim(hours) == 0 and not isinstance(hours, Mapping):
        _warn_of_holes(labels, gaps, found if times is not None else None)
    return found


def _as_times(labels: pd.Index) -> Any:
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if labels.dtype == object and pd.api.types.infer_dtype(labels) in ("datetime", "date"):
        # pandas leaves times as objects where their offsets from UTC differ.
        return pd.to_datetime(labels, utc=getattr(labels[0], "tzinfo", None) is not None)
    return labels if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex) else None


def _check_order(labels: pd.Index, gaps: Array, needed: bool) -> None:
    if len(back := np.flatnonzero(gaps <= 0)):
        at = int(back[0]) + 1
        fault = "repeats the time" if gaps[at - 1] == 0 else f"is earlier than {labels[at - 1]}, the time"
        text = f"row {at} ({labels[at]}) {fault} of the row before"
        text += f" (likewise {len(back) - 1} more)" * (len(back) > 1)
        if needed:
            raise bad_argument(
                "profiles", f"{text}: mend the times, or give hours= to run the rows as they are"
            )
        warn(Problem("profiles", None, None, f"{text}; the rows are run as they are"), InputWarning)


def _warn_of_holes(labels: pd.Index, gaps: Array, hours: Array | None) -> None:
    """Times that are uneven throughout have no holes."""
    usual = commonest(gaps)
    if 2 * np.isclose(gaps, usual).sum() >= len(gaps) and len(holes := np.flatnonzero(gaps > 1.5 * usual)):
        at = int(holes[0])
        text = f"rows seem to be missing between row {at} ({labels[at]}) and row {at + 1} ({labels[at + 1]})"
        text += f" (likewise {len(holes) - 1} more)" * (len(holes) > 1)
        if hours is not None:
            text += f". Most are {usual:g} h apart, and the values of row {at} are held for {hours[at]:g} h"
        warn(Problem("profiles", None, None, text), InputWarning)
