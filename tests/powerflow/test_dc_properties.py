"""The DC power flow finds the highest stable state of random grids that are built around a known one."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd
from pp_dcdroop.laws._pieces import evaluate, tabulate
from pp_dcdroop.powerflow._solver import PowerFlow

from support.dc import (
    Equations,
    assert_highest_stable,
    dc_net,
    grid_around_solution,
    scenarios_around_solutions,
    unit_ka,
)

seeds = st.integers(0, 2**32 - 1)


@settings(max_examples=80)
@given(seeds)
@example(1803)  # on two corners that lie within rounding of each other
def test_a_known_stable_state_or_a_higher_one_is_found(seed):
    net, known = grid_around_solution(seed)
    dcd.runpp_droop(net)
    assert_highest_stable(net, known)
    assert net.res_bus_dc.p_mw.sum() + net.res_line_dc.pl_mw.sum() == pytest.approx(
        0, abs=1e-9 * net.res_bus_dc.p_mw.abs().sum() + 1e-12 * net.bus_dc.vn_kv[0] ** 2
    )


@settings(max_examples=20)
@given(seeds)
def test_the_laws_and_their_slopes_are_those_of_the_manual(seed):
    net, known = grid_around_solution(seed)
    grid, equations = PowerFlow(net).circuit.dc.units, Equations(net)
    laws, h = tabulate(grid.parameters, grid.curves), 1e-7
    spread = np.random.default_rng(seed).normal(0, [[0.003], [0.03], [0.1]], (10, 3, len(equations.units)))
    vm = known[net.droop_dc.bus_dc] + spread.reshape(30, -1)

    def manual(x):
        units = equations.units
        return np.array(
            [[unit_ka(u, p, equations.kv, v) for (_, u, p), v in zip(units, row, strict=True)] for row in x]
        )

    flow, slope, _ = evaluate(laws, vm)
    size = np.abs(flow).max() + np.abs(slope).max()
    np.testing.assert_allclose(flow, manual(vm) * equations.kv, atol=1e-12 * size)
    np.testing.assert_allclose(
        slope, (manual(vm + h) - manual(vm - h)) * equations.kv / (2 * h), atol=1e-6 * size
    )


def meshed(random, n, ohm):
    pairs = [(random.integers(max(k - 5, 0), k), k) for k in range(1, n)]
    pairs += [tuple(random.choice(n, 2, replace=False)) for _ in range(n // 4)]
    return dc_net(n, [(a, b, ohm * random.uniform(0.3, 3)) for a, b in pairs])


@settings(max_examples=25)
@given(seeds, st.sampled_from([0.01, 0.3]))
def test_a_thousandth_below_the_largest_load(seed, ohm):
    """The largest load comes from lowering one bus's voltage and asking what power that bus then draws."""
    random = np.random.default_rng(seed)
    net, n = meshed(random, 8, ohm), 8
    units = {"r_droop_ohm": random.uniform(0.05, 0.5, 3), "deadband_pu": random.choice([0, 0.02], 3)}
    dcd.create_droops_dc(net, [0, 1, 2], min_i_ka=0, max_i_ka=random.uniform(0.05, 0.3, 3), **units)
    equations, vm, largest = Equations(net), np.ones(n), 0
    laplacian = equations.ends.T @ (equations.siemens[:, None] * equations.ends) * equations.kv
    damped = np.linalg.inv(laplacian[:-1, :-1] + np.diag(np.pad(0.4 / units["r_droop_ohm"], (0, n - 4))))
    for vm[-1] in np.linspace(0.98, 0.45, 54):
        while np.abs(step := damped @ equations.mismatch_ka(vm)[:-1]).max() > 1e-10:
            vm[:-1] -= step
        if (power := -equations.mismatch_ka(vm)[-1] * vm[-1] * equations.kv) < largest:
            break
        largest, known = power, vm.copy()
    dcd.create_zip_load_dc(net, n - 1, 0.999 * largest)
    dcd.runpp_droop(net)
    assert_highest_stable(net, known)
    net.load_dc["p_dc_mw"] = 1.02 * largest
    with pytest.raises(dcd.NoOperatingPoint):
        dcd.runpp_droop(net)


@pytest.mark.parametrize("load_kw", [0.001, 1, 5, 7.9])
def test_hundreds_of_units_with_deadbands_and_limits(load_kw):
    random = np.random.default_rng(1)
    net = meshed(random, 400, 0.02)
    columns = {"r_droop_ohm": random.uniform(0.02, 0.3, 200), "deadband_pu": random.uniform(0, 0.03, 200)}
    dcd.create_droops_dc(
        net, range(0, 400, 2), random.uniform(0.99, 1.01, 200), min_i_ka=0, max_p_mw=0.016, **columns
    )
    dcd.create_zip_loads_dc(net, range(400), load_kw / 1e3)
    dcd.runpp_droop(net)
    assert_highest_stable(net, 0.8)


def test_the_narrow_arrays_of_very_large_grids_give_the_same_answers(monkeypatch):
    monkeypatch.setattr("pp_dcdroop.powerflow._dc_work.NARROW_ABOVE", 1)
    for seed in range(15):
        net, known = grid_around_solution(seed, most_buses=20)
        dcd.runpp_droop(net)
        assert_highest_stable(net, known)


@pytest.mark.parametrize("seed", [0, 5, 11, 12, 14, 16, 27, 31, 47, 56, 117])
def test_a_thousand_barely_stable_grids(seed):
    """Each seed holds cases that a simpler control of the step gets wrong."""
    net, scenarios, known = scenarios_around_solutions(seed, 1000)
    assert (dcd.run_batch(net, scenarios)["res_bus_dc", "vm_pu"].to_numpy() > known - 1e-8).all()
