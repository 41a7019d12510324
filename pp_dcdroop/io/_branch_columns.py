"""Which column of a table of branches, loads or line codes is which, and in what unit."""

from __future__ import annotations

import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

from pp_dcdroop.io._cells import Row
from pp_dcdroop.io._errors import InvalidFile, warn
from pp_dcdroop.io._numbers import is_number
from pp_dcdroop.io._table import Likeness, Table
from pp_dcdroop.io._text import fold, readings, text_of, word_key
from pp_dcdroop.io._units import Unit, find_unit, quantity_of, splits, stated_unit, unit_in


class Role(NamedTuple):
    """A kind of column: the headings that it goes by, what its unit may measure, and its usual units."""

    meaning: str
    headings: str
    quantities: tuple[str, ...] = ()
    units: str = ""
    second_best: str = "(?!)"
    """Headings that count only where no column has one of the others."""


def _end(words: str, short: str) -> str:
    bus = "(bus|node|knoten|end|endbus|endnode)"
    return f"({bus}?({words}){bus}?|{short})(dc)?(no|nr|number|id|name)?"


_AT = "(at(the)?(to|receiving|end)(bus|end|node))?"
_LOAD = f"((nominal|peak|receiving(end|bus|node))?loads?(data)?{_AT})?"
_LINE = "(line|branch|loop)?(impedances?|parameters|data)?"
_IMPEDANCE = ("impedance", "impedance per length", "share"), "'ohm', 'ohm/km' or 'pu'"
ROLES = {
    "from_bus": Role(
        "from-bus", _end("from|sending|send|start|von", "fbus|(bus|node)[1i]"), second_best="(bus|node)a|i"
    ),
    "to_bus": Role(
        "to-bus",
        _end("to|receiving|recv|nach|bis", "tbus|end(bus|node)?|(bus|node)[2j]"),
        second_best="(bus|node)b|j",
    ),
    "r": Role(
        "resistance",
        f"{_LINE}(r|r1|rij|r(line|dc)|resistance|resistancer|widerstand)",
        *_IMPEDANCE,
    ),
    "x": Role("reactance", f"{_LINE}(x|x1|xij|xl|xline|reactance|reactancex|reaktanz)", *_IMPEDANCE),
    "p": Role(
        "load",
        f"{_LOAD}(p|pl|pd|pj|pdc|(active|real)?(power|load|demand)p?)(load|demand)?{_AT}|last|(wirk)?leistung",
        ("power", "share"),
        "'W', 'kW', 'MW' or 'pu'",
        "[km]?w|[km]?va|s|apparentpower",
    ),
    "q": Role(
        "reactive load",
        f"{_LOAD}(q|ql|qd|qj|reactive(power|load|demand)q?)(load|demand)?{_AT}|blindleistung",
        ("reactive power", "share"),
        "'var', 'kvar', 'Mvar' or 'pu'",
        "[km]?var",
    ),
    "length": Role(
        "length", "(line|branch)?(l|len|length)|lange|laenge", ("length",), "'m', 'km', 'ft' or 'mi'"
    ),
    "max_i": Role(
        "rating",
        "maxi|imax|ampacity|(current)?rating|(max|rated)current",
        ("current", "share"),
        "'A' or 'kA'",
        "normamps",
    ),
    "name": Role("name", "(line|branch)(name|no|nr|number|id)?|name|id|no|nr", second_best="load(name|id)"),
    "in_service": Role("state", "inservice|status|closed"),
    "bus": Role("bus of the load", "(load|at)?(bus|node|knoten)(dc)?(i|no|nr|number|id|name)?"),
    "pf": Role("power factor", "pf|powerfactor|cos(phi|φ)"),
    "code": Role(
        "line code",
        "(line|cable|conductor|std)(code|type)|code|config(uration)?",
        second_best="type|typ|cable|conductor",
    ),
    "length_unit": Role("unit of length", "(length)?units?"),
}
MEASURED = [role for role in ROLES if ROLES[role].quantities]


