"""The cost and the violations of given droop settings, scenario by scenario."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import frequency_band, with_older_spellings
from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop._types import Array, Key, Net, ScenarioFrames
from pp_dcdroop.devices import require_gains
from pp_dcdroop.dynamics import AcStability, has_dynamic_data
from pp_dcdroop.errors import ResultTooLarge
from pp_dcdroop.model import ACCURACY, worst_excess
from pp_dcdroop.optimization.droop_design import Microgrid, central_dispatch, damping_columns, microgrid_scope
from pp_dcdroop.results import Result, draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCOPE = microgrid_scope("evaluate_droop_ac")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DroopEvaluation(Result):
    """How droop settings do over some scenarios.

    Attributes:
        cost: The weighted cost; NaN if a scenario with a weight has no operating point.
        central_cost: That of central dispatch; NaN if it is not known in a scenario with a weight.
        excess_cost_percent: Of the weighted cost over central dispatch, in the scenarios that have both.
        scenarios: A row per scenario, with cost, excess, frequency and violations, and where the units
            have the data for `small_signal_ac` with `stable`, `decay_per_s` and `damping_ratio`.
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
    grid = Microgrid(net, _SCOPE, scenarios, weights, (min_vm_pu, max_vm_pu), band)
    require_gains(grid.inputs)
    return DroopEvaluator(grid, progress).evaluate({})


class DroopEvaluator:
    """Evaluates any number of settings on one set of scenarios, which it dispatches once."""

    def __init__(self, grid: Microgrid, progress: Progress, damping: bool = True) -> None:
        self._grid, self._notes, n = grid, list(grid.notes), len(grid.labels)
        self._progress, self._stability = progress, None
        if damping and has_dynamic_data(grid.inputs):
            self._stability = AcStability(grid.circuit)
        self._central, self._slack = np.full(n, np.nan), np.zeros(n, bool)
        if grid.obstacle is not None:
            self._notes.append(f"There is no central dispatch to compare with: {grid.why_no_model}.")
            return
        with ProgressBar(progress, n, "Central dispatch", "scenarios") as bar:
            conic = central_dispatch(grid, bar.advance)
        self._central = np.where(np.isfinite(conic.bounds), conic.bounds, np.nan)
        self._slack = conic.slack_mva > 0
        for flags, text in (
            (conic.bounds == np.inf, "No dispatch holds the limits in {}; the excess leaves that out."),
            (conic.bounds == -np.inf, "Central dispatch failed in {}; the excess leaves that out."),
            (self._slack, "The cone is slack in {}, so the excess there may be overstated."),
        ):
            if flags.any():
                self._notes.append(text.format(grid.name(flags)))

    def evaluate(self, settings: dict[Key, Array]) -> DroopEvaluation:
        """Without `settings` it is the net's own power flow, in which an empty `min_p_mw` is no limit."""
        grid, central, notes = copy.copy(self._grid), self._central, list(self._notes)
        if not settings and (np.isnan(grid.given["droop_ac"]["min_p_mw"]) & grid.running).any():
            grid.inputs = grid.given
            notes.append("In the power flow, though, a unit with an empty min_p_mw can absorb.")
        table = pd.concat([_measures(part, settings) for _, part in grid.parts()])
        cost, at = table["cost"].to_numpy(), table.columns.get_loc("cost")
        table.insert(at + 1, "central_cost", central)
        table.insert(at + 2, "excess_cost_percent", grid.excess_percent(cost, central))
        table.insert(at, "load_mw", grid.load_mw)
        table["unsupplied_mw"], table["cone_slack"] = grid.unsupplied_mw, self._slack
        if (failed := np.isnan(cost)).any():
            reason = grid.take([failed.argmax()]).solve(settings).error(0)
            notes.append(
                f"There is no operating point in {grid.name(failed)}; the excess leaves that out: {reason}"
            )

        table = table.assign(**self._damping(grid, settings, notes))

        weights, counts = grid.weights, grid.weights > 0
        both = counts & ~np.isnan(cost + central)
        share = weights[both]
        excess = grid.excess_percent(cost[both] @ share, central[both] @ share, share.sum())
        totals = {
            "cost": float(cost[counts] @ weights[counts]),
            "central_cost": float(central[counts] @ weights[counts]),
            "excess_cost_percent": float(excess) if both.any() else np.nan,
        }
        limits = {name: grid.inputs["bus"][name] for name in ("min_vm_pu", "max_vm_pu")}
        limits |= {
            "decay_per_s": np.zeros(1),
            "f_hz": np.array(grid.band_hz),
            "max_loading_percent": grid.inputs["line"]["max_loading_percent"],
        }
        summary = pd.Series(totals | _summary(table))
        return DroopEvaluation(**totals, scenarios=table, summary=summary, notes=tuple(notes), _limits=limits)

    def _damping(self, grid: Microgrid, settings: dict[Key, Array], notes: list[str]) -> dict[str, Array]:
        """The columns on stability, if the units have the data. What there is to say goes to `notes`."""
        if (check := self._stability) is None or not check.checked.any():
            notes += check.notes if check else ()
            return {}
        n, modes = len(grid.labels), []
        try:
            with ProgressBar(self._progress, n, "Modes", "scenarios") as bar:
                for found in check.modes(grid.flow, grid.inputs.replace(settings), np.arange(n)):
                    modes.append(found)
                    bar.advance()
        except ResultTooLarge as error:
            notes.append(f"Stability was not checked: {error}.")
            return {}
        columns, stable = damping_columns(modes), np.array([found.damping.stable for found in modes])
        if (unstable := ~stable & ~np.isnan(columns["decay_per_s"])).any():
            notes.append(f"The settings are not stable in {grid.name(unstable)}.")
        notes += check.notes
        return {"stable": stable & check.checked.any(axis=1), **columns}


def _measures(grid: Microgrid, settings: dict[Key, Array]) -> pd.DataFrame:
    solution, held = grid.solve(settings), grid.limits(grid.inputs)

    def beyond(key: Key) -> Array:
        x = solution[key]
        broken = (np.where(at.broken(x, ACCURACY), at.excess(x), 0) for at in held if at.key == key)
        return sum(broken, np.where(solution.converged[:, None], np.zeros(x.shape), np.nan))

    table, outside = grid.figures(solution), beyond(("res_bus", "vm_pu"))
    supplied = np.maximum((solution["res_bus", "vm_pu"] > 0).sum(axis=1), 1)
    table.insert(1, "converged", solution.converged)
    table.insert(2, "within_limits", (worst_excess(solution, held) <= ACCURACY) & ~grid.powerless)
    table.insert(5, "f_violation_hz", beyond(("res_droop_ac", "f_hz")).max(axis=1))
    table.insert(8, "buses_violated_percent", 100 * np.sign(outside).sum(axis=1) / supplied)
    table.insert(9, "max_violation_pu", outside.max(axis=1))
    table.insert(10, "sum_violation_pu", outside.sum(axis=1))
    return table


def _summary(table: pd.DataFrame) -> dict[str, float]:
    def mean(values: pd.Series) -> float:
        weights = table["weight"].to_numpy() * values.notna().to_numpy()
        return float(np.average(values.fillna(0), weights=weights)) if weights.any() else np.nan

    found = {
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
    if "stable" in table:
        found["scenarios_unstable_percent"] = 100 * mean(
            (1.0 - table["stable"]).where(table["decay_per_s"].notna())
        )
        found |= {f"min_{column}": table[column].min() for column in ("decay_per_s", "damping_ratio")}
    return found
