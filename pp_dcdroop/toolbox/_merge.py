"""Two nets in one."""

from __future__ import annotations

import copy
import logging
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import log_to_level

from pp_dcdroop._types import Net
from pp_dcdroop._warn import warn
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.powerflow import runpp_droop
from pp_dcdroop.tables import FORMAT_KEY, frame_index, require_known_format, stamp_format
from pp_dcdroop.toolbox._objects import feedback_controls
from pp_dcdroop.toolbox._references import (
    Lookup,
    followers,
    frames,
    input_tables,
    refuse_capture,
    relabel,
    set_cells,
)

_INDEX = ""
_ID_FAMILIES = (
    (("droop_curve", "curve"), ("droop_dc", "curve")),
    *(
        (
            (f"{kind}_characteristic_table", "id_characteristic"),
            *((f"{kind}_characteristic_spline", column) for column in ("id_characteristic", _INDEX)),
            *((user, f"id_characteristic_{form}") for user in users for form in ("table", "spline")),
        )
        for kind, users in (("trafo", ("trafo", "trafo3w")), ("shunt", ("shunt",)))
    ),
    (
        ("q_capability_curve_table", "id_q_capability_curve"),
        *(("q_capability_characteristic", column) for column in ("id_q_capability_curve", _INDEX)),
        *((user, "id_q_capability_characteristic") for user in ("gen", "sgen")),
    ),
)
"""Curves have ids that are not row indices. Each family lists the columns that share such ids."""


def merge_nets(
    net1: Net,
    net2: Net,
    validate: bool = True,
    merge_results: bool = True,
    tol: float = 1e-7,
    *,
    std_prio_on_net1: bool = True,
    return_net2_reindex_lookup: bool = False,
    net2_reindex_log_level: str | None = "info",
    **options: Any,
) -> Any:
    """A new net that holds both, side by side. Where they share an index, the row of `net2` gets a new one.

    Args:
        validate: Solve both nets and the merged one, and check that no voltage moves by more than `tol`
            pu. The merged net then holds its results.
        merge_results: Without `validate`, whether the results of `net2` are carried over.
        std_prio_on_net1: Whose standard type is kept where both have one of the same name.
        return_net2_reindex_lookup: Return the net and, by table, the old and new indices that changed.
        net2_reindex_log_level: The level at which the renumbered tables are logged.
        **options: For `runpp_droop`.

    Raises:
        InvalidNet: The nets have AC sides of different frequency, or do not solve as they did apart.
    """
    if options and not validate:
        raise TypeError(f"{next(iter(options))} has no effect without validate")
    for given in (net1, net2):
        require_known_format(given)
    if any(feedback_controls(a) and len(b["source_dc"]) for a, b in ((net1, net2), (net2, net1))):
        warn(
            "a FeedbackControl steers every source_dc of its net, and so now those of both nets: "
            "keep only one, and check its links and weights"
        )
    net, other = copy.deepcopy(net1), copy.deepcopy(net2)
    if len(other["bus"]):
        if len(net["bus"]) and net["f_hz"] != other["f_hz"]:
            text = f"is {net['f_hz']:g} in net1 but {other['f_hz']:g} in net2, and a net has one frequency"
            raise InvalidNet(Problem("net", None, "f_hz", text))
        net["f_hz"] = other["f_hz"]
    if validate:
        for part in (net, other):
            runpp_droop(part, **options)

    _separate_ids(net, other)
    lookups = _separate_indices(net, other)
    if lookups:
        message = f"merge_nets gave rows of net2 new indices in {', '.join(lookups)}"
        log_to_level(message, logging.getLogger(__name__), net2_reindex_log_level)
    with_results = validate or merge_results
    for name in frames(other):
        if with_results or not name.startswith("res_"):
            net[name] = _stacked(net.get(name), other[name])
    for flag in ("converged", "OPF_converged"):
        net[flag] = bool(with_results and net[flag] and other[flag])
    for kind, types in other["std_types"].items():
        own = net["std_types"].get(kind, {})
        net["std_types"][kind] = {**types, **own} if std_prio_on_net1 else {**own, **types}
    net.update({key: value for key, value in other.items() if key not in net and key[:4] != "res_"})
    if FORMAT_KEY in net:
        stamp_format(net)
    if validate:
        _validate(net, tol, options)
    return (net, lookups) if return_net2_reindex_lookup else net


def _ids(net: Net, table: str, column: str) -> pd.Series:
    if column == _INDEX:
        return frame_index(net, table).to_series()
    cells = net[table][column] if len(frame_index(net, table)) and column in net[table] else []
    return pd.to_numeric(pd.Series(cells), errors="coerce")


def _separate_ids(net: Net, other: Net) -> None:
    for family in _ID_FAMILIES:
        ours, theirs = (
            np.concatenate([_ids(part, *place).dropna().to_numpy(float) for place in family])
            for part in (net, other)
        )
        if np.isin(theirs, ours).any():
            shift = int(np.floor(ours.max() - theirs.min())) + 1
            for table, column in family:
                ids = _ids(other, table, column)
                if column == _INDEX and len(ids):
                    other[table] = other[table].set_axis(other[table].index + shift)
                elif (given := ids.notna().to_numpy()).any():
                    set_cells(other, table, column, given, ids[given].to_numpy(object) + shift)


def _separate_indices(net: Net, other: Net) -> dict[str, Lookup]:
    lookups = {}
    for table in dict.fromkeys([*input_tables(other), *input_tables(net)]):
        ours, theirs = frame_index(net, table), frame_index(other, table)
        # Results of rows that are gone would pass for those of the other net's rows.
        for part, index in ((net, ours), (other, theirs)):
            part.update({name: part[name][part[name].index.isin(index)] for name in followers(part, table)})
        refuse_capture(other, table, ours)
        shared = theirs[theirs.isin(ours)].unique()
        if len(shared) and ours.dtype.kind in "iu" and theirs.dtype.kind in "iu":
            first = int(ours.union(theirs).max()) + 1
            lookups[table] = {old: first + at for at, old in enumerate(shared)}
            relabel(other, table, lookups[table])
        elif len(shared):  # rows with names, such as SimBench's load cases
            other[table] = other[table].drop(shared)
        refuse_capture(net, table, frame_index(other, table))
    return lookups


def _stacked(first: pd.DataFrame | None, second: pd.DataFrame) -> pd.DataFrame:
    if first is None or not len(first):
        return second
    with warnings.catch_warnings():
        # pandas may yet change the type that it gives to a column that is empty in one of the two.
        warnings.simplefilter("ignore", FutureWarning)
        return pd.concat([first, second])


def _validate(net: Net, tol: float, options: dict[str, Any]) -> None:
    apart = {table: net[f"res_{table}"]["vm_pu"] for table in ("bus", "bus_dc") if len(net[table])}
    runpp_droop(net, **options)
    for table, before in apart.items():
        moved = (net[f"res_{table}"]["vm_pu"].fillna(0) - before.fillna(0)).abs()
        if moved.max() > tol:
            text = f"moves by {moved.max():.3g} pu in the merged net: do the nets' user_pf_options differ?"
            raise InvalidNet(Problem(f"res_{table}", moved.idxmax(), "vm_pu", text))
