"""For how long all load is served after an outage, whenever it begins."""

from __future__ import annotations

from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_dcdroop._arguments import bad_argument, number
from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop._types import Array, Net, ScenarioFrames
from pp_dcdroop.model import Scenarios, Scope, may_shed, unsupplied_mw
from pp_dcdroop.powerflow import (
    Charge,
    PowerFlow,
    ProfileRun,
    as_steps,
    charge_after,
    run_chunks,
    split,
    worker_count,
)
from pp_dcdroop.results import Result
from pp_dcdroop.studies._outages import read_outages
from pp_dcdroop.tables import Inputs

Scope("run_autonomy")

_Outage = list[tuple[str, Array]]


@dataclass(repr=False)
class AutonomyResult(Result):
    """For an outage that begins at each step: the `hours` for which all load is served, up to `max_h`.

    `soc_percent` is each battery's charge when it begins, with a column for each `(table, index)`.
    `step_hours` is the length of each step.
    """

    hours: pd.Series
    soc_percent: pd.DataFrame
    step_hours: pd.Series
    max_h: float

    def sheets(self) -> dict[str, pd.DataFrame]:
        """The hours and the batteries' charge, by the start of the outage."""
        charge = self.soc_percent.set_axis([f"{t} {i} soc_percent" for t, i in self.soc_percent], axis=1)
        return {"autonomy": charge.assign(hours=self.hours.to_numpy())[["hours", *charge]]}

    def __repr__(self) -> str:
        hours, reach = self.hours, int((self.hours >= self.max_h).sum())
        return (
            f"<AutonomyResult: at least {hours.min():g} h (from {hours.index[hours.argmin()]}), median "
            f"{hours.median():g} h; {reach} of {len(hours)} starts reach {self.max_h:g} h>"
        )


def run_autonomy(
    net: Net,
    profiles: ScenarioFrames,
    outage: Any,
    *,
    max_h: float = 72,
    hours: float | ArrayLike | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: Progress = None,
    chunk_size: int | None = None,
    **options: Any,
) -> AutonomyResult:
    """For an outage that begins at each step of the profiles: how long all load is served.

    That is the length of the whole steps before the first in which some load is shed or dark. The batteries
    begin as `run_profiles` has them at that step's start, and the profiles wrap around. The net is left
    alone.

    Args:
        profiles: As for `run_profiles`, and so is `hours`.
        outage: The elements that fail together, as a list of `(table, index)`.
        max_h: The longest outage to look at.
        threads: As for `run_batch`, and so are `executor`, `progress` and `chunk_size`.
        **options: As for `runpp_droop`.

    Raises:
        InvalidNet: The net, the profiles, their times or the outage have faults.
    """
    max_h = number("max_h", max_h, positive=True)
    run = ProfileRun(net, profiles, hours, options)
    inputs, labels, n = run.flow.inputs, run.steps.labels, len(run.hours)
    if outage is None:
        raise bad_argument("outage", "is a list of (table, index), not None")
    out, workers = read_outages(inputs, run.steps, outage), worker_count(threads, executor)
    slices, lasts = split(inputs, n, workers, chunk_size, far=executor is not None), np.empty(n)
    ends = np.cumsum(np.tile(run.hours, 2))

    def job(rows: slice) -> tuple[Any, ...]:
        """The starts, with the steps that follow them; all steps if they wrap around to the first start."""
        last = np.searchsorted(ends, ends[rows.stop - 1] + max_h)
        window = np.arange(rows.start, min(last + 1, rows.start + n)) % n
        charge = {table: soc[rows] for table, soc in start.items()}
        return run.flow, run.steps.part(window), run.hours[window], rows.stop - rows.start, charge, out, max_h

    with ProgressBar(progress, n, "Outages", "starts") as bar:
        start = _charge_at_starts(run)
        with closing(run_chunks(_last, map(job, slices), min(workers, len(slices)), executor)) as chunks:
            for rows, found in zip(slices, chunks, strict=True):
                lasts[rows] = found
                bar.advance(len(found))
    has_store = {table: inputs[table].uses("max_e_mwh")[0] for table in start}
    batteries = [(table, index) for table, at in has_store.items() for index in inputs[table].index[at]]
    soc = np.hstack([np.zeros((n, 0)), *(start[table][:, at] for table, at in has_store.items())])
    columns = pd.MultiIndex.from_tuples(batteries, names=["table", "index"])
    return AutonomyResult(
        pd.Series(lasts, labels, name="hours"),
        pd.DataFrame(soc, labels, columns),
        pd.Series(run.hours, labels, name="step_hours"),
        max_h,
    )


def _charge_at_starts(run: ProfileRun) -> Charge:
    chunks = run.solutions(split(run.flow.inputs, len(run.hours), 1)) if run.start else ()
    found = [run.start, *(charge_after(solution, run.start) for solution in chunks)]
    return {table: np.vstack([charge[table] for charge in found])[:-1] for table in run.start}


def _taken_out(inputs: Inputs, outage: _Outage) -> Inputs:
    for table, positions in outage:
        on = inputs[table]["in_service"].copy()
        on[:, positions] = False
        inputs = inputs.replace({(table, "in_service"): on})
    return inputs


def _last(
    flow: PowerFlow,
    steps: Scenarios,
    hours: Array,
    starts: int,
    charge: Charge,
    outage: _Outage,
    max_h: float,
) -> Array:
    """The hours from each of the first steps. The outages that still last take each step as one batch."""
    # The load on a bus that fails is still wanted.
    wanted = _taken_out(steps.over(flow.inputs), [each for each in outage if each[0] != "bus_dc"])
    of_buses = [each for each in outage if each[0] == "bus_dc"]
    lasted, going, step = np.zeros(starts), np.arange(starts), 0
    while len(going):
        rows = (going + step) % len(hours)
        now = as_steps(wanted.take(rows), hours[rows], charge)
        solution = flow.solve(_taken_out(now, of_buses)).darkened()
        holds = np.ones(len(going), bool)
        if may_shed(now) or not solution.is_lit:
            for lost in unsupplied_mw(now, solution.__getitem__)[0].values():
                holds &= ~lost.any(axis=1)
        lasted[going[holds]] += hours[rows[holds]]
        holds &= lasted[going] < max_h * (1 - 1e-12)
        going, step = going[holds], step + 1
        charge = {table: soc[holds] for table, soc in charge_after(solution, charge).items()}
    return np.where(lasted < max_h * (1 - 1e-12), lasted, max_h)
