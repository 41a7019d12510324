"""The averaged model of DC grids in the time domain, and its eigenvalues."""

from pp_dcdroop.dynamics._modes import SmallSignalResult, small_signal_dc
from pp_dcdroop.dynamics._result import SimulationResult
from pp_dcdroop.dynamics._simulate import simulate_dc

__all__ = ["SimulationResult", "SmallSignalResult", "simulate_dc", "small_signal_dc"]
