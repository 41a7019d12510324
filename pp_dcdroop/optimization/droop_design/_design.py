"""Economic design of the droop settings of an islanded AC microgrid."""

from __future__ import annotations

from contextlib import suppress
from itertools import count
from math import inf, isfinite
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pp_dcdroop.extend import (
    Array,
    Customize,
    Infeasible,
    InvalidNet,
    Net,
    Problem,
    Progress,
    Run,
    ScenarioFrames,
    SolverFailed,
    bad_argument,
    choice,
    deliver,
    none_found,
    read_bands,
    register_routine,
    whole_number,
    with_older_spellings,
)
from pp_dcdroop.optimization.droop_design._claims import design_claim
from pp_dcdroop.optimization.droop_design._design_result import DroopDesignResult, design_result
from pp_dcdroop.optimization.droop_design._island import MAXIMA, read_island, unit_output
from pp_dcdroop.optimization.droop_design._judge import Judge, Space, TimeUp, Verdicts
from pp_dcdroop.optimization.droop_design._sample import MOST_SCENARIOS, search_by_sample
from pp_dcdroop.optimization.droop_design._search import Search
from pp_dcdroop.optimization.droop_design._starts import first_guesses, own_design

if TYPE_CHECKING:
    from pp_dcdroop.extend.algebraic import Rules

_ROUTINE = "design_droop_ac"
_DESIGNED = ("f_set_hz", "droop_hz_per_mw", "p_set_mw", "vm_set_pu", "droop_pu_per_mvar", "q_set_mvar")
_DISPATCH_SHARE, _SEARCH_SHARE, _SOLVER_SHARE = 0.4, 0.9, 0.95
"""The shares of the time limit by which each stage must end."""
_BUILD_S = 2e-3
"""A generous estimate of the time to build and hand over the model, per bus and scenario."""
_FIRST_FEW = 50
_MARGIN = 1e-5
_SCIP_OPTIONS = {"heuristics/completesol/maxunknownrate": 1.0}


@register_routine(_ROUTINE)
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
    `min_p_mw` counts as 0, and is written so.

    Args:
        scenarios: None is the net as it stands.
        weights: One for each scenario; equal shares of 1 by default.
        min_f_hz: With `max_f_hz`, the frequency band.
        setpoints: "fixed" keeps the no-load frequency and voltage at their maxima; "free" designs them too.
        n_gains: The number of equal steps, up to the traditional gain, from which each gain is chosen.
        method: "search" on the exact power flow, the mixed-integer conic model ("micp") with no start, or
            "both": the model is started from the search. A meshed island has the search alone.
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
    """
    shared: dict[str, Any] = {
        "solver": solver,
        "time_limit_s": time_limit_s,
        "gap": gap,
        "progress": progress,
    }
    with Run(_ROUTINE, write=write, customize=customize, default_gap=1e-4, **shared) as run:
        free = choice("setpoints", setpoints, ("free", "fixed")) == "free"
        n_gains, method = (
            whole_number("n_gains", n_gains),
            choice("method", method, ("both", "search", "micp")),
        )
        if method == "search" and (run.customized or solver is not None):
            raise bad_argument("method", 'is "search", which has no model for a solver or for customize')
        run.require_solver()
        island = read_island(net, _ROUTINE, scenarios, weights, (min_vm_pu, max_vm_pu), MAXIMA)
        if varied := [column for column in _DESIGNED if ("droop_ac", column) in (scenarios or {})]:
            text = "is designed, so the scenarios may not vary it"
            raise InvalidNet(Problem("droop_ac", None, column, text) for column in varied)
        space = Space(read_bands(island.own, island.used, min_f_hz, max_f_hz), island.used, n_gains, free)
        run.notes += island.notes
        if island.obstacle is not None:
            if method == "micp" or run.customized:
                name = "customize" if run.customized else "method"
                raise bad_argument(name, f"needs the conic model, which does not apply: {island.obstacle}")
            run.notes.append(f"The search alone ran, and there is no bound: {island.obstacle}.")

        judge = Judge(island, space, run)
        central = _find(judge, run, method)
        claim = design_claim(island, (min_f_hz, max_f_hz))
        return deliver(run, island.study, design_result(judge, run, central), claim)


def _find(judge: Judge, run: Run, method: str) -> float:
    """Leave the design in `judge.best` and the bound in `judge.bound`. Returns central dispatch's cost."""
    island, search = judge.island, Search(judge, run.gap)
    conic, in_time, listed = island.obstacle is None, False, False
    if method != "micp":
        judge.judge(first_guesses(island, judge.space))
    if len(own := own_design(island, judge.space)):
        judge.judge(own)
    central = _central_cost(judge, run) if conic else np.nan
    modelled = conic and method != "search"
    if method != "micp":
        share = 0.5 if run.customized else _SEARCH_SHARE if modelled else 1.0
        judge.until_s = run.elapsed_s + share * run.remaining_s
        with suppress(TimeUp):
            if len(island.labels) > MOST_SCENARIOS:
                search_by_sample(judge, run)
            else:
                listed = search.run()
            in_time = True
        if not in_time:
            run.notes.append("The search was cut short by the time limit.")
        if listed and conic:
            judge.bound = max(judge.bound, judge.cost)
    if modelled and (run.customized or not _proven(judge, run)) and judge.bound < inf:
        in_time = _solve_models(judge, search, run, own, searching=method == "both")

    if isfinite(judge.cost):
        return central
    extra = " and the constraints that customize adds" * run.customized
    if (listed and not conic) or judge.bound == inf:
        raise Infeasible(f"no design on these steps holds the limits{extra}.{judge.complaint()}")
    if in_time:
        raise none_found(f"no design was found that holds the limits{extra}", judge.complaint().strip())
    raise SolverFailed(f"{run.out_of_time()}.{judge.complaint()}")


