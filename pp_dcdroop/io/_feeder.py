"""What the rows of a feeder's tables mean: its branches and its loads."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array
from pp_dcdroop.io._branch_buses import Buses
from pp_dcdroop.io._branch_columns import ROLES
from pp_dcdroop.io._feeder_tables import Part
from pp_dcdroop.io._text import fold, text_of
from pp_dcdroop.io._units import quantity_of

LINE_ROLES = ("r", "x", "length", "max_i")
LOAD_ROLES = ("p", "q", "pf")
_STATES = {
    **dict.fromkeys(("1", "1.0", "true", "yes", "on", "closed", "wahr", "ja"), True),
    **dict.fromkeys(("0", "0.0", "false", "no", "off", "open", "falsch", "nein"), False),
}


def branches_of(part: Part, types: list[Part], ac: bool) -> pd.DataFrame:
    """A row for each branch, with `r` and `x` per km. Its line code fills what its own cells leave empty."""
    roles = [role for role in ("r", "x", "max_i") if ac or role != "x"]
    frame = pd.DataFrame({"x": 0.0, "length": 1.0, "max_i": np.nan}, range(len(part.rows)))
    if "length" in part.numbers:
        by_row = part.roles.all("length_unit") and not part.roles.unit_text("length")
        frame["length"] = part.values("length", "km" if by_row else "")[0]
        frame["length"] *= part.km_by_row() if by_row else 1
    length = frame["length"].to_numpy()
    units = [part.roles.unit_text(role) for role in ("r", "x") if role in part.numbers]
    per_unit = bool(part.options.bases) and not re.search("ohm|ω", " ".join(units + part.file.notes).lower())
    for role in [role for role in roles if role in part.numbers]:
        coded = bool(types) and role in types[0].numbers
        values, quantity = part.values(role, "pu" * (role != "max_i" and per_unit), coded)
        if quantity == "impedance per length":
            _require_length(part, part, role)
        elif role != "max_i":
            if (short := (length == 0) & (np.nan_to_num(values) != 0)).any():
                message = f"the length is 0, but the {ROLES[role].meaning} is not: mend it, or pass columns="
                raise part.error(short, "length", message + "{'length': None}", "columns")
            values /= np.where(length == 0, 1.0, length)
        frame[role] = values
    for role in [role for role in roles if types and role in types[0].numbers]:
        own = frame[role].to_numpy() if role in part.numbers else np.full(len(frame), np.nan)
        if len(rows := np.flatnonzero(np.isnan(own))):
            own[rows] = _of_codes(part.subset(rows), types[0], role)
        frame[role] = own
    frame["name"] = part.names()
    states = part.labels("in_service") if part.roles.all("in_service") else []
    for label in states:
        if label.text.casefold() not in _STATES:
            message = f"{label.text!r} does not say whether the branch is in service: write 1 or 0, or leave "
            raise label.error(message + "the column out with columns={'in_service': None}", "columns")
    frame["on"] = [_STATES[label.text.casefold()] for label in states] or True
    return frame


def _require_length(lines: Part, part: Part, role: str) -> None:
    if "length" not in lines.numbers:
        message = "it is per length, but no column gives the length: name it with columns={'length': ...}"
        raise part.file.heading_error(part.roles.all(role)[0], message, "columns")


def _of_codes(lines: Part, types: Part, role: str) -> Array:
    """A role's value for the code of each line."""
    used = lines.labels("code")
    keys = [key for key in ("code", "name") if types.roles.all(key)] or ["code"]
    listed = max(
        (types.labels(key) for key in keys),
        key=lambda found: len({fold(a.text) for a in found} & {fold(b.text) for b in used}),
    )
    rows: dict[str, list[int]] = {}
    for at, label in enumerate(listed):
        for spelling in {label.text, fold(label.text) + " "}:
            rows.setdefault(spelling, []).append(at)
    chosen = []
    for label in used:
        found = rows.get(label.text) or rows.get(fold(label.text) + " ")
        if not found or not label.text:
            codes = [code.text for code in listed[:5]]
            raise label.error(
                f"{label.text!r} is none of the line codes of {types.file.place}, such as {codes}"
            )
        if len(found) > 1 and len(np.unique(types.numbers[role][found])) > 1:
            raise listed[found[1]].error(
                f"the code {label.text!r} is also in row {listed[found[0]].row}: remove one"
            )
        chosen.append(found[0])
    types = types.subset(chosen)
    by_row = role != "max_i" and types.roles.all("length_unit")
    values, quantity = types.values(role, "ohm" if by_row else "")
    if role == "max_i":
        return values
    _require_length(lines, types, role)
    if quantity == "impedance" and by_row:
        return values / types.km_by_row()
    if quantity != "impedance per length":
        message = f"a line code's {ROLES[role].meaning} is per length: say so in its unit, such as Ohm/km"
        raise types.file.heading_error(types.roles.all(role)[0], message)
    return values


