"""Replay a conic dispatch through the exact power flow, and mend it where the two differ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import TOLERANCE, Array, Inputs, Key, Limit, Run, limits, minimize_dense, worst_excess
from pp_dcdroop.optimization.droop_design._local import SettingsPoint
from pp_dcdroop.optimization.droop_design._microgrid import RANGES, Microgrid, of_units, unit_output

_STIFFNESS = 0.02
"""The fall of frequency and of voltage, in per unit, if one unit gives the island's peak power."""


class DispatchedMicrogrid(Microgrid):
    """Its units may be let past their ranges, which are then limits to check."""

    def limits(self, inputs: Inputs, buses: Array | None = None) -> list[Limit]:
        peak = np.array(self.network.peak_mw)

        class UnitRange(Limit):
            def size(self, result: Array) -> Array:
                """The units share the error of the whole dispatch, however small their own limits are."""
                return peak

        return super().limits(inputs, buses) + [UnitRange(*limit) for limit in limits(inputs, ["droop_ac"])]


class ExactDispatch(NamedTuple):
    """States of the exact power flow, a row each."""

    output: Array
    """By P or Q, and unit."""
    vm: Array
    clipped: Array
    """Like `output`: whether the unit was held within its range, or only checked against it."""
    bus_vm: Array
    cost: Array
    """inf unless the limits hold."""

    def lines(self, grid: Microgrid, inputs: Inputs, rows: slice = slice(None)) -> dict[Key, Array]:
        """Droop lines that hold the states in these rows."""
        return _lines_through(grid, inputs, self.output[rows], self.vm[rows], self.clipped[rows])


def _lines_through(
    grid: Microgrid, inputs: Inputs, output: Array, vm: Array, clipped: Array
) -> dict[Key, Array]:
    """Droop lines through a dispatch, so that the power flow lands on it and the units share any error."""
    gain = np.full((1, len(grid.index)), _STIFFNESS / grid.network.peak_mw)
    settings = {
        "f_set_hz": np.full_like(gain, inputs.f_hz),
        "droop_hz_per_mw": gain * inputs.f_hz,
        "p_set_mw": output[:, 0],
        "vm_set_pu": np.where(vm > 1e-3, vm, 1.0),
        "droop_pu_per_mvar": gain,
        "q_set_mvar": output[:, 1],
    }
    for kind, column in (pair for side in RANGES for pair in enumerate(side)):
        given = inputs["droop_ac"][column]
        settings[column] = np.where(
            clipped[:, kind], np.nan_to_num(given) if column == "min_p_mw" else given, np.nan
        )
    return of_units(settings)


def exact_dispatch(grid: Microgrid, output: Array, vm: Array, run: Run) -> ExactDispatch:
    """The power flow of each scenario that is nearest to a conic dispatch, and no dearer if that can be."""
    parts = (_replay(part, output[rows], vm[rows], True) for rows, part in grid.parts())
    found = ExactDispatch(*map(np.concatenate, zip(*parts, strict=True)))
    target = grid.cost_at(output[:, 0], grid.running)
    target += run.gap * np.abs(target) + grid.no_cost

    def suffices(s: int, other: ExactDispatch) -> bool:
        if other.cost[0] < found.cost[s]:
            for column, value in zip(found, other, strict=True):
                column[s] = value[0]
        return bool(found.cost[s] <= target[s])

    for s in np.flatnonzero(found.cost > target).tolist():
        if run.expired:
            break
        alone = grid.take([s])
        # With every unit at the same limit of Q, clipped units would leave nothing to hold the voltage.
        # Mending knows nothing of the user's constraints.
        if suffices(s, _replay(alone, output[[s]], vm[[s]], False)) or run.customized:
            continue
        if suffices(s, _mended(alone, output[[s]], vm[[s]], run)):
            continue
        if (own := alone.as_set()) is not None and own.converged[0]:
            start = _replay(alone, unit_output(own), own["res_droop_ac", "vm_pu"], True)
            suffices(s, start)
            suffices(s, _mended(alone, start.output, start.vm, run))
    return found


def _replay(grid: Microgrid, output: Array, vm: Array, clipped: Array | bool) -> ExactDispatch:
    clipped = np.broadcast_to(clipped, output.shape)
    solution = grid.flow.solve(grid.inputs.replace(_lines_through(grid, grid.inputs, output, vm, clipped)))
    cost = np.where(
        worst_excess(solution, grid.limits(grid.inputs)) <= TOLERANCE, grid.cost(solution), np.inf
    )
    vm, bus_vm = (solution[table, "vm_pu"] for table in ("res_droop_ac", "res_bus"))
    return ExactDispatch(unit_output(solution), vm, clipped, bus_vm, cost)


def _mended(grid: Microgrid, output: Array, vm: Array, run: Run) -> ExactDispatch:
    """The local optimum of the exact equations that is nearest to the dispatch of a single scenario."""
    # The variables are the set points of P and Q that have a range, and the level of all voltages.
    fixed = grid.least == grid.most
    moves = np.eye(output.size + 1)[np.append(~fixed, True)]
    by_output = grid.network.peak_mw * moves[:, :-1].reshape(len(moves), 2, -1)
    by_vm = _STIFFNESS * moves[:, -1:] * np.ones_like(vm)
    directions = of_units({"p_set_mw": by_output[:, 0], "q_set_mvar": by_output[:, 1], "vm_set_pu": by_vm})

    def moved(x: Array) -> tuple[Array, Array, Array]:
        return output + np.tensordot(x, by_output, 1), vm + x @ by_vm, fixed

    def point(x: Array) -> SettingsPoint:
        return SettingsPoint(
            [grid], _lines_through(grid, grid.inputs, *moved(x)), directions, grid.cost_scale, run
        )

    grid.weights = np.ones(1)
    found = _replay(
        grid, *moved(minimize_dense(point, np.zeros(len(moves)), -10.0, 10.0, run, tolerance=1e-6))
    )
    within = _replay(grid, found.output, found.vm, True) if found.cost[0] < np.inf else found
    return within if within.cost[0] < np.inf else found
