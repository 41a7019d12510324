"""With nothing to choose, the cone's least losses are those of the power flow."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest

import pp_dcdroop as dcd
from pp_dcdroop.extend._branch_flow import add_branch_flow, cone_slack, losses, values
from pp_dcdroop.extend._network import network_of
from pp_dcdroop.extend._run import Run
from pp_dcdroop.model._scenarios import read_scenarios
from pp_dcdroop.powerflow._solver import PowerFlow

from support.siting import random_grid


def solved(network, exact=False):
    """By scenario: the losses in MW, the buses' voltages, and the loading that each limit sees."""
    m, weights = pyo.ConcreteModel(), np.eye(network.n_scenarios)
    add_branch_flow(m, replace(network, rating=network.rating / 100), exact=exact)
    m.objective = pyo.Objective(expr=1e3 * losses(m, network, weights.sum(axis=0)))
    assert Run("test").solve(m, "scip_direct" if exact else "clarabel").status == "solved"
    assert cone_slack(m, network).max() < 1e-4 * network.base_mw
    u = values(m.u, network.live.shape)
    flows = [np.nan_to_num(values(getattr(m, name, {}), network.on.shape)) for name in "pql"]
    terms = np.stack([u[:, network.start], *flows], axis=-1)[:, network.rated]
    loading = 100 * np.sqrt(np.abs((network.rating * terms).sum(axis=-1)))
    loss = [pyo.value(losses(m, network, row)) * network.base_mw for row in weights]
    return loss, np.sqrt(u[:, network.bus_node]), loading


@pytest.fixture(scope="module")
def feeder():
    net = pp.create_empty_network(sn_mva=7)
    hv, mv, coupled, a, b, c, lv, third = (pp.create_bus(net, kv) for kv in (110, *[20] * 5, 0.4, 10))
    pp.create_ext_grid(net, hv, 1.02)
    pp.create_transformer(net, hv, mv, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_transformer(net, hv, coupled, "40 MVA 110/20 kV", tap_pos=-2)
    pp.create_switch(net, mv, coupled, "b")
    cable = "NA2XS2Y 1x95 RM/25 12/20 kV"
    pp.create_line(net, mv, a, 3, cable, parallel=2, df=0.8)
    pp.create_line(net, a, mv, 4, "48-AL1/8-ST1A 20.0")
    pp.create_line(net, b, a, 2, cable, max_loading_percent=100)
    pp.create_switch(net, b, pp.create_line(net, mv, b, 5, cable), "l", closed=False)
    pp.create_switch(net, b, c, "b", z_ohm=0.5)
    pp.create_transformer(net, c, lv, "0.63 MVA 20/0.4 kV", tap_pos=1)
    other = pp.create_bus(net, 20)
    pp.create_transformer3w(net, hv, other, third, "63/25/38 MVA 110/20/10 kV")
    pp.create_loads(net, [a, b, lv, other, third], [3, 1, 0.4, 8, 6], [1, 0.3, 0.1, 2, 2])
    pp.create_shunt(net, a, -0.4, 0.01)
    pp.create_sgen(net, b, 0.3, 0.1)
    pp.create_gen(net, a, 0.5, 1.04)
    return net


def test_an_ac_feeder_against_pandapower(feeder):
    flow = PowerFlow(feeder)
    outage = {("trafo", "in_service"): pd.DataFrame({0: [True, False]})}
    network = network_of(flow.circuit.over(read_scenarios(flow.inputs, outage).over(flow.inputs)), "bus")
    loss, vm, loading = solved(network)
    for row, in_service in enumerate((True, False)):
        feeder.trafo.loc[0, "in_service"] = in_service
        pp.runpp(feeder, numba=False, tolerance_mva=1e-10)
        assert loss[row] == pytest.approx(-feeder.res_bus.p_mw.sum(), rel=1e-6)
        np.testing.assert_allclose(vm[row], feeder.res_bus.vm_pu, atol=1e-6)
        theirs = pd.concat([feeder["res_" + t].loading_percent for t in ("line", "trafo", "trafo3w")])
        for percent in theirs[theirs > 0]:
            assert np.nanmin(np.abs(loading[row] - percent)) < 0.02
        assert np.nanmax(loading[row]) == pytest.approx(theirs.max(), rel=1e-5)
    feeder.trafo["in_service"] = True


def test_transformers_side_by_side_with_other_ratios_are_a_loop(feeder):
    network_of(PowerFlow(feeder).circuit, "bus")
    feeder.trafo.loc[0, "tap_pos"] = 0
    with pytest.raises(dcd.InvalidNet, match="trafo 0, trafo 1"):
        network_of(PowerFlow(feeder).circuit, "bus")
    feeder.trafo.loc[0, "tap_pos"] = -2


@pytest.mark.parametrize("exact", [False, True])
def test_a_meshed_dc_grid_against_an_independent_power_flow(exact):
    grid = random_grid(2, n=6, ties=2, impedance_share=0.3, current_share=0.3 * exact, max_i=2.0, min_vm=0.8)
    loss, vm, loading = solved(network_of(PowerFlow(grid.net()).circuit, "bus_dc"), exact)
    true_vm, true_i = grid.flow(np.zeros((1, 1, 6)))
    assert loss[0] == pytest.approx(true_i[0, 0] ** 2 @ grid.z, rel=1e-5)
    np.testing.assert_allclose(vm, true_vm[0], atol=1e-6)
    np.testing.assert_allclose(loading, 50 * true_i[0], atol=0.02)


def test_the_limit_of_a_leaking_line_counts_at_both_ends():
    net = random_grid(2, n=4, max_i=2.0).net()
    net.line_dc["g_us_per_km"] = 5e4
    dcd.runpp_droop(net)
    loss, _, loading = solved(network_of(PowerFlow(net).circuit, "bus_dc"))
    assert loss[0] == pytest.approx(net.res_line_dc.pl_mw.sum(), rel=1e-6)
    np.testing.assert_allclose(loading.reshape(2, -1).max(axis=0), net.res_line_dc.loading_percent, rtol=1e-4)
