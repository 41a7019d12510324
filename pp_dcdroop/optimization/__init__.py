"""What the optimisers share: the registry, solver access, results and the network formulation."""

from pp_dcdroop.extend import OptimizationResult, optimize, register_routine, routines

__all__ = ["OptimizationResult", "optimize", "register_routine", "routines"]
