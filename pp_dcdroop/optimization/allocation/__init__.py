"""Where DC droop converters go, and how large they are."""

from pp_dcdroop.optimization.allocation._result import AllocationResult
from pp_dcdroop.optimization.allocation._routine import allocate_droop_dc
from pp_dcdroop.optimization.allocation._sweep import AllocationSweep, sweep_droop_dc

__all__ = ["AllocationResult", "AllocationSweep", "allocate_droop_dc", "sweep_droop_dc"]
