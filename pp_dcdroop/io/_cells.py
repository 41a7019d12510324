"""The second stage of reading: rows of cells, one at a time, or many at once where they are regular."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.io._packed import WIDEST, Lines, gather
from pp_dcdroop.io._text import from_bytes, text_of, to_bytes

_RULE = re.compile(r"```.*|[-=_+|: \u2500-\u257f]{2,}")
_SPACED_NUMBERS = re.compile(rb"(?m)^(?=.*\d  +[\d-])[ \t]*(?:[\d.,eE+-]+[ \t]+){3,}[\d.,eE+-]+[ \t;]*$")
_NEWLINE, _TAB, _SPACE, _QUOTE = b'\n\t "'


class Row(NamedTuple):
    """A row's number from 1, as the user sees it, and its cells: text, numbers or dates; "" if empty."""

    number: int
    cells: list[Any]


class Block(NamedTuple):
    """The numbers of some rows. `take` gives their cells in some columns, as bytes or as objects."""

    numbers: Array
    take: Callable[[list[int]], Array]


class Uncalculated(str):
    """A formula whose value the workbook does not hold."""


class Unclosed(str):
    """A line in which a cell begins with a quotation mark that nothing ends."""


class Percentage(str):
    """A number that a workbook shows as a percentage: the text is "50%" where it stores the `share` 0.5."""

    share: float


class Sheet:
    """A workbook's sheet. `hides` has "errors" if they look empty here, and "percent" if 50% looks 0.5."""

    delimiter: str | None = None

    def __init__(self, lines: Any, title: str | None = None, hides: Iterable[str] = ()) -> None:
        self.lines, self.title, self.hides = lines, title, set(hides)

    def cells(self, number: int) -> list[Any]:
        return self.lines[number - 1]

    def rows(self, numbers: Iterable[int]) -> Iterator[Row]:
        """Without empty rows, rules, and the fence around a table that was copied from Markdown."""
        for number in numbers:
            cells = self.cells(number)
            if not all(_RULE.fullmatch(text) for cell in cells if cell != "" and (text := text_of(cell))):
                yield Row(number, cells)

    def repeats(self, number: int) -> list[int]:
        """The later rows that are the same as this one."""
        return [at + 1 for at in range(number, len(self.lines)) if self.lines[at] == self.lines[number - 1]]

    def block(self, numbers: Array, width: int) -> Block | None:
        """The quick way through those of some consecutive rows that are plain data of this many columns."""
        return None


