"""AC islands, and the DC grids that converters tie to anything, as one system of equations.

Each node has two equations and two unknowns, so the Jacobian is made of 2 by 2 blocks:

- A grid node balances P and Q with its angle and the logarithm of its voltage. A DC grid is here an AC
  grid without reactance, whose angles stay zero.
- A frequency node stands for an AC island's frequency. Where that is free, the equation is that one
  node's angle stays.
- A `vsc` has a node for its DC power, and one for its AC powers.

An equation that only says that something stays as it started is linear, and is listed in `fixed_at`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.devices import AC_REACTIVE, AC_SLACK, DC_VOLTAGE
from pp_dcdroop.model import (
    AcGrid,
    DcGrid,
    Pattern,
    Supplied,
    components,
    elimination_order,
    factor_pattern,
    supply_node,
    tree_sums,
)

P_ANGLE, P_VOLTAGE, Q_ANGLE, Q_VOLTAGE = range(4)
"""The elements of a block, by equation and unknown."""
WATCH_SIGN = -2
"""Marks a node whose block has a positive determinant in every stable state."""
RIGID = 1e30
"""A stiffness beside which nothing else counts: on the diagonal, it keeps that unknown where it is."""

(
    ROW,
    SLOT,
    VARIABLE,
    OWN,
    SUPPLY,
    SUPPLY_BY_VARIABLE,
    FREQUENCY,
    ROW_BY_FREQUENCY,
    SUPPLY_BY_FREQUENCY,
    SCRATCH,
    Q_SHARES,
) = range(11)
"""A term, which is one droop law: the node and equation that it feeds, the node whose voltage or frequency
it follows, its supply node, and for an interlink that side's frequency node and its place in the
scratch space. An AC band has one term for P and Q, and `Q_SHARES` is the idle one with the shares of its Q.
`OWN` and the fields with `_BY_` are blocks of the Jacobian. What does not apply is -1."""
AC_NODE, DC_NODE, AC_PQ, DC_P, BALANCE = range(5)
"""A `vsc`: its four nodes, and the one of them whose first equation is its power balance."""
AC_BY_POWER, DC_BY_POWER, BALANCE_BY = 5, 6, 7
"""Its blocks: each bus by the power drawn there, then the balance by each of the four nodes."""


class Wiring(NamedTuple):
    """The structure of the system. Nodes are numbered in the order of elimination, grid nodes first."""

    pattern: Pattern
    n_grid: int
    n_frequencies: int
    """The frequency nodes are the last nodes."""
    group: Array
    """Nodes that do not influence each other are in different groups."""
    watch: Array
    """By node: the element of its block whose pivot is the stiffness of a grid, `WATCH_SIGN`, or -1."""
    f_node: Array
    """By grid node: its island's frequency node; that of a DC grid never moves."""
    by_frequency: Array
    """By grid node: its block in its frequency node's column, or -1."""
    branch: Array
    """By branch: start, end, and the blocks (start, end) and (end, start)."""
    fixed_at: Array
    fixed_value: Array
    term: Array
    vsc: Array
    follows_frequency: bool


@dataclass(frozen=True)
class System:
    """A `Wiring`, with the way from a net's elements to it."""

    wiring: Wiring
    place: Array
    """The node of each AC node, and after them of each DC bus; -1 if that is dead or solved apart."""
    ac_branches: Array
    dc_lines: Array
    units: Array
    """The DC units that are terms. They follow the P terms, then the Q terms, of the AC units."""
    vscs: Array
    is_free: Array
    """By frequency node: whether its frequency is unknown."""
    shift: Array
    """By grid node: its angle at no load, from phase shifts, over that of `origin`."""
    origin: Array
    """By grid node: the slack nearest to it, or else its island's first droop unit's node."""


class _Blocks:
    """Collects the blocks and linear equations of a system on nodes that are not yet ordered."""

    def __init__(self) -> None:
        self.pairs: list[tuple[Array, Array]] = []
        self.size = 0
        self.fixed: list[tuple[Array, int, Array]] = []

    def block(self, row: Array, column: Array, wanted: Array | bool = True) -> Array:
        """Numbers for blocks, -1 where one is not wanted or lacks a node."""
        wanted = (row >= 0) & (column >= 0) & wanted
        numbers = np.where(wanted, self.size + np.cumsum(wanted) - 1, -1)
        self.pairs.append((row[wanted], column[wanted]))
        self.size += len(self.pairs[-1][0])
        return numbers

    def fix(self, row: Array, column: Array, element: int, value: Array | float) -> None:
        if len(row):
            self.fixed.append((self.block(row, column), element, np.broadcast_to(value, row.shape)))

    def order(self, n: int, last: Array) -> tuple[Array, Pattern, Array, Array]:
        """Each node's place, the pattern, each block's first row in the matrix, and each place's group."""
        rows, columns = (np.concatenate(side) for side in zip(*self.pairs, strict=True))
        place = elimination_order(n, rows, columns, last)
        rows, columns = place[rows], place[columns]
        pattern, entry = factor_pattern(n, rows, columns)
        blocks = np.where(entry < 0, 4 * rows, 4 * n + 8 * entry + 4 * (rows < columns))
        return np.append(place, -1), pattern, np.append(blocks, -1), components(n, rows, columns)


