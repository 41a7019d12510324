"""Solve scenarios as the steps of a run, each with the charge that the one before has left.

A compiled walk finds the charge, quickly, as each step starts from the last. All steps are then solved
again as a batch, with that charge and from a cold start, and those are the results. Where a step of the
batch ends with another charge, as when it finds another of two operating points, the walk goes on from
there. So each step is the power flow that it would be by itself.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from pp_dcdroop._arrays import plain
from pp_dcdroop._types import Array
from pp_dcdroop.devices import STEP_HOURS
from pp_dcdroop.laws import CAPACITY, LIMITED, MOST_PIECES, SET, Laws, Stores
from pp_dcdroop.model import Circuit, DcGrid, Grid, spans_of
from pp_dcdroop.powerflow import _ac_kernel, _coupled, _dc_work
from pp_dcdroop.powerflow._carry_kernel import Darkness, Track, carry_dc, carry_system
from pp_dcdroop.powerflow._dc_layout import DcLayout
from pp_dcdroop.powerflow._lanes import WIDTH
from pp_dcdroop.powerflow._solver import PowerFlow, Solution
from pp_dcdroop.powerflow._system import ROW, SCRATCH
from pp_dcdroop.powerflow._system_values import Holds, system_values
from pp_dcdroop.tables import Inputs

_SAME_SOC = 1e-9
"""In percent: by how much two solutions of one step may differ by rounding."""

Charge = dict[str, Array]
"""By table with batteries: the `soc_percent` of its units, in one row or a row per scenario."""


def stores_of(circuit: Circuit) -> dict[str, Stores]:
    """By table that has batteries."""
    return circuit.dc.stores | circuit.ac.stores


def as_steps(inputs: Inputs, hours: Array, charge: Mapping[str, Array]) -> Inputs:
    """The inputs as steps of these lengths, which begin with this charge."""
    for table, soc in charge.items():
        lengths = np.broadcast_to(hours[:, None], (len(hours), soc.shape[1]))
        inputs = inputs.adding((table, STEP_HOURS), lengths).adding((table, "soc_percent"), soc)
    return inputs


def charge_after(solution: Solution, tables: Mapping[str, Array]) -> Charge:
    return {table: solution[f"res_{table}", "soc_percent"] for table in tables}


def carry(flow: PowerFlow, inputs: Inputs, hours: Array, charge: Charge) -> tuple[Solution, Charge]:
    """The steps' solution, with the islands that fail dark, and the charge at its end."""
    n, spans = len(hours), spans_of((table, soc.shape[1]) for table, soc in charge.items())
    soc = np.repeat(np.hstack(list(charge.values())), n + 1, axis=0)

    def steps(begin: int, end: int) -> Inputs:
        some = inputs if end - begin == n else inputs.take(np.arange(begin, end))
        return as_steps(some, hours[begin:end], {table: soc[begin:end, at] for table, at in spans.items()})

    done, width = 0, n
    while done < n:
        begin, end = done, min(done + width, n)
        _walk(flow, steps(begin, end), spans, soc[begin : end + 1])
        solution = flow.solve(steps(begin, end)).darkened()
        found = np.hstack(list(charge_after(solution, charge).values()))
        differs = (np.abs(found - soc[begin + 1 : end + 1]) > _SAME_SOC).any(axis=1)
        good = int(differs.argmax()) + 1 if differs.any() else len(differs)
        done, width = begin + good, max(2 * good, WIDTH)
        soc[done] = found[good - 1]
    if begin:
        solution = flow.solve(steps(0, n)).darkened()
    return solution, {table: soc[n:, at] for table, at in spans.items()}


def _walk(flow: PowerFlow, inputs: Inputs, spans: dict[str, slice], soc: Array) -> None:
    """Fill all rows of `soc` but the first."""
    stores = np.concatenate([x.parameters for x in stores_of(flow.circuit.over(inputs)).values()], axis=1)
    stores = plain(np.broadcast_to(stores, (inputs.n_scenarios, *stores.shape[1:])))
    endless = inputs.replace({(table, "max_e_mwh"): np.full(len(inputs[table]), np.nan) for table in spans})
    runs = []
    for rows, circuit, layout, plan in flow.prepared(flow.circuit.over(endless)):
        walker = _Walker(circuit, stores, soc, rows, spans)
        if plan is None or not plan.with_dc:
            walker.add_dc(layout)
        if plan is not None:
            walker.add_system(layout, plan)
        edges = [0, *(np.flatnonzero(np.diff(rows) > 1) + 1).tolist(), len(rows)]
        runs += [(rows[begin], begin, end, walker) for begin, end in pairwise(edges)]
    for _, begin, end, walker in sorted(runs, key=lambda run: run[0]):
        walker.walk(begin, end)


