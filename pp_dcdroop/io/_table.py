"""The third stage of reading: the table among titles and notes, and errors that name a cell."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import islice, pairwise, takewhile, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.io._bytes import open_sheets
from pp_dcdroop.io._cells import Block, Row, Sheet, Spaced, Uncalculated, Unclosed
from pp_dcdroop.io._dates import stamp_kind
from pp_dcdroop.io._errors import InvalidFile, warn
from pp_dcdroop.io._numbers import is_number
from pp_dcdroop.io._text import fold, readings, text_of, word_key
from pp_dcdroop.io._units import is_unit, strip_brackets

_HEADER_WITHIN = 100
_CELLS_AT_ONCE = 2**15
_SUMMARY = re.compile(
    "(grand)?totals?|sum|summe|gesamt|totaal|totale|somme|suma|average|avg|mean|mittel(wert)?|(min|max)(imum)?"
)
_TIMES = re.compile(r"\d+([-./])\d\d?\1\d+|\d+:\d\d(:\d\d)?|\d+ hours")
_SHEET_ERROR = re.compile(r"#(REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|N/A|SPILL!|CALC!)")


class Likeness(NamedTuple):
    """How much a row looks like the header; the greatest wins."""

    certain: bool
    score: tuple[int, ...]


Judge = Callable[[list[Any], list[Any]], Likeness | None]
"""Takes the cells of a row, and those of the row that would be the first of its data."""


class Table:
    """A header, the units under it if there is such a row, the rows of data, and the notes around them."""

    def __init__(self, path: Path, sheet: Sheet, start: int, headed: bool = True) -> None:
        self.path, self.sheet, self.start, self.stop = path, sheet, start + headed, len(sheet.lines) + 1
        self.place = str(path) if sheet.title is None else f"{path}, sheet {sheet.title!r}"
        self._skipped: set[int] = set()
        top = list(islice(self.rows(), 3 if headed and not isinstance(sheet, Spaced) else _HEADER_WITHIN))
        if not top:
            raise InvalidFile(f"{self.place} has no rows under its header in row {start}")
        widest = max(len(row.cells) for row in top if row is top[0] or any(map(is_number, row.cells[2:4])))
        self.header = Row(start, sheet.cells(start) if headed else [""] * widest)
        if headed and len(top) > 1 and (joined := _two_rows(self.header.cells, top[0].cells)):
            del top[0]
            self.header, self.start = Row(start, joined), top[0].number
        if isinstance(sheet, Spaced) and self.header.cells[0].strip() in ("#", "%"):
            del self.header.cells[: len(self.header.cells) > widest]
        self.headings = [text_of(cell) for cell in self.header.cells]
        while headed and not self.headings[-1]:
            self.headings.pop()
        self.width = len(self.headings)
        self.units = [""] * self.width
        if headed and len(top) > 1 and _holds_units(top[0].cells):
            self.start = top[1].number
            self.units = self.fitted(top.pop(0)).cells
        self.first = self.fitted(top[0])
        self.notes = [(_note if headed else self._no_data)(row) for row in sheet.rows(range(1, start))]

    def rows(self, numbers: Sequence[int] | None = None) -> Iterator[Row]:
        """The rows of data as they stand in the file, but for comments."""
        for row in self.sheet.rows(range(self.start, self.stop) if numbers is None else numbers):
            if not _is_comment(row.cells) and row.number not in self._skipped:
                yield row

    def skip_repeated_headers(self) -> None:
        """Leave out the header where it comes again, as for each day, with the titles that it first had."""
        titles = {_TIMES.sub("", note) for note in self.notes}
        for number in [n for n in self.sheet.repeats(self.header.number) if n > self.first.number]:
            above = self.sheet.rows(range(number - 1, self.first.number, -1))
            titled = takewhile(lambda row: _TIMES.sub("", _note(row)) in titles, above)
            self._skipped |= {number, *(row.number for row in titled)}

    def blocks(self) -> Iterator[Block]:
        """The rows of data, nearly in order: the plain ones of a stretch come before the others."""
        size = max(16, _CELLS_AT_ONCE // self.width)
        edges = sorted({*range(self.start, self.stop, size), *self._skipped, *(n + 1 for n in self._skipped)})
        for start, stop in pairwise([*(edge for edge in edges if edge < self.stop), self.stop]):
            if start in self._skipped:
                continue
            numbers = np.arange(start, stop)
            if block := self.sheet.block(numbers, self.width):
                yield block
                numbers = np.delete(numbers, block.numbers - start)
            if rows := [self.fitted(row) for row in self.rows(numbers.tolist())]:
                yield self.block_of(rows)

    def block_of(self, rows: list[Row]) -> Block:
        cells = np.array([row.cells for row in rows], object).reshape(-1, self.width)
        return Block(np.array([row.number for row in rows], int), lambda columns: cells[:, columns])

    def fitted(self, row: Row) -> Row:
        """The row with a cell for each heading."""
        cells = row.cells
        if isinstance(cells[0], Unclosed):
            raise InvalidFile(f"{self.place}, row {row.number}: a quotation mark is never closed")
        for column in range(self.width, len(cells)):
            if text := text_of(cells[column]):
                commas = self.sheet.delimiter == ","
                hint = "; a decimal comma in a comma-separated file needs quotes" if commas else ""
                raise self.error(row.number, column, f"{text!r} stands beyond the last heading{hint}")
        if len(cells) < self.width and isinstance(self.sheet, Spaced):
            full, extents = self._ruler
            cells = self.sheet.placed(row, extents) or cells
            # Nothing can have moved up from columns of words, if the row ends in a number.
            words = [not is_number(cell) for other in full for cell in other.cells[len(cells) :]]
            if len(cells) < self.width and not (words and all(words) and is_number(cells[-1])):
                message = (
                    f"the row has {len(cells)} cells for {self.width} columns, and does not line up with "
                    "them: write - in each empty cell"
                )
                raise self.error(row.number, len(cells), message)
        return Row(row.number, cells[: self.width] + [""] * (self.width - len(cells)))

    @cached_property
    def _ruler(self) -> tuple[list[Row], Array]:
        """Some rows that have no empty cell, and from where to where they and the header fill each column."""
        assert isinstance(self.sheet, Spaced)
        rows = islice(self.rows(), 10 * _HEADER_WITHIN)
        full = [row for row in rows if len(row.cells) == self.width and any(map(is_number, row.cells))][:50]
        spans = np.array([self.sheet.spans(row) for row in [self.header] * any(self.headings) + full])
        return full, np.column_stack([spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)])

    def end_above_notes(self, keys: list[int], is_data: Callable[[list[Any]], bool]) -> None:
        """End the table above its totals and notes. `keys` are the columns that hold labels, not values.

        A row with values right under the data is data, so that a faulty last row is not lost.
        """
        tail = []
        for row in self.sheet.rows(range(self.stop - 1, self.first.number - 1, -1)):
            self.stop = row.number + 1
            padded = row.cells + [""] * (self.width - len(row.cells))
            if row.number == self.first.number or isinstance(padded[0], Unclosed):
                break
            # The few cells of a lined-up row of totals are not yet in their columns.
            totals = isinstance(self.sheet, Spaced) and len(row.cells) < self.width - 1 and 0 not in keys
            if is_data(padded) and not (totals and is_summary(padded[0])):
                break
            tail.append(row)
        for row in reversed(tail):
            values = any(is_number(cell) for column, cell in enumerate(row.cells) if column not in keys)
            if not values or _is_comment(row.cells) or any(map(is_summary, row.cells)):
                self.notes.append(self._no_data(row))
            elif row.number == self.stop:
                self.stop += 1
            else:
                warn(f"{self.place}, row {row.number}: {_note(row)!r} is taken for a note, and left out")

    def _no_data(self, row: Row) -> str:
        """A note's text. A row of data looks like one if its cells are parted in another way."""
        words = re.findall(r"[^\s,;|]+", note := _note(row))
        if len(words) >= self.width and is_number(words[-1]) and all(map(_is_value, words)):
            message = f"{note!r} does not fit the columns: part its cells as in the other rows, or remove it"
            raise self.error(row.number, 0, message)
        return note

    def column(self, heading: str, keyword: str) -> int:
        """The column that a keyword names."""
        for column, text in enumerate(self.headings):
            if fold(text) == fold(text_of(heading)):
                return column
        raise self.heading_error(
            0, f"no heading is {heading!r}: give {keyword}= one of {self.headings[:10]}", keyword
        )

    def where(self, row: int, column: int) -> str:
        """A cell as both a spreadsheet and a text editor would show it."""
        heading = self.headings[column] if column < self.width else ""
        return f"cell {_address(row, column)} (row {row}, column {repr(heading) if heading else column + 1})"

    def error(self, row: int, column: int, message: str, keyword: str | None = None) -> InvalidFile:
        heading = self.header.cells[column] if row == self.header.number and column < self.width else ""
        if "utf-8" not in readings(heading):
            message += ". The file is not UTF-8: if the heading looks wrong, name its code page with "
            message += "encoding="
        message = f"{self.place}, {self.where(row, column)}: {message}"
        return InvalidFile(message, _address(row, column), keyword)

    def heading_error(self, column: int, message: str, keyword: str | None = None) -> InvalidFile:
        return self.error(self.header.number, column, message, keyword)

    def require_value(self, row: int, column: int, cell: Any) -> None:
        """Refuse a cell that a spreadsheet could not work out."""
        if isinstance(cell, Uncalculated):
            message = (
                f"the formula {cell} has no stored value: open the workbook in a spreadsheet and save it"
            )
            raise self.error(row, column, message)
        if isinstance(cell, str) and _SHEET_ERROR.fullmatch(cell):
            raise self.error(row, column, f"it holds the spreadsheet error {cell}")


