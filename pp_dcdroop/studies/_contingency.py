"""Single outages, each over any number of scenarios."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import closing
from itertools import tee
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import frequency_band, with_older_spellings
from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop._types import Array, Net, ScenarioFrames
from pp_dcdroop._warn import quiet
from pp_dcdroop.devices import DEVICES
from pp_dcdroop.model import Scenarios, Scope, limits, read_scenarios
from pp_dcdroop.powerflow import WIDTH, PowerFlow, run_chunks, split, worker_count
from pp_dcdroop.studies._outages import read_outages
from pp_dcdroop.studies._rules import (
    BRANCHES,
    warn_without_limits,
    with_voltage_band,
)
from pp_dcdroop.studies._worst import EXTREMES, FIGURES, SIGNS, Worst, element_table, worst_of
from pp_dcdroop.tables import Inputs

Scope("run_contingency")

_CELLS_IN_CACHE = 2**19
_LARGEST_CHUNK = 2**20
_SCENARIOS_WORTH_A_SOLVE = 32
"""From so many scenarios on, each outage is solved by itself, so that they share one topology."""
_COLUMNS = (
    *("converged", "min_vm_pu", "max_vm_pu", "max_loading_percent", "unsupplied_mw", "min_f_hz", "max_f_hz"),
    *("max_unit_loading_percent", "n_violations", "n_failed", "secure"),
    *("min_vm_at", "max_vm_at", "max_loading_at", "reason"),
)
_Band = tuple[float | None, float | None]


class _Chunk(NamedTuple):
    first: int
    """The row of its first outage in the result."""
    scenarios: slice
    table: str
    positions: Array


@with_older_spellings
def run_contingency(
    net: Net,
    elements: Any = None,
    scenarios: ScenarioFrames | None = None,
    *,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    min_f_hz: float | None = None,
    max_f_hz: float | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: Progress = None,
    chunk_size: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Take out each element in turn and solve the exact power flow. The net is left alone.

    Args:
        elements: Table names, `(table, index)` pairs, or `{table: indices}`. By default every line,
            transformer, droop unit, converter, `dcline`, source, `ext_grid` and `gen` in service.
        scenarios: As for `run_batch`. Each outage is solved in each scenario.
        min_vm_pu: In place of the lower limit of every bus; likewise `max_vm_pu`.
        min_f_hz: The lowest frequency allowed at a `droop_ac`; likewise `max_f_hz`.
        threads: As for `run_batch`, and so are `executor`, `progress` and `chunk_size`.
        **options: As for `runpp_droop`.

    Returns:
        A row for each outage, indexed by `table` and `index`. `converged` says whether every scenario
        has an operating point; `n_failed` counts those without, and `reason` explains the first.
        An island without one is dark. The worst over the scenarios is in `min_vm_pu`, `max_vm_pu`,
        `max_loading_percent` (of lines and transformers), `max_unit_loading_percent` (of `droop_dc`),
        `unsupplied_mw` (dark or shed), `min_f_hz`, `max_f_hz` and `n_violations`. `min_vm_at`, `max_vm_at`
        and `max_loading_at` name the element. `secure` says that all scenarios converge, supply every load
        and hold every limit.

    Raises:
        InvalidNet: The net, the scenarios or the elements have faults.
    """
    flow = PowerFlow(net, **options)
    checked = read_scenarios(flow.inputs, scenarios)
    runs = read_outages(flow.inputs, checked, elements)
    bands = (min_vm_pu, max_vm_pu), frequency_band(min_f_hz, max_f_hz)
    warn_without_limits(with_voltage_band(flow.inputs, *bands[0]), checked.changes)

    n_outages = sum(len(positions) for _, positions in runs)
    total, workers = n_outages * len(checked), worker_count(threads, executor)
    size = split(flow.inputs, min(total, _LARGEST_CHUNK) or 1, workers, chunk_size)[0].stop
    if executor is None and total <= size:
        workers = 1
    chunks, ahead = tee(_chunks(runs, len(checked), size, _rows_in_cache(flow.inputs)))
    named = scenarios is not None
    jobs = ((flow, checked.part(rows), table, out, bands, named) for _, rows, table, out in ahead)
    worst = Worst.of_nothing(n_outages)
    with (
        ProgressBar(progress, total, "Outages", "power flows") as bar,
        closing(run_chunks(_solve_chunk, jobs, workers, executor)) as results,
    ):
        for (first, rows, _, out), result in zip(chunks, results, strict=True):
            worst.absorb(result, slice(first, first + len(out)))
            bar.advance(len(out) * (rows.stop - rows.start))
    return _table(flow.inputs, runs, worst)


