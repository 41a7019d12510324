"""Economic design of the droop settings of an islanded AC microgrid."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from math import inf, isfinite
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    ACCURACY,
    AcStability,
    Customize,
    Infeasible,
    InvalidNet,
    Net,
    NoOperatingPoint,
    OptimizationResult,
    Problem,
    Progress,
    ResultTooLarge,
    Run,
    ScenarioFrames,
    TimeUp,
    bad_argument,
    choice,
    deliver,
    draw,
    none_found,
    number,
    register_routine,
    relative_gap,
    stamp_format,
    whole_number,
    with_older_spellings,
    worst_excess,
)
from pp_dcdroop.optimization.droop_design._choices import GAINS, DroopChoices
from pp_dcdroop.optimization.droop_design._dispatch import central_dispatch
from pp_dcdroop.optimization.droop_design._microgrid import (
    RANGES,
    Microgrid,
    damping_columns,
    microgrid_scope,
    unit_output,
)
from pp_dcdroop.optimization.droop_design._search import BestDroopDesign, DroopGainSearch
from pp_dcdroop.optimization.droop_design._stable import StableDroopDesign

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCOPE = microgrid_scope("design_droop_ac")
_DESIGNED = ("f_set_hz", "droop_hz_per_mw", "p_set_mw", "vm_set_pu", "droop_pu_per_mvar", "q_set_mvar")
_DISPATCH_SHARE, _SEARCH_SHARE = 0.4, 0.9
"""The shares of the time that is left which these stages may take."""
_STEADY_SHARE = 0.6
"""Where stability is checked: what is left of those shares for the search and the model."""
_LARGEST_MODEL = 30_000
"""The most buses times scenarios for which a model follows the search unasked."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DroopDesignResult(OptimizationResult):
    """Droop settings for an AC island. `objective` is the weighted cost in the exact power flow.

    Attributes:
        units: By `droop_ac` index, the designed `f_set_hz`, `droop_hz_per_mw`, `vm_set_pu` and
            `droop_pu_per_mvar`, and the `p_set_mw` and `q_set_mvar` at which the lines start.
        central_cost: The weighted cost of central dispatch; NaN on a meshed island.
        excess_cost_percent: How far `objective` lies above it.
        scenarios: By scenario: cost, frequency, voltages, loading and, if it was checked, the damping.
        p_mw: Scenario by unit.
        q_mvar: Scenario by unit.
        decay_per_s: That of the least damped mode in any scenario; NaN if stability was not checked.
    """

    central_cost: float
    excess_cost_percent: float
    scenarios: pd.DataFrame
    p_mw: pd.DataFrame
    q_mvar: pd.DataFrame
    decay_per_s: float = np.nan
    _picture: dict[str, Any]
    """What the plot needs beyond the fields above."""

    edits: ClassVar[tuple[str, ...]] = ("droop_ac",)

    def plot(self, ax: Axes | None = None, quantity: str = "p_mw") -> Axes:
        """Draw the droop lines of "p_mw" or "q_mvar" in their band, with each scenario's point on them."""
        return draw(self, ax, quantity, **self._picture)

    @property
    def objective_unit(self) -> str:
        return "cost"

    def write(self, net: Net) -> None:
        table = net.get("droop_ac", pd.DataFrame())
        if len(missing := self.units.index.difference(table.index)):
            raise InvalidNet(Problem("droop_ac", i, None, "was designed but does not exist") for i in missing)
        for column, values in self.units.items():
            table[column] = table[column].astype(float) if column in table else np.nan
            table.loc[values.index, column] = values
        least = table["min_p_mw"].astype(float) if "min_p_mw" in table else pd.Series(np.nan, table.index)
        if (empty := least.isna() & table.index.isin(self.units.index)).any():
            table["min_p_mw"] = least.mask(empty, 0.0)
        stamp_format(net)

    def write_results(self, net: Net) -> None:
        # The net's own loads need not be among the scenarios. The notes say so.
        with suppress(NoOperatingPoint):
            super().write_results(net)


