"""Pick the DC grid that is to get units, and cut it out of the net."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    Array,
    Inputs,
    InvalidNet,
    Problem,
    Study,
    active,
    bad_argument,
    candidate_buses,
    connected_parts,
    create_droops_dc,
    sum_at,
)

_PANDAPOWER_NO_LIMIT = {"min_vm_pu": 0.0, "max_vm_pu": 2.0}
"""What `create_bus_dc` writes on the other buses once one bus has a limit."""


def select_grid(inputs: Inputs, candidates: Any, notes: list[str]) -> tuple[Array, Array]:
    """Flags for the buses of the candidates' grid, and the candidates' positions.

    By default they are all of the one grid that has load and no supply.
    """
    buses, lines = inputs["bus_dc"], inputs["line_dc"]
    if not buses["in_service"].any():
        raise InvalidNet(Problem("bus_dc", None, None, "there is no DC bus in service to put a unit on"))
    on = active(inputs, "line_dc").any(axis=0)
    island = connected_parts(len(buses), lines["from_bus_dc"][on], lines["to_bus_dc"][on])
    loaded, usable = loaded_buses(inputs).any(axis=0), np.asarray(buses["in_service"].all(axis=0))
    fed = np.isin(island, island[list(supplies(inputs).values())])
    waiting = loaded & ~fed
    if candidates is None:
        inside = np.isin(island, island[waiting]) if waiting.any() else fed
        sites = np.flatnonzero(usable & inside)
    else:
        sites = candidate_buses(inputs, "bus_dc", candidates, usable)
        inside = np.isin(island, island[sites])
    refuse_supplies(supply for supply, bus in supplies(inputs).items() if inside[bus])
    if len(firsts := buses.index[inside][np.unique(island[inside], return_index=True)[1]]) > 1:
        text = f"must lie in one grid, but bus_dc {', '.join(map(str, firsts))} are in separate ones"
        raise bad_argument("candidates", f"{text}: make a call for each grid")
    if not (inside & loaded).any():
        raise InvalidNet(Problem("load_dc", None, None, "the grid has no load in service to size units for"))
    if not len(sites):
        raise InvalidNet(Problem("bus_dc", None, "in_service", "no bus is in service in every scenario"))
    problems = []
    for column, unset in _PANDAPOWER_NO_LIMIT.items():
        missing = inside & (np.isnan(buses[column]) | (buses[column] == unset)).any(axis=0)
        text = f"is missing, but the units droop between the voltage limits: fill it in, or pass {column}="
        indices = [None] if missing.sum() == len(buses) > 1 else buses.index[missing]
        problems += [Problem("bus_dc", index, column, text) for index in indices]
    if problems:
        raise InvalidNet(problems)
    if left := buses.index[waiting & ~inside].tolist():
        notes.append(f"The loads on bus_dc {left} are in another grid and stay unsupplied.")
    return inside, sites


def loaded_buses(inputs: Inputs) -> Array:
    """By scenario and bus: whether it has a load."""
    loads = inputs["load_dc"]
    draws = active(inputs, "load_dc") & (loads["p_dc_mw"] * loads["scaling"] != 0)
    found = sum_at(loads["bus_dc"], draws, len(inputs["bus_dc"])) > 0
    return np.broadcast_to(found, (inputs.n_scenarios, found.shape[1]))


def supplies(inputs: Inputs) -> dict[tuple[str, Hashable], int]:
    """By table and index: the bus of each source and droop unit that is in service in some scenario."""
    return {
        (table, inputs[table].index[at]): inputs[table]["bus_dc"][at]
        for table in ("source_dc", "droop_dc")
        for at in np.flatnonzero(active(inputs, table).any(axis=0))
    }


def refuse_supplies(found: Iterable[tuple[str, Hashable]]) -> None:
    text = (
        "already supplies the grid, but allocate_droop_dc designs its whole supply: take it out of service, "
        "and the design will be for the grid without it"
    )
    if problems := [Problem(table, index, "in_service", text) for table, index in found]:
        raise InvalidNet(problems)


def cut_out(
    study: Study, inside: Array, sites: Array, reserve: float, **voltages: Any
) -> tuple[Study, Array]:
    """The grid alone, with a droop unit and a source out of service on each site; and each scenario's state.

    Its *states* are the scenarios that differ on this grid, and then each of those again with the reserve.
    """
    inputs, net, lines = study.inputs, copy.copy(study.net), study.inputs["line_dc"]
    kept = {"bus_dc": inside, "line_dc": inside[lines["from_bus_dc"]] & inside[lines["to_bus_dc"]]}
    kept |= {name: inside[inputs[name]["bus_dc"]] for name in ("load_dc", "sgen_dc")}
    for name, table in study.net.items():
        if isinstance(table, pd.DataFrame) and len(table):
            net[name] = table[kept[name]] if name in kept else table.iloc[:0]
    buses = inputs["bus_dc"].index[sites]
    create_droops_dc(net, buses, r_droop_ohm=1.0, in_service=False)
    net["source_dc"] = pd.DataFrame({"bus_dc": buses, "vm_pu": 1.0, "min_i_ka": 0.0, "in_service": False})

    keys = [key for key, frame in (study.scenarios or {}).items() if key[0] in kept and frame.shape[1]]
    varied = {
        (name, column): np.resize(inputs[name][column], (len(study.labels), len(kept[name])))[:, kept[name]]
        for name, column in [("load_dc", "scaling"), *keys]
    }
    state = pd.factorize(np.array([row.tobytes() for row in np.hstack(list(varied.values()))], object))[0]
    rows = np.tile(np.unique(state, return_index=True)[1], 2 if reserve else 1)
    states = {key: values[rows] for key, values in varied.items()}
    states["load_dc", "scaling"][state.max() + 1 :] *= 1 + reserve
    frames = {key: pd.DataFrame(x, columns=net[key[0]].index) for key, x in states.items()}
    return Study(net, study.scope, frames, **voltages), state
