"""Notice results that are not those of the net as it now is, by solving it again."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pp_dcdroop._types import Array, Net
from pp_dcdroop._warn import quiet, warn
from pp_dcdroop.errors import InvalidNet, Problem, StaleResultsWarning
from pp_dcdroop.powerflow import PowerFlow, Solution
from pp_dcdroop.studies._solved import is_solved
from pp_dcdroop.tables import SCHEMA, Options, frame_index, read_options

_SHARED_OUT = ("bus", "bus_dc", "ext_grid", "gen", "switch")
"""`runpp` shares or sums these tables' powers in its own way. The branches show any change in them."""
_OTHER_CHOICE = {
    "trafo_model": {"t": "pi", "pi": "t"},
    "trafo_loading": {"current": "power", "power": "current"},
}
_ADVICE = "call runpp_droop again"


def warn_if_stale(net: Net) -> None:
    if not is_solved(net):
        return
    ours = [name for name, table in SCHEMA.items() if table.ours and _in_service(net, name)]
    ignored = f"pandapower's own solvers ignore {' and '.join(ours)}" if ours else ""
    try:
        with quiet():
            # The results of pandapower's OPF are no power flow of the net's set points.
            found = _difference(net) if net.get("converged") else None
    except (InvalidNet, TypeError, ValueError):
        found = None
    if found:
        cause = f"The net was edited since, or runpp overwrote them{': ' if ignored else ''}{ignored}"
        warn(f"the results do not fit the net: {found}. {cause}; {_ADVICE}", StaleResultsWarning)
    elif found is None and ours:
        text = f"runpp_droop did not make these results from the net as it is, and {ignored}"
        warn(f"{text}; {_ADVICE}", StaleResultsWarning)


def _in_service(net: Net, table: str) -> bool:
    return bool(
        len(frame_index(net, table)) and "in_service" in net[table] and net[table]["in_service"].any()
    )


def _difference(net: Net) -> str:
    """The first result that a new power flow does not give again; empty if there is none."""
    first = ""
    for options in _possible_options(net):
        try:
            flow = PowerFlow(net, **options)
            solution = flow.solve()
        except InvalidNet:
            if first:
                continue
            raise
        found = _compare(net, flow, solution) if solution.converged[0] else "it now has no operating point"
        if not found:
            return ""
        first = first or found
    return first


def _possible_options(net: Net) -> Iterator[dict[str, Any]]:
    """Those of the last power flow. A saved net has lost them: then its own, and those with one changed."""
    last = net.get("_options") or {}
    if last.get("mode") == "pf" and last.get("ac"):
        yield {name: last[name] for name in vars(Options()) if name in last and name != "max_iteration"}
        return
    yield {}
    for name, value in vars(read_options(net, {})).items():
        if isinstance(value, bool) or name in _OTHER_CHOICE:
            yield {name: _OTHER_CHOICE[name][value] if name in _OTHER_CHOICE else not value}


def _compare(net: Net, flow: PowerFlow, solution: Solution) -> str:
    pairs = list(_columns(net, solution))
    largest_mw = max(
        (np.abs(new).max(initial=0) for _, column, *_, new in pairs if "_m" in column), default=0
    )
    # runpp's tolerance is per unit of sn_mva.
    loose_mw = 10 * flow.options.tolerance_mva * max(float(net.sn_mva), 1.0)
    share = float(np.clip(loose_mw / np.clip(largest_mw, 1e-12, 1), 2e-6, 1e-3))
    allowed = {"vm_pu": share, "f_hz": 10 * share, "loading_percent": 1e3 * share}
    for table, column, index, old, new in pairs:
        off = np.abs(old - new) > allowed.get(column, max(share * largest_mw, loose_mw)) + 1e-9 * np.abs(new)
        if off.any():
            at = int(off.argmax())
            text = f"is {old[at]:.6g}, but would now be {new[at]:.6g}"
            return str(Problem(f"res_{table}", index[at], column, text))
    return ""


def _columns(net: Net, solution: Solution) -> Iterator[tuple[str, str, Any, Array, Array]]:
    """Table, column, index, and the stored and the new values, with 0 for NaN."""
    for name, schema in SCHEMA.items():
        index = solution.inputs[name].index
        if not len(index) or not (known := index.isin(frame_index(net, f"res_{name}"))).any():
            continue
        stored = net[f"res_{name}"].reindex(index[known])
        for column in stored.columns.intersection(schema.results):
            is_flow = column.endswith(("_mw", "_mvar", "_hz", "_percent")) and name not in _SHARED_OUT
            if is_flow or (column == "vm_pu" and name.startswith("bus")):
                values = stored[column].to_numpy(float), solution[f"res_{name}", column][0, known]
                old, new = np.nan_to_num(values, posinf=0.0)
                yield name, column, index[known], old, new
