"""The DC result columns, each worked out from the voltages when it is asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import splu

from pp_dcdroop._types import Array, Key
from pp_dcdroop.model._dc import DcGrid, line_rating_ka, sum_at
from pp_dcdroop.model._graph import components


@dataclass
class DcState:
    """A solved `DcGrid`. Arrays have a row per scenario; currents are in MW at nominal voltage."""

    grid: DcGrid
    vm: Array
    """By bus; NaN where it is not supplied."""
    unit_i: Array
    at_limit: Array
    link_p: Array | None = None
    """By bus: the power that converters draw for other grids."""
    supply: tuple[Array, Array] | None = None
    """By unit: the P and Q that it draws from its supply side."""

    def column(self, key: Key) -> Array:
        return _COLUMNS[key](self)

    def _kv(self, table: str, end: str = "bus_dc") -> Array:
        inputs = self.grid.inputs
        return inputs["bus_dc"]["vn_kv"][0, inputs[table][end]]

    def _vm(self, table: str, end: str = "bus_dc") -> Array:
        return self.vm.take(self.grid.inputs[table][end], axis=1)

    def _at_buses(self, table: str, values: Array, end: str = "bus_dc") -> Array:
        return sum_at(self.grid.inputs[table][end], values, self.vm.shape[1])

    @cached_property
    def load_p(self) -> Array:
        x, v = self.grid.values, self._vm("load_dc")
        return nan_to_zero(x.load_size * (x.load_p + v * (x.load_i + v * x.load_z)))

    @cached_property
    def sgen_p(self) -> Array:
        return np.where(self._vm("sgen_dc") > 0, self.grid.values.sgen_p, 0.0)

    @cached_property
    def unit_p(self) -> Array:
        return nan_to_zero(self.unit_i * self._vm("droop_dc"))

    @cached_property
    def line_vm(self) -> tuple[Array, Array]:
        return self._vm("line_dc", "from_bus_dc"), self._vm("line_dc", "to_bus_dc")

    @cached_property
    def _demand(self) -> Array:
        """By bus: the power of all elements but the sources."""
        demand = self._at_buses("load_dc", self.load_p)
        if self.sgen_p.size:
            demand -= self._at_buses("sgen_dc", self.sgen_p)
        if self.unit_i.size:
            demand -= self._at_buses("droop_dc", self.unit_p)
        return demand if self.link_p is None else demand + self.link_p

    @cached_property
    def _resistive_i(self) -> tuple[Array, Array]:
        """The current into each end of each line, but for what passes through zero resistance."""
        x, (start, end) = self.grid.values, self.line_vm
        through = nan_to_zero(x.line_g * (start - end))
        if not x.line_leak.any():
            return through, 0.0 - through
        return nan_to_zero(x.line_leak * start) + through, nan_to_zero(x.line_leak * end) - through

    @cached_property
    def _drawn_i(self) -> Array:
        """By bus: the current that sources and lines of zero resistance must bring."""
        start, end = self._resistive_i
        lines = self._at_buses("line_dc", start, "from_bus_dc") + self._at_buses("line_dc", end, "to_bus_dc")
        return lines + nan_to_zero(self._demand / self.vm)

    @cached_property
    def source_i(self) -> Array:
        at, n, on = self.grid.topology, self.grid.n_nodes, self.grid.values.source_v > 0
        if not on.size:
            return np.zeros((len(self.vm), 0))
        sharing = np.maximum(sum_at(at.source_node, on, n)[:, at.source_node], 1)
        return np.where(on, sum_at(at.bus_node, self._drawn_i, n)[:, at.source_node] / sharing, 0.0)

    @cached_property
    def source_p(self) -> Array:
        return self.source_i * self.grid.values.source_v

    @cached_property
    def bus_p(self) -> Array:
        return self._demand - self._at_buses("source_dc", self.source_p)

    @cached_property
    def line_i(self) -> tuple[Array, Array]:
        start, end = self._resistive_i
        if self.grid.joints.any():
            through = np.zeros_like(start)
            through[:, self.grid.joints] = self._joint_i()
            return start + through, end - through
        return start, end

    def _joint_i(self) -> Array:
        lines, joints = self.grid.inputs["line_dc"], self.grid.joints
        surplus = self._at_buses("source_dc", self.source_i) - self._drawn_i
        return through_joints(lines["from_bus_dc"][joints], lines["to_bus_dc"][joints], surplus)

    @cached_property
    def line_p(self) -> tuple[Array, Array]:
        return nan_to_zero(self.line_i[0] * self.line_vm[0]), nan_to_zero(self.line_i[1] * self.line_vm[1])

    @cached_property
    def line_kv(self) -> Array:
        return self._kv("line_dc", "from_bus_dc")

    @cached_property
    def line_ka(self) -> Array:
        x, (start, end) = self.grid.values, self.line_vm
        if not (x.line_leak.any() or self.grid.joints.any()):
            return nan_to_zero(np.abs(x.line_g * (start - end)) / self.line_kv)
        return np.maximum(np.abs(self.line_i[0]), np.abs(self.line_i[1])) / self.line_kv

    def line_loss(self) -> Array:
        x, (start, end) = self.grid.values, self.line_vm
        return nan_to_zero(x.line_g * (start - end) ** 2 + x.line_leak * (start**2 + end**2))

    def unit_loading(self) -> Array:
        """The share of the nearest limit on the side on which the unit works; NaN where it has none."""
        units = self.grid.inputs["droop_dc"]
        shares = []
        for value, quantity in ((self.unit_i / self._kv("droop_dc"), "i_ka"), (self.unit_p, "p_mw")):
            low, high = units["min_" + quantity], units["max_" + quantity]
            # An idle unit may land a rounding error below zero: it still counts as a supplier.
            absorbs = (value < 0) & (low < 0) | (value < -1e-9 * np.abs(high)) | ~(high > 0) & (value <= 0)
            limit = np.where(absorbs, np.where(low < 0, -low, np.nan), np.where(high > 0, high, np.nan))
            shares.append(100 * np.abs(value) / limit)
        return np.fmax(*shares)

    def _supply(self, part: int) -> Array:
        return np.full(self.unit_i.shape, np.nan) if self.supply is None else self.supply[part]


def through_joints(a: Array, b: Array, surplus: Array) -> Array:
    """What flows from `a` to `b` in branches without impedance, given each node's surplus by scenario.

    A loop of them divides it as equal resistors do.
    """
    n, each = surplus.shape[1], np.arange(len(a))
    ends = csr_matrix((np.repeat([1.0, -1.0], len(a)), (np.tile(each, 2), np.append(a, b))), (len(a), n))
    grounded = np.zeros(n)
    grounded[np.unique(components(n, a, b), return_index=True)[1]] = 1
    return (ends @ splu((ends.T @ ends + diags(grounded)).tocsc()).solve(surplus.T)).T


def nan_to_zero(values: Array) -> Array:
    """Zero for what is not supplied; works in place."""
    values[np.isnan(values)] = 0.0
    return values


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
    ("res_source_dc", "p_dc_mw"): lambda s: s.source_p,
    ("res_source_dc", "i_ka"): lambda s: s.source_i / s._kv("source_dc"),
    ("res_load_dc", "p_dc_mw"): lambda s: s.load_p,
    ("res_sgen_dc", "p_mw"): lambda s: s.sgen_p,
    ("res_sgen_dc", "i_ka"): lambda s: nan_to_zero(s.sgen_p / s._vm("sgen_dc") / s._kv("sgen_dc")),
    ("res_droop_dc", "p_mw"): lambda s: s.unit_p,
    ("res_droop_dc", "i_ka"): lambda s: s.unit_i / s._kv("droop_dc"),
    ("res_droop_dc", "vm_pu"): lambda s: s._vm("droop_dc"),
    ("res_droop_dc", "loading_percent"): DcState.unit_loading,
    ("res_droop_dc", "at_limit"): lambda s: s.at_limit,
    ("res_droop_dc", "p_supply_mw"): lambda s: s._supply(0),
    ("res_droop_dc", "q_supply_mvar"): lambda s: s._supply(1),
    ("res_droop_dc", "pl_mw"): lambda s: s._supply(0) - s.unit_p,
}
DC_RESULTS = frozenset(_COLUMNS)
