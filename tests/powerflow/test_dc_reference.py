"""The DC power flow against closed forms, published feeders and pandapower."""

import numpy as np
import pandapower as pp
import pytest

import pp_dcdroop as dcd

from support.ac import runpp
from support.dc import case_a, dc_net


def volts(net):
    dcd.runpp_droop(net)
    return (net.res_bus_dc.vm_pu * net.bus_dc.vn_kv * 1e3).tolist()


@pytest.mark.parametrize("sn_mva", [0.001, 1, 100])
def test_unit_behind_a_line(sn_mva):
    net = case_a(sn_mva=sn_mva)
    assert volts(net) == pytest.approx([390, 380], abs=1e-9)
    assert net.converged
    assert net.res_droop_dc.loc[0, ["p_mw", "i_ka", "vm_pu"]].tolist() == pytest.approx([0.0078, 0.02, 0.975])
    assert net.res_bus_dc.p_mw.tolist() == pytest.approx([-0.0078, 0.0076])
    assert net.res_line_dc.loc[0].to_dict() == pytest.approx(
        {"p_from_mw": 0.0078, "p_to_mw": -0.0076, "pl_mw": 0.0002, "i_from_ka": 0.02, "i_to_ka": -0.02}
        | {"i_ka": 0.02, "vm_from_pu": 0.975, "vm_to_pu": 0.95, "loading_percent": 2.0}
    )


@pytest.mark.parametrize("part", [{"p_mw": 0.0038}, {"g_siemens": 1 / 38}, {"i_ka": 0.01}])
def test_half_of_the_load_in_another_form(part):
    net = case_a(0.0038)
    dcd.create_zip_load_dc(net, 1, **part)
    assert volts(net) == pytest.approx([390, 380], abs=1e-9)
    assert net.res_load_dc.p_dc_mw.tolist() == pytest.approx([0.0038, 0.0038])


@pytest.mark.parametrize("kv", [0.048, 0.4, 20, 500])
@pytest.mark.parametrize("share", [1e-9, 0.5, 0.999, 0.999999])
def test_high_root_up_to_the_largest_load_at_any_voltage(kv, share):
    net = case_a(share * kv**2 / 4, vn_kv=kv)
    dcd.runpp_droop(net, tolerance_mva=1.0)
    assert net.res_bus_dc.vm_pu[1] == pytest.approx((1 + np.sqrt(1 - share)) / 2, abs=1e-9)


def two_units(load_kw, second_kw=np.nan):
    net = dc_net(1)
    dcd.create_droops_dc(net, [0, 0], droop_pu_per_mw=2.5, max_p_mw=[0.004, second_kw / 1e3])
    dcd.create_zip_load_dc(net, 0, load_kw / 1e3)
    return net


@pytest.mark.parametrize(
    ("load_kw", "second_kw", "v", "p_kw", "at_limit"),
    [
        (6, np.nan, 397, [3, 3], [False, False]),
        (8, np.nan, 396, [4, 4], [True, False]),
        (12, np.nan, 392, [4, 8], [True, False]),
        (8, 4, 396, [4, 4], [True, True]),
    ],
)
def test_power_limits(load_kw, second_kw, v, p_kw, at_limit):
    net = two_units(load_kw, second_kw)
    assert volts(net) == pytest.approx([v], abs=1e-9)
    assert (1e3 * net.res_droop_dc.p_mw).tolist() == pytest.approx(p_kw)
    assert net.res_droop_dc.at_limit.tolist() == at_limit
    assert net.res_droop_dc.loading_percent[0] == pytest.approx(25 * p_kw[0])


@pytest.mark.parametrize(("load_kw", "v"), [(3, 397), (5, 395), (7.5, 385), (0, 400)])
def test_curve(load_kw, v):
    net = dc_net(1)
    curve = dcd.create_droop_curve(net, np.array([400, 375, 395]) / 400, p_mw=[0, 0.010, 0.005])
    dcd.create_droop_dc(net, 0, vm_set_pu=1.2, curve=curve)
    dcd.create_zip_load_dc(net, 0, load_kw / 1e3)
    assert volts(net) == pytest.approx([v], abs=1e-9)


@pytest.mark.parametrize(("ampere", "v"), [(20, 382), (-20, 418), (1e-6, 392 - 5e-7), (0, 400)])
def test_deadband(ampere, v):
    net = dc_net(2, [(0, 1, 0.3)])
    dcd.create_droop_dc(net, 0, r_droop_ohm=0.5, deadband_pu=0.02)
    dcd.create_zip_load_dc(net, 1, i_ka=ampere / 1e3)
    assert volts(net) == pytest.approx([v, v - 0.3 * ampere], abs=1e-9)


