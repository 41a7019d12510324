"""`runopp_dc`: the optimal power flow of DC grids."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    BETA,
    DC_DEVICES,
    GAMMA,
    ByUnit,
    Claim,
    Customize,
    Figure,
    Inputs,
    InvalidNet,
    Links,
    Net,
    Problem,
    Progress,
    Run,
    Scope,
    ShareBy,
    SharingOptions,
    SolverFailed,
    Study,
    active,
    bad_argument,
    choice,
    deliver,
    flag,
    has_cyipopt,
    register_routine,
)
from pp_dcdroop.optimization.opf_dc._formulation import OpfModel
from pp_dcdroop.optimization.opf_dc._objectives import (
    OpfObjective,
    add_costs,
    add_losses,
    add_sharing,
    line_losses,
)
from pp_dcdroop.optimization.opf_dc._result import OpfDcResult

if TYPE_CHECKING:
    from pp_dcdroop.optimization.opf_dc._search import SetPoints

_IPOPT = (None, "ipopt", "cyipopt", "scipy")
"""The values of `solver` that mean Ipopt."""

_SCOPE = Scope("runopp_dc", "dc", DC_DEVICES, {"source_dc": "no power limits", "load_dc": "not controllable"})


@register_routine("runopp_dc")
def runopp_dc(
    net: Net,
    objective: Literal["losses", "cost", "sharing"] = "losses",
    *,
    beta: ByUnit = BETA,
    gamma: ByUnit = GAMMA,
    vm_ref_pu: ByUnit = 1.0,
    links: Links | None = None,
    share_by: ShareBy = "amperes",
    move_droop: bool | None = None,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    write: bool = True,
    solver: str | None = None,
    time_limit_s: float | None = 120.0,
    gap: float | None = None,
    progress: Progress = None,
    customize: Customize = None,
) -> OpfDcResult:
    """Find the set points of a net's DC units that are best within its voltage, unit and line limits.

    It moves the voltage of each controllable `source_dc`, the power of each controllable `sgen_dc` and
    `vm_set_pu` of each linear `droop_dc`, so that the next power flow lands on the optimum.

    Args:
        objective: "losses" of the lines in MW, "cost" from `poly_cost` and `pwl_cost`, or "sharing": the
            objective of `run_feedback`, whose `beta`, `gamma`, `vm_ref_pu`, `links` and `share_by` it
            takes. The sources share; in a net without any, the droop units do.
        move_droop: Whether the set points of linear droop units move. By default they do, except where
            sources share: there they are plant, as they are to the feedback loop.
        min_vm_pu: With `max_vm_pu`, limits for every DC bus in place of those in `bus_dc`.
        write: Put the set points and their power flow on the net. Otherwise `result.apply(net)` does.
        solver: "ipopt" (the default; "scipy" is another name for it), or a Pyomo solver of nonlinear
            programs, such as "scip_direct".
        time_limit_s: After this time the best point so far is returned, if it holds the limits.
        gap: The relative gap to a bound at which the result is "optimal"; 1e-5 by default.
        progress: True, False, or a function of (done, total).
        customize: A function that adds linear constraints, or disjunctions of them, to a Pyomo model with
            the variables `vm_pu[bus]`, `line_i_ka[line]`, `i_ka[table, index]` and `p_mw[table, index]`.

    Raises:
        InvalidNet: The input has faults, or lacks a limit without which there is no optimum.
        Infeasible: No set points hold the limits, or none were found; the message says which, and names
            the limits that are in the way.
        SolverFailed: The solver is missing, or found no point that the power flow confirms.
    """
    from pp_dcdroop.optimization.opf_dc._search import optimise  # it loads Pyomo

    shared: dict[str, Any] = {"write": write, "solver": solver, "time_limit_s": time_limit_s, "gap": gap}
    with Run("runopp_dc", progress=progress, customize=customize, **shared) as run:
        options = SharingOptions(beta, gamma, vm_ref_pu, links, share_by)
        if choice("objective", objective, ("losses", "cost", "sharing")) != "sharing":
            _refuse_sharing_options(options)
        if solver == "cyipopt" and not has_cyipopt():
            raise SolverFailed(
                'cyipopt needs the extra pp_dcdroop[ipopt]: install that, or use solver="ipopt"'
            )
        if named := solver not in _IPOPT:
            run.require_solver()
        study = Study(net, _SCOPE, min_vm_pu=min_vm_pu, max_vm_pu=max_vm_pu)
        _refuse_ac_opf_columns(net, study.inputs)
        sharers = "source_dc" if active(study.inputs, "source_dc").any() else "droop_dc"
        if not active(study.inputs, sharers).any():
            text = "runopp_dc needs a source_dc or droop_dc in service"
            raise InvalidNet(Problem("source_dc", None, None, text))
        if move_droop is None:
            move_droop = objective != "sharing" or sharers == "droop_dc"

        model = OpfModel(study, flag("move_droop", move_droop))
        if objective == "sharing":
            goal = add_sharing(model, options, sharers)
        else:
            goal = add_costs(model, run) if objective == "cost" else add_losses(model)
        best, bound = optimise(run, model, goal, named)

        result = _result(run, model, goal, best, bound)
        figure = Figure(lambda solution: np.array([goal.measure(solution, 0)]), np.ones(1), goal.zero)
        claim = Claim(
            supplied={"bus_dc": model.live[None]}, limits=model.limits, figures={"objective": figure}
        )
        return deliver(run, study, result, claim)


def _refuse_sharing_options(options: SharingOptions) -> None:
    for name, default in vars(SharingOptions()).items():
        value = getattr(options, name)
        if value is not default and not (np.isscalar(value) and value == default):
            raise bad_argument(name, 'has no effect unless objective="sharing"')


def _refuse_ac_opf_columns(net: Net, inputs: Inputs) -> None:
    """What `runopp` reads from an `ext_grid` or a `load` must not seem to hold here."""
    problems = []
    by_current = (
        "a source is limited by its current: use {}, which allows more power at a higher voltage, and empty "
        "this column"
    )
    as_generator = "use a controllable sgen_dc with negative power, which does not follow the voltage"
    for table, column, text in (
        ("source_dc", "min_p_mw", by_current.format("min_i_ka")),
        ("source_dc", "max_p_mw", by_current.format("max_i_ka")),
        ("load_dc", "controllable", f"loads do not move: {as_generator}"),
    ):
        if len(inputs[table]) and column in net[table]:
            cells = pd.to_numeric(net[table][column], errors="coerce").to_numpy(float, na_value=np.nan)
            given = cells > 0 if column == "controllable" else np.isfinite(cells)
            rows = inputs[table].index[given & active(inputs, table)[0]]
            problems += [Problem(table, index, column, text) for index in rows]
    if problems:
        raise InvalidNet(problems)


def _result(run: Run, model: OpfModel, goal: OpfObjective, best: SetPoints, bound: float) -> OpfDcResult:
    units, buses, loads = model.units, model.inputs["bus_dc"], model.inputs["load_dc"]
    if len(dark := loads.index[active(model.inputs, "load_dc")[0] & ~model.live[loads["bus_dc"]]]):
        run.notes.append(f"No source or droop unit supplies {len(dark)} load(s), such as load_dc {dark[0]}.")
    if units.moves.any() and (best.values == units.own_set_points)[units.moves].all():
        run.notes.append("No better set points than the net's own were found.")
    if not best.as_planned:
        run.notes.append("With these set points the grid settles at other voltages than the solver's.")
    verdict = run.verdict(best.objective, bound, goal.zero)
    if verdict["status"] != "optimal" and not run.cut_short:
        verdict["notes"] += ("No bound proves that this local optimum is the global one.",)
    columns = units.state(best.solution) | {"set_point": np.where(units.moves, best.values, np.nan)}
    ranges = {name: units.column(name) for name in ("min_i_ka", "min_p_mw", "max_i_ka", "max_p_mw")}
    voltages = {"vm_pu": best.solution["res_bus_dc", "vm_pu"][0]}
    voltages |= {name: buses[name][0] for name in ("min_vm_pu", "max_vm_pu")}
    return OpfDcResult(
        **verdict,
        units=pd.DataFrame(columns, units.index),
        buses=pd.DataFrame(voltages, buses.index.rename("bus_dc")),
        losses_mw=line_losses(best.solution),
        solver="ipopt" if run.solver in _IPOPT else str(run.solver),
        _unit=goal.unit,
        _unit_limits=pd.DataFrame(ranges, units.index).assign(bus_dc=buses.index[units.bus]),
    )
