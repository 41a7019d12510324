"""What each column of a profile is for: the time, a meter's name, a unit, values, or remarks."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import timedelta
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array
from pp_dcdroop.io._columns import Columns, read_columns
from pp_dcdroop.io._dates import stamp_kind
from pp_dcdroop.io._numbers import is_number, parse_number
from pp_dcdroop.io._readings import Series, meters_of
from pp_dcdroop.io._table import Likeness, Table
from pp_dcdroop.io._targets import Names
from pp_dcdroop.io._text import fold, text_of, word_key
from pp_dcdroop.io._time_columns import find_time, is_end, time_word
from pp_dcdroop.io._times import Times
from pp_dcdroop.io._units import find_unit, is_unit, stated_unit, unit_in

_VALUE_WORDS = re.compile(
    r"(read|meter)?(value|reading)|(mess)?wert|valeur|volume|consumption|usage|power|energy|load|p|q"
)
_NOTE_WORDS = re.compile(r"(remark|comment|note)s?|bemerkung(en)?|kommentar")
_UNIT_WORDS = re.compile(r"units?|uom|unitofmeasure(ment)?|einheit|unite|eenheid")
_METER_WORDS = re.compile(
    r"(meter(ing)?(point)?|customer|consumer|household|site|device|element|asset|z(a|ae)hl(er|punkt))"
    r"(serial)?(id|no|nr|number|nummer|name)?|(load|lcl)(id|name)|id|name"
    r"|mprn|mpan|nmi|ean(code)?|cups|prm|pod|malo|melo|esiid"
)
_PERIOD = re.compile(r"(?i)(h[her]?|hour|qh|sp|period|interval|)[ _]?(\d{1,3})")


def judge_header(names: Names, time: Sequence[str], cells: list[Any], below: list[Any]) -> Likeness | None:
    filled = [at for at, cell in enumerate(cells) if cell != ""]
    # A few cells tell enough, and a row may have thousands.
    some = filled if len(filled) <= 24 else [*filled[:12], *filled[12 :: len(filled) // 12], filled[-1]]
    stamps = [stamp_kind(cells[at]) for at in some]
    across = stamps.count("clock") > 3
    if len(filled) + (cells[0] == "") < 2 or "date" in stamps[:3] or ("clock" in stamps[:3] and not across):
        return None
    texts = {at: text_of(cells[at]) for at in some}
    if time:
        timed = [at for at in some if fold(texts[at]) == fold(time[0])]
    else:
        timed = [at for at in some if texts[at] not in names.exact and time_word(texts[at])]
    under = {at: below[at] for at in [0, *some] if at < len(below)}
    numbers = [at for at, cell in under.items() if is_number(cell)]
    dated = [at for at, cell in under.items() if stamp_kind(cell)]
    if any(stamp == "date" and at in dated for at, stamp in zip(some, stamps, strict=True)):
        return None
    borne = bool((dated and (numbers or timed)) or set(timed) & set(numbers))
    named = sum(names.match(cells[at]) is not None for at in some)
    if not timed and not named and (not borne or any(text_of(cells[at])[:1].isdigit() for at in dated)):
        return None
    branches = not dated and any(re.match("(?i)from|von|start", texts[at]) for at in timed)
    certain = bool(named and (timed or borne or cells[0] == ""))
    certain |= borne and not branches and len(below) >= len(filled) > 2
    return Likeness(certain, (borne, bool(timed), named, len(filled)))


class Layout:
    """The columns of the `time`, of `meters` and their `units`, and of `values`; those `across` which a row
    has a day's values, with their times; those of `remarks`, among which `one_meter` names a meter; and the
    `unnamed` ones, which have no heading."""

    def __init__(self, file: Table, names: Names, time: Sequence[str], meter: Sequence[str]) -> None:
        self.file, self.names = file, names
        headings, first = file.headings, file.first.cells
        free = [column for column in range(file.width) if self._is_free(column)]
        self.across = _times_of_day(file, free)
        self.meters = [file.column(heading, "meter") for heading in meter]
        others = [column for column in free if column not in self.across and column not in self.meters]
        self.time = find_time(file, others, time)
        key = next(self.time[role] for role in ("date", "clock", "step", "day", "hour") if role in self.time)
        file.end_above_notes([key], lambda cells: _is_time(cells[key], first[key]))

        taken = {*self.time.values(), *self.across, *self.meters}
        taken |= {c for c in others if time_word(headings[c]) or is_end(headings[c], first[c])}
        matches = {c: names.match(file.header.cells[c]) for c in {*range(file.width)} - {*free} - taken}
        named = [column for column, match in matches.items() if match and match.groups]
        self.unnamed = [column for column in others if column not in taken and not headings[column]]
        rest = [column for column in others if column not in taken and headings[column]]
        top = [file.fitted(row).cells for row in islice(file.rows(), 20)] if rest else []
        texts = [
            c for c in rest if any(text_of(row[c]) for row in top) and all(_is_text(row[c]) for row in top)
        ]
        labels = [c for c in rest if _METER_WORDS.fullmatch(word_key(headings[c])) and text_of(first[c])]
        if not named and not self.meters:
            known = [c for c in labels + texts if any(names.match(row[c]) for row in top if row[c] != "")]
            self.meters = (known or [column for column in labels if column in texts] or labels)[:1]
        units = [c for c in texts if c not in self.meters and _says_unit(headings[c], text_of(first[c]))]
        self.units = units[:1]
        rest = [column for column in rest if column not in self.meters + self.units]
        notes = [c for c in rest if _NOTE_WORDS.fullmatch(word_key(headings[c]))]
        self.remarks = [column for column in rest if column in texts + labels + notes]
        given = not self.meters and all(names.is_given(headings[c]) for c in named)
        self.one_meter = [c for c in labels if given and word_key(headings[c]) not in ("id", "name")][:1]
        self.values = sorted(named + [column for column in rest if column not in self.remarks])
        self.spare = sorted({*range(file.width)} - taken - {*named, *self.meters, *self.units})

    def _is_free(self, column: int) -> bool:
        """Whether a heading names no element. A word for the time does so only if it is the very name."""
        heading, match = self.file.headings[column], self.names.match(self.file.header.cells[column])
        if not heading or match is None:
            return True
        return match.way != "given" and heading not in self.names.exact and time_word(heading) is not None

    def series(self, column: int) -> Series:
        unit = self.file.first.cells[self.units[0]] if self.units else self.file.units[column]
        return Series(self.file.header.cells[column], self.file.header.number, column, column, unit)

    def meter_series(self, read: Columns, at: int, column: int) -> Series:
        """The series of one column for the meter of the row at this position."""
        cells = {c: read.texts[c].cells[read.texts[c].codes[at]] for c in self.meters + self.units}
        row, heading = int(read.rows[at]), "" if self.across else self.file.headings[column]
        unit = cells[self.units[0]] if self.units else self.file.units[column]
        if not self.meters:
            return Series("values", self.file.header.number, column, column, unit)
        if not all(labels := [text_of(cells[c]) for c in self.meters]):
            raise self.file.error(row, self.meters[labels.index("")], "the meter is missing: fill it in")
        name = " ".join(labels) if len(labels) > 1 else cells[self.meters[0]]
        return Series(name, row, self.meters[0], column, unit, heading)

    def in_turns(self, series: list[Series], meters: Array, index: pd.Index) -> Array:
        """The meters, with those made one that the caller gives to one element and that never have the same
        time, such as the registers for day and night. `series` has one for each meter."""
        keys = [
            repr((self.names.match(one.name), one.unit) if self.names.is_given(one.name) else at)
            for at, one in enumerate(series)
        ]
        joint, distinct = pd.factorize(pd.Series(keys))
        if len(distinct) == len(keys):
            return meters
        rows = pd.DataFrame({"time": index, "joint": joint[meters], "meter": meters}).drop_duplicates()
        return meters if rows.duplicated(["time", "joint"]).any() else joint[meters]

    def check_labels(self, read: Columns, unnamed: list[int]) -> None:
        """Only a first column that counts the rows needs no heading. A column has one unit and meter."""
        for column in unnamed:
            for cell, at in zip(*read.texts[column][:2], strict=True):
                if (text := text_of(cell)) and not (column == 0 and text in (str(at), str(at + 1))):
                    message = (
                        f"{text!r} is in a column without a heading: give it one, or pass ignore_unknown=True"
                    )
                    raise self.file.error(read.rows[at], column, message, "ignore_unknown")
        for column in () if self.meters or self.across else self.one_meter + self.units:
            if len(first := meters_of(read, [column])[1]) > 1:
                heading = self.file.headings[column]
                message = f"this is not what the first row has: pass meter={heading!r} to read each by itself"
                raise self.file.error(read.rows[first[1]], column, message, "meter")

    def meter_values(self, ignore_unknown: bool, has_unit: bool) -> list[int]:
        """The columns that hold the values of the meter that each row names, or the first one `across`.
        `has_unit` tells that the caller has given a unit, and so expects a column that states none."""
        file, found = self.file, []
        worded = [c for c in self.values if _VALUE_WORDS.fullmatch(word_key(file.headings[c]))]
        for column in self.values:
            heading = file.headings[column]
            if self.names.is_given(heading):
                message = f"each row names its element, so this column cannot: take {heading!r} out of names="
                raise file.heading_error(column, message, "names")
            unit = find_unit(stated_unit(unit_in(heading), file.units[column]))
            meant = column in worded and (has_unit or word_key(heading) == "consumption")
            if meant if unit is None else unit.quantity not in ("current", "apparent power"):
                found.append(column)
        found = list(self.across)[:1] or found or worded or self.values * (len(self.values) == 1)
        if others := [column for column in self.values if column not in found]:
            if not (ignore_unknown and found):
                skip = {file.headings[others[0]]: None}
                message = (
                    f"if it is not the meters' power or energy, skip it with names={skip}; "
                    "if it is, skip the others"
                )
                raise file.heading_error(others[0], message, "names")
            self.remarks += others
        return found

    def splitting(self, times: Times, strict: bool) -> int | None:
        """A column that was left out, and yet tells apart the rows with one time, as a meter's name does."""
        spare = [
            c for c in self.spare if not strict or _METER_WORDS.fullmatch(word_key(self.file.headings[c]))
        ]
        rows = pd.DataFrame({"time": times.index, "meter": meters_of(times.read, self.meters)[0]})
        for column, (cells, _, codes) in read_columns(self.file, [], spare[:20]).texts.items():
            left = rows.assign(more=codes.repeat(len(rows) // len(codes))).duplicated().sum()
            labels = all(re.fullmatch(r"(?!-?\d*[.,]\d+$).+", text_of(cell)) for cell in cells)
            if labels and len(cells) <= max(2, len(codes) / 2) and left < rows.duplicated().sum() / 2:
                return column
        return None


def _times_of_day(file: Table, free: list[int]) -> dict[int, Any]:
    """The columns that are headed by a time of day or by the number of a period, as "hh_0" to "hh_47" are."""
    clocks = {c: file.header.cells[c] for c in free if stamp_kind(file.header.cells[c]) == "clock"}
    # Bare numbers may be meters, unless the rows name these.
    by_row = any(_METER_WORDS.fullmatch(word_key(file.headings[c])) for c in free)
    matches = ((c, _PERIOD.fullmatch(file.headings[c])) for c in free)
    periods = {c: int(match[2]) for c, match in matches if match and (match[1] or by_row)}
    # The columns for the hour that a long day has more are left to the caller.
    count = {25: 24, 50: 48, 100: 96}.get(len(periods), len(periods))
    whole_days = not any(":" in str(cell) for cell in file.first.cells)
    if whole_days and count in (24, 48, 96) and (np.diff(list(periods.values())) == 1).all():
        return {c: timedelta(days=1) * at / count for at, c in enumerate(list(periods)[:count])}
    return clocks if len(clocks) > 3 else {}


def _is_text(cell: Any) -> bool:
    """Words, a time or nothing, as against a number that is mistyped or has its unit with it."""
    text = text_of(cell)
    return not text or (parse_number(text) is None and (text[0].isalpha() or stamp_kind(text) is not None))


def _says_unit(heading: str, first: str) -> bool:
    """As "Active import (kW)" does, but not "Phase A", "limited to 5 kW", or the status "W" for "wahr"."""
    if _UNIT_WORDS.fullmatch(word_key(heading)):
        return bool(unit_in(first)) or is_unit(first)
    remark = _NOTE_WORDS.fullmatch(word_key(heading)) or re.search(r"(?i)\d ?[km]?(w|va)", first)
    return not remark and bool(re.search(r"(?i)[km(\[](w|va)|wh", first) and unit_in(first))


def _is_time(cell: Any, first: Any) -> bool:
    """Whether a cell is a time, or is spelt as the first one is."""
    shapes = {re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", text_of(text))) for text in (cell, first)}
    return is_number(cell) or stamp_kind(cell) is not None or (len(shapes) == 1 and "0" in shapes.pop())
