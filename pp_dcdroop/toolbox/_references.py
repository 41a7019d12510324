"""Every place at which one table of a net points into another, and the two edits that follow them.

pandapower's own toolbox knows a different subset of these places in each function.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables import SCHEMA, SWITCHED, frame_index
from pp_dcdroop.toolbox._objects import looked_up, pointers, redirect_objects, release_objects

Lookup = dict[Any, Any]
"""Old indices and their new ones."""

BUS_COLUMNS = {
    **dict.fromkeys(("bus_dc_plus", "bus_dc_minus", "ref_bus"), "bus_dc"),
    **{c.name: c.target for t in SCHEMA.values() for c in t.columns if c.target in ("bus", "bus_dc")},
}
"""A column of one of these names points at a bus, in whatever table it stands."""

_TYPE_COLUMNS = {"switch": "et", "measurement": "element_type", "poly_cost": "et", "pwl_cost": "et"}
_FOLLOWERS = ("res_{}", "res_{}_est", "res_{}_sc", "res_{}_3ph", "{}_geodata")


class Reference(NamedTuple):
    """In `rows` of `table`, `column` holds an index of `target`."""

    table: str
    column: str
    target: str
    rows: Array

    def among(self, net: Net, labels: Any) -> Array:
        """Which rows of the table point at one of these indices."""
        return self.rows & net[self.table][self.column].isin(labels).to_numpy(bool)


def frames(net: Net) -> list[str]:
    """The names of the tables that have rows."""
    return [name for name in net if not name.startswith("_") and len(frame_index(net, name))]


def input_tables(net: Net) -> list[str]:
    """The tables that have rows and an index of their own, unlike results and geodata."""
    return [name for name in frames(net) if not name.startswith("res_") and not name.endswith("_geodata")]


def followers(net: Net, table: str) -> list[str]:
    """The tables, such as results, that share the index of this one."""
    return [name for name in (form.format(table) for form in _FOLLOWERS) if len(frame_index(net, name))]


def references(net: Net) -> Iterator[Reference]:
    for name in input_tables(net):
        frame = net[name]
        for column in (column for column in frame.columns if column in BUS_COLUMNS):
            yield Reference(name, column, BUS_COLUMNS[column], frame[column].notna().to_numpy())
        if name in _TYPE_COLUMNS:
            kinds = frame[_TYPE_COLUMNS[name]]
            for kind in kinds.dropna().unique():
                target = SWITCHED[kind][0] if name == "switch" and kind in SWITCHED else kind
                yield Reference(name, "element", target, (kinds == kind).to_numpy())
        if name == "measurement":
            yield Reference(name, "side", "bus", pd.to_numeric(frame["side"], "coerce").notna().to_numpy())


def known_labels(net: Net, table: str, labels: Any) -> pd.Index:
    """One index or several, checked to be in the table."""
    if not isinstance(table, str) or not (table in SCHEMA or isinstance(net.get(table), pd.DataFrame)):
        raise InvalidNet(Problem(str(table), None, None, "the net has no such table"))
    many = isinstance(labels, Iterable) and not isinstance(labels, str)
    given = pd.Index(list(labels) if many else [labels])
    if given.inferred_type == "boolean":
        raise InvalidNet(Problem(table, None, None, "give indices, not True and False"))
    if len(unknown := given[~given.isin(frame_index(net, table))]):
        is_dc = unknown.isin(frame_index(net, "bus_dc")) & (table == "bus")
        hint = ("", "; bus_dc has one, but DC buses take a keyword of their own")
        raise InvalidNet(
            Problem(table, label, None, "there is no such index" + hint[int(dc)])
            for label, dc in zip(unknown, is_dc, strict=True)
        )
    return given.unique()


def refuse_capture(net: Net, table: str, labels: Any) -> None:
    """Refuse to give out an index that a stale reference still names: it would take on a new meaning."""
    fresh = pd.Index(labels).difference(frame_index(net, table))
    text = f"names a row that {table} no longer has, and would come to name another: correct or drop it"
    problems = [
        Problem(place.table, index, place.column, text)
        for place in references(net)
        if place.target == table
        for index in net[place.table].index[place.among(net, fresh)]
    ]
    problems += [
        Problem(pointer.table, pointer.label, pointer.attribute, text)
        for pointer in pointers(net)
        if pointer.target == table and pointer.among(fresh).any()
    ]
    if problems:
        raise InvalidNet(problems)


def set_cells(net: Net, table: str, column: str, rows: Array, values: Any) -> None:
    """Replace the table by one with these cells changed. The column keeps its type if the values fit it."""
    old = net[table][column]
    cells = old.to_numpy(object, copy=True)
    cells[rows] = values
    new = pd.Series(cells, old.index, object)
    if old.dtype.kind in "iu" and isinstance(old.dtype, np.dtype):
        span = np.iinfo(old.dtype)
        new = new.astype(old.dtype if span.min <= new.min() and new.max() <= span.max else np.int64)
    else:
        new = new.astype(old.dtype)
    net[table] = net[table].assign(**{column: new.array})


def redirect(net: Net, table: str, lookup: Lookup, skip: tuple[str, ...] = ()) -> None:
    """Make the cells that point into `table` follow the lookup, except in the tables to `skip`."""
    for place in list(references(net)):
        if place.target == table and place.table not in skip and (rows := place.among(net, lookup)).any():
            values = [lookup[label] for label in net[place.table][place.column][rows]]
            set_cells(net, place.table, place.column, rows, values)


def relabel(net: Net, table: str, lookup: Lookup) -> None:
    """Give rows of a table new indices, wherever they are named."""
    lookup = {old: new for old, new in lookup.items() if old != new}
    if not lookup:
        return
    refuse_capture(net, table, list(lookup.values()))
    redirect(net, table, lookup)
    index = net[table].index
    for name in followers(net, table):
        net[name] = net[name][net[name].index.isin(index)].rename(index=lookup)
    net[table] = net[table].rename(index=lookup)
    if len(frame_index(net, "group")):
        groups = net["group"]
        by_index = (groups["element_type"] == table) & groups["reference_column"].isna()
        members = [
            looked_up(cell, lookup) if listed else cell
            for cell, listed in zip(groups["element_index"], by_index, strict=True)
        ]
        net["group"] = groups.assign(element_index=pd.Series(members, dtype=object).array)
    redirect_objects(net, table, lookup)


def _leave_groups(net: Net, table: str, labels: pd.Index) -> None:
    """A group lists its members by index, or by their value in its `reference_column`."""
    groups, members = net["group"], []
    for kind, column, listed in groups[["element_type", "reference_column", "element_index"]].values:
        if kind == table:
            leaving = set(labels if pd.isna(column) else net[table].loc[labels, column])
            if not pd.isna(column):
                leaving -= set(net[table][column].drop(labels))
            listed = [member for member in listed if member not in leaving]
        members.append(listed)
    kept = [len(listed) > 0 for listed in members]
    net["group"] = groups.assign(element_index=pd.Series(members, dtype=object).array)[kept].copy()


def remove(net: Net, doomed: Mapping[str, Any], cascade: bool = True) -> None:
    """Drop rows with their results, and with `cascade` every row and object that needs a dropped one."""
    gone = {table: pd.Index(labels) for table, labels in doomed.items() if len(labels)}
    places = list(references(net)) if cascade else []
    pending = list(gone)
    while pending:
        target = pending.pop()
        for place in (place for place in places if place.target == target):
            known = gone.get(place.table, net[place.table].index[:0])
            if len(found := net[place.table].index[place.among(net, gone[target])].difference(known)):
                gone[place.table] = known.append(found)
                pending.append(place.table)
    for table, labels in gone.items():
        if len(frame_index(net, "group")):
            _leave_groups(net, table, labels)
        for name in (table, *followers(net, table)):
            net[name] = net[name][~net[name].index.isin(labels)].copy()
    if objects := release_objects(net, gone, cascade):
        remove(net, objects)
