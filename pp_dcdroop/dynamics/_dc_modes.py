"""The eigenvalues of the averaged model of the DC grids at their power flow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import diags_array
from scipy.sparse.csgraph import connected_components

from pp_dcdroop._arguments import number
from pp_dcdroop._memory import free_bytes
from pp_dcdroop._progress import Progress
from pp_dcdroop._types import Array, Net, ScenarioFrames
from pp_dcdroop.dynamics._dc_model import DEFAULT_C_FARAD, Averaged, dc_scope, require_supply, steady_state
from pp_dcdroop.dynamics._modes import Damping, SmallSignalResult, listed, modes_result, worst_of
from pp_dcdroop.dynamics._spectrum import Spectrum, joined, of_matrix
from pp_dcdroop.errors import ResultTooLarge
from pp_dcdroop.powerflow import PowerFlow, Solution
from pp_dcdroop.tables import Inputs

_SCOPE = dc_scope("small_signal_dc")
MARGIN_PU = 1e-3
_BYTES_PER_ENTRY = 96


def small_signal_dc(
    net: Net,
    scenarios: ScenarioFrames | None = None,
    *,
    default_c_farad: float = DEFAULT_C_FARAD,
    margin_pu: float = MARGIN_PU,
    progress: Progress = None,
) -> SmallSignalResult:
    """Linearise the averaged model of the DC grids at their power flow. The net is left alone.

    It reads `bus_dc.c_farad`, `line_dc.l_mh_per_km` and `droop_dc.tau_s`. A line without inductance and a
    unit without lag are algebraic. Batteries keep their charge.

    Args:
        scenarios: As for `run_batch`. The result then has the modes of the worst, and a table of all.
        default_c_farad: The capacitance of a bus whose `c_farad` is empty.
        margin_pu: A stable grid is `marginal` if it would not be stable this far from its voltages.
        progress: True or False for a bar, or a function of the scenarios done and their number.

    Raises:
        InvalidNet: The input has faults, no DC bus is supplied, or a converter's AC side is an island.
        NoOperatingPoint: There is no steady state, in any scenario.
    """
    default_c_farad = number("default_c_farad", default_c_farad, positive=True)
    margin_pu = number("margin_pu", margin_pu, positive=True, below=1)
    flow = PowerFlow(net)
    if scenarios is None:
        _SCOPE.require(flow.inputs)
        return analyse(flow.solve().require(), default_c_farad, margin_pu)
    defaulted = np.zeros(len(flow.inputs["bus_dc"]), bool)

    def judge(inputs: Inputs) -> Iterator[Damping]:
        _SCOPE.require(inputs)
        for row in range(inputs.n_scenarios):
            solution = flow.solve(inputs.take(np.array([row])))
            if not solution.converged[0]:
                yield Damping()
                continue
            model, y = _linearised(solution, default_c_farad)
            defaulted[model.defaulted] = True
            brief = Damping.of(_spectrum(model, y, False))
            yield brief._replace(marginal=True) if brief.stable and _edge(model, y, margin_pu) else brief

    result = worst_of(
        flow, "bus_dc", scenarios, judge, lambda x: analyse(x, default_c_farad, margin_pu), progress
    )
    return replace(result, default_c_buses=flow.inputs["bus_dc"].index[defaulted].tolist())


def analyse(solution: Solution, default_c_farad: float, margin_pu: float = MARGIN_PU) -> SmallSignalResult:
    """The modes at a converged power flow."""
    model, y = _linearised(solution, default_c_farad)
    require_supply(model, _SCOPE.name)
    spectrum, buses, remarks = _spectrum(model, y, True), solution.inputs["bus_dc"], []
    edge = _edge(model, y, margin_pu) if spectrum.decays.all() else None
    if len(dead := buses.index[~model.supplied & buses["in_service"][0]]):
        remarks.append(f"bus_dc {listed(dead.tolist())} without supply left out")
    if model.defaulted.any():
        remarks.append(f"c_farad taken as {default_c_farad:g} on {model.defaulted.sum()} bus(es)")
    return modes_result(
        spectrum,
        model.shares_by_bus(),
        pd.Series(solution["res_bus_dc", "vm_pu"][0], buses.index.rename("bus_dc"), name="vm_pu", copy=True),
        remarks=remarks,
        edge=edge and (f"voltages {margin_pu:g} pu {edge[0]}", _spectrum(model, edge[1], True)),
        default_c_buses=buses.index[model.defaulted].tolist(),
        notes=("The AC side of each converter is taken as stiff.",) * model.has_ac_side,
    )


def _linearised(solution: Solution, default_c_farad: float) -> tuple[Averaged, Array]:
    model = Averaged(solution.circuit, default_c_farad, knee_pu=1e-9)
    return model, model.pack(steady_state(solution))


def _spectrum(model: Averaged, y: Array, with_factors: bool) -> Spectrum:
    """Each independent part of the Jacobian on its own, scaled so that a resistive grid's is symmetric."""
    if not model.size:
        return joined([], 0)
    root = np.sqrt(model.inertia)
    matrix = (diags_array(root) @ model.jacobian(0.0, y) @ diags_array(1 / root)).tocsr()
    matrix.eliminate_zeros()
    count, part = connected_components(matrix, directed=False)
    if (most := np.bincount(part).max()) > 1000 and _BYTES_PER_ENTRY * most**2 > free_bytes():
        raise ResultTooLarge(f"the modes of an island with {most:,} states do not fit in memory")
    parts = (np.flatnonzero(part == island) for island in range(count))
    return joined(((at, of_matrix(matrix[at][:, at].toarray(), with_factors)) for at in parts), model.size)


def _edge(model: Averaged, y: Array, margin_pu: float) -> tuple[str, Array] | None:
    """The side on which stability ends within the margin, and the state there."""
    for side, shift in (("lower", -margin_pu), ("higher", margin_pu)):
        near = y + shift * (np.arange(model.size) < model.n_voltages)
        if not _spectrum(model, near, False).decays.all():
            return side, near
    return None
