"""The mixed-integer conic model of droop design (Jabr, 2022). Importing this loads Pyomo.

It is central dispatch with every unit tied to one pair of droop lines in all scenarios. Lines are written
in shares: a unit's output as a share `x` of its range, and the frequency or voltage as a share `y` of
its band. On the line, `y = top - gain * x`.

The paper makes the Q law convex by writing it in the squared voltage, which is another law. Here it is
the linear one, in a voltage `v` that lies between the root of `u` and its chord. So every design that holds
the limits in the exact power flow is a solution, and the model's bound is valid.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.extend import Array, Solution
from pp_dcdroop.extend.algebraic import Value, settled_state
from pp_dcdroop.optimization.droop_design._island import Island, unit_output
from pp_dcdroop.optimization.droop_design._judge import GAIN, TOP, Space
from pp_dcdroop.optimization.droop_design._model import dispatch_model, output_state, unit_nodes


def design_model(island: Island, space: Space, exact: bool = False, margin: float = 0.0) -> tuple[Any, float]:
    """The model, and the cost for which 1 of its objective stands.

    With `exact` it has the nonconvex power flow equations. `margin` tightens voltage and loading limits.
    """
    network = island.network
    if margin:
        low, high = network.min_vm * (1 + margin), network.max_vm * (1 - margin)
        network = replace(network, min_vm=low, max_vm=high, rating=network.rating * (1 + margin) ** 2)
    rows = np.arange(len(island.labels))
    model, unit = dispatch_model(island, network, rows, island.weights, magnitudes=True, exact=exact)
    add_lines(model, space)
    add_settings(model, island, space)
    add_frequency(model, island)
    add_saturation(model)
    add_droop_laws(model, island, space)
    return model, unit


def add_lines(model: Any, space: Space) -> None:
    """`chosen[kind, unit, step]`, one step for each line, and its `top`, which keeps it `in_band`."""
    model.lines = pyo.Set(
        initialize=[(kind, k) for kind in range(2) for k in np.flatnonzero(space.used).tolist()]
    )
    model.steps = pyo.RangeSet(space.n_gains)
    model.chosen = pyo.Var(model.lines, model.steps, domain=pyo.Binary)
    model.top = pyo.Var(model.lines, bounds=(1 / space.n_gains if space.free else 1, 1))
    model.gain = pyo.Expression(
        model.lines, rule=lambda m, *line: sum(j / space.n_gains * m.chosen[(*line, j)] for j in m.steps)
    )
    model.one_step = pyo.Constraint(
        model.lines, rule=lambda m, *line: sum(m.chosen[(*line, j)] for j in m.steps) == 1
    )
    model.in_band = pyo.Constraint(model.lines, rule=lambda m, *line: m.gain[line] <= m.top[line])


def add_settings(model: Any, island: Island, space: Space) -> None:
    """For the user's constraints: the four designed columns, by `droop_ac` index."""
    bands, labels = space.bands, island.index.tolist()
    for kind, names in enumerate((("f_set_hz", "droop_hz_per_mw"), ("vm_set_pu", "droop_pu_per_mvar"))):
        low, width, span = (
            bands.low[kind].tolist(),
            (bands.high - bands.low)[kind].tolist(),
            bands.span[kind].tolist(),
        )
        units = np.flatnonzero(space.used).tolist()
        levels = {labels[k]: low[k] + width[k] * model.top[kind, k] for k in units}
        gains = {labels[k]: width[k] / span[k] * model.gain[kind, k] for k in units}
        for name, values in zip(names, (levels, gains), strict=True):
            model.add_component(name, pyo.Expression(list(values), initialize=values))


def add_frequency(model: Any, island: Island) -> None:
    """`frequency[scenario, island]`, as a share of its band."""
    model.frequency = pyo.Var(sorted({(s, int(island.part[s, k])) for s, k in model.running}), bounds=(0, 1))


def add_saturation(model: Any) -> None:
    """`at_min` and `at_max`, and how far the frequency or voltage lies `above` or `below` the line there."""
    each = model.output.index_set()
    model.at_min, model.at_max = (pyo.Var(each, domain=pyo.Binary) for _ in range(2))
    model.above, model.below = (pyo.Var(each, bounds=(0, None)) for _ in range(2))
    model.one_state = pyo.Constraint(each, rule=lambda m, *at: m.at_min[at] + m.at_max[at] <= 1)


def add_droop_laws(model: Any, island: Island, space: Space) -> None:
    """`droop_law`. The product of gain and output is a sum of `part`s, all but the chosen step's zero."""
    bands, network, node, n = space.bands, island.network, unit_nodes(island), space.n_gains
    least, most = ((side - bands.start) / np.where(space.used, bands.span, 1) for side in island.unit_limits)
    model.part = pyo.Var(model.output.index_set(), model.steps)
    model.droop_law = law = pyo.ConstraintList()
    for at in model.output:
        kind, s, k = at
        a, b = float(least[s, kind, k]), float(most[s, kind, k])
        x = (network.base_mw * model.output[at] - float(bands.start[kind, k])) / float(bands.span[kind, k])
        if kind == 0:
            y, y_low, y_high = model.frequency[s, int(island.part[s, k])], 0.0, 1.0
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
        lowest = min(1 - a, (1 - a) / n if space.free else 1 - a / n)
        law.add(model.above[at] <= max(y_high - lowest, 0) * model.at_min[at])
        law.add(model.below[at] <= max(1 - min(b, b / n) - y_low, 0) * model.at_max[at])
        law.add(x <= b - (b - a) * model.at_min[at])
        law.add(x >= a + (b - a) * model.at_max[at])


def set_start(model: Any, island: Island, space: Space, design: Array, output: Array) -> None:
    """Give the integer variables the values of a design, whose power flow has this `output`."""
    position = np.cumsum(space.used) - 1

    def suggest(variable: Any, value: bool) -> None:
        if not variable.fixed:  # or what the user has fixed would change
            variable.set_value(int(value), skip_validation=True)

    for (kind, k, j), variable in model.chosen.items():
        suggest(variable, round(design[GAIN, kind, position[k]] * space.n_gains) == j)
    low, high = island.unit_limits
    for kind, s, k in model.output:
        at_max = bool(output[s, kind, k] >= high[s, kind, k])
        suggest(model.at_max[kind, s, k], at_max)
        suggest(model.at_min[kind, s, k], not at_max and output[s, kind, k] <= low[s, kind, k])


def design_state(model: Any, island: Island, space: Space, design: Array, solution: Solution) -> list[Value]:
    """The model's variables for a design with this power flow."""
    position, network = np.cumsum(space.used) - 1, island.network
    state = output_state(model, network, unit_output(solution))
    state += settled_state(model, network, solution["res_bus", "vm_pu"])
    state += [Value(x, design[TOP, kind, position[k]]) for (kind, k), x in model.top.items()]
    steps = np.round(design[GAIN] * space.n_gains)
    state += [Value(x, int(steps[kind, position[k]] == j)) for (kind, k, j), x in model.chosen.items()]
    low, high = space.bands.low[0, 0], space.bands.high[0, 0]
    share = (solution["res_droop_ac", "f_hz"] - low) / (high - low)
    return state + [Value(model.frequency[s, int(island.part[s, k])], share[s, k]) for s, k in model.running]


def solved_design(model: Any, space: Space) -> Array:
    gain, top = (
        np.reshape([pyo.value(x[line]) for line in model.lines], (2, -1)) for x in (model.gain, model.top)
    )
    return space.designs(space.on_steps(gain), top)
