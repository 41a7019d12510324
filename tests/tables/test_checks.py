"""Every fault is named by table, index and column."""

import numpy as np
import pandapower as pp
import pytest

import pp_dcdroop as dcd

from support import assert_inputs_equal, input_tables
from support.ac import network
from support.dc import dc_net


def sound_dc():
    net = dc_net(4, [(1, 2, 0.1), (2, 3, 0.0)], vn_kv=[0.4, 0.4, 0.4, 0.7], index=[1, 2, 3, 4])
    curve = dcd.create_droop_curve(net, [0.9, 1.0, 1.1], p_mw=[0.01, 0, -0.01])
    dcd.create_droop_dc(net, 1, r_droop_ohm=0.1, min_i_ka=-0.1, max_i_ka=0.1, index=5)
    dcd.create_droop_dc(net, 4, curve=curve, index=6)
    dcd.create_zip_load_dc(net, 2, -0.001)
    dcd.create_sgen_dc(net, 2, -0.001)
    for bus in (2, 3):
        pp.create_source_dc(net, bus)
    return net


def put(net, table, index, column, value):
    net[table][column] = net[table].get(column, np.nan)
    net[table][column] = net[table][column].astype(object)
    net[table].at[index, column] = value


DC_FAULTS = [
    *(("bus_dc", 4, "vn_kv", value) for value in (np.nan, -0.7, 0, "700 V")),
    *(("line_dc", 0, column, -1) for column in ("r_ohm_per_km", "length_km", "g_us_per_km", "max_i_ka")),
    ("line_dc", 0, "r_ohm_per_km", np.inf),
    ("line_dc", 0, "parallel", 0),
    *(("line_dc", 0, "to_bus_dc", value) for value in (0, 1, 4, None, "x")),
    ("load_dc", 0, "p_dc_mw", np.nan),
    ("load_dc", 0, "bus_dc", 99),
    ("sgen_dc", 0, "scaling", None),
    *(("sgen_dc", 0, "in_service", value) for value in (np.nan, "no", 2)),
    *(("droop_dc", 5, "r_droop_ohm", value) for value in (0, -1, np.nan, 1e-15)),
    *(("droop_dc", 5, "vm_set_pu", value) for value in (-1, np.nan)),
    ("droop_dc", 5, "droop_pu_per_mw", 1),
    ("droop_dc", 5, "deadband_pu", -0.01),
    ("droop_dc", 5, "min_i_ka", 0.2),
    ("droop_dc", 5, "min_p_mw", 0.1),
    ("droop_dc", 5, "max_p_mw", -np.inf),
    ("droop_dc", 5, "p_set_mw", 0.01),
    ("droop_dc", 5, "efficiency_percent", 95),
    ("droop_dc", 5, "supply_bus_dc", 1),
    ("droop_dc", 5, "supply_bus", 0),
    ("droop_dc", 6, "curve", 3),
    ("droop_dc", 6, "deadband_pu", 0.01),
    ("droop_curve", 2, "p_mw", 0.001),
    ("droop_curve", 2, "vm_pu", 1.0),
    ("droop_curve", 2, "curve", 1),
]


@pytest.mark.parametrize("fault", DC_FAULTS, ids=str)
def test_dc_fault(fault):
    net = sound_dc()
    put(net, *fault)
    assert [problem[:3] for problem in dcd.check_net(net)] == [fault[:3]]
    with pytest.raises(dcd.InvalidNet, match="{}, index {}, column {}: ".format(*fault)):
        dcd.runpp_droop(net)


