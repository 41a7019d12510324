"""Optimal siting and sizing of generators."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal

from pp_dcdroop.extend import Customize, Net, Progress, Run, ScenarioFrames, Study, deliver, register_routine
from pp_dcdroop.optimization.siting._result import SitingResult, siting_claim, siting_fields
from pp_dcdroop.optimization.siting._study import SitingStudy, scope_for


@register_routine("site_generators")
def site_generators(
    net: Net,
    n_units: int,
    max_p_mw: float,
    *,
    min_p_mw: float = 0,
    max_penetration: float | None = None,
    candidates: Iterable[int] | None = None,
    scenarios: ScenarioFrames | None = None,
    weights: Any = None,
    availability: Any = None,
    curtail: bool = False,
    grid: Literal["dc", "ac"] | None = None,
    transformer_losses: bool = True,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    write: bool = True,
    solver: str | None = None,
    time_limit_s: float | None = 300,
    gap: float | None = 1e-5,
    progress: Progress = None,
    customize: Customize = None,
) -> SitingResult:
    """Place and size generators for the least losses, within the voltage, line and source limits.

    It takes DC grids, radial or meshed, and radial AC feeders, where the units run at unity power factor.
    The objective is in MW times the weights.

    Args:
        n_units: The most units to place, one to a bus.
        max_p_mw: The largest size of a unit.
        min_p_mw: The smallest size of a unit that is built.
        max_penetration: The most that the sizes add up to, as a share of the sum of each load's peak.
        candidates: The buses that may get a unit; by default all that are supplied.
        scenarios: The periods, as `{(table, column): DataFrame}`. The limits hold in each of them.
        weights: One for each scenario, used as given; equal shares of 1 by default.
        availability: For each scenario, a unit's output per unit of its size; 1 by default.
        curtail: Let each unit give less than is available.
        grid: "dc" or "ac", where the net has both.
        transformer_losses: Whether the losses of AC transformers count with those of the lines.
        min_vm_pu: In place of the buses' own lower limits.
        max_vm_pu: In place of the buses' own upper limits.
        write: Add the units to `sgen_dc` or `sgen` and run the power flow. Otherwise `result.apply` does.
        solver: A Pyomo solver, such as "scip_direct", to get the whole mixed-integer cone model. By
            default a search with cuts from the same model runs, which is much faster.
        time_limit_s: For the whole call, after which the best design so far is returned; None for no limit.
        gap: The relative gap within which a design counts as optimal.
        progress: True or False to show or hide the bar, or a function of (seconds, time limit).
        customize: A function that adds constraints to the Pyomo model, on `model.build[bus]`,
            `model.size_mw[bus]`, `model.output_mw[s, bus]` and `model.vm_squared[s, bus]`, where `s` is
            the position of a scenario. It may be called more than once.

    Raises:
        InvalidNet: The net or an argument has a fault, or an AC grid is meshed.
        Infeasible: No design holds the limits, or none was found; the message says which, and names the
            likely cause.
        SolverFailed: The solver is missing or cannot take the model, time ran out before any design, or the
            design fails its replay on the net.
    """
    with Run(
        "site_generators",
        write=write,
        solver=solver,
        time_limit_s=time_limit_s,
        gap=gap,
        progress=progress,
        customize=customize,
    ) as run:
        study = Study(net, scope_for(net, grid), scenarios, weights, min_vm_pu=min_vm_pu, max_vm_pu=max_vm_pu)
        units = n_units, max_p_mw, min_p_mw, max_penetration
        siting = SitingStudy(study, *units, candidates, availability, curtail, transformer_losses)
        run.require_solver()
        from pp_dcdroop.optimization.siting._strategy import find_design

        design, bound = find_design(siting, run)
        result = SitingResult(
            **run.verdict(design.loss, bound, siting.zero_mw), **siting_fields(siting, design)
        )
        return deliver(run, study, result, siting_claim(siting, result))
