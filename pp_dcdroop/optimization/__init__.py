"""The built-in routines, a folder each. They are written on `pp_dcdroop.extend`, as a third party's are."""

from pp_dcdroop.extend import OptimizationResult, optimize, register_routine, routines

__all__ = ["OptimizationResult", "optimize", "register_routine", "routines"]
