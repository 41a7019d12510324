"""Watch a running loop for a swing that does not die, whatever its period.

Whatever set points and currents such a swing shows, some course of the loads would show the same. So on a
live plant a record can only raise a suspicion. The proof is to hold the set points in the middle of the
swing: if the currents then come to rest, nothing but the loop moved them.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.control._swing import PART, ZIGZAG, keeps_swinging, lasts, may_be_its_own, zigzags
from pp_dcdroop.control._task import ControlProblem

_BATCH = PART // 2
"""A record is judged each time it has gained so many rows."""
_SMALLEST_LIVE_PU, _SMALLEST_SIMULATED_PU = 2.5e-4, 1e-6
"""Smaller swings are not watched. Real converters hunt by the last digit of a set point."""
_AT_REST = 0.25
"""Currents are at rest while they stay within this share of their swing's r.m.s. value."""
_LAGS_IN_A_PART = 4
"""Under a known lag, a swing must last over parts that are this many times as long."""
_RECORDS_UNDER_LOSS = 4
"""Losses make a swing come and go by chance, so it is looked for again only so many records later."""
_HOLDS_APART = 50
"""A swing that proved to come from outside is let be for this many times as long as that took."""
_NOTHING = (0, 0.0, 0, 0)


class Verdict(NamedTuple):
    """Either the swing in volts that is proved to be the loop's own, or the set points to hold."""

    swing_v: float = 0.0
    hold_v: Array | None = None


@dataclass
class _Hold:
    """A test of a swing of `swing_v`, seen in rows of `stride` periods."""

    stride: int
    swing_v: float
    rest_needed: int
    band_a: float
    rest_a: list[float]
    periods: int = 0
    at_rest: int = 0


class SwingWatch:
    """A row of record `k` is the mean over `2**k` periods, so a swing of any length fits one of the records.

    It holds the set points, the currents, and the variance of the set points within those periods.
    """

    def __init__(self, state: Any = None) -> None:
        saved = state if isinstance(state, dict) else {}  # a list is an earlier kind of watch
        self._periods: int = saved.get("periods", 0)
        self._records = [np.array(rows) for rows in saved.get("records", ())]
        self._fresh = [np.array(values) for values in saved.get("fresh", ())]
        """Set points and currents by turns, until they make a batch."""
        self._hold = _Hold(**saved["hold"]) if saved.get("hold") else None
        self._excused: list[float] = list(saved.get("excused", (0, 0.0, 0)))
        """Up to which stride and swing, and until which period, the loads are taken to be the cause."""
        self._noted: list[float] = list(saved.get("noted", _NOTHING))
        """The stride and swing of a suspicion under lag, and between which periods it can be confirmed."""

    def state(self) -> dict[str, Any]:
        return {
            "periods": self._periods,
            "records": [rows.tolist() for rows in self._records],
            "fresh": [values.tolist() for values in self._fresh],
            "hold": self._hold and asdict(self._hold),
            "excused": list(self._excused),
            "noted": list(self._noted),
        }

    @property
    def holding(self) -> bool:
        return self._hold is not None

    def observe(self, v: Array, i: Array, task: ControlProblem, steady: int) -> Verdict | None:
        """Take the currents at the set points `v`. The plant has surely not changed for `steady` periods."""
        if self._hold is not None:
            return self._test(self._hold, i, task.delay)
        self._fresh += v, i
        if len(self._fresh) < 2 * _BATCH:
            return None
        rows = np.zeros((_BATCH, 2 * len(v) + 1))
        rows[:, :-1], self._fresh = np.concatenate(self._fresh).reshape(_BATCH, -1), []
        self._periods += _BATCH
        level = 0
        while True:
            if level == len(self._records):
                self._records.append(rows[:0])
            record = self._records[level] = np.concatenate([self._records[level][_BATCH - 3 * PART :], rows])
            if verdict := self._judge(record, 2**level, task, steady):
                self._periods, self._records, self._noted = 0, [], list(_NOTHING)
                return verdict
            if self._periods % (2 * _BATCH * 2**level):
                return None
            level, rows = level + 1, _halved(record[-2 * _BATCH :])

    def _judge(self, record: Array, stride: int, task: ControlProblem, steady: int) -> Verdict | None:
        n = len(task.h)
        late = record[-PART:, :n]
        low, high = late.min(axis=0), late.max(axis=0)
        swing_pu = ((high - low) / task.sharing.v_ref).max()
        if swing_pu < (_SMALLEST_SIMULATED_PU if steady else _SMALLEST_LIVE_PU):
            return None
        if stride == 1 and len(record) >= ZIGZAG and zigzags(record[-ZIGZAG:, :n]):
            record, rest_needed = record[-ZIGZAG:], 4
        elif len(record) == 3 * PART and keeps_swinging(record[:, :n], record[:, -1]):
            rest_needed = 3 * _BATCH * stride
        else:
            return None
        swing_v, v, i = float((high - low).max()), record[:, :n], record[:, n:-1]
        span = len(record) * stride
        if task.lag:
            span = self._outlasts_lag(stride, swing_v, task)
            if not span:
                return None
        if steady >= span:
            return Verdict(swing_v)
        longest, largest, until = self._excused
        excused = stride <= longest and swing_v <= largest and self._periods <= until
        if excused or swing_pu < _SMALLEST_LIVE_PU or not may_be_its_own(v, i, task):
            return None
        band_a = _AT_REST * float(np.linalg.norm(i[-PART:].std(axis=0)))
        self._hold = _Hold(stride, swing_v, rest_needed, band_a, i[-1].tolist())
        return Verdict(hold_v=(low + high) / 2)

    def _outlasts_lag(self, stride: int, swing_v: float, task: ControlProblem) -> int:
        """Over how many periods a swing is confirmed; zero if it is not.

        What comes round after the delay, or a run of lost messages, can outdo all that a record holds and
        still die down. So the swing must last in a record that is long against the lag, and be found
        again, no smaller, in a later one.
        """
        level = int(np.ceil(np.log2(max(_LAGS_IN_A_PART * task.lag / PART, stride))))
        long = self._records[level] if level < len(self._records) else np.empty(0)
        if len(long) < 3 * PART or not lasts(long[:, : len(task.h)], long[:, -1]):
            return 0
        span = 3 * PART * 2**level
        pause = span * (_RECORDS_UNDER_LOSS if task.loss else 1)
        noted_stride, noted_v, due, lapses = self._noted
        if self._periods < lapses:
            if stride != noted_stride or self._periods < due:
                return 0
            if swing_v >= 0.98 * noted_v:
                return span + task.delay
        else:
            self._noted = [stride, swing_v, self._periods + pause, self._periods + 2 * pause]
        return 0

    def _test(self, hold: _Hold, i: Array, delay: int) -> Verdict | None:
        """The currents have one part of the record to come to rest, and must then stay there."""
        hold.periods += 1
        if np.linalg.norm(i - hold.rest_a) <= hold.band_a:
            hold.at_rest += 1
        elif hold.periods <= PART * hold.stride + delay:
            hold.rest_a, hold.at_rest = i.tolist(), 0
        else:
            self._hold, self._excused = None, [hold.stride, 2 * hold.swing_v, _HOLDS_APART * hold.periods]
        return Verdict(hold.swing_v) if hold.at_rest >= hold.rest_needed else None


def _halved(rows: Array) -> Array:
    """One row for each two."""
    merged = (rows[::2] + rows[1::2]) / 2
    merged[:, -1] += ((rows[::2] - merged)[:, : rows.shape[1] // 2] ** 2).sum(axis=1)
    return merged
