import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import pp_dcdroop as dcd
from pp_dcdroop.dynamics._ac_modes import ac_modes
from pp_dcdroop.powerflow import PowerFlow

from support import ac, assert_inputs_equal, empty_net, input_tables
from support.design import example
from support.inverters import Nonlinear, fitted_mode, random_island, three_inverters


def assert_among(values, others, rtol):
    """Each of the values has its own partner."""
    at, partner = linear_sum_assignment(np.abs(values[:, None] - others))
    assert len(at) == len(values) > 0
    np.testing.assert_allclose(values[at], others[partner], rtol=rtol)


@pytest.mark.parametrize(
    ("loops", "pair", "limits", "count"),
    [(True, -8.4 + 47.6j, [1.83, 1.84], 40), (False, -10.5 + 45.6j, [3.42, 3.46], 16)],
)
def test_three_inverters_have_the_reference_modes_and_limit(loops, pair, limits, count):
    net = three_inverters(loops)
    result = dcd.small_signal_ac(net)
    np.testing.assert_allclose(result.eigenvalues[:2], [pair, np.conj(pair)], atol=0.1)
    assert result.stable and not result.marginal and len(result.eigenvalues) == count
    assert set(result.critical_units) == set(result.modes.units[0]) == {11, 12}
    assert result.modes.units[2][0] == 13 and "droop_ac 12, 11" in result.message
    assert ("optimistic" in result.message) == (not loops)
    np.testing.assert_allclose(result.participation.sum(axis=1), 1)
    # The reference's range is that between reactances at the island's frequency and at 50 Hz.
    at_50_hz = three_inverters(loops)
    dcd.runpp_droop(at_50_hz)
    at_50_hz.droop_ac["p_set_mw"] = at_50_hz.res_droop_ac.p_mw
    found = [0.94 * dcd.gain_margin_ac(x, max_factor=5).table.max_factor["p"] for x in (net, at_50_hz)]
    assert np.round(found, 2).tolist() == limits


@pytest.mark.parametrize(("f_hz", "m", "n"), [(50, 5.0, 2.0), (60, 40.0, 0.5), (50, 1.0, 30.0)])
def test_one_idle_unit_on_a_stiff_bus_has_the_closed_form(f_hz, m, n):
    net = empty_net(7.0)
    net.f_hz = f_hz
    pp.create_ext_grid(net, pp.create_bus(net, 0.4), va_degree=20)
    dcd.create_droop_ac(net, 0, droop_hz_per_mw=m, droop_pu_per_mvar=n, r_ohm=0.08, x_ohm=0.32, tau_s=0.04)
    # With Z = r + s L, and P = (x d + Z e) / (Z^2 + x^2), Q = (x e - Z d) / (Z^2 + x^2), the loop closes at
    # s F^2 (Z^2 + x^2) + x F (n s + k) + k n = 0, where F = 1 + s tau and k = 2 pi m.
    s, x, k = np.polynomial.Polynomial([0, 1]), 0.32 / 0.16, 2 * np.pi * m
    z, lag = 0.08 / 0.16 + s * x / (2 * np.pi * f_hz), 1 + 0.04 * s
    roots = (s * lag**2 * (z**2 + x**2) + x * lag * (n * s + k) + k * n).roots()
    result = dcd.small_signal_ac(net)
    assert len(result.eigenvalues) == 5 and result.stable == (roots.real < 0).all()
    assert_among(result.eigenvalues, roots, 1e-9)
    np.testing.assert_allclose(result.unit_participation, 1)


@pytest.mark.parametrize(("loops", "gain"), [(True, 9.4e-5), (True, 2.2e-4), (False, 2.5e-4), (False, 4e-4)])
def test_a_nonlinear_simulation_grows_and_decays_at_the_rate_of_the_first_mode(loops, gain):
    net, times = three_inverters(loops, gain), np.arange(0.8, 1.2, 0.01)
    result = dcd.small_signal_ac(net)
    swing = Nonlinear(net).swing(times, watts=100.0 if result.stable else 0.1)
    assert result.stable == (np.ptp(swing[20:]) < np.ptp(swing[:20])) == (gain in (9.4e-5, 2.5e-4))
    assert fitted_mode(times, swing) == pytest.approx(result.eigenvalues[0], abs=0.2)


