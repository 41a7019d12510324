"""Work on arrays that have a column per element, and one row or a row per scenario."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pp_dcdroop._types import Array


def side_by_side(parts: Sequence[Array]) -> Array:
    """Join such arrays by their columns. A single one is not copied."""
    if len(parts) == 1:
        return parts[0]
    rows = max(map(len, parts))
    return np.concatenate([x if len(x) == rows else np.repeat(x, rows, axis=0) for x in parts], axis=1)


def sum_at(places: Array, values: Array, n: int) -> Array:
    """Add up the columns of `values` by their places among `n`, row by row."""
    if values.dtype.kind == "c":
        return sum_at(places, values.real, n) + 1j * sum_at(places, values.imag, n)
    rows = len(values)
    flat = places if rows == 1 else (places + n * np.arange(rows)[:, None]).ravel()
    return np.bincount(flat, values.ravel(), rows * n).astype(float, copy=False).reshape(rows, n)


def group_rows(table: Array) -> list[tuple[Array, Array]]:
    """Each distinct row of a table, with the positions at which it stands."""
    if len(table) == 1 or (table == table[0]).all():
        return [(table[0], np.arange(len(table)))]
    rows: dict[bytes, list[int]] = {}
    for at, row in enumerate(table):
        rows.setdefault(row.tobytes(), []).append(at)
    return [(table[positions[0]], np.array(positions)) for positions in rows.values()]


def plain(values: Array) -> Array:
    """The values in the one memory layout for which the kernels are compiled."""
    return values if values.flags.c_contiguous and values.flags.writeable else np.array(values, order="C")


def extremes(values: Array) -> tuple[float, float]:
    """The least and the greatest; NaN if any is. For a column of a net it is far quicker than `min`."""
    if 0 < values.size <= 10_000:  # `argmin` may copy, which a year of scenarios cannot afford
        return values.item(values.argmin()), values.item(values.argmax())
    return (values.min(), values.max()) if values.size else (np.inf, -np.inf)


def nan_to_zero(values: Array) -> Array:
    """Zero for what is not supplied; works in place."""
    values[np.isnan(values)] = 0.0
    return values
