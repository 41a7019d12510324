"""The picture of a siting result."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pp_dcdroop.optimization.siting import SitingResult
from pp_dcdroop.plotting import _style
from pp_dcdroop.results import draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@draw.register(SitingResult)
def plot_siting(result: SitingResult, ax: Axes | None = None) -> Axes:
    """Each bus's voltage without and with the units; over several scenarios, its range."""
    ax = _style.axes(ax, "Bus", "Voltage [pu]")
    buses = result.buses[result.buses["lowest_vm_pu"].notna()]
    x, marker = np.arange(len(buses)), "." if len(buses) <= 150 else None
    for suffix, label, color in (("_before", "Before", _style.GREY), ("", "With the units", _style.BLUE)):
        low, high = (buses[f"{side}_vm{suffix}_pu"] for side in ("lowest", "highest"))
        ax.plot(x, low, color=color, marker=marker, linewidth=1, label=label)
        if len(result.scenarios) > 1:
            ax.plot(x, high, color=color, linewidth=1)
            ax.fill_between(x, low, high, color=color, alpha=0.2, linewidth=0)
    for column in ("min_vm_pu", "max_vm_pu"):
        limit = buses[column].where(buses[column].between(0, 2, inclusive="neither"))
        if limit.notna().any():
            ax.step(x, limit, "--", where="mid", color=_style.LIMIT, linewidth=1.1, label="Limit")
    for k, (bus, size) in enumerate(zip(result.units["bus"], result.units["p_mw"], strict=True)):
        power = f"{size:.4g} MW" if size >= 1 else f"{size * 1e3:.4g} kW"
        ax.plot(
            buses.index.get_loc(bus),
            buses["highest_vm_pu"][bus],
            _style.MARKERS[k % len(_style.MARKERS)],
            color=_style.ORANGE,
            markeredgecolor=_style.BLACK,
            markersize=8,
            label=_style.plain(f"{power} at bus {bus}"),
        )
    _style.category_ticks(ax, buses.index.tolist())
    change = result.objective / result.objective_before - 1 if result.objective_before > 0 else np.nan
    ax.set_title(f"Losses {100 * change:+.1f} % ({result.status})" if np.isfinite(change) else result.status)
    _style.legend(ax, ncols=2)
    return ax
