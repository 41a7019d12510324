"""The course of a simulated feedback loop."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import choice
from pp_dcdroop.control import FeedbackResult
from pp_dcdroop.plotting import _style
from pp_dcdroop.results import draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LABELS = {"vm_pu": "Voltage [pu]", "i_ka": "Current [kA]", "objective": "Objective J [weighted V² and A²]"}


@draw.register(FeedbackResult)
def plot_feedback(
    result: FeedbackResult, ax: Axes | None, quantity: str, *, limits: dict[str, pd.DataFrame]
) -> Axes:
    choice("quantity", quantity, _LABELS)
    ax = _style.axes(ax, "Time [s]", _LABELS[quantity])
    times = result.vm_pu.index.to_numpy()
    if quantity == "objective":
        ax.plot(times, result.objective.to_numpy(), drawstyle="steps-post", **_style.series(0))
        return ax
    for position, (unit, values) in enumerate(getattr(result, quantity).items()):
        label = _style.element_label("source_dc", unit, result.units["name"][unit])
        ax.plot(times, values.to_numpy(), drawstyle="steps-post", label=label, **_style.series(position))
    for side in ("min", "max"):
        courses = limits[f"{side}_{quantity}"]
        for _, course in courses.T.dropna(how="all").drop_duplicates().iterrows():
            at, values = np.append(course.index, times[-1]), np.append(course, course.iloc[-1])
            ax.step(at, values, "--", where="post", color=_style.LIMIT, linewidth=1.1, label="Limit")
    _style.legend(ax, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
