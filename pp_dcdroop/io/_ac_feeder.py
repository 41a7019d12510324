"""Which part of an AC net becomes DC, what feeds it, and what hangs on it."""

from __future__ import annotations

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model import components

_SAME_LEVEL = 1.2
"""Nominal voltages within this ratio are one level, as 0.38 and 0.416 kV are, or 10 and 11 kV."""
_BRANCHES = {
    "line": (("from_bus", "to_bus"), "l"),
    "impedance": (("from_bus", "to_bus"), ""),
    "switch": (("bus", "element"), ""),
    "trafo": (("hv_bus", "lv_bus"), "t"),
    "trafo3w": (("hv_bus", "mv_bus", "lv_bus"), "t3"),
}
"""The bus columns of each table, and the `et` of the switches that open it."""


class Feed(NamedTuple):
    """A transformer that feeds a converted bus through the winding `side`."""

    table: str
    element: Any
    side: str
    bus: Any
    live: bool


class AcFeeder:
    """The topology of an AC net around one of its voltage levels.

    Attributes:
        edges: Each pair of buses that a branch joins: `table`, `element`, the buses' columns `side_a` and
            `side_b` and their positions `a` and `b`, and whether the branch is `closed`.
        inside: By bus, whether it is converted.
        feeds: The transformers that become sources.
        home: By bus, the position of the converted bus that takes its elements, or -1.
        linked: By bus, whether closed branches join it to its home.
    """

    def __init__(self, net: Net, level_kv: float | None) -> None:
        self.net, self.buses = net, net.bus.index
        if not len(self.buses):
            raise InvalidNet(Problem("bus", None, None, "the net has no AC bus to convert"))
        self._kv, self._on = net.bus["vn_kv"].to_numpy(float), net.bus["in_service"].to_numpy(bool)
        problems = [
            Problem("bus", i, None, "the index is there twice") for i in self.buses[self.buses.duplicated()]
        ]
        problems += [Problem("bus", i, "vn_kv", "must be positive") for i in self.buses[~(self._kv > 0)]]
        if problems:
            raise InvalidNet(problems)
        self.edges = pd.concat(
            [edges for table in _BRANCHES for edges in self._edges(table)], ignore_index=True
        )
        self._a, self._b = self.edges["a"].to_numpy(), self.edges["b"].to_numpy()
        self._live = self.edges["closed"].to_numpy() & self._on[self._a] & self._on[self._b]
        self.inside = self._level(level_kv)
        self._look_outside()

    def positions(self, table: str, column: str = "bus", rows: pd.DataFrame | None = None) -> Array:
        """The position in `net.bus` of each element's bus."""
        labels = (self.net[table] if rows is None else rows)[column]
        found = self.buses.get_indexer(labels)
        if (found < 0).any():
            unknown = labels[found < 0].items()
            raise InvalidNet(Problem(table, i, column, f"bus has no index {bus}") for i, bus in unknown)
        return found

    def _edges(self, table: str) -> list[pd.DataFrame]:
        (sides, kind), rows, switches = _BRANCHES[table], self.net[table], self.net.switch
        if table == "switch":
            rows = rows[rows["et"] == "b"]
        on = rows["closed" if table == "switch" else "in_service"].to_numpy(bool)
        opened = switches[(switches["et"] == kind) & ~switches["closed"].to_numpy(bool)]
        gaps = set(zip(opened["element"], opened["bus"], strict=True))
        shut = {side: np.array([end not in gaps for end in rows[side].items()], bool) for side in sides}
        at = {side: self.positions(table, side, rows) for side in sides}
        return [
            pd.DataFrame(
                {"table": table, "element": rows.index, "side_a": a, "side_b": b, "a": at[a], "b": at[b]}
            ).assign(closed=on & shut[a] & shut[b])
            for a, b in combinations(sides, 2)
            if len(rows) or table == "line"
        ]

    def _groups(self, edges: Array) -> Array:
        return components(len(self.buses), self._a[edges], self._b[edges])

    def _level(self, level_kv: float | None) -> Array:
        """The buses of the level, and whatever is joined to them without a transformer."""
        if level_kv is None:
            on_lines = self._kv[self._a[self.edges["table"] == "line"]]
            level_kv = (on_lines if len(on_lines) else self._kv).min()
        near = np.abs(np.log(self._kv / level_kv)) < np.log(_SAME_LEVEL)
        if not near.any():
            levels = sorted(set(self._kv.tolist()))
            raise InvalidNet(Problem("bus", None, "vn_kv", f"no bus has ac_vn_kv={level_kv}, only {levels}"))
        zone = self._groups(self.edges["table"].isin(["line", "switch"]).to_numpy())
        return np.isin(zone, zone[near])

    def _slacks(self) -> tuple[Array, Array]:
        """The buses of all external grids and slack generators, and of those in service."""
        slack = self.net.gen["slack"].to_numpy(bool)
        at = np.append(self.positions("ext_grid"), self.positions("gen")[slack])
        on = np.append(self.net.ext_grid["in_service"], self.net.gen["in_service"][slack]).astype(bool)
        return at, at[on & self._on[at]]

    def supplied(self) -> Array:
        """By bus, whether the AC net supplies it."""
        island = self._groups(self._live)
        return np.isin(island, island[self._slacks()[1]])

    def _look_outside(self) -> None:
        """Each grid beyond a transformer either feeds the level or is fed by it."""
        inside, (slacks, live_slacks) = self.inside, self._slacks()
        outer = ~inside[self._a] & ~inside[self._b]
        grid, island = self._groups(outer), self._groups(outer & self._live)
        self.home = np.where(inside, np.arange(len(inside)), -1)
        self.linked = inside.copy()
        feeds: dict[tuple[str, Any, str], Feed] = {}
        border = self.edges.assign(live=self._live)[inside[self._a] != inside[self._b]]
        for edge in border.sort_values("live", ascending=False, kind="stable").itertuples():
            near, far, side = (
                (edge.a, edge.b, edge.side_a) if inside[edge.a] else (edge.b, edge.a, edge.side_b)
            )
            # In a net without any external grid, power is taken to come from the higher voltage.
            feeding = grid[far] in grid[slacks] if len(slacks) else self._kv[far] > self._kv[near]
            if feeding:
                energised = self._on[far] and (island[far] in island[live_slacks] or not len(slacks))
                key, live = (edge.table, edge.element, side), bool(edge.closed and energised)
                if live or key not in feeds:
                    feeds[key] = Feed(*key, self.buses[near], live)
                continue
            self.home[(grid == grid[far]) & (self.home < 0)] = near
            if edge.live and not self.linked[far]:
                self.home[island == island[far]], self.linked[island == island[far]] = near, True
        self.linked &= inside | self._on
        self.feeds = list(feeds.values())
