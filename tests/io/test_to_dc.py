import copy
import pickle
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_dcdroop as dcd

from support import assert_inputs_equal, empty_net, input_tables

pytestmark = pytest.mark.filterwarnings("ignore::pp_dcdroop.ConversionWarning")


def trafo(net, hv, lv, **columns):
    return pp.create_transformer_from_parameters(net, hv, lv, 0.25, 20, 0.4, 1, 4, 0, 0, **columns)


def line(net, a, b, **columns):
    return pp.create_line_from_parameters(net, a, b, 0.5, 0.5, 0.1, 0, 0.2, **columns)


@pytest.fixture(scope="module")
def saved_feeder():
    net = empty_net(sn_mva=5)
    pp.create_bus(net, 20, index=3)
    for index in (10, 30, 20):
        pp.create_bus(net, 0.4, f"bus {index}", index, (index, 1), min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 3, 1.03)
    trafo(net, 3, 10, name="station", index=2)
    line(net, 10, 20, index=7, name="main", geodata=[(10, 1), (20, 1)])
    line(net, 20, 30, index=4, parallel=2, df=0.8)
    pp.create_load(net, 20, 0.0152, 0.003, name="house", index=5, scaling=0.5)
    return pickle.dumps(net)


@pytest.fixture
def ac(saved_feeder, quick_nets):
    """20 kV bus 3, a transformer, and 0.4 kV buses 10, 20, 30 in a row, with 7.6 kW at 20."""
    return pickle.loads(saved_feeder)


def origins(dc, table):
    return dict(zip(dc[table].index, zip(dc[table].ac_table, dc[table].ac_index, strict=True), strict=True))


def noted(dc, words):
    rows = dc.left_out[dc.left_out.reason.str.contains(words)]
    return {
        (t, c if pd.isna(e) else e) for t, e, c in zip(rows.table, rows.element, rows.column, strict=True)
    }


def test_a_feeder_in_closed_form(ac):
    before = input_tables(ac)
    with pytest.warns(dcd.ConversionWarning, match="1 bus, 1 ext_grid") as caught:
        dc = dcd.to_dc(ac, 0.39)
    assert [warning.filename for warning in caught] == [__file__]
    dcd.runpp_droop(dc)
    # 390 V, 0.5 ohm out and back, 7.6 kW: 380 V and 20 A.
    assert dc.res_bus_dc.vm_pu[20] * 390 == pytest.approx(380)
    assert dc.res_line_dc.loading_percent[7] == pytest.approx(10)
    columns = ["name", "geo", "min_vm_pu", "max_vm_pu"]
    pd.testing.assert_frame_equal(dc.bus_dc[columns], ac.bus.loc[[10, 30, 20], columns])
    columns = ["name", "geo", "df", "parallel", "length_km"]
    pd.testing.assert_frame_equal(dc.line_dc[columns], ac.line[columns], check_dtype=False)
    assert dc.load_dc.name.to_dict() == {5: "house"}
    assert dc.source_dc.loc[2, ["name", "bus_dc", "vm_pu"]].tolist() == ["station", 10, 1.0]
    assert dc.source_dc.max_i_ka[2] == pytest.approx(0.25 / 0.39)
    assert noted(dc, "not part") == {("bus", 3), ("ext_grid", 0)}
    assert noted(dc, "no meaning") == {("line", "x_ohm_per_km"), ("load", "q_mvar")}
    assert dc.bus.empty
    assert_inputs_equal(ac, before)
    assert dcd.to_dc(ac, 0.39, conductors=1, vm_pu=1.02).line_dc.r_ohm_per_km[7] == 0.5


def test_switches(ac):
    far = pp.create_buses(ac, 2, 0.4)
    pp.create_switch(ac, 30, far[0], "b", index=0)
    pp.create_switch(ac, 30, far[1], "b", closed=False, index=4)
    pp.create_switch(ac, 30, line(ac, 10, 30), "l", closed=False)
    pp.create_switch(ac, 10, 7, "l")
    pp.create_switch(ac, 3, trafo(ac, 3, 30), "t", closed=False)
    dc = dcd.to_dc(ac, 0.39)
    dcd.runpp_droop(dc)
    assert origins(dc, "line_dc")[13] == ("switch", 4)
    assert dc.line_dc.in_service.to_dict() == {7: True, 4: True, 8: False, 9: True, 13: False}
    assert dc.source_dc.in_service.to_dict() == {2: True, 3: False}
    np.testing.assert_allclose(dc.res_bus_dc.vm_pu[far] * 390, [380, np.nan])
    states = dcd.profiles_to_dc({("line", "in_service"): pd.DataFrame({7: [False, True], 8: True})}, dc)
    assert states["line_dc", "in_service"].to_dict("list") == {7: [False, True], 8: [False, False]}
    ac.line.loc[8, "in_service"] = False  # Its switch stays open if a profile puts it in service.
    states = dcd.profiles_to_dc({("line", "in_service"): pd.DataFrame({8: [True]})}, dcd.to_dc(ac, 0.39))
    assert not states["line_dc", "in_service"][8].any()


