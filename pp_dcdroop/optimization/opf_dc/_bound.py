"""Lower bounds on the optimum, from two convex relaxations.

The relaxation in currents keeps every linear row of the exact program and encloses its curves and products
over a box of voltages. It is quick, and tight where more load current can only hurt or the box is small.
The branch-flow cone is tight where more loss can only hurt. Joined, each covers what the other misses.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_dcdroop.extend import Array, PowerFlow, Run
from pp_dcdroop.extend.algebraic import ConicSolution
from pp_dcdroop.optimization.opf_dc._formulation import Formulation
from pp_dcdroop.optimization.opf_dc._objectives import Losses, Objective, SharingObjective
from pp_dcdroop.optimization.opf_dc._program import Program
from pp_dcdroop.optimization.opf_dc._relaxation import Relaxation

_MOST_SHRINKS = 12
_PAD_PU = 1e-7


def lower_bound(
    run: Run, flow: PowerFlow, model: Formulation, objective: Objective, program: Program, x: Array | None
) -> float:
    """A bound on the program's objective, refined until it proves `x`. It is inf if nothing is feasible.

    `program` has the true bounds of the variables, not those that keep a local solver in range.
    """
    best = np.inf if x is None else program.objective(x)
    enough = np.inf if x is None else best - 0.5 * max(run.gap * abs(best), objective.ZERO)
    low, high, bound = program.low.copy(), program.high.copy(), -np.inf

    def attempt(currents: bool = True, cone: bool = False) -> ConicSolution:
        _follow_sources(flow, model, low, high)
        _follow_powers(model, low, high)
        boxed = replace(program, low=low, high=high)
        relaxed = Relaxation(boxed if currents else boxed.without(model.f[model.lines]))
        if cone:
            relaxed.join_cone(model, objective, x, currents)
        found = relaxed.solve(run, x, 1.0 if x is None else max(abs(best), 1e-3))
        # With a feasible point at hand, a verdict of infeasibility is the solver's rounding.
        return found._replace(bound=-np.inf) if x is not None and found.bound == np.inf else found

    if isinstance(objective, SharingObjective) and x is not None:
        # J exceeds its least value over a convex set by at least beta times the squared distance from
        # that point. So whatever beats x lies in a box around it, which shrinks with the gap.
        at, stiffness, centre = objective.voltage_terms()
        bound = 0.0
        for _ in range(_MOST_SHRINKS):
            if bound >= enough or run.expired:
                break
            reach = 1.05 * np.sqrt((best - bound) / stiffness) + 10 * _PAD_PU
            np.maximum.at(low, at, centre - reach)
            np.minimum.at(high, at, centre + reach)
            found = attempt()
            if not bound < found.bound:
                break
            gained = best - found.bound < 0.8 * (best - bound)
            bound, centre = found.bound, found.x[at]
            if not gained:
                break
        return bound
    # Currents alone cannot hold a unit to a limit of power, nor put a price on it.
    suited = isinstance(objective, Losses) and not np.isfinite(program.high[model.p]).any()
    for currents, cone in ((True, False), (False, True), (True, True))[0 if suited else 1 :]:
        if bound < enough and not run.expired:
            bound = max(bound, attempt(currents, cone).bound)
    return bound


def _follow_sources(flow: PowerFlow, model: Formulation, low: Array, high: Array) -> None:
    """Narrow the box of every voltage to what the box of the sources allows, if nothing else moves.

    Raising a source lowers no voltage, so the power flows at the two corners of their box enclose all others.
    """
    units = model.units
    if (units.moves & (units.table != "source_dc")).any():
        return
    for side, tighter, pad in ((low, np.maximum, -_PAD_PU), (high, np.minimum, _PAD_PU)):
        corner = side[model.v[units.bus]]
        if ((corner > 0) & (corner < np.inf))[units.moves].all():
            solution = flow.solve(model.with_set_points(corner))
            if solution.converged[0]:
                tighter.at(side, model.v[model.live], solution["res_bus_dc", "vm_pu"][0, model.live] + pad)


def _follow_powers(model: Formulation, low: Array, high: Array) -> None:
    """Narrow the box of each unit's current to what those of its power and its voltage allow."""
    v = model.v[model.units.bus]
    with np.errstate(all="ignore"):
        least, most = (side[model.p] / np.array([low[v], high[v]]) for side in (low, high))
    low[model.i] = np.fmax(low[model.i], least.min(axis=0))
    high[model.i] = np.fmin(high[model.i], most.max(axis=0))