class Kind(NamedTuple):
    """A kind of table: the roles that label its rows, those that show it is one, and all that it may have."""

    keys: tuple[str, ...]
    signs: tuple[str, ...]
    roles: tuple[str, ...]


BRANCHES = Kind(
    ("from_bus", "to_bus"), ("r", "x", "p", "q", "length", "max_i", "name", "in_service"), tuple(ROLES)
)
LOADS = Kind(("bus",), ("p",), ("bus", "p", "q", "pf", "name"))
LINE_TYPES = Kind((), ("r",), ("code", "name", "r", "x", "max_i", "length_unit"))


class Headings:
    """Tells the role of a heading, given the caller's `columns` and `units`."""

    def __init__(
        self, columns: Mapping[str, Any], units: Mapping[str, str], elsewhere: tuple[str, ...]
    ) -> None:
        """`elsewhere` are the roles whose positions are not in the table of branches."""
        for keyword, given, allowed in (("columns", columns, list(ROLES)), ("units", units, MEASURED)):
            if not isinstance(given, Mapping) or not set(given) <= set(allowed):
                raise InvalidFile(
                    f"{keyword} is a dict with keys from {allowed}, not {given!r}", keyword=keyword
                )
        self.given, self.units, self.elsewhere = columns, units, elsewhere
        self.found: set[str] = set()

    def positions(self, kind: Kind) -> dict[str, int]:
        """The columns of a table without a header, which is one whose keys are given as whole numbers."""
        others = self.elsewhere if kind is BRANCHES else ("name",)
        given = {role: self.given.get(role) for role in kind.roles if role not in others}
        whole = {role: int(at) for role, at in given.items() if isinstance(at, Integral)}
        if not kind.keys or not set(kind.keys) <= set(whole):
            return {}
        if min(whole.values()) < 0:
            raise InvalidFile(f"the positions in columns= count from 0, but are {whole}", keyword="columns")
        return whole

    def role(self, cell: Any, kind: Kind) -> tuple[str, str, int] | None:
        """The role of a heading, the text of its unit, and its rank: 0 if given, 2 if second best."""
        ways = [way for text in readings(cell).values() for way in splits(text) if way[0]]
        known = [way for way in ways if find_unit(way[1])]
        for role, heading in self.given.items():
            fitting = [way for way in ways if fold(way[0]) == fold(str(heading))]
            if fitting and heading is not None and role in kind.roles:
                return role, (known or [way for way in fitting if way[1]] or ways)[0][1], 0
        for rank in (1, 2):
            for name, unit in (*known, *ways[::-1]):
                for role in kind.roles:
                    pattern = ROLES[role].headings if rank == 1 else ROLES[role].second_best
                    if re.fullmatch(pattern, word_key(name)) and (role in MEASURED or not find_unit(unit)):
                        reactive = role == "p" and quantity_of(unit) == "reactive power"
                        return "q" if reactive else role, unit or unit_in(name), rank
        return None

    def judge(
        self, kind: Kind, positions: dict[str, int], cells: list[Any], below: list[Any]
    ) -> Likeness | None:
        if positions:
            numbers = {role for role, at in positions.items() if at < len(cells) and is_number(cells[at])}
            wide = len(cells) > max(positions.get(role, 0) for role in (*kind.keys, kind.signs[0]))
            has_values = numbers - {*kind.keys, "name"} or numbers >= set(kind.keys)
            return Likeness(True, ()) if wide and has_values else None
        roles = {found[0] for cell in cells[:200] if cell != "" and (found := self.role(cell, kind))}
        if len(roles) < 2 or not (kind is BRANCHES or roles >= {*kind.keys, *kind.signs}):
            return None
        return Likeness(roles >= set(kind.keys) and not roles.isdisjoint(kind.signs), (len(roles),))


