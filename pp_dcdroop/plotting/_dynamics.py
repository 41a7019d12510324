"""Pictures of simulations and of eigenvalues."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pp_dcdroop._arguments import choice
from pp_dcdroop._types import Array
from pp_dcdroop.dynamics import SimulationResult, SmallSignalResult
from pp_dcdroop.plotting import _style
from pp_dcdroop.results import draw
from pp_dcdroop.tables import Inputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_QUANTITIES = {"vm_pu": ("bus_dc", "Voltage [pu]"), "i_ka": ("droop_dc", "Current [kA]")}
_MOST_LINES = 12


@draw.register(SimulationResult)
def plot_simulation(result: SimulationResult, ax: Axes | None, quantity: str, *, inputs: Inputs) -> Axes:
    """A line for each bus or unit. Of many, the range is shaded and the two extremes are drawn."""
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
    for side in ("min", "max"):
        _limits(ax, inputs[table][f"{side}_{quantity}"][0, inputs[table].index.get_indexer(frame.columns)])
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
    ax.set_title("On the edge of stability" if result.marginal else "Stable" if result.stable else "Unstable")
    _style.legend(ax, loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax
