"""The time limit of a routine, and of its stages."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import inf
from time import monotonic
from typing import TypeVar

from pp_dcdroop.errors import SolverFailed

T = TypeVar("T")

NEARLY_ALL = 0.9
"""A solver that stops after this share of its time has met its own count of the time limit."""


class TimeUp(SolverFailed):
    """A time limit came before the work was done."""


class Clock:
    """A time limit. Use it only to end a search, never to choose a method: that would vary by machine."""

    time_limit_s: float
    cut_short: bool
    """Whether this limit, or that of a stage within it, has ended some work."""

    def __init__(self, time_limit_s: float = inf, *, within: Clock | None = None) -> None:
        self._started, self._within = monotonic(), within
        self.time_limit_s = time_limit_s if within is None else min(time_limit_s, within.remaining_s)
        self.cut_short = False

    @property
    def elapsed_s(self) -> float:
        """The seconds since the start."""
        return monotonic() - self._started

    @property
    def remaining_s(self) -> float:
        """The seconds that are left."""
        return max(self.time_limit_s - self.elapsed_s, 0.0)

    @property
    def expired(self) -> bool:
        """Whether to stop. Asking is cheap and moves the progress bar, so ask in every loop."""
        self.tick()
        if self.remaining_s > 0:
            return False
        self._mark_cut_short()
        return True

    def check(self) -> None:
        """Raise `TimeUp` once the time is over."""
        if self.expired:
            raise self.out_of_time()

    def watch(self, items: Iterable[T]) -> Iterator[T]:
        """The items, with a `check` before each."""
        for item in items:
            self.check()
            yield item

    def stage(self, share: float) -> Clock:
        """The clock of a stage that starts now, and may take this share of the time that is left."""
        return Clock(share * self.remaining_s, within=self)

    def tick(self, objective: float = inf, bound: float = -inf) -> None:
        """Move the progress bar, which shows the best objective and bound once they are given."""
        if self._within is not None:
            self._within.tick(objective, bound)

    def out_of_time(self) -> TimeUp:
        """The error for a time limit that came before any design."""
        if self._within is not None:
            return self._within.out_of_time()
        return TimeUp(f"the time limit of {self.time_limit_s:g} s is over")

    def _mark_cut_short(self) -> None:
        self.cut_short = True
        if self._within is not None:
            self._within._mark_cut_short()
