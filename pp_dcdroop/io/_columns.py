"""A table's columns in one pass: numbers as an array, and text as its distinct cells.

The decimal mark is one for the whole table, and the table has to show it. Cells of one shape, which differ
in their digits alone, show the same, so only the shapes are examined one by one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np
from fastnumbers import try_array

from pp_dcdroop._types import Array
from pp_dcdroop.io._cells import Block, Percentage
from pp_dcdroop.io._errors import InvalidFile
from pp_dcdroop.io._numbers import OTHER_MARK, Number, parse_number
from pp_dcdroop.io._table import Table
from pp_dcdroop.io._text import from_bytes, text_of, to_bytes

_MARK_NAMES = {".": "point", ",": "comma"}
_TO_POINT = bytes.maketrans(b",", b".")
_PLAIN_SIGNS = (("\xa0", " "), ("\u202f", " "), ("\udca0", " "), ("\u2019", "'"), ("\u2212", "-"))


class Texts(NamedTuple):
    """A column's distinct cells, the position of the row in which each first stands, and which a row has."""

    cells: list[Any]
    first: Array
    codes: Array


class Columns(NamedTuple):
    """`values` has NaN where one is missing, and `percent` marks the cells such as 50%, whose value is 50."""

    rows: Array
    values: Array
    percent: Array
    texts: dict[int, Texts]


def read_columns(
    table: Table,
    numbers: list[int],
    texts: Iterable[int] = (),
    decimal: str | None = None,
    blocks: Callable[[], Iterable[Block]] | None = None,
) -> Columns:
    """The columns `numbers` as finite numbers and the columns `texts`, of all rows or of some `blocks`."""
    if decimal not in (None, ".", ","):
        raise InvalidFile(f"decimal is '.' or ',', not {decimal!r}", keyword="decimal")
    marks = _Marks(table, decimal)
    seen: dict[int, dict[Any, int]] = {column: {} for column in texts}
    while True:
        size = table.stop - table.start
        rows, firsts = np.empty(size, np.int64), np.empty((len(seen), size), np.int64)
        values, percent = np.empty((size, len(numbers))), np.zeros((size, len(numbers)), bool)
        end = 0
        for block in (blocks or table.blocks)():
            here, end = slice(end, end + len(block.numbers)), end + len(block.numbers)
            rows[here] = np.arange(r.start, r.stop) if isinstance(r := block.numbers, range) else r
            for first, (column, known) in zip(firsts, seen.items(), strict=True):
                first[here] = np.fromiter(map(known.setdefault, block.column(column), count(here.start)), int)
            if numbers and block.numbers:
                _read(_Cells(block, numbers), marks, values[here].T, percent[here].T)
        if marks.settle():
            break
    if "errors" in table.sheet.hides and len(gaps := np.argwhere(np.isnan(values[:end]))):
        message = "the workbook has errors, such as #DIV/0!, and this cell may be one: save it as .xlsx"
        raise table.error(rows[gaps[0, 0]], numbers[gaps[0, 1]], message)
    coded = {}
    for first, (column, known) in zip(firsts, seen.items(), strict=True):
        at, code = np.fromiter(known.values(), int, len(known)), np.empty(end, np.int32)
        code[at] = np.arange(len(at))
        coded[column] = Texts(list(known), at, code[first[:end]])
    return Columns(rows[:end], values[:end], percent[:end], coded)


