"""What a record of set points and currents shows: whether they swing, and whether the loop may be why.

A record has a row per period, or per run of periods over which it is the mean, and a column per unit.
"""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.control._task import Task

PART = 24
"""A full record has three parts of this many rows. It shows a swing whose cycle fits into one of them."""
ZIGZAG = 22
"""So many rows show the fastest swing, in which each move undoes the last."""

_TAPER = np.hanning(PART + 2)[1:-1] / np.hanning(PART + 2).sum()
"""Weights under which the size of a swing does not depend on where its cycles are cut."""


def zigzags(v: Array) -> bool:
    """Whether each move undoes the last and is no shorter than the one before that."""
    moves = np.diff(v, axis=0)
    size = (moves**2).sum(axis=1)
    return bool(((moves[1:] * moves[:-1]).sum(axis=1) < 0).all() and (size[2:] >= 0.999 * size[:-2]).all())


def keeps_swinging(v: Array, within: Array) -> bool:
    """Whether the set points go to and fro in each part of a full record, and no less in the last.

    `within` is their variance within each row's periods. Where it is large, a shorter record must judge.
    """
    parts = v.reshape(3, PART, -1)
    between = ((parts - (_TAPER @ parts)[:, None]) ** 2).sum(axis=2) @ _TAPER
    whole = between + within.reshape(3, PART) @ _TAPER
    if not (whole[2] >= 0.98 * whole.max() and whole.min() >= 0.04 * whole[2] > 0):
        return False
    travel, span = np.abs(np.diff(parts, axis=1)).sum(axis=(1, 2)), np.ptp(parts, axis=1).sum(axis=1)
    return bool((travel > 1.4 * span).all() and (between >= 0.75 * whole).all())


def may_be_its_own(v: Array, i: Array, task: Task) -> bool:
    """Whether the set points could be what moves the currents, however late, and however wrong `H` is.

    Most changes of load fail this, as they move the sum of the currents; so does noise.
    """
    if _is_last_digit(i):
        return False
    v, i = v - v.mean(axis=0), i - i.mean(axis=0)
    expected, size = v @ task.h.T, np.linalg.norm(i)
    surprise = (np.diff(i - expected, axis=0) ** 2).sum(axis=1)
    if surprise.max() > 0.25 * surprise.sum() + 1e-4 * size**2 / len(i):  # a load has stepped
        return False
    total, expected_total = np.linalg.norm(i.sum(axis=1)), np.linalg.norm(expected.sum(axis=1))
    beyond = np.maximum(np.linalg.norm(i, axis=0) - np.linalg.norm(expected, axis=0), 0)
    circulates = total < 0.35 * size
    follows_at_once = (v * i).sum() > 0.8 * np.linalg.norm(v) * size
    as_large_as_expected = np.linalg.norm(beyond) < 0.2 * size and total < max(1.2 * size, 2 * expected_total)
    from_limit_to_limit = (np.ptp(v, axis=0) > 0.9 * (task.high - task.low))[task.movable].any()
    return bool(circulates or follows_at_once or as_large_as_expected or from_limit_to_limit)


def _is_last_digit(i: Array) -> bool:
    """Whether the currents only flip between neighbouring readings of meters with a coarse resolution."""
    gaps = np.diff(np.sort(i, axis=0), axis=0)
    step = np.where(gaps > 1e-9 * np.abs(i).max(), gaps, np.inf).min(axis=0)
    counts = i / step
    return bool((np.abs(counts - counts.round()) < 1e-3).all() and np.ptp(counts, axis=0).max() < 4.5)
