"""Design the droop lines of a 33-bus island, and try them on loads that they were not made for."""

from matplotlib import pyplot

import pp_dcdroop as dcd

net = dcd.networks.ac_island_33()
scenarios = dcd.scale_loads(net, [1.0, 0.7, 0.4])
print(dcd.dispatch_ac(net, scenarios, write=False), end="\n\n")

# The search alone, stopped within 0.7 % of central dispatch, takes seconds. The defaults take a minute
# for each design, most of it to raise the bound, and draw 1,000 samples.
comparison = dcd.compare_droop_ac(
    net, scenarios, min_f_hz=49, max_f_hz=51, method="search", gap=0.007, n_samples=200
)
print(comparison, end="\n\n")

design = comparison.designs["free"]
design.apply(net)
print(design, net.res_droop_ac, sep="\n\n")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(13, 4.5), layout="constrained")
comparison.plot(ax=left)
design.plot(ax=right)
figure.savefig("droop_design.png")
