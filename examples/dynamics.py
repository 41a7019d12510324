"""Check a design in the time domain: a load step, a unit that trips, and capacitors that are too small.

Writes dynamics.png to the working directory.
"""

from matplotlib import pyplot

import pp_dcdroop as dcd

net = dcd.networks.dc_microgrid_12()
dcd.allocate_droop_dc(net, 8, reserve=0.2)

# The published grid has no dynamic data; these values are made up.
net.bus_dc["c_farad"] = 0.01
net.line_dc["l_mh_per_km"] = 0.3
net.droop_dc["tau_s"] = 1e-3
print(dcd.small_signal_dc(net).message)

step = dcd.Event(0.02, "load_dc", 6, "scaling", 1.3)
run = dcd.simulate_dc(net, 0.15, events=[step])
print("Load step:", run.message)

trip = dcd.simulate_dc(net, 0.15, events=[step, dcd.Event(0.08, "droop_dc", 0, "in_service", False)])
print("Then a unit trips:", trip.message)

# The power flow is the same with this capacitor on the far end of a long line, but the grid oscillates.
net.line_dc["l_mh_per_km"] = 5.0
net.bus_dc.loc[5, "c_farad"] = 1e-4
net.load_dc.loc[net.load_dc.bus_dc == 5, "const_z_percent"] = 0.0
modes = dcd.small_signal_dc(net)
print("Constant power on a small capacitor:", modes.message)

figure, axes = pyplot.subplots(2, 2, figsize=(13, 8), layout="constrained")
run.plot(ax=axes[0, 0])
run.plot(ax=axes[0, 1], quantity="i_ka")
trip.plot(ax=axes[1, 0])
modes.plot(ax=axes[1, 1])
figure.savefig("dynamics.png", dpi=90)
