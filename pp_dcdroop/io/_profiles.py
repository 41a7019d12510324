"""Scenarios from a file of powers or energies over time."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from pp_dcdroop import _arguments
from pp_dcdroop._spacing import clocks_change
from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.io._columns import read_columns
from pp_dcdroop.io._energy import BY_SPACING, Steps
from pp_dcdroop.io._errors import InvalidFile, warn
from pp_dcdroop.io._packed import combinations
from pp_dcdroop.io._profile_layout import Layout, judge_header
from pp_dcdroop.io._readings import Readings, Series, by_time, day_by_row, meters_of
from pp_dcdroop.io._table import open_table
from pp_dcdroop.io._targets import Names, Target, find_targets
from pp_dcdroop.io._times import TimeOptions, Times
from pp_dcdroop.io._units import Unit, convert, find_unit
from pp_dcdroop.io._zones import find_zone

_FILLS = ("interpolate", "previous", "drop")


def read_profiles(
    path: str | os.PathLike[str],
    net: Net,
    *,
    unit: str | None = None,
    names: Mapping[str, Any] | None = None,
    table: str | None = None,
    ignore_unknown: bool = False,
    empty: float | Literal["interpolate", "previous", "drop"] | None = None,
    time: str | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    timezone: Any = None,
    allow_repeats: bool = False,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_bytes: int | None = None,
    meter: str | Sequence[str] | None = None,
    hours: float | Literal["to_next", "from_previous"] | None = None,
    cumulative: bool | None = None,
    year: int | None = None,
) -> dict[Key, pd.DataFrame]:
    """Read scenarios from a text file or workbook of powers, energies or shares over time.

    The file has a column for each element, or a row for each meter and time, under the element's name.
    Returns `{(table, column): DataFrame}` in MW and Mvar, a row a time and a column an element index.
    The net is left alone. The keywords are needed only where the file is ambiguous.

    Args:
        unit: The unit of the columns that state none: "W", "kW", "MW", "kvar", "kWh" in a step, ..., or
            "pu" or "%" of the element's power in the net.
        names: For a heading or a meter: the name of its element, its `(table, index)`, a list of these, or
            None to skip it.
        table: The only table in which to look for names, such as "load_dc".
        ignore_unknown: Skip, with a warning, the columns and meters that name no element.
        empty: What an empty cell means: a number in its column's unit, "interpolate" between the rows
            around it, the "previous" value, or "drop" the row.
        time: The heading of the time column, or a list of those of its parts.
        dayfirst: Whether 01/02/2024 is the first of February.
        time_format: The spelling of the times, as for `datetime.strptime`.
        timezone: The zone of the file's times, such as "Europe/Berlin". The index is then in that zone.
        allow_repeats: Keep rows with the same time even where no clock change explains them.
        decimal: The decimal mark, "." or ",".
        encoding: The code page of a text file that has no byte-order mark, such as "cp1250".
        sheet: The name of the workbook's sheet, or its position from 0.
        max_bytes: The size limit: by default 2 GB for a file, and 4 GB for a workbook unpacked.
        meter: The heading of the column that names each row's meter, or a list of such headings.
        hours: The time that each energy is for: a number, "to_next" row, or "from_previous" row.
        cumulative: Whether the energies are running totals of a meter.
        year: The year of a file that has months and days only. By default 2001, or 2000 with a 29 February.

    Raises:
        InvalidFile: The file is faulty, too large or ambiguous. The message names the cell and the keyword.
    """
    if unit is not None and find_unit(unit) is None:
        raise InvalidFile(f"unit={unit!r} is not known; it is a unit such as 'kW' or 'kWh'", keyword="unit")
    for keyword, flag in (("dayfirst", dayfirst), ("cumulative", cumulative)):
        if flag not in (None, True, False):
            raise InvalidFile(f"{keyword} is True or False, not {flag!r}", keyword=keyword)
    if not (np.isfinite(empty or 0) if pd.api.types.is_number(empty) else empty in (None, *_FILLS)):
        raise InvalidFile(f"empty is a number or one of {_FILLS}, not {empty!r}", keyword="empty")
    step = _arguments.choice("hours", hours, BY_SPACING) if isinstance(hours, str) else hours
    if step is not None and not isinstance(step, str):
        step = _arguments.number("hours", step, positive=True)
    year = None if year is None else _arguments.whole_number("year", year, 1700)
    options = TimeOptions(dayfirst, time_format, find_zone(timezone), year, step)
    known = Names(net, table, {} if names is None else names)
    parts, meters = _listed(time), _listed(meter)
    missing = (
        f"no row has {f'the heading {parts[0]!r}' if parts else 'a time column'} or the name of an element "
        "of the net. If the file has a header, name its time column with time=; if not, add one"
    )
    judge = partial(judge_header, known, parts)
    file = open_table(path, judge, (missing, "time"), sheet=sheet, encoding=encoding, max_bytes=max_bytes)
    file.skip_repeated_headers()
    layout = Layout(file, known, parts, meters)
    readings, targets = _read(layout, unit, ignore_unknown, decimal, options, bool(cumulative))
    readings.into_zone(options.zone)
    _check_order(readings, layout, allow_repeats, empty == "drop")
    _to_power(readings, {target.series: target.unit for target in targets}, empty, step, cumulative)
    _fill(readings, empty)
    file.sheet.lines = []
    return _scenarios(readings, targets, net)


def _listed(given: Any) -> list[str]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _read(
    layout: Layout,
    unit: str | None,
    ignore_unknown: bool,
    decimal: str | None,
    options: TimeOptions,
    cumulative: bool,
) -> tuple[Readings, list[Target]]:
    """The series that set something, and what they set."""
    file, labels, by_row = layout.file, layout.meters + layout.units, bool(layout.meters or layout.across)
    unnamed = [] if ignore_unknown else layout.unnamed
    columns = layout.meter_values(ignore_unknown, unit is not None) if by_row else layout.values

    def find(series: list[Series]) -> tuple[list[int], list[Target]]:
        remarks = [file.headings[column] for column in layout.remarks]
        targets = find_targets(file, layout.names, series, unit, ignore_unknown, remarks)
        used = {at: k for k, at in enumerate(sorted({target.series for target in targets}))}
        return list(used), [target._replace(series=used[target.series]) for target in targets]

    if not by_row:
        used, targets = find([layout.series(column) for column in columns])
        columns = [columns[at] for at in used]
    texts = {*layout.time.values(), *labels, *unnamed, *layout.one_meter}
    read = read_columns(file, list(layout.across) or columns, texts, decimal)
    layout.check_labels(read, unnamed)
    roles = layout.time
    if layout.across:
        read, roles = day_by_row(read, layout.across), {**roles, "clock": min(layout.across)}
    times = Times(file, roles, read, options)
    if not by_row:
        series = [layout.series(column) for column in columns]
        index, source = times.index, np.arange(len(read.rows))[:, None]
        values, percent = read.values, read.percent
    else:
        meters, first = meters_of(read, labels)
        if len(layout.names.given) > 1 and not cumulative:
            each = [layout.meter_series(read, at, columns[0]) for at in first if columns]
            meters, first = combinations([layout.in_turns(each, meters, times.index)])
        series = [layout.meter_series(read, at, column) for at in first for column in columns]
        used, targets = find(series)
        series, (meter, which) = [series[at] for at in used], np.divmod(used, len(columns))
        wanted, meter = np.unique(meter, return_inverse=True)
        place = np.full(len(first), -1)
        place[wanted] = np.arange(len(wanted))
        rows = np.flatnonzero(place[meters] >= 0)
        index, source = by_time(file, times.index, place[meters[rows]], rows)
        source = source[:, meter]
        values = np.where(source < 0, np.nan, read.values[source, which])
        percent = read.percent[source, which] & (source >= 0) if read.percent.any() else read.percent[:0]
    lengths = None if times.lengths is None else np.where(source < 0, np.nan, times.lengths[source])
    readings = Readings(file, times, series, index, values, source, lengths, list(layout.across))
    _without_percent_signs(readings, percent, targets)
    return readings, targets


def _without_percent_signs(readings: Readings, percent: Array, targets: list[Target]) -> None:
    """A cell such as 50% becomes a number in its column's unit."""
    marked: Any = percent.any(axis=0) if percent.any() else np.zeros(len(readings.series), bool)
    hidden = "percent" in readings.file.sheet.hides
    for column, unit in {target.series: target.unit for target in targets}.items():
        values = readings.values[:, column]
        if marked[column] and unit.quantity != "share":
            at = int(percent[:, column].argmax())
            message = f"{values[at]:g}% is a share, but its column holds {unit.quantity}"
            raise readings.error(at, column, message)
        if marked[column]:
            values[percent[:, column]] /= unit.size / 0.01
        elif hidden and unit == find_unit("%") and 0 < np.nan_to_num(values).max() <= 2:
            message = "in this kind of workbook, 50% cannot be told from 0.5: save it as .xlsx"
            raise readings.error(int(np.nanargmax(values)), column, message)


