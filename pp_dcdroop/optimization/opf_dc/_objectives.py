"""The three objectives. Each adds a convex quadratic to the program, and can be measured on a power flow."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pp_dcdroop.extend import Array, InvalidNet, Problem, Run, SharingOptions, Solution, read_costs
from pp_dcdroop.optimization.opf_dc._formulation import OpfModel
from pp_dcdroop.optimization.opf_dc._units import POWER


class OpfObjective(NamedTuple):
    measure: Callable[[Solution, int], float]
    """Its value in one row of a solution."""
    unit: str
    scale: float
    """Its usual size, by which it is divided in the program."""
    zero: float
    """The difference that counts as none."""
    voltage_terms: tuple[Array, Array, Array] | None = None
    """Where it is a sum of squares: the variables, weights and centres of those of voltages."""


def line_losses(solution: Solution, row: int = 0) -> float:
    return float(solution["res_line_dc", "pl_mw"][row].sum())


def add_losses(model: OpfModel) -> OpfObjective:
    series, leak = model.r * model.base_mw[model.start], model.grid.node_leak[0, model.live]
    typical = np.median(series[series > 0]) * len(series) ** 0.25 if series.any() else 0.0
    scale = float(typical + leak.sum()) or 1.0
    model.program.add_squares(model.f, series / scale)
    model.program.add_squares(model.v[model.live], leak / scale)
    return OpfObjective(line_losses, "MW", scale, 1e-8 * scale)


def add_costs(model: OpfModel, run: Run) -> OpfObjective:
    units, program, base = model.units, model.program, model.base_mw[model.units.bus]
    by_table = {table: read_costs(model.study.net, table, required=False, convex=True) for table in POWER}
    given = (by_table[table][at] for table, at in zip(units.table, units.position, strict=True))
    costs = {unit: cost for unit, cost in enumerate(given) if cost is not None}
    if not costs:
        text = 'no DC unit in service has a cost: add some with et="source_dc", "droop_dc" or "sgen_dc"'
        raise InvalidNet(Problem("poly_cost", None, "et", text))
    steady = units.is_sgen & ~units.moves
    if free := [f"{t} {i}" for k, (t, i) in enumerate(units.index) if k not in costs and not steady[k]]:
        more = f" and {len(free) - 8} more" if len(free) > 8 else ""
        run.notes.append(f"Without a cost row, the power of {', '.join(free[:8])}{more} counts as free.")
    priced = np.array(list(costs))
    square = np.array([cost.c2 for cost in costs.values()]) * base[priced] ** 2
    sizes = np.array([np.abs(cost.slopes).max() for cost in costs.values()]) * base[priced] + square
    scale = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    program.add_squares(model.p[priced], square / scale)
    unit = np.repeat(priced, [len(cost.slopes) for cost in costs.values()])
    slopes = np.concatenate([cost.slopes for cost in costs.values()]) * base[unit] / scale
    levels = np.concatenate([cost.levels for cost in costs.values()]) / scale
    k = np.bincount(unit)[unit] > 1
    program.cost[model.p[unit[~k]]] += slopes[~k]
    program.offset += levels[~k].sum()
    # A cost with knots is the least value that lies above each of its lines.
    bent, own = np.unique(unit[k], return_inverse=True)
    top = program.variables(len(bent))
    program.cost[top] = 1.0
    program.rows(levels[k], np.inf, (top[own], 1.0), (model.p[unit[k]], -slopes[k]))

    def measure(solution: Solution, row: int) -> float:
        p_mw = units.state(solution, row)["p_mw"]
        return float(sum(cost(p_mw[unit]) for unit, cost in costs.items()))

    return OpfObjective(measure, "per hour", scale, 1e-8 * scale)


def add_sharing(model: OpfModel, options: SharingOptions, table: str) -> OpfObjective:
    members, sharing, program = model.units.table == table, options.read(model.grid, table), model.program
    bus, i = model.units.bus[members], model.i[members]
    volts, amperes = 1e3 * model.grid.node_kv[bus], 1e3 * model.base_ka[bus]
    rows, columns, coupling = sharing.coupling()
    between = coupling * amperes[rows] * amperes[columns]
    scale = 1e-4 * float(sharing.beta @ sharing.v_ref**2 + np.abs(between).sum() / len(bus)) or 1.0
    k = sharing.beta > 0
    terms = model.v[bus][k], (sharing.beta * volts**2 / scale)[k], (sharing.v_ref / volts)[k]
    program.add_squares(*terms)
    program.square = program.square.plus(i[rows], i[columns], between / (2 * scale))

    def measure(solution: Solution, row: int) -> float:
        state = model.units.state(solution, row)
        return float(sharing.value(state["vm_pu"][members] * volts, 1e3 * state["i_ka"][members]))

    # At high voltage, a small part of the scale is all that J ever reaches.
    return OpfObjective(measure, "", scale, 1e-10 * scale, terms)
