"""Numbers as people write them. The decimal mark is one for the whole file, and the file has to show it."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import chain, islice
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.io._errors import InvalidFile
from pp_dcdroop.io._sources import Row
from pp_dcdroop.io._table import Table
from pp_dcdroop.io._text import text_of

_CELLS_AT_ONCE = 2**16
_MISSING = {"", "-", "--", "\u2013", "\u2014", "nan", "na", "n/a", "n.a.", "#n/a", "#nv", "null", "none"}
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_EITHER = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_FORMS = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[ '\u2019{other}])\d{{3}}(?:(?P=gap)\d{{3}})*)"
        rf"(?P<part>[{mark}]\d*)?(?P<power>[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}


class Number(NamedTuple):
    """A cell's value, and what it tells about the marks."""

    value: float
    decimal: str = ""
    """The decimal mark that the cell proves."""
    grouped: bool = False
    """Whether it also proves that the other mark parts thousands."""
    doubtful: str = ""
    """The mark of a cell such as 1,234. `value` takes it for the decimal mark."""


@lru_cache(maxsize=2**14)
def parse_number(cell: str) -> Number | None:
    """None for text that is no number; NaN for the usual ways to say that a value is missing."""
    text = text_of(cell)
    if text.casefold() in _MISSING:
        return Number(math.nan)
    if any(unicodedata.category(character) == "No" for character in text):
        return None  # A footnote's ² would become a digit.
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    negative = re.fullmatch(r"-\s*(.*)|\((.*)\)|(.*)-", text)
    sign, text = (-1.0, "".join(negative.groups(""))) if negative else (1.0, text.removeprefix("+"))
    if either := _EITHER.fullmatch(text):
        return Number(sign * float(text.replace(",", ".")), doubtful=either[1])
    for mark, form in _FORMS.items():
        if (match := form.fullmatch(text)) and (match["whole"] or len(match["part"] or "") > 1):
            digits = re.sub(r"\D", "", match["whole"]) + (match["part"] or "").replace(",", ".")
            value, grouped = sign * float(digits + (match["power"] or "")), match["gap"] == _OTHER[mark]
            return Number(value, mark if grouped or match["part"] else "", grouped)
    return None


class _Seen(NamedTuple):
    row: int
    column: int
    text: str


def read_numbers(table: Table, rows: Iterable[Row], columns: list[int], decimal: str | None) -> Array:
    """Some columns of the rows as finite numbers, with NaN where a value is missing."""
    if decimal not in (None, ".", ","):
        raise InvalidFile(f"decimal is '.' or ',', not {decimal!r}", keyword="decimal")
    reader = _Reader(table, columns, decimal)
    blocks = [reader.read(block) for block in _blocks(iter(rows), max(1, _CELLS_AT_ONCE // len(columns)))]
    reader.settle()
    return np.concatenate(blocks).reshape(-1, len(columns))


def _blocks(rows: Iterator[Row], size: int) -> Iterator[list[Row]]:
    while block := list(islice(rows, size)):
        yield block


class _Reader:
    def __init__(self, table: Table, columns: list[int], decimal: str | None) -> None:
        self.table, self.columns, self.decimal = table, columns, decimal
        self.proof: _Seen | None = None
        self.groups_known = decimal is not None
        self.first_doubt: dict[str, _Seen] = {}
        self.doubts: list[tuple[str, Array, Array]] = []
        """A mark, a block's values, and the positions in it of the cells with that mark in doubt."""

    def read(self, block: list[Row]) -> Array:
        picked = map(itemgetter(*self.columns), (row.cells for row in block))
        cells = list(chain.from_iterable(picked) if len(self.columns) > 1 else picked)
        values = self._plain(cells)
        return values if values is not None else self._one_by_one(block, cells)

    def _plain(self, cells: list[Any]) -> Array | None:
        """The quick way, for a block of nothing but plain numbers and empty cells."""
        with suppress(TypeError, ValueError, OverflowError):
            if set(map(type, cells[:1])) != {str}:
                if not set(map(type, cells)) <= {float, int}:
                    return None
            else:
                joined = "\n".join(cells)
                if joined.encode("ascii").translate(None, f"0123456789+-eE \n{self.decimal or ''}".encode()):
                    return None
                if self.decimal == ",":
                    pointed = joined.replace(",", ".").split("\n")
                    cells = pointed if len(pointed) == len(cells) else cells
                if "\n\n" in f"\n{joined}\n":
                    cells = [cell or "nan" for cell in cells]
            values = np.fromiter(map(float, cells), float, len(cells))
            return None if np.isinf(values).any() else values
        return None

    def _one_by_one(self, block: list[Row], cells: list[Any]) -> Array:
        values = np.empty(len(cells))
        doubtful: dict[str, list[int]] = {".": [], ",": []}
        for position, cell in enumerate(cells):
            if type(cell) is float and math.isfinite(cell):
                values[position] = cell
                continue
            number = parse_number(str(cell))
            if number is not None and not math.isinf(number.value):
                values[position] = number.value
                self.groups_known |= number.grouped
                if number.doubtful:
                    doubtful[number.doubtful].append(position)
                news = number.doubtful and number.doubtful not in self.first_doubt
                if not news and number.decimal in ("", self.decimal):
                    continue
            row, column = divmod(position, len(self.columns))
            self._note(_Seen(block[row].number, self.columns[column], text_of(cell)), cell, number)
        self.doubts += [(mark, values, np.array(at)) for mark, at in doubtful.items() if at]
        return values

    def _note(self, seen: _Seen, cell: Any, number: Number | None) -> None:
        """Take in a cell that is faulty, or the first of its kind."""
        if number is None or math.isinf(number.value):
            self.table.require_value(seen.row, seen.column, cell)
            raise self.table.error(seen.row, seen.column, f"{seen.text!r} is not a finite number")
        if number.doubtful:
            self.first_doubt[number.doubtful] = seen
        elif self.decimal is None:
            self.decimal, self.proof = number.decimal, seen
        else:
            rival, keyword = f"decimal={self.decimal!r} was given", "decimal"
            if self.proof is not None:
                place = self.table.where(self.proof.row, self.proof.column)
                rival = f"{self.proof.text!r} in {place} has a decimal {_MARK_NAMES[self.decimal]}"
            message = f"{seen.text!r} has a decimal {_MARK_NAMES[number.decimal]}, but {rival}"
            raise self.table.error(seen.row, seen.column, message, None if self.proof else keyword)

    def settle(self) -> None:
        """Decide the cells such as 1,234 by what the others have shown."""
        decimal = self.decimal or ("." if self.table.delimiter == "," else None)
        for mark, seen in self.first_doubt.items():
            # Among decimal points a lone 1,234 may still be a slip of the hand, and 1000 times too large.
            if mark != decimal and not self.groups_known:
                small, large = seen.text.replace(",", "."), seen.text.replace(mark, "")
                message = (
                    f"{seen.text!r} is ambiguous: pass decimal={mark!r} if it means {small}, "
                    f"or decimal={_OTHER[mark]!r} if it means {large}"
                )
                raise self.table.error(seen.row, seen.column, message, "decimal")
        for mark, values, positions in self.doubts:
            if mark != decimal:
                values[positions] = np.round(values[positions] * 1000)
