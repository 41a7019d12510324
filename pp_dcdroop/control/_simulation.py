"""One pass of the loop over a net's timeline, and its record."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._progress import ProgressBar
from pp_dcdroop._types import Array
from pp_dcdroop.control._channel import Flaws
from pp_dcdroop.control._commission import Settings
from pp_dcdroop.control._divergence import climb
from pp_dcdroop.control._errors import FeedbackDiverged
from pp_dcdroop.control._limits import broken_limits
from pp_dcdroop.control._plant import Plant
from pp_dcdroop.control._result import FeedbackResult
from pp_dcdroop.control._sensitivity import plant_sensitivity
from pp_dcdroop.control._swing import widens, zigzags
from pp_dcdroop.errors import NoOperatingPoint
from pp_dcdroop.model import Breach
from pp_dcdroop.powerflow import PowerFlow
from pp_dcdroop.tables import Inputs

_SETTLED_PU = 1e-5
_CLOSING = 100
"""Noise is judged over the last quarter of the time since the last change, and at most so many periods."""


@dataclass(frozen=True)
class Experiment:
    """What is simulated, with times as rows of the record.

    Attributes:
        stages: The inputs that hold from a row.
        written: The units whose voltage an event sets in a row.
        silent_from: By source.
    """

    flow: PowerFlow
    names: pd.Series | None
    times: Array
    stages: dict[int, Inputs]
    written: dict[int, list[Hashable]]
    silent_from: Array
    settings: Settings
    sensitivity: Any
    refresh_every: int | None
    flaws: Flaws


def simulate(experiment: Experiment, bar: ProgressBar) -> FeedbackResult:
    """Run the loop. Raises `FeedbackDiverged`, with the run so far.

    No record can tell the swing that noise keeps up from one of the loop's own, nor whether more than noise
    is left. So under noise a first pass decides both. It loses the same messages, and only its first
    readings are noisy, which stirs a loop that would balance on an unstable rest.
    """
    run = quiet = _Run(experiment, None)
    quiet.play(len(experiment.times), bar)
    if experiment.flaws.noise_a.any():
        run = _Run(experiment, quiet)
        run.play(quiet.done, bar)
    if run.failure:
        raise FeedbackDiverged(run.failure, run.result())
    return run.result()


class _Run:
    """The loop and its record, which has a column for every source, in service or not.

    The noisy pass has the `quiet` one, and leaves it to that to judge swings.
    """

    def __init__(self, experiment: Experiment, quiet: _Run | None) -> None:
        self.experiment, self.quiet, self.times = experiment, quiet, experiment.times
        self.plant = Plant(experiment.flow)
        self.controller = experiment.settings.start(self.plant, experiment.sensitivity)
        rows = len(self.times)
        shape = rows, len(experiment.silent_from)
        self.v, self.i, self.cost = np.full(shape, np.nan), np.zeros(shape), np.zeros(rows)
        self.errors, self.channel = (
            experiment.flaws.errors(rows, rows if quiet else 1),
            experiment.flaws.channel(),
        )
        self.limits: dict[float, dict[str, Array]] = {}
        self.heard = np.ones(len(self.plant.units), bool)
        self.first = self.done = 0
        self.failure = ""

    def play(self, rows: int, bar: ProgressBar) -> None:
        """Simulate so many periods, or until the loop diverges, which `failure` then tells."""
        starts = {0, *self.experiment.stages, *self.experiment.silent_from.tolist(), rows}
        try:
            for first, end in pairwise(sorted(row for row in starts if row <= rows)):
                self.enter(first)
                self.simulate(first, end, bar)
            if self.quiet:
                self.failure = self.quiet.failure
            elif self.swings_ever_wider():
                raise self.controller._diverged("the set points swing ever wider")
        except FeedbackDiverged as error:
            self.failure = f"at {self.times[self.done - 1]:g} s {error}"
            if self.quiet and not self.quiet.failure:
                self.failure += " It does not with exact meters, so noise_a is too large for this step."

    def enter(self, row: int) -> None:
        """Take on the inputs and the link failures that hold from this row."""
        experiment, channel, before = self.experiment, self.channel, self.controller
        written, heard = experiment.written.get(row, []), self.heard
        behind = {before.units[at]: v for at, v in channel.behind.items()} if channel else {}
        if (inputs := experiment.stages.get(row)) is not None:
            self.plant = plant = Plant(experiment.flow, inputs)
            v = before.vm_v.drop(written, errors="ignore").reindex(plant.units).to_numpy()
            try:
                self.controller = experiment.settings.follow(before, plant, np.where(v > 0, v, plant.vm_v))
            except NoOperatingPoint as error:
                raise self._at(row, error) from None
        self.first, self.heard = row, experiment.silent_from[self.plant.on] > row
        if channel is not None:
            task, units = self.controller._task, self.plant.units
            channel.behind = {
                at: np.clip(behind[unit], task.low[at], task.high[at])
                for at, unit in enumerate(units)
                if unit in behind and unit not in written
            }
            if stuck := {units[at]: v for at, v in channel.behind.items() if not self.heard[at]}:
                self.controller.update(vm_v=stuck)
            if self.controller is not before or not np.array_equal(heard, self.heard):
                channel.forget()
        buses, sources = self.plant.inputs["bus_dc"], self.plant.inputs["source_dc"]
        self.limits[self.times[row]] = {
            **{name: buses[name][0, sources["bus_dc"]] for name in ("min_vm_pu", "max_vm_pu")},
            **{name: sources[name][0] for name in ("min_i_ka", "max_i_ka")},
        }

    def simulate(self, first: int, end: int, bar: ProgressBar) -> None:
        controller, plant, heard, channel = self.controller, self.plant, self.heard, self.channel
        refresh_every, delay, judges = (
            self.experiment.refresh_every,
            self.experiment.flaws.delay,
            not self.quiet,
        )
        v, on = np.empty((end - first, len(heard))), np.flatnonzero(plant.on)
        errors, now, k = self.errors[first:end, on], controller._v, 0
        try:
            for row in range(first, end):
                now = now if channel is None else channel.in_force(now)
                v[k], self.i[row, on] = now, plant.currents_at(now)
                k += 1
                if row + 1 < len(self.times):
                    if refresh_every and row and row % refresh_every == 0:
                        controller.update(sensitivity=plant_sensitivity(plant, now))
                    reading = self.i[max(row - delay, 0)][on] + errors[k - 1]
                    now = controller._advance(reading, heard, k, channel, judges)
                bar.advance()
        except NoOperatingPoint as error:
            if k == 0:
                raise self._at(first, error) from None
            raise controller._diverged(f"at its next set points {error}") from None
        finally:
            self.done = first + k
            self.v[first : self.done, on] = v[:k]
            i = np.ascontiguousarray(self.i[first : self.done, on])
            self.cost[first : self.done] = controller._task.sharing.among(heard).value(v[:k], i)
        if judges and (symptom := climb(self.cost[first:end], controller._task)):
            raise controller._diverged(symptom)

    def _at(self, row: int, error: NoOperatingPoint) -> NoOperatingPoint:
        return NoOperatingPoint(f"at {self.times[row]:g} s {error}", error.cause, error.buses)

    def swings_ever_wider(self) -> bool:
        """Whether an `alpha` beyond its limit shows in a run that is too short for the watch to say more."""
        alpha, task = self.experiment.settings.alpha, self.controller._task
        if alpha is None or alpha <= self.controller.alpha_limit:
            return False
        if not self.to_go(self.done - 1).max() > _SETTLED_PU * self.plant.nominal_v.min():
            return False
        rows = 4 * task.delay + 4
        if self.done < rows:
            return False
        v = np.nan_to_num(self.v[self.done - rows : self.done])
        return widens(v[:, self.plant.on], task) if task.delay else zigzags(v)

    def to_go(self, row: int) -> Array:
        """How far each set point of a row is from where the true currents lead."""
        on = self.plant.on
        return np.abs(self.controller._remaining(self.v[row, on], self.i[row, on], self.heard))

    def has_arrived(self) -> bool:
        return bool((self.to_go(self.done - 1) <= _SETTLED_PU * self.plant.nominal_v).all())

    def result(self) -> FeedbackResult:
        plant, controller, last = self.plant, self.controller, self.done - 1
        sources = plant.inputs["source_dc"]
        time, index = pd.Index(self.times[: self.done], name="t_s"), sources.index.rename("source_dc")
        volts = 1e3 * plant.inputs["bus_dc"]["vn_kv"][0, sources["bus_dc"]]
        vm_pu = pd.DataFrame(self.v[: self.done] / volts, time, index)
        i_ka = pd.DataFrame(self.i[: self.done] / 1e3, time, index)
        read = self.i[np.maximum(np.arange(self.done) - self.experiment.flaws.delay, 0)]
        read += np.where(np.isnan(self.v[: self.done]), 0.0, self.errors[: self.done])
        periods = min(max((self.done - self.first) // 4, 1), _CLOSING) if self.quiet else 1
        closing = range(self.done - periods, self.done)
        lost = self.channel.lost if self.channel else 0
        limits = {
            name: pd.DataFrame([values[name] for values in self.limits.values()], list(self.limits), index)
            for name in self.limits[0.0]
        }
        units = {"name": self.experiment.names, "vm_pu": vm_pu.iloc[-1], "i_ka": i_ka.iloc[-1]}
        units |= {name: frame.iloc[-1] for name, frame in limits.items()}
        units |= {"rho": controller.rho, "silent": self.experiment.silent_from <= last}
        broken = pd.DataFrame(broken_limits(plant, self.v[closing][:, plant.on]), columns=Breach._fields)
        return FeedbackResult(
            vm_pu,
            i_ka,
            pd.Series(self.cost[: self.done], time, name="objective"),
            pd.DataFrame(units, index),
            not self.failure and (self.quiet or self).has_arrived() and broken.empty,
            float(np.max([self.to_go(row) for row in closing])),
            broken[["table", "index", "column", "limit", "value"]],
            controller.messages - lost,
            controller.links,
            controller.sensitivity,
            controller.alpha_limit,
            limits,
            i_measured_ka=pd.DataFrame(read / 1e3, time, index),
            lost_messages=lost,
            _noisy=self.quiet is not None,
        )
