"""Site three generators on a 69-bus DC feeder: for its peak load, then as solar plants over a day."""

import numpy as np

import pp_dcdroop as dcd

net = dcd.networks.dc_feeder_69()
peak = dcd.site_generators(net, n_units=3, max_p_mw=1.2, max_penetration=0.6, write=False)
print(peak, end="\n\n")

# Twelve periods of two hours each, so the objective is in MWh.
hours = np.arange(0, 24, 2)
load = 0.7 + 0.3 * np.sin((hours - 12) * np.pi / 12)
sun = np.clip(np.sin((hours - 6) * np.pi / 12), 0, 1)
solar = dcd.site_generators(
    net,
    n_units=3,
    max_p_mw=3.0,
    scenarios=dcd.scale_loads(net, load),
    weights=np.full(len(hours), 2.0),
    availability=sun,
)
print(solar)
print(solar.scenarios.round(4))
print(net.sgen_dc[["bus_dc", "p_mw"]])

solar.plot().figure.savefig("siting.png")
solar.to_excel("siting.xlsx")
