"""Search for designs on the exact power flow alone. It takes any element, and proves nothing."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from pp_dcdroop.extend import ACCURACY, Array, Run
from pp_dcdroop.optimization.siting._problem import Design, Problem
from pp_dcdroop.optimization.siting._sizing import best_sizes

_FEW_PLACEMENTS = 400
"""So many are all sized; of more, only those that look best at first sight."""
_SHORTLIST = 8
_CELLS_AT_ONCE = 500_000
_START_CELLS = 500_000
"""A start looks at only as many candidates as make about this many voltages."""


def better(*designs: Design) -> Design:
    return min(designs, key=lambda design: design.rank)


def greedy(problem: Problem, run: Run) -> Design:
    """Add one unit after another where it helps most."""
    best = design = problem.empty
    sample = max(_START_CELLS // problem.network.live.size, _SHORTLIST)
    for _ in range(problem.unit_counts[-1]):
        found = next(_additions(problem, design, run, sample), None)
        if found is None:
            break
        design = best_sizes(problem, found, run)
        best = better(best, design)
        if best.feasible:
            run.tick(best.loss)
    return best


def improve(problem: Problem, best: Design, run: Run) -> Design:
    """Try every placement if there are few. Otherwise move, add or drop one unit for as long as it helps."""
    if problem.n_placements <= _FEW_PLACEMENTS:
        for count in problem.unit_counts:
            for sites in combinations(range(len(problem.candidates)), count):
                if not run.expired:
                    best = better(best, sized(problem, np.array(sites, np.int64), run))
        return best

    tried: set[frozenset[int]] = set()
    small = len(problem.candidates) * problem.n_units <= _FEW_PLACEMENTS
    width = _SHORTLIST
    while not run.expired:
        before = best
        for rest in _remainders(problem, before):
            best = better(best, best_sizes(problem, rest, run) if problem.min_mw else rest)
            for _, start in zip(range(width), _additions(problem, rest, run), strict=False):
                if (key := frozenset(start.sites.tolist())) not in tried:
                    tried.add(key)
                    best = better(best, best_sizes(problem, start, run))
        if best.feasible:
            run.tick(best.loss)
        if set(best.sites) != set(before.sites):
            width = _SHORTLIST
        elif width == _SHORTLIST:
            width = _FEW_PLACEMENTS if small else 4 * _SHORTLIST
        else:
            break
    return best


def sized(problem: Problem, sites: Array, run: Run) -> Design:
    """The best sizes for some sites, from the best of a few equal ones."""
    starts = [problem.replay(sites, np.full(len(sites), size)) for size in _trial_sizes(problem)]
    return best_sizes(problem, better(*starts), run)


def _trial_sizes(problem: Problem) -> Array:
    sizes = problem.typical_mw * np.array([0.15, 0.5, 1.2, problem.n_units])
    return np.unique(np.clip(sizes, problem.min_mw, min(problem.max_mw, problem.total_mw)))


def _remainders(problem: Problem, design: Design) -> Iterator[Design]:
    if len(design.sites) < problem.unit_counts[-1]:
        yield design
    for site in design.sites:
        keep = design.sites != site
        yield problem.replay(design.sites[keep], design.size[keep], design.output[:, keep])


def _additions(problem: Problem, design: Design, run: Run, sample: int = 0) -> Iterator[Design]:
    """The design with a unit more at each free candidate (or a sample), roughly sized, the best first."""
    free, trials = np.setdiff1d(np.arange(len(problem.candidates)), design.sites), _trial_sizes(problem)
    if 0 < sample < len(free):
        free = np.random.default_rng(len(free)).choice(free, sample, replace=False)
    k, spare = len(design.sites), design.size - problem.min_mw
    # The others shrink to make room within the total.
    trials = np.minimum(trials, problem.total_mw - k * problem.min_mw)
    over = np.maximum(design.size.sum() + trials - problem.total_mw, 0)
    sizes = np.column_stack([design.size - np.outer(over, spare) / max(spare.sum(), 1e-300), trials])
    outputs = problem.availability[:, None] * sizes[:, None]
    if problem.curtail:
        outputs[:, :, :k] = np.minimum(outputs[:, :, :k], design.output)
    site, trial = np.repeat(free, len(trials)), np.tile(np.arange(len(trials)), len(free))
    sites = np.column_stack([np.tile(design.sites, (len(site), 1)), site])
    loss, excess = np.full((2, len(site)), np.inf)
    step = max(1, _CELLS_AT_ONCE // problem.network.live.size)
    for first in range(0, len(site), step):
        run.tick()
        if run.expired:
            break
        part = slice(first, first + step)
        loss[part], excess[part] = problem.judge(sites[part], outputs[trial[part]])
    order = np.lexsort((-trial, loss, np.where(excess <= ACCURACY, 0, excess)))
    for at in order[np.sort(np.unique(site[order], return_index=True)[1])]:
        yield Design(sites[at], sizes[trial[at]], outputs[trial[at]], loss[at], excess[at])
        if run.expired:
            return
