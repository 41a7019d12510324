"""Exact derivatives of results over inputs, by the implicit function theorem on the circuit's equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.linalg import splu

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._lazy import lazy
from pp_dcdroop._types import Array, Key
from pp_dcdroop.devices import DEVICES
from pp_dcdroop.model._ac import WINDINGS
from pp_dcdroop.model._ac_columns import AcTerminal
from pp_dcdroop.model._dc_results import DcTerminal, through_joints
from pp_dcdroop.model._equations import Equations, add_at
from pp_dcdroop.model._limits import bus_table
from pp_dcdroop.model._supply import supply_node
from pp_dcdroop.tables import Inputs

_LOOSE = 1e-9
"""What is put on the diagonal where nothing regulates, so that a whole range of states solves the grid."""


class Derivative:
    """`derivative["res_bus_dc", "vm_pu"]` is an array by direction, scenario and element.

    It has voltages, frequencies, the losses and loadings of branches, and the outputs of droop units and DC
    sources. It is zero without supply, and NaN in a scenario without an operating point.
    """

    def __init__(
        self, inputs: Inputs, parts: Sequence[tuple[Array, Equations]], directions: Mapping[Key, Array]
    ) -> None:
        moves = {}
        for (table, column), values in directions.items():
            if table not in DEVICES or column not in DEVICES[table].slopes:
                known = ", ".join(f"{name}.{each}" for name, x in DEVICES.items() for each in x.slopes)
                raise bad_argument(
                    "directions", f"there is no derivative over {table}.{column}, only over {known}"
                )
            by_scenario = values if np.ndim(values) == 3 else np.asarray(values)[:, None]
            moves[table, column] = np.broadcast_to(
                by_scenario, (len(values), inputs.n_scenarios, len(inputs[table]))
            )
        if len(counts := {len(values) for values in moves.values()}) != 1:
            raise bad_argument("directions", "needs the same number of directions in each array")
        self._inputs, self._shape = inputs, (counts.pop(), inputs.n_scenarios)
        self._parts = [
            (rows, _Part(equations, {key: x[:, rows] for key, x in moves.items()}, self._shape[0]))
            for rows, equations in parts
        ]

    def __getitem__(self, key: Key) -> Array:
        table = key[0].removeprefix("res_")
        values = np.empty((*self._shape, len(self._inputs[table])))
        for rows, part in self._parts if values.size else ():
            values[:, rows] = np.where(part.equations.failed[:, None], np.nan, part.column(table, key[1]))
        return values


class _Part:
    """The changes in scenarios that are wired alike. Arrays are by direction, scenario and element."""

    def __init__(self, equations: Equations, moves: Mapping[Key, Array], count: int) -> None:
        self.equations, self._terms = equations, equations.terms(equations.x)
        self._grids = {"bus": equations.ac_grid, "bus_dc": equations.circuit.dc}
        self._first = {"bus": 0, "bus_dc": equations.n_ac}
        self._pushed: dict[str, Array] = {}
        """By table: the change of its injection at the voltages of the solution."""
        n, shape = equations.n, (count, len(equations.x))
        self._push, held = np.zeros((*shape, n), complex), np.zeros((*shape, equations.size))
        for (table, column), move in moves.items():
            if not move.shape[2]:
                continue
            side = bus_table(table)
            grid, node = self._grids[side], self._first[side] + self._grids[side].node(table)
            terminal = (
                DcTerminal(equations.dc, table)
                if equations.ac is None or side != "bus"
                else AcTerminal(equations.ac, table)
            )
            push = DEVICES[table].slopes[column](terminal)
            s = np.nan_to_num(push.p + 1j * push.q) * equations.live[:, node] * move
            self._pushed[table] = self._pushed.get(table, 0.0) + s
            self._push += add_at(node, s, n)
            if side == "bus_dc" and DEVICES[table].supply and (span := grid.units.spans.get(table)):
                supply = np.maximum(supply_node(equations.ac_grid, equations.circuit.dc)[span], 0)
                self._push -= add_at(supply, s * self._terms.supply_factor[:, span], n)
            if np.any(push.vm):
                share = equations.dc.source_share[:, grid.sources.spans[table]]
                held += add_at(equations.leader[node], push.vm * share * move, equations.size)
        by_row = np.zeros((*shape, equations.size + 1))
        by_row[..., equations.vm], by_row[..., equations.va] = (
            self._push.real,
            self._push.imag[..., : equations.n_ac],
        )
        sides, matrix = (
            (held - equations.equation_sums(by_row)).reshape(count, -1),
            equations.jacobian(equations.x, self._terms),
        )
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "panel_size": 1, "relax": 1}
        try:
            factors = splu(matrix, **options)
        except RuntimeError:
            factors = splu((matrix - _LOOSE * eye_array(matrix.shape[0])).tocsc(), **options)
        self._dx = factors.solve(sides.T).T.reshape(*shape, -1)
        self._flows: dict[str, tuple[Array, Array]] = {}

    def column(self, table: str, column: str) -> Array:
        side, equations = bus_table(table), self.equations
        grid = self._grids[side]
        if table == side or table in DEVICES:
            node = self._first[side] + (grid.bus_node if table == side else grid.node(table))
            if column in ("vm_pu", "f_hz"):
                return self._dx[..., node if column == "vm_pu" else equations.f[node]]
            if column == "pl_mw" and table in DEVICES and DEVICES[table].coupling:
                return equations.ac_grid.of_couplings(table, np.add(*self._flow(side)).real)
            if table in grid.units.spans or (side == "bus_dc" and table in grid.sources.spans):
                return self._output(table, column, node)
        elif column == "loading_percent" and table != "switch":
            return self._loading(table)
        elif column == "pl_mw":
            start, end = (
                s[..., at].real.sum(axis=2)
                for s, at in zip(self._flow(side), self._branches(table), strict=True)
            )
            return start + end
        elif table == "switch" and column in ("p_from_mw", "p_to_mw"):
            network, found = (
                equations.ac_grid.network,
                np.zeros((*self._dx.shape[:2], len(grid.inputs[table]))),
            )
            found[..., network.switches] = self._flow(side)[column == "p_to_mw"][
                ..., network.span(table)
            ].real
            return found
        raise KeyError(f"there is no derivative of res_{table}.{column}")

    def _output(self, table: str, column: str, node: Array) -> Array:
        side = bus_table(table)
        grid = self._grids[side]
        s = self._pushed.get(table, 0j)
        if table in grid.units.spans:
            s = s + grid.units.of(table, self._terms.outputs[side].change(self._dx))
        if side == "bus_dc" and (span := grid.sources.spans.get(table)):
            s = s + self._from_sources(side)[..., span]
        s = -DEVICES[table].sign * s * self.equations.live[:, node]
        if column == "i_ka":
            terminal, vm = DcTerminal(self.equations.dc, table), self.equations.x[:, node]
            return (s.real - terminal.p / vm * self._dx[..., node]) / (vm * terminal.elements.kv())
        if column not in ("p_mw", "p_dc_mw", "q_mvar"):
            raise KeyError(f"there is no derivative of res_{table}.{column}")
        return s.imag if column == "q_mvar" else s.real

    @lazy
    def _surplus(self) -> Array:
        """By node: what sources and branches without impedance must take away."""
        n = self.equations.n
        return sum(
            (add_at(node, term.change(self._dx), n) for node, term in self._terms.injections), self._push
        )

    def _from_sources(self, side: str) -> Array:
        equations = self.equations
        leader = equations.leader[self._first[side] + self._grids[side].sources.node]
        need = -add_at(equations.leader, self._surplus, equations.n)[..., leader]
        if side == "bus_dc" or equations.ac is None:
            return need.real * equations.dc.source_share
        (_, p_share), (_, q_share) = equations.ac.source_sharing
        return need.real * p_share + 1j * need.imag * q_share

    def _flow(self, side: str) -> tuple[Array, Array]:
        """The power into the start and the end of each branch."""
        if side not in self._flows:
            equations, grid, first = self.equations, self._grids[side], self._first[side]
            start, end = (term.change(self._dx) + 0j for term in self._terms.ends[side])
            joints = (
                equations.ac_grid.joints
                if side == "bus"
                else np.flatnonzero(equations.circuit.dc.lines.joints)
            )
            if len(joints):
                surplus = self._surplus + add_at(
                    first + grid.sources.node, self._from_sources(side), equations.n
                )
                a, b = first + grid.branches.start[joints], first + grid.branches.end[joints]
                through = through_joints(a, b, surplus.reshape(-1, equations.n)).reshape(
                    *surplus.shape[:2], -1
                )
                start[..., joints] += through
                end[..., joints] -= through
            self._flows[side] = start, end
        return self._flows[side]

    def _branches(self, table: str) -> tuple[Array, Array]:
        """By terminal and element: the branches that start at the table's terminals, and those that end."""
        if table == "line_dc":
            return (np.arange(len(self.equations.circuit.inputs[table]))[None],) * 2
        at = [
            self.equations.ac_grid.terminal_branches(table, side)
            for side in WINDINGS.get(table, ("from", "to"))
        ]
        return np.array(at[:1]), np.array(at[1:])

    def _loading(self, table: str) -> Array:
        """That of the terminal with the largest."""
        side, equations = bus_table(table), self.equations
        branches, shares, changes = self._grids[side].branches, [], []
        flows = equations.dc.line_p if side == "bus_dc" or equations.ac is None else equations.ac.flows
        by_power = table in WINDINGS and equations.circuit.options.trafo_loading == "power"
        windings = iter(WINDINGS.get(table, ()))
        for end, (node, at) in enumerate(
            zip((branches.start, branches.end), self._branches(table), strict=True)
        ):
            for each in at:
                s, ds, vm = (
                    flows[end][:, each],
                    self._flow(side)[end][..., each],
                    self._first[side] + node[each],
                )
                size = np.abs(s)
                change = (np.conj(s) * ds).real / np.where(size > 0, size, 1)
                if by_power:
                    rating = equations.ac_grid.rated_mva(table, next(windings))
                else:
                    rating = branches.rating[end][:, each] * equations.x[:, vm]
                    change -= size * self._dx[..., vm] / equations.x[:, vm]
                per_rating = np.divide(100, rating, out=np.zeros(rating.shape), where=rating > 0)
                shares.append(size * per_rating)
                changes.append(change * per_rating)
        return np.choose(np.argmax(shares, axis=0), changes)
