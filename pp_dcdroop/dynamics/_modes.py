"""The eigenvalues of the averaged model at the power flow."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.linalg import eig, eigh, eigvals, eigvalsh
from scipy.sparse import diags_array
from scipy.sparse.csgraph import connected_components

from pp_dcdroop._arguments import number
from pp_dcdroop._memory import free_bytes
from pp_dcdroop._types import Array, Net
from pp_dcdroop.dynamics._model import DEFAULT_C_FARAD, Averaged, require_supply, steady_state
from pp_dcdroop.errors import ResultTooLarge
from pp_dcdroop.model import DC_DEVICES, Scope
from pp_dcdroop.powerflow import PowerFlow, Solution
from pp_dcdroop.results import Result, draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCOPE = Scope("small_signal_dc", "dc", DC_DEVICES)
MARGIN_PU = 1e-3
_ROUNDING = 1e-13
"""A real part counts as zero if it is this small beside the largest eigenvalue of its island."""
_BUSES_NAMED = 5
_BYTES_PER_ENTRY = 80


@dataclass(frozen=True, eq=False)
class SmallSignalResult(Result):
    """The modes of the DC grids at their power flow, the least damped first."""

    eigenvalues: Array = field(repr=False)
    """Complex, in 1/s, by falling real part."""
    stable: bool
    """Whether every mode decays."""
    marginal: bool
    """Whether the grid is on the edge: a mode neither grows nor decays, or all decay here but would not
    with the voltages `margin_pu` lower or higher, where a unit may be at its limit."""
    critical_buses: list[Hashable]
    """The buses that take most part in the mode that is unstable or on the edge, or else the least damped."""
    message: str
    modes: pd.DataFrame = field(repr=False)
    """A row per eigenvalue: `real_per_s`, `imag_per_s`, `f_hz`, `damping_ratio`, `stable`, `buses`."""
    participation: pd.DataFrame = field(repr=False)
    """Mode by bus: the share that each bus has in it. A row adds up to 1."""
    vm_pu: pd.Series = field(repr=False)
    """The operating point; NaN on buses without supply, which have no modes."""
    default_c_buses: list[Hashable] = field(repr=False)
    """The buses whose `c_farad` is empty, so that the default was used."""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the eigenvalues in the complex plane."""
        return draw(self, ax)

    def sheets(self) -> dict[str, pd.DataFrame]:
        """The verdict, the modes and their participation."""
        verdict = pd.Series({"stable": self.stable, "marginal": self.marginal, "message": self.message})
        modes = self.modes.assign(buses=self.modes.buses.map(listed))
        return {"summary": verdict.to_frame("value"), "modes": modes, "participation": self.participation}


def small_signal_dc(
    net: Net, *, default_c_farad: float = DEFAULT_C_FARAD, margin_pu: float = MARGIN_PU
) -> SmallSignalResult:
    """Linearise the averaged model of the DC grids at their power flow. The net is left alone.

    It reads `bus_dc.c_farad`, `line_dc.l_mh_per_km` and `droop_dc.tau_s`. A line without inductance and a
    unit without lag are algebraic.

    Args:
        default_c_farad: The capacitance of a bus whose `c_farad` is empty.
        margin_pu: A stable grid is `marginal` if it would not be stable this far from its voltages.

    Raises:
        InvalidNet: The input has faults, or no DC bus is supplied.
        NoOperatingPoint: There is no steady state.
    """
    default_c_farad = number("default_c_farad", default_c_farad, positive=True)
    margin_pu = number("margin_pu", margin_pu, positive=True, below=1)
    flow = PowerFlow(net)
    _SCOPE.require(flow.inputs)
    return analyse(flow.solve().require(), default_c_farad, margin_pu)


