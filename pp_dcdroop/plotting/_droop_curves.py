"""Droop curves with their operating points."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from pp_dcdroop._arguments import bad_argument, frequency_band, with_older_spellings
from pp_dcdroop._types import Array, Net
from pp_dcdroop.devices import DEVICES, require_gains
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.laws import (
    BASE,
    DEADBAND,
    KV,
    LOW,
    NO_CURVES,
    SET,
    SHARE_P,
    SHARE_Z,
    Curves,
    evaluate,
    joined_laws,
    tabulate,
)
from pp_dcdroop.model import rule_problems, without_branches
from pp_dcdroop.plotting import _style as style
from pp_dcdroop.plotting._elements import drawable
from pp_dcdroop.powerflow import power_columns
from pp_dcdroop.studies import (
    is_solved,
    readable_inputs,
    result_column,
    warn_if_stale,
    with_voltage_band,
)
from pp_dcdroop.tables import Inputs
from pp_dcdroop.toolbox import create_nxgraph, known_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AXES = {
    ("droop_dc", "p_mw"): ("Power injected [MW]", "vm_pu"),
    ("droop_dc", "i_ka"): ("Current injected [kA]", "vm_pu"),
    ("droop_ac", "p_mw"): ("Power injected [MW]", "f_hz"),
    ("droop_ac", "q_mvar"): ("Reactive power injected [Mvar]", "vm_pu"),
}
"""For each output that can be drawn: its label, and the result column that it answers to."""
_BANDED = {"droop_dc": ("load_dc", "sgen_dc"), "droop_ac": ("load", "sgen")}
_NEAR = 0.15
"""Corners farther than this share from the set point do not widen the picture."""


class _Units(NamedTuple):
    parameters: Array
    curves: Curves
    limits: Array
    """Of the voltage or the frequency, a column per unit."""


@with_older_spellings
def plot_droop_curves(
    net: Net,
    ax: Axes | None = None,
    *,
    table: str | None = None,
    index: Iterable[int] | int | None = None,
    quantity: str = "p_mw",
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    min_f_hz: float | None = None,
    max_f_hz: float | None = None,
) -> Axes:
    """Draw each droop unit's voltage or frequency over its output, with its limits and operating point.

    The points need converged results. An interlinking converter's curve is that at the solved frequency, and
    a battery's that at its charge. Without `index`, the generators that curtail and the loads that shed on
    that side are drawn too.

    Args:
        ax: The axes to draw on; by default those of a new figure. They are returned.
        table: "droop_dc" or "droop_ac"; by default the first that has units in service.
        index: The units to draw; by default all in service.
        quantity: "p_mw"; or "i_ka" for `droop_dc`, or "q_mvar" for `droop_ac`.
        min_vm_pu: In place of the lower limit of the units' buses; likewise `max_vm_pu`.
        min_f_hz: A limit to draw with the curves of frequency; likewise `max_f_hz`.
    """
    inputs = with_voltage_band(readable_inputs(net), min_vm_pu, max_vm_pu)
    band = frequency_band(min_f_hz, max_f_hz)
    fitting = [name for name, output in _AXES if output == quantity and table in (None, name)]
    if not fitting:
        name = "quantity" if table in (None, "droop_dc", "droop_ac") else "table"
        raise bad_argument(name, f"table and quantity are one of {list(_AXES)}, not {(table, quantity)}")
    table = next((name for name in fitting if inputs[name]["in_service"].any()), fitting[0])
    labels = inputs[table].index
    chosen = np.flatnonzero(inputs[table]["in_service"][0])
    if index is not None:
        chosen = labels.get_indexer(known_labels(net, table, index))
    if not len(chosen):
        raise InvalidNet(Problem(table, None, None, "there is no unit in service to draw"))
    if problems := rule_problems(inputs, [table, "droop_curve", *_BANDED[table]]):
        raise InvalidNet(problems)
    xlabel, level = _AXES[table, quantity]
    units = _dc_units(net, inputs) if table == "droop_dc" else _ac_units(inputs, quantity, chosen, band)
    points = np.full((2, len(chosen)), np.nan)
    if is_solved(net):
        points[:] = [result_column(net, (f"res_{table}", c), labels[chosen]) for c in (quantity, level)]
        points[:, ~inputs[table]["in_service"][0, chosen]] = np.nan
        warn_if_stale(net)

    parameters, limits = units.parameters[:, chosen], units.limits[:, chosen]
    drawn = [(table, label) for label in labels[chosen]]
    if index is None and quantity == "p_mw":
        for name, members, band_laws, band_points in _bands(net, inputs, table, level):
            drawn += [(name, label) for label in members]
            parameters, points = joined_laws([parameters, band_laws]), np.hstack([points, band_points])
    laws = tabulate(np.ascontiguousarray(parameters), units.curves)
    y = _levels(parameters[0], laws.pieces[:, LOW], np.append(limits, points[1]))
    x = evaluate(laws, np.repeat(y[:, None], len(drawn), axis=1))[0]
    if table == "droop_dc":
        x = x * y[:, None] if quantity == "p_mw" else x / parameters[0, :, KV]

    ax = style.axes(ax, xlabel, "Frequency [Hz]" if level == "f_hz" else "Voltage [pu]")
    for at, (name, label) in enumerate(drawn):
        look, names = style.series(at), net[name].get("name", {})
        ax.plot(x[:, at], y, label=style.element_label(name, label, names.get(label)), **look)
        if np.isfinite(points[:, at]).all():
            ax.plot(*points[:, at], "o", color=look["color"], markeredgecolor="black", zorder=3)
    if np.isfinite(points).all(axis=0).any():
        ax.plot([], [], "o", color="white", markeredgecolor="black", label="Operating point")
    style.limit_lines(ax, np.concatenate([style.few(side) for side in limits]))
    ax.ticklabel_format(useOffset=False)
    style.legend_aside(ax)
    return ax


def _bands(net: Net, inputs: Inputs, table: str, level: str) -> Iterator[tuple[str, pd.Index, Array, Array]]:
    """By table with bands on the side of these units: its members' indices, laws and operating points."""
    buses = DEVICES[table].bus_tables[0]
    grid = without_branches(inputs, buses)
    for name, members in grid.banded.items():
        labels, laws = inputs[name].index[members], grid.units.laws[:, grid.units.spans[name]].copy()
        if buses == "bus":  # Its law is that of the larger of P and Q.
            laws[:, :, BASE] *= laws[:, :, SHARE_P : SHARE_Z + 1].sum(axis=2)
        points = np.full((2, len(members)), np.nan)
        if is_solved(net):
            at = inputs[buses].index[grid.node(name)[members]]
            points[0] = -DEVICES[name].sign * result_column(
                net, (f"res_{name}", power_columns(inputs)[name]), labels
            )
            points[1] = (
                result_column(net, ("res_bus_dc", level), at)
                if buses == "bus_dc"
                else _frequencies(net, inputs, at)
            )
        yield name, labels, laws, points


