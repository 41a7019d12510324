"""The AC result columns, each worked out from the voltages when it is asked for, as `runpp` defines it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pp_dcdroop._types import Array, Key
from pp_dcdroop.model._ac import CONSTANT_POWER, SHUNTS, AcGrid, side_by_side
from pp_dcdroop.model._dc import sum_at
from pp_dcdroop.model._dc_results import nan_to_zero, through_joints
from pp_dcdroop.tables import locate

_NO_Q_LIMIT = 1e9
"""What pandapower takes for a generator without limits when it shares a bus's reactive power."""
_WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_ENDS = {"line": ("from", "to"), "impedance": ("from", "to"), **_WINDINGS}


@dataclass
class AcState:
    """A solved `AcGrid`. Arrays have a row per scenario, and powers are complex."""

    grid: AcGrid
    v: Array
    """By node; NaN where it is not supplied."""
    clock_hz: Array
    node_clock: Array
    """Each node's column in `clock_hz`, whose last column is NaN."""
    unit_output: Array
    """Every unit's P, then every unit's Q; likewise `at_limit`."""
    at_limit: Array
    gen_q: Array
    """The Q of each `gen` that is at its limit, else NaN."""
    link_s: Array | None = None
    """By bus: the power that converters draw for other grids."""
    vsc: dict[str, Array] | None = None

    def column(self, key: Key) -> Array:
        if self.vsc is not None and key[0] == "res_vsc":
            return self.vsc[key[1]]
        return _COLUMNS[key](self)

    @cached_property
    def vm(self) -> Array:
        return np.sqrt(self.v.real**2 + self.v.imag**2)

    def vm_at(self, node: Array) -> Array:
        return self.vm.take(node, axis=1)

    def va_at(self, node: Array) -> Array:
        return np.angle(self.v.take(node, axis=1), deg=True)

    def hz_at(self, node: Array) -> Array:
        return self.clock_hz.take(self.node_clock[node], axis=1)

    def _swayed(self, values: Array, node: Array, rises: Array) -> Array:
        """Complex values with their imaginary part at the node's frequency."""
        if not self.grid.options.frequency_dependent:
            return values
        ratio = self.hz_at(node) / self.grid.inputs.f_hz
        return values.real + 1j * (values.imag * np.where(rises, ratio, 1 / ratio))

    def _shunt(self, node: Array, p: Array, q: Array) -> Array:
        return self._swayed(p + 1j * q, node, q < 0) * self.vm_at(node) ** 2

    def element_s(self, table: str) -> Array:
        """The power of each element of a table, in that table's sign."""
        grid, node = self.grid, self.grid.node(table)
        if table in ("ext_grid", "gen"):
            return np.split(self.holder_s, [len(grid.inputs["ext_grid"])], axis=1)[table == "gen"]
        if table == "droop_ac":
            return self.unit_output[:, : len(node)] + 1j * self.unit_output[:, len(node) :]
        vm = self.vm_at(node)
        p, q = grid.loads.at(vm) if table == "load" else (0.0, 0.0) if table == "shunt" else grid.power(table)
        s = p + 1j * q + 0 * vm
        if table in SHUNTS:
            s = s + self._shunt(node, *grid.shunt_power(table))
        return nan_to_zero(s)

    def reported_s(self, table: str) -> Array:
        s = self.element_s(table)
        if table == "xward":
            return s + self.flows[0][:, self.grid.network.span(table)]
        return s[:, : len(self.grid.inputs[table])]

    def at_dcline(self, values: Array, side: str) -> Array:
        """Of values for all generators, those at one end of each `dcline`."""
        return np.split(values[:, len(self.grid.inputs["gen"]) :], 2, axis=1)[side == "to"]

    @cached_property
    def flows(self) -> tuple[Array, Array]:
        """The power into the start and the end of each branch."""
        grid, joints, (start, end) = self.grid, self.grid.joints, self._flows_by_voltage
        if not len(joints):
            return start, end
        node = grid.holders.node[: self.holder_s.shape[1]]
        surplus = complex_sum_at(node, self.holder_s, grid.n_nodes) - self._need
        a, b, through = grid.network.start[joints], grid.network.end[joints], np.zeros_like(start)
        through[:, joints] = through_joints(a, b, surplus.real) + 1j * through_joints(a, b, surplus.imag)
        return start + through, end - through

    @cached_property
    def _flows_by_voltage(self) -> tuple[Array, Array]:
        """The same, but for what passes through no impedance."""
        network, on = self.grid.network, self.grid.branch_on
        near, far = self.v.take(network.start, axis=1) / network.tap, self.v.take(network.end, axis=1)
        flows = []
        with np.errstate(divide="ignore", invalid="ignore"):
            for own, other, z, shunt in (
                (near, far, network.z_from, network.shunt_from),
                (far, near, network.z_to, network.shunt_to),
            ):
                series = (own - other) / self._swayed(z, network.start, network.is_coil)
                series[:, self.grid.joints] = 0
                current = series + own * self._swayed(shunt, network.start, shunt.imag > 0)
                flows.append(nan_to_zero(np.where(on, own * current.conj(), 0)))
        return flows[0], flows[1]

    def _by_bus(self, signs: dict[str, int], power: Callable[[str], Array]) -> Array:
        inputs = self.grid.inputs
        total = np.zeros((len(self.v), len(inputs["bus"])), complex)
        for table, sign in signs.items():
            if len(inputs[table]):
                total += sign * complex_sum_at(inputs[table]["bus"], power(table), total.shape[1])
        return total if self.link_s is None else total + self.link_s

    @cached_property
    def _need(self) -> Array:
        """By node: the power that holders and branches without impedance must bring."""
        network, n, (start, end) = self.grid.network, self.grid.n_nodes, self._flows_by_voltage
        need = complex_sum_at(network.bus_node, self._by_bus(_CONSUMERS, self.element_s), n)
        return need + complex_sum_at(network.start, start, n) + complex_sum_at(network.end, end, n)

    @cached_property
    def holder_s(self) -> Array:
        """What each `ext_grid`, then each `gen`, injects: on one bus by slack weight and by range of Q."""
        grid, n = self.grid, self.grid.n_nodes
        grids, gens = grid.table("ext_grid"), grid.table("gen")
        need = complex_sum_at(grid.leader, self._need, n) if len(grid.joints) else self._need
        count = len(grids) + len(gens)
        node, slack = grid.leader[grid.holders.node[:count]], grid.holders.is_slack[:count]
        on = grid.holders.on[:count] & (self.vm_at(node) > 0)

        def all_of(of_grids: Array | float, of_gens: Array) -> Array:
            return side_by_side([np.zeros((1, len(grids))) + of_grids, of_gens])

        def shared(total: Array, base: Array, weight: Array, takes_part: Array) -> Array:
            weight = weight * takes_part
            weighted = sum_at(node, weight, n)[:, node] > 0
            weight = np.where(weighted, weight, takes_part)
            base = np.where(takes_part & ~weighted, 0.0, base) * on
            whole = sum_at(node, weight, n)[:, node]
            return base + (total - sum_at(node, base, n))[:, node] * weight / np.where(whole > 0, whole, 1)

        weight = all_of(grids["slack_weight"], gens["slack_weight"])
        # A distributed slack has its share in its set power already.
        weight = np.ones((1, count)) if grid.options.distributed_slack else weight
        p = shared(need.real, grid.holder_p[:, :count], weight, on & slack)
        low = all_of(0, np.fmax(gens["min_q_mvar"], -_NO_Q_LIMIT))
        high = all_of(0, np.fmin(gens["max_q_mvar"], _NO_Q_LIMIT))
        stuck = all_of(np.nan, self.gen_q)
        holds = on & np.isnan(stuck)
        alone = sum_at(node, holds, n)[:, node] == 1
        base = np.where(holds, np.where(alone, 0.0, (low + high) / 2), stuck)
        return p + 1j * shared(need.imag, np.nan_to_num(base), high - low, holds)

    @cached_property
    def bus_s(self) -> Array:
        s = self._by_bus({**_CONSUMERS, "ext_grid": -1, "gen": -1}, self.reported_s)
        return np.where(self.grid.inputs["bus"]["in_service"], s, complex(np.nan, np.nan))

    def _terminal(self, table: str, side: str) -> tuple[Array, Array]:
        """The branch of each element's terminal on a side, and the node there."""
        network = self.grid.network
        branches = np.arange(network.span(table).start, network.span(table).stop)
        if table == "trafo3w":
            branches = branches.reshape(3, -1)[_WINDINGS[table].index(side)]
        return branches, (network.start if side in ("from", "hv") else network.end)[branches]

    def terminal_node(self, table: str, side: str) -> Array:
        return self._terminal(table, side)[1]

    def terminal_s(self, table: str, side: str) -> Array:
        return self.flows[side not in ("from", "hv")].take(self._terminal(table, side)[0], axis=1)

    def terminal_ka(self, table: str, side: str) -> Array:
        node = self.terminal_node(table, side)
        return np.abs(self.terminal_s(table, side)) / (
            self.vm_at(node) * self.grid.network.node_kv[node] * 3**0.5
        )

    def loss(self, table: str) -> Array:
        return np.sum([self.terminal_s(table, side) for side in _ENDS[table]], axis=0)

    def largest_ka(self, table: str) -> Array:
        return np.maximum(self.terminal_ka(table, "from"), self.terminal_ka(table, "to"))

    def line_loading(self) -> Array:
        lines = self.grid.inputs["line"]
        rating = lines["max_i_ka"] * lines["df"] * lines["parallel"]
        return np.where(rating == 0, np.inf, 100 * self.largest_ka("line") / np.where(rating == 0, 1, rating))

    def trafo_loading(self, table: str) -> Array:
        x, shares = self.grid.inputs[table], []
        for side in _WINDINGS[table]:
            rating = x["sn_mva"] * x["parallel"] * x["df"] if table == "trafo" else x[f"sn_{side}_mva"]
            if self.grid.options.trafo_loading == "current":
                shares.append(self.terminal_ka(table, side) * x[f"vn_{side}_kv"] * 3**0.5 / rating)
            else:
                shares.append(np.abs(self.terminal_s(table, side)) / rating)
        return 100 * np.max(shares, axis=0)

    def switch_flow(self, values: Array) -> Array:
        """The values of the switches that have an impedance, among NaN for the others."""
        spread = np.full((len(self.v), len(self.grid.inputs["switch"])), np.nan)
        spread[:, self.grid.network.switches] = values
        return spread

    @cached_property
    def switch_ka(self) -> Array:
        inputs, switches = self.grid.inputs, self.grid.inputs["switch"]
        ka = self.switch_flow(self.largest_ka("switch"))
        on_line, on_trafo = (np.flatnonzero(switches["et"][0] == code) for code in (1, 2))
        if len(on_line):
            ka[:, on_line] = self.largest_ka("line")[
                :, locate(inputs["line"].index, switches["element"][0, on_line])
            ]
        if len(on_trafo):
            at = locate(inputs["trafo"].index, switches["element"][0, on_trafo])
            hv, lv = (self.terminal_ka("trafo", side)[:, at] for side in _WINDINGS["trafo"])
            ka[:, on_trafo] = np.where(inputs["trafo"]["hv_bus"][at] == switches["bus"][on_trafo], hv, lv)
        return np.where(switches["closed"], ka, 0.0)

    def switch_loading(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return 100 * self.switch_ka / self.grid.inputs["switch"]["in_ka"]


_CONSUMERS = {"load": 1, "shunt": 1, "droop_ac": -1, **CONSTANT_POWER}


def complex_sum_at(places: Array, values: Array, n: int) -> Array:
    return sum_at(places, values.real, n) + 1j * sum_at(places, values.imag, n)


_COLUMNS: dict[Key, Callable[[AcState], Array]] = {}


def _powers(table: str, p: str, q: str, power: Callable[[AcState], Array]) -> None:
    _COLUMNS[f"res_{table}", p] = lambda s: power(s).real
    _COLUMNS[f"res_{table}", q] = lambda s: power(s).imag


def _voltages(table: str, infix: str, node: Callable[[AcState], Array]) -> None:
    _COLUMNS[f"res_{table}", f"vm{infix}_pu"] = lambda s: s.vm_at(node(s))
    _COLUMNS[f"res_{table}", f"va{infix}_degree"] = lambda s: s.va_at(node(s))


def _element_columns(table: str) -> None:
    _powers(table, "p_mw", "q_mvar", lambda s: s.reported_s(table))
    if table in SHUNTS:
        _COLUMNS[f"res_{table}", "vm_pu"] = lambda s: nan_to_zero(s.vm_at(s.grid.node(table)))


def _terminal_columns(table: str, side: str) -> None:
    _powers(table, f"p_{side}_mw", f"q_{side}_mvar", lambda s: s.terminal_s(table, side))
    _voltages(table, f"_{side}", lambda s: s.terminal_node(table, side))
    _COLUMNS[f"res_{table}", f"i_{side}_ka"] = lambda s: s.terminal_ka(table, side)


def _switch_columns(side: str) -> None:
    _COLUMNS["res_switch", f"p_{side}_mw"] = lambda s: s.switch_flow(s.terminal_s("switch", side).real)
    _COLUMNS["res_switch", f"q_{side}_mvar"] = lambda s: s.switch_flow(s.terminal_s("switch", side).imag)


def _of_running_gens(state: AcState, values: Callable[[Array], Array]) -> Array:
    return nan_to_zero(values(state.grid.node("gen")) * state.grid.active("gen"))


def _dcline_columns(side: str) -> None:
    _powers("dcline", f"p_{side}_mw", f"q_{side}_mvar", lambda s: 0.0 - s.at_dcline(s.element_s("gen"), side))
    _COLUMNS["res_dcline", f"vm_{side}_pu"] = lambda s: s.at_dcline(_of_running_gens(s, s.vm_at), side)
    _COLUMNS["res_dcline", f"va_{side}_degree"] = lambda s: s.at_dcline(_of_running_gens(s, s.va_at), side)


def _dcline_loss(state: AcState) -> Array:
    return state.column(("res_dcline", "p_from_mw")) + state.column(("res_dcline", "p_to_mw"))


def _define_columns() -> None:
    for table in (*_CONSUMERS, "ext_grid", "gen"):
        _element_columns(table)
    for table, sides in _ENDS.items():
        _powers(table, "pl_mw", "ql_mvar", partial(AcState.loss, table=table))
        for side in sides:
            _terminal_columns(table, side)
    for table in _WINDINGS:
        _COLUMNS[f"res_{table}", "loading_percent"] = partial(AcState.trafo_loading, table=table)
    for side in ("from", "to"):
        _switch_columns(side)
        _dcline_columns(side)
    _powers("bus", "p_mw", "q_mvar", lambda s: s.bus_s)
    _voltages("bus", "", lambda s: s.grid.network.bus_node)
    _voltages("xward", "_internal", lambda s: s.terminal_node("xward", "to"))
    _voltages("trafo3w", "_internal", lambda s: s.grid.network.end[s._terminal("trafo3w", "hv")[0]])
    _COLUMNS.update(
        {
            # Not in pandapower's res_bus, and so never written to a net.
            ("res_bus", "f_hz"): lambda s: s.hz_at(s.grid.network.bus_node),
            ("res_line", "i_ka"): lambda s: s.largest_ka("line"),
            ("res_line", "loading_percent"): AcState.line_loading,
            ("res_switch", "i_ka"): lambda s: s.switch_ka,
            ("res_switch", "loading_percent"): AcState.switch_loading,
            ("res_gen", "vm_pu"): lambda s: _of_running_gens(s, s.vm_at)[:, : len(s.grid.inputs["gen"])],
            ("res_gen", "va_degree"): lambda s: _of_running_gens(s, s.va_at)[:, : len(s.grid.inputs["gen"])],
            ("res_dcline", "pl_mw"): _dcline_loss,
            ("res_droop_ac", "vm_pu"): lambda s: s.vm_at(s.grid.node("droop_ac")),
            ("res_droop_ac", "f_hz"): lambda s: s.hz_at(s.grid.node("droop_ac")),
            ("res_droop_ac", "p_at_limit"): lambda s: np.split(s.at_limit, 2, axis=1)[0],
            ("res_droop_ac", "q_at_limit"): lambda s: np.split(s.at_limit, 2, axis=1)[1],
        }
    )


_define_columns()
