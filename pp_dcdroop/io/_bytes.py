"""The first stage of reading: a file's size, kind and encoding. The content tells the kind, not the name."""

from __future__ import annotations

import codecs
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pp_dcdroop import _arguments
from pp_dcdroop.io._cells import Sheet, text_sheets
from pp_dcdroop.io._errors import InvalidFile
from pp_dcdroop.io._packed import Lines
from pp_dcdroop.io._text import to_bytes
from pp_dcdroop.io._workbooks import as_workbook, workbook_sheets

_MAX_FILE_BYTES = 2 * 10**9
_MAX_UNPACKED_BYTES = 4 * 10**9
_MAX_LINE = 2**23
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What a line of a grid model begins with, and the function of pandapower that reads it.
_GRID_MODELS = (
    (rb"mpc\.\w+ *=|function +\w+ *= *case|MATLAB \d", "MATPOWER", "converter.matpower.from_mpc"),
    (rb"ppc\[.\w+.\] *=", "PYPOWER", "converter.pypower.from_ppc"),
    (rb"(<\?xml[^>]*>)?<rdf:RDF", "CIM", "converter.cim.cim2pp.from_cim.from_cim"),
    (rb"(?i:new +(object=)?(circuit|line|linecode|load)\.)", "OpenDSS", "converter.opendss.from_opendss"),
    (rb"##(C \d{4}\.|[NL]\s*$)", "UCTE", "converter.ucte.from_ucte"),
    (rb"\$\$(General|Elm\w+);", "PowerFactory", "converter.powerfactory.from_pfd, from within PowerFactory"),
    (rb"0 */ *(?i:end of)|0, *[\d.]+, *3\d,.*/", "PSS/E", "converter.pypowsybl, which needs pypowsybl"),
    (rb'\{?\s*"_module": *"pandapower', "pandapower", "from_json"),
)


def open_sheets(
    path: Path, sheet: str | int | None, encoding: str | None, max_bytes: int | None
) -> Iterator[Sheet]:
    """The ways in which the file may hold a table: its sheets, or its text under each delimiter."""
    if max_bytes is not None:
        _arguments.number("max_bytes", max_bytes, positive=True)
    size = path.stat().st_size
    if not path.is_file():
        raise InvalidFile(f"{path} is not a file")
    _require_size(path, "has", size, max_bytes or _MAX_FILE_BYTES)
    with path.open("rb") as file:
        start = file.read(2**13)
    if start.startswith(b"PK\x03\x04"):
        # zipfile never unpacks more than an entry declares, so the declared sizes are a true bound.
        with as_workbook(path), zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            _require_size(path, "unpacks to", size, max_bytes or _MAX_UNPACKED_BYTES)
            for name in [name for name in archive.namelist() if name.endswith(".xml")][:1]:
                _refuse_grid_model(path, archive.open(name).read(2**13))
    if start.startswith(_WORKBOOK_STARTS):
        return workbook_sheets(path, sheet)
    _refuse_grid_model(path, start)
    if sheet is not None:
        raise InvalidFile(f"{path} is a text file, which has no sheets: leave out sheet=", keyword="sheet")
    return text_sheets(*_lines(path, *_codec(start, encoding)))


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _WORKBOOK_STARTS


def _require_size(path: Path, verb: str, size: int, limit: int) -> None:
    if size > limit:
        raise InvalidFile(
            f"{path} is too large: it {verb} {size:,} bytes, and the size limit is {limit:,}. "
            "Split it, or raise the limit with max_bytes=",
            keyword="max_bytes",
        )


def _refuse_grid_model(path: Path, start: bytes) -> None:
    start = b"\n" + start.removeprefix(codecs.BOM_UTF8)
    for sign, name, reader in _GRID_MODELS:
        if re.search(rb"\n[ \t]*(?:" + sign + b")", start, re.MULTILINE):
            raise InvalidFile(f"{path} is a {name} model, not a table: read it with pandapower.{reader}")
    if opening := re.search(rb"\n[ \t]*\w+ *= *\[[ \t]*\d", start):
        row = start.count(b"\n", 0, opening.end())
        raise InvalidFile(f"{path}, row {row}: a matrix begins within this row: break the line after its [")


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


def _lines(path: Path, encoding: str, errors: str) -> tuple[Lines, list[int]]:
    """The lines, and those that have an odd number of quotation marks."""
    whole, bounds, open_quotes, count = bytearray(), [np.zeros(1, int)], [], 0
    with path.open(encoding=encoding, errors=errors) as file:
        try:
            while text := file.read(2**18):
                text += file.readline(_MAX_LINE)
                if len(text) - text.rfind("\n") > _MAX_LINE:
                    row = count + text.count("\n") + 1
                    raise InvalidFile(f"{path}, row {row}: no table has a row of {_MAX_LINE:,} characters")
                for junk in filter(text.__contains__, "\0\x1a"):
                    text = text.replace(junk, "")
                raw = to_bytes(text if text.endswith("\n") else text + "\n")
                codes = np.frombuffer(raw, np.uint8)
                ends = np.flatnonzero(codes == ord("\n")) + 1
                if b'"' in raw:
                    quotes = np.add.reduceat(codes == ord('"'), np.append(0, ends[:-1]), dtype=np.uint8)
                    open_quotes += (count + np.flatnonzero(quotes % 2)).tolist()
                bounds.append(len(whole) + ends)
                whole += raw
                count += len(ends)
        except UnicodeError as error:
            message = f"{path} is not in {encoding} ({error}): name its code page with encoding="
            raise InvalidFile(message, keyword="encoding") from None
    return Lines(whole, np.concatenate(bounds)), open_quotes
