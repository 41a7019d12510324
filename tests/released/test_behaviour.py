"""What was released and no signature shows. These tests also pass on the release itself."""

from itertools import product
from pathlib import Path

import pandapower as pp
import pyomo.environ as pyo
import pytest
from pandapower.control import run_control

import pp_dcdroop as dcd

QUIET = {"write": False, "progress": False}


def feeder(source=True):
    """No index is a position."""
    net = pp.create_empty_network()
    pp.create_buses_dc(net, 3, 0.4, index=[10, 11, 12], min_vm_pu=0.9, max_vm_pu=1.05)
    pp.create_lines_dc_from_parameters(net, [10, 11], [11, 12], 1.0, 0.1, 9.0, index=[5, 7])
    dcd.create_zip_loads_dc(net, [11, 12], p_mw=0.01)
    if source:
        pp.create_source_dc(net, 10, index=3)
    return net


def island():
    net = dcd.networks.ac_island_3()
    dcd.toolbox.reindex_elements(net, "droop_ac", [4, 6, 8])
    return net, dcd.scale_loads(net, [0.5, 0.6])


def expecting(variables, rule):
    """A `customize` that checks the variables' indices in every model that it gets, and adds a constraint."""

    def customize(model):
        for name, indices in variables.items():
            assert set(getattr(model, name)) == set(indices), name
        model.own_rule = pyo.Constraint(expr=rule(model))

    return customize


def test_customize_of_runopp_dc():
    net = feeder()
    dcd.create_sgen_dc(net, 12, 0.0, index=2, controllable=True, min_p_mw=0, max_p_mw=0.02)
    units = [("source_dc", 3), ("sgen_dc", 2)]
    variables = {"vm_pu": [10, 11, 12], "line_i_ka": [5, 7], "i_ka": units, "p_mw": units}
    result = dcd.runopp_dc(net, customize=expecting(variables, lambda m: m.line_i_ka[7] >= 0.01))
    assert net.res_line_dc.i_from_ka[7] == pytest.approx(0.01, rel=1e-4)
    assert result.losses_mw == pytest.approx(net.res_line_dc.pl_mw.sum())


def test_customize_of_site_generators():
    net, buses = feeder(), [11, 12]
    variables = {
        "candidates": buses,
        "scenarios": [0, 1],
        "build": buses,
        "size_mw": buses,
        "output_mw": list(product([0, 1], buses)),
        "vm_squared": list(product([0, 1], [10, 11, 12])),
    }

    def rule(model):
        assert model.build[11].is_binary() and model.loss_mw is not None
        return model.size_mw[11] + model.size_mw[12] <= 0.004

    options = {"candidates": buses, "scenarios": dcd.scale_loads(net, [0.9, 1.0]), **QUIET}
    result = dcd.site_generators(net, 1, 0.05, customize=expecting(variables, rule), **options)
    assert result.units.p_mw.tolist() == pytest.approx([0.004], rel=1e-4)


@pytest.mark.parametrize("options", [{"method": "exact"}, {"method": "piecewise", "k": 3}])
def test_customize_of_allocate_droop_dc(options):
    customize = expecting({"chosen": [10, 11, 12]}, lambda m: m.chosen[11] + m.chosen[10] <= 0)
    result = dcd.allocate_droop_dc(feeder(source=False), 1, customize=customize, **options, **QUIET)
    assert result.units.bus.tolist() == [12]


def test_customize_of_dispatch_ac():
    variables = dict.fromkeys(("p_mw", "q_mvar"), tuple(product([0, 1], [4, 6, 8])))
    customize = expecting(variables, lambda m: m.p_mw[1, 6] == 3e-4)
    result = dcd.dispatch_ac(*island(), customize=customize, **QUIET)
    assert result.p_mw[6].iloc[1] == pytest.approx(3e-4, rel=1e-3)


def test_customize_of_design_droop_ac():
    variables = dict.fromkeys(("f_set_hz", "droop_hz_per_mw", "vm_set_pu", "droop_pu_per_mvar"), (4, 6, 8))
    variables |= dict.fromkeys(("p_mw", "q_mvar"), tuple(product([0, 1], [4, 6, 8])))
    customize = expecting(variables, lambda m: sum(m.droop_hz_per_mw.values()) >= 5999)
    options = {"f_min_hz": 49, "f_max_hz": 51, "setpoints": "fixed", "n_gains": 2, **QUIET}
    result = dcd.design_droop_ac(*island(), customize=customize, **options)
    assert result.units.droop_hz_per_mw.tolist() == pytest.approx([2000] * 3)


def test_a_net_that_the_release_saved_with_its_controller_goes_on_as_it_did_there():
    """The file and the set points are those of `save_feedback_net.py`."""
    net = pp.from_json(str(Path(__file__).with_name("feedback_net_8594f37.json")))
    (controller,) = net.controller.object
    assert type(controller) is dcd.FeedbackControl and controller.periods_run == 2
    run_control(net, run=dcd.runpp_droop)
    assert net.source_dc.vm_pu.tolist() == pytest.approx([0.9973227685115454, 1.0054155752135805], abs=1e-8)
    assert '"pp_dcdroop.control' in pp.to_json(net) and "pp_dcdroop.control._" not in pp.to_json(net)
