"""The simulated link between the grid and the controller: late and noisy meters, and lost messages."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument, number, random_numbers, whole_number
from pp_dcdroop._sharing import by_unit
from pp_dcdroop._types import Array
from pp_dcdroop.control._task import LONGEST_DELAY

T = TypeVar("T")


@dataclass(frozen=True)
class Flaws:
    """The checked keywords. Noise and losses have a seed each, so that neither changes the other's draws."""

    delay: int
    noise_a: Array
    loss_percent: float
    seeds: list[int]

    @classmethod
    def read(
        cls, delay_s: Any, noise_a: Any, loss_percent: Any, seed: Any, period_s: float, sources: pd.Index
    ) -> Flaws:
        periods = number("delay_s", delay_s) / period_s - 1e-9
        if periods > LONGEST_DELAY:
            text = f"must be at most {LONGEST_DELAY:,} periods, which is {LONGEST_DELAY * period_s:g} s"
            raise bad_argument("delay_s", f"{text}, not {delay_s!r}")
        if not (seed is None or isinstance(seed, np.random.Generator)):
            whole_number("seed", seed, 0)
        return cls(
            int(np.ceil(periods)),
            by_unit("noise_a", noise_a, sources, 0.0, "non_negative"),
            number("loss_percent", loss_percent, below=100),
            random_numbers(seed).integers(2**63, size=2).tolist(),
        )

    def errors(self, rows: int, noisy_rows: int) -> Array:
        """What each meter adds to its reading, in the first `noisy_rows` periods."""
        errors = np.zeros((rows, len(self.noise_a)))
        if self.noise_a.any():
            shape = errors[:noisy_rows].shape
            errors[:noisy_rows] = self.noise_a * random_numbers(self.seeds[0]).standard_normal(shape)
        return errors

    def channel(self) -> Channel | None:
        return Channel(self.loss_percent / 100, self.seeds[1]) if self.loss_percent else None


class Channel:
    """Loses each message with the same chance, whatever became of the others.

    Attributes:
        lost: The number of messages lost so far.
        behind: By position, the voltage that a unit still has because its set point was lost.
    """

    def __init__(self, chance: float, seed: int) -> None:
        self._chance, self._random = chance, random_numbers(seed)
        self._last: dict[Hashable, Any] = {}
        self.lost = 0
        self.behind: dict[int, float] = {}

    def drops(self, sent: Array) -> Array:
        """Which of one message for each unit in `sent` are lost."""
        dropped = sent & (self._random.random(len(sent)) < self._chance)
        self.lost += int(dropped.sum())
        return dropped

    def carry(self, slot: Hashable, message: T) -> T:
        """The message, or if it is lost the last one in its slot. The first is known from commissioning."""
        if dropped := self._random.random() < self._chance:
            self.lost += 1
        if not dropped or slot not in self._last:
            self._last[slot] = message
        return self._last[slot]

    def send(self, before: Array, heard: Array) -> None:
        """Send each unit that is heard its set point. Those that miss it stay at `before`."""
        self.behind = {int(at): float(before[at]) for at in np.flatnonzero(self.drops(heard))}

    def in_force(self, v: Array) -> Array:
        """The voltages of the units, where the controller has set `v`."""
        v = v.copy()
        v[list(self.behind)] = list(self.behind.values())
        return v

    def forget(self) -> None:
        """Drop the messages that were kept, as units or links have come or gone."""
        self._last.clear()
