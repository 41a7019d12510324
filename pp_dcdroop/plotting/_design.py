"""Dispatch, droop lines, and how droop settings compare."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import choice
from pp_dcdroop._types import Array
from pp_dcdroop.optimization.droop_design import DispatchResult, DroopDesignResult
from pp_dcdroop.plotting import _style
from pp_dcdroop.results import draw
from pp_dcdroop.studies.evaluation import DroopComparison, DroopEvaluation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_BARS = 48
_MARKED = 30
_LINES = {
    "p_mw": ("Active power [MW]", "Frequency [Hz]", "f_set_hz", "droop_hz_per_mw", "p_set_mw"),
    "q_mvar": ("Reactive power [Mvar]", "Voltage [pu]", "vm_set_pu", "droop_pu_per_mvar", "q_set_mvar"),
}
_SHARED = {
    "cost": "Cost [currency/h × weight]",  # noqa: RUF001
    "excess_cost_percent": "Cost above central dispatch [%]",
    "buses_violated_percent": "Buses outside their voltage limits [%]",
    "max_violation_pu": "Largest voltage violation [pu]",
    "sum_violation_pu": "Sum of voltage violations [pu]",
    "max_loading_percent": "Highest loading [%]",
}
_BY_SCENARIO = _SHARED | {
    "cost": "Cost [currency/h]",
    "f_hz": "Frequency [Hz]",
    "min_vm_pu": "Lowest voltage [pu]",
    "max_vm_pu": "Highest voltage [pu]",
    "decay_per_s": "Decay of the least damped mode [1/s]",
    "damping_ratio": "Least damping ratio",
}
_SUMMARIES = _SHARED | {
    "max_excess_cost_percent": "Worst cost above central dispatch [%]",
    "scenarios_violated_percent": "Scenarios that break a limit [%]",
    "scenarios_unstable_percent": "Scenarios that are not stable [%]",
    "min_decay_per_s": "Decay of the least damped mode [1/s]",
    "min_damping_ratio": "Least damping ratio",
}


def _legend(ax: Axes) -> None:
    _style.legend(ax, loc="center left", bbox_to_anchor=(1, 0.5))


@draw.register(DispatchResult)
def plot_dispatch(result: DispatchResult, ax: Axes | None, *, names: pd.Series) -> Axes:
    power, many = result.p_mw, len(result.p_mw) > _MOST_BARS
    ax = _style.axes(ax, "Scenarios, by rising total power" if many else "Scenario", "Active power [MW]")
    if many:
        power = power.iloc[np.argsort(power.sum(axis=1).to_numpy(), kind="stable")]
    else:
        _style.category_ticks(ax, list(power.index))
    at, stacks = np.arange(len(power)), np.zeros((2, len(power)))
    for position, (unit, column) in enumerate(power.items()):
        turn, color = divmod(position, len(_style.COLORS))
        label = _style.element_label("droop_ac", unit, names[unit])
        look: dict[str, Any] = {
            "facecolor": _style.COLORS[color],
            "hatch": ("", "//", "..")[turn % 3],
            "label": label,
        }
        for stack, part in zip(stacks, (column.clip(lower=0), column.clip(upper=0)), strict=True):
            if many:
                ax.fill_between(at, stack, stack + part.to_numpy(), edgecolor="white", linewidth=0, **look)
            else:
                ax.bar(at, part.to_numpy(), bottom=stack.copy(), edgecolor="white", linewidth=0, **look)
            stack += part.to_numpy()
    ax.use_sticky_edges = False
    ax.axhline(0, color=_style.BLACK, linewidth=0.6)
    _legend(ax)
    return ax


@draw.register(DroopDesignResult)
def plot_design(
    result: DroopDesignResult,
    ax: Axes | None,
    quantity: str,
    *,
    names: pd.Series,
    bands: Array,
    levels: Array,
    ranges: Array,
) -> Axes:
    """`bands` and `ranges` are by lower or upper end, `levels` by scenario, and then by P or Q and unit."""
    choice("quantity", quantity, _LINES)
    kind, (xlabel, ylabel, *columns) = list(_LINES).index(quantity), _LINES[quantity]
    ax = _style.axes(ax, xlabel, ylabel)
    low, high = bands[:, kind]
    for k, (unit, (level, gain, start)) in enumerate(result.units[columns].iterrows()):
        ends, points = ranges[:, kind, k], getattr(result, quantity)[unit].to_numpy()
        label, look = _style.element_label("droop_ac", unit, names[unit]), _style.series(k)
        ax.plot(ends.repeat(2), [high[k], *(level - gain * (ends - start)), low[k]], label=label, **look)
        size = 5 if len(points) <= _MARKED else 2
        marker = _style.MARKERS[k % len(_style.MARKERS)]
        ax.plot(points, levels[:, kind, k], marker, color=look["color"], markersize=size)
    ax.plot([], [], "o", color=_style.GREY, markersize=5, label="Scenarios")
    _style.limit_lines(ax, [low, high], "Band")
    _legend(ax)
    return ax


@draw.register(DroopEvaluation)
def plot_evaluation(
    result: DroopEvaluation, ax: Axes | None, quantity: str, *, limits: Mapping[str, Array]
) -> Axes:
    choice("quantity", quantity, [name for name in _BY_SCENARIO if name in result.scenarios])
    ax, table = _style.axes(ax, "Total load [MW]", _BY_SCENARIO[quantity]), result.scenarios
    swings = (
        table["decay_per_s"].notna() & ~table["stable"] if "stable" in table else table["converged"] & False
    )
    for flags, marker, color, label in (
        (table["within_limits"] & ~swings, "o", _style.BLUE, "Within the limits"),
        (table["converged"] & ~table["within_limits"], "x", _style.LIMIT, "Breaks a limit"),
        (swings, "+", _style.BLACK, "Not stable"),
    ):
        if flags.any():
            x, y = (table[column].to_numpy()[flags.to_numpy()] for column in ("load_mw", quantity))
            ax.plot(x, y, marker, color=color, markersize=3.5, label=label)
    if len(failed := table["load_mw"].to_numpy()[~table["converged"].to_numpy()]):
        place = ax.get_xaxis_transform()
        ax.plot(
            failed,
            np.full(len(failed), 0.02),
            "|",
            color=_style.BLACK,
            transform=place,
            label="No operating point",
        )
    _style.limit_lines(ax, limits.get(quantity))
    _legend(ax)
    return ax


@draw.register(DroopComparison)
def plot_comparison(result: DroopComparison, ax: Axes | None, quantity: str) -> Axes:
    choice("quantity", quantity, [name for name in _SUMMARIES if name in result.table])
    ax, table = _style.axes(ax, "Droop settings", _SUMMARIES[quantity]), result.table
    sets, kinds = (list(table.index.unique(level)) for level in ("scenarios", "settings"))
    width = 0.8 / len(sets)
    marks: list[tuple[Array, Any, dict[str, Any]]] = []
    for position, name in enumerate(sets):
        rows, at = table.loc[name], np.arange(len(kinds)) + (position + 0.5) * width - 0.4
        color = _style.COLORS[position % len(_style.COLORS)]
        bars = ax.bar(at, rows[quantity], width, color=color, label=_style.plain(name))
        ax.bar_label(bars, fmt="%.3g", fontsize="x-small", padding=2, rotation=90)
        for column, hatch, edge, label in (
            ("scenarios_violated_percent", "///", _style.LIMIT, "Breaks a limit"),
            ("scenarios_unstable_percent", "..", _style.BLACK, "Not stable"),
        ):
            if column in rows and (bad := (rows[column] > 0).to_numpy()).any():
                marks.append(
                    (at[bad], rows[quantity][bad], {"hatch": hatch, "edgecolor": edge, "label": label})
                )
    for at, height, look in marks:
        ax.bar(at, height, width, fill=False, **look)
    ax.margins(y=0.15)
    _style.category_ticks(ax, kinds)
    _legend(ax)
    return ax