def build_system(ac: AcGrid, dc: DcGrid, live: Supplied, with_dc: bool) -> System:
    """Wire up what is supplied. Without `with_dc`, the DC grids are left to their own kernel."""
    inputs, network, lines = ac.inputs, ac.network, dc.lines
    inside = np.append(live.ac_node, live.dc_node & with_dc)
    leader = np.append(ac.leader, ac.n_nodes + dc.leader)
    leads = inside & (leader == np.arange(len(leader)))
    n_grid, n_ac = int(leads.sum()), int(leads[: ac.n_nodes].sum())
    node = np.append(np.where(inside, np.cumsum(leads)[leader] - 1, -1), -1)
    dc_node = node[ac.n_nodes :]
    vscs, units = np.flatnonzero(live.vsc), np.flatnonzero(live.unit & with_dc)
    islands, island = np.unique(ac.island[leads[: ac.n_nodes]], return_inverse=True)
    f_nodes = n_grid + 2 * len(vscs) + np.arange(len(islands) + 1)
    f_node = np.concatenate([f_nodes[island], np.full(n_grid - n_ac, f_nodes[-1]), [-1]])

    ac_branches = np.flatnonzero(ac.branch_on & ~network.is_joint & live.ac_node[network.start])
    dc_lines = np.flatnonzero((lines.g[0] > 0) & (dc_node[lines.start] >= 0))
    start = np.append(node[network.start[ac_branches]], dc_node[lines.start[dc_lines]])
    end = np.append(node[network.end[ac_branches]], dc_node[lines.end[dc_lines]])
    admittance = np.append(1 / np.abs(network.z_from[ac_branches]), lines.g[0, dc_lines])
    tie = 1 + np.bincount(np.append(start, end), np.tile(admittance, 2), n_grid)

    droop = np.where(ac.units.on[0], node[ac.units.node], -1)
    vsc_ac, vsc_dc = node[ac.node("vsc")[vscs]], dc_node[dc.node("vsc")[vscs]]
    modes = (inputs["vsc"][column][0, vscs] for column in ("control_mode_ac", "control_mode_dc"))
    ac_mode, dc_mode = modes
    slacks = np.append(node[ac.slack_nodes], vsc_ac[ac_mode == AC_SLACK])
    candidates = droop[(droop >= 0) & ac.units.forms_grid & ~np.isin(f_node[droop], f_node[slacks])]
    free, first = np.unique(f_node[candidates], return_index=True)
    anchors = candidates[first]
    is_free = np.zeros(f_nodes[-1] + 2, bool)
    is_free[free] = True

    builder = _Blocks()
    branch = [builder.block(start, end), builder.block(end, start)]
    grid = np.arange(n_grid)
    by_frequency = builder.block(grid, f_node[grid], is_free[f_node[grid]] & ac.options.frequency_dependent)
    # The reference node is tied to angle zero by an admittance, and the frequency is such that this
    # carries nothing.
    builder.fix(anchors, anchors, P_ANGLE, tie[anchors])
    builder.fix(free, anchors, P_ANGLE, -tie[anchors])
    builder.fix(f_nodes[~is_free[f_nodes]], f_nodes[~is_free[f_nodes]], P_ANGLE, 1.0)
    builder.fix(f_nodes, f_nodes, Q_VOLTAGE, 1.0)
    builder.fix(grid[n_ac:], grid[n_ac:], Q_ANGLE, -tie[n_ac:])
    supply = node[supply_node(ac, dc)[units]]
    interlink = np.logical_or.reduce(dc.supply.mw_per_hz[:, units] > 0)
    term = _terms(
        builder, droop, ac.units.has_band, dc_node[dc.units.node[units]], supply, interlink, f_node, is_free
    )
    vsc = _converters(builder, vsc_ac, vsc_dc, n_grid, ac_mode, dc_mode, tie)

    last = np.concatenate([anchors, np.arange(n_grid, f_nodes[-1] + 1)])
    place, pattern, blocks, group = builder.order(f_nodes[-1] + 1, last)
    for table, nodes, numbers in (
        (
            term,
            [ROW, VARIABLE, SUPPLY, FREQUENCY],
            [OWN, SUPPLY_BY_VARIABLE, ROW_BY_FREQUENCY, SUPPLY_BY_FREQUENCY],
        ),
        (vsc, slice(AC_BY_POWER), slice(AC_BY_POWER, None)),
    ):
        table[:, nodes], table[:, numbers] = place[table[:, nodes]], blocks[table[:, numbers]]
    watch = np.full(len(group), -1)
    # Beside a branch that is no coil, the determinant's sign says nothing.
    odd = np.flatnonzero(network.z_from[ac_branches].imag <= 0)
    beside_droop = np.setdiff1d(
        grid[np.isin(f_node[grid], f_node[droop[~ac.units.has_band]])], np.append(start[odd], end[odd])
    )
    watch[place[beside_droop]] = WATCH_SIGN
    watch[place[n_ac:n_grid]], watch[place[anchors]], watch[place[free]] = P_VOLTAGE, Q_VOLTAGE, P_ANGLE
    unordered = np.argsort(place[:n_grid])
    turn = np.append(-np.angle(network.tap[ac_branches]), np.zeros(len(dc_lines)))
    shift, origin = tree_sums(n_grid, place[start], place[end], turn, place[np.append(slacks, anchors)])
    wiring = Wiring(
        pattern,
        n_grid,
        len(f_nodes),
        group,
        watch,
        f_node[unordered],
        blocks[by_frequency[unordered]],
        np.column_stack([place[start], place[end], *(blocks[numbers] for numbers in branch)]),
        np.concatenate([blocks[numbers] + element for numbers, element, _ in builder.fixed]),
        np.concatenate([value for _, _, value in builder.fixed]),
        term,
        vsc,
        bool(ac.options.frequency_dependent),
    )
    return System(
        wiring, place[node[:-1]], ac_branches, dc_lines, units, vscs, is_free[f_nodes], shift, origin
    )


