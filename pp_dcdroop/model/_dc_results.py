"""The DC result columns, each worked out from the voltages when it is asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import splu

from pp_dcdroop._arrays import nan_to_zero, plain, sum_at
from pp_dcdroop._lazy import lazy
from pp_dcdroop._types import Array, Key
from pp_dcdroop.devices import DEVICES, Terminal
from pp_dcdroop.laws import SLOPED, Laws, evaluate, shifted, stretches, switched, tabulate
from pp_dcdroop.model._bands import Band
from pp_dcdroop.model._dc import DcGrid, line_rating_ka
from pp_dcdroop.model._graph import components
from pp_dcdroop.model._grid import Grid


@dataclass
class DcState:
    """A solved `DcGrid`. Arrays have a row per scenario; currents are in MW at nominal voltage."""

    grid: DcGrid
    vm: Array
    """By bus; NaN where it is not supplied."""
    known_laws: Laws | None = None
    """`laws`, if they are at hand and worth their memory."""
    working: tuple[Array, Array] | None = None
    """By unit: whether its supply side lives, and the set power that the frequency there adds."""
    link_p: Array | None = None
    """By bus: the power that converters draw for other grids."""
    supply: tuple[Array, Array] | None = None
    """By unit: the P and Q that it draws from its supply side."""
    _powers: dict[str, Array] = field(default_factory=dict, init=False)

    @lazy
    def laws(self) -> Laws:
        """The units' laws as they work here."""
        if self.known_laws is not None:
            return self.known_laws
        parameters = self.grid.units.parameters
        if self.working is not None:
            parameters = shifted(switched(parameters, self.working[0]), self.working[1])
        return tabulate(parameters, self.grid.units.curves)

    def column(self, key: Key) -> Array:
        table = key[0].removeprefix("res_")
        if table not in DEVICES:
            return _COLUMNS[key](self)
        if table not in self.grid.elements:
            return np.zeros((len(self.vm), 0))
        return DEVICES[table].results[key[1]](DcTerminal(self, table))

    def vm_at(self, node: Array) -> Array:
        return self.vm.take(node, axis=1)

    def _at_buses(self, node: Array, values: Array) -> Array:
        return sum_at(node, values, self.vm.shape[1])

    @lazy
    def unit_state(self) -> tuple[Array, Array, Array]:
        """Each unit's current, its slope over the voltage, and whether it is at a limit."""
        return evaluate(self.laws, self.vm_at(self.grid.units.node))

    @lazy
    def unit_stretch(self) -> Array:
        return stretches(self.laws, plain(self.vm_at(self.grid.units.node)))

    @lazy
    def unit_p(self) -> Array:
        return nan_to_zero(self.unit_state[0] * self.vm_at(self.grid.units.node))

    def consumed(self, table: str) -> Array:
        """The power of each element of a table, but for what it gives as a source."""
        if table not in self._powers:
            grid, vm, parts = self.grid, self.vm_at(self.grid.node(table)), []
            if table in grid.zip_loads:
                parts.append(nan_to_zero(grid.zip_loads[table].p_at(vm)))
            if table in grid.constant_loads:
                parts.append(np.where(vm > 0, grid.constant_loads[table].p, 0.0))
            if table in grid.units.spans:
                parts.append(-grid.units.of(table, self.unit_p))
            self._powers[table] = sum(parts[1:], parts[0]) if parts else np.zeros(vm.shape)
        return self._powers[table]

    @lazy
    def line_vm(self) -> tuple[Array, Array]:
        return self.vm_at(self.grid.lines.start), self.vm_at(self.grid.lines.end)

    @lazy
    def _demand(self) -> Array:
        """By bus: the power of all elements but the sources."""
        grid = self.grid
        tables = dict.fromkeys((*grid.zip_loads, *grid.constant_loads, *grid.units.spans))
        parts = [self._at_buses(grid.node(table), self.consumed(table)) for table in tables]
        parts += [] if self.link_p is None else [self.link_p]
        return sum(parts[1:], parts[0]) if parts else np.zeros(self.vm.shape)

    @lazy
    def _resistive_i(self) -> tuple[Array, Array]:
        """The current into each end of each line, but for what passes through zero resistance."""
        x, (start, end) = self.grid.lines, self.line_vm
        through = nan_to_zero(x.g * (start - end))
        if not x.leak.any():
            return through, 0.0 - through
        return nan_to_zero(x.leak * start) + through, nan_to_zero(x.leak * end) - through

    @lazy
    def _drawn_i(self) -> Array:
        """By bus: the current that sources and lines of zero resistance must bring."""
        x, (start, end) = self.grid.lines, self._resistive_i
        return (
            self._at_buses(x.start, start) + self._at_buses(x.end, end) + nan_to_zero(self._demand / self.vm)
        )

    @lazy
    def source_share(self) -> Array:
        """Sources on one bus, or on buses that are joined without resistance, share its current equally."""
        node, on = self.grid.leader[self.grid.sources.node], self.grid.sources.on
        return on / np.maximum(self._at_buses(node, on)[:, node], 1)

    @lazy
    def source_i(self) -> Array:
        leader, node = self.grid.leader, self.grid.sources.node
        if not len(node):
            return np.zeros((len(self.vm), 0))
        return self.source_share * self._at_buses(leader, self._drawn_i)[:, leader[node]] + 0.0

    @lazy
    def source_p(self) -> Array:
        return nan_to_zero(self.source_i * self.vm_at(self.grid.sources.node))

    @lazy
    def bus_p(self) -> Array:
        return self._demand - self._at_buses(self.grid.sources.node, self.source_p)

    @lazy
    def line_i(self) -> tuple[Array, Array]:
        x, (start, end) = self.grid.lines, self._resistive_i
        if not x.joints.any():
            return start, end
        surplus = self._at_buses(self.grid.sources.node, self.source_i) - self._drawn_i
        through = np.zeros_like(start)
        through[:, x.joints] = through_joints(x.start[x.joints], x.end[x.joints], surplus)
        return start + through, end - through

    @lazy
    def line_p(self) -> tuple[Array, Array]:
        return nan_to_zero(self.line_i[0] * self.line_vm[0]), nan_to_zero(self.line_i[1] * self.line_vm[1])

    @lazy
    def line_kv(self) -> Array:
        return self.grid.node_kv[self.grid.lines.start]

    @lazy
    def line_ka(self) -> Array:
        x, (start, end) = self.grid.lines, self.line_vm
        if not (x.leak.any() or x.joints.any()):
            return nan_to_zero(np.abs(x.g * (start - end)) / self.line_kv)
        return np.maximum(np.abs(self.line_i[0]), np.abs(self.line_i[1])) / self.line_kv

    def line_loss(self) -> Array:
        x, (start, end) = self.grid.lines, self.line_vm
        return nan_to_zero(x.g * (start - end) ** 2 + x.leak * (start**2 + end**2))


