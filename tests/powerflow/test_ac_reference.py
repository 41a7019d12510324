"""The AC power flow against closed forms, published islands and `runpp`."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd

from support import assert_inputs_equal, empty_net, input_tables
from support.ac import assert_laws_hold, assert_same_results, islanded, network, replay, runpp

NETWORKS = [
    *("create_cigre_network_lv", "create_cigre_network_mv", "create_cigre_network_hv", "mv_oberrhein"),
    *("create_kerber_landnetz_kabel_1", "create_kerber_dorfnetz", "case14", "case24_ieee_rts", "case39"),
    *("case57", "case118", "case300", "ieee_european_lv_asymmetric"),
]


def one_bus(p_kw=30, q_kvar=6, **columns):
    net = empty_net()
    bus = pp.create_bus(net, 0.4)
    dcd.create_droops_ac(net, [bus, bus], droop_hz_per_mw=[10, 20], droop_pu_per_mvar=[2.5, 5], **columns)
    pp.create_load(net, bus, p_kw / 1e3, q_kvar / 1e3)
    return net


def test_closed_form():
    net = one_bus()
    dcd.runpp_droop(net)
    expected = [[0.02, 0.004, 0.99, 49.8], [0.01, 0.002, 0.99, 49.8]]
    np.testing.assert_allclose(net.res_droop_ac[["p_mw", "q_mvar", "vm_pu", "f_hz"]], expected, rtol=1e-10)
    assert net.res_bus.loc[0].tolist() == pytest.approx([0.99, 0, 0, 0])


def test_closed_form_at_limits():
    net = one_bus(max_p_mw=[0.012, 1], min_q_mvar=[-1, 0.003])
    dcd.runpp_droop(net)
    result = net.res_droop_ac
    assert [*result.p_mw, *result.q_mvar] == pytest.approx([0.012, 0.018, 0.003, 0.003])
    assert [result.f_hz[0], result.vm_pu[0]] == pytest.approx([49.64, 0.9925])
    assert [*result.p_at_limit, *result.q_at_limit] == [True, False, False, True]


@pytest.mark.parametrize(("limit", "f_hz"), [("min_p_mw", 50.5), ("max_p_mw", 50.1)])
def test_an_idle_island_rests_nearest_its_set_points(limit, f_hz):
    net = one_bus(10, 0, f_set_hz=[50.1, 50.5], **{limit: 0})
    pp.create_sgen(net, 0, 0.01)
    dcd.runpp_droop(net)
    assert net.res_droop_ac.f_hz.tolist() == pytest.approx([f_hz] * 2, abs=1e-10)


@pytest.mark.parametrize(
    ("scheme", "level", "watts", "f_hz"),
    [
        ("traditional", 0.75, [752] * 3, 49.50),
        ("traditional", 0.5, [501] * 3, 50.00),
        ("traditional", 0.25, [250] * 3, 50.50),
        ("max_cost", 0.75, [487, 769, 1000], 50.03),
        ("max_cost", 0.5, [237, 374, 892], 50.53),
        ("max_cost", 0.25, [118, 187, 445], 50.76),
    ],
)
def test_published_laboratory_island(scheme, level, watts, f_hz):
    """Jabr (2022)."""
    net = dcd.networks.ac_island_3()
    dcd.apply_droop_scheme(net, scheme, f_min_hz=49, f_max_hz=51)
    net.load["scaling"] = level
    dcd.runpp_droop(net)
    assert (1e6 * net.res_droop_ac.p_mw).tolist() == pytest.approx(watts, abs=1)
    assert net.res_droop_ac.f_hz[0] == pytest.approx(f_hz, abs=0.01)
    assert net.res_droop_ac.p_at_limit.tolist() == [w == 1000 for w in watts]


def test_33_bus_island():
    """The values are those of a separate solver."""
    net = dcd.networks.ac_island_33()
    dcd.runpp_droop(net)
    result = net.res_droop_ac
    assert result.p_mw.tolist() == pytest.approx([1.166230, 0.777487, 0.466492, 0.699738, 0.621989], abs=1e-6)
    assert result.q_mvar.tolist() == pytest.approx(
        [0.659590, 0.501057, 0.322264, 0.413942, 0.417696], abs=1e-6
    )
    assert [result.f_hz[0], net.res_bus.vm_pu.min()] == pytest.approx([49.445027, 0.971163], abs=1e-6)


@pytest.mark.parametrize("name", NETWORKS)
def test_equal_to_runpp_and_replayed_when_islanded(name):
    net = network(name)
    net.sn_mva = min(net.sn_mva, 10 * net.load.p_mw.abs().sum() or 1.0)
    before = input_tables(net)
    dcd.runpp_droop(net)
    assert_inputs_equal(net, before)
    assert_same_results(net, runpp(net))

    net, n_islands = islanded(net)
    dcd.runpp_droop(net)
    assert_laws_hold(net)
    replayed = replay(net, list(range(n_islands)))
    np.testing.assert_allclose(net.res_bus.vm_pu, replayed.res_bus.vm_pu, atol=1e-8)
    np.testing.assert_allclose(net.res_bus.va_degree, replayed.res_bus.va_degree, atol=1e-6)
    np.testing.assert_allclose(replayed.res_ext_grid, 0, atol=1e-6)


def everything():
    """pandapower's example of many voltage levels, with the elements and states that it lacks."""
    net = network("example_multivoltage")
    lv, mv = net.load.bus.iloc[-1], net.sgen.bus.iloc[2]
    pp.create_storage(net, lv, 0.01, 1.0, q_mvar=0.002, scaling=0.5)
    pp.create_motor(net, mv, 0.2, 0.85, efficiency_percent=92, loading_percent=80, scaling=0.9)
    pp.create_ward(net, mv, 0.1, 0.05, 0.02, -0.3)
    pp.create_shunt(net, mv, 0.1, 0.001, vn_kv=11.0, step=2, max_step=3)
    pp.create_asymmetric_sgen(net, lv, 0.001, 0.002, 0.003, q_b_mvar=0.001)
    pp.create_gen(net, net.gen.bus[0], 5.0, net.gen.vm_pu[0], min_q_mvar=-3.0, max_q_mvar=9.0)
    net.gen.loc[0, ["min_q_mvar", "max_q_mvar"]] = -10.0, 10.0
    net.sgen[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = 0.0, 10.0, -1.0, 1.0
    behind, dead, off = pp.create_buses(net, 3, 10.0, in_service=[True, True, False])
    pp.create_switch(net, mv, behind, "b", z_ohm=0.3, in_ka=0.1)
    pp.create_load(net, behind, 0.3, 0.1, const_z_p_percent=40, const_i_p_percent=30, const_i_q_percent=70)
    pp.create_sgens(net, [dead, off], 0.1)
    for end, in_service in ((off, True), (dead, False)):
        pp.create_line(net, mv, end, 3.0, "NA2XS2Y 1x185 RM/25 12/20 kV", in_service=in_service)
    net.trafo["tap_pos"], net.trafo3w["tap_pos"] = 2.0, -1.0
    net.impedance[["rtf_pu", "gf_pu", "bt_pu"]] = 0.1, 0.001, 0.01
    net.line[["temperature_degree_celsius", "alpha"]] = 70.0, 0.004
    return net


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"trafo_model": "pi", "trafo_loading": "power", "trafo3w_losses": "star", "switch_rx_ratio": 0.5},
        {"calculate_voltage_angles": False, "voltage_depend_loads": False, "consider_line_temperature": True},
        {"enforce_q_lims": True, "enforce_p_lims": True, "neglect_open_switch_branches": True},
    ],
    ids=lambda options: next(iter(options), "defaults"),
)
def test_every_element_and_option_equals_runpp(options):
    """This also shows when the private functions of pandapower that we call change."""
    net = everything()
    dcd.runpp_droop(net, **options)
    assert_same_results(net, runpp(net, **options))


