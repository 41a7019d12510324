"""The result of `runopp_dc`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

import pandas as pd

from pp_dcdroop.extend import InvalidNet, Net, OptimizationResult, Problem, draw
from pp_dcdroop.optimization.opf_dc._units import SET_POINT

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OpfDcResult(OptimizationResult):
    """The optimal set points of a DC grid. See `OptimizationResult` for the shared fields.

    Attributes:
        units: By table and index, each source, droop unit and generator that is supplied: its `vm_pu`,
            `i_ka` and `p_mw`, and the `set_point` that is written, which is NaN for a unit that stays.
        buses: The `vm_pu` of each DC bus, and its limits.
        losses_mw: The older spelling of `loss_mw`.
        solver: What found the point: "ipopt", or the Pyomo solver that was named.
    """

    buses: pd.DataFrame
    losses_mw: float
    solver: str
    _unit: str
    _unit_limits: pd.DataFrame

    edits: ClassVar[tuple[str, ...]] = tuple(SET_POINT)

    @property
    def loss_mw(self) -> float:
        """The line losses."""
        return self.losses_mw

    def __repr__(self) -> str:
        return super().__repr__().replace("losses_mw", "loss_mw")

    def plot(self, ax: Axes | None = None, quantity: Literal["vm_pu", "i_ka", "p_mw"] = "vm_pu") -> Axes:
        """Draw the voltage of each bus, or the current or power of each unit, with their limits."""
        return draw(self, ax, quantity, unit_limits=self._unit_limits)

    @property
    def objective_unit(self) -> str:
        return self._unit

    def write(self, net: Net) -> None:
        moved = self.units["set_point"].dropna()
        text = "the result has a set point for it, but this net has no such unit"
        if missing := [(t, i) for t, i in moved.index if t not in net or i not in net[t].index]:
            raise InvalidNet([Problem(table, index, None, text) for table, index in missing])
        for table, values in moved.groupby(level="table"):
            net[table][SET_POINT[table]] = net[table][SET_POINT[table]].astype(float)
            net[table].loc[values.index.get_level_values("index"), SET_POINT[table]] = values.to_numpy()

    def write_results(self, net: Net) -> None:
        super().write_results(net)
        net["OPF_converged"] = True
