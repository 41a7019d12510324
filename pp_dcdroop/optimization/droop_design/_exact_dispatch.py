"""Replay a conic dispatch through the exact power flow, and mend it where the two differ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import TOLERANCE, Array, excesses
from pp_dcdroop.optimization.droop_design._island import (
    P_LIMITS,
    Q_LIMITS,
    Island,
    grid_limits,
    has_gains,
    unit_output,
)
from pp_dcdroop.optimization.droop_design._local import minimise

_STIFFNESS = 0.02
"""The share of frequency and of voltage that a unit gives up for the island's peak power."""


class Replay(NamedTuple):
    """States of the exact power flow, a row each."""

    output: Array
    """By P or Q, and unit."""
    vm: Array
    bus_vm: Array
    cost: Array
    """inf without an operating point."""
    excess: Array
    """Over each limit of the grid and of the units."""
    clipped: Array
    """Whether the units were held within their limits, or only checked against them."""

    @property
    def holds(self) -> Array:
        return np.isfinite(self.cost) & (self.excess.max(axis=1) <= TOLERANCE)


def holding(island: Island, output: Array, vm: Array, clipped: bool) -> dict[str, Array]:
    """Droop lines through a dispatch, so that the power flow lands on it and the units share any error."""
    gain = np.full((1, len(island.index)), _STIFFNESS / island.network.peak_mw)
    return {
        "f_set_hz": np.full_like(gain, island.inputs.f_hz),
        "droop_hz_per_mw": gain * island.inputs.f_hz,
        "p_set_mw": output[:, 0],
        "vm_set_pu": np.where(vm > 1e-3, vm, 1.0),
        "droop_pu_per_mvar": gain,
        "q_set_mvar": output[:, 1],
        **({} if clipped else dict.fromkeys((*P_LIMITS, *Q_LIMITS), gain * np.nan)),
    }


def replay(island: Island, output: Array, vm: Array, rows: Array, clipped: bool = True) -> Replay:
    """A dispatch for each of the scenarios `rows`."""
    solution = island.solve(holding(island, output, vm, clipped), rows)
    output, running = unit_output(solution), island.running[rows, None]
    low, high = (side[rows] for side in island.unit_limits)
    beyond = np.where(running, np.hstack([low - output, output - high]) / island.network.peak_mw, -1.0)
    excess = [excesses(solution, grid_limits(solution.inputs)), np.fmax(beyond, -1.0).reshape(len(rows), -1)]
    cost = np.where(solution.converged, island.cost(output[:, 0], rows), np.inf)
    vm = np.array(solution["res_droop_ac", "vm_pu"])
    return Replay(
        output,
        vm,
        np.array(solution["res_bus", "vm_pu"]),
        cost,
        np.hstack(excess),
        np.full(len(rows), clipped),
    )


def as_set(island: Island, s: int) -> Replay | None:
    """One scenario as the net's own droop lines run it, if it has any and an operating point."""
    rows = np.array([s])
    if not has_gains(island.inputs.take(rows)) or not (solution := island.solve({}, rows)).converged[0]:
        return None
    return replay(island, unit_output(solution), solution["res_droop_ac", "vm_pu"], rows)


def mended(island: Island, output: Array, vm: Array, s: int) -> Replay:
    """The local optimum of the exact equations that is nearest to one scenario's dispatch."""
    running = island.running[s]

    def moved(x: Array) -> Replay:
        outputs = np.repeat(output[None], len(x), axis=0)
        outputs[:, :, running] += island.network.peak_mw * x[:, :-1].reshape(len(x), 2, -1)
        return replay(island, outputs, vm + x[:, -1:] * _STIFFNESS, np.full(len(x), s), clipped=False)

    def batch(x: Array, keep: Array | slice) -> tuple[Array, Array]:
        found = moved(x)
        return 100 * found.cost / island.cost_scale, found.excess[:, keep]

    reach = np.full(2 * running.sum() + 1, 10.0)
    found = moved(minimise(batch, 0 * reach, -reach, reach, 60, 1e-6)[None])
    within = replay(island, found.output, found.vm, np.array([s])) if found.holds[0] else found
    return within if within.holds[0] else found
