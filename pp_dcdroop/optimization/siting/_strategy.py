"""Choose the method that suits a problem, and say what stands in the way if it finds no design."""

from __future__ import annotations

from contextlib import suppress
from math import inf

from pp_dcdroop.extend import DcDroopError, Infeasible, Run, TimeUp, breaches, describe, none_found
from pp_dcdroop.optimization.siting._direct import oversize_bound, solve_customized, solve_whole
from pp_dcdroop.optimization.siting._model import build_model, read_design
from pp_dcdroop.optimization.siting._relaxation import PlacementCone
from pp_dcdroop.optimization.siting._search import PlacementSearch
from pp_dcdroop.optimization.siting._study import SitedUnits, SitingStudy

_LARGEST_MODEL = 300_000
"""In nodes times scenarios."""
_WIDER, _WIDENINGS = 30.0, 3
"""The factor by which the sizes searched grow if they are too small, and how often."""
_SLACK = (
    "The cone is slack: it meets an upper limit by burning power in the lines, which the grid cannot do. "
    "The design holds the limits in the exact power flow, but the bound is the cone's."
)
_INEXACT = (
    "The cone does not model every element exactly (constant-current loads, droop units). "
    "The design comes from a search on the exact power flow, and the bound is not tight."
)


def find_design(study: SitingStudy, run: Run) -> tuple[SitedUnits, float]:
    """A design that holds the limits, and a lower bound on the losses of all that do."""
    best: SitedUnits | None = None
    for left in range(_WIDENINGS, -1, -1):
        found, bound = solve_customized(study, run) if run.customized else _search(study, run)
        best = min(filter(None, (best, found)), key=SitedUnits.rank, default=None)
        if study.max_mw >= study.allowed_mw:
            least = inf
            break
        least = oversize_bound(study, run) if study.network.live.size <= _LARGEST_MODEL else 0.0
        cramped = best is None or not best.feasible or (best.size > 0.99 * study.max_mw).any()
        if least >= bound or not cramped or not left or run.expired:
            break
        study.max_mw = min(_WIDER * study.max_mw, study.allowed_mw)
    if best is None or not best.feasible:
        raise _no_design(study, run, best, proven=min(bound, least) == inf)
    if least < bound and not run.proves(best.loss, least, study.zero_mw):
        run.notes.append(
            f"Units above {study.max_mw:.4g} MW were neither tried nor ruled out: "
            "a max_p_mw below that gives a tighter bound."
        )
    return best, max(min(bound, least), 0.0)


def _search(study: SitingStudy, run: Run) -> tuple[SitedUnits, float]:
    """The best design with sizes up to `max_mw`, or else the closest, and a bound for all of that size."""
    _refuse_surplus(study)
    search, slack = PlacementSearch(study, run), False
    can_model = study.network.live.size <= _LARGEST_MODEL
    with suppress(TimeUp):
        search.add_greedily()
        if run.solver is not None:
            solved, search.bound = solve_whole(study, run, model := build_model(study, run))
            if solved:
                slack = not (found := read_design(model, study)).feasible
                search.resize(found)
            is_open = not study.exact_cone or (slack and search.best.loss > search.bound * (1 + run.gap))
            if search.bound < inf and is_open:
                search.improve()
        elif can_model and study.exact_cone and search.fits:
            search.explore()
        else:
            if study.exact_cone or not can_model:
                run.notes.append("The grid is too large for the exact search: the design is a local optimum.")
            search.screen(study.sites[:0], study.sites, study.unit_counts[-1])
            with suppress(TimeUp):
                root = PlacementCone(study, run.stage(0.5)).solve().bound if can_model else 0.0
                search.bound = max(search.bound, root)
            if search.bound < inf:
                search.improve()
    if not search.best.feasible:
        return search.best, search.bound
    best, slack = search.tidied(), slack or search.floor < search.ceiling
    if best.loss - max(search.bound, 0.0) > max(run.gap * best.loss, study.zero_mw):
        run.notes += [_INEXACT] if not study.exact_cone else [_SLACK] if slack else []
    return best, search.bound


def _refuse_surplus(study: SitingStudy) -> None:
    """Generators raise a DC grid's voltages and relieve its sources, so they cannot mend those upper limits.

    The cone would not tell: it can burn the surplus.
    """
    surplus = {("bus_dc", "max_vm_pu"), ("source_dc", "min_i_ka")}
    held = [limit for limit in study.limits(study.inputs) if (limit.table, limit.column) in surplus]
    if state := describe(breaches(study.before, held), study.labels):
        raise Infeasible(
            f"no design holds the limits: without new units, {state}, and they would add to that"
        )


def _no_design(study: SitingStudy, run: Run, closest: SitedUnits | None, *, proven: bool) -> DcDroopError:
    limits = "the limits" + " together with the constraints that `customize` adds" * run.customized
    cause = "" if closest is None else _likely_cause(study, closest)
    if proven:
        return Infeasible(f"no design holds {limits}. {cause}".strip())
    if run.cut_short:
        return TimeUp(f"{run.out_of_time()}. {cause}".strip())
    return none_found(f"no design that was tried holds {limits} in the exact power flow", cause)


def _likely_cause(study: SitingStudy, closest: SitedUnits) -> str:
    size = closest.size
    at_total = size.sum() >= study.total_mw * (1 - 1e-6) or study.total_mw < study.min_mw
    reached = {
        "n_units": len(size) == study.n_units,
        "max_penetration": at_total,
        "max_p_mw": not at_total and (size >= study.allowed_mw * (1 - 1e-6)).any(),
        "min_p_mw": study.min_mw and (size <= study.min_mw * (1 + 1e-6)).any(),
    }
    used_up = " and ".join(name for name in reached if reached[name])
    units = f"units at {sorted(study.buses[closest.sites].tolist())}" if len(size) else "no units"
    cause = study.complaint(study.power_flow(closest.sites, closest.output))
    text = f"The likely cause: in the closest design found, with {units}, {cause}."
    return text + (f" That design is at its {used_up}." if used_up else "")
