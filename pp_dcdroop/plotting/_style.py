"""What all plots share: axes, colours that suit colour-blind readers, limit lines and plain labels.

Matplotlib is imported on first use, and its global settings are left alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import numpy.typing as npt

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The palette of Okabe and Ito, without its yellow, which is faint on white.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
VERMILION = "#D55E00"
BLACK = "#000000"
GREY = "#999999"

LIMIT = VERMILION
"""The colour of limits and of whatever breaks one. No series takes it."""
COLORS = (BLUE, ORANGE, GREEN, PURPLE, SKY, BLACK)
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_DASHES = ("-", "-.", ":")
MAX_LEGEND_ENTRIES = 14


def axes(
    ax: Axes | None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    size: tuple[float, float] = (7.5, 4.5),
) -> Axes:
    """The caller's axes, or those of a new figure, with labels such as "Voltage [pu]" and a light grid."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    if xlabel is not None:
        ax.set_xlabel(xlabel)
    if ylabel is not None:
        ax.set_ylabel(ylabel)
    ax.grid(True, color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def series(position: int) -> dict[str, Any]:
    """The keywords of `ax.plot` that set the series at this position apart from the others."""
    turn, color = divmod(position, len(COLORS))
    return {"color": COLORS[color], "linestyle": _DASHES[turn % len(_DASHES)]}


def plain(name: object) -> str:
    """A user's name as a label that shows it as written.

    Matplotlib would read text between dollar signs as a formula, and leave a label that begins with an
    underscore out of the legend.
    """
    text = str(name).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def is_name(name: object) -> bool:
    """Whether a cell of a `name` column is filled."""
    return name is not None and str(name) not in ("", "nan", "<NA>", "None")


def element_label(table: str, index: object, name: object = None) -> str:
    """An element's name if it has one, or else its table and index, as plain text."""
    return plain(name if is_name(name) else f"{table} {index}")


def scatter(ax: Axes, points: npt.ArrayLike, **options: Any) -> Any:
    """Mark points that are given as a row each."""
    x, y = np.transpose(points)
    return ax.scatter(x, y, **options)


def few(limits: npt.ArrayLike) -> npt.NDArray[np.float64]:
    """The distinct finite limits, or only the outermost two of more than can be told apart."""
    values = np.unique(np.asarray(limits, dtype=float))
    values = values[np.isfinite(values)]
    return values if len(values) <= 6 else values[[0, -1]]


def limit_lines(
    ax: Axes, values: npt.ArrayLike | None, label: str | None = "Limit", axis: Literal["x", "y"] = "y"
) -> None:
    """Draw a dashed line at each distinct finite value on `axis`, with one legend entry for them all."""
    numbers = np.asarray(values, dtype=float).ravel()
    draw = ax.axhline if axis == "y" else ax.axvline
    if label in ax.get_legend_handles_labels()[1]:
        label = None
    for value in np.unique(numbers[np.isfinite(numbers)]):
        draw(value, color=LIMIT, linestyle="--", linewidth=1.1, label=label, zorder=1.5)
        label = None


def category_ticks(ax: Axes, names: Sequence[object], axis: Literal["x", "y"] = "x") -> None:
    """Write names at the positions 0, 1, 2, ... of an axis, thinned out and slanted if they are many."""
    step = max(1, -(-len(names) // 30))
    positions = range(0, len(names), step)
    labels = [plain(names[position]) for position in positions]
    if axis == "y":
        ax.set_yticks(positions, labels)
    elif len(labels) * max(map(len, labels), default=0) > 70:
        ax.set_xticks(positions, labels, rotation=45, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(positions, labels)


def legend(ax: Axes, most: int = MAX_LEGEND_ENTRIES, **options: Any) -> None:
    """Add a legend with each label once. Of too many entries, the first and the last are shown."""
    handles, labels = ax.get_legend_handles_labels()
    entries = list(dict(zip(labels, handles, strict=True)).items())
    if len(entries) > most:
        from matplotlib.lines import Line2D

        more = (f"and {len(entries) - most + 1} more", Line2D([], [], linestyle=""))
        entries = [*entries[: most - 4], more, *entries[-3:]]
    if entries:
        options = {"fontsize": "small", "framealpha": 0.9, **options}
        ax.legend([handle for _, handle in entries], [label for label, _ in entries], **options)


def legend_aside(ax: Axes) -> None:
    """Add a legend beside axes that have their figure to themselves and room made for it, else within."""
    figure = ax.get_figure()
    if figure is not None and len(figure.axes) == 1 and figure.get_constrained_layout():
        legend(ax, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    else:
        legend(ax, loc="best")
