import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd
from pp_dcdroop.dynamics._dc_model import Averaged, steady_state
from pp_dcdroop.powerflow._solver import PowerFlow

from support import assert_inputs_equal, empty_net, input_tables
from support.dynamics import mixed_net, one_bus, rlc_net


@pytest.mark.parametrize("sn_mva", [1.0, 0.013])
@pytest.mark.parametrize(("p_kw", "value"), [(10, -18.353 + 996.661j), (20, 14.113 + 993.468j)])
def test_constant_power_load_has_the_closed_form_eigenvalues(p_kw, value, sn_mva):
    # The roots of s^2 + (R/L - P/(C V^2)) s + (1 - R P/V^2)/(L C).
    result = dcd.small_signal_dc(rlc_net(p_kw, sn_mva=sn_mva))
    np.testing.assert_allclose(result.eigenvalues, [value, np.conj(value)], atol=1e-3)
    assert result.stable == (p_kw == 10)
    assert not result.marginal
    assert result.critical_buses == [3]
    assert result.modes.f_hz[0] == pytest.approx(value.imag / (2 * np.pi), abs=1e-3)
    assert result.default_c_buses == []


def test_stability_ends_at_the_closed_form_power():
    # P = V^2 R C / L with V = 400 - R P / V gives 15.685 kW.
    below, above = (dcd.small_signal_dc(rlc_net(p_kw)) for p_kw in (15.684, 15.686))
    assert (below.stable, below.marginal) == (True, True)
    assert (above.stable, above.marginal) == (False, False)
    assert "unstable" in above.message and "bus_dc 3" in above.message


def test_unit_with_and_without_lag():
    np.testing.assert_allclose(dcd.small_signal_dc(one_bus()).eigenvalues, [-1 / (0.5 * 2e-3)])
    expected = np.roots([2e-3 * 1e-3, 2e-3, 1 / 0.5])  # C tau s^2 + C s + 1 / r
    found = dcd.small_signal_dc(one_bus(tau_s=1e-3)).eigenvalues
    np.testing.assert_allclose(np.sort_complex(found), np.sort_complex(expected))


def test_default_capacitance_is_reported_and_can_be_set():
    net = one_bus(c_farad=np.nan)
    result = dcd.small_signal_dc(net)
    np.testing.assert_allclose(result.eigenvalues, [-1 / (0.5 * 1e-3)])
    assert result.default_c_buses == [0] and "c_farad taken as 0.001" in result.message
    np.testing.assert_allclose(dcd.small_signal_dc(net, default_c_farad=0.1).eigenvalues, [-20])


def test_line_without_resistance_is_an_inductor_or_joins_its_buses():
    result = dcd.small_signal_dc(rlc_net(0, r_ohm=0))
    np.testing.assert_allclose(result.eigenvalues, [1000j, -1000j], atol=1e-9)
    assert (result.stable, result.marginal) == (False, True)

    net = one_bus()
    pp.create_bus_dc(net, 0.4, c_farad=6e-3)
    pp.create_bus_dc(net, 0.4, c_farad=0.0)
    pp.create_lines_dc_from_parameters(net, [0, 1], [1, 2], 1.0, 0.0, 1.0)
    result = dcd.small_signal_dc(net)
    np.testing.assert_allclose(result.eigenvalues, [-1 / (0.5 * 8e-3)])
    np.testing.assert_allclose(result.participation, [[0.25, 0.75, 0]])


def test_unstable_mode_names_the_bus_that_causes_it():
    net = rlc_net(5)
    net.source_dc["in_service"] = False
    dcd.create_droop_dc(net, 7, r_droop_ohm=0.01)
    net.bus_dc.loc[7, "c_farad"] = 0.1
    for bus, p_mw, c_farad in ((20, 0.012, 2e-4), (21, 0.012, 5e-3)):
        pp.create_bus_dc(net, 0.4, index=bus, c_farad=c_farad)
        pp.create_line_dc_from_parameters(net, 7, bus, 1.0, 0.1, 1.0, l_mh_per_km=1.0)
        dcd.create_zip_load_dc(net, bus, p_mw)
    result = dcd.small_signal_dc(net)
    assert result.modes.stable.tolist() == [False, False, *[True] * 5]
    assert result.critical_buses[0] == result.modes.buses[0][0] == 20
    assert result.participation.loc[0, [3, 21]].max() < 1e-3
    np.testing.assert_allclose(result.participation.sum(axis=1), 1)


def test_unit_about_to_reach_its_limit_is_on_the_edge():
    near, far = (dcd.small_signal_dc(one_bus(max_i_ka=limit)) for limit in (0.01001, 0.012))
    assert (near.stable, near.marginal, far.stable, far.marginal) == (True, True, True, False)
    assert "edge" in near.message


def test_idle_deadband_neither_grows_nor_decays():
    net = one_bus(deadband_pu=0.01)
    net.load_dc["in_service"] = False
    result = dcd.small_signal_dc(net)
    assert (result.stable, result.marginal) == (False, True)


def test_dead_and_held_buses_have_no_modes():
    net = rlc_net(10)
    net.line_dc["in_service"] = False
    result = dcd.small_signal_dc(net)
    assert result.stable and not len(result.eigenvalues)
    assert "bus_dc 3 without supply" in result.message


@settings(max_examples=15)
@given(st.integers(0, 1000))
def test_power_flow_is_an_equilibrium_and_the_jacobian_matches_differences(seed):
    solution = PowerFlow(mixed_net(seed)).solve().require()
    model = Averaged(solution.circuit, 1e-3, 0.1)
    y = model.pack(steady_state(solution))
    assert np.abs(model.derivative(0, y) * model.inertia).max() < 1e-7
    for factor in (1.0, 0.93, 1.07, 0.05):  # on other pieces of the laws, and below the knee
        at, steps = y * factor, 1e-7 * np.eye(model.size)
        numeric = [(model.derivative(0, at + step) - model.derivative(0, at - step)) / 2e-7 for step in steps]
        np.testing.assert_allclose(model.jacobian(0, at).toarray(), np.transpose(numeric), 1e-5, 1e-3)


def test_faults_are_named():
    with pytest.raises(dcd.InvalidNet, match="bus_dc, index 3, column c_farad"):
        dcd.small_signal_dc(rlc_net(10, c_farad=0.0))
    with pytest.raises(dcd.InvalidNet, match="line_dc, index 0, column l_mh_per_km"):
        dcd.small_signal_dc(rlc_net(10, l_mh=-1.0))
    with pytest.raises(dcd.InvalidNet, match="default_c_farad"):
        dcd.small_signal_dc(rlc_net(10), default_c_farad=0)
    with pytest.raises(dcd.NoOperatingPoint):
        dcd.small_signal_dc(rlc_net(500))
    for net in (dcd.networks.dc_microgrid_12(), empty_net()):
        with pytest.raises(dcd.InvalidNet, match="there is none"):
            dcd.small_signal_dc(net)


def test_net_is_left_alone_and_results_can_be_shown(tmp_path):
    net = rlc_net(20)
    before = input_tables(net)
    result = dcd.small_signal_dc(net)
    assert_inputs_equal(net, before)
    assert not len(net.res_bus_dc)
    ax = result.plot()
    assert ax.get_title() == "Unstable" and "1/s" in ax.get_xlabel()
    np.testing.assert_allclose(ax.lines[0].get_xdata(), result.eigenvalues.real)
    result.to_excel(tmp_path / "modes.xlsx")
    modes = pd.read_excel(tmp_path / "modes.xlsx", "modes")
    np.testing.assert_allclose(modes.real_per_s, result.eigenvalues.real)
