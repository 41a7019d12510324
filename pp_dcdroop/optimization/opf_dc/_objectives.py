"""The three objectives, each as terms of the program and as measured on a power flow."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pp_dcdroop.extend import Array, InvalidNet, Net, Problem, SharingOptions, Solution, read_costs
from pp_dcdroop.optimization.opf_dc._formulation import POWER, Formulation
from pp_dcdroop.optimization.opf_dc._program import Program


class Objective:
    """A convex quadratic in the variables. The program gets it divided by `scale`, its usual size."""

    ZERO = 1e-8
    """The share of `scale` that counts as nothing."""
    unit: str

    def __init__(self, model: Formulation) -> None:
        self.model, self.scale, self.offset = model, 1.0, 0.0
        self.notes: list[str] = []
        self._square: list[tuple[Array, Array, Array]] = []
        self._linear: list[tuple[Array, Array]] = []

    def measure(self, solution: Solution) -> float:
        raise NotImplementedError

    def complete(self, x: Array) -> None:
        """Give the objective's own variables the values that go with the others."""

    def program(self) -> Program:
        """The whole program, with every row that has been added by now."""
        model, linear = self.model, self.model.linear
        n = len(linear.low)
        rows, columns, values = map(np.concatenate, zip(*self._square, strict=True))
        hessian, cost = sparse.csr_matrix((values / self.scale, (rows, columns)), (n, n)), np.zeros(n)
        hessian.eliminate_zeros()
        for at, factor in self._linear:
            np.add.at(cost, at, factor / self.scale)
        equations = linear.matrix(), linear.side, model.products, model.curves
        return Program(hessian, cost, self.offset / self.scale, linear.low, linear.high, *equations)


class Losses(Objective):
    unit = "MW"

    def __init__(self, model: Formulation) -> None:
        super().__init__(model)
        f, v = model.f[model.lines], model.v[model.live]
        series = model.r * model.base[model.inputs["line_dc"]["from_bus_dc"][model.lines]]
        leak = model.leak * model.base[model.live]
        self._square += [(f, f, 2 * series), (v, v, 2 * leak)]
        typical = np.median(series[series > 0]) * len(series) ** 0.25 if series.any() else 0.0
        self.scale = float(typical + leak.sum()) or 1.0

    def measure(self, solution: Solution) -> float:
        return float(solution["res_line_dc", "pl_mw"].sum())


class Costs(Objective):
    unit = "per hour"

    def __init__(self, model: Formulation, net: Net) -> None:
        super().__init__(model)
        units, linear = model.units, model.linear
        by_table = {table: read_costs(net, table, required=False, convex=True) for table in POWER}
        costs = [by_table[table][at] for table, at in zip(units.table, units.position, strict=True)]
        self._costs = {unit: cost for unit, cost in enumerate(costs) if cost is not None}
        if not self._costs:
            text = 'no DC unit in service has a cost: add some with et="source_dc", "droop_dc" or "sgen_dc"'
            raise InvalidNet(Problem("poly_cost", None, "et", text))
        steady = (units.table == "sgen_dc") & ~units.moves
        if free := [f"{t} {i}" for k, (t, i) in enumerate(units.index) if costs[k] is None and not steady[k]]:
            more = f" and {len(free) - 8} more" if len(free) > 8 else ""
            self.notes.append(f"Without a cost row, the power of {', '.join(free[:8])}{more} counts as free.")
        priced = np.array(list(self._costs))
        base, p = model.base[units.bus[priced]], model.p[priced]
        c2 = np.array([cost.c2 for cost in self._costs.values()])
        steepest = np.array([np.abs(cost.slopes).max() for cost in self._costs.values()])
        sizes = steepest * base + c2 * base**2
        self.scale = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self._square.append((p, p, 2 * c2 * base**2))
        self._kinked: list[tuple[int, Array, Array, Array, Array]] = []
        for power, mw, cost in zip(p, base, self._costs.values(), strict=True):
            slopes, levels = np.array(cost.slopes) * mw / self.scale, np.array(cost.levels) / self.scale
            if len(slopes) == 1:
                self._linear.append((power, slopes[0] * self.scale))
                self.offset += cost.levels[0]
                continue
            # The cost is the least value that lies above each of its lines.
            top = linear.variables(1)
            above = linear.within(levels, np.inf, (top.repeat(len(slopes)), 1.0), (power, -slopes))
            self._linear.append((top, np.array([self.scale])))
            self._kinked.append((power, top, above, slopes, levels))

    def complete(self, x: Array) -> None:
        for power, top, above, slopes, levels in self._kinked:
            x[top] = (levels + slopes * x[power]).max()
            x[above] = x[top] - slopes * x[power]

    def measure(self, solution: Solution) -> float:
        p_mw = self.model.units.state(solution)[2]
        return float(sum(cost(p_mw[unit]) for unit, cost in self._costs.items()))


class SharingObjective(Objective):
    ZERO = 1e-10  # at high voltage, a small share of the scale is all that J ever reaches
    unit = ""

    def __init__(self, model: Formulation, options: SharingOptions, table: str) -> None:
        super().__init__(model)
        units = model.units
        self._members = members = units.table == table
        self.sharing = sharing = options.read(model.grid, table)
        bus = units.bus[members]
        self._v, self._volts = model.v[bus], 1e3 * model.kv[bus]
        i, amperes = model.i[members], 1e3 * model.base[bus] / model.kv[bus]
        rows, columns, coupling = sharing.coupling()
        between = coupling * amperes[rows] * amperes[columns]
        self._square += [
            (self._v, self._v, 2 * sharing.beta * self._volts**2),
            (i[rows], i[columns], between),
        ]
        self._linear.append((self._v, -2 * sharing.beta * self._volts * sharing.v_ref))
        self.offset = float(sharing.beta @ sharing.v_ref**2)
        self.scale = 1e-4 * (self.offset + float(np.abs(between).sum()) / len(bus)) or 1.0

    def voltage_terms(self) -> tuple[Array, Array, Array]:
        """The variables in the program's terms `stiffness * (v - centre)^2`, with those two."""
        k = self.sharing.beta > 0
        return (
            self._v[k],
            (self.sharing.beta * self._volts**2 / self.scale)[k],
            (self.sharing.v_ref / self._volts)[k],
        )

    def measure(self, solution: Solution) -> float:
        vm_pu, i_ka, _ = (values[self._members] for values in self.model.units.state(solution))
        return float(self.sharing.value(vm_pu * self._volts, 1e3 * i_ka))
