"""The format version that a net carries once it holds our tables."""

from __future__ import annotations

from numbers import Real

from pp_dcdroop._types import Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables._read import Inputs, frame_index, read_table
from pp_dcdroop.tables._schema import SCHEMA, is_later_result

FORMAT_VERSION = 2
"""2 brought batteries, curtailment, load shedding and couplings, which a reader of 1 would overlook."""
FORMAT_KEY = "dcdroop_format_version"


def format_problems(net: Net) -> list[Problem]:
    """Refuse a net whose tables may mean something that this release does not know."""
    found = net.get(FORMAT_KEY, 1)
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
    tables = {}
    for name, schema in SCHEMA.items():
        if schema.later and len(frame_index(net, name)):
            present = set(net[name].columns.tolist())
            tables[name] = read_table(net, name, [c for c in schema.later if c.name in present], [])
    net[FORMAT_KEY] = format_of(Inputs(tables, 0.0))


def format_of(inputs: Inputs) -> int:
    """The lowest format version that has every column in use."""
    tables = inputs.tables.values()
    later = ((table, c) for table in tables for c in SCHEMA[table.name].later if c.name in table.columns)
    return max((column.since for table, column in later if table.uses(column.name).any()), default=1)


def result_columns(name: str, version: int) -> tuple[str, ...]:
    """Those that a net of this format gets."""
    results = SCHEMA[name].results
    return results if version > 1 else tuple(x for x in results if not is_later_result(name, x))
