"""AC branches that can be solved, but are hardly what was meant."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.model._ac import AcGrid
from pp_dcdroop.tables import SWITCHED, Inputs, locate, warn_of

DCLINE_HINT = (
    "A dcline is a link of fixed power between two live AC grids. A cable of a DC grid is a line_dc between "
    "rows of bus_dc"
)
_OTHER_LEVEL = 1.3
"""Voltages that differ by this factor are not one level, whatever the taps."""


def doubt_branches(grid: AcGrid) -> None:
    inputs, switches = grid.inputs, grid.inputs["switch"]
    kv, bus_on = inputs["bus"]["vn_kv"][0], inputs["bus"]["in_service"][0]
    text = "has another vn_kv than the other end, so that this works as an ideal transformer"
    lines = inputs["line"]
    spans = _differ(kv[lines["from_bus"]], kv[lines["to_bus"]], 1.001) & lines["in_service"][0]
    if spans.any():
        warn_of("line", lines.index[spans], "to_bus", text)
    if (joins := (switches["closed"] & (switches["et"] == 0))[0]).any():
        a, b = switches["bus"], locate(inputs["bus"].index, switches["element"][0])
        spans = joins & bus_on[a] & bus_on[b] & _differ(kv[a], kv[b], 1.001)
        warn_of("switch", switches.index[spans], "element", text)
    if (ignored := (switches["z_ohm"] > 0) & (switches["et"] != 0) & switches["closed"]).any():
        warn_of("switch", switches.index[ignored[0]], "z_ohm", "has an effect only between two buses")
    for name, ends in (SWITCHED["t"], SWITCHED["t3"]):
        trafos = inputs[name]
        for end in ends if len(trafos) else ():
            rated, bus = f"vn_{end[:2]}_kv", trafos[end]
            odd = _differ(trafos[rated][0], kv[bus], _OTHER_LEVEL) & trafos["in_service"][0] & bus_on[bus]
            warn_of(name, trafos.index[odd], rated, f"is far from the vn_kv of its {end}")


def _differ(a: Array, b: Array, factor: float) -> Array:
    return np.maximum(a / b, b / a) > factor


def doubt_dclines(inputs: Inputs, supplied: Array) -> None:
    """`supplied` is by AC bus."""
    links, lines, dc_buses = inputs["dcline"], inputs["line_dc"], inputs["bus_dc"].index
    on, ends = links["in_service"][0], np.array([links["from_bus"], links["to_bus"]])
    dead = on & ~supplied[ends].all(axis=0)
    warn_of("dcline", links.index[dead], None, f"has an unsupplied end, so it carries nothing. {DCLINE_HINT}")
    twins = locate(dc_buses, inputs["bus"].index.to_numpy()[ends.ravel()]).reshape(ends.shape)
    loose = ~np.isin(twins, [lines["from_bus_dc"], lines["to_bus_dc"]])
    meant = on & ~dead & ((twins >= 0) & loose).all(axis=0)
    text = f"joins AC buses, while the DC buses of the same indices have no line. {DCLINE_HINT}"
    warn_of("dcline", links.index[meant], None, text)
