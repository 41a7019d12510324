"""The result of a small-signal analysis, AC or DC, and the search for the worst of some scenarios."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop._types import Array, ScenarioFrames
from pp_dcdroop.dynamics._spectrum import Spectrum
from pp_dcdroop.errors import NoOperatingPoint
from pp_dcdroop.model import Circuit, read_scenarios
from pp_dcdroop.powerflow import PowerFlow, Solution
from pp_dcdroop.results import Result, draw
from pp_dcdroop.tables import Inputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 5
_LEAST_PART = 0.01
"""An element with a smaller share in a mode is not named."""


@dataclass(frozen=True, eq=False)
class SmallSignalResult(Result):
    """The modes of the DC or the AC grids at their power flow, the least damped first.

    With scenarios they are those of the worst, and the verdict is for all.
    """

    eigenvalues: Array = field(repr=False)
    """Complex, in 1/s, by falling real part."""
    stable: bool
    """Whether every mode decays."""
    marginal: bool
    """Whether the grid is on the edge: a mode neither grows nor decays or, on DC, all decay here but would
    not with the voltages `margin_pu` lower or higher, where a unit may be at its limit."""
    critical_buses: list[Hashable]
    """The buses that take most part in the mode that is unstable or on the edge, or else the least damped."""
    message: str
    modes: pd.DataFrame = field(repr=False)
    """A row per eigenvalue: `real_per_s`, `imag_per_s`, `f_hz`, `damping_ratio`, `stable`, `buses`, and on
    AC `units`."""
    participation: pd.DataFrame = field(repr=False)
    """Mode by bus: the share that each bus has in it. A row adds up to 1."""
    vm_pu: pd.Series = field(repr=False)
    """The operating point; NaN on buses without supply, which have no modes."""
    default_c_buses: list[Hashable] = field(repr=False)
    """The DC buses whose `c_farad` is empty, so that the default was used."""
    critical_units: list[Hashable] = field(default_factory=list, repr=False)
    """On AC, the `droop_ac` units that take most part in the mode of `critical_buses`."""
    unit_participation: pd.DataFrame | None = field(default=None, repr=False)
    """On AC, mode by `droop_ac` index: the share of each unit with its coupling. The rest is the grid's."""
    notes: tuple[str, ...] = field(default=(), repr=False)
    """What the model takes for granted."""
    scenarios: pd.DataFrame | None = field(default=None, repr=False)
    """With scenarios, a row for each: `converged`, `stable`, `marginal`, the `real_per_s` and `f_hz` of its
    least damped mode, its least `damping_ratio`, and the number of `unsupplied_buses`."""
    worst_scenario: Hashable | None = field(default=None, repr=False)
    """The label of the scenario with the highest `real_per_s`."""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the eigenvalues in the complex plane."""
        return draw(self, ax)

    def sheets(self) -> dict[str, pd.DataFrame]:
        """The verdict, the modes and their participation, and the scenarios."""
        verdict = {"stable": self.stable, "marginal": self.marginal, "message": self.message}
        summary = pd.Series(verdict | ({"notes": " ".join(self.notes)} if self.notes else {}))
        named = {name: self.modes[name].map(listed) for name in ("buses", "units") if name in self.modes}
        sheets = {"summary": summary.to_frame("value"), "modes": self.modes.assign(**named)}
        for name in ("participation", "unit_participation", "scenarios"):
            if (table := getattr(self, name)) is not None:
                sheets[name] = table
        return sheets


class Damping(NamedTuple):
    """The modes of one scenario in brief. The defaults are for one without an operating point."""

    converged: bool = False
    stable: bool = False
    marginal: bool = False
    real_per_s: float = np.nan
    f_hz: float = np.nan
    damping_ratio: float = np.nan

    def decays_at(self, per_s: float) -> bool:
        """Whether every mode decays, and at least so fast."""
        return bool(self.stable and self.real_per_s <= -per_s)

    @classmethod
    def of(cls, spectrum: Spectrum, band_per_s: float = np.inf) -> Damping:
        """The damping ratio is the least of the first mode and those within the band."""
        if not len(values := spectrum.values):
            return cls(True, True, False, -np.inf)
        stable, ratios = bool(spectrum.decays.all()), spectrum.damping_ratio
        least = ratios.min(where=np.abs(values) < band_per_s, initial=ratios[0])
        marginal = not stable and not spectrum.grows.any()
        return cls(True, stable, marginal, values[0].real, abs(values[0].imag) / (2 * np.pi), least)


def modes_result(
    spectrum: Spectrum,
    owners: Any,
    vm_pu: pd.Series,
    units: pd.Index | None = None,
    remarks: Sequence[str] = (),
    edge: tuple[str, Spectrum] | None = None,
    **more: Any,
) -> SmallSignalResult:
    """The result for one power flow.

    Args:
        owners: As for `Spectrum.shares`: each bus, and then each of the `units`.
        vm_pu: By bus, with the name of their table on its index.
        remarks: For the message.
        edge: A nearby state in words, and its modes, if stability ends there.
    """
    buses, values, brief = vm_pu.index, spectrum.values, Damping.of(spectrum)
    by_bus, by_unit = np.split(spectrum.shares(owners), [len(buses)], axis=1)
    named = {"buses": _leading(buses, by_bus)} | (
        {} if units is None else {"units": _leading(units, by_unit)}
    )
    critical = {name: each[spectrum.critical] if each else [] for name, each in named.items()}
    if edge:
        critical["buses"] = _leading(buses, edge[1].take([0]).shares(owners))[0]
    where = f"{buses.name} {listed(critical['buses'])}"
    where = f"droop_ac {listed(critical['units'])}" if critical.get("units") else where

    if not len(values):
        message = "stable: sources hold every bus, so there are no modes"
    elif spectrum.grows.any():
        message = f"unstable: a mode grows {_pace(values[spectrum.critical])}, mostly on {where}"
    elif brief.marginal:
        message = f"on the edge of stability: a mode of {where} neither grows nor decays"
    elif edge:
        message = f"stable, but on the edge: with {edge[0]} a mode of {where} no longer decays"
    else:
        message = f"stable: the slowest mode decays {_pace(values[0])}, mostly on {where}"

    index = pd.RangeIndex(len(values), name="mode")
    modes = {
        "real_per_s": values.real,
        "imag_per_s": values.imag,
        "f_hz": np.abs(values.imag) / (2 * np.pi),
        "damping_ratio": spectrum.damping_ratio,
        "stable": spectrum.decays,
        **{name: pd.Series(each, index, dtype=object) for name, each in named.items()},
    }
    return SmallSignalResult(
        values,
        brief.stable,
        brief.marginal or edge is not None,
        critical["buses"],
        "; ".join([message, *remarks]),
        pd.DataFrame(modes, index),
        pd.DataFrame(by_bus, index, buses),
        vm_pu,
        critical_units=critical.get("units", []),
        unit_participation=None if units is None else pd.DataFrame(by_unit, index, units),
        **more,
    )


def worst_of(
    flow: PowerFlow,
    buses: str,
    scenarios: ScenarioFrames,
    judge: Callable[[Inputs], Iterable[Damping]],
    analyse: Callable[[Solution], SmallSignalResult],
    progress: Progress,
) -> SmallSignalResult:
    """The analysis of the worst scenario, with a table of all. `judge` gives a row of that for each."""
    cases = read_scenarios(flow.inputs, scenarios)
    inputs, labels, rows = cases.over(flow.inputs), cases.labels, []
    with ProgressBar(progress, len(cases), "Modes", "scenarios") as bar:
        for row in judge(inputs):
            rows.append(row)
            bar.advance()
    table = pd.DataFrame(rows, labels)
    table["unsupplied_buses"], blackout = dark_buses(flow.circuit.over(inputs), buses)
    table.loc[blackout, ["stable", "real_per_s"]] = False, np.nan
    lost, real = ~table["converged"].to_numpy(), table["real_per_s"].to_numpy()
    failed = lost | blackout
    worst = 0 if failed.all() else int(np.flatnonzero(~failed)[real[~failed].argmax()])
    solution = flow.solve(inputs.take(np.array([worst])))
    if failed.all() and lost[0]:
        error = solution.error(0)
        text = f"no scenario has an operating point. In scenario {labels[0]}, {error}"
        raise NoOperatingPoint(text, error.cause, error.buses)
    result, stable, on_edge = analyse(solution), table["stable"].to_numpy(), table["marginal"].to_numpy()
    parts = [f"{result.message}; this is scenario {labels[worst]}, the worst of {len(labels)}"]
    if failed.any():
        kinds = (lost, "no operating point"), (blackout & ~lost, "no supply at all")
        why = [
            f"{state} in scenario {listed(labels[flags].tolist())}" for flags, state in kinds if flags.any()
        ]
        parts[0] = f"{'; '.join(why)}; else {parts[0]}"
    for flags, state in (
        (~stable & ~on_edge & ~failed, "unstable"),
        (on_edge, "on the edge"),
        ((table["unsupplied_buses"].to_numpy() > 0) & ~failed, "buses without supply left out"),
    ):
        if flags.sum() > flags[worst]:
            parts.append(f"{state} in scenario {listed(labels[flags].tolist())}")
    return replace(
        result,
        stable=bool(stable.all()),
        marginal=bool(on_edge.any() and (stable | on_edge).all()),
        message="; ".join(parts),
        scenarios=table,
        worst_scenario=labels[worst],
    )


def dark_buses(circuit: Circuit, buses: str) -> tuple[Array, Array]:
    """By scenario: how many buses of "bus" or "bus_dc" are in service but unsupplied, and whether all are."""
    supplied = circuit.supplied(buses)[:, circuit.grid(buses).bus_node]
    return (circuit.inputs[buses]["in_service"] & ~supplied).sum(axis=1), np.asarray(~supplied.any(axis=1))


def listed(indices: list[Hashable], most: int = 8) -> str:
    """Indices for a message."""
    more = f" and {len(indices) - most} more" if len(indices) > most else ""
    return ", ".join(map(str, indices[:most])) + more


def _pace(value: complex) -> str:
    swing = f" while swinging at {abs(value.imag) / (2 * np.pi):.4g} Hz" if value.imag else ""
    return f"at {abs(value.real):.4g} 1/s{swing}"


def _leading(index: pd.Index, shares: Array) -> list[list[Hashable]]:
    """By mode: the few elements with the largest shares, none under a quarter of the first."""
    order, labels = np.argsort(-shares, axis=1, kind="stable")[:, :_NAMED], index.tolist()
    largest = np.take_along_axis(shares, order, axis=1)
    counts = (largest >= 0.25 * largest[:, :1]).sum(axis=1) * (shares.sum(axis=1) >= _LEAST_PART)
    return [[labels[k] for k in row[:n]] for row, n in zip(order.tolist(), counts.tolist(), strict=True)]
