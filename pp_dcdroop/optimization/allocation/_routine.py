"""`allocate_droop_dc`: check, search, replay, report."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from math import ceil
from typing import Any, Literal

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    ACCURACY,
    Array,
    Claim,
    Customize,
    Figure,
    Infeasible,
    Net,
    Progress,
    Run,
    ScenarioFrames,
    Scope,
    SolverFailed,
    Study,
    bad_argument,
    choice,
    deliver,
    limits,
    number,
    refutation,
    register_routine,
    whole_number,
)
from pp_dcdroop.optimization.allocation._ratings import FINE_GAP, MARGIN, RESERVE_GAP, mismatch_of
from pp_dcdroop.optimization.allocation._result import AllocationResult
from pp_dcdroop.optimization.allocation._select import cut_out, loaded_buses, select_grid, supplies
from pp_dcdroop.optimization.allocation._trial import LOAD, MOST_RATING, NEGLIGIBLE, RatedUnits, TrialGrid

_SUPPLIES = dict.fromkeys(("source_dc", "droop_dc"), "in other grids")
SCOPE = Scope("allocate_droop_dc", "dc", ("load_dc", "sgen_dc"), _SUPPLIES)
_EDGE = 1e-3
"""A design is marginal if this share more load leaves it without an operating point."""


class AllocationUndecided(SolverFailed):
    """The search ended with neither a design nor a proof that there is none."""


@register_routine("allocate_droop_dc")
def allocate_droop_dc(
    net: Net,
    n_units: int,
    *,
    method: Literal["exact", "piecewise"] = "exact",
    k: float | None = None,
    candidates: Iterable[Hashable] | None = None,
    max_i_ka: float | None = None,
    reserve: float = 0,
    scenarios: ScenarioFrames | None = None,
    weights: Any = None,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    write: bool = True,
    solver: str | None = None,
    time_limit_s: float | None = 120.0,
    gap: float | None = None,
    progress: Progress = None,
    customize: Customize = None,
) -> AllocationResult:
    """Place and size at most `n_units` droop converters on a DC grid that has no supply yet.

    Every unit droops from the upper voltage limit at no load to the lower one at its rating, and only
    supplies. Units at equal voltage thus carry equal shares of their ratings. The design holds every voltage,
    line and unit limit in the exact power flow.

    Args:
        method: "exact" finds perfect sharing at the least total rating. "piecewise" finds the least
            mismatch between the units' voltages within a budget for the total rating.
        k: That budget, in multiples of the loads' largest current. By default the smallest whole number
            that works.
        candidates: The buses that may get a unit, all in one grid. By default all of the grid that has load
            but no supply.
        max_i_ka: The largest rating of one unit.
        reserve: The limits must also hold with the loads scaled by `1 + reserve`.
        scenarios: For "piecewise": cases that all must hold the limits with the same units.
        weights: Of each scenario's mismatch; equal shares of 1 by default.
        min_vm_pu: In place of the column of `bus_dc`, as is `max_vm_pu`.
        write: Add the `droop_dc` rows and their power flow to the net; else `result.apply(net)` does.
        solver: The Pyomo solver for the MILPs; HiGHS by default.
        time_limit_s: Then the best design so far is returned as "feasible". None is no limit.
        gap: The relative gap that counts as optimal: by default 1e-5 for "exact" (0.002 with a reserve)
            and 0.01 for "piecewise".
        progress: True or False for a bar, or a function of the seconds used and the limit.
        customize: A function that adds constraints on the binaries `model.chosen[bus]` to each Pyomo model.

    Raises:
        InvalidNet: The input has faults, the grid has a source or unit in service, or a voltage limit is
            missing.
        Infeasible: No design holds the limits.
        SolverFailed: No design was found or ruled out, as at the time limit; the solver cannot be used;
            or the design fails its replay on the net.
    """
    method, reserve = choice("method", method, ("exact", "piecewise")), number("reserve", reserve)
    with Run(
        "allocate_droop_dc",
        write=write,
        solver=solver,
        time_limit_s=time_limit_s,
        gap=gap,
        progress=progress,
        customize=customize,
        default_gap=1e-2 if method == "piecewise" else RESERVE_GAP if reserve else FINE_GAP,
    ) as run:
        n_units = whole_number("n_units", n_units)
        cap = np.inf if max_i_ka is None else number("max_i_ka", max_i_ka, positive=True, infinite=True)
        if k is not None:
            number("k", k, positive=True)
        for name, value in (("k", k), ("scenarios", scenarios), ("weights", weights)):
            if method == "exact" and value is not None:
                raise bad_argument(name, 'needs method="piecewise"')
        study = Study(net, SCOPE, scenarios, weights, min_vm_pu=min_vm_pu, max_vm_pu=max_vm_pu)
        inside, sites = select_grid(study.inputs, candidates, run.notes)
        alone, state = cut_out(study, inside, sites, reserve, min_vm_pu=min_vm_pu, max_vm_pu=max_vm_pu)
        grid = TrialGrid(alone, np.bincount(state, study.weights), n_units, cap)
        run.require_solver()
        _refuse_imbalance(grid, study, state)

        result = _allocate(grid, run, study, state, method, k)
        own = study.as_it_stands()
        if scenarios is not None and (fault := refutation(own, result, _holds_limits(own, inside))):
            note = f"The design is for the scenarios. With the net's own loads {fault}."
            result = replace(result, notes=(*result.notes, note))

        holds = _holds_limits(study, inside)
        claims = [replace(holds, figures=_figures(result, grid.kv, study.weights))]
        if reserve:
            key, more = ("load_dc", "scaling"), 1 + reserve * inside[study.circuit.dc.node("load_dc")]
            claims.append(replace(holds, operation=lambda x, _: x.replace({key: more * x[key[0]][key[1]]})))
        return deliver(run, study, result, *claims)


def _holds_limits(study: Study, inside: Array) -> Claim:
    """Every load of the grid is supplied, and its buses, lines and units hold their limits."""
    tables, loaded = ("bus_dc", "line_dc", "droop_dc"), loaded_buses(study.inputs) & inside
    return Claim(supplied={"bus_dc": loaded}, limits=lambda inputs: limits(inputs, tables, inside))


def _figures(result: AllocationResult, kv: float, weights: Array) -> dict[str, Figure]:
    """How the replay measures a result. The new units are the last rows."""
    n, volts = len(result.units), 1e3 * kv
    zero = n * n * ACCURACY * volts * weights.sum()
    mismatch = Figure(lambda x: volts * mismatch_of(x["res_droop_dc", "vm_pu"][:, -n:]), weights, zero)
    total = Figure(lambda x: x.inputs["droop_dc"]["max_i_ka"][:, -n:].sum(axis=1), weights)
    return {"objective": total if result.method == "exact" else mismatch, "mismatch_v": mismatch}


def _refuse_imbalance(grid: TrialGrid, study: Study, state: Array) -> None:
    """Raise `Infeasible` for a state in which no units could match the demand, wherever they stood."""
    least, most = (side * grid.ka for side in grid.demand_range(grid.low, grid.high))
    available = grid.cap * grid.n_units * grid.ka
    for s, (parts, live) in enumerate(zip(grid.parts, grid.network.live, strict=True)):
        reason = ""
        for part in (parts == each for each in np.unique(parts[live])):
            where = "" if part[live].all() else f" in the part with bus_dc {grid.buses[part][0]}"
            if not part[grid.sites].any():
                reason = f"there is load but no candidate{where}"
            elif most[s, part].sum() < 0:
                reason = f"generators feed in more than the loads draw{where}, and the units only supply"
        if not reason and (need := least[s].sum()) > available:
            reason = f"the loads need {need:.4g} kA, but max_i_ka allows {available:.4g} kA"
        if reason:
            with_reserve, first = divmod(s, len(grid.weights))
            when = "" if study.scenarios is None else f" in scenario {study.labels[state == first][0]}"
            when += " with the reserve" * with_reserve
            raise Infeasible(f"{_no_placement(grid)} works{when}: {reason}")


def _search(grid: TrialGrid, run: Run, method: str, k: Any) -> tuple[RatedUnits, float, float, bool, dict]:
    """The design, a bound on its objective, `k`, whether no smaller one works, and the MILP's errors."""
    from pp_dcdroop.optimization.allocation._exact import RatingSearch
    from pp_dcdroop.optimization.allocation._piecewise import MismatchSearch, milp_error

    if method == "exact":
        design, bound = RatingSearch(grid, run, run, run.gap).solve()
        if design:
            return design, bound, ceil(design.total / LOAD), True, {}
    else:
        search = MismatchSearch(grid, run)
        factor, proven = search.smallest_k() if k is None else (k, True)
        design, bound = search.within(factor * LOAD) if factor < np.inf else (None, np.inf if proven else 0)
        if design:
            columns = {"error_percent": True, "unrefined_error_percent": False}
            errors = {name: milp_error(grid, design, factor * LOAD, run, x) for name, x in columns.items()}
            return design, 0.0 if _beyond_models(grid, factor) else bound, factor, proven, errors
    if bound == np.inf:
        raise Infeasible(_why_not(grid, run, method, k))
    neither = "allocate_droop_dc neither found a design nor ruled one out"
    raise AllocationUndecided(" ".join([f"{run.out_of_time() if run.cut_short else neither}.", *run.notes]))


