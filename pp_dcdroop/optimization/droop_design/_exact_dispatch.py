"""Replay a conic dispatch through the exact power flow, and mend it where the two differ."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.optimization.droop_design._island import (
    P_LIMITS,
    Q_LIMITS,
    Island,
    excesses,
    grid_limits,
    unit_output,
)
from pp_dcdroop.optimization.droop_design._local import minimise

if TYPE_CHECKING:
    from pp_dcdroop.optimization.droop_design._central import Central

ACCURACY = 1e-6
"""The relative excess over a limit that the tolerances of a conic solver may leave."""
_STIFFNESS = 0.02
"""The share of frequency and of voltage that a unit gives up for the island's peak power."""


def holding(island: Island, output: Array, vm: Array) -> dict[str, Array]:
    """Droop lines through a dispatch, so that the power flow lands on it and the units share any error."""
    gain = np.full((1, len(island.index)), _STIFFNESS / island.network.peak_mw)
    return {
        "f_set_hz": np.full_like(gain, island.inputs.f_hz),
        "droop_hz_per_mw": gain * island.inputs.f_hz,
        "p_set_mw": output[:, 0],
        "vm_set_pu": np.where(vm > 1e-3, vm, 1.0),
        "droop_pu_per_mvar": gain,
        "q_set_mvar": output[:, 1],
    }


def replayed(island: Island, central: Central, rows: Array) -> tuple[Array, Array, Array]:
    """P and Q, the cost, and whether the limits hold, in each of these scenarios."""
    solution = island.solve(holding(island, central.output[rows], central.vm[rows]), rows)
    output = unit_output(solution)
    worst = excesses(solution, grid_limits(solution.inputs)).max(axis=1, initial=-1)
    return output, island.cost(output[:, 0], rows), solution.converged & (worst <= ACCURACY)


def mend(island: Island, central: Central, s: int) -> None:
    """Move a scenario's dispatch to the nearest local optimum of the exact equations, if there is one."""
    running, size = island.running[s], island.network.peak_mw
    held = grid_limits(island.inputs.take(np.array([s])))
    low, high = (side[s][:, running].ravel() for side in island.unit_limits())
    unlimited = dict.fromkeys((*P_LIMITS, *Q_LIMITS), np.full(len(running), np.nan))

    def solve(x: Array) -> tuple[Array, Array, Array, Array]:
        output, rows = np.repeat(central.output[s][None], len(x), axis=0), np.full(len(x), s)
        vm = central.vm[s] + x[:, -1:] * _STIFFNESS
        output[:, :, running] += size * x[:, :-1].reshape(len(x), 2, -1)
        solution = island.solve(holding(island, output, vm) | unlimited, rows)
        output = unit_output(solution)
        power = output[:, :, running].reshape(len(x), -1)
        beyond = np.fmax(np.hstack([low - power, power - high]) / size, -1.0)
        cost = np.where(solution.converged, island.cost(output[:, 0], rows), np.inf)
        excess = np.hstack([excesses(solution, held), beyond])
        return 100 * cost / island.cost_scale, excess, output, solution["res_droop_ac", "vm_pu"]

    reach = np.full(2 * running.sum() + 1, 10.0)
    x = minimise(lambda x: solve(x)[:2], 0 * reach, -reach, reach, 60, 1e-6)
    cost, excess, output, vm = solve(x[None])
    if np.isfinite(cost[0]) and excess.max() <= ACCURACY:
        central.output[s], central.vm[s] = output[0], vm[0]
