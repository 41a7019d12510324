"""The numbers of the branch-flow model, gathered from radial AC grids."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from math import sqrt

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.extend._network import Network, power_base, rating_terms
from pp_dcdroop.model import (
    BRANCH_TABLES,
    AcGrid,
    complex_sum_at,
    components,
    group_rows,
    side_by_side,
    sum_at,
)
from pp_dcdroop.powerflow import PowerFlow
from pp_dcdroop.tables import Inputs

LINES = ("line", "impedance", "switch")
TRANSFORMERS = ("trafo", "trafo3w")
_NAMED = 12


def find_loop(flow: PowerFlow, inputs: Inputs | None = None) -> Problem | None:
    """A loop among the energised AC branches of some scenario, or None if all are radial.

    Branches side by side count as one if their ratios agree. A path between two slacks is a loop.
    """
    bundle, _ = _bundles(flow.ac)
    for grid, _ in _layouts(flow, inputs or flow.inputs):
        # Slacks that share an island's balance by their weights close a loop too.
        holders = replace(grid, options=replace(grid.options, distributed_slack=False)).holders
        live, slacks = _live(grid), np.unique(holders.node[holders.on & holders.is_slack])
        on = np.flatnonzero(grid.branch_on & live[grid.network.start])
        on = on[np.unique(bundle[on], return_index=True)[1]]
        # One further node ties the slacks together.
        a = np.append(grid.network.start[on], slacks)
        b = np.append(grid.network.end[on], np.full(len(slacks), grid.n_nodes))
        if len(a) > grid.n_nodes - components(grid.n_nodes + 1, a, b).max():
            return _name_loop(grid, a, b, on)
    return None


def ac_network(
    flow: PowerFlow,
    inputs: Inputs | None = None,
    *,
    base_mw: float | None = None,
    lossy: Collection[str] = LINES + TRANSFORMERS,
) -> Network:
    """The AC grids at nominal frequency, in each scenario of `inputs`. `lossy` tables count as losses.

    Raises `InvalidNet` for a loop, and for whatever else the model cannot hold.
    """
    inputs = inputs or flow.inputs
    if loop := find_loop(flow, inputs):
        raise InvalidNet(loop)
    grid, rows = replace(flow.ac, inputs=inputs), inputs.n_scenarios
    net, n = grid.network, grid.n_nodes

    def full(values: Array) -> Array:
        return np.broadcast_to(values, (rows, values.shape[1]))

    live, on = np.zeros((rows, n), bool), np.zeros((rows, len(net.start)), bool)
    held_vm, is_slack = np.full((rows, n), np.nan), np.zeros((rows, n), bool)
    for part, at in _layouts(flow, inputs):
        live[at], holders = _live(part), part.holders
        on[at] = part.branch_on & live[at[0], net.start]
        held_vm[at[:, None], holders.node[holders.on]] = holders.vm[:, holders.on]
        is_slack[at[:, None], holders.node[holders.on & holders.is_slack]] = True
    if problems := list(_unsupported(grid, np.asarray(on.any(axis=0)))):
        raise InvalidNet(problems)

    demand, current, shunt = map(full, grid.node_zip())
    load = full(complex_sum_at(grid.loads.node, grid.loads.p + 1j * grid.loads.q, n))
    base = base_mw or power_base(load * live, (demand + current - load) * live)
    counts = np.zeros(len(net.start), bool)
    for table in lossy:
        counts[net.span(table)] = True
    # A bundle's first branch gives its ratio, also while only the others are in service.
    bundle, leader = _bundles(grid)
    ratio = np.where(np.isin(bundle, bundle[on.any(axis=0)]), np.abs(net.tap), 1.0)
    near, far = (np.where(on, y, 0) / base for y in (net.shunt_from, net.shunt_to))

    def drawn(flags: Array | bool) -> Array:
        at_starts = complex_sum_at(net.start, flags * near / ratio**2, n)
        return np.conj(at_starts + complex_sum_at(net.end, flags * far, n))

    # Branches side by side become one, and each carries its share of the series current.
    # One without impedance takes it all.
    short = on & net.is_joint
    shorts = sum_at(bundle, short, len(leader))
    own_z = np.where(on & ~short, net.z_from, 1) * base
    bundle_on = sum_at(bundle, on, len(leader)) > 0
    z = (shorts == 0) / np.where(bundle_on, complex_sum_at(bundle, on / own_z, len(leader)), 1)
    share = on * z[:, bundle] / own_z + short / np.maximum(shorts, 1)[:, bundle]

    # The currents at a branch's terminals, from the voltage at its bundle's start and the series current.
    turned = net.start != net.start[leader][bundle]
    first, second = np.where(turned, far, near), np.where(turned, near, far)
    start_limit, end_limit = (np.where(on, limit / base, np.nan) for limit in _current_limits(grid))
    rating = np.concatenate(
        [
            rating_terms(first, share, np.where(turned, end_limit, start_limit) * ratio),
            rating_terms(second, -share - second * z[:, bundle], np.where(turned, start_limit, end_limit)),
        ],
        axis=1,
    )
    rating[:, :, 0] /= np.tile(ratio, 2) ** 2
    ends = rating.reshape(rows, 2, -1, 4)
    ends[:, 1][(ends[:, 0] == ends[:, 1]).all(axis=2)] = np.nan
    rating[(rating == 0).all(axis=2)] = np.nan  # a branch that another shorts carries nothing
    limited = np.isfinite(rating).all(axis=2).any(axis=0)

    buses = inputs["bus"]
    min_vm, max_vm = np.zeros((rows, n)), np.full((rows, n), np.inf)
    np.fmax.at(min_vm.T, net.bus_node, full(buses["min_vm_pu"]).T)
    np.fmin.at(max_vm.T, net.bus_node, full(buses["max_vm_pu"]).T)
    free_p, free_q = np.where(is_slack, np.inf, 0.0), np.full((rows, n), np.inf)
    return Network(
        ac=True,
        base_mw=base,
        bus_node=net.bus_node,
        start=net.start[leader],
        end=net.end[leader],
        live=live,
        on=bundle_on,
        z=z,
        loss_r=sum_at(bundle, (counts & ~short) * own_z.real * np.abs(share) ** 2, len(leader)),
        ratio=full(ratio[None, leader]),
        demand=demand / base,
        current=current / base,
        shunt=shunt / base + drawn(True),
        shunt_loss=drawn(counts).real + ("trafo3w" in lossy) * net.node_shunt.real / base,
        min_vm=min_vm,
        max_vm=max_vm,
        held_vm=held_vm,
        held_p=(-free_p, free_p),
        held_q=(-free_q, free_q),
        rated=np.tile(bundle, 2)[limited],
        rating=rating[:, limited],
    )


def _layouts(flow: PowerFlow, inputs: Inputs) -> Iterator[tuple[AcGrid, Array]]:
    """Each group of scenarios that agree on which branches and sources are in service, with their rows."""
    flags = [inputs[table]["in_service"] for table in (*BRANCH_TABLES, "ext_grid", "gen", "droop_ac")]
    groups = [rows for _, rows in group_rows(side_by_side(flags))]
    if len(groups) == 1:
        yield replace(flow.ac, inputs=inputs), np.arange(inputs.n_scenarios)
    else:
        yield from ((replace(flow.ac, inputs=inputs.take(rows)), rows) for rows in groups)


def _live(grid: AcGrid) -> Array:
    slacks = grid.holders.node[grid.holders.on & grid.holders.is_slack]
    feeds = np.append(slacks, grid.node("droop_ac")[grid.active("droop_ac")[0]])
    return np.isin(grid.island, grid.island[feeds])


def _bundles(grid: AcGrid) -> tuple[Array, Array]:
    """The bundle of each branch, and the first branch of each bundle."""
    net, known = grid.network, {}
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
        for index in inputs["droop_ac"].index[grid.active("droop_ac").any(axis=0)]:
            yield Problem("droop_ac", index, None, text)
    if grid.options.enforce_q_lims:
        gens = inputs["gen"]
        limited = grid.active("gen") & (np.isfinite(gens["min_q_mvar"]) | np.isfinite(gens["max_q_mvar"]))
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
        for table in TRANSFORMERS:
            for index in inputs[table].index[inputs[table]["in_service"].any(axis=0)]:
                yield Problem(table, index, "max_loading_percent", text)


def _current_limits(grid: AcGrid) -> Array:
    """At the start and at the end of each branch, by scenario: the allowed current in MVA at 1 pu."""
    inputs, net = grid.inputs, grid.network
    ka = np.full((2, inputs.n_scenarios, len(net.start)), np.nan)
    x = inputs["line"]
    ka[:, :, net.span("line")] = x["max_i_ka"] * x["df"] * x["parallel"] * x["max_loading_percent"] / 100
    x = inputs["trafo"]
    for end, side in enumerate(("hv", "lv")):
        rated = x["sn_mva"] * x["parallel"] * x["df"] / (sqrt(3) * x[f"vn_{side}_kv"])
        ka[end][:, net.span("trafo")] = rated * x["max_loading_percent"] / 100
    x = inputs["trafo3w"]
    for winding, side in enumerate(("hv", "mv", "lv")):
        rated = x[f"sn_{side}_mva"] / (sqrt(3) * x[f"vn_{side}_kv"])
        branches = net.span("trafo3w").start + winding * len(x) + np.arange(len(x))
        ka[min(winding, 1)][:, branches] = rated * x["max_loading_percent"] / 100
    return ka * sqrt(3) * net.node_kv[np.stack([net.start, net.end])][:, None]