@pytest.mark.parametrize("table", ["ext_grid", "trafo", "bus"])
def test_a_dead_supply_stays_dead(ac, table):
    ac[table].loc[ac[table].index[0], "in_service"] = False
    assert dcd.to_dc(ac, 0.4).source_dc.in_service.tolist() == [False]


def test_every_element_draws_what_pandapower_says(ac):
    ac.line.r_ohm_per_km, ac.line.x_ohm_per_km, ac.line.length_km = 1e-3, 1e-3, 1e-2
    pp.create_ext_grid(ac, 10, 0.98)
    ac.trafo.in_service = False
    pp.create_load(ac, 10, 0.01, const_z_p_percent=30, const_i_p_percent=20)
    pp.create_storage(ac, 30, -0.004, 1, index=5, scaling=2)
    pp.create_motor(ac, 30, 0.003, 0.9, efficiency_percent=80, loading_percent=50)
    pp.create_ward(ac, 30, 0.001, 0, 0.002, 0)
    pp.create_asymmetric_load(ac, 30, 0.001, 0.002, 0.004)
    pp.create_sgen(ac, 30, 0.006, index=8, name="roof")
    pp.create_sgen(ac, 30, 0.5, in_service=False)
    pp.create_asymmetric_sgen(ac, 30, 0.001)
    dc = dcd.to_dc(ac, 0.75)
    pp.runpp(ac, numba=False)
    dcd.runpp_droop(dc)
    for table, column in (("load_dc", "p_dc_mw"), ("sgen_dc", "p_mw")):
        for index, (origin, old) in origins(dc, table).items():
            assert dc[f"res_{table}"][column][index] == pytest.approx(ac[f"res_{origin}"].p_mw[old], rel=1e-5)
    assert (len(dc.load_dc), len(dc.sgen_dc), dc.sgen_dc.name[8]) == (6, 3, "roof")


def test_generators_and_what_has_no_counterpart(ac):
    pp.create_gen(ac, 20, 0.002, index=3)
    pp.create_gen(ac, 30, 0, vm_pu=1.01, slack=True, max_p_mw=0.2)
    pp.create_shunt(ac, 20, 0.01)
    dcd.create_droop_ac(ac, 20)
    pp.create_load(ac, 3, 1.0, index=0)
    pp.create_storage(ac, 20, 0.001, 1, index=0)
    dc = dcd.to_dc(ac, 0.4)
    assert origins(dc, "sgen_dc") == {3: ("gen", 3)}
    assert origins(dc, "load_dc") == {5: ("load", 5), 6: ("storage", 0)}
    assert dc.source_dc.loc[4, ["vm_pu", "max_i_ka"]].tolist() == [1.01, 0.5]
    assert noted(dc, "not converted") == {("shunt", 0), ("droop_ac", 0)}
    assert ("load", 0) in noted(dc, "not part")


def test_a_higher_level_takes_the_loads_below_it(ac):
    ac.ext_grid.bus = pp.create_bus(ac, 20, index=1)
    line(ac, 1, 3)
    pp.create_load(ac, 30, 0.1)
    pp.create_switch(ac, 30, 4, "l", closed=False)
    assert dcd.to_dc(ac, 0.4).bus_dc.index.tolist() == [10, 30, 20]
    dc = dcd.to_dc(ac, 30, ac_vn_kv=20)
    dcd.runpp_droop(dc)
    assert dc.source_dc[["bus_dc", "vm_pu"]].to_numpy().tolist() == [[1, 1.03]]
    assert dc.res_load_dc.p_dc_mw.to_dict() == {5: 0.0076, 6: 0}
    assert noted(dc, "moved") == {("load", 5), ("load", 6)}


def test_three_windings_and_an_impedance(ac):
    a, b, c = pp.create_buses(ac, 3, 0.4)
    pp.create_transformer3w_from_parameters(ac, 3, a, b, 20, 0.4, 0.4, 0.6, 0.4, 0.2, 4, 4, 4, 1, 1, 1, 0, 0)
    pp.create_impedance(ac, b, c, 0.1, 0.1, 0.16)
    dc = dcd.to_dc(ac, 0.4)
    assert dc.source_dc.set_index("bus_dc").max_i_ka.to_dict() == {10: 0.625, a: 1, b: 0.5}
    assert (dc.line_dc.r_ohm_per_km * dc.line_dc.length_km).iloc[-1] == pytest.approx(0.2)
    assert dcd.check_net(dc) == []


