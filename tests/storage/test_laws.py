"""Batteries, bands, the AC deadband and converter losses in one power flow, against closed forms."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

import pp_dcdroop as dcd

from support import no_warning, places
from support.storage import AC, DC


def solved(side, net):
    """The level, and the units' powers."""
    dcd.runpp_droop(net)
    units = net[f"res_{side.unit}"]
    return units[side.level][0] / side.scale, units.p_mw.tolist()


@pytest.mark.parametrize(
    ("soc", "load", "level", "powers"),
    [
        (50, 0.2, 0.99, [0.1, 0.1]),
        (20, 0.2, 0.98, [0.0, 0.2]),
        (10, 0.2, 0.98, [0.0, 0.2]),
        (20, -0.2, 1.01, [-0.1, -0.1]),
        (90, -0.2, 1.02, [0.0, -0.2]),
        (90, 0.2, 0.99, [0.1, 0.1]),
    ],
)
def test_an_empty_battery_gives_nothing_and_a_full_one_takes_nothing(side, soc, load, level, powers):
    net = side.net()
    side.add_battery(net, soc_percent=soc, min_soc_percent=20, max_soc_percent=90)
    side.add_unit(net)
    (side.add_load if load > 0 else side.add_sgen)(net, abs(load))
    assert solved(side, net) == (approx(level), approx(powers))
    assert net[f"res_{side.unit}"].soc_percent.tolist() == approx([soc, np.nan], nan_ok=True)


def test_the_fuller_battery_gives_more(side):
    """The laws lie at 1.006 and 0.996, which is 0.1 MW apart."""
    net = side.net()
    for soc in (80, 30):
        side.add_battery(net, shift=0.02, soc_percent=soc)
    side.add_load(net, 0.2)
    assert solved(side, net) == (approx(0.991), approx([0.15, 0.05]))


@pytest.mark.parametrize("law", ["curve", "current"])
def test_the_shift_moves_every_kind_of_law(law):
    net = DC.net()
    given = {"r_droop_ohm": 0.016}
    if law == "curve":
        given = {"curve": dcd.create_droop_curve(net, [0.9, 1.1], i_ka=[2.5, -2.5]), "vm_set_pu": 1.2}
    dcd.create_battery_dc(net, 0, 1.0, 0.5, soc_percent=100, soc_shift_pu=0.04, **given)
    dcd.create_zip_load_dc(net, 0, i_ka=0.25)
    assert solved(DC, net)[0] == approx(1.02 - 0.01)


def test_the_charge_varies_in_a_batch(side):
    net = side.net()
    side.add_battery(net, shift=0.02)
    side.add_unit(net)
    side.add_load(net, 0.2)
    batch = dcd.run_batch(net, {(side.unit, "soc_percent"): pd.DataFrame({0: [0, 25, 100]})})
    assert batch[f"res_{side.unit}", "p_mw"][0].tolist() == approx([0, 0.075, 0.15])
    assert batch[f"res_{side.unit}", "soc_percent"][0].tolist() == [0, 25, 100]


@pytest.mark.parametrize(("create", "level"), [("create_battery_dc", 0.985), ("create_battery_ac", 0.995)])
def test_the_default_battery(create, level):
    side = DC if create.endswith("dc") else AC
    net = side.net()
    getattr(dcd, create)(net, 0, 0.4, 0.2, name="B")
    side.add_load(net, 0.1)
    with no_warning():
        assert solved(side, net) == (approx(level), approx([0.1]))
    row = net[side.unit].loc[0]
    assert (row["name"], row.max_e_mwh, row.min_p_mw, row.max_p_mw, row.soc_percent) == (
        "B",
        0.4,
        -0.2,
        0.2,
        50,
    )


