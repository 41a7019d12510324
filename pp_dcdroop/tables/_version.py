"""The format version that a net carries once it holds our tables."""

from __future__ import annotations

from numbers import Real

from pp_dcdroop._types import Net
from pp_dcdroop.errors import InvalidNet, Problem

FORMAT_VERSION = 1
FORMAT_KEY = "dcdroop_format_version"


def format_problems(net: Net) -> list[Problem]:
    """Refuse a net whose tables may mean something that this release does not know."""
    found = net.get(FORMAT_KEY, FORMAT_VERSION)
    if not isinstance(found, Real) or not float(found).is_integer() or found < 1:
        message = f"{found!r} is not a format version of pp_dcdroop"
    elif float(found) > FORMAT_VERSION:
        message = (
            f"the net has format version {found}, which is newer than the version {FORMAT_VERSION} "
            "that this release reads: upgrade pp_dcdroop"
        )
    else:
        return []
    return [Problem("net", None, FORMAT_KEY, message)]


def require_known_format(net: Net) -> None:
    if problems := format_problems(net):
        raise InvalidNet(problems)


def stamp_format(net: Net) -> None:
    """Mark the net with the format of our tables. Call it after writing to them without `create_...`."""
    net[FORMAT_KEY] = FORMAT_VERSION
