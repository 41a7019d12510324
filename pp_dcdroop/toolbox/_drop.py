"""Drop, fuse and select parts of a net."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd
from pandapower.toolbox import drop_duplicated_measurements

from pp_dcdroop._arguments import choice
from pp_dcdroop._types import Array, Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables import SCHEMA, SWITCHED, frame_index
from pp_dcdroop.toolbox._objects import redirect_objects
from pp_dcdroop.toolbox._references import (
    BUS_COLUMNS,
    frames,
    input_tables,
    known_labels,
    redirect,
    references,
    remove,
    set_cells,
)
from pp_dcdroop.toolbox._reindex import editing
from pp_dcdroop.toolbox._topology import in_service, unsupplied_buses

Indices = int | Iterable[int]

_OPEN_ENDED = {table: et for et, (table, ends) in SWITCHED.items() if ends}
"""Branches that draw current from one end when the other is dead, and their switches' `et`."""
_SUPPLY_SIDE = (
    *("supply_bus", "supply_bus_dc", "efficiency_percent", "no_load_mw", "quadratic_loss_per_mw"),
    *("q_mvar", "f_set_hz", "droop_mw_per_hz"),
)


def drop_elements(net: Net, element_type: str, element_index: Indices) -> None:
    """Drop rows of any table with their results, and all that points at them: elements, switches, costs."""
    with editing(net):
        remove(net, {element_type: known_labels(net, element_type, element_index)})


def drop_buses(net: Net, buses: Indices = (), drop_elements: bool = True, *, buses_dc: Indices = ()) -> None:
    """Drop AC `buses` and `buses_dc`, and unless `drop_elements` is False everything attached to them.

    A converter goes with the bus on either of its sides.
    """
    with editing(net):
        doomed = {"bus": known_labels(net, "bus", buses), "bus_dc": known_labels(net, "bus_dc", buses_dc)}
        remove(net, doomed, cascade=drop_elements)


def fuse_buses(
    net: Net,
    b1: int,
    b2: Indices,
    drop: bool = True,
    fuse_bus_measurements: bool = True,
    *,
    table: Literal["bus", "bus_dc"] = "bus",
) -> None:
    """Move everything on the buses `b2` to `b1`; `table="bus_dc"` for DC buses.

    With `drop`, the buses `b2` are dropped, and so are the branches and converters that now begin and
    end on `b1`.
    """
    choice("table", table, ("bus", "bus_dc"))
    with editing(net):
        known_labels(net, table, [b1])
        others = known_labels(net, table, b2).difference([b1])
        kv = net[table]["vn_kv"]
        if table == "bus_dc" and len(unlike := others[~np.isclose(kv[others], kv[b1], rtol=1e-9, atol=0)]):
            text = f"differs from that of bus_dc {b1}, so the loads and droop laws would change their meaning"
            raise InvalidNet(Problem(table, label, "vn_kv", text) for label in unlike)
        lookup = dict.fromkeys(others, b1)
        redirect(net, table, lookup, skip=() if fuse_bus_measurements else ("measurement",))
        redirect_objects(net, table, lookup)
        if drop:
            remove(net, {**_inner_branches(net, table, b1), table: others})
            if table == "bus" and fuse_bus_measurements and len(frame_index(net, "measurement")):
                drop_duplicated_measurements(net, buses=[b1])


def _inner_branches(net: Net, table: str, bus: int) -> dict[str, pd.Index]:
    ends: dict[str, Array] = {}
    there: dict[str, Array] = {}
    for place in references(net):
        if place.table != "measurement" and place.target in ("bus", "bus_dc"):
            ends[place.table] = ends.get(place.table, 0) + place.rows.astype(int)
            at_bus = place.among(net, [bus] if place.target == table else [])
            there[place.table] = there.get(place.table, 0) + at_bus.astype(int)
    return {name: net[name].index[(count > 1) & (there[name] == count)] for name, count in ends.items()}


