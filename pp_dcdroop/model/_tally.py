"""How often, how far and when a limit is broken, gathered over scenarios chunk by chunk."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop._types import Array


class Tally(NamedTuple):
    """By element. Scenarios are positions, and the last three are the figures of the `worst`."""

    count: Array  # type: ignore[assignment]
    hours: Array
    first: Array
    last: Array
    worst: Array
    excess: Array
    value: Array
    limit: Array

    def merged(self, later: Tally) -> Tally:
        worse = later.excess > self.excess
        return Tally(
            self.count + later.count,
            self.hours + later.hours,
            np.where(self.count > 0, self.first, later.first),
            np.where(later.count > 0, later.last, self.last),
            *(np.where(worse, new, old) for old, new in zip(self[4:], later[4:], strict=True)),
        )


Tallies = dict[tuple[str, str], Tally]
"""By table and limit."""


def tally(broken: Array, value: Array, limit: Array | float, first_row: int, hours: Array | None) -> Tally:
    """Of some scenarios. `hours` are their lengths, if they are steps."""
    excess = np.where(broken, np.abs(value - limit), -np.inf)
    worst, each = excess.argmax(axis=0), np.arange(broken.shape[1])
    rows = broken.argmax(axis=0), len(broken) - 1 - broken[::-1].argmax(axis=0), worst
    return Tally(
        broken.sum(axis=0),
        np.zeros(len(each)) if hours is None else hours @ broken,
        *(first_row + row for row in rows),
        *(np.broadcast_to(x, broken.shape)[worst, each] for x in (excess, value, limit)),
    )


def add_tallies(total: Tallies, later: Tallies) -> None:
    for key, found in later.items():
        total[key] = total[key].merged(found) if key in total else found