@settings(max_examples=12)
@given(st.integers(0, 10_000))
def test_meshed_grids_with_a_transformer_have_the_modes_of_the_nonlinear_model(seed):
    net = random_island(seed)
    model, found = Nonlinear(net), dcd.small_signal_ac(net).eigenvalues
    assert np.abs(model.derivative(0, model.rest) / model.scale).max() < 1e-3  # the power flow is its rest
    assert_among(found, model.eigenvalues(), 1e-4)
    assert len(net.ext_grid) or len(found) == len(model.eigenvalues())


@pytest.mark.parametrize("seed", range(3))
def test_a_generator_follows_its_bus_in_the_slow_modes_and_gives_no_false_fast_one(seed):
    net = random_island(seed, pv=True)
    result, literal = dcd.small_signal_ac(net), Nonlinear(net).eigenvalues()
    assert literal[0].real > 1e4 and result.stable
    assert_among(literal[abs(literal) < 400], result.eigenvalues, 1e-5)
    for create in (pp.create_load, pp.create_storage):
        other, pv = copy.deepcopy(net), net.sgen.iloc[0]
        other.sgen["in_service"] = False
        create(other, pv.bus, p_mw=-pv.p_mw, q_mvar=-pv.q_mvar, max_e_mwh=1.0)
        assert_among(dcd.small_signal_ac(other).eigenvalues, result.eigenvalues, 1e-6)


def test_the_slopes_over_the_gains_match_differences():
    net = three_inverters(True)
    net.load["in_service"] = False  # so that the power flow stays
    flow = PowerFlow(net)
    (found,) = ac_modes(flow, flow.inputs, slopes=True)
    for kind, column in enumerate(("droop_hz_per_mw", "droop_pu_per_mvar")):
        gains = flow.inputs["droop_ac"][column] * np.exp(1e-5 * np.vstack([np.eye(3), -np.eye(3)]))
        moved = np.array(
            [x.values[:4] for x in ac_modes(flow, flow.inputs.replace({("droop_ac", column): gains}))]
        )
        np.testing.assert_allclose(found.gain_slopes[:4, kind].T, (moved[:3] - moved[3:]) / 2e-5, atol=1e-4)


def test_leading_loads_coils_and_shunts_are_static_and_add_no_false_mode():
    net = three_inverters(False)
    pp.create_loads(net, [2, 3], [0.001, 0.0], [-0.002, 0.002], const_z_p_percent=100, const_z_q_percent=100)
    other = three_inverters(False)
    pp.create_shunts(other, [2, 3], [-0.002, 0.002], [0.001, 0.0])
    result = dcd.small_signal_ac(net)
    assert result.stable and result.eigenvalues[0].real == pytest.approx(-10.5, abs=0.2)
    assert_among(result.eigenvalues, dcd.small_signal_ac(other).eigenvalues, 2e-3)  # shunts are at 49.93 Hz


def test_what_changes_no_physics_changes_no_mode():
    net = three_inverters(True)
    expected = dcd.small_signal_ac(net).eigenvalues
    # A switch, a line without impedance, a cable of a millimetre, a dead end, and a unit that is off.
    a, b, c, d = pp.create_buses(net, 4, 0.38105)
    pp.create_switch(net, 3, a, "b")
    pp.create_lines_from_parameters(
        net, [a, b, 2], [b, c, d], [1, 1e-6, 1], [0, 0.2, 1], [0, 0.08, 1], [0, 260, 0], 1
    )
    net.load.loc[1, "bus"] = c
    dcd.create_droop_ac(net, 2, x_ohm=0.1, in_service=False)
    net.droop_ac = net.droop_ac.iloc[::-1]
    found = dcd.small_signal_ac(net)
    assert found.stable and len(found.eigenvalues) == len(expected)
    assert_among(found.eigenvalues, expected, 1e-4)
    np.testing.assert_allclose(found.participation.sum(axis=1), 1)


