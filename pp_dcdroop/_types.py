"""Type names shared by the whole package."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy.typing as npt
import pandas as pd
from pandapower.auxiliary import pandapowerNet

Net: TypeAlias = pandapowerNet
"""A pandapower net."""
Array: TypeAlias = npt.NDArray[Any]
"""A NumPy array."""
Key: TypeAlias = tuple[str, str]
"""A table and one of its columns."""
ScenarioFrames: TypeAlias = Mapping[Key, pd.DataFrame]
"""Scenarios as users give them: a row a scenario, a column an element index."""
