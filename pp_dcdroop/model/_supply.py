"""What is supplied: where something forms a grid, and where power can reach.

Nodes are those of the AC side, followed by the DC buses.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pp_dcdroop._arrays import side_by_side
from pp_dcdroop._types import Array, Key
from pp_dcdroop.devices import AC_SLACK, DC_VOLTAGE, DEVICES
from pp_dcdroop.laws import can_absorb, evaluate
from pp_dcdroop.model._ac import AcGrid
from pp_dcdroop.model._dc import DcGrid
from pp_dcdroop.model._grid import Grid
from pp_dcdroop.tables import active

_RAISED = 1.1
"""A unit that idles at nominal voltage or frequency asks for what it draws at this multiple of it."""

_Feed = tuple[Array, Array]
"""Nodes, and by scenario whether each feeds its island."""
_Way = tuple[Array, Array, Array]
"""The nodes from and to which converters lead, and by scenario whether each does."""


class Supplied(NamedTuple):
    """What has a voltage, and which DC units and which `vsc` therefore work."""

    ac_node: Array
    dc_node: Array
    unit: Array
    vsc: Array


def supply_node(ac: AcGrid, dc: DcGrid) -> Array:
    """The node that each DC unit's power comes from, or -1."""
    on_dc = np.where(dc.supply.bus_dc >= 0, ac.n_nodes + dc.supply.bus_dc, -1)
    return np.maximum(np.append(ac.bus_node, -1)[dc.supply.bus], on_dc)


def _reached(ac: AcGrid, dc: DcGrid, feeds: Sequence[_Feed], ways: Sequence[_Way]) -> Array:
    """By scenario and node: whether its island is fed, or some way leads to it from one that is."""
    feeds, ways = ([part for part in parts if part[-1].any()] for parts in (feeds, ways))  # type: ignore[assignment]
    island = side_by_side([ac.islands, ac.n_nodes + dc.islands])
    rows = max(len(part[-1]) for part in ((island,), *feeds, *ways))
    island = island + island.shape[1] * np.arange(rows)[:, None]
    fed = np.zeros(island.size, bool)

    def feed(node: Array, flags: Array) -> None:
        fed[island[:, node][np.broadcast_to(flags, (rows, len(node)))]] = True

    for part in feeds:
        feed(*part)
    count = -1
    while ways and count < (count := int(fed.sum())):
        for start, end, leads in ways:
            feed(end, leads & fed[island[:, start]])
    return fed[island]


def formed(ac: AcGrid, dc: DcGrid) -> Supplied:
    """By scenario. It follows the supply outward, so converters that only feed each other stay dead."""
    n, vsc, vsc_on = ac.n_nodes, ac.inputs["vsc"], active(ac.inputs, "vsc")
    unit, supply, forms = n + dc.units.node, supply_node(ac, dc), dc.units.on & dc.units.forms_grid
    vsc_ac, vsc_dc = ac.node("vsc"), n + dc.node("vsc")
    feeds = [
        (ac.sources.node, ac.sources.on & ac.generators.is_slack),
        (ac.units.node, ac.units.on & ac.units.forms_grid),
        (n + dc.sources.node, dc.sources.on),
        (unit, forms & (supply < 0)),
    ]
    ways = [
        (supply, unit, forms & (supply >= 0)),
        (vsc_dc, vsc_ac, vsc_on & (vsc["control_mode_ac"] == AC_SLACK)),
        (vsc_ac, vsc_dc, vsc_on & (vsc["control_mode_dc"] == DC_VOLTAGE)),
    ]
    alive = _reached(ac, dc, feeds, ways)
    works = dc.units.on & alive[:, unit] & ((supply < 0) | alive[:, supply])
    return Supplied(alive[:, :n], alive[:, n:], works, vsc_on & alive[:, vsc_ac] & alive[:, vsc_dc])