class Delimited(Sheet):
    """Text with a delimiter between the cells."""

    delimiter: str

    def __init__(self, lines: Lines, delimiter: str) -> None:
        super().__init__(lines)
        self.delimiter = delimiter

    def cells(self, number: int) -> list[Any]:
        line = self.lines[number - 1]
        if '"' not in line:
            return line.split(self.delimiter)
        with suppress(csv.Error):
            cells = next(csv.reader([line + "\n"], delimiter=self.delimiter, skipinitialspace=True))
            if not cells[-1].endswith("\n"):
                return cells
        return [Unclosed(line)]

    def repeats(self, number: int) -> list[int]:
        text, bounds = self.lines.text, self.lines.bounds
        line, at, found = b"\n" + text[bounds[number - 1] : bounds[number]], bounds[number - 1], []
        while at := text.find(line, at) + 1:
            found.append(1 + int(bounds.searchsorted(at)))
        return found

    def block(self, numbers: Array, width: int) -> Block | None:
        bounds = self.lines.bounds[numbers[0] - 1 : numbers[-1] + 1]
        text = np.frombuffer(self.lines.text[bounds[0] : bounds[-1]] + bytes(WIDEST), np.uint8)
        bounds = bounds - bounds[0]
        starts, sizes, odd = self._cut(text, bounds[1:] - 1)
        if not len(starts):
            return None
        # Most often all rows have as many cells, which is quicker to check than to find out.
        first = np.arange(len(bounds)) * (len(starts) // len(numbers))
        if first[-1] < len(starts) or isinstance(self, Spaced) or (starts[first[:-1]] != bounds[:-1]).any():
            first = np.searchsorted(starts, bounds)
        first, counts = first[:-1], np.diff(first)
        starts, sizes = self._bare(text, starts, sizes)
        plain = counts >= (width if isinstance(self, Spaced) else 1)
        plain[np.searchsorted(bounds, odd, "right") - 1] = False
        if ((lead := text[starts.take(first, mode="clip")]) - ord("0") > 9).any():
            plain &= (lead != ord("#")) & (lead != ord("%"))
            plain &= np.logical_or.reduceat(text - ord("0") < 10, bounds[:-1])
        if counts.max() > width:
            filled = np.append(0, np.cumsum(sizes > (text[starts] == _SPACE)))
            plain &= filled[first + counts] == filled[first + np.minimum(counts, width)]
        first, counts = first[plain, None], counts[plain, None]

        def take(columns: list[int]) -> Array:
            at = first + columns
            size = sizes.take(at, mode="clip")
            size = size * (counts > columns) if counts.min() < width else size
            return gather(text, starts.take(at, mode="clip"), size)

        return Block(numbers[plain], take) if len(first) else None

    def _cut(self, text: Array, line_ends: Array) -> tuple[Array, Array, Array]:
        """Where the cells begin, their sizes, and places in the lines that need a closer look."""
        cuts, quotes, odd = text == ord(self.delimiter), text == _QUOTE, line_ends[:0]
        cuts[line_ends] = True
        if quotes.any():
            inside = np.bitwise_xor.accumulate(quotes)
            if inside[line_ends].any():
                return odd, odd, odd
            cuts &= ~inside
            # A quotation mark that does not begin or end its cell.
            within = (inside[1:-1] & ~cuts[:-2]) | ~(inside[1:-1] | cuts[2:])
            odd = np.flatnonzero(quotes[1:-1] & within) + 1
        ends = np.flatnonzero(cuts)
        starts = np.append(0, ends[:-1] + 1)
        return starts, ends - starts, odd

    def _bare(self, text: Array, starts: Array, sizes: Array) -> tuple[Array, Array]:
        if not (text == _QUOTE).any():
            return starts, sizes
        quoted = (text.take(starts) == _QUOTE).view(np.int8)
        return starts + quoted, sizes - 2 * quoted


class Spaced(Delimited):
    """Text with one space, or two, or more between the cells. Only its place shows an empty cell."""

    def cells(self, number: int) -> list[Any]:
        line = to_bytes(self.lines[number - 1].strip().replace("\xa0", " ")) + b"\n"
        starts, sizes, _ = self._cut(np.frombuffer(line + bytes(WIDEST), np.uint8), np.array([len(line) - 1]))
        return [from_bytes(line[a:b]) for a, b in zip(starts, starts + sizes, strict=True)] or [""]

    def _cut(self, text: Array, line_ends: Array) -> tuple[Array, Array, Array]:
        blank = (text == _SPACE) | (text == _TAB) | (text == _NEWLINE) | (text == 0)
        edges = np.flatnonzero(np.diff(blank, prepend=True))
        starts, ends = edges[::2], edges[1::2]
        if self.delimiter == "  ":
            parted = (starts[1:] - ends[:-1] > 1) | (text[ends[:-1]] != _SPACE)
        else:  # A unit stays with its heading, and a time of day with its date.
            colon = text == ord(":")
            bracket = (text == ord("[")) | (text == ord("("))
            stays = bracket[:-2] | colon[1:-1] | (colon[2:] & ~blank[1:-1])
            parted = ~stays[starts[1:]]
            after = np.searchsorted(starts, line_ends) - 1
            parted[after[(after >= 0) & (after < len(parted))]] = True
        if len(starts):
            starts, ends = starts[np.append(True, parted)], ends[np.append(parted, True)]
        return starts, ends - starts, np.flatnonzero(text == 0xA0)

    def _bare(self, text: Array, starts: Array, sizes: Array) -> tuple[Array, Array]:
        return starts, sizes

    def spans(self, row: Row) -> Array:
        """Where each cell begins and ends in its line."""
        line, spans, end = self.lines[row.number - 1].replace("\xa0", " ").expandtabs(), [], 0
        for cell in row.cells:
            start = line.find((cell.split() or [""])[0], end)
            end = start + len(cell.strip())
            spans.append((start, end))
        return np.array(spans)

    def placed(self, row: Row, extents: Array) -> list[Any] | None:
        """A short row's cells in their columns, if each stands within just one of the `extents`."""
        spans = self.spans(row)
        first = np.searchsorted(extents[:, 1], spans[:, 0], "right")
        last = np.searchsorted(extents[:, 0], spans[:, 1]) - 1
        if (extents[1:, 0] < extents[:-1, 1]).any() or (first != last).any() or 0 in np.diff(first):
            return None
        cells = [""] * len(extents)
        for column, cell in zip(first.tolist(), row.cells, strict=True):
            cells[column] = cell
        return cells


def text_sheets(lines: Lines, open_quotes: list[int]) -> Iterator[Sheet]:
    """The text under each delimiter, and then under spaces. Some lines have an odd number of quotes."""
    # Typed tables mix tabs with runs of spaces. Counting the tabs alone would shift their rows.
    for delimiter in ";,|" if _SPACED_NUMBERS.search(lines.text, 0, 2**13) else "\t;,|":
        if ord(delimiter) in lines.text:
            yield Delimited(_joined(lines, open_quotes, delimiter), delimiter)
    yield from (Spaced(lines, "  "), Spaced(lines, " "))


def _joined(lines: Lines, starts: list[int], delimiter: str) -> Lines:
    """The lines, with those of a quoted cell made one. Only a strict reading tells such a cell from a stray
    quotation mark, which would swallow the rows below it."""
    within: list[int] = []
    for at in starts:
        below = (lines[k] + "\n" for k in range(at, len(lines)))
        reader = csv.reader(below, delimiter=delimiter, skipinitialspace=True, strict=True)
        with suppress(csv.Error):
            if not (within and at <= within[-1]) and next(reader):
                within += range(at + 1, at + reader.line_num)
    return Lines(lines.text, np.delete(lines.bounds, within)) if within else lines
