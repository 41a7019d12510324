"""Which column of a branch table is which, and in what unit."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from pp_dcdroop.io._errors import InvalidFile, warn
from pp_dcdroop.io._table import Likeness, Table
from pp_dcdroop.io._text import fold, readings, text_of, word_key
from pp_dcdroop.io._units import Unit, find_unit, splits, stated_unit


class Role(NamedTuple):
    """A kind of column: the headings that it goes by, what its unit may measure, and a usual unit."""

    meaning: str
    headings: str
    quantities: tuple[str, ...] = ()
    example: str = ""


def _end(words: str, short: str) -> str:
    bus = "(bus|node|knoten|end|endbus|endnode)"
    return f"({bus}?({words}){bus}?|{short})(dc)?(no|nr|number|id|name)?"


_AT = "(at(the)?(to|receiving|end)(bus|end|node))?"
_IMPEDANCE = ("impedance", "impedance per length")
ROLES = {
    "from_bus": Role("from-bus", _end("from|sending|send|start|von", "fbus|(bus|node)[1i]")),
    "to_bus": Role("to-bus", _end("to|receiving|recv|nach|bis", "tbus|end(bus|node)?|(bus|node)[2j]")),
    "r": Role(
        "resistance",
        "(line|branch|loop)?(r|r1|rij|r(line|dc)|resistance|resistancer|widerstand)",
        _IMPEDANCE,
        "ohm",
    ),
    "x": Role(
        "reactance", "(line|branch)?(x|x1|xij|xl|xline|reactance|reactancex|reaktanz)", _IMPEDANCE, "ohm"
    ),
    "p": Role(
        "load",
        f"(load)?(p|pl|pd|pj|pdc|(active|real)?(power|load|demand)p?)(load|demand)?{_AT}|last|(wirk)?leistung",
        ("power",),
        "kW",
    ),
    "q": Role(
        "reactive load",
        f"(load)?(q|ql|qd|qj|reactive(power|load|demand)q?)(load|demand)?{_AT}|blindleistung",
        ("reactive power",),
        "kvar",
    ),
    "length": Role("length", "(line|branch)?(l|len|length)|lange|laenge", ("length",), "km"),
    "max_i": Role("rating", "maxi|imax|ampacity|(current)?rating|(max|rated)current", ("current",), "A"),
    "name": Role("name", "(line|branch)(name|no|nr|number|id)?|name|id|no|nr"),
    "in_service": Role("state", "inservice|status|closed"),
}
_REQUIRED = ("from_bus", "to_bus", "r", "p")


class BranchColumns:
    """Finds the header, and in it the column and the unit of each role."""

    def __init__(self, columns: Mapping[str, str | None], units: Mapping[str, str]) -> None:
        measured = [role for role in ROLES if ROLES[role].quantities]
        for keyword, given, allowed in (("columns", columns, list(ROLES)), ("units", units, measured)):
            if not isinstance(given, Mapping) or not set(given) <= set(allowed):
                message = f"{keyword} is a dict with keys from {allowed}, not {given!r}"
                raise InvalidFile(message, keyword=keyword)
        self.given, self.given_units = columns, units

    def _role(self, cell: Any) -> tuple[str, str] | None:
        """The role of a heading, and the text of its unit."""
        ways = [way for text in readings(cell).values() for way in splits(text)]
        known = [way for way in ways if find_unit(way[1])]
        for role, heading in self.given.items():
            if heading is not None and any(fold(name) == fold(str(heading)) for name, _ in ways):
                bracketed = [way for way in ways if way[1] and fold(way[0]) == fold(str(heading))]
                return role, (known or bracketed or ways)[0][1]
        for name, unit in (*known, *ways[::-1]):
            for role, kind in ROLES.items():
                if re.fullmatch(kind.headings, word_key(name)) and (kind.quantities or not find_unit(unit)):
                    if role == "p" and getattr(find_unit(unit), "quantity", "") == "reactive power":
                        role = "q"
                    return None if role in self.given else (role, unit)
        return None

    def judge(self, cells: list[Any]) -> Likeness | None:
        roles = {found[0] for cell in cells[:200] if cell != "" and (found := self._role(cell))}
        if len(roles) < 2:
            return None
        return Likeness({"from_bus", "to_bus"} <= roles and len(roles) > 2, (len(roles),))

    def locate(self, file: Table) -> tuple[dict[str, int], dict[str, str]]:
        """The column of each role that the file has, and the unit's text in its heading."""
        columns: dict[str, int] = {}
        stated, unused = {}, []
        for column, heading in enumerate(file.headings):
            found = self._role(file.header.cells[column])
            if found is None or (found[0] == "name" and "name" in columns):
                if heading or (column and text_of(file.first.cells[column])):
                    unused.append(column)
                continue
            role = found[0]
            if role in columns:
                message = (
                    f"both it and {file.headings[columns[role]]!r} may be the {ROLES[role].meaning}: "
                    f"choose with columns={{{role!r}: heading}}"
                )
                raise file.heading_error(column, message, "columns")
            columns[role], stated[role] = column, stated_unit(found[1], file.units.cells[column])
        for role in (*_REQUIRED, *self.given):
            wanted = self.given.get(role, "")
            if role not in columns and (wanted is not None or role in _REQUIRED[:3]):
                none = ", or pass columns={'p': None} if there are no loads" * (role == "p")
                message = (
                    f"{file.place}, row {file.header.number}: none of the headings {file.headings} is the "
                    f"{ROLES[role].meaning}: name it with columns={{{role!r}: heading}}{none}"
                )
                raise InvalidFile(message, keyword="columns")
        self._report(file, unused)
        return columns, stated

    def _report(self, file: Table, unused: list[int]) -> None:
        """Warn of the columns that are not read, but for those of a role that the caller has settled."""
        plain = BranchColumns({}, {})
        roles = {column: (plain._role(file.header.cells[column]) or ("",))[0] for column in unused}
        left = [file.headings[c] or f"column {c + 1}" for c in unused if roles[c] not in self.given]
        if left:
            warn(f"{file.place}: the columns {left} are left out; if one matters, name it with columns=")

    def unit(self, file: Table, role: str, column: int, stated: str) -> Unit:
        """The unit that the file states for a column, or else the caller."""
        kind, given = ROLES[role], self.given_units.get(role)
        unit, advice = find_unit(stated), f"units={{{role!r}: {kind.example!r}}}"
        if given is not None:
            if unit is not None and unit != find_unit(given):
                raise file.heading_error(column, f"it is in {stated}, but units= says {given}", "units")
            stated, unit = given, find_unit(given)
        if not stated:
            raise file.heading_error(column, f"it has no unit: pass {advice}, or whichever it is", "units")
        if unit is None:
            message = f"{stated!r} is not a known unit: pass {advice}, or whichever it is"
            raise file.heading_error(column, message, "units")
        if unit.quantity not in kind.quantities:
            message = (
                f"a {kind.meaning} cannot be read in {stated}: convert it to {kind.example}, "
                f"or name another column with columns={{{role!r}: heading or None}}"
            )
            raise file.heading_error(column, message, "columns")
        return unit
