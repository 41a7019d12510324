"""The grid, coloured by voltage and loading."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Net
from pp_dcdroop.model import limits
from pp_dcdroop.plotting import _style as style
from pp_dcdroop.plotting._elements import BRANCH_MARKS, SIDES, Mark, bus_table, units
from pp_dcdroop.plotting._layout import bus_positions, coordinates
from pp_dcdroop.studies import (
    BRANCHES,
    is_solved,
    readable_inputs,
    result_column,
    warn_if_stale,
)
from pp_dcdroop.toolbox import Node, create_nxgraph

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 40
_MOST_LETTERS = 160
_NEUTRAL = "0.55"


def plot_grid(
    net: Net,
    ax: Axes | None = None,
    *,
    labels: bool | None = None,
    use_geo: bool = True,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
) -> Axes:
    """Draw the grid with buses coloured by voltage, branches by loading, and units and converters marked.

    A net without converged results is drawn in grey. Where no branch has a rating, the colour is its current.

    Args:
        ax: The axes to draw on; by default those of a new figure. They are returned.
        labels: Whether to write the buses' names. By default small grids get names or, if those are
            long, indices.
        use_geo: Use the coordinates in the `geo` columns. Buses that have none are laid out automatically.
        min_vm_pu: In place of the lower limit of every bus; likewise `max_vm_pu`.
    """
    graph = create_nxgraph(net, respect_switches=False, include_out_of_service=True)
    buses = bus_table(net, graph, min_vm_pu, max_vm_pu)
    points, own = bus_positions(net, graph, use_geo)
    at = dict(zip(graph, points, strict=True))
    branches = _branch_table(net, graph, at, own)
    warn_if_stale(net)

    ax = style.axes(ax, size=(9.5, 5.5))
    size = _marker_area(points, branches)
    _draw_branches(ax, branches, size)
    _draw_buses(ax, buses, points, size, is_solved(net))
    spokes = _spokes(graph, at)
    _draw_units(ax, net, branches, at, spokes, size)
    for (node, point), text in zip(at.items(), _labels(buses, labels), strict=False):
        _write(ax, style.plain(text), point, _free_angle(spokes[node]))
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.06)
    ax.autoscale_view()
    ax.set_axis_off()
    style.legend(ax, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False)
    for handle in getattr(ax.get_legend(), "legend_handles", ()):
        if hasattr(handle, "set_sizes"):  # one size, however small the grid's own markers are
            handle.set_sizes([55])
    return ax


def _branch_table(net: Net, graph: nx.Graph, at: dict[Node, Array], own: bool) -> pd.DataFrame:
    """A row for each edge, indexed by table and index."""
    closed = {(frozenset(ends), key) for *ends, key in create_nxgraph(net).edges(keys=True)}
    routes = {table: coordinates(net, table) if own else {} for table in ("line", "line_dc")}
    keys, paths, on = [], [], []
    for start, end, key in graph.edges(keys=True):
        path = routes.get(key[0], {}).get(key[1], ())
        if len(path) < 2:
            path = np.array([at[start], at[end]])
            if turn := list(graph[start][end]).index(key):  # bend parallel branches apart
                bend = 0.15 * (-1) ** turn * ((turn + 1) // 2) * (path[1] - path[0])[::-1] * (1, -1)
                path = np.array([path[0], path.mean(axis=0) + bend, path[1]])
        keys.append(key)
        paths.append(path)
        on.append((frozenset((start, end)), key) in closed)
    frame = pd.DataFrame(keys, columns=["table", "index"])
    frame = frame.assign(path=pd.Series(paths, dtype=object), on=np.array(on, bool), broken=False)
    frame[["loading_percent", "i_ka", "limit"]] = np.nan
    if is_solved(net):
        inputs = readable_inputs(net)
        bounds = {limit.table: limit for limit in limits(inputs)}
        for table in BRANCHES:
            rows = (frame["table"] == table) & frame["on"]
            index = pd.Index(frame["index"][rows])
            for column in ("loading_percent", "i_ka")[: 2 if table.startswith("line") else 1]:
                frame.loc[rows, column] = result_column(net, (f"res_{table}", column), index)
            if table in bounds:
                limit = bounds[table]._replace(
                    values=bounds[table].values[:, inputs[table].index.get_indexer(index)]
                )
                frame.loc[rows, "limit"] = limit.values[0]
                frame.loc[rows, "broken"] = limit.broken(frame["loading_percent"][rows].to_numpy())[0]
    return frame


def _marker_area(points: Array, branches: pd.DataFrame) -> float:
    """In points squared: small enough to leave a typical branch visible between its buses."""
    extent = (np.ptp(points, axis=0) * (1, 1.5)).max()
    lengths = [np.hypot(*(path[-1] - path[0])) for path in branches["path"]]
    typical = np.median(lengths) / extent if lengths and extent else 1.0
    return float(np.clip(200 * typical, 2.5, 9)) ** 2


def _color_bar(ax: Axes, colored: Any, label: str, limits: Array) -> None:
    bar = ax.figure.colorbar(colored, ax=ax, label=label, shrink=0.8, aspect=28, pad=0.01, fraction=0.07)
    bar.outline.set_linewidth(0.4)
    bar.ax.ticklabel_format(useOffset=False)
    for value in style.few(limits):
        bar.ax.axhline(value, color="white", linewidth=4.5)
        bar.ax.axhline(value, color=style.LIMIT, linewidth=2.5)


def _draw_branches(ax: Axes, branches: pd.DataFrame, size: float) -> None:
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection
    from matplotlib.colors import ListedColormap

    width = max(1.2, 0.4 * np.sqrt(size))

    def draw(rows: pd.Series, **options: Any) -> Any:
        lines = LineCollection(branches["path"][rows].tolist(), **{"linewidths": width, **options})
        return ax.add_collection(lines) if rows.any() else None

    rated = branches["loading_percent"].notna().any()
    values = branches["loading_percent" if rated else "i_ka"]
    draw(
        ~branches["on"], colors=_NEUTRAL, linestyles=":", linewidths=width / 2, label="Open or out of service"
    )
    draw(branches["broken"], colors=style.LIMIT, linewidths=width + 5, alpha=0.6, label="Overloaded")
    bare = branches["on"] & values.isna()
    unrated = bare & branches["i_ka"].notna()
    draw(bare & ~unrated, colors=_NEUTRAL, linewidths=width / 2)
    draw(unrated, colors=_NEUTRAL, linewidths=width / 2, label="No rating")
    shades = ListedColormap(colormaps["RdPu"](np.linspace(0.25, 1, 128)))
    colored = draw(values.notna(), array=values.dropna().to_numpy(), cmap=shades, capstyle="round")
    if colored is not None:
        limits = branches["limit"][values.notna() & rated].to_numpy()
        colored.set_clim(0, 1.04 * np.nanmax([values.max(), *style.few(limits), 1e-6]))
        _color_bar(ax, colored, "Loading [%]" if rated else "Current [kA]", limits)


def _draw_buses(ax: Axes, buses: pd.DataFrame, points: Array, size: float, solved: bool) -> None:
    from matplotlib.colors import Normalize

    vm, limits = buses["vm_pu"].to_numpy(), buses[["min_vm_pu", "max_vm_pu"]].to_numpy()
    live = ~np.isnan(vm)
    shown = np.append(vm[live], style.few(limits)) if live.any() else np.ones(1)
    margin = max(0.03 * np.ptp(shown), 1e-4)
    scale = {"cmap": "viridis", "norm": Normalize(shown.min() - margin, shown.max() + margin)}
    colored = None
    for table, (side, marker) in SIDES.items():
        rows = buses.index.get_level_values(0) == table
        look: dict[str, Any] = {"s": size, "marker": marker, "linewidths": 0.008 * size, "zorder": 3}
        if rows.any():
            ax.scatter([], [], color=_NEUTRAL, marker=marker, label=f"{side} bus")
        if (rows & live).any():
            colored = style.scatter(
                ax, points[rows & live], c=vm[rows & live], edgecolors="0.15", **look, **scale
            )
        if (rows & ~live).any():
            label, color = ("Not supplied", "white") if solved else (None, _NEUTRAL)
            style.scatter(ax, points[rows & ~live], color=color, edgecolors="0.15", label=label, **look)
    if buses["broken"].any():
        ring: dict[str, Any] = {
            "facecolors": "none",
            "edgecolors": style.LIMIT,
            "linewidths": 0.2 * np.sqrt(size),
        }
        style.scatter(
            ax, points[buses["broken"]], s=4 * size, label="Beyond a voltage limit", zorder=2.5, **ring
        )
    if colored is not None:
        _color_bar(ax, colored, "Voltage [pu]", limits)


def _spokes(graph: nx.Graph, at: dict[Node, Array]) -> dict[Node, list[float]]:
    """By bus: the angles at which something leaves it."""
    return {
        node: [float(np.arctan2(*(at[other] - at[node])[::-1])) for other in graph[node]] for node in graph
    }


def _free_angle(taken: list[float]) -> float:
    """Take the middle of the widest gap between the angles."""
    angles = np.sort(np.mod(taken or [-np.pi / 2], 2 * np.pi))
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    widest = gaps.round(6).argmax()
    taken.append(angles[widest] + gaps[widest] / 2)
    return taken[-1]


def _draw_units(
    ax: Axes,
    net: Net,
    branches: pd.DataFrame,
    at: dict[Node, Array],
    spokes: dict[Node, list[float]],
    size: float,
) -> None:
    from matplotlib.collections import LineCollection

    placed = dict.fromkeys(units(net))
    share = (0.014 + 0.0036 * np.sqrt(size)) * np.clip(30 / max(1, len(placed)), 0.45, 1)
    reach = share * (np.ptp(list(at.values()), axis=0).max() or 1.0)
    marks: dict[Mark, list[Array]] = defaultdict(list)
    stubs = []
    for mark, node in placed:
        angle = _free_angle(spokes[node])
        marks[mark].append(at[node] + reach * np.array([np.cos(angle), np.sin(angle)]))
        stubs.append([at[node], marks[mark][-1]])
    for table, path in branches.loc[branches["on"], ["table", "path"]].itertuples(index=False):
        if table in BRANCH_MARKS:
            marks[BRANCH_MARKS[table]].append(path[1] if len(path) > 2 else path.mean(axis=0))
    if stubs:
        ax.add_collection(LineCollection(stubs, colors="0.3", linewidths=0.7, zorder=2))
    for mark, places in marks.items():
        area = max(1.4 * size, min(80, 1200 / len(places))) * {"*": 1.7, "D": 0.7}.get(mark.marker, 1)
        style.scatter(ax, places, s=area, linewidths=0.5, zorder=4, **mark.style())


def _labels(buses: pd.DataFrame, wanted: bool | None) -> list[str]:
    """The buses' names. Unless they are asked for, indices stand in for long ones, and many get none."""
    indices = [str(index) for _, index in buses.index]
    names = [str(name) if style.is_name(name) else k for name, k in zip(buses["name"], indices, strict=True)]
    if wanted is not None:
        return names if wanted else []
    if len(names) > _MOST_LABELS:
        return []
    return names if sum(map(len, names)) <= _MOST_LETTERS else indices


def _write(ax: Axes, text: str, point: Array, angle: float) -> None:
    x, y = np.cos(angle), np.sin(angle)
    across = "left" if x > 0.4 else "right" if x < -0.4 else "center"
    up = "bottom" if y > 0.4 else "top" if y < -0.4 else "center"
    offset: dict[str, Any] = {"xytext": (9.5 * x, 9.5 * y), "textcoords": "offset points"}
    ax.annotate(text, (point[0], point[1]), ha=across, va=up, fontsize=7.5, color="0.2", zorder=5, **offset)
