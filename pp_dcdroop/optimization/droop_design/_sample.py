"""Search on a few scenarios that stand for many, such as the hours of a year."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pp_dcdroop.extend import Array, Run
from pp_dcdroop.optimization.droop_design._judge import Judge, TimeUp
from pp_dcdroop.optimization.droop_design._search import Search

MOST_SCENARIOS = 60
"""With more, a sample is searched first."""
_STRATA = 16
_ADDED = 4
_ROUNDS = 8


def search_by_sample(judge: Judge, run: Run) -> None:
    """Every design found is judged on all scenarios, and those in which it breaks a limit join the sample."""
    island, design = judge.island, judge.best
    rows, weights = _strata(island.demand_mw, island.weights)
    assert design is not None
    for attempt in range(_ROUNDS):
        small = Judge(island.take(rows, weights), judge.space, run)
        small.judge(design[None])
        small.until_s = (run.elapsed_s + judge.until_s) / 2
        search = Search(small, run.gap)
        with suppress(TimeUp):
            if attempt:
                search.settle(design)
            if not attempt or small.cost == np.inf:
                search.run()
        assert small.best is not None
        design = small.best
        worst = judge.judge(design[None]).by_scenario[0]
        worst[rows] = 0
        if not worst.any():
            break
        added = np.argsort(-worst, kind="stable")[: min(_ADDED, np.count_nonzero(worst))]
        rows, weights = np.append(rows, added), np.append(weights, np.zeros(len(added)))
    Search(judge, run.gap).settle(design)


def _strata(demand: Array, weights: Array) -> tuple[Array, Array]:
    """Scenarios at even steps of the demand's weighted distribution, and its two ends without weight."""
    order = np.argsort(demand, kind="stable")
    middles = (np.arange(_STRATA) + 0.5) / _STRATA * weights.sum()
    picked = np.append(order[np.searchsorted(np.cumsum(weights[order]), middles)], order[[0, -1]])
    rows, at = np.unique(picked, return_inverse=True)
    return rows, np.bincount(at[:_STRATA], minlength=len(rows)) * weights.sum() / _STRATA
