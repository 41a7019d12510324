"""The limits that a solved state must hold, as bounds on result columns."""

from __future__ import annotations

from numbers import Real
from typing import NamedTuple

import numpy as np

from pp_dcdroop._types import Array, Key
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model._check import rule_problems
from pp_dcdroop.tables import SCHEMA, Inputs, doubt_column


class Limit(NamedTuple):
    """The input column `column` of `table` bounds the column `result` of its results."""

    table: str
    column: str
    result: str
    values: Array
    """By scenario (or one row for all) and element; NaN for no limit."""

    @property
    def key(self) -> Key:
        return f"res_{self.table}", self.result

    def excess(self, result: Array) -> Array:
        """How far each result lies beyond the limit: negative within it, NaN where either is NaN."""
        return self.values - result if self.column.startswith("min_") else result - self.values


def limits(inputs: Inputs) -> list[Limit]:
    """Every limit that some element in service has: voltages, loadings, and the ranges of units."""
    found = []
    for name, schema in SCHEMA.items():
        table = inputs[name]
        for column in (c.name for c in schema.columns if c.limit and len(table)):
            # A line's max_i_ka is its rating, which counts through its loading.
            is_rating = column == "max_i_ka" and "max_loading_percent" in schema.by_name
            if column[4:] in schema.results and not is_rating:
                values = np.where(table["in_service"] & np.isfinite(table[column]), table[column], np.nan)
                if not np.isnan(values).all():
                    found.append(Limit(name, column, column[4:], values))
    return found


def with_voltage_limits(
    inputs: Inputs, table: str, min_vm_pu: float | None, max_vm_pu: float | None
) -> Inputs:
    """The inputs with a routine's keywords in place of the limits of `bus_dc` or `bus`."""
    changed: dict[Key, Array] = {}
    for column, value in (("min_vm_pu", min_vm_pu), ("max_vm_pu", max_vm_pu)):
        if value is not None:
            if not isinstance(value, Real) or not 0 <= value < np.inf:
                raise InvalidNet(
                    Problem(table, None, column, f"the keyword must be a voltage in pu, not {value!r}")
                )
            changed[table, column] = np.full(len(inputs[table]), float(value))
            doubt_column(table, inputs[table].index, column, changed[table, column][None])
    inputs = inputs.replace(changed)
    if changed and (problems := rule_problems(inputs, [table])):
        raise InvalidNet(problems)
    return inputs
