"""Central dispatch and economic droop design of islanded AC microgrids."""

from pp_dcdroop.optimization.droop_design._design import DroopDesignResult, design_droop_ac
from pp_dcdroop.optimization.droop_design._dispatch import DispatchResult, dispatch_ac
from pp_dcdroop.optimization.droop_design._dispatch import central_dispatch as central_dispatch
from pp_dcdroop.optimization.droop_design._microgrid import Microgrid as Microgrid
from pp_dcdroop.optimization.droop_design._microgrid import damping_columns as damping_columns
from pp_dcdroop.optimization.droop_design._microgrid import microgrid_scope as microgrid_scope

__all__ = ["DispatchResult", "DroopDesignResult", "design_droop_ac", "dispatch_ac"]
