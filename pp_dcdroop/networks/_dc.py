"""Published DC grids. Their lines have no stated rating, and a length of 1 km that stands for none."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from pp_dcdroop._types import Net
from pp_dcdroop.devices import create_zip_loads_dc
from pp_dcdroop.networks._data import read_data


def _grid(name: str, vn_kv: float, branches: pd.DataFrame) -> Net:
    """Buses, lines, and the loads that a branch table puts at `to_bus`."""
    net = pp.create_empty_network(name=name)
    buses = np.union1d(branches.from_bus, branches.to_bus)
    pp.create_buses_dc(net, len(buses), vn_kv, index=buses, name=buses.astype(str).astype(object))
    pp.create_lines_dc_from_parameters(
        net, branches.from_bus.to_numpy(), branches.to_bus.to_numpy(), 1.0, branches.r_ohm.to_numpy(), np.nan
    )
    if "p_kw" in branches:
        loaded = branches[branches.p_kw != 0]
        create_zip_loads_dc(net, loaded.to_bus, loaded.p_kw / 1e3, name=loaded.to_bus.astype(str))
    return net


def _feeder(name: str, vn_kv: float) -> Net:
    net = _grid(name, vn_kv, read_data(name))
    net.bus_dc[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    pp.create_source_dc(net, 1, vm_pu=1.0)
    return net


def _add_sources(net: Net, buses: list[int]) -> None:
    net.bus_dc[["min_vm_pu", "max_vm_pu"]] = np.nan
    net.bus_dc.loc[buses, ["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    for bus in buses:
        pp.create_source_dc(net, bus, vm_pu=1.0, name=net.bus_dc.name[bus])


def dc_feeder_21() -> Net:
    """A radial 1 kV feeder of 21 buses with a source on bus 1 (Molina-Martin et al., 2021)."""
    return _feeder("dc_feeder_21", 1.0)


def dc_feeder_69() -> Net:
    """A radial 12.66 kV feeder of 69 buses with a source on bus 1 (Molina-Martin et al., 2021)."""
    return _feeder("dc_feeder_69", 12.66)


def dc_microgrid_12() -> Net:
    """A meshed 380 V microgrid of 12 buses with ZIP loads and no sources yet (Chapaloglou et al., 2023)."""
    net = _grid("dc_microgrid_12", 0.38, read_data("dc_microgrid_12_lines"))
    net.bus_dc[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    loads = read_data("dc_microgrid_12_loads")
    create_zip_loads_dc(
        net, loads.bus, loads.p_kw / 1e3, loads.i_a / 1e3, loads.g_siemens, name=loads.bus.astype(str)
    )
    return net


def dc_two_source() -> Net:
    """Two 380 V sources, on buses 1 and 2, that feed 25 kW on bus 3 (Olives-Camps et al., 2022)."""
    branches = pd.DataFrame({"from_bus": [1, 2], "to_bus": 3, "r_ohm": [0.0844, 0.2110], "p_kw": [25, 0]})
    net = _grid("dc_two_source", 0.38, branches)
    _add_sources(net, [1, 2])
    return net


def cigre_lv_dc() -> Net:
    """The CIGRE European LV benchmark as 38 DC buses at 380 V with 7 sources (Olives-Camps et al., 2022)."""
    branches = read_data("cigre_lv_dc", dtype={"from_bus": str, "to_bus": str})
    names = pd.Index(["0", *branches.to_bus])
    numbered = branches.assign(**{end: names.get_indexer(branches[end]) for end in ("from_bus", "to_bus")})
    net = _grid("cigre_lv_dc", 0.38, numbered)
    net.bus_dc["name"] = names
    net.load_dc["name"] = names[net.load_dc.bus_dc]
    _add_sources(net, names.get_indexer(["0", "R6", "R10", "R15", "C5", "C9", "C13"]).tolist())
    return net
