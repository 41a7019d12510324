"""A grid without an operating point says so, and leaves no old result standing."""

import pickle

import pandapower as pp
import pytest

import pp_dcdroop as dcd

from support import assert_inputs_equal, input_tables
from support.dc import case_a, dc_net


def failure(net, **options):
    before = input_tables(net)
    with pytest.raises(dcd.NoOperatingPoint) as caught:
        dcd.runpp_droop(net, **options)
    assert isinstance(caught.value, pp.LoadflowNotConverged)
    assert not net.converged
    assert_inputs_equal(net, before)
    return caught.value


def test_weak_lines_and_no_old_results():
    net = case_a()
    dcd.runpp_droop(net)
    net.load_dc["p_dc_mw"] = 0.04001
    error = failure(net)
    assert (error.cause, error.buses) == ("weak_lines", [0, 1])
    for table in ("res_bus_dc", "res_line_dc", "res_load_dc"):
        assert net[table].isna().all().all()
    assert net.res_droop_dc.p_mw.isna().all()
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.cause, copy.buses) == (str(error), error.cause, error.buses)


@pytest.mark.parametrize(
    ("load_mw", "cause", "words"),
    [
        (0.012, "supply", "lacks supply, by about 4 kW"),
        (0.00799, "supply", "lacks supply once line losses"),
        (-0.005, "surplus", "surplus of about 3 kW"),
    ],
)
def test_only_the_island_that_fails_is_named(load_mw, cause, words):
    net = dc_net(4, [(10, 11, 0.1), (20, 21, 0.1)], index=[10, 11, 20, 21])
    dcd.create_droops_dc(net, [10, 20], droop_pu_per_mw=2.5, min_p_mw=-0.002, max_p_mw=0.008)
    dcd.create_zip_loads_dc(net, [11, 21], [0.001, load_mw])
    error = failure(net)
    assert (error.cause, error.buses) == (cause, [20, 21])
    assert "bus_dc 20, 21 " in str(error) and words in str(error)


def test_an_unstable_root_is_no_answer():
    """A constant current and a constant power balance at 400 V, and nowhere else."""
    net = dc_net(1)
    dcd.create_droop_dc(net, 0, r_droop_ohm=1, min_i_ka=0.02, max_i_ka=0.02)
    dcd.create_zip_load_dc(net, 0, 0.008)
    failure(net)


@pytest.mark.parametrize("net", [case_a(), dcd.networks.ac_island_3()], ids=["dc", "ac"])
def test_too_few_iterations_are_not_blamed_on_the_grid(net):
    for table in ("load", "load_dc"):
        net[table]["scaling"] = 0.5
    assert failure(net, max_iteration=1).cause == "iterations"


@pytest.mark.parametrize(
    ("p_mw", "q_mvar", "cause", "words"),
    [
        (0.004, 0.0, "supply", "lacks supply of active power (P), by about 1.02 kW"),
        (1.0, 0.0, "supply", "lacks supply of active power (P), by about 997 kW"),
        (
            -0.001,
            0.0005,
            "surplus",
            "surplus of active power (P) that its units cannot absorb, by about 999 W",
        ),
        (0.001, 0.003, "supply", "lacks supply of reactive power (Q), by about 76"),
        (
            0.001,
            -0.0005,
            "surplus",
            "surplus of reactive power (Q) that its units cannot absorb, by about 499 var",
        ),
    ],
)
def test_an_ac_island_says_what_it_lacks_and_how_much(p_mw, q_mvar, cause, words):
    """The units reach 3 kW and 2.25 kvar; the lines take about 1 W and 1 var for each kVA squared."""
    net = dcd.networks.ac_island_3()
    net.load[["p_mw", "q_mvar"]] = p_mw, q_mvar
    error = failure(net)
    assert (error.cause, error.buses) == (cause, [1, 2, 3, 4])
    assert words in str(error)
    assert net.res_bus.isna().all().all()


def test_an_ac_feeder_beyond_its_largest_load():
    net = dcd.networks.ac_island_33()
    net.droop_ac["in_service"] = False
    pp.create_ext_grid(net, 0)
    net.load["scaling"] = 4.0
    assert failure(net).cause == "weak_lines"
