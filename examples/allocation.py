"""Size the converters of a 12-bus DC microgrid, and see what each further unit saves.

Writes allocation.png and allocation.xlsx to the working directory.
"""

from matplotlib import pyplot

import pp_dcdroop as dcd

net = dcd.networks.dc_microgrid_12()

# Perfect sharing at the least total rating, for each number of units.
sweep = dcd.sweep_droop_dc(net, range(5, 13))
print(sweep)

# The published method: the smallest budget that works, then the least mismatch within it.
print(dcd.allocate_droop_dc(net, 9, method="piecewise", write=False))

# Build eight units of at most 1.2 kA that can carry 10 % more load.
design = dcd.allocate_droop_dc(net, 8, max_i_ka=1.2, reserve=0.1)
print(design)
print(net.res_droop_dc[["i_ka", "vm_pu", "loading_percent"]])
design.to_excel("allocation.xlsx")

figure, axes = pyplot.subplots(3, figsize=(8, 10), layout="constrained")
sweep.plot(ax=axes[0])
design.plot(ax=axes[1])
design.plot(ax=axes[2], quantity="vm_pu")
figure.savefig("allocation.png", dpi=100)
