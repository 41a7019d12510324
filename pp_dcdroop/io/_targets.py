"""Which elements of the net a profile's headings and meters name, and what each sets in which unit."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from itertools import compress
from typing import Any, NamedTuple

import pandas as pd

from pp_dcdroop._types import Key, Net
from pp_dcdroop.errors import InvalidNet
from pp_dcdroop.io._errors import InvalidFile, warn
from pp_dcdroop.io._readings import Series
from pp_dcdroop.io._table import Table
from pp_dcdroop.io._text import fold, readings, text_of
from pp_dcdroop.io._units import Unit, find_unit, splits, stated_unit, unit_in, unit_in_notes
from pp_dcdroop.tables import frame_index

_POWER = {"load_dc": "p_dc_mw", **dict.fromkeys(("sgen_dc", "load", "sgen", "gen", "storage"), "p_mw")}
_REACTIVE = ("load", "sgen", "storage")
_LETTER = re.compile(r"(?:(.+?)[\s_.:]+)?([pq])(load)?|([pq])[\s_.:]+(.+)", re.IGNORECASE)
# Words that may stand beside a name, and the tables for which they mean its own power.
_MEASURES = r"power|energy|(?:re)?active|mean|average|avg|(?:wirk|blind)?leistung|energie|\d+[ -]?min"
_BESIDE = {
    f"{_MEASURES}|consumption|demand|usage|load|import|verbrauch|bezug": ("load", "load_dc"),
    f"{_MEASURES}|generation|production|output|yield|erzeugung|ertrag": ("sgen", "sgen_dc", "gen"),
    _MEASURES: ("storage",),
}

Element = tuple[str, Any]


class Match(NamedTuple):
    """What a heading names. Each group has the elements that fit one name; no group means to skip it."""

    groups: list[list[Element]]
    unit: str = ""
    letter: str = ""
    """"p" or "q" if the heading says which, and "pload" or "qload" as SimBench does."""
    way: str = "name"
    """By "name", by the keyword ("given"), by a "profile" column of the net, or among other "words"."""


class Target(NamedTuple):
    """What a series sets. A share is of the value that `key` has in the net."""

    series: int
    key: Key
    element: Any
    unit: Unit


def _lettered(name: str) -> tuple[str, str]:
    """The name without a P or Q beside it, and that letter."""
    if parts := _LETTER.fullmatch(name):
        return parts[1] or parts[5] or "", ((parts[2] or parts[4]) + (parts[3] or "")).lower()
    return name, "q" * bool(re.search("reactive|blind", name, re.IGNORECASE))


def _ways(heading: str) -> Iterator[tuple[str, str, str]]:
    """Each way to read a heading as a name, a unit's text and a letter; first those without a letter."""
    yield from ((name, unit, "") for name, unit in splits(heading))
    for name, unit in splits(heading):
        if (parts := _lettered(name))[0] != name:
            yield parts[0], unit, parts[1]


def _labels(frame: pd.DataFrame, column: str) -> Iterator[tuple[Any, str, str]]:
    """Each row's index, text and folded text. It is much quicker to fold all at once."""
    labels = frame[column].dropna() if column in frame else pd.Series()
    texts = list(map(text_of, labels.tolist()))
    folded = fold("\0".join(texts)).split("\0")
    return compress(zip(labels.index.tolist(), texts, folded, strict=False), texts)


