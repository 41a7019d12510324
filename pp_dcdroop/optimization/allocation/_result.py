"""The result of an allocation."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import pandas as pd

from pp_dcdroop.extend import Circuit, Net, NoOperatingPoint, OptimizationResult, create_droops_dc, draw
from pp_dcdroop.optimization.allocation._select import refuse_supplies, supplies

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AllocationResult(OptimizationResult):
    """Droop units for a DC grid. `objective` is `total_i_ka` for "exact", `mismatch_v` for "piecewise".

    Attributes:
        units: `bus`, `max_i_ka` and `r_droop_ohm`; `i_ka` and `loading_percent`, the largest of any
            scenario; and for "piecewise" the MILP's error in the unit's voltage, as
            `unrefined_error_percent` before its breakpoints are refined, and `error_percent` after.
        k: The budget in multiples of `load_i_ka`; for "exact", the least whole one that covers the total.
        load_i_ka: The most that the loads can draw within the band, `I_load`.
        total_i_ka: The sum of the ratings.
        mismatch_v: The voltage differences between all pairs of units, added up and weighted by scenario.
        max_vm_pu: The voltage at which the units are idle.
        min_vm_pu: The voltage at which they reach their ratings.
        marginal: Whether the design is on the edge of stability: 0.1 % more load collapses it.
        vm_pu: Scenario by bus.
        scenarios: By scenario: `weight`, `mismatch_v`, `min_vm_pu` and `max_vm_pu`.
    """

    method: Literal["exact", "piecewise"]
    k: float
    load_i_ka: float
    total_i_ka: float
    mismatch_v: float
    min_vm_pu: float
    max_vm_pu: float
    marginal: bool
    vm_pu: pd.DataFrame
    scenarios: pd.DataFrame
    _for_scenarios: bool
    _switched_off: frozenset[tuple[str, Hashable]]
    """The supplies that the net has in service, but no scenario has."""

    def plot(self, ax: Axes | None = None, quantity: Literal["i_ka", "vm_pu"] = "i_ka") -> Axes:
        """Draw each unit's rating and current, or the voltage of each bus."""
        return draw(self, ax, quantity)

    @property
    def objective_unit(self) -> str:
        return "kA" if self.method == "exact" else "V"

    def write(self, net: Net) -> None:
        inputs, units = Circuit.of(net).inputs, self.units
        inside = inputs["bus_dc"].index.isin(self.vm_pu.columns)
        there = [supply for supply, bus in supplies(inputs).items() if inside[bus]]
        refuse_supplies(supply for supply in there if supply not in self._switched_off)
        create_droops_dc(net, units.bus, self.max_vm_pu, min_i_ka=0.0, **units[["r_droop_ohm", "max_i_ka"]])

    def write_results(self, net: Net) -> None:
        try:
            super().write_results(net)
        except NoOperatingPoint:
            # The net's own loads need not be among the scenarios. A note says so, and the results are NaN.
            if not self._for_scenarios:
                raise
