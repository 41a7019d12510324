"""A siting problem as checked arrays, and what the exact power flow makes of its designs."""

from __future__ import annotations

import copy
from functools import partial
from math import comb
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp

from pp_dcdroop.extend import (
    AC_DEMANDS,
    ACCURACY,
    DC_DEVICES,
    Array,
    Circuit,
    Clock,
    Inputs,
    InvalidNet,
    Key,
    Limit,
    Net,
    Problem,
    Scope,
    Solution,
    Study,
    bad_argument,
    candidate_buses,
    choice,
    create_sgens_dc,
    exchanged_mw,
    flag,
    limits,
    network_of,
    number,
    per_scenario,
    power_base,
    whole_number,
)

UNIT_NAME = "sited generator"
_FIRST_CAP = 100.0
"""The search starts with sizes up to so many times the grid's peak power at their best availability."""


class SitingTables(NamedTuple):
    """The tables of one kind of grid."""

    scope: Scope
    bus: str
    sgen: str
    source: str
    rated: tuple[str, ...]


_DC = Scope("site_generators", "dc", DC_DEVICES)
_AC = Scope("site_generators", "ac", (*AC_DEMANDS, "xward", "ext_grid", "gen"))
TABLES = {
    "dc": SitingTables(_DC, "bus_dc", "sgen_dc", "source_dc", ("line_dc",)),
    "ac": SitingTables(_AC, "bus", "sgen", "ext_grid", ("line", "trafo", "trafo3w")),
}


def scope_for(net: Net, grid: str | None = None) -> Scope:
    """That of the grid that the user names, or of the only one that the net has."""
    inputs, grid = Circuit.of(net).inputs, choice("grid", grid, (None, *TABLES))
    present = [name for name, tables in TABLES.items() if inputs[tables.bus]["in_service"].any()]
    if grid is None and len(present) == 2:
        raise bad_argument("grid", 'the net has both a DC and an AC grid: choose with grid="dc" or grid="ac"')
    if not present or (grid is not None and grid not in present):
        raise bad_argument("grid", f"the net has no {grid.upper() + ' ' if grid else ''}bus in service")
    return TABLES[grid or present[0]].scope


def add_generators(net: Net, grid: str, buses: Any, p_mw: Array, scaling: Array | float = 1.0) -> None:
    """Add static generators at unity power factor. The table is replaced, never changed in place."""
    if grid == "ac":
        net["sgen"] = net["sgen"].copy()
        pp.create_sgens(net, list(buses), p_mw, scaling=scaling, name=UNIT_NAME)
    else:
        create_sgens_dc(net, np.asarray(buses), p_mw, scaling=scaling, name=UNIT_NAME)


class SitedUnits(NamedTuple):
    """A design: units at some candidates, and what the power flow makes of them. Powers are in MW."""

    sites: Array
    """Positions among the candidates."""
    size: Array
    output: Array
    """By scenario and unit."""
    loss: float
    excess: float
    """The worst relative excess over a limit; inf without an operating point."""

    @property
    def feasible(self) -> bool:
        return self.excess <= ACCURACY

    def rank(self) -> tuple[float, float]:
        """Less is better: first the limits, then the losses."""
        return 0.0 if self.feasible else self.excess, self.loss


