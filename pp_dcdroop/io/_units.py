"""Units, and how headings state them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from pp_dcdroop._types import Array
from pp_dcdroop.io._text import readings


class Unit(NamedTuple):
    """What a unit measures, its size in pandapower's unit for that, and the time that an energy is for."""

    quantity: str
    size: float
    hours: float | None = None


_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_POWERS = {"w": "", "watt": "", "watts": "", "var": "reactive ", "va": "apparent "}
_DURATIONS = {
    r"(?:half[ _-]?(?:an )?hour(?:ly)?|hh|halbe ?stunde|1[/\u2044]2 ?h(?:our)?)": 0.5,
    r"(?:quarter(?:[ _-]?(?:of an )?hour(?:ly)?)?|qh|viertelstunde|kwartier|1[/\u2044]4 ?h(?:our)?)": 0.25,
    r"(\d+(?:[.,]\d+)?)?[ _-]?(?:minutes?|minuten|mins?)": 1 / 60,
    r"(\d+) ?m": 1 / 60,
    r"(\d+(?:[.,]\d+)?)?[ _-]?(?:hours?|hourly|hrs?|h|stunden?|std)": 1.0,
    r"(?:day|daily|d|tag)": 24.0,
    r"(?:(?:time[ _-]?)?step|intervall?|period|slot)": None,
}
_DURATION = "|".join(_DURATIONS)
_ELECTRIC = re.compile(
    r"(?P<prefix>kilo|mega|giga|[kmg]|)[ .]?(?P<base>watts?|w|var|va)"
    r"(?:(?P<hour>[ \u00b7\u22c5.*-]?(?:hours?|hrs?|h(?:s|el)?|stunden?))"
    rf"(?P<per>(?:[ _]?(?:[/,]|per|pro|je|in)?[ _]?(?:{_DURATION})| ?\((?:per )?(?:{_DURATION})\))*))?",
    re.IGNORECASE,
)
_LENGTHS = {"km": 1.0, "m": 1e-3, "ft": 0.0003048, "kft": 0.3048, "mi": 1.609344, "mile": 1.609344}
# Letter case is not kept by everybody, and no branch has megaohms.
_OHMS = {"ohm": 1.0, "mohm": 1e-3, "milliohm": 1e-3, "kohm": 1e3}
_UNITS = {
    **{name: Unit("length", size) for name, size in _LENGTHS.items()},
    **{name: Unit("impedance", size) for name, size in _OHMS.items()},
    **{
        f"{ohm}/{length}": Unit("impedance per length", size / km)
        for ohm, size in _OHMS.items()
        for length, km in {**_LENGTHS, "100m": 0.1, "1000m": 1.0, "1000ft": 0.3048}.items()
    },
    **{f"{prefix}j": Unit("energy", _PREFIXES[prefix] / 3600) for prefix in "kmg"},
    "a": Unit("current", 1e-3),
    "ka": Unit("current", 1.0),
    **dict.fromkeys(("pu", "/unit", "/kw", "/kwp", "kw/kw", "kw/kwp", "w/wp", "mw/mw"), Unit("share", 1.0)),
    "w/kwp": Unit("share", 1e-3),
    "%": Unit("share", 0.01),
    "percent": Unit("share", 0.01),
}
_BRACKETS = re.compile(r"[\[({]((?:[^\[\](){}]|\([^()]*\))*)[\])}]")
_SEPARATOR = re.compile(r"[\s_]+in[\s_]+|[\s_/,-]+", re.IGNORECASE)
_PRICE = re.compile(
    r"(?i)([€$£]|(?<![a-z])(price|cost|rate|eur|gbp|usd|chf|ct)(?![a-z])).*(/|per[ _]) ?[km]wh"
)
# A factor beside a unit, as in "x1000 kWh", "kW (10^3)" or "[0.1 kWh]".
_FACTOR = re.compile(r"(?<![^\W_])x ?100+\b|[\u00d7*] ?10+\b|10\^|[\[(](10+|0[.,]0*1) ?(?i:[km]?(w|var)h)")
# A unit among words, or at the end of one as in EnergykWh. What it is divided by belongs to it.
_AMONG_WORDS = re.compile(
    rf"(?:(?<![^\W_])|(?-i:(?<=[a-z])(?=[kKM]W)))(?:in[ _])?(?P<unit>{_ELECTRIC.pattern}"
    r"(?:(?:/|[ _]per[ _])[^\s\])]+)?)(?![^\W_])",
    re.IGNORECASE,
)


