"""Every input check, in one pass over the net."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pp_dcdroop._types import Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model._dc import source_conflicts
from pp_dcdroop.tables._read import Inputs, frame_index, read_inputs
from pp_dcdroop.tables._rules import findings
from pp_dcdroop.tables._schema import SCHEMA
from pp_dcdroop.tables._version import format_problems

_UNSUPPORTED = ("vsc", "vsc_stacked", "vsc_bipolar", "svc", "tcsc", "ssc", "dcline", "bus")


def check_net(net: Net) -> list[Problem]:
    """Every problem of the net's input, each with `table`, `index`, `column` and `message`.

    The list is empty for a net that is fit to solve. The net is not changed.
    """
    try:
        checked_inputs(net)
    except InvalidNet as error:
        return error.problems
    return []


def checked_inputs(net: Net) -> Inputs:
    """The net as arrays; raises `InvalidNet` with all its problems."""
    if problems := format_problems(net):
        raise InvalidNet(problems)
    inputs = read_inputs(net, problems)
    blamed = {problem[:3] for problem in problems}
    problems += [problem for problem in rule_problems(inputs, SCHEMA) if problem[:3] not in blamed]
    problems += _unsupported(net)
    if problems:
        raise InvalidNet(problems)
    return inputs


def rule_problems(inputs: Inputs, tables: Iterable[str], labels: pd.Index | None = None) -> list[Problem]:
    """The broken rules of some tables. With `labels`, each names the first scenario that breaks it."""
    problems = []
    tables = [name for name in tables if len(inputs[name])]
    with np.errstate(invalid="ignore"):
        for name in tables:
            for broken, column, text in findings(inputs, name):
                for at in np.flatnonzero(broken.any(axis=0)):
                    where = "" if labels is None else f" (in scenario {labels[broken[:, at].argmax()]})"
                    problems.append(Problem(name, inputs[name].index[at], column, text + where))
    if len(inputs["bus_dc"]) and {"source_dc", "line_dc", "bus_dc"}.intersection(tables):
        problems += source_conflicts(inputs)
    return problems


def _unsupported(net: Net) -> list[Problem]:
    return [
        Problem(name, index, "in_service", f"pp_dcdroop does not model {name}: take it out of service")
        for name in _UNSUPPORTED
        if len(frame_index(net, name))
        for index in net[name].index[net[name]["in_service"].to_numpy(bool)]
    ]