def _central_cost(judge: Judge, run: Run) -> float:
    """It is the first bound, and is given up as soon as it is clear that it would take too long."""
    from pp_dcdroop.optimization.droop_design._central import central_dispatch

    island, started_s, allowed_s, done = (
        judge.island,
        run.elapsed_s,
        _DISPATCH_SHARE * run.remaining_s,
        count(),
    )

    def stop() -> bool:
        run.tick()
        share = (_FIRST_FEW + next(done)) / len(island.labels) + 0.1
        return run.elapsed_s - started_s > allowed_s * min(share, 1)

    dispatch = central_dispatch(island, stop)
    if not isfinite(judge.cost):
        dispatch.require_feasible(island)
    if isfinite(bound := dispatch.weighted_bound(island.weights)):
        judge.bound, judge.scale = bound, max(judge.scale, abs(bound))
        return bound
    run.notes.append("Central dispatch, which gives the first bound, was not solved in the time allowed.")
    return np.nan


def _as_left(raw: Verdicts) -> str:
    if not np.isfinite(raw.cost[0]):
        return "As the solver left it, the design had no operating point in some scenario."
    broken = f", and broke a limit by {100 * raw.by_scenario.max():.2g} %" * bool(raw.violation[0])
    return f"As the solver left it, the design cost {raw.cost[0]:.7g}{broken}."


def _proven(judge: Judge, run: Run) -> bool:
    return run.proves(judge.cost, judge.bound, judge.zero)


def _obeys(judge: Judge, model: Any, rules: Rules | None, design: Array) -> bool:
    """Whether the user's constraints hold in the power flow of a design."""
    from pp_dcdroop.optimization.droop_design._micp import design_state

    if rules is None:
        return True
    solution = judge.solve(design[None])
    if not solution.converged.all():
        return False
    return rules.admit(design_state(model, judge.island, judge.space, design, solution))


def _solve_models(judge: Judge, search: Search, run: Run, own: Array, searching: bool) -> bool:
    """The conic model and then, if it is solved but its replay leaves a gap, the exact equations.

    Returns whether time sufficed. Unless `searching`, the first model has no start, and a model's gains
    change only if they break a limit. `own` is the design on the net, if there is one.
    """
    from pp_dcdroop.extend.algebraic import ACCURATE_SCIP
    from pp_dcdroop.optimization.droop_design._micp import design_model, set_start, solved_design

    island, space = judge.island, judge.space
    start = judge.best if searching and isfinite(judge.cost) else None
    unchecked = [design for design in (start, *own) if design is not None and run.customized]
    if run.customized:
        judge.forget()
    nonconvex = run.solver is None or "scip" in run.solver
    for exact, margin in ((False, 0.0), (True, 0.0), (True, _MARGIN)):
        # Another solver may not take the exact model, so SCIP does, but only for want of any design.
        if _proven(judge, run) or (isfinite(judge.cost) and (margin or (exact and not nonconvex))):
            break
        if run.remaining_s < _BUILD_S * island.network.live.sum():
            run.notes.append(f"Too little time was left for the {'exact' if exact else 'conic'} model.")
            return False
        model, unit = design_model(island, space, exact, margin)
        rules, judge.until_s = run.customize(model), inf
        while unchecked:
            if _obeys(judge, model, rules, design := unchecked.pop()):
                judge.judge(design[None])
        if _proven(judge, run):
            break
        if start is not None:
            set_start(model, island, space, start, unit_output(judge.solve(start[None])))
        outcome = run.solve(
            model,
            "scip_direct",
            time_limit_s=_SOLVER_SHARE * run.remaining_s,
            warm_start=start is not None,
            options=_SCIP_OPTIONS | (ACCURATE_SCIP if run.customized else {}),
            own=exact and not nonconvex,
        )
        if not margin:
            judge.bound = max(judge.bound, outcome.bound * unit)
        if outcome.has_solution and _obeys(judge, model, rules, design := solved_design(model, space)):
            raw = judge.judge(design[None])
            if not searching and outcome.status == "stopped":
                run.notes.append(_as_left(raw))
            judge.until_s = run.time_limit_s
            with suppress(TimeUp):
                if not run.customized:
                    search.polish(design)
                    if searching or not isfinite(judge.cost):
                        search.settle(design)
        start = judge.best if isfinite(judge.cost) else None
        if outcome.status == "infeasible":
            break
        if outcome.status == "stopped":
            if not _proven(judge, run):
                run.notes.append("The solver had not closed the gap when its time was up.")
            return False
    return True