def _beyond_models(grid: TrialGrid, k: float | None) -> bool:
    """Whether larger ratings are allowed than the models hold, so that their bounds do not cover all."""
    return min((k or np.inf) * LOAD, grid.cap * grid.n_units) > MOST_RATING


def _no_placement(grid: TrialGrid) -> str:
    return f"no placement of at most {grid.n_units} unit(s) on the {len(grid.sites)} candidate bus(es)"


def _why_not(grid: TrialGrid, run: Run, method: str, k: float | None) -> str:
    units = _no_placement(grid)
    if _beyond_models(grid, k):
        units += f", rated at up to {MOST_RATING / LOAD:,.0f} times the load,"
    levers = {
        "more units or candidates": grid.n_units < len(grid.buses),
        "a larger k": k is not None,
        "a larger max_i_ka": grid.cap < np.inf,
        "less reserve": grid.n_states > len(grid.weights),
        "higher line limits": np.isfinite(grid.limit).any(),
        "fewer constraints in customize": run.customized,
        "wider voltage limits": True,
    }
    hint = ", ".join(lever for lever, applies in levers.items() if applies)
    if method == "exact":
        return f'{units} shares perfectly within the limits. Try method="piecewise", or allow {hint}'
    return f"{units} holds the limits. Allow {hint}"