def _check_order(readings: Readings, layout: Layout, allow_repeats: bool, drops: bool) -> None:
    """Refuse a time that is there twice without a clock change, and warn where time goes back."""
    index, file = readings.index, readings.file
    if index.is_monotonic_increasing and index.is_unique:
        return
    again = index.duplicated()
    stray = again.copy()
    if isinstance(index, pd.DatetimeIndex) and index.tz is None:
        stray[again] = index[again].duplicated() | ~clocks_change(index[again], back=True)
    if stray.any():
        at = int(stray.argmax())
        twin = readings.times.read.rows[readings.position(int((index == index[at]).argmax()))]
        if (column := layout.splitting(readings.times, strict=allow_repeats)) is not None:
            headings = [file.headings[c] for c in (*layout.meters, column)]
            given = headings if layout.meters else headings[0]
            message = f"is there once for each {headings[-1]!r}: pass meter={given!r} to read each by itself"
            raise readings.time_error(at, message, "meter")
        whole = (readings.source[stray] >= 0).all()
        if not (allow_repeats and (whole or drops)):
            message = f"repeats the time of row {twin}, and no clock change explains it: remove one, or keep "
            if whole:
                message += "both with allow_repeats=True"
            else:
                message += "only the repeats that every meter has, with allow_repeats=True and empty='drop'"
            raise readings.time_error(at, message, "allow_repeats")
    once = np.flatnonzero(~again)
    if len(back := once[1:][index[once[1:]] < index[once[:-1]]]):
        said = readings.time_error(back[0], "is earlier")
        warn(f"{said}: time goes back here; the rows keep the order of the file")


