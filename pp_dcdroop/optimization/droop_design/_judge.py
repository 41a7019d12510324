"""The allowed designs, and what the exact power flow says of each.

A design is an array (2, 2, units): `GAIN` and `TOP`, each for P and for Q. `GAIN` is the share of its
band through which a line falls over the unit's range, and `TOP` the share of the band at which it starts.
A line lies inside its band if `GAIN <= TOP <= 1`.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import Array, Bands, Run, Solution, breaches, describe, excesses
from pp_dcdroop.optimization.droop_design._island import NO_COST, Island, grid_limits

GAIN, TOP = range(2)
_HOLDS = 1e-10
"""The relative excess that rounding may leave, as where an idle unit holds its bus at the upper limit."""


@dataclass(frozen=True)
class Space:
    """The designs to choose from. They cover the units that are `used`."""

    bands: Bands
    used: Array
    n_gains: int
    free: bool

    @property
    def n_units(self) -> int:
        return int(self.used.sum())

    def settings(self, designs: Array) -> dict[str, Array]:
        """The columns of `droop_ac`, a row per design."""
        whole = np.ones((*designs.shape[:3], len(self.used)))
        whole[..., self.used] = designs
        found = self.bands.settings(whole[:, GAIN], whole[:, TOP])
        return {column: np.where(self.used, values, 1.0) for column, values in found.items()}

    def share(self, output: Array) -> Array:
        """P and Q of all units, (..., 2, units), as shares of the range of those that are used."""
        return (output[..., self.used] - self.bands.start[:, self.used]) / self.bands.span[:, self.used]

    def on_steps(self, gain: Array) -> Array:
        return np.clip(np.round(gain * self.n_gains), 1, self.n_gains) / self.n_gains

    def designs(self, gain: Array, top: Array | float = 1.0) -> Array:
        """Designs of these gains, with each line moved into its band."""
        top = np.clip(top, gain, 1.0) if self.free else np.ones_like(gain)
        return np.stack(np.broadcast_arrays(gain, top), axis=-3)


class Verdicts(NamedTuple):
    """Each has a row per design."""

    cost: Array
    """Weighted; inf if some scenario has no operating point."""
    by_scenario: Array
    """The worst relative excess: 0 within the limits, and 1 without an operating point."""
    excess: Array
    """Over each limit in each scenario, as far as that was asked for."""

    @property
    def violation(self) -> Array:
        return self.by_scenario.sum(axis=1)


class TimeUp(Exception):
    """The time for judging designs is over."""


class Judge:
    """Runs designs through every scenario, and keeps the best one that is on the steps."""

    def __init__(self, island: Island, space: Space, run: Run) -> None:
        self.island, self.space, self._run = island, space, run
        self.scale = island.cost_scale * island.weights.sum()
        self.zero = NO_COST * self.scale
        self.until_s = inf
        """The run's time after which `judge` raises `TimeUp`."""
        self.bound = -inf
        self.best: Array | None = None
        """The cheapest design within the limits or, while there is none, the one nearest to them."""
        self._rank = inf, inf

    @property
    def cost(self) -> float:
        """That of `best` if it holds the limits, else inf."""
        return inf if self._rank[0] else self._rank[1]

    def forget(self) -> None:
        self.best, self._rank = None, (inf, inf)

    def solve(self, designs: Array) -> Solution:
        """The scenarios of the first design, then those of the second, and so on."""
        n = len(self.island.labels)
        settings = {name: np.repeat(x, n, axis=0) for name, x in self.space.settings(designs).items()}
        return self.island.solve(settings, np.tile(np.arange(n), len(designs)))

    def judge(self, designs: Array, keep: Array | slice = slice(0)) -> Verdicts:
        """`keep` picks the columns of `excess`."""
        parts = []
        for chunk in self.island.chunks(len(designs), len(self.island.labels)):
            if self._run.elapsed_s > self.until_s:
                raise TimeUp
            found = self.verdicts(self.solve(designs[chunk]), len(chunk))
            self._keep_best(designs[chunk], found)
            self._run.tick(self.cost, self.bound)
            parts.append(found._replace(excess=found.excess[:, keep].copy()))
        return Verdicts(*map(np.concatenate, zip(*parts, strict=True)))

    def verdicts(self, solution: Solution, n_designs: int) -> Verdicts:
        shape = n_designs, len(self.island.labels)
        rows = np.tile(np.arange(shape[1]), shape[0])
        cost = self.island.cost(solution["res_droop_ac", "p_mw"], rows).reshape(shape) @ self.island.weights
        excess = np.column_stack([excesses(solution, grid_limits(solution.inputs)), self._off_band(solution)])
        worst = excess.max(axis=1)
        violation = np.where(solution.converged, worst * (worst > _HOLDS), 1.0).reshape(shape)
        solved = solution.converged.reshape(shape).all(axis=1)
        return Verdicts(np.where(solved, cost, inf), violation, excess.reshape(shape[0], -1))

    def _off_band(self, solution: Solution) -> Array:
        """Lines inside the band keep the frequency there, unless a scenario widens a unit's range."""
        f_hz, low, high = solution["res_droop_ac", "f_hz"], self.space.bands.low[0], self.space.bands.high[0]
        return np.fmax.reduce(np.fmax(low - f_hz, f_hz - high) / high, axis=1, initial=-1.0)

    def _keep_best(self, designs: Array, found: Verdicts) -> None:
        allowed = np.flatnonzero((designs[:, GAIN] == self.space.on_steps(designs[:, GAIN])).all(axis=(1, 2)))
        if len(allowed):
            k = allowed[np.lexsort((found.cost[allowed], found.violation[allowed]))[0]]
            if (rank := (float(found.violation[k]), float(found.cost[k]))) < self._rank:
                self.best, self._rank = designs[k].copy(), rank

    def complaint(self) -> str:
        """What is wrong with `best`, as a sentence; empty if there is none."""
        if self.best is None:
            return ""
        solution, labels = self.solve(self.best[None]), self.island.labels
        if not solution.converged.all():
            row = int(solution.converged.argmin())
            return (
                f" The nearest design has no operating point in scenario {labels[row]}: {solution.error(row)}"
            )
        text = describe(breaches(solution, grid_limits(solution.inputs), _HOLDS), labels)
        return f" With the nearest design, {text or 'the frequency leaves its band'}."
