"""Draw a hybrid grid with its voltages, loadings and units. The picture is saved as grid.png."""

import pandapower as pp

import pp_dcdroop as dcd

# The CIGRE LV benchmark as a 380 V DC grid, with droop units in place of its ideal sources.
net = dcd.networks.cigre_lv_dc()
net.source_dc = net.source_dc.iloc[:0]
net.line_dc["max_i_ka"] = 0.3
bus = {name: index for index, name in net.bus_dc.name.items()}
dcd.create_droops_dc(
    net, [bus["R10"], bus["R15"], bus["C19"], bus["C13"]], 1.02, r_droop_ohm=0.08, max_i_ka=0.25
)
dcd.create_sgens_dc(net, [bus["R16"], bus["C20"]], 0.02)

# A rectifier feeds it from a 20 kV grid.
mv, lv = pp.create_bus(net, 20, name="20 kV"), pp.create_bus(net, 0.4, name="400 V")
pp.create_ext_grid(net, mv)
pp.create_transformer(net, mv, lv, "0.4 MVA 20/0.4 kV")
dcd.create_droop_dc(net, bus["0"], 1.04, r_droop_ohm=0.02, supply_bus=lv, efficiency_percent=98)

dcd.runpp_droop(net)
print(dcd.violations(net, min_vm_pu=0.95, max_vm_pu=1.05))
ax = dcd.plotting.plot_grid(net, min_vm_pu=0.95, max_vm_pu=1.05)
ax.figure.savefig("grid.png", dpi=110)
