"""The limits that a power flow breaks."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import frequency_band, number, with_older_spellings
from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.model import ACCURACY, TOLERANCE, Scope, limits, unsupplied_mw
from pp_dcdroop.powerflow import BatchResult
from pp_dcdroop.studies._batch_violations import COLUMNS, batch_violations
from pp_dcdroop.studies._rules import warn_without_limits, with_voltage_band
from pp_dcdroop.studies._solved import result_column, solved_inputs
from pp_dcdroop.studies._stale import warn_if_stale

Scope("violations")


@with_older_spellings
def violations(
    net: Net | BatchResult,
    *,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    min_f_hz: float | None = None,
    max_f_hz: float | None = None,
    unsupplied: bool = True,
    tolerance: float = TOLERANCE,
) -> pd.DataFrame:
    """The limits that a net's last power flow, a batch or a run breaks, a row each. It is empty if all hold.

    Bus voltages, the loading of lines and transformers, and the ranges of `source_dc`, `sgen_dc` and
    droop units are checked. The columns are `table`, `index`, `column` (the limit, such as `min_vm_pu`),
    `value`, `limit` and `excess` (how far beyond, in the same unit). There is a warning if the results no
    longer fit the net, or if a voltage level has no limits.

    For the result of `run_batch` or `run_profiles` those are the figures of the worst scenario. It is named
    in `worst`, and `count`, `first` and `last` say in how many the limit is broken, and from when to when. A
    run also has their `hours`. Scenarios without an operating point get a row, with the `column` `converged`.

    Args:
        min_vm_pu: In place of the lower limit of every bus; likewise `max_vm_pu`.
        min_f_hz: The lowest frequency allowed at a `droop_ac`; likewise `max_f_hz`.
        unsupplied: Also list each load that is dark or sheds, as the `column` `unsupplied_mw`. A unit that
            can only consume is a load.
        tolerance: The share of a limit by which a value may pass it.

    Raises:
        InvalidNet: The net has no converged results for some element, or the batch has not kept them.
    """
    tolerance = number("tolerance", tolerance, below=1)
    band = frequency_band(min_f_hz, max_f_hz)
    if isinstance(net, BatchResult):
        return batch_violations(net, (min_vm_pu, max_vm_pu), band, unsupplied, max(tolerance, ACCURACY))
    inputs = with_voltage_band(solved_inputs(net), min_vm_pu, max_vm_pu)
    rows: list[tuple[Any, ...]] = []
    for limit in limits(inputs, band_hz=band):
        table, index = limit.table, inputs[limit.table].index
        values = result_column(net, limit.key, index)
        excess = limit.excess(values)[0]
        for at in np.flatnonzero(limit.broken(values, max(tolerance, ACCURACY))):
            rows.append((table, index[at], limit.column, values[at], limit.values[0, at], excess[at]))

    def results(key: Key) -> Array:
        return result_column(net, key, inputs[key[0].removeprefix("res_")].index)[None]

    for table, (lost,) in unsupplied_mw(inputs, results, tolerance)[0].items() if unsupplied else ():
        index = inputs[table].index
        rows += [(table, index[at], "unsupplied_mw", lost[at], 0.0, lost[at]) for at in np.flatnonzero(lost)]
    warn_without_limits(inputs)
    warn_if_stale(net)
    return pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[3:], float))
