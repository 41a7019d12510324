"""Pick the DC grid that is to get units, and cut it out of the net."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    Array,
    Inputs,
    InvalidNet,
    Net,
    PowerFlow,
    Problem,
    active,
    add_rows,
    bad_argument,
    candidate_buses,
    components,
    create_droops_dc,
    group_rows,
    sum_at,
)

_PANDAPOWER_NO_LIMIT = {"min_vm_pu": 0.0, "max_vm_pu": 2.0}
"""What `create_bus_dc` writes on the other buses once one bus has a limit."""


class Island(NamedTuple):
    """One grid on its own, with a droop unit and an ideal source on each candidate to try designs with."""

    flow: PowerFlow
    inputs: Inputs
    """With a row for each scenario that differs from those before it on this grid."""
    row: Array
    """The row of each scenario."""
    inside: Array
    """Which buses of the whole net are in this grid."""
    unsupplied: list[Hashable]
    """The buses of other grids that have a load and no supply."""


def cut_island(net: Net, inputs: Inputs, candidates: Any) -> Island:
    """The grid of the candidates, or else the one grid that has load and no supply."""
    buses, lines = inputs["bus_dc"], inputs["line_dc"]
    if not buses["in_service"].any():
        raise InvalidNet(Problem("bus_dc", None, None, "there is no DC bus in service to put a unit on"))
    on = active(inputs, "line_dc").any(axis=0)
    island = components(len(buses), lines["from_bus_dc"][on], lines["to_bus_dc"][on])
    loaded = np.flatnonzero(loaded_buses(inputs).any(axis=0))
    fed = np.append(_buses_with(inputs, "source_dc"), _buses_with(inputs, "droop_dc"))
    waiting = np.setdiff1d(island[loaded], island[fed])
    usable = np.asarray(buses["in_service"].all(axis=0))
    if candidates is None:
        wanted = waiting if len(waiting) else np.unique(island[np.append(loaded, fed)])
        sites = np.flatnonzero(usable & np.isin(island, wanted))
    else:
        sites = candidate_buses(inputs, "bus_dc", candidates, usable)
        wanted = np.unique(island[sites])
    inside = np.isin(island, wanted)
    refuse_supplies(supplies(inputs, inside))
    if len(wanted) > 1:
        firsts = ", ".join(str(buses.index[island == number][0]) for number in wanted)
        text = f"must lie in one grid, but bus_dc {firsts} are in separate ones: make a call for each grid"
        raise bad_argument("candidates", text)
    if not inside[loaded].any():
        raise InvalidNet(Problem("load_dc", None, None, "the grid has no load in service to size units for"))
    if not len(sites):
        raise InvalidNet(Problem("bus_dc", None, "in_service", "no bus is in service in every scenario"))
    _require_voltage_limits(inputs, inside)
    left = loaded[np.isin(island[loaded], waiting) & ~inside[loaded]]
    flow, alone = _alone(net, inputs, inside, sites)
    return Island(flow, *_distinct(alone), inside, buses.index[left].tolist())


def loaded_buses(inputs: Inputs) -> Array:
    """By scenario and bus: whether it has a load."""
    loads = inputs["load_dc"]
    draws = active(inputs, "load_dc") & (loads["p_dc_mw"] * loads["scaling"] != 0)
    found = sum_at(loads["bus_dc"], draws, len(inputs["bus_dc"])) > 0
    return np.broadcast_to(found, (inputs.n_scenarios, found.shape[1]))


def _buses_with(inputs: Inputs, table: str) -> Array:
    return np.unique(inputs[table]["bus_dc"][active(inputs, table).any(axis=0)])


def supplies(inputs: Inputs, inside: Array) -> list[tuple[str, Hashable]]:
    """The table and index of each source and droop unit in service on the flagged buses."""
    return [
        (table, index)
        for table in ("source_dc", "droop_dc")
        for index in inputs[table].index[active(inputs, table).any(axis=0) & inside[inputs[table]["bus_dc"]]]
    ]


def refuse_supplies(found: Iterable[tuple[str, Hashable]]) -> None:
    text = (
        "already supplies the grid, but allocate_droop_dc designs its whole supply: take it out of service, "
        "and the design will be for the grid without it"
    )
    problems = [Problem(table, index, "in_service", text) for table, index in found]
    if problems:
        raise InvalidNet(problems)


def _require_voltage_limits(inputs: Inputs, inside: Array) -> None:
    buses, problems = inputs["bus_dc"], []
    for column, unset in _PANDAPOWER_NO_LIMIT.items():
        missing = inside & (np.isnan(buses[column]) | (buses[column] == unset)).any(axis=0)
        text = f"is missing, but the units droop between the voltage limits: fill it in, or pass {column}="
        indices = [None] if missing.sum() == len(buses) > 1 else buses.index[missing]
        problems += [Problem("bus_dc", index, column, text) for index in indices]
    if problems:
        raise InvalidNet(problems)


def _alone(net: Net, inputs: Inputs, inside: Array, sites: Array) -> tuple[PowerFlow, Inputs]:
    lines = inputs["line_dc"]
    kept = {"bus_dc": inside, "line_dc": inside[lines["from_bus_dc"]] & inside[lines["to_bus_dc"]]}
    kept |= {name: inside[inputs[name]["bus_dc"]] for name in ("load_dc", "sgen_dc")}
    trial = copy.copy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and len(table):
            trial[name] = table[kept[name]] if name in kept else table.iloc[:0]
    labels = inputs["bus_dc"].index[sites]
    create_droops_dc(trial, labels, r_droop_ohm=1.0, in_service=False)
    add_rows(trial, "source_dc", {"bus_dc": labels, "vm_pu": 1.0, "in_service": False})
    flow = PowerFlow(trial)
    changed = {
        (name, column): values[:, keep]
        for name, keep in kept.items()
        for column, values in inputs[name].columns.items()
        if values.ndim == 2 and not np.array_equal(values[:, keep], flow.inputs[name][column], equal_nan=True)
    }
    return flow, flow.inputs.replace(changed, inputs.n_scenarios)


def _distinct(inputs: Inputs) -> tuple[Inputs, Array]:
    """Without the scenarios that repeat another, and the row that each scenario then has."""
    n = inputs.n_scenarios
    varied = [x for table in inputs.tables.values() for x in table.columns.values() if x.shape[:-1] == (n,)]
    groups, row = (
        [rows for _, rows in group_rows(np.hstack([np.zeros((n, 1)), *varied]))],
        np.zeros(n, np.int64),
    )
    for number, rows in enumerate(groups):
        row[rows] = number
    return inputs.take(np.array([rows[0] for rows in groups])), row
