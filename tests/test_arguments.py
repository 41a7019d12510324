"""A bad argument is an `InvalidNet` that names it, and older spellings keep working."""

import inspect
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pp_dcdroop as dcd
from pp_dcdroop._arguments import number
from pp_dcdroop.plotting import plot_droop_curves, plot_voltage_profile

BAND = {"min_f_hz": 49, "max_f_hz": 51}
TABLE = pd.DataFrame({"a": [1]})


def levels(net):
    return dcd.scale_loads(net, [0.5, 0.6])


BAD_CALLS = [
    ("threads", lambda net: dcd.run_batch(net, levels(net), threads=0)),
    ("threads", lambda net: dcd.run_contingency(net, threads=1.5)),
    ("chunk_size", lambda net: dcd.run_batch(net, levels(net), chunk_size=0)),
    ("tolerance_mva", lambda net: dcd.runpp_droop(net, tolerance_mva=-1)),
    ("algorithm", lambda net: dcd.runpp_droop(net, algorithm="gs")),
    ("tolerance", lambda net: dcd.violations(net, tolerance=1)),
    ("n", lambda net: dcd.sample_loads(net, 0, 0.5, 1)),
    ("low", lambda net: dcd.sample_loads(net, 2, 1, 0.5)),
    ("seed", lambda net: dcd.sample_loads(net, 2, 0.5, 1, seed=-1)),
    ("seed", lambda net: dcd.estimate_sensitivity(net, seed=-1)),
    ("scheme", lambda net: dcd.apply_droop_scheme(dcd.networks.ac_island_3(), "best", **BAND)),
    ("t_end_s", lambda net: dcd.simulate_dc(net, 0)),
    ("step_s", lambda net: dcd.simulate_dc(net, 1, step_s=np.nan)),
    ("init", lambda net: dcd.simulate_dc(net, 1, init="cold")),
    ("margin_pu", lambda net: dcd.small_signal_dc(net, margin_pu=1)),
    ("beta", lambda net: dcd.run_feedback(net, 0.1, beta={0: -1})),
    ("gamma", lambda net: dcd.run_feedback(net, 0.1, gamma="1")),
    ("routine", lambda net: dcd.optimize(net, "site_generator")),
    ("name", lambda net: dcd.register_routine("runopp_dc")(len)),
    ("vn_kv", lambda net: dcd.to_dc(net, -1)),
    ("vn_kv", lambda net: dcd.from_branch_table("feeder.csv", np.inf)),
    ("path", lambda net: dcd.to_excel(TABLE, "table.csv")),
    ("results", lambda net: dcd.to_excel({}, "table.xlsx")),
    ("table", lambda net: dcd.toolbox.fuse_buses(net, 0, 1, table="line")),
    ("nogobuses", lambda net: dcd.toolbox.create_nxgraph(net, nogobuses=[0])),
    ("new_indices", lambda net: dcd.toolbox.reindex_elements(net, "source_dc")),
    ("new_indices", lambda net: dcd.toolbox.reindex_elements(net, "source_dc", [5])),
    ("lookup", lambda net: dcd.toolbox.reindex_elements(net, "source_dc", None, [0, 1], {0: 5})),
    ("start", lambda net: plot_voltage_profile(net, start=[("bus", 99)])),
    ("quantity", lambda net: plot_droop_curves(net, quantity="vm_pu")),
    ("table", lambda net: plot_droop_curves(net, table="load")),
    ("table", lambda net: dcd.run_batch(net, levels(net)).plot(3)),
    ("quantity", lambda net: dcd.run_feedback(net, 0.1).plot(quantity="p_mw")),
    ("quantity", lambda net: dcd.simulate_dc(net, 1e-4).plot(quantity=["vm_pu"])),
]