class Names:
    """The names of a net's elements, and those that the caller gives."""

    def __init__(self, net: Net, table: str | None, names: Mapping[str, Any]) -> None:
        if table is not None and table not in _POWER:
            raise InvalidFile(f"table is one of {', '.join(_POWER)}, not {table!r}", keyword="table")
        if not isinstance(names, Mapping):
            raise InvalidFile(f"names is a dict from headings to elements, not {names!r}", keyword="names")
        self.exact: dict[str, list[Element]] = {}
        self.folded: dict[str, list[Element]] = {}
        self.profiles: dict[str, list[Element]] = {}
        self._matches: dict[Any, Match | None] = {}
        tables = [name for name in ([table] if table else _POWER) if len(frame_index(net, name))]
        if not tables:
            raise InvalidNet(f"the net has no {table or 'load, generator or storage'} for a profile to vary")
        for name in tables:
            for index, text, folded in _labels(net[name], "name"):
                self.exact.setdefault(text, []).append((name, index))
                self.folded.setdefault(folded, []).append((name, index))
            for index, _, folded in _labels(net[name], "profile"):
                self.profiles.setdefault(folded, []).append((name, index))
        self.given = {fold(text_of(heading)): self._given(net, heading, to) for heading, to in names.items()}

    def _given(self, net: Net, heading: str, to: Any) -> list[list[Element]]:
        several = isinstance(to, Iterable) and not isinstance(to, str | tuple)
        groups = []
        for one in [] if to is None else (list(to) if several else []) or [to]:
            if not isinstance(one, tuple):
                found = self._named(text_of(one))
            else:
                exists = len(one) == 2 and one[0] in _POWER and one[1] in frame_index(net, one[0])
                found = [one] if exists else None
            if not found:
                fault = "which is no load, generator or storage of the net"
                raise InvalidFile(f"names= maps {heading!r} to {one!r}, {fault}", keyword="names")
            groups += [found] * (found not in groups)
        return groups

    def _named(self, name: str) -> list[Element] | None:
        return self.exact.get(name) or self.folded.get(fold(name))

    def match(self, cell: Any) -> Match | None:
        if cell not in self._matches:
            self._matches[cell] = next(self._fitting(cell), None)
        return self._matches[cell]

    def is_given(self, cell: Any) -> bool:
        """Whether the caller has said which elements a heading or a meter is for."""
        return bool((match := self.match(cell)) and match.groups and match.way == "given")

    def _fitting(self, cell: Any) -> Iterator[Match]:
        for text in dict.fromkeys(readings(cell).values()):
            for name, unit, letter in _ways(text) if self.given else ():
                if (given := self.given.get(fold(name))) is not None:
                    yield Match(given, unit or unit_in(text), letter, "given")
            for name, unit, letter in _ways(text):
                if found := self._named(name):
                    yield Match([found], unit, letter)
            for name, unit, letter in _ways(text):
                if found := self.profiles.get(fold(name)):
                    yield Match([[element] for element in found], unit, letter, "profile")
                for words, tables in _BESIDE.items() if unit else ():
                    bare = re.sub(rf"(?i)(?<![^\W_])(?:{words})(?![^\W_])", " ", name)
                    found = self._named(" ".join(bare.split()).strip(" _,:-")) or []
                    if found := [element for element in found if element[0] in tables]:
                        yield Match([found], unit, letter or _lettered(name)[1], "words")

    def unknown(self, file: Table, series: list[Series]) -> InvalidFile:
        label = text_of(series[0].name)
        name = next((name for name, unit in splits(label) if find_unit(unit)), label) or label
        close = "".join(f" (did you mean {near!r}?)" for near in get_close_matches(name, self.exact, 1))
        more = f", nor those of {len(series) - 1} more" * (len(series) > 1)
        message = (
            f"no load, generator or storage has the name {name!r}{close}{more}. Say which it is with "
            f"names={{{label!r}: name or (table, index)}}, or skip such names with ignore_unknown=True"
        )
        return file.error(series[0].row, series[0].column, message, "names")


def find_targets(
    file: Table,
    names: Names,
    series: list[Series],
    unit: str | None,
    ignore_unknown: bool,
    remarks: list[str],
) -> list[Target]:
    """What the series set. One that names no element is refused, or else left out with a warning."""
    skipped = {label for label, groups in names.given.items() if not groups}
    matches = [Match([]) if fold(text_of(one.unit)) in skipped else names.match(one.name) for one in series]
    sure = {
        group[0] for match in matches if match and match.way in ("name", "given") for group in match.groups
    }
    taken: dict[tuple[Element, str], tuple[int, Unit]] = {}
    unknown, no_use = [], []
    for at, (one, match) in enumerate(zip(series, matches, strict=True)):
        groups = match.groups if match else []
        if match and match.way in ("profile", "words") and match.letter != "q":
            groups = [group for group in groups if group[0] not in sure]
        if match is None or not groups:
            unknown += [one] * (match is None or bool(match.groups))
            continue
        found, letter = _measure(file, one, match, unit)
        for element, *rivals in groups:
            if letter == "qload" and element[0] not in _REACTIVE:
                no_use.append(text_of(one.name))
                continue
            part = _part(file, one, element, rivals, found, letter)
            if (other := taken.setdefault((element, part), (at, found))[0]) != at:
                raise _twice(file, one, series[other])
    if unknown and not (ignore_unknown and taken):
        raise names.unknown(file, unknown)
    if not taken:
        raise file.heading_error(0, "there is no column of values beside the time")
    left_out = [text_of(one.name) for one in unknown] + remarks
    for left, why in ((left_out, "name no element"), (no_use, "are reactive power, which DC elements lack,")):
        if labels := list(dict.fromkeys(left)):
            warn(f"{file.place}: {len(labels)} column(s) or meter(s) {why} and are left out: {labels[:10]}")
    targets = []
    for ((table, index), part), (at, found) in taken.items():
        # `scaling` acts on Q as well, so it serves only where Q has no series of its own.
        if part == "share" and ((table, index), "q") in taken and ((table, index), "p") not in taken:
            part = "p"
        column = {"p": _POWER[table], "q": "q_mvar", "share": "scaling"}[part]
        targets.append(Target(at, (table, column), index, found))
    return targets


