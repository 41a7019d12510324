"""`allocate_droop_dc`: check, search, replay, report."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from math import ceil
from typing import Any, Literal

import numpy as np
import pandas as pd

from pp_dcdroop._progress import Progress
from pp_dcdroop._types import Array, Net, ScenarioFrames
from pp_dcdroop.errors import Infeasible, SolverFailed
from pp_dcdroop.model._check import checked_inputs
from pp_dcdroop.model._limits import with_voltage_limits
from pp_dcdroop.model._links import refuse_links
from pp_dcdroop.model._scenarios import read_scenarios, read_weights
from pp_dcdroop.optimization._arguments import bad_argument, choice, number, whole_number
from pp_dcdroop.optimization._registry import register_routine
from pp_dcdroop.optimization._replay import TOLERANCE, breaches, describe, worst_excess
from pp_dcdroop.optimization._run import Customize, Run
from pp_dcdroop.optimization.allocation._island import cut_island
from pp_dcdroop.optimization.allocation._result import AllocationResult
from pp_dcdroop.optimization.allocation._task import (
    EQUAL,
    FINE_GAP,
    HAIR,
    LOAD,
    NEGLIGIBLE,
    RESERVE_GAP,
    Design,
    Task,
    new_task,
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
        SolverFailed: The time limit came before any design, or the solver cannot be used.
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
        inputs = checked_inputs(net)
        cases = read_scenarios(inputs, scenarios)
        states = with_voltage_limits(cases.over(inputs), "bus_dc", min_vm_pu, max_vm_pu)
        refuse_links(states, "allocate_droop_dc")
        island = cut_island(net, states, candidates)
        task = new_task(island, n_units, cap, reserve, read_weights(weights, cases.labels))
        run.require_solver()
        if island.unsupplied:
            run.notes.append(
                f"The loads on bus_dc {island.unsupplied} are in another grid and stay unsupplied."
            )

        design, bound, k, k_proven, error = _search(task, run, method, k)
        if scenarios is not None:
            _note_own_loads(task, run, design)
        result = _report(task, run, design, bound, method, k, error, cases.labels, scenarios is not None)
        if not k_proven:
            note = "A smaller k was neither found nor ruled out."
            result = replace(result, status="feasible", notes=(*result.notes, note))
        if run.write:
            result.apply(net)
        return result


def _search(
    task: Task, run: Run, method: str, k: float | None
) -> tuple[Design, float, float, bool, Array | None]:
    from pp_dcdroop.optimization.allocation._exact import least_rating
    from pp_dcdroop.optimization.allocation._piecewise import least_mismatch

    if method == "exact":
        (design, bound), proven, error = least_rating(task, run, run.gap), True, None
        budget = ceil(design.total / LOAD) if design else np.inf
    else:
        (design, bound), budget, proven, error = least_mismatch(task, run, k)
    if design is not None:
        return design, bound, budget, proven, error
    if bound < np.inf:
        late = run.elapsed_s > 0.5 * run.time_limit_s
        text = run.out_of_time() if late else "allocate_droop_dc neither found a design nor ruled one out"
        raise Undecided(" ".join([f"{text}.", *run.notes]))
    raise Infeasible(_why_not(task, run, method, k))


def _why_not(task: Task, run: Run, method: str, k: float | None) -> str:
    units = f"no placement of at most {task.n_units} unit(s) on the {len(task.sites)} candidate bus(es)"
    least, most = (part.sum(axis=1) * task.ka for part in task.demand_range(task.low, task.high))
    if most.min() < 0:
        return f"{units} works: generators feed in more than the loads draw, and the units only supply"
    if least.max() > (available := task.cap * task.n_units * task.ka):
        return f"{units} works: the loads need {least.max():.4g} kA, but max_i_ka allows {available:.4g} kA"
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


def _note_own_loads(task: Task, run: Run, design: Design) -> None:
    limits = {("bus_dc", column): task.inputs["bus_dc"][column][:1] for column in ("min_vm_pu", "max_vm_pu")}
    own = replace(task, inputs=task.flow.inputs.replace(limits)).replay(design)
    if worst_excess(own)[0] > TOLERANCE:
        state = describe(breaches(own)) if own.converged[0] else "there is no operating point"
        run.notes.append(f"The design is for the scenarios. With the net's own loads {state}.")


def _report(
    task: Task,
    run: Run,
    design: Design,
    bound: float,
    method: Literal["exact", "piecewise"],
    k: float,
    error: Array | None,
    labels: pd.Index,
    for_scenarios: bool,
) -> AllocationResult:
    replay, n = task.replay(design), len(labels)
    if worst_excess(replay).max() > TOLERANCE:
        fault = describe(breaches(replay)) or "it has no operating point"
        raise SolverFailed(f"the best design fails in the exact power flow: {fault}")
    marginal = not task.replay(design, 1 + _EDGE).converged[:n].all()
    if marginal:
        run.notes.append(
            f"The design is on the edge of stability: {100 * _EDGE:g} % more load collapses it. "
            "Ask for a reserve."
        )
    sites, buses = list(design.sites), task.inputs["bus_dc"].index
    vm = replay["res_bus_dc", "vm_pu"][:n]
    unit_v = 1e3 * task.kv * vm[:, task.sites[sites]]
    mismatch_v = np.abs(unit_v[:, :, None] - unit_v[:, None]).sum(axis=(1, 2)) / 2
    mismatch_v = mismatch_v.round(9)
    units = {
        "bus": buses[task.sites[sites]],
        "max_i_ka": design.ratings * task.ka,
        "r_droop_ohm": task.droop_ohm(design.ratings),
        **{name: replay["res_droop_dc", name][:n, sites].max(axis=0) for name in ("i_ka", "loading_percent")},
        **({} if error is None else {"error_percent": 100 * error}),
    }
    total, volts = design.total * task.ka, 1e3 * task.kv * task.band
    if method == "exact":
        # The hair by which the design stays within its limits is no gap.
        hair = 2 * HAIR * total**2 / units["i_ka"].sum()
        verdict = run.verdict(total, min(bound * task.ka, total - hair), zero=1.01 * hair)
    else:
        none = EQUAL * task.weights.sum()
        if none < design.mismatch <= task.negligible and bound < design.mismatch * (1 - run.gap):
            run.notes.append(
                f"The mismatch is under {100 * NEGLIGIBLE:g} % of the voltage band, so no proof was sought."
            )
        verdict = run.verdict(mismatch_v @ task.weights, bound * volts, zero=1.01 * none * volts)
    by_scenario = {"weight": task.weights, "mismatch_v": mismatch_v}
    by_scenario |= {"min_vm_pu": np.nanmin(vm, axis=1), "max_vm_pu": np.nanmax(vm, axis=1)}
    return AllocationResult(
        **verdict,
        units=pd.DataFrame(units),
        method=method,
        k=k,
        load_i_ka=LOAD * task.ka,
        total_i_ka=total,
        mismatch_v=float(mismatch_v @ task.weights),
        min_vm_pu=task.max_vm - task.band,
        max_vm_pu=task.max_vm,
        marginal=marginal,
        vm_pu=pd.DataFrame(vm, labels, buses.rename("bus_dc"), copy=True),
        scenarios=pd.DataFrame(by_scenario, labels),
        _for_scenarios=for_scenarios,
    )
