"""Changes of one input during a run."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import groupby
from numbers import Real

import numpy as np
import pandas as pd

from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model._check import affected_tables, rule_problems
from pp_dcdroop.model._scenarios import read_cells
from pp_dcdroop.tables import Inputs


@dataclass(frozen=True)
class Event:
    """At the time `t_s`, the cell `net[table].at[index, column]` takes `value` for the rest of the run.

    It may change whatever a scenario may. The net itself is left alone.
    """

    t_s: float
    table: str
    index: Hashable
    column: str
    value: float | bool


def event_list(events: Event | Iterable[Event] | None) -> list[Event]:
    return [events] if isinstance(events, Event) else list(events or ())


def timeline(inputs: Inputs, events: Iterable[Event] | None, t_end_s: float) -> list[tuple[float, Inputs]]:
    """Each time at which something changes, in order, with the checked inputs that hold from then on."""
    listed = event_list(events)
    for event in listed:
        if not isinstance(event, Event):
            raise TypeError(f"events must be Event objects, not {event!r}")
        if not isinstance(event.t_s, Real) or not 0 <= event.t_s <= t_end_s:
            text = f"the event at {event.t_s!r} s is not within the run, from 0 to {t_end_s:g} s"
            raise InvalidNet(Problem(event.table, event.index, event.column, text))
    stages = []
    for t_s, group in groupby(sorted(listed, key=lambda event: event.t_s), key=lambda event: event.t_s):
        label, changed = pd.Index([f"at {t_s:g} s"]), set()
        for event in group:
            frame = pd.DataFrame(np.array([[event.value]], dtype=object), label, [event.index])
            inputs = read_cells(inputs, {(event.table, event.column): frame}, final=False).over(inputs)
            changed.add((event.table, event.column))
        if problems := rule_problems(inputs, affected_tables(changed), label):
            raise InvalidNet(problems)
        stages.append((float(t_s), inputs))
    return stages
