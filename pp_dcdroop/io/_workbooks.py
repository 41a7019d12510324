"""The sheets of a workbook. calamine reads the cells; we add the three things that it does not tell.

It gives an empty cell for an error such as #DIV/0! and for a formula that was never calculated, and 0.5 for
a cell that shows 50%. In an .xlsx file these are looked up. In the others we only learn that there may be
some, and the readers refuse what could then be misread.
"""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from html import unescape
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

from pp_dcdroop.errors import DcDroopError
from pp_dcdroop.io._cells import Percentage, Sheet, Uncalculated
from pp_dcdroop.io._errors import InvalidFile

_LITERAL = re.compile(r'"[^"]*"|[\\_*].')
_FILLED = re.compile(rb"""\sr=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")
_CELL = re.compile(rb"<(?:\w+:)?c(\s[^>]*)(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_ATTRIBUTE = re.compile(rb"""\s([rst])=["'](\w+)""")
_PART = re.compile(rb"<(?:\w+:)?([fv])\b[^>]*>([^<]*)")
# The records BOOLERR and FORMULA of an .xls file, where their value is an error.
_XLS_ERROR = re.compile(rb"\x05\x02\x08\x00.{7}\x01|\x06\x00.{8}\x02\x00.\x00\x00\x00\xff\xff", re.DOTALL)
_SPARE_CELLS = 3 * 10**7


@contextmanager
def as_workbook(path: Path) -> Iterator[None]:
    """Name the file in whatever a damaged workbook makes a library raise."""
    try:
        yield
    except (DcDroopError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # A panic in calamine is no Exception.
        message = f"{path} is damaged, has a password, or is not an .xlsx, .xls or .ods workbook ({error})"
        raise InvalidFile(message) from error


def workbook_sheets(path: Path, wanted: str | int | None) -> Iterator[Sheet]:
    """The wanted sheet, or all that are visible."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with as_workbook(path), path.open("rb") as file:
        zipped = file.peek(2).startswith(b"PK")
        book = CalamineWorkbook.from_filelike(file)
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is None:
        chosen = [sheet for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    elif isinstance(wanted, str):
        chosen = [sheet for sheet in sheets if sheet.name.casefold().strip() == wanted.casefold().strip()]
    else:
        chosen = [sheet for position, sheet in enumerate(sheets) if position == wanted]
    if not chosen:
        titles = ", ".join(repr(sheet.name) for sheet in sheets)
        raise InvalidFile(f"{path} has no sheet {wanted!r}; sheet= is one of {titles}", keyword="sheet")
    for title in (sheet.name for sheet in chosen):
        with as_workbook(path):
            special, hides = _untold(path, zipped, title)
            rows: list[list[Any]] = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for (row, column), cell in special.items():
                rows += [[] for _ in range(row - len(rows))]
                rows[row - 1] += [""] * (column - len(rows[row - 1]))
                rows[row - 1][column - 1] = cell
        yield Sheet(rows, title, hides)


def _untold(path: Path, zipped: bool, title: str) -> tuple[dict[tuple[int, int], str], list[str]]:
    """The sheet's special cells by row and column from 1, and the kinds that it may have besides."""
    if not zipped:
        return {}, ["percent", *["errors"] * bool(_XLS_ERROR.search(path.read_bytes()))]
    with zipfile.ZipFile(path) as archive:
        if "content.xml" in archive.namelist():
            content = archive.read("content.xml")
            signs = {
                "errors": rb'value-type="error"|<text:p>(#[A-Z/0]{3}|Err:)',
                "percent": rb'="percentage"',
            }
            return {}, [kind for kind, sign in signs.items() if re.search(sign, content)]
        parts = {name.lower().replace("\\", "/"): name for name in archive.namelist()}

        def elements(part: str, tag: str) -> list[ElementTree.Element]:
            return ElementTree.fromstring(archive.read(parts[part])).findall(tag)

        sheet = next(s for s in elements("xl/workbook.xml", ".//{*}sheet") if s.get("name") == title)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        target = elements("xl/_rels/workbook.xml.rels", f"*[@Id='{link}']")[0].attrib["Target"].lower()
        percent = []
        if (styles := "xl/styles.xml") in parts:
            # A sign in quotes or after a backslash is mere text, and does not scale the number.
            forms = {"9": "%", "10": "%"}
            forms |= {f.attrib["numFmtId"]: f.attrib["formatCode"] for f in elements(styles, "{*}numFmts/*")}
            used = (forms.get(style.get("numFmtId", ""), "") for style in elements(styles, "{*}cellXfs/*"))
            percent = [b"%d" % k for k, form in enumerate(used) if "%" in _LITERAL.sub("", form)]
        with archive.open(parts["xl/" + target.lstrip("/").removeprefix("xl/")]) as xml:
            return _scan(xml, percent, f"{path}, sheet {title!r}")


def _scan(xml: IO[bytes], percent: list[bytes], place: str) -> tuple[dict[tuple[int, int], str], list[str]]:
    from openpyxl.utils import coordinate_to_tuple

    hint = re.compile(rb"""t=["']e["']|[<:]f[ >/]|s=["'](?:%s)["']""" % b"|".join(percent))
    special, hides, filled, right, bottom, text = {}, [], 0, b"A", 1, b""
    while more := xml.read(2**22):
        whole, _, text = (text + more).rpartition(b"row>")
        if places := _FILLED.findall(whole):
            letters, digits = map(set, zip(*places, strict=True))
            right = max(right, *letters, key=lambda name: (len(name), name))
            filled, bottom = filled + len(places), max(bottom, *map(int, digits))
        for head, body in _CELL.findall(whole) if hint.search(whole) else ():
            cell, parts = dict(_ATTRIBUTE.findall(head)), dict(_PART.findall(body))
            kind, value = cell.get(b"t", b"n"), parts.get(b"v", b"").decode()
            if kind == b"n" and not value and b"f" in parts:
                value = Uncalculated("=" + unescape(parts[b"f"].decode()))
            elif kind == b"n" and value and cell.get(b"s", b"0") in percent:
                share = float(value)
                value = Percentage(f"{100 * share:g}%")
                value.share = share
            elif kind != b"e":
                continue
            if b"r" in cell:
                special[coordinate_to_tuple(cell[b"r"].decode())] = value
            else:
                hides = ["errors", "percent"]
    # calamine keeps the whole rectangle, and ends the process if that does not fit into memory.
    corner = f"{right.decode()}{bottom}"
    if bottom * coordinate_to_tuple(corner)[1] > _SPARE_CELLS + 10 * filled:
        message = f"{place} reaches to {corner}, but is nearly empty: clear the stray cells, or pass sheet="
        raise InvalidFile(message, keyword="sheet")
    return special, hides
