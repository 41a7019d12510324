"""Voltage over the distance from the source."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Array, Net
from pp_dcdroop.errors import InvalidNet
from pp_dcdroop.plotting import _style as style
from pp_dcdroop.plotting._elements import BRANCH_MARKS, SIDES, Mark, bus_table, units
from pp_dcdroop.plotting._layout import roots
from pp_dcdroop.studies import solved_inputs, warn_if_stale
from pp_dcdroop.toolbox import Node, create_nxgraph

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLORS = {"bus_dc": style.BLUE, "bus": style.GREEN}


def plot_voltage_profile(
    net: Net,
    ax: Axes | None = None,
    *,
    start: Iterable[Node] = (),
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
) -> Axes:
    """Draw each supplied bus's voltage over its distance from the source, after a power flow.

    Args:
        ax: The axes to draw on; by default those of a new figure. They are returned.
        start: Buses to measure from, such as `[("bus_dc", 3)]`. By default each connected grid is measured
            from its first source. Transformers and converters have no length.
        min_vm_pu: In place of the lower limit of every bus; likewise `max_vm_pu`.
    """
    from matplotlib.collections import LineCollection

    solved_inputs(net)
    graph = create_nxgraph(net)
    buses = bus_table(net, graph, min_vm_pu, max_vm_pu).dropna(subset="vm_pu")
    if not len(buses):
        raise InvalidNet("no bus is supplied, so there is no voltage profile")
    warn_if_stale(net)
    graph = graph.subgraph(buses.index).copy()
    start = list(start)
    if unknown := [node for node in start if node not in graph]:
        raise bad_argument("start", f"takes supplied buses such as [{next(iter(graph))}], not {unknown[0]!r}")
    km = nx.multi_source_dijkstra_path_length(graph, start) if start else {}
    if others := [node for node in roots(net, graph) if node not in km]:
        km |= nx.multi_source_dijkstra_path_length(graph, others)
    buses = buses.assign(km=[km[node] for node in buses.index])
    at = dict(zip(buses.index, buses[["km", "vm_pu"]].to_numpy(), strict=True))

    ax = style.axes(ax, "Distance from the source [km]", "Voltage [pu]")
    marks: dict[Mark, list[Array]] = defaultdict(list)
    segments = defaultdict(list)
    for one, other, (table, _) in graph.edges(keys=True):
        segments[None if table in BRANCH_MARKS else one[0]].append([at[one], at[other]])
        if table in BRANCH_MARKS:
            marks[BRANCH_MARKS[table]].append((at[one] + at[other]) / 2)
    size = float(np.clip(1500 / len(buses), 2, 24))
    for table, (side, marker) in SIDES.items():
        if table in buses.index.get_level_values(0):
            color, rows = _COLORS[table], buses.loc[table]
            ax.add_collection(LineCollection(segments[table], colors=color, linewidths=1.2))
            ax.scatter(rows["km"], rows["vm_pu"], size, color, marker=marker, label=f"{side} bus", zorder=3)
    if segments[None]:
        ax.add_collection(LineCollection(segments[None], colors=style.GREY, linestyles=":"))
    for mark, node in units(net):
        if node in at:
            marks[mark].append(at[node])
    for mark, points in marks.items():
        area = max(2 * size, min(80, 1200 / len(points)))
        style.scatter(ax, points, s=area, linewidths=0.5, zorder=4, **mark.style())
    for column in ("min_vm_pu", "max_vm_pu"):
        if buses[column].nunique(dropna=False) == 1:
            style.limit_lines(ax, buses[column])
        else:
            bounds = buses[["km", column]].dropna().to_numpy()
            style.scatter(ax, bounds, s=120, color=style.LIMIT, marker="_", label="Limit")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.autoscale_view()
    style.legend_aside(ax)
    return ax
