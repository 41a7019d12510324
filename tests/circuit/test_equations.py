"""The kernels against the circuit's residual, and its derivatives against finite differences."""

from functools import partial

import numpy as np
import pandapower as pp
import pytest

import pp_dcdroop as dcd
from pp_dcdroop.extend import PowerFlow, excess_slopes, excesses, limits

from support.ac import network
from support.dc import grid_around_solution
from support.hybrid import ac_dc_ac, add_vsc, everything, random_hybrid
from support.inverters import random_island
from support.storage import random_microgrid

pytestmark = pytest.mark.filterwarnings("ignore::pp_dcdroop.DcDroopWarning")


def joined_dc():
    """Lines without resistance in a loop, two sources on them, leakage, and a part without supply."""
    net = dcd.networks.dc_feeder_21()
    net.line_dc["max_i_ka"], net.line_dc["g_us_per_km"] = 0.5, 2e3
    net.line_dc.loc[net.line_dc.index[[0, 5]], "r_ohm_per_km"] = 0.0
    net.line_dc.loc[net.line_dc.index[-1], "in_service"] = False
    first = net.line_dc.iloc[0]
    pp.create_line_dc_from_parameters(net, first.from_bus_dc, first.to_bus_dc, 1, 0, 0.5, index=99)
    pp.create_source_dc(net, first.to_bus_dc, net.source_dc.vm_pu.iloc[0])
    dcd.create_sgens_dc(net, [9, 16], 0.02, scaling=0.7)
    dcd.create_droop_dc(net, 12, 0.99, droop_pu_per_mw=0.5, p_set_mw=0.01, max_p_mw=1)
    dcd.create_droop_dc(net, 17, 1.01, r_droop_ohm=2.0, i_set_ka=0.002, deadband_pu=0.001)
    return net


def island_with_everything_that_follows_frequency():
    net = random_hybrid(1)
    net.ext_grid = net.ext_grid.iloc[:0]
    for q_mvar in (0.02, -0.03):
        pp.create_shunt(net, 1, q_mvar, 0.01)
    pp.create_impedance(net, 0, 1, 0.3, -0.8, 1, rtf_pu=0.4, bf_pu=0.01, bt_pu=-0.02)
    pp.create_transformer_from_parameters(net, 3, 5, 0.1, 0.4, 0.41, 1, 5, 0.5, 2, shift_degree=2)
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 30, 60
    pp.create_sgen(net, 4, 0.01)
    return net


def generators():
    """One at a limit of Q, and a line without impedance between two others."""
    net = network("case9")
    net.gen.loc[0, "max_q_mvar"], net.gen["slack_weight"] = 2.0, [0.5, 2.0]
    bus = pp.create_bus(net, 345)
    pp.create_line_from_parameters(net, bus, net.gen.bus[1], 1, 0, 0, 0, 0.5)
    pp.create_gen(net, bus, 10, net.gen.vm_pu[1], min_q_mvar=-40, max_q_mvar=60)
    pp.create_sgens(net, [4, bus], 10)
    pp.create_xward(net, 6, 5, 1, 2, 1, 10, 200, 1.0, slack_weight=0.3)
    return net


def converters_side_by_side():
    net = ac_dc_ac(second=("slack", 1.0, "p_mw", 0.0), pl_dc_mw=1e-3)
    add_vsc(net, 1, 0, ("q_mvar", 0.01, "vm_pu", 1.0))
    pp.create_load(net, 3, 0.05, 0.02)
    pp.create_sgen(net, 3, 0.01)
    dcd.create_sgen_dc(net, 1, 0.01)
    return net


def shedding_and_curtailing(seed, level):
    """At a low level of load the generators curtail, and at a high one the loads shed."""
    net = random_microgrid(seed, "hybrid", all_banded=True)[0]
    net.droop_dc.loc[net.droop_dc.index[-1], ["min_p_mw", "max_p_mw"]] = -0.01, 0.01
    for table in ("load", "load_dc"):
        net[table]["scaling"] = level
    return net


