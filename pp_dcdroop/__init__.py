"""Droop-aware power flow, design and studies of DC grids and islanded microgrids in pandapower."""

from pp_dcdroop import networks, plotting, toolbox
from pp_dcdroop.control import *  # noqa: F403
from pp_dcdroop.dynamics import *  # noqa: F403
from pp_dcdroop.errors import (
    DcDroopError,
    Infeasible,
    InvalidNet,
    NoOperatingPoint,
    Problem,
    ResultTooLarge,
    SolverFailed,
)
from pp_dcdroop.io import *  # noqa: F403
from pp_dcdroop.model._check import check_net
from pp_dcdroop.model._events import Event
from pp_dcdroop.model._load_scenarios import sample_loads, scale_loads
from pp_dcdroop.optimization import *  # noqa: F403
from pp_dcdroop.optimization.allocation import *  # noqa: F403
from pp_dcdroop.optimization.droop_design import *  # noqa: F403
from pp_dcdroop.optimization.opf_dc import *  # noqa: F403
from pp_dcdroop.optimization.siting import *  # noqa: F403
from pp_dcdroop.powerflow._batch import run_batch
from pp_dcdroop.powerflow._batch_result import BatchResult
from pp_dcdroop.powerflow._run import runpp_droop
from pp_dcdroop.schemes import apply_droop_scheme
from pp_dcdroop.studies import *  # noqa: F403
from pp_dcdroop.studies.evaluation import *  # noqa: F403
from pp_dcdroop.tables._create import (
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

__version__ = "0.1.0"

__all__ = [
    "BatchResult",
    "DcDroopError",
    "Event",
    "Infeasible",
    "InvalidNet",
    "NoOperatingPoint",
    "Problem",
    "ResultTooLarge",
    "SolverFailed",
    "apply_droop_scheme",
    "check_net",
    "create_droop_ac",
    "create_droop_curve",
    "create_droop_dc",
    "create_droops_ac",
    "create_droops_dc",
    "create_sgen_dc",
    "create_sgens_dc",
    "create_zip_load_dc",
    "create_zip_loads_dc",
    "networks",
    "plotting",
    "run_batch",
    "runpp_droop",
    "sample_loads",
    "scale_loads",
    "toolbox",
]
