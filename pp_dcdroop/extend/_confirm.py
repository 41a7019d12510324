"""The last step of every routine: replay its design as the user would, and only then hand it over.

The design is written to a copy of the user's net by the code that `apply` uses. That net and the user's
scenarios are read afresh, so nothing that the routine has misread can vouch for itself.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from pp_dcdroop._types import Array, Net, ScenarioFrames
from pp_dcdroop.errors import SolverFailed
from pp_dcdroop.extend._replay import TOLERANCE, breaches, describe
from pp_dcdroop.extend._result import OptimizationResult
from pp_dcdroop.extend._run import Run
from pp_dcdroop.model import Limit, read_scenarios, with_voltage_limits
from pp_dcdroop.powerflow import PowerFlow, Solution
from pp_dcdroop.tables import Inputs

R = TypeVar("R", bound=OptimizationResult)

_AGREEMENT = 1e-6
"""How far, relatively, a figure of the result may be from that of the replay."""
_CELLS_AT_ONCE = 2**20


class Figure(NamedTuple):
    """A weighted sum over the scenarios that a result reports."""

    measure: Callable[[Solution], Array]
    """Its value in each scenario."""
    weights: Array
    zero: float
    """The absolute difference that counts as none."""


@dataclass(frozen=True, kw_only=True)
class Claim:
    """What a routine says of its design in the power flow of each scenario."""

    bus_table: str
    voltage_limits: tuple[float | None, float | None]
    """The keywords that stand in for the buses' own limits."""
    supplied: Array
    """By scenario and bus: where there must be a voltage."""
    limits: Callable[[Inputs], list[Limit]]
    """Picks the limits that hold."""
    tolerance: float = TOLERANCE
    figures: Mapping[str, Figure] = field(default_factory=dict)
    """By the name of the result's field."""
    operation: Callable[[Inputs, slice], Inputs] | None = None
    """Changes the inputs of some scenarios, where the design is run differently from how it is written."""


def deliver(run: Run, result: R, net: Net, scenarios: ScenarioFrames | None, *claims: Claim) -> R:
    """The result, written to the net if that was asked for. Raises `SolverFailed` if a claim is false."""
    for claim in claims:
        if fault := refutation(result, net, scenarios, claim):
            raise SolverFailed(
                f"the design that {run.routine} found does not stand up on the net itself, and is "
                f"withheld: {fault}"
            )
    result = replace(result, runtime_s=run.elapsed_s)
    if run.write:
        result.apply(net)
    return result


def refutation(
    result: OptimizationResult, net: Net, scenarios: ScenarioFrames | None, claim: Claim
) -> str | None:
    """What the power flow of the net with the design says against the claim, if anything."""
    trial = copy.copy(net)
    trial.update({name: net[name].copy() for name in result.edits if name in net})
    result.write(trial)
    flow = PowerFlow(trial)
    cases, buses = read_scenarios(flow.inputs, scenarios), flow.inputs[claim.bus_table].index
    totals = dict.fromkeys(claim.figures, 0.0)
    step = max(1, _CELLS_AT_ONCE // len(buses))
    for rows in (slice(first, first + step) for first in range(0, len(cases), step)):
        part = cases.part(rows)
        inputs = with_voltage_limits(part.over(flow.inputs), claim.bus_table, *claim.voltage_limits)
        solution = flow.solve(claim.operation(inputs, rows) if claim.operation else inputs)
        when = [f" in scenario {label}" * (scenarios is not None) for label in part.labels]
        if not solution.converged.all():
            row = int(solution.converged.argmin())
            return f"there is no operating point{when[row]} ({solution.error(row)})"
        if (dark := claim.supplied[rows] & np.isnan(solution["res_" + claim.bus_table, "vm_pu"])).any():
            row, bus = np.argwhere(dark)[0]
            return f"{claim.bus_table} {buses[bus]} is without supply{when[row]}"
        # This power flow and the routine's may differ by their accuracy.
        if broken := breaches(solution, claim.limits(inputs), claim.tolerance + TOLERANCE):
            return describe(broken, part.labels)
        for name, figure in claim.figures.items():
            totals[name] += float(figure.measure(solution) @ figure.weights[rows])
    for name, total in totals.items():
        reported = getattr(result, name)
        if not abs(total - reported) <= _AGREEMENT * abs(total) + claim.figures[name].zero:
            return f"its {name} is {total:.8g} there, not {reported:.8g}"
    return None
