"""Central dispatch and economic droop design of islanded AC microgrids."""

from pp_dcdroop.optimization.droop_design._design import design_droop_ac
from pp_dcdroop.optimization.droop_design._design_result import DroopDesignResult
from pp_dcdroop.optimization.droop_design._dispatch import DispatchResult, dispatch_ac

__all__ = ["DispatchResult", "DroopDesignResult", "design_droop_ac", "dispatch_ac"]
