"""A run's powers with the state of charge, and the hours of autonomy."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array
from pp_dcdroop.devices import DEVICES
from pp_dcdroop.plotting import _style as style
from pp_dcdroop.plotting._batch import plot_batch, positions
from pp_dcdroop.powerflow import ProfileResult, batch_contents, power_columns
from pp_dcdroop.results import draw
from pp_dcdroop.studies import AutonomyResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS = 3000
"""More cannot be told apart, and are gathered by days."""
_FILLS = (*style.COLORS[:-1], style.GREY, "#F0E442", "#99C7E0", "#99D8C7", "#EBC9DC", "#F5D999", "0.8")
_MOST_BATTERIES = 4


class _Periods(NamedTuple):
    """The stretches of time that a picture shows: the steps themselves, or whole days of them."""

    hours: Array
    starts: Array
    """The first step of each."""
    edges: Array
    """On the x axis, with the end of the last."""

    @classmethod
    def of(cls, ax: Axes, hours_by_step: pd.Series, title: str) -> _Periods:
        labels, hours = hours_by_step.index, hours_by_step.to_numpy()
        elapsed = np.append(0, np.cumsum(hours))
        if isinstance(labels, pd.PeriodIndex):
            labels = labels.to_timestamp()
        if isinstance(labels, pd.DatetimeIndex) and (labels[1:] - labels[:-1] > pd.Timedelta("-1h")).all():
            # Local times step back with the clocks.
            times = labels.append(labels[-1:] + pd.Timedelta(hours=hours[-1]))
            edges = positions(ax, pd.DatetimeIndex(times.to_series().cummax()), title)
            ax.set_xlabel(title)
        else:
            edges = positions(ax, pd.Index(elapsed), f"{title} [h]")
        days = (elapsed[:-1] + 1e-6) // 24
        by_day = len(hours) > _MOST_STEPS and days[-1] >= 30
        starts = np.unique(days, return_index=True)[1] if by_day else np.arange(len(hours))
        ax.set_xlim(edges[0], edges[-1])
        return cls(hours, starts, edges[np.append(starts, -1)])

    @property
    def are_days(self) -> bool:
        return len(self.starts) < len(self.hours)

    def mean(self, values: Array) -> Array:
        return np.add.reduceat(values * self.hours, self.starts) / np.add.reduceat(self.hours, self.starts)

    def range(self, values: Array) -> tuple[Array, Array]:
        return np.minimum.reduceat(values, self.starts), np.maximum.reduceat(values, self.starts)

    def fill(self, ax: Axes, low: Array, high: Array, **look: Any) -> None:
        low, high = (np.append(y, y[-1]) for y in (low, high))
        ax.fill_between(self.edges, low, high, step="post", linewidth=0, **look)

    def line(self, ax: Axes, values: Array, **look: Any) -> None:
        ax.step(self.edges, np.append(values, values[-1]), where="post", linewidth=1.1, **look)


@draw.register(ProfileResult)
def plot_run(
    result: ProfileResult, table: str | None = None, column: str | None = None, ax: Axes | None = None
) -> Axes:
    """Stack what is supplied above zero and what is consumed below, with the batteries' charge."""
    run = batch_contents(result)
    powers = {name: (f"res_{name}", column) for name, column in power_columns(run.inputs).items()}
    if table is not None or column is not None or not set(powers.values()) <= set(result.keys()):
        return plot_batch(result, table, column, ax)
    ax = style.axes(ax, size=(10, 4.8))
    periods = _Periods.of(ax, result.hours, "Time")
    ax.set_ylabel(f"{'Daily mean power' if periods.are_days else 'Power'} [MW], consumption below zero")
    top = bottom = np.zeros(len(periods.starts))
    for (label, name, members), color in zip(_layers(result), cycle(_FILLS)):
        given, taken = np.zeros((2, len(result)))
        for rows, part in run.parts(powers[name]):
            injected = -DEVICES[name].sign * part[:, members]
            given[rows], taken[rows] = np.fmax(injected, 0).sum(axis=1), np.fmin(injected, 0).sum(axis=1)
        periods.fill(ax, top, top := top + periods.mean(given), color=color, label=label)
        periods.fill(ax, bottom, bottom := bottom + periods.mean(taken), color=color)
    missing: dict[str, Any] = {"facecolor": "none", "hatch": "//////"}
    if (curtailed := periods.mean(result.curtailed_mw.to_numpy())).any():
        periods.fill(ax, top, top + curtailed, edgecolor=style.GREY, label="Curtailed", **missing)
    if (unserved := periods.mean(result.unserved_mw.to_numpy())).any():
        periods.fill(ax, bottom, bottom - unserved, edgecolor=style.LIMIT, label="Unserved", **missing)
    ax.axhline(0, color=style.BLACK, linewidth=0.6)
    _draw_charge(ax, result, periods)
    style.legend(ax, most=24, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=5, frameon=False)
    return ax


