"""The search for a design on the exact power flow.

From each first guess it optimises the gains as if they were continuous, rounds them to the steps, and
descends by moving single gains and pairs. Then it disturbs the best design and descends again, until that
has failed a number of times in a row. Its random numbers are seeded, so only a time limit makes it vary.
"""

from __future__ import annotations

from contextlib import suppress
from math import inf
from typing import Any

import numpy as np

from pp_dcdroop.extend import (
    ACCURACY,
    Array,
    Clock,
    Run,
    Solution,
    TimeUp,
    chunks,
    minimize_dense,
    relative_gap,
)
from pp_dcdroop.optimization.droop_design._choices import GAINS, TOPS, DroopChoices
from pp_dcdroop.optimization.droop_design._local import SettingsPoint
from pp_dcdroop.optimization.droop_design._microgrid import Microgrid, unit_output

_MOST_SCENARIOS = 60
"""With more, a sample is searched first."""
_STRATA, _ADDED, _SAMPLES = 16, 4, 8
"""The scenarios in the first sample, the most that join each further one, and the most samples."""
_MOST_LISTED = 2_000_000
"""The most bus voltages to compute for a list of all designs."""
_PATIENCE = 12
_ROUNDINGS = 200
_MOST_MOVES = 500
_MOST_STEPS = 10
"""The most gains to try for one line in one move."""
_WORTHWHILE = 1e-4
"""The least improvement that counts, in per cent of the cost."""
_SOFT, _HARD = 300.0, 1e7
"""Per cent of the cost for each unit of relative excess over a limit."""


class BestDroopDesign:
    """Of the designs tried on the steps: the cheapest within the limits, or else the one nearest to them."""

    design: Array

    def __init__(self, grid: Microgrid, choices: DroopChoices, run: Run) -> None:
        self.grid, self.choices, self.run = grid, choices, run
        self.scale, self.zero = (x * grid.weights.sum() for x in (grid.cost_scale, grid.no_cost))
        self.bound, self.rank = -inf, (inf, inf)
        """`rank` is the design's total excess and its cost."""

    @property
    def cost(self) -> float:
        """inf unless the design holds the limits."""
        return inf if self.rank[0] else self.rank[1]

    @property
    def proven(self) -> bool:
        return self.run.proves(self.cost, self.bound, self.zero)

    def solve(self, design: Array) -> Solution:
        return self.grid.solve(self.choices.settings(design[None]))

    def offer(self, designs: Array, clock: Clock | None = None) -> tuple[Array, Array]:
        """Each design's weighted cost, and its worst excess in each scenario, which is 0 within the limits.

        Without an operating point they are inf and 1.
        """
        grid, cost = self.grid, np.empty(len(designs))
        excess = np.empty((len(designs), len(grid.labels)))
        allowed = (designs[:, GAINS] == self.choices.on_steps(designs[:, GAINS])).all(axis=(1, 2))
        # In parts, so that what was found is kept when the time is up.
        for part in chunks(grid.inputs, len(designs)):
            found = grid.evaluate(self.choices.settings(designs[part]), grid.cost, clock)
            cost[part] = np.nan_to_num(found.measured @ grid.weights, nan=inf)
            excess[part] = np.nan_to_num(found.excess, posinf=1.0) * (found.excess > ACCURACY)
            ranks = zip(excess[part].sum(axis=1).tolist(), cost[part].tolist(), strict=True)
            for k, rank in enumerate(ranks, part.start):
                if rank < self.rank and allowed[k]:
                    self.design, self.rank = designs[k].copy(), rank
            self.run.tick(self.cost, self.bound)
        return cost, excess

    def complaint(self) -> str:
        """What is wrong with the design, as a sentence; empty if there is none."""
        text = self.grid.complaint(self.solve(self.design)) if self.rank[0] < inf else ""
        return text and f"With the nearest design, {text.rstrip('.')}."


