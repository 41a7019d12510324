"""Search for designs on the exact power flow alone. It takes any element, and proves nothing."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import ACCURACY, Array, Run, Solution, excess_slopes, excesses, minimize_dense
from pp_dcdroop.optimization.siting._placements import least_quadratic
from pp_dcdroop.optimization.siting._study import SitedUnits, SitingStudy

_FEW_PLACEMENTS = 400
"""So many are all sized; of more, only those that look best at first sight."""
_SHORTLIST = 8
_SAMPLE_VOLTAGES = 500_000
"""A sample has as many candidates as make about this many voltages."""
_FIT_STEPS = 0.2, 0.02
"""In typical sizes: how far apart the points of a first and a second fit are."""
_BEHIND = 1.001
"""Sites whose losses are estimated at so many times the best are not worth Ipopt's time."""
_MOST_VARIABLES = 400
"""Beyond this, dense steps take too long, and each unit's curtailment keeps its shape over the scenarios."""


class SiteMoves:
    """`best` is the best design so far, also once a method has raised `TimeUp`. Others may raise `bound`."""

    def __init__(self, study: SitingStudy, run: Run) -> None:
        self.study, self.run, self.best, self.bound = study, run, study.empty, 0.0

    def offer(self, design: SitedUnits) -> SitedUnits:
        self.best = min(self.best, design, key=SitedUnits.rank)
        self.run.tick(self.best.loss if self.best.feasible else np.inf, self.bound)
        return design

    def resize(self, start: SitedUnits) -> SitedUnits:
        """The locally best sizes and outputs. If none hold the limits, it comes as close as it can.

        It stops early where these sites are well behind `best`, even with no limits to hold.
        """
        centre = self.offer(start)
        for step in _FIT_STEPS:
            centre, least = self._estimate(centre, step)
            start = min(start, centre, key=SitedUnits.rank)
            if self.best.feasible and least > _BEHIND * self.best.loss:
                return start
        if not len(start.sites) or start.excess == np.inf:
            return start
        return self.offer(min(start, UnitSizing(self.study, start).solve(self.run), key=SitedUnits.rank))

    def size(self, sites: Array) -> SitedUnits:
        """The same, from the best of a few equal sizes."""
        study = self.study
        sizes = np.minimum(self._trial_sizes(), study.total_mw / max(len(sites), 1)).clip(study.min_mw)
        sizes = np.outer(sizes, np.ones(len(sites)))
        outputs = study.availability[:, None] * sizes[:, None]
        starts = study.judge(np.tile(sites, (len(sizes), 1)), sizes, outputs, self.run)
        return self.resize(min(starts, key=SitedUnits.rank))

    def add_greedily(self) -> None:
        """Add one unit after another where it helps most. The sizes are rough unless a limit binds."""
        design = self.study.empty
        for _ in range(self.study.unit_counts[-1]):
            start = self.offer(self._additions(design, sample=True)[0])
            design = self._estimate(start, _FIT_STEPS[0])[0]
            if not design.feasible:
                design = self.resize(start)

    def improve(self) -> None:
        """Try every placement if there are few. Otherwise move, add or drop one unit while that helps."""
        study = self.study
        if study.n_placements <= _FEW_PLACEMENTS:
            for count in study.unit_counts:
                for sites in combinations(study.sites, count):
                    self.size(np.array(sites, np.int64))
            return
        self.resize(self.best)
        tried: set[frozenset[int]] = set()
        widest = _FEW_PLACEMENTS if len(study.sites) * study.n_units <= _FEW_PLACEMENTS else 4 * _SHORTLIST
        width = _SHORTLIST
        while True:
            before = self.best
            has_room = len(before.sites) < study.unit_counts[-1]
            for rest in [before] * has_room + [study.without(before, site) for site in before.sites]:
                (self.resize if study.min_mw else self.offer)(rest)
                for start in self._additions(rest)[:width]:
                    if (key := frozenset(start.sites.tolist())) not in tried:
                        tried.add(key)
                        self.resize(start)
            moved = set(self.best.sites) != set(before.sites)
            if not moved and width == widest:
                return
            width = _SHORTLIST if moved else widest

    def tidied(self) -> SitedUnits:
        """`best` without the units that achieve nothing, and with no curtailed unit larger than it needs."""
        study, design = self.study, self.best
        if study.curtail and (lit := study.availability > 0).any():
            needed = (design.output[lit] / study.availability[lit, None]).max(axis=0)
            design = design._replace(size=np.clip(needed, study.min_mw, design.size))
        for site in design.sites[np.argsort(design.size)]:
            fewer = study.without(design, site)
            if fewer.feasible and fewer.loss <= self.best.loss + 0.1 * study.zero_mw:
                design = fewer
        return design

    def _estimate(self, start: SitedUnits, step: float) -> tuple[SitedUnits, float]:
        """The best sizes without the grid's limits, by a quadratic fitted to the losses near `start`.

        Also returns a low estimate of their losses, which allows for three times the error of the fit.
        """
        study, k, available = self.study, len(start.sites), self.study.availability[:, None]
        if not k or start.excess == np.inf:
            return start, -np.inf
        step *= study.typical_mw
        nudge, (first, second) = step * np.eye(k + 1, k), np.triu_indices(k + 1)
        outputs = start.output + available * (nudge[first] + nudge[second])[:, None]
        found = study.evaluate(study.changes(start.sites[None], outputs), study.losses, self.run)
        if (found.excess == np.inf).any():
            return start, -np.inf
        # By scenario, and the two units that are nudged; the last is none.
        loss = np.empty((len(available), k + 1, k + 1))
        loss[:, first, second] = loss[:, second, first] = found.measured.T * study.weights[:, None]
        size = start.output / np.where(available > 0, available, 1)
        if not study.curtail:
            loss, size = loss.sum(axis=0)[None], start.size[None].copy()
        expected, least = start.loss, 0.0 if study.curtail else study.min_mw
        for each, x in zip(loss, size, strict=True):
            curvature = (each[:k, :k] - each[:k, k:] - each[k:, :k] + each[k, k]) / step**2
            slope = (each[k, :k] - each[k, k]) / step - curvature.diagonal() * step / 2
            if np.linalg.eigvalsh(curvature)[0] < -1e-6 * curvature.trace():
                return start, -np.inf
            move = least_quadratic(curvature, slope - curvature @ x, least, study.max_mw, study.total_mw) - x
            expected += move @ (slope + curvature @ move / 2)
            x += move
        if not np.isfinite(expected):
            return start, -np.inf
        design = self.offer(study.replay(start.sites, size.max(axis=0), available * size))
        return design, design.loss - 3 * abs(design.loss - expected) if design.loss < np.inf else -np.inf

    def _trial_sizes(self) -> Array:
        study = self.study
        sizes = study.typical_mw * np.array([0.15, 0.5, 1.2, study.n_units])
        return np.unique(np.clip(sizes, study.min_mw, min(study.max_mw, study.total_mw)))

    def _additions(self, design: SitedUnits, sample: bool = False) -> list[SitedUnits]:
        """The design with a unit more at each free candidate (or a sample), roughly sized, the best first."""
        study, k, spare = self.study, len(design.sites), design.size - self.study.min_mw
        # The others shrink to make room within the total.
        trials = np.minimum(self._trial_sizes()[::-1], study.total_mw - k * study.min_mw)
        over = np.maximum(design.size.sum() + trials - study.total_mw, 0)
        sizes = np.column_stack([design.size - np.outer(over, spare) / max(spare.sum(), 1e-300), trials])
        outputs = study.availability[:, None] * sizes[:, None]
        if study.curtail:
            outputs[:, :, :k] = np.minimum(outputs[:, :, :k], design.output)
        free, found = np.setdiff1d(study.sites, design.sites), []
        n_samples = -(-len(free) // max(_SAMPLE_VOLTAGES // study.network.live.size, _SHORTLIST))
        for first in range(1 if sample else n_samples):
            site, trial = (x.ravel() for x in np.meshgrid(free[first::n_samples], np.arange(len(trials))))
            sites = np.column_stack([np.tile(design.sites, (len(site), 1)), site])
            found += study.judge(sites, sizes[trial], outputs[trial], self.run)
        best: dict[int, SitedUnits] = {}
        for each in sorted(found, key=SitedUnits.rank):
            best.setdefault(each.sites[-1], each)
        return list(best.values())


class UnitSizing:
    """The variables are the sizes and then, if curtailed, the outputs by scenario, all in typical sizes."""

    def __init__(self, study: SitingStudy, start: SitedUnits) -> None:
        self.study, self.sites, unit, k = study, start.sites, study.typical_mw, len(start.sites)
        lit = np.flatnonzero(study.availability)
        lit = lit if study.curtail and len(lit) * k <= _MOST_VARIABLES else lit[:0]
        self.start = np.append(start.size, start.output[lit]) / unit
        n, full = len(self.start), np.repeat(study.availability[:, None], k, axis=1)
        self.low, self.high = np.zeros(n), np.full(n, np.inf)
        self.low[:k], self.high[:k] = study.min_mw / unit, study.max_mw / unit
        per_size = np.divide(start.output, start.size, out=full, where=start.size > 0)
        self.to_output = unit * per_size[:, :, None] * np.eye(k, n)
        """By scenario, unit and variable."""
        self.to_output[lit] = unit * np.eye(n)[k:].reshape(-1, k, n)
        unavailable = self.to_output[lit] / unit - study.availability[lit, None, None] * np.eye(k, n)
        self.rows = np.vstack([*unavailable, np.arange(n) < k])
        """`rows @ x <= most`: no output is above what is available, and the sizes are within their total."""
        self.most = np.append(np.zeros(n - k), study.total_mw / unit)
        self.per_mw = 1 / max(start.loss, 1e-3 * study.reference_mw)

    def at(self, x: Array) -> SizingPoint:
        study = self.study
        solution = study.power_flow(self.sites, self.to_output @ x)
        loss = study.losses(solution) @ study.weights if solution.converged.all() else np.inf
        excess = np.append(
            np.maximum(self.rows @ x - self.most, -1), excesses(solution, study.limits(study.inputs))
        )
        # With this shift and as much margin, Ipopt aims at the limits themselves.
        return SizingPoint(self, solution, loss * self.per_mw, excess - ACCURACY)

    def solve(self, run: Run) -> SitedUnits:
        x = minimize_dense(self.at, self.start, self.low, self.high, run, margin=ACCURACY, tolerance=1e-8)
        return self.study.replay(self.sites, x[: len(self.sites)] * self.study.typical_mw, self.to_output @ x)


class SizingPoint(NamedTuple):
    """A `Point` of `minimize_dense`."""

    sizing: UnitSizing
    solution: Solution
    objective: float
    excess: Array

    def slopes(self, limits: Array) -> tuple[Array, Array]:
        sizing, study = self.sizing, self.sizing.study
        by_unit = np.arange(len(study.inputs[study.tables.sgen])) == len(study.older) + sizing.sites[:, None]
        derivative = self.solution.derivative({(study.tables.sgen, "p_mw"): by_unit * 1.0})
        gradient = np.einsum("us,s,sux->x", study.losses(derivative), study.weights, sizing.to_output)
        of_grid, rows = limits >= len(sizing.rows), np.empty((len(limits), len(gradient)))
        rows[~of_grid] = sizing.rows[limits[~of_grid]]
        if of_grid.any():
            slopes = excess_slopes(self.solution, derivative, study.limits(study.inputs))
            s, limit = np.divmod(limits[of_grid] - len(sizing.rows), slopes.shape[2])
            rows[of_grid] = np.einsum("ul,lux->lx", slopes[:, s, limit], sizing.to_output[s])
        return gradient * sizing.per_mw, rows
