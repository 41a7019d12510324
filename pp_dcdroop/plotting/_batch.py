"""One result column of a batch."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Array, Key
from pp_dcdroop.model import limits
from pp_dcdroop.plotting import _style as style
from pp_dcdroop.plotting._elements import drawable
from pp_dcdroop.powerflow import BatchResult, batch_contents, result_keys
from pp_dcdroop.results import draw
from pp_dcdroop.studies import VOLTAGES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTITIES = {
    "pu": "Voltage [pu]",
    "mw": "Power [MW]",
    "mvar": "Reactive power [Mvar]",
    "ka": "Current [kA]",
    "percent": "Loading [%]",
    "soc_percent": "State of charge [%]",
    "hz": "Frequency [Hz]",
    "degree": "Voltage angle [degree]",
    "limit": "At a limit [1 = yes]",
}
_MOST_DOTS = 60


@draw.register(BatchResult)
def plot_batch(
    result: BatchResult, table: str | None = None, column: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a result column over the scenarios: a line for each of a few elements, or the band of many.

    Of a column whose extremes alone were kept, each element's range is drawn.
    """
    key = _choose(result, table, column)
    name = key[0].removeprefix("res_")
    ax = style.axes(ax, ylabel=_QUANTITIES.get(key[1]) or _QUANTITIES.get(key[1].rsplit("_", 1)[-1], key[1]))
    ax.set_title(f"{key[0]}.{key[1]}", fontsize="medium")
    by_element = key not in list(result)
    if not by_element:
        _over_scenarios(ax, result, key, name)
    else:
        ranges = result.extremes(*key)
        x = positions(ax, ranges.index, f"Index in {name}")
        ax.vlines(x, ranges["min"], ranges["max"], color=style.SKY, linewidth=1)
        ax.plot(x, ranges["max"], "^", color=style.ORANGE, markersize=3, label="Highest")
        ax.plot(x, ranges["min"], "v", color=style.BLUE, markersize=3, label="Lowest")
        if failed := int((~result.converged).sum()):
            ax.plot([], [], "x", color=style.LIMIT, label=f"No operating point in {failed} of {len(result)}")
    for limit in (limit for limit in limits(batch_contents(result).inputs) if limit.key == key):
        values = drawable(limit.values[0]) if key in VOLTAGES else limit.values[0]
        if len(np.unique(values)) == 1:
            style.limit_lines(ax, values)
        elif by_element:
            ax.plot(x, values, "_", color=style.LIMIT, label="Limit")
        elif len(values) > len(style.COLORS):
            style.limit_lines(ax, style.few(values), "Limit of some")
        elif len(limited := np.flatnonzero(~np.isnan(values))):
            for at in limited:
                ax.axhline(values[at], color=style.COLORS[at], linestyle="--", linewidth=1.1)
            ax.plot([], [], color=style.GREY, linestyle="--", label="Limit of that colour")
    ax.ticklabel_format(axis="y", useOffset=False)
    style.legend_aside(ax)
    return ax


def _choose(result: BatchResult, table: str | None, column: str | None) -> Key:
    """The first column at hand that fits what is given; voltages come first."""
    if isinstance(table, tuple):
        table, column = table
    if not isinstance(table, str | None):
        raise bad_argument("table", f"must be the name of a result table, not {table!r}")
    if table is not None and not table.startswith("res_"):
        table = f"res_{table}"
    inputs, whole, ranges, *_ = batch_contents(result)
    if table is not None and column is not None:
        result_keys(inputs, [(table, column)])
    at_hand = [key for key in (*result.keys(), *ranges) if len(inputs[key[0].removeprefix("res_")])]
    fitting = [key for key in at_hand if table in (None, key[0]) and column in (None, key[1])]
    if not fitting:
        tables = ", ".join(dict.fromkeys(key[0] if whole else ".".join(key) for key in at_hand))
        wanted = ".".join(part for part in (table, column) if part) or "column"
        raise KeyError(f"the batch has no {wanted} to plot; it has {tables or 'none'}")
    telling = [
        key for key in fitting if key[0].startswith(("res_line", "res_trafo")) and key[1] == "loading_percent"
    ]
    return next(key for key in (*VOLTAGES, *telling, *fitting) if key in fitting)


def positions(ax: Axes, labels: pd.Index, title: str) -> Array:
    """Where the labels stand on the x axis: rising numbers and times as they are, others side by side."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex) and labels.is_monotonic_increasing:
        ax.set_xlabel("Time")
        locator = AutoDateLocator(labels.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, labels.tz))
        return np.asarray(labels.values)
    ax.set_xlabel(title)
    if labels.dtype.kind in "iuf" and labels.is_monotonic_increasing:
        if labels.dtype.kind != "f":
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        return np.asarray(labels, float)
    style.category_ticks(ax, labels)
    return np.arange(len(labels))


def _over_scenarios(ax: Axes, result: BatchResult, key: Key, name: str) -> None:
    converged, contents = result.converged, batch_contents(result)
    elements = contents.inputs[name]
    x = positions(ax, converged.index, "Scenario")
    look: dict[str, Any] = {
        "marker": "." if len(x) <= _MOST_DOTS else None,
        "linewidth": 1.4 if len(x) <= 1000 else 0.6,
    }
    if len(elements) <= len(style.COLORS):
        for at, (index, values) in enumerate(result[key].items()):
            ax.plot(x, values.to_numpy(float), label=f"{name} {index}", **style.series(at), **look)
    else:
        low, high = np.empty((2, len(x)))
        for rows, part in contents.parts(key):
            low[rows], high[rows] = np.fmin.reduce(part, axis=1), np.fmax.reduce(part, axis=1)
        ax.fill_between(x, low, high, color=style.SKY, alpha=0.25, linewidth=0)
        ax.plot(x, high, color=style.ORANGE, label=f"Highest of {len(elements)}", **look)
        ax.plot(x, low, color=style.BLUE, label=f"Lowest of {len(elements)}", **look)
    if len(failed := x[~converged.to_numpy()]):
        floor: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "label": "No operating point"}
        ax.plot(failed, np.full(len(failed), 0.03), "x", color=style.LIMIT, **floor)