def is_summary(cell: Any) -> bool:
    """Whether the cell is a word such as "Total", alone or before a unit."""
    return bool(_SUMMARY.fullmatch(word_key(re.split(r"[(\[:]", text_of(cell))[0])))


def _address(row: int, column: int) -> str:
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{row}"


def _note(row: Row) -> str:
    return ", ".join(filter(None, map(text_of, row.cells)))


def _is_comment(cells: list[Any]) -> bool:
    """A bus may be called #1, but a row that has nothing else, or a space after the sign, is a comment."""
    if not (isinstance(cells[0], str) and cells[0].startswith(("#", "%"))) or _SHEET_ERROR.match(cells[0]):
        return False
    return (cells[0][1:2] in " #%" and cells[0] != "#" * len(cells[0])) or not any(map(text_of, cells[1:]))


def _is_value(cell: Any) -> bool:
    return is_number(cell) or stamp_kind(cell) is not None


def _holds_units(cells: list[Any]) -> bool:
    if any(map(_is_value, cells)):
        return False
    bare = [strip_brackets(text) for text in map(text_of, cells) if text]
    return any(map(is_unit, bare)) or set(bare) == {"-"}


def _two_rows(upper: list[Any], lower: list[Any]) -> list[str] | None:
    """The headings, if the lower row parts one that spans columns, as "P (kW)" and "Q (kvar)" part "Load"."""
    if not lower or text_of(lower[0]) or sum(cell != "" for cell in upper) < 2 or any(map(_is_value, lower)):
        return None
    pairs = list(zip_longest(map(text_of, upper), map(text_of, lower), fillvalue=""))
    joined, above = [], ""
    for heading, below in pairs:
        above = heading or (above if below else "")
        joined.append(f"{above} {below}".strip())
    return joined if any(below and not heading for heading, below in pairs) else None


