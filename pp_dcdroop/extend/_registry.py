"""Optimisation routines by name: ours, those a script registers, and those of installed packages."""

from __future__ import annotations

from collections.abc import Callable
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, TypeVar

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Net
from pp_dcdroop._warn import warn
from pp_dcdroop.errors import DcDroopError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

ENTRY_POINT_GROUP = "pp_dcdroop.routines"

Routine = Callable[..., Any]
R = TypeVar("R", bound=Routine)

_registered: dict[str, Routine] = {}


def register_routine(name: str, *, replace: bool = False) -> Callable[[R], R]:
    """A decorator that makes `function(net, ...)` known to `routines` and `optimize` under `name`.

    A name that another function holds is an `InvalidNet`, unless `replace` is set. Defining the same
    function again, as when a notebook cell runs twice, replaces it.
    """
    if not isinstance(name, str) or not name:
        raise TypeError('register_routine takes the name of the routine: @register_routine("name")')

    def register(function: R) -> R:
        if not callable(function):
            raise TypeError(f"the routine {name!r} must be a function, not {function!r}")
        holder = _registered.get(name, function)
        if not replace and _origin(holder) != _origin(function):
            raise bad_argument(
                "name", f"the routine {name!r} is already {_origin(holder)}: pass replace=True"
            )
        _registered[name] = function
        return function

    return register


def routines() -> dict[str, Routine]:
    """Every routine by name, those of the entry-point group `pp_dcdroop.routines` included.

    An entry point that cannot be loaded, or whose name is taken, is left out with a warning.
    """
    found: dict[str, Routine] = {}
    for point in _entry_points():
        try:
            function = _load(point)
        except DcDroopError as error:
            warn(error)
            continue
        holder = _registered.get(point.name) or found.setdefault(point.name, function)
        if holder is not function:
            text = f"the entry point {point.value} is left out: {point.name!r} is already {_origin(holder)}"
            warn(text)
    return dict(sorted((found | _registered).items()))


def optimize(net: Net, routine: str, *args: Any, **kwargs: Any) -> Any:
    """Call the routine of this name on the net, with the remaining arguments, and return its result."""
    if not isinstance(routine, str):
        raise TypeError(f"optimize takes a net and then the name of a routine, not {type(routine).__name__}")
    function = _registered.get(routine)
    if function is None:
        function = next((_load(point) for point in _entry_points() if point.name == routine), None)
    known = routines() if function is None else {routine: function}
    if routine not in known:
        hint = "".join(f"; did you mean {close!r}?" for close in get_close_matches(routine, known, 1))
        raise bad_argument("routine", f"there is no routine {routine!r}, only {', '.join(known)}{hint}")
    return known[routine](net, *args, **kwargs)


def _origin(function: Routine) -> str:
    name = getattr(function, "__qualname__", "<")
    return repr(function) if name.endswith(("<", "<lambda>")) else f"{function.__module__}.{name}"


def _entry_points() -> list[EntryPoint]:
    from importlib.metadata import entry_points

    return list(entry_points(group=ENTRY_POINT_GROUP))


def _load(point: EntryPoint) -> Routine:
    failure = f"the routine {point.name!r} cannot be loaded from {point.value}"
    try:
        function = point.load()
    except Exception as error:
        raise DcDroopError(f"{failure}: {type(error).__name__}: {error}") from error
    if not callable(function):
        raise DcDroopError(f"{failure}: that is not a function")
    return function
