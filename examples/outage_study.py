"""How large must two batteries be for a DC ring to survive any single outage at any load?"""

import pandapower as pp

import pp_dcdroop as dcd

net = pp.create_empty_network()
ring = pp.create_buses_dc(net, 8, vn_kv=0.7, min_vm_pu=0.95, max_vm_pu=1.05)
pp.create_lines_dc_from_parameters(net, ring, [*ring[1:], ring[0]], 0.15, r_ohm_per_km=0.41, max_i_ka=0.27)
dcd.create_zip_loads_dc(net, ring[1:], p_mw=0.025)
pp.create_source_dc(net, ring[0])
batteries = dcd.create_droops_dc(net, ring[[3, 5]], r_droop_ohm=0.1)
scenarios = dcd.sample_loads(net, 500, 0.3, 1.0, seed=0)

for max_i_ka in (0.02, 0.05, 0.08, 0.12):
    net.droop_dc.loc[batteries, "max_i_ka"] = max_i_ka
    outages = dcd.run_contingency(net, scenarios=scenarios)
    weak = ", ".join(f"{table} {index}" for table, index in outages.index[~outages.secure])
    print(f"{max_i_ka * 1e3:3.0f} A each: " + (f"not secure without {weak}" if weak else "secure"))

print(outages[["min_vm_pu", "min_vm_at", "max_loading_percent", "max_unit_loading_percent"]].to_string())
