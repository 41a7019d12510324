"""Warn of steps so long that `soc_shift` makes batteries overshoot.

A step holds the law of its start. With `G` the MW that a unit's law gives for each pu or Hz, a battery that
is fuller by some share of its capacity gives `G * shift` times that more, which the others in its island
take up by their own `G`. If the step takes out more charge than the surplus was, the next one puts it back.
The lines are left out, so the estimate errs on the side of a warning.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.devices import SOC_SHIFTS
from pp_dcdroop.laws import CAPACITY, DISCHARGING, HIGH, LIMITED, LOW, SHIFT, A, B, tabulate, without_limits
from pp_dcdroop.model import AcGrid, Circuit, Grid, Scenarios
from pp_dcdroop.tables import warn_of


def warn_of_swings(circuit: Circuit, steps: Scenarios, longest_h: float) -> None:
    """The first step is judged, with everything in service that ever is, and the largest shifts."""
    worst = {
        key: (at, np.fmax.reduce(np.asarray(cells, float))[None])
        for key, (at, cells) in steps.changes.items()
        if key[1] in ("in_service", *SOC_SHIFTS.values())
    }
    first = steps.part(slice(1))
    circuit = circuit.over(Scenarios(first.labels, first.changes | worst).over(circuit.inputs))
    for grid in (circuit.dc, circuit.ac):
        for table in grid.stores:
            for swinging, most_h in _longest_steps(grid, table):
                if longest_h > most_h * (1 + 1e-9):
                    text = (
                        f"with steps of {longest_h:g} h, the batteries' charge can overshoot and swing from "
                        f"step to step, which real ones would not: use steps below {_down(most_h):g} h, "
                        "a smaller shift or a softer droop"
                    )
                    warn_of(table, grid.inputs[table].index[swinging], SOC_SHIFTS[grid.buses], text)


def _down(hours: float) -> float:
    """To two digits, and not above."""
    unit = 10 ** (np.floor(np.log10(hours)) - 1)
    return unit * np.floor(hours / unit + 1e-9)


def _longest_steps(grid: Grid, table: str) -> Iterator[tuple[Array, float]]:
    """For each island: which of the table's units shift, and the longest step that does not overshoot."""
    store, units = grid.stores[table].parameters[0].T, grid.units
    rate = np.zeros(len(units))
    rate[units.spans[table]] = np.nan_to_num(store[SHIFT] / (store[CAPACITY] * store[DISCHARGING]))
    if not rate.any():
        return
    gain, island = _gains(grid) * units.on[0] * units.forms_grid, grid.islands[0, units.node]
    holds = grid.sources.on[0] & (grid.generators.is_slack if isinstance(grid, AcGrid) else True)
    for number in np.unique(island[rate * gain > 0]):
        mine, rigid = island == number, number in grid.islands[0, grid.sources.node[holds]]
        g, root = gain[mine], np.sqrt(rate[mine])
        response = np.diag(g) - np.outer(g, g) / (np.inf if rigid else g.sum())
        if (fastest := np.linalg.eigvalsh(root[:, None] * response * root)[-1]) > 0:
            yield (mine & (rate * gain > 0))[units.spans[table]], 1 / fastest


def _gains(grid: Grid) -> Array:
    """By unit: the steepest slope of its power."""
    laws = tabulate(without_limits(grid.units.laws[:1, : len(grid.units)]), grid.units.curves)
    x = laws.pieces.T
    slope = -x[B] if grid.buses == "bus" else -(x[A] + 2 * x[B] * np.clip(1.0, x[LOW], x[HIGH]))
    gains, on = np.zeros(len(grid.units)), laws.first[0] >= 0
    gains[on] = np.maximum.reduceat(np.maximum(slope, 0) * (x[LIMITED] == 0), laws.first[0, on])
    return gains
