"""A routine of your own: the cheapest standard cable for each line of a DC grid, with all limits held."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pp_dcdroop as dcd
from pp_dcdroop import extend
from pp_dcdroop.extend import algebraic

SCOPE = extend.Scope("size_cables", "dc", ["source_dc", "load_dc", "sgen_dc", "droop_dc"])
DATA = ["r_ohm_per_km", "max_i_ka"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CableResult(extend.OptimizationResult):
    edits = ("line_dc",)

    def write(self, net):
        for column in ("std_type", *DATA):
            net.line_dc.loc[self.units.index, column] = self.units[column]


def build_model(study, cables, cost, run):
    """Each line becomes a branch for each cable, of which only the one in `use` may carry a current."""
    grid, n = extend.network_of(study.circuit, "bus_dc"), len(study.inputs["line_dc"])
    as_cable = [{("line_dc", c): np.full(n, row[c]) for c in DATA} for _, row in cables.iterrows()]
    lines = [study.circuit.over(columns).dc.branches for columns in as_cable]
    z = np.hstack([x.z_from * grid.base_mw * grid.on for x in lines])
    most_i = np.hstack([x.rating[0] * x.allowed / grid.base_mw * grid.on for x in lines])
    copies = {name: np.tile(getattr(grid, name), len(cables)) for name in ("start", "end", "on", "ratio")}
    wide = replace(grid, **copies, z=z, rated=grid.rated[:0], rating=grid.rating[:, :0])

    model = pyo.ConcreteModel()
    droop = algebraic.add_droop_power(model, wide, study.circuit)
    algebraic.add_branch_flow(model, wide, droop, magnitudes=droop, clock=run)
    algebraic.add_droop_laws(model, wide, study.circuit)
    model.voltage_drop.deactivate()
    model.use = pyo.Var(np.flatnonzero(grid.on.any(axis=0)).tolist(), range(len(cables)), domain=pyo.Binary)
    model.rules = pyo.ConstraintList()
    for s, line in run.watch(algebraic.places(grid.on)):
        fall, most_v = 0, float(grid.max_vm[s, grid.start[line]])
        for cable in range(len(cables)):
            at, use = (s, cable * n + line), model.use[line, cable]
            fall += 2 * z[at] * model.p[at] - z[at] ** 2 * model.l[at]
            model.rules.add(model.l[at] <= most_i[at] ** 2 * use)
            for sign in (1, -1) if most_v < np.inf else ():
                model.rules.add(sign * model.p[at] <= most_v * most_i[at] * use)
        model.rules.add(100 * (model.u[s, grid.start[line]] - model.u[s, grid.end[line]] - fall) == 0)
    for line in np.flatnonzero(grid.on.any(axis=0)):
        model.rules.add(sum(model.use[line, :]) == 1)
    model.cost = pyo.Objective(expr=sum(cost[at] * use for at, use in model.use.items()))
    return model


@dcd.register_routine("size_cables")
def size_cables(net, prices, scenarios=None, *, write=True, time_limit_s=60, gap=None, progress=None):
    """Choose a cable for each line in use. `prices` maps standard types of `line_dc` to their cost per km."""
    with extend.Run("size_cables", write=write, time_limit_s=time_limit_s, gap=gap, progress=progress) as run:
        study, types = extend.Study(net, SCOPE, scenarios), net.std_types["line_dc"]
        if not prices or not set(prices) <= set(types):
            raise extend.bad_argument("prices", f"must name some of the standard types {list(types)}")
        if any(("line_dc", column) in (scenarios or {}) for column in DATA):
            raise extend.bad_argument("scenarios", f"cannot vary {DATA}, which the cables decide")
        cables, table = pd.DataFrame([types[name] | {"std_type": name} for name in prices]), net.line_dc
        per_km = [extend.number("prices", price) for price in prices.values()]
        cost = np.outer(table.length_km * table.parallel, per_km)
        model = build_model(study, cables, cost, run)

        # The model is a relaxation: it gives the bound, and the power flow has the last word on each design.
        while (outcome := run.solve(model, "scip_direct", clock=run.stage(0.9))).has_solution:
            chosen = [at for at, use in model.use.items() if use.value]
            lines, picks = np.array(chosen, int).reshape(-1, 2).T
            columns = {c: study.inputs["line_dc"][c].copy() for c in DATA}
            for column, values in columns.items():
                values[0, lines] = cables[column][picks]
            if study.evaluate({("line_dc", c): values for c, values in columns.items()}).holds[0]:
                units = cables.loc[picks, ["std_type", *DATA]].set_axis(table.index[lines])
                units["cost"] = cost[lines, picks]
                result = CableResult(**run.verdict(units.cost.sum(), outcome.bound), units=units)
                return extend.deliver(run, study, result)
            model.rules.add(
                sum(model.use[at] for at in chosen) <= len(chosen) - 1
                if chosen
                else pyo.Constraint.Infeasible
            )
        if outcome.status == "infeasible":
            raise dcd.Infeasible("no choice of these cables holds the limits in every scenario")
        raise run.out_of_time()


if __name__ == "__main__":
    net = dcd.networks.dc_feeder_21()
    net.line_dc["length_km"], net.bus_dc["min_vm_pu"] = 0.3, 0.93
    prices = {"95-AL": 9e3, "95-CU": 16e3, "400-AL": 22e3, "400-CU": 55e3}
    print(dcd.optimize(net, "size_cables", prices, dcd.scale_loads(net, [0.4, 1.0])))
    print("limits broken:", len(dcd.violations(net)))