def select_subnet(
    net: Net,
    buses: Indices = (),
    include_switch_buses: bool = False,
    include_results: bool = False,
    keep_everything_else: bool = False,
    *,
    buses_dc: Indices = (),
    keep_converters: bool = False,
) -> Net:
    """A new net of the AC `buses` and `buses_dc`, with the elements that lie wholly among them.

    Args:
        include_switch_buses: Add the far bus of each selected bus's line that has a switch there.
        include_results: Keep the results of what is selected.
        keep_everything_else: Keep controllers, as far as their elements are selected, and groups.
        keep_converters: Keep a `droop_dc` whose supply side is not selected, as a unit with an ideal
            supply. By default it is left out, like a line that leaves the selection.
    """
    chosen = {"bus": known_labels(net, "bus", buses), "bus_dc": known_labels(net, "bus_dc", buses_dc)}
    if include_switch_buses:
        switches = net["switch"][net["switch"]["et"] == "l"]
        ends = net["line"].loc[switches["element"], ["from_bus", "to_bus"]]
        touching = ends.isin(chosen["bus"].tolist()).any(axis=1).to_numpy()
        chosen["bus"] = chosen["bus"].union(switches["bus"][touching].unique())
    part = copy.deepcopy(net)
    with editing(part):
        if not keep_everything_else:
            _empty(part, [name for name in ("controller", "group", "protection") if name in part])
            part.pop("output_writer", None)
        if not include_results:
            _empty(part, [name for name in frames(part) if name.startswith("res_")])
            part["converged"] = part["OPF_converged"] = False
        doomed = {table: part[table].index.difference(labels) for table, labels in chosen.items()}
        if keep_converters:
            _cut_supplies(part, doomed)
        remove(part, doomed)
    return part


def _empty(net: Net, tables: list[str]) -> None:
    net.update({name: net[name].iloc[:0].copy() for name in tables})


def _cut_supplies(net: Net, doomed: dict[str, pd.Index]) -> None:
    for place in list(references(net)):
        if place.table == "droop_dc" and place.column in _SUPPLY_SIDE:
            cut = place.among(net, doomed[place.target])
            for column in (column for column in _SUPPLY_SIDE if column in net["droop_dc"] and cut.any()):
                net["droop_dc"] = net["droop_dc"].astype({column: float})
                set_cells(net, "droop_dc", column, cut, SCHEMA["droop_dc"].by_name[column].default)


def _off(net: Net, table: str) -> pd.Index:
    return frame_index(net, table).difference(in_service(net, table).index)


def _ends(net: Net, table: str) -> list[str]:
    return [column for column in net[table].columns if column in BUS_COLUMNS]


def _switchable(net: Net) -> list[str]:
    """The tables of elements that are attached to buses and can be out of service."""
    return [name for name in input_tables(net) if "in_service" in net[name] and _ends(net, name)]


def set_isolated_areas_out_of_service(net: Net, respect_switches: bool = True) -> None:
    """Take out of service the buses that nothing energises, and the elements that can then carry no power.

    Islands that droop units or converters feed stay in service.
    """
    with editing(net):
        dead = unsupplied_buses(net, respect_switches=respect_switches)
        for table in ("bus", "bus_dc"):
            isolated = net[table].index.isin([label for kind, label in dead if kind == table])
            if isolated.any():
                set_cells(net, table, "in_service", isolated, False)
        off = {table: _off(net, table) for table in ("bus", "bus_dc")}
        opened = net["switch"][~net["switch"]["closed"].to_numpy(bool) & respect_switches]
        for name in _switchable(net):
            frame = net[name]
            unfed = [frame[end].isin(off[BUS_COLUMNS[end]]).to_numpy() for end in _ends(net, name)]
            if name in _OPEN_ENDED:
                cuts = opened[opened["et"] == _OPEN_ENDED[name]]
                pairs = list(zip(cuts["element"], cuts["bus"], strict=True))
                ends = (pd.MultiIndex.from_arrays([frame.index, frame[end]]) for end in _ends(net, name))
                idle = np.all([dark | end.isin(pairs) for dark, end in zip(unfed, ends, strict=True)], axis=0)
                idle &= np.any(unfed, axis=0)
            else:
                idle = np.any(unfed, axis=0)
            if idle.any():
                set_cells(net, name, "in_service", idle, False)


def drop_out_of_service_elements(net: Net) -> None:
    """Drop the elements and buses that are out of service, with all that is attached to them.

    As in pandapower, an AC bus stays while a line or transformer in service ends on it.
    """
    with editing(net):
        remove(net, {name: _off(net, name) for name in _switchable(net)})
        held = [net[name][end] for name in _OPEN_ENDED for end in _ends(net, name)]
        loose = _off(net, "bus").difference(np.concatenate(held))
        remove(net, {"bus": loose, "bus_dc": _off(net, "bus_dc")})


def drop_inactive_elements(net: Net, respect_switches: bool = True) -> None:
    """Drop what is out of service and what nothing energises. The power flow of the rest is unchanged."""
    with editing(net):
        set_isolated_areas_out_of_service(net, respect_switches)
        drop_out_of_service_elements(net)
