"""What a record of set points and currents shows: whether they swing, and whether the loop may be why.

A record has a row per period, or per run of periods over which it is the mean, and a column per unit.
"""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.control._task import ControlProblem

PART = 24
"""A full record has three parts of this many rows. It shows a swing whose cycle fits into one of them."""
ZIGZAG = 22
"""So many rows show the fastest swing, in which each move undoes the last."""

_TAPER = np.hanning(PART + 2)[1:-1] / np.hanning(PART + 2).sum()
"""Weights under which the size of a swing does not depend on where its cycles are cut."""


def zigzags(v: Array) -> bool:
    """Whether each move undoes the last and is no shorter than the one before that."""
    moves = v[1:] - v[:-1]
    if not (moves[1:] * moves[:-1]).sum(axis=1).max() < 0:
        return False
    size = (moves**2).sum(axis=1)
    return bool((size[2:] >= 0.999 * size[:-2]).all())


def widens(v: Array, task: ControlProblem) -> bool:
    """Whether the set points turn back within about one cycle, and move no less in its second half.

    A swing that has reached the limits of a set point has no room to do so.
    """
    moves = v[1:] - v[:-1]
    size, half = np.linalg.norm(moves, axis=1), len(moves) // 2
    at_low, at_high = (v <= task.low).any(axis=0), (v >= task.high).any(axis=0)
    cramped = ((at_low | at_high) & (np.ptp(v, axis=0) > 0.25 * (task.high - task.low))).any()
    grows = size[-half:].max() >= 0.999 * size[:half].max()
    return bool((moves @ moves[size.argmax()]).min() < 0 and (grows or cramped))


def keeps_swinging(v: Array, within: Array) -> bool:
    """Whether the set points go to and fro in each part of a full record, and no less in the last.

    `within` is their variance within each row's periods. Where it is large, a shorter record must judge.
    """
    if not (lasts(v, within) and (_variance(v, 0 * within) >= 0.75 * _variance(v, within)).all()):
        return False
    parts = v.reshape(3, PART, -1)
    travel, span = np.abs(np.diff(parts, axis=1)).sum(axis=(1, 2)), np.ptp(parts, axis=1).sum(axis=1)
    return bool((travel > 1.4 * span).all())


def lasts(v: Array, within: Array) -> bool:
    """Whether the set points move in each part of a full record, and no less in the last."""
    whole = _variance(v, within).tolist()
    return whole[2] >= 0.98 * max(whole) and min(whole) >= 0.04 * whole[2] > 0


def _variance(v: Array, within: Array) -> Array:
    parts = v.reshape(3, PART, -1)
    between = ((parts - (_TAPER @ parts)[:, None]) ** 2).sum(axis=2) @ _TAPER
    return between + within.reshape(3, PART) @ _TAPER


def may_be_its_own(v: Array, i: Array, task: ControlProblem) -> bool:
    """Whether the set points could be what moves the currents, however late, and however wrong `H` is.

    Most changes of load fail this, as they move the sum of the currents; so does noise.
    """
    dv, di = v - v.mean(axis=0), i - i.mean(axis=0)
    expected, size = dv @ task.h.T, np.linalg.norm(di)
    total, expected_total = np.linalg.norm(di.sum(axis=1)), np.linalg.norm(expected.sum(axis=1))
    beyond = np.maximum(np.linalg.norm(di, axis=0) - np.linalg.norm(expected, axis=0), 0)
    circulates = total < 0.35 * size
    follows_at_once = np.vdot(dv, di) > 0.8 * np.linalg.norm(dv) * size
    as_large_as_expected = np.linalg.norm(beyond) < 0.2 * size and total < max(1.2 * size, 2 * expected_total)
    from_limit_to_limit = (np.ptp(v, axis=0) > 0.9 * (task.high - task.low))[task.movable].any()
    if not (circulates or follows_at_once or as_large_as_expected or from_limit_to_limit):
        return False
    surprise = (np.diff(di - expected, axis=0) ** 2).sum(axis=1)
    load_has_stepped = surprise.max() > 0.25 * surprise.sum() + 1e-4 * size**2 / len(i)
    return not (load_has_stepped or _is_last_digit(i))


def _is_last_digit(i: Array) -> bool:
    """Whether the currents only flip between neighbouring readings of meters with a coarse resolution."""
    gaps = np.diff(np.sort(i, axis=0), axis=0)
    step = np.where(gaps > 1e-9 * np.abs(i).max(), gaps, np.inf).min(axis=0)
    counts = i / step
    return bool((np.abs(counts - counts.round()) < 1e-3).all() and np.ptp(counts, axis=0).max() < 4.5)
