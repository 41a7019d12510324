"""A converter's loss columns from its data sheet."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pp_dcdroop._arguments import bad_argument, number
from pp_dcdroop._warn import warn
from pp_dcdroop.errors import InputWarning, Problem
from pp_dcdroop.tables import AS_PERCENT

_WORST_FIT = 0.5
"""In percentage points of efficiency."""


def fit_converter_losses(
    rated_mw: float, load_percent: ArrayLike, efficiency_percent: ArrayLike
) -> dict[str, float]:
    """The `no_load_mw`, `efficiency_percent` and `quadratic_loss_per_mw` of a `droop_dc`, as a dict.

    They are fitted to the efficiency, as output over input, at three or more loads. None of the three losses
    is negative, and there is a warning if a point is then missed by more than half a percentage point.

    Args:
        rated_mw: The rated output.
        load_percent: The output at each point, as a share of that.
        efficiency_percent: The efficiency there.
    """
    from scipy.optimize import nnls

    rated_mw = number("rated_mw", rated_mw, positive=True)
    load, efficiency = (
        np.array([number(name, x, positive=True, index=k) for k, x in enumerate(np.ravel(given).tolist())])
        for name, given in (("load_percent", load_percent), ("efficiency_percent", efficiency_percent))
    )
    if len(load) != len(efficiency) or len(set(load)) < 3:
        raise bad_argument("load_percent", "needs three or more different loads, each with its efficiency")
    if efficiency.max() > 100:
        raise bad_argument("efficiency_percent", f"has {efficiency.max():g}, but must not exceed 100")
    for name, values in (("load_percent", load), ("efficiency_percent", efficiency)):
        if values.max() <= 1.5:
            warn(Problem(name, None, None, f"is at most {values.max():g}, {AS_PERCENT}"), InputWarning)
    # The loss for each unit of output, weighted so that errors in efficiency count alike.
    terms, weight = np.column_stack([100 / load, np.ones(len(load)), load / 100]), efficiency**2
    parts = nnls(terms * weight[:, None], (100 / efficiency - 1) * weight)[0]
    fitted = 100 / (1 + terms @ parts)
    if (miss := np.abs(fitted - efficiency)).max() > _WORST_FIT:
        at = int(miss.argmax())
        text = f"is {efficiency[at]:g}, but the fitted losses give {fitted[at]:.2f} at {load[at]:g} % load"
        warn(Problem("efficiency_percent", at, None, text), InputWarning)
    return {
        "no_load_mw": float(parts[0] * rated_mw),
        "efficiency_percent": float(100 / (1 + parts[1])),
        "quadratic_loss_per_mw": float(parts[2] / rated_mw),
    }
