"""Solve a 380 V microgrid with six droop converters, then a year of random loads on it."""

import pp_dcdroop as dcd

net = dcd.networks.dc_microgrid_12()
dcd.create_droops_dc(net, [1, 4, 6, 8, 10, 12], vm_set_pu=1.05, r_droop_ohm=0.02, min_i_ka=0, max_i_ka=0.5)

print("The first run after installing compiles the solver, which takes a little while.\n")
dcd.runpp_droop(net)
print(net.res_droop_dc[["p_mw", "i_ka", "vm_pu", "loading_percent", "at_limit"]].round(4))
print(f"\nLine losses: {1e3 * net.res_line_dc.pl_mw.sum():.1f} kW")

year = dcd.run_batch(net, dcd.sample_loads(net, 8760, low=0.3, high=1.1, seed=1))
print(f"\n{year}\n")
print(year.extremes("res_bus_dc", "vm_pu").round(4))
