"""Versions of pandapower's toolbox functions that keep DC, droop and converter references right."""

from pp_dcdroop.toolbox._drop import (
    drop_buses,
    drop_elements,
    drop_inactive_elements,
    drop_out_of_service_elements,
    fuse_buses,
    select_subnet,
    set_isolated_areas_out_of_service,
)
from pp_dcdroop.toolbox._merge import merge_nets
from pp_dcdroop.toolbox._references import known_labels as known_labels
from pp_dcdroop.toolbox._reindex import (
    create_continuous_bus_index,
    create_continuous_elements_index,
    reindex_buses,
    reindex_elements,
)
from pp_dcdroop.toolbox._topology import Node as Node
from pp_dcdroop.toolbox._topology import create_nxgraph, unsupplied_buses
from pp_dcdroop.toolbox._topology import in_service as in_service
from pp_dcdroop.toolbox._topology import sources as sources

__all__ = [
    "create_continuous_bus_index",
    "create_continuous_elements_index",
    "create_nxgraph",
    "drop_buses",
    "drop_elements",
    "drop_inactive_elements",
    "drop_out_of_service_elements",
    "fuse_buses",
    "merge_nets",
    "reindex_buses",
    "reindex_elements",
    "select_subnet",
    "set_isolated_areas_out_of_service",
    "unsupplied_buses",
]
