"""What the optimisers share: the registry, solver access, results and the network formulation."""

from pp_dcdroop.extend._registry import optimize, register_routine, routines
from pp_dcdroop.extend._result import OptimizationResult

__all__ = ["OptimizationResult", "optimize", "register_routine", "routines"]