def _terms(
    builder: _Blocks,
    droop: Array,
    has_band: Array,
    unit: Array,
    supply: Array,
    interlink: Array,
    f_node: Array,
    is_free: Array,
) -> Array:
    term = np.full((2 * len(droop) + len(unit), Q_SHARES + 1), -1)
    term[:, ROW] = np.concatenate([droop, np.where(has_band, -1, droop), unit])
    term[np.flatnonzero(has_band), Q_SHARES] = len(droop) + np.flatnonzero(has_band)
    term[:, SLOT] = np.repeat([0, 1, 0], [len(droop), len(droop), len(unit)])
    term[:, VARIABLE] = np.concatenate([f_node[droop], droop, unit])
    moves = np.append(is_free[f_node[droop]], np.ones(len(droop) + len(unit), bool))
    term[:, OWN] = builder.block(term[:, ROW], term[:, VARIABLE], moves)
    dc = term[2 * len(droop) :]
    dc[:, SUPPLY], dc[:, SUPPLY_BY_VARIABLE] = supply, builder.block(supply, unit)
    dc[:, FREQUENCY] = np.where(interlink, f_node[supply], -1)
    dc[:, ROW_BY_FREQUENCY] = builder.block(unit, dc[:, FREQUENCY], is_free[dc[:, FREQUENCY]])
    dc[:, SUPPLY_BY_FREQUENCY] = builder.block(supply, dc[:, FREQUENCY], is_free[dc[:, FREQUENCY]])
    dc[:, SCRATCH] = np.where(interlink, np.cumsum(interlink) - 1, -1)
    return term


def _converters(
    builder: _Blocks, ac: Array, dc: Array, first: int, ac_mode: Array, dc_mode: Array, tie: Array
) -> Array:
    vsc = np.empty((len(ac), BALANCE_BY + 4), np.int64)
    if not len(ac):
        return vsc
    # A converter that follows another is eliminated before it, so the nodes count down.
    dc_power = first + 2 * np.arange(len(ac))[::-1]
    ac_power = dc_power + 1
    slack, holds_ac, holds_dc = ac_mode == AC_SLACK, ac_mode != AC_REACTIVE, dc_mode == DC_VOLTAGE
    balance = np.where(slack, dc_power, ac_power)
    for holds, bus, power, element in (
        (slack, ac, ac_power, P_ANGLE),
        (holds_ac, ac, ac_power, Q_VOLTAGE),
        (holds_dc, dc, dc_power, P_VOLTAGE),
    ):
        _hold(builder, bus[holds], power[holds], element, tie)
    set_power = dc_power[~holds_dc & ~slack]
    builder.fix(set_power, set_power, P_ANGLE, 1.0)
    builder.fix(ac_power[~holds_ac], ac_power[~holds_ac], Q_VOLTAGE, 1.0)
    builder.fix(dc_power, dc_power, Q_VOLTAGE, 1.0)
    nodes = [ac, dc, ac_power, dc_power]
    blocks = [builder.block(ac, ac_power), builder.block(dc, dc_power)]
    vsc[:] = np.column_stack([*nodes, balance, *blocks, *(builder.block(balance, node) for node in nodes)])
    return vsc


def _hold(builder: _Blocks, bus: Array, power: Array, element: int, tie: Array) -> None:
    """Let converters' powers keep an unknown of their buses still; those on one bus share equally.

    The bus is tied to its start by an admittance, and the first converter's equation is that this
    carries nothing.
    """
    held, leader, which = np.unique(bus, return_index=True, return_inverse=True)
    builder.fix(held, held, element, tie[held])
    builder.fix(power[leader], held, element, -tie[held])
    follows = leader[which] != np.arange(len(bus))
    diagonal = Q_VOLTAGE if element == Q_VOLTAGE else P_ANGLE
    builder.fix(power[follows], power[follows], diagonal, 1.0)
    builder.fix(power[follows], power[leader[which]][follows], diagonal, -1.0)
