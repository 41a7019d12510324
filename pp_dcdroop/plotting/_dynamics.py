"""Pictures of simulations, of eigenvalues and of gain margins."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pp_dcdroop._arguments import choice
from pp_dcdroop._types import Array
from pp_dcdroop.dynamics import GAIN_WORDS, GainMarginResult, SimulationResult, SmallSignalResult
from pp_dcdroop.model import line_rating_ka
from pp_dcdroop.plotting import _style
from pp_dcdroop.results import draw
from pp_dcdroop.tables import Inputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_QUANTITIES = {
    "vm_pu": ("bus_dc", "Voltage [pu]"),
    "i_ka": ("droop_dc", "Current [kA]"),
    "line_i_ka": ("line_dc", "Current [kA]"),
    "soc_percent": ("droop_dc", "State of charge [%]"),
}
_MOST_LINES = 12


@draw.register(SimulationResult)
def plot_simulation(result: SimulationResult, ax: Axes | None, quantity: str, *, inputs: Inputs) -> Axes:
    """A line for each bus, unit or line. Of many, the range is shaded and the two extremes are drawn."""
    choice("quantity", quantity, _QUANTITIES)
    table, label = _QUANTITIES[quantity]
    ax = _style.axes(ax, "Time [s]", label)
    frame = getattr(result, quantity).dropna(axis=1, how="all")
    if frame.shape[1] > _MOST_LINES:
        band = frame.min(axis=1), frame.max(axis=1)
        ax.fill_between(frame.index, *band, color="0.85", label=f"All {frame.shape[1]}")
        frame = frame[list(dict.fromkeys([frame.min().idxmin(), frame.max().idxmax()]))]
    for position, (index, values) in enumerate(frame.items()):
        ax.plot(values, label=_style.element_label(table, index), linewidth=1.2, **_style.series(position))
    at = inputs[table].index.get_indexer(frame.columns)
    for side, sign in (("min", -1), ("max", 1)):
        if table == "line_dc":
            allowed = (line_rating_ka(inputs) * inputs[table]["max_loading_percent"] / 100)[0, at]
            # A rating far above the currents would flatten them.
            _limits(ax, np.where((sign * frame).max() > allowed / 4, sign * allowed, np.nan))
        else:
            _limits(ax, inputs[table][f"{side}_{quantity}"][0, at])
    for t_s in result.event_t_s:
        ax.axvline(t_s, color=_style.GREY, linestyle=":", linewidth=1.1, label="Event")
    if result.collapse_t_s is not None:
        ax.axvline(result.collapse_t_s, color=_style.LIMIT, linewidth=1.1, label="Collapse")
    _style.legend(ax, loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax


def _limits(ax: Axes, values: Array) -> None:
    """One line for a limit that all share, or else a thin one for each series in its own colour."""
    given = np.flatnonzero(np.isfinite(values))
    if len(np.unique(values[given])) <= 1:
        _style.limit_lines(ax, values)
        return
    for position in given.tolist():
        ax.axhline(values[position], **_style.series(position), linewidth=0.7, alpha=0.6)
    ax.plot([], [], color=_style.GREY, linewidth=0.7, label="Own limit")


@draw.register(SmallSignalResult)
def plot_eigenvalues(result: SmallSignalResult, ax: Axes | None) -> Axes:
    """The complex plane. An axis that spans many decades is logarithmic on both sides of zero."""
    ax = _style.axes(ax, "Real part [1/s]", "Imaginary part [rad/s]")
    values, decays = result.eigenvalues, result.modes.stable.to_numpy()
    for part, set_scale in ((values.real, ax.set_xscale), (values.imag, ax.set_yscale)):
        sizes = np.abs(part[np.abs(part) > 1e-9 * np.abs(values).max(initial=0)])
        if len(sizes) and sizes.max() > 100 * sizes.min():
            set_scale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())))
    for chosen, label, color, marker in (
        (decays, "Decays", _style.BLUE, "o"),
        (~decays, "Does not decay", _style.LIMIT, "X"),
    ):
        if chosen.any():
            ax.plot(values.real[chosen], values.imag[chosen], marker, color=color, label=label, markersize=5)
    _style.limit_lines(ax, [0.0], "Stability limit", axis="x")
    title = "On the edge of stability" if result.marginal else "Stable" if result.stable else "Unstable"
    if result.scenarios is not None:
        title = (
            title if result.scenarios["real_per_s"].notna().all() else "Some scenario has no state to judge"
        )
        title += f"\nModes of the worst scenario, {_style.plain(result.worst_scenario)}"
    ax.set_title(title)
    _style.legend(ax, loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax


@draw.register(GainMarginResult)
def plot_gain_margin(result: GainMarginResult, ax: Axes | None) -> Axes:
    """A curve for each kind of gain, with a mark at its largest stable factor."""
    ax = _style.axes(ax, "Factor on the gains", "Highest real part of any mode [1/s]")
    limit, curves = -result.min_decay_per_s, result.real_per_s
    for position, (name, words) in enumerate(GAIN_WORDS.items()):
        factor, cause = result.table["max_factor"][name], result.table["limited_by"][name]
        words += (
            ": never stable" if np.isnan(factor) else f": up to {factor:.3g}" + "+" * (cause == "max_factor")
        )
        look = _style.series(position)
        curve = curves[name].copy()
        if cause == "a mode":
            curve.loc[factor] = limit
            ax.plot([factor], [limit], _style.MARKERS[position], color=look["color"])
        ax.plot(curve.sort_index(), label=words, **look)
    ax.axvline(1, color=_style.GREY, linestyle=":", linewidth=1.1, label="As set")
    _style.limit_lines(ax, [limit], "Stability limit" if limit == 0 else "Least decay")
    ax.set_xscale("log")
    # Far beyond the limit the curves would crush the part that matters.
    lowest = min(np.nanmin(curves.to_numpy()), limit, -1.0)
    ax.set_ylim(1.15 * lowest, max(-1.5 * lowest, 1.3 * curves.loc[1.0].max()))
    _style.legend(ax, loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax
