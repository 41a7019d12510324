"""The rest of the package knows batteries and bands, or refuses them by name."""

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

import pp_dcdroop as dcd

from support import places
from support.storage import AC, DC, made_up_year, stacked_bus

BAND = {"min_f_hz": 49, "max_f_hz": 51}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def dc_with_all():
    net = dcd.networks.dc_two_source()
    dcd.create_battery_dc(net, 3, 0.1, 0.01)
    DC.add_sgen(net, 0.01, (1.02, 1.04), bus=3)
    net.load_dc[["vm_full_pu", "vm_zero_pu"]] = 0.9, 0.8
    return net


def ac_with_all():
    net = dcd.networks.ac_island_3()
    net.load[["scaling", "f_full_hz", "f_zero_hz"]] = 0.5, 48.5, 48
    net.droop_ac["max_e_mwh"], net.droop_ac["deadband_hz"] = [0.002, np.nan, np.nan], [0, 0.1, 0]
    AC.add_sgen(net, 1e-4, (1.02, 1.04), bus=4)
    return net


@pytest.mark.parametrize(
    "call",
    [dcd.runopp_dc, lambda net: dcd.site_generators(net, 1, 0.01)],
)
def test_dc_routines_refuse_them_by_name(call):
    with pytest.raises(dcd.InvalidNet, match="cannot model a battery") as caught:
        call(dc_with_all())
    expected = {("droop_dc", 0, "max_e_mwh"), ("sgen_dc", 0, "vm_full_pu"), ("load_dc", 0, "vm_full_pu")}
    assert places(caught.value.problems) == expected


@pytest.mark.parametrize("name", ["dispatch_ac", "design_droop_ac", "evaluate_droop_ac", "compare_droop_ac"])
def test_ac_routines_refuse_them_by_name(name):
    net = ac_with_all()
    with pytest.raises(dcd.InvalidNet, match="cannot model a battery") as caught:
        getattr(dcd, name)(net, dcd.scale_loads(net, [1.0]), **({} if name == "dispatch_ac" else BAND))
    assert places(caught.value.problems) == {
        *(("droop_ac", 0, "max_e_mwh"), ("droop_ac", 1, "deadband_hz")),
        *(("sgen", 0, "f_full_hz"), ("load", 0, "f_full_hz")),
    }


def test_routines_take_them_out_of_service_or_on_the_other_side():
    plain, net = dcd.networks.dc_two_source(), dcd.networks.dc_two_source()
    dcd.create_battery_dc(net, 3, 0.1, 0.01, in_service=False)
    DC.add_load(net, 0.01, (0.9, 0.8), bus=3, in_service=False)
    net = dcd.toolbox.merge_nets(net, ac_with_all())
    assert dcd.runopp_dc(net).loss_mw == approx(dcd.runopp_dc(plain).loss_mw)
    assert dcd.small_signal_dc(net).eigenvalues == approx(dcd.small_signal_dc(plain).eigenvalues)
    both = dcd.toolbox.merge_nets(dcd.networks.ac_island_33(), dc_with_all())
    assert dcd.dispatch_ac(both).objective == approx(dcd.dispatch_ac(dcd.networks.ac_island_33()).objective)


def test_feedback_runs_with_them():
    run = dcd.run_feedback(net := dc_with_all(), 0.5)
    net.source_dc["vm_pu"] = run.vm_pu.iloc[-1]
    dcd.runpp_droop(net)
    assert run.i_ka.iloc[-1].tolist() == approx(net.res_source_dc.i_ka.tolist(), rel=1e-4)
    assert net.res_droop_dc.p_mw[0] > 1e-4


def test_a_scheme_warns_of_what_moves_its_lines():
    with pytest.warns(dcd.InputWarning, match="index 1, column deadband_hz"):
        dcd.apply_droop_scheme(ac_with_all(), "traditional", **BAND)


def test_a_merge_keeps_the_newer_format():
    old = dcd.networks.dc_feeder_21()
    merged = dcd.toolbox.merge_nets(old, dc_with_all(), validate=False)
    assert (old.dcdroop_format_version, merged.dcdroop_format_version) == (1, 2)


def test_a_subnet_cuts_all_losses_of_a_supply_side():
    net = dcd.networks.dc_factory()
    part = dcd.toolbox.select_subnet(net, buses_dc=net.bus_dc.index, keep_converters=True)
    for each in (net, part):
        dcd.runpp_droop(each)
    assert part.res_droop_dc.p_mw.tolist() == approx(net.res_droop_dc.p_mw.tolist())


def test_an_island_whose_battery_is_empty_is_not_dropped(side):
    net = side.net()
    side.add_battery(net, soc_percent=0)
    side.add_load(net, 0.1, (0.9, 0.8))
    dcd.toolbox.drop_inactive_elements(net)
    assert len(net[side.unit]) == len(net[side.load]) == 1


def test_to_dc_converts_batteries_and_lists_bands():
    ac = AC.net(2)
    pp.create_line_from_parameters(ac, 0, 1, 0.1, 0.2, 0.1, 0, 0.3)
    dcd.create_battery_ac(ac, 0, 0.4, 0.1, index=4, name="B", soc_percent=70, soc_shift_hz=0.5, f_set_hz=50.5)
    AC.add_load(ac, 0.05, (0.98, 0.97), bus=1)
    with pytest.warns(dcd.ConversionWarning, match="1 load: keeps its full power"):
        dc = dcd.to_dc(ac, 0.75)
    notes = dc.left_out.dropna()[["table", "element", "column"]].to_numpy().tolist()
    assert notes == [["droop_ac", 4, "droop_hz_per_mw"], ["load", 0, "f_full_hz"]]
    assert dc.dcdroop_format_version == 2 and dc.droop_dc.name[4] == "B"
    law = dc.droop_dc.loc[4, ["vm_set_pu", "droop_pu_per_mw", "soc_shift_pu", "max_e_mwh", "min_p_mw"]]
    assert law.tolist() == approx([1.03, 0.3, 0.03, 0.4, -0.1])
    profiles = dcd.profiles_to_dc({("droop_ac", "in_service"): pd.DataFrame({4: [True, False]})}, dc)
    result = dcd.run_profiles(dc, profiles, hours=1)
    assert result["res_droop_dc", "soc_percent"][4].tolist() == approx([57.5, 57.5], abs=0.1)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_picture_of_a_run():
    net, week = dcd.networks.dc_factory(), dcd.networks.dc_factory_profiles()
    net.sgen_dc["name"] = "_PV $1$"
    result = dcd.run_profiles(net, week)
    ax = result.plot()
    ax.figure.canvas.draw()
    assert {"Machines", "Grid", "Curtailed", "Charge of Battery", "\N{ZERO WIDTH SPACE}_PV \\$1\\$"} < {
        *legend(ax)
    }
    assert "Rectifier" not in legend(ax)
    (charge,) = ax.figure.axes[0].lines
    assert charge.get_ydata().tolist() == [80, *result["res_droop_dc", "soc_percent"][1]]
    heights = np.concatenate([fill.get_paths()[0].vertices[:, 1] for fill in ax.collections])
    supply = [
        result["res_sgen_dc", "p_mw"][0],
        result["res_droop_dc", "p_mw"][1],
        result["res_ext_grid", "p_mw"][0],
    ]
    assert heights.max() == approx((np.maximum(supply, 0).sum(axis=0) + result.curtailed_mw).max())
    assert result.plot(own := plt.subplots()[1]) is own
    assert result.plot("res_droop_dc", "soc_percent").get_ylabel() == "State of charge [%]"


def test_a_year_of_many_elements_is_gathered():
    net, (load, sun) = stacked_bus(DC, 0.4, 2.0, 2.0, 0.5), made_up_year(0)
    dcd.create_zip_loads_dc(net, [0] * 20, 1e-3)
    profiles = DC.loads(load) | {("sgen_dc", "scaling"): pd.DataFrame({0: sun})}
    ax = dcd.run_profiles(net, profiles, hours=1).plot()
    assert ax.get_ylabel().startswith("Daily mean") and {"15 more of load_dc", "Unserved"} < {*legend(ax)}
    kept = dcd.run_profiles(net, profiles, hours=1, keep=[("res_bus_dc", "vm_pu")])
    assert kept.plot().get_ylabel() == "Voltage [pu]"
    autonomy = dcd.run_autonomy(net, profiles, [("droop_dc", 1)], hours=1, max_h=12)
    least = autonomy.hours.groupby(np.arange(8760) // 24).min()
    assert autonomy.plot().lines[0].get_ydata()[:-1].tolist() == least.tolist()


def test_the_droop_curves_show_bands_and_the_grid_shows_batteries(side):
    net = stacked_bus(side, 0.4, 0.1, 1.0, 0.5)
    if not side.is_dc:
        net.load["q_mvar"] = 2.0
    dcd.runpp_droop(net)
    ax = dcd.plotting.plot_droop_curves(net)
    (load,) = (line for line in ax.lines if line.get_label() == f"{side.load} 0")
    assert np.interp(side.scale * np.array([0.96, 0.965, 0.97]), *load.get_data()[::-1]) == approx(
        [0, -0.5, -1]
    )
    points = [line.get_xydata().ravel().tolist() for line in ax.lines if line.get_marker() == "o"]
    assert approx([-0.5, 0.965 * side.scale]) in points
    assert "Battery" in dcd.plotting.plot_grid(net).get_legend_handles_labels()[1]


def test_workbooks(tmp_path):
    net = stacked_bus(DC, 0.4, 0.0, 1.0, 0.5)
    profiles = DC.loads([0.3, 0.5], index=pd.date_range("2025", periods=2, freq="h", tz="UTC"))
    dcd.to_excel(dcd.run_profiles(net, profiles), tmp_path / "run.xlsx")
    book = pd.read_excel(tmp_path / "run.xlsx", None, index_col=0)
    assert book["summary"].value["unserved_mwh"] == approx(0.1)
    assert book["scenarios"].unserved_mw.tolist() == approx([0, 0.1])
    assert {"energy", "droop_dc soc_percent", "load_dc shed_mw"} < set(book)
    dcd.to_excel(dcd.run_autonomy(net, profiles, [("sgen_dc", 0)]), tmp_path / "hours.xlsx")
    assert pd.read_excel(tmp_path / "hours.xlsx").hours.tolist() == [1, 0]
