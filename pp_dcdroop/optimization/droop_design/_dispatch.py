"""Central dispatch of a radial AC island."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    TOLERANCE,
    Array,
    Customize,
    Infeasible,
    Inputs,
    InvalidNet,
    Key,
    Net,
    OptimizationResult,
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
)
from pp_dcdroop.optimization.droop_design._exact_dispatch import (
    DispatchedMicrogrid,
    ExactDispatch,
    exact_dispatch,
)
from pp_dcdroop.optimization.droop_design._microgrid import Microgrid, microgrid_scope

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pp_dcdroop.optimization.droop_design._central import ConicDispatch

_SCOPE = microgrid_scope("dispatch_ac")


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
    _settings: dict[Key, Array] | None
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
        # The lines stand in for the units' own during this one power flow.
        units = net["droop_ac"]
        net["droop_ac"] = units.assign(**{column: x[0] for (_, column), x in self._settings.items()})
        try:
            super().write_results(net)
        finally:
            net["droop_ac"] = units


@register_routine(_SCOPE.name)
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
    shared: dict[str, Any] = {"solver": solver, "time_limit_s": time_limit_s, "gap": gap}
    with Run(_SCOPE.name, write=write, progress=progress, customize=customize, **shared) as run:
        run.require_solver()
        grid = DispatchedMicrogrid(net, _SCOPE, scenarios, weights, (min_vm_pu, max_vm_pu))
        run.notes += grid.notes
        conic, found = _dispatch(grid, run)
        if (slack := conic.slack_mva > 0).any():
            run.notes.append(
                f"The cone is slack in {grid.name(slack)}: the conic model burns up to "
                f"{conic.slack_mva.max():.3g} MVA. The dispatch is that of the exact power flow."
            )
        elif (grid.network.current != 0).any():
            run.notes.append("Constant-current loads enter the conic model relaxed, which can leave a gap.")
        if scenarios is None:
            settings: dict[Key, Array] | None = found.lines(grid, grid.inputs)
        else:
            settings = _for_own_loads(net, (min_vm_pu, max_vm_pu), run)
        if (false := refutes(found.cost, conic.bounds, grid.no_cost)).any():
            run.notes.append(f"The bound is above the replayed cost in {grid.name(false)}, and was dropped.")
            conic.bound = conic.bounds[false] = -np.inf

        # What is left of an excess is the solver's tolerance.
        table = {"weight": grid.weights, "cost": found.cost, "bound": np.minimum(conic.bounds, found.cost)}
        table |= {"cone_slack": slack, "cone_slack_mva": conic.slack_mva}
        mean = np.average(found.output, axis=0, weights=grid.weights)
        result = DispatchResult(
            **run.verdict(float(found.cost @ grid.weights), conic.bound, grid.no_cost * grid.weights.sum()),
            units=pd.DataFrame({"p_mw": mean[0], "q_mvar": mean[1]}, grid.index),
            p_mw=pd.DataFrame(found.output[:, 0], grid.labels, grid.index),
            q_mvar=pd.DataFrame(found.output[:, 1], grid.labels, grid.index),
            scenarios=pd.DataFrame(table, grid.labels),
            cone_slack=bool(slack.any()),
            _names=grid.names,
            _settings=settings,
        )

        def operation(inputs: Inputs, rows: slice) -> Inputs:
            return inputs.replace(found.lines(grid, inputs, rows))

        return deliver(run, grid, result, grid.claim(operation=operation, tolerance=TOLERANCE))


def central_dispatch(grid: Microgrid, stop: Callable[[], bool | None]) -> ConicDispatch:
    """Each scenario on its own in Clarabel, until `stop`, which is asked before each, says so."""
    from pp_dcdroop.optimization.droop_design._central import separate_dispatch

    return separate_dispatch(grid, stop)


def _dispatch(grid: Microgrid, run: Run) -> tuple[ConicDispatch, ExactDispatch]:
    """The conic dispatch, and a state of the power flow for each scenario that holds the limits."""
    from pp_dcdroop.optimization.droop_design._central import joint_dispatch

    if grid.obstacle is not None:
        raise grid.obstacle
    if run.solver is not None or run.customized:
        conic = joint_dispatch(grid, run)
    else:
        conic = central_dispatch(grid, lambda: run.expired)
        conic.require_feasible(grid)
        if (failed := np.isnan(conic.slack_mva)).any():
            run.check()
            raise SolverFailed(f'Clarabel failed in {grid.name(failed)}: try solver="scip_direct"')
    for exact in (False, True):
        # The user's constraints may hold in the conic model alone.
        model = joint_dispatch(grid, run, exact=True) if exact else conic
        found = exact_dispatch(grid, model.output, model.vm, run)
        if (failed := np.isinf(found.cost) | (run.customized & (model.slack_mva > 0))).any():
            run.check()
            burnt = model.slack_mva[failed].max()
            reason = f"The cone is slack, and burns up to {burnt:.3g} MVA. " if burnt else ""
            raise SolverFailed(
                f"in {grid.name(failed)} the conic model has a solution, but no dispatch was found that "
                f"holds the limits in the exact power flow. {reason}There may be none: "
                f"{grid.shortage(failed)}"
            )
        if model.obeys(found.output, found.bus_vm):
            return conic, found
    raise SolverFailed(
        "no dispatch was found in whose exact power flow the constraints that customize adds hold, "
        "which is no proof that there is none"
    )


def _for_own_loads(net: Net, band_pu: tuple[Any, Any], run: Run) -> dict[Key, Array] | None:
    """Result tables describe the net's own loads, which need not be among the scenarios."""
    if not run.customized:
        with suppress(Infeasible, SolverFailed, InvalidNet), Run(_SCOPE.name, progress=False) as own:
            grid = DispatchedMicrogrid(net, _SCOPE, None, None, band_pu)
            return _dispatch(grid, own)[1].lines(grid, grid.inputs)
    run.notes.append("No dispatch is known for the net's own loads, so writing leaves its results empty.")
    return None
