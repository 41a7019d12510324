"""pandapower's own networks, and its `runpp` as the reference for them."""

import copy
import functools
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import pp_dcdroop as dcd

AC_TABLES = [
    "bus",
    "line",
    "trafo",
    "trafo3w",
    "impedance",
    "switch",
    "load",
    "sgen",
    "storage",
    "motor",
    "shunt",
    "ward",
    "xward",
    "ext_grid",
    "gen",
    "dcline",
    "asymmetric_load",
    "asymmetric_sgen",
]


@functools.cache
def _pickled(name, arguments):
    return pickle.dumps(getattr(pn, name)(*arguments))


def network(name, *arguments):
    return pickle.loads(_pickled(name, arguments))


def runpp(net, tolerance_pu=1e-9, **options):
    """A solved copy. Without Numba, which would compile for longer than it saves."""
    reference = copy.deepcopy(net)
    pp.runpp(reference, **{"tolerance_mva": tolerance_pu, "max_iteration": 50, "numba": False, **options})
    return reference


def assert_same_results(net, reference, tables=AC_TABLES):
    for table in tables:
        if len(net[table]):
            ours, theirs = net[f"res_{table}"], reference[f"res_{table}"]
            assert ours.index.equals(net[table].index)
            for column in theirs.columns.drop("r_ohm_per_km", errors="ignore"):
                tolerance = 1e-7 if column.startswith("vm") else 1e-5
                np.testing.assert_allclose(
                    ours[column],
                    theirs[column].astype(float).loc[ours.index],
                    rtol=1e-7,
                    atol=tolerance,
                    err_msg=f"res_{table}.{column}",
                )


def islanded(net, droop=0.04):
    """Put a droop unit in place of each slack, sized to the load, and another at every tenth load."""
    size = max(net.load.p_mw.abs().sum(), net.sgen.p_mw.abs().sum(), 0.01)
    slacks = [*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.slack]]
    voltages = [*net.ext_grid.vm_pu[net.ext_grid.in_service], *net.gen.vm_pu[net.gen.slack]]
    net.ext_grid["in_service"] = False
    net.gen.loc[net.gen.slack, "in_service"] = False
    gains = {"droop_hz_per_mw": droop * net.f_hz / size, "droop_pu_per_mvar": droop / size}
    dcd.create_droops_ac(net, slacks, vm_set_pu=voltages, **gains)
    buses = net.load.bus.to_numpy()[::10]
    small = 0.1 * size / max(len(buses), 1)
    dcd.create_droops_ac(
        net,
        buses,
        droop_hz_per_mw=0.01 * net.f_hz / small,
        droop_pu_per_mvar=0.02 / small,
        min_p_mw=0,
        max_p_mw=small,
        min_q_mvar=-small / 2,
        max_q_mvar=small / 2,
    )
    return net, len(slacks)


def replay(net, slack_units, **options):
    """`runpp` with the solved injections as static generators, and slacks at the solved voltages."""
    other = copy.deepcopy(net)
    units = net.droop_ac
    pp.create_sgens(other, units.bus, net.res_droop_ac.p_mw.to_numpy(), net.res_droop_ac.q_mvar.to_numpy())
    other.ext_grid = other.ext_grid.iloc[:0]
    for bus in units.bus[slack_units].unique():
        pp.create_ext_grid(other, bus, net.res_bus.vm_pu[bus], net.res_bus.va_degree[bus])
    return runpp(other, **options)


def assert_laws_hold(net):
    units, res = net.droop_ac[net.droop_ac.in_service], net.res_droop_ac[net.droop_ac.in_service]
    p = units.p_set_mw + (units.f_set_hz - res.f_hz) / units.droop_hz_per_mw
    q = units.q_set_mvar + (units.vm_set_pu - res.vm_pu) / units.droop_pu_per_mvar
    np.testing.assert_allclose(res.p_mw, p.clip(units.min_p_mw, units.max_p_mw), rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(res.q_mvar, q.clip(units.min_q_mvar, units.max_q_mvar), rtol=1e-7, atol=1e-9)
