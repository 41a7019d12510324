"""Reference optima and random grids for the DC optimal power flow and feedback control."""

import functools
import pickle

import numpy as np
import pandapower as pp

import pp_dcdroop as dcd

from support import empty_net

# The optimum of the sharing objective on the two grids of Olives-Camps et al. (2022), with beta = 100,
# from a separate solver: load in kW, gamma, the limit of unit 0 in A, the voltages and the currents.
TWO_SOURCE = [
    (25, 10, np.nan, [378.0115, 382.0113], [34.0614, 32.5809]),
    (50, 10, np.nan, [375.9952, 384.1010], [69.0410, 66.0327]),
    (50, 1, np.nan, [377.2753, 382.7899], [77.6693, 57.2033]),
    (50, 0.1, np.nan, [379.3507, 380.6648], [91.6572, 42.8907]),
    (50, 10, 50, [374.7457, 388.4488], [50, 84.9434]),
]
# With gamma = 1: the loads that differ from the benchmark's, in kW, and the voltages.
CIGRE = [
    ({}, [369.1829, 374.1924, 376.1785, 394.5769, 377.4272, 384.6523, 386.0913]),
    ({"R18": -5}, [368.6640, 375.1307, 380.4371, 391.3476, 376.6948, 384.2621, 384.9527]),
    ({"R18": -5, "I2": 140}, [364.1822, 374.7615, 381.6203, 393.5395, 376.4920, 385.5887, 386.4722]),
]


@functools.cache
def _example(name):
    return pickle.dumps(getattr(dcd.networks, name)())


def example(name):
    return pickle.loads(_example(name))


def two_source(load_kw=25, limit_a=np.nan):
    net = example("dc_two_source")
    net.load_dc["p_dc_mw"] = load_kw / 1e3
    net.source_dc["max_i_ka"] = [limit_a / 1e3, np.nan]
    return net


def load_named(net, name):
    return net.load_dc.index[net.load_dc.name == name][0]


def cigre(loads_kw=None):
    net = example("cigre_lv_dc")
    for name, p_kw in (loads_kw or {}).items():
        net.load_dc.loc[load_named(net, name), "p_dc_mw"] = p_kw / 1e3
    return net


def random_grid(seed, sources=3, buses=8, ties=2):
    """A meshed grid with ZIP loads and odd labels, at any voltage level, whose lines drop a few per cent."""
    random = np.random.default_rng(seed)
    kv, mw = [(0.048, 0.002), (0.38, 0.1), (20.0, 30.0)][seed % 3]
    net = empty_net(sn_mva=[1.0, 0.01, 100.0][seed // 3 % 3])
    labels = random.permutation(5 * buses)[:buses]
    pp.create_buses_dc(net, buses, kv, index=labels)
    net.bus_dc[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    ends = [(random.integers(k), k) for k in range(1, buses)]
    ends += [random.choice(buses, 2, replace=False) for _ in range(ties)]
    start, end = labels[np.array(ends).T]
    ohm = random.uniform(0.01, 0.06, len(ends)) * kv**2 / mw
    pp.create_lines_dc_from_parameters(net, start, end, 1.0, ohm, np.nan)
    p, i, g = random.uniform(0, 1, (3, buses)) * [[1.4], [0.3], [0.3]] * mw / buses
    dcd.create_zip_loads_dc(net, labels, p, i / kv, g / kv**2)
    for k, bus in enumerate(random.choice(labels, sources, replace=False)):
        pp.create_source_dc(net, bus, index=40 - 7 * k)
    return net