def _twice(file: Table, series: Series, other: Series) -> InvalidFile:
    labels = [text_of(series.name), text_of(other.name)]
    if labels[0] == labels[1] and series.heading:
        own = series.heading != other.heading
        labels = [series.heading, other.heading] if own else [text_of(series.unit), text_of(other.unit)]
    message = (
        f"{labels[0]!r} sets the same element as {file.where(other.row, other.column)} with {labels[1]!r}: "
        "skip the one that you do not mean, with names={its name: None}; or if you mean their sum, "
        "add them up in the file"
    )
    if series.heading and labels[0] != labels[1] and fold(labels[0]) == fold(labels[1]):
        message = f"{labels[0]!r} and {labels[1]!r} may be one meter or two: spell them alike, or rename one"
        return file.error(series.row, series.column, message)
    return file.error(series.row, series.column, message, "names")


def _measure(file: Table, series: Series, match: Match, default: str | None) -> tuple[Unit, str]:
    """The unit of a series, and its letter."""
    label = text_of(series.name)
    in_headings = stated_unit(unit_in(series.heading), match.unit)
    text = stated_unit(in_headings, unit_in(text_of(series.unit)) or series.unit)
    unit, given, letter = find_unit(text), find_unit(default or ""), match.letter
    row, column = (file.header.number, series.values) if series.heading else series[1:3]
    if not text:
        noted = unit_in_notes(series.heading or label, file.notes)
        unit = given or find_unit(noted)
        of_one_kw = noted.lower() == "kw" and given == find_unit("pu")
        if noted and given and not of_one_kw and given[:2] != (find_unit(noted) or ())[:2]:
            raise file.error(row, column, f"a note says that it is in {noted}: leave out unit=", "unit")
    elif unit is None and (match.way == "given" or series.heading) and " over " not in text:
        unit = given if given and ("wh" not in text.lower() or "power" not in given.quantity) else None
    if not letter and (series.heading or match.way == "given"):
        letters = [_lettered(name)[1] for name, _ in splits(series.heading or label)]
        letter = next(filter(None, letters), "")
        # To a heading that the caller has named, a last letter may be part of the name.
        letter = letter if unit is None or unit.quantity == "share" else ""
    if unit is None and not text and letter.endswith("load"):
        unit = find_unit("pu")
    if unit is None:
        fault = f"{text!r} is not a known unit" if text else "it has no unit"
        message = (
            f"{fault}: say with unit= whether the values are a power ('W', 'kW', 'MW', 'kvar'), the "
            "energy of a step ('Wh', 'kWh') or a share ('pu', '%')"
        )
        if text and match.way != "given" and not series.heading:
            message += f", together with names={{{label!r}: {match.groups[0][0]}}}"
        raise file.error(row, column, message, "unit")
    return unit, letter


def _part(
    file: Table, series: Series, element: Element, rivals: list[Element], unit: Unit, letter: str
) -> str:
    """Whether the series sets the element's "p", its "q", or a "share" of both."""
    label, (table, index) = text_of(series.name), element
    if rivals:
        several = any(other != table for other, _ in rivals)
        message = (
            f"the name fits each of {[element, *rivals][:5]}: say which you mean, or list several, with "
            f"names={{{label!r}: (table, index)}}" + ", or choose with table=" * several
        )
        raise file.error(series.row, series.column, message, "names")
    parts = {"power": "p", "energy": "p", "share": "share"} if letter[:1] != "q" else {}
    if table in _REACTIVE and letter[:1] != "p":
        parts = {"reactive power": "q", "reactive energy": "q", "share": "q"} | parts
    if unit.quantity not in parts:
        what = f"{letter[0].upper()} of {table}" if letter else table
        message = (
            f"it measures {unit.quantity}, which cannot be set on {what} {index}: convert it, or skip it "
            f"with names={{{series.heading or label!r}: None}}"
        )
        place = (file.header.number, series.values) if series.heading else (series.row, series.column)
        raise file.error(*place, message, "names")
    return parts[unit.quantity]
