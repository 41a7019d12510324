"""Set a controller up for a net, and keep it in step when the net's units or limits change."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import number, whole_number
from pp_dcdroop._sharing import SharingOptions
from pp_dcdroop._types import Array
from pp_dcdroop.control._controller import FeedbackController, Mode
from pp_dcdroop.control._keywords import read_sensitivity
from pp_dcdroop.control._plant import Plant
from pp_dcdroop.control._sensitivity import plant_sensitivity


@dataclass(frozen=True)
class Settings:
    """The user's keywords for a loop on a net."""

    sharing: SharingOptions
    mode: Mode
    alpha: float | None
    rho: float | None
    gain: float | None
    delay_periods: int = 0
    loss_percent: float = 0.0

    def start(self, plant: Plant, sensitivity: Any = None) -> FeedbackController:
        """A controller at the plant's set points. Without `sensitivity` it measures its own there."""
        return self._new(plant, self._arguments(plant, self.sharing), plant.vm_v, sensitivity)

    def follow(self, controller: FeedbackController, plant: Plant, v: Array) -> FeedbackController:
        """The controller for a changed plant whose units are at `v`.

        If units or links have come or gone, that is a new one with sensitivities measured afresh.
        """
        sharing = self.sharing
        if isinstance(sharing.gamma, Mapping | pd.Series) and sharing.links is None:
            linked = set(map(frozenset, replace(sharing, gamma=0.0).read(plant.grid).link_labels()))
            kept = {
                k: g for k, g in sharing.gamma.items() if not isinstance(k, tuple) or frozenset(k) in linked
            }
            sharing = replace(sharing, gamma=kept)
        arguments = self._arguments(plant, sharing)
        if not plant.units.equals(controller.units) or arguments["links"] != controller.links:
            successor = self._new(plant, arguments, v, None)
            successor.messages = controller.messages
            return successor
        moved = np.abs(v - controller.vm_v.to_numpy()) > 1e-12 * v
        controller.update(vm_v=dict(zip(plant.units[moved], v[moved], strict=True)), **arguments)
        return controller

    def _new(self, plant: Plant, arguments: dict[str, Any], v: Array, given: Any) -> FeedbackController:
        v = np.fmin(np.fmax(v, arguments["min_vm_v"]), arguments["max_vm_v"])
        h = plant_sensitivity(plant, v) if given is None else read_sensitivity(given, plant.units)[1]
        return FeedbackController(pd.DataFrame(h, plant.units, plant.units), vm_v=v, **arguments)

    def _arguments(self, plant: Plant, options: SharingOptions) -> dict[str, Any]:
        sharing = options.read(plant.grid)
        buses, sources = plant.inputs["bus_dc"], plant.inputs["source_dc"]
        arguments: dict[str, Any] = {"mode": self.mode, "alpha": self.alpha, "gain": self.gain}
        for side in ("min", "max"):
            limit = buses[f"{side}_vm_pu"][0, plant.bus] * plant.nominal_v
            arguments[f"{side}_vm_v"] = np.where(plant.controllable, limit, plant.vm_v)
            arguments[f"{side}_i_a"] = 1e3 * sources[f"{side}_i_ka"][0, plant.on]
        return arguments | {
            "rho": None if self.rho is None else number("rho", self.rho, positive=True),
            "delay_periods": self.delay_periods,
            "loss_percent": self.loss_percent,
            "vm_ref_v": sharing.v_ref,
            "beta": sharing.beta,
            "links": sharing.link_labels(),
            "gamma": dict(zip(sharing.link_labels(), sharing.gamma, strict=True)),
            "rating_a": 1 / sharing.weight,
        }


def count(name: str, value: Any) -> int | None:
    """A checked number of periods, or None."""
    return None if value is None else whole_number(name, value)