def _levels(parameters: Array, corners: Array, marked: Array) -> Array:
    """The voltages or frequencies at which to draw: past every near corner, and on each of them."""
    centre = parameters[:, SET].mean()
    near = corners[np.abs(corners - centre) < _NEAR * centre]
    bands = parameters[:, SET] + parameters[:, DEADBAND] * [[-1], [1]]
    shown = np.concatenate([bands.ravel(), near, marked[np.isfinite(marked)]])
    margin = max(0.12 * np.ptp(shown), 0.002 * centre) if np.ptp(shown) else 0.02 * centre
    low, high = max(shown.min() - margin, shown.min() / 2), shown.max() + margin
    return np.union1d(
        np.linspace(low, high, 200), np.append(shown, corners[(corners > low) & (corners < high)])
    )


def _voltage_limits(inputs: Inputs, table: str, bus: str) -> Array:
    return drawable(
        np.vstack([inputs[bus][f"{side}_vm_pu"] for side in ("min", "max")])[:, inputs[table][bus]]
    )


def _dc_units(net: Net, inputs: Inputs) -> _Units:
    units, laws = inputs["droop_dc"], without_branches(inputs, "bus_dc").units
    parameters, curves = laws.laws[:, laws.spans["droop_dc"]].copy(), laws.curves
    for at in np.flatnonzero(units["droop_mw_per_hz"][0] > 0) if is_solved(net) else ():
        (f_hz,) = _frequencies(net, inputs, inputs["bus"].index[units["supply_bus"][[at]]])
        parameters[0, at, BASE] += units["droop_mw_per_hz"][0, at] * (f_hz - units["f_set_hz"][0, at])
    return _Units(parameters, curves, _voltage_limits(inputs, "droop_dc", "bus_dc"))


def _frequencies(net: Net, inputs: Inputs, buses: pd.Index) -> Array:
    """At each bus: that of a droop unit in its island; without one it is the net's."""
    graph, units = create_nxgraph(net, include_droop_dc=False, include_vsc=False), inputs["droop_ac"]
    island = {node: number for number, part in enumerate(nx.connected_components(graph)) for node in part}
    f_hz = result_column(net, ("res_droop_ac", "f_hz"), units.index)
    running = zip(inputs["bus"].index[units["bus"]][f_hz > 0], f_hz[f_hz > 0], strict=True)
    found = {island.get(("bus", bus)): f for bus, f in running}
    return np.array([found.get(island.get(("bus", bus), -1), inputs.f_hz) for bus in buses])


def _ac_units(inputs: Inputs, quantity: str, chosen: Array, band: tuple[float, float]) -> _Units:
    n = len(inputs["droop_ac"])
    require_gains(inputs.replace({("droop_ac", "in_service"): np.isin(np.arange(n), chosen)}))
    units = without_branches(inputs, "bus").units
    p_laws, q_laws = (laws[:, units.spans["droop_ac"]] for laws in np.split(units.laws, 2, axis=1))
    if quantity == "p_mw":
        return _Units(p_laws, NO_CURVES, np.repeat(np.array(band)[:, None], n, axis=1))
    return _Units(q_laws, NO_CURVES, _voltage_limits(inputs, "droop_ac", "bus"))
