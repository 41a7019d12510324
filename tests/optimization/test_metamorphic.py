"""However a grid is written down, each routine gives the same answer."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pytest

import pp_dcdroop as dcd

from support import allocation, dc_opf, design, empty_net, metamorphic, siting

QUIET = {"write": False, "progress": False}


class Answer(NamedTuple):
    """In the labels and units of the original net."""

    status: object
    objective: object
    choice: object


class Case(NamedTuple):
    build: Callable
    solve: Callable
    """From a variant and weights to an answer."""
    tolerance: float
    levels: tuple = ()
    """The load levels of its scenarios, if the routine takes any."""


def dc_feeder(seed):
    net = siting.random_grid(seed, n=6, ties=1, impedance_share=0.3, min_vm=0.9, max_vm=1.1).net()
    net.line_dc["g_us_per_km"] = 300.0
    net.source_dc["max_i_ka"] = 2.0
    dcd.create_sgen_dc(net, 2, 0.05)
    return net


def ac_feeder(seed):
    random, net = np.random.default_rng(seed), empty_net()
    pp.create_buses(net, 7, [20] + [0.4] * 6, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 0, 1, 0.4, 20, 0.4, 1.4, 6, 1.3, 0.4, tap_pos=-2, **tap)
    km = random.uniform(0.05, 0.2, 4)
    pp.create_lines_from_parameters(net, [1, 3, 2, 4], [2, 2, 4, 5], km, 0.2, 0.08, 260.0, 0.3)
    pp.create_switch(net, 5, 6, "b")
    pp.create_switch(net, 2, 2, "l")
    pp.create_loads(net, [2, 3, 4, 6], random.uniform(0.01, 0.04, 4), random.uniform(0, 0.01, 4))
    pp.create_sgen(net, 3, 0.005)
    pp.create_shunt(net, 4, -0.004)
    return net


def unsupplied(seed):
    net = allocation.random_grid(seed, n=4)
    dcd.create_sgen_dc(net, 13, 0.002)
    return net


def dc_microgrid(seed):
    net = dc_opf.random_grid(3 * seed + 1, sources=2, buses=6, ties=1)
    net.load_dc["const_i_percent"] = 0.0
    net.source_dc[["min_i_ka", "max_i_ka"]] = 0.0, 0.2
    first, second, third = net.bus_dc.index.difference(net.source_dc.bus_dc)[:3]
    dcd.create_sgen_dc(net, first, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=0.02)
    dcd.create_droop_dc(net, second, r_droop_ohm=0.5, min_i_ka=0.0, max_i_ka=0.03)
    dcd.create_droop_dc(net, third, curve=dcd.create_droop_curve(net, [0.8, 1.2], p_mw=[0.01, -0.01]))
    for unit, price in zip(net.source_dc.index, (60, 75), strict=True):
        pp.create_poly_cost(net, unit, "source_dc", price, cp2_eur_per_mw2=300)
    pp.create_pwl_cost(net, 0, "sgen_dc", [[0, 0.01, 20], [0.01, 0.02, 200]])
    pp.create_poly_cost(net, 0, "droop_dc", 70, cp2_eur_per_mw2=900)
    return net


def island(seed):
    net = design.feeder(ohm=1.0 + seed % 3, costs=((40, 30), [[0, 0.4, 70], [0.4, 1, 95]]))
    net.load[["p_mw", "q_mvar"]] *= np.random.default_rng(seed).uniform(0.7, 1, (2, 1))
    pp.create_sgen(net, 30, 0.1)
    return net


def site(table, most_mw):
    def solve(variant, weights):
        cases = {"scenarios": variant.scenarios, "weights": weights}
        found = dcd.site_generators(variant.net, 2, most_mw * variant.power, **cases, **QUIET)
        # The buses 5 and 6 of the AC feeder are one node.
        buses = sorted(min(bus, 5) for bus in variant.original(table, found.units.bus))
        return Answer(found.status, found.objective / variant.power, buses)

    return solve


def allocate(method):
    def solve(variant, weights):
        cases = {"scenarios": variant.scenarios, "weights": weights} if method == "piecewise" else {}
        found = dcd.allocate_droop_dc(variant.net, 2, method=method, **cases, **QUIET)
        figures = [found.total_i_ka / variant.factor("total_i_ka"), found.mismatch_v / variant.voltage + 1e-2]
        return Answer(found.status, figures, (found.k, sorted(variant.original("bus_dc", found.units.bus))))

    return solve


def sweep(variant, _):
    table = dcd.sweep_droop_dc(variant.net, [1, 2, 3], progress=False).table
    buses = [sorted(variant.original("bus_dc", each)) for each in table.buses]
    return Answer(table.status.tolist(), table.total_i_ka.to_numpy() / variant.factor("total_i_ka"), buses)


def optimal_flow(objective):
    def solve(variant, _):
        # The sharing objective is in volts and amperes.
        amperes = variant.factor("i_ka")
        terms = {"beta": 100 / variant.voltage**2, "gamma": 10 / amperes**2} if objective == "sharing" else {}
        found = dcd.runopp_dc(variant.net, objective, **terms, **QUIET)
        return Answer(found.status, found.objective / (variant.power if objective == "losses" else 1), None)

    return solve


def droop_design(**options):
    def solve(variant, weights):
        found = dcd.design_droop_ac(
            variant.net, variant.scenarios, weights, **design.BAND, **options, **QUIET
        )
        return Answer(found.status, found.objective, None)

    return solve


def dispatch(variant, weights):
    found = dcd.dispatch_ac(variant.net, variant.scenarios, weights, **QUIET)
    return Answer(found.status, found.objective, None)


CASES = {
    "siting on DC": Case(dc_feeder, site("bus_dc", 0.4), 2e-5, (1.0, 0.6)),
    "siting on AC": Case(ac_feeder, site("bus", 0.08), 2e-5, (1.0, 0.6)),
    "exact allocation": Case(unsupplied, allocate("exact"), 2e-5),
    "piecewise allocation": Case(unsupplied, allocate("piecewise"), 2e-2, (0.8,)),
    "sweep": Case(unsupplied, sweep, 2e-5),
    "least losses": Case(dc_microgrid, optimal_flow("losses"), 2e-5),
    "least cost": Case(dc_microgrid, optimal_flow("cost"), 2e-5),
    "sharing": Case(dc_microgrid, optimal_flow("sharing"), 2e-5),
    "listed design": Case(island, droop_design(setpoints="fixed", n_gains=3), 1e-7, (1.0, 0.6)),
    "free design": Case(island, droop_design(n_gains=3, gap=2e-3), 2e-3, (1.0, 0.6)),
    "dispatch": Case(island, dispatch, 2e-5, (1.0, 0.6)),
}
WITH_SCENARIOS = [name for name, case in CASES.items() if case.levels]
SEED = 1


@functools.cache
def original(name, with_scenarios, seed=SEED):
    case = CASES[name]
    net = case.build(seed)
    scenarios = dcd.scale_loads(net, case.levels) if with_scenarios and case.levels else None
    weights = scenarios and [3.0, 1.5][: len(case.levels)]
    return net, scenarios, weights, case.solve(metamorphic.Variant(net, scenarios), weights)


def assert_same(name, found, expected):
    assert (found.status, found.choice) == (expected.status, expected.choice)
    np.testing.assert_allclose(found.objective, expected.objective, rtol=CASES[name].tolerance)


@pytest.mark.parametrize("rewriting", metamorphic.REWRITINGS)
@pytest.mark.parametrize("name", CASES)
def test_twins_labels_order_and_units(name, rewriting):
    net, scenarios, weights, expected = original(name, True)
    assert_same(name, CASES[name].solve(metamorphic.REWRITINGS[rewriting](net, scenarios), weights), expected)


@pytest.mark.parametrize("name", ["siting on AC", "dispatch"])
def test_twins_that_are_exact_copies(name):
    net, scenarios, weights, expected = original(name, True)
    variant = metamorphic.with_twins(net, scenarios, before=True, altered=False)
    assert_same(name, CASES[name].solve(variant, weights), expected)


@pytest.mark.parametrize("name", WITH_SCENARIOS)
def test_one_scenario_is_the_net_with_its_values(name):
    net, _, _, expected = original(name, False)
    assert_same(name, CASES[name].solve(metamorphic.as_scenario(net), None), expected)


@pytest.mark.parametrize("name", WITH_SCENARIOS)
def test_a_repeated_scenario(name):
    net, scenarios, weights, expected = original(name, True)
    variant = metamorphic.repeated(net, scenarios)
    assert_same(name, CASES[name].solve(variant, variant.weights(weights)), expected)