@pytest.fixture
def net(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net = dcd.networks.dc_two_source()
    dcd.runpp_droop(net)
    yield net
    plt.close("all")


@pytest.mark.parametrize(("name", "call"), BAD_CALLS, ids=[name for name, _ in BAD_CALLS])
def test_a_bad_argument_is_named(net, name, call):
    with pytest.raises(dcd.InvalidNet) as caught:
        call(net)
    assert [problem.table for problem in caught.value.problems] == [name]


@pytest.mark.parametrize(
    ("error", "call"),
    [
        (TypeError, lambda net: dcd.runpp_droop(net, tolerence=1)),
        (TypeError, lambda net: dcd.optimize(net, dcd.runopp_dc)),
        (TypeError, lambda net: dcd.to_excel(3, "table.xlsx")),
        (KeyError, lambda net: dcd.run_batch(net, levels(net), keep=[("res_bus_dc", "volts")])),
        (KeyError, lambda net: dcd.run_batch(net, levels(net)).plot("trafo")),
    ],
)
def test_other_released_errors_stay(net, error, call):
    with pytest.raises(error):
        call(net)


def test_a_bad_stored_option_is_a_problem_of_the_net(net):
    net.user_pf_options = {"trafo_model": "gamma"}
    (problem,) = dcd.check_net(net)
    assert problem.column == "user_pf_options" and "trafo_model" in problem.message


@pytest.mark.parametrize(
    ("keywords", "taken"),
    [
        ({}, [0, 0.5, 1]),
        ({"positive": True}, [0.5, 1]),
        ({"below": 1}, [0, 0.5]),
        ({"infinite": True}, [0, 0.5, 1, np.inf]),
        ({"signed": True}, [-1, 0, 0.5, 1]),
        ({"signed": True, "infinite": True}, [-np.inf, -1, 0, 0.5, 1, np.inf]),
        ({"empty": True}, [0, 0.5, 1, np.nan]),
    ],
)
def test_the_ranges_of_numbers(keywords, taken):
    found = []
    for value in (-np.inf, -1, 0, 0.5, 1, np.inf, np.nan, True, "1", None):
        try:
            found.append(number("x", value, **keywords))
        except dcd.InvalidNet as error:
            assert str(error).startswith("x: must be a")
    np.testing.assert_array_equal(found, taken)


NEED_A_BAND = {
    dcd.apply_droop_scheme: ("traditional",),
    dcd.design_droop_ac: (None,),
    dcd.evaluate_droop_ac: (None,),
    dcd.compare_droop_ac: (None,),
}
TAKE_A_BAND = NEED_A_BAND | dict.fromkeys((dcd.violations, dcd.run_contingency, plot_droop_curves), ())


@pytest.fixture
def island():
    net = dcd.networks.ac_island_3()
    net.load[["p_mw", "q_mvar"]] *= 0.5
    dcd.runpp_droop(net)
    return net


@pytest.mark.parametrize("function", TAKE_A_BAND)
def test_a_frequency_band_is_checked_alike_in_both_spellings(island, function):
    assert {"min_f_hz", "max_f_hz", "f_min_hz", "f_max_hz"} <= set(inspect.signature(function).parameters)
    call = partial(function, island, *TAKE_A_BAND[function])
    for name, band in [
        ("min_f_hz", {"min_f_hz": -1, "max_f_hz": 51}),
        ("f_min_hz", {"f_min_hz": -1, "f_max_hz": 51}),
        ("f_max_hz", {"min_f_hz": 49, "f_max_hz": "51"}),
        ("min_f_hz", {"min_f_hz": 52, "max_f_hz": 51}),
        ("max_f_hz", {**BAND, "f_max_hz": 52}),
    ]:
        with pytest.raises(dcd.InvalidNet, match=f"^{name}: "):
            call(**band)


@pytest.mark.parametrize("function", NEED_A_BAND)
def test_a_required_band_stays_required(island, function):
    call = partial(function, island, *NEED_A_BAND[function])
    with pytest.raises(TypeError, match="max_f_hz"):
        call(f_min_hz=49)
    for low in (None, 51):
        with pytest.raises(dcd.InvalidNet, match="min_f_hz"):
            call(min_f_hz=low, max_f_hz=51)


@pytest.mark.parametrize(
    "band",
    [
        {"min_f_hz": 50.9},
        {"f_min_hz": 50.9},
        {"min_f_hz": 50.9, "f_min_hz": 50.9},
        {"min_f_hz": None, "f_min_hz": 50.9},
        {"min_f_hz": 50.9, "f_min_hz": None},
    ],
)
def test_either_spelling_sets_the_limit(island, band):
    assert dcd.violations(island, **band).query("column == 'min_f_hz'").limit.tolist() == [50.9] * 3
