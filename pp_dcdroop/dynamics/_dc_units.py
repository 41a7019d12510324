"""What follows a law in the averaged DC model: droop units, batteries, converters between grids, and bands.

A converter regulates its output whatever its supply's voltage is, and so draws a constant power there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.devices import AC_SLACK, STEP_HOURS
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.laws import (
    HOURS,
    LEAK,
    MAX_I,
    MAX_P,
    MAX_SOC,
    MIN_I,
    MIN_SOC,
    Laws,
    evaluate,
    shifted,
    supply_draws,
    switched,
    tabulate,
)
from pp_dcdroop.model import Circuit

_FADE_S, _FADE_LAGS = 1e-3, 4
"""A battery gives or takes no more than would end its range within this time, so that its power fades.

With a lag the time is that many lags, at which it just does not overshoot."""
_SOC_STEP = 1e-9
"""In percent, for the slope of a law over its charge."""


class Flows(NamedTuple):
    """By row and unit. `Units.slopes` has the same with, in place of the rows, what it is the slope over."""

    output: Array
    """The current into its bus."""
    drawn: Array
    """That out of its supply bus, if this is DC."""
    lag: Array
    """Its law's current, less its own."""
    charging: Array
    """In percent a second."""


class Units:
    """The grid's `units` for one set of inputs. Arrays have a column for each, and a row for each state.

    Args:
        live: By bus: whether it is in the model.
        knee_pu: Below it a unit keeps its current, and a converter is a resistor to its supply.
        carries_charge: Whether batteries fill and empty.
    """

    def __init__(self, circuit: Circuit, live: Array, knee_pu: float, carries_charge: bool) -> None:
        grid, inputs, self._knee = circuit.dc, circuit.inputs, knee_pu
        self._curves, self._supply, self.bus = grid.units.curves, grid.supply, grid.units.node
        self.droop = grid.units.spans.get("droop_dc", slice(0))
        self.tau, self.has_store = np.zeros(len(self.bus)), np.zeros(len(self.bus), bool)
        self.tau[self.droop] = inputs["droop_dc"]["tau_s"][0]
        self.supply_bus = self._supply.bus_dc
        ac_live = np.append(circuit.supplied("bus")[0, circuit.ac.bus_node], True)
        self.on = grid.units.on[0] & live[self.bus] & ac_live[self._supply.bus]
        self.on &= np.append(live, True)[self.supply_bus]
        self.rectifies = self.on & (self._supply.bus >= 0)
        self._linked = np.flatnonzero(self.on & (self.supply_bus >= 0))

        self._stores = None
        if carries_charge and "droop_dc" in grid.stores:
            self.has_store[self.droop] = inputs["droop_dc"].uses("max_e_mwh")[0]
            fade_s = np.maximum(_FADE_S, _FADE_LAGS * inputs["droop_dc"]["tau_s"])
            step = inputs.adding(("droop_dc", STEP_HOURS), fade_s / 3600)
            self._stores = circuit.over(step).dc.stores["droop_dc"]
            grid = circuit.over({("droop_dc", "max_e_mwh"): np.full(len(inputs["droop_dc"]), np.nan)}).dc
        laws = shifted(grid.units.laws, self._supply.mw_per_hz * (inputs.f_hz - self._supply.f_set_hz))
        self._parameters = laws = switched(laws, self.on[None]).copy()
        # As in the power flow, a converter cannot feed a supply side that nothing else holds.
        stranded = self._linked[~circuit.supplied("bus_dc")[0, self.supply_bus[self._linked]]]
        for limit in (MIN_I, MAX_I, MAX_P):
            laws[:, stranded, limit] = np.maximum(laws[:, stranded, limit], 0)
        self._laws = tabulate(laws, self._curves)

    def _laws_at(self, soc: Array) -> Laws:
        if self._stores is None:
            return self._laws
        laws, stores = np.repeat(self._parameters, len(soc), axis=0), self._stores
        laws[:, self.droop] = stores._replace(soc=soc[:, self.droop].copy()).limiting(laws[:, self.droop])
        return tabulate(laws, self._curves)

    def law(self, v: Array, soc: Array) -> tuple[Array, Array]:
        """The current that each unit aims for, and its slope over the voltage."""
        current, slope, _ = evaluate(self._laws_at(soc), np.maximum(v, self._knee))
        return current, slope * (v > self._knee)

    def flows(self, v: Array, lagged: Array, soc: Array, supply_v: Array) -> Flows:
        """`lagged` is the current of each unit with a lag."""
        law = self.law(v, soc)[0]
        own, drawn, charging = np.where(self.tau > 0, lagged, law), np.zeros(v.shape), np.zeros(v.shape)
        lag = law - own
        if self._stores is not None:
            p = (v * own)[:, self.droop]
            rate = (
                self._stores.percent_per_mwh(p) * p - self._stores.parameters[..., LEAK] * soc[:, self.droop]
            )
            charging[:, self.droop] = rate / 3600
        if len(at := self._linked):
            above = np.maximum(supply_v[:, at], self._knee)
            drawn[:, at] = self._draw(v * own)[0] * supply_v[:, at] / above**2
            own[:, at] *= (supply_v[:, at] / above) ** 2
        return Flows(own, drawn, lag, charging)

    def _draw(self, p: Array) -> tuple[Array, Array]:
        at, x = self._linked, self._supply
        power, slope = supply_draws(p[:, at], x.efficiency[:, at], x.quadratic[:, at])
        return power + x.no_load[:, at], slope

    def slopes(self, v: Array, lagged: Array, soc: Array, supply_v: Array) -> Flows:
        """The slopes of the `flows` of one state over each of their four arguments."""
        by_v, by_lagged, by_soc, by_supply = np.eye(4)[:, :, None]
        law, slope = self.law(v, soc)
        d_law = slope * by_v
        if self._stores is not None:
            d_law = d_law + (self.law(v, soc + _SOC_STEP)[0] - law) / _SOC_STEP * by_soc
        own, d_own = np.where(self.tau > 0, lagged, law), np.where(self.tau > 0, by_lagged, d_law)
        d_p, d_lag, d_drawn, d_charging = v * d_own + own * by_v, d_law - d_own, 0 * d_own, 0 * d_own
        if self._stores is not None:
            rate = self._stores.percent_per_mwh((v * own)[:, self.droop]) * d_p[:, self.droop]
            d_charging[:, self.droop] = (rate - self._stores.parameters[..., LEAK] * by_soc) / 3600
        if len(at := self._linked):
            supply, (power, by_p) = supply_v[:, at], self._draw(v * own)
            above, low = np.maximum(supply, self._knee), supply < self._knee
            d_drawn[:, at] = (
                by_p * d_p[:, at] * supply + np.where(low, power, -power) * by_supply
            ) / above**2
            d_own[:, at] = (d_own[:, at] * supply + 2 * low * own[:, at] * by_supply) * supply / above**2
        return Flows(d_own, d_drawn, d_lag, d_charging)

    def resting_soc(self, v: Array, soc: Array) -> Array:
        """The states of charge, with those of batteries whose power is fading at the end of their range."""
        if self._stores is None:
            return soc
        stores = self._stores._replace(soc=soc[:, self.droop].copy())
        instant = stores._replace(parameters=stores.parameters.copy())
        instant.parameters[..., HOURS] = 0
        laws = tabulate(instant.limiting(self._parameters[:, self.droop].copy()), self._curves)
        wanted = evaluate(laws, np.maximum(v[:, self.droop], self._knee))[0]
        fades = ~np.isclose(wanted, self.law(v, soc)[0][:, self.droop], rtol=1e-9, atol=0)
        end = np.where(wanted > 0, stores.parameters[..., MIN_SOC], stores.parameters[..., MAX_SOC])
        found = soc.copy()
        found[:, self.droop] = np.where(fades, end, stores.soc)
        return found