class _Cells:
    """Some columns of a block, one after the other."""

    def __init__(self, block: Block, columns: list[int]) -> None:
        self.rows, self.columns = block.numbers, columns
        self.cells = list(chain.from_iterable(map(block.column, columns)))

    def first(self, positions: Iterable[int]) -> _Seen:
        """Of these cells, the one that comes first in the file."""
        row, column, at = min((at % len(self.rows), at // len(self.rows), at) for at in positions)
        return _Seen(self.rows[row], self.columns[column], self.cells[at])


class _Seen(NamedTuple):
    row: int
    column: int
    cell: Any


def _read(block: _Cells, marks: _Marks, out: Array, percent: Array) -> None:
    """Fill `out` and `percent`, which have a row for each column."""
    cells = block.cells
    values = np.full(len(cells), math.inf)
    written: Sequence[int] = range(len(cells))
    if marks.table.sheet.title is not None:
        values[:] = [cell if type(cell) is float else math.inf for cell in cells]
        written = np.flatnonzero(~np.isfinite(values)).tolist()
        cells = [str(cells[at]).replace("\0", "") for at in written]
    text = "\0".join(cells)
    if not text.isascii():
        for sign, plain in _PLAIN_SIGNS:
            text = text.replace(sign, plain)
    raw = to_bytes(text)
    checked = marks.examine(raw, lambda chosen: block.first(written[at] for at in chosen))
    mark = marks.reading()
    plain_raw = (
        raw.translate(_TO_POINT, f" '%{OTHER_MARK[mark]}".encode()) if checked else raw.replace(b",", b".")
    )
    if written:
        # fastnumbers takes ² for a digit in a str, though not in bytes.
        parts = cells if plain_raw == raw and text.isascii() else plain_raw.split(b"\0")
        values[slice(None) if len(cells) == len(values) else written] = try_array(parts, on_fail=math.inf)
    odd = np.flatnonzero(np.isinf(values))
    if len(odd) and len(odd) == cells.count(""):
        values[odd] = math.nan
    elif len(odd):
        odd_cells, read = [block.cells[at] for at in odd.tolist()], {}
        for cell in set(odd_cells):
            number = _parse(str(cell))
            if number is None or math.isinf(number.value):
                faulty = {c for c in set(odd_cells) if (n := _parse(str(c))) is None or math.isinf(n.value)}
                raise marks.no_number(block.first(at for at in odd.tolist() if block.cells[at] in faulty))
            read[cell] = round(1000 * number.value) if number.doubtful == OTHER_MARK[mark] else number.value
        values[odd] = list(map(read.get, odd_cells))
    if "%" in text:
        for at in (at for at in written if "%" in str(block.cells[at])):
            percent[divmod(at, len(block.rows))] = True
            if isinstance(cell := block.cells[at], Percentage):
                values[at] = cell.share / 0.01
    out[:] = values.reshape(out.shape)


def _parse(text: str) -> Number | None:
    return parse_number(text.rstrip().removesuffix("%") if text.strip() != "%" else text)


class _Marks:
    """What the cells so far have shown of the decimal mark, and of thousands."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table, self.decimal, self.groups_known = table, decimal, decimal is not None
        self.proof: _Seen | None = None
        self.doubts: dict[str, _Seen] = {}
        self.readings: set[str] = set()
        # Between commas a point needs no proof, unless a number turns out to have a comma too.
        self.trusted, self.again = table.sheet.delimiter == "," and decimal is None, False

    def reading(self) -> str:
        """The decimal mark with which to read the next cells."""
        mark = self.decimal or next(iter(self.doubts), ".")
        self.readings |= {mark} if self.doubts else set()
        return mark

    def examine(self, raw: bytes, locate: Callable[[Iterable[int]], _Seen]) -> bool:
        """Take in cells that are parted by zeros, unless they cannot bring news. Returns whether it did."""
        if self.trusted and b"," in raw:
            self.trusted, self.again = False, bool(self.readings)
        known = "." if self.trusted else self.decimal
        self.readings |= {"."} if self.trusted else set()
        news = any(sign.encode() in raw for sign in ".,'%" if sign != known)
        if not news and b" " not in raw and raw.isascii():
            return False
        codes = np.frombuffer(b"\0" + raw, np.uint8)
        digits = codes - ord("0") < 10
        if not news and raw.isascii() and not (digits[:-2] & (codes[1:-1] == ord(" ")) & digits[2:]).any():
            return False
        # Every digit becomes 1, but for a leading 0: no thousands begin with one.
        alike = digits[1:] & (digits[:-1] | (codes[1:] != ord("0")))
        shapes = (codes[1:] + alike * (ord("1") - codes[1:])).tobytes().split(b"\0")
        numbers = {shape: _parse(from_bytes(shape)) for shape in set(shapes)}

        def first(test: Callable[[Number], Any]) -> _Seen | None:
            chosen = [shape for shape, number in numbers.items() if number is not None and test(number)]
            return locate(map(shapes.index, chosen)) if chosen else None

        if faulty := [shape for shape, number in numbers.items() if number is None]:
            raise self.no_number(locate(map(shapes.index, faulty)))
        self.groups_known |= any(number.grouped for number in numbers.values() if number)
        for mark in set(OTHER_MARK) - set(self.doubts):
            if seen := first(lambda number: number.doubtful == mark):  # noqa: B023
                self.doubts[mark] = seen
        if self.decimal is None and (seen := first(lambda number: number.decimal)):
            self.proof, self.decimal = seen, (_parse(str(seen.cell)) or Number(0)).decimal
        if self.decimal and (seen := first(lambda number: number.decimal not in ("", self.decimal))):
            rival = f"decimal={self.decimal!r} was given"
            if self.proof is not None:
                place = self.table.where(self.proof.row, self.proof.column)
                rival = f"{text_of(self.proof.cell)!r} in {place} has a decimal {_MARK_NAMES[self.decimal]}"
            message = (
                f"{text_of(seen.cell)!r} has a decimal {_MARK_NAMES[OTHER_MARK[self.decimal]]}, but {rival}"
            )
            raise self.table.error(seen.row, seen.column, message, None if self.proof else "decimal")
        return True

    def no_number(self, seen: _Seen) -> InvalidFile:
        self.table.require_value(*seen)
        return self.table.error(seen.row, seen.column, f"{text_of(seen.cell)!r} is not a finite number")

    def settle(self) -> bool:
        """Decide the cells such as 1,234 by what the others have shown. False if all must be read again."""
        if self.again:
            self.again, self.readings = False, set()
            return False
        self.decimal = self.decimal or ("." if self.table.sheet.delimiter == "," else None)
        for mark, seen in sorted(self.doubts.items(), key=lambda item: item[1][:2]):
            # Among decimal points a lone 1,234 may still be a slip of the hand, and 1000 times too large.
            if mark != self.decimal and not self.groups_known:
                text = text_of(seen.cell)
                message = (
                    f"{text!r} is ambiguous: pass decimal={mark!r} if it means {text.replace(',', '.')}, "
                    f"or decimal={OTHER_MARK[mark]!r} if it means {text.replace(mark, '')}"
                )
                raise self.table.error(seen.row, seen.column, message, "decimal")
        settled, self.readings = self.readings <= {self.decimal}, set()
        return settled
