"""Central dispatch of a radial AC island."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    TOLERANCE,
    Array,
    Customize,
    Infeasible,
    InvalidNet,
    Net,
    OptimizationResult,
    PowerFlow,
    Problem,
    Progress,
    Run,
    ScenarioFrames,
    SolverFailed,
    clear_results,
    deliver,
    draw,
    refutes,
    register_routine,
    write_results,
)
from pp_dcdroop.optimization.droop_design._claims import dispatch_claim
from pp_dcdroop.optimization.droop_design._exact_dispatch import Replay, as_set, holding, mended, replay
from pp_dcdroop.optimization.droop_design._island import NO_COST, Island, read_island, with_settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pp_dcdroop.optimization.droop_design._central import Central, Obeys

_ROUTINE = "dispatch_ac"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DispatchResult(OptimizationResult):
    """The cheapest dispatch of an AC island. `objective` is the weighted cost.

    Attributes:
        units: `p_mw` and `q_mvar` by `droop_ac` index; of several scenarios, the weighted mean.
        p_mw: Scenario by unit.
        q_mvar: Scenario by unit.
        scenarios: By scenario: `weight`, `cost`, its `bound`, `cone_slack`, and `cone_slack_mva`, the
            power that the conic model burnt in currents that do not exist.
        cone_slack: Whether the cone was slack in any scenario. The dispatch is still one of the exact
            power flow, but `bound` may lie below every real dispatch.
    """

    p_mw: pd.DataFrame
    q_mvar: pd.DataFrame
    scenarios: pd.DataFrame
    cone_slack: bool
    _names: pd.Series
    _settings: dict[str, Array] | None
    """Droop lines that hold the dispatch of the net's own loads, if there is one."""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Stack the units' powers by scenario."""
        return draw(self, ax, names=self._names)

    @property
    def objective_unit(self) -> str:
        return "cost"

    def write(self, net: Net) -> None:
        if not self.units.index.equals(net.get("droop_ac", pd.DataFrame()).index):
            raise InvalidNet(Problem("droop_ac", None, None, "its units are not those that were dispatched"))

    def write_results(self, net: Net) -> None:
        if self._settings is None:
            clear_results(net)
            return
        flow = PowerFlow(net)
        solution = flow.solve(with_settings(flow.inputs, self._settings)).require()
        write_results(net, solution.inputs, solution.__getitem__)


def central_yardstick(island: Island, stop: Callable[[], bool | None]) -> Central:
    """The conic dispatch of each scenario, for comparisons. Only this call loads the solvers."""
    from pp_dcdroop.optimization.droop_design._central import central_dispatch

    return central_dispatch(island, stop)


@register_routine(_ROUTINE)
def dispatch_ac(
    net: Net,
    scenarios: ScenarioFrames | None = None,
    weights: Any = None,
    *,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    write: bool = True,
    solver: str | None = None,
    time_limit_s: float | None = None,
    gap: float | None = None,
    progress: Progress = None,
    customize: Customize = None,
) -> DispatchResult:
    """Dispatch the `droop_ac` units of a radial island at least cost, as a central operator would.

    Each scenario is a conic optimal power flow within the limits of units, voltages and branches, and
    is replayed through the exact power flow. No droop design is cheaper. The units need convex costs and
    `max_p_mw`, but no gains. An empty `min_p_mw` counts as 0.

    Args:
        scenarios: By default the net as it stands.
        weights: One for each scenario; equal shares of 1 by default.
        min_vm_pu: Overrides the buses' limits, as does `max_vm_pu`.
        write: Fill the result tables with the dispatch of the net's own loads. No input is changed.
        solver: A Pyomo solver for all scenarios in one model. By default Clarabel takes one at a time.
        time_limit_s: None by default.
        gap: The relative gap that counts as optimal; 1e-5 by default.
        customize: Is given the Pyomo model, with `p_mw` and `q_mvar` by scenario position and unit index.

    Raises:
        InvalidNet: The island has a loop or is tied to a grid, or a unit lacks a convex cost or a limit.
        Infeasible: No dispatch holds the limits in some scenario.
        SolverFailed: Time ran out, the cone is slack and no real dispatch was found, or the dispatch
            fails its replay on the net.
    """
    shared: dict[str, Any] = {
        "solver": solver,
        "time_limit_s": time_limit_s,
        "gap": gap,
        "progress": progress,
    }
    with Run(_ROUTINE, write=write, customize=customize, **shared) as run:
        run.require_solver()
        island = read_island(net, _ROUTINE, scenarios, weights, (min_vm_pu, max_vm_pu))
        run.notes += island.notes
        central, bound, obeys = _conic(island, run, joint=solver is not None or run.customized)
        found = _exact(island, central, run)
        if obeys and not obeys(found.output, found.bus_vm):
            found = _obedient(island, run)
        output, cost = found.output, found.cost
        if (slack := central.slack_mva > 0).any():
            run.notes.append(
                f"The cone is slack in {island.name(slack)}: the conic model burns up to "
                f"{central.slack_mva.max():.3g} MVA. The dispatch is that of the exact power flow."
            )
        elif (island.network.current != 0).any():
            run.notes.append("Constant-current loads enter the conic model relaxed, which can leave a gap.")
        voltages = min_vm_pu, max_vm_pu
        settings = _lines(island, found) if scenarios is None else _own_settings(net, voltages, run)

        mean = np.average(output, axis=0, weights=island.weights)
        if (false := refutes(cost, central.bound, NO_COST * island.cost_scale)).any():
            run.notes.append(
                f"The bound is above the replayed cost in {island.name(false)}, and was dropped."
            )
            bound = -np.inf
        # What is left of an excess is the solver's tolerance.
        bounds = np.where(false, -np.inf, np.minimum(central.bound, cost))
        table = {"weight": island.weights, "cost": cost, "bound": bounds}
        table |= {"cone_slack": slack, "cone_slack_mva": central.slack_mva}
        result = DispatchResult(
            **run.verdict(
                float(cost @ island.weights), bound, NO_COST * island.cost_scale * island.weights.sum()
            ),
            units=pd.DataFrame({"p_mw": mean[0], "q_mvar": mean[1]}, island.index),
            p_mw=pd.DataFrame(output[:, 0], island.labels, island.index),
            q_mvar=pd.DataFrame(output[:, 1], island.labels, island.index),
            scenarios=pd.DataFrame(table, island.labels),
            cone_slack=bool(slack.any()),
            _names=island.names,
            _settings=settings,
        )
        return deliver(run, island.study, result, dispatch_claim(island, found))


def _conic(island: Island, run: Run, joint: bool) -> tuple[Central, float, Obeys | None]:
    from pp_dcdroop.optimization.droop_design._central import central_dispatch, joint_dispatch

    if joint:
        return joint_dispatch(island, run)

    def stop() -> bool:
        run.tick()
        return run.expired

    central = central_dispatch(island, stop)
    central.require_feasible(island)
    if not central.solved.all():
        raise (
            run.out_of_time()
            if run.expired
            else SolverFailed(f'Clarabel failed in {island.name(~central.solved)}: try solver="scip_direct"')
        )
    return central, central.weighted_bound(island.weights), None


def _exact(island: Island, central: Central, run: Run) -> Replay:
    """The dispatch of each scenario as a state of the power flow that holds the limits."""
    parts = (replay(island, central.output[k], central.vm[k], k) for k in island.chunks(len(island.labels)))
    # Of each scenario's limits, the worst is all that counts from here on.
    slim = (part._replace(excess=part.excess.max(axis=1, keepdims=True)) for part in parts)
    found = Replay(*map(np.concatenate, zip(*slim, strict=True)))
    target = island.cost(central.output[:, 0])
    target += run.gap * np.abs(target) + NO_COST * island.cost_scale

    def lacking(s: int) -> bool:
        return bool(found.excess[s, 0] > TOLERANCE or found.cost[s] > target[s])

    def offer(s: int, other: Replay) -> None:
        if other.holds[0] and (found.excess[s, 0] > TOLERANCE or other.cost[0] < found.cost[s]):
            for column, value in zip(found, other._replace(excess=other.excess.max(axis=1)), strict=True):
                column[s] = value[0]

    for s in np.flatnonzero(~found.holds | (found.cost > target)).tolist():
        if run.expired:
            break
        run.tick()
        # With every unit at the same limit of Q, clipped units would leave nothing to hold the voltage.
        offer(s, replay(island, central.output[[s]], central.vm[[s]], np.array([s]), clipped=False))
        # Mending knows nothing of the user's constraints.
        if lacking(s) and not run.customized:
            offer(s, mended(island, central.output[s], central.vm[s], s))
            if lacking(s) and (start := as_set(island, s)):
                offer(s, start)
                offer(s, mended(island, start.output[0], start.vm[0], s))
    holds = found.holds
    if run.customized:
        holds &= central.slack_mva == 0
    if not holds.all():
        if run.expired:
            raise run.out_of_time()
        burnt = central.slack_mva[~holds].max()
        reason = f"The cone is slack, and burns up to {burnt:.3g} MVA. " if burnt else ""
        raise SolverFailed(
            f"in {island.name(~holds)} the conic model has a solution, but no dispatch was found that holds "
            f"the limits in the exact power flow. {reason}There may be none: {island.shortage(~holds)}"
        )
    return found


def _obedient(island: Island, run: Run) -> Replay:
    """A dispatch from the exact equations, where the user's constraints hold in the conic model alone."""
    from pp_dcdroop.optimization.droop_design._central import joint_dispatch

    central, _, obeys = joint_dispatch(island, run, exact=True)
    found = _exact(island, central, run)
    if obeys and not obeys(found.output, found.bus_vm):
        raise SolverFailed(
            "no dispatch was found in whose exact power flow the constraints that customize adds hold, "
            "which is no proof that there is none"
        )
    return found


def _lines(island: Island, found: Replay) -> dict[str, Array]:
    return holding(island, found.output, found.vm, bool(found.clipped[0]))


def _own_settings(net: Net, voltage_limits: tuple[Any, Any], run: Run) -> dict[str, Array] | None:
    """Result tables describe the net's own loads, which need not be among the scenarios."""
    try:
        if not run.customized:
            with Run(_ROUTINE, progress=False) as own:
                island = read_island(net, _ROUTINE, None, None, voltage_limits)
                central = _conic(island, own, joint=False)[0]
                return _lines(island, _exact(island, central, own))
    except (Infeasible, SolverFailed, InvalidNet):
        pass
    run.notes.append("No dispatch is known for the net's own loads, so writing leaves its results empty.")
    return None
