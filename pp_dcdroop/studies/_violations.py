"""The limits that a power flow breaks."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import frequency_band, number, with_older_spellings
from pp_dcdroop._types import Net
from pp_dcdroop.model import ACCURACY, BUS_TABLES, TOLERANCE, Scope, limits
from pp_dcdroop.studies._rules import unsupplied_mw, warn_without_limits, with_voltage_band
from pp_dcdroop.studies._solved import result_column, solved_inputs
from pp_dcdroop.studies._stale import warn_if_stale

Scope("violations")

_COLUMNS = ["table", "index", "column", "value", "limit", "excess"]


@with_older_spellings
def violations(
    net: Net,
    *,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    min_f_hz: float | None = None,
    max_f_hz: float | None = None,
    unsupplied: bool = True,
    tolerance: float = TOLERANCE,
) -> pd.DataFrame:
    """The limits that the net's last power flow breaks, a row each. It is empty if all hold.

    Bus voltages, the loading of lines and transformers, and the ranges of `source_dc`, `sgen_dc` and
    droop units are checked. The columns are `table`, `index`, `column` (the limit, such as `min_vm_pu`),
    `value`, `limit` and `excess` (how far beyond, in the same unit). There is a warning if the results no
    longer fit the net, or if a voltage level has no limits.

    Args:
        min_vm_pu: In place of the lower limit of every bus; likewise `max_vm_pu`.
        min_f_hz: The lowest frequency allowed at a `droop_ac`; likewise `max_f_hz`.
        unsupplied: Also list each load that nothing supplies, as the `column` `unsupplied_mw`. A unit that
            can only consume is a load.
        tolerance: The share of a limit by which a value may pass it.

    Raises:
        InvalidNet: The net has no converged results for some element.
    """
    tolerance = number("tolerance", tolerance, below=1)
    band = frequency_band(min_f_hz, max_f_hz)
    inputs = with_voltage_band(solved_inputs(net), min_vm_pu, max_vm_pu)
    rows: list[tuple[Any, ...]] = []
    for limit in limits(inputs, band_hz=band):
        table, index = limit.table, inputs[limit.table].index
        values = result_column(net, limit.key, index)
        excess = limit.excess(values)[0]
        for at in np.flatnonzero(limit.broken(values, max(tolerance, ACCURACY))):
            rows.append((table, index[at], limit.column, values[at], limit.values[0, at], excess[at]))
    for buses in BUS_TABLES if unsupplied else ():
        dark = np.isnan(result_column(net, (f"res_{buses}", "vm_pu"), inputs[buses].index))
        for table, (lost,) in unsupplied_mw(inputs, buses, dark[None]).items():
            index = inputs[table].index
            rows += [
                (table, index[at], "unsupplied_mw", lost[at], 0.0, lost[at]) for at in np.flatnonzero(lost)
            ]
    warn_without_limits(inputs)
    warn_if_stale(net)
    return pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[3:], float))
