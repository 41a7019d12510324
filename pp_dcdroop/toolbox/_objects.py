"""The rows that controllers, protection devices and output writers name in their attributes.

These objects are changed in place, since the user may hold them.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Net
from pp_dcdroop._warn import warn
from pp_dcdroop.control import FeedbackControl, relabel_sources
from pp_dcdroop.tables import frame_index

_OBJECT_TABLES = ("controller", "protection", "characteristic")
_TYPED = ("element", "input_element", "output_element")
"""Each names the table, or the results of the table, that `<attribute>_index` points into."""
_FIXED = {
    **dict.fromkeys(("bus", "bus_idx", "bus_index", "controlled_bus", "trafobus"), "bus"),
    **dict.fromkeys(("dmr_line", "dc_plus_line", "dc_minus_line"), "line_dc"),
    **dict.fromkeys(("controller_idx", "controller_index", "cid"), "controller"),
    **{f"{table}_index": table for table in ("shunt", "switch", "characteristic")},
}
_COPIED = ("bus", "trafobus")
"""These only repeat the buses of the controller's elements."""
_STEERED = ("element_index", "output_element_index", "shunt_index", "switch_index", "dmr_line")
_ALONG = {
    "element_index": (
        *(*_COPIED, "values", "profile_name", "scale_factor", "profile_scale", "p_profile", "q_profile"),
        *("p_mw", "q_mvar", "sn_mva", "p_series_mw", "q_series_mvar", "target_p_mw", "target_q_mvar"),
        *("p_curtailment", "saturate_sn_mva", "element_names", "gen_type", "element_in_service"),
        *("pq_simultaneity_factor", "converter_sizing_pu", "damping_coef", "max_p_error", "max_q_error"),
        *("vm_set_pu", "_vm_set_pu", "vm_lower_pu", "vm_upper_pu", "vm_delta_pu", "tol", "t_nom"),
        *("tap_min", "tap_max", "tap_neutral", "tap_pos", "tap_sign", "tap_side_coeff", "controlled"),
        *("tap_step_percent", "tap_step_degree"),
    ),
    "input_element_index": (
        *("input_sign", "input_variable", "input_variable_p", "read_flag", "input_element_in_service"),
    ),
    "output_element_index": (
        *("output_element_in_service", "output_values_distribution", "output_adjustable", "output_values"),
        *("output_values_old", "output_min_q_mvar", "output_max_q_mvar", "values", "initial_values", "tol"),
    ),
}
"""Attributes that may hold a value for each of the rows that another one lists."""


class Pointer(NamedTuple):
    """The object in row `label` of `table` holds indices of `target` in its `attribute`."""

    table: str
    label: Hashable
    state: dict[str, Any]
    attribute: str
    target: str

    def among(self, labels: Any) -> Array:
        """Which of its indices are among these."""
        value = self.state[self.attribute]
        return pd.Index(list(value) if _is_list(value) else [value]).isin(labels)


def _is_list(value: Any) -> bool:
    return pd.api.types.is_list_like(value)


def _objects(net: Net, table: str) -> dict[Any, Any]:
    return dict(net[table]["object"].items()) if len(frame_index(net, table)) else {}


def feedback_controls(net: Net) -> dict[Any, FeedbackControl]:
    """By their index in `controller`."""
    return {
        k: thing for k, thing in _objects(net, "controller").items() if isinstance(thing, FeedbackControl)
    }


def _owner(table: str) -> str:
    """The table whose index this one shares."""
    for suffix in ("_est", "_sc", "_3ph") if table.startswith("res_") else ():
        table = table.removesuffix(suffix)
    return table.removeprefix("res_")


def _targets(state: Mapping[str, Any]) -> dict[str, str]:
    typed = {f"{kind}_index": _owner(state[kind]) for kind in _TYPED if isinstance(state.get(kind), str)}
    return _FIXED | typed


def pointers(net: Net) -> Iterator[Pointer]:
    """Those that an object cannot do without."""
    for table in _OBJECT_TABLES:
        for label, thing in _objects(net, table).items():
            state = vars(thing)
            for attribute, target in _targets(state).items():
                if state.get(attribute) is not None and attribute not in _COPIED:
                    yield Pointer(table, label, state, attribute, target)


def looked_up(value: Any, lookup: Mapping[Any, Any]) -> Any:
    """One index or several, with new ones in place of old."""
    if not _is_list(value):
        return lookup.get(value, value)
    changed = [lookup.get(label, label) for label in value]
    if isinstance(value, pd.Series):
        return pd.Series(changed, value.index)
    return np.array(changed) if isinstance(value, np.ndarray) else changed


