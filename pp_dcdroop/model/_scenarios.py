"""Scenarios: checked, and laid over a net's inputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Key, ScenarioFrames
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model._check import affected_tables, rule_problems
from pp_dcdroop.tables import SCHEMA, Inputs, doubt_column, has_rules, locate, parse_cells

_CELLS_AT_ONCE = 2**20
_FORM = "scenarios are {(table, column): DataFrame}, with a row a scenario and a column an element index"


@dataclass(frozen=True)
class Scenarios:
    """Scenarios whose names and values have been checked. They may share memory with the user's frames."""

    labels: pd.Index
    changes: dict[Key, tuple[Array, Array | pd.DataFrame]]
    """For each column that varies: the positions of its elements, and their values by scenario."""

    def __len__(self) -> int:
        return len(self.labels)

    def part(self, rows: slice | Array, copy: bool = False) -> Scenarios:
        changes = {}
        for key, (positions, cells) in self.changes.items():
            values = _rows(cells, rows)
            changes[key] = positions, np.array(values, order="C") if copy else values
        return Scenarios(self.labels[rows], dict(changes))

    def over(self, inputs: Inputs) -> Inputs:
        """The inputs with a row per scenario in each column that varies."""
        columns = {}
        for (name, column), (positions, cells) in self.changes.items():
            spec, base, values = SCHEMA[name].by_name[column], inputs[name][column], _rows(cells, slice(None))
            if spec.default is not None or values.dtype != base.dtype:
                values = parse_cells(spec, values, [])
            if len(positions) < base.shape[1] or (np.diff(positions) != 1).any():
                given, values = values, np.repeat(base, len(self), axis=0)
                values[:, positions] = given
            columns[name, column] = values
            if inputs[name].gaps:
                inputs = inputs.filled((name, column), positions)
        return inputs.replace(columns, len(self))


def _rows(cells: Array | pd.DataFrame, rows: slice | Array) -> Array:
    return cells[rows] if isinstance(cells, np.ndarray) else cells.iloc[rows].to_numpy()


def read_scenarios(inputs: Inputs, frames: ScenarioFrames | None) -> Scenarios:
    """Check scenarios against a net, raising `InvalidNet` with all faults. None is the net as it is."""
    if frames is None:
        return Scenarios(pd.RangeIndex(1), {})
    scenarios = read_cells(inputs, frames)
    _check_rules(inputs, scenarios)
    return scenarios


def read_cells(inputs: Inputs, frames: ScenarioFrames, final: bool = True) -> Scenarios:
    """Check the names and each cell, but not the rules between cells.

    Faulty values of what stays out of service are dropped, unless the frames are not `final`, so that a
    later change may still switch it on.
    """
    if not isinstance(frames, Mapping):
        raise InvalidNet(f"{_FORM}, not a {type(frames).__name__}")
    for key, frame in frames.items():
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
            raise InvalidNet(f"{_FORM}, but {key!r} holds a {type(frame).__name__}")
    # SimBench has a frame without columns for each table that a grid does not use.
    used = {key: frame for key, frame in frames.items() if frame.shape[1]}
    labels = max((frame.index for frame in (used or frames).values()), key=len, default=())
    if not len(labels):
        raise InvalidNet(f"there is no scenario: {_FORM}")

    problems: list[Problem] = []
    changes = {}
    for key, frame in used.items():
        if found := _name_problems(inputs, key, frame, labels):
            problems += found
            continue
        # A frame of several blocks would be copied whole by to_numpy.
        large = frame.size > 16 * _CELLS_AT_ONCE
        cells = frame if large else frame.to_numpy()
        positions = locate(inputs[key[0]].index, frame.columns.values)
        on = _may_take_part(inputs, key[0], used)[positions] | (not final)
        faulty = _cell_problems(key, frame, cells, on)
        problems += [problem for element, problem in faulty.items() if on[element]]
        if faulty:
            sound = np.setdiff1d(np.arange(len(positions)), list(faulty))
            positions, cells = positions[sound], frame.iloc[:, sound].to_numpy()
        changes[key] = positions, cells
    if problems:
        raise InvalidNet(problems)
    return Scenarios(pd.Index(labels), changes)


