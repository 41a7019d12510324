"""First guesses at a design, made from the costs alone."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pp_dcdroop.extend import SCHEMES, Array, InvalidNet, scheme_gains
from pp_dcdroop.optimization.droop_design._island import Island
from pp_dcdroop.optimization.droop_design._judge import GAIN, TOP, Space


def first_guesses(island: Island, space: Space) -> Array:
    """Each scheme that the costs allow, and the economic starts, on the nearest steps."""
    gains = []
    for scheme in SCHEMES:
        with suppress(InvalidNet):
            gains.append([scheme_gains(island.own, space.used, island.costs, scheme)[space.used]] * 2)
    exact = np.concatenate([space.designs(np.array(gains)), economic_starts(island, space)])
    return space.designs(space.on_steps(exact[:, GAIN]), exact[:, TOP])


def own_design(island: Island, space: Space) -> Array:
    """The allowed design that is nearest to the settings on the net; none if a unit has no gains."""
    units, bands = island.own["droop_ac"], space.bands

    def pair(of_p: str, of_q: str) -> Array:
        return np.array([units[of_p][0], units[of_q][0]])

    level, slope = pair("f_set_hz", "vm_set_pu"), pair("droop_hz_per_mw", "droop_pu_per_mvar")
    if np.isnan(slope[:, space.used]).any():
        return np.zeros((0, 2, 2, space.n_units))
    level[0] = np.where(np.isnan(level[0]), island.own.f_hz, level[0])
    level += (pair("p_set_mw", "q_set_mvar") - bands.start) * slope
    fall, height, width = (
        x[:, space.used] for x in (slope * bands.span, level - bands.low, bands.high - bands.low)
    )
    return space.designs(space.on_steps(fall / width), height / width)[None]


def economic_starts(island: Island, space: Space) -> Array:
    """Designs in which a falling frequency calls on ever dearer power. Their gains are not on the steps."""
    start, span = space.bands.start[0, space.used], space.bands.span[0, space.used]
    costs = [cost for cost in island.costs if cost]
    along = np.linspace(0.001, 0.999, 21)
    price = np.array([cost.marginal(a + along * b) for cost, a, b in zip(costs, start, span, strict=True)])
    # The frequency stands for the marginal cost, or for the share of all power that is cheaper.
    by_price = (price - price.min()) / (np.ptp(price) or 1.0)
    cheaper = (np.sign(price[:, :, None, None] - price).mean(axis=3) + 1) / 2
    by_merit = cheaper @ span / span.sum()
    found = []
    for depth in (by_price, by_merit):
        if space.free:
            first, last = depth[:, 0], depth[:, -1]
            # A unit of constant marginal cost fills its own stretch of the merit order.
            gain = np.maximum(last - first, span / span.sum() if depth is by_merit else 0)
            gain = np.clip(gain, 1 / space.n_gains, 1)
            top = 1 - (first + last - gain) / 2
        else:
            gain, top = np.clip(depth.mean(axis=1), 1 / space.n_gains, 1), np.ones(len(span))
        for q_gain in (1 / space.n_gains, max(0.4, 1 / space.n_gains)):
            ones = np.ones(len(span))
            found.append(space.designs(np.array([gain, q_gain * ones]), np.array([top, ones])))
    return np.array(found)
