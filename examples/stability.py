"""An AC island whose rule-of-thumb gains oscillate, and a design of nearly least cost that does not.

Writes stability.png to the working directory.
"""

from matplotlib import pyplot

import pp_dcdroop as dcd

net = dcd.networks.ac_island_33()
scenarios = dcd.scale_loads(net, [1.0, 0.7, 0.4])

# The published grid has no inverter data: these are inverters with a small coupling inductor.
dcd.fill_inverter_data(net, r_pu=0.003, x_pu=0.01, inner_loops=True)
before = dcd.small_signal_ac(net, scenarios)
print("The traditional gains are", before.message)
margin_before = dcd.gain_margin_ac(net)
print(margin_before.table)

design = dcd.design_droop_ac(net, scenarios, min_f_hz=49, max_f_hz=51, gap=1e-3)
print(f"The design costs {design.excess_cost_percent:.2f} % more than central dispatch.")
after = dcd.small_signal_ac(net, scenarios)
print("It is", after.message)

figure, axes = pyplot.subplots(2, 2, figsize=(13, 8), layout="constrained")
before.plot(ax=axes[0, 0])
margin_before.plot(ax=axes[0, 1]).set_title("The traditional gains")
after.plot(ax=axes[1, 0])
dcd.gain_margin_ac(net).plot(ax=axes[1, 1]).set_title("The design")
figure.savefig("stability.png", dpi=90)