def analyse(solution: Solution, default_c_farad: float, margin_pu: float = MARGIN_PU) -> SmallSignalResult:
    """The modes at a converged power flow."""
    model = Averaged(solution.circuit, default_c_farad, knee_pu=1e-9)
    require_supply(model, "small_signal_dc")
    state = steady_state(solution)
    y, index = model.pack(state), solution.inputs["bus_dc"].index
    values, zero, shares = _spectrum(model, y)
    decays, grows = values.real < -zero, values.real > zero
    buses = [_leading(index, row) for row in shares]
    worst = int(np.argmax(grows) if grows.any() else np.argmin(decays)) if len(values) else 0
    critical, marginal = buses[worst] if buses else [], not decays.all() and not grows.any()

    if not len(values):
        message = "stable: sources hold every bus, so there are no modes"
    elif grows.any():
        message = f"unstable: a mode grows {_pace(values[worst])}, mostly on bus_dc {listed(critical)}"
    elif marginal:
        message = f"on the edge of stability: a mode of bus_dc {listed(critical)} neither grows nor decays"
    elif edge := _edge(model, y, margin_pu):
        marginal, critical = True, _leading(index, edge[1])
        message = (
            f"stable, but on the edge: with voltages {margin_pu:g} pu {edge[0]} "
            f"a mode of bus_dc {listed(critical)} no longer decays"
        )
    else:
        message = f"stable: the slowest mode decays {_pace(values[0])}, mostly on bus_dc {listed(critical)}"
    if len(dead := index[~model.supplied & solution.inputs["bus_dc"]["in_service"][0]]):
        message += f"; bus_dc {listed(dead.tolist())} without supply left out"
    if model.defaulted.any():
        message += f"; c_farad taken as {default_c_farad:g} on {model.defaulted.sum()} bus(es)"

    modes = {
        "real_per_s": values.real,
        "imag_per_s": values.imag,
        "f_hz": np.abs(values.imag) / (2 * np.pi),
        "damping_ratio": -values.real / np.where(values == 0, 1.0, np.abs(values)),
        "stable": decays,
        "buses": pd.Series(buses, dtype=object),
    }
    return SmallSignalResult(
        values,
        bool(decays.all()),
        bool(marginal),
        critical,
        message,
        pd.DataFrame(modes).rename_axis("mode"),
        pd.DataFrame(shares, columns=index.rename("bus_dc")).rename_axis("mode"),
        pd.Series(state.bus_v, index, name="vm_pu"),
        index[model.defaulted].tolist(),
    )


def listed(buses: list[Hashable], most: int = 8) -> str:
    """Bus indices for a message."""
    more = f" and {len(buses) - most} more" if len(buses) > most else ""
    return ", ".join(map(str, buses[:most])) + more


def _pace(value: complex) -> str:
    swing = f" while swinging at {abs(value.imag) / (2 * np.pi):.4g} Hz" if value.imag else ""
    return f"at {abs(value.real):.4g} 1/s{swing}"


def _leading(index: pd.Index, shares: Array) -> list[Hashable]:
    """The few buses with the largest shares, none under a quarter of the first."""
    order = np.argsort(-shares, kind="stable")[:_BUSES_NAMED]
    return index[order[shares[order] >= 0.25 * shares[order[0]]]].tolist()


def _blocks(model: Averaged, y: Array) -> Iterator[tuple[Array, Array, bool]]:
    """Each independent part of the Jacobian: its states, a similar matrix, and whether that is symmetric."""
    root = np.sqrt(model.inertia)
    matrix = (diags_array(root) @ model.jacobian(0.0, y) @ diags_array(1 / root)).tocsr()
    matrix.eliminate_zeros()
    count, part = connected_components(matrix, directed=False)
    for island in range(count):
        states = np.flatnonzero(part == island)
        if len(states) > 1000 and _BYTES_PER_ENTRY * len(states) ** 2 > free_bytes():
            raise ResultTooLarge(f"the modes of an island with {len(states):,} states do not fit in memory")
        yield states, matrix[states][:, states].toarray(), bool(states[-1] < model.n_voltages)


def _spectrum(model: Averaged, y: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues by falling real part, the rounding error of each, and their shares by bus."""
    values, zero = np.zeros(model.size, complex), np.zeros(model.size)
    shares = np.zeros((model.size, len(model.live)))
    by_bus = model.shares_by_bus().tocsc()
    for states, matrix, symmetric in _blocks(model, y) if model.size else ():
        if symmetric:
            values[states], right = eigh(matrix)
            factors = right**2
        else:
            values[states], left, right = eig(matrix, left=True)
            factors = np.abs(left) * np.abs(right)
            # In a defective mode the two vectors may have no state in common.
            factors = np.where(factors.any(axis=0), factors, np.abs(right))
        zero[states] = _ROUNDING * np.abs(values[states]).max()
        shares[states] = (by_bus[:, states] @ (factors / factors.sum(axis=0))).T
    order = np.lexsort((-values.imag, -values.real))
    return values[order], zero[order], shares[order]


def _edge(model: Averaged, y: Array, margin_pu: float) -> tuple[str, Array] | None:
    """The side on which stability ends within the margin, and the shares of the mode that ends it."""
    for side, shift in (("lower", -margin_pu), ("higher", margin_pu)):
        near = y + shift * (np.arange(model.size) < model.n_voltages)
        for _, matrix, symmetric in _blocks(model, near):
            values = eigvalsh(matrix) if symmetric else eigvals(matrix)
            if values.real.max() >= -_ROUNDING * np.abs(values).max():
                return side, _spectrum(model, near)[2][0]
    return None
