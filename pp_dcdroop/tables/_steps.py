"""pandapower's tables of values by step, for tap changers and shunts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Net

Miss = tuple[Array, bool, str]
"""Where a look-up fails, whether the step is to blame and not the id, and the message."""


def step_table(net: Net, name: str) -> pd.DataFrame:
    """A copy of the table in numbers, NaN for what is none; empty if the net lacks it."""
    table = net.get(name)
    if not isinstance(table, pd.DataFrame) or not len(table):
        return pd.DataFrame()
    return table.apply(pd.to_numeric, errors="coerce").astype(float)


def look_up(
    table: pd.DataFrame, name: str, ids: Array, steps: Array, columns: Sequence[str]
) -> tuple[Array, list[Miss]]:
    """The values of each column at these ids and steps, NaN where there are none, and why there are none."""
    ids, steps = np.broadcast_arrays(ids, steps)
    rows = table.reindex(columns=["id_characteristic", "step", *columns]).drop_duplicates().to_numpy(float)
    rows = rows[np.isin(rows[:, 0], ids) & np.isin(rows[:, 1], steps)]
    keys = pd.MultiIndex.from_arrays([rows[:, 0], rows[:, 1]])
    once, asked = ~keys.duplicated(), pd.MultiIndex.from_arrays([ids.ravel(), steps.ravel()])
    at = keys[once].get_indexer(asked).reshape(ids.shape)
    values = np.vstack([rows[once, 2:], np.full(len(columns), np.nan)]).T[:, at]
    known = np.isin(ids, table.get("id_characteristic", ()))
    misses = [
        (~known, False, f"is empty, or no id_characteristic of {name}"),
        (known & (at < 0), True, f"has no row in {name}"),
        (asked.isin(keys[~once]).reshape(ids.shape), True, f"has several rows in {name} that differ"),
    ]
    misses += [
        ((at >= 0) & ~np.isfinite(found), True, f"has no {column} in {name}")
        for column, found in zip(columns, values, strict=True)
    ]
    return values, misses