class Roles:
    """The roles of some columns of one table. It remembers which were asked for, to warn of the others."""

    def __init__(self, file: Table, headings: Headings, kind: Kind, columns: range) -> None:
        self.file, self.headings, self.columns = file, headings, columns
        self.of = {c: found for c in columns if (found := headings.role(file.header.cells[c], kind))}
        for role, column in ({} if any(file.headings) else headings.positions(kind)).items():
            if (beyond := column >= file.width) or column in self.of:
                fault = f"has only {file.width} columns" if beyond else "has one role for each column"
                message = f"{file.place} {fault}: mend {role!r} in columns=, from 0"
                raise InvalidFile(message, keyword="columns")
            self.of[column] = role, "", 0
        self.used: set[int] = set()

    def all(self, *roles: str) -> list[int]:
        """The columns with the best claim to each of these roles."""
        found = []
        for role in roles:
            ranks = {column: rank for column, (own, _, rank) in self.of.items() if own == role}
            best = 0 if role in self.headings.given else min(ranks.values(), default=0)
            found += [column for column, rank in ranks.items() if rank == best]
        return found

    def take(self, role: str) -> int | None:
        """The one column of a role."""
        found = self.all(role)
        if len(found) > 1 and role != "name":
            message = (
                f"both it and {self.file.headings[found[0]]!r} may be the {ROLES[role].meaning}: "
                f"choose with columns={{{role!r}: heading}}"
            )
            raise self.file.heading_error(found[1], message, "columns")
        self.used.update(found[:1])
        self.headings.found.update([role] * bool(found))
        return found[0] if found else None

    def require(self, role: str, more_advice: str = "") -> int:
        if (column := self.take(role)) is None:
            raise self.missing(role, more_advice)
        return column

    def missing(self, role: str, more_advice: str = "") -> InvalidFile:
        file, way = self.file, "heading" if any(self.file.headings) else "position"
        fault = f"none of the headings {file.headings} is" if way == "heading" else "no position is given for"
        message = (
            f"{file.place}, row {file.header.number}: {fault} the {ROLES[role].meaning}: name it with "
            f"columns={{{role!r}: {way}}}{more_advice}"
        )
        return InvalidFile(message, keyword="columns")

    def filled(self, rows: list[Row]) -> list[int]:
        """The columns that have a heading, or a cell in these rows."""
        return [c for c in self.columns if self.file.headings[c] or any(text_of(r.cells[c]) for r in rows)]

    def report(self, rows: list[Row]) -> None:
        """Warn of the columns that are not read, but for those of a role that the caller has settled."""
        settled = self.used | {c for c, (role, _, _) in self.of.items() if role in self.headings.given}
        unread = [c for c in self.filled(rows) if c not in settled and (c or self.file.headings[c])]
        left = [self.file.headings[c] or f"column {c + 1}" for c in unread]
        if left:
            warn(f"{self.file.place}: the columns {left} are left out; if one matters, name it with columns=")

    def stated(self, column: int) -> str:
        return stated_unit(self.of[column][1], self.file.units[column])

    def unit_text(self, role: str) -> str:
        return self.headings.units.get(role) or "".join(map(self.stated, self.all(role)[:1]))

    def unit(self, role: str, column: int, default: str = "") -> Unit:
        """The unit that the file states for a column, or else the caller."""
        stated, given, meaning = self.stated(column), self.headings.units.get(role), ROLES[role].meaning
        unit = find_unit(stated)
        if given is not None and unit is not None and unit != find_unit(given):
            raise self.file.heading_error(column, f"it is in {stated}, but units= says {given}", "units")
        text = given or stated or default
        if (unit := find_unit(text)) is None:
            message = f"{text!r} is not a known unit" if text else "it has no unit"
            message += f": if the numbers as they stand are in one such as {ROLES[role].units}, say which "
            message += f"with units={{{role!r}: unit}}; if not, convert them"
            raise self.file.heading_error(column, message, "units")
        with_pf = unit.quantity == "apparent power" and role == "p" and self.all("pf")
        if unit.quantity not in ROLES[role].quantities and not with_pf:
            message = (
                f"a {meaning} cannot be read in {text_of(text)}: convert it, or name another column with "
                f"columns={{{role!r}: heading or None}}"
            )
            raise self.file.heading_error(column, message, "columns")
        return unit