class SitingStudy(Study):
    """The user's study, on a copy of the net with an idle generator added at each candidate."""

    max_mw: float
    """The largest size that is searched. Models need it finite, and not far beyond the grid's powers."""
    allowed_mw: float
    """The largest size that the user allows; may be inf, as may `total_mw` for all sizes together."""
    unit_counts: range
    """The numbers of units to try. Without a least size, the largest covers the others."""
    reference_mw: float
    """The order of magnitude of the objective. A difference of `zero_mw` is rounding."""

    def __init__(
        self,
        study: Study,
        n_units: int,
        max_p_mw: float,
        min_p_mw: float = 0,
        max_penetration: float | None = None,
        candidates: Any = None,
        availability: Any = None,
        curtail: bool = False,
        transformer_losses: bool = True,
    ) -> None:
        self.grid = str(study.scope.grid)
        self.tables = tables = TABLES[self.grid]
        self.n_units, self.curtail = whole_number("n_units", n_units), flag("curtail", curtail)
        self.availability = _availability(availability, study)
        lossy = ["line", "impedance", "switch", "line_dc"]
        lossy += ["trafo", "trafo3w"] * flag("transformer_losses", transformer_losses)
        grid = study.circuit.grid(tables.bus)
        self.lossy = [
            name for name, at in grid.branches.spans.items() if name in lossy and at.stop > at.start
        ]
        read_network = partial(network_of, study.circuit, tables.bus, lossy=self.lossy)
        self.network = network = read_network()

        supplied = np.asarray(study.supplied[tables.bus].any(axis=0))
        if not supplied.any():
            text = "no bus is connected to a source in service, and generators cannot energise a grid"
            raise InvalidNet(Problem(tables.source, None, None, text))
        rows = candidate_buses(study.inputs, tables.bus, candidates, supplied)
        self.buses, self.nodes = study.inputs[tables.bus].index[rows], network.bus_node[rows]
        self.sites, self.older = np.arange(len(rows)), study.inputs[tables.sgen].index
        trial = copy.copy(study.net)
        add_generators(trial, self.grid, self.buses, np.zeros(len(rows)))
        super().__init__(trial, study.scope, study.scenarios, study.weights)
        self.inputs = study.with_keywords(self.inputs)

        self.before = self.solve({})
        # What flows between sources can dwarf the load.
        if (exchange := exchanged_mw(self.before, network.ac)).sum(axis=1).max() > network.peak_mw:
            self.network = network = read_network(base_mw=power_base(exchange))
        self.has_droop = bool((grid.units.on & network.live[:, grid.units.node]).any())
        currents = network.live & np.isnan(network.held_vm) & (network.current != 0)
        self.exact_cone = not (self.has_droop or currents.any())

        load = sum(float((x.p * network.live[:, x.node]).max(axis=0).sum()) for x in grid.zip_loads.values())
        self._read_sizes(min_p_mw, max_p_mw, max_penetration, max(load, 0.0))
        self.empty = self.replay(self.sites[:0], np.zeros(0))
        typical, loss = network.peak_mw * self.weights.sum(), self.empty.loss
        self.reference_mw = max(loss, 1e-9 * typical) if 0 < loss < np.inf else 0.01 * typical
        self.zero_mw = 1e-9 * self.reference_mw

    def _read_sizes(self, least: float, most: float, penetration: float | None, load_mw: float) -> None:
        least, most = number("min_p_mw", least), number("max_p_mw", most, positive=True, infinite=True)
        if least > most:
            raise bad_argument("min_p_mw", f"is {least:g}, which is above max_p_mw = {most:g}")
        self.total_mw = np.inf if penetration is None else number("max_penetration", penetration) * load_mw
        self._peak_mw = self.network.peak_mw / max(self.availability.max(), 1e-3)
        self.min_mw, self.allowed_mw = least, max(min(most, self.total_mw), least)
        self.max_mw = min(self.allowed_mw, max(_FIRST_CAP * self._peak_mw, least))
        count = int(
            min(self.n_units, len(self.sites), self.total_mw / least * (1 + 1e-12) if least else np.inf)
        )
        self.unit_counts = range(0 if least else count, count + 1)
        self.n_placements = sum(comb(len(self.sites), count) for count in self.unit_counts)

    @property
    def typical_mw(self) -> float:
        """The order of magnitude of a useful unit."""
        useful = min(self._peak_mw, self.total_mw) / self.n_units
        return max(min(self.max_mw, useful), self.min_mw, 1e-9 * self._peak_mw)

    def limits(self, inputs: Inputs) -> list[Limit]:
        """The limits that siting holds. Those of generators and droop units are not its concern."""
        return limits(inputs, (self.tables.bus, *self.tables.rated, self.tables.source))

    def losses(self, results: Any) -> Array:
        """The losses that count, summed over the elements of a `Solution` or of its `Derivative`."""
        columns = [("res_" + name, "pl_mw") for name in self.lossy if name != "switch"]
        columns += [("res_switch", "p_from_mw"), ("res_switch", "p_to_mw")] * ("switch" in self.lossy)
        none = np.zeros(results["res_" + self.tables.bus, "vm_pu"].shape[:-1])
        return sum((np.nansum(results[key], axis=-1) for key in columns), none)

    def changes(self, sites: Array, output: Array) -> dict[Key, Array]:
        """Designs as `solve` takes them. `sites` is by design and unit; `output` has scenarios between."""
        given = self.inputs[self.tables.sgen]["p_mw"]
        p_mw = np.array(np.broadcast_to(given, (*output.shape[:2], given.shape[1])))
        np.put_along_axis(p_mw, len(self.older) + sites[:, None], output, axis=2)
        return {(self.tables.sgen, "p_mw"): p_mw}

    def power_flow(self, sites: Array, output: Array) -> Solution:
        return self.solve(self.changes(sites[None], output[None]))

    def judge(self, sites: Array, size: Array, output: Array, clock: Clock | None = None) -> list[SitedUnits]:
        """Several designs with what the power flow makes of them."""
        found = self.evaluate(self.changes(sites, output), self.losses, clock)
        excess = found.excess.max(axis=1)
        loss = np.where(excess < np.inf, found.measured @ self.weights, np.inf)
        return list(map(SitedUnits, sites, size, output, loss.tolist(), excess.tolist()))

    def replay(self, sites: Array, size: Array, output: Array | None = None) -> SitedUnits:
        """The design of these sizes, once they have been brought within the size limits."""
        size = np.clip(size, self.min_mw, self.max_mw)
        spare = size - self.min_mw
        if size.sum() > self.total_mw and spare.any():
            size = size - spare * min((size.sum() - self.total_mw * (1 - 1e-15)) / spare.sum(), 1)
        most = self.availability[:, None] * size
        output = most if output is None or not self.curtail else np.clip(output, 0, most)
        return self.judge(sites[None], size[None], output[None])[0]

    def without(self, design: SitedUnits, site: int) -> SitedUnits:
        keep = design.sites != site
        return self.replay(design.sites[keep], design.size[keep], design.output[:, keep])


def _availability(given: Any, study: Study) -> Array:
    values = (
        np.ones(len(study.labels)) if given is None else per_scenario("availability", given, study.labels)
    )
    if len(bad := study.labels[(values < 0) | (values > 1)]):
        text = "is the output per unit of size, and must lie between 0 and 1"
        raise InvalidNet(Problem("availability", label, None, text) for label in bad)
    return values
