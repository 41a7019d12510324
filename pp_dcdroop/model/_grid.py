"""What the AC and the DC side of a circuit have alike: nodes, branches, and the devices gathered on them.

Powers are in MW and Mvar and voltages per unit, whatever `sn_mva` is. A current is then in MW at nominal
voltage, and an impedance per unit on 1 MVA. Arrays have a column per element, and one row or a row per
scenario. Every device lies between a node and earth, which is assumed here alone.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pp_dcdroop._arrays import plain, side_by_side, sum_at
from pp_dcdroop._lazy import lazy
from pp_dcdroop._types import Array
from pp_dcdroop.devices import DEVICES, ON_BUSES, Device, Elements
from pp_dcdroop.laws import (
    KV,
    SHARE_I,
    SHARE_P,
    SHARE_Z,
    Curves,
    Laws,
    Stores,
    can_deliver,
    joined_laws,
    read_curves,
    switched,
    tabulate,
)
from pp_dcdroop.model._bands import Band, banded, read_band
from pp_dcdroop.model._demand import Demand, demand
from pp_dcdroop.model._graph import components
from pp_dcdroop.tables import Inputs, Options

_NONE = np.zeros(0, np.int64)


class NodeDemand(NamedTuple):
    """A node consumes `power + current * v + impedance * v**2`. On AC these are complex, as P + jQ."""

    power: Array
    current: Array
    impedance: Array

    @property
    def nominal(self) -> Array:
        """The consumption at 1 pu."""
        return self.power + self.current + self.impedance


class Branches(NamedTuple):
    """An ideal transformer of ratio `tap` at the start, then `shunt_from`, the impedance, and `shunt_to`."""

    spans: dict[str, slice]
    """The branches of each table, in its order. `trafo3w` has all HV, then all MV, then all LV windings."""
    start: Array
    end: Array
    tap: Array
    on: Array
    z_from: Array
    """The series impedance as seen from the start; only an `impedance` has another `z_to`."""
    z_to: Array
    shunt_from: Array
    shunt_to: Array
    rating: Array
    """At the start and at the end, by scenario: the current of 100 % loading; NaN for none."""
    allowed: Array
    """The share of that rating which may flow."""


class Sources(NamedTuple):
    """The terminals that hold their node's voltage, in service or not."""

    spans: dict[str, slice]
    node: Array
    on: Array
    vm: Array


