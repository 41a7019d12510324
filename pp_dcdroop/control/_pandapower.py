"""Feedback control inside pandapower's `run_control` and `run_timeseries`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control.basic_controller import Controller

from pp_dcdroop._arguments import number
from pp_dcdroop._sharing import BETA, GAMMA, ByUnit, Links, ShareBy, SharingOptions
from pp_dcdroop._types import Array, Net
from pp_dcdroop._warn import warn
from pp_dcdroop.control._commission import Settings, count
from pp_dcdroop.control._controller import FeedbackController, Mode
from pp_dcdroop.control._limits import broken_limits
from pp_dcdroop.control._plant import Plant
from pp_dcdroop.control._sensitivity import plant_sensitivity
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.powerflow import PowerFlow

_AT_REST_PU = 1e-8
"""So near to where the set points are heading, further periods will mend no limit."""


class _Unsaved:
    """A slot is not saved with the net. The record of recent periods would overflow a workbook's cell."""

    __slots__ = ("_watch",)


class FeedbackControl(Controller, _Unsaved):
    """A pandapower controller that runs a `FeedbackController` on the net's `source_dc` units.

    Use it with `run=runpp_droop`. Each power flow is one period: it reads `res_source_dc.i_ka` and writes
    `source_dc.vm_pu`. Units, limits and derived links are read from the net at the start of each run or
    time step. It is saved with the net, memory included.

    It has settled only once the current limits of the units hold. A limit that it cannot see, such as a
    line's, gives a warning if it is broken then.

    Args:
        periods: Run exactly this many periods in each run or time step. By default it runs until settled.
        tolerance_pu: How near the set points must be to where they are heading to count as settled.
        refresh_every: Measure the sensitivities again after this many periods, on the net as it then is.
        **kwargs: Those of pandapower's `Controller`, such as `name`, `order`, `level` and `in_service`.

    The other arguments are those of `run_feedback`.
    """

    __module__ = "pp_dcdroop.control"  # saved nets name the class by this

    def __init__(
        self,
        net: Net,
        *,
        mode: Mode = "centralized",
        beta: ByUnit = BETA,
        gamma: ByUnit = GAMMA,
        vm_ref_pu: ByUnit = 1.0,
        share_by: ShareBy = "amperes",
        alpha: float | None = None,
        rho: float | None = None,
        gain: float | None = None,
        links: Links | None = None,
        sensitivity: pd.DataFrame | Array | None = None,
        refresh_every: int | None = None,
        periods: int | None = None,
        tolerance_pu: float = 1e-6,
        **kwargs: Any,
    ) -> None:
        sharing = SharingOptions(beta, gamma, vm_ref_pu, links, share_by)
        self.refresh_every, self.periods = count("refresh_every", refresh_every), count("periods", periods)
        self.tolerance_pu = number("tolerance_pu", tolerance_pu, positive=True)
        # Everything is checked before the controller joins the net. Attributes stay plain data, which is
        # all that pandapower's files can hold.
        plant = Plant(PowerFlow(net))
        settings = Settings(sharing, mode, alpha, rho, gain)
        self._keep(settings.start(plant, sensitivity))
        self.objective = {name: _stored(value) for name, value in vars(sharing).items()}
        for name in ("beta", "vm_ref_pu"):
            if isinstance(
                values := self.objective[name], list
            ):  # in the order of the table, which may change
                self.objective[name] = _stored(dict(zip(net.source_dc.index, values, strict=True)))
        self.step_options: list[Any] = [mode, *(_stored(value) for value in (alpha, rho, gain))]
        self.periods_run = self.periods_before = 0
        self.follows_net = False
        # As good as False, which `from_excel` cannot read back unless another controller has something else.
        kwargs["recycle"] = kwargs.get("recycle") or ""
        super().__init__(net, **kwargs)

    @property
    def controller(self) -> FeedbackController:
        """A copy of the bare controller as it now is."""
        return FeedbackController.from_dict({**self.state, "watch": getattr(self, "_watch", None)})

    def _keep(self, controller: FeedbackController) -> None:
        self.state = controller.to_dict()
        self._watch, self.state["watch"] = self.state["watch"], None

    def initialize_control(self, net: Net) -> None:
        """Begin a run or a time step."""
        self.periods_before, self.follows_net = self.periods_run, False

    def is_converged(self, net: Net) -> bool:
        """Whether the set points have settled within the units' limits, or `periods` have run."""
        if self.periods is not None:
            return self.periods_run - self.periods_before >= self.periods
        if self.periods_run == self.periods_before:
            return False
        controller = self.controller
        volts = _nominal_v(net, controller.units)
        remaining_pu = controller.remaining_v(_currents(net, controller.units)) / volts.min()
        if not remaining_pu <= self.tolerance_pu:
            return False
        plant = Plant(PowerFlow(net))
        broken = broken_limits(plant, plant.vm_v)
        settled = all(breach.table != "source_dc" for breach in broken)
        if broken and (settled or remaining_pu <= _AT_REST_PU):
            places = ", ".join(sorted(f"{b.column} of {b.table} {b.index}" for b in broken))
            warn(f"FeedbackControl has come to rest with limits broken: {places}")
        return settled

    def control_step(self, net: Net) -> None:
        """Run one period."""
        controller = self.controller
        refresh = self.refresh_every and self.periods_run and self.periods_run % self.refresh_every == 0
        if refresh or not self.follows_net:
            plant = Plant(PowerFlow(net))
            controller = self._settings().follow(controller, plant, plant.vm_v)
            self.follows_net = True
            if refresh:
                controller.update(sensitivity=plant_sensitivity(plant, plant.vm_v))
        vm_v = controller.step(_currents(net, controller.units))
        vm_pu, before = vm_v / _nominal_v(net, controller.units), net.source_dc.loc[controller.units, "vm_pu"]
        moved = vm_pu[np.abs(vm_pu - before) > 1e-15]
        net.source_dc.loc[moved.index, "vm_pu"] = moved
        self._keep(controller)
        self.periods_run += 1

    def _settings(self) -> Settings:
        objective = {name: _restored(value) for name, value in self.objective.items()}
        return Settings(SharingOptions(**objective), *self.step_options)


