"""Scenarios in which the loads move together or apart."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_dcdroop._arguments import bad_argument, random_numbers, whole_number
from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.errors import InvalidNet
from pp_dcdroop.model._scenarios import per_scenario
from pp_dcdroop.tables import frame_index

_POWERS = {"load_dc": ("p_dc_mw",), "load": ("p_mw", "q_mvar")}


def scale_loads(net: Net, levels: ArrayLike) -> dict[Key, pd.DataFrame]:
    """One scenario per level, with every DC and AC load (P and Q) at that multiple of its present value.

    A Series of levels gives the scenarios its index.
    """
    labels = levels.index if isinstance(levels, pd.Series) else pd.RangeIndex(np.size(levels))
    factors = per_scenario("levels", np.atleast_1d(levels), labels)[:, None]
    return _scaled(net, labels, dict.fromkeys(_load_tables(net), factors))


def sample_loads(
    net: Net, n: int, low: float, high: float, seed: int | None = None
) -> dict[Key, pd.DataFrame]:
    """`n` scenarios in which each load has its own multiple, uniform from `low` to `high`, for P and Q."""
    n = whole_number("n", n)
    if not -np.inf < low <= high < np.inf:
        raise bad_argument("low", f"low and high must be finite and in order, not {low!r} and {high!r}")
    random = random_numbers(seed)
    factors = {table: random.uniform(low, high, (n, len(net[table]))) for table in _load_tables(net)}
    return _scaled(net, pd.RangeIndex(n), factors)


def _load_tables(net: Net) -> list[str]:
    if tables := [table for table in _POWERS if len(frame_index(net, table))]:
        return tables
    raise InvalidNet("the net has no load or load_dc to vary")


def _scaled(net: Net, labels: pd.Index, factors: dict[str, Array]) -> dict[Key, pd.DataFrame]:
    return {
        (table, column): pd.DataFrame(factor * net[table][column].to_numpy(float), labels, net[table].index)
        for table, factor in factors.items()
        for column in _POWERS[table]
    }