@lru_cache(maxsize=2**12)
def find_unit(text: str) -> Unit | None:
    """The unit that the text spells. "mW" is none, for it may be a milliwatt or a slip for MW."""
    text = re.sub(r"(?i)^in ", "", unicodedata.normalize("NFKC", str(text)).strip())
    if text.startswith("mW"):
        return None
    if match := _ELECTRIC.fullmatch(text.rstrip(".")):
        kind, size, per = _POWERS[match["base"].lower()], _PREFIXES[match["prefix"][:1].lower()], match["per"]
        if not match["hour"] or re.fullmatch(r"(?i)[ _]?(/|per|pro|je)[ _]?(h|hr|hour|stunde)", per):
            return Unit(f"{kind}power", size)
        return Unit(f"{kind}energy", size, _hours(per))
    key = re.sub(r"(?:^|[\s_]+)per[\s_]+", "/", text.casefold().replace("ω", "ohm").replace("ohms", "ohm"))
    key = re.sub(r"(?<=ohm)[\s_]+(?=\w)", "/", key)
    return _UNITS.get(re.sub(r"[\s.]", "", key))


def _hours(text: str) -> float | None:
    for spelling, hours in _DURATIONS.items():
        match = re.search(rf"(?<![a-z]){spelling}(?![a-z])", text.lower().replace("per", " "))
        if hours and match:
            return hours * float(((match.groups() or [""])[0] or "1").replace(",", "."))
    return None


def quantity_of(text: str) -> str:
    return unit.quantity if (unit := find_unit(text)) else ""


def is_unit(text: str) -> bool:
    return find_unit(text) is not None or text == "mW"


def strip_brackets(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).strip()
    return match[1].strip() if (match := _BRACKETS.fullmatch(text)) else text


def splits(heading: str) -> Iterator[tuple[str, str]]:
    """Each way to read a heading as a name and a unit's text: with no unit, one at its end, one within."""
    heading = unicodedata.normalize("NFKC", heading)
    yield heading, ""
    brackets = list(_BRACKETS.finditer(heading))
    if brackets and brackets[-1].end() == len(heading):
        last = brackets.pop()
        yield heading[: last.start()].rstrip(), last[1].strip()
    if _PRICE.search(heading) or _FACTOR.search(heading):
        return
    for gap in _SEPARATOR.finditer(heading):
        if gap.start() and is_unit(heading[gap.end() :]):
            yield heading[: gap.start()], heading[gap.end() :]
    within = [(match, match[1].strip()) for match in brackets if is_unit(match[1].strip())]
    for match in _AMONG_WORDS.finditer(heading):
        rating = re.search(r"\d ?$", heading[: match.start()]) and not match["hour"]  # As in "PV 10 kW east".
        plain = match["prefix"] or match["hour"] or match["unit"] == heading or "/" in match["unit"]
        if plain and not rating:
            within.append((match, match["unit"]))
    for match, unit in within:
        name = f"{heading[: match.start()]} {heading[match.end() :]}"
        yield " ".join(re.sub(r"[\[(] *[\])]", "", name).split()).strip(" _/,:-"), unit


def unit_in(heading: str) -> str:
    """The text of a heading's unit; failing a known one, text that speaks of watts, such as W/m2."""
    units = [unit for _, unit in splits(heading)]
    return next(filter(is_unit, units), None) or next(filter(_AMONG_WORDS.search, units), "")


def stated_unit(in_heading: str, under_heading: Any) -> str:
    """The unit's text from the heading or from the row of units; both, which is no unit, if they differ."""
    texts = [strip_brackets(text) for text in readings(under_heading).values()]
    under = next(filter(is_unit, texts), texts[0]).strip("-")
    if in_heading and under and (find_unit(in_heading) or in_heading)[:2] != (find_unit(under) or under)[:2]:
        return f"{in_heading} over {under}"
    return in_heading or under


def unit_in_notes(heading: str, notes: list[str]) -> str:
    """The unit that notes give a column, as in "P: output (W)", "P in kW", or "Unit: kWh" for all."""
    own = rf"(?<![^\W_]){re.escape(heading)}(?::[^,]*?[\[(]([^\])]+)[\])]$| in ([^,]+))"
    general = r"^\W*(?:all |alle )?(?:units?|uom|einheit|values|werte)(?: are)?(?: in |[:,= ]+)([^,]+?)\.?$"
    for pattern in (own, general):
        found = (match[match.lastindex or 0] for note in notes for match in re.finditer(pattern, note, re.I))
        if len(units := set(filter(is_unit, map(strip_brackets, found)))) == 1:
            return units.pop()
    return ""


def convert(values: Array, sizes: Array | float) -> None:
    """Scale into pandapower's units, in place. Dividing by 1000 rounds once, multiplying by 0.001 twice."""
    values /= 1 / sizes
