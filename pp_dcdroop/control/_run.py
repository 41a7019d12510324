"""Simulate the feedback loop on the power flow of a net."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument, number
from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop._sharing import BETA, GAMMA, ByUnit, Links, ShareBy, SharingOptions, by_unit
from pp_dcdroop._types import Array, Net
from pp_dcdroop.control._channel import Flaws
from pp_dcdroop.control._commission import Settings, count
from pp_dcdroop.control._controller import Mode
from pp_dcdroop.control._result import FeedbackResult
from pp_dcdroop.control._simulation import Experiment, simulate
from pp_dcdroop.errors import InvalidNet, Problem, ResultTooLarge
from pp_dcdroop.model import Event, event_list, timeline
from pp_dcdroop.powerflow import PowerFlow

_MOST_VALUES = 2**28


def run_feedback(
    net: Net,
    t_end_s: float,
    *,
    period_s: float = 0.02,
    mode: Mode = "centralized",
    beta: ByUnit = BETA,
    gamma: ByUnit = GAMMA,
    vm_ref_pu: ByUnit = 1.0,
    share_by: ShareBy = "amperes",
    alpha: float | None = None,
    rho: float | None = None,
    gain: float | None = None,
    links: Links | None = None,
    events: Iterable[Event] = (),
    link_failures: Mapping[Any, float] | None = None,
    sensitivity: pd.DataFrame | Array | None = None,
    refresh_every: int | None = None,
    delay_s: float = 0.0,
    noise_a: ByUnit = 0.0,
    loss_percent: float = 0.0,
    seed: int | np.random.Generator | None = None,
    progress: Progress = None,
) -> FeedbackResult:
    """Simulate a `FeedbackController` that steers the `source_dc` units of a net. The net is left alone.

    Each period the grid settles at the set points, and the controller reads the units' currents and
    sends the next ones. It holds the voltage limits of the units' buses and their `min_i_ka` and
    `max_i_ka`. Everything else in the net is plant.

    Args:
        t_end_s: The length of the run. Its rows are at 0, `period_s`, ... up to this time.
        mode: "centralized" or "distributed".
        beta: The weight of voltage, by `source_dc` index; one number or a mapping, as are the next two.
        gamma: The weight of sharing, by link or by unit.
        vm_ref_pu: The voltage that units should stay near.
        share_by: "amperes", "rating" for shares in proportion to `max_i_ka`, or a mapping of ratings.
        alpha: Take the paper's plain step with this length, not the faster default.
        rho: The penalty on a current beyond its limit; by default from the sensitivities.
        gain: The share of the full default step that is taken; 0.75 by default.
        links: Pairs of units that share. By default those joined by a path that passes no third unit.
        events: Changes of the net. Each acts from the first period at or after its time.
        link_failures: By unit, the time from which it is silent and keeps its voltage.
        sensitivity: `di/dv` in A/V to start with. By default it is measured before time zero.
        refresh_every: Measure the sensitivities again after this many periods, again and again.
        delay_s: The age of the currents that the controller reads, rounded up to whole periods. The
            controller is told it, and the default step stays stable under it.
        noise_a: The standard deviation of the normal error of each reading, in A; one number or by unit.
            The sensitivities are measured without it.
        loss_percent: The chance that any one message is lost, below 100. The controller is told it.
        seed: Makes the noise and the losses repeatable.
        progress: True, False, or a function of (done, total). By default long runs show a bar.

    Raises:
        FeedbackDiverged: The loop does not settle. The message says what to change, and its `result`
            holds the run so far.
        NoOperatingPoint: The grid has no steady state at the start or after an event.
    """
    t_end_s, period_s = number("t_end_s", t_end_s), number("period_s", period_s, positive=True)
    refresh_every = count("refresh_every", refresh_every)
    flow = PowerFlow(net)
    sources = flow.inputs["source_dc"].index
    rows = int(t_end_s / period_s + 1e-9) + 1
    if rows * len(sources) > _MOST_VALUES:
        raise ResultTooLarge(
            f"{rows:,} periods are too many to record: shorten t_end_s, or slow the loop with period_s"
        )

    def row_of(t_s: float) -> int:
        return int(np.ceil(t_s / period_s - 1e-9))

    listed = event_list(events)
    stages = {row_of(t_s): inputs for t_s, inputs in timeline(flow.inputs, listed, t_end_s)}
    for event in listed:
        if row_of(event.t_s) >= rows:
            text = f"the event at {event.t_s:g} s comes after the last period, at {(rows - 1) * period_s:g} s"
            raise InvalidNet(Problem(event.table, event.index, event.column, text))
    silent_s = _read_failures(link_failures, sources, t_end_s)
    silent_from = np.array([rows if np.isnan(t_s) else row_of(t_s) for t_s in silent_s])
    written: dict[int, list[Hashable]] = {}
    for event in listed:
        if (event.table, event.column) == ("source_dc", "vm_pu"):
            written.setdefault(row_of(event.t_s), []).append(event.index)
    flaws = Flaws.read(delay_s, noise_a, loss_percent, seed, period_s, sources)
    sharing = SharingOptions(beta, gamma, vm_ref_pu, links, share_by)
    experiment = Experiment(
        flow=flow,
        names=net.source_dc.get("name"),
        times=np.round(np.arange(rows) * period_s, 12),
        stages=stages,
        written=written,
        silent_from=silent_from,
        settings=Settings(sharing, mode, alpha, rho, gain, flaws.delay, flaws.loss_percent),
        sensitivity=sensitivity,
        refresh_every=refresh_every,
        flaws=flaws,
    )
    with ProgressBar(progress, rows * (2 if flaws.noise_a.any() else 1), "run_feedback", "periods") as bar:
        return simulate(experiment, bar)


def _read_failures(given: Any, sources: pd.Index, t_end_s: float) -> Array:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise bad_argument("link_failures", f"must map units to times, not {given!r}")
    times = by_unit("link_failures", given, sources, np.nan, "non_negative")
    if len(late := sources[times > t_end_s]):
        text = f"the time is not within the run, from 0 to {t_end_s:g} s"
        raise InvalidNet(Problem("link_failures", unit, None, text) for unit in late)
    return times
