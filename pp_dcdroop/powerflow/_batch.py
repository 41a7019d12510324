"""Many power flows of one net."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np

from pp_dcdroop._memory import require_memory
from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop._types import Key, Net, ScenarioFrames
from pp_dcdroop._warn import warn
from pp_dcdroop.devices import DEVICES
from pp_dcdroop.errors import FailedScenariosWarning
from pp_dcdroop.model import Scenarios, Scope, extremes_of, read_scenarios
from pp_dcdroop.powerflow._batch_result import BatchResult, Chunk, result_keys
from pp_dcdroop.powerflow._chunks import run_chunks, split, worker_count
from pp_dcdroop.powerflow._solver import PowerFlow
from pp_dcdroop.tables import Inputs

Scope("run_batch")


def run_batch(
    net: Net,
    scenarios: ScenarioFrames,
    *,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: Progress = None,
    keep: Iterable[Key] | None = None,
    extremes: Iterable[Key] | None = None,
    chunk_size: int | None = None,
    **options: Any,
) -> BatchResult:
    """Solve the net in every scenario. The net is left alone, and a failed scenario stops no other.

    If any fails, there is a `FailedScenariosWarning`.

    Args:
        scenarios: `{(table, column): DataFrame}`, a row a scenario and a column an element index.
        threads: How many threads work here; by default one per core. With an `executor`, how many
            workers to keep busy.
        executor: Any `concurrent.futures` executor to run the chunks on, such as Dask's
            `client.get_executor()`.
        progress: True or False to show or hide the bar, which by default appears on long runs; or a
            function that takes the scenarios done and their total.
        keep: The result columns to keep for every scenario, such as `[("res_bus_dc", "vm_pu")]`.
        extremes: The result columns of which to keep each element's lowest and highest value.
            With neither `keep` nor `extremes`, every column can be asked for afterwards.
        chunk_size: Scenarios per chunk.
        **options: As for `runpp_droop`.

    Raises:
        InvalidNet: The net or the scenarios have faults.
        ResultTooLarge: The results would not fit in memory.
    """
    flow = PowerFlow(net, **options)
    checked = read_scenarios(flow.inputs, scenarios)
    whole = keep is None and extremes is None
    kept, bounded = (result_keys(flow.inputs, keys) for keys in (keep, extremes))
    require_memory(len(checked) * _cells_kept(flow.inputs, checked, whole, kept))

    workers = worker_count(threads, executor)
    slices = split(flow.inputs, len(checked), workers, chunk_size, far=executor is not None)
    jobs = ((flow, checked.part(rows), whole, kept, bounded) for rows in slices)
    result = BatchResult(flow, checked.labels, None if whole else kept)
    with (
        ProgressBar(progress, len(checked), "Power flows", "scenarios") as bar,
        closing(run_chunks(_solve_chunk, jobs, min(workers, len(slices)), executor)) as chunks,
    ):
        for rows, chunk in zip(slices, chunks, strict=True):
            result._add(rows, chunk)
            bar.advance(rows.stop - rows.start)
    if len(failed := checked.labels[~result.converged.to_numpy()]):
        warn(
            f"{len(failed)} of {len(checked)} scenarios failed to find an operating point, the first being "
            f"{failed[0]}. Their results are NaN, which sum() and mean() skip: see the result's "
            "converged and reasons",
            FailedScenariosWarning,
        )
    return result


def _cells_kept(inputs: Inputs, scenarios: Scenarios, whole: bool, kept: list[Key]) -> int:
    """About how many numbers each scenario leaves behind."""
    if not whole:
        return sum(len(inputs[table.removeprefix("res_")]) for table, _ in kept)
    units = sum(len(inputs[name]) for name, device in DEVICES.items() if device.law)
    state = len(inputs["bus_dc"]) + 2 * len(inputs["bus"]) + 2 * units
    return 2 * state + 2 * sum(len(inputs[table]) for table, _ in scenarios.changes)


def _solve_chunk(
    flow: PowerFlow, scenarios: Scenarios, whole: bool, kept: list[Key], bounded: list[Key]
) -> Chunk:
    if whole:
        # Columns worked out later must not change when the user edits the frames in the meantime.
        scenarios = scenarios.part(slice(None), copy=True)
    solution = flow.solve(scenarios.over(flow.inputs))
    if whole:
        return Chunk(solution.converged, solution, {}, {}, {})
    return Chunk(
        solution.converged,
        None,
        {key: solution[key] for key in kept},
        {key: extremes_of(solution[key]) for key in bounded},
        {row: solution.error(row) for row in np.flatnonzero(~solution.converged).tolist()},
    )