def open_table(
    path: str | os.PathLike[str],
    judge: Judge,
    missing: tuple[str, str],
    *,
    headed: bool = True,
    sheet: str | int | None,
    encoding: str | None,
    max_bytes: int | None,
) -> Table:
    """The table at the row that `judge` finds most like its first, over all sheets or delimiters.

    `missing` is the message and the keyword for a file in which no row is like one.
    """
    file = Path(path).expanduser()
    best: tuple[Likeness, Sheet, int] | None = None
    rivals, failure = [], InvalidFile(f"{file} is empty")
    for way in open_sheets(file, sheet, encoding, max_bytes):
        sure = best is not None and best[0].certain and way.title is None
        if sure and best and isinstance(way, Spaced) and not _headings_merge(best[1], best[2]):
            break
        if found := _likeliest(way, judge, best[2] if best and sure else None):
            rivals += [way.title] * (found[0].certain and way.title is not None)
            if best is None or found[0] > best[0]:
                best = found[0], way, found[1]
        if way.lines and any(way.rows(range(1, len(way.lines) + 1))):
            failure = InvalidFile(f"{file}: {missing[0]}", keyword=missing[1])
    if best is None:
        raise failure
    if len(rivals) > 1:
        message = f"{file} has such a table on each of the sheets {rivals}: choose one with sheet="
        raise InvalidFile(message, keyword="sheet")
    _, way, number = best
    return Table(file, Spaced(way.lines, "  ") if _lined_up_with_tabs(way, number) else way, number, headed)


