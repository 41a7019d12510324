"""A week of a DC factory with a grid outage, and how long it would last from any hour of that week."""

import pandas as pd

import pp_dcdroop as dcd

net, week = dcd.networks.dc_factory(), dcd.networks.dc_factory_profiles()
times = week["load_dc", "scaling"].index
grid_is_up = (times < "2025-06-04 13:00") | (times >= "2025-06-04 17:00")

run = dcd.run_profiles(net, week | {("ext_grid", "in_service"): pd.DataFrame({0: grid_is_up}, times)})
print(run)
print(dcd.violations(run)[["table", "index", "column", "excess", "hours", "first"]])
run.plot().figure.savefig("week.png")

autonomy = dcd.run_autonomy(net, week, [("ext_grid", 0)])
print(autonomy)
autonomy.plot().figure.savefig("autonomy.png")
