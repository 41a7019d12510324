"""`allocate_droop_dc`: check, search, replay, report."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from math import ceil
from typing import Any, Literal

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    Array,
    Customize,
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
    number,
    refutation,
    register_routine,
    whole_number,
)
from pp_dcdroop.optimization.allocation._claims import claims, limits_claim, pair_differences
from pp_dcdroop.optimization.allocation._island import cut_island, supplies
from pp_dcdroop.optimization.allocation._result import AllocationResult
from pp_dcdroop.optimization.allocation._task import (
    EQUAL,
    FINE_GAP,
    HAIR,
    LEAST_SHARE,
    LOAD,
    NEGLIGIBLE,
    RESERVE_GAP,
    Design,
    Task,
    new_task,
)

_SCOPE = Scope(
    "allocate_droop_dc",
    "dc",
    ("load_dc", "sgen_dc"),
    dict.fromkeys(("source_dc", "droop_dc"), "in other grids"),
)
_MISMATCH_GAP = 1e-2
_EDGE = 1e-3
"""A design is marginal if this share more load leaves it without an operating point."""


class Undecided(SolverFailed):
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
        default_gap=_MISMATCH_GAP if method == "piecewise" else RESERVE_GAP if reserve else FINE_GAP,
    ) as run:
        n_units = whole_number("n_units", n_units)
        cap = np.inf if max_i_ka is None else number("max_i_ka", max_i_ka, positive=True, infinite=True)
        if k is not None:
            number("k", k, positive=True)
        for name, value in (("k", k), ("scenarios", scenarios), ("weights", weights)):
            if method == "exact" and value is not None:
                raise bad_argument(name, 'needs method="piecewise"')
        study = Study(net, _SCOPE, scenarios, weights, min_vm_pu=min_vm_pu, max_vm_pu=max_vm_pu)
        inputs, states = study.flow.inputs, study.inputs
        island = cut_island(net, states, candidates)
        by_scenario = pd.Series(study.weights, study.labels)
        task = new_task(island, n_units, cap, reserve, by_scenario.to_numpy())
        run.require_solver()
        if island.unsupplied:
            run.notes.append(
                f"The loads on bus_dc {island.unsupplied} are in another grid and stay unsupplied."
            )

        _refuse_imbalance(task, None if scenarios is None else study.labels, island.row)
        design, bound, k, k_proven, errors = _search(task, run, method, k)
        if not task.explains(design):
            run.notes.append(
                "The model does not reproduce the design's power flow, so its bound was dropped."
            )
            bound, k_proven = -np.inf, method == "exact"
        result = AllocationResult(
            **_fields(task, run, design, bound, method, errors, island.row, by_scenario),
            k=k,
            _for_scenarios=scenarios is not None,
            _switched_off=frozenset(supplies(inputs, island.inside)),
        )
        if not k_proven:
            note = "A smaller k was neither found nor ruled out."
            result = replace(result, status="feasible", notes=(*result.notes, note))
        if scenarios is not None and (
            state := refutation(study.as_it_stands(), result, limits_claim(inputs, island.inside))
        ):
            note = f"The design is for the scenarios. With the net's own loads {state}."
            result = replace(result, notes=(*result.notes, note))
        limits = limits_claim(states, island.inside)
        return deliver(run, study, result, *claims(result, limits, task.kv, reserve))


def _refuse_imbalance(task: Task, labels: pd.Index | None, row: Array) -> None:
    """Raise `Infeasible` for a state in which no units could match the demand, wherever they stood."""
    least, most = (side * task.ka for side in task.demand_range(task.low, task.high))
    available = task.cap * task.n_units * task.ka
    for state, parts in enumerate(task.part):
        reason = ""
        for part in (parts == each for each in np.unique(parts[parts >= 0])):
            bus = task.inputs["bus_dc"].index[part][0]
            where = "" if part[parts >= 0].all() else f" in the part with bus_dc {bus}"
            if not part[task.sites].any():
                reason = f"there is load but no candidate{where}"
            elif most[state, part].sum() < 0:
                reason = f"generators feed in more than the loads draw{where}, and the units only supply"
        if not reason and (need := least[state].sum()) > available:
            reason = f"the loads need {need:.4g} kA, but max_i_ka allows {available:.4g} kA"
        if reason:
            with_reserve, scenario = divmod(state, len(task.weights))
            when = "" if labels is None else f" in scenario {labels[row == scenario][0]}"
            raise Infeasible(
                f"{_no_placement(task)} works{when}{' with the reserve' * with_reserve}: {reason}"
            )


def _search(
    task: Task, run: Run, method: str, k: float | None
) -> tuple[Design, float, float, bool, dict[str, Array]]:
    from pp_dcdroop.optimization.allocation._exact import least_rating
    from pp_dcdroop.optimization.allocation._piecewise import least_mismatch

    errors: dict[str, Array] = {}
    if method == "exact":
        (design, bound), proven = least_rating(task, run, run.gap), True
        budget = ceil(design.total / LOAD) if design else np.inf
    else:
        (design, bound), budget, proven, errors = least_mismatch(task, run, k)
    if design is not None:
        # The models stop short of such a budget, so their bound on the mismatch does not cover it.
        beyond = method == "piecewise" and min(budget * LOAD, task.cap * task.n_units) > LOAD / LEAST_SHARE
        return design, 0.0 if beyond else bound, budget, proven, errors
    if bound < np.inf:
        text = run.out_of_time() if run.late else "allocate_droop_dc neither found a design nor ruled one out"
        raise Undecided(" ".join([f"{text}.", *run.notes]))
    raise Infeasible(_why_not(task, run, method, k))


def _no_placement(task: Task) -> str:
    return f"no placement of at most {task.n_units} unit(s) on the {len(task.sites)} candidate bus(es)"


def _why_not(task: Task, run: Run, method: str, k: float | None) -> str:
    units = _no_placement(task)
    if min(np.inf if k is None else k * LOAD, task.cap * task.n_units) > LOAD / LEAST_SHARE:
        units += f", rated at up to {1 / LEAST_SHARE:,.0f} times the load,"
    levers = {
        "more units or candidates": task.n_units < task.low.shape[1],
        "a larger k": k is not None,
        "a larger max_i_ka": task.cap < np.inf,
        "less reserve": task.n_states > len(task.weights),
        "higher line limits": np.isfinite(task.limit).any(),
        "fewer constraints in customize": run.customized,
        "wider voltage limits": True,
    }
    hint = ", ".join(lever for lever, applies in levers.items() if applies)
    if method == "exact":
        return f'{units} shares perfectly within the limits. Try method="piecewise", or allow {hint}'
    return f"{units} holds the limits. Allow {hint}"


def _fields(
    task: Task,
    run: Run,
    design: Design,
    bound: float,
    method: str,
    errors: dict[str, Array],
    row: Array,
    weights: pd.Series,
) -> dict[str, Any]:
    """Most of the result. `row` is the state of each scenario."""
    replay, n, labels = task.replay(design), len(task.weights), weights.index
    marginal = not task.replay(design, 1 + _EDGE).converged[:n].all()
    if marginal:
        run.notes.append(
            f"The design is on the edge of stability: {100 * _EDGE:g} % more load collapses it. "
            "Ask for a reserve."
        )
    sites, buses = list(design.sites), task.inputs["bus_dc"].index
    vm = replay["res_bus_dc", "vm_pu"][row]
    mismatch_v = pair_differences(1e3 * task.kv * vm[:, task.sites[sites]]).round(9)
    weighted_v = float(mismatch_v @ weights.to_numpy())
    units = {
        "bus": buses[task.sites[sites]],
        "max_i_ka": design.ratings * task.ka,
        "r_droop_ohm": task.droop_ohm(design.ratings),
        **{name: replay["res_droop_dc", name][:n, sites].max(axis=0) for name in ("i_ka", "loading_percent")},
        **errors,
    }
    total, volts = design.total * task.ka, 1e3 * task.kv * task.band
    if method == "exact":
        # The search takes a design for the best of its placement, though it stays a hair within its limits.
        hair = 2 * HAIR * total**2 / units["i_ka"].sum()
        bound *= task.ka
        verdict = run.verdict(total, bound - hair if bound > total - hair else bound, zero=2.02 * hair)
    else:
        none = EQUAL * task.weights.sum()
        if none < design.mismatch <= task.negligible and bound < design.mismatch * (1 - run.gap):
            run.notes.append(
                f"The mismatch is under {100 * NEGLIGIBLE:g} % of the voltage band, so no proof was sought."
            )
        verdict = run.verdict(weighted_v, bound * volts, zero=1.01 * none * volts)
    by_scenario = {"weight": weights.to_numpy(), "mismatch_v": mismatch_v}
    by_scenario |= {"min_vm_pu": np.fmin.reduce(vm, axis=1), "max_vm_pu": np.fmax.reduce(vm, axis=1)}
    return {
        **verdict,
        "units": pd.DataFrame(units),
        "method": method,
        "load_i_ka": LOAD * task.ka,
        "total_i_ka": total,
        "mismatch_v": weighted_v,
        "min_vm_pu": task.max_vm - task.band,
        "max_vm_pu": task.max_vm,
        "marginal": marginal,
        "vm_pu": pd.DataFrame(vm, labels, buses.rename("bus_dc"), copy=True),
        "scenarios": pd.DataFrame(by_scenario, labels),
    }
