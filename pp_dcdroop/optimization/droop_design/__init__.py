"""Central dispatch and economic droop design of islanded AC microgrids."""

from pp_dcdroop.optimization.droop_design._design import design_droop_ac
from pp_dcdroop.optimization.droop_design._design_result import DroopDesignResult
from pp_dcdroop.optimization.droop_design._dispatch import DispatchResult, dispatch_ac
from pp_dcdroop.optimization.droop_design._dispatch import central_yardstick as central_yardstick
from pp_dcdroop.optimization.droop_design._island import MAXIMA as MAXIMA
from pp_dcdroop.optimization.droop_design._island import NO_COST as NO_COST
from pp_dcdroop.optimization.droop_design._island import Island as Island
from pp_dcdroop.optimization.droop_design._island import read_island as read_island
from pp_dcdroop.optimization.droop_design._measures import excess_percent as excess_percent
from pp_dcdroop.optimization.droop_design._measures import measures as measures

__all__ = ["DispatchResult", "DroopDesignResult", "design_droop_ac", "dispatch_ac"]
