"""`runopp_dc`: the optimal power flow of DC grids."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    BETA,
    DC_DEVICES,
    GAMMA,
    ByUnit,
    Claim,
    Customize,
    DcDroopError,
    Figure,
    Infeasible,
    Inputs,
    InvalidNet,
    Links,
    Net,
    PowerFlow,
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
from pp_dcdroop.optimization.opf_dc._formulation import Formulation
from pp_dcdroop.optimization.opf_dc._local import LocalSearch
from pp_dcdroop.optimization.opf_dc._objectives import Costs, Losses, Objective, SharingObjective
from pp_dcdroop.optimization.opf_dc._result import OpfDcResult

if TYPE_CHECKING:
    from pp_dcdroop.optimization.opf_dc._search import Design, Search

_IPOPT = (None, "ipopt", "cyipopt", "scipy")
"""The values of `solver` that mean Ipopt."""

_SCOPE = Scope("runopp_dc", "dc", DC_DEVICES)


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
    shared = {
        "write": write,
        "solver": solver,
        "time_limit_s": time_limit_s,
        "gap": gap,
        "progress": progress,
    }
    with Run("runopp_dc", customize=customize, **shared) as run:  # type: ignore[arg-type]
        options = SharingOptions(beta, gamma, vm_ref_pu, links, share_by)
        if choice("objective", objective, ("losses", "cost", "sharing")) != "sharing":
            _refuse_sharing_options(options)
        _require_solver(run)
        study = Study(net, _SCOPE, min_vm_pu=min_vm_pu, max_vm_pu=max_vm_pu)
        flow, grid = study.flow, study.circuit
        _refuse_ac_opf_columns(net, flow.inputs)
        sharers = "source_dc" if active(grid.inputs, "source_dc").any() else "droop_dc"
        if not active(grid.inputs, sharers).any():
            raise InvalidNet(
                Problem("source_dc", None, None, "runopp_dc needs a source_dc or droop_dc in service")
            )
        if move_droop is None:
            move_droop = objective != "sharing" or sharers == "droop_dc"
        moving = flag("move_droop", move_droop)

        def formulate() -> Objective:
            model = Formulation(grid, moving, flow)
            if objective == "sharing":
                return SharingObjective(model, options, sharers)
            return Costs(model, net) if objective == "cost" else Losses(model)

        search, design, bound = _best_case(run, flow, formulate)
        result = _result(search, design, bound, str(run.solver) if _is_named(run) else "ipopt")
        return deliver(run, study, result, _claim(search))


def _best_case(run: Run, flow: PowerFlow, formulate: Callable[[], Objective]) -> tuple[Search, Design, float]:
    """The best design of the cases that the user's constraints leave, and a bound for all of them."""
    from pp_dcdroop.optimization.opf_dc._search import Search

    goal = formulate()
    if not run.customized:
        search = Search(run, flow, goal.model, goal)
        return search, *_optimise(search)
    from pp_dcdroop.optimization.opf_dc._hook import UserModel

    user, found, open_cases, bound = UserModel(run, goal.model), [], [], np.inf
    error: DcDroopError = Infeasible("runopp_dc: the constraints of `customize` exclude each other")
    for number, case in enumerate(user.cases):
        goal = formulate() if number else goal
        user.add_case(case, goal.model)
        search = Search(run, flow, goal.model, goal, user.obeys)
        try:
            design, least = _optimise(search)
        except SolverFailed as undecided:
            error = undecided
            open_cases.append(search)
        except Infeasible as proof:
            error = error if open_cases else proof
        else:
            found.append((search, design))
            bound = min(bound, least)
    if not found:
        raise error
    search, design = min(found, key=lambda pair: pair[1].objective)
    return search, design, min([bound, *(other.bound(other.point(design.solution)) for other in open_cases)])


