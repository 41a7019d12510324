"""The mixed-integer conic model of droop design (Jabr, 2022). Importing this loads Pyomo.

It is central dispatch with every unit tied to one pair of droop lines in all scenarios. Lines are written
in fractions: a unit's output as a fraction `x` of its range, and the frequency or voltage as a fraction `y`
of its band. On the line, `y = top - gain * x`.

The paper makes the Q law convex by writing it in the squared voltage, which is another law. Here it is
the linear one, in a voltage `v` that lies between the root of `u` and its chord. So every design that holds
the limits in the exact power flow is a solution, and the model's bound is valid.
"""

from __future__ import annotations

from math import inf, isfinite
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.extend import Array, Clock
from pp_dcdroop.extend.algebraic import ACCURATE_SCIP, Rules, Value
from pp_dcdroop.optimization.droop_design._central import dispatch_model, dispatch_state
from pp_dcdroop.optimization.droop_design._choices import GAINS, TOPS, DroopChoices
from pp_dcdroop.optimization.droop_design._microgrid import Microgrid, unit_output
from pp_dcdroop.optimization.droop_design._search import BestDroopDesign, DroopGainSearch

_SOLVER_SHARE = 0.95
"""Of the time that is left. The rest is for tuning the solver's design."""
_MARGIN = 1e-5
_SCIP_OPTIONS = {"heuristics/completesol/maxunknownrate": 1.0}


def solve_models(best: BestDroopDesign, searched: bool, clock: Clock) -> None:
    """The conic model and then, if it is solved but its replay leaves a gap, the exact equations.

    Unless the `best` design was `searched`, the first model has no start, and a model's gains change only if
    they break a limit. It may raise `TimeUp`.
    """
    choices, run, search = best.choices, best.run, DroopGainSearch(best, clock)
    starts = [best.design] if searched and isfinite(best.cost) else []
    unchecked = [*starts, *choices.on_the_net()] * run.customized
    if run.customized:
        best.rank = inf, inf
    nonconvex = run.solver is None or "scip" in run.solver
    for exact, margin in ((False, 0.0), (True, 0.0), (True, _MARGIN)):
        # Another solver may not take the exact model, so SCIP does, but only for want of any design.
        if best.proven or (isfinite(best.cost) and (margin or (exact and not nonconvex))):
            return
        model, unit = design_model(best.grid, choices, clock, exact, margin)
        rules = run.customize(model)
        while unchecked:
            if _obeys(model, rules, best, design := unchecked.pop()):
                best.offer(design[None])
        if best.proven:
            return
        for design in starts:
            _start_from(model, best, design)
        outcome = run.solve(
            model,
            "scip_direct",
            clock=clock.stage(_SOLVER_SHARE),
            warm_start=bool(starts),
            options=_SCIP_OPTIONS | (ACCURATE_SCIP if run.customized else {}),
            own=exact and not nonconvex,
        )
        if not margin:
            best.bound = max(best.bound, outcome.bound * unit)
        if outcome.has_solution and _obeys(model, rules, best, design := _solved_design(model, choices)):
            (cost,), excess = best.offer(design[None])
            if not searched and outcome.status == "stopped":
                state = f"cost {cost:.7g}" if cost < inf else "had no operating point in some scenario"
                if cost < inf and excess.any():
                    state += f", and broke a limit by {100 * excess.max():.2g} %"
                run.notes.append(f"As the solver left it, the design {state}.")
            if not run.customized:
                search.polish(design)
                if searched or not isfinite(best.cost):
                    search.settle(design)
        if outcome.status in ("infeasible", "stopped"):
            return
        starts = [best.design] if isfinite(best.cost) else []


def design_model(
    grid: Microgrid, choices: DroopChoices, clock: Clock, exact: bool, margin: float
) -> tuple[Any, float]:
    """As `dispatch_model`. `margin` tightens voltage and loading limits."""
    network = grid.network.tightened(margin) if margin else grid.network
    model, unit = dispatch_model(grid, network, grid.weights, clock, exact, droop=True)
    add_lines(model, choices)
    add_settings(model, grid, choices)
    add_frequency(model, grid)
    add_saturation(model)
    add_droop_laws(model, grid, choices, clock)
    return model, unit


def add_lines(model: Any, choices: DroopChoices) -> None:
    """`chosen[kind, unit, step]`, one step for each line, and its `top`, which keeps it `in_band`."""
    model.lines = pyo.Set(
        initialize=[(kind, k) for kind in range(2) for k in np.flatnonzero(choices.used).tolist()]
    )
    model.steps = pyo.RangeSet(choices.n_gains)
    model.chosen = pyo.Var(model.lines, model.steps, domain=pyo.Binary)
    model.top = pyo.Var(model.lines, bounds=(1 / choices.n_gains if choices.free else 1, 1))
    model.gain = pyo.Expression(
        model.lines, rule=lambda m, *line: sum(j / choices.n_gains * m.chosen[(*line, j)] for j in m.steps)
    )
    model.one_step = pyo.Constraint(
        model.lines, rule=lambda m, *line: sum(m.chosen[(*line, j)] for j in m.steps) == 1
    )
    model.in_band = pyo.Constraint(model.lines, rule=lambda m, *line: m.gain[line] <= m.top[line])


