"""Checks of the routines' arguments. Each fault is an `InvalidNet` that names the argument."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf, isnan
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables._read import Inputs

T = TypeVar("T")


def bad_argument(name: str, text: str) -> InvalidNet:
    return InvalidNet(Problem(name, None, None, text))


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise bad_argument(name, f"must be a whole number of at least {least}, not {value!r}")
    return int(value)


def number(name: str, value: Any, *, positive: bool = False, infinite: bool = False) -> float:
    """A number that is not negative; above zero if `positive`, and finite unless `infinite`."""
    given = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if isnan(given) or given < 0 or (positive and given == 0) or (given == inf and not infinite):
        kind = f"a {'' if infinite else 'finite '}number {'above' if positive else 'of at least'} 0"
        raise bad_argument(name, f"must be {kind}, not {value!r}")
    return given


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise bad_argument(name, f"must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: T, choices: Iterable[Any]) -> T:
    choices = tuple(choices)
    if np.ndim(value) or value not in choices:  # type: ignore[arg-type]
        raise bad_argument(name, f"must be {' or '.join(map(repr, choices))}, not {value!r}")
    return value


def candidate_buses(inputs: Inputs, table: str, given: Any, usable: Array | None = None) -> Array:
    """The sorted row positions in `bus` or `bus_dc` of the argument `candidates`.

    None is every usable bus. `usable` is a flag for each bus, by default whether it is in service.
    """
    buses = inputs[table]
    in_service = np.asarray(buses["in_service"].any(axis=0))
    usable = in_service if usable is None else usable
    if given is None:
        if not usable.any():
            raise InvalidNet(Problem(table, None, None, "no bus is in service and supplied"))
        return np.flatnonzero(usable)
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise bad_argument("candidates", f"must be a list of {table} indices, not {given!r}")
    labels = list(given)
    if not labels:
        raise bad_argument("candidates", "is empty")
    if any(isinstance(label, bool | np.bool_) or np.ndim(label) for label in labels):
        raise bad_argument("candidates", f"must be a flat list of {table} indices, not a mask or a table")
    found = buses.index.get_indexer(pd.Index(labels))
    problems = []
    for label, at in zip(labels, found, strict=True):
        if at < 0:
            problems.append(Problem(table, label, None, "is among the candidates but does not exist"))
        elif not usable[at]:
            state = "not supplied" if in_service[at] else "out of service"
            problems.append(Problem(table, label, None, f"is among the candidates but is {state}"))
    if problems:
        raise InvalidNet(problems)
    return np.unique(found)
