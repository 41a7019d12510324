"""The create functions."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_dcdroop as dcd

from support import assert_inputs_equal, input_tables
from support.dc import dc_net


def test_tables_appear_on_first_use_and_pandapower_is_unchanged():
    net = dc_net(1)
    assert "droop_dc" not in net and "droop_dc" not in pp.create_empty_network()
    assert dcd.create_droop_dc(net, 0, r_droop_ohm=0.1, name="a") == 0
    assert dcd.create_droop_dc(net, 0, 1.05, droop_pu_per_mw=2, index=7, in_service=False) == 7
    assert dcd.create_droop_dc(net, 0, r_droop_ohm=0.3) == 8
    assert net.droop_dc.vm_set_pu.tolist() == [1.0, 1.05, 1.0]
    assert net.droop_dc.name.tolist() == ["a", None, None]
    assert net.droop_dc.in_service.tolist() == [True, False, True]
    assert (net.droop_dc.in_service.dtype, net.droop_dc.bus_dc.dtype) == (bool, np.uint32)
    assert net.dcdroop_format_version == 1


@pytest.mark.parametrize(
    ("one", "many", "table", "columns"),
    [
        (
            dcd.create_droop_dc,
            dcd.create_droops_dc,
            "droop_dc",
            {"r_droop_ohm": [1, 2], "max_i_ka": [None, 3]},
        ),
        (dcd.create_sgen_dc, dcd.create_sgens_dc, "sgen_dc", {"p_mw": [1, -2], "name": ["a", "b"]}),
        (dcd.create_zip_load_dc, dcd.create_zip_loads_dc, "load_dc", {"i_ka": [0, 2], "index": [5, 3]}),
        (dcd.create_droop_ac, dcd.create_droops_ac, "droop_ac", {"in_service": [True, False]}),
    ],
)
def test_plural_forms_equal_single_calls(one, many, table, columns):
    nets = dc_net(2), dc_net(2)
    for net in nets:
        pp.create_buses(net, 2, 0.4)
    singly = [one(nets[0], bus, **{name: values[bus] for name, values in columns.items()}) for bus in (0, 1)]
    assert many(nets[1], [0, 1], **columns).tolist() == singly
    pd.testing.assert_frame_equal(nets[0][table], nets[1][table])


def test_zip_load_beside_pandapowers_own_loads():
    net = dc_net(1)
    pp.create_load_dc(net, 0, 0.001)
    dcd.create_zip_load_dc(net, 0, p_mw=0.002, i_ka=0.01, g_siemens=0.025)
    pp.create_load_dc(net, 0, 0.003)
    assert net.load_dc.loc[1, ["p_dc_mw", "const_i_percent", "const_z_percent"]].tolist() == pytest.approx(
        [0.01, 40, 40]
    )
    pp.create_source_dc(net, 0, 0.5)
    dcd.runpp_droop(net)
    assert net.res_load_dc.p_dc_mw.tolist() == pytest.approx([0.001, 0.005, 0.003])


def test_a_new_curve_never_takes_an_id_that_a_unit_names():
    net = dc_net(1)
    dcd.create_droop_dc(net, 0, curve=dcd.create_droop_curve(net, [0.9, 1], i_ka=[1, 0]))
    net.droop_curve = net.droop_curve.iloc[:0]
    assert dcd.create_droop_curve(net, [0.9, 1], p_mw=[1, 0]) == 1


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (
            lambda net: dcd.create_droop_dc(net, 9, r_droop_ohm=1),
            dcd.InvalidNet,
            "index 1, column bus_dc.* 9",
        ),
        (lambda net: dcd.create_droop_dc(net, 0.5, r_droop_ohm=1), dcd.InvalidNet, "no index 0.5"),
        (lambda net: dcd.create_droop_dc(net, 0, supply_bus=0), dcd.InvalidNet, "column supply_bus"),
        (lambda net: dcd.create_droop_dc(net, 0, index=0), dcd.InvalidNet, "index 0: .* in use"),
        (lambda net: dcd.create_droop_dc(net, 0, max_ika=1), TypeError, "did you mean max_i_ka"),
        (lambda net: dcd.create_droop_dc(net, 0, r_droop_ohm="low"), dcd.InvalidNet, "r_droop_ohm: is 'low'"),
        (lambda net: dcd.create_sgens_dc(net, [0, 1], [1, 2, 3]), dcd.InvalidNet, "p_mw: has 3 values for 2"),
        (lambda net: dcd.create_sgen_dc(net, 0, 1, in_service=2), dcd.InvalidNet, "True or False"),
        (lambda net: dcd.create_zip_load_dc(net, 0, -0.4, 1), dcd.InvalidNet, "parts cancel"),
        (lambda net: dcd.create_zip_load_dc(net, 0, g_siemens=-1), dcd.InvalidNet, "g_siemens"),
        (lambda net: dcd.create_zip_load_dc(net, 0, p_dc_mw=1), TypeError, "follows from p_mw"),
        (lambda net: dcd.create_droop_curve(net, [1, 2]), dcd.InvalidNet, "exactly one"),
    ],
)
def test_a_bad_call_changes_nothing(call, error, words):
    net = dc_net(2)
    dcd.create_droop_dc(net, 0, r_droop_ohm=1)
    before = input_tables(net)
    with pytest.raises(error, match=words):
        call(net)
    assert_inputs_equal(net, before)