def _layers(result: ProfileResult) -> Iterator[tuple[str, str, Array]]:
    """Labels, each with a table and flags for its elements. Of many, the smaller ones are gathered.

    A converter between grids only passes on what the others give.
    """
    inputs, names = batch_contents(result).inputs, batch_contents(result).names
    energy, units = result.energy.sum(axis=1), inputs["droop_dc"]
    links = units.index[(units["supply_bus"] >= 0) | (units["supply_bus_dc"] >= 0)]
    energy = energy[(energy > 0) & ~energy.index.isin([("droop_dc", index) for index in links])]
    tables = energy.index.unique("table")
    alone = energy if len(energy) <= len(_FILLS) else energy.nlargest(max(len(_FILLS) - len(tables), 0))
    for table in tables:
        index, own = inputs[table].index, energy[table].index
        rest = [label for label in own if (table, label) not in alone.index]
        for label in own if len(rest) == 1 else own.difference(rest, sort=False):
            yield style.element_label(table, label, names[table].get(label)), table, index == label
        if len(rest) > 1:
            yield f"{len(rest)}{' more' * (len(rest) < len(own))} of {table}", table, index.isin(rest)


def _draw_charge(ax: Axes, result: ProfileResult, periods: _Periods) -> None:
    """A line for each of a few batteries, or else one for all together."""
    run, lines, sizes = batch_contents(result), [], []
    for table in (name for name, device in DEVICES.items() if device.store):
        units = run.inputs[table]
        if (key := (f"res_{table}", "soc_percent")) in list(result):
            soc = np.vstack([units["soc_percent"], result[key]])
            for at in np.flatnonzero(units.uses("max_e_mwh")[0]):
                index = units.index[at]
                lines.append((style.element_label(table, index, run.names[table].get(index)), soc[:, at]))
                sizes.append(units["max_e_mwh"][0, at])
    if not lines:
        return
    if len(lines) > _MOST_BATTERIES or (periods.are_days and len(lines) > 1):
        lines = [(f"all {len(lines)}", np.average([soc for _, soc in lines], axis=0, weights=sizes))]
    right: Any = ax.twinx()
    right.set(ylim=(-2, 102), ylabel=f"{'Daily mean s' if periods.are_days else 'S'}tate of charge [%]")
    for (label, soc), dashes in zip(lines, ("-", "--", ":", "-."), strict=False):
        look: dict[str, Any] = {"color": style.BLACK, "linestyle": dashes}
        if periods.are_days:
            periods.line(right, periods.mean((soc[:-1] + soc[1:]) / 2), **look)
        else:
            right.plot(periods.edges, soc, linewidth=1.1, **look)
        ax.plot([], [], linewidth=1.1, label=f"Charge of {label}", **look)


@draw.register(AutonomyResult)
def plot_autonomy(result: AutonomyResult, ax: Axes | None = None) -> Axes:
    """The hours over the time at which the outage begins. Of a long run, each day's range is drawn."""
    ax = style.axes(ax, ylabel="All load is served for [h]", size=(9, 4.2))
    periods = _Periods.of(ax, result.step_hours, "Start of the outage")
    low, high = periods.range(result.hours.to_numpy())
    if periods.are_days:
        periods.fill(ax, low, high, color=style.SKY, alpha=0.5, label="Range of the day")
    periods.line(ax, low, color=style.BLUE, label="Least of the day" if periods.are_days else "Autonomy")
    if high.max() >= result.max_h:
        ax.axhline(result.max_h, color=style.GREY, linestyle=":", label=f"Followed for {result.max_h:g} h")
    worst = int(low.argmin())
    label = f"Shortest: {low[worst]:g} h"
    ax.plot(
        periods.edges[[worst]], low[[worst]], "v", color=style.LIMIT, label=label, clip_on=False, zorder=3
    )
    ax.set_ylim(bottom=0)
    style.legend_aside(ax)
    return ax
