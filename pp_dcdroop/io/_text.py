"""A cell's text: its code page, and the forms in which names are compared.

A file without a byte-order mark is read as UTF-8, and bytes that are not UTF-8 stay in the text as
surrogates. So a code page matters only in the cells that are used, and what a cell should say can settle it.
"""

from __future__ import annotations

import re
import unicodedata
from contextlib import suppress
from typing import Any

LATIN_PAGES = ("cp1252", "cp1250", "cp1254")
_CODE_PAGES = (*LATIN_PAGES, *(f"cp{n}" for n in (1257, 1251, 1253, 1255, 1256, 874, 936, 932, 949, 950)))
_RAW_BYTE = re.compile("[\udc80-\udcff]")
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\0\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_GAP_IN_DIGITS = re.compile(r"(?<=\d)[\s_]+(?=\d)")
_WESTERN_LETTER = "[À-ÏÑ-ÖØ-Üß-ïñ-öø-üŠšŽžŒœ]"
# What another code page turns into under cp1252: rare signs, signs within words, runs of accents, lone ones.
_GARBLED = re.compile(
    rf"(?!{_WESTERN_LETTER})[^\0-\x7f\xa0°ºª²µ§€«»\u2013\u2014\u2018\u2019\u201c-\u201e]"
    rf"|[^\0-\x7f]{{3}}|(?<![A-Za-z])[^\0-\x7f]{{2}}(?![A-Za-z])|[^\W\d][ºª§€°][^\W\d]"
    rf"|(?<![^\W\d])(?![àéåØø]){_WESTERN_LETTER}(?![^\W\d])"
)


def readings(cell: Any) -> dict[str, str]:
    """The cell's text, trimmed, under each code page that it may be in; cp1252 comes first."""
    if cell is None:
        return {"utf-8": ""}
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    if not _RAW_BYTE.search(text):
        return {"utf-8": _tidy(text)}
    raw = to_bytes(text)
    # After edits in two programs, single letters in cp1252 may stand among letters in UTF-8.
    mended = _RAW_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)
    found = {"cp1252": _tidy(mended if looks_western(mended) else raw.decode("cp1252", "replace"))}
    for page in _CODE_PAGES[1:]:
        with suppress(UnicodeDecodeError):
            found[page] = _tidy(raw.decode(page))
    return found


def text_of(cell: Any) -> str:
    """The cell's likeliest text."""
    if isinstance(cell, str) and cell.isascii() and cell.isprintable():
        return " ".join(cell.split())
    return next(iter(readings(cell).values()))


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def from_bytes(raw: bytes | bytearray) -> str:
    return raw.decode("utf-8", "surrogateescape")


def looks_western(text: str) -> bool:
    """Whether text decoded as cp1252 could be a Western European name."""
    return not _GARBLED.search(text)


def fold(text: str) -> str:
    """A name without its letter case, spaces and underscores, but that "1 11" is not "11 1" or "111"."""
    text = _GAP_IN_DIGITS.sub("|", unicodedata.normalize("NFKC", text).casefold())
    return "".join(text.replace("_", "").split())


def word_key(text: str) -> str:
    """Only the letters and digits of a heading, without case and accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text).casefold()))


def _tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())
