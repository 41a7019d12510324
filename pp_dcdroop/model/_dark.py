"""What stops working because nothing can give it power."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array, Key
from pp_dcdroop.laws import Curves, can_absorb, can_deliver, dc_parameters
from pp_dcdroop.model._ac import AcGrid, side_by_side
from pp_dcdroop.model._dc import DcGrid, active
from pp_dcdroop.model._links import Supplied, supply_node
from pp_dcdroop.tables import AC_SLACK, DC_VOLTAGE, Inputs


def dc_units_deliver(inputs: Inputs, curves: Curves) -> Array:
    """By scenario and `droop_dc`, in service or not: whether it can ever feed its bus."""
    parameters = dc_parameters(inputs, curves, np.ones(1, bool))
    return can_deliver(parameters, curves, inputs["droop_dc"]["droop_mw_per_hz"] > 0)


def ac_units_deliver(ac: AcGrid) -> Array:
    """The same for `droop_ac`."""
    return can_deliver(ac.parameters[:, : len(ac.inputs["droop_ac"])])


def working_units(dc: DcGrid) -> Array:
    """By scenario and `droop_dc`, in grids without converters: whether it is on, and power can reach it."""
    return active(dc.inputs, "droop_dc") & _powered(dc)[:, dc.topology.unit_node]


def switched_off(ac: AcGrid, dc: DcGrid, live: Supplied | None) -> dict[Key, Array]:
    """The `in_service` columns that change, by scenario, once all that is dark is switched off.

    That is the units of an island in which nothing can deliver power, and a `dcline` with an unsupplied
    end. It can leave further islands dark, so ask again until nothing changes. `live` is None for a net
    without AC buses and converters.
    """
    powered = _powered(dc) if live is None else _powered(dc, (ac, live))
    works = {"droop_dc": powered[:, ac.n_nodes + dc.topology.unit_node]}
    if live is not None:
        ends = [live.ac_node[ac.node("dcline", end)] for end in ("from_bus", "to_bus")]
        works |= {"droop_ac": powered[:, ac.node("droop_ac")], "dcline": (ends[0] & ends[1])[None]}
    given = ((table, dc.inputs[table]["in_service"], flags) for table, flags in works.items())
    return {(table, "in_service"): on & flags for table, on, flags in given if (on & ~flags).any()}


def _powered(dc: DcGrid, coupled: tuple[AcGrid, Supplied] | None = None) -> Array:
    """By scenario and node, AC nodes first: whether power can reach its island."""
    at, x, units = dc.topology, dc.values, dc.inputs["droop_dc"]
    ac_island = np.zeros(0, np.int64) if coupled is None else coupled[0].island
    n_ac = len(ac_island)
    island = side_by_side([ac_island[None], n_ac + x.island.astype(np.int64)])
    island = np.broadcast_to(island, (dc.inputs.n_scenarios, island.shape[1]))
    powered = np.zeros(island.shape, bool)

    def feed(node: Array, flags: Array) -> None:
        rows, elements = np.nonzero(np.broadcast_to(flags, (len(island), len(node))))
        powered[rows, island[rows, node[elements]]] = True

    def reached() -> Array:
        return np.take_along_axis(powered, island, axis=1)

    delivers = dc_units_deliver(dc.inputs, dc.curves) & active(dc.inputs, "droop_dc")
    feed(n_ac + at.unit_node, delivers & (units["supply_bus"] < 0) & (units["supply_bus_dc"] < 0))
    feed(n_ac + at.source_node, x.source_v > 0)
    feed(n_ac + at.sgen_node, x.sgen_p > 0)
    for part in (x.load_p, x.load_i, x.load_z):
        feed(n_ac + at.load_node, x.load_size * part < 0)
    if coupled is None:
        return reached()
    ac, live = coupled
    feed(ac.node("droop_ac"), ac_units_deliver(ac) & ac.active("droop_ac"))
    feed(ac.holders.node, ac.holders.on & ac.holders.is_slack)
    for demand in (ac.loads, ac.constant, ac.shunts):
        feed(demand.node, demand.p < 0)

    vsc, supply = dc.inputs["vsc"], supply_node(ac, dc)
    linked, absorbs = live.unit & (supply >= 0), can_absorb(dc.parameters, dc.curves)
    either_way = (vsc["control_mode_ac"] == AC_SLACK) | (vsc["control_mode_dc"] == DC_VOLTAGE)
    vsc_ac, vsc_dc = ac.node("vsc"), n_ac + at.bus_node[vsc["bus_dc"]]
    ways = [
        (supply, n_ac + at.unit_node, linked & delivers),
        (n_ac + at.unit_node, supply, linked & absorbs),
        (vsc_ac, vsc_dc, live.vsc & (either_way | (vsc["control_value_dc"] < 0))),
        (vsc_dc, vsc_ac, live.vsc & (either_way | (vsc["control_value_dc"] > 0))),
    ]
    count = -1
    while count < (count := int(powered.sum())):
        for start, end, passes in ways:
            feed(end, passes & reached()[:, start])
    return reached()
