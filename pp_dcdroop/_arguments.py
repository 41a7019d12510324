"""Checks of arguments. Each fault is an `InvalidNet` that names the argument."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf, isnan
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from pp_dcdroop.errors import InvalidNet, Problem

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
