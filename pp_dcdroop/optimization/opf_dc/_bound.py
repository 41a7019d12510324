"""Lower bounds on the optimum, from two convex relaxations.

The relaxation in currents keeps every linear row of the exact program and encloses its curves and products
over a box of voltages. It is quick, and tight where more load current can only hurt or the box is small.
The branch-flow cone is tight where more loss can only hurt. Joined, each covers what the other misses.
"""

from __future__ import annotations

from contextlib import suppress
from copy import deepcopy

import numpy as np

from pp_dcdroop.extend import Array, Run, TimeUp
from pp_dcdroop.extend.algebraic import ConicSolution
from pp_dcdroop.optimization.opf_dc._formulation import OpfModel
from pp_dcdroop.optimization.opf_dc._objectives import OpfObjective, line_losses
from pp_dcdroop.optimization.opf_dc._relaxation import OpfRelaxation

_MOST_SHRINKS = 12
_PAD_PU = 1e-7


def lower_bound(run: Run, model: OpfModel, objective: OpfObjective, x: Array | None, best: float) -> float:
    """A bound, refined until it proves the objective `best` of the point `x`; inf if nothing is feasible."""
    best, boxed, bound = best / objective.scale, deepcopy(model.program), -np.inf
    enough = np.inf if x is None else best - 0.5 * max(run.gap * abs(best), objective.zero / objective.scale)
    of_losses = objective.measure is line_losses

    def attempt(currents: bool = True, cone: bool = False) -> ConicSolution:
        _follow_sources(model, boxed.low, boxed.high)
        _follow_powers(model, boxed.low, boxed.high)
        relaxed = OpfRelaxation(model, deepcopy(boxed), currents)
        if cone:
            relaxed.join_cone(x, objective.scale if of_losses else None, run)
        found = relaxed.solve(x, 1.0 if x is None else max(abs(best), 1e-3), run)
        # With a feasible point at hand, a verdict of infeasibility is the solver's rounding.
        return found._replace(bound=-np.inf) if x is not None and found.bound == np.inf else found

    if objective.voltage_terms is not None and x is not None:
        # J exceeds its least value over a convex set by at least beta times the squared distance from
        # that point. So whatever beats x lies in a box around it, which shrinks with the gap.
        (at, weight, centre), bound = objective.voltage_terms, 0.0
        for _ in range(_MOST_SHRINKS):
            if bound >= enough or run.expired:
                break
            reach = 1.05 * np.sqrt((best - bound) / weight) + 10 * _PAD_PU
            np.maximum.at(boxed.low, at, centre - reach)
            np.minimum.at(boxed.high, at, centre + reach)
            found = attempt()
            gained = best - found.bound < 0.8 * (best - bound)
            bound, centre = max(bound, found.bound), found.x[at]
            if not gained:
                break
        return bound * objective.scale
    # Currents alone cannot hold a unit to a limit of power, nor put a price on it.
    suited = of_losses and not np.isfinite(boxed.high[model.p]).any()
    with suppress(TimeUp):
        for currents, cone in ((True, False), (False, True), (True, True))[0 if suited else 1 :]:
            if bound < enough and not run.expired:
                bound = max(bound, attempt(currents, cone).bound)
    return bound * objective.scale


def _follow_sources(model: OpfModel, low: Array, high: Array) -> None:
    """Narrow the box of every voltage to what the box of the sources allows, if nothing else moves.

    Raising a source lowers no voltage, so the power flows at the two corners of their box enclose all others.
    """
    units = model.units
    if (units.moves & ~units.is_source).any():
        return
    for side, tighter, pad in ((low, np.maximum, -_PAD_PU), (high, np.minimum, _PAD_PU)):
        corner = side[model.v[units.bus]]
        if ((corner > 0) & (corner < np.inf))[units.moves].all():
            solution = model.study.solve(units.changes(corner))
            if solution.converged[0]:
                tighter.at(side, model.v[model.live], solution["res_bus_dc", "vm_pu"][0, model.live] + pad)


def _follow_powers(model: OpfModel, low: Array, high: Array) -> None:
    """Narrow the box of each unit's current to what those of its power and its voltage allow."""
    v = model.v[model.units.bus]
    with np.errstate(all="ignore"):
        least, most = (side[model.p] / np.array([low[v], high[v]]) for side in (low, high))
    low[model.i] = np.fmax(low[model.i], least.min(axis=0))
    high[model.i] = np.fmin(high[model.i], most.max(axis=0))
