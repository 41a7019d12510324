"""A table's columns in one pass: numbers as an array, and text as its distinct cells.

The decimal mark is one for the whole table, and the table has to show it. Cells of one shape, which differ
in their digits alone, show the same, so only the shapes are examined one by one, and each tells what to
divide the digits of its cells by.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from fastnumbers import try_array

from pp_dcdroop._types import Array
from pp_dcdroop.io._cells import Block, Percentage
from pp_dcdroop.io._errors import InvalidFile
from pp_dcdroop.io._numbers import OTHER_MARK, Number, parse_number
from pp_dcdroop.io._packed import WIDEST, digits_of, distinct, unpacked
from pp_dcdroop.io._table import Table
from pp_dcdroop.io._text import from_bytes, text_of, to_bytes

_MARK_NAMES = {".": "point", ",": "comma"}
_TO_POINT = bytes.maketrans(b",", b".")
_PERCENT, _DOUBTFUL = 1, {"": 0, ".": 2, ",": 4}
# Up to 15 digits, and 10**22, are exact as a float, so that one division rounds as `float` does.
_SHORT = re.compile(r"(?!(?:\D*\d){16})([01\s.,'%()+\-\u2019\u2212\udca0]*)(?:[eE]([+-]?)([01]+) *)?")
_TENS = np.array([float(10**k) for k in range(23)] + [math.nan])


class Texts(NamedTuple):
    """A column's distinct cells, the position of the row in which each first stands, and which a row has."""

    cells: Sequence[Any]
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
    blocks: Iterable[Block] | None = None,
) -> Columns:
    """The columns `numbers` as finite numbers and the columns `texts`, of all rows or of some `blocks`."""
    if decimal not in (None, ".", ","):
        raise InvalidFile(f"decimal is '.' or ',', not {decimal!r}", keyword="decimal")
    reader, size, end = _Numbers(table, numbers, decimal), table.stop - table.start, 0
    rows, values = np.empty(size, np.int64), np.empty((size, len(numbers)))
    flags = np.zeros(values.shape, np.uint8)
    pieces: dict[int, list[Array]] = {column: [] for column in texts}
    for block in blocks or table.blocks():
        here, end = slice(end, end + len(block.numbers)), end + len(block.numbers)
        rows[here] = block.numbers
        for column, cells in pieces.items():
            cells.append(block.take([column])[:, 0])
        if values[here].size:
            reader.read(block, values[here].ravel(), flags[here].ravel())
    order = np.argsort(rows[:end], kind="stable") if (np.diff(rows[:end]) < 0).any() else slice(end)
    rows, values, flags = rows[order], values[order], flags[order]
    if thousands := reader.settle():
        np.rint(values * 1000, out=values, where=flags & thousands > 0)
    if "errors" in table.sheet.hides and len(gaps := np.argwhere(np.isnan(values))):
        message = "the workbook has errors, such as #DIV/0!, and this cell may be one: save it as .xlsx"
        raise table.error(rows[gaps[0, 0]], numbers[gaps[0, 1]], message)
    flags &= _PERCENT
    return Columns(rows, values, flags.view(bool), {c: _coded(pieces.pop(c), order) for c in list(pieces)})


def _coded(pieces: list[Array], order: Array | slice) -> Texts:
    if any(piece.dtype == object for piece in pieces):
        pieces = [piece if piece.dtype == object else np.array(unpacked(piece), object) for piece in pieces]
    cells = np.concatenate(pieces)[order]
    if cells.dtype == "S8" and _counts_up(cells):
        return Texts(range(int(cells[0]), int(cells[-1]) + 1), *[np.arange(len(cells))] * 2)
    first, codes = distinct(cells, min(len(cells), 2**16))
    return Texts(cells[first].tolist() if cells.dtype == object else unpacked(cells[first]), first, codes)