def test_a_tiny_load_crosses_the_deadband_of_a_very_stiff_unit():
    net = dc_net(1)
    dcd.create_droop_dc(net, 0, r_droop_ohm=1e-6, deadband_pu=0.02)
    dcd.create_zip_load_dc(net, 0, p_mw=1e-6)
    assert volts(net) == pytest.approx([392], abs=1e-6)


@pytest.mark.parametrize(
    ("columns", "vm_pu"),
    [
        ({"vm_set_pu": [1.0, 1.02], "deadband_pu": 0.05}, 1.01),
        ({"vm_set_pu": [1.0, 1.02], "deadband_pu": [0.05, 0.005]}, 1.015),
        ({"vm_set_pu": [1.0, 1.02], "min_i_ka": 0}, 1.02),
        ({"vm_set_pu": [1.03, 0.98], "max_p_mw": 0}, 0.98),
    ],
)
def test_an_idle_grid_rests_nearest_its_set_points(columns, vm_pu):
    net = dc_net(2, [(0, 1, 0.3)])
    dcd.create_droops_dc(net, [0, 1], r_droop_ohm=0.5, **columns)
    dcd.create_sgen_dc(net, 0, 0.001)  # units that only consume need something that can deliver
    dcd.create_zip_load_dc(net, 0, 0.001)
    assert volts(net) == pytest.approx([400 * vm_pu] * 2, abs=1e-8)


def test_a_current_limit_leaves_a_sagged_operating_point():
    net = dc_net(1)
    dcd.create_droop_dc(net, 0, r_droop_ohm=0.1, max_i_ka=0.05)
    dcd.create_zip_load_dc(net, 0, p_mw=0.002, g_siemens=0.2)
    # 0.2 v**2 - 50 v + 2000 = 0 has the roots 200 and 50.
    assert volts(net) == pytest.approx([200], abs=1e-8)
    assert net.res_droop_dc.at_limit[0]


def test_the_higher_of_two_stable_states():
    """19.7 A at 400 V is 7,880 W: 7.8 kW is carried just above the deadband, and again below it."""
    net = dc_net(1)
    dcd.create_droop_dc(net, 0, 0.98, r_droop_ohm=0.5, i_set_ka=0.0197, deadband_pu=0.02)
    dcd.create_zip_load_dc(net, 0, p_mw=0.0078)
    assert volts(net) == pytest.approx([max(np.roots([2, -819.7, 7800]))], abs=1e-8)


def test_parallel_scaling_leakage_and_generator():
    net = dc_net(2, [(7, 3, 0.5)], index=[7, 3])
    net.line_dc = net.line_dc.assign(length_km=4.0, parallel=2, g_us_per_km=2500.0, df=0.5)
    pp.create_source_dc(net, 7, 1.0)
    dcd.create_zip_load_dc(net, 3, p_mw=0.004418, scaling=2)
    dcd.create_sgen_dc(net, 3, 0.00536, scaling=0.5, index=40)
    # 1 ohm, and 0.01 S at each end: at 380 V, 20 A arrive, 3.8 A leak, and 16.2 A are 6,156 W.
    assert volts(net) == pytest.approx([400, 380], abs=1e-9)
    assert net.res_source_dc.loc[0].tolist() == pytest.approx([0.0096, 0.024])
    assert net.res_sgen_dc.loc[40].tolist() == pytest.approx([0.00268, 0.00268 / 0.38])
    line = net.res_line_dc.loc[0]
    assert [line.i_to_ka, line.pl_mw, line.loading_percent] == pytest.approx([-0.0162, 0.003444, 2.4])


@pytest.mark.parametrize("ohm", [0, 1e-9])
def test_lines_of_no_resistance_join_their_buses_and_carry_current(ohm):
    net = dc_net(4, [(0, 2, ohm), (2, 3, 0.5), (1, 3, ohm), (3, 1, ohm)])
    dcd.create_droop_dc(net, 0, r_droop_ohm=0.5)
    dcd.create_zip_load_dc(net, 1, 0.0076)
    assert volts(net) == pytest.approx([390, 380, 390, 380], abs=1e-7)
    assert net.res_line_dc.i_from_ka.tolist() == pytest.approx([0.02, 0.02, -0.01, 0.01], rel=1e-5)


