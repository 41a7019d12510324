"""Read the results that a power flow has left on a net."""

from __future__ import annotations

import pandas as pd

from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables import Inputs, format_problems, frame_index, read_inputs

_ADVICE = "call runpp_droop first"


def is_solved(net: Net) -> bool:
    return bool(net.get("converged") or net.get("OPF_converged"))


def readable_inputs(net: Net) -> Inputs:
    """The net as arrays. Only its cells are checked, since it need not be one that we can solve."""
    problems = format_problems(net)
    inputs = read_inputs(net, problems)
    if problems:
        raise InvalidNet(problems)
    return inputs


def solved_inputs(net: Net) -> Inputs:
    if not is_solved(net):
        raise InvalidNet(Problem("net", None, "converged", f"is False, so there are no results: {_ADVICE}"))
    return readable_inputs(net)


def result_column(net: Net, key: Key, index: pd.Index) -> Array:
    """The results of these elements; raises if one was added after the power flow, or left out of it."""
    table, column = key
    if len(unsolved := index[~index.isin(frame_index(net, table))]):
        raise InvalidNet(Problem(table, label, None, f"there is no result: {_ADVICE}") for label in unsolved)
    if not len(index):
        return index.to_numpy(float)
    if column not in net[table]:
        raise InvalidNet(Problem(table, None, column, f"the column is missing: {_ADVICE}"))
    return net[table][column].reindex(index).to_numpy(float)
