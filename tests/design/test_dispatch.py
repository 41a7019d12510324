import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd

from support import ac, assert_inputs_equal, input_tables
from support.design import LEVELS, cost_of, example, feeder, in_scenario, pandapower_dispatch


def test_reference_cost():
    """286.898 is from a separate conic model of this island."""
    net = example("ac_island_33")
    before = input_tables(net)
    result = dcd.optimize(net, "dispatch_ac", dcd.scale_loads(net, LEVELS))
    assert result.objective == pytest.approx(286.898, abs=5e-4)
    assert (result.status, result.cone_slack) == ("optimal", False)
    np.testing.assert_allclose(cost_of(net, result.p_mw), result.scenarios.cost)
    np.testing.assert_allclose(result.units.p_mw, result.p_mw.mean())
    assert_inputs_equal(net, before)
    # What is written is the net's own load, here the first level, and a state of pandapower's power flow.
    np.testing.assert_allclose(net.res_droop_ac.p_mw, result.p_mw.loc[0], atol=1e-6)
    reference = ac.replay(net, net.droop_ac.index == 0)
    np.testing.assert_allclose(net.res_bus.vm_pu, reference.res_bus.vm_pu, atol=1e-8)


@pytest.mark.parametrize("sn_mva", [0.01, 100])
def test_equal_marginal_costs_without_losses(sn_mva):
    """40 + 60 a = 90 + 20 b and a + b = 1.5."""
    result = dcd.dispatch_ac(feeder(ohm=1e-4, sn_mva=sn_mva))
    assert result.units.p_mw.to_dict() == pytest.approx({7: 1.0, 3: 0.5}, abs=1e-4)


def test_piecewise_costs_and_storage():
    """The cheap unit runs to its dear stretch, and the store takes what is left over at its price of 50."""
    costs = [[0, 1.0, 20], [1.0, 1.2, 80]], [[-1, 0, 50], [0, 1, 60]]
    net = feeder(ohm=1e-4, costs=costs, min_p_mw=[0.2, -1.0], min_q_mvar=-0.5)
    result = dcd.dispatch_ac(net, dcd.scale_loads(net, [0.4, 1.4]), [2, 3])
    np.testing.assert_allclose(result.p_mw, [[1.0, -0.4], [1.1, 1.0]], atol=1e-4)
    assert result.objective == pytest.approx(2 * (20 - 20) + 3 * (28 + 60), abs=1e-2)


@pytest.mark.parametrize(("ohm", "max_i_ka"), [(1.0, 1.0), (1.0, 0.04), (9.0, 1.0)])
def test_against_pandapowers_opf(ohm, max_i_ka):
    net = feeder(ohm, costs=((20, 5), (90, 10)))
    net.line.loc[5, "max_i_ka"] = max_i_ka
    net.line["c_nf_per_km"] = 300.0
    assert dcd.dispatch_ac(net).objective == pytest.approx(pandapower_dispatch(net), rel=2e-5)
    assert net.res_line.loading_percent.max() <= 100 + 1e-4


@settings(max_examples=6)
@given(st.integers(0, 2**16))
def test_a_shared_model_equals_each_scenario_alone(seed):
    random = np.random.default_rng(seed)
    net = feeder(3.0)
    net.load.loc[4, ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent"]] = 30, 20, 50
    pp.create_sgen(net, 30, 0.1)
    scenarios = dcd.sample_loads(net, 3, 0.3, 0.6, seed) | {
        ("sgen", "p_mw"): pd.DataFrame(random.uniform(0, 0.2, (3, 1))),
        ("droop_ac", "max_p_mw"): pd.DataFrame({7: random.uniform(0.3, 1.2, 3)}),
        ("droop_ac", "in_service"): pd.DataFrame({7: random.random(3) < 0.8}),
    }
    together = dcd.dispatch_ac(net, scenarios, write=False).scenarios
    alone = [dcd.dispatch_ac(in_scenario(net, scenarios, s), write=False) for s in range(3)]
    np.testing.assert_allclose(together.bound, [each.bound for each in alone], rtol=1e-6)
    np.testing.assert_allclose(together.cost, [each.objective for each in alone], rtol=1e-5)


def test_every_unit_at_its_limit_of_q():
    """More power from the cheap, far unit would lose more reactive power than the units have."""
    net = feeder(3.0, costs=((10, 0), (200, 0)), max_q_mvar=0.212)
    result = dcd.dispatch_ac(net)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(pandapower_dispatch(net), rel=2e-5)
    np.testing.assert_allclose(net.res_droop_ac.q_mvar, 0.212, atol=1e-6)


def test_a_slack_cone_is_reported_and_the_dispatch_is_real():
    """A unit that is paid to run makes the conic model burn power."""
    net = feeder(costs=((-50, 0), (90, 0)), max_p_mw=[3.0, 1.0], max_q_mvar=2.0)
    result = dcd.dispatch_ac(net)
    assert result.cone_slack
    assert result.scenarios.cone_slack_mva[0] > 0.5
    assert result.status == "feasible"
    assert "cone is slack" in repr(result)
    assert result.bound < result.objective == pytest.approx(-50 * net.res_droop_ac.p_mw[7], abs=1e-2)
    assert ac.replay(net, net.droop_ac.index == 7).res_ext_grid.abs().max().max() < 1e-6
    assert net.res_bus.vm_pu.between(0.95 - 1e-6, 1.05 + 1e-6).all()


def test_a_surplus_that_only_a_slack_cone_can_burn_is_refused():
    with pytest.raises(dcd.SolverFailed, match="cone is slack"):
        dcd.dispatch_ac(feeder(min_p_mw=[1.0, 0.7], max_q_mvar=2.0))


def test_too_much_load_names_the_scenario():
    net = feeder()
    with pytest.raises(dcd.Infeasible, match=r"scenario peak: the net demand is 3 MW.* 0 to 2\.2 MW"):
        dcd.dispatch_ac(net, dcd.scale_loads(net, pd.Series({"base": 1, "peak": 2})))


def test_own_loads_without_a_dispatch_leave_the_results_empty():
    net = feeder()
    scenarios = dcd.scale_loads(net, [0.5])
    net.load["p_mw"] *= 10
    result = dcd.dispatch_ac(net, scenarios)
    assert "own loads" in result.notes[0]
    assert not net.converged


def test_another_solver_and_a_constraint_across_scenarios():
    net = feeder()
    scenarios = dcd.scale_loads(net, [1.0, 0.6])
    plain = dcd.dispatch_ac(net, scenarios, [1, 0])
    by_scip = dcd.dispatch_ac(net, scenarios, [1, 0], solver="scip_direct")
    np.testing.assert_allclose(by_scip.scenarios.cost, plain.scenarios.cost, rtol=1e-5)

    def fuel(model):
        model.fuel = pyo.Constraint(expr=model.p_mw[0, 7] + model.p_mw[1, 7] <= 1.5)

    assert plain.p_mw[7].sum() > 1.7
    assert dcd.dispatch_ac(net, scenarios, customize=fuel).p_mw[7].sum() == pytest.approx(1.5, abs=1e-6)


def test_a_loop_is_refused():
    net = feeder()
    pp.create_line_from_parameters(net, 10, 20, 1, 1, 1, 0, 1)
    with pytest.raises(dcd.InvalidNet, match="radial"):
        dcd.dispatch_ac(net)
