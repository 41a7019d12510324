"""A unit behind its coupling is a unit on a bus of its own, at the end of a line."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd
from pp_dcdroop.powerflow import PowerFlow

from support import ac, empty_net
from support.design import LEVELS, example, feeder, pandapower_dispatch
from support.inverters import random_island


def spelled_out(net):
    """The net with a bus and a line in place of each coupling, and those lines by unit."""
    net, lines = copy.deepcopy(net), {}
    for unit, row in net.droop_ac.fillna({"r_ohm": 0, "x_ohm": 0}).iterrows():
        if row.r_ohm or row.x_ohm:
            inner = pp.create_bus(net, net.bus.vn_kv[row.bus], min_vm_pu=0.5, max_vm_pu=1.5)
            lines[unit] = pp.create_line_from_parameters(net, row.bus, inner, 1, row.r_ohm, row.x_ohm, 0, 1e3)
            net.droop_ac.loc[unit, "bus"] = inner
    net.droop_ac = net.droop_ac.drop(columns=["r_ohm", "x_ohm"])
    return net, pd.Series(lines)


def test_one_unit_and_a_resistor_have_the_closed_form():
    net = empty_net(0.3)
    pp.create_bus(net, 0.4, index=5)
    pp.create_load(net, 5, 0.4**2 / 4, const_z_p_percent=100)
    dcd.create_droop_ac(net, 5, droop_hz_per_mw=10, droop_pu_per_mvar=2, r_ohm=0.2, x_ohm=0.6)
    dcd.runpp_droop(net)
    # e = 1 - 2 Q with Q = e^2 kV^2 x / |z|^2, and z = 4.2 + 0.6j.
    a = 2 * 0.16 * 0.6 / 18
    e = (np.sqrt(1 + 4 * a) - 1) / (2 * a)
    square = e**2 * 0.16 / 18
    found = net.res_droop_ac.loc[0, ["vm_pu", "p_mw", "q_mvar", "pl_mw", "f_hz"]].astype(float)
    np.testing.assert_allclose(found, [e, 4.2 * square, 0.6 * square, 0.2 * square, 50 - 42 * square], 1e-7)
    assert net.res_bus.vm_pu[5] == pytest.approx(e * 4 / np.sqrt(18))
    np.testing.assert_allclose(net.res_bus[["p_mw", "q_mvar"]], 0, atol=1e-8)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.booleans())
def test_it_is_a_line_to_a_bus_of_its_own(seed, frequency_dependent):
    net = random_island(seed, pv=True)
    net.user_pf_options["frequency_dependent"] = frequency_dependent
    net.droop_ac.loc[1, ["r_ohm", "x_ohm", "max_p_mw"]] = (
        [np.nan, np.nan, 0.003] if seed % 2 else [0.3, np.nan, 0.002]
    )
    dcd.create_droop_ac(net, net.bus.index[1], r_ohm=0.1, x_ohm=1.0, in_service=False)
    other, lines = spelled_out(net)
    for each in (net, other):
        dcd.runpp_droop(each)
    columns = ["p_mw", "q_mvar", "vm_pu", "f_hz", "p_at_limit"]
    pd.testing.assert_frame_equal(net.res_droop_ac[columns], other.res_droop_ac[columns], atol=1e-9)
    loss = pd.Series(other.res_line.pl_mw[lines].values, lines.index).reindex(
        net.droop_ac.index, fill_value=0
    )
    np.testing.assert_allclose(net.res_droop_ac.pl_mw, loss, atol=1e-10)
    for line in lines:
        flow = other.res_line.loc[line, ["p_from_mw", "q_from_mvar"]].values
        other.res_bus.loc[other.line.from_bus[line], ["p_mw", "q_mvar"]] += flow
    pd.testing.assert_frame_equal(net.res_bus, other.res_bus.loc[net.bus.index], atol=1e-8)
    ac.assert_same_results(net, other, ["line", "trafo", "load", "ext_grid"])


def test_a_coupling_makes_format_2_and_nets_without_keep_their_columns(tmp_path):
    net = example("ac_island_33")
    dcd.runpp_droop(net)
    assert net.dcdroop_format_version == 1 and "pl_mw" not in net.res_droop_ac
    before = net.res_bus.vm_pu.copy()
    net.droop_ac["x_ohm"] = 12.0
    dcd.runpp_droop(net)
    assert net.dcdroop_format_version == 2 and (net.res_bus.vm_pu < before - 0.01).all()
    pp.to_json(net, tmp_path / "net.json")
    again = pp.from_json(tmp_path / "net.json")
    dcd.runpp_droop(again)
    np.testing.assert_allclose(again.res_bus.vm_pu, net.res_bus.vm_pu)


def test_the_loss_has_its_derivative_and_is_in_the_energy_account():
    net = random_island(1)
    flow, key = PowerFlow(net), ("droop_ac", "p_set_mw")
    slope = flow.solve().derivative({key: np.eye(3)})["res_droop_ac", "pl_mw"][:, 0]
    up, down = (flow.solve({key: step * np.eye(3)})["res_droop_ac", "pl_mw"] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-5)

    run = dcd.run_profiles(net, dcd.scale_loads(net, [1.0, 0.5]), hours=2.0)
    given, taken = run.energy.sum()
    assert run.summary.converter_loss_mwh > 1e-3 * given
    assert given - taken == pytest.approx(run.summary.converter_loss_mwh + run.summary.line_loss_mwh)


def test_dispatch_pays_for_the_coupling_as_pandapowers_opf_does():
    net = feeder(r_ohm=[2.0, 1.0], x_ohm=[8.0, 10.0])
    result = dcd.dispatch_ac(net)
    assert result.status == "optimal" and result.objective > 1.005 * dcd.dispatch_ac(feeder()).objective
    assert result.objective == pytest.approx(pandapower_dispatch(spelled_out(net)[0]), rel=1e-5)
    assert net.res_droop_ac.vm_pu.max() > 1.06 and net.res_bus.vm_pu.max() <= 1.05 + 1e-6


def test_the_design_model_and_the_search_agree_behind_couplings():
    net = feeder(r_ohm=1.0, x_ohm=4.0)
    call = {"min_f_hz": 49, "max_f_hz": 51, "setpoints": "fixed", "n_gains": 3, "write": False}
    listed, model = (
        dcd.design_droop_ac(net, dcd.scale_loads(net, LEVELS), **call, method=x) for x in ("search", "micp")
    )
    assert listed.status == model.status == "optimal"
    assert model.objective == pytest.approx(listed.objective, rel=2e-4)


def test_faults_and_slips_of_units_are_named():
    net = feeder(droop_hz_per_mw=1.0, droop_pu_per_mvar=0.1, x_ohm=[5.0, -1.0])
    with pytest.raises(dcd.InvalidNet, match="droop_ac, index 3, column x_ohm"):
        dcd.runpp_droop(net)
    net.droop_ac["x_ohm"] = 5.0
    with pytest.raises(dcd.InvalidNet, match="x_ohm: scenarios cannot vary"):
        dcd.run_batch(net, {("droop_ac", "x_ohm"): pd.DataFrame({7: [1.0, 2.0]})})
    for column, value in (("x_ohm", 80.0), ("tau_s", 31.4)):
        with pytest.warns(dcd.InputWarning, match=f"index 7, column {column}"):
            dcd.check_net(feeder(**{column: value}))
