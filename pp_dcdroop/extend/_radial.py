"""Whether the branch-flow model can hold the AC grids of a circuit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_dcdroop._arrays import group_rows, side_by_side
from pp_dcdroop._types import Array
from pp_dcdroop.errors import Problem
from pp_dcdroop.model import WINDINGS, AcGrid, Branches, Circuit, components
from pp_dcdroop.tables import active

_NAMED = 12


def obstacles(circuit: Circuit, on: Array) -> list[Problem]:
    """A loop among the branches that are `on` in some scenario, or else all that the model cannot hold.

    Branches side by side count as one if their ratios agree. A path between two slacks is a loop.
    """
    grid, bundle = circuit.ac, bundles(circuit.ac.branches)[0]
    for flags, _ in group_rows(side_by_side([on, grid.sources.on & grid.generators.is_slack])):
        used, slacks = (
            np.flatnonzero(flags[: len(bundle)]),
            np.unique(grid.sources.node[flags[len(bundle) :]]),
        )
        used = used[np.unique(bundle[used], return_index=True)[1]]
        # One further node ties the slacks together.
        a = np.append(grid.network.start[used], slacks)
        b = np.append(grid.network.end[used], np.full(len(slacks), grid.n_nodes))
        if len(a) > grid.n_nodes - components(grid.n_nodes + 1, a, b).max():
            return [_name_loop(grid, a, b, used)]
    return list(_unsupported(grid, np.asarray(on.any(axis=0))))


def bundles(net: Branches) -> tuple[Array, Array]:
    """The bundle of each branch, and the first branch of each bundle."""
    known = {}
    for branch, (a, b, tap) in enumerate(zip(net.start.tolist(), net.end.tolist(), net.tap, strict=True)):
        known[branch] = (min(a, b), max(a, b), 1) if tap == 1 else (a, b, complex(np.round(tap, 12)))
    numbers = {key: number for number, key in enumerate(dict.fromkeys(known.values()))}
    bundle = np.array([numbers[key] for key in known.values()], np.int64)
    return bundle, np.unique(bundle, return_index=True)[1]


def _name_loop(grid: AcGrid, a: Array, b: Array, branches: Array) -> Problem:
    import networkx as nx

    graph = nx.MultiGraph(
        (i, j, edge, {}) for edge, (i, j) in enumerate(zip(a.tolist(), b.tolist(), strict=True))
    )
    cycle, inputs = nx.find_cycle(graph), grid.inputs
    on_loop = [grid.network.element(inputs, branches[edge]) for *_, edge in cycle if edge < len(branches)]
    names = list(dict.fromkeys((table, inputs[table].index[at]) for table, at in on_loop))
    buses = [bus for node, *_ in cycle for bus in inputs["bus"].index[grid.network.bus_node == node]]

    def listed(items: list[str]) -> str:
        return ", ".join(items[:_NAMED]) + (f" and {len(items) - _NAMED} more" if len(items) > _NAMED else "")

    through = ", between two slacks" if len(on_loop) < len(cycle) else ""
    text = (
        "the AC grid must be radial, but is meshed: there is a loop through the buses "
        f"{listed([str(bus) for bus in buses])}{through}. "
        f"Open one of {listed([f'{table} {index}' for table, index in names])}, which changes the flows"
    )
    return Problem(*max(names), None, text)


def _unsupported(grid: AcGrid, used: Array) -> Iterator[Problem]:
    inputs, net = grid.inputs, grid.network
    for branch in np.flatnonzero(used & (net.z_from != net.z_to)):
        table, at = net.element(inputs, int(branch))
        text = "the branch-flow model needs the same impedance in both directions"
        yield Problem(table, inputs[table].index[at], "rtf_pu", text)
    if grid.options.frequency_dependent:
        text = (
            "the branch-flow model keeps reactances at nominal frequency: switch frequency_dependent off, "
            "which makes the power flow do so too"
        )
        for index in inputs["droop_ac"].index[active(inputs, "droop_ac").any(axis=0)]:
            yield Problem("droop_ac", index, None, text)
    if grid.options.enforce_q_lims:
        gens = inputs["gen"]
        limited = active(inputs, "gen") & (np.isfinite(gens["min_q_mvar"]) | np.isfinite(gens["max_q_mvar"]))
        text = (
            "the branch-flow model holds its voltage at any Q: switch enforce_q_lims off, which lets Q pass "
            "its limits, or use an sgen, which holds no voltage"
        )
        yield from (Problem("gen", index, "max_q_mvar", text) for index in gens.index[limited.any(axis=0)])
    if grid.options.distributed_slack:
        text = (
            "the branch-flow model has one slack: switch distributed_slack off, which leaves the whole "
            "balance to that slack"
        )
        for table in ("gen", "xward"):
            rows = inputs[table]
            weighted = (
                rows["in_service"] & (rows["slack_weight"] != 0) & ~rows.columns.get("slack", np.False_)
            )
            yield from (Problem(table, i, "slack_weight", text) for i in rows.index[weighted.any(axis=0)])
    if grid.options.trafo_loading != "current":
        text = (
            'the branch-flow model limits currents: use trafo_loading="current" in net.user_pf_options, '
            "which changes the loading wherever the voltage is not the rated one"
        )
        for table in WINDINGS:
            for index in inputs[table].index[inputs[table]["in_service"].any(axis=0)]:
                yield Problem(table, index, "max_loading_percent", text)
