"""The table within a file: its header among titles and notes, its rows, and errors that name a cell."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from pp_dcdroop.io._errors import InvalidFile
from pp_dcdroop.io._sources import Layout, Row, Rows, Uncalculated, UnclosedQuote, open_layouts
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
        seen: set[Any] = set()
        for row in self._rest:
            seen.update(last.cells[key] for key in keys)
            yield last
            last = self._fitted(row)
        words = [word_key(text_of(cell)) for cell in last.cells]
        labelled = words[keys[0]] in _TOTALS and last.cells[keys[0]] not in seen
        beside = _TOTALS.intersection(words) and not all(words[key] for key in keys)
        if last is self.first or not (labelled or beside):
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
    bare = [strip_brackets(text) for text in texts]
    return not has_number and (any(map(is_unit, bare)) or set(bare) == {"-"})


def _holds_data(cells: list[Any]) -> bool:
    return sum(any(map(str.isdigit, str(cell))) for cell in cells) > 1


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
        layout, number = _find_header(file, layouts, judge, missing)
        with closing(layout.rows()) as rows:
            below = (row for row in _filled(rows) if row.number >= number)
            yield Table(file, layout, next(below), below)


def _find_header(
    file: Path, layouts: list[Layout], judge: Judge, missing: tuple[str, str]
) -> tuple[Layout, int]:
    """The layout and the number of the row."""
    best: dict[Layout, tuple[Likeness, int]] = {}
    failure = InvalidFile(f"{file} is empty")
    for layout in layouts:
        if layout.delimiter in (" ", "  ") and any(like.certain for like, _ in best.values()):
            break
        try:
            with closing(layout.rows()) as rows:
                for row in islice(_filled(rows), _HEADER_WITHIN):
                    failure, like = InvalidFile(f"{file}: {missing[0]}", keyword=missing[1]), judge(row.cells)
                    if like is not None and (layout not in best or like > best[layout][0]):
                        best[layout] = like, row.number
                    elif layout in best and best[layout][0].certain and _holds_data(row.cells):
                        break  # A second table further down must not make a title of this one.
        except UnclosedQuote:
            continue  # It may be closed under the right delimiter; if not, reading the table will tell.
    if not best:
        raise failure
    rivals = [layout.sheet for layout, (like, _) in best.items() if like.certain and layout.sheet is not None]
    if len(rivals) > 1:
        message = f"{file} has such a table on each of the sheets {rivals}: choose one with sheet="
        raise InvalidFile(message, keyword="sheet")
    layout = max(best, key=lambda layout: best[layout][0])
    return layout, best[layout][1]