@pytest.mark.parametrize("name", ["case14", "case39", "case118"])
def test_q_limits_equal_runpp(name):
    net = network(name)
    net.load["q_mvar"] *= 1.5
    dcd.runpp_droop(net, enforce_q_lims=True)
    assert_same_results(net, runpp(net, enforce_q_lims=True))
    assert (abs(net.res_gen.vm_pu - net.gen.vm_pu) > 1e-4).any()


def test_generators_beside_droop_units_sit_on_a_limit_only_with_cause():
    net, _ = islanded(network("case118"))
    net.load["q_mvar"] *= 1.5
    dcd.runpp_droop(net, enforce_q_lims=True)
    error, q = net.res_gen.vm_pu - net.gen.vm_pu, net.res_gen.q_mvar
    assert q.between(net.gen.min_q_mvar - 1e-7, net.gen.max_q_mvar + 1e-7).all()
    assert (error < -1e-4).any()
    np.testing.assert_allclose(q[error < -1e-8], net.gen.max_q_mvar[error < -1e-8])
    np.testing.assert_allclose(q[error > 1e-8], net.gen.min_q_mvar[error > 1e-8])


def test_each_load_has_its_own_zip_shares():
    net = one_bus(10, 0)
    pp.create_load(net, 0, 0.09, 0.06, const_z_p_percent=100, const_i_q_percent=100)
    dcd.runpp_droop(net)
    # The units give 0.6 (1 - v) Mvar and the load takes 0.06 v.
    assert net.res_bus.vm_pu[0] == pytest.approx(1 / 1.1)
    assert net.res_load.p_mw.tolist() == pytest.approx([0.01, 0.09 / 1.21])
    assert net.res_droop_ac.p_mw.sum() == pytest.approx(0.01 + 0.09 / 1.21)


