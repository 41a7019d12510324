"""The result of `design_droop_ac`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    Array,
    Bands,
    InvalidNet,
    Net,
    NoOperatingPoint,
    OptimizationResult,
    Problem,
    Run,
    draw,
    frame_index,
    relative_gap,
    stamp_format,
)
from pp_dcdroop.optimization.droop_design._island import has_gains, unit_output, with_settings
from pp_dcdroop.optimization.droop_design._judge import Judge
from pp_dcdroop.optimization.droop_design._measures import excess_percent, measures

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DroopDesignResult(OptimizationResult):
    """Droop settings for an AC island. `objective` is the weighted cost in the exact power flow.

    Attributes:
        units: By `droop_ac` index, the designed `f_set_hz`, `droop_hz_per_mw`, `vm_set_pu` and
            `droop_pu_per_mvar`, and the `p_set_mw` and `q_set_mvar` at which the lines start.
        central_cost: The weighted cost of central dispatch; NaN on a meshed island.
        excess_cost_percent: How far `objective` lies above it.
        scenarios: By scenario: cost, frequency, voltages and loading.
        p_mw: Scenario by unit.
        q_mvar: Scenario by unit.
    """

    central_cost: float
    excess_cost_percent: float
    scenarios: pd.DataFrame
    p_mw: pd.DataFrame
    q_mvar: pd.DataFrame
    _names: pd.Series
    _bands: Bands
    _levels: Array
    """The frequency and the voltage at the units, by scenario, kind and unit."""
    _ranges: Array
    """The units' least and most, by P or Q and unit."""

    edits: ClassVar[tuple[str, ...]] = ("droop_ac",)

    def plot(self, ax: Axes | None = None, quantity: str = "p_mw") -> Axes:
        """Draw the droop lines of "p_mw" or "q_mvar" in their band, with each scenario's point on them."""
        return draw(
            self, ax, quantity, names=self._names, bands=self._bands, levels=self._levels, ranges=self._ranges
        )

    @property
    def objective_unit(self) -> str:
        return "cost"

    def write(self, net: Net) -> None:
        if len(missing := self.units.index.difference(frame_index(net, "droop_ac"))):
            raise InvalidNet(
                Problem("droop_ac", index, None, "was designed but does not exist") for index in missing
            )
        table = net["droop_ac"]
        for column, values in self.units.items():
            table[column] = table[column].astype(float) if column in table else np.nan
            table.loc[values.index, column] = values
        least = table["min_p_mw"].astype(float) if "min_p_mw" in table else pd.Series(np.nan, table.index)
        if (empty := least.isna() & table.index.isin(self.units.index)).any():
            table["min_p_mw"] = least.mask(empty, 0.0)
        stamp_format(net)

    def write_results(self, net: Net) -> None:
        try:
            super().write_results(net)
        except NoOperatingPoint:
            # The net's own loads need not be among the scenarios. The notes say so.
            net["converged"] = False


def _note_own_settings(judge: Judge, run: Run) -> None:
    """Settings that are not among the allowed designs can be cheaper than the best of those."""
    island = judge.island
    if has_gains(island.inputs):
        found = judge.verdicts(island.solve({}, np.arange(len(island.labels))), 1)
        if not found.violation[0] and relative_gap(judge.cost, found.cost[0], judge.zero) > run.gap:
            rules = ", or break the constraints of customize" * run.customized
            run.notes.append(
                f"The settings that the net had hold the limits at a lower cost, {found.cost[0]:.7g}, but "
                f"are not among the designs that n_gains, setpoints and the bands allow{rules}."
            )


def design_result(judge: Judge, run: Run, central_cost: float) -> DroopDesignResult:
    """The result for `judge.best`."""
    island, space, used = judge.island, judge.space, judge.space.used
    assert judge.best is not None
    settings, solution = space.settings(judge.best[None]), judge.solve(judge.best[None])
    if not island.flow.solve(with_settings(island.own, settings)).converged[0]:
        run.notes.append("The net's own loads have no operating point, so writing leaves its results empty.")
    _note_own_settings(judge, run)
    band = space.bands.low[0, 0], space.bands.high[0, 0]
    table = measures(island, solution, np.arange(len(island.labels)), band)
    shown = ["weight", "cost", "f_hz", "min_vm_pu", "max_vm_pu", "max_loading_percent"]
    output, units = unit_output(solution)[..., used], island.own["droop_ac"]
    columns = (("min_p_mw", "min_q_mvar"), ("max_p_mw", "max_q_mvar"))
    ranges = np.array([[units[column][0, used] for column in side] for side in columns])
    lowest = np.minimum(output.min(axis=0), 0)
    return DroopDesignResult(
        **run.verdict(judge.cost, judge.bound, judge.zero),
        units=pd.DataFrame(
            {column: values[0, used] for column, values in settings.items()}, island.index[used]
        ),
        central_cost=central_cost,
        excess_cost_percent=float(excess_percent(judge.cost, central_cost, judge.zero)),
        scenarios=table[shown],
        p_mw=pd.DataFrame(output[:, 0], island.labels, island.index[used]),
        q_mvar=pd.DataFrame(output[:, 1], island.labels, island.index[used]),
        _names=island.names,
        _bands=Bands(*(side[:, used] for side in space.bands)),
        _levels=np.where(island.running[:, None], unit_output(solution, ("f_hz", "vm_pu")), np.nan)[
            ..., used
        ],
        _ranges=np.where(np.isfinite(ranges), ranges, lowest),
    )
