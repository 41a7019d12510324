"""The droop schemes and the cost curves that they read."""

import pandapower as pp
import pytest

import pp_dcdroop as dcd

from support import assert_inputs_equal, input_tables

BAND = {"f_min_hz": 49, "f_max_hz": 51}


@pytest.mark.parametrize(
    ("scheme", "cost"), [("traditional", 295.2139), ("max_cost", 291.9853), ("average_cost", 291.6161)]
)
def test_mean_cost_on_the_33_bus_island(scheme, cost):
    """The values are those of a separate solver."""
    net = dcd.networks.ac_island_33()
    dcd.apply_droop_scheme(net, scheme, **BAND)
    p = dcd.run_batch(net, dcd.scale_loads(net, [1, 0.7, 0.4]))["res_droop_ac", "p_mw"].to_numpy()
    costs = p @ net.poly_cost.cp1_eur_per_mw + p**2 @ net.poly_cost.cp2_eur_per_mw2
    assert costs.mean() == pytest.approx(cost, abs=1e-4)


@pytest.mark.parametrize(("scheme", "factor"), [("max_cost", 0.4), ("average_cost", 0.3)])
def test_a_store_with_a_piecewise_cost(scheme, factor):
    """20 then 60 per MWh: 40 at full power against the dearest unit's 100, and 15 on average against 50."""
    net = dcd.networks.ac_island_3()
    unit = dcd.create_droop_ac(net, 4, min_p_mw=-0.002, max_p_mw=0.002, min_q_mvar=-0.001, max_q_mvar=0.003)
    pp.create_pwl_cost(net, unit, "droop_ac", [[-0.002, 0.001, 20], [0.001, 0.002, 60]])
    dcd.apply_droop_scheme(net, scheme, **BAND, max_vm_pu=1.03)
    columns = ["f_set_hz", "droop_hz_per_mw", "p_set_mw", "vm_set_pu", "droop_pu_per_mvar", "q_set_mvar"]
    assert net.droop_ac.loc[unit, columns].tolist() == pytest.approx(
        [51, 500 * factor, -0.002, 1.03, 20 * factor, -0.001]
    )


@pytest.mark.parametrize(
    ("table", "index", "column", "value", "words"),
    [
        ("droop_ac", 1, "max_q_mvar", float("nan"), "droop_ac, index 1, column max_q_mvar"),
        ("bus", 2, "min_vm_pu", float("nan"), "bus, index 2, column min_vm_pu"),
        ("poly_cost", 1, "et", "gen", "droop_ac, index 1: has no cost"),
        ("poly_cost", 1, "element", 9, "poly_cost, index 1, column element"),
        ("poly_cost", 1, "cq1_eur_per_mvar", 1.0, "reactive"),
        ("poly_cost", 1, "cp1_eur_per_mw", 0.0, "droop_ac, index 1.*cost that rises"),
    ],
)
def test_what_a_scheme_needs_is_named(table, index, column, value, words):
    net = dcd.networks.ac_island_3()
    net[table].loc[index, column] = value
    before = input_tables(net)
    with pytest.raises(dcd.InvalidNet, match=words):
        dcd.apply_droop_scheme(net, "max_cost", **BAND)
    assert_inputs_equal(net, before)
