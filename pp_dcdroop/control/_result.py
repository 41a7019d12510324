"""The record of a simulated feedback loop."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import pandas as pd

from pp_dcdroop.results import Result, draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class FeedbackResult(Result):
    """What `run_feedback` returns. Time series have a row per period, indexed by the time `t_s`.

    Attributes:
        vm_pu: The set point of each `source_dc` in that period; NaN while it is out of service.
        i_ka: The true current that it then gives.
        objective: J, over the links that are alive.
        units: By source: its name, and its state and limits at the end.
        settled: Whether the last set points are within 1e-5 pu of where the controller is heading, and
            no limit is broken. Under noise, the first is asked of the same run with exact meters.
        remaining_v: How far the farthest of them still has to go, as the true currents and the
            sensitivities tell. Under noise it is the worst of the closing periods.
        broken_limits: The limits of the net that the last period breaks, seen by the controller or not.
            Under noise, those that any of the closing periods breaks.
        messages: The number of messages delivered.
        links: The links at the end, those of silent units included.
        sensitivity: The sensitivities in use at the end, in A/V.
        alpha_limit: The `alpha` above which the plain step is unstable with those, under the delay.
        i_measured_ka: What its meter reports in that period: late, and with noise.
        lost_messages: The number of messages lost.
    """

    vm_pu: pd.DataFrame
    i_ka: pd.DataFrame
    objective: pd.Series
    units: pd.DataFrame
    settled: bool
    remaining_v: float
    broken_limits: pd.DataFrame
    messages: int
    links: list[tuple[Hashable, Hashable]]
    sensitivity: pd.DataFrame
    alpha_limit: float
    _limits: dict[str, pd.DataFrame] = field(default_factory=dict)
    """For each column of limits, its values by source from each time at which they may have changed."""
    i_measured_ka: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    lost_messages: int = field(default=0, kw_only=True)
    _noisy: bool = field(default=False, kw_only=True)

    def __repr__(self) -> str:
        state = "settled" if self.settled else f"not settled ({self.remaining_v:.3g} V to go)"
        if self.settled and self._noisy:
            state += f" but for noise ({self.remaining_v:.3g} V)"
        lost = f" ({self.lost_messages} more lost)" if self.lost_messages else ""
        return (
            f"FeedbackResult: {len(self.vm_pu) - 1} periods, {state}, {self.messages} messages{lost}, "
            f"{len(self.broken_limits)} broken limit(s)\n{self.units}"
        )

    def plot(self, ax: Axes | None = None, quantity: Literal["vm_pu", "i_ka", "objective"] = "vm_pu") -> Axes:
        """Draw a quantity over time with its limits, and return the axes."""
        return draw(self, ax, quantity, limits=self._limits)

    def sheets(self) -> dict[str, pd.DataFrame]:
        """A summary and every table."""
        names = ("settled", "remaining_v", "messages", "alpha_limit", "lost_messages")
        figures = {name: getattr(self, name) for name in names}
        tables = ("units", "vm_pu", "i_ka", "objective", "broken_limits", "sensitivity", "i_measured_ka")
        sheets = {"summary": pd.Series(figures, name="value", dtype=object).to_frame()}
        sheets |= {name: pd.DataFrame(getattr(self, name)) for name in tables}
        return sheets | {"links": pd.DataFrame(self.links, columns=["unit", "other_unit"])}
