"""One number as people write it, and what it tells about the decimal mark."""

from __future__ import annotations

import math
import re
import unicodedata
from functools import lru_cache
from typing import Any, NamedTuple

from pp_dcdroop.io._text import text_of

_MISSING = re.compile(r"--?|[?\u2013\u2014]|nan|na|n/[ae]|n\.a\.|#n/a|#nv|null|none|", re.IGNORECASE)
OTHER_MARK = {".": ",", ",": "."}
_EITHER = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_FORMS = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[ '\u2019{other}])\d{{3}}(?:(?P=gap)\d{{3}})*)"
        rf"(?P<part>[{mark}]\d*)?(?(gap)|(?P<power>[eE][+-]?\d+)?)",
        re.ASCII,
    )
    for mark, other in OTHER_MARK.items()
}


class Number(NamedTuple):
    """A cell's value, and what it tells about the marks."""

    value: float
    decimal: str = ""
    """The decimal mark that the cell proves."""
    grouped: bool = False
    """Whether it also proves that the other mark parts thousands."""
    doubtful: str = ""
    """The mark of a cell such as 1,234. `value` takes it for the decimal mark."""


@lru_cache(maxsize=2**14)
def parse_number(cell: str) -> Number | None:
    """None for text that is no number; NaN for the usual ways to say that a value is missing."""
    text = re.sub(r"(?<=\d)(\]?;|\])$", "", text_of(cell))  # So ends a row of a MATLAB matrix.
    if _MISSING.fullmatch(text):
        return Number(math.nan)
    if any(unicodedata.category(character) == "No" for character in text):
        return None  # A footnote's ² would become a digit.
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    negative = re.fullmatch(r"-\s*(.*)|\((.*)\)|(.*)-", text)
    sign, text = (-1.0, "".join(negative.groups(""))) if negative else (1.0, text.removeprefix("+"))
    if either := _EITHER.fullmatch(text):
        return Number(sign * float(text.replace(",", ".")), doubtful=either[1])
    for mark, form in _FORMS.items():
        if (match := form.fullmatch(text)) and (match["whole"] or len(match["part"] or "") > 1):
            digits = re.sub(r"\D", "", match["whole"]) + (match["part"] or "").replace(",", ".")
            value, grouped = sign * float(digits + (match["power"] or "")), match["gap"] == OTHER_MARK[mark]
            return Number(value, mark if grouped or match["part"] else "", grouped)
    return None


def is_number(cell: Any) -> bool:
    number = parse_number(str(cell))
    return number is not None and not math.isnan(number.value)