class GridTerminal(Terminal):
    """What the terminals of both sides have alike."""

    def __init__(self, grid: Grid, table: str) -> None:
        self._grid, self._table, self.elements = grid, table, grid.elements[table]

    def _of_band(self, find: Callable[[Band, Array, Array], Array], others: float) -> Array:
        if (band := self._grid.bands.get(self._table)) is None:
            return np.full(self.vm.shape, others)
        level, vm = (x.take(band.members, axis=1) for x in (self.vm if band.on_dc else self.f_hz, self.vm))
        return self._grid.units.spread(self._table, find(band, level, vm), others)

    @lazy
    def missing(self) -> Array:
        return self._of_band(Band.missing, 0.0)

    @lazy
    def kept(self) -> Array:
        return self._of_band(lambda band, level, _: band.kept(level), 1.0)


class DcTerminal(GridTerminal):
    def __init__(self, state: DcState, table: str) -> None:
        super().__init__(state.grid, table)
        self._state = state

    @lazy
    def vm(self) -> Array:
        return self._state.vm_at(self._state.grid.node(self._table))

    @lazy
    def p(self) -> Array:
        state, span = self._state, self._state.grid.sources.spans.get(self._table)
        consumed = state.consumed(self._table)
        consumed = consumed if span is None else consumed - state.source_p[:, span]
        return consumed if DEVICES[self._table].sign > 0 else 0.0 - consumed

    @lazy
    def i_ka(self) -> Array:
        return nan_to_zero(self.p / (self.vm * self.elements.kv()))

    def _of_units(self, values: Array) -> Array:
        return self._state.grid.units.of(self._table, values)

    @lazy
    def p_at_limit(self) -> Array:
        return self._of_units(self._state.unit_state[2])

    @lazy
    def p_regulates(self) -> Array:
        return self._of_units(self._state.unit_stretch) == SLOPED

    @lazy
    def supply(self) -> tuple[Array, Array]:
        p, q = self._state.supply or np.full((2, *self._state.unit_p.shape), np.nan)
        return self._of_units(p), self._of_units(q)


def through_joints(a: Array, b: Array, surplus: Array) -> Array:
    """What flows from `a` to `b` in branches without impedance, given each node's surplus by scenario.

    A loop of them divides it as equal resistors do.
    """
    if surplus.dtype.kind == "c":
        return through_joints(a, b, surplus.real) + 1j * through_joints(a, b, surplus.imag)
    n, each = surplus.shape[1], np.arange(len(a))
    ends = csr_matrix((np.repeat([1.0, -1.0], len(a)), (np.tile(each, 2), np.append(a, b))), (len(a), n))
    grounded = np.zeros(n)
    grounded[np.unique(components(n, a, b), return_index=True)[1]] = 1
    return (ends @ splu((ends.T @ ends + diags(grounded)).tocsc()).solve(surplus.T)).T


_COLUMNS: dict[Key, Callable[[DcState], Array]] = {
    ("res_bus_dc", "vm_pu"): lambda s: s.vm,
    ("res_bus_dc", "p_mw"): lambda s: s.bus_p,
    ("res_line_dc", "p_from_mw"): lambda s: s.line_p[0],
    ("res_line_dc", "p_to_mw"): lambda s: s.line_p[1],
    ("res_line_dc", "pl_mw"): DcState.line_loss,
    ("res_line_dc", "i_from_ka"): lambda s: s.line_i[0] / s.line_kv,
    ("res_line_dc", "i_to_ka"): lambda s: s.line_i[1] / s.line_kv,
    ("res_line_dc", "i_ka"): lambda s: s.line_ka,
    ("res_line_dc", "vm_from_pu"): lambda s: s.line_vm[0],
    ("res_line_dc", "vm_to_pu"): lambda s: s.line_vm[1],
    ("res_line_dc", "loading_percent"): lambda s: s.line_ka * (100 / line_rating_ka(s.grid.inputs)),
}
