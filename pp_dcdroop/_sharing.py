"""The voltage-and-sharing objective and its links, for `runopp_dc` and for feedback control.

In volts and amperes, after Olives-Camps et al. (2022):

    J = sum over units of beta (v - v_ref)^2 + sum over links of 2 gamma (w_k i_k - w_j i_j)^2

`w` is 1 where units share by amperes, and the mean rating over the unit's own where they share by rating.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument, number
from pp_dcdroop._types import Array
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model import DcGrid, components
from pp_dcdroop.tables import active

BETA = 100.0
"""The default weight of voltage errors in the sharing objective."""
GAMMA = 10.0
"""The default weight of unequal currents in the sharing objective."""

ByUnit: TypeAlias = "float | Mapping[Any, float] | pd.Series"
"""One number for all, or a mapping by unit (or, for `gamma`, by link)."""
Links: TypeAlias = Iterable[tuple[Hashable, Hashable]]
"""The pairs of units whose currents are compared."""
ShareBy: TypeAlias = "Literal['amperes', 'rating'] | Mapping[Any, float] | pd.Series"
"""What the units' currents should be in proportion to."""

_KINDS: dict[str, dict[str, Any]] = {
    "positive": {"positive": True},
    "non_negative": {},
    "finite": {"signed": True},
    "limit": {"signed": True, "infinite": True, "empty": True},
}
"""The keywords of `number` for each kind of value."""


@dataclass(frozen=True)
class Sharing:
    """The objective over `units`. `links` has a row per link, holding the positions of its two ends."""

    units: pd.Index
    beta: Array
    v_ref: Array
    weight: Array
    links: Array
    gamma: Array

    def value(self, v: Array, i: Array) -> Array:
        """J for voltages and currents whose last axis runs over the units."""
        share = i * self.weight
        apart = share[..., self.links[:, 0]] - share[..., self.links[:, 1]]
        return (v - self.v_ref) ** 2 @ self.beta + 2 * apart**2 @ self.gamma

    def coupling(self) -> tuple[Array, Array, Array]:
        """The matrix `K` with `dJ/di = K i`, as rows, columns and values. Values at one place add up."""
        rows, columns = self.links[:, [0, 1, 0, 1]], self.links[:, [0, 1, 1, 0]]
        values = 4 * self.gamma[:, None] * self.weight[rows] * self.weight[columns] * [1, 1, -1, -1]
        return rows.ravel(), columns.ravel(), values.ravel()

    def among(self, present: Array) -> Sharing:
        """The objective without the links of the units that are not `present`."""
        kept = present[self.links].all(axis=1)
        return replace(self, links=self.links[kept], gamma=self.gamma[kept])

    def link_labels(self) -> list[tuple[Hashable, Hashable]]:
        labels = self.units.tolist()
        return [(labels[a], labels[b]) for a, b in self.links]


def by_unit(name: str, given: Any, units: pd.Index, default: float | None, kind: str = "positive") -> Array:
    """One number per unit, from a number, a mapping or a sequence. Units left out take `default`."""
    if given is None and default is not None:
        return np.full(len(units), default)
    if isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 1:
        if len(given) != len(units):
            raise bad_argument(name, f"has {len(given)} values for {len(units)} units")
        given = dict(zip(units, given, strict=True))
    if not isinstance(given, Mapping | pd.Series):
        return np.full(len(units), number(name, given, **_KINDS[kind]))
    values = dict(given.items())
    problems = [Problem(name, unit, None, "there is no such unit") for unit in values if unit not in units]
    if default is None:
        problems += [Problem(name, unit, None, "needs a value") for unit in units if unit not in values]
    if problems:
        raise InvalidNet(problems)
    checked = {unit: number(name, value, index=unit, **_KINDS[kind]) for unit, value in values.items()}
    return np.array([checked.get(unit, default) for unit in units], float)


def link_positions(links: Links, units: pd.Index) -> Array:
    """Links by label as rows of positions. A pair that is named twice, in either order, is one link."""
    if isinstance(links, str) or not isinstance(links, Iterable):
        raise bad_argument("links", f"must be pairs of units, not {links!r}")
    position = {unit: at for at, unit in enumerate(units)}
    pairs = set()
    for link in links:
        ends = tuple(link) if isinstance(link, Iterable) and not isinstance(link, str) else (link,)
        if len(ends) != 2 or ends[0] == ends[1]:
            raise bad_argument("links", f"{link!r} is not a pair of two units")
        for end in ends:
            if end not in position:
                raise InvalidNet(Problem("links", end, None, f"there is no such unit (in the link {link!r})"))
        pairs.add(tuple(sorted(position[end] for end in ends)))
    return np.array(sorted(pairs), np.int64).reshape(-1, 2)


