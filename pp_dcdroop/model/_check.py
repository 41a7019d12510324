"""Every input check, in one pass over the net."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from pp_dcdroop._arrays import sum_at
from pp_dcdroop._types import Key, Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model._ac import AcGrid
from pp_dcdroop.model._conflicts import ac_conflicts, dc_conflicts
from pp_dcdroop.model._doubts import DCLINE_HINT, doubt_branches
from pp_dcdroop.model._pandapower import ac_network
from pp_dcdroop.model._temperature import with_warm_lines
from pp_dcdroop.tables import (
    SCHEMA,
    Inputs,
    Options,
    doubt_inputs,
    findings,
    format_problems,
    frame_index,
    read_inputs,
    read_options,
)

UNSUPPORTED = ("vsc_stacked", "vsc_bipolar", "svc", "tcsc", "ssc")
_ON_DC_BUSES = [name for name, table in SCHEMA.items() if any(c.target == "bus_dc" for c in table.columns)]


def check_net(net: Net) -> list[Problem]:
    """Every problem of the net's input, each with `table`, `index`, `column` and `message`.

    The list is empty for a sound net. A `droop_ac` without gains is sound, since a scheme or a design
    may still fill them; only a power flow refuses it. Values that are merely doubtful give an
    `InputWarning`. The net is not changed.
    """
    try:
        options = read_options(net, {})
    except (TypeError, ValueError) as error:
        return [Problem("net", None, "user_pf_options", str(error))]
    try:
        checked_ac(net, checked_inputs(net, options), options)
    except InvalidNet as error:
        return error.problems
    return []


def checked_inputs(net: Net, options: Options | None = None) -> Inputs:
    """The net as arrays; raises `InvalidNet` with all its problems. The options default to the net's."""
    if problems := format_problems(net):
        raise InvalidNet(problems)
    inputs = read_inputs(net, problems)
    if (options or read_options(net, {})).consider_line_temperature:
        inputs = with_warm_lines(net, inputs, problems)
    blamed = {problem[:3] for problem in problems}
    problems += [problem for problem in rule_problems(inputs, SCHEMA) if problem[:3] not in blamed]
    problems += _unsupported(net)
    if problems:
        raise InvalidNet(_with_hint(problem) for problem in dict.fromkeys(problems))
    doubt_inputs(inputs)
    return inputs


def _with_hint(problem: Problem) -> Problem:
    if problem.table == "dcline" and problem.column in ("from_bus", "to_bus"):
        return problem._replace(message=f"{problem.message}. {DCLINE_HINT}")
    return problem


def checked_ac(net: Net, inputs: Inputs, options: Options) -> AcGrid:
    """The AC side of checked inputs; raises `InvalidNet` with what only its branches and options show."""
    grid = AcGrid(inputs, options, ac_network(net, inputs, options))
    if len(inputs["bus"]):
        problems = ac_problems(grid)
        if options.enforce_q_lims and "q_capability_characteristic" in net:
            text = (
                "capability curves are not modelled. Setting this False puts min_q_mvar and max_q_mvar in "
                "their place, which changes the model: those do not follow the active power"
            )
            for table in ("gen", "sgen"):
                curved = inputs[table]["reactive_capability_curve"][0] & inputs[table]["in_service"][0]
                problems += [
                    Problem(table, i, "reactive_capability_curve", text) for i in inputs[table].index[curved]
                ]
        if problems:
            raise InvalidNet(problems)
        _ = grid.shunt_loads  # it looks their steps up, and raises if one is missing
        doubt_branches(grid)
    return grid


def ac_problems(grid: AcGrid) -> list[Problem]:
    problems = grid.network.impedance_problems(grid.inputs, grid.branch_on) + ac_conflicts(grid)
    return problems + _unweighted_slacks(grid) if grid.options.distributed_slack else problems


def _unweighted_slacks(grid: AcGrid) -> list[Problem]:
    island = grid.island[grid.sources.node]
    total = sum_at(island, grid.slack_weights, grid.n_nodes)[:, island]
    text = "distributed_slack needs the weights in its island to add up to more than zero"
    unweighted = np.flatnonzero(grid.sources.on[0] & grid.is_slack & (total <= 0).any(axis=0))
    return [Problem(*grid.source_name(int(at)), "slack_weight", text) for at in unweighted]


def affected_tables(changed: Collection[Key]) -> list[str]:
    """The tables whose rules may break once these columns change. A DC bus brings its elements along."""
    along = _ON_DC_BUSES if ("bus_dc", "in_service") in changed else ()
    return sorted({*(table for table, _ in changed), *along})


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
    if len(inputs["bus_dc"]) and {"source_dc", "vsc", "line_dc", "bus_dc"}.intersection(tables):
        problems += dc_conflicts(inputs)
    return problems


def _unsupported(net: Net) -> list[Problem]:
    text = "is not modelled. Taking it out of service changes the grid: the results then lack its effect"
    return [
        Problem(name, index, "in_service", f"{name} {text}")
        for name in UNSUPPORTED
        if len(frame_index(net, name))
        for index in net[name].index[net[name]["in_service"].to_numpy(bool)]
    ]