@register_routine(_SCOPE.name)
@with_older_spellings
def design_droop_ac(
    net: Net,
    scenarios: ScenarioFrames | None,
    weights: Any = None,
    *,
    min_f_hz: float,
    max_f_hz: float,
    setpoints: Literal["free", "fixed"] = "free",
    n_gains: int = 10,
    method: Literal["both", "search", "micp"] = "both",
    min_decay_per_s: float | None = 1.0,
    max_vm_set_pu: float | None = None,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    write: bool = True,
    solver: str | None = None,
    time_limit_s: float | None = 60.0,
    gap: float | None = None,
    progress: Progress = None,
    customize: Customize = None,
) -> DroopDesignResult:
    """Choose the linear droop lines of all `droop_ac` units that cost least over the scenarios.

    The design holds every voltage and loading limit in the exact power flow of each scenario, and each
    line stays inside its band. The units need convex costs and both maxima, but no gains. An empty
    `min_p_mw` counts as 0, and is written so. Where the units have the data for `small_signal_ac`, the
    design is stable too; elsewhere a note says that this was not checked.

    Args:
        scenarios: None is the net as it stands.
        weights: One for each scenario; equal shares of 1 by default.
        min_f_hz: With `max_f_hz`, the frequency band.
        setpoints: "fixed" keeps the no-load frequency and voltage at their maxima; "free" designs them too.
        n_gains: The number of equal steps, up to the traditional gain, from which each gain is chosen.
        method: "search" on the exact power flow, the mixed-integer conic model ("micp") with no start, or
            "both": the model is started from the search. A meshed island has the search alone, as has
            one with over 30,000 buses times scenarios unless `solver` or `customize` is given.
        min_decay_per_s: Every mode decays at least this fast in each scenario. If the cheapest design on
            the steps does not, the gains leave the steps. None turns the check off.
        max_vm_set_pu: The top of the Q lines' band, by default the upper limit of each unit's bus. A higher
            one lets the units make up for the drop in their couplings.
        min_vm_pu: Overrides the buses' limits, as does `max_vm_pu`.
        write: Put the design into `droop_ac`, and run the net's power flow.
        solver: A Pyomo solver for the model; SCIP by default.
        time_limit_s: The model usually takes all of it. The search ends by itself.
        gap: The relative gap at which to stop; 1e-4 by default.
        customize: Is given the Pyomo model, with the four designed columns by unit index, and `p_mw` and
            `q_mvar` by scenario position and unit index.

    Raises:
        InvalidNet: The net is tied to a grid, or a unit lacks a convex cost, a limit or a voltage band.
        Infeasible: No design holds the limits, or none was found; the message says which.
        SolverFailed: Time ran out before a design was found, or the design fails its replay on the net.
        ResultTooLarge: Stability is to be checked on an island with more than 1,000 states.
    """
    shared: dict[str, Any] = {"solver": solver, "time_limit_s": time_limit_s, "gap": gap, "default_gap": 1e-4}
    with Run(_SCOPE.name, write=write, progress=progress, customize=customize, **shared) as run:
        free = choice("setpoints", setpoints, ("free", "fixed")) == "free"
        n_gains = whole_number("n_gains", n_gains)
        choice("method", method, ("both", "search", "micp"))
        if method == "search" and (run.customized or solver is not None):
            raise bad_argument("method", 'is "search", which has no model for a solver or for customize')
        least = None if min_decay_per_s is None else number("min_decay_per_s", min_decay_per_s)
        run.require_solver()
        bands = (min_vm_pu, max_vm_pu), (min_f_hz, max_f_hz)
        grid = Microgrid(net, _SCOPE, scenarios, weights, *bands, for_design=True)
        if varied := [column for column in _DESIGNED if ("droop_ac", column) in (scenarios or {})]:
            text = "is designed, so the scenarios may not vary it"
            raise InvalidNet(Problem("droop_ac", None, column, text) for column in varied)
        best = BestDroopDesign(grid, DroopChoices(grid, n_gains, free, max_vm_set_pu), run)
        run.notes += grid.notes
        check = None if least is None else AcStability(grid.circuit)
        stable = None if check is None or least is None else _stability(best, check, least)
        if method == "micp" or run.customized:
            if grid.obstacle is not None:
                name = "customize" if run.customized else "method"
                raise bad_argument(name, f"needs the conic model, which does not apply: {grid.why_no_model}")
        elif grid.obstacle is not None:
            method = "search"
            run.notes.append(f"The search alone ran, and there is no bound: {grid.why_no_model}.")
        elif method == "both" and solver is None and grid.network.live.sum() > _LARGEST_MODEL:
            method = "search"
            run.notes.append(
                "The search alone ran: a conic model this large is built only for a named solver."
            )
        central_cost = _find(best, stable, method)
        run.notes += check.notes if check else ()
        if stable is not None:
            _take_stable(best, stable, central_cost)
        claim = grid.claim(further=None if stable is None else stable.refutation)
        return deliver(run, grid, _result(best, run, central_cost, stable), claim)