def test_a_generator_curtails(side):
    """0.5 (1.03 - v) / 0.02 = 0.1 + 10 (v - 1)"""
    net = side.net()
    side.add_unit(net)
    side.add_sgen(net, 0.5, (1.01, 1.03))
    side.add_load(net, 0.1)
    level = 35.65 / 35
    assert solved(side, net) == (approx(level), approx([10 * (1 - level)]))
    p = 0.1 + 10 * (level - 1)
    assert net[f"res_{side.sgen}"].loc[0, ["p_mw", "curtailed_mw"]].tolist() == approx([p, 0.5 - p])


@pytest.mark.parametrize(
    ("most", "level", "shed"), [(0.4, 0.997, [0, 0]), (0.25, 0.9675, [0.05, 0]), (0.04, 0.934, [0.2, 0.06])]
)
def test_loads_shed_by_priority(side, most, level, shed):
    net = side.net()
    side.add_unit(net, droop=0.01, max_p_mw=most)
    side.add_load(net, 0.2, (0.97, 0.96))
    side.add_load(net, 0.1, (0.94, 0.93))
    assert solved(side, net)[0] == approx(level)
    loads = net[f"res_{side.load}"]
    assert loads.shed_mw.tolist() == approx(shed, abs=1e-12)
    assert (loads[side.power] + loads.shed_mw).tolist() == approx([0.2, 0.1])


def test_a_resistor_sheds_from_its_power_at_the_full_voltage():
    net = DC.net()
    pp.create_source_dc(net, 0, 0.85)
    DC.add_load(net, 0, (0.9, 0.7), g_siemens=1.0)
    dcd.runpp_droop(net)
    assert net.res_load_dc.loc[0, ["p_dc_mw", "shed_mw"]].tolist() == approx(0.36**2 * np.array([0.75, 0.25]))


def test_on_ac_a_loads_q_falls_and_a_generators_stays():
    net = AC.net()
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 0, 0.2, 0.1, f_full_hz=50.3, f_zero_hz=49.9)
    pp.create_sgen(net, 0, 0.1, 0.04, f_full_hz=49.5, f_zero_hz=50.5)
    dcd.runpp_droop(net)
    assert net.res_load.loc[0].tolist() == approx([0.05, 0.025, 0.15])
    assert net.res_sgen.loc[0].tolist() == approx([0.05, 0.04, 0.05])
    assert net.res_ext_grid.loc[0].tolist() == approx([0, -0.015], abs=1e-12)


def test_shedding_saves_a_line_that_is_too_weak():
    """400 V behind 1 ohm carries 40 kW at most. On the band, v (400 - v) = 500 (v - 240)."""
    net = DC.net(2)
    pp.create_line_dc_from_parameters(net, 0, 1, 1, 1, 1)
    pp.create_source_dc(net, 0)
    DC.add_load(net, 0.06, (0.9, 0.6), bus=1)
    dcd.runpp_droop(net)
    assert 400 * net.res_bus_dc.vm_pu[1] == approx(300)


def test_what_is_supplied(side):
    net = side.net()
    side.add_sgen(net, 0.05, (1.02, 1.03))
    side.add_load(net, 0.1, (0.97, 0.95))
    dcd.runpp_droop(net)
    assert net[f"res_{side.bus}"].vm_pu.isna().all(), "a band forms no grid"
    side.add_battery(net, soc_percent=0)
    assert solved(side, net) == (approx(0.96), [0])
    net[side.sgen]["scaling"] = 0.0
    assert np.isnan(solved(side, net)[0]), "nothing can deliver"
    assert dcd.violations(net)[["table", "value"]].to_numpy().tolist() == [[side.load, 0.1]]


@pytest.mark.parametrize(("load", "f_hz"), [(0.1, 49.3), (-0.1, 50.7), (0.0, 50.0)])
def test_the_ac_deadband(load, f_hz):
    net = AC.net()
    AC.add_unit(net, deadband_hz=0.2)
    pp.create_load(net, 0, load)
    assert 50 * solved(AC, net)[0] == approx(f_hz)


