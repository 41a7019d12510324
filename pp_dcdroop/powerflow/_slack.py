"""Share each island's balance among its generators by `slack_weight`: the option `distributed_slack`.

The island is solved with one slack, and what that gives beyond its share is handed out again. Only the
losses change with that, so a few steps of the secant method settle it.
"""

from __future__ import annotations

import numpy as np

from pp_dcdroop._arrays import sum_at
from pp_dcdroop._types import Array
from pp_dcdroop.model import AcGrid, AcState

MOST_ROUNDS = 40


class Balance:
    """By scenario and island: the power that is shared out."""

    def __init__(self, ac: AcGrid) -> None:
        self._ac, self._island, self._n = ac, ac.island[ac.sources.node], int(ac.island.max()) + 1
        weights = ac.slack_weights
        total = sum_at(self._island, weights, self._n)
        self._shared = total > 0
        self._share = weights / np.where(self._shared, total, 1)[:, self._island]
        power, current, impedance = ac.node_demand()
        demand = (power + current + impedance).real
        self._size = sum_at(ac.island, np.abs(demand), self._n)
        lossless = sum_at(ac.island, demand, self._n) - self._by_island(ac.source_p * ac.is_slack)
        self._mw = lossless + np.zeros((ac.inputs.n_scenarios, 1))
        self._last = self._mw, np.full(self._mw.shape, np.inf)

    def _by_island(self, values: Array) -> Array:
        return sum_at(self._island, values, self._n)

    @property
    def grid(self) -> AcGrid:
        ac = self._ac
        return AcGrid(ac.inputs, ac.options, ac.network, self._share * self._mw[:, self._island])

    def correct(self, state: AcState, solved: Array) -> Array:
        """Take a step from the state that `grid` led to. Returns the scenarios that needed one."""
        given = state.source_s.real
        excess = self._by_island((given - state.grid.source_p) * ~state.grid.generators.is_inner)
        excess = np.where(self._shared & solved[:, None], excess, 0.0)
        size = self._size + self._by_island(np.abs(given)) + 1e-9
        before_mw, before = self._last
        at_rounding = (np.abs(excess) < 1e-7 * size) & (np.abs(excess) >= np.abs(before))
        moves = (np.abs(excess) > 1e-11 * size) & ~at_rounding
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = (before - excess) / (self._mw - before_mw)
        slope = np.where(np.isfinite(slope), np.clip(slope, 0.1, 10), 1.0)
        self._last, self._mw = (self._mw, excess), self._mw + moves * excess / slope
        return np.asarray(moves.any(axis=1))
