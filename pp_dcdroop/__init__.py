"""Droop-aware power flow, design and studies of DC grids and islanded microgrids in pandapower."""

from pp_dcdroop import extend, networks, plotting, toolbox
from pp_dcdroop.control import (
    FeedbackControl,
    FeedbackController,
    FeedbackDiverged,
    FeedbackResult,
    FeedbackUnit,
    estimate_sensitivity,
    measure_sensitivity,
    run_feedback,
)
from pp_dcdroop.devices import (
    create_droop_ac,
    create_droop_curve,
    create_droop_dc,
    create_droops_ac,
    create_droops_dc,
    create_sgen_dc,
    create_sgens_dc,
    create_zip_load_dc,
    create_zip_loads_dc,
)
from pp_dcdroop.dynamics import SimulationResult, SmallSignalResult, simulate_dc, small_signal_dc
from pp_dcdroop.errors import (
    DcDroopError,
    DcDroopWarning,
    FailedScenariosWarning,
    Infeasible,
    InputWarning,
    InvalidNet,
    NoOperatingPoint,
    Problem,
    ResultTooLarge,
    SolverFailed,
    StaleResultsWarning,
)
from pp_dcdroop.io import (
    ConversionWarning,
    InvalidFile,
    from_branch_table,
    profiles_to_dc,
    read_profiles,
    to_dc,
    to_excel,
)
from pp_dcdroop.model import Event, check_net, sample_loads, scale_loads
from pp_dcdroop.optimization import OptimizationResult, optimize, register_routine, routines
from pp_dcdroop.optimization.allocation import (
    AllocationResult,
    AllocationSweep,
    allocate_droop_dc,
    sweep_droop_dc,
)
from pp_dcdroop.optimization.droop_design import (
    DispatchResult,
    DroopDesignResult,
    design_droop_ac,
    dispatch_ac,
)
from pp_dcdroop.optimization.opf_dc import OpfDcResult, runopp_dc
from pp_dcdroop.optimization.siting import SitingResult, site_generators
from pp_dcdroop.powerflow import BatchResult, run_batch, runpp_droop
from pp_dcdroop.schemes import apply_droop_scheme
from pp_dcdroop.studies import run_contingency, violations
from pp_dcdroop.studies.evaluation import (
    DroopComparison,
    DroopEvaluation,
    compare_droop_ac,
    evaluate_droop_ac,
)

__version__ = "0.1.0"

__all__ = [
    "AllocationResult",
    "AllocationSweep",
    "BatchResult",
    "ConversionWarning",
    "DcDroopError",
    "DcDroopWarning",
    "DispatchResult",
    "DroopComparison",
    "DroopDesignResult",
    "DroopEvaluation",
    "Event",
    "FailedScenariosWarning",
    "FeedbackControl",
    "FeedbackController",
    "FeedbackDiverged",
    "FeedbackResult",
    "FeedbackUnit",
    "Infeasible",
    "InputWarning",
    "InvalidFile",
    "InvalidNet",
    "NoOperatingPoint",
    "OpfDcResult",
    "OptimizationResult",
    "Problem",
    "ResultTooLarge",
    "SimulationResult",
    "SitingResult",
    "SmallSignalResult",
    "SolverFailed",
    "StaleResultsWarning",
    "allocate_droop_dc",
    "apply_droop_scheme",
    "check_net",
    "compare_droop_ac",
    "create_droop_ac",
    "create_droop_curve",
    "create_droop_dc",
    "create_droops_ac",
    "create_droops_dc",
    "create_sgen_dc",
    "create_sgens_dc",
    "create_zip_load_dc",
    "create_zip_loads_dc",
    "design_droop_ac",
    "dispatch_ac",
    "estimate_sensitivity",
    "evaluate_droop_ac",
    "extend",
    "from_branch_table",
    "measure_sensitivity",
    "networks",
    "optimize",
    "plotting",
    "profiles_to_dc",
    "read_profiles",
    "register_routine",
    "routines",
    "run_batch",
    "run_contingency",
    "run_feedback",
    "runopp_dc",
    "runpp_droop",
    "sample_loads",
    "scale_loads",
    "simulate_dc",
    "site_generators",
    "small_signal_dc",
    "sweep_droop_dc",
    "to_dc",
    "to_excel",
    "toolbox",
    "violations",
]
