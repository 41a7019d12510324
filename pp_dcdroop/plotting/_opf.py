"""The optimum of a DC grid against its limits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import choice
from pp_dcdroop.optimization.opf_dc import OpfDcResult
from pp_dcdroop.plotting import _style
from pp_dcdroop.results import draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LABELS = {"vm_pu": "Voltage [pu]", "i_ka": "Current [kA]", "p_mw": "Power [MW]"}
_FEW = 150


@draw.register(OpfDcResult)
def plot_opf(result: OpfDcResult, ax: Axes | None, quantity: str, *, unit_limits: pd.DataFrame) -> Axes:
    choice("quantity", quantity, _LABELS)
    if quantity == "vm_pu":
        ax = _style.axes(ax, "DC bus", _LABELS[quantity])
        limits, vm = result.buses, result.buses["vm_pu"].to_numpy()
        fed = result.buses.index.get_indexer(unit_limits["bus_dc"])
        size = 4 if len(vm) <= _FEW else 1
        ax.plot(np.arange(len(vm)), vm, "o", markersize=size, color=_style.BLUE, label="Bus")
        ax.plot(fed, vm[fed], "s", markersize=size + 3, color=_style.ORANGE, label="Bus with a unit")
        _style.category_ticks(ax, result.buses.index.tolist())
    else:
        ax = _style.axes(ax, "Unit", _LABELS[quantity])
        limits = unit_limits
        ax.bar(np.arange(len(limits)), result.units[quantity], 0.6, color=_style.BLUE, label="Optimum")
        _style.category_ticks(ax, [f"{table} {index}" for table, index in limits.index])
    for side in ("min_", "max_"):
        _draw_limits(ax, limits[side + quantity])
    _style.legend(ax, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def _draw_limits(ax: Axes, values: pd.Series) -> None:
    """One line for a limit that all share, or else a dash over each element that has one."""
    at = np.flatnonzero(values.notna())
    if len(at) == len(values) and values.nunique() == 1:
        _style.limit_lines(ax, values.iloc[0])
    elif len(at):
        ax.hlines(values.iloc[at], at - 0.45, at + 0.45, _style.LIMIT, linewidth=1.6, label="Limit")
