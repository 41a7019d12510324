"""The DC side of a circuit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop._arrays import side_by_side, sum_at
from pp_dcdroop._lazy import lazy
from pp_dcdroop._types import Array
from pp_dcdroop.devices import Supply
from pp_dcdroop.model._grid import Branches, Grid, islands_of, leaders_of
from pp_dcdroop.tables import Inputs, Options, active


class Lines(NamedTuple):
    """The rows of `line_dc` in the terms that only DC has; zero for what is off."""

    start: Array
    end: Array
    on: Array
    r: Array
    """Also of a line that is off."""
    g: Array
    """1 / r, or zero for a line without resistance."""
    leak: Array
    """The conductance to earth at each end."""
    joints: Array
    """The lines without resistance that are on in the first scenario."""
    islands: Array
    leader: Array


def line_ohm(inputs: Inputs) -> Array:
    lines = inputs["line_dc"]
    return lines["r_ohm_per_km"] * lines["length_km"] / lines["parallel"] * lines.columns.get("warming", 1.0)


def line_rating_ka(inputs: Inputs, table: str = "line_dc") -> Array:
    """The current at which each line is loaded to 100 %; NaN for a line without a rating."""
    lines = inputs[table]
    return lines["max_i_ka"] * lines["df"] * lines["parallel"]


def joints(inputs: Inputs) -> Array:
    """Which lines join their buses without resistance, by scenario."""
    return active(inputs, "line_dc") & (line_ohm(inputs) == 0)


class DcGrid(Grid):
    """The DC grids of a circuit. Its nodes are the buses, and its branches the rows of `line_dc`."""

    buses = "bus_dc"

    def __init__(self, inputs: Inputs, options: Options, like: DcGrid | None = None) -> None:
        super().__init__(inputs, options)
        self.node_kv = inputs["bus_dc"]["vn_kv"][0]
        self.bus_node = np.arange(len(self.node_kv)) if like is None else like.bus_node
        if like is not None and all(inputs[name] is like.inputs[name] for name in ("line_dc", "bus_dc")):
            self.lines = like.lines

    @lazy
    def lines(self) -> Lines:
        """The lines' resistances, conductances and leakage."""
        rows, n = self.inputs["line_dc"], self.n_nodes
        start, end, on = rows["from_bus_dc"], rows["to_bus_dc"], active(self.inputs, "line_dc")
        kv2, ohm = self.node_kv[start] ** 2, line_ohm(self.inputs)
        g = on * np.divide(kv2, ohm, out=np.zeros(ohm.shape), where=ohm > 0)
        leak = rows["g_us_per_km"] * rows["length_km"] * rows["parallel"] * (0.5e-6 * kv2)
        joined = on[0] & (ohm[0] == 0)
        parts = islands_of(n, start, end, on), leaders_of(n, start[joined], end[joined])
        return Lines(start, end, on, ohm / kv2, g, leak * on if leak.any() else leak[:1], joined, *parts)

    @property
    def islands(self) -> Array:
        return self.lines.islands

    @property
    def leader(self) -> Array:
        return self.lines.leader

    @property
    def branches(self) -> Branches:
        x = self.lines
        rating = line_rating_ka(self.inputs) * self.node_kv[x.start]
        return Branches(
            {"line_dc": slice(0, len(x.start))},
            *(x.start, x.end, np.ones(len(x.start)), x.on, x.r, x.r, x.leak, x.leak),
            rating=np.array([rating, rating]),
            allowed=self.inputs["line_dc"]["max_loading_percent"] / 100,
        )

    @property
    def node_leak(self) -> Array:
        """By scenario and node: the conductance to earth of the lines that end there."""
        x, n = self.lines, self.n_nodes
        return sum_at(x.start, x.leak, n) + sum_at(x.end, x.leak, n)

    @lazy
    def supply(self) -> Supply:
        """By unit: the side that its power comes from."""
        parts = [
            device.supply(elements) if device.supply else _ideal_supply(len(elements))
            for device, elements, _ in self.having("law")
        ]
        if self.banded or not parts:
            parts.append(_ideal_supply(sum(map(len, self.banded.values()))))
        bus, bus_dc, *values = zip(*parts, strict=True)
        return Supply(np.concatenate(bus), np.concatenate(bus_dc), *map(side_by_side, values))

    @property
    def is_linked(self) -> Array:
        """By unit: whether its power comes from another grid."""
        return (self.supply.bus >= 0) | (self.supply.bus_dc >= 0)


def _ideal_supply(n: int) -> Supply:
    return Supply(np.full(n, -1), np.full(n, -1), np.ones((1, n)), *np.zeros((5, 1, n)))
