"""The data files that ship with the package."""

from __future__ import annotations

from importlib.resources import files
from typing import Any

import pandas as pd


def read_data(name: str, **options: Any) -> pd.DataFrame:
    with (files("pp_dcdroop.networks") / "data" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, **options)


def day_24h() -> pd.DataFrame:
    """A made-up day by hour: `load` as a share of the peak, and `pv` as output per unit of size."""
    return read_data("day_24h", index_col="hour")
