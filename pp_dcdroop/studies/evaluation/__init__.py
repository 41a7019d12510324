"""Evaluate droop settings of AC islands on scenarios that they were not made for."""

from pp_dcdroop.studies.evaluation._compare import DroopComparison, compare_droop_ac
from pp_dcdroop.studies.evaluation._evaluate import DroopEvaluation, evaluate_droop_ac

__all__ = ["DroopComparison", "DroopEvaluation", "compare_droop_ac", "evaluate_droop_ac"]
