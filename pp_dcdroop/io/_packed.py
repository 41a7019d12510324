"""Many cells at once, as arrays of bytes. A Python string for each would cost more than all the reading."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array
from pp_dcdroop.io._text import from_bytes

WIDEST = 64
"""An array of bytes has cells shorter than this, padded with at least one zero to a multiple of 8."""


@dataclass
class Lines:
    """A text in UTF-8, and where each line begins. The last of the `bounds` is its end."""

    text: bytearray
    bounds: Array

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, at: int) -> str:
        return from_bytes(self.text[self.bounds[at] : self.bounds[at + 1] - 1]).replace("\n", " ")


def gather(text: Array, starts: Array, sizes: Array) -> Array:
    """Cells out of a text that ends in `WIDEST` spare bytes: as bytes, or as strings if one is too long."""
    width = sizes.max(initial=0) // 8 * 8 + 8
    if width > WIDEST:
        spans = zip(starts.flat, sizes.flat, strict=True)
        strings = [from_bytes(text[start : start + size].tobytes()) for start, size in spans]
        return np.array(strings, object).reshape(sizes.shape)
    cells = np.ndarray(len(text) - width + 1, f"S{width}", text.data, strides=(1,))[starts]
    masks = (np.tri(width, k=-1, dtype=np.uint8) * 255).view(cells.dtype).ravel()
    cells.view(np.uint64)[:] &= masks.take(sizes).view(np.uint64)
    return cells


def unpacked(cells: Array) -> list[str]:
    """The strings of an array of bytes. No text has the two signs used here: they go when it is read."""
    codes = cells.view(np.uint8).reshape(len(cells), cells.itemsize).copy()
    codes[:, -1] = 0x1A
    return from_bytes(codes.tobytes().translate(None, b"\0")).split("\x1a")[:-1]


def digits_of(codes: Array) -> Array:
    """For each row of bytes, its digits as one whole number, whatever stands between them."""
    figures = np.ascontiguousarray(codes.T) - ord("0")
    digits = (figures < 10).view(np.uint8)
    whole = np.zeros(len(codes), np.uint32 if digits.any(axis=1).sum() < 10 else float)
    for figure, factor in zip(figures * digits, 9 * digits + 1, strict=True):
        whole *= factor
        whole += figure
    return whole


def distinct(cells: Array, expected: int) -> tuple[Array, Array]:
    """Where each distinct cell first stands, and which of these each cell is. `expected` is a hint."""
    if cells.dtype == object:
        known: dict[object, int] = {}
        codes = np.array([known.setdefault(cell, len(known)) for cell in cells.tolist()], int)
        return _firsts(codes), codes
    words = cells.view(np.uint64).reshape(-1, cells.itemsize // 8)
    # Times, meters and shapes often come in runs, of which the first cells are enough.
    if len(cells) > 256 and np.count_nonzero(cells[:256] != cells[1:257]) < 64:
        heads = np.flatnonzero(np.append(True, reduce(np.logical_or, (words[1:] != words[:-1]).T)))
        first, codes = distinct(cells[heads], expected)
        return heads[first], codes.repeat(np.diff(heads, append=len(cells)))
    key = np.zeros(len(words), np.uint64)
    for word in words.T:
        key += word
        key *= np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
    if expected == len(key) and np.diff(np.sort(key)).all():
        return np.arange(len(key)), np.arange(len(key))
    codes = pd.factorize(key, size_hint=expected)[0]
    first = _firsts(codes)
    mixed_up = words.shape[1] > 1 and (words[first].take(codes, 0) != words).any()
    return distinct(cells.astype(object), expected) if mixed_up else (first, codes)


def combinations(columns: list[Array]) -> tuple[Array, Array]:
    """Which combination of some columns' codes each row has, and the first row of each combination."""
    codes = columns[0]
    for column in columns[1:]:
        codes = pd.factorize(codes * (column.max() + 1) + column)[0]
    return codes, _firsts(codes)


def _firsts(codes: Array) -> Array:
    """Where each code first stands, if they are numbered in the order in which they appear."""
    if not len(codes):
        return codes
    highest = np.maximum.accumulate(codes[: codes.argmax() + 1])
    return np.searchsorted(highest, np.arange(highest[-1] + 1))
