"""The result of `site_generators`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    Claim,
    Figure,
    Inputs,
    InvalidNet,
    Net,
    NoOperatingPoint,
    OptimizationResult,
    Problem,
    draw,
    warn,
)
from pp_dcdroop.optimization.siting._study import TABLES, UNIT_NAME, SitedUnits, SitingStudy, add_generators

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SitingResult(OptimizationResult):
    """Generators and their weighted losses. `units` has the columns `bus` and `p_mw`, the size.

    Attributes:
        grid: "dc" or "ac".
        objective_before: The weighted losses without the new units; NaN if there is then no power flow.
        output_mw: What each unit gives: a row for each scenario, a column for each unit's bus.
        scenarios: For each scenario its `weight`, `loss_mw`, `loss_before_mw`, `output_mw`,
            `curtailed_mw`, `min_vm_pu`, `max_vm_pu` and `max_loading_percent`.
        buses: For each bus its lowest and highest voltage over the scenarios, with the units and before.
    """

    grid: str
    objective_before: float
    output_mw: pd.DataFrame
    scenarios: pd.DataFrame
    buses: pd.DataFrame
    _older: pd.Index
    """The generators that the net had when the design was made."""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the voltages before and after, with the limits and the new units."""
        return draw(self, ax)

    @property
    def objective_unit(self) -> str:
        return "MW" if np.isclose(self.scenarios["weight"].sum(), 1) else "MW x weight"

    def write(self, net: Net) -> None:
        tables, buses, size = TABLES[self.grid], self.units["bus"], self.units["p_mw"].to_numpy()
        if not len(size):
            return
        if len(unknown := buses[~buses.isin(net.get(tables.bus, pd.DataFrame()).index)]):
            raise InvalidNet(
                Problem(tables.bus, x, None, "has a unit but is not in this net") for x in unknown
            )
        there = net.get(tables.sgen, pd.DataFrame()).reindex(columns=["name", tables.bus, "p_mw"])
        there = there[(there["name"] == UNIT_NAME) & ~there.index.isin(self._older)]
        if set(zip(buses, size, strict=True)) <= set(zip(there[tables.bus], there["p_mw"], strict=True)):
            raise InvalidNet(Problem(tables.sgen, there.index[-1], None, "this design is already on the net"))
        # With one scenario, the written units give what they gave in it.
        scaling = self.output_mw.to_numpy()[0] / np.maximum(size, 1e-300) if len(self.output_mw) == 1 else 1.0
        add_generators(net, self.grid, buses, size, np.where(size > 0, scaling, 1.0))

    def write_results(self, net: Net) -> None:
        try:
            super().write_results(net)
        except NoOperatingPoint as error:
            if len(self.scenarios) == 1:
                raise
            text = "the units are written, but the net's own loads with the units at full output"
            warn(f"{text} have no power flow: {error}")


def siting_fields(study: SitingStudy, design: SitedUnits) -> dict[str, Any]:
    """What a result holds besides the verdict."""
    order, tables = np.argsort(study.buses[design.sites]), study.tables
    sites, size, output = design.sites[order], design.size[order], design.output[:, order]
    after, before = study.power_flow(sites, output), study.before
    vm, vm_before = (solution["res_" + tables.bus, "vm_pu"] for solution in (after, before))
    loading = [after["res_" + name, "loading_percent"] for name in tables.rated if len(after.inputs[name])]
    loss_before = np.where(before.converged, study.losses(before), np.nan)
    scenarios = {
        "weight": study.weights,
        "loss_mw": study.losses(after),
        "loss_before_mw": loss_before,
        "output_mw": output.sum(axis=1),
        "curtailed_mw": (study.availability[:, None] * size - output).clip(0).sum(axis=1),
        "min_vm_pu": np.fmin.reduce(vm, axis=1),
        "max_vm_pu": np.fmax.reduce(vm, axis=1),
        "max_loading_percent": np.fmax.reduce(np.hstack([np.full((len(vm), 1), np.nan), *loading]), axis=1),
    }
    table = study.inputs[tables.bus]
    buses = {
        "lowest_vm_pu": np.fmin.reduce(vm),
        "highest_vm_pu": np.fmax.reduce(vm),
        "lowest_vm_before_pu": np.fmin.reduce(vm_before),
        "highest_vm_before_pu": np.fmax.reduce(vm_before),
        "min_vm_pu": np.fmax.reduce(table["min_vm_pu"]),
        "max_vm_pu": np.fmin.reduce(table["max_vm_pu"]),
    }
    return {
        "units": pd.DataFrame({"bus": study.buses[sites], "p_mw": size}),
        "grid": study.grid,
        "objective_before": float(study.weights @ loss_before),
        "output_mw": pd.DataFrame(output, study.labels, study.buses[sites].rename("bus")),
        "scenarios": pd.DataFrame(scenarios, study.labels),
        "buses": pd.DataFrame(buses, table.index),
        "_older": study.older,
    }


def siting_claim(study: SitingStudy, result: SitingResult) -> Claim:
    """With several scenarios the units are written at full size, and each scenario scales them."""
    tables, size = study.tables, result.units["p_mw"].to_numpy()
    shares = result.output_mw.to_numpy() / np.where(size > 0, size, 1.0)

    def operation(inputs: Inputs, rows: slice) -> Inputs:
        given = inputs[tables.sgen]["scaling"]
        scaling = np.array(np.broadcast_to(given, (inputs.n_scenarios, given.shape[1])))
        scaling[:, len(study.older) :] = shares[rows]
        return inputs.replace({(tables.sgen, "scaling"): scaling})

    return Claim(
        limits=study.limits,
        figures={"objective": Figure(study.losses, study.weights, study.zero_mw)},
        operation=operation if len(shares) > 1 else None,
    )