@dataclass(frozen=True)
class Units:
    """The elements that follow a law, in service or not, and after them those with a band, as if all on."""

    spans: dict[str, slice]
    node: Array
    on: Array
    forms_grid: Array
    laws: Array
    """Packed parameters, as if all were on. On AC, every unit's P law comes first, and then every Q law."""
    curves: Curves
    members: dict[str, tuple[Array, int]] = field(default_factory=dict)
    """For each table with bands: the positions of its units, and its length."""

    def __len__(self) -> int:
        return len(self.node)

    @property
    def has_band(self) -> Array:
        return np.arange(len(self)) >= min(
            (self.spans[name].start for name in self.members), default=len(self)
        )

    def of(self, table: str, values: Array) -> Array:
        """Values by unit, last, as values by element of a table; zero for an element that is no unit."""
        own = values[..., self.spans[table]]
        return self.spread(table, own) if table in self.members else own

    def spread(self, table: str, values: Array, others: float = 0.0) -> Array:
        """The same for values by member of a table with bands."""
        members, size = self.members[table]
        if len(members) == size:
            return values
        found = np.full((*values.shape[:-1], size), others, values.dtype)
        found[..., members] = values
        return found

    def ac_power(self, p: Array, q: Array, v: Array) -> tuple[Array, Array, Array]:
        """By unit: the complex power, given what its two laws give at the voltage `v`, and the slopes of that
        over `p`, and over `v` with the laws held still."""
        if not self.members:
            return p + 1j * q, np.ones(1), np.zeros(1)
        of_p, of_q = np.split(self.laws[:, :, [SHARE_P, SHARE_I, SHARE_Z]], 2, axis=1)
        constant, by_current, by_impedance = np.moveaxis(of_p + 1j * of_q, -1, 0)
        factor = np.where(self.has_band, constant + v * (by_current + v * by_impedance), 1)
        return p * factor + 1j * q, factor, p * (by_current + 2 * v * by_impedance)

    @lazy
    def parameters(self) -> Array:
        """The laws, with those of the units that are off set to give nothing."""
        return switched(self.laws, np.tile(self.on, self.laws.shape[1] // (len(self) or 1)))


def spans_of(sizes: Iterable[tuple[str, int]]) -> dict[str, slice]:
    spans, first = {}, 0
    for name, size in sizes:
        spans[name] = slice(first, first := first + size)
    return spans


class Grid:
    """All AC grids or all DC grids of a circuit, in each of its scenarios."""

    buses: ClassVar[str]
    """The table of its buses: "bus" or "bus_dc"."""
    bus_node: Array
    """The node of each bus. On DC the nodes are the buses."""
    node_kv: Array
    """The nominal voltage of each node."""

    def __init__(self, inputs: Inputs, options: Options) -> None:
        self.inputs, self.options = inputs, options
        self.elements = {
            device.name: Elements(inputs, device.name, options)
            for device in ON_BUSES[self.buses]
            if len(inputs[device.name].index)
        }

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return len(self.node_kv)

    def node(self, table: str) -> Array:
        """The node of each element of a device's table. With several terminals, all first ones lead."""
        device, rows = DEVICES[table], self.inputs[table]
        at = [
            rows[c]
            for c, buses in zip(device.terminals, device.bus_tables, strict=True)
            if buses == self.buses
        ]
        return self.bus_node[at[0] if len(at) == 1 else np.concatenate(at)]

    def having(self, part: str) -> Iterator[tuple[Device, Elements, Any]]:
        """Each device with rows that has this part, with its elements and that part."""
        for name, elements in self.elements.items():
            if function := getattr(DEVICES[name], part):
                yield DEVICES[name], elements, function

    @lazy
    def _full_zip_loads(self) -> dict[str, Demand]:
        found = {}
        for device, elements, power in self.having("zip_power"):
            x = power(elements)
            p, q = _consumed(device, (x.p, x.q))
            found[device.name] = demand(self.node(device.name), p, q, x.p_i, x.p_z, x.q_i, x.q_z)
        return found

    @lazy
    def _full_constant_loads(self) -> dict[str, Demand]:
        return self._gathered("constant_power")

    @property
    def full_loads(self) -> dict[str, Demand]:
        """By table: the consumption of `zip_loads` and `constant_loads` if nothing is shed or curtailed."""
        return self._full_zip_loads | self._full_constant_loads

    @lazy
    def banded(self) -> dict[str, Array]:
        """By table that has such: the positions of the elements that curtail or shed."""
        found = ((device.name, banded(elements)) for device, elements, _ in self.having("band"))
        return {name: members for name, members in found if len(members)}

    @lazy
    def bands(self) -> dict[str, Band]:
        """The same elements with their powers."""
        return {t: read_band(self.elements[t], at, self.full_loads[t]) for t, at in self.banded.items()}

    def _outside_bands(self, loads: dict[str, Demand]) -> dict[str, Demand]:
        return {name: self.bands[name].rest if name in self.banded else x for name, x in loads.items()}

    @lazy
    def zip_loads(self) -> dict[str, Demand]:
        """By table: the consumption that follows the voltage. What has a band is among the `units`."""
        return self._outside_bands(self._full_zip_loads)

    @lazy
    def constant_loads(self) -> dict[str, Demand]:
        """By table: the consumption that does not. That of a generator is negative."""
        return self._outside_bands(self._full_constant_loads)

    @lazy
    def stores(self) -> dict[str, Stores]:
        """By table that has batteries."""
        found = ((device.name, store(elements)) for device, elements, store in self.having("store"))
        return {name: stores for name, stores in found if stores is not None}

    @lazy
    def shunt_loads(self) -> dict[str, Demand]:
        """By table: the consumption of impedances at nominal voltage and frequency."""
        return self._gathered("shunt")

    def _gathered(self, part: str) -> dict[str, Demand]:
        return {
            device.name: demand(self.node(device.name), *_consumed(device, power(elements)))
            for device, elements, power in self.having(part)
        }

    def node_demand(self, tables: Collection[str] | None = None) -> NodeDemand:
        """What these devices, by default all, consume at each node. Laws and sources do not count."""
        n, ac = self.n_nodes, self.buses == "bus"
        power = current = impedance = np.zeros((1, n), complex if ac else float)

        def picked(loads: dict[str, Demand]) -> Iterator[Demand]:
            return (part for name, part in loads.items() if tables is None or name in tables)

        def total(x: Demand, of_p: Array | float = 1.0, of_q: Array | float = 1.0) -> Array:
            return sum_at(x.node, x.p * of_p + 1j * (x.q * of_q) if ac else x.p * of_p, n)

        for x in picked(self.zip_loads):
            power = power + total(x, 1 - x.p_i - x.p_z, 1 - x.q_i - x.q_z)
            current, impedance = current + total(x, x.p_i, x.q_i), impedance + total(x, x.p_z, x.q_z)
        power = sum(map(total, picked(self.constant_loads)), power)
        return NodeDemand(power, current, sum(map(total, picked(self.shunt_loads)), impedance))

    @lazy
    def sources(self) -> Sources:
        """The terminals that hold a voltage."""
        found = sorted(self.having("held_voltage"), key=lambda each: each[0].name in self._inner_nodes)
        if not found:
            return Sources({}, _NONE, np.zeros((1, 0), bool), np.zeros((1, 0)))
        nodes = {d.name: self._inner_nodes.get(d.name, self.node(d.name)) for d, _, _ in found}
        return Sources(
            spans_of((name, len(node)) for name, node in nodes.items()),
            np.concatenate(list(nodes.values())),
            side_by_side([elements.on for _, elements, columns in found for _ in columns]),
            side_by_side([elements[column] for _, elements, columns in found for column in columns]),
        )

    @property
    def _inner_nodes(self) -> dict[str, Array]:
        """By table: the nodes behind the impedances of elements that have their own."""
        return {}

    @lazy
    def _own_laws(self) -> dict[str, Array]:
        return {device.name: law(elements) for device, elements, law in self.having("law")}

    @lazy
    def units(self) -> Units:
        """The elements that follow a law."""
        found, curves, bands = list(self.having("law")), read_curves(self.inputs), self.bands
        if not found and not bands:
            return Units({}, _NONE, np.zeros((1, 0), bool), _NONE > 0, np.zeros((1, 0, KV + 1)), curves)
        of_bands = [band.laws() for band in bands.values()]
        laws = [*self._own_laws.values(), *(each[0] for each in of_bands)]
        for device, elements, _ in found if self.buses == "bus" else ():
            law = device.reactive_law
            laws.append(law(elements) if law else np.zeros((1, len(elements), KV + 1)))
        nodes = {device.name: self.node(device.name) for device, _, _ in found}
        nodes |= {name: band.demand.node for name, band in bands.items()}
        always = [np.ones((1, len(band.members)), bool) for band in bands.values()]
        return Units(
            spans_of((name, len(node)) for name, node in nodes.items()),
            np.concatenate(list(nodes.values())),
            side_by_side([elements.on for _, elements, _ in found] + always),
            np.concatenate([np.full(len(node), DEVICES[name].forms_grid) for name, node in nodes.items()]),
            joined_laws(laws + [law for each in of_bands for law in each[1:]]),
            curves,
            {name: (band.members, len(self.elements[name])) for name, band in bands.items()},
        )

    def laws(self, table: str) -> Laws:
        """The smooth pieces of one table's laws: over voltage on DC, and of P over frequency on AC."""
        span = self.units.spans.get(table, slice(0))
        return tabulate(plain(self.units.parameters[:, span]), self.units.curves)

    @lazy
    def units_deliver(self) -> Array:
        """By scenario and unit, in service or not: whether it can ever feed its bus."""
        of_bands = (band.demand.p < 0 for band in self.bands.values())
        return side_by_side([np.zeros((1, 0), bool), *self.laws_deliver.values(), *of_bands])

    @lazy
    def laws_deliver(self) -> dict[str, Array]:
        """The same by table that has a law of its own."""
        curves, found = read_curves(self.inputs), {}
        for name, laws in self._own_laws.items():
            supply = DEVICES[name].supply
            shifts = False if supply is None else supply(self.elements[name]).mw_per_hz > 0
            found[name] = can_deliver(laws, curves, shifts)
        return found

    @property
    def branches(self) -> Branches:
        """The lines, and on AC the transformers and all other impedances between nodes."""
        raise NotImplementedError

    @property
    def islands(self) -> Array:
        """By scenario and node: the number of its connected part."""
        raise NotImplementedError

    @property
    def leader(self) -> Array:
        """For each node, the first that branches without impedance join it to in the first scenario."""
        raise NotImplementedError


def _consumed(device: Device, powers: Sequence[Any]) -> Sequence[Any]:
    return powers if device.sign > 0 else [None if x is None else -x for x in powers]


def islands_of(n: int, start: Array, end: Array, on: Array) -> Array:
    """By row of `on`, and node: the number of its connected part."""
    always = on.all(axis=0)
    group = components(n, start[always], end[always])
    if len(on) == 1:
        return group[None]
    # Only the branches that differ between the scenarios are left to join the groups.
    some = np.flatnonzero(~always & on.any(axis=0))
    a, b, size = group[start[some]], group[end[some]], int(group.max(initial=-1)) + 1
    return np.array([components(size, a[row], b[row]) for row in on[:, some]]).take(group, axis=1)


def leaders_of(n: int, start: Array, end: Array) -> Array:
    """For each node, the first of those that these branches join it to."""
    if not len(start):
        return np.arange(n)
    group = components(n, start, end)
    return np.unique(group, return_index=True)[1][group]