def test_islands_have_their_own_frequency_beside_a_dc_grid():
    net = dcd.networks.dc_feeder_21()
    buses = pp.create_buses(net, 4, 0.4, index=[30, 20, 10, 0])
    pp.create_loads(net, buses, [0.01, 0.03, 0.05, 0.07])
    dcd.create_droops_ac(net, buses[:3], f_set_hz=50.2, droop_hz_per_mw=10, droop_pu_per_mvar=1)
    pp.create_ext_grid(net, 10, vm_pu=0.99)
    dcd.runpp_droop(net)
    assert net.res_droop_ac.f_hz.tolist() == pytest.approx([50.1, 49.9, 50])
    assert net.res_ext_grid.loc[0].tolist() == pytest.approx([0.03, -0.01])
    assert np.isnan(net.res_bus.vm_pu[0]) and net.res_load.p_mw[3] == 0
    assert net.res_bus_dc.vm_pu[17] == pytest.approx(0.921143, abs=1e-6)


def test_frequency_dependence_equals_runpp_on_rescaled_data():
    net, _ = islanded(network("create_cigre_network_mv"), droop=0.1)
    pp.create_shunts(net, [4, 4], [0.5, -0.9])
    net.trafo["i0_percent"] = 1.0
    dcd.runpp_droop(net, frequency_dependent=True, trafo_model="pi")
    ratio = net.res_droop_ac.f_hz[0] / 50
    assert ratio < 0.95
    net.line["x_ohm_per_km"] *= ratio
    net.line["c_nf_per_km"] *= ratio
    net.shunt["q_mvar"] *= [1 / ratio, ratio]
    net.trafo["i0_percent"] /= ratio
    vkr = net.trafo.vkr_percent
    net.trafo["vk_percent"] = np.hypot(vkr, ratio * np.sqrt(net.trafo.vk_percent**2 - vkr**2))
    replayed = replay(net, [0], trafo_model="pi")
    assert_same_results(net, replayed, ["line", "trafo", "shunt"])
    np.testing.assert_allclose(replayed.res_ext_grid, 0, atol=1e-7)


def test_shunt_steps_come_from_their_table():
    net = network("example_simple")
    steps = {"id_characteristic": 3, "step": [1, 2], "q_mvar": [-0.5, -0.7], "p_mw": [0.01, 0.02]}
    net["shunt_characteristic_table"] = type(net.bus)(steps)
    net.shunt = net.shunt.assign(step=2, step_dependency_table=True, id_characteristic_table=3)
    dcd.runpp_droop(net)
    assert_same_results(net, runpp(net))
    net.shunt["step"] = 5
    assert [problem[:3] for problem in dcd.check_net(net)] == [("shunt", 0, "step")]


@settings(max_examples=30)
@given(st.integers(0, 2**32 - 1))
def test_units_enter_and_leave_their_limits(seed):
    """The load rises from nothing to what the units can just carry, with random laws on a meshed island."""
    random = np.random.default_rng(seed)
    net = network("case33bw")
    net.ext_grid["in_service"], net.line["in_service"] = (
        False,
        random.random(37) < np.repeat([1, 0.5], [32, 5]),
    )
    n = random.integers(3, 9)
    size = random.dirichlet(np.full(n, 5.0)) * 4.3
    dcd.create_droops_ac(
        net,
        random.choice(33, n),
        f_set_hz=random.uniform(59, 61, n),
        vm_set_pu=random.uniform(1, 1.08, n),
        droop_hz_per_mw=10 ** random.uniform(-2, 0.3, n) / size,
        droop_pu_per_mvar=10 ** random.uniform(-3, -1, n) / size,
        min_p_mw=-size * random.integers(2, size=n),
        max_p_mw=size,
        min_q_mvar=-0.2 * size * random.integers(2, size=n),
        max_q_mvar=0.7 * size,
    )
    levels = np.linspace(0.001, 1, 40)
    batch = dcd.run_batch(net, dcd.scale_loads(net, levels))
    assert batch.converged.all()
    assert (np.diff(batch["res_droop_ac", "f_hz"][0]) < 0).all()
    units, f_hz, vm_pu = net.droop_ac, batch["res_droop_ac", "f_hz"], batch["res_droop_ac", "vm_pu"]
    for flag, column, wanted in (
        ("p_at_limit", "p_mw", (units.f_set_hz - f_hz) / units.droop_hz_per_mw),
        ("q_at_limit", "q_mvar", (units.vm_set_pu - vm_pu) / units.droop_pu_per_mvar),
    ):
        clipped = wanted.clip(units[f"min_{column}"], units[f"max_{column}"], axis=1)
        np.testing.assert_allclose(batch["res_droop_ac", column], clipped, atol=1e-9)
        assert batch["res_droop_ac", flag].equals(clipped != wanted)
    for part, unit in (("p", "mw"), ("q", "mvar")):
        supplied = batch["res_droop_ac", f"{part}_{unit}"].sum(axis=1) - batch[
            "res_line", f"{part}l_{unit}"
        ].sum(axis=1)
        np.testing.assert_allclose(supplied, levels * net.load[f"{part}_{unit}"].sum(), atol=1e-8)
    net.load["scaling"] = random.choice(levels)
    dcd.runpp_droop(net)
    assert_laws_hold(net)
    np.testing.assert_allclose(replay(net, [0]).res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-8)


