"""Tables to a workbook. Every cell is written by its type, so that text never becomes a formula or a link."""

from __future__ import annotations

import datetime as dt
import errno
import math
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop.errors import InvalidNet, Problem

MAX_ROWS = 1_048_576
MAX_COLUMNS = 16_384
_MAX_TEXT = 32_767
_MAX_SHEET_NAME = 31
_EXACT_INTEGERS = 10**15


def write_excel(path: str | os.PathLike[str], sheets: Mapping[str, pd.DataFrame]) -> None:
    """Write each table, with its index, to a sheet. An existing file is replaced only by a whole new one.

    Raises:
        InvalidNet: The name does not end in .xlsx, there is no table, or one does not fit on a sheet.
        OSError: The file is read-only, or the disk is full.
    """
    target = Path(path).expanduser().resolve()
    if Path(path).suffix.lower() != ".xlsx":
        raise bad_argument(
            "path", f"the name of a workbook ends in .xlsx, which {os.fspath(path)!r} does not"
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {os.fspath(path)}: there is no folder {target.parent}")
    if not sheets:
        raise bad_argument("results", "there is no table to write")
    frames = [table.to_frame() if isinstance(table, pd.Series) else table for table in sheets.values()]
    for name, frame in zip(sheets, frames, strict=True):
        require_fit(name, len(frame) + _header_rows(frame), frame.shape[1] + frame.index.nlevels)
    _require_replaceable(target)

    with tempfile.TemporaryDirectory(prefix=".xlsx-", dir=target.parent) as scratch:
        draft = Path(scratch, "draft.xlsx")
        try:
            _write_draft(draft, dict(zip(sheet_names(sheets), frames, strict=True)))
        except OSError as error:
            raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
        if target.exists():
            _take_over_rights(target, draft)
        os.replace(draft, target)


def _require_replaceable(target: Path) -> None:
    """Replacing asks only for rights to the folder, and the superuser may write anything."""
    if not target.exists():
        return
    if not target.is_file():
        raise OSError(errno.EISDIR if target.is_dir() else errno.EINVAL, "Not an ordinary file", str(target))
    if not (target.stat().st_mode & stat.S_IWUSR and os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "The workbook is read-only", str(target))


def _take_over_rights(old: Path, new: Path) -> None:
    status = old.stat()
    for owner in ((-1, status.st_gid), (status.st_uid, -1)) if hasattr(os, "chown") else ():
        with suppress(OSError):  # only the superuser may give a file away
            os.chown(new, *owner)
    shutil.copymode(old, new)


def _write_draft(draft: Path, frames: Mapping[str, pd.DataFrame]) -> None:
    import xlsxwriter

    options = {"constant_memory": True, "tmpdir": str(draft.parent), "use_zip64": True}
    try:
        with xlsxwriter.Workbook(draft, options) as book:
            for name, frame in frames.items():
                _Sheet(book, name).write(frame)
    except xlsxwriter.exceptions.FileCreateError as wrapped:
        raise wrapped.args[0] from None
    with draft.open("r+b") as file:
        os.fsync(file.fileno())  # some file systems tell only now that they are full


def require_fit(name: str, rows: int, columns: int) -> None:
    """Refuse a table that no sheet can hold."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        text = (
            f"the table needs {rows:,} rows and {columns:,} columns, but a sheet holds {MAX_ROWS:,} and "
            f"{MAX_COLUMNS:,}: write a part or a summary of it, or use DataFrame.to_csv"
        )
        raise InvalidNet(Problem(name, None, None, text))


def sheet_names(wanted: Iterable[object]) -> list[str]:
    """The nearest names that Excel accepts: short, distinct in any letter case, and without []:*?/\\."""
    names, taken = [], {"history"}  # Excel keeps this name for itself.
    for wish in wanted:
        stem = re.sub(r"[\[\]:*?/\\\x00-\x1f]", "_", str(wish))
        name, count = stem[:_MAX_SHEET_NAME].strip("' ") or "Sheet", 1
        stem = name
        while name.lower() in taken:
            count += 1
            name = f"{stem[: _MAX_SHEET_NAME - len(str(count)) - 1]}~{count}"
        taken.add(name.lower())
        names.append(name)
    return names


def _header_rows(frame: pd.DataFrame) -> int:
    """As pandas lays them out: under several levels of columns, the index's names get their own row."""
    return 1 if frame.columns.nlevels == 1 else frame.columns.nlevels + 1


class _Sheet:
    def __init__(self, book: Any, name: str) -> None:
        self.name, self.sheet = name, book.add_worksheet(name)
        self.bold = book.add_format({"bold": True})
        self.date = book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})

    def write(self, frame: pd.DataFrame) -> None:
        top, left = _header_rows(frame), frame.index.nlevels
        rows: list[list[Any]] = [[*frame.index.names, *frame.columns]]
        if top > 1:
            rows = [
                [*[None] * (left - 1), name, *frame.columns.get_level_values(level)]
                for level, name in enumerate(frame.columns.names)
            ] + [list(frame.index.names)]
        for row, labels in enumerate(rows):
            for column, label in enumerate(labels):
                self._cell(row, column, label, self.bold)

        columns = [frame.index.get_level_values(level) for level in range(left)]
        columns += [frame.iloc[:, position].array for position in range(frame.shape[1])]
        for column, values in enumerate(columns):
            texts = [labels[column] for labels in rows if column < len(labels)]
            texts += [value for value in values[:50] if not isinstance(value, float)]
            self.sheet.set_column(column, column, min(max(10, *(len(str(t)) for t in texts)) + 2, 60))
        self.sheet.freeze_panes(top, left)
        for row, cells in enumerate(zip(*columns, strict=True), top):
            for column, value in enumerate(cells):
                self._cell(row, column, value)

    def _cell(self, row: int, column: int, value: Any, style: Any = None) -> None:
        if isinstance(value, float) and math.isfinite(value):
            self.sheet.write_number(row, column, value, style)
        elif pd.api.types.is_scalar(value) and pd.isna(value):
            return
        elif isinstance(value, bool | np.bool_):
            self.sheet.write_boolean(row, column, bool(value), style)
        elif isinstance(value, Real) and not isinstance(value, np.timedelta64) and _is_exact(value):
            self.sheet.write_number(row, column, float(value), style)
        elif isinstance(value, dt.date) and getattr(value, "tzinfo", None) is None and value.year > 1900:
            self.sheet.write_datetime(row, column, value, self.date)
        else:
            # Also times with a zone: Excel has none, and without it the clock change is ambiguous.
            self._text(row, column, str(value), style)

    def _text(self, row: int, column: int, text: str, style: Any) -> None:
        if len(text) > _MAX_TEXT:
            fault = (
                f"row {row + 1}, column {column + 1}: a text of {len(text):,} "
                f"characters does not fit in a cell, which holds {_MAX_TEXT:,}"
            )
            raise InvalidNet(Problem(self.name, None, None, fault))
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would take this for its own markup and write it unescaped.
            self.sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:])
        else:
            self.sheet.write_string(row, column, text, style)


def _is_exact(value: Any) -> bool:
    """Whether a cell can hold the number: Excel has no infinity, and keeps 15 digits of an integer."""
    return abs(int(value)) < _EXACT_INTEGERS if isinstance(value, int | np.integer) else math.isfinite(value)