class _Walker:
    """The kernels and their arrays, for the steps that are wired alike."""

    def __init__(
        self, circuit: Circuit, stores: Array, soc: Array, rows: Array, spans: dict[str, slice]
    ) -> None:
        self.circuit, self.stores, self.soc, self.rows, self.spans = circuit, stores, soc, rows, spans
        self.calls: list[tuple] = []

    def walk(self, begin: int, end: int) -> None:
        options = self.circuit.options
        for kernel, *arrays in self.calls:
            kernel(*arrays, begin, end, options.tolerance_mva, options.max_iteration)

    def _batteries(self, grid: Grid) -> tuple[Array, Array]:
        """Each battery of one side: its position among the units there, and its column of `soc`."""
        units, columns = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for table in (table for table in self.spans if table in grid.elements):
            at = np.flatnonzero(self.stores[0, self.spans[table], CAPACITY] > 0)
            units.append(grid.units.spans[table].start + at)
            columns.append(self.spans[table].start + at)
        return np.concatenate(units), np.concatenate(columns)

    def _track(self, unit: Array, column: Array, parameters: Array, interlinks: int = 0) -> Track:
        curves, n = self.circuit.dc.units.curves, parameters.shape[1]
        room = MOST_PIECES * (1 + int(np.diff(curves.start).max(initial=0)))
        pieces = np.empty((n * room + MOST_PIECES * WIDTH * interlinks, LIMITED + 1))
        laws = Laws(pieces, np.empty((1, n), np.int64), np.empty((1, n)))
        given = (unit, column, self.stores, self.soc, self.rows, plain(parameters), curves)
        row, written = np.full((2, *parameters.shape[1:]), np.nan)
        return Track(*given, laws, row, written, room)

    def add_dc(self, layout: DcLayout) -> None:
        grid, at = layout.grid, layout.topology
        unit, column = self._batteries(grid)
        if len(unit):
            track, work = self._track(unit, column, layout.parameters), _dc_work.new_work(at, WIDTH)
            vm, failed = np.empty((1, grid.n_nodes)), np.empty(1, bool)
            self.calls.append((carry_dc, at, layout.values, track, work, grid.units.node, vm, failed))

    def add_system(self, layout: DcLayout, plan: _coupled.Plan) -> None:
        ac, dc, at = self.circuit.ac, layout.grid, plan.system.wiring
        unit, column = self._batteries(ac)
        unit = np.where(at.term[unit, ROW] >= 0, unit, -1)
        if plan.with_dc:
            term = np.full(len(dc.units), -1)
            term[plan.system.units] = 2 * len(ac.units) + np.arange(len(plan.system.units))
            own, columns = self._batteries(dc)
            unit, column = np.append(unit, term[own]), np.append(column, columns)
        if not len(unit):
            return
        free_q, start = np.full((1, len(ac.sources.node)), np.nan), _dc_start(dc) if plan.with_dc else None
        values = system_values(ac, dc, plan.system, free_q, start)
        n, holds, others = len(at.group), len(values.holds.node) + at.n_grid, len(values.demands[1].node)
        (node, pins), (vm, cos, sin) = np.empty((2, holds), np.int64), np.empty((3, 1, holds))
        room = Holds(node, pins, np.empty(holds, bool), vm, cos, sin)
        dark = Darkness(_coupled.islands(ac, dc, plan)[1], np.empty(n, bool), room, *np.empty((2, 1, others)))
        out = _ac_kernel.Output(np.zeros((1, n, 2)), *np.zeros((2, 1), np.int64))
        track = self._track(unit, column, values.parameters, at.term[:, SCRATCH].max(initial=-1) + 1)
        values = values._replace(warm=np.empty((1, 2 * n)))
        self.calls.append((carry_system, at, values, track, _ac_kernel.new_work(at), dark, out))


def _dc_start(dc: DcGrid) -> Array:
    """Every bus at the highest set point."""
    top = np.max(dc.units.laws[0, ~dc.units.has_band, SET], initial=1.0)
    return np.full((1, dc.n_nodes), top)