def _allocate(grid: TrialGrid, run: Run, study: Study, state: Array, method: Any, k: Any) -> AllocationResult:
    """Search, and report the design's power flow in each scenario."""
    design, bound, k, k_proven, errors = _search(grid, run, method, k)
    flows, sites = grid.replay(design), list(design.sites)
    if not grid.explains(design, flows.sag[0]):
        run.notes.append("The model does not reproduce the design's power flow, so its bound was dropped.")
        bound, k_proven = -np.inf, method == "exact"
    if marginal := bool(np.isinf(grid.replay(design, 1 + _EDGE).excess[0, state]).any()):
        text = f"{100 * _EDGE:g} % more load collapses it. Ask for a reserve."
        run.notes.append(f"The design is on the edge of stability: {text}")
    vm = flows["res_bus_dc", "vm_pu"][0, state]
    mismatch_v = mismatch_of(1e3 * grid.kv * vm[:, grid.sites[sites]]).round(9)
    total, weighted_v = design.total * grid.ka, float(mismatch_v @ study.weights)
    units = {"bus": grid.buses[grid.sites[sites]], "max_i_ka": design.ratings * grid.ka}
    units["r_droop_ohm"] = grid.droop_ohm(design.ratings)
    units |= {x: flows["res_droop_dc", x][0, state].max(axis=0)[sites] for x in ("i_ka", "loading_percent")}
    if method == "exact":
        # The search takes a design for the best of its placement, though it keeps a margin to its limits.
        spent, bound = 2 * MARGIN * total**2 / units["i_ka"].sum(), bound * grid.ka
        verdict = run.verdict(total, bound - spent if bound > total - spent else bound, zero=2.02 * spent)
    else:
        if grid.equal < design.mismatch <= grid.negligible and bound < design.mismatch * (1 - run.gap):
            text = f"under {100 * NEGLIGIBLE:g} % of the voltage band"
            run.notes.append(f"The mismatch is {text}, so no proof was sought.")
        volts = 1e3 * grid.kv * grid.band
        verdict = run.verdict(weighted_v, bound * volts, zero=1.01 * grid.equal * volts)
    if not k_proven:
        notes = (*verdict["notes"], "A smaller k was neither found nor ruled out.")
        verdict |= {"status": "feasible", "notes": notes}
    by_scenario = {"weight": study.weights, "mismatch_v": mismatch_v}
    by_scenario |= {"min_vm_pu": np.fmin.reduce(vm, axis=1), "max_vm_pu": np.fmax.reduce(vm, axis=1)}
    return AllocationResult(
        **verdict,
        units=pd.DataFrame(units | errors),
        method=method,
        k=k,
        load_i_ka=LOAD * grid.ka,
        total_i_ka=total,
        mismatch_v=weighted_v,
        min_vm_pu=grid.min_vm,
        max_vm_pu=grid.max_vm,
        marginal=marginal,
        vm_pu=pd.DataFrame(vm, study.labels, grid.buses.rename("bus_dc"), copy=True),
        scenarios=pd.DataFrame(by_scenario, study.labels),
        _for_scenarios=study.scenarios is not None,
        _switched_off=frozenset(supplies(study.flow.inputs).keys() - supplies(study.inputs).keys()),
    )