CASES = {
    **{
        f"bands {k}": (partial(shedding_and_curtailing, k, level), {}) for k, level in enumerate([0.1, 6] * 2)
    },
    "joined dc": (joined_dc, {}),
    **{f"dc {seed}": (lambda seed=seed: grid_around_solution(seed)[0], {}) for seed in range(6)},
    **{f"hybrid {seed}": (lambda seed=seed: random_hybrid(seed), {}) for seed in range(8)},
    "frequency": (island_with_everything_that_follows_frequency, {"frequency_dependent": True}),
    "everything": (everything, {}),
    "by power": (everything, {"trafo_loading": "power"}),
    "q limits": (generators, {"enforce_q_lims": True}),
    "distributed slack": (generators, {"distributed_slack": True}),
    "converters": (converters_side_by_side, {}),
    **{f"couplings {k}": (partial(random_island, k, pv=True), {}) for k in (1, 3)},
    "island": (dcd.networks.ac_island_33, {}),
}
SMOOTH = [name for name in CASES if not name.startswith("dc ")]
"""The others have units on the corners of their laws."""


def solved(name):
    """Three scenarios with less load, of which the last has a line out."""
    make, options = CASES[name]
    flow = PowerFlow(make(), tolerance_mva=1e-13, **options)
    inputs, changes = flow.inputs, {}
    for table, column in (("load", "p_mw"), ("load_dc", "p_dc_mw")):
        changes[table, column] = inputs[table][column] * [[1.0], [0.99], [0.98]]
    table = "line" if name in ("island", "frequency") else "line_dc"
    changes[table, "in_service"] = on = np.repeat(inputs[table]["in_service"], 3, axis=0)
    on[2, 2:3] = False
    solution = flow.solve(changes)
    assert solution.converged[0]
    return flow, solution


@pytest.mark.parametrize("name", CASES)
def test_the_kernels_solve_the_circuits_equations(name):
    for _, equations in solved(name)[1].equations():
        assert np.abs(equations.residual(equations.x)).max() < 1e-7
        if not equations.failed.all():
            assert np.abs(equations.residual(equations.x * 1.001)).max() > 1e-6


@pytest.mark.parametrize("name", CASES)
def test_the_jacobian_is_the_residuals_derivative(name):
    random = np.random.default_rng(0)
    for _, equations in solved(name)[1].equations():
        x = equations.x + random.normal(0, 1e-3, equations.x.shape)
        jacobian = equations.jacobian(x)
        for direction in random.normal(0, 1, (4, *x.shape)):
            ahead, behind = (equations.residual(x + h * direction) for h in (1e-7, -1e-7))
            expected = (ahead - behind).ravel() / 2e-7
            np.testing.assert_allclose(jacobian @ direction.ravel(), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["joined dc", "everything", "q limits", "distributed slack", "converters"])
def test_what_is_shed_or_curtailed_gives_the_results_of_a_smaller_element(name):
    make, options = CASES[name]
    net, smaller = make(), make()
    for table, columns, band in (
        ("load", ["f_full_hz", "f_zero_hz"], np.multiply([1.04, 0.94], net.f_hz)),
        ("sgen", ["f_full_hz", "f_zero_hz"], np.multiply([0.99, 1.04], net.f_hz)),
        ("load_dc", ["vm_full_pu", "vm_zero_pu"], [1.3, 0.5]),
        ("sgen_dc", ["vm_full_pu", "vm_zero_pu"], [0.6, 1.5]),
    ):
        if len(net.get(table, ())):
            net[table].loc[net[table].index[::2], columns] = band
    dcd.runpp_droop(net, **options)
    for table in ("load", "sgen", "load_dc", "sgen_dc"):
        if len(net.get(table, ())):
            rows, found = net[table].index[::2], net[f"res_{table}"].iloc[::2]
            given = found.columns.intersection(["p_mw", "p_dc_mw", "q_mvar"])
            smaller[table].loc[rows, given], smaller[table].loc[rows, "scaling"] = found[given], 1.0
            smaller[table].loc[rows, smaller[table].filter(like="const_").columns] = 0.0
    dcd.runpp_droop(smaller, **options)
    assert sum(net[f"res_{table}"].shed_mw.sum() for table in ("load", "load_dc") if len(net[table])) > 0
    for table, expected in smaller.items():
        if table.startswith("res_") and len(expected):
            found = net[table][expected.columns].to_numpy(float)
            np.testing.assert_allclose(found, expected.to_numpy(float), rtol=1e-6, atol=1e-6, err_msg=table)