def _powered(ac: AcGrid, dc: DcGrid, live: Supplied) -> Array:
    """By scenario and node: whether power can reach its island."""
    n, vsc, supply = ac.n_nodes, ac.inputs["vsc"], supply_node(ac, dc)
    unit, delivers = n + dc.units.node, dc.units_deliver & dc.units.on
    feeds = [
        (ac.sources.node, ac.sources.on & ac.generators.is_slack),
        (ac.units.node, ac.units_deliver & ac.units.on),
        (n + dc.sources.node, dc.sources.on),
        (unit, delivers & (supply < 0)),
        *((x.node, x.p < 0) for x in (ac.loads, ac.constant, ac.shunts)),
        *((n + x.node, x.p < 0) for x in dc.constant_loads.values()),
    ]
    for x in dc.zip_loads.values():
        feeds += [(n + x.node, x.p * part < 0) for part in (1 - x.p_i - x.p_z, x.p_i, x.p_z)]
    linked = live.unit & (supply >= 0)
    either_way = (vsc["control_mode_ac"] == AC_SLACK) | (vsc["control_mode_dc"] == DC_VOLTAGE)
    vsc_ac, vsc_dc = ac.node("vsc"), n + dc.node("vsc")
    ways = [
        (supply, unit, linked & delivers),
        (unit, supply, linked & can_absorb(dc.units.laws, dc.units.curves)),
        (vsc_ac, vsc_dc, live.vsc & (either_way | (vsc["control_value_dc"] < 0))),
        (vsc_dc, vsc_ac, live.vsc & (either_way | (vsc["control_value_dc"] > 0))),
    ]
    return _reached(ac, dc, feeds, ways)


def may_be_dark(grid: Grid) -> bool:
    """Whether some unit could lack a grid, or the power to keep one up."""
    units = grid.units
    return bool(len(units)) and not ((units.forms_grid & grid.units_deliver) | units.has_band).all()


def switched_off(ac: AcGrid, dc: DcGrid, live: Supplied) -> dict[Key, Array]:
    """The `in_service` columns that change, by scenario, once all that is dark is switched off.

    That is the units of an island which nothing forms or in which nothing can deliver power, and a `dcline`
    with an unsupplied end. It can leave further islands dark, so ask again until nothing changes.
    """
    powered = _powered(ac, dc, live)
    works: dict[str, Array] = {}
    for grid, first, alive in ((ac, 0, live.ac_node), (dc, ac.n_nodes, live.dc_node)):
        units = grid.units
        flags = powered[:, first + units.node] & (units.forms_grid | alive[:, units.node])
        works |= {table: flags[:, span] for table, span in units.spans.items() if table not in units.members}
    works["dcline"] = np.logical_and(*np.split(live.ac_node[:, ac.node("dcline")], 2, axis=1))
    given = ((table, ac.inputs[table]["in_service"], flags) for table, flags in works.items())
    return {(table, "in_service"): on & flags for table, on, flags in given if (on & ~flags).any()}


def consumers(grid: Grid) -> dict[str, Array]:
    """By table that has such: which units are loads, as they can only consume. An empty battery is none."""
    found = {name: ~delivers for name, delivers in grid.laws_deliver.items()}
    for name in grid.stores:
        found[name] = found[name] & ~grid.inputs[name].uses("max_e_mwh")
    return {name: flags for name, flags in found.items() if flags.any()}


def wanted_mw(grid: Grid) -> dict[str, Array]:
    """By table, scenario and element: what is unsupplied while its bus is dark.

    That is a load's power at nominal voltage, and the draw of a unit that can only consume.
    """
    loads = grid.full_loads
    found = {
        name: np.maximum(loads[name].p, 0.0)
        for name in grid.elements
        if name in loads and DEVICES[name].is_load
    }
    is_dc = grid.buses == "bus_dc"
    for name, consumes in consumers(grid).items():
        laws = grid.laws(name)
        nominal = np.full(laws.first.shape, 1.0 if is_dc else grid.inputs.f_hz)
        usual, raised = (-evaluate(laws, x * nominal)[0] for x in (1.0, _RAISED))
        # A DC law gives a current.
        drawn = np.where(usual > 0, usual, raised * (_RAISED if is_dc else 1.0)) * consumes
        found[name] = found.get(name, 0.0) + np.maximum(drawn, 0.0)
    return found