def _counts_up(cells: Array) -> bool:
    """Whether the cells number their rows, so that they need not become strings."""
    codes = cells.view(np.uint8).reshape(len(cells), -1)
    plain = cells[0] in (b"0", b"1") and ((codes - ord("0") < 10) | (codes == 0)).all()
    return bool(plain and (codes[1:, 0] > ord("0")).all() and (np.diff(digits_of(codes)) == 1).all())


class _Seen(NamedTuple):
    row: int
    column: int
    cell: Any


@lru_cache(maxsize=2**12)
def _meaning(shape: bytes) -> tuple[Number | None, float, int, float]:
    """A shape as a number; what to divide its digits by, or 0 if that is not enough; its flags; and the
    power of ten that parts the digits of its exponent from the others, with the exponent's sign."""
    text = from_bytes(shape)
    if (number := _parse(text)) is None or math.isnan(number.value):
        return number, math.nan, 0, 1.0
    flags = _PERCENT * ("%" in text) + _DOUBTFUL[number.doubtful]
    if not (short := _SHORT.fullmatch(text)):
        return number, 0.0, flags, 1.0
    decimals = sum(map(str.isdigit, short[1].partition(number.decimal or number.doubtful or "\0")[2]))
    power = float(f"{short[2]}1e{len(short[3])}") if short[3] else 1.0
    return number, math.copysign(10**decimals, number.value), flags, power


def _parse(text: str) -> Number | None:
    return parse_number(text.rstrip().removesuffix("%") if text.strip() != "%" else text)


