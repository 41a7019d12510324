"""What the optimisers share: the registry, solver access, results and the network formulation."""

from pp_dcdroop.optimization._registry import optimize, register_routine, routines
from pp_dcdroop.optimization._result import OptimizationResult

__all__ = ["OptimizationResult", "optimize", "register_routine", "routines"]
