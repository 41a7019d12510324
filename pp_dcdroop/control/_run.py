"""Simulate the feedback loop on the power flow of a net."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument, number
from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop._sharing import BETA, GAMMA, ByUnit, Links, ShareBy, SharingOptions, by_unit
from pp_dcdroop._types import Array, Net
from pp_dcdroop.control._commission import Settings, count
from pp_dcdroop.control._controller import Mode
from pp_dcdroop.control._divergence import climb
from pp_dcdroop.control._errors import FeedbackDiverged
from pp_dcdroop.control._limits import broken_limits
from pp_dcdroop.control._plant import Plant
from pp_dcdroop.control._result import FeedbackResult
from pp_dcdroop.control._sensitivity import plant_sensitivity
from pp_dcdroop.control._swing import zigzags
from pp_dcdroop.errors import InvalidNet, NoOperatingPoint, Problem, ResultTooLarge
from pp_dcdroop.model import Breach, Event, event_list, timeline
from pp_dcdroop.powerflow import PowerFlow
from pp_dcdroop.tables import Inputs

_SETTLED_PU = 1e-5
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
    settings = Settings(SharingOptions(beta, gamma, vm_ref_pu, links, share_by), mode, alpha, rho, gain)
    run = _Run(flow, settings, np.round(np.arange(rows) * period_s, 12), silent_from, net)
    starts = sorted({0, *stages, *silent_from.tolist(), rows})
    with ProgressBar(progress, rows, "run_feedback", "periods") as bar:
        run.begin(sensitivity)
        try:
            for first, end in pairwise(starts):
                written = [e for e in listed if row_of(e.t_s) == first and e.table == "source_dc"]
                run.enter(first, stages.get(first), [e.index for e in written if e.column == "vm_pu"])
                run.simulate(first, end, refresh_every, bar)
            result = run.result()
            moving = result.remaining_v > _SETTLED_PU * run.plant.nominal_v.min()
            if alpha is not None and alpha > result.alpha_limit and moving and run.swinging():
                raise run.controller._diverged("the set points swing ever wider")
        except FeedbackDiverged as error:
            raise FeedbackDiverged(f"at {run.times[run.done - 1]:g} s {error}", run.result()) from None
    return result


def _read_failures(given: Any, sources: pd.Index, t_end_s: float) -> Array:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise bad_argument("link_failures", f"must map units to times, not {given!r}")
    times = by_unit("link_failures", given, sources, np.nan, "non_negative")
    if len(late := sources[times > t_end_s]):
        text = f"the time is not within the run, from 0 to {t_end_s:g} s"
        raise InvalidNet(Problem("link_failures", unit, None, text) for unit in late)
    return times


class _Run:
    """The loop and its record, which has a column for every source, in service or not."""

    def __init__(
        self, flow: PowerFlow, settings: Settings, times: Array, silent_from: Array, net: Net
    ) -> None:
        self.flow, self.settings, self.times, self.silent_from = flow, settings, times, silent_from
        self.plant = Plant(flow)
        self.names = net.source_dc.get("name")
        shape = len(times), len(silent_from)
        self.v, self.i, self.cost = np.full(shape, np.nan), np.zeros(shape), np.zeros(len(times))
        self.limits: dict[float, dict[str, Array]] = {}
        self.done = 0

    def begin(self, sensitivity: Any) -> None:
        self.controller = self.settings.start(self.plant, sensitivity)

    def enter(self, row: int, inputs: Inputs | None, written: list[Hashable]) -> None:
        """Take on the inputs that hold from this row; an event has set the voltage of those `written`."""
        if inputs is not None:
            self.plant = plant = Plant(self.flow, inputs)
            v = self.controller.vm_v.drop(written, errors="ignore").reindex(plant.units).to_numpy()
            try:
                self.controller = self.settings.follow(self.controller, plant, np.where(v > 0, v, plant.vm_v))
            except NoOperatingPoint as error:
                raise self._at(row, error) from None
        self.heard = self.silent_from[self.plant.on] > row
        buses, sources = self.plant.inputs["bus_dc"], self.plant.inputs["source_dc"]
        self.limits[self.times[row]] = {
            **{name: buses[name][0, sources["bus_dc"]] for name in ("min_vm_pu", "max_vm_pu")},
            **{name: sources[name][0] for name in ("min_i_ka", "max_i_ka")},
        }

    def simulate(self, first: int, end: int, refresh_every: int | None, bar: ProgressBar) -> None:
        controller, plant, heard = self.controller, self.plant, self.heard
        v, i = np.empty((2, end - first, len(heard)))
        now, k = controller._v, 0
        try:
            for row in range(first, end):
                v[k], i[k] = now, plant.currents_at(now)
                k += 1
                if row + 1 < len(self.times):
                    if refresh_every and row and row % refresh_every == 0:
                        controller.update(sensitivity=plant_sensitivity(plant, now))
                    now = controller._advance(i[k - 1], heard, k)
                bar.advance()
        except NoOperatingPoint as error:
            if k == 0:
                raise self._at(first, error) from None
            raise controller._diverged(f"at its next set points {error}") from None
        finally:
            self.v[first : first + k, plant.on], self.i[first : first + k, plant.on] = v[:k], i[:k]
            self.cost[first : first + k] = controller._task.sharing.among(heard).value(v[:k], i[:k])
            self.done = first + k
        if symptom := climb(self.cost[first:end], controller._task):
            raise controller._diverged(symptom)

    def _at(self, row: int, error: NoOperatingPoint) -> NoOperatingPoint:
        return NoOperatingPoint(f"at {self.times[row]:g} s {error}", error.cause, error.buses)

    def swinging(self) -> bool:
        """Whether the last moves undo each other without shrinking, as in a run too short to say more."""
        return self.done >= 4 and zigzags(np.nan_to_num(self.v[self.done - 4 : self.done]))

    def result(self) -> FeedbackResult:
        plant, controller, last = self.plant, self.controller, self.done - 1
        sources = plant.inputs["source_dc"]
        time, index = pd.Index(self.times[: self.done], name="t_s"), sources.index.rename("source_dc")
        volts = 1e3 * plant.inputs["bus_dc"]["vn_kv"][0, sources["bus_dc"]]
        vm_pu = pd.DataFrame(self.v[: self.done] / volts, time, index)
        i_ka = pd.DataFrame(self.i[: self.done] / 1e3, time, index)
        v, i = self.v[last, plant.on], self.i[last, plant.on]
        to_go = np.abs(controller._remaining(v, i, self.heard))
        limits = {
            name: pd.DataFrame([values[name] for values in self.limits.values()], list(self.limits), index)
            for name in self.limits[0.0]
        }
        units = {"name": self.names, "vm_pu": vm_pu.iloc[-1], "i_ka": i_ka.iloc[-1]}
        units |= {name: frame.iloc[-1] for name, frame in limits.items()}
        units |= {"rho": controller.rho, "silent": self.silent_from <= last}
        broken = pd.DataFrame(broken_limits(plant, v), columns=Breach._fields)
        return FeedbackResult(
            vm_pu,
            i_ka,
            pd.Series(self.cost[: self.done], time, name="objective"),
            pd.DataFrame(units, index),
            bool((to_go <= _SETTLED_PU * plant.nominal_v).all()) and broken.empty,
            float(to_go.max()),
            broken[["table", "index", "column", "limit", "value"]],
            controller.messages,
            controller.links,
            controller.sensitivity,
            controller.alpha_limit,
            limits,
        )