def test_a_three_winding_transformer_with_a_negative_leg_is_its_star_without_a_false_mode():
    net = empty_net()
    buses = pp.create_buses(net, 3, [110.0, 20.0, 10.0])
    pp.create_transformer3w_from_parameters(net, *buses, 110, 20, 10, 9, 9, 9, 10, 6, 19, 1, 1, 1.5, 60, 2.0)
    pp.create_loads(net, buses, 1.0, 0.3)
    dcd.create_droops_ac(net, buses, droop_hz_per_mw=0.05, droop_pu_per_mvar=0.005)
    dcd.fill_inverter_data(net, sn_mva=3.0)
    assert (PowerFlow(net).circuit.ac.network.z_from.imag < 0).any()
    result = dcd.small_signal_ac(net)
    net.trafo3w[["pfe_kw", "i0_percent"]] = 0.0
    assert result.stable
    assert_among(dcd.small_signal_ac(net).eigenvalues[:8], result.eigenvalues, 2e-3)


def test_a_cable_grid_with_pv_is_hardly_moved_by_its_charging():
    net = ac.network("create_cigre_network_mv", "all")
    net.ext_grid["in_service"] = False
    dcd.create_droops_ac(net, [0, 1, 12], droop_hz_per_mw=0.02, droop_pu_per_mvar=0.002)
    dcd.fill_inverter_data(net, sn_mva=20.0, inner_loops=True)
    result = dcd.small_signal_ac(net)
    net.line["c_nf_per_km"] = 0.0
    assert result.stable
    assert_among(dcd.small_signal_ac(net).eigenvalues[:8], result.eigenvalues, 2e-3)


def test_a_unit_at_its_limit_or_in_its_deadband_is_on_its_slope_and_a_battery_is_a_unit():
    net = three_inverters(False)
    dcd.runpp_droop(net)
    expected, p_mw = dcd.small_signal_ac(net).eigenvalues, net.res_droop_ac.p_mw[11]
    net.droop_ac.loc[11, ["f_set_hz", "max_p_mw", "max_e_mwh"]] = 50.5, p_mw, 0.1
    net.droop_ac.loc[12, ["p_set_mw", "deadband_hz"]] = p_mw, 0.3
    result = dcd.small_signal_ac(net)
    assert_among(result.eigenvalues, expected, 1e-5)
    assert "droop_ac 11, 12 is taken on its slope" in " ".join(result.notes)


def test_each_island_has_its_own_modes_and_other_grids_are_left_out():
    net = dcd.toolbox.merge_nets(three_inverters(False), three_inverters(False, 4e-4))
    pp.create_gen(net, held := pp.create_bus(net, 20.0), 0.0, slack=True)
    dead = pp.create_bus(net, 20.0)
    result = dcd.small_signal_ac(net)
    apart = [dcd.small_signal_ac(three_inverters(False, gain)).eigenvalues for gain in (9.4e-5, 4e-4)]
    assert_among(np.concatenate(apart), result.eigenvalues, 1e-6)
    assert not result.stable and set(result.critical_units) == set(net.droop_ac.index[3:5])
    assert f"bus {dead} without supply" in result.message and f"bus {held} without a droop" in result.message


