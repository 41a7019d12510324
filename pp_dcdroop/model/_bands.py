"""Generators that curtail and loads that shed, as units that follow a law."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.devices import DEVICES, Elements
from pp_dcdroop.laws import AC_BAND, BASE, DC_BAND, KIND, SET, SHARE_I, SHARE_P, SHARE_Z, ZERO, pack
from pp_dcdroop.model._demand import Demand


class Band(NamedTuple):
    """The elements of one table. A band acts only while a load consumes, or a generator generates."""

    members: Array
    """The positions of those that are in service with a band, in some scenario."""
    demand: Demand
    """Their consumption at full power where the band acts, and zero elsewhere."""
    rest: Demand
    """The consumption of all elements on which no band acts."""
    full: Array
    zero: Array
    on_dc: bool

    def laws(self) -> list[Array]:
        """Packed parameters; on AC those of P, and then those of Q."""
        x, n = self.demand, len(self.members)
        size = x.p if self.on_dc else np.copysign(np.maximum(np.abs(x.p), np.abs(x.q)), x.p + 0.0)
        law = {KIND: (DC_BAND if self.on_dc else AC_BAND) * (size != 0), SET: self.full, ZERO: self.zero}
        if self.on_dc:
            return [pack(n, law | {BASE: -size} | _shares(1.0, x.p_i, x.p_z))]
        p, q = (part / np.where(size != 0, size, 1) for part in (x.p, x.q))
        return [pack(n, law | {BASE: -size} | _shares(p, x.p_i, x.p_z)), pack(n, _shares(q, x.q_i, x.q_z))]

    def kept(self, level: Array) -> Array:
        """By scenario and member: the share of its full power at this voltage or frequency; 0 for NaN."""
        share = np.fmin(np.fmax((level - self.zero) / (self.full - self.zero), 0), 1)
        return np.where(self.demand.p != 0, share, 1.0)

    def missing(self, level: Array, vm: Array) -> Array:
        """What each member lacks of its full power. Without supply, that is its power at nominal voltage."""
        full = self.demand.p_at(np.where(vm > 0, self.full if self.on_dc else vm, 1.0))
        return np.abs(full) * (1 - self.kept(level))


def _shares(whole: Array | float, by_current: Array, by_impedance: Array) -> dict[int, Array | float]:
    return {
        SHARE_P: whole * (1 - by_current - by_impedance),
        SHARE_I: whole * by_current,
        SHARE_Z: whole * by_impedance,
    }


def banded(elements: Elements) -> Array:
    """The positions of the elements that are in service with a band, in some scenario."""
    band = DEVICES[elements.name].band
    if band is None or band[0] not in elements.table.columns:
        return np.zeros(0, np.int64)
    return np.flatnonzero(elements.table.uses(band[0]).any(axis=0) & elements.on.any(axis=0))


def read_band(elements: Elements, members: Array, whole: Demand) -> Band:
    """`whole` is what all elements of the table consume at full power."""
    device = DEVICES[elements.name]
    assert device.band is not None
    full, zero = (elements[column] for column in device.band)
    on_dc, sheds = device.bus_tables[0] == "bus_dc", device.sign > 0
    acts = ~np.isnan(full + zero) & (device.sign * whole.p >= 0)
    if on_dc and sheds and (whole.p_i.any() or whole.p_z.any()):
        acts = acts & (whole.p_at(full) > 0)
    # A generator's Q stays.
    p, q = whole.p * acts, whole.q * acts if sheds and not on_dc else np.zeros((1, len(elements)))
    own = whole._replace(p=p, q=q)
    ends = np.nan_to_num(full[:, members], nan=1.0), np.nan_to_num(zero[:, members], nan=0.5)
    rest = whole._replace(p=whole.p - p, q=whole.q - q)
    return Band(members, Demand(*(part.take(members, axis=-1) for part in own)), rest, *ends, on_dc)
