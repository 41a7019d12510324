"""Limit checks and outage studies."""

from pp_dcdroop.studies._autonomy import AutonomyResult, run_autonomy
from pp_dcdroop.studies._contingency import run_contingency
from pp_dcdroop.studies._rules import BRANCHES as BRANCHES
from pp_dcdroop.studies._rules import VOLTAGES as VOLTAGES
from pp_dcdroop.studies._rules import with_voltage_band as with_voltage_band
from pp_dcdroop.studies._solved import is_solved as is_solved
from pp_dcdroop.studies._solved import readable_inputs as readable_inputs
from pp_dcdroop.studies._solved import result_column as result_column
from pp_dcdroop.studies._solved import solved_inputs as solved_inputs
from pp_dcdroop.studies._stale import warn_if_stale as warn_if_stale
from pp_dcdroop.studies._violations import violations

__all__ = ["AutonomyResult", "run_autonomy", "run_contingency", "violations"]
