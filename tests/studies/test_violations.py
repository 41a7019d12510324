import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import pp_dcdroop as dcd

from support import empty_net
from support.studies import hybrid


def feeder():
    """100 A through 0.2 ohm from 400 V, so 380 V at the load."""
    net = empty_net()
    pp.create_buses_dc(net, 2, 0.4, index=[7, 3])
    pp.create_line_dc_from_parameters(net, 7, 3, 1.0, 0.2, 0.125, index=4)
    pp.create_source_dc(net, 7, index=2)
    dcd.create_zip_load_dc(net, 3, i_ka=0.1)
    return net


def found(net, **options):
    dcd.runpp_droop(net)
    table = dcd.violations(net, **options).set_index(["table", "index", "column"])
    return {key: pytest.approx(tuple(row)) for key, row in table.iterrows()}


def test_no_limit_is_no_violation():
    net = feeder()
    dcd.runpp_droop(net)
    table = dcd.violations(net)
    assert table.empty
    assert table.columns.tolist() == ["table", "index", "column", "value", "limit", "excess"]


def test_each_kind_of_limit():
    net = feeder()
    net.bus_dc["min_vm_pu"], net.bus_dc["max_vm_pu"] = [np.nan, 0.96], [0.99, np.nan]
    net.line_dc["max_loading_percent"] = 75.0
    net.source_dc["max_i_ka"] = 0.09
    assert found(net) == {
        ("bus_dc", 3, "min_vm_pu"): (0.95, 0.96, 0.01),
        ("bus_dc", 7, "max_vm_pu"): (1.0, 0.99, 0.01),
        ("line_dc", 4, "max_loading_percent"): (80, 75, 5),
        ("source_dc", 2, "max_i_ka"): (0.1, 0.09, 0.01),
    }


def test_keywords_override_the_tables_and_a_value_on_its_limit_holds_it():
    net = feeder()
    net.bus_dc["min_vm_pu"] = 0.99
    net.line_dc["df"] = 0.8
    assert found(net, min_vm_pu=0.95) == {}
    assert list(found(net, min_vm_pu=0.9501)) == [("bus_dc", 3, "min_vm_pu")]
    assert found(net, min_vm_pu=0.9501, tolerance=1e-3) == {}


def test_a_unit_held_at_its_limit_breaks_none():
    net = feeder()
    dcd.create_droop_dc(net, 3, r_droop_ohm=0.01, max_i_ka=0.03)
    assert found(net) == {}
    assert net.res_droop_dc.at_limit[0]


def test_a_dark_load_is_listed_unless_it_or_its_bus_is_out_of_service():
    net = feeder()
    net.bus_dc["min_vm_pu"] = 0.9
    net.line_dc["in_service"] = False
    assert found(net) == {("load_dc", 0, "unsupplied_mw"): (0.04, 0, 0.04)}
    assert found(net, unsupplied=False) == {}
    dcd.create_droop_dc(net, 3, r_droop_ohm=0.1, min_i_ka=0.01)
    net.bus_dc.loc[3, "in_service"] = False
    assert found(net) == {}


def test_results_that_are_missing_are_not_taken_for_good():
    net = feeder()
    with pytest.raises(dcd.InvalidNet, match="call runpp_droop first"):
        dcd.violations(net)
    dcd.runpp_droop(net)
    pp.create_line_dc_from_parameters(net, 7, 3, 1.0, 0.2, 0.1, index=9)
    with pytest.raises(dcd.InvalidNet, match="res_line_dc, index 9"):
        dcd.violations(net)
    net.load_dc["p_dc_mw"], net.load_dc["const_i_percent"] = 9.0, 0.0
    with pytest.raises(dcd.NoOperatingPoint):
        dcd.runpp_droop(net)
    with pytest.raises(dcd.InvalidNet, match="converged"):
        dcd.violations(net)


def test_an_ac_net_after_pandapowers_power_flow():
    net = pandapower.networks.create_cigre_network_mv()
    net.line["max_loading_percent"] = 90.0
    pp.runpp(net, numba=False)
    rows = dcd.violations(net, min_vm_pu=0.93).groupby("table")["index"].agg(list).to_dict()
    assert rows == {
        "bus": net.bus.index[net.res_bus.vm_pu < 0.93].tolist(),
        "line": pp.toolbox.overloaded_lines(net, 90).tolist(),
        "trafo": [0],
    }


def test_the_frequency_band_holds_for_each_ac_unit():
    net = hybrid()
    rows = found(net, f_min_hz=49.95, f_max_hz=50.0)
    f_hz = net.res_droop_ac.f_hz[3]
    assert rows == {("droop_ac", unit, "min_f_hz"): (f_hz, 49.95, 49.95 - f_hz) for unit in (1, 3)}