def test_scenarios_give_the_worst_and_a_table_of_all():
    net = random_island(4, pv=True)
    labels = pd.Index(["base", "steep", "leading", "line out", "unit out", "too much"])
    frames = {
        ("droop_ac", "droop_hz_per_mw"): pd.DataFrame(
            {0: [9, 900, 9, 9, 9, 9], 1: [9, 900, 9, 9, 9, 9]}, labels
        ),
        ("load", "q_mvar"): pd.DataFrame({1: [0.001, 0.001, -0.001, 0.001, 0.001, 5.0]}, labels),
        ("line", "in_service"): pd.DataFrame({0: labels != "line out"}, labels),
        ("droop_ac", "in_service"): pd.DataFrame({2: labels != "unit out"}, labels),
    }
    result = dcd.small_signal_ac(net, frames)
    assert result.scenarios.stable.tolist() == [True, False, True, True, True, False]
    assert (
        result.worst_scenario == "steep" and not result.stable and not result.scenarios.converged["too much"]
    )
    assert result.message.startswith("no operating point in scenario too much; else unstable")
    for label in labels[:-1]:
        case = copy.deepcopy(net)
        for (table, column), frame in frames.items():
            case[table].loc[frame.columns, column] = frame.loc[label].values
        alone = dcd.small_signal_ac(case).eigenvalues
        assert result.scenarios.real_per_s[label] == pytest.approx(alone[0].real, rel=1e-7)
        assert label != "steep" or np.allclose(result.eigenvalues, alone)
    assert not dcd.small_signal_ac(net, {key: x.iloc[[0, 5]] for key, x in frames.items()}).stable
    with pytest.raises(dcd.NoOperatingPoint, match="scenario too much"):
        dcd.small_signal_ac(net, {key: x.iloc[[5]] for key, x in frames.items()})


def with_dc(net, create):
    bus = pp.create_bus_dc(net, 0.7)
    pp.create_source_dc(net, bus)
    create(bus)


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        *(
            (
                lambda net, c=c: net.droop_ac.__setitem__(c, [1.0, np.nan, 1.0]),
                f"droop_ac, index 12, column {c}",
            )
            for c in ("r_ohm", "x_ohm", "tau_s", "kp_i")
        ),
        (lambda net: net.droop_ac.__setitem__(["r_ohm", "x_ohm"], 0.0), "index 11, column x_ohm"),
        (lambda net: pp.create_gen(net, 2, 0.001, index=4), "gen, index 4"),
        (lambda net: pp.create_xward(net, 2, 0, 0, 0, 0, 1, 1, 1.0), "xward, index 0"),
        (lambda net: pp.create_impedance(net, 1, 3, 1, 1, 1, xtf_pu=2), "impedance, index 0"),
        (
            lambda net: with_dc(net, lambda bus: dcd.create_droop_dc(net, bus, r_droop_ohm=1, supply_bus=2)),
            "supply_bus",
        ),
        (
            lambda net: with_dc(
                net, lambda bus: pp.create_vsc(net, 2, bus, 0.1, 1, 0.1, control_mode_ac="q_mvar")
            ),
            "vsc, index 0",
        ),
        (lambda net: net.droop_ac.__setitem__("in_service", False), "there is none"),
    ],
)
def test_what_is_not_modelled_or_not_given_is_refused_by_name(spoil, named):
    net = three_inverters(True)
    spoil(net)
    with pytest.raises(dcd.InvalidNet, match=named):
        dcd.small_signal_ac(net)


def test_an_island_beyond_the_size_limit_is_refused():
    net = three_inverters(False)
    buses = pp.create_buses(net, 800, 0.38105)
    pp.create_lines_from_parameters(net, np.full(800, 2), buses, 0.1, 0.2, 0.1, 0, 1)
    pp.create_loads(net, buses, 1e-5, 3e-6)
    with pytest.raises(dcd.ResultTooLarge, match=r"3,219 states.*3,000"):
        dcd.small_signal_ac(net)


def test_typical_data_scale_with_the_rating_and_fill_only_empty_cells():
    net, given = three_inverters(True), three_inverters(True).droop_ac
    net.droop_ac = given.loc[:, :"in_service"].drop(columns=given.loc[:, "r_ohm":"feedforward"].columns)
    net.droop_ac[["max_p_mw", "min_q_mvar", "tau_s"]] = [[0.008, -0.006, np.nan]] * 2 + [[0.02, np.nan, 0.5]]
    written = dcd.fill_inverter_data(net, inner_loops=True)
    loops = list(given.loc[:, "filter_r_ohm":"feedforward"])
    np.testing.assert_allclose(net.droop_ac.loc[11, loops].astype(float), given.loc[11, loops].astype(float))
    np.testing.assert_allclose(
        written.loc[13, loops] / written.loc[11, loops], [0.5, 0.5, 2, 2, 2, 0.5, 0.5, 1]
    )
    np.testing.assert_allclose(net.droop_ac.x_ohm, 0.05 * 0.38105**2 / np.array([0.01, 0.01, 0.02]))
    assert net.droop_ac.tau_s[13] == 0.5 and np.isnan(written.tau_s[13]) and net.dcdroop_format_version == 2

    net = three_inverters(False)
    before = input_tables(net)
    for call, named in (
        ({}, "index 11, column max_p_mw"),
        ({"sn_mva": {11: 1, 12: 1}}, "index 13, column sn_mva"),
        ({"units": [11, 4], "sn_mva": 1}, "index 4"),
        ({"x_pu": 0}, "x_pu"),
    ):
        with pytest.raises(dcd.InvalidNet, match=named):
            dcd.fill_inverter_data(net, inner_loops=True, **call)
    assert_inputs_equal(net, before)


