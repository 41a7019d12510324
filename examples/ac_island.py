"""Island the CIGRE medium-voltage grid, and see who carries what as the load rises."""

import pandapower.networks as pn
import pandas as pd

import pp_dcdroop as dcd

net = pn.create_cigre_network_mv()
net.ext_grid["in_service"] = False
dcd.create_droops_ac(net, [1, 12, 8], min_p_mw=0, max_p_mw=[25, 22, 3], min_q_mvar=0, max_q_mvar=[8, 7, 2])
dcd.apply_droop_scheme(net, "traditional", min_f_hz=49.5, max_f_hz=50.5, min_vm_pu=0.97, max_vm_pu=1.05)

levels = pd.Series([0.4, 0.7, 1.0, 1.2], index=["night", "day", "peak", "overload"])
result = dcd.run_batch(net, dcd.scale_loads(net, levels))
table = result["res_droop_ac", "p_mw"].add_prefix("p_mw of unit ")
print(table.assign(f_hz=result["res_droop_ac", "f_hz"][0]).round(3))
print(*result.reasons)
