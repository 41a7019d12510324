"""Example networks. Each call returns a new net; docs/networks.md gives their sources."""

from pp_dcdroop.networks._ac import ac_island_3, ac_island_33
from pp_dcdroop.networks._data import day_24h
from pp_dcdroop.networks._dc import cigre_lv_dc, dc_feeder_21, dc_feeder_69, dc_microgrid_12, dc_two_source
from pp_dcdroop.networks._factory import dc_factory, dc_factory_profiles

__all__ = [
    "ac_island_3",
    "ac_island_33",
    "cigre_lv_dc",
    "day_24h",
    "dc_factory",
    "dc_factory_profiles",
    "dc_feeder_21",
    "dc_feeder_69",
    "dc_microgrid_12",
    "dc_two_source",
]