def redirect_objects(net: Net, table: str, lookup: Mapping[Any, Any]) -> None:
    """Make the attributes that point into `table` follow the lookup."""
    for control in feedback_controls(net).values() if table == "source_dc" else ():
        relabel_sources(control, lookup)
    for name in _OBJECT_TABLES:
        for thing in _objects(net, name).values():
            state = vars(thing)
            targets = _targets(state) | {"index": name}
            for attribute, target in targets.items():
                if target == table and state.get(attribute) is not None:
                    for key in _series_by(state, attribute):
                        state[key] = state[key].rename(index=lookup)
                    state[attribute] = looked_up(state[attribute], lookup)
            if matching := state.get("matching_params"):
                targets.setdefault("element_index", targets.get("input_element_index", ""))
                state["matching_params"] = {
                    key: looked_up(value, lookup) if targets.get(key) == table else value
                    for key, value in matching.items()
                }
    _edit_logs(net, table, lambda labels: looked_up(labels, lookup))


def _series_by(state: Mapping[str, Any], attribute: str) -> list[str]:
    """The Series whose index is the list of elements in this attribute."""
    if attribute not in ("element_index", "output_element_index") or not _is_list(state[attribute]):
        return []
    labels = list(state[attribute])
    series = (key for key, value in state.items() if isinstance(value, pd.Series) and key != attribute)
    return [key for key in series if state[key].index.tolist() == labels]


def _edit_logs(net: Net, table: str, edit: Any) -> None:
    """An output writer's entry is (table, column, indices, ...), and goes if none of its indices is left."""
    for writer in _objects(net, "output_writer").values():
        entries = []
        for entry in writer.log_variables or ():
            if len(entry) > 2 and entry[2] is not None and _owner(entry[0]) == table:
                entry = (*entry[:2], edit(entry[2]), *entry[3:])
                if not np.size(entry[2]):
                    continue
            entries.append(entry)
        writer.log_variables = writer.log_variables and entries


def release_objects(net: Net, gone: Mapping[str, pd.Index], cascade: bool) -> dict[str, list[Hashable]]:
    """Take dropped rows out of the objects. Returns the objects that cannot go on, by table.

    Warns of those among them that still had something to steer. Without `cascade`, only what an object
    steers is taken out.
    """
    held = [pointer for pointer in pointers(net) if pointer.label not in gone.get(pointer.table, ())]
    held = [pointer for pointer in held if cascade or pointer.attribute in _STEERED]
    lost: dict[tuple[str, Hashable], Pointer] = {}
    idle = set()
    for pointer in (pointer for pointer in held if pointer.target in gone):
        leaving = pointer.among(gone[pointer.target])
        if leaving.any() and not leaving.all():
            _keep(pointer.state, pointer.attribute, ~leaving)
        elif leaving.any():
            lost[pointer.table, pointer.label] = pointer
            if pointer.attribute in _STEERED or pointer.target == "controller":
                idle.add((pointer.table, pointer.label))
    doomed: dict[str, list[Hashable]] = {}
    for table, label in lost:
        doomed.setdefault(table, []).append(label)
    served = doomed.get("controller", ())
    idle |= {(p.table, p.label) for p in held if p.target == "controller" and p.among(served).all()}
    for cause in (cause for place, cause in lost.items() if place not in idle):
        warn(
            f"{cause.table} {cause.label} is dropped with {cause.target} {cause.state[cause.attribute]}, its "
            f"{cause.attribute}: what it controlled stays at its present setting"
        )
    for label, control in feedback_controls(net).items() if "source_dc" in gone else ():
        if len(net["source_dc"]):
            relabel_sources(control, dict.fromkeys(gone["source_dc"]))
        else:
            doomed.setdefault("controller", []).append(label)
    for table, labels in gone.items():
        _edit_logs(net, table, lambda old, labels=labels: [k for k in np.atleast_1d(old) if k not in labels])
    return doomed


def _keep(state: dict[str, Any], attribute: str, kept: Array) -> None:
    """Shorten a list of rows, and all that runs along it."""
    lists = [attribute]
    if "characteristic_index" in state:  # it sets each output from the input in the same place
        pair = [f"{side}_element_index" for side in ("input", "output")]
        lists = pair if all(np.shape(state.get(key, ())) == kept.shape for key in pair) else lists
    matching = state.get("matching_params") or {}
    names = {key for name in lists for key in (name, *_ALONG.get(name, ()), *_series_by(state, name))}
    for key in (key for key in names if _is_list(state.get(key)) and len(state[key]) == len(kept)):
        value = state[key]
        state[key] = (
            value[kept]
            if isinstance(value, np.ndarray | pd.Series)
            else [item for item, stays in zip(value, kept, strict=True) if stays]
        )
    listed = next((key for key in ("element_index", "input_element_index") if key in state), None)
    if "element_index" in matching and listed in lists:
        state["matching_params"] = matching | {"element_index": state[listed]}
