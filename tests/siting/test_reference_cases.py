"""Published cases. The 21- and 69-bus optima are those of Molina-Martin et al. (2021), with further digits,
the runners-up, the day and the AC case from separate solvers that tried every placement."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import pp_dcdroop as dcd
from pp_dcdroop.networks._data import read_data


def check(result, buses, sizes_kw, loss_kw, digits):
    assert result.status == "optimal" and result.gap <= 1e-5
    assert result.units.bus.tolist() in buses
    assert result.objective * 1e3 == pytest.approx(loss_kw, abs=10.0**-digits)
    assert result.bound <= result.objective
    if sizes_kw:
        np.testing.assert_allclose(result.units.p_mw * 1e3, sizes_kw, atol=10.0 ** (4 - digits) / 2 + 0.006)


@pytest.mark.parametrize("solver", [None, "scip_direct"])
def test_21_buses(solver):
    net = dcd.networks.dc_feeder_21()
    result = dcd.optimize(
        net, "site_generators", n_units=3, max_p_mw=0.15, max_penetration=0.6, solver=solver
    )
    check(result, [[9, 12, 16]], [84.41, 102.54, 145.44], 3.061113, 6)
    assert result.objective_before * 1e3 == pytest.approx(27.603411, abs=1e-6)
    assert net.sgen_dc.bus_dc.tolist() == [9, 12, 16]
    assert net.converged and net.res_line_dc.pl_mw.sum() == pytest.approx(result.objective, rel=1e-10)


def test_69_buses():
    result = dcd.site_generators(dcd.networks.dc_feeder_69(), 3, 1.2, max_penetration=0.6)
    check(result, [[17, 61, 64]], [492.46, 1200, 579.45], 4.147527, 6)


@pytest.mark.parametrize(
    ("case", "most", "without", "buses", "loss_kw", "digits"),
    [
        ("dc_feeder_21", 0.15, 12, [9, 11, 16], 3.28899, 5),
        ("dc_feeder_69", 1.2, 17, [18, 61, 64], 4.147810, 6),
    ],
)
def test_second_best(case, most, without, buses, loss_kw, digits):
    net = getattr(dcd.networks, case)()
    result = dcd.site_generators(net, 3, most, max_penetration=0.6, candidates=net.bus_dc.index.drop(without))
    check(result, [buses], None, loss_kw, digits)


@pytest.mark.parametrize(
    ("buses", "sizes_kw", "loss_kwh"),
    [
        ([[61]], [2119.0], 1172.9134),
        ([[17, 61], [18, 61]], [536.6, 2025.1], 1111.9001),
        ([[17, 50, 61], [18, 50, 61]], [536.4, 788.5, 2024.8], 1102.1534),
    ],
)
def test_a_day_with_solar(buses, sizes_kw, loss_kwh):
    net, day = dcd.networks.dc_feeder_69(), read_data("day_24h")
    periods = {"scenarios": dcd.scale_loads(net, day.load), "weights": np.ones(24), "availability": day.pv}
    result = dcd.site_generators(net, len(sizes_kw), 3, **periods)
    check(result, buses, sizes_kw, loss_kwh, 4)
    assert result.objective_before * 1e3 == pytest.approx(2068.999, abs=1e-3)


def test_case33bw():
    net = pandapower.networks.case33bw()
    result = dcd.site_generators(net, 3, 2)
    check(result, [[13, 23, 29]], [754.0, 1099.4, 1071.4], 71.4572, 4)
    assert result.objective_before * 1e3 == pytest.approx(202.6771, abs=1e-4)
    peer = copy.deepcopy(net)
    pp.runpp(peer, numba=False)
    assert peer.res_line.pl_mw.sum() == pytest.approx(result.objective, rel=1e-6)
    np.testing.assert_allclose(net.res_bus.vm_pu, peer.res_bus.vm_pu, atol=1e-7)