def _rows_in_cache(inputs: Inputs) -> int:
    """So many power flows at a time keep their arrays in the processor's cache."""
    return WIDTH * max(1, _CELLS_IN_CACHE // (WIDTH * max(1, sum(map(len, inputs.tables.values())))))


def _chunks(runs: list[tuple[str, Array]], n: int, size: int, step: int) -> Iterator[_Chunk]:
    """At most `size` power flows each, over at most `step` of the `n` scenarios."""
    step = min(n, size, step)
    first, outages = 0, size // step
    for table, positions in runs:
        for at in range(0, len(positions), outages):
            for start in range(0, n, step):
                yield _Chunk(
                    first + at, slice(start, min(start + step, n)), table, positions[at : at + outages]
                )
        first += len(positions)


def _solve_chunk(
    flow: PowerFlow,
    scenarios: Scenarios,
    table: str,
    positions: Array,
    bands: tuple[_Band, tuple[float, float]],
    name_scenario: bool,
) -> Worst:
    intact, n = scenarios.over(flow.inputs), len(scenarios)
    step = 1 if n >= _SCENARIOS_WORTH_A_SOLVE else max(1, _rows_in_cache(intact) // n)
    worst = Worst.of_nothing(len(positions))
    for first in range(0, len(positions), step):
        out = positions[first : first + step]
        before, after = _take_out(intact, table, out)
        solution = flow.solve(after).darkened()
        # A branch that is out carries nothing, so the limits of the intact net serve, and cost one row.
        limited = before if table in BRANCHES else after
        with quiet():
            held = limits(with_voltage_band(limited, *bands[0]), band_hz=bands[1])
        found = worst_of(solution, held, after if table in DEVICES else before, len(out))
        for outage in np.flatnonzero(found.n_failed).tolist():
            row = int(solution.converged[outage * n : (outage + 1) * n].argmin())
            where = f" (in scenario {scenarios.labels[row]})" if name_scenario else ""
            found.reasons[outage] = f"{solution.error(outage * n + row)}{where}"
        worst.absorb(found, slice(first, first + len(out)))
    return worst


def _take_out(intact: Inputs, table: str, positions: Array) -> tuple[Inputs, Inputs]:
    """The scenarios, once for each outage: as they are, and with that element out."""
    on = intact[table]["in_service"]
    before = intact
    if len(positions) > 1:
        before = intact.take(np.tile(np.arange(intact.n_scenarios), len(positions)))
        on = np.broadcast_to(before[table]["in_service"], (before.n_scenarios, on.shape[1]))
    on = on.copy()
    on[np.arange(len(on)), np.repeat(positions, len(on) // len(positions))] = False
    return before, before.replace({(table, "in_service"): on})


def _table(inputs: Inputs, runs: list[tuple[str, Array]], worst: Worst) -> pd.DataFrame:
    known = worst.scores > -np.inf
    data: dict[str, Any] = dict(zip(FIGURES, np.where(known, worst.scores * SIGNS, np.nan).T, strict=True))
    data["converged"], data["n_failed"] = worst.n_failed == 0, worst.n_failed
    data["secure"] = data["converged"] & (data["unsupplied_mw"] == 0) & (data["n_violations"] == 0)
    for figure in ("min_vm_pu", "max_vm_pu", "max_loading_percent"):
        at, searched = FIGURES.index(figure), [element_table(key) for key in EXTREMES[figure]]
        labels = [inputs[table].index.tolist() for table in searched]
        data[figure.rsplit("_", 1)[0] + "_at"] = [
            f"{searched[k]} {labels[k][position]}" if found else None
            for found, (k, position) in zip(known[:, at], worst.places[:, at].tolist(), strict=True)
        ]
    data["reason"] = np.full(len(known), None)
    data["reason"][list(worst.reasons)] = list(worst.reasons.values())
    tables = [table for table, positions in runs for _ in positions]
    labels = [label for table, positions in runs for label in inputs[table].index[positions]]
    index = pd.MultiIndex.from_arrays([tables, labels], names=["table", "index"])
    return pd.DataFrame({column: data[column] for column in _COLUMNS}, index)
