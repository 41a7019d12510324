"""The dynamics of DC grids and of AC grids with droop inverters: their modes, and DC in the time domain."""

from pp_dcdroop.dynamics._ac_data import fill_inverter_data
from pp_dcdroop.dynamics._ac_data import has_dynamic_data as has_dynamic_data
from pp_dcdroop.dynamics._ac_modes import AcModes as AcModes
from pp_dcdroop.dynamics._ac_modes import small_signal_ac
from pp_dcdroop.dynamics._dc_modes import small_signal_dc
from pp_dcdroop.dynamics._margin import GAIN_WORDS as GAIN_WORDS
from pp_dcdroop.dynamics._margin import GainMarginResult, gain_margin_ac
from pp_dcdroop.dynamics._modes import SmallSignalResult
from pp_dcdroop.dynamics._result import SimulationResult
from pp_dcdroop.dynamics._simulate import simulate_dc
from pp_dcdroop.dynamics._stability import AcStability as AcStability

__all__ = [
    "GainMarginResult",
    "SimulationResult",
    "SmallSignalResult",
    "fill_inverter_data",
    "gain_margin_ac",
    "simulate_dc",
    "small_signal_ac",
    "small_signal_dc",
]
