"""Pictures of droop allocations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pp_dcdroop._arguments import choice
from pp_dcdroop.optimization.allocation import AllocationResult, AllocationSweep
from pp_dcdroop.plotting import _style
from pp_dcdroop.results import draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NO_MISMATCH_V = 1e-3


@draw.register(AllocationResult)
def plot_allocation(result: AllocationResult, ax: Axes | None, quantity: str) -> Axes:
    """Each unit's rating and current as bars, or the range of each bus's voltage."""
    choice("quantity", quantity, ("i_ka", "vm_pu"))
    units, vm = result.units, result.vm_pu
    if quantity == "i_ka":
        ax = _style.axes(ax, "DC bus", "Current [kA]")
        at = np.arange(len(units))
        ax.bar(at, units.max_i_ka, 0.7, color="0.88", edgecolor=_style.GREY, label="Rating")
        ax.bar(at, units.i_ka, 0.45, color=_style.BLUE, label="Peak current" if len(vm) > 1 else "Current")
        _style.category_ticks(ax, units.bus.tolist())
    else:
        ax = _style.axes(ax, "DC bus", "Voltage [pu]")
        at, has_unit = np.arange(vm.shape[1]), vm.columns.isin(units.bus)
        if len(vm) > 1:
            ax.vlines(at, vm.min(), vm.max(), color=_style.GREY, label="Range over the scenarios")
        for which, label, color, marker in (
            (has_unit, "With a unit", _style.ORANGE, "s"),
            (~has_unit, "Without", _style.BLUE, "o"),
        ):
            if which.any():
                ax.plot(at[which], vm.min()[which], marker, color=color, label=label, markersize=5)
        _style.limit_lines(ax, [result.min_vm_pu, result.max_vm_pu])
        _style.category_ticks(ax, vm.columns.tolist())
    ax.set_title(f"Total rating {result.total_i_ka:.4g} kA, mismatch {result.mismatch_v:.2f} V")
    _style.legend(ax, loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax


@draw.register(AllocationSweep)
def plot_sweep(sweep: AllocationSweep, ax: Axes | None) -> Axes:
    """Bars of the total rating, each with its mismatch if any design has one."""
    ax = _style.axes(ax, "Number of units allowed", "Total rating [kA]")
    table = sweep.table.sort_index()
    at, found = np.arange(len(table)), table.total_i_ka.notna().to_numpy()
    bars = ax.bar(at[found], table.total_i_ka[found], 0.6, color=_style.BLUE)
    if (table.mismatch_v > _NO_MISMATCH_V).any():
        ax.bar_label(
            bars, [f"{volts:.3f}".rstrip("0").rstrip(".") + " V" for volts in table.mismatch_v[found]]
        )
        ax.set_title("Above each bar: its mismatch", fontsize="medium")
    for position, status in zip(at[~found], table.status[~found], strict=True):
        place = ax.get_xaxis_transform()
        ax.text(position, 0.03, status, color=_style.LIMIT, transform=place, ha="center", rotation=90)
    ax.set_xlim(-0.6, len(table) - 0.4)
    ax.margins(y=0.1)
    _style.category_ticks(ax, table.index.tolist())
    return ax
