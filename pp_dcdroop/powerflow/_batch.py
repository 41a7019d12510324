"""Many power flows of one net."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop._types import Key, Net, ScenarioFrames
from pp_dcdroop._warn import warn
from pp_dcdroop.errors import FailedScenariosWarning
from pp_dcdroop.model import Scenarios, Scope, read_scenarios
from pp_dcdroop.powerflow._batch_result import BatchResult, Chunk, Keeping
from pp_dcdroop.powerflow._chunks import run_chunks, split, worker_count
from pp_dcdroop.powerflow._solver import PowerFlow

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
    keeping = Keeping.of(flow.inputs, checked, keep, extremes)
    workers = worker_count(threads, executor)
    slices = split(flow.inputs, len(checked), workers, chunk_size, far=executor is not None)
    jobs = ((flow, checked.part(rows), keeping, rows.start) for rows in slices)
    result = BatchResult(flow, checked.labels, keeping)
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


def _solve_chunk(flow: PowerFlow, scenarios: Scenarios, keeping: Keeping, first_row: int) -> Chunk:
    if keeping.whole:
        # Columns worked out later must not change when the user edits the frames in the meantime.
        scenarios = scenarios.part(slice(None), copy=True)
    return keeping.chunk(flow.solve(scenarios.over(flow.inputs)), first_row)
