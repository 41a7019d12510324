"""How far the gains of AC droop units can be scaled before a mode turns unstable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument, number
from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop._types import Array, Net, ScenarioFrames
from pp_dcdroop.dynamics._ac_data import ac_scope, ideal_sources, require_model
from pp_dcdroop.dynamics._ac_modes import MOST_SEARCHED, ac_modes
from pp_dcdroop.dynamics._modes import Damping, dark_buses, listed
from pp_dcdroop.model import read_scenarios
from pp_dcdroop.powerflow import PowerFlow
from pp_dcdroop.results import Result, draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCOPE = ac_scope("gain_margin_ac")
_GAINS = {
    "p": ("droop_hz_per_mw",),
    "q": ("droop_pu_per_mvar",),
    "both": ("droop_hz_per_mw", "droop_pu_per_mvar"),
}
GAIN_WORDS = {"p": "P gains", "q": "Q gains", "both": "P and Q gains"}
_PER_DECADE = 8
_ACCURACY = 1e-4


@dataclass(frozen=True, eq=False)
class GainMarginResult(Result):
    """The factors on all units' gains between which the AC grids are stable, in every scenario."""

    table: pd.DataFrame = field(repr=False)
    """A row each for the "p" gains, the "q" gains and "both": `min_factor`, `max_factor`, what that is
    `limited_by`, and the `f_hz` of the mode that ends it. The factors are NaN if none is stable."""
    real_per_s: pd.DataFrame = field(repr=False)
    """Factor by those three: the highest real part of any mode; NaN without an operating point."""
    stable: bool
    """Whether the gains are stable as they are."""
    min_decay_per_s: float = field(repr=False)
    """The decay that counted as stable."""
    message: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the highest real part against the factor."""
        return draw(self, ax)

    def sheets(self) -> dict[str, pd.DataFrame]:
        """The verdict, the factors and the curves."""
        summary = pd.Series({name: getattr(self, name) for name in ("stable", "min_decay_per_s", "message")})
        return {"summary": summary.to_frame("value"), "factors": self.table, "real_per_s": self.real_per_s}


def gain_margin_ac(
    net: Net,
    scenarios: ScenarioFrames | None = None,
    *,
    min_decay_per_s: float = 0.0,
    max_factor: float = 100.0,
    progress: Progress = None,
) -> GainMarginResult:
    """Find how far the gains of all `droop_ac` units can be scaled before a mode turns unstable.

    The set points stay, and the power flow is solved anew for each factor, so it may move or cease to exist.
    Of an unstable net, the result has the nearest factors that are stable. The net is left alone.

    Args:
        scenarios: As for `run_batch`. A factor is stable only if it is in all of them.
        min_decay_per_s: Every mode must decay at least this fast.
        max_factor: The search is between this factor and its reciprocal.
        progress: True or False for a bar, or a function of the work done and all of it.

    Raises:
        InvalidNet: As in `small_signal_ac`.
        NoOperatingPoint: The net as it is has no steady state in some scenario.
        ResultTooLarge: An island has more than 1,000 states.
    """
    least = number("min_decay_per_s", min_decay_per_s)
    if (max_factor := number("max_factor", max_factor)) <= 1:
        raise bad_argument("max_factor", f"must be above 1, not {max_factor:g}")
    flow = PowerFlow(net)
    cases = read_scenarios(flow.inputs, scenarios)
    inputs = cases.over(flow.inputs)
    require_model(circuit := flow.circuit.over(inputs), _SCOPE)
    flow.solve(inputs).require()

    @cache
    def worst(columns: tuple[str, ...], factor: float) -> Damping:
        scaled = inputs.replace({("droop_ac", gain): inputs["droop_ac"][gain] * factor for gain in columns})
        found = (modes.damping for modes in ac_modes(flow, scaled, most=MOST_SEARCHED))
        return max(found, key=lambda each: (not each.converged, not each.stable, each.real_per_s))

    half = int(np.ceil(_PER_DECADE * np.log10(max_factor)))
    factors, curves, rows = max_factor ** np.linspace(-1, 1, 2 * half + 1), {}, {}
    factors[half] = 1
    with ProgressBar(progress, len(_GAINS) * len(factors), "gain_margin_ac", "factors") as bar:
        for name, columns in _GAINS.items():
            curves[name] = np.empty(len(factors))
            for k, factor in enumerate(factors):
                curves[name][k] = worst(columns, factor).real_per_s
                bar.advance()
            rows[name] = _stable_range(factors, partial(worst, columns), least)
    table, stable = pd.DataFrame(rows).T.infer_objects().rename_axis("gains"), worst((), 1.0).decays_at(least)
    parts = [
        f"{'stable' if stable else 'not stable'}{f' with a decay of {least:g} 1/s' * (least > 0)} as it is"
    ]
    parts += [_in_words(GAIN_WORDS[name], row) for name, row in rows.items()]
    if len(dark := cases.labels[dark_buses(circuit, "bus")[0] > 0]):
        parts.append(
            "buses without supply left out" + f" in scenario {listed(dark.tolist())}" * (len(cases) > 1)
        )
    return GainMarginResult(
        table,
        pd.DataFrame(curves, pd.Index(factors, name="factor")),
        stable,
        least,
        "; ".join([*parts, *ideal_sources(circuit)]),
    )


def _stable_range(factors: Array, worst: Callable[[float], Damping], least: float) -> dict[str, Any]:
    """The run of stable factors that has 1 in it, or else is nearest to 1."""
    holds = np.array([worst(factor).decays_at(least) for factor in factors])
    if not holds.any():
        return {"min_factor": np.nan, "max_factor": np.nan, "limited_by": "", "f_hz": np.nan}
    start = int(np.where(holds, np.abs(np.log(factors)), np.inf).argmin())

    def end(way: int) -> tuple[float, Damping | None]:
        """The last stable factor, and what lies beyond it."""
        k = start
        while 0 <= k + way < len(factors) and holds[k + way]:
            k += way
        if not 0 <= k + way < len(factors):
            return factors[k], None
        inside, outside = factors[k], factors[k + way]
        while abs(outside / inside - 1) > _ACCURACY:
            middle = np.sqrt(inside * outside)
            inside, outside = (middle, outside) if worst(middle).decays_at(least) else (inside, middle)
        return inside, worst(outside)

    high, beyond = end(1)
    cause = "max_factor" if beyond is None else "a mode" if beyond.converged else "no operating point"
    f_hz = np.nan if beyond is None else beyond.f_hz
    return {"min_factor": end(-1)[0], "max_factor": high, "limited_by": cause, "f_hz": f_hz}


def _in_words(gains: str, row: dict[str, Any]) -> str:
    if np.isnan(row["max_factor"]):
        return f"no factor on the {gains} is stable"
    cause = {
        "max_factor": "the search ends",
        "a mode": f"a mode of {row['f_hz']:.3g} Hz ends it",
        "no operating point": "the operating point is lost",
    }[row["limited_by"]]
    return (
        f"the {gains} are stable from {row['min_factor']:.3g} to {row['max_factor']:.3g} times, where {cause}"
    )
