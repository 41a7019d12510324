"""Where to put generators, and how large."""

from pp_dcdroop.optimization.siting._result import SitingResult
from pp_dcdroop.optimization.siting._site import site_generators

__all__ = ["SitingResult", "site_generators"]
