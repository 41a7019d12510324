"""New indices for buses and elements."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import pandas as pd

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model import transaction
from pp_dcdroop.tables import frame_index, require_known_format
from pp_dcdroop.toolbox._references import (
    Lookup,
    followers,
    input_tables,
    known_labels,
    references,
    refuse_capture,
    relabel,
)


@contextmanager
def editing(net: Net) -> Iterator[None]:
    """An edit of a net in a format that we know, undone if it fails."""
    require_known_format(net)
    with transaction(net):
        yield


def _whole_lookup(net: Net, table: str, lookup: Mapping[Any, Any]) -> Lookup:
    """The new index of every row, checked."""
    lookup = dict(lookup)
    known_labels(net, table, lookup)
    index = frame_index(net, table)
    if table != "group" and not index.is_unique:
        raise InvalidNet(
            Problem(table, i, None, "the index is used twice") for i in index[index.duplicated()]
        )
    if bad := [(old, new) for old, new in lookup.items() if not isinstance(new, Integral)]:
        raise InvalidNet(Problem(table, old, None, f"{new!r} is not a whole number") for old, new in bad)
    whole = {old: int(lookup[old]) if old in lookup else old for old in index}
    new = pd.Index(whole.values())
    if not new.is_unique:
        text = "more than one row would get this index"
        raise InvalidNet(Problem(table, label, None, text) for label in new[new.duplicated()].unique())
    refuse_capture(net, table, new)
    return whole


def _reindex(net: Net, lookups: Mapping[str, Mapping[Any, Any]]) -> dict[str, Lookup]:
    checked = {table: _whole_lookup(net, table, lookup) for table, lookup in lookups.items()}
    for table, lookup in checked.items():
        relabel(net, table, lookup)
    return checked


def reindex_buses(
    net: Net, bus_lookup: Mapping[int, int] | None = None, *, bus_dc_lookup: Mapping[int, int] | None = None
) -> Lookup:
    """Give buses new indices, in every table that names them. Returns the new index of each AC bus.

    `bus_lookup` maps old to new indices of `bus`, and `bus_dc_lookup` those of `bus_dc`. Buses that are
    not named keep their index.
    """
    given = {"bus": bus_lookup, "bus_dc": bus_dc_lookup}
    with editing(net):
        return _reindex(net, {table: {} if it is None else it for table, it in given.items()})["bus"]


def reindex_elements(
    net: Net,
    element_type: str,
    new_indices: Iterable[int] | None = None,
    old_indices: Iterable[int] | None = None,
    lookup: Mapping[int, int] | None = None,
) -> None:
    """Give rows of any table new indices; results, switches, costs, groups and controllers follow.

    Give either `lookup`, from old to new indices, or `new_indices`. `old_indices` limits which rows change.
    """
    if (new_indices is None) == (lookup is None):
        raise bad_argument("new_indices", "give either new_indices or lookup")
    old = None if old_indices is None else list(old_indices)
    if lookup is None:
        new = list(new_indices if new_indices is not None else ())
        old = list(frame_index(net, element_type).unique()) if old is None else old
        if len(old) != len(new):
            raise bad_argument(
                "new_indices", f"there are {len(new)} new indices for {len(old)} rows of {element_type}"
            )
        lookup = dict(zip(old, new, strict=True))
    elif old is not None:
        if missing := [label for label in old if label not in lookup]:
            raise bad_argument("lookup", f"has no new index for {element_type} {missing}")
        lookup = {label: lookup[label] for label in old}
    with editing(net):
        _reindex(net, {element_type: lookup})


def _count_up(net: Net, tables: Iterable[str], start: int) -> dict[str, Lookup]:
    lookups = {}
    for table in tables:
        known_labels(net, table, ())
        lookups[table] = {old: start + at for at, old in enumerate(frame_index(net, table).sort_values())}
        for name in (table, *followers(net, table)) if lookups[table] else ():
            net[name] = net[name].sort_index()
    return _reindex(net, lookups)


def create_continuous_bus_index(net: Net, start: int = 0, store_old_index: bool = False) -> Lookup:
    """Number the AC buses from `start`, and the DC buses too. Returns the new index of each AC bus.

    With `store_old_index`, both tables get a column `old_index`.
    """
    with editing(net):
        for table in ("bus", "bus_dc") if store_old_index else ():
            net[table] = net[table].assign(old_index=net[table].index)
        return _count_up(net, ("bus", "bus_dc"), start)["bus"]


def create_continuous_elements_index(
    net: Net, start: int = 0, add_df_to_reindex: Iterable[str] = ()
) -> dict[str, Lookup]:
    """Number the buses and every table that points at a bus from `start`, and those in `add_df_to_reindex`.

    Returns the old and new indices by table, with which to rename the columns of scenarios.
    """
    with editing(net):
        attached = {place.table for place in references(net) if place.target in ("bus", "bus_dc")}
        tables = [name for name in input_tables(net) if name in {"bus", "bus_dc", "measurement", *attached}]
        return _count_up(net, dict.fromkeys([*tables, *add_df_to_reindex]), start)
