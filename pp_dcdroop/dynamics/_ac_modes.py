"""The eigenvalues of AC grids with droop inverters at their power flow."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._progress import Progress
from pp_dcdroop._types import Array, Net, ScenarioFrames
from pp_dcdroop.dynamics._ac_data import ideal_sources, require_model, running_units
from pp_dcdroop.dynamics._ac_model import Linearised
from pp_dcdroop.dynamics._modes import Damping, SmallSignalResult, listed, modes_result, worst_of
from pp_dcdroop.dynamics._spectrum import Spectrum, joined, of_constrained
from pp_dcdroop.errors import ResultTooLarge
from pp_dcdroop.powerflow import PowerFlow, Solution
from pp_dcdroop.tables import Inputs

MOST_STATES, MOST_SEARCHED = 3000, 1000
"""Of an island: for one analysis, and for a function that needs many."""
_BAND = 1.5
"""The modes of the droop control are slower than this multiple of the nominal angular frequency."""
_BUSES_AT_ONCE = 4000


class AcModes(NamedTuple):
    """The modes of one scenario."""

    damping: Damping
    values: Array
    gain_slopes: Array | None
    """By mode, P or Q, and `droop_ac`: its change with the logarithm of that gain, at this power flow."""


def small_signal_ac(
    net: Net, scenarios: ScenarioFrames | None = None, *, progress: Progress = None
) -> SmallSignalResult:
    """The modes of the AC grids with `droop_ac` units at their power flow. The net is left alone.

    Each unit needs `r_ohm`, `x_ohm` and `tau_s`. With the columns of its LC filter and inner loops these
    are modelled too; without, it is an ideal source behind its coupling. Lines and transformers keep their
    inductance. An island's common angle has no mode.

    Args:
        scenarios: As for `run_batch`. The result then has the modes of the worst, and a table of all.
        progress: True or False for a bar, or a function of the scenarios done and their number.

    Raises:
        InvalidNet: A unit lacks its data, or there is a synchronous machine or a converter to a DC grid.
        NoOperatingPoint: There is no steady state, in any scenario.
        ResultTooLarge: An island has more than 3,000 states.
    """
    flow = PowerFlow(net)
    if scenarios is None:
        require_model(flow.circuit)
        return analyse(flow.solve().require())

    def judge(inputs: Inputs) -> Iterator[Damping]:
        require_model(flow.circuit.over(inputs))
        return (modes.damping for modes in ac_modes(flow, inputs))

    return worst_of(flow, "bus", scenarios, judge, analyse, progress)


def ac_modes(
    flow: PowerFlow, inputs: Inputs, slopes: bool = False, most: int = MOST_STATES
) -> Iterator[AcModes]:
    """Those of each scenario in turn, for inputs that have passed `require_model`.

    Raises:
        ResultTooLarge: An island has more than `most` states.
    """
    step, band = 1 + _BUSES_AT_ONCE // len(inputs["bus"]), _band(inputs)
    for first in range(0, inputs.n_scenarios, step):
        rows = np.arange(first, min(first + step, inputs.n_scenarios))
        solution = flow.solve(inputs.take(rows))
        places: dict[int, tuple[Linearised, int]] = {}
        for at, state in solution.ac_states():
            model = _within(Linearised(state), most)
            places |= {row: (model, k) for k, row in enumerate(at.tolist())}
        for row, converged in enumerate(solution.converged):
            if not converged:
                yield AcModes(Damping(), np.zeros(0, complex), None)
                continue
            model, k = places[row]
            values, _, factors = found = _spectrum(model, k, band, slopes)
            yield AcModes(
                Damping.of(found, band), values, model.gain_slopes(values, factors) if slopes else None
            )


def require_size(solution: Solution, most: int) -> None:
    for _, state in solution.ac_states():
        _within(Linearised(state), most)


def _within(model: Linearised, most: int) -> Linearised:
    if model.n_states > most:
        raise ResultTooLarge(
            f"an island has {model.n_states:,} states, and its modes are worked out for at most {most:,}. "
            "There are 2 for each branch, coupling and lagging load, and 3 for each unit, or 11 with inner "
            "loops"
        )
    return model


def _band(inputs: Inputs) -> float:
    return _BAND * 2 * np.pi * inputs.f_hz


def _spectrum(model: Linearised, row: int, band_per_s: float, with_factors: bool) -> Spectrum:
    """Generators follow their bus's angle in the modes within the band, and stand still in faster ones.

    No real one follows up there. One that did would follow the drop of its own current in the lines'
    inductance, and that gives false modes that grow by thousands a second.
    """

    def modes(following: bool) -> Spectrum:
        blocks = model.matrices(row, following)
        return joined(((at, of_constrained(a, b, with_factors)) for at, a, b in blocks), model.size)

    found = modes(True)
    if not model.has_followers[row]:
        return found
    from scipy.optimize import linear_sum_assignment

    slow, still = found.take(np.abs(found.values) < band_per_s), modes(False)
    _, same = linear_sum_assignment(np.abs(slow.values[:, None] - still.values))
    fast, every = still.take(~np.isin(np.arange(len(still.values)), same)), np.arange(model.size)
    return joined([(every, slow), (every, fast)], model.size)


def analyse(solution: Solution) -> SmallSignalResult:
    """The modes at a converged power flow of one scenario."""
    ((_, state),), inputs = solution.ac_states(), solution.inputs
    model, buses, units = _within(Linearised(state), MOST_STATES), inputs["bus"], inputs["droop_ac"]
    grid, vm = state.grid, solution["res_bus", "vm_pu"][0]
    studied = np.isin(grid.island, grid.island[grid.node("droop_ac")[model.units]])[grid.bus_node]
    remarks = []
    for flags, why in ((np.isnan(vm), "without supply"), (~np.isnan(vm) & ~studied, "without a droop unit")):
        if len(found := buses.index[flags & buses["in_service"][0]]):
            remarks.append(f"bus {listed(found.tolist())} {why} left out")
    ideal = ideal_sources(solution.circuit)
    return modes_result(
        _spectrum(model, 0, _band(inputs), True),
        model.owners(),
        pd.Series(vm, buses.index.rename("bus"), name="vm_pu", copy=True),
        units.index.rename("droop_ac"),
        remarks + ideal,
        default_c_buses=[],
        notes=tuple(_notes(solution, bool(ideal))),
    )


def _notes(solution: Solution, ideal: bool) -> Iterator[str]:
    if ideal:
        yield (
            "A unit without inner loops is an ideal source behind its coupling. That is optimistic: real "
            "loops can halve the largest stable gain."
        )
    yield (
        "A lagging load is the series R and L that draws its solved power. A generator that forms no grid is "
        "a current that follows its bus's angle. Leading loads, capacitors, shunts, magnetising branches and "
        "line charging are static, so their resonances are not modelled."
    )
    limited = solution["res_droop_ac", "p_at_limit"][0] + solution["res_droop_ac", "q_at_limit"][0] > 0
    units = solution.inputs["droop_ac"]
    if len(
        found := units.index[running_units(solution.circuit)[0] & (limited | units.uses("deadband_hz")[0])]
    ):
        yield f"Despite its limit or deadband, droop_ac {listed(found.tolist())} is taken on its slope."
    if solution.inputs["ext_grid"]["in_service"].any():
        yield "An ext_grid is a stiff bus, whatever its s_sc_max_mva: put its impedance in a branch."
    if tables := " and ".join(solution.circuit.ac.banded):
        yield f"The frequency bands of {tables} are taken as too slow to act in these modes."
