"""The buses that a branch table names, and the one that feeds it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array
from pp_dcdroop.io._cells import Row
from pp_dcdroop.io._errors import InvalidFile, warn
from pp_dcdroop.io._table import Table
from pp_dcdroop.io._text import LATIN_PAGES, fold, looks_western, readings, text_of
from pp_dcdroop.model import components

# Longer numbers count as names: pandapower makes arrays as long as the highest bus index.
_NUMBER = re.compile(r"(\d{1,7})(?:[.,]00?)?", re.ASCII)


class Label(NamedTuple):
    """The text of a cell, and its place."""

    text: str
    file: Table
    row: int
    column: int

    def error(self, message: str, keyword: str | None = None) -> InvalidFile:
        return self.file.error(self.row, self.column, message, keyword)


def read_labels(file: Table, rows: list[Row], columns: list[int]) -> list[Label]:
    """Some columns, row by row. Text that is not UTF-8 must make sense as Western European."""
    labels, doubt = [], None
    for row in rows:
        for column in columns:
            file.require_value(row.number, column, row.cells[column])
            labels.append(Label(text := text_of(row.cells[column]), file, row.number, column))
            if text.isascii() or "utf-8" in (found := readings(row.cells[column])):
                continue
            if not looks_western(text):
                choices = {reading: page for page, reading in reversed(found.items()) if _is_words(reading)}
                listed = ", ".join(
                    f"{page!r} gives {reading!r}" for reading, page in reversed(choices.items())
                )
                message = f"the file is not UTF-8: name its code page with encoding=. {listed}".strip()
                raise file.error(row.number, column, message, "encoding")
            others = (page for page in LATIN_PAGES if len(found.get(page, "")) == len(text))
            rival = next((page for page in others if found[page] != text), None)
            if rival and doubt is None:
                doubt = (
                    f"{file.place}, {file.where(row.number, column)}: the file is not UTF-8, and the name is "
                    f"read as {text!r} (cp1252); pass encoding={rival!r} if it is {found[rival]!r}"
                )
    if doubt:
        warn(doubt)
    return labels


def _is_words(text: str) -> bool:
    return all(character.isascii() or character.isalpha() for character in text)


class Buses:
    """`index` and `names` of the buses, and `ends`: for each branch, the positions of its two buses."""

    def __init__(self, labels: list[Label], exact: bool) -> None:
        """`labels` has the from-bus and the to-bus of each branch in turn."""
        self.labels, self.file, texts = labels, labels[0].file, [label.text for label in labels]
        if "" in texts:
            raise labels[texts.index("")].error("the bus is missing: fill it in, or remove the row")
        self.numbered = not any(_NUMBER.fullmatch(text) is None for text in texts)
        self.exact = exact
        codes, keys = pd.factorize(np.array([self._key(text) for text in texts], object), sort=self.numbered)
        self.ends: Array = codes.reshape(-1, 2)
        self._positions = {key: position for position, key in enumerate(keys)}
        self.index: Array = keys.astype(np.int64) if self.numbered else np.arange(len(keys))
        self._first = np.unique(codes, return_index=True)[1]
        self.names = np.array([str(key) for key in keys] if self.numbered else texts, object)
        if not self.numbered:
            self.names = self.names[self._first]
            self._check_spellings(texts, codes)
        if len(loops := np.flatnonzero(self.ends[:, 0] == self.ends[:, 1])):
            at = 2 * loops[0]
            raise labels[at + 1].error(f"the branch ends at {texts[at]!r}, where it starts")

    def _key(self, text: str) -> int | str:
        if self.numbered and (number := _NUMBER.fullmatch(text)):
            return int(number[1])
        return text if self.exact else fold(text)

    def _check_spellings(self, texts: list[str], codes: Array) -> None:
        """Two spellings are one bus, unless the branches suggest that they are two."""
        entered: dict[int, str] = {}
        for cell in range(1, len(texts), 2):
            other = entered.setdefault(codes[cell], texts[cell])
            if codes[cell - 1] == codes[cell]:
                other = texts[cell - 1]
            if other != texts[cell]:
                message = (
                    f"{texts[cell]!r} and {other!r} may be one bus or two: spell them alike, "
                    "or keep them apart with exact_names=True"
                )
                raise self.labels[cell].error(message, "exact_names")

    def find(self, text: str) -> int | None:
        return self._positions.get(self._key(text))

    def positions(self, labels: list[Label]) -> list[int]:
        """Of the buses that a table of loads names."""
        for label in labels:
            if self.find(label.text) is None:
                fault = f"no branch ends at {label.text!r}" if label.text else "the bus is missing"
                raise label.error(f"{fault}: mend it, or remove the load")
        return [self._positions[self._key(label.text)] for label in labels]

    def sources(self, wanted: Any, on: Array) -> Array:
        """The positions of the wanted buses, or of the one that no branch in service enters."""
        if wanted is None:
            found = self._root(on)
        else:
            several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
            listed = (list(wanted) if several else []) or [wanted]
            found = np.array([*dict.fromkeys(map(self._position, listed))], int)
        island = components(len(self.index), self.ends[on, 0], self.ends[on, 1])
        if len(dead := self.names[~np.isin(island, island[found])]):
            warn(f"{self.file.place}: {len(dead)} bus(es) have no path to a source: {dead[:10].tolist()}")
        return found

    def _position(self, bus: Any) -> int:
        position = self.find(text_of(bus))
        if position is None:
            message = f"source_bus={bus!r} is none of its buses, such as {self.names[:5].tolist()}"
            raise InvalidFile(f"{self.file.place}: {message}", keyword="source_bus")
        return position

    def _root(self, on: Array) -> Array:
        roots = np.setdiff1d(self.ends[:, 0], self.ends[:, 1])
        if not len(roots):
            roots = np.setdiff1d(self.ends[on, 0], self.ends[on, 1])
        if not len(roots):
            message = "a branch enters every bus, so none is plainly the source: name it with source_bus="
            raise self.labels[0].error(message, "source_bus")
        if len(roots) > 1:
            roots = roots[np.argsort(self._first[roots])]
            message = (
                f"no branch enters any of {self.names[roots[:10]].tolist()}: mend a misspelt bus, or name "
                "the one or more that are fed with source_bus="
            )
            raise self.labels[self._first[roots[1]]].error(message, "source_bus")
        return roots
