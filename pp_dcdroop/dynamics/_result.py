"""The result of a simulation."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pp_dcdroop.dynamics._dc_modes import analyse
from pp_dcdroop.dynamics._modes import SmallSignalResult, listed
from pp_dcdroop.powerflow import Solution
from pp_dcdroop.results import Result, draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Quantity = Literal["vm_pu", "i_ka", "line_i_ka", "soc_percent"]
SETTLED_PU = 1e-4
_LAST_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class SimulationResult(Result):
    """A run of the averaged model. Time is in seconds, and a row at an event's time is just after it."""

    vm_pu: pd.DataFrame = field(repr=False)
    """Time by bus; NaN while a bus is out of service or has not yet had a supply."""
    i_ka: pd.DataFrame = field(repr=False)
    """Time by `droop_dc` index."""
    t_s: float
    """The time that the run reached: `t_end_s`, unless a collapse or a runaway ended it."""
    collapsed: bool
    """Whether a voltage fell to `collapse_vm_pu`."""
    collapse_t_s: float | None
    """When the first one did."""
    collapse_buses: list[Hashable]
    """The buses whose voltage did, the earliest first."""
    runaway_buses: list[Hashable]
    """The buses whose rise to 3 pu ended the run."""
    event_t_s: list[float] = field(repr=False)
    default_c_buses: list[Hashable] = field(repr=False)
    """The buses whose `c_farad` is empty, so that the default was used."""
    _final: Solution = field(repr=False)
    _default_c_farad: float = field(repr=False)
    line_i_ka: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    """Time by `line_dc` index: the current from `from_bus_dc` to `to_bus_dc`."""
    soc_percent: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    """Time by the `droop_dc` index of each battery."""

    @property
    def steady_vm_pu(self) -> pd.Series:
        """The power flow after the last event reached, at the batteries' last charge; NaN without one."""
        return pd.Series(self._final["res_bus_dc", "vm_pu"][0], self.vm_pu.columns, name="vm_pu", copy=True)

    @cached_property
    def stability(self) -> SmallSignalResult | None:
        """The modes at that power flow, worked out when asked for; None if there is no such state."""
        return analyse(self._final, self._default_c_farad) if self.steady_vm_pu.notna().any() else None

    @cached_property
    def unsupplied_buses(self) -> list[Hashable]:
        """The buses with a load or generator that still have a voltage at the end, but no longer a supply.

        Their capacitors keep it, once the load has been shed or throttled, or a generator that curtails does.
        """
        grid, used = self._final.circuit.dc, np.zeros(self.vm_pu.shape[1], bool)
        for table, loads in grid.full_loads.items():
            used[grid.node(table)[loads.p[0] != 0]] = True
        used[grid.units.node[grid.units.on[0] & ~grid.units.has_band]] = True
        lost = self.vm_pu.iloc[-1].notna() & self.steady_vm_pu.isna() & used & self._final.converged[0]
        return self.vm_pu.columns[lost].difference(self.collapse_buses, sort=False).tolist()

    @property
    def settled(self) -> bool:
        """Whether the run ended within 1e-4 pu of that power flow, and the power flow is stable.

        A run that rests at an unstable steady state because nothing disturbs it has not settled.
        """
        if (
            self.collapsed
            or self.runaway_buses
            or self.unsupplied_buses
            or not self._distance() <= SETTLED_PU
        ):
            return False
        return self.stability is not None and self.stability.stable

    @property
    def marginal(self) -> bool:
        """Whether that power flow is on the edge of stability, as in `small_signal_dc`."""
        return self.stability is not None and self.stability.marginal

    @property
    def message(self) -> str:
        """How the run ended, in words."""
        if self.runaway_buses:
            return f"voltage runaway at {self.t_s:.6g} s on bus_dc {listed(self.runaway_buses)}"
        if self.collapsed:
            return f"voltage collapse at {self.collapse_t_s:.6g} s on bus_dc {listed(self.collapse_buses)}"
        if self.unsupplied_buses:
            return (
                f"not settled: bus_dc {listed(self.unsupplied_buses)} has lost its supply, if not its voltage"
            )
        if self.stability is None:
            cause = "no bus has a supply" if self._final.converged[0] else str(self._final.error(0))
            return f"not settled, and it cannot: {cause}"
        if self.settled:
            return f"settled on the power flow, which is {self.stability.message}"
        return (
            f"not settled: {self._distance():.2g} pu from the power flow, which is {self.stability.message}"
        )

    def _distance(self) -> float:
        """How far from the steady state the end of the run is. A bus without supply must be at rest."""
        since = max([0.0, *self.event_t_s])
        tail = self.vm_pu.loc[self.t_s - _LAST_SHARE * (self.t_s - since) :]
        goal = self.steady_vm_pu.fillna(tail.iloc[-1])
        return float(np.abs(np.nan_to_num(tail.to_numpy()) - np.nan_to_num(goal.to_numpy())).max())

    def plot(self, ax: Axes | None = None, quantity: Quantity = "vm_pu") -> Axes:
        """Draw "vm_pu", "i_ka", "line_i_ka" or "soc_percent" over time, with its limits and the events."""
        return draw(self, ax, quantity, inputs=self._final.inputs)

    def sheets(self) -> dict[str, pd.DataFrame]:
        """The outcome, the voltages, the currents and the batteries' charge."""
        names = ("t_s", "settled", "marginal", "collapsed", "collapse_t_s", "message")
        summary = pd.Series({name: getattr(self, name) for name in names}).to_frame("value")
        sheets = {"summary": summary, "vm_pu": self.vm_pu, "i_ka": self.i_ka, "line_i_ka": self.line_i_ka}
        return sheets | ({"soc_percent": self.soc_percent} if self.soc_percent.shape[1] else {})