@pytest.mark.parametrize(
    "fault",
    [
        ("load", 0, "q_mvar", np.nan),
        ("load", 0, "const_z_p_percent", 101),
        ("line", 1, "length_km", -1),
        ("line", 1, "x_ohm_per_km", np.nan),
        ("trafo", 0, "vk_percent", 0.01),
        ("gen", 0, "bus", 99),
        ("ext_grid", 0, "vm_pu", 0),
        ("switch", 0, "element", 99),
        ("switch", 3, "bus", 0),
    ],
    ids=str,
)
def test_ac_fault(fault):
    net = network("example_simple")
    net[fault[0]].at[fault[1], fault[2]] = fault[3]
    assert [problem[:3] for problem in dcd.check_net(net)] == [fault[:3]]


def test_all_faults_are_listed_and_the_net_is_kept():
    net = sound_dc()
    dcd.runpp_droop(net)
    net.source_dc.loc[1, "vm_pu"] = 1.01
    net.load_dc.loc[0, "p_dc_mw"] = np.nan
    net.line_dc = net.line_dc.drop(columns="parallel")
    net.sgen_dc = net.sgen_dc.loc[[0, 0]]
    before = input_tables(net)
    with pytest.raises(ValueError, match="3 problems") as caught:
        dcd.runpp_droop(net)
    assert {problem.table for problem in caught.value.problems} == {"load_dc", "line_dc", "sgen_dc"}
    assert_inputs_equal(net, before)
    assert not net.converged and net.res_bus_dc.vm_pu.isna().all()


def test_sources_that_disagree_on_joined_buses():
    net = sound_dc()
    net.source_dc.loc[1, "vm_pu"] = 1.01
    assert [problem[:3] for problem in dcd.check_net(net)] == [("source_dc", k, "vm_pu") for k in (0, 1)]
    net.line_dc.loc[1, "in_service"] = False
    assert dcd.check_net(net) == []


def test_infinite_limits_and_missing_optional_columns_are_sound():
    net = sound_dc()
    net.droop_dc = net.droop_dc[["bus_dc", "vm_set_pu", "r_droop_ohm", "curve", "in_service"]]
    net.droop_dc = net.droop_dc.assign(min_p_mw=-np.inf, max_p_mw=np.inf)
    dcd.runpp_droop(net)
    assert net.res_droop_dc.loading_percent.isna().all() and net.res_droop_dc.vm_pu.tolist() == [1, 1]


def test_ac_elements_that_are_not_modelled_or_that_clash():
    net = network("example_simple")
    svc = pp.create_svc(net, 3, 1, -10, 1.0, 140)
    assert [problem[:2] for problem in dcd.check_net(net)] == [("svc", svc)]
    net.svc["in_service"] = False
    pp.create_gen(net, 0, 1.0, vm_pu=0.9)
    pp.create_impedance(net, 4, 5, 0, 0, 1, rtf_pu=0.1, xtf_pu=0.1, index=9)
    assert {problem[:2] for problem in dcd.check_net(net)} == {("ext_grid", 0), ("gen", 1), ("impedance", 9)}


def test_a_gain_is_refused_only_where_rounding_would_show():
    net = dcd.networks.ac_island_3()
    net.load["scaling"], net.droop_ac["droop_hz_per_mw"] = 0.5, 1e-6
    dcd.runpp_droop(net)
    assert net.res_droop_ac.p_mw.sum() == pytest.approx(0.0015 + net.res_line.pl_mw.sum(), abs=3e-8)
    net.droop_ac.loc[1, "droop_hz_per_mw"] = 1e-9
    assert [problem[:3] for problem in dcd.check_net(net)] == [("droop_ac", 1, "droop_hz_per_mw")]


def test_a_unit_without_gains_says_how_to_get_them():
    net = dcd.networks.ac_island_3()
    dcd.create_droop_ac(net, 4)
    with pytest.raises(dcd.InvalidNet, match=r"index 3, column droop_hz_per_mw.*apply_droop_scheme"):
        dcd.runpp_droop(net)
    net.droop_ac.loc[3, "in_service"] = False
    net.load["scaling"] = 0.5
    dcd.runpp_droop(net)
    assert net.res_droop_ac.p_mw[3] == 0
