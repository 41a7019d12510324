"""A net through time, with its batteries' charge carried from step to step."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from contextlib import closing
from typing import Any

from numpy.typing import ArrayLike

from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop._types import Key, Net, ScenarioFrames
from pp_dcdroop._warn import warn
from pp_dcdroop.errors import FailedScenariosWarning
from pp_dcdroop.model import Scenarios, Scope, read_steps
from pp_dcdroop.powerflow._batch_result import Keeping
from pp_dcdroop.powerflow._carry import Charge, carry, stores_of
from pp_dcdroop.powerflow._chunks import run_chunks, split, worker_count
from pp_dcdroop.powerflow._profile_result import ProfileResult
from pp_dcdroop.powerflow._solver import PowerFlow, Solution
from pp_dcdroop.powerflow._swing import warn_of_swings
from pp_dcdroop.tables import read_options

Scope("run_profiles")

_TOLERANCE_MVA = 1e-16
"""Errors add up over the steps, so each is solved to rounding."""


class ProfileRun:
    """A net and its profiles, checked."""

    def __init__(self, net: Net, profiles: ScenarioFrames, hours: Any, options: dict[str, Any]) -> None:
        tolerance_mva = min(read_options(net, options).tolerance_mva, _TOLERANCE_MVA)
        self.flow = flow = PowerFlow(net, **{**options, "tolerance_mva": tolerance_mva})
        self.steps, self.hours = read_steps(net, flow.inputs, profiles, hours)
        self.start: Charge = {table: x.soc for table, x in stores_of(flow.circuit).items()}
        if self.start:
            warn_of_swings(flow.circuit, self.steps, self.hours.max())

    def solutions(
        self, slices: list[slice], copy: bool = False, workers: int = 1
    ) -> Generator[Solution, None, None]:
        """Those of these chunks of steps, in which islands without an operating point are dark."""
        charge = self.start
        if not charge:
            jobs = ((self.flow, self.steps.part(rows, copy)) for rows in slices)
            yield from run_chunks(_solve_alone, jobs, min(workers, len(slices)), None)
            return
        for rows in slices:
            inputs = self.steps.part(rows, copy).over(self.flow.inputs)
            solution, charge = carry(self.flow, inputs, self.hours[rows], charge)
            yield solution


def _solve_alone(flow: PowerFlow, steps: Scenarios) -> Solution:
    return flow.solve(steps.over(flow.inputs)).darkened()


def run_profiles(
    net: Net,
    profiles: ScenarioFrames,
    *,
    hours: float | ArrayLike | None = None,
    progress: Progress = None,
    keep: Iterable[Key] | None = None,
    extremes: Iterable[Key] | None = None,
    threads: int | None = None,
    chunk_size: int | None = None,
    **options: Any,
) -> ProfileResult:
    """Solve the rows of the profiles in order, and carry each battery's charge along. The net is left alone.

    An island without an operating point is dark for that step: its load is unserved, its stores rest, and
    the run goes on, with a `FailedScenariosWarning` at its end.

    Args:
        profiles: As the scenarios of `run_batch`. They may switch elements by `in_service`, and may hold
            tariffs, which change no power flow.
        hours: The length of a step, or of each. By default it is the spacing of a time index, and the last
            step is as long as the one before.
        progress: As for `run_batch`, and so are `keep`, `extremes` and `chunk_size`.
        threads: How many work on a net without batteries. With them, each step waits for the one before.
        **options: As for `runpp_droop`.

    Raises:
        InvalidNet: The net, the profiles or their times have faults.
        ResultTooLarge: The results would not fit in memory.
    """
    run = ProfileRun(net, profiles, hours, options)
    inputs, labels, workers = run.flow.inputs, run.steps.labels, worker_count(threads, None)
    keeping = Keeping.of(inputs, run.steps, keep, extremes)
    slices = split(inputs, len(labels), 1 if run.start else workers, chunk_size)
    result = ProfileResult(net, run.flow, labels, keeping, run.hours)
    with (
        ProgressBar(progress, len(labels), "Steps", "steps") as bar,
        closing(run.solutions(slices, keeping.whole, workers)) as solutions,
    ):
        for rows, solution in zip(slices, solutions, strict=True):
            result._add_steps(rows, solution)
            bar.advance(rows.stop - rows.start)
    if len(failed := labels[~result.converged.to_numpy()]):
        warn(
            f"in {len(failed)} of {len(labels)} steps an island has no operating point, first at "
            f"{failed[0]}. It is dark there, and its load is unserved: see the result's summary and reasons",
            FailedScenariosWarning,
        )
    return result