def relabel_sources(control: FeedbackControl, lookup: Mapping[Any, Any]) -> None:
    """Follow an edit of `source_dc`: `lookup` holds the new index of a unit, or None if it is gone."""

    def new(key: Any) -> Any:
        if not isinstance(key, list):
            return _stored(lookup.get(key, key))
        ends = [new(end) for end in key]
        return None if None in ends else ends

    for name, value in control.objective.items():
        if isinstance(value, dict):
            items = [[new(key), item] for key, item in value["items"]]
            control.objective[name] = {"items": [pair for pair in items if pair[0] is not None]}
        elif name == "links" and value is not None:
            control.objective[name] = [link for link in map(new, value) if link is not None]
    # With a unit that the net does not have, the next period starts anew.
    units = enumerate(map(new, control.state["units"]))
    control.state["units"] = [f"dropped {at}" if unit is None else unit for at, unit in units]


def _nominal_v(net: Net, units: pd.Index) -> Array:
    return 1e3 * net.bus_dc["vn_kv"].loc[net.source_dc["bus_dc"].loc[units]].to_numpy(float)


def _currents(net: Net, units: pd.Index) -> Array:
    currents = net.res_source_dc.get("i_ka")
    if currents is None or currents.reindex(units).isna().any():
        text = "FeedbackControl needs these currents: pass run=runpp_droop to run_control or run_timeseries"
        raise InvalidNet(Problem("res_source_dc", None, "i_ka", text))
    return 1e3 * currents.loc[units].to_numpy(float)


def _stored(value: Any) -> Any:
    """A keyword as JSON keeps it: the keys of a mapping would turn into strings."""
    if isinstance(value, Mapping | pd.Series):
        return {"items": [_stored(item) for item in value.items()]}
    if isinstance(value, list | tuple | set | frozenset | np.ndarray):
        return [_stored(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        return {tuple(key) if isinstance(key, list) else key: item for key, item in value["items"]}
    return value