def working_vscs(circuit: Circuit, units: Units, live: Array) -> Array:
    """By `vsc`: whether it works. Raises `InvalidNet` if it, or a rectifier, has no stiff AC side."""
    ac, vsc = circuit.ac, circuit.inputs["vsc"]
    if not len(vsc) and not units.rectifies.any():
        return np.zeros(0, bool)
    stiff = np.isin(ac.island, ac.island[ac.slack_nodes])[ac.bus_node]
    works = np.zeros(0, bool)
    if len(vsc):
        works = ac.elements["vsc"].on[0] & circuit.supplied("bus")[0, ac.node("vsc")] & live[vsc["bus_dc"]]
    text = (
        "the DC dynamics need a stiff AC side, but no ext_grid or slack gen holds this one. An ext_grid "
        "there changes the physics: the AC island's own swings are then left out"
    )
    weak = (units.rectifies & ~stiff[circuit.dc.supply.bus])[units.droop]
    problems = [Problem("droop_dc", i, "supply_bus", text) for i in circuit.inputs["droop_dc"].index[weak]]
    weak = works & (~stiff[vsc["bus"]] | (vsc["control_mode_ac"][0] == AC_SLACK))
    if problems := problems + [Problem("vsc", index, "bus", text) for index in vsc.index[weak]]:
        raise InvalidNet(problems)
    return works