class DroopGainSearch:
    """Improves the `best` design. Every method may raise `TimeUp`."""

    def __init__(self, best: BestDroopDesign, clock: Clock) -> None:
        self._best, self._choices, self._clock = best, best.choices, clock
        self._random = np.random.default_rng(0)
        self._shape = 2, best.choices.n_units
        self._parts = [part for _, part in best.grid.parts(4 * best.choices.n_units)]

    def run(self) -> bool:
        """Whether it has tried every design."""
        best, choices, n_scenarios = self._best, self._choices, len(self._best.grid.labels)
        if n_scenarios > _MOST_SCENARIOS:
            self.settle(self._from_samples())
            return False
        n, lines = choices.n_gains, 2 * choices.n_units
        if n == 1 or (
            not choices.free and n**lines * n_scenarios * best.grid.circuit.ac.n_nodes <= _MOST_LISTED
        ):
            steps = np.arange(n**lines)[:, None] // n ** np.arange(lines) % n
            best.offer(choices.designs((steps.reshape(-1, *self._shape) + 1) / n), self._clock)
            return True

        starts = np.concatenate([choices.economic_starts(), best.design[None]])
        for start in starts[np.argsort(self._merit(starts, _SOFT), kind="stable")]:
            if self._close_enough():
                return False
            self.settle(self._rounded(self._optimised(start, gains=True)))
        failures = 0
        while failures < _PATIENCE and not self._close_enough():
            before = self._merit(best.design[None], _HARD)[0]
            start = self._disturbed(best.design)
            self.settle(self._rounded(self._optimised(start, gains=True)) if failures % 3 == 2 else start)
            better = self._merit(best.design[None], _HARD)[0] < before - 10 * _WORTHWHILE
            failures = 0 if better else failures + 1
        self.polish(best.design)
        return False

    def _from_samples(self) -> Array:
        """The design for a few scenarios that stand for many. Those in which it breaks a limit join them."""
        grid, design = self._best.grid, self._best.design
        # Even steps of the demand's weighted distribution, and its two ends without weight.
        order, each = np.argsort(grid.demand.real, kind="stable"), grid.weights.sum() / _STRATA
        picked = order[np.searchsorted(np.cumsum(grid.weights[order]), (np.arange(_STRATA) + 0.5) * each)]
        rows = np.union1d(picked, order[[0, -1]])
        for attempt in range(_SAMPLES):
            sample = grid.take(rows)
            sample.weights = each * (rows[:, None] == picked).sum(axis=1)
            best = BestDroopDesign(sample, self._choices, self._best.run)
            best.offer(design[None])
            search = DroopGainSearch(best, self._clock.stage(0.5))
            with suppress(TimeUp):
                if attempt:
                    search.settle(design)
                if not attempt or best.cost == inf:
                    search.run()
            design = best.design
            worst = self._best.offer(design[None])[1][0]
            worst[rows] = 0
            if not worst.any() or self._clock.expired:
                break
            rows = np.append(rows, np.argsort(-worst, kind="stable")[: min(_ADDED, np.count_nonzero(worst))])
        return design

    def polish(self, design: Array) -> None:
        """Find the best set points for a design's gains."""
        self._optimised(design, gains=False, tolerance=1e-8)

    def _close_enough(self) -> bool:
        return relative_gap(self._best.cost, self._best.bound, self._best.zero) <= self._best.run.gap

    def _merit(self, designs: Array, penalty: float) -> Array:
        cost, excess = self._best.offer(designs, self._clock)
        return np.minimum(100 * cost / self._best.scale, 1e12) + penalty * excess.sum(axis=1)

    def _optimised(self, design: Array, gains: bool, tolerance: float = 1e-5) -> Array:
        """The nearest local optimum over free set points and, if `gains`, over continuous gains."""
        choices, room = self._choices, 1 - design[GAINS]
        moves = np.array(
            [np.full(self._shape, gains and choices.n_gains > 1), choices.free & (gains | (room > 0))]
        )
        if not moves.any():
            return design
        # A line's place in the room that its gain leaves it makes the allowed designs a box.
        box = np.array(
            [design[GAINS], np.divide(design[TOPS] - design[GAINS], room, 1 + 0 * room, where=room > 0)]
        )
        low = np.array([np.full(self._shape, 1 / choices.n_gains), 0 * room])
        by_gain, by_place = np.eye(box.size)[moves.ravel()].reshape(-1, *box.shape).swapaxes(0, 1)

        def design_at(x: Array) -> Array:
            box[moves] = x
            return choices.designs(box[GAINS], 1 - (1 - box[TOPS]) * (1 - box[GAINS]))[None]

        def point(x: Array) -> SettingsPoint:
            settings = choices.settings(design_at(x))
            by_top = by_gain * (1 - box[TOPS]) + by_place * (1 - box[GAINS])
            directions = choices.directions(np.stack([by_gain, by_top], axis=1))
            return SettingsPoint(self._parts, settings, directions, self._best.scale, self._clock)

        options: dict[str, Any] = {"max_iteration": 80 if gains else 40, "tolerance": tolerance}
        found = design_at(minimize_dense(point, box[moves], low[moves], 1.0, self._clock, **options))
        self._best.offer(found)
        return found[0]

    def pivot(self, design: Array) -> Array:
        """The output about which each line can turn with least effect: its mean while off its limits."""
        choices, solution = self._choices, self._best.solve(design)
        fraction = (unit_output(solution)[..., choices.used] - choices.start) / choices.span
        weight = np.where(unit_output(solution, ("p_at_limit", "q_at_limit"))[..., choices.used], 1e-3, 1.0)
        return (weight * fraction).sum(axis=0) / weight.sum(axis=0)

    def turned(self, design: Array, gains: Array, pivot: Array) -> Array:
        """The design with other gains. Lines that would leave the band at the top take the others down."""
        top = design[..., TOPS, :, :] + (gains - design[..., GAINS, :, :]) * pivot
        return self._choices.designs(gains, top - np.maximum(top.max(axis=-1, keepdims=True) - 1, 0))

    def _rounded(self, design: Array) -> Array:
        """The best of many roundings. Sharing hardly changes if all lines are stretched alike."""
        choices, pivot, n = self._choices, self.pivot(design), _ROUNDINGS
        exact, best = design, self.turned(design, choices.on_steps(design[GAINS]), pivot)
        for kind in range(2):
            deepest = (1 - exact[TOPS, kind] + exact[GAINS, kind]).max()
            stretch = self._random.uniform(0.6, 1 / deepest if kind == 0 else min(1.5, 1 / deepest), (n, 1))
            trials = np.repeat(best[None], n, axis=0)
            trials[:, GAINS, kind] = stretch * exact[GAINS, kind]
            trials[:, TOPS, kind] = 1 - stretch * (1 - exact[TOPS, kind])
            jitter = self._random.uniform(-0.25, 0.25, trials[:, GAINS].shape) / choices.n_gains
            trials = self.turned(trials, choices.on_steps(trials[:, GAINS] + jitter), pivot)
            trials = np.unique(np.concatenate([best[None], trials]), axis=0)
            best = trials[self._merit(trials, _SOFT).argmin()]
        return best

    def _disturbed(self, design: Array) -> Array:
        choices, random = self._choices, self._random
        hit = random.random(self._shape) < max(0.25, 1 / choices.n_units)
        if random.random() < 0.5:
            gains = np.where(hit, random.random(self._shape), design[GAINS])
        else:
            gains = design[GAINS] * random.uniform(0.5, 2, (2, 1)) + hit * random.normal(0, 0.1, self._shape)
        return self.turned(design, choices.on_steps(gains), self.pivot(design))

    def settle(self, design: Array) -> None:
        """Descend, first across small violations and then, if it ends outside the limits, back into them."""
        for penalty in (_SOFT, _HARD):
            design = self._descended(design, penalty)
            if not self._best.offer(design[None], self._clock)[1].any():
                return

    def _descended(self, design: Array, penalty: float) -> Array:
        merit = self._merit(design[None], penalty)[0]
        while not self._close_enough():
            for move in (self._set_points, self._singles, self._pairs):
                trials = move(design, penalty)
                merits = self._merit(trials, penalty) if len(trials) else np.array([np.inf])
                if merits.min() < merit - _WORTHWHILE * (1 + penalty * 1e-6):
                    design, merit = trials[merits.argmin()], merits.min()
                    if move != self._set_points:
                        break
            else:
                break
        return design

    def _set_points(self, design: Array, penalty: float) -> Array:
        return self._optimised(design, gains=False, tolerance=_WORTHWHILE)[None]

    def _singles(self, design: Array, penalty: float) -> Array:
        """The best change of one line, that with the next best line's change as well, and so on."""
        choices, pivot, lines = self._choices, self.pivot(design), 2 * self._choices.n_units
        coarse = np.unique(choices.on_steps(np.linspace(0, 1, _MOST_STEPS + 1)))
        near = np.array([-1, 1] if choices.n_gains > _MOST_STEPS else []) / choices.n_gains
        options = []
        for gain in [*coarse, *(choices.on_steps(design[GAINS] + change) for change in near)]:
            gain = np.broadcast_to(gain, self._shape)
            options.append(choices.designs(gain, design[TOPS] + (gain - design[GAINS]) * pivot))
        if choices.free:
            # A unit that is at a limit in every scenario feels no gradient, and needs a jump.
            options += [
                choices.designs(design[GAINS], design[TOPS] + jump) for jump in (-0.3, -0.1, 0.1, 0.3)
            ]
        moved, only = np.array(options), np.eye(lines, dtype=bool).reshape(lines, 1, 1, *self._shape)
        trials = np.where(only, moved, design)
        merits = self._merit(trials.reshape(-1, *design.shape), penalty).reshape(lines, -1)
        changed = []
        for line in np.argsort(merits.min(axis=1), kind="stable"):
            design = np.where(only[line, 0], moved[merits[line].argmin()], design)
            changed.append(design)
        return np.array(changed)

    def _pairs(self, design: Array, penalty: float) -> Array:
        """Two gains of one kind a step up or down, or all gains of one kind."""
        choices, n = self._choices, self._choices.n_units
        one, (a, b) = np.eye(n), np.triu_indices(n, 1)
        steps = np.vstack([one[a] + one[b], one[a] - one[b], np.ones(n)])
        steps = np.vstack([steps, -steps])
        changes = np.einsum("kl,mu->kmlu", np.eye(2), steps).reshape(-1, *self._shape)
        changes = self._random.permutation(changes)[:_MOST_MOVES] / choices.n_gains
        gains = np.unique(choices.on_steps(design[GAINS] + changes), axis=0)
        return self.turned(design, gains, self.pivot(design))
