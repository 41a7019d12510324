"""A run's powers with the state of charge, and the hours of autonomy."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Key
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
    powers = {name: (f"res_{name}", c) for name, c in power_columns(batch_contents(result).inputs).items()}
    if table is not None or column is not None or not set(powers.values()) <= set(result.keys()):
        return plot_batch(result, table, column, ax)
    charges = _charges(result)
    ax, charge_ax = _panels(ax, bool(charges))
    periods = _Periods.of(ax, result.hours, "Time")
    ax.set_ylabel(f"{'Daily mean power' if periods.are_days else 'Power'} [MW], supply above zero")
    top = bottom = np.zeros(len(periods.starts))
    for (label, given, taken), color in zip(_layers(result, powers), cycle(_FILLS)):
        periods.fill(ax, top, top := top + periods.mean(given), color=color, label=label)
        periods.fill(ax, bottom, bottom := bottom + periods.mean(taken), color=color)
    missing: dict[str, Any] = {"facecolor": "none", "hatch": "//////"}
    if (curtailed := periods.mean(result.curtailed_mw.to_numpy())).any():
        periods.fill(ax, top, top + curtailed, edgecolor=style.GREY, label="Curtailed", **missing)
    if (unserved := periods.mean(result.unserved_mw.to_numpy())).any():
        periods.fill(ax, bottom, bottom - unserved, edgecolor=style.LIMIT, label="Unserved", **missing)
    ax.axhline(0, color=style.BLACK, linewidth=0.6)
    for (label, soc), dashes in zip(charges, ("-", "--", ":", "-."), strict=False):
        look: dict[str, Any] = {"color": style.BLACK, "linestyle": dashes}
        if periods.are_days:
            periods.line(charge_ax, periods.mean((soc[:-1] + soc[1:]) / 2), **look)
        else:
            charge_ax.plot(periods.edges, soc, linewidth=1.1, **look)
        ax.plot([], [], linewidth=1.1, label=f"Charge of {label}", **look)
    style.legend(ax, most=24, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=5, frameon=False)
    return ax


def _layers(result: ProfileResult, powers: dict[str, Key]) -> Iterator[tuple[str, Array, Array]]:
    """Labels, each with the power that is given and that is taken. Of many elements, the lesser are gathered.

    A converter between grids only passes on what the others give.
    """
    run = batch_contents(result)
    energy, units = result.energy.sum(axis=1), run.inputs["droop_dc"]
    links = units.index[(units["supply_bus"] >= 0) | (units["supply_bus_dc"] >= 0)]
    energy = energy[(energy > 0) & ~energy.index.isin([("droop_dc", index) for index in links])]
    tables = energy.index.unique("table")
    alone = energy if len(energy) <= len(_FILLS) else energy.nlargest(max(len(_FILLS) - len(tables), 0))
    for table in tables:
        index, own = run.inputs[table].index, energy[table].index
        rest = [label for label in own if (table, label) not in alone.index]
        single = own if len(rest) == 1 else own.difference(rest, sort=False)
        layers = [(style.element_label(table, k, run.names[table].get(k)), index == k) for k in single]
        if len(rest) > 1:
            layers.append((f"{len(rest)}{' more' * bool(len(single))} of {table}", index.isin(rest)))
        members = np.array([flags for _, flags in layers], float)
        given, taken = np.zeros((2, len(layers), len(result)))
        for rows, part in run.parts(powers[table]):
            injected = -DEVICES[table].sign * part.T
            given[:, rows], taken[:, rows] = members @ np.fmax(injected, 0), members @ np.fmin(injected, 0)
        yield from zip((label for label, _ in layers), given, taken, strict=True)


def _charges(result: ProfileResult) -> list[tuple[str, Array]]:
    """The charge from the start on, with a label: of each of a few batteries, or else of all together."""
    run, found, sizes = batch_contents(result), [], []
    for table in (name for name, device in DEVICES.items() if device.store):
        units = run.inputs[table]
        if (key := (f"res_{table}", "soc_percent")) in list(result):
            soc = np.vstack([units["soc_percent"], result[key]])
            for at in np.flatnonzero(units.uses("max_e_mwh")[0]):
                index = units.index[at]
                found.append((style.element_label(table, index, run.names[table].get(index)), soc[:, at]))
                sizes.append(units["max_e_mwh"][0, at])
    if len(found) <= _MOST_BATTERIES:
        return found
    return [(f"all {len(found)} batteries", np.average([soc for _, soc in found], axis=0, weights=sizes))]


def _panels(ax: Axes | None, with_charge: bool) -> tuple[Axes, Any]:
    """The axes of the powers and of the charge, which is above them in a new figure and else over them."""
    if not with_charge:
        return style.axes(ax, size=(10, 4.8)), None
    charge_ax: Any
    if ax is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(10, 6), layout="constrained")
        charge_ax, ax = figure.subplots(2, sharex=True, height_ratios=(1, 3))
        style.axes(charge_ax)
    else:
        charge_ax = ax.twinx()
    charge_ax.set(ylim=(-3, 103), ylabel="State of\ncharge [%]")
    return style.axes(ax), charge_ax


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