def _optimise(search: Search) -> tuple[Design, float]:
    design = search.find()
    bound = search.bound(design.x)
    if not search.proves(bound, design) and (better := search.improve(design)) is not design:
        design, bound = better, max(bound, search.bound(better.x))
    return _with_named_solver(search, design, bound) if _is_named(search.run) else (design, bound)


def _is_named(run: Run) -> bool:
    """Whether the user asks for a solver besides Ipopt."""
    return run.solver not in _IPOPT


def _claim(search: Search) -> Claim:
    measure = search.objective.measure
    return Claim(
        supplied={"bus_dc": search.model.live[None]},
        limits=search.model.limits,
        figures={"objective": Figure(lambda solved: np.array([measure(solved)]), np.ones(1), search.zero)},
    )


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


def _require_solver(run: Run) -> None:
    if run.solver == "cyipopt" and not has_cyipopt():
        raise SolverFailed('cyipopt needs the extra pp_dcdroop[ipopt]: install that, or use solver="ipopt"')
    if _is_named(run):
        run.require_solver()


def _with_named_solver(search: Search, design: Design, bound: float) -> tuple[Design, float]:
    """Let the user's solver try from the local optimum. Its point is polished, and the better one kept."""
    from pp_dcdroop.optimization.opf_dc._hook import NamedSolver

    # A global solver needs a range for each voltage. Where that is our own, its bound holds within it only.
    exact, ranged, v = search.exact, search.program, search.model.voltages
    limited = (exact.low[v] == ranged.low[v]).all() and (exact.high[v] == ranged.high[v]).all()
    named, program = NamedSolver(search.run, bound), exact if limited else ranged
    found = LocalSearch(search.run, named).walk(program, design.x)
    if not found.converged:
        search.run.notes.append(
            f"{search.run.solver} found no point: this is the local optimum that it started from."
        )
    elif (polished := search.settle(found.x)) and polished.objective < design.objective:
        design = polished
    # Its bound holds for one piece of each droop law only.
    return design, max(bound, named.bound) if limited and not program.has_corners else bound


def _result(search: Search, design: Design, bound: float, solver: str) -> OpfDcResult:
    run, model, goal, solution = search.run, search.model, search.objective, design.solution
    units, buses, loads = model.units, model.inputs["bus_dc"], model.inputs["load_dc"]
    run.notes += goal.notes
    if len(dark := loads.index[active(model.inputs, "load_dc")[0] & ~model.live[loads["bus_dc"]]]):
        run.notes.append(f"No source or droop unit supplies {len(dark)} load(s), such as load_dc {dark[0]}.")
    if units.moves.any() and (design.set_points == units.set_points)[units.moves].all():
        run.notes.append("No better set points than the net's own were found.")
    if not design.as_planned:
        run.notes.append("With these set points the grid settles at other voltages than the solver's.")
    verdict = run.verdict(design.objective, bound * goal.scale, goal.ZERO * goal.scale)
    if verdict["status"] != "optimal" and not run.expired:
        verdict["notes"] += ("No bound proves that this local optimum is the global one.",)
    columns = dict(zip(("vm_pu", "i_ka", "p_mw"), units.state(solution), strict=True))
    columns["set_point"] = np.where(units.moves, design.set_points, np.nan)
    unit_limits = {
        side + name: units.column(side + name) for side in ("min_", "max_") for name in ("i_ka", "p_mw")
    }
    voltages = {name: buses[name][0] for name in ("min_vm_pu", "max_vm_pu")}
    return OpfDcResult(
        **verdict,
        units=pd.DataFrame(columns, units.index),
        buses=pd.DataFrame(
            {"vm_pu": solution["res_bus_dc", "vm_pu"][0], **voltages}, buses.index.rename("bus_dc")
        ),
        losses_mw=float(solution["res_line_dc", "pl_mw"].sum()),
        solver=solver,
        _unit=goal.unit,
        _unit_limits=pd.DataFrame(unit_limits, units.index).assign(bus_dc=buses.index[units.bus]),
    )