def by_link(gamma: Any, links: Array, units: pd.Index, allowed: Array | None = None) -> Array:
    """`gamma` of each link. Given by unit, each end counts its own, so a link has the mean of the two.

    A mapping may also name the links in `allowed`, which are not in use at present.
    """
    if not isinstance(gamma, Mapping | pd.Series):
        return np.full(len(links), number("gamma", gamma))
    if not any(isinstance(key, tuple) for key, _ in gamma.items()):
        return by_unit("gamma", gamma, units, GAMMA, "non_negative")[links].mean(axis=1)
    known = {tuple(link) for link in (*links, *(() if allowed is None else allowed))}
    values: dict[tuple[int, ...], float] = {}
    for key, value in gamma.items():
        link, checked = tuple(link_positions([key], units)[0]), number("gamma", value, index=key)
        if link not in known:
            raise InvalidNet(Problem("gamma", key, None, "these units are not linked: add them to `links`"))
        if values.setdefault(link, checked) != checked:
            raise InvalidNet(Problem("gamma", key, None, "the link is there twice, with two values"))
    return np.array([values.get(tuple(link), GAMMA) for link in links])


def weights(ratings: Array | None, size: int) -> Array:
    return np.ones(size) if ratings is None or not size else ratings.mean() / ratings


def default_links(grid: DcGrid, nodes: Array) -> Array:
    """The pairs among the units at `nodes` that a path joins which passes no third unit."""
    conducts = grid.lines.g[0] > 0
    a, b = grid.leader[grid.lines.start[conducts]], grid.leader[grid.lines.end[conducts]]
    here = defaultdict(list)
    for position, node in enumerate(nodes.tolist()):
        here[node].append(position)
    taken = np.zeros(grid.n_nodes, bool)
    taken[nodes] = True
    between = ~taken[a] & ~taken[b]
    region = components(grid.n_nodes, a[between], b[between])
    groups: dict[Hashable, set[int]] = {("node", node): set(units) for node, units in here.items()}
    for start, end in zip(a[~between].tolist(), b[~between].tolist(), strict=True):
        key = (start, end) if taken[start] and taken[end] else region[end if taken[start] else start]
        groups.setdefault(key, set()).update(here.get(start, ()), here.get(end, ()))
    pairs = {pair for group in groups.values() for pair in combinations(sorted(group), 2)}
    return np.array(sorted(pairs), np.int64).reshape(-1, 2)


@dataclass(frozen=True)
class SharingOptions:
    """The user's keywords for the objective, by the index of a table of units."""

    beta: ByUnit = BETA
    gamma: ByUnit = GAMMA
    vm_ref_pu: ByUnit = 1.0
    links: Links | None = None
    share_by: ShareBy = "amperes"

    def __post_init__(self) -> None:
        if isinstance(self.links, Iterable) and not isinstance(self.links, str):
            object.__setattr__(self, "links", list(self.links))

    def read(self, grid: DcGrid, table: str = "source_dc", on: Array | None = None) -> Sharing:
        """The objective over the units that are `on`, by default those in service.

        Links that `gamma` names need not be in use if one of their ends is off.
        """
        units = grid.inputs[table]
        on = active(grid.inputs, table)[0] if on is None else on
        if self.links is None:
            nodes = grid.leader[units["bus_dc"]]
            links = np.flatnonzero(on)[default_links(grid, nodes[on])]
        else:
            links = link_positions(self.links, units.index)
        idle = np.array([sorted((a, b)) for a in np.flatnonzero(~on) for b in range(len(on))])
        gamma = by_link(self.gamma, links, units.index, idle)
        used = on[links].all(axis=1)
        volts = 1e3 * grid.inputs["bus_dc"]["vn_kv"][0, units["bus_dc"]]
        return Sharing(
            units.index[on],
            by_unit("beta", self.beta, units.index, BETA, "non_negative")[on],
            (by_unit("vm_ref_pu", self.vm_ref_pu, units.index, 1.0) * volts)[on],
            weights(self._ratings(grid, table, on), int(on.sum())),
            (np.cumsum(on) - 1)[links[used]],
            gamma[used],
        )

    def _ratings(self, grid: DcGrid, table: str, on: Array) -> Array | None:
        units = grid.inputs[table]
        if isinstance(self.share_by, Mapping | pd.Series):
            ratings = by_unit("share_by", self.share_by, units.index, np.nan)
            source, column, text = "share_by", None, "needs a rating"
        elif isinstance(self.share_by, str) and self.share_by in ("amperes", "rating"):
            if self.share_by == "amperes":
                return None
            ratings = units["max_i_ka"][0]
            source, column = table, "max_i_ka"
            text = "must be positive to share by rating; or give `share_by` a mapping of ratings"
        else:
            choices = '"amperes", "rating" or a mapping of ratings by unit'
            raise bad_argument("share_by", f"must be {choices}, not {self.share_by!r}")
        if len(unrated := units.index[on & ~(ratings > 0)]):
            raise InvalidNet(Problem(source, unit, column, text) for unit in unrated)
        return ratings[on]