def test_the_margin_is_where_scaled_gains_turn_unstable(tmp_path):
    net = example("ac_island_33")
    dcd.fill_inverter_data(net, r_pu=0.003, x_pu=0.01)
    before, scenarios = input_tables(net), dcd.scale_loads(net, [1.0, 0.4])
    margin = dcd.gain_margin_ac(net, scenarios, min_decay_per_s=2, max_factor=500)
    assert_inputs_equal(net, before)
    assert not margin.stable and np.isnan(margin.table.max_factor["q"])
    low, high = margin.table.loc["both", ["min_factor", "max_factor"]]
    for factor, holds in ((0.999 * low, False), (low, True), (high, True), (1.001 * high, False)):
        scaled = copy.deepcopy(net)
        scaled.droop_ac[["droop_hz_per_mw", "droop_pu_per_mvar"]] *= factor
        assert (dcd.small_signal_ac(scaled, scenarios).eigenvalues[0].real <= -2) == holds
    assert f"P and Q gains: up to {high:.3g}" in margin.plot().get_legend_handles_labels()[1]
    margin.to_excel(tmp_path / "margin.xlsx")
    assert pd.read_excel(tmp_path / "margin.xlsx", "factors").max_factor[2] == pytest.approx(high)
    with pytest.raises(dcd.InvalidNet, match="max_factor"):
        dcd.gain_margin_ac(net, max_factor=1)


def test_the_net_is_left_alone_and_the_result_can_be_shown(tmp_path):
    net = three_inverters(True, 2.2e-4)
    before = input_tables(net)
    result = dcd.small_signal_ac(net, dcd.scale_loads(net, [1.0, 0.5]))
    assert_inputs_equal(net, before)
    assert not len(net.res_bus) and result.plot().get_title().startswith("Unstable")
    result.to_excel(tmp_path / "modes.xlsx")
    book = pd.read_excel(tmp_path / "modes.xlsx", None)
    assert book["modes"].units[0] == "12, 11" and len(book["scenarios"]) == 2


def test_a_blackout_among_the_scenarios_is_named():
    net = three_inverters(False)
    frames = {("droop_ac", "in_service"): pd.DataFrame(dict.fromkeys([11, 12, 13], (True, False)))}
    result = dcd.small_signal_ac(net, frames)
    assert not result.stable and result.message.startswith("no supply at all in scenario 1")
    assert "without supply left out in scenario 1" in dcd.gain_margin_ac(net, frames, max_factor=1.2).message


def test_a_negative_conductance_is_a_generator_and_a_negative_resistance_is_refused():
    net, other = three_inverters(False), three_inverters(False)
    pp.create_ward(net, 2, 0, 0, -1e-3, 0)
    pp.create_load(other, 2, -1e-3, const_z_p_percent=100)
    result = dcd.small_signal_ac(net)
    assert result.stable
    assert_among(result.eigenvalues, dcd.small_signal_ac(other).eigenvalues, 1e-6)
    pp.create_impedance(net, 1, 3, -0.5, 9.0, 1.0, index=6)
    with pytest.raises(dcd.InvalidNet, match=r"impedance, index 6.*negative resistance"):
        dcd.small_signal_ac(net)
