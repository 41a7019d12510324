"""Model-free feedback control of voltage and current sharing in DC grids."""

from pp_dcdroop.control._controller import FeedbackController
from pp_dcdroop.control._distributed import FeedbackUnit
from pp_dcdroop.control._errors import FeedbackDiverged
from pp_dcdroop.control._pandapower import FeedbackControl
from pp_dcdroop.control._pandapower import relabel_sources as relabel_sources
from pp_dcdroop.control._result import FeedbackResult
from pp_dcdroop.control._run import run_feedback
from pp_dcdroop.control._sensitivity import estimate_sensitivity, measure_sensitivity

__all__ = [
    "FeedbackControl",
    "FeedbackController",
    "FeedbackDiverged",
    "FeedbackResult",
    "FeedbackUnit",
    "estimate_sensitivity",
    "measure_sensitivity",
    "run_feedback",
]
