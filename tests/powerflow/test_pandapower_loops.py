"""`runpp_droop` as the run function of pandapower's loops, and `runpp`'s options."""

import pandapower as pp
import pandas as pd
import pytest
from pandapower.contingency import run_contingency
from pandapower.control import ConstControl, run_control
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_dcdroop as dcd

from support.ac import network
from support.dc import case_a


class RestoreVoltage(Controller):
    def is_converged(self, net):
        return abs(net.res_bus_dc.vm_pu[1] - 1) < 1e-9

    def control_step(self, net):
        net.droop_dc["vm_set_pu"] += 1 - net.res_bus_dc.vm_pu[1]


def test_run_control():
    net = case_a()
    RestoreVoltage(net)
    run_control(net, run=dcd.runpp_droop)
    assert net.droop_dc.vm_set_pu[0] == pytest.approx(419 / 400)


def series(net, table, column, values, logged):
    ConstControl(net, table, column, 0, "x", DFData(pd.DataFrame({"x": values})))
    writer = OutputWriter(net, output_path=None, log_variables=[logged])
    run_timeseries(net, range(len(values)), run=dcd.runpp_droop, continue_on_divergence=True, verbose=False)
    return writer.output[".".join(logged)][0], writer.output["Parameters"].powerflow_failed.tolist()


def test_dc_time_series_with_a_step_that_fails():
    current, failed = series(case_a(), "load_dc", "p_dc_mw", [0.0076, 0.05, 0.03], ("res_droop_dc", "i_ka"))
    assert failed == [False, True, False]
    assert current[[0, 2]].tolist() == pytest.approx([0.02, 0.1])


def test_ac_time_series():
    f_hz, _ = series(dcd.networks.ac_island_3(), "load", "scaling", [0.75, 0.25], ("res_droop_ac", "f_hz"))
    assert f_hz.tolist() == pytest.approx([49.5, 50.5], abs=0.01)


def test_pandapowers_contingency_analysis():
    net = network("case9")
    cases = {"line": {"index": [1, 2]}}
    theirs = run_contingency(net, cases, numba=False)
    ours = run_contingency(net, cases, contingency_evaluation_function=dcd.runpp_droop, raise_errors=True)
    assert ours["bus"]["min_vm_pu"] == pytest.approx(theirs["bus"]["min_vm_pu"], abs=1e-7)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"algorithm": "bfsw"}, ValueError),
        ({"tdpf": True}, ValueError),
        ({"init": "warm"}, ValueError),
        ({"tolerance_mva": -1}, ValueError),
        ({"max_iteration": 2.5}, ValueError),
        ({"enforce_qlims": True}, TypeError),
    ],
)
def test_options_that_are_not_honoured_are_refused(options, error):
    with pytest.raises(error, match=next(iter(options))):
        dcd.runpp_droop(case_a(), **options)


def test_stored_options_count_unless_the_call_has_its_own():
    net = case_a()
    pp.set_user_pf_options(net, max_iteration=1)
    with pytest.raises(dcd.NoOperatingPoint, match="max_iteration=1"):
        dcd.runpp_droop(net)
    dcd.runpp_droop(net, max_iteration=20)
    assert net.converged