def test_sources_on_one_bus_share_all_that_it_draws():
    net = dc_net(2, [(1, 0, 1.0)])
    for in_service in (True, False, True):
        pp.create_source_dc(net, 1, 1.0 if in_service else 1.1, in_service=in_service)
    dcd.create_zip_loads_dc(net, [0, 1], [0.0076, 0.004])
    dcd.create_droop_dc(net, 1, 1.005, r_droop_ohm=1)
    assert volts(net) == pytest.approx([380, 400])
    assert net.res_source_dc.i_ka.tolist() == pytest.approx([0.014, 0, 0.014])
    assert net.res_bus_dc.p_mw.tolist() == pytest.approx([0.0076, -0.008])


def test_islands_levels_and_what_is_out_of_service():
    lines = [(0, 1, 0.5), (2, 3, 0.5), (1, 4, 0.5), (1, 5, 0.5)]
    net = dc_net(6, lines, vn_kv=[0.4, 0.4, 400, 400, 0.4, 0.4])
    net.line_dc.loc[2, "in_service"] = net.bus_dc.loc[5, "in_service"] = False
    dcd.create_droops_dc(net, [0, 2, 4, 5], r_droop_ohm=0.5, in_service=[True, True, False, True])
    dcd.create_zip_loads_dc(net, [1, 3, 4, 5, 1], [0.0076, 7600, 1, 1, 1], in_service=[True] * 4 + [False])
    dcd.create_sgen_dc(net, 4, 1.0)
    assert volts(net) == pytest.approx([390, 380, 390e3, 380e3, np.nan, np.nan], nan_ok=True, rel=1e-11)
    assert net.res_load_dc.p_dc_mw.tolist() == pytest.approx([0.0076, 7600, 0, 0, 0])
    assert net.res_sgen_dc.loc[0].tolist() == [0, 0]
    assert net.res_droop_dc.p_mw[2:].tolist() == net.res_line_dc.i_ka[2:].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("feeder", "loss_kw", "bus", "vm_pu"),
    [
        (dcd.networks.dc_feeder_21, 27.603411, 17, 0.921143),
        (dcd.networks.dc_feeder_69, 153.853357, 69, 0.927438),
    ],
)
def test_published_feeders(feeder, loss_kw, bus, vm_pu):
    """Molina-Martin et al. (2021) give 27.60 and 153.85 kW; the further digits are a separate solver's."""
    net = feeder()
    dcd.runpp_droop(net)
    assert 1e3 * net.res_line_dc.pl_mw.sum() == pytest.approx(loss_kw, abs=1e-6)
    assert net.res_bus_dc.vm_pu.idxmin() == bus
    assert net.res_bus_dc.vm_pu[bus] == pytest.approx(vm_pu, abs=1e-6)


def test_published_microgrid_currents():
    """Chapaloglou et al. (2023), the six-unit design."""
    net = dcd.networks.dc_microgrid_12()
    for bus in (1, 4, 6, 10, 12, 8):
        pp.create_source_dc(net, bus, (391.40 if bus == 8 else 392.88) / 380)
    dcd.runpp_droop(net)
    published = [344.06, 362.73, 269.84, 307.61, 282.15, 526.38]
    assert (1e3 * net.res_source_dc.i_ka).tolist() == pytest.approx(published, abs=0.011)


def test_two_sources_at_their_optimum():
    """The case of Olives-Camps et al. (2022), with the optimum of a separate solver."""
    net = dcd.networks.dc_two_source()
    net.source_dc["vm_pu"] = np.array([378.0115, 382.0113]) / 380
    dcd.runpp_droop(net)
    assert (1e3 * net.res_source_dc.i_ka).tolist() == pytest.approx([34.0614, 32.5809], abs=1e-3)


def test_equal_to_runpp_beside_an_ac_grid():
    net = dcd.networks.dc_feeder_21()
    pp.create_line_dc_from_parameters(net, 17, 9, 2.0, 0.1, 0.1, parallel=2)
    a, b = pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, a)
    pp.create_line_from_parameters(net, a, b, 1.0, 0.3, 0.3, 10.0, 0.2)
    pp.create_load(net, b, 1.0)
    reference = runpp(net)
    dcd.runpp_droop(net)
    for table in ("res_line_dc", "res_load_dc", "res_bus", "res_line"):
        np.testing.assert_allclose(net[table], reference[table], atol=1e-7)
    np.testing.assert_allclose(net.res_bus_dc.vm_pu, reference.res_bus_dc.vm_pu, atol=1e-9)
