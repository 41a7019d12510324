"""Connected parts of a graph, and the order in which to eliminate its nodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from pp_dcdroop._jit import compiled
from pp_dcdroop._types import Array

_SMALL_MESH = 16
"""Up to this many nodes, the fill of any order costs less than finding a good one."""


class Pattern(NamedTuple):
    """The entries below the diagonal of a factorised matrix, by column, with sorted rows.

    The entries above the diagonal mirror them. Nodes are numbered in the order of elimination.
    """

    start: Array
    row: Array


@compiled
def components(n: int, a: Array, b: Array) -> Array:
    """Number the connected parts of `n` nodes joined by the edges `a`-`b`, in order of appearance."""
    label = np.arange(n)
    for edge in range(len(a)):
        i, j = a[edge], b[edge]
        while label[i] != i:
            label[i] = label[label[i]]
            i = label[i]
        while label[j] != j:
            label[j] = label[label[j]]
            j = label[j]
        label[max(i, j)] = min(i, j)
    count = 0
    for node in range(n):
        if label[node] == node:
            label[node] = count
            count += 1
        else:
            label[node] = label[label[node]]
    return label


def elimination_order(n: int, a: Array, b: Array, last: Array | None = None) -> Array:
    """Each node's place in an order with little fill; the nodes in `last` close it, in their order.

    Leaves go first, which costs no fill and finishes a radial grid. SuperLU's minimum degree
    orders the meshes that remain.
    """
    late = np.zeros(n, bool)
    if last is not None:
        late[last] = True
    keep = (a != b) & ~late[a] & ~late[b]
    a, b = a[keep], b[keep]
    place, done = _peel_leaves(late, a, b)
    mesh = np.flatnonzero((place < 0) & ~late)
    rank = np.arange(len(mesh))
    if len(mesh) > _SMALL_MESH:
        inside = (place[a] < 0) & (place[b] < 0)
        rank = _minimum_degree(len(mesh), np.searchsorted(mesh, a[inside]), np.searchsorted(mesh, b[inside]))
    place[mesh] = done + rank
    if last is not None:
        place[last] = np.arange(n - len(last), n)
    return place


def _minimum_degree(n: int, a: Array, b: Array) -> Array:
    nodes = np.arange(n)
    values = np.concatenate([np.full(2 * len(a), -1.0), np.full(n, 2.0 * len(a))])
    matrix = csc_matrix((values, (np.concatenate([a, b, nodes]), np.concatenate([b, a, nodes]))), (n, n))
    options = {"SymmetricMode": True}
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, panel_size=1, relax=1, options=options).perm_c


@compiled
def _peel_leaves(late: Array, a: Array, b: Array) -> tuple[Array, int]:
    n = len(late)
    degree = np.zeros(n, np.int64)
    neighbours = np.zeros(n, np.int64)  # their XOR: once one is left, this is it
    for edge in range(len(a)):
        degree[a[edge]] += 1
        degree[b[edge]] += 1
        neighbours[a[edge]] ^= b[edge]
        neighbours[b[edge]] ^= a[edge]
    place = np.full(n, -1)
    done = 0
    # Following each branch inward keeps neighbours close in memory.
    for leaf in range(n - 1, -1, -1):
        node = leaf
        while node >= leaf and place[node] < 0 and degree[node] <= 1 and not late[node]:
            place[node] = done
            done += 1
            if degree[node] == 1:
                parent = neighbours[node]
                neighbours[parent] ^= node
                degree[parent] -= 1
                node = parent
    return place, done


def factor_pattern(n: int, a: Array, b: Array) -> tuple[Pattern, Array]:
    """The pattern of the factors, and each edge's entry in it (-1 for an edge from a node to itself)."""
    start, row, entry = _fill(n, np.minimum(a, b), np.maximum(a, b))
    return Pattern(start, row), entry


@compiled
def _fill(n: int, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Row `k` of the factor holds the nodes met on climbing the elimination tree from `k`'s neighbours."""
    head = np.full(n, -1)
    following = np.full(len(low), -1)
    for edge in range(len(low)):
        following[edge] = head[high[edge]]
        head[high[edge]] = edge
    parent = np.full(n, -1)
    start = np.zeros(n + 1, np.int64)
    row = np.zeros(0, np.int64)
    entry = np.full(len(low), -1)
    for writing in range(2):
        count = np.zeros(n, np.int64)
        seen = np.full(n, -1)
        for k in range(n):
            seen[k] = k
            edge = head[k]
            while edge >= 0:
                node = low[edge]
                while seen[node] != k:
                    seen[node] = k
                    if writing:
                        row[start[node] + count[node]] = k
                    count[node] += 1
                    if parent[node] < 0:
                        parent[node] = k
                    node = parent[node]
                if writing and low[edge] != k:
                    entry[edge] = start[low[edge]] + count[low[edge]] - 1
                edge = following[edge]
        if not writing:
            for k in range(n):
                start[k + 1] = start[k] + count[k]
            row = np.zeros(start[n], np.int64)
    return start, row, entry


@compiled
def tree_sums(n: int, a: Array, b: Array, rise: Array, roots: Array) -> tuple[Array, Array]:
    """For each node, the sum of `rise` (from `a` to `b`) along a shortest path from a root, and that root.

    A node that no root reaches is its own.
    """
    head, following = np.full(n, -1), np.full(2 * len(a), -1)
    for half in range(2 * len(a)):
        node = b[half // 2] if half % 2 else a[half // 2]
        following[half], head[node] = head[node], half
    total, origin, seen = np.zeros(n), np.arange(n), np.zeros(n, np.bool_)
    queue, size = np.empty(n, np.int64), 0
    for root in roots:
        if not seen[root]:
            seen[root], queue[size] = True, root
            size += 1
    for at in range(n):
        if at == size:
            break
        half = head[queue[at]]
        while half >= 0:
            other, step = (a[half // 2], -rise[half // 2]) if half % 2 else (b[half // 2], rise[half // 2])
            if not seen[other]:
                seen[other], total[other], origin[other] = True, total[queue[at]] + step, origin[queue[at]]
                queue[size] = other
                size += 1
            half = following[half]
    return total, origin
