"""The kit as a third party meets it, by public names alone."""

import time
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_dcdroop as dcd
from pp_dcdroop import extend

from support import assert_inputs_equal, empty_net, input_tables

ANY_DC = extend.Scope("mine", "dc")


def feeder():
    """0.1 MW behind 1 ohm at 1 kV: v = (vs + sqrt(vs^2 - 0.4)) / 2."""
    net = empty_net()
    pp.create_buses_dc(net, 2, 1.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_dc_from_parameters(net, 0, 1, 1, 1, 1)
    pp.create_source_dc(net, 0)
    pp.create_load_dc(net, 1, 0.1, index=7)
    return net


def far_end(solution):
    return solution["res_bus_dc", "vm_pu"][:, 1]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SetPoint(extend.OptimizationResult):
    edits = ("source_dc",)

    def write(self, net):
        net.source_dc["vm_pu"] = self.units.vm_pu


def deliver(net, vm_pu, *claims, objective=0.0, scenarios=None, **options):
    with extend.Run("mine", progress=False, **options) as run:
        result = SetPoint(**run.verdict(objective, -np.inf), units=pd.DataFrame({"vm_pu": [vm_pu]}))
        return extend.deliver(run, extend.Study(net, ANY_DC, scenarios), result, *claims)


def test_candidates_are_judged_in_each_scenario_as_the_closed_form_says():
    net, vs, factors = feeder(), np.array([0.5, 1.0, 1.05, 1.2]), np.array([0.5, 1.0])
    study = extend.Study(net, ANY_DC, dcd.scale_loads(net, factors))
    found = study.evaluate({("source_dc", "vm_pu"): vs[:, None]}, far_end)
    with np.errstate(invalid="ignore"):
        v = (vs[:, None] + np.sqrt(vs[:, None] ** 2 - 0.4 * factors)) / 2
    np.testing.assert_allclose(found.measured, v)
    excess = np.maximum((0.9 - v) / 0.9, (vs[:, None] - 1.1) / 1.1)
    np.testing.assert_allclose(found.excess, np.nan_to_num(excess, nan=np.inf))
    assert found.holds.tolist() == [False, False, True, False]


def test_a_candidate_that_cuts_off_a_bus_does_not_hold():
    study = extend.Study(feeder(), ANY_DC, min_vm_pu=0.5)
    assert study.evaluate({("line_dc", "in_service"): np.array([[True], [False]])}).holds.tolist() == [1, 0]


def test_a_column_of_the_wrong_length_is_named():
    with pytest.raises(dcd.InvalidNet, match="source_dc, column vm_pu: needs 1 values"):
        extend.Study(feeder(), ANY_DC).evaluate({("source_dc", "vm_pu"): np.ones((3, 2))})


def test_an_undeclared_element_is_refused_if_any_scenario_has_it():
    net, scope = feeder(), extend.Scope("mine", "dc", ["source_dc"])
    net.load_dc["in_service"] = False
    assert extend.Study(net, scope).supplied["bus_dc"].all()
    with pytest.raises(dcd.InvalidNet, match="load_dc, index 7, column in_service: mine cannot model"):
        extend.Study(net, scope, {("load_dc", "in_service"): pd.DataFrame({7: [False, True]})})


def test_a_scope_names_only_what_exists():
    with pytest.raises(dcd.InvalidNet, match="devices: names battery"):
        extend.Scope("mine", "dc", ["battery"])


def test_a_design_that_stands_up_is_written_with_its_power_flow():
    net, v = feeder(), (1.05 + np.sqrt(1.05**2 - 0.4)) / 2
    claim = extend.Claim(figures={"objective": extend.Figure(far_end, np.ones(1))})
    assert deliver(net, 1.05, claim, objective=v).status == "feasible"
    assert net.res_bus_dc.vm_pu[1] == pytest.approx(v)


@pytest.mark.parametrize(
    ("vm_pu", "claims", "fault"),
    [
        (1.0, [], "bus_dc 1 is at 0.887298, against min_vm_pu = 0.9"),
        (0.5, [], "no operating point"),
        (1.05, [extend.Claim(figures={"objective": extend.Figure(far_end, np.ones(1))})], "is 0.944"),
    ],
)
def test_one_that_does_not_is_withheld(vm_pu, claims, fault):
    net = feeder()
    before = input_tables(net)
    with pytest.raises(dcd.SolverFailed, match=fault):
        deliver(net, vm_pu, *claims)
    assert_inputs_equal(net, before)


def test_rules_that_a_routine_never_read_are_not_ignored():
    with pytest.raises(dcd.InvalidNet, match="customize: mine has no Pyomo model"):
        deliver(feeder(), 1.05, customize=lambda model: None)


def test_a_stage_that_runs_out_is_noted_and_leaves_time_for_the_rest():
    run = extend.Run("mine", time_limit_s=1000, progress=False)
    assert not run.stage(0.5).expired and run.verdict(2.0, 1.0)["notes"] == ()
    stage = run.stage(1e-6)
    time.sleep(0.002)
    with pytest.raises(extend.TimeUp, match=r"mine found no design .* 1000 s: raise time_limit_s"):
        list(stage.watch(range(3)))
    assert not run.expired
    assert run.verdict(2.0, 1.0)["notes"] == ("The time limit of 1000 s ended the search.",)
    assert run.verdict(2.0, 2.0)["notes"] == ()


def test_a_stage_cannot_outlast_its_clock():
    assert extend.Clock(100, within=extend.Clock(1)).remaining_s <= 1


def test_connected_parts_are_numbered_and_a_node_that_does_not_exist_is_refused():
    assert extend.connected_parts(5, [3, 0], [1, 4]).tolist() == [0, 1, 2, 1, 0]
    assert extend.connected_parts(2, [], []).tolist() == [0, 1]
    for end in (5, -1):
        with pytest.raises(dcd.InvalidNet, match="from 0 to 4"):
            extend.connected_parts(5, [0], [end])