def test_a_lost_supply_is_reported(ac):
    up, other = pp.create_bus(ac, 20), pp.create_bus(ac, 0.4)
    trafo(ac, up, 30)
    trafo(ac, up, other)
    assert noted(dcd.to_dc(ac, 0.4), "unsupplied") == {("bus", other)}


def test_bad_input(ac):
    for keywords in ({"vn_kv": 0}, {"conductors": -1}, {"vm_pu": np.nan}, {"ac_vn_kv": 110}):
        with pytest.raises(dcd.InvalidNet, match=next(iter(keywords))):
            dcd.to_dc(ac, **{"vn_kv": 0.4, **keywords})
    with pytest.raises(dcd.InvalidNet, match="no AC bus"):
        dcd.to_dc(empty_net(), 0.4)
    ac.load.bus = 99
    with pytest.raises(dcd.InvalidNet, match="load, index 5, column bus"):
        dcd.to_dc(ac, 0.4)


def test_profiles_follow_their_elements_through_edits_and_saving(ac):
    pp.create_load(ac, 3, 1.0, index=0)
    pp.create_storage(ac, 30, 0, 1, index=5)
    dc = dcd.to_dc(ac, 0.4)
    pp.create_load_dc(dc, 20, 0.001)
    pp.create_line_dc_from_parameters(dc, 10, pp.create_bus_dc(dc, 0.4), 1, 1, 1)
    dc = pp.from_json_string(pp.to_json(dc))
    one = pd.DataFrame({5: [0.001], 0: [2.0]})
    profiles = {("load", "p_mw"): one, ("load", "q_mvar"): one, ("storage", "p_mw"): -one[[5]]}
    with pytest.warns(dcd.ConversionWarning, match=r"1 of load\.p_mw"):
        (frame,) = dcd.profiles_to_dc(profiles, dc).values()
    assert frame.iloc[0].to_dict() == {5: 0.001, 11: -0.001}
    for wrong, net, words in (
        ({("load", "p_mw"): one.add_prefix("x")}, dc, "index x5"),
        ({("trafo", "tap_pos"): one}, dc, "no counterpart"),
        ({**profiles, ("sgen", "p_mw"): one.set_axis([7])}, dc, "its rows"),
        (profiles, ac, "not made by to_dc"),
        (dc, profiles, "profiles first"),
    ):
        with pytest.raises(dcd.InvalidNet, match=words):
            dcd.profiles_to_dc(wrong, net)


def assert_matches_resistive_ac(ac, dc):
    """Without reactance, three phases at U follow the equations of one DC loop at U."""
    twin = copy.deepcopy(ac)
    twin.line.r_ohm_per_km *= 2
    twin.line[["x_ohm_per_km", "c_nf_per_km"]] = 1e-9, 0.0
    twin.bus.loc[dc.bus_dc.index, "vn_kv"] = dc.bus_dc.vn_kv
    for table in ("load", "sgen", "storage"):
        twin[table]["q_mvar"] = 0.0
    twin.trafo.in_service = False
    for bus in twin.trafo.lv_bus:
        pp.create_ext_grid(twin, bus)
    pp.runpp(twin, numba=False, init="flat", calculate_voltage_angles=False)
    dcd.runpp_droop(dc)
    assert len(dc.bus_dc) == (ac.bus.vn_kv < 1).sum()
    np.testing.assert_allclose(dc.res_bus_dc.vm_pu, twin.res_bus.vm_pu[dc.bus_dc.index], atol=1e-7)


@pytest.mark.parametrize(
    "build",
    [pn.create_cigre_network_lv, pn.create_kerber_landnetz_kabel_1],
)
def test_pandapowers_lv_nets(build):
    ac = build()
    assert_matches_resistive_ac(ac, dcd.to_dc(ac, 0.75))


def test_a_simbench_year():
    simbench = pytest.importorskip("simbench")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ac = simbench.get_simbench_net("1-LV-rural1--2-sw")
        profiles = simbench.get_absolute_values(ac, profiles_instead_of_study_cases=True)
    dc = dcd.to_dc(ac, 0.75)
    assert_matches_resistive_ac(ac, dc)
    year = dcd.run_batch(dc, dcd.profiles_to_dc(profiles, dc))
    assert year.converged.sum() == 35_136
    power = {table: profiles[table, "p_mw"].sum(axis=1) for table in ("load", "storage", "sgen")}
    delivered = year["res_source_dc", "p_dc_mw"].sum(axis=1) - year["res_line_dc", "pl_mw"].sum(axis=1)
    np.testing.assert_allclose(delivered, power["load"] + power["storage"] - power["sgen"], atol=1e-6)
