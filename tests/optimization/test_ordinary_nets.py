"""What the power flow takes, each routine takes too, or refuses by name."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_dcdroop as dcd

from support import empty_net, no_warning, places
from support.metamorphic import element_tables, with_twins

BAND = {"f_min_hz": 49, "f_max_hz": 51}


def ac_feeder(coupler_km=None):
    """The last bus may hang on a coupler that cannot carry its load."""
    net = empty_net()
    pp.create_buses(net, 5, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    km, ka = [0.1, 0.2, 0.1, 0.1 if coupler_km is None else coupler_km], [1, 1, 1, 0.02]
    pp.create_lines_from_parameters(net, range(4), range(1, 5), km, 0.3, 0.08, 0, ka)
    pp.create_loads(net, range(1, 5), [0.03, 0.05, 0.01, 0.02], 0.002)
    return net


@pytest.mark.parametrize("bypassed", [False, True])
def test_siting_behind_a_coupler(bypassed):
    nets = ac_feeder(0.0), ac_feeder(1e-6)
    for net in nets if bypassed else ():
        pp.create_line_from_parameters(net, 4, 3, 0.1, 0.3, 0.08, 0, 1)
    exact, short = (dcd.site_generators(net, 1, 0.2) for net in nets)
    assert exact.status == "optimal" and exact.units.bus.tolist() == [4]
    assert exact.objective == pytest.approx(short.objective, rel=1e-4)
    assert nets[0].res_line.loading_percent[3] == pytest.approx(100, abs=0.01)


def test_a_dcline_and_a_distributed_slack_are_refused_by_name():
    net = ac_feeder()
    pp.set_user_pf_options(net, distributed_slack=True)
    assert dcd.site_generators(net, 1, 0.2, write=False).status == "optimal"
    pp.create_gen(net, 2, 0.01, slack_weight=1)
    with pytest.raises(dcd.InvalidNet) as error:
        dcd.site_generators(net, 1, 0.2)
    assert places(error.value.problems) == {("gen", 0, "slack_weight")}
    pp.create_ext_grid(net, 4)
    with pytest.raises(dcd.InvalidNet, match="two slacks"):
        dcd.site_generators(net, 1, 0.2)

    net, island = ac_feeder(), dcd.networks.ac_island_33()
    for each in (net, island):
        pp.create_dcline(each, 1, 3, 0.01, 1, 0, 1, 1)
    for call in (
        lambda: dcd.site_generators(net, 1, 0.2),
        lambda: dcd.dispatch_ac(island),
        lambda: dcd.evaluate_droop_ac(island, None, **BAND),
    ):
        with pytest.raises(dcd.InvalidNet, match="dcline, index 0"):
            call()


def dc_feeder():
    net = empty_net()
    pp.create_buses_dc(net, 4, 0.4, min_vm_pu=0.93, max_vm_pu=1.05)
    pp.create_lines_dc_from_parameters(net, range(3), range(1, 4), [0.1, 0.2, 0.1], 0.5, 1)
    dcd.create_zip_loads_dc(net, [1, 2, 3], [0.01, 0.02, 0.015])
    return net


def fed():
    pp.create_source_dc(net := dc_feeder(), 0)
    return net


def island():
    net = dcd.networks.ac_island_3()
    net.load["scaling"] = 0.5
    return net


DC_ROUTINES = {
    "siting": (fed, lambda net: dcd.site_generators(net, 1, 0.05)),
    "opf": (fed, dcd.runopp_dc),
    "allocation": (dc_feeder, lambda net: dcd.allocate_droop_dc(net, 2)),
}
ROUTINES = DC_ROUTINES | {
    "AC siting": (ac_feeder, lambda net: dcd.site_generators(net, 1, 0.2)),
    "dispatch": (island, dcd.dispatch_ac),
    "design": (island, lambda net: dcd.design_droop_ac(net, None, n_gains=2, method="search", **BAND)),
}


@pytest.mark.parametrize("name", ROUTINES)
def test_unfinished_rows_out_of_service_are_left_as_they_are(name):
    build, routine = ROUTINES[name]
    net = build()
    other, blank = with_twins(net, before=True).net, {}
    for table in element_tables(other):
        rows = other[table]
        blank[table] = rows.index.difference(net[table].index), rows.select_dtypes(float).columns
        rows.loc[blank[table]] = np.nan
    with no_warning():
        assert routine(other).objective == pytest.approx(routine(net).objective, rel=1e-5)
    assert all(other[table].loc[cells].isna().all().all() for table, cells in blank.items())


@pytest.mark.parametrize("name", DC_ROUTINES)
def test_warm_lines(name):
    build, routine = ROUTINES[name]
    warm, same = build(), build()
    warm.line_dc = warm.line_dc.assign(temperature_degree_celsius=70.0, alpha=0.004)
    pp.set_user_pf_options(warm, consider_line_temperature=True)
    same.line_dc["r_ohm_per_km"] *= 1.2
    ours, expected = routine(warm), routine(same)
    assert ours.status == "optimal" and ours.objective == pytest.approx(expected.objective, rel=1e-5)


def with_depot(net):
    """A further island of a charger and a load, which is dark."""
    a, b = pp.create_buses_dc(net, 2, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_dc_from_parameters(net, a, b, 0.1, 0.5, 1, index=9)
    dcd.create_droop_dc(net, a, curve=dcd.create_droop_curve(net, [0.94, 0.97], p_mw=[0, -0.02]))
    dcd.create_zip_load_dc(net, a, 0.004)
    return net


@pytest.mark.parametrize("name", ["siting", "opf"])
def test_a_dark_island_beside_the_grid_changes_nothing(name):
    build, routine = ROUTINES[name]
    ours, expected = routine(with_depot(build())), routine(build())
    assert ours.status == "optimal" and ours.objective == pytest.approx(expected.objective, rel=1e-5)


def test_the_opf_starts_a_generator_that_can_light_an_island():
    net = with_depot(fed())
    dcd.create_sgen_dc(net, 5, 0.0, controllable=True, min_p_mw=0, max_p_mw=0.05)
    dcd.runopp_dc(net)
    assert net.res_load_dc.p_dc_mw[3] == 0.004 and dcd.violations(net).empty


def test_siting_where_an_island_is_lit_by_day_alone():
    net = with_depot(fed())
    dcd.create_sgen_dc(net, 5, 0.0)
    day = {("sgen_dc", "p_mw"): pd.DataFrame({0: [0.014, 0.0]})}
    result = dcd.site_generators(net, 1, 0.05, scenarios=day, availability=[1, 0.2])
    alone = dcd.site_generators(
        fed(), 1, 0.05, scenarios=dcd.scale_loads(fed(), [1, 1]), availability=[1, 0.2]
    )
    # By day 10 kW go to the charger, which takes them at 382 V.
    depot_mw = 0.05 * (0.014 / 0.382) ** 2 / 2
    assert result.objective == pytest.approx(alone.objective + depot_mw, rel=2e-3)


def test_a_night_without_any_power_is_unsupplied_load():
    net = island()
    dcd.apply_droop_scheme(net, "traditional", **BAND)
    night = pd.DataFrame([net.droop_ac.max_p_mw, 0 * net.droop_ac.max_p_mw], ["day", "night"])
    found = dcd.evaluate_droop_ac(net, {("droop_ac", "max_p_mw"): night}, **BAND).scenarios
    assert found.within_limits.tolist() == [True, False]
    assert found.unsupplied_mw.tolist() == pytest.approx([0, 0.0015])
