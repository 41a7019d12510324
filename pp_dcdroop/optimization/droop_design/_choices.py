"""The allowed droop designs, and first guesses among them.

A design is an array (2, 2, units): `GAINS` and `TOPS`, each for P and for Q. A gain is the fraction of its
band through which a line falls over the unit's range, and a top the fraction of the band at which it starts.
A line lies inside its band if `gain <= top <= 1`.
"""

from __future__ import annotations

import copy
from contextlib import suppress

import numpy as np

from pp_dcdroop.extend import SCHEMES, Array, InvalidNet, Key, bad_argument, number, read_bands, scheme_gains
from pp_dcdroop.optimization.droop_design._microgrid import Microgrid, of_units

GAINS, TOPS = range(2)


class DroopChoices:
    """The designs to choose from. They cover the units that are `used`."""

    def __init__(self, grid: Microgrid, n_gains: int, free: bool, max_vm_set_pu: float | None = None) -> None:
        self._grid, self.n_gains, self.free = grid, n_gains, free
        self.bands = read_bands(grid.own, grid.used, *grid.band_hz)
        if max_vm_set_pu is not None:
            top, lowest = number("max_vm_set_pu", max_vm_set_pu, below=2), self.bands.low[1, grid.used].max()
            if top <= lowest:
                raise bad_argument("max_vm_set_pu", f"must lie above the lower voltage limit of {lowest:g}")
            self.bands.high[1] = top
        self.used, self.n_units = grid.used, int(grid.used.sum())
        self.start, self.span, self.low, self.high = (side[:, grid.used] for side in self.bands)

    def settings(self, designs: Array) -> dict[Key, Array]:
        """The columns of `droop_ac`, a row per design. They are linear in it, but for a constant."""
        whole = np.ones((*designs.shape[:3], len(self.used)))
        whole[..., self.used] = designs
        found = self.bands.settings(whole[:, GAINS], whole[:, TOPS])
        return of_units({column: np.where(self.used, values, 1.0) for column, values in found.items()})

    def directions(self, changes: Array) -> dict[Key, Array]:
        """How the columns move with each of some changes of a design."""
        moved, constant = self.settings(changes), self.settings(0 * changes[:1])
        return {key: step for key in moved if (step := moved[key] - constant[key]).any()}

    def finer(self, factors: Array) -> DroopChoices:
        """The same choices with the steps of the P gains, and of the Q gains, times these factors."""
        found = copy.copy(self)
        found.bands = self.bands._replace(span=self.bands.span / factors[:, None])
        found.span = found.bands.span[:, self.used]
        return found

    def on_steps(self, gain: Array) -> Array:
        return np.clip(np.round(gain * self.n_gains), 1, self.n_gains) / self.n_gains

    def designs(self, gain: Array, top: Array | float = 1.0) -> Array:
        """Designs of these gains, with each line moved into its band."""
        top = np.clip(top, gain, 1.0) if self.free else np.ones_like(gain)
        return np.stack(np.broadcast_arrays(gain, top), axis=-3)

    def first_guesses(self) -> Array:
        """Each scheme that the costs allow, and the economic starts, on the nearest steps."""
        gains = []
        for scheme in SCHEMES:
            with suppress(InvalidNet):
                gains.append(
                    [scheme_gains(self._grid.own, self.used, self._grid.costs, scheme)[self.used]] * 2
                )
        exact = np.concatenate([self.designs(np.array(gains)), self.economic_starts()])
        return self.designs(self.on_steps(exact[:, GAINS]), exact[:, TOPS])

    def on_the_net(self, on_steps: bool = True) -> Array:
        """The design that is nearest to the net's settings; none if a unit has no gains."""
        own, width = self._grid.own, self.high - self.low
        pairs = (
            ("f_set_hz", "vm_set_pu"),
            ("droop_hz_per_mw", "droop_pu_per_mvar"),
            ("p_set_mw", "q_set_mvar"),
        )
        level, slope, output = np.array([[own["droop_ac"][c][0, self.used] for c in pair] for pair in pairs])
        if np.isnan(slope).any():
            return np.zeros((0, 2, 2, self.n_units))
        level[0] = np.nan_to_num(level[0], nan=own.f_hz)
        level += (output - self.start) * slope
        gain = np.minimum(slope * self.span / width, 1)
        return self.designs(self.on_steps(gain) if on_steps else gain, (level - self.low) / width)[None]

    def economic_starts(self) -> Array:
        """Designs in which a falling frequency calls on ever dearer power. Their gains are off the steps."""
        span, flattest, ones = self.span[0], 1 / self.n_gains, np.ones(self.n_units)
        along = self.bands.start[0] + np.linspace(0.001, 0.999, 21)[:, None] * self.bands.span[0]
        price = self._grid.marginal_cost(along).T[self.used]
        # The frequency stands for the marginal cost, or for the share of all power that is cheaper.
        by_price = (price - price.min()) / (np.ptp(price) or 1.0)
        cheaper = (np.sign(price[:, :, None, None] - price).mean(axis=3) + 1) / 2
        found = []
        # A unit of constant marginal cost fills its own stretch of the merit order.
        for depth, stretch in ((by_price, 0.0), (cheaper @ span / span.sum(), span / span.sum())):
            first, last = depth[:, 0], depth[:, -1]
            gain = np.clip(
                np.maximum(last - first, stretch) if self.free else depth.mean(axis=1), flattest, 1
            )
            top = np.array([1 - (first + last - gain) / 2, ones])
            found += [self.designs(np.array([gain, q * ones]), top) for q in (flattest, max(0.4, flattest))]
        return np.array(found)
