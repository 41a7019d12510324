"""The cost and the violations of given droop settings, scenario by scenario."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import frequency_band, with_older_spellings
from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop._types import Array, Net, ScenarioFrames
from pp_dcdroop.devices import require_gains
from pp_dcdroop.optimization.droop_design import (
    NO_COST,
    Island,
    central_yardstick,
    excess_percent,
    measures,
    read_island,
)
from pp_dcdroop.results import Result, draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DroopEvaluation(Result):
    """How droop settings do over some scenarios.

    Attributes:
        cost: The weighted cost; NaN if a scenario with a weight has no operating point.
        central_cost: That of central dispatch; NaN if it is not known in a scenario with a weight.
        excess_cost_percent: Of the weighted cost over central dispatch, in the scenarios that have both.
        scenarios: A row per scenario, with cost, excess, frequency and violations.
        summary: The figures above, and the worst or the weighted mean of the others.
        notes: Remarks, such as which scenarios failed and why.
    """

    cost: float
    central_cost: float
    excess_cost_percent: float
    scenarios: pd.DataFrame
    summary: pd.Series
    notes: tuple[str, ...]
    _limits: dict[str, Array]
    """The limits that apply to some columns of `scenarios`."""

    def plot(self, ax: Axes | None = None, quantity: str = "excess_cost_percent") -> Axes:
        """Draw a column of `scenarios` against the load, with the scenarios that break a limit marked."""
        return draw(self, ax, quantity, limits=self._limits)

    def sheets(self) -> dict[str, pd.DataFrame]:
        """The summary and the scenarios."""
        summary = pd.Series({**self.summary, "notes": " ".join(self.notes)}, name="value")
        return {"summary": summary.to_frame(), "scenarios": self.scenarios}

    def __repr__(self) -> str:
        figures = self.summary.to_string(float_format="{:.6g}".format)
        return "\n".join([f"evaluate_droop_ac: {len(self.scenarios)} scenarios", figures, *self.notes])


@with_older_spellings
def evaluate_droop_ac(
    net: Net,
    scenarios: ScenarioFrames | None,
    weights: Any = None,
    *,
    min_f_hz: float,
    max_f_hz: float,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    progress: Progress = None,
) -> DroopEvaluation:
    """Run the net's droop settings through the exact power flow of each scenario. The net is left alone.

    The yardstick is the conic model of `dispatch_ac`. A meshed island has none, so its excess is NaN.

    Args:
        scenarios: None is the net as it stands.
        weights: One for each scenario; equal shares of 1 by default.
        min_f_hz: With `max_f_hz`, the band that the frequency should keep.
        min_vm_pu: Overrides the buses' limits, as does `max_vm_pu`.

    Raises:
        InvalidNet: The net is tied to a grid, or a unit lacks gains, a convex cost or `max_p_mw`.
    """
    band = frequency_band(min_f_hz, max_f_hz, for_droop=True)
    island = read_island(net, "evaluate_droop_ac", scenarios, weights, (min_vm_pu, max_vm_pu))
    require_gains(island.inputs)
    return Evaluator(island, band, progress).evaluate({}, as_given=True)


class Evaluator:
    """Evaluates any number of settings on one set of scenarios, which it dispatches once."""

    def __init__(self, island: Island, band: tuple[float, float], progress: Progress) -> None:
        self._island, self._band, self._notes = island, band, list(island.notes)
        n = len(island.labels)
        self._central, self._slack = np.full(n, np.nan), np.zeros(n, bool)
        if island.obstacle is not None:
            self._notes.append(f"There is no central dispatch to compare with: {island.obstacle}.")
            return
        with ProgressBar(progress, n, "Central dispatch", "scenarios") as bar:
            central = central_yardstick(island, bar.advance)
        self._central = np.where(np.isfinite(central.bound), central.bound, np.nan)
        self._slack = central.slack_mva > 0
        for flags, text in (
            (central.bound == np.inf, "No dispatch holds the limits in {}; the excess leaves that out."),
            (central.bound == -np.inf, "Central dispatch failed in {}; the excess leaves that out."),
            (self._slack, "The cone is slack in {}, so the excess there may be overstated."),
        ):
            if flags.any():
                self._notes.append(text.format(island.name(flags)))

    def evaluate(self, settings: Mapping[str, Array], as_given: bool = False) -> DroopEvaluation:
        """`settings` are columns of `droop_ac` in place of the net's.

        With `as_given`, an empty `min_p_mw` is no limit, as in the net's own power flow.
        """
        island, central, notes = self._island, self._central, list(self._notes)
        if as_given and (np.isnan(island.given["droop_ac"]["min_p_mw"]) & island.running).any():
            island = replace(island, inputs=island.given)
            notes.append("In the power flow, though, a unit with an empty min_p_mw can absorb.")
        chunks = island.chunks(len(island.labels))
        table = pd.concat(
            [measures(island, island.solve(settings, rows), rows, self._band) for rows in chunks]
        )
        cost, zero = table["cost"].to_numpy(), NO_COST * island.cost_scale
        at = table.columns.get_loc("cost")
        table.insert(at + 1, "central_cost", central)
        table.insert(at + 2, "excess_cost_percent", excess_percent(cost, central, zero))
        table.insert(at, "load_mw", island.load_mw)
        table["cone_slack"] = self._slack
        if (failed := ~table["converged"].to_numpy()).any():
            reason = island.solve(settings, np.flatnonzero(failed)[:1]).error(0)
            notes.append(
                f"There is no operating point in {island.name(failed)}; the excess leaves that out: {reason}"
            )

        weights, counts = island.weights, island.weights > 0
        both = counts & ~np.isnan(cost + central)
        excess = excess_percent(
            cost[both] @ weights[both], central[both] @ weights[both], zero * weights[both].sum()
        )
        totals = {
            "cost": float(cost[counts] @ weights[counts]),
            "central_cost": float(central[counts] @ weights[counts]),
            "excess_cost_percent": float(excess) if both.any() else np.nan,
        }
        buses = island.inputs["bus"]
        limits = {"f_hz": np.array(self._band), **{name: buses[name] for name in ("min_vm_pu", "max_vm_pu")}}
        limits["max_loading_percent"] = island.inputs["line"]["max_loading_percent"]
        summary = pd.Series(totals | _summary(table))
        return DroopEvaluation(**totals, scenarios=table, summary=summary, notes=tuple(notes), _limits=limits)


def _summary(table: pd.DataFrame) -> dict[str, float]:
    def mean(values: pd.Series) -> float:
        weights = table["weight"].to_numpy() * values.notna().to_numpy()
        return (
            float(np.nan_to_num(values.to_numpy(float)) @ weights / weights.sum())
            if weights.any()
            else np.nan
        )

    return {
        "max_excess_cost_percent": table["excess_cost_percent"].max(),
        "min_f_hz": table["f_hz"].min(),
        "max_f_hz": table["f_hz"].max(),
        "scenarios_failed_percent": 100 * mean(~table["converged"]),
        "scenarios_violated_percent": 100 * mean(~table["within_limits"]),
        "buses_violated_percent": mean(table["buses_violated_percent"]),
        "max_violation_pu": table["max_violation_pu"].max(),
        "sum_violation_pu": mean(table["sum_violation_pu"]),
        "max_loading_percent": table["max_loading_percent"].max(),
    }
