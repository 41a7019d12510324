"""The bare algorithm: measured currents in, voltage set points out."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._sharing import BETA, GAMMA, ByUnit, Links, by_unit
from pp_dcdroop._types import Array
from pp_dcdroop.control._central import PlainStep, ScaledStep, among, remaining
from pp_dcdroop.control._channel import Channel
from pp_dcdroop.control._distributed import Exchange, FeedbackUnit
from pp_dcdroop.control._divergence import advice, runaway
from pp_dcdroop.control._errors import FeedbackDiverged
from pp_dcdroop.control._keywords import LIMITS, read_sensitivity, read_task
from pp_dcdroop.control._law import BEHIND, LAW, OUT_OF_RANGE, V, new_memory
from pp_dcdroop.control._links import derived_links
from pp_dcdroop.control._predictor import with_past
from pp_dcdroop.control._task import GAIN, ControlProblem
from pp_dcdroop.control._watch import SwingWatch
from pp_dcdroop.errors import InvalidNet, Problem

Mode: TypeAlias = Literal["centralized", "distributed"]


class FeedbackController:
    """Steers the voltages of grid-forming units to the optimum of the voltage-and-sharing objective.

    It knows no net, and works in volts and amperes with injection positive. Arguments by unit are one
    number, a mapping by label or a sequence in the order of `units`.

    Args:
        sensitivity: `di/dv` in A/V, a row per current and a column per voltage. The labels of a DataFrame
            name the units; those of an array are 0, 1, ...
        vm_ref_v: The voltage that each unit should stay near.
        vm_v: The set points now in force, brought within their limits. By default `vm_ref_v`.
        mode: "centralized", or "distributed" for a `FeedbackUnit` each.
        beta: The weight of voltage, by unit.
        gamma: The weight of sharing, by link or by unit.
        links: Pairs of units that share. By default those that move each other's current; if noise may
            have made it seem so, an `InputWarning` says that they must be given.
        rating_a: Share in proportion to these ratings, not by amperes.
        min_vm_v: With `max_vm_v`, the range of each set point. Equal limits fix a unit.
        min_i_a: With `max_i_a`, limits on the currents. They hold once the loop has settled.
        alpha: Take the plain gradient step of Olives-Camps et al. (2022) with this length. By default a
            faster step is worked out from the sensitivities.
        rho: The penalty on a current beyond its limit; by default from the sensitivities.
        gain: The share of the full default step that is taken, above 0 and at most 1; 0.75 by default.
        delay_periods: How late the currents are: those given to `step` show the set points that were in
            force this many calls earlier. The default step then predicts the present currents.
        loss_percent: The share of messages that the link is expected to lose, which the defaults allow for.

    Attributes:
        messages: The number of messages delivered so far.
        held: Whether the last `step` held the set points: for want of a measurement, or to test whether
            a swing is the loop's own.
    """

    def __init__(
        self,
        sensitivity: pd.DataFrame | Array,
        vm_ref_v: ByUnit,
        *,
        vm_v: ByUnit | None = None,
        mode: Mode = "centralized",
        beta: ByUnit = BETA,
        gamma: ByUnit = GAMMA,
        links: Links | None = None,
        rating_a: ByUnit | None = None,
        min_vm_v: ByUnit | None = None,
        max_vm_v: ByUnit | None = None,
        min_i_a: ByUnit | None = None,
        max_i_a: ByUnit | None = None,
        alpha: float | None = None,
        rho: ByUnit | None = None,
        gain: float | None = None,
        delay_periods: int = 0,
        loss_percent: float = 0.0,
    ) -> None:
        self._units, h = read_sensitivity(sensitivity)
        if links is None:
            links = derived_links(h, self._units)
        self.messages, self.held = 0, False
        self._arguments: dict[str, Any] = {}
        self.update(
            sensitivity=h,
            vm_ref_v=vm_ref_v,
            vm_v=vm_ref_v if vm_v is None else vm_v,
            mode=mode,
            beta=beta,
            gamma=gamma,
            links=links,
            rating_a=rating_a,
            min_vm_v=min_vm_v,
            max_vm_v=max_vm_v,
            min_i_a=min_i_a,
            max_i_a=max_i_a,
            alpha=alpha,
            rho=rho,
            gain=gain,
            delay_periods=delay_periods,
            loss_percent=loss_percent,
        )

    def update(self, **changes: Any) -> None:
        """Change any of the constructor's arguments while running, such as `sensitivity` or a limit.

        The set points and multipliers carry on, and the default step is worked out anew. If an argument
        is refused, nothing changes.
        """
        running = bool(self._arguments)
        if running and (unknown := changes.keys() - self._arguments.keys() - {"vm_v"}):
            raise TypeError(f"FeedbackController has no argument {', '.join(sorted(unknown))}")
        start = changes.pop("vm_v", None)
        if refresh := running and changes.keys() == {"sensitivity"}:
            h = read_sensitivity(changes["sensitivity"], self._units)[1]
            task, arguments = replace(self._task, h=h), {**self._arguments, "sensitivity": h}
        else:
            task, arguments = read_task(self._units, {**self._arguments, **changes})
        memory = self._loop.memory.copy() if running else new_memory(task.sharing.v_ref)
        if start is not None:
            given = by_unit("vm_v", start, self._units, np.nan)
            memory[[V, BEHIND]] = np.where(np.isnan(given), memory[[V, BEHIND]], given)
        # New settings move the set points and so excuse a swing, unless the step is known to be too long.
        unchanged = refresh or (running and self._is_running_with(arguments, memory))
        if not (unchanged or (running and (arguments["alpha"] or 0) > task.alpha_limit())):
            self._watch = SwingWatch()
        self._start(task, arguments, memory)

    def _is_running_with(self, arguments: dict[str, Any], memory: Array) -> bool:
        names = arguments.keys() - {"sensitivity"}
        same = all(_plain(arguments[name]) == _plain(self._arguments[name]) for name in names)
        return same and np.array_equal(memory[V], self._v)

    def _start(self, task: ControlProblem, arguments: dict[str, Any], memory: Array) -> None:
        memory[[V, BEHIND]] = np.clip(memory[[V, BEHIND]], task.low, task.high)
        alpha, central = arguments["alpha"], arguments["mode"] == "centralized"
        rho = None if arguments["rho"] is None else np.array(arguments["rho"])
        if alpha is not None:
            tuning = task.plain(alpha, rho)
        else:
            tuning = (task.scaled if central else task.accelerated)(arguments["gain"] or GAIN, rho)
        memory = with_past(memory, None if tuning.reading_rate is None else task.delay)
        form = Exchange if not central else ScaledStep if alpha is None else PlainStep
        self._loop: Exchange | ScaledStep | PlainStep = form(task, tuning, memory)
        self._task, self._tuning, self._arguments, self._v = task, tuning, arguments, memory[V].copy()

    def step(self, i_a: Any, silent: Iterable[Hashable] = ()) -> pd.Series:
        """Take one period's currents and return the next set points, in volts by unit.

        Args:
            i_a: A mapping by unit or a sequence. If a current is missing, NaN or beyond 1e9 A, every
                set point holds and `held` is True.
            silent: Units that are known to be out of touch. They need no current and keep their
                voltages, and the others carry on without them.

        Raises:
            FeedbackDiverged: The set points keep swinging or run away. They stay as they were.
        """
        return self._series(self._advance(*self._measured(i_a, silent)), "vm_v")

    def _advance(
        self, i: Array, heard: Array, steady: int = 0, channel: Channel | None = None, watch: bool = True
    ) -> Array:
        """`steady` is for how many periods the plant has not changed, where a simulation knows that."""
        i = np.where(heard, i, 0.0)
        self.held = not np.abs(i).max() < OUT_OF_RANGE
        if watch and not self.held and (verdict := self._watch.observe(self._v, i, self._task, steady)):
            if verdict.hold_v is None:
                raise self._stop(f"the set points swing by {verdict.swing_v:.3g} V and do not die down")
            memory = self._loop.memory.copy()
            memory[[V, BEHIND]] = np.where(heard, verdict.hold_v, self._v)
            self._start(self._task, self._arguments, memory)
        self.held = self.held or self._watch.holding
        if self.held:
            if channel is not None:
                channel.behind = {}
            self._loop.wait()
            return self._v
        v, messages = self._loop.advance(i, heard, channel)
        self.messages += messages
        if symptom := runaway(v, self._task):
            raise self._stop(symptom)
        self._v = v
        return v

    def _stop(self, symptom: str) -> FeedbackDiverged:
        """Forget the run so far, but for the readings still on their way, and keep the set points."""
        memory = self._loop.memory.copy()
        memory[LAW] = new_memory(self._v)
        self._start(self._task, self._arguments, memory)
        self._watch = SwingWatch()
        return self._diverged(symptom)

    def _diverged(self, symptom: str) -> FeedbackDiverged:
        given = self._arguments
        remedy = advice(
            self._task, self._tuning, given["alpha"], given["rho"] is not None, given["gain"] or GAIN
        )
        return FeedbackDiverged(f"the feedback loop diverges: {symptom}. {remedy}")

    def remaining_v(self, i_a: Any, silent: Iterable[Hashable] = ()) -> float:
        """How far the farthest set point is from the optimum, as these currents and the sensitivities tell.

        It changes nothing, and is NaN if a current is missing. Late currents tell this only of set points
        that have been still for as long as the delay.
        """
        return float(np.abs(self._remaining(self._v, *self._measured(i_a, silent))).max())

    def _remaining(self, v: Array, i: Array, heard: Array) -> Array:
        if not (np.abs(i[heard]) < OUT_OF_RANGE).all():
            return np.full(len(i), np.nan)
        return remaining(among(self._task, heard, v), v, np.where(heard, i, 0.0))

    def _measured(self, i_a: Any, silent: Iterable[Hashable]) -> tuple[Array, Array]:
        units = self._units
        quiet = [silent] if isinstance(silent, str) or not isinstance(silent, Iterable) else list(silent)
        named = {} if i_a is None else dict(i_a.items()) if isinstance(i_a, Mapping | pd.Series) else None
        for name, labels in (("i_a", named or ()), ("silent", quiet)):
            if unknown := [Problem(name, u, None, "there is no such unit") for u in labels if u not in units]:
                raise InvalidNet(unknown)
        cells: Any = i_a if named is None else [named.get(unit) for unit in units]
        if np.shape(cells) != (len(units),):
            raise bad_argument("i_a", f"needs one current for each of {len(units)} units")
        heard = ~units.isin(quiet) if quiet else np.ones(len(units), bool)
        if type(cells) is np.ndarray and cells.dtype == float:
            return cells, heard
        try:
            i = np.array(
                [np.nan if c is None or c is pd.NA or c is np.ma.masked else c for c in cells], float
            )
        except (TypeError, ValueError):
            raise bad_argument("i_a", f"must hold numbers, not {cells!r}") from None
        return i, heard

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._units, name=name, copy=True)

    @property
    def units(self) -> pd.Index:
        """The labels of the units."""
        return self._units

    @property
    def links(self) -> list[tuple[Hashable, Hashable]]:
        """The pairs of units that share."""
        return self._task.sharing.link_labels()

    @property
    def sensitivity(self) -> pd.DataFrame:
        """The sensitivities in use, in A/V."""
        return pd.DataFrame(self._task.h, self._units, self._units, copy=True)

    @property
    def vm_v(self) -> pd.Series:
        """The set points in force, in volts."""
        return self._series(self._v, "vm_v")

    @property
    def rho(self) -> pd.Series:
        """The penalty on each unit's current limits; NaN where it has none."""
        return self._series(np.where(self._task.limited, self._tuning.rho, np.nan), "rho")

    @property
    def alpha_limit(self) -> float:
        """The `alpha` above which the plain step is unstable, as the sensitivities and the delay tell."""
        return self._task.alpha_limit()

    @property
    def agents(self) -> dict[Hashable, FeedbackUnit]:
        """In the distributed mode, each unit's own object. `update` makes new ones."""
        return {unit.name: unit for unit in self._loop.agents} if isinstance(self._loop, Exchange) else {}

    @property
    def relays(self) -> bool:
        """Whether units must pass prices on, as some move the current of a unit that is no neighbour."""
        return isinstance(self._loop, Exchange) and self._loop.relays

    def to_dict(self) -> dict[str, Any]:
        """The settings and the memory as lists, numbers, strings and None, fit for JSON."""
        state = {"units": self._units.tolist(), "messages": self.messages, "memory": self._loop.memory}
        state["watch"] = self._watch.state()
        state |= {**self._arguments, "gamma": self._task.sharing.gamma, "links": self._task.sharing.links}
        return {key: _plain(value) for key, value in state.items()}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> FeedbackController:
        """The controller that `to_dict` described, ready to carry on."""
        given = dict(state)
        units, messages, memory = given.pop("units"), given.pop("messages"), given.pop("memory")
        watch = given.pop("watch")
        for name in LIMITS:
            given[name] = np.array(given[name], float)
        given["links"] = [(units[a], units[b]) for a, b in given["links"]]
        given["gamma"] = dict(zip(given["links"], given["gamma"], strict=True))
        controller = cls(pd.DataFrame(given.pop("sensitivity"), units, units), **given)
        controller._start(controller._task, controller._arguments, np.array(memory, float))
        controller.messages, controller._watch = messages, SwingWatch(watch)
        return controller


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return np.where(np.isfinite(value), value.astype(object), None).tolist()  # type: ignore[call-overload]
