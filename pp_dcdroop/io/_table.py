"""The table within a file: its header among titles and notes, its rows, and errors that name a cell."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from pp_dcdroop.io._errors import InvalidFile
from pp_dcdroop.io._sources import Layout, Row, Rows, Uncalculated, open_layouts
from pp_dcdroop.io._text import readings, text_of, word_key
from pp_dcdroop.io._units import is_unit, strip_brackets

_HEADER_WITHIN = 100
_TOTALS = {"total", "totals", "grandtotal", "sum", "summe", "gesamt", "totaal", "totale", "somme", "suma"}


class Likeness(NamedTuple):
    """How much a row looks like the header; the greatest wins."""

    certain: bool
    score: tuple[int, ...]


Judge = Callable[[list[Any]], Likeness | None]


class Table:
    """A header, the units under it if there is such a row, and the rows of data, to be read once."""

    def __init__(self, path: Path, layout: Layout, header: Row, rows: Iterator[Row]) -> None:
        self.place = str(path) if layout.sheet is None else f"{path}, sheet {layout.sheet!r}"
        self.delimiter, self.header = layout.delimiter, header
        self.headings = [text_of(cell) for cell in header.cells]
        while not self.headings[-1]:
            self.headings.pop()
        self.width = len(self.headings)
        self.units = Row(header.number, [""] * self.width)
        first = next(rows, None)
        if first is not None and _holds_units(first.cells):
            self.units, first = self._fitted(first), next(rows, None)
        if first is None:
            raise InvalidFile(f"{self.place} has no rows under its header in row {header.number}")
        self.first = self._fitted(first)
        self._rest = rows

    def rows(self, keys: list[int]) -> Iterator[Row]:
        """The rows, as wide as the header, but for a last row of totals. Data fills the `keys` columns."""
        last = self.first
        for row in self._rest:
            yield last
            last = self._fitted(row)
        words = [word_key(text_of(cell)) for cell in last.cells]
        is_data = all(words[key] and words[key] not in _TOTALS for key in keys) or (
            len(keys) > 1 and all(words[key] for key in keys)
        )
        if is_data or last is self.first or not _TOTALS.intersection(words):
            yield last

    def _fitted(self, row: Row) -> Row:
        for column in range(self.width, len(row.cells)):
            if text := text_of(row.cells[column]):
                hint = "; a decimal comma in a comma-separated file needs quotes" * (self.delimiter == ",")
                raise self.error(row.number, column, f"{text!r} stands beyond the last heading{hint}")
        del row.cells[self.width :]
        row.cells.extend([""] * (self.width - len(row.cells)))
        return row

    def where(self, row: int, column: int) -> str:
        """A cell as both a spreadsheet and a text editor would show it."""
        heading = self.headings[column] if column < self.width else ""
        return f"cell {_address(row, column)} (row {row}, column {repr(heading) if heading else column + 1})"

    def error(self, row: int, column: int, message: str, keyword: str | None = None) -> InvalidFile:
        return InvalidFile(
            f"{self.place}, {self.where(row, column)}: {message}", _address(row, column), keyword
        )

    def heading_error(self, column: int, message: str, keyword: str | None = None) -> InvalidFile:
        if "utf-8" not in readings(self.header.cells[column]):
            message += (
                ". The file is not UTF-8: if the heading looks wrong, name its code page with encoding="
            )
        return self.error(self.header.number, column, message, keyword)

    def require_value(self, row: int, column: int, cell: Any) -> None:
        """Refuse a cell that a spreadsheet could not work out."""
        if isinstance(cell, Uncalculated):
            message = (
                f"the formula {cell} has no stored value: open the workbook in a spreadsheet and save it"
            )
            raise self.error(row, column, message)
        if cell in ("#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#N/A"):
            raise self.error(row, column, f"it holds the spreadsheet error {cell}")


def _address(row: int, column: int) -> str:
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{row}"


def _holds_units(cells: list[Any]) -> bool:
    texts = [text for text in map(text_of, cells) if text]
    has_number = any(character.isdigit() for text in texts for character in text)
    return not has_number and any(is_unit(strip_brackets(text)) for text in texts)


def _filled(rows: Rows) -> Iterator[Row]:
    """Without empty rows, and without the fence around a table that was copied from Markdown."""
    for row in rows:
        first = next((text for cell in row.cells if cell != "" and (text := text_of(cell))), "")
        if first and not first.startswith("```"):
            yield row


@contextmanager
def open_table(
    path: str | os.PathLike[str],
    judge: Judge,
    missing: tuple[str, str],
    *,
    sheet: str | int | None,
    encoding: str | None,
    max_bytes: int | None,
) -> Iterator[Table]:
    """The table under the row that `judge` finds most like a header, over all sheets or delimiters.

    `missing` is the message and the keyword for a file in which no row is like one.
    """
    file = Path(path).expanduser()
    with open_layouts(file, sheet, encoding, max_bytes) as layouts:
        found: list[tuple[Likeness, int, Layout]] = []
        empty = True
        for layout in layouts:
            if found and layout.delimiter in (" ", "  ") and any(like.certain for like, _, _ in found):
                break
            with closing(layout.rows()) as rows:
                best: tuple[Likeness, int, Layout] | None = None
                for row in islice(_filled(rows), _HEADER_WITHIN):
                    empty, like = False, judge(row.cells)
                    if like is not None and (best is None or like > best[0]):
                        best = like, row.number, layout
                found += [best] if best else []
        if empty:
            raise InvalidFile(f"{file} is empty")
        if not found:
            raise InvalidFile(f"{file}: {missing[0]}", keyword=missing[1])
        _, number, layout = max(found, key=lambda entry: entry[0])
        rivals = [other.sheet for like, _, other in found if like.certain and other.sheet is not None]
        if len(rivals) > 1:
            message = f"{file} has such a table on each of the sheets {rivals}: choose one with sheet="
            raise InvalidFile(message, keyword="sheet")
        with closing(layout.rows()) as rows:
            below = (row for row in _filled(rows) if row.number >= number)
            yield Table(file, layout, next(below), below)
