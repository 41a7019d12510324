"""Checks of arguments. Each fault is an `InvalidNet` that names the argument."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterable
from functools import wraps
from math import inf, isnan, nan
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np

from pp_dcdroop.errors import InvalidNet, Problem

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

OLDER_SPELLINGS = {"min_f_hz": "f_min_hz", "max_f_hz": "f_max_hz", "loss_mw": "losses_mw"}
"""By the name in the manual: the one that was released first, and keeps working."""


def bad_argument(name: str, text: str) -> InvalidNet:
    """The error to raise for an argument, with a text such as "must be positive"."""
    return InvalidNet(Problem(name, None, None, text))


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """An integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise bad_argument(name, f"must be a whole number of at least {least}, not {value!r}")
    return int(value)


def number(
    name: str,
    value: Any,
    *,
    positive: bool = False,
    signed: bool = False,
    infinite: bool = False,
    empty: bool = False,
    below: float = inf,
    index: Hashable | None = None,
) -> float:
    """A finite number that is not negative, unless the keywords say otherwise.

    Args:
        positive: It must be above zero.
        signed: It may be negative.
        infinite: It may be infinite.
        empty: It may be NaN, for no limit.
        below: Its size must be less than this.
        index: Which entry of the argument it is, where that is a mapping.
    """
    if isinstance(value, Real) and not isinstance(value, bool):
        given = float(value)
        high_enough = signed or (given > 0 if positive else given >= 0)
        low_enough = abs(given) < below or (infinite and abs(given) == below == inf)
        if (high_enough and low_enough) or (empty and isnan(given)):
            return given
    kind = "a number" if infinite or below < inf else "a finite number"
    kind += "" if signed else " above 0" if positive else " of at least 0"
    kind += f" and below {below:g}" * (below < inf) + ", or NaN for no limit" * empty
    raise InvalidNet(Problem(name, index, None, f"must be {kind}, not {value!r}"))


def flag(name: str, value: Any) -> bool:
    """True or False, and nothing that merely converts to it."""
    if not isinstance(value, bool | np.bool_):
        raise bad_argument(name, f"must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: T, choices: Iterable[Any]) -> T:
    """One of the choices."""
    choices = tuple(choices)
    if np.ndim(value) or value not in choices:  # type: ignore[arg-type]
        raise bad_argument(name, f"must be {' or '.join(map(repr, choices))}, not {value!r}")
    return value


def frequency_band(min_f_hz: Any, max_f_hz: Any, *, for_droop: bool = False) -> tuple[float, float]:
    """The two limits, with NaN for a side that is None. A band `for_droop` needs both, and room between."""
    low, high = (
        nan if value is None and not for_droop else number(name, value, positive=True)
        for name, value in (("min_f_hz", min_f_hz), ("max_f_hz", max_f_hz))
    )
    if low > high or (for_droop and low == high):
        place = "above" if low > high else "no lower than"
        raise bad_argument("min_f_hz", f"is {low:g}, which is {place} the upper limit of {high:g} Hz")
    return low, high


def random_numbers(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except ValueError:
        raise bad_argument("seed", f"must be a whole number of at least 0, not {seed!r}") from None


def with_older_spellings(function: F) -> F:
    """Let a function take its keywords by their `OLDER_SPELLINGS` too. An error names the one that was used.

    In the signature both default to None, since either will do. `inspect.unwrap` gives the plain function.
    """
    signature = inspect.signature(function)
    older = {name: old for name, old in OLDER_SPELLINGS.items() if name in signature.parameters}

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        used = {name: old for name, old in older.items() if old in keywords}
        for name, old in list(used.items()):
            value = keywords.pop(old)
            if keywords.get(name) is None:
                keywords[name] = value
            elif value is None or np.array_equal(value, keywords[name]):
                del used[name]
            else:
                raise bad_argument(name, f"is {keywords[name]!r}, but its older spelling {old} is {value!r}")
        try:
            return function(*args, **keywords)
        except InvalidNet as error:
            if not any(problem.table in used for problem in error.problems):
                raise
            raise InvalidNet(p._replace(table=used.get(p.table, p.table)) for p in error.problems) from None

    own = [p.replace(default=None) if p.name in older else p for p in signature.parameters.values()]
    added = [p.replace(name=older[p.name]) for p in own if p.name in older]
    parameters = sorted([*own, *added], key=lambda p: p.kind)
    cast(Any, call).__signature__ = signature.replace(parameters=parameters)
    return cast(F, call)
