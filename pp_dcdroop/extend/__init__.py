"""The kit for writing a routine: read the problem, keep the clock, try designs, replay, and write.

The built-in routines use nothing else. What needs Pyomo is in `pp_dcdroop.extend.algebraic`.
"""

from pp_dcdroop._arguments import bad_argument, choice, flag, number, whole_number, with_older_spellings
from pp_dcdroop._arrays import sum_at
from pp_dcdroop._jit import compiled, inner, kernel
from pp_dcdroop._progress import Progress, ProgressBar
from pp_dcdroop._sharing import BETA, GAMMA, ByUnit, Links, ShareBy, SharingOptions
from pp_dcdroop._types import Array, Key, Net, ScenarioFrames
from pp_dcdroop._warn import warn
from pp_dcdroop.costs import Cost, read_costs
from pp_dcdroop.devices import create_droops_dc, create_sgens_dc
from pp_dcdroop.dynamics import AcModes, AcStability
from pp_dcdroop.errors import (
    DcDroopError,
    Infeasible,
    InvalidNet,
    NoOperatingPoint,
    Problem,
    ResultTooLarge,
    SolverFailed,
)
from pp_dcdroop.extend._clock import Clock, TimeUp
from pp_dcdroop.extend._confirm import Claim, Figure, deliver, refutation
from pp_dcdroop.extend._dense import Point, minimize_dense
from pp_dcdroop.extend._ipopt import has_cyipopt
from pp_dcdroop.extend._local import LocalSolution, NonlinearProgram, solve_local
from pp_dcdroop.extend._network import Network, connected_parts, exchanged_mw, network_of, power_base
from pp_dcdroop.extend._pieces import law_pieces
from pp_dcdroop.extend._registry import optimize, register_routine, routines
from pp_dcdroop.extend._result import OptimizationResult
from pp_dcdroop.extend._run import Customize, Run, none_found, refutes, relative_gap
from pp_dcdroop.extend._study import Evaluation, Study, candidate_buses, chunks
from pp_dcdroop.model import (
    AC_DEMANDS,
    ACCURACY,
    DC_DEVICES,
    TOLERANCE,
    Circuit,
    DcGrid,
    Derivative,
    Equations,
    Grid,
    Limit,
    Scope,
    breaches,
    clear_results,
    describe,
    excess_slopes,
    excesses,
    limits,
    per_scenario,
    worst_excess,
)
from pp_dcdroop.powerflow import PowerFlow, Solution
from pp_dcdroop.results import Result, draw
from pp_dcdroop.schemes import SCHEMES, Bands, read_bands, scheme_gains
from pp_dcdroop.tables import Inputs, active, stamp_format

__all__ = [
    "ACCURACY",
    "AC_DEMANDS",
    "BETA",
    "DC_DEVICES",
    "GAMMA",
    "SCHEMES",
    "TOLERANCE",
    "AcModes",
    "AcStability",
    "Array",
    "Bands",
    "ByUnit",
    "Circuit",
    "Claim",
    "Clock",
    "Cost",
    "Customize",
    "DcDroopError",
    "DcGrid",
    "Derivative",
    "Equations",
    "Evaluation",
    "Figure",
    "Grid",
    "Infeasible",
    "Inputs",
    "InvalidNet",
    "Key",
    "Limit",
    "Links",
    "LocalSolution",
    "Net",
    "Network",
    "NoOperatingPoint",
    "NonlinearProgram",
    "OptimizationResult",
    "Point",
    "PowerFlow",
    "Problem",
    "Progress",
    "ProgressBar",
    "Result",
    "ResultTooLarge",
    "Run",
    "ScenarioFrames",
    "Scope",
    "ShareBy",
    "SharingOptions",
    "Solution",
    "SolverFailed",
    "Study",
    "TimeUp",
    "active",
    "bad_argument",
    "breaches",
    "candidate_buses",
    "choice",
    "chunks",
    "clear_results",
    "compiled",
    "connected_parts",
    "create_droops_dc",
    "create_sgens_dc",
    "deliver",
    "describe",
    "draw",
    "excess_slopes",
    "excesses",
    "exchanged_mw",
    "flag",
    "has_cyipopt",
    "inner",
    "kernel",
    "law_pieces",
    "limits",
    "minimize_dense",
    "network_of",
    "none_found",
    "number",
    "optimize",
    "per_scenario",
    "power_base",
    "read_bands",
    "read_costs",
    "refutation",
    "refutes",
    "register_routine",
    "relative_gap",
    "routines",
    "scheme_gains",
    "solve_local",
    "stamp_format",
    "sum_at",
    "warn",
    "whole_number",
    "with_older_spellings",
    "worst_excess",
]
