"""The second stage of reading: rows of cells, one at a time, or many at once where they are regular."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.io._text import from_bytes, text_of, to_bytes

_RULE = re.compile(r"```.*|[-=_+|: \u2500-\u257f]{3,}")
_NEWLINE, _SPACE, _QUOTE = b'\n "'


class Row(NamedTuple):
    """A row's number from 1, as the user sees it, and its cells: text, numbers or dates; "" if empty."""

    number: int
    cells: list[Any]


class Block(NamedTuple):
    """The numbers of some rows, and their cells in one list, in which a row begins every `stride` places."""

    numbers: Sequence[int]
    cells: list[Any]
    stride: int

    def column(self, column: int) -> list[Any]:
        return self.cells[column :: self.stride]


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

    def __init__(self, lines: list[Any], title: str | None = None, hides: Iterable[str] = ()) -> None:
        self.lines, self.title, self.hides = lines, title, set(hides)

    def cells(self, number: int) -> list[Any]:
        return self.lines[number - 1]

    def rows(self, numbers: Iterable[int]) -> Iterator[Row]:
        """Without empty rows, rules, and the fence around a table that was copied from Markdown."""
        for number in numbers:
            cells = self.cells(number)
            if not all(_RULE.fullmatch(text) for cell in cells if cell != "" and (text := text_of(cell))):
                yield Row(number, cells)

    def block(self, numbers: range) -> Block | None:
        """The quick way through plain rows that all have as many cells, and None for any others."""
        return None


class Delimited(Sheet):
    """Text with a delimiter between the cells."""

    delimiter: str

    def __init__(self, lines: list[str], delimiter: str) -> None:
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

    def block(self, numbers: range) -> Block | None:
        lines: list[str] = self.lines[numbers.start - 1 : numbers.stop - 1]
        kept: Sequence[int] = numbers
        text = "\n".join(lines)
        lead = f' "{self.delimiter}'
        if re.search(rf"\n[{lead}]*(?![\w{lead}])", "\n" + text):
            kept = [n for n, line in zip(numbers, lines, strict=True) if line.strip(lead)]
            text = "\n".join([self.lines[n - 1] for n in kept])
            if not kept or re.search(rf"\n[{lead}]*(?![\w{lead}]|[-.]\d)", "\n" + text):
                return None
        text, mark = self._marked(text)
        # A cell of its own for each line end shows whether all rows have as many cells.
        cells = (text + "\n").replace("\n", f"{mark}\n{mark}").split(mark)[:-1]
        stride, rest = divmod(len(cells), len(kept))
        regular = text and not rest and cells[stride - 1 :: stride].count("\n") == len(kept)
        return Block(kept, cells, stride) if regular and len(cells) > len(kept) else None

    def _marked(self, text: str) -> tuple[str, str]:
        """The text without quotes and a mark that parts its cells; no text unless quotes enclose cells."""
        if '"' not in text:
            return text, self.delimiter
        codes = np.frombuffer(to_bytes(f"\n{text}\n"), np.uint8)
        quotes = codes == _QUOTE
        inside = np.bitwise_xor.accumulate(quotes)
        cuts, ends = (codes == ord(self.delimiter)) & ~inside, codes == _NEWLINE
        if (inside & ends).any() or ((quotes & inside)[1:] & ~(cuts | ends)[:-1]).any():
            return "", "\0"
        return from_bytes((codes * ~cuts)[1:-1].tobytes().translate(None, b'"')), "\0"


class Spaced(Delimited):
    """Text with one space, or two, or more between the cells. Only its place shows an empty cell."""

    def cells(self, number: int) -> list[Any]:
        return self._marked(self.lines[number - 1])[0].split("\0")

    def _marked(self, text: str) -> tuple[str, str]:
        text = "\n".join(map(str.strip, text.split("\n"))).replace("\xa0", " ").replace("\t", "  ")
        codes = np.frombuffer(to_bytes(f"\n{text}\n\n\n"), np.uint8)
        before, here, *after = (codes[k : len(codes) - 4 + k] for k in range(5))
        cuts = (here == _SPACE) & (after[0] != _SPACE)
        if self.delimiter == "  ":
            cuts &= before == _SPACE
        else:  # A unit stays with its heading, and a time of day with its date.
            clock = (after[1] == ord(":")) | ((after[2] == ord(":")) & (after[1] != _SPACE))
            cuts &= ~(clock | (after[0] == ord("[")) | (after[0] == ord("(")))
        return from_bytes((here * ~cuts).tobytes()), "\0"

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


def text_sheets(lines: list[str], quoted: bool) -> Iterator[Sheet]:
    """The text under each delimiter, and then under spaces."""
    open_quotes = [at for at, line in enumerate(lines) if line.count('"') % 2] if quoted else []
    for delimiter in "\t;,|":
        yield Delimited(_joined(lines, open_quotes, delimiter), delimiter)
    yield from (Spaced(lines, "  "), Spaced(lines, " "))


def _joined(lines: list[str], starts: list[int], delimiter: str) -> list[str]:
    """The lines, with those of a quoted cell made one. Only a strict reading tells such a cell from a stray
    quotation mark, which would swallow the rows below it."""
    joined, done = [], 0
    for at in starts:
        below = (lines[k] + "\n" for k in range(at, len(lines)))
        reader = csv.reader(below, delimiter=delimiter, skipinitialspace=True, strict=True)
        with suppress(csv.Error):
            if at >= done and next(reader):
                joined += [*lines[done:at], " ".join(lines[at : at + reader.line_num])]
                done = at + reader.line_num
    return joined + lines[done:] if done else lines
