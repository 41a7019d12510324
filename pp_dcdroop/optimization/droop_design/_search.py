"""The search for a design on the exact power flow.

From each first guess it optimises the gains as if they were continuous, rounds them to the steps, and
descends by moving single gains and pairs. Then it disturbs the best design and descends again, until that
has failed a number of times in a row. Its random numbers are seeded, so only a time limit makes it vary.
"""

from __future__ import annotations

import numpy as np

from pp_dcdroop.extend import Array, relative_gap
from pp_dcdroop.optimization.droop_design._island import unit_output
from pp_dcdroop.optimization.droop_design._judge import GAIN, TOP, Judge
from pp_dcdroop.optimization.droop_design._local import minimise
from pp_dcdroop.optimization.droop_design._starts import economic_starts

_MOST_LISTED = 2_000_000
"""The most bus voltages to compute for a list of all designs."""
_PATIENCE = 12
_ROUNDINGS = 200
_MOST_MOVES = 500
_MOST_STEPS = 10
"""The most gains to try for one line in one move."""
_GAIN_WORTH = 1e-4
"""The least improvement that counts, in per cent of the cost."""
_SOFT, _HARD = 300.0, 1e7
"""Per cent of the cost for each unit of relative excess over a limit."""


class Search:
    """Improves `judge.best`. Every method may raise `TimeUp`."""

    def __init__(self, judge: Judge, gap: float) -> None:
        self._judge, self._space, self._gap = judge, judge.space, gap
        self._random = np.random.default_rng(0)
        self._shape = 2, self._space.n_units

    def run(self) -> bool:
        """Whether it has tried every design."""
        judge, space = self._judge, self._space
        each = len(judge.island.labels) * judge.island.flow.circuit.ac.n_nodes
        count = space.n_gains ** (2 * space.n_units)
        if count == 1 or (not space.free and count * each <= _MOST_LISTED):
            steps = np.arange(count)[:, None] // space.n_gains ** np.arange(2 * space.n_units) % space.n_gains
            judge.judge(space.designs((steps.reshape(-1, *self._shape) + 1) / space.n_gains))
            return True

        assert judge.best is not None
        starts = np.concatenate([economic_starts(judge.island, space), judge.best[None]])
        for start in starts[np.argsort(self._merit(starts, _SOFT), kind="stable")]:
            if self._close_enough():
                return False
            self.settle(self._rounded(self._optimised(start, gains=True)))
        failures = 0
        while failures < _PATIENCE and not self._close_enough():
            before = self._merit(judge.best[None], _HARD)[0]
            start = self._disturbed(judge.best)
            self.settle(self._rounded(self._optimised(start, gains=True)) if failures % 3 == 2 else start)
            better = self._merit(judge.best[None], _HARD)[0] < before - 10 * _GAIN_WORTH
            failures = 0 if better else failures + 1
        self.polish(judge.best)
        return False

    def polish(self, design: Array) -> None:
        """Find the best set points for a design's gains."""
        if self._space.free:
            self._optimised(design, gains=False, tolerance=1e-8)

    def _close_enough(self) -> bool:
        return relative_gap(self._judge.cost, self._judge.bound, self._judge.zero) <= self._gap

    def _merit(self, designs: Array, penalty: float) -> Array:
        found = self._judge.judge(designs)
        return np.minimum(100 * found.cost / self._judge.scale, 1e12) + penalty * found.violation

    def _optimised(self, design: Array, gains: bool, tolerance: float = 1e-5) -> Array:
        """The nearest local optimum over free set points and, if `gains`, over continuous gains."""
        space, judge = self._space, self._judge
        # A line's place in the room that its gain leaves it makes the allowed designs a box.
        room = 1 - design[GAIN]
        place = np.divide(design[TOP] - design[GAIN], room, np.ones(self._shape), where=room > 0)
        point, low = np.array([design[GAIN], place]), np.zeros_like(design)
        low[GAIN] = 1 / space.n_gains
        moves = np.array(
            [np.full(self._shape, gains and space.n_gains > 1), space.free & (gains | (room > 0))]
        )
        if not moves.any():
            return design

        def designs(x: Array) -> Array:
            points = np.repeat(point[None], len(x), axis=0)
            points[:, moves] = x
            return space.designs(points[:, GAIN], 1 - (1 - points[:, TOP]) * (1 - points[:, GAIN]))

        def batch(x: Array, keep: Array | slice) -> tuple[Array, Array]:
            cost, _, excess = judge.judge(designs(x), keep)
            return 100 * cost / judge.scale, excess

        found = minimise(
            batch, point[moves], low[moves], np.ones(moves.sum()), 80 if gains else 40, tolerance
        )
        return designs(found[None])[0]

    def _pivot(self, design: Array) -> Array:
        """The output about which each line can turn with least effect: its mean while off its limits."""
        solution = self._judge.solve(design[None])
        output, stuck = unit_output(solution), unit_output(solution, ("p_at_limit", "q_at_limit"))
        weight = np.where(stuck[..., self._space.used], 1e-3, 1.0)
        return (weight * self._space.share(output)).sum(axis=0) / weight.sum(axis=0)

    def _turned(self, design: Array, gains: Array, pivot: Array) -> Array:
        """The design with other gains. Lines that would leave the band at the top take the others down."""
        top = design[..., TOP, :, :] + (gains - design[..., GAIN, :, :]) * pivot
        return self._space.designs(gains, top - np.maximum(top.max(axis=-1, keepdims=True) - 1, 0))

    def _rounded(self, design: Array) -> Array:
        """The best of many roundings. Sharing hardly changes if all lines are stretched alike."""
        space, pivot, n = self._space, self._pivot(design), _ROUNDINGS
        exact, best = design, self._turned(design, space.on_steps(design[GAIN]), pivot)
        for kind in range(2):
            deepest = (1 - exact[TOP, kind] + exact[GAIN, kind]).max()
            stretch = self._random.uniform(0.6, 1 / deepest if kind == 0 else min(1.5, 1 / deepest), (n, 1))
            trials = np.repeat(best[None], n, axis=0)
            trials[:, GAIN, kind] = stretch * exact[GAIN, kind]
            trials[:, TOP, kind] = 1 - stretch * (1 - exact[TOP, kind])
            noise = self._random.uniform(-0.25, 0.25, trials[:, GAIN].shape) / space.n_gains
            trials = self._turned(trials, space.on_steps(trials[:, GAIN] + noise), pivot)
            trials = np.unique(np.concatenate([best[None], trials]), axis=0)
            best = trials[self._merit(trials, _SOFT).argmin()]
        return best

    def _disturbed(self, design: Array) -> Array:
        space, random = self._space, self._random
        hit = random.random(self._shape) < max(0.25, 1 / space.n_units)
        if random.random() < 0.5:
            gains = np.where(hit, random.random(self._shape), design[GAIN])
        else:
            gains = design[GAIN] * random.uniform(0.5, 2, (2, 1)) + hit * random.normal(0, 0.1, self._shape)
        return self._turned(design, space.on_steps(gains), self._pivot(design))

    def settle(self, design: Array) -> None:
        """Descend, first across small violations and then, if it ends outside the limits, back into them."""
        for penalty in (_SOFT, _HARD):
            design = self._descended(design, penalty)
            if not self._judge.judge(design[None]).violation[0]:
                return

    def _descended(self, design: Array, penalty: float) -> Array:
        merit = self._merit(design[None], penalty)[0]
        while not self._close_enough():
            for move in (self._set_points, self._singles, self._pairs):
                trials = move(design, penalty)
                merits = self._merit(trials, penalty) if len(trials) else np.array([np.inf])
                if merits.min() < merit - _GAIN_WORTH * (1 + penalty * 1e-6):
                    design, merit = trials[merits.argmin()], merits.min()
                    if move != self._set_points:
                        break
            else:
                break
        return design

    def _set_points(self, design: Array, penalty: float) -> Array:
        return self._optimised(design, gains=False)[None]

    def _singles(self, design: Array, penalty: float) -> Array:
        """The best change of one line, that with the next best line's change as well, and so on."""
        space, pivot, lines = self._space, self._pivot(design), 2 * self._space.n_units
        coarse = np.unique(space.on_steps(np.linspace(0, 1, _MOST_STEPS + 1)))
        near = np.array([-1, 1] if space.n_gains > _MOST_STEPS else []) / space.n_gains
        options = []
        for gain in [*coarse, *(space.on_steps(design[GAIN] + change) for change in near)]:
            gain = np.broadcast_to(gain, self._shape)
            options.append(space.designs(gain, design[TOP] + (gain - design[GAIN]) * pivot))
        if space.free:
            # A unit that is at a limit in every scenario feels no gradient, and needs a jump.
            options += [space.designs(design[GAIN], design[TOP] + jump) for jump in (-0.3, -0.1, 0.1, 0.3)]
        choices, only = np.array(options), np.eye(lines, dtype=bool).reshape(lines, 1, 1, *self._shape)
        trials = np.where(only, choices, design)
        merits = self._merit(trials.reshape(-1, *design.shape), penalty).reshape(lines, -1)
        changed = []
        for line in np.argsort(merits.min(axis=1), kind="stable"):
            design = np.where(only[line, 0], choices[merits[line].argmin()], design)
            changed.append(design)
        return np.array(changed)

    def _pairs(self, design: Array, penalty: float) -> Array:
        """Two gains of one kind a step up or down, or all gains of one kind."""
        space, n = self._space, self._space.n_units
        one, (a, b) = np.eye(n), np.triu_indices(n, 1)
        steps = np.vstack([one[a] + one[b], one[a] - one[b], np.ones(n)])
        steps = np.vstack([steps, -steps])
        changes = np.einsum("kl,mu->kmlu", np.eye(2), steps).reshape(-1, *self._shape)
        changes = self._random.permutation(changes)[:_MOST_MOVES] / space.n_gains
        gains = np.unique(space.on_steps(design[GAIN] + changes), axis=0)
        return self._turned(design, gains, self._pivot(design))