def add_settings(model: Any, grid: Microgrid, choices: DroopChoices) -> None:
    """For the user's constraints: the four designed columns, by `droop_ac` index."""
    low, width, span = (x.tolist() for x in (choices.low, choices.high - choices.low, choices.span))
    units = list(
        enumerate(zip(grid.index[grid.used].tolist(), np.flatnonzero(grid.used).tolist(), strict=True))
    )
    for kind, names in enumerate((("f_set_hz", "droop_hz_per_mw"), ("vm_set_pu", "droop_pu_per_mvar"))):
        levels = {index: low[kind][i] + width[kind][i] * model.top[kind, k] for i, (index, k) in units}
        gains = {index: width[kind][i] / span[kind][i] * model.gain[kind, k] for i, (index, k) in units}
        for name, values in zip(names, (levels, gains), strict=True):
            model.add_component(name, pyo.Expression(list(values), initialize=values))


def add_frequency(model: Any, grid: Microgrid) -> None:
    """`frequency[scenario, island]`, as a fraction of its band."""
    model.frequency = pyo.Var(sorted({(s, int(grid.island[s, k])) for s, k in model.running}), bounds=(0, 1))


def add_saturation(model: Any) -> None:
    """`at_min` and `at_max`, and how far the frequency or voltage lies `above` or `below` the line there."""
    each = model.output.index_set()
    model.at_min, model.at_max = (pyo.Var(each, domain=pyo.Binary) for _ in range(2))
    model.above, model.below = (pyo.Var(each, bounds=(0, None)) for _ in range(2))
    model.one_state = pyo.Constraint(each, rule=lambda m, *at: m.at_min[at] + m.at_max[at] <= 1)


def add_droop_laws(model: Any, grid: Microgrid, choices: DroopChoices, clock: Clock) -> None:
    """`droop_law`. The product of gain and output is a sum of `part`s, all but the chosen step's zero."""
    bands, network, n = choices.bands, grid.network, choices.n_gains
    node = grid.circuit.ac.node("droop_ac").tolist()
    least, most = (
        (side - bands.start) / np.where(grid.used, bands.span, 1) for side in (grid.least, grid.most)
    )
    model.part = pyo.Var(model.output.index_set(), model.steps)
    model.droop_law = law = pyo.ConstraintList()
    for at in clock.watch(model.output):
        kind, s, k = at
        a, b = float(least[s, kind, k]), float(most[s, kind, k])
        x = (network.base_mw * model.output[at] - float(bands.start[kind, k])) / float(bands.span[kind, k])
        if kind == 0:
            y, y_low, y_high = model.frequency[s, int(grid.island[s, k])], 0.0, 1.0
        else:
            v, low, width = model.v[s, node[k]], float(bands.low[1, k]), float((bands.high - bands.low)[1, k])
            y, y_low, y_high = ((value - low) / width for value in (v, v.lb, 2.0 if v.ub is None else v.ub))
        if a == -np.inf:
            # With no minimum, the flattest line absorbs most, where the voltage is highest.
            a = min(1 - n * y_high, 0.0, b)
        for j in model.steps:
            part, chosen = model.part[(*at, j)], model.chosen[kind, k, j]
            part.bounds = min(a, 0), max(b, 0)
            law.add(part <= b * chosen)
            if a:
                law.add(part >= a * chosen)
        law.add(sum(model.part[(*at, j)] for j in model.steps) == x)
        fall = sum(j / n * model.part[(*at, j)] for j in model.steps)
        law.add(y == model.top[kind, k] - fall + model.above[at] - model.below[at])
        # The big Ms: how far the band reaches beyond the line at its lowest and at its highest.
        lowest = min(1 - a, (1 - a) / n if choices.free else 1 - a / n)
        law.add(model.above[at] <= max(y_high - lowest, 0) * model.at_min[at])
        law.add(model.below[at] <= max(1 - min(b, b / n) - y_low, 0) * model.at_max[at])
        law.add(x <= b - (b - a) * model.at_min[at])
        law.add(x >= a + (b - a) * model.at_max[at])


def _of_lines(model: Any, choices: DroopChoices, design: Array) -> list[Value]:
    """What a design makes of `top` and `chosen`."""
    position, steps = np.cumsum(choices.used) - 1, np.round(design[GAINS] * choices.n_gains)
    state = [Value(x, design[TOPS, kind, position[k]]) for (kind, k), x in model.top.items()]
    return state + [Value(x, int(steps[kind, position[k]] == j)) for (kind, k, j), x in model.chosen.items()]


def _start_from(model: Any, best: BestDroopDesign, design: Array) -> None:
    """Give the integer variables the values of a design."""
    state, output = _of_lines(model, best.choices, design), unit_output(best.solve(design))
    at_max = output >= best.grid.most
    for flags, variable in ((at_max, model.at_max), (~at_max & (output <= best.grid.least), model.at_min)):
        state += [Value(x, flags[s, kind, k]) for (kind, s, k), x in variable.items()]
    for x, value, _ in state:
        if x.is_integer() and not x.fixed:  # or what the user has fixed would change
            x.set_value(int(value), skip_validation=True)


def _obeys(model: Any, rules: Rules | None, best: BestDroopDesign, design: Array) -> bool:
    """Whether the user's constraints hold in the power flow of a design."""
    if rules is None:
        return True
    grid, solution = best.grid, best.solve(design)
    state = dispatch_state(model, grid.network, unit_output(solution), solution["res_bus", "vm_pu"])
    in_band = (solution["res_droop_ac", "f_hz"] - grid.band_hz[0]) / np.ptp(grid.band_hz)
    state += [Value(model.frequency[s, int(grid.island[s, k])], in_band[s, k]) for s, k in model.running]
    return bool(solution.converged.all()) and rules.admit(state + _of_lines(model, best.choices, design))


def _solved_design(model: Any, choices: DroopChoices) -> Array:
    gain, top = np.reshape(
        [pyo.value(x[at]) for x in (model.gain, model.top) for at in model.lines], (2, 2, -1)
    )
    return choices.designs(choices.on_steps(gain), top)