MOVED = {
    "sgen_dc": ["p_mw"],
    "sgen": ["p_mw"],
    "source_dc": ["vm_pu"],
    "droop_dc": ["vm_set_pu", "r_droop_ohm"],
    "droop_ac": ["f_set_hz", "droop_hz_per_mw", "p_set_mw", "vm_set_pu", "droop_pu_per_mvar", "q_set_mvar"],
}
RESULTS = {
    "bus_dc": ["vm_pu"],
    "bus": ["vm_pu", "f_hz"],
    **dict.fromkeys(["line_dc", "line", "trafo", "trafo3w"], ("pl_mw", "loading_percent")),
    "impedance": ["pl_mw"],
    "source_dc": ["p_dc_mw", "i_ka"],
    "droop_dc": ["p_mw", "i_ka", "vm_pu"],
    "droop_ac": ["p_mw", "q_mvar", "f_hz"],
}


@pytest.mark.parametrize("name", SMOOTH)
def test_derivatives_of_results_are_those_of_the_power_flow(name):
    flow, solution = solved(name)
    inputs, random, seen = solution.inputs, np.random.default_rng(1), 0.0
    moves = {}
    for table, column in ((t, c) for t, columns in MOVED.items() for c in columns if len(inputs[t])):
        size = np.nan_to_num(np.abs(inputs[table][column])) if "droop" in column else 0.01
        moves[table, column] = size * (1 if table == "source_dc" else random.normal(0, 1, len(inputs[table])))
        moves[table, column] = np.broadcast_to(moves[table, column], (1, len(inputs[table])))
    one_each = {key: np.eye(len(moves))[:, [k]] * move for k, (key, move) in enumerate(moves.items())}
    derivative, held = solution.derivative(one_each), limits(inputs, ["bus", "bus_dc", "line", "line_dc"])
    for k, (key, move) in enumerate(moves.items()):
        h = 1e-4
        ahead, behind = (
            flow.solve(inputs.replace({key: inputs[key[0]][key[1]] + x * move})) for x in (h, -h)
        )
        for result in ((f"res_{t}", c) for t, columns in RESULTS.items() for c in columns if len(inputs[t])):
            expected = np.nan_to_num(ahead[result] - behind[result])[solution.converged] / (2 * h)
            largest = np.abs(expected).max()
            found = derivative[result][k, solution.converged]
            # The differences carry the power flow's own error, which a figure in per cent magnifies.
            noise = 2e-6 * (100 if result[1] == "loading_percent" else 1)
            np.testing.assert_allclose(
                found, expected, atol=1e-3 * largest + noise, err_msg=f"{result} over {key}"
            )
            seen = max(seen, largest)
        applies = excesses(solution, held) > -1
        expected = (excesses(ahead, held) - excesses(behind, held)) / (2 * h)
        found = excess_slopes(solution, derivative, held)[k]
        np.testing.assert_allclose(
            found[applies], expected[applies], atol=1e-3 * np.abs(expected).max() + 2e-6
        )
    assert seen > 1e-3


def test_derivatives_of_a_closed_form():
    """A source behind 1 ohm feeds 100 kW less a generator's power: v² - v + p = 0."""
    net = pp.create_empty_network()
    pp.create_buses_dc(net, 2, 1.0)
    pp.create_line_dc_from_parameters(net, 0, 1, 1, 1, 1)
    pp.create_source_dc(net, 0)
    dcd.create_sgen_dc(net, 1, -0.1)
    solution = PowerFlow(net).solve({("sgen_dc", "p_mw"): [[-0.1], [-0.3]]})
    change = solution.derivative({("sgen_dc", "p_mw"): np.ones((1, 1))})["res_bus_dc", "vm_pu"]
    np.testing.assert_allclose(change[0], [[0, 0.6**-0.5], [np.nan, np.nan]], rtol=1e-9)
    with pytest.raises(dcd.InvalidNet, match=r"no derivative over line_dc\.length_km"):
        solution.derivative({("line_dc", "length_km"): np.ones((1, 1))})
