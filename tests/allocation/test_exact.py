import copy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd

from support import empty_net
from support.allocation import Reference, assert_holds_limits, random_grid

# The placements for 6, 11 and 12 units are those of Chapaloglou et al. (2023). The rest, and the ratings in
# amperes, come from a separate solver.
MICROGRID = {
    12: (list(range(1, 13)), 2089.2),
    11: ([1, 2, 3, 5, 6, 7, 8, 9, 10, 11, 12], 2494.79),
    10: ([1, 3, 5, 6, 7, 8, 9, 10, 11, 12], 3285.17),
    9: ([1, 3, 4, 6, 7, 8, 9, 11, 12], 3778.17),
    8: ([1, 3, 4, 6, 7, 9, 11, 12], 4527.77),
    7: ([1, 3, 6, 7, 9, 11, 12], 5120.79),
    6: ([1, 4, 6, 8, 10, 12], 12992.94),
}


def chain(ohm, amperes, max_i_ka=np.nan):
    """400 V buses in a row, limited to 380 to 420 V, with loads of constant current."""
    net = empty_net()
    buses = pp.create_buses_dc(net, len(amperes), 0.4)
    net.bus_dc[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    if len(ohm):
        pp.create_lines_dc_from_parameters(net, buses[:-1], buses[1:], 1.0, ohm, max_i_ka)
    dcd.create_zip_loads_dc(net, buses, i_ka=np.divide(amperes, 1e3))
    return net


@pytest.mark.parametrize("n_units", MICROGRID)
def test_microgrid_table(n_units):
    net = dcd.networks.dc_microgrid_12()
    result = dcd.allocate_droop_dc(net, n_units)
    buses, amperes = MICROGRID[n_units]
    assert result.status == "optimal" and result.units.bus.tolist() == buses
    assert 1e3 * result.total_i_ka == pytest.approx(amperes, rel=1e-5)
    assert result.objective == result.total_i_ka == pytest.approx(net.droop_dc.max_i_ka.sum())
    assert result.bound <= result.objective and result.mismatch_v < 1e-6
    assert 1e3 * result.load_i_ka == pytest.approx(2197.4996, abs=1e-4)
    assert np.ptp(net.res_droop_dc.loading_percent) < 1e-6
    np.testing.assert_allclose(result.units.i_ka, net.res_droop_dc.i_ka)
    assert result.marginal == (n_units == 12) == any("edge of stability" in note for note in result.notes)
    assert_holds_limits(net)


def test_five_units_cannot_share_and_the_error_points_on():
    with pytest.raises(dcd.Infeasible, match='method="piecewise"'):
        dcd.allocate_droop_dc(dcd.networks.dc_microgrid_12(), 5)


@pytest.mark.parametrize("init", ["steady", "nominal"])
@pytest.mark.parametrize("n_units", [6, 8, 10, 12])
def test_designs_settle_on_their_power_flows(n_units, init):
    net = dcd.networks.dc_microgrid_12()
    dcd.allocate_droop_dc(net, n_units)
    net.bus_dc["c_farad"], net.line_dc["l_mh_per_km"], net.droop_dc["tau_s"] = 0.05, 0.05, 1e-4
    if n_units == 12:
        net.droop_dc["tau_s"] = 0.0  # at the edge, the least overshoot is never made good
    run = dcd.simulate_dc(net, 1.0, init=init)
    np.testing.assert_allclose(run.vm_pu.iloc[-1], net.res_bus_dc.vm_pu, atol=1e-6)
    assert run.settled and run.marginal == (n_units == 12) == ("edge" in run.message)


def test_reserve_takes_the_design_off_the_edge():
    step = [dcd.Event(0.01, "load_dc", load, "scaling", 1.02) for load in range(12)]
    for reserve in (0.0, 0.05):
        net = dcd.networks.dc_microgrid_12()
        result = dcd.allocate_droop_dc(net, 12, reserve=reserve)
        assert result.status == "optimal" and result.mismatch_v < 1e-6
        collapses = dcd.simulate_dc(net, 1.0, events=step).collapsed
        assert result.marginal == dcd.small_signal_dc(net).marginal == collapses == (not reserve)
    assert assert_holds_limits(net, 1.05).res_bus_dc.vm_pu.min() == pytest.approx(0.95, abs=1e-6)


@settings(max_examples=30)
@given(
    st.integers(0, 10_000),
    st.integers(1, 4),
    st.fixed_dictionaries({"ties": st.integers(0, 2), "limits": st.booleans(), "generators": st.booleans()}),
    st.sampled_from([np.inf, 150.0, 300.0]),
    st.sampled_from([0.0, 0.0, 0.2]),
    st.sampled_from([None, [10, 16, 19, 25]]),
)
def test_agrees_with_exhaustive_search(seed, n_units, kind, cap, reserve, candidates):
    net = random_grid(seed, **kind)
    best = Reference(net).least_perfect(n_units, candidates, cap=cap, reserve=reserve)
    options = {"candidates": candidates, "max_i_ka": cap / 1e3, "reserve": reserve, "gap": 1e-5}
    if best == np.inf:
        with pytest.raises(dcd.Infeasible):
            dcd.allocate_droop_dc(net, n_units, **options)
        return
    result = dcd.allocate_droop_dc(net, n_units, **options)
    assert result.status == "optimal" and result.mismatch_v < 1e-6
    assert 1e3 * result.total_i_ka == pytest.approx(best, rel=2e-5)
    assert 1e3 * result.bound <= best and 1e3 * result.units.max_i_ka.max() <= cap
    assert_holds_limits(net)
    assert_holds_limits(net, 1 + reserve)


@pytest.mark.parametrize("seed", range(6))
def test_the_milp_alone_finds_the_optimum(seed):
    # With a hook there is no local search, so every placement comes from the model.
    net = random_grid(seed, n=7, ties=seed % 3, limits=seed > 2, generators=seed % 2)
    result = dcd.allocate_droop_dc(net, 4, write=False, customize=lambda model: None)
    assert 1e3 * result.total_i_ka == pytest.approx(Reference(net).least_perfect(4), rel=2e-5)


def test_closed_forms():
    # One unit in the middle: the far end drops 10 V, which leaves 30 of the 40 V to droop over.
    result = dcd.allocate_droop_dc(chain([0.1, 0.2], [50, 0, 50]), 1)
    assert result.units.bus.tolist() == [1]
    np.testing.assert_allclose(result.units[["max_i_ka", "r_droop_ohm"]], [[0.1 * 40 / 30, 0.3]], rtol=1e-6)
    assert dcd.allocate_droop_dc(chain([], [50]), 3).total_i_ka == pytest.approx(0.05, rel=1e-6)
    # A unit on a bus without load would be idle, so there is none.
    assert dcd.allocate_droop_dc(chain([0.1, 0.2], [50, 0, 50]), 3).units.bus.tolist() == [0, 2]


def test_very_wide_band_has_its_optimum_inside():
    net = chain([], [0])
    dcd.create_zip_load_dc(net, 0, 0.03)
    result = dcd.allocate_droop_dc(net, 1, min_vm_pu=0.5, max_vm_pu=1.5, reserve=0, write=False)
    # P / (V (Vmax - V)) is least at Vmax / 2, the nose of the curve.
    assert result.total_i_ka == pytest.approx(0.03 / 0.3 / 0.75, rel=1e-4)


def test_line_exactly_at_its_limit_is_allowed():
    result = dcd.allocate_droop_dc(chain([0.1], [0, 50], max_i_ka=0.05), 1, candidates=[0])
    assert result.total_i_ka == pytest.approx(0.05 * 40 / 35, rel=1e-6)
    net = chain([0.1], [0, 50], max_i_ka=0.1)
    net.line_dc["max_loading_percent"] = 49.0
    with pytest.raises(dcd.Infeasible, match="line limits"):
        dcd.allocate_droop_dc(net, 1, candidates=[0])


def test_tighter_limit_on_one_bus():
    net = chain([0.1], [0, 50])
    net.bus_dc.loc[1, "min_vm_pu"] = 1.0
    result = dcd.allocate_droop_dc(net, 1, candidates=[0])
    assert (result.min_vm_pu, result.max_vm_pu) == pytest.approx((0.95, 1.05))
    assert result.total_i_ka == pytest.approx(0.05 * 40 / 15, rel=1e-6)
    assert_holds_limits(net)


def test_buses_joined_without_resistance():
    net = chain([0.0, 0.1], [90, 10, 0], max_i_ka=[0.02, 1.0])
    result = dcd.allocate_droop_dc(net, 2, max_i_ka=0.08)
    assert result.status == "optimal" and result.units.bus.tolist() == [0, 1]
    assert result.total_i_ka == pytest.approx(0.1, rel=1e-5)
    assert_holds_limits(net)


def test_leakage_counts_toward_ratings_and_line_limits():
    net = chain([0.1], [0, 50], max_i_ka=0.0535)
    net.line_dc["g_us_per_km"] = 1e4  # about 2 A at each end
    with pytest.raises(dcd.Infeasible):
        dcd.allocate_droop_dc(net, 1, candidates=[0])
    net.line_dc["max_i_ka"] = 0.054
    result = dcd.allocate_droop_dc(net, 1, candidates=[0])
    volts = 380 + 0.1 * (50 + 0.005 * 380)
    assert 1e3 * result.total_i_ka == pytest.approx(
        (50 + 0.005 * (380 + volts)) * 40 / (420 - volts), rel=1e-6
    )


@pytest.mark.parametrize(("volts", "amperes"), [(0.12, 0.01), (1250.0, 30.0)])
def test_answer_scales_with_voltage_and_current(volts, amperes):
    net = random_grid(3, limits=True)
    base = dcd.allocate_droop_dc(net, 3, write=False)
    other = copy.deepcopy(net)
    other.bus_dc["vn_kv"] *= volts
    other.line_dc["r_ohm_per_km"] *= volts / amperes
    other.line_dc["max_i_ka"] *= amperes
    other.load_dc["p_dc_mw"] *= volts * amperes
    result = dcd.allocate_droop_dc(other, 3)
    assert result.status == "optimal" and result.units.bus.tolist() == base.units.bus.tolist()
    np.testing.assert_allclose(result.units.max_i_ka, amperes * base.units.max_i_ka, rtol=1e-6)


def test_feeder_with_very_short_lines():
    net = dcd.networks.dc_feeder_69()
    net.source_dc["in_service"] = False
    result = dcd.allocate_droop_dc(net, 2)
    assert result.status == "optimal" and len(result.units) == 2
    assert assert_holds_limits(net).res_bus_dc.vm_pu.min() == pytest.approx(0.9, abs=1e-6)


def test_time_that_ends_while_units_are_being_added_still_gives_a_design(monkeypatch):
    answers = iter([False])
    monkeypatch.setattr(dcd.extend.Clock, "expired", property(lambda _: next(answers, True)))
    result = dcd.allocate_droop_dc(random_grid(2, n=4), 3)
    assert (result.status, len(result.units)) == ("feasible", 1)
