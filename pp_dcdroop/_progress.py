"""The progress bar of long runs."""

from __future__ import annotations

from collections.abc import Callable
from time import monotonic
from typing import Any, TypeAlias

Progress: TypeAlias = bool | Callable[[float, float], object] | None
"""True or False to show or hide the bar; None to show it on long runs; or a function of (done, total)."""

_QUIET_S = 3.0


class ProgressBar:
    """A context that reports progress as the user asked. A run that ends soon pays nothing for it."""

    def __init__(self, progress: Progress, total: float, title: str, unit: str) -> None:
        self._progress, self._total, self._title, self._unit = progress, total, title, unit
        self._started = monotonic()
        self._done: float = 0
        self._bar: Any = None

    def __enter__(self) -> ProgressBar:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def _is_long(self) -> bool:
        finished = self._total is not None and self._done >= self._total
        return not finished and monotonic() - self._started > _QUIET_S

    def advance(self, amount: float = 1, note: str | None = None) -> None:
        """Count some work as done, and show the note beside the bar."""
        self._done += amount
        if callable(self._progress):
            self._progress(self._done, self._total)
            return
        if self._bar is not None:
            self._bar.update(amount)
        elif self._progress or (self._progress is None and self._is_long()):
            from tqdm import tqdm

            self._bar = tqdm(total=self._total, initial=self._done, desc=self._title, unit=f" {self._unit}")
        if self._bar is not None and note is not None:
            self._bar.set_postfix_str(note, refresh=False)
