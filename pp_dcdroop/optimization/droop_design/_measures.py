"""What a droop design is judged by in each scenario."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_dcdroop.extend import ACCURACY, Array, Solution, excesses
from pp_dcdroop.optimization.droop_design._island import GRID_TABLES, Island, grid_limits


def measures(island: Island, solution: Solution, rows: Array, band: tuple[float, float]) -> pd.DataFrame:
    """A row for each of the scenarios `rows`, which `solution` holds; NaN where it failed."""
    buses, vm, f_hz = solution.inputs["bus"], solution["res_bus", "vm_pu"], solution["res_droop_ac", "f_hz"]
    f_hz = np.where(island.running[rows], f_hz, np.nan)
    off_middle = np.nan_to_num(np.abs(f_hz - np.mean(band)), nan=-1.0)
    f_hz = f_hz[np.arange(len(rows)), off_middle.argmax(axis=1)]
    off_band = np.fmax(band[0] - f_hz, f_hz - band[1])
    off_band = np.where(off_band > ACCURACY * band[1], off_band, 0.0)
    outside = np.fmax(buses["min_vm_pu"] - vm, vm - buses["max_vm_pu"])
    outside = np.where(outside > ACCURACY * vm, outside, 0.0)
    loading = np.hstack([solution[f"res_{table}", "loading_percent"] for table in GRID_TABLES[1:]])
    figures = {
        "cost": island.cost(solution["res_droop_ac", "p_mw"], rows),
        "f_hz": f_hz,
        "f_violation_hz": off_band,
        "min_vm_pu": np.fmin.reduce(vm, axis=1),
        "max_vm_pu": np.fmax.reduce(vm, axis=1),
        "buses_violated_percent": 100 * (outside > 0).sum(axis=1) / np.maximum((vm > 0).sum(axis=1), 1),
        "max_violation_pu": outside.max(axis=1),
        "sum_violation_pu": outside.sum(axis=1),
        "max_loading_percent": np.fmax.reduce(loading, axis=1, initial=np.nan),
    }
    worst = excesses(solution, grid_limits(solution.inputs)).max(axis=1, initial=-1)
    table = {
        "weight": island.weights[rows],
        "converged": solution.converged,
        "within_limits": solution.converged & (worst <= ACCURACY) & (off_band == 0) & ~island.powerless[rows],
        **{name: np.where(solution.converged, values, np.nan) for name, values in figures.items()},
        "unsupplied_mw": island.unsupplied_mw[rows],
    }
    return pd.DataFrame(table, island.labels[rows])


def excess_percent(cost: ArrayLike, central: ArrayLike, zero: float) -> Array:
    """How far a cost lies above that of central dispatch. A cost of at most `zero` counts as none."""
    more, size = np.subtract(cost, central), np.abs(central)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(more) <= zero, 0.0, 100 * more / np.where(size <= zero, 0.0, size))
