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

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Array
from pp_dcdroop.errors import SolverFailed
from pp_dcdroop.extend._result import OptimizationResult
from pp_dcdroop.extend._run import Run
from pp_dcdroop.extend._study import Study, chunks
from pp_dcdroop.model import ACCURACY, Limit, breaches, describe, read_scenarios
from pp_dcdroop.powerflow import PowerFlow, Solution
from pp_dcdroop.tables import Inputs

R = TypeVar("R", bound=OptimizationResult)

_AGREEMENT = 1e-6
"""How far, relatively, a figure of the result may be from that of the replay."""


class Figure(NamedTuple):
    """A weighted sum over the scenarios that a result reports."""

    measure: Callable[[Solution], Array]
    """Its value in each scenario."""
    weights: Array
    zero: float = 0.0
    """The absolute difference that counts as none."""


@dataclass(frozen=True, kw_only=True)
class Claim:
    """What a routine says of its design in the power flow of each scenario."""

    supplied: Mapping[str, Array] | None = None
    """Where there must be a voltage, as in `Study.supplied`, which is the default."""
    limits: Callable[[Inputs], list[Limit]] | None = None
    """Picks the limits that hold; by default `Study.limits`."""
    tolerance: float = ACCURACY
    figures: Mapping[str, Figure] = field(default_factory=dict)
    """By the name of the result's field."""
    operation: Callable[[Inputs, slice], Inputs] | None = None
    """Changes the inputs of some scenarios, where the design is run differently from how it is written."""
    further: Callable[[PowerFlow, Inputs, slice], str | None] | None = None
    """Checks anything else on the net with the design, in some scenarios, and says what is wrong."""


def deliver(run: Run, study: Study, result: R, *claims: Claim) -> R:
    """Replay a result, write it to the net if that was asked for, and return it.

    Without a claim, the design must hold all limits of the study and leave no bus without its supply.

    Raises:
        SolverFailed: A claim is false.
        InvalidNet: The user's `customize` was never called.
    """
    if run.customized and not run._rules_read:
        raise bad_argument("customize", f"{run.routine} has no Pyomo model here to which it could apply")
    for claim in claims or (Claim(),):
        if fault := refutation(study, result, claim):
            raise SolverFailed(
                f"the design that {run.routine} found does not stand up on the net itself, and is "
                f"withheld: {fault}"
            )
    result = replace(result, runtime_s=run.elapsed_s)
    if run.write:
        result.apply(study.net)
    return result


def refutation(study: Study, result: OptimizationResult, claim: Claim) -> str | None:
    """What the power flow of the net with the design says against the claim, if anything."""
    net, scenarios = study.net, study.scenarios
    trial = copy.copy(net)
    trial.update({name: net[name].copy() for name in result.edits if name in net})
    result.write(trial)
    flow = PowerFlow(trial)
    cases, totals = read_scenarios(flow.inputs, scenarios), dict.fromkeys(claim.figures, 0.0)
    for rows in chunks(flow.inputs, len(cases)):
        part = cases.part(rows)
        inputs = study.with_keywords(part.over(flow.inputs))
        solution = flow.solve(claim.operation(inputs, rows) if claim.operation else inputs)
        when = [f" in scenario {label}" * (scenarios is not None) for label in part.labels]
        if not solution.converged.all():
            row = int(solution.converged.argmin())
            return f"there is no operating point{when[row]} ({solution.error(row)})"
        for table, supplied in (study.supplied if claim.supplied is None else claim.supplied).items():
            if (dark := supplied[rows] & np.isnan(solution["res_" + table, "vm_pu"])).any():
                row, bus = np.argwhere(dark)[0]
                return f"{table} {inputs[table].index[bus]} is without supply{when[row]}"
        # This power flow and the routine's may differ by their accuracy.
        if broken := breaches(solution, (claim.limits or study.limits)(inputs), claim.tolerance + ACCURACY):
            return describe(broken, part.labels)
        if claim.further and (fault := claim.further(flow, solution.inputs, rows)):
            return fault
        for name, figure in claim.figures.items():
            totals[name] += float(figure.measure(solution) @ figure.weights[rows])
    for name, total in totals.items():
        reported = getattr(result, name)
        if not abs(total - reported) <= _AGREEMENT * abs(total) + claim.figures[name].zero:
            return f"its {name} is {total:.8g} there, not {reported:.8g}"
    return None