def _to_power(
    readings: Readings, units: dict[int, Unit], empty: Any, hours: float | str | None, cumulative: bool | None
) -> None:
    """Turn energies into mean powers, with `empty` in their gaps if it is a number."""
    energies = sorted(column for column, unit in units.items() if "energy" in unit.quantity)
    if energies:
        steps = Steps(readings, hours)
        for column in energies if cumulative is None else ():
            steps.refuse_counter(column)
        stated = [units[column].hours for column in energies]
        lengths = steps.differences(energies) if cumulative else steps.lengths(energies, stated)
    elif cumulative or (hours is not None and "period" not in readings.times.roles):
        keyword = "cumulative" if cumulative else "hours"
        raise InvalidFile(f"{readings.file.place} has no energies: leave out {keyword}=", keyword=keyword)
    if pd.api.types.is_number(empty):
        np.copyto(readings.values, empty, where=np.isnan(readings.values))
    if energies:
        readings.values[:, slice(None) if len(energies) == len(units) else energies] /= lengths


def _fill(readings: Readings, empty: float | str | None) -> None:
    """Close the gaps in the values, or refuse them."""
    gaps = np.isnan(readings.values)
    if not gaps.any():
        return
    if empty == "drop" and len(complete := np.flatnonzero(~gaps.any(axis=1))):
        readings.keep(complete)
    elif empty == "interpolate":
        readings.values = pd.DataFrame(readings.values).interpolate(limit_area="inside").to_numpy(copy=True)
    elif empty == "previous":
        readings.values = pd.DataFrame(readings.values).ffill().to_numpy(copy=True)
    if (gaps := np.isnan(readings.values)).any():
        advice = "say what that means with empty=0, empty='interpolate', empty='previous' or empty='drop'"
        if empty is not None:
            advice = f"empty={empty!r} has no other value to go by: fill it in, or give empty= a number"
        at, column = divmod(int(gaps.argmax()), gaps.shape[1])
        raise readings.error(at, column, f"the value is missing; {advice}", "empty")


def _scenarios(readings: Readings, targets: list[Target], net: Net) -> dict[Key, pd.DataFrame]:
    by_key: dict[Key, list[Target]] = {}
    for target in targets:
        by_key.setdefault(target.key, []).append(target)
    scenarios = {}
    for (table, column), chosen in by_key.items():
        chosen.sort(key=lambda target: net[table].index.get_loc(target.element))
        elements = [target.element for target in chosen]
        series, values = [target.series for target in chosen], readings.values
        if len(by_key) > 1 or series != list(range(values.shape[1])):
            values = values.take(series, axis=1)
        convert(values, np.array([target.unit.size for target in chosen]))
        if any(shares := [target.unit.quantity == "share" for target in chosen]):
            values *= np.where(shares, net[table][column].loc[elements].to_numpy(float), 1.0)
        scenarios[table, column] = pd.DataFrame(values, readings.index.rename("time"), elements, copy=False)
    return scenarios