@pytest.mark.parametrize(("p", "drawn"), [(0.1, 0.125 + 0.005 + 0.001), (-0.1, -0.08 + 0.005 + 0.001)])
def test_the_quadratic_loss_in_either_direction(side, p, drawn):
    net = side.net()
    side.add_unit(net)
    bus, supply = pp.create_bus_dc(net, 0.7), {"supply_bus_dc" if side.is_dc else "supply_bus": 0}
    link = DC.add_unit(
        net, bus=bus, efficiency_percent=80, no_load_mw=1e-3, quadratic_loss_per_mw=0.5, **supply
    )
    DC.add_sgen(net, -p, bus=bus)
    assert solved(side, net)[1][0] == approx(drawn)
    assert net.res_droop_dc.pl_mw[link] == approx(drawn - p)


def test_the_fit_finds_the_losses_that_made_the_points():
    p = 0.2 * np.array([0.05, 0.1, 0.3, 0.5, 1.0])
    with no_warning():
        found = dcd.fit_converter_losses(0.2, 500 * p, 100 * p / (p / 0.985 + 6e-4 + 0.1 * p**2))
    assert found == approx({"no_load_mw": 6e-4, "efficiency_percent": 98.5, "quadratic_loss_per_mw": 0.1})


def test_the_fit_says_what_it_cannot_follow():
    with pytest.warns(dcd.InputWarning, match="the fitted losses give"):
        found = dcd.fit_converter_losses(1, [10, 50, 100], [97, 90, 97])
    assert min(found.values()) >= 0 and found["efficiency_percent"] <= 100
    with pytest.warns(dcd.InputWarning, match="taken as percent"):
        dcd.fit_converter_losses(1, [0.1, 0.5, 1], [95, 97, 96])
    for load, efficiency in (
        ([10, 50], [95, 96]),
        ([10, 50, 100], [95, 96, 101]),
        ([0, 50, 100], [9, 96, 97]),
    ):
        with pytest.raises(dcd.InvalidNet, match="_percent"):
            dcd.fit_converter_losses(1, load, efficiency)


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("max_e_mwh", 0),
        ("max_e_mwh", np.inf),
        ("soc_percent", 101),
        ("soc_percent", -1),
        ("min_soc_percent", 95),
        ("charge_efficiency_percent", 0),
        ("discharge_efficiency_percent", 105),
        ("self_discharge_percent_per_day", -1),
    ],
)
def test_a_faulty_store_is_named(side, column, value):
    net = side.net()
    side.add_battery(net, max_soc_percent=90, index=7)
    net[side.unit][column] = value
    assert places(dcd.check_net(net)) == {(side.unit, 7, column)}


def test_columns_without_effect_and_faulty_bands_are_named(side):
    net, (full, zero) = side.net(), side.band
    side.add_unit(net, soc_percent=20)
    side.add_load(net, 0.1, (0.9, 0.95))
    side.add_load(net, 0.1, (0.9,))
    side.add_sgen(net, 0.1, (1.05, 1.05))
    assert places(dcd.check_net(net)) == {
        (side.unit, 0, "soc_percent"),
        *((side.load, 0, zero), (side.load, 1, zero), (side.sgen, 0, zero)),
    }
    net[side.load].loc[1, [full, zero]] = np.nan, 0.9 * side.scale
    assert (side.load, 1, full) in places(dcd.check_net(net))


def test_a_battery_has_no_supply_side():
    net = DC.net(2)
    DC.add_battery(net, supply_bus_dc=1)
    assert places(dcd.check_net(net)) == {("droop_dc", 0, "max_e_mwh")}


@pytest.mark.parametrize(
    ("column", "value"), [("soc_percent", 0.8), ("charge_efficiency_percent", 0.95), ("max_e_mwh", 500)]
)
def test_slips_of_units_warn(side, column, value):
    net = side.net()
    side.add_battery(net, **{column: value})
    with pytest.warns(dcd.InputWarning, match=column):
        dcd.runpp_droop(net)
