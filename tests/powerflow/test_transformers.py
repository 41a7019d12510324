"""Tap changers and tap tables. `runpp` is a reference only for another way to write the same transformer."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import Characteristic

import pp_dcdroop as dcd

from support import empty_net, no_warning, places
from support.ac import assert_same_results, runpp

VK = {"vk_percent": 6.0, "vkr_percent": 1.4}
VK_3W = {f"{part}_{side}_percent": x for part, x in (("vk", 10), ("vkr", 0.3)) for side in ("hv", "mv", "lv")}
TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}


def station(positions, **columns):
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    for position in positions:
        lv = pp.create_bus(net, 0.4)
        data = {"pfe_kw": 1, "i0_percent": 0.3, "tap_pos": position, **VK, **TAP, **columns}
        pp.create_transformer_from_parameters(net, 0, lv, 0.4, 20, 0.4, **data)
        pp.create_load(net, lv, 0.25, 0.1)
    return net


def three_winding(positions, **columns):
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 110))
    for position in positions:
        mv, lv = pp.create_buses(net, 2, [20, 10])
        data = {"pfe_kw": 30, "i0_percent": 0.8, "tap_pos": position, **VK_3W, **TAP, **columns}
        pp.create_transformer3w_from_parameters(net, 0, mv, lv, 110, 20, 10, 40, 40, 40, **data)
        pp.create_loads(net, [mv, lv], [12, 8], [4, 3])
    return net


def tabulated(net, steps=range(-2, 3)):
    """One table for all transformers: 2.5 % a step, and an impedance that rises with the step."""
    for table in (net.trafo, net.trafo3w):
        table["tap_dependency_table"], table["id_characteristic_table"] = True, 7
    rows = [
        {"id_characteristic": 7, "step": step, "voltage_ratio": 1 + 0.025 * step, "angle_deg": 0.0}
        | {column: value * (1 + 0.05 * step) for column, value in (VK | VK_3W).items()}
        for step in steps
    ]
    net["trafo_characteristic_table"] = pd.DataFrame(rows)
    return net


def with_stepped_impedances(net):
    for table, columns in ((net.trafo, VK), (net.trafo3w, VK_3W)):
        for column in columns:
            table[column] *= 1 + 0.05 * table.tap_pos
    return net


@pytest.mark.parametrize(
    ("build", "columns"),
    [
        (station, {}),
        (station, {"tap_side": "lv"}),
        (three_winding, {}),
        (three_winding, {"tap_side": "mv"}),
        (three_winding, {"tap_side": "lv", "tap_at_star_point": True, "tap_step_degree": 0}),
    ],
)
def test_transformers_that_share_a_table_keep_their_own_steps(build, columns):
    net = tabulated(build([-2, 2, 1], **columns))
    with no_warning():
        dcd.runpp_droop(net)
    assert_same_results(net, runpp(with_stepped_impedances(build([-2, 2, 1], **columns))))


def test_the_ratio_and_angle_of_a_table_at_no_load():
    net = tabulated(station([-2, 2], pfe_kw=0, i0_percent=0))
    net.load["scaling"] = 0.0
    net.trafo_characteristic_table["angle_deg"] = [-4.0, 0, 0, 0, 3.0]
    dcd.runpp_droop(net)
    assert net.res_bus.vm_pu.tolist() == pytest.approx([1, 1 / 0.95, 1 / 1.05])
    assert net.res_bus.va_degree.tolist() == pytest.approx([0, 4, -3])


def without(column):
    return lambda net: net.trafo_characteristic_table.pop(column)


def twice(net):
    table = net.trafo_characteristic_table
    net.trafo_characteristic_table = pd.concat([table, table[table.step == 1].assign(voltage_ratio=1.5)])


@pytest.mark.parametrize(
    ("damage", "column", "words"),
    [
        (lambda net: net.trafo.update({"tap_pos": [0, 3]}), "tap_pos", "has no row"),
        (lambda net: net.trafo.update({"tap_pos": [0, 0.5]}), "tap_pos", "has no row"),
        (
            lambda net: net.trafo.update({"id_characteristic_table": [7, 8]}),
            "id_characteristic_table",
            "no id",
        ),
        (twice, "tap_pos", "several rows"),
        (without("vk_percent"), "tap_pos", "no vk_percent"),
        (without("angle_deg"), "tap_pos", "no angle_deg"),
        (lambda net: net.pop("trafo_characteristic_table"), "id_characteristic_table", "no id"),
    ],
)
def test_a_look_up_that_fails_is_named_once_the_transformer_is_in_service(damage, column, words):
    net = tabulated(station([0, 1]))
    net.trafo.loc[0, "tap_dependency_table"] = False
    damage(net)
    (problem,) = dcd.check_net(net)
    assert problem[:3] == ("trafo", 1, column) and words in problem.message
    net.trafo.loc[1, "in_service"] = False
    dcd.runpp_droop(net)
    assert net.res_bus.vm_pu[1] == pytest.approx(runpp(station([0])).res_bus.vm_pu[1])
    with pytest.raises(dcd.InvalidNet, match=words):
        dcd.run_batch(net, {("trafo", "in_service"): pd.DataFrame({1: [False, True]})})


@pytest.mark.parametrize("build", [station, three_winding])
@pytest.mark.parametrize(
    ("column", "value"),
    [
        *(("tap_changer_type", value) for value in (None, "ratio", "Tabular")),
        *(("tap_side", value) for value in (None, "HV")),
        ("tap_neutral", np.nan),
        ("tap_step_percent", np.nan),
    ],
)
def test_a_tap_without_effect_says_why(build, column, value):
    net, neutral = build([2]), build([0])
    table = "trafo" if build is station else "trafo3w"
    net[table][column] = neutral[table][column] = value
    with pytest.warns(dcd.InputWarning, match=f"{table}, index 0, column {column}: .*no effect"):
        dcd.runpp_droop(net)
    with no_warning():
        dcd.runpp_droop(neutral)
    assert_same_results(net, runpp(build([0])))


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ({"tap_max": 1}, "tap_pos"),
        ({"tap_step_percent": 0.025, "tap_min": -2, "tap_max": 2}, "tap_step_percent"),
        ({"tap2_pos": 1, "tap2_neutral": 0, "tap2_side": "lv", "tap2_step_percent": 1}, "tap2_changer_type"),
    ],
)
def test_other_doubtful_taps(columns, named):
    with pytest.warns(dcd.InputWarning, match=f"column {named}:"):
        dcd.runpp_droop(station([2], **columns))


def test_a_table_without_a_side_says_so():
    with pytest.warns(dcd.InputWarning, match="tap_side"):
        dcd.runpp_droop(tabulated(station([2], tap_side=None)))


@pytest.mark.parametrize(
    "columns",
    [
        {"tap_changer_type": "Ideal"},
        {"tap_changer_type": "Ideal", "tap_step_percent": np.nan, "tap_step_degree": 2, "tap_side": "lv"},
        {"tap_changer_type": "Symmetrical", "tap_step_degree": 60, "tap_neutral": 1},
        {f"tap2{name[3:]}": value for name, value in (TAP | {"tap_side": "lv", "tap_pos": -1}).items()},
    ],
)
def test_each_kind_of_changer_equals_runpp(columns):
    net = station([3, -1], **columns)
    dcd.runpp_droop(net)
    assert_same_results(net, runpp(net))


@pytest.mark.parametrize(("side", "factors"), [("hv", [1 / 1.05] * 2), ("mv", [1.05, 1]), ("lv", [1, 1.05])])
def test_a_tap_at_the_star_point_needs_no_step_angle(side, factors):
    """runpp drops the tap."""
    net = three_winding([2], tap_side=side, tap_at_star_point=True, pfe_kw=0, i0_percent=0)
    net.load["scaling"] = 0.0
    dcd.runpp_droop(net)
    assert net.res_bus.vm_pu.tolist() == pytest.approx([1, *factors])


def test_a_phase_shifter_at_the_star_point():
    shifter = {"tap_changer_type": "Ideal", "tap_step_percent": np.nan, "tap_step_degree": 2}
    net = three_winding([3], tap_side="mv", tap_at_star_point=True, pfe_kw=0, i0_percent=0, **shifter)
    net.load["scaling"] = 0.0
    dcd.runpp_droop(net)
    assert net.res_bus.va_degree.tolist() == pytest.approx([0, 6, 0], abs=1e-9)


@pytest.mark.parametrize("option", ["hv", "star"])
def test_iron_losses_count_once_wherever_they_are_put(option):
    net = three_winding([0] * 4)
    net.load["scaling"] = 0.0
    net.trafo3w["loss_side"] = [None, "star", "mv", "hv"]
    dcd.runpp_droop(net, trafo3w_losses=option)
    assert net.res_trafo3w.p_hv_mw.tolist() == pytest.approx([0.03] * 4, rel=3e-3)
    net.trafo3w.loc[2, "loss_side"] = "MV"
    assert places(dcd.check_net(net)) == {("trafo3w", 2, "loss_side")}


@pytest.mark.parametrize("vkr_lv_percent", [0.6, 0.5])
def test_a_winding_without_impedance(vkr_lv_percent):
    """The reactances from HV to MV and from MV to LV add up to that from HV to LV."""
    vk = np.hypot(2 * np.sqrt(10**2 - 0.3**2), vkr_lv_percent)
    net = three_winding([0], vk_lv_percent=vk, vkr_lv_percent=vkr_lv_percent)
    dcd.runpp_droop(net)
    near = runpp(three_winding([0], vk_lv_percent=vk - 1e-4, vkr_lv_percent=vkr_lv_percent), 1e-6)
    assert net.res_bus.vm_pu.tolist() == pytest.approx(near.res_bus.vm_pu.tolist(), abs=1e-6)
    assert net.res_trafo3w.p_mv_mw[0] == pytest.approx(-12, abs=1e-5)


def test_empty_cells_of_optional_columns_mean_their_defaults():
    net = station([1, 1])
    net.trafo["leakage_reactance_ratio_hv"] = [np.nan, 0.5]
    net.trafo["tap_dependency_table"] = [None, False]
    dcd.runpp_droop(net)
    assert_same_results(net, runpp(station([1, 1])))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_net_from_before_pandapower_3():
    net = station([2, -1])
    net.trafo = net.trafo.drop(columns=["tap_changer_type", "tap_dependency_table"])
    spline = Characteristic(net, [-2, 2], [5.0, 7.0]).index
    old = {"tap_dependent_impedance": [True, False], "vk_percent_characteristic": [spline, np.nan]}
    net.trafo = net.trafo.assign(tap_phase_shifter=[False, True], **old)
    dcd.runpp_droop(net)
    modern = station([2, -1])
    modern.trafo["vk_percent"], modern.trafo["tap_changer_type"] = [7.0, 6.0], ["Ratio", "Ideal"]
    assert_same_results(net, runpp(modern))
