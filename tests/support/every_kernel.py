"""Small problems that lead through the compiled functions, to be solved with and without the compiler."""

import numpy as np

import pp_dcdroop as dcd
from pp_dcdroop.optimization.siting import _tree_kernels

from support.dc import grid_around_solution
from support.hybrid import random_hybrid
from support.storage import random_microgrid
from support.studies import hybrid, random_dc

LEVELS = [0.0, 0.3, 0.5, 0.7, 0.9, 1.0, 1.1, 1.2, 1e3]
"""More than one set of lanes, from no load to one that has no operating point."""


def _voltages(net, **options):
    dcd.runpp_droop(net, **options)
    return np.concatenate([net.res_bus_dc.vm_pu, net.res_bus.vm_pu])


def _tree_tables():
    random = np.random.default_rng(0)
    left, right = np.where(random.random((2, 3, 6)) < 0.2, np.inf, random.random((2, 3, 6)))
    joined, rest = np.full((2, 3, 6), np.inf)
    _tree_kernels.spread(left, right, joined)
    _tree_kernels.gather(joined, right, rest)
    values, slope = random.random((2, 3, 6)), np.zeros((3, 6))
    _tree_kernels.cross(values, slope, 0.5 + random.random((1, 10)), np.ones(1), np.ones(1), 0.1, 8.0)
    return np.concatenate([joined, rest, slope, *values])


def answers():
    found = {f"dc {seed}": _voltages(grid_around_solution(seed)[0]) for seed in range(12)}
    found |= {f"hybrid {seed}": _voltages(random_hybrid(seed)) for seed in range(3)}
    found["ac"] = _voltages(dcd.networks.ac_island_33(), frequency_dependent=True)
    for name, net in (("dc", random_dc(4)), ("hybrid", hybrid())):
        batch = dcd.run_batch(net, dcd.scale_loads(net, LEVELS), threads=2, chunk_size=9, max_iteration=20)
        found[f"batch {name}"] = batch["res_bus_dc", "vm_pu"].to_numpy()
        found[f"extremes {name}"] = batch.extremes("res_bus_dc", "vm_pu")["min"].to_numpy()
        found[f"outages {name}"] = dcd.run_contingency(net, "line_dc").min_vm_pu.to_numpy()
    for kind in ("dc", "hybrid"):
        net, profiles, hours = random_microgrid(9, kind, steps=6)
        found[f"run {kind}"] = dcd.run_profiles(net, profiles, hours=hours).summary.to_numpy()
    design = dcd.site_generators(dcd.networks.dc_feeder_21(), 2, 0.15, time_limit_s=None, progress=False)
    return found | {"siting": np.array(design.objective), "tree": _tree_tables()}
