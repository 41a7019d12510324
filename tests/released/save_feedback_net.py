"""Save a net whose controller has run for two periods, and print where the release then takes it.

`PYTHONPATH=<the release's folder> python save_feedback_net.py feedback_net_<commit>.json`
"""

import sys

import pandapower as pp
from pandapower.control import run_control

import pp_dcdroop as dcd

net = dcd.networks.dc_two_source()
dcd.FeedbackControl(net, gamma=1, beta={0: 100, 1: 50}, refresh_every=3, periods=2)
run_control(net, run=dcd.runpp_droop)
pp.to_json(net, sys.argv[1])

net = pp.from_json(sys.argv[1])
run_control(net, run=dcd.runpp_droop)
print(net.source_dc.vm_pu.tolist())