def _headings_merge(sheet: Sheet, header: int) -> bool:
    """Whether the rows have more cells than the header, because only single spaces part some headings."""
    rows = islice(sheet.rows(range(header, len(sheet.lines) + 1)), 20 * isinstance(sheet, Spaced))
    return any(len(row.cells) > len(sheet.cells(header)) and is_number(row.cells[-1]) for row in rows)


def _likeliest(sheet: Sheet, judge: Judge, rival: int | None) -> tuple[Likeness, int] | None:
    """The best header and its row. `rival` is the row of a certain one under another delimiter."""
    best = None
    rows = sheet.rows(range(1, len(sheet.lines) + 1))
    ahead = list(islice(rows, 3))
    for _ in range(_HEADER_WITHIN):
        ahead += islice(rows, 1)
        if not ahead:
            break
        number, cells = ahead.pop(0)
        if len(cells) < 2:
            continue
        below = [row.cells for row in ahead] + [[]] * 3
        if joined := _two_rows(cells, below[0]):
            cells, below = joined, below[1:]
        # One row between two headers tells of the table below, as a meter's number and its unit do.
        other = len(below[1]) > 1 and below[1] != cells and not any(map(_is_value, below[1]))
        like = judge(cells, [] if other and judge(*below[1:3]) else below[_holds_units(below[0])])
        if like is not None and (best is None or like > best[0]):
            best = like, number
        elif ((best and best[0].certain) or (rival and number > rival + 5)) and _has_figures(cells):
            break  # A second table further down must not make a title of this one.
    return best


def _has_figures(cells: list[Any]) -> bool:
    return sum(any(map(str.isdigit, str(cell))) for cell in cells[:50]) > 1


def _lined_up_with_tabs(sheet: Sheet, header: int) -> bool:
    """Whether cells are padded with as many tabs as it takes, so that counting them would shift the rows."""
    lines = [sheet.lines[at] for at in range(header - 1, min(header + _HEADER_WITHIN, len(sheet.lines)))]
    if sheet.delimiter != "\t" or not any("\t\t" in line.strip() for line in lines):
        return False
    headings, *rows = (line.split("\t") for line in lines)
    return any(
        cell.strip() and not heading.strip()
        for cells in rows
        if len(cells) != len(headings) and any(map(is_number, cells))
        for cell, heading in zip_longest(cells[1:], headings[1:], fillvalue="")
    )
