"""Units, and how headings state them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

from pp_dcdroop._types import Array
from pp_dcdroop.io._text import readings


class Unit(NamedTuple):
    """What a unit measures, and its size in pandapower's unit for that."""

    quantity: str
    size: float


_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_LENGTHS = {"km": 1.0, "m": 1e-3, "ft": 0.0003048, "kft": 0.3048, "mi": 1.609344, "mile": 1.609344}
# Letter case is not kept by everybody, and no branch has megaohms.
_OHMS = {"ohm": 1.0, "mohm": 1e-3, "milliohm": 1e-3, "kohm": 1e3}
_UNITS = {
    **{f"{prefix}w": Unit("power", size) for prefix, size in _PREFIXES.items()},
    **{f"{prefix}var": Unit("reactive power", size) for prefix, size in _PREFIXES.items()},
    **{f"{prefix}va": Unit("apparent power", size) for prefix, size in _PREFIXES.items()},
    **{f"{prefix}wh": Unit("energy", size) for prefix, size in _PREFIXES.items()},
    **{name: Unit("length", size) for name, size in _LENGTHS.items()},
    **{name: Unit("impedance", size) for name, size in _OHMS.items()},
    **{
        f"{ohm}/{length}": Unit("impedance per length", size / km)
        for ohm, size in _OHMS.items()
        for length, km in _LENGTHS.items()
    },
    "a": Unit("current", 1e-3),
    "ka": Unit("current", 1.0),
    "pu": Unit("share", 1.0),
    "%": Unit("share", 0.01),
    "percent": Unit("share", 0.01),
}
_BRACKETED = re.compile(r"(.*?)\s*[\[({]([^\[\](){}]*)[\])}]")
_SEPARATOR = re.compile(r"[\s_]+in[\s_]+|[\s_/,-]+", re.IGNORECASE)


def find_unit(text: str) -> Unit | None:
    """The unit that the text spells. "mW" is none, for it may be a milliwatt or a slip for MW."""
    text = unicodedata.normalize("NFKC", str(text)).strip()
    if text == "mW":
        return None
    key = re.sub(r"[\s_]+per[\s_]+", "/", text.casefold().replace("ω", "ohm").replace("ohms", "ohm"))
    key = re.sub(r"(?<=ohm)[\s_]+(?=\w)", "/", key)
    return _UNITS.get(re.sub(r"^in |[\s.]", "", key))


def is_unit(text: str) -> bool:
    return find_unit(text) is not None or text == "mW"


def strip_brackets(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip("[](){} ")


def splits(heading: str) -> Iterator[tuple[str, str]]:
    """Each way to read a heading as a name and a unit's text: first with no unit, then the longest unit."""
    heading = unicodedata.normalize("NFKC", heading)
    yield heading, ""
    if match := _BRACKETED.fullmatch(heading):
        yield match[1], match[2].strip()
    for gap in _SEPARATOR.finditer(heading):
        if gap.start() and is_unit(heading[gap.end() :]):
            yield heading[: gap.start()], heading[gap.end() :]


def stated_unit(in_heading: str, under_heading: Any) -> str:
    """The unit's text from the heading or from the row of units; both, which is no unit, if they differ."""
    texts = [strip_brackets(text) for text in readings(under_heading).values()]
    under = next(filter(is_unit, texts), texts[0]).strip("-")
    if in_heading and under and find_unit(in_heading) != find_unit(under):
        return f"{in_heading} over {under}"
    return in_heading or under


def convert(values: Array, sizes: Array | float) -> None:
    """Scale into pandapower's units, in place. Dividing by 1000 rounds once, multiplying by 0.001 twice."""
    values /= 1 / sizes
