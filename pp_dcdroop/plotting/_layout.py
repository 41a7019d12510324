"""Where the buses and branches of a net lie in a picture."""

from __future__ import annotations

import json
from collections.abc import Hashable
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.sparse import identity
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from pp_dcdroop._types import Array, Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.toolbox import Node, sources

_LARGEST_MESH = 400
"""The layout for loops takes time with the square of the buses, so larger grids are drawn as trees."""
_ASPECT = 0.6


def coordinates(net: Net, table: str) -> dict[Hashable, Array]:
    """By index: the points that pandapower's `geo` column holds, a row each."""
    cells = net[table]["geo"].items() if "geo" in net[table] else ()
    found = {index: _points(table, index, cell) for index, cell in cells}
    return {index: points for index, points in found.items() if points.size and np.isfinite(points).all()}


def _points(table: str, index: Hashable, cell: Any) -> Array:
    try:
        shape = json.loads(cell) if isinstance(cell, str) and cell else cell
        if isinstance(shape, dict):
            shape = shape["coordinates"]
        if shape is None or (np.ndim(shape) == 0 and (pd.isna(shape) or shape == "")):
            return np.zeros((0, 2))
        points = np.atleast_2d(np.array(shape, dtype=float))
        return points[:, [0, 1]] if points.size else points
    except (ValueError, TypeError, KeyError, IndexError):
        text = f"is {cell!r}, which is not GeoJSON: correct it, or pass use_geo=False"
        raise InvalidNet(Problem(table, index, "geo", text)) from None


def roots(net: Net, graph: nx.Graph) -> list[Node]:
    """One bus of each connected part: that of its first source, or else its first bus."""
    rank = {node: at for at, node in reversed(list(enumerate([*sources(net), *graph])))}
    return [min(part, key=rank.__getitem__) for part in nx.connected_components(graph)]


def bus_positions(net: Net, graph: nx.Graph, use_geo: bool) -> tuple[Array, bool]:
    """A point for each node, and whether the net's own coordinates are used.

    Buses without coordinates are fitted in among those that have them.
    """
    given = {table: coordinates(net, table) if use_geo else {} for table in ("bus", "bus_dc")}
    nowhere = np.full((1, 2), np.nan)
    points = np.array([given[table].get(index, nowhere)[0] for table, index in graph])
    known = ~np.isnan(points[:, 0])
    if not known.any() or not np.ptp(points[known], axis=0).any():
        return _generated(net, graph), False
    return (points if known.all() else _fitted(_generated(net, graph), points, known, graph)), True


def _generated(net: Net, graph: nx.Graph) -> Array:
    """A tree from left to right, or for a small grid with loops the layout of Kamada and Kawai."""
    place = {node: at for at, node in enumerate(graph)}
    simple = nx.empty_graph(len(place))
    simple.add_edges_from((place[start], place[end]) for start, end in graph.edges() if start != end)
    first = [place[node] for node in roots(net, graph)]
    points = _widened(_tree(simple, first))
    radial = simple.number_of_edges() == len(place) - len(first)
    if radial or len(place) > _LARGEST_MESH:
        return points
    hops = shortest_path(nx.to_scipy_sparse_array(simple))
    hops = hops.clip(max=hops[np.isfinite(hops)].max() + 1)  # separate parts stay near each other
    start = points + np.random.default_rng(0).uniform(0, 0.1, points.shape)
    distances = {node: dict(enumerate(row)) for node, row in enumerate(hops.tolist())}
    points = np.array(list(nx.kamada_kawai_layout(simple, distances, dict(enumerate(start))).values()))
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T
    return -points if points[first[0], 0] > 0 else points


def _tree(graph: nx.Graph, first: list[int]) -> Array:
    """The layout of Reingold and Tilford, for the shortest paths from the buses `first`.

    Subtrees are stacked as closely as their outlines allow, and a bus stands level with its children's mean.
    """
    top, graph = len(graph), graph.copy()
    graph.add_edges_from((top, node) for node in first)
    children = dict(nx.bfs_successors(graph, top))
    points, leaf = np.zeros((top + 1, 2)), (np.zeros(1), np.zeros(1))
    outlines: dict[int, tuple[Array, Array]] = {}  # of a subtree: its lowest and highest bus at each depth
    for node, family in reversed(children.items()):
        low, high = outlines.pop(family[0], leaf)
        for child in family[1:]:
            bottom, peak = outlines.pop(child, leaf)
            both = min(len(high), len(bottom))
            points[child, 1] = shift = (high[:both] - bottom[:both]).max() + 1
            low, high = np.append(low, bottom[both:] + shift), np.append(peak + shift, high[both:])
        middle = points[family, 1].mean()
        points[family] += 1, -middle
        outlines[node] = np.append(0, low - middle), np.append(0, high - middle)
    for node, family in children.items():
        points[family] += points[node]
    return points[:top]


def _widened(points: Array) -> Array:
    width, height = np.ptp(points, axis=0)
    return points * (1, min(_ASPECT * width / height, 3.0) if width and height else 1)


def _fitted(generated: Array, points: Array, known: Array, graph: nx.Graph) -> Array:
    """Turn and scale a generated layout onto the known points, and spread what is left along the branches."""
    source, target = generated @ (1, 1j), points[known] @ (1, 1j)
    source = source - source[known].mean()
    turn = np.vdot(source[known], target - target.mean())
    guess = source * np.exp(1j * np.angle(turn)) * target.std() / (source[known].std() or 1) + target.mean()
    moved = np.column_stack([guess.real, guess.imag])
    laplacian = nx.laplacian_matrix(graph, weight=None).astype(float).tocsr()[np.flatnonzero(~known)]
    free = laplacian[:, np.flatnonzero(~known)] + 1e-9 * identity(int((~known).sum()))
    pull = laplacian[:, np.flatnonzero(known)] @ (points[known] - moved[known])
    moved[~known] -= splu(free.tocsc()).solve(pull)
    moved[known] = points[known]
    _turn_clear(moved, known, graph)
    return moved


def _turn_clear(points: Array, known: Array, graph: nx.Graph) -> None:
    """Turn what hangs on a single known bus about it, to where it keeps clearest of the known buses."""
    graph = nx.convert_node_labels_to_integers(graph)
    hanging: dict[int, list[int]] = {}
    for part in nx.connected_components(graph.subgraph(np.flatnonzero(~known).tolist())):
        if len(anchors := nx.node_boundary(graph, part)) == 1:
            hanging.setdefault(anchors.pop(), []).extend(part)
    tree, turns = KDTree(points[known]), np.exp(2j * np.pi * np.arange(24) / 24)
    for anchor, part in hanging.items():
        arms = turns[:, None] * ((points[part] - points[anchor]) @ (1, 1j))
        places = points[anchor] + np.stack([arms.real, arms.imag], axis=-1)
        room = np.sqrt(tree.query(places)[0]).sum(axis=1)
        points[part] = places[np.argmax(room >= 0.99 * room.max())]
