"""What an allocation promises in the power flow of the user's net."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_dcdroop.extend import ACCURACY, Array, Claim, Figure, Inputs, Solution
from pp_dcdroop.extend import limits as limits_in
from pp_dcdroop.optimization.allocation._island import loaded_buses
from pp_dcdroop.optimization.allocation._result import AllocationResult


def pair_differences(volts: Array) -> Array:
    """By scenario: the mismatch of units at these voltages."""
    return np.abs(volts[:, :, None] - volts[:, None]).sum(axis=(1, 2)) / 2


def limits_claim(states: Inputs, inside: Array) -> Claim:
    """Every load of the grid is supplied, and its buses, lines and units hold their limits."""
    return Claim(
        supplied={"bus_dc": loaded_buses(states) & inside},
        limits=lambda inputs: limits_in(inputs, ("bus_dc", "line_dc", "droop_dc"), inside),
    )


def claims(result: AllocationResult, limits: Claim, kv: float, reserve: float) -> list[Claim]:
    """The limits with the result's figures, and again with the reserve. The new units are the last rows."""
    n, weights = len(result.units), result.scenarios["weight"].to_numpy()

    def mismatch_v(solution: Solution) -> Array:
        return pair_differences(1e3 * kv * solution["res_droop_dc", "vm_pu"][:, -n:])

    def total_i_ka(solution: Solution) -> Array:
        return np.full(len(solution.converged), solution.inputs["droop_dc"]["max_i_ka"][0, -n:].sum())

    def with_reserve(inputs: Inputs, _: slice) -> Inputs:
        loads = inputs["load_dc"]
        factor = np.where(inputs["bus_dc"].index[loads["bus_dc"]].isin(result.vm_pu.columns), 1 + reserve, 1)
        return inputs.replace({("load_dc", "scaling"): loads["scaling"] * factor})

    mismatch = Figure(mismatch_v, weights, n * n * ACCURACY * 1e3 * kv * weights.sum())
    objective = Figure(total_i_ka, weights, 0.0) if result.method == "exact" else mismatch
    found = [replace(limits, figures={"objective": objective, "mismatch_v": mismatch})]
    return found + [replace(limits, operation=with_reserve)] * bool(reserve)