def _stability(best: BestDroopDesign, check: AcStability, min_decay_per_s: float) -> StableDroopDesign | None:
    """None if no island has the data."""
    grid = best.grid
    if not check.checked.any():
        return None
    traditional = best.choices.settings(np.ones((1, 2, 2, best.choices.n_units)))
    try:
        check.require_size(grid.flow, grid.inputs.replace(traditional))
    except ResultTooLarge as error:
        advice = "With min_decay_per_s=None the design is not checked, and may oscillate"
        raise ResultTooLarge(f"{error}. {advice}") from None
    return StableDroopDesign(best, check, min_decay_per_s)


def _find(best: BestDroopDesign, stable: StableDroopDesign | None, method: str) -> float:
    """Leave the design and its bound in `best`. Returns the cost of central dispatch, the first bound."""
    grid, run, central_cost, listed = best.grid, best.run, np.nan, False
    steady = 1.0 if stable is None else _STEADY_SHARE
    if method != "micp":
        best.offer(best.choices.first_guesses())
    best.offer(best.choices.on_the_net())
    if grid.obstacle is None:
        stage = run.stage(_DISPATCH_SHARE)
        conic = central_dispatch(grid, lambda: stage.expired)
        if not isfinite(best.cost):
            conic.require_feasible(grid)
        if isfinite(conic.bound):
            best.bound = central_cost = conic.bound
            best.scale = max(best.scale, abs(central_cost))
        else:
            run.notes.append(
                "Central dispatch, which gives the first bound, was not solved in the time allowed."
            )
    if method != "micp":
        stage = run.stage(steady * (0.5 if run.customized else _SEARCH_SHARE if method == "both" else 1.0))
        with suppress(TimeUp):
            listed = DroopGainSearch(best, stage).run()
        if listed and grid.obstacle is None:
            best.bound = max(best.bound, best.cost)
        if stable is not None and not run.customized and isfinite(best.cost):
            with suppress(TimeUp):
                stable.mend(best.design)
            # The model knows only the steps, and nothing of modes.
            if not stable.is_best:
                return central_cost
    if method != "search" and (run.customized or not best.proven) and best.bound < inf:
        from pp_dcdroop.optimization.droop_design._micp import solve_models

        with suppress(TimeUp):
            solve_models(best, method == "both", run.stage(steady))

    if isfinite(best.cost):
        return central_cost
    limits = "the limits" + " and the constraints that customize adds" * run.customized
    complaint = best.complaint()
    if grid.circuit.ac.network.coupled and "min_vm_pu" in complaint:
        complaint += " A higher max_vm_set_pu would let the units make up for the drop in their couplings."
    if (listed and grid.obstacle is not None) or best.bound == inf:
        raise Infeasible(f"no design on these steps holds {limits}. {complaint}".strip())
    if run.cut_short:
        raise TimeUp(f"{run.out_of_time()}. {complaint}".strip())
    raise none_found(f"no design was found that holds {limits}", complaint)


