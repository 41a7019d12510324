"""Limit checks and outage studies."""

from pp_dcdroop.studies._contingency import run_contingency
from pp_dcdroop.studies._violations import violations

__all__ = ["run_contingency", "violations"]
