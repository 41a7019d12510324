"""Pictures of a net. Each function takes matplotlib axes, or makes its own, and returns them."""

# These register the pictures of results, which each result's `plot` draws.
from pp_dcdroop.plotting import _allocation, _batch, _design, _dynamics, _feedback, _opf, _over_time, _siting  # noqa: F401
from pp_dcdroop.plotting._droop_curves import plot_droop_curves
from pp_dcdroop.plotting._grid import plot_grid
from pp_dcdroop.plotting._profile import plot_voltage_profile

__all__ = ["plot_droop_curves", "plot_grid", "plot_voltage_profile"]
