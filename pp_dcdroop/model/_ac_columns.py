"""The AC result columns, each worked out from a solved state when it is asked for."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from pp_dcdroop._arrays import nan_to_zero
from pp_dcdroop._lazy import lazy
from pp_dcdroop._types import Array, Key
from pp_dcdroop.devices import DEVICES
from pp_dcdroop.laws import SLOPED
from pp_dcdroop.model._ac import WINDINGS
from pp_dcdroop.model._ac_results import ENDS, AcState, VscFlows
from pp_dcdroop.model._dc_results import GridTerminal


def ac_column(state: AcState, key: Key) -> Array:
    table = key[0].removeprefix("res_")
    if table not in DEVICES:
        return _COLUMNS[key](state)
    if table not in state.grid.elements:
        return np.zeros((len(state.v), 0))
    return DEVICES[table].results[key[1]](AcTerminal(state, table))


class AcTerminal(GridTerminal):
    def __init__(self, state: AcState, table: str) -> None:
        super().__init__(state.grid, table)
        self._state, self._node = state, state.grid.node(table)

    @lazy
    def v(self) -> Array:
        return self._state.v.take(self._node, axis=1)

    @lazy
    def vm(self) -> Array:
        return self._state.vm_at(self._node)

    @lazy
    def inner_v(self) -> Array:
        return self._state.v.take(self._state.terminal_node(self._table, "to"), axis=1)

    @lazy
    def coupling_loss(self) -> Array:
        grid = self._state.grid
        if self._table not in grid.network.coupled:
            return np.zeros(self.vm.shape)
        r = grid.of_couplings(self._table, grid.network.z_from.real)
        return nan_to_zero(r * np.abs(self._s) ** 2 / self.vm**2)

    @lazy
    def f_hz(self) -> Array:
        return self._state.hz_at(self._node)

    @property
    def _vsc(self) -> VscFlows:
        assert self._state.vsc is not None
        return self._state.vsc

    @lazy
    def _s(self) -> Array:
        s = self._vsc.s if self._table == "vsc" else self._state.reported(self._table)
        return s if DEVICES[self._table].sign > 0 else 0.0 - s

    def _of_law(self, values: Array, reactive: bool) -> Array:
        return self._state.grid.units.of(self._table, np.split(values, 2, axis=1)[reactive])

    @lazy
    def p(self) -> Array:
        return self._s.real

    @lazy
    def q(self) -> Array:
        return self._s.imag

    @lazy
    def p_dc(self) -> Array:
        return self._vsc.p_dc

    @lazy
    def vm_dc(self) -> Array:
        return self._vsc.vm_dc

    @lazy
    def p_at_limit(self) -> Array:
        return self._of_law(self._state.unit_state[2], False)

    @lazy
    def q_at_limit(self) -> Array:
        return self._of_law(self._state.unit_state[2], True)

    @lazy
    def p_regulates(self) -> Array:
        return self._of_law(self._state.unit_stretch, False) == SLOPED

    @lazy
    def q_regulates(self) -> Array:
        return self._of_law(self._state.unit_stretch, True) == SLOPED


_COLUMNS: dict[Key, Callable[[AcState], Array]] = {}


def _powers(table: str, p: str, q: str, power: Callable[[AcState], Array]) -> None:
    _COLUMNS[f"res_{table}", p] = lambda s: power(s).real
    _COLUMNS[f"res_{table}", q] = lambda s: power(s).imag


def _voltages(table: str, infix: str, node: Callable[[AcState], Array]) -> None:
    _COLUMNS[f"res_{table}", f"vm{infix}_pu"] = lambda s: s.vm_at(node(s))
    _COLUMNS[f"res_{table}", f"va{infix}_degree"] = lambda s: s.va_at(node(s))


def _terminal_columns(table: str, side: str) -> None:
    _powers(table, f"p_{side}_mw", f"q_{side}_mvar", lambda s: s.terminal_s(table, side))
    _voltages(table, f"_{side}", lambda s: s.terminal_node(table, side))
    _COLUMNS[f"res_{table}", f"i_{side}_ka"] = lambda s: s.terminal_ka(table, side)


def _switch_columns(side: str) -> None:
    _COLUMNS["res_switch", f"p_{side}_mw"] = lambda s: s.switch_flow(s.terminal_s("switch", side).real)
    _COLUMNS["res_switch", f"q_{side}_mvar"] = lambda s: s.switch_flow(s.terminal_s("switch", side).imag)


def _define_columns() -> None:
    for table, sides in ENDS.items():
        _powers(table, "pl_mw", "ql_mvar", partial(AcState.loss, table=table))
        for side in sides:
            _terminal_columns(table, side)
    for table in WINDINGS:
        _COLUMNS[f"res_{table}", "loading_percent"] = partial(AcState.trafo_loading, table=table)
    for side in ("from", "to"):
        _switch_columns(side)
    _powers("bus", "p_mw", "q_mvar", lambda s: s.bus_s)
    _voltages("bus", "", lambda s: s.grid.network.bus_node)
    _voltages("trafo3w", "_internal", lambda s: s.grid.network.end[s.terminal("trafo3w", "hv")[0]])
    _COLUMNS.update(
        {
            # Not in pandapower's res_bus, and so never written to a net.
            ("res_bus", "f_hz"): lambda s: s.hz_at(s.grid.network.bus_node),
            ("res_line", "i_ka"): lambda s: s.largest_ka("line"),
            ("res_line", "loading_percent"): AcState.line_loading,
            ("res_switch", "i_ka"): lambda s: s.switch_ka,
            ("res_switch", "loading_percent"): AcState.switch_loading,
        }
    )


_define_columns()