def _may_take_part(inputs: Inputs, name: str, frames: ScenarioFrames) -> Array:
    """False for the elements that are out of service, and that the scenarios do not switch."""
    on = inputs[name]["in_service"].any(axis=0)
    switched = frames.get((name, "in_service"))
    return np.asarray(on if switched is None else on | inputs[name].index.isin(switched.columns))


def _name_problems(inputs: Inputs, key: Key, frame: pd.DataFrame, labels: Any) -> list[Problem]:
    name, column = key
    if name not in SCHEMA:
        return [Problem(name, None, column, "scenarios cannot vary this table")]
    if column not in (allowed := [c.name for c in SCHEMA[name].columns if c.varies]):
        return [Problem(name, None, column, f"scenarios cannot vary this column, only {', '.join(allowed)}")]
    problems = []
    if not frame.index.equals(labels):
        problems.append(
            Problem(name, None, column, "its scenarios (the rows) are not those of the other frames")
        )
    elements = frame.columns
    unknown = locate(inputs[name].index, elements.values) < 0
    if unknown.any() or not elements.is_unique:
        text = f"the scenarios name an element that {name} does not have (columns are element indices)"
        problems += [Problem(name, index, column, text) for index in elements[unknown]]
        problems += [
            Problem(name, i, column, "the scenarios name it twice") for i in elements[elements.duplicated()]
        ]
    return problems


def _cell_problems(
    key: Key, frame: pd.DataFrame, cells: Array | pd.DataFrame, on: Array
) -> dict[int, Problem]:
    """The first faulty cell of each element, by its place in the frame. Those `on` may get a warning."""
    spec, width = SCHEMA[key[0]].by_name[key[1]], frame.shape[1]
    problems: dict[int, Problem] = {}
    step = max(1, _CELLS_AT_ONCE // width)
    for first in range(0, len(frame), step):
        faults: list[tuple[int, str]] = []
        values = parse_cells(spec, _rows(cells, slice(first, first + step)), faults)
        if not faults:
            doubt_column(key[0], frame.columns, key[1], values, on)
        for at, text in faults:
            row, element = divmod(at, width)
            if element not in problems:
                message = f"{text} (in scenario {frame.index[first + row]})"
                problems[element] = Problem(key[0], frame.columns[element], key[1], message)
    return problems


def _check_rules(inputs: Inputs, scenarios: Scenarios) -> None:
    changes = {key: x for key, x in scenarios.changes.items() if has_rules(key[0]) or inputs[key[0]].gaps}
    if not changes:
        return
    ruled = Scenarios(scenarios.labels, changes)
    tables = affected_tables(changes)
    step = max(1, _CELLS_AT_ONCE // sum(len(inputs[name]) for name in tables))
    problems: dict[tuple[Any, ...], Problem] = {}
    for first in range(0, len(ruled), step):
        part = ruled.part(slice(first, first + step))
        for problem in rule_problems(part.over(inputs), tables, part.labels):
            problems.setdefault(problem[:3], problem)
    if problems:
        raise InvalidNet(problems.values())


def read_weights(weights: Any, labels: pd.Index) -> Array:
    """One weight per scenario, as given; equal shares of 1 by default. A Series is matched by its labels."""
    if weights is None:
        return np.full(len(labels), 1 / len(labels))
    values = per_scenario("weights", weights, labels)
    if (values < 0).any() or not values.any():
        raise InvalidNet(
            Problem("weights", labels[values.argmin()], None, "must not be negative, nor all zero")
        )
    return values


def per_scenario(name: str, given: Any, labels: pd.Index) -> Array:
    """An argument that has one finite number per scenario, in the scenarios' order."""
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if isinstance(given, pd.Series) and not given.index.equals(labels):
        if not given.index.is_unique or len(given) != len(labels) or not labels.isin(given.index).all():
            raise InvalidNet(Problem(name, None, None, "its index is not that of the scenarios"))
        given = given.loc[labels]
    if np.ndim(given) != 1 or len(given) != len(labels):
        raise InvalidNet(
            Problem(name, None, None, f"needs one value for each of the {len(labels)} scenarios")
        )
    values = pd.to_numeric(pd.Series(list(given)), errors="coerce").to_numpy(float)
    if len(bad := labels[~np.isfinite(values)]):
        raise InvalidNet(Problem(name, label, None, "is not a finite number") for label in bad)
    return values
