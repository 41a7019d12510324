"""The limits that the scenarios of a batch, or the steps of a run, break."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Key
from pp_dcdroop._warn import quiet
from pp_dcdroop.errors import InvalidNet
from pp_dcdroop.model import Limit, Tallies, add_tallies, limits, tally
from pp_dcdroop.powerflow import BatchResult, batch_contents, tally_unsupplied
from pp_dcdroop.studies._rules import warn_without_limits, with_voltage_band
from pp_dcdroop.tables import Inputs

COLUMNS = ["table", "index", "column", "value", "limit", "excess"]
_SCENARIOS = ("worst", "first", "last")


def batch_violations(
    result: BatchResult,
    band_pu: tuple[float | None, float | None],
    band_hz: tuple[float, float],
    unsupplied: bool,
    tolerance: float,
) -> pd.DataFrame:
    batch, converged = batch_contents(result), result.converged

    def hours(rows: slice) -> Array | None:
        return None if batch.hours is None else batch.hours[rows]

    def held(inputs: Inputs) -> list[Limit]:
        with quiet():
            return limits(with_voltage_band(inputs, *band_pu), band_hz=band_hz)

    chunks = [(rows, solution.inputs) for rows, solution in batch.solutions] or batch.limits
    varied = [
        (t, c)
        for t in ("bus", "bus_dc")
        for c in ("min_vm_pu", "max_vm_pu")
        if chunks[0][1][t][c] is not batch.inputs[t][c]
    ]
    warn_without_limits(with_voltage_band(batch.inputs, *band_pu), varied)
    if not batch.whole:
        _require_kept(result, [limit.key for _, inputs in chunks for limit in held(inputs)])
    broken: Tallies = {}
    lost: Tallies = dict(batch.unsupplied) if unsupplied else {}
    for k, (rows, inputs) in enumerate(chunks):
        solution = batch.solutions[k][1].fresh() if batch.whole else None
        for limit in held(inputs):
            values = result[limit.key].to_numpy(float)[rows] if solution is None else solution[limit.key]
            if (beyond := limit.broken(values, tolerance)).any():
                found = tally(beyond, values, limit.values, rows.start, hours(rows))
                add_tallies(broken, {(limit.table, limit.column): found})
        if solution is not None and unsupplied:
            add_tallies(lost, tally_unsupplied(solution, rows.start, hours(rows)))
    failed = ~converged.to_numpy()[:, None]
    lost["net", "converged"] = tally(failed, np.zeros(1), 1.0, 0, batch.hours)
    columns = [*COLUMNS, "count", "hours", *_SCENARIOS]
    frame = pd.DataFrame(_rows(broken | lost, batch.inputs), columns=columns, dtype=object)
    frame = frame.astype(dict.fromkeys([*COLUMNS[3:], "hours"], float) | {"count": int})
    if not failed.any():
        frame = frame.infer_objects()
    for column in _SCENARIOS:
        frame[column] = converged.index[frame[column].to_numpy(int)]
    return frame.drop(columns="hours") if batch.hours is None else frame


def _require_kept(result: BatchResult, needed: list[Key]) -> None:
    if missing := [key for key in dict.fromkeys(needed) if key not in result.keys()]:  # noqa: SIM118
        raise InvalidNet(
            f"the limits need result columns that were not kept: add {missing} to keep, or leave it out"
        )


def _rows(tallies: Tallies, inputs: Inputs) -> Iterator[tuple[Any, ...]]:
    for (table, column), x in tallies.items():
        for at in np.flatnonzero(x.count):
            figures = (x.value, x.limit, x.excess, x.count, x.hours, x.worst, x.first, x.last)
            yield (
                table,
                None if table == "net" else inputs[table].index[at],
                column,
                *(f[at] for f in figures),
            )
