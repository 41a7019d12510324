"""From the cheapest design in the steady state to one whose modes decay fast enough.

Narrowing all P lines about one frequency changes no unit's power, and so no cost. That is tried first.
If it is not enough, the Q gains are lowered too, and Ipopt then tunes every line, with the modes among its
limits. The gains leave their steps in both cases.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from math import inf
from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import (
    AcModes,
    AcStability,
    Array,
    Inputs,
    PowerFlow,
    TimeUp,
    minimize_dense,
    relative_gap,
)
from pp_dcdroop.optimization.droop_design._choices import GAINS, TOPS
from pp_dcdroop.optimization.droop_design._local import SettingsPoint
from pp_dcdroop.optimization.droop_design._search import BestDroopDesign, DroopGainSearch

_P_FACTORS = 2 ** (-np.arange(17) / 2)
_Q_FACTORS = 2.0 ** -np.arange(6)
_ENOUGH = 0.6
"""P lines are narrowed until they give this share of the best decay. Flatter ones share less accurately."""
_LEAST_GAIN = 1e-4
_SAMPLE, _ADDED, _ROUNDS = 3, 2, 6
"""The scenarios whose modes guide the search at first, those that join in each round, and the most rounds."""
_FEW = 24
"""So many scenarios are checked at little cost. The replay takes that many, the least damped."""
_MODES = 6
"""Of each scenario, as limits for Ipopt."""
_MARGIN = 0.05
"""Ipopt aims at a decay that is faster by this share, and by as much per second."""
_PER_S = 30.0
"""The real part that weighs as much as a whole limit of the power flow."""


class Checked(NamedTuple):
    """A design within the limits, with its modes in every scenario."""

    design: Array
    cost: float
    modes: list[AcModes]


class StableDroopDesign:
    """The cheapest design so far that holds the limits and decays fast enough. Methods may raise `TimeUp`."""

    def __init__(self, best: BestDroopDesign, check: AcStability, min_decay_per_s: float) -> None:
        self.best, self.check, self.min_decay_per_s = best, check, min_decay_per_s
        self.found: Checked | None = None
        self._mended: Array = np.zeros(0)
        self.fastest = -inf
        """The best decay of any design that was tried."""
        order = np.flatnonzero(check.checked.any(axis=1))
        order = order[np.argsort(best.grid.demand.real[order], kind="stable")]
        self._rows = np.unique(order[np.linspace(0, len(order) - 1, _SAMPLE).astype(int)])
        self._untried = list(best.choices.on_the_net(on_steps=False))
        # The net's own settings are what is left if time runs out, so they come first where that is cheap.
        if self._untried and len(order) <= _FEW and not best.run.customized:
            with suppress(TimeUp):
                self.accepts(self._untried.pop())
        self._own, self.found = self.found, None

    @property
    def is_best(self) -> bool:
        """Whether it is the cheapest design on the steps."""
        return self.found is not None and np.array_equal(self.found.design, self.best.design)

    @property
    def cost(self) -> float:
        return inf if self.found is None else self.found.cost

    def _modes(self, design: Array, rows: Array, slopes: bool = False) -> Iterator[AcModes]:
        grid = self.best.grid
        inputs = grid.inputs.take(rows).replace(self.best.choices.settings(design[None]))
        return self.check.modes(grid.flow, inputs, rows, slopes)

    def _decay(self, design: Array) -> float:
        """In the sample."""
        found = self.best.run.watch(self._modes(design, self._rows))
        return -max(modes.damping.real_per_s if modes.damping.converged else inf for modes in found)

    def accepts(self, design: Array) -> bool:
        """Keep a design if it is the cheapest yet. Scenarios in which it fails join the sample."""
        (cost,), excess = self.best.offer(design[None])
        if excess.any() or cost >= self.cost:
            return False
        if (decay := self._decay(design)) < self.min_decay_per_s:
            self.fastest = max(self.fastest, decay)
            return False
        modes = list(self.best.run.watch(self._modes(design, np.arange(excess.shape[1]))))
        real = np.array([each.damping.real_per_s for each in modes])
        fails = np.flatnonzero([not each.damping.decays_at(self.min_decay_per_s) for each in modes])
        self.fastest = max(self.fastest, -real.max())
        self._rows = np.union1d(self._rows, fails[np.argsort(-real[fails], kind="stable")[:_ADDED]])
        self.found = self.found if len(fails) else Checked(design, cost, modes)
        return not len(fails)

    def mend(self, design: Array) -> None:
        """Make a stable design of one that holds the limits."""
        best, self._mended = self.best, design
        cost = best.offer(design[None])[0][0]
        for _ in range(_ROUNDS):
            known = len(self._rows)
            if cost >= self.cost or self.accepts(design) or self.accepts(self._narrowed(design)[1]):
                return
            for start in self._starts(design) if len(self._rows) == known else ():
                tuned, before = self._tuned(start), self.cost
                if not self.accepts(self._narrowed(tuned)[1]):
                    self.accepts(tuned)
                if before < inf or relative_gap(self.cost, cost, best.zero) <= best.run.gap:
                    return
            if len(self._rows) == known or self.found is not None:
                return

    def finish(self) -> None:
        """See to the last design of `best`, and to those that cost nothing to find. It does not raise."""
        best = self.best
        with suppress(TimeUp):
            if best.run.customized:
                self._on_finer_steps()
                return
            if not np.array_equal(self._mended, best.design):
                self.mend(best.design)
            for design in () if self.is_best else (*self._untried, *best.choices.first_guesses()):
                self.accepts(design)
        if self._own is not None and not self.is_best and self._own.cost < self.cost:
            self.found = self._own

    def _on_finer_steps(self) -> None:
        """The user's constraints hold only in the model's solutions, so it is solved with smaller gains."""
        from pp_dcdroop.optimization.droop_design._micp import solve_models

        best = self.best
        for left in range(_ROUNDS, -1, -1):
            if best.cost == inf or self.accepts(design := best.design) or not left:
                return
            factors = self._scaled(design)[GAINS, :, 0] / design[GAINS, :, 0]
            if (factors == 1).all():
                return
            best.choices, best.bound, best.rank = best.choices.finer(factors), -inf, (inf, inf)
            with suppress(TimeUp):
                solve_models(best, False, best.run.stage(0.5))

    def _narrowed(self, design: Array) -> tuple[float, Array]:
        """The design with the steepest P lines that damp it well, and its decay."""
        choices, tried, fastest = self.best.choices, [], -inf
        middle = (self.best.grid.inputs.f_hz - choices.low[0]) / (choices.high - choices.low)[0]
        middle = np.clip(middle, 0, 1) if choices.free else 1.0
        for factor in _P_FACTORS:
            trial = design.copy()
            trial[GAINS, 0] *= factor
            trial[TOPS, 0] = middle + factor * (design[TOPS, 0] - middle)
            tried.append((decay := self._decay(trial), trial))
            if 0 < fastest >= decay:
                break
            fastest = max(fastest, decay)
        enough = min(max(_ENOUGH * fastest, self.min_decay_per_s), fastest)
        return next(each for each in tried if each[0] >= enough)

    def _scaled(self, design: Array) -> Array:
        """The narrowed design with the largest Q gains that are stable, or else that come nearest to it."""
        search, tried = DroopGainSearch(self.best, self.best.run), []
        for factor in _Q_FACTORS:
            softer = search.turned(design, design[GAINS] * [[1], [factor]], search.pivot(design))
            tried.append(self._narrowed(softer))
            if tried[-1][0] >= self.min_decay_per_s:
                break
        return max(tried, key=lambda each: each[0])[1]

    def _starts(self, design: Array) -> Iterator[Array]:
        """The design scaled, and then with its gains ever more alike, which brings its modes together."""
        search, gains = DroopGainSearch(self.best, self.best.run), design[GAINS]
        mean = np.exp(np.log(gains).mean(axis=1, keepdims=True))
        for kept in (1.0, 0.5, 0.0):
            alike = search.turned(design, mean * (gains / mean) ** kept, search.pivot(design))
            yield self._scaled(alike)

    def _tuned(self, start: Array) -> Array:
        """The local optimum over the logarithms of the gains, and the tops in units of the mean gain."""
        best, choices = self.best, self.best.choices
        moves = np.broadcast_to(np.array([choices.n_gains > 1, choices.free])[:, None, None], start.shape)
        if not moves.any():
            return start
        unit = np.broadcast_to(start[GAINS].mean(axis=1, keepdims=True), start.shape[1:])
        by_gain, by_top = np.eye(start.size)[moves.ravel()].reshape(-1, *start.shape).swapaxes(0, 1)
        parts = [part for _, part in best.grid.parts(4 * choices.n_units)]

        def design_at(x: Array) -> Array:
            change = np.tensordot(x, by_gain, 1), np.tensordot(x, by_top, 1)
            return np.minimum([start[GAINS] * np.exp(change[0]), start[TOPS] + unit * change[1]], 1)

        def point(x: Array) -> _DampedPoint:
            design = design_at(x)
            steps = np.stack([by_gain * design[GAINS], by_top * unit], axis=1)
            steady = SettingsPoint(
                parts, choices.settings(design[None]), choices.directions(steps), best.scale, best.run
            )
            modes = list(self._modes(design, self._rows, slopes=True)) if steady.objective < inf else []
            return _DampedPoint(
                steady, design, steps, modes, choices.used, self.min_decay_per_s * (1 + _MARGIN) + _MARGIN
            )

        low = np.array([np.log(_LEAST_GAIN / start[GAINS]), -start[TOPS] / unit])[moves]
        high = np.array([-np.log(start[GAINS]), (1 - start[TOPS]) / unit])[moves]
        origin = np.zeros(len(low))
        found = design_at(minimize_dense(point, origin, np.minimum(low, 0), high, best.run, tolerance=1e-5))
        return choices.designs(found[GAINS], found[TOPS])

    def refutation(self, flow: PowerFlow, inputs: Inputs, rows: slice) -> str | None:
        """For the replay: what the least damped scenarios of the user's net say against the design."""
        assert self.found is not None
        least = np.argsort([-each.damping.real_per_s for each in self.found.modes], kind="stable")[:_FEW]
        least = least[(rows.start <= least) & (least < rows.stop)]
        found = self.check.modes(flow, inputs.take(least - rows.start), least) if len(least) else ()
        for row, (damping, *_) in zip(least, found, strict=True):
            if not damping.decays_at(self.min_decay_per_s * (1 - 1e-6)):
                label = self.best.grid.labels[row]
                return f"in scenario {label} a mode has the real part {damping.real_per_s:.4g} 1/s"
        return None


