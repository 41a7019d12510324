"""Converters between grids: which there are, and which have a supply."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model._ac import AcGrid
from pp_dcdroop.model._dc import DcGrid, active
from pp_dcdroop.tables import AC_SLACK, DC_VOLTAGE, Inputs

_APART = "Taking it out of service changes the physics: no power then passes between the two grids"


class Supplied(NamedTuple):
    """What has a voltage, and which converters therefore work."""

    ac_node: Array
    dc_node: Array
    unit: Array
    vsc: Array


def is_linked(inputs: Inputs) -> Array:
    """Which rows of `droop_dc` name a supply side."""
    return (inputs["droop_dc"]["supply_bus"] >= 0) | (inputs["droop_dc"]["supply_bus_dc"] >= 0)


def has_links(inputs: Inputs) -> bool:
    return bool(len(inputs["vsc"]) or (len(inputs["droop_dc"]) and is_linked(inputs).any()))


def supply_node(ac: AcGrid, dc: DcGrid) -> Array:
    """Each DC unit's supply node, -1 for none, with the DC nodes numbered after the AC ones."""
    units = ac.inputs["droop_dc"]
    on_ac = np.append(ac.network.bus_node, -1)[units["supply_bus"]]
    return np.maximum(on_ac, np.append(ac.n_nodes + dc.topology.bus_node, -1)[units["supply_bus_dc"]])


def supplied(ac: AcGrid, dc: DcGrid) -> Supplied:
    """Follow the supply outward from the elements that need no other grid, in the first scenario.

    Converters that only feed each other therefore stay dead.
    """
    inputs, at, vsc = ac.inputs, dc.topology, ac.inputs["vsc"]
    island = np.append(ac.island, ac.n_nodes + dc.values.island[0].astype(np.int64))
    unit_island, supply = island[ac.n_nodes + at.unit_node], supply_node(ac, dc)
    unit_on, vsc_on = active(inputs, "droop_dc")[0], (ac.active("vsc") & active(inputs, "vsc"))[0]
    vsc_ac, vsc_dc = island[ac.node("vsc")], island[ac.n_nodes + at.bus_node[vsc["bus_dc"]]]

    alive = np.zeros(len(island), bool)
    alive[island[ac.holders.node[ac.holders.on & ac.holders.is_slack]]] = True
    alive[island[ac.node("droop_ac")[ac.active("droop_ac")[0]]]] = True
    alive[island[ac.n_nodes + at.source_node[dc.values.source_v[0] > 0]]] = True
    alive[unit_island[unit_on & (supply < 0)]] = True
    linked = unit_on & (supply >= 0)
    forms_ac = vsc_on & (vsc["control_mode_ac"][0] == AC_SLACK)
    forms_dc = vsc_on & (vsc["control_mode_dc"][0] == DC_VOLTAGE)
    feeding = np.concatenate([island[supply[linked]], vsc_dc[forms_ac], vsc_ac[forms_dc]])
    fed = np.concatenate([unit_island[linked], vsc_ac[forms_ac], vsc_dc[forms_dc]])
    while (reached := alive[feeding] & ~alive[fed]).any():
        alive[fed[reached]] = True
    node_alive = alive[island]
    return Supplied(
        node_alive[: ac.n_nodes],
        node_alive[ac.n_nodes :],
        unit_on & ((supply < 0) | node_alive[supply]),
        vsc_on & alive[vsc_ac] & alive[vsc_dc],
    )


def refuse_links(inputs: Inputs, routine: str) -> None:
    """Raise `InvalidNet` naming each converter in service that ties two grids together."""
    units = inputs["droop_dc"]
    text = f"{routine} cannot model a converter between grids"
    alone = (
        "Emptying this column changes the physics: the unit then has an ideal supply, and neither its losses "
        "nor its load on the supplying grid count"
    )
    problems = [
        Problem("droop_dc", index, column, f"{text}. {alone}")
        for column in ("supply_bus", "supply_bus_dc")
        for index in units.index[units["in_service"].any(axis=0) & (units[column] >= 0)]
    ]
    problems += [
        Problem("vsc", index, "in_service", f"{text}. {_APART}")
        for index in inputs["vsc"].index[inputs["vsc"]["in_service"].any(axis=0)]
    ]
    if problems:
        raise InvalidNet(problems)


def refuse_dclines(inputs: Inputs, routine: str) -> None:
    """The same for a `dcline`, which concerns the routines for AC grids alone."""
    links = inputs["dcline"]
    if len(used := links.index[links["in_service"].any(axis=0)]):
        text = f"{routine} cannot model a dcline. {_APART}"
        raise InvalidNet(Problem("dcline", index, "in_service", text) for index in used)
