"""The rows of a delimited text file or of a workbook's sheets, read as they are needed."""

from __future__ import annotations

import codecs
import csv
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from pp_dcdroop import _arguments
from pp_dcdroop.errors import DcDroopError
from pp_dcdroop.io._errors import InvalidFile

MAX_TEXT_BYTES = 2 * 10**9
MAX_UNPACKED_BYTES = 4 * 10**9
_MAX_LINE = 2**23
_DELIMITERS = ("\t", ";", ",", "|")
# Columns that are lined up with several spaces, or parted by single ones; a unit stays with its heading.
_SPACED = {"  ": re.compile(r"\s{2,}|\t"), " ": re.compile(r"\s+(?![\s\[(]|\d\d?:\d\d)")}
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class Row(NamedTuple):
    """A row's number from 1, as the user sees it, and its cells: text, numbers or dates; "" if empty."""

    number: int
    cells: list[Any]


Rows = Generator[Row, None, None]


class Layout(NamedTuple):
    """One way to read a file: a sheet of a workbook, or text with one delimiter."""

    rows: Callable[[], Rows]
    sheet: str | None = None
    delimiter: str | None = None


class UnclosedQuote(InvalidFile):
    """A cell begins with a quotation mark that nothing ends."""


class Uncalculated(str):
    """A formula whose value the workbook does not hold."""


class Percentage(str):
    """A number that a workbook shows as a percentage: the text is "50%" where it stores the `share` 0.5."""

    share: float


@contextmanager
def open_layouts(
    path: Path, sheet: str | int | None, encoding: str | None, max_bytes: int | None
) -> Iterator[list[Layout]]:
    """The ways in which the file may hold a table. Its kind is told by its content, not by its name."""
    if max_bytes is not None:
        _arguments.number("max_bytes", max_bytes, positive=True)
    size = path.stat().st_size
    if not path.is_file():
        raise InvalidFile(f"{path} is not a file")
    _require_size(path, "has", size, MAX_TEXT_BYTES if max_bytes is None else max_bytes)
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InvalidFile(f"{path} is an old .xls workbook or has a password: save it as plain .xlsx or .csv")
    if start.startswith(b"PK\x03\x04"):
        with ExitStack() as stack:
            yield _sheets(path, sheet, MAX_UNPACKED_BYTES if max_bytes is None else max_bytes, stack)
        return
    if sheet is not None:
        raise InvalidFile(f"{path} is a text file, which has no sheets: leave out sheet=", keyword="sheet")
    lines = partial(_lines, path, *_codec(start, encoding))
    yield [Layout(partial(_split, path, lines, mark), None, mark) for mark in (*_DELIMITERS, *_SPACED)]


def _require_size(path: Path, verb: str, size: int, limit: int) -> None:
    if size > limit:
        raise InvalidFile(
            f"{path} is too large: it {verb} {size:,} bytes, and the size limit is {limit:,}. "
            "Split it, or raise the limit with max_bytes=",
            keyword="max_bytes",
        )


def _codec(start: bytes, encoding: str | None) -> tuple[str, str]:
    """The encoding, and what to do with bytes that are not in it."""
    for mark, name in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return name, "surrogateescape" if name == "utf-8-sig" else "strict"
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            message = f"encoding={encoding!r} is not known; it is a name such as 'cp1250'"
            raise InvalidFile(message, keyword="encoding") from None
        return encoding, "strict"
    for zeros, name in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > max(len(start) / 4, 0.9 * start.count(0)):
            return name, "strict"
    return "utf-8", "surrogateescape"


def _lines(path: Path, encoding: str, errors: str) -> Generator[str, None, None]:
    with path.open(encoding=encoding, errors=errors) as file:
        try:
            for number, line in enumerate(iter(partial(file.readline, _MAX_LINE), ""), 1):
                if len(line) == _MAX_LINE:
                    raise InvalidFile(f"{path}, row {number}: no table has a row of {_MAX_LINE:,} characters")
                yield line.replace("\0", "").replace("\x1a", "")
        except UnicodeError as error:
            message = f"{path} is not in {encoding} ({error}): name its code page with encoding="
            raise InvalidFile(message, keyword="encoding") from None