class _Numbers:
    """Reads some columns, and keeps what their cells have shown of the decimal mark and of thousands."""

    def __init__(self, table: Table, columns: list[int], decimal: str | None) -> None:
        self.table, self.columns, self.decimal, self.groups_known = table, columns, decimal, bool(decimal)
        self.proof: _Seen | None = None
        self.doubts: dict[str, _Seen] = {}
        self.shapes: set[bytes] = set()

    def read(self, block: Block, values: Array, flags: Array) -> None:
        """Fill `values` and `flags`, row by row. A doubtful mark is taken for the decimal one."""
        given = cells = block.take(self.columns).ravel()
        written: Array | slice = slice(None)
        if cells.dtype == object:
            values[:] = [cell if type(cell) is float else math.inf for cell in cells.tolist()]
            written = np.flatnonzero(~np.isfinite(values))
            texts = [to_bytes(_brief(cell)) for cell in cells[written]]
            cells = np.array(texts, f"S{max(map(len, texts), default=0) // 8 * 8 + 8}")

        def seen(at: Any) -> _Seen:
            row, column = divmod(int(at), len(self.columns))
            cell = from_bytes(given[at]) if given.dtype != object else given[at]
            return _Seen(int(block.numbers[row]), self.columns[column], cell)

        if len(cells):
            codes = cells.view(np.uint8)
            digits = codes - ord("0") < 10
            # Every digit becomes 1, but for a leading 0: no thousands begin with one.
            alike = digits & (np.append(False, digits[:-1]) | (codes != ord("0")))
            shapes = (codes + alike * (ord("1") - codes)).view(cells.dtype)
            first, kind = distinct(shapes, 64)
            for at, shape in zip(first.tolist(), found := shapes[first].tolist(), strict=True):
                if shape not in self.shapes:
                    self.shapes.add(shape)
                    self._examine(_meaning(shape)[0], seen(at if given is cells else np.r_[written][at]))
            divisors, flag, powers = np.array([_meaning(shape)[1:] for shape in found]).T
            flags[written] = flag.astype(np.uint8).take(kind) if flag.any() else 0
            longest = max((len(s) for s, divisor in zip(found, divisors, strict=True) if divisor), default=0)
            values[written] = self._values(cells, kind, divisors, powers, longest)
        for at in np.r_[written] if given is not cells else ():
            if isinstance(given[at], Percentage):
                values[at], flags[at] = given[at].share / 0.01, _PERCENT
        if (endless := np.isinf(values)).any():
            self._examine(None, seen(endless.argmax()))

    def _values(self, cells: Array, kind: Array, divisors: Array, powers: Array, longest: int) -> Array:
        """`divisors` and `powers` are by `kind`, and `longest` is the longest cell that has a divisor."""
        values, codes = np.zeros(len(cells)), cells.view(np.uint8).reshape(len(cells), -1)
        left = (divisors == 0).take(kind) if not divisors.all() else np.zeros(len(cells), bool)
        quick = slice(None) if 2 * np.count_nonzero(left) < len(cells) else np.flatnonzero(~left)
        whole, kind = digits_of(codes[quick, :longest]), kind[quick]
        with np.errstate(divide="ignore", invalid="ignore"):
            if (powers == 1).all():
                values[quick] = whole / divisors.take(kind)
            else:
                power = powers.take(kind)
                mantissa = np.floor(whole / np.abs(power))
                shift = np.sign(power) * whole - mantissa * power - np.log10(abs(divisors)).round().take(kind)
                up, down = (_TENS.take(way.astype(int), mode="clip") for way in (shift, -shift))
                values[quick] = mantissa * up / down * np.sign(divisors).take(kind)
                left[quick] |= np.abs(shift) > 22
        long = np.flatnonzero(left)
        if len(long):
            codes, needless = codes.take(long, 0), f" '%{OTHER_MARK[self.decimal or '.']}".encode()
            if any(map(codes.tobytes().__contains__, b"," + needless)):
                codes[:, -1] = 1
                parts = codes.tobytes().translate(_TO_POINT, b"\0" + needless).split(b"\1")[:-1]
            else:
                parts = codes.view(cells.dtype).ravel().tolist()
            values[long] = try_array(parts, on_fail=math.nan)
            for at in long[np.isnan(values[long])]:
                values[at] = (_parse(from_bytes(cells[at])) or Number(math.inf)).value
        return values

    def _examine(self, number: Number | None, seen: _Seen) -> None:
        """Take in the first cell of a shape."""
        if number is None:
            self.table.require_value(*seen)
            raise self.table.error(seen.row, seen.column, f"{text_of(seen.cell)!r} is not a finite number")
        self.groups_known |= number.grouped
        if number.doubtful:
            self.doubts.setdefault(number.doubtful, seen)
        if number.decimal and self.decimal is None:
            self.proof, self.decimal = seen, number.decimal
        if self.decimal and number.decimal not in ("", self.decimal):
            rival = f"decimal={self.decimal!r} was given"
            if self.proof is not None:
                place = self.table.where(self.proof.row, self.proof.column)
                rival = f"{text_of(self.proof.cell)!r} in {place} has a decimal {_MARK_NAMES[self.decimal]}"
            message = f"{text_of(seen.cell)!r} has a decimal {_MARK_NAMES[number.decimal]}, but {rival}"
            raise self.table.error(seen.row, seen.column, message, None if self.proof else "decimal")

    def settle(self) -> int:
        """Decide the cells such as 1,234 by what the others have shown: the flag of those with thousands."""
        decimal = self.decimal or ("." if self.table.sheet.delimiter == "," else None)
        for mark, seen in self.doubts.items():
            # Among decimal points a lone 1,234 may still be a slip of the hand, and 1000 times too large.
            if mark != decimal and not self.groups_known:
                text = text_of(seen.cell)
                message = (
                    f"{text!r} is ambiguous: pass decimal={mark!r} if it means {text.replace(',', '.')}, "
                    f"or decimal={OTHER_MARK[mark]!r} if it means {text.replace(mark, '')}"
                )
                raise self.table.error(seen.row, seen.column, message, "decimal")
        return sum(_DOUBTFUL[mark] for mark in self.doubts if mark != decimal)


def _brief(cell: Any) -> str:
    """A cell's text, or if that is too long for an array of bytes, a shorter one that means the same."""
    text = "0" if isinstance(cell, Percentage) else str(cell).replace("\0", "")
    if len(text) >= WIDEST:
        text = text_of(text)
    if len(text) >= WIDEST:
        number = _parse(text) or Number(math.inf)
        text = f"{number.value:.17e}".replace(".", number.decimal or ".") + "%" * text.endswith("%")
    return text