def _take_stable(best: BestDroopDesign, stable: StableDroopDesign, central_cost: float) -> None:
    """Put the cheapest stable design in the place of the cheapest."""
    run, choices = best.run, best.choices
    stable.finish()
    if stable.found is None:
        wanted = f"whose modes decay at {stable.min_decay_per_s:g} 1/s"
        tried = f"The highest real part was {-stable.fastest:.3g} 1/s at best. " * isfinite(stable.fastest)
        if run.expired:
            text = f"the time limit of {run.time_limit_s:g} s came before a design {wanted} in every scenario"
            raise TimeUp(f"{text}: raise time_limit_s. {tried}".strip())
        advice = "Larger couplings, a shorter tau_s or a lower min_decay_per_s would leave more room."
        raise none_found(f"no design was found that holds the limits and {wanted}", tried + advice)
    best.design, best.rank = stable.found.design, (0, stable.cost)
    if best.choices is not choices or (choices.on_steps(best.design[GAINS]) != best.design[GAINS]).any():
        best.bound = central_cost if isfinite(central_cost) else -inf
        gains = best.choices.settings(best.design[None])["droop_ac", "droop_hz_per_mw"]
        flattest = gains[0, best.grid.used].min()
        run.notes.append(
            "The cheapest design on the steps of n_gains is not stable enough, so the gains left them. On "
            f"the flattest line, an error of 1 mHz in the frequency now stands for {1 / flattest:.3g} kW."
        )


def _result(
    best: BestDroopDesign, run: Run, central_cost: float, stable: StableDroopDesign | None
) -> DroopDesignResult:
    grid, used, index = best.grid, best.grid.used, best.grid.index[best.grid.used]
    settings, solution = best.choices.settings(best.design[None]), best.solve(best.design)
    if not grid.flow.solve(grid.own.replace(settings)).converged[0]:
        run.notes.append("The net's own loads have no operating point, so writing leaves its results empty.")
    if (own := grid.as_set()) and (worst_excess(own, grid.limits(grid.inputs)) <= ACCURACY).all():
        cost = float(grid.cost(own) @ grid.weights)
        if relative_gap(best.cost, cost, best.zero) > run.gap:
            rules = ", or break the constraints of customize" * run.customized
            rules += ", or are not stable enough" * (stable is not None)
            run.notes.append(
                f"The settings that the net had hold the limits at a lower cost, {cost:.7g}, but "
                f"are not among the designs that n_gains, setpoints and the bands allow{rules}."
            )
    output = unit_output(solution)[..., used]
    levels = np.where(grid.running[:, None], unit_output(solution, ("f_hz", "vm_pu")), np.nan)[..., used]
    ranges = np.array([[grid.own["droop_ac"][column][0, used] for column in side] for side in RANGES])
    ranges = np.where(np.isfinite(ranges), ranges, np.minimum(output.min(axis=0), 0))
    bands = np.array([best.choices.low, best.choices.high])
    table = grid.figures(solution)
    if stable is not None and stable.found is not None:
        table = table.assign(**damping_columns(stable.found.modes))
    return DroopDesignResult(
        **run.verdict(best.cost, best.bound, best.zero),
        units=pd.DataFrame({column: values[0, used] for (_, column), values in settings.items()}, index),
        central_cost=central_cost,
        excess_cost_percent=float(grid.excess_percent(best.cost, central_cost, grid.weights.sum())),
        scenarios=table,
        decay_per_s=float(table["decay_per_s"].min()) if stable else np.nan,
        p_mw=pd.DataFrame(output[:, 0], grid.labels, index),
        q_mvar=pd.DataFrame(output[:, 1], grid.labels, index),
        _picture={"names": grid.names, "bands": bands, "levels": levels, "ranges": ranges},
    )