class _DampedPoint:
    """A `SettingsPoint` with further limits: each line ends inside its band, and the slowest modes decay."""

    def __init__(
        self,
        steady: SettingsPoint,
        design: Array,
        steps: Array,
        modes: list[AcModes],
        used: Array,
        decay: float,
    ) -> None:
        self._steady, self.objective = steady, steady.objective
        excess = [steady.excess, (design[GAINS] - design[TOPS]).ravel()]
        rows = [(steps[:, GAINS] - steps[:, TOPS]).reshape(len(steps), -1).T]
        for _, values, slopes in modes:
            assert slopes is not None
            slowest = np.resize(np.flatnonzero(values.imag >= 0), _MODES if len(values) else 0)
            excess.append((values[slowest].real + decay) / _PER_S)
            by_log_gain = slopes[slowest][..., used].real / _PER_S
            rows.append(np.einsum("mku,xku->mx", by_log_gain, steps[:, GAINS] / design[GAINS]))
        self.excess, self._rows = np.concatenate(excess), np.vstack(rows)

    def slopes(self, limits: Array) -> tuple[Array, Array]:
        gradient, rows = self._steady.slopes(limits)
        own = limits >= len(self._steady.excess)
        rows[own] = self._rows[limits[own] - len(self._steady.excess)]
        return gradient, rows
