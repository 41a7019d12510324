"""The optimal power flow of DC grids."""

from pp_dcdroop.optimization.opf_dc._result import OpfDcResult
from pp_dcdroop.optimization.opf_dc._routine import runopp_dc

__all__ = ["OpfDcResult", "runopp_dc"]
