"""Which limits a loop leaves broken."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.control._plant import Plant
from pp_dcdroop.model import Breach, breaches, limits

_HELD_WITHIN = 1e-4
"""The loop reaches a current limit only in the end, so this share beyond it is no breach."""


def broken_limits(plant: Plant, v: Array) -> list[Breach]:
    """At these set points, or at any row of them; the worst first."""
    solution = plant.solve(np.atleast_2d(v))
    held = [limit for limit in limits(solution.inputs) if limit.table != "sgen_dc"]
    return breaches(solution, held, _HELD_WITHIN)
