"""A net for each controller that pandapower ships. Every element and bus has a name, to be found again by."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import control
from pandapower.control.controller.DERController import DERController, QModelCosphiP
from pandapower.control.controller.dmr_control import DmrControl
from pandapower.control.controller.pq_control import PQController
from pandapower.control.controller.shunt_control import ShuntController
from pandapower.control.controller.station_control import (
    BinarySearchControl,
    DroopControl,
    VDroopControl_local,
)
from pandapower.control.controller.trafo_control import TrafoController
from pandapower.timeseries import DFData

from support import empty_net

FEEDERS = 3
TAPS = {"tap_side": "hv", "tap_changer_type": "Ratio", "tap_step_percent": 1.5}
TAPS |= {"tap_pos": 0, "tap_neutral": 0, "tap_min": -9, "tap_max": 9}


def substations(scale=1.0):
    """Three like feeders with unlike loads: a transformer, a line, and all kinds of element at its end."""
    net = empty_net()
    top = pp.create_bus(net, 110, name="top")
    pp.create_ext_grid(net, top, name="grid")
    for k in range(FEEDERS):
        near, far = (pp.create_bus(net, 20, name=f"{place} {k}") for place in ("near", "far"))
        pp.create_transformer_from_parameters(
            net, top, near, 25, 110, 20, 0.3, 12, 14, 0.07, name=str(k), **TAPS
        )
        pp.create_line_from_parameters(net, near, far, 5, 0.1, 0.3, 0, 1, name=str(k))
        pp.create_load(net, far, scale * (8 + 3 * k), 3.0, name=str(k))
        pp.create_sgen(net, far, 1.0 + k, sn_mva=6.0, name=str(k))
        pp.create_shunt(net, far, -1.0, step=0, max_step=9, name=str(k))
        pp.create_gen(net, far, 1.0, in_service=False, name=str(k))
    return net


def _profiles():
    return DFData(pd.DataFrame({"a": [1.0], "b": [2.0], "c": [3.5]}))


def _station(net, modus, table, column, measured, set_point, **more):
    """Two generators at the last feeder's end."""
    units = [2, pp.create_sgen(net, 6, 0.5, name="twin")]
    return BinarySearchControl(
        net, True, "sgen", "q_mvar", units, [True, True], [0.25, 0.75], table, column, [measured], set_point,
        control_modus=modus, tol=1e-7, **more,
    )  # fmt: skip


def _droop(net):
    station = _station(net, "V_ctrl_Q_droop", "res_line", ["q_from_mvar"], 2, 1.0, bus_idx=6)
    DroopControl(net, 100.0, station.index, "V_ctrl_Q_droop", bus_idx=6, vm_set_pu_bsc=1.0)


def _local_droop(net):
    net.gen.loc[2, ["in_service", "vm_pu"]] = True, 0.99
    station = BinarySearchControl(
        net, True, "gen", "vm_pu", [2], [True], [1.0], "res_gen", ["q_mvar"], [2], 1.0,
        control_modus="V_ctrl_Q_droop_local", tol=1e-7, bus_idx=6,
    )  # fmt: skip
    VDroopControl_local(
        net, 400.0, station.index, 6, "V_ctrl_Q_droop_local", q_set_mvar=0.0, vm_set_pu_bsc=1.0
    )


def _characteristic(net):
    curve = control.Characteristic(net, [0.9, 1.0], [3.0, 0.0])
    control.CharacteristicControl(
        net, "sgen", "q_mvar", [0, 1, 2], "res_bus", "vm_pu", [2, 4, 6], curve.index, 1e-7
    )


def _impedance(net):
    net.trafo["tap_pos"] = [1.0, -2.0, 3.0]
    curve = control.SplineCharacteristic(net, [-9, 0, 9], [10.0, 12.0, 15.0])
    control.TapDependentImpedance(net, [0, 1, 2], curve.index)


def _compounding(net):
    tap = control.ContinuousTapControl(net, 2, 1.0, tol=1e-7)
    control.VmSetTapControl(net, tap.index, control.Characteristic(net, [0, 25], [1.0, 1.05]).index, tol=1e-7)


def _metallic_return(net):
    """Two poles as two grids, and the return line between them."""
    ends = pp.create_buses_dc(net, 6, 1.0, name=list("abcdef"))
    for k, name in enumerate(("plus", "minus", "return")):
        pp.create_line_dc_from_parameters(
            net, *ends[2 * k : 2 * k + 2], 1, 0.1, 1, name=name, in_service=k < 2
        )
    for k, p_mw in enumerate((0.3, 0.1)):
        pp.create_source_dc(net, ends[2 * k], name=str(k))
        pp.create_load_dc(net, ends[2 * k + 1], p_mw, name=str(k))
    DmrControl(net, dmr_line=2, dc_plus_line=0, dc_minus_line=1)


ALL = list(range(FEEDERS))
CONTROLLERS = {
    "BinarySearchControl": lambda net: _station(net, "V_ctrl", "res_bus", "vm_pu", 6, 1.0),
    "BinarySearchControl of Q": lambda net: _station(net, "Q_ctrl", "res_trafo", ["q_hv_mvar"], 2, 0.5),
    "CharacteristicControl": _characteristic,
    "ConstControl": lambda net: control.ConstControl(
        net, "sgen", "p_mw", ALL, list("abc"), _profiles(), scale_factor=np.array([1.0, 2.0, 0.5])
    ),
    "ContinuousTapControl": lambda net: control.ContinuousTapControl(
        net, ALL, np.array([1.0, 1.01, 1.02]), tol=1e-7
    ),
    "DERController": lambda net: DERController(
        net,
        ALL,
        q_model=QModelCosphiP(cosphi=-0.9),
        saturate_sn_mva=[6.0, 2.1, 3.0],
        data_source=_profiles(),
        p_profile=list("abc"),
    ),
    "DiscreteShuntController": lambda net: control.DiscreteShuntController(
        net, 2, 1.0, bus_index=5, tol=0.004
    ),
    "DiscreteTapControl": lambda net: control.DiscreteTapControl(
        net, ALL, np.array([0.99, 1.01, 1.03]), np.array([1.01, 1.03, 1.05])
    ),
    "DmrControl": _metallic_return,
    "DroopControl": _droop,
    "PQController": lambda net: PQController(net, ALL),
    "ShuntController": lambda net: ShuntController(net, 2),
    "TapDependentImpedance": _impedance,
    "TrafoController": lambda net: TrafoController(net, ALL, "lv", 1e-3, True, "trafo"),
    "VDroopControl_local": _local_droop,
    "VmSetTapControl": _compounding,
}
"""By the name of the class. None has the first feeder alone to work on."""


def controlled(name, scale=1.0):
    net = substations(scale)
    CONTROLLERS[name](net)
    return net
