"""What a design or a dispatch promises in the power flow of the user's net."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_dcdroop.extend import TOLERANCE, Array, Claim, Figure, Inputs, Limit, Solution
from pp_dcdroop.extend import limits as limits_in
from pp_dcdroop.optimization.droop_design._exact_dispatch import Replay, holding
from pp_dcdroop.optimization.droop_design._island import (
    GRID_TABLES,
    NO_COST,
    P_LIMITS,
    Q_LIMITS,
    Island,
    with_settings,
)


def design_claim(island: Island, band: tuple[float, float]) -> Claim:
    """The limits of the grid, the cost, and the frequency band."""

    def frequency(inputs: Inputs) -> list[Limit]:
        on = inputs["droop_ac"]["in_service"] & _own_buses(island)[inputs["droop_ac"]["bus"]]
        sides = zip(("min_f_hz", "max_f_hz"), band, strict=True)
        return [Limit("droop_ac", column, "f_hz", np.where(on, f_hz, np.nan)) for column, f_hz in sides]

    return _claim(island, frequency)


def dispatch_claim(island: Island, found: Replay) -> Claim:
    """The limits of the grid and the units, and the cost, on droop lines through each scenario's dispatch."""
    slack_mw = TOLERANCE * island.network.peak_mw

    def ranges(inputs: Inputs) -> list[Limit]:
        return [
            limit._replace(values=limit.values + (slack_mw if limit.column.startswith("max") else -slack_mw))
            for limit in limits_in(inputs, ("droop_ac",))
        ]

    def operation(inputs: Inputs, rows: slice) -> Inputs:
        units, clipped = inputs["droop_ac"], found.clipped[rows, None]
        given = {column: units[column] for column in (*P_LIMITS, *Q_LIMITS)}
        given["min_p_mw"] = np.nan_to_num(given["min_p_mw"])
        settings = {column: np.where(clipped, values, np.nan) for column, values in given.items()}
        return with_settings(inputs, holding(island, found.output[rows], found.vm[rows], True) | settings)

    return replace(_claim(island, ranges), operation=operation, tolerance=TOLERANCE)


def _own_buses(island: Island) -> Array:
    return np.asarray(island.live.any(axis=0))


def _claim(island: Island, more: Callable[[Inputs], list[Limit]]) -> Claim:
    def cost(solution: Solution) -> Array:
        p_mw = solution["res_droop_ac", "p_mw"]
        on = solution.inputs["droop_ac"]["in_service"] & (solution["res_droop_ac", "vm_pu"] > 0)
        parts = (np.where(on[:, k], each(p_mw[:, k]), 0.0) for k, each in enumerate(island.costs) if each)
        return sum(parts, np.zeros(len(p_mw)))

    zero = NO_COST * island.cost_scale * island.weights.sum()
    return Claim(
        supplied={"bus": island.live},
        limits=lambda inputs: limits_in(inputs, GRID_TABLES, _own_buses(island)) + more(inputs),
        figures={"objective": Figure(cost, island.weights, zero)},
    )
