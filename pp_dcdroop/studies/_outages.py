"""Which elements an outage study takes out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.devices import DEVICES
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model import Scenarios
from pp_dcdroop.tables import SCHEMA, Inputs, locate

DEFAULT_TABLES = (
    *("line_dc", "line", "trafo", "trafo3w"),
    *("droop_dc", "droop_ac", "vsc", "dcline"),
    *("source_dc", "ext_grid", "gen"),
)
_FORMS = "elements are table names, (table, index) pairs, or {table: indices}"


def read_outages(inputs: Inputs, scenarios: Scenarios, elements: Any) -> list[tuple[str, Array]]:
    """Runs of outages within one table, as row positions, in the order given and each only once."""
    if elements is None:
        elements = dict.fromkeys([*DEFAULT_TABLES, *(name for name, x in DEVICES.items() if x.forms_grid)])
    if isinstance(elements, str) or _is_pair(elements):
        elements = [elements]
    if not isinstance(elements, Iterable):
        raise InvalidNet(f"{_FORMS}, not {elements!r}")
    named: list[tuple[str, list[Any] | None]] = []
    for entry in elements.items() if isinstance(elements, Mapping) else elements:
        table, labels = _entry(entry)
        if named and labels is not None and named[-1][0] == table and named[-1][1] is not None:
            named[-1][1].extend(labels)
        else:
            named.append((table, labels))

    problems: list[Problem] = []
    runs = []
    taken: dict[str, Array] = {}
    for table, labels in named:
        if table not in (allowed := _switchable()):
            problems.append(Problem(table, None, None, f"outages are only of {', '.join(allowed)}"))
            continue
        if labels is None:
            positions = np.flatnonzero(_ever_in_service(inputs, scenarios, table))
        else:
            positions = locate(inputs[table].index, np.array(labels, dtype=object))
            unknown = (label for label, at in zip(labels, positions, strict=True) if at < 0)
            problems += [Problem(table, label, None, "there is no such index") for label in unknown]
        positions = positions[np.sort(np.unique(positions, return_index=True)[1])]
        positions = positions[~np.isin(positions, taken.get(table, ()))]
        taken[table] = np.append(taken.get(table, ()), positions)
        if len(positions):
            runs.append((table, positions))
    if problems:
        raise InvalidNet(problems)
    return runs


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[1], int | np.integer)


def _entry(entry: Any) -> tuple[str, list[Any] | None]:
    """A table and its indices; None for all that are in service."""
    if isinstance(entry, str):
        return entry, None
    if not (isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[0], str)):
        raise InvalidNet(f"{_FORMS}, not {entry!r}")
    table, labels = entry
    if isinstance(labels, Mapping) and set(labels) == {"index"}:  # pandapower's form
        labels = labels["index"]
    if labels is None:
        return table, None
    listed = list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    if any(isinstance(label, bool | np.bool_) or np.ndim(label) for label in listed):
        raise InvalidNet(Problem(table, None, None, "each outage is named by one index"))
    return table, listed


def _switchable() -> list[str]:
    columns = {name: table.by_name.get("in_service") for name, table in SCHEMA.items()}
    return [name for name, column in columns.items() if column is not None and column.varies]


def _ever_in_service(inputs: Inputs, scenarios: Scenarios, table: str) -> Array:
    on = inputs[table]["in_service"][0].copy()
    if (table, "in_service") in scenarios.changes:
        positions, cells = scenarios.changes[table, "in_service"]
        on[positions] = np.asarray(cells.any(axis=0))
    return on