def test_a_capacitor_does_not_carry_the_island_away_from_its_units():
    """From the higher set point, both units would absorb their most and the voltage would run away."""
    net = empty_net()
    pp.create_buses(net, 2, 20.0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.1, 0, 1)
    pp.create_shunt(net, 1, q_mvar=-1)
    pp.create_load(net, 1, 1, 0.9)
    gains = {"droop_hz_per_mw": 0.1, "droop_pu_per_mvar": [0.025, 2.5], "vm_set_pu": [1, 1.05]}
    dcd.create_droops_ac(net, [0, 1], min_q_mvar=[-0.15, -0.03], max_q_mvar=[0.15, 0.03], **gains)
    dcd.runpp_droop(net)
    # Without the line: 40 (1 - v) + 0.4 (1.05 - v) + v**2 = 0.9.
    assert net.res_bus.vm_pu[1] == pytest.approx(min(np.roots([1, -40.4, 39.52])), abs=3e-4)


@pytest.mark.parametrize("name", ["case39", "create_cigre_network_hv", "case118"])
def test_units_set_to_the_state_of_runpp_stay_there_within_tight_limits(name):
    """Line charging gives these grids a second, unstable state far above, with every unit at its least Q."""
    net = network(name)
    solved = runpp(net)
    bus = np.append(net.ext_grid.bus, net.gen.bus)
    p, q = (np.append(solved.res_ext_grid[column], solved.res_gen[column]) for column in ("p_mw", "q_mvar"))
    net.ext_grid["in_service"] = net.gen["in_service"] = False
    size = np.hypot(p, q) + 0.01 * np.hypot(p, q).max()
    points = {"p_set_mw": p, "q_set_mvar": q, "vm_set_pu": solved.res_bus.vm_pu[bus]}
    limits = {"min_q_mvar": q - 0.1 * size, "max_q_mvar": q + 0.1 * size}
    dcd.create_droops_ac(
        net, bus, droop_hz_per_mw=0.4 / size, droop_pu_per_mvar=0.04 / size, **points, **limits
    )
    dcd.runpp_droop(net)
    np.testing.assert_allclose(net.res_bus.vm_pu, solved.res_bus.vm_pu, atol=1e-7)


def test_a_generator_that_would_overload_the_units_goes_to_its_limit():
    net = empty_net()
    pp.create_buses(net, 2, 0.4)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.02, 0.02, 0, 1)
    dcd.create_droop_ac(net, 0, droop_hz_per_mw=10, droop_pu_per_mvar=1, min_q_mvar=-0.01, max_q_mvar=0.01)
    pp.create_gen(net, 1, 0.0, vm_pu=1.04, min_q_mvar=-0.005, max_q_mvar=0.005)
    pp.create_load(net, 1, 0.01, 0.005)
    dcd.runpp_droop(net, enforce_q_lims=True)
    assert [net.res_gen.q_mvar[0], net.res_droop_ac.q_mvar[0]] == pytest.approx([0.005, 0], abs=2e-5)


def test_old_results_of_an_element_that_is_not_modelled_are_cleared():
    net = network("case9")
    pp.create_svc(net, 4, 1, -10, 1.0, 140, in_service=False)
    net.res_svc.loc[0] = 1.0
    dcd.runpp_droop(net)
    assert net.res_svc.shape[0] == 1 and net.res_svc.isna().all().all()


def test_slacks_on_one_bus_share_by_weight():
    net = network("case9")
    pp.create_ext_grid(net, 0, slack_weight=3)
    pp.create_gen(net, 0, 20, slack=True, slack_weight=2)
    dcd.runpp_droop(net)
    assert_same_results(net, runpp(net, init="flat"))
