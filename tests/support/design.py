"""Small islands, and checks of a droop design that do not use the design's own code."""

import copy
import functools
import itertools
import pickle

import numpy as np
import pandapower as pp
import pandas as pd

import pp_dcdroop as dcd

from support import ac, empty_net

BAND = {"f_min_hz": 49.0, "f_max_hz": 51.0}
LEVELS = [1.0, 0.7, 0.4]


@functools.cache
def _pickled(name):
    return pickle.dumps(getattr(dcd.networks, name)())


def example(name):
    return pickle.loads(_pickled(name))


def feeder(ohm=1.0, sn_mva=1.0, costs=((40, 30), (90, 10)), **limits):
    """At 10 kV: unit 7 on bus 10, a load on bus 30, and unit 3 with a load on bus 20. It has no gains."""
    net = empty_net(sn_mva)
    pp.create_buses(net, 3, 10.0, index=[10, 30, 20], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_lines_from_parameters(net, [10, 20], [30, 30], 1.0, ohm, ohm, 0.0, 1.0, index=[5, 2])
    pp.create_loads(net, [30, 20], [1.0, 0.5], [0.3, 0.1], index=[4, 1])
    limits = {"min_p_mw": 0.0, "max_p_mw": [1.2, 1.0], "min_q_mvar": 0.0, "max_q_mvar": 0.6} | limits
    dcd.create_droops_ac(net, [10, 20], index=[7, 3], **limits)
    for unit, cost in zip([7, 3], costs, strict=True):
        if isinstance(cost, list):
            pp.create_pwl_cost(net, unit, "droop_ac", cost)
        else:
            pp.create_poly_cost(net, unit, "droop_ac", cp1_eur_per_mw=cost[0], cp2_eur_per_mw2=cost[1])
    return net


def cost_of(net, p_mw):
    """Of a DataFrame of scenario by unit. A piecewise cost is the integral of its slopes from zero."""
    total = 0
    for row in net.poly_cost.itertuples():
        p = p_mw[row.element]
        total += row.cp0_eur + row.cp1_eur_per_mw * p + row.cp2_eur_per_mw2 * p**2
    for row in net.pwl_cost.itertuples():
        first = row.points[0]
        total += first[0] * first[2] + sum(c * (p_mw[row.element].clip(a, b) - a) for a, b, c in row.points)
    return total


def in_scenario(net, scenarios, label):
    other = copy.deepcopy(net)
    for (table, column), frame in scenarios.items():
        other[table].loc[frame.columns, column] = frame.loc[label]
    return other


def assert_allowed(net, setpoints="free", n_gains=10):
    """The gains are on the steps, and each line is inside its band."""
    units = net.droop_ac[net.droop_ac.in_service]
    buses = net.bus.loc[units.bus]
    for level, gain, unit, low, high in (
        ("f_set_hz", "droop_hz_per_mw", "p_mw", 49.0, 51.0),
        ("vm_set_pu", "droop_pu_per_mvar", "q_mvar", buses.min_vm_pu.values, buses.max_vm_pu.values),
    ):
        start = np.minimum(units[f"min_{unit}"], 0)
        np.testing.assert_array_equal(units[unit.replace("_", "_set_")], start)
        fall = units[gain] * (units[f"max_{unit}"] - start)
        steps = fall / (high - low) * n_gains
        np.testing.assert_allclose(steps, steps.round().clip(1, n_gains), rtol=1e-12)
        assert (units[level] <= high).all()
        assert (units[level] - fall >= low - 1e-12).all()
        assert setpoints == "free" or (units[level] == high).all()


def assert_sound(net, scenarios, result, setpoints="free", n_gains=10):
    """The written design is allowed, and by pandapower's power flow holds limits and cost."""
    assert_allowed(net, setpoints, n_gains)
    for label in result.scenarios.index:
        case = in_scenario(net, scenarios, label)
        dcd.runpp_droop(case)
        ac.assert_laws_hold(case)
        reference = ac.replay(case, case.droop_ac.index == case.droop_ac.in_service.idxmax())
        assert reference.res_ext_grid.abs().max().max() < 1e-6
        assert reference.res_bus.vm_pu.between(case.bus.min_vm_pu - 1e-7, case.bus.max_vm_pu + 1e-7).all()
        assert not (reference.res_line.loading_percent > 100 + 1e-4).any()
        cost = cost_of(case, case.res_droop_ac[["p_mw"]].T).iloc[0]
        np.testing.assert_allclose(result.scenarios.cost[label], cost, rtol=1e-8)
    np.testing.assert_allclose(result.objective, result.scenarios.cost @ result.scenarios.weight)
    assert result.bound <= result.objective


def cheapest_by_listing(net, scenarios, n_gains):
    """The least mean cost within the limits of all gains with fixed set points; inf if there is none."""
    net, units = copy.deepcopy(net), net.droop_ac.index
    dcd.apply_droop_scheme(net, "traditional", **BAND)
    steps = np.array(list(itertools.product(range(1, n_gains + 1), repeat=2 * len(units)))) / n_gains
    n = len(next(iter(scenarios.values())))
    frames = {
        key: pd.DataFrame(np.tile(x, (len(steps), 1)), columns=x.columns) for key, x in scenarios.items()
    }
    for column, share in zip(("droop_hz_per_mw", "droop_pu_per_mvar"), np.hsplit(steps, 2), strict=True):
        gains = share.repeat(n, axis=0) * net.droop_ac[column].to_numpy()
        frames["droop_ac", column] = pd.DataFrame(gains, columns=units)
    flows = dcd.run_batch(net, frames, threads=1)
    vm = flows["res_bus", "vm_pu"]
    holds = ((vm >= net.bus.min_vm_pu - 1e-9) & (vm <= net.bus.max_vm_pu + 1e-9)).all(axis=1)
    holds &= ~(flows["res_line", "loading_percent"] > 100).any(axis=1)
    cost = np.where(holds, cost_of(net, flows["res_droop_ac", "p_mw"]), np.inf)
    return cost.reshape(-1, n).mean(axis=1).min()


def pandapower_dispatch(net):
    """The cost by pandapower's own AC OPF, with the first unit as a free slack and the others as sgens."""
    other, units = copy.deepcopy(net), net.droop_ac
    other.poly_cost = other.poly_cost.iloc[:0]
    other.line["max_loading_percent"] = 100.0
    for k, (unit, row) in enumerate(units.iterrows()):
        limits = {column: row[column] for column in ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")}
        if k:
            element = pp.create_sgen(other, row.bus, 0.0, controllable=True, **limits), "sgen"
        else:
            element = pp.create_gen(other, row.bus, 0.0, slack=True, controllable=True, **limits), "gen"
        cost = net.poly_cost.set_index("element").loc[unit]
        pp.create_poly_cost(other, *element, cost.cp1_eur_per_mw, cp2_eur_per_mw2=cost.cp2_eur_per_mw2)
    tolerances = {f"PDIPM_{name}TOL": 1e-9 for name in ("GRAD", "COMP", "COST", "FEAS")}
    pp.runopp(other, numba=False, OPF_FLOW_LIM=2, **tolerances)
    return other.res_cost
