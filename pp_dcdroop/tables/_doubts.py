"""Values that are allowed, but look like a slip of units. They are used as they stand, with a warning."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import inf
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._arrays import extremes
from pp_dcdroop._types import Array
from pp_dcdroop._warn import warn
from pp_dcdroop.errors import InputWarning, Problem
from pp_dcdroop.tables._columns import Finding
from pp_dcdroop.tables._read import Inputs, Table, takes_part
from pp_dcdroop.tables._schema import SCHEMA


class _Usual(NamedTuple):
    """A positive value at or below `low`, or any above `high`, is doubted."""

    low: float
    high: float
    hint: str

    def doubts(self, values: Array) -> Array:
        return (values > self.high) | ((values > 0) & (values <= self.low))


PER_UNIT = "but is taken as per unit of the bus's vn_kv, not as V, kV or percent"
_VOLTAGE = _Usual(0.45, 2.0, PER_UNIT)
AS_PERCENT = "but is taken as percent, where 100 is the whole"
_PERCENT = _Usual(1.5, inf, AS_PERCENT)
_FACTOR = "but is taken as a factor, where 1 is the whole, not as percent"
_USUAL = {
    **dict.fromkeys(("vm_pu", "vm_set_pu", "vm_from_pu", "vm_to_pu", "vm_full_pu"), _VOLTAGE),
    "vm_zero_pu": _Usual(0.0, 2.0, PER_UNIT),
    "min_vm_pu": _Usual(0.0, 1.5, PER_UNIT),
    "max_vm_pu": _Usual(0.45, 10.0, PER_UNIT),
    **dict.fromkeys(("deadband_pu", "soc_shift_pu"), _Usual(0.0, 0.25, PER_UNIT)),
    **dict.fromkeys(("deadband_hz", "soc_shift_hz"), _Usual(0.0, 5.0, "but is taken as Hz, not as mHz")),
    **dict.fromkeys(
        ("charge_efficiency_percent", "discharge_efficiency_percent", "max_soc_percent"), _PERCENT
    ),
    "vn_kv": _Usual(0.0, 1200.0, "but is taken as kV, not as V"),
    **dict.fromkeys(("efficiency_percent", "max_loading_percent", "loading_percent"), _PERCENT),
    "tap_step_percent": _PERCENT._replace(low=0.05),
    "df": _Usual(0.0, 5.0, _FACTOR),
    "scaling": _Usual(0.0, 20.0, _FACTOR),
    "temperature_degree_celsius": _Usual(0.0, 250.0, "but is taken as degrees Celsius, not as kelvin"),
    "alpha": _Usual(0.0, 0.05, "but is taken as a share per kelvin, such as 0.004, not as percent"),
}
_MOST_KA, _NO_RATING_KA = 12.0, 5000.0
"""No cable or converter carries more than the first. From the second on, a number stands for no limit."""
_ZIP_SHARES = {
    "load_dc": [("const_z_percent", "const_i_percent")],
    "load": [("const_z_p_percent", "const_i_p_percent"), ("const_z_q_percent", "const_i_q_percent")],
}


def doubtful_voltage(values: Array) -> Array:
    return _VOLTAGE.doubts(values)


def warn_of(table: str, index: Sequence | pd.Index, column: str | None, text: str) -> None:
    """One warning for all these rows. `text` speaks of the first."""
    if len(index):
        more = f" (likewise {len(index) - 1} more)" if len(index) > 1 else ""
        warn(Problem(table, index[0], column, text + more), InputWarning)


def doubt_column(table: str, index: pd.Index, column: str, values: Array, on: Array | bool = True) -> None:
    """Warn of the values, by scenario and element, that lie outside what is usual for their column."""
    usual = _USUAL.get(column)
    if usual is not None and (odd := usual.doubts(values)).any():
        _report(table, index, values, (odd & on, column, usual.hint))


def doubt_inputs(inputs: Inputs) -> None:
    """Warn of every doubtful value among the elements that take part."""
    for name, table in inputs.tables.items():
        if not len(table):
            continue
        for finding in _findings(table, inputs):
            if np.count_nonzero(finding[0]):
                odd = finding[0] & takes_part(inputs, name)
                _report(name, table.index, table[finding[1]], (odd, *finding[1:]))


def _report(table: str, index: pd.Index, values: Array, finding: Finding) -> None:
    odd, column, text = finding
    if odd.any():
        rows, elements = np.nonzero(odd)
        value = np.broadcast_to(values, odd.shape)[rows[0], elements[0]]
        warn_of(table, index[pd.unique(elements)], column, f"is {value:g}, {text}")


def _findings(table: Table, inputs: Inputs) -> Iterator[Finding]:
    if table.name == "droop_curve":
        # A curve may well have points far below nominal voltage, but not only such.
        vm, curve = table["vm_pu"], table["curve"]
        yield (vm > 5 * _VOLTAGE.high) | ~np.isin(curve, curve[vm > _VOLTAGE.low]), "vm_pu", PER_UNIT
        return
    for column in (name for name in table.columns if name in _USUAL):
        usual, (least, most) = _USUAL[column], extremes(table[column])
        if not (most <= usual.high and (least > usual.low or most <= 0)):
            yield usual.doubts(table[column]), column, usual.hint
    for column in (name for name in ("f_set_hz", "f_full_hz", "f_zero_hz") if name in table.columns):
        text = f"but is taken as Hz, and net.f_hz is {inputs.f_hz:g}"
        yield np.abs(table[column] / inputs.f_hz - 1) > 0.15, column, text
    for doubt in SCHEMA[table.name].doubts:
        yield from doubt(table, inputs)
    for z, i in _ZIP_SHARES.get(table.name, ()):
        if (both := table[z] + table[i]).any():
            # Small shares that were worked out from a load's parts are no round numbers.
            for column in (z, i):
                is_round = table[column] == np.round(table[column], 2)
                yield (table[column] > 0) & is_round & (both <= 1), column, _PERCENT.hint
    if table.name in ("line", "line_dc", "source_dc", "droop_dc", "droop_ac"):
        yield from _ratings(table, inputs)


def _ratings(table: Table, inputs: Inputs) -> Iterator[Finding]:
    """A rating in A or kW never binds.

    Not doubted are odd numbers, which converters work out from a stand-in for no limit, rows of nines, and
    high voltage, where a line may stand for a whole corridor.
    """
    if table.name.startswith("line") and extremes(table["max_i_ka"])[1] <= _MOST_KA:
        return
    buses = "bus_dc" if table.name.endswith("_dc") else "bus"
    kv = inputs[buses]["vn_kv"][:, table[f"from_{buses}" if table.name.startswith("line") else buses]]
    for column, per_ka, text in (("max_i_ka", 1.0, "kA, not as A"), ("max_p_mw", kv, "MW, not as kW or W")):
        if column in table.columns:
            ka = table[column] / per_ka
            if (odd := (ka > _MOST_KA) & (ka < _NO_RATING_KA) & (kv < 60)).any():
                typed = (table[column] == np.round(table[column], 1)) & ~np.isin(table[column], (99, 999))
                yield odd & typed, column, f"but is taken as {text}"