def _split(path: Path, read: Callable[[], Generator[str, None, None]], delimiter: str) -> Rows:
    with closing(read()) as lines:
        for number, line in enumerate(lines, 1):
            if delimiter in _SPACED:
                yield Row(number, _SPACED[delimiter].split(line.strip()))
            elif '"' not in line:
                yield Row(number, line.rstrip("\n").split(delimiter))
            else:
                reader = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
                try:
                    cells = next(reader([line.rstrip("\n") + "\n"]))
                    # A quoted cell may go on in the next lines. Only a strict reading tells that from a
                    # stray quotation mark, which would swallow the rows below it.
                    if cells[-1].endswith("\n"):
                        cells = next(reader(chain([line], lines), strict=True))
                except csv.Error:
                    raise UnclosedQuote(f"{path}, row {number}: a quotation mark is never closed") from None
                yield Row(number, cells)


@contextmanager
def _as_workbook(path: Path) -> Iterator[None]:
    """Name the file in whatever a damaged workbook makes openpyxl raise."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            yield
    except DcDroopError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, RuntimeError, SyntaxError,
            TypeError, ValueError) as error:  # fmt: skip
        raise InvalidFile(f"{path} is damaged or is not an .xlsx workbook ({error})") from error


def _sheets(path: Path, wanted: str | int | None, limit: int, stack: ExitStack) -> list[Layout]:
    import openpyxl

    books: dict[bool, Any] = {}

    def book(values: bool) -> Any:
        if values not in books:
            file = stack.enter_context(path.open("rb"))
            books[values] = openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)
        return books[values]

    with _as_workbook(path):
        # zipfile never unpacks more than an entry declares, so the declared sizes are a true bound.
        with zipfile.ZipFile(path) as archive:
            _require_size(path, "unpacks to", sum(entry.file_size for entry in archive.infolist()), limit)
        sheets = book(True).worksheets
    if wanted is None:
        chosen = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    elif isinstance(wanted, str):
        chosen = [sheet for sheet in sheets if sheet.title.casefold().strip() == wanted.casefold().strip()]
    else:
        chosen = [sheet for position, sheet in enumerate(sheets) if position == wanted]
    if not chosen:
        titles = ", ".join(repr(sheet.title) for sheet in sheets)
        raise InvalidFile(f"{path} has no sheet={wanted!r}, only {titles}", keyword="sheet")
    return [Layout(partial(_sheet_rows, path, book, sheet.title), sheet.title) for sheet in chosen]


def _shown(cell: Any) -> Any:
    value = cell.value
    # A sign in quotes or after a backslash is mere text, and does not scale the number.
    if type(value) in (int, float) and "%" in (form := cell.number_format) and "%" in _LITERAL.sub("", form):
        shown = Percentage(f"{100 * value:g}%")
        shown.share = float(value)
        return shown
    return "" if value is None else value


def _sheet_rows(path: Path, book: Callable[[bool], Any], title: str) -> Rows:
    from openpyxl.cell.read_only import EMPTY_CELL

    def numbered(values: bool) -> Iterator[tuple[int, Any]]:
        sheet = book(values)[title]
        sheet.reset_dimensions()  # Many programs state the wrong size.
        return enumerate(sheet.iter_rows(), 1)

    rows, formulas = numbered(True), None
    while True:
        with _as_workbook(path):
            number, stored = next(((number, cells) for number, cells in rows if cells), (0, None))
            if stored is None:
                return
            cells = [_shown(cell) for cell in stored]
            # A formula that was never calculated looks like an empty cell.
            blank = [
                position
                for position, cell in enumerate(stored if "" in cells else ())
                if cell is not EMPTY_CELL and cell.value is None and cell.data_type == "n"
            ]
            if blank:
                formulas = formulas or numbered(False)
                written = next(row for at, row in formulas if at == number)
                for position in blank:
                    if written[position].data_type == "f":
                        cells[position] = Uncalculated(written[position].value)
        yield Row(number, cells)
