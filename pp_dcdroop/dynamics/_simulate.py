"""Integrate the averaged model from event to event."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np
import pandas as pd

from pp_dcdroop._arguments import choice, number
from pp_dcdroop._memory import free_bytes
from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop._types import Array, Net
from pp_dcdroop.dynamics._dc_model import (
    DEFAULT_C_FARAD,
    Averaged,
    State,
    dc_scope,
    require_supply,
    steady_state,
)
from pp_dcdroop.dynamics._result import SimulationResult
from pp_dcdroop.errors import InvalidNet, Problem, ResultTooLarge, SolverFailed
from pp_dcdroop.model import BRANCH_TABLES, Event, event_list, timeline
from pp_dcdroop.powerflow import PowerFlow
from pp_dcdroop.tables import Inputs

_SCOPE = dc_scope("simulate_dc")
RUNAWAY_PU = 3.0
"""Above the 2 pu to which a lossless line may ring when it is switched on."""
_CHARGE = "droop_dc", "soc_percent"
_EVEN_ROWS = 1000
_BYTES_PER_CELL = 64


def simulate_dc(
    net: Net,
    t_end_s: float,
    *,
    events: Iterable[Event] = (),
    init: Literal["steady", "nominal"] = "steady",
    step_s: float | None = None,
    default_c_farad: float = DEFAULT_C_FARAD,
    collapse_vm_pu: float = 0.1,
    tolerance: float = 1e-6,
    progress: Progress = None,
) -> SimulationResult:
    """Simulate the averaged model of the DC grids from time 0 to `t_end_s`. The net is left alone.

    It reads `bus_dc.c_farad`, `line_dc.l_mh_per_km` and `droop_dc.tau_s`. A line without inductance and a
    unit without lag are algebraic. Batteries fill and empty. A voltage collapse is no error: the result's
    `collapsed` reports it.

    Args:
        events: Changes during the run, such as a load step or a unit or line that trips.
        init: "steady" starts at the power flow. "nominal" starts with every bus at 1 pu, no current in
            any inductance, and each unit on its law.
        step_s: The spacing of the result's rows; it does not affect accuracy. By default there is a row
            for each step of the integrator, on top of 1,000 even ones.
        default_c_farad: The capacitance of a bus whose `c_farad` is empty.
        collapse_vm_pu: A bus that falls to this voltage has collapsed. That ends the run, unless the bus
            is cut off from every source and unit.
        tolerance: The integrator's relative error per step.
        progress: True or False for a bar, or a function of the simulated time and `t_end_s`.

    Raises:
        InvalidNet: The input has faults, no DC bus is ever supplied, or a converter's AC side is an island.
        NoOperatingPoint: `init` is "steady" but there is no steady state.
        SolverFailed: The integrator cannot go on.
    """
    t_end_s = number("t_end_s", t_end_s, positive=True)
    default_c_farad = number("default_c_farad", default_c_farad, positive=True)
    collapse_vm_pu = number("collapse_vm_pu", collapse_vm_pu, positive=True, below=1)
    tolerance = number("tolerance", tolerance, positive=True, below=1)
    choice("init", init, ("steady", "nominal"))
    flow = PowerFlow(net)
    listed = event_list(events)
    stages = [(0.0, flow.inputs), *timeline(flow.inputs, listed, t_end_s)]
    buses, units, lines = (flow.inputs[table] for table in ("bus_dc", "droop_dc", "line_dc"))
    _refuse_ac_events(
        listed, has_ac_side=len(flow.inputs["vsc"]) > 0 or bool((units["supply_bus"] >= 0).any())
    )
    times = _even_times(t_end_s, step_s, len(buses) + 2 * len(units) + len(lines))

    def model_of(inputs: Inputs, before: Averaged | None) -> Averaged:
        _SCOPE.require(inputs)
        charged = before.live if before else None
        return Averaged(
            flow.circuit.over(inputs), default_c_farad, collapse_vm_pu, charged, carries_charge=True
        )

    # Every stage is built first, so that a fault in a late one does not wait for the run to get there.
    models: list[Averaged] = []
    for _, inputs in stages:
        models.append(model_of(inputs, models[-1] if models else None))
    batteries = np.any([inputs["droop_dc"].uses("max_e_mwh")[0] for _, inputs in stages], axis=0)
    require_supply(max(models, key=lambda model: bool(model.supplied.any())), "simulate_dc")
    state = steady_state(flow.solve().require()) if init == "steady" else models[0].nominal()

    starts = [t_s for t_s, _ in stages]
    with ProgressBar(progress, t_end_s, "simulate_dc", "s") as bar:
        run = _Run(state, times, step_s is None, collapse_vm_pu, tolerance, bar)
        for reached, (t_s, inputs) in enumerate(stages):
            if reached and batteries.any():
                # What is supplied depends on which batteries are empty by now.
                given = [e.index for e in listed if e.t_s == t_s and (e.table, e.column) == _CHARGE]
                own, present = (
                    inputs["droop_dc"]["soc_percent"][0],
                    models[reached - 1].resting_soc(run.state),
                )
                run.state = run.state._replace(soc=np.where(units.index.isin(given), own, present))
                models[reached] = model_of(inputs.replace({_CHARGE: run.state.soc}), models[reached - 1])
            model, last = models[reached], reached + 1 == len(stages)
            run.advance(model, t_end_s if last else starts[reached + 1], last)
            if run.ended:
                break

    index = pd.Index(np.concatenate(run.times), name="t_s")
    kv, record = buses["vn_kv"][0], State(*map(np.vstack, zip(*run.records, strict=True)))
    by_unit, final = units.index.rename("droop_dc"), model.inputs
    if batteries.any():
        final = final.replace({_CHARGE: model.resting_soc(run.state)})
    fell = np.flatnonzero(np.isfinite(run.fell_at))
    return SimulationResult(
        vm_pu=pd.DataFrame(record.bus_v, index, buses.index.rename("bus_dc")),
        i_ka=pd.DataFrame(record.unit_i / kv[units["bus_dc"]], index, by_unit),
        line_i_ka=pd.DataFrame(
            record.line_i / kv[lines["from_bus_dc"]], index, lines.index.rename("line_dc")
        ),
        soc_percent=pd.DataFrame(record.soc[:, batteries], index, by_unit[batteries]),
        t_s=run.t,
        collapsed=bool(len(fell)),
        collapse_t_s=float(run.fell_at.min()) if len(fell) else None,
        collapse_buses=buses.index[fell[np.argsort(run.fell_at[fell], kind="stable")]].tolist(),
        runaway_buses=buses.index[run.ran_away].tolist(),
        event_t_s=starts[1 : reached + 1],
        default_c_buses=buses.index[np.any([m.defaulted for m in models], axis=0)].tolist(),
        _final=flow.solve(final),
        _default_c_farad=default_c_farad,
    )


def _refuse_ac_events(events: list[Event], has_ac_side: bool) -> None:
    """A stiff AC side reaches the DC grids only by being there or not."""
    switched = ("ext_grid", "gen", "bus", "vsc", *BRANCH_TABLES) if has_ac_side else ()
    felt = {("vsc", "control_value_dc"), *((table, "in_service") for table in switched)}
    text = "simulate_dc models only the DC grids, on which this event has no effect"
    idle = (e for e in events if not e.table.endswith("_dc") and (e.table, e.column) not in felt)
    if problems := [Problem(e.table, e.index, e.column, text) for e in idle]:
        raise InvalidNet(problems)


def _even_times(t_end_s: float, step_s: float | None, width: int) -> Array:
    """The multiples of the step, as the round numbers that a user would look up, and the end."""
    step_s = t_end_s / _EVEN_ROWS if step_s is None else number("step_s", step_s, positive=True)
    if (rows := t_end_s / step_s) * width * _BYTES_PER_CELL > free_bytes():
        raise ResultTooLarge(f"{rows:.3g} rows do not fit in memory: raise step_s")
    times = np.round(np.arange(int(rows) + 1) * step_s, 13 - int(np.ceil(np.log10(t_end_s))))
    return np.append(times[times < t_end_s - 1e-6 * min(step_s, t_end_s)], t_end_s)


class _Run:
    """The state of a run, its record so far, and the watch on its voltages."""

    def __init__(
        self, state: State, even: Array, every_step: bool, low: float, tolerance: float, bar: ProgressBar
    ) -> None:
        self.state, self._even, self._every_step = state, even, every_step
        self._low, self._tolerance, self._bar = low, tolerance, bar
        self.t, self.ended = 0.0, False
        self.times: list[Array] = []
        self.records: list[State] = []
        self.fell_at = np.full(len(state.bus_v), np.inf)
        self.ran_away = np.zeros(len(state.bus_v), bool)

    def advance(self, model: Averaged, until: float, last: bool) -> None:
        """Go on with this model until its time is up or the run ends."""
        start, y = self.t, model.pack(self.state)
        rows = [(np.array([start]), y[None])]
        if until > start and model.size:
            y = self._integrate(model, y, until, rows)
        elif until > start:
            times = self._even_between(start, until)
            rows.append((times, np.zeros((len(times), 0))))
            self._bar.advance(until - start)
            self.t = until
        self.state = State(*(part[0] for part in model.unpack(y[None])))
        if last and not self.ended:
            # A bus that was switched on but never rose has not crossed the threshold.
            down = model.supplied & (self.state.bus_v <= self._low) & (until > start)
            self.fell_at[down] = np.minimum(self.fell_at[down], self.t)

        times, states = (np.concatenate(part) for part in zip(*rows, strict=True))
        closes = last or self.ended
        end = self.t if closes else np.nextafter(self.t, -np.inf)
        keep = (times < end) & (self._every_step | np.isin(times, self._even))
        times, states = times[keep], states[keep]
        if closes or (self._every_step and end >= start):
            times, states = np.append(times, end), np.vstack([states, y])
        self.times.append(times)
        self.records.append(model.unpack(states))

    def _even_between(self, start: float, end: float) -> Array:
        return self._even[np.searchsorted(self._even, start, "right") : np.searchsorted(self._even, end)]

    def _integrate(self, model: Averaged, y: Array, until: float, rows: list[tuple[Array, Array]]) -> Array:
        from scipy.integrate import Radau

        # Time counts from the event, or a late one would leave too few digits for a fast transient.
        start, n = self.t, model.n_voltages
        absolute = 0.01 * self._tolerance * model.state_scale()
        solver = Radau(
            model.derivative, 0.0, y, until - start, rtol=self._tolerance, atol=absolute, jac=model.jacobian
        )
        supplied = model.voltages_of(model.supplied)
        while solver.status == "running" and not self.ended:
            before, reason = y, solver.step()
            if solver.status == "failed":
                raise SolverFailed(f"the integrator stopped at {self.t:.6g} s: {reason}")
            y, t, path = solver.y, solver.t, solver.dense_output()
            falls = (y[:n] <= self._low) & (before[:n] > self._low)
            rises = y[:n] >= RUNAWAY_PU
            if falls.any() or rises.any():
                crossed = np.full(n, np.inf)
                for flags, level in ((falls, self._low), (rises, RUNAWAY_PU)):
                    crossed[flags] = _crossings(path, solver.t_old, t, np.flatnonzero(flags), level)
                stop = crossed[supplied | rises].min(initial=np.inf)
                if stop < np.inf:
                    self.ended, t, y = True, stop, path(stop)
                    self.ran_away = model.buses_of(rises & (crossed <= t))
                for moment in np.unique(crossed[falls & (crossed <= t)]):
                    buses = model.buses_of(falls & (crossed == moment))
                    self.fell_at[buses] = np.minimum(self.fell_at[buses], start + moment)
            now = until if solver.status == "finished" and not self.ended else min(start + t, until)
            if len(times := self._even_between(self.t, now)):
                rows.append((times, path(times - start).T))
            if now > self.t and (self._every_step or now in self._even):
                rows.append((np.array([now]), y[None]))
            self._bar.advance(now - self.t)
            self.t = float(now)
        return y


def _crossings(
    path: Callable[[Array], Array], start: float, end: float, states: Array, level: float
) -> Array:
    """When each of the states passes the level within one step."""
    from scipy.optimize import brentq

    def beyond(share: float, state: int) -> float:
        return float(path(np.asarray(start + share * (end - start)))[state] - level)

    shares = [brentq(beyond, 0, 1, (k,)) if beyond(0, k) * beyond(1, k) < 0 else 1.0 for k in states]
    return start + np.array(shares) * (end - start)