def needs_power_factor(part: Part) -> bool:
    """Where the load is apparent power, or a table of loads has no Q; or if the caller names it."""
    roles = part.roles
    apparent = quantity_of(roles.unit_text("p")) == "apparent power"
    return apparent or (not roles.all("q") and bool(roles.all("bus") or "pf" in roles.headings.given))


def require_own_loads(part: Part) -> None:
    """Refuse loads that seem to be a table of their own beside the branches, with a bus column not known."""
    roles, file = part.roles, part.file
    if roles.all("bus") or "bus" in roles.headings.given or not roles.all("p"):
        return

    def cells(column: int) -> list[str]:
        return [fold(text) for row in part.rows if (text := text_of(row.cells[column]))]

    start, to, p = (roles.all(role)[0] for role in ("from_bus", "to_bus", "p"))
    filled = roles.filled(part.rows)
    apart = [c for c in range(min(to, p), max(to, p)) if c not in filled]
    of_lines = roles.all("from_bus", "to_bus", "r", "x")
    for column in [c for c in filled if c not in roles.used and roles.of.get(c, ("name",))[0] == "name"]:
        beside = apart and (column > apart[0] if p > to else column < apart[-1])
        leads = column < p and not any(column < other < p for other in of_lines)
        leads = leads and not re.match("(?i)line|branch", file.headings[column])
        found = cells(column)
        buses = len(found) == len({*found} & {*cells(start), *cells(to)}) > 1
        if (beside or leads) and buses and found != cells(to):
            message = (
                "it holds buses: if the loads are at these, pass "
                f"columns={{'bus': {file.headings[column] or column!r}}}; "
                "if at the to-bus, columns={'bus': None}"
            )
            raise file.heading_error(column, message, "columns")


def loads_of(part: Part, buses: Buses, ac: bool, named: bool) -> pd.DataFrame:
    """A row for each load, with the position of its bus."""
    if part.roles.all("bus"):
        at: list[Any] = buses.positions(part.labels("bus"))
    else:
        at = [buses.find(text_of(row.cells[part.roles.all("to_bus")[0]])) for row in part.rows]
    frame = pd.DataFrame({"bus": np.array(at, int), "p": 0.0, "q": 0.0})
    frame["name"] = part.names() if named else None
    if "p" not in part.numbers and "q" not in part.numbers:
        return frame
    p, quantity = part.values("p") if "p" in part.numbers else (np.zeros(len(frame)), "")
    if "pf" in part.numbers or quantity == "apparent power":
        pf = np.where(np.equal(p, 0), 1.0, part.numbers.get("pf", np.nan))
        if (bad := ~((np.abs(pf) > 0) & (np.abs(pf) <= 1))).any():
            raise part.error(bad, "pf", "a power factor is above 0 and at most 1, and negative if it leads")
        p = p * np.abs(pf) if quantity == "apparent power" else p
        frame["q"] = p * np.sqrt(1 - pf**2) / pf * ac
    if ac and "q" in part.numbers:
        frame["q"] = part.values("q")[0]
    frame["p"] = p
    return frame
