"""Allocations for several numbers of units, side by side."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_dcdroop.extend import (
    Infeasible,
    Net,
    Progress,
    ProgressBar,
    Result,
    Scope,
    Study,
    bad_argument,
    draw,
    whole_number,
)
from pp_dcdroop.optimization.allocation._result import AllocationResult
from pp_dcdroop.optimization.allocation._routine import SCOPE, AllocationUndecided, allocate_droop_dc

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCOPE = Scope("sweep_droop_dc", SCOPE.grid, SCOPE.devices, SCOPE.remarks)
_FIGURES = ("total_i_ka", "mismatch_v", "k", "gap", "runtime_s")


@dataclass(frozen=True, repr=False, eq=False)
class AllocationSweep(Result):
    """What each number of units achieves.

    Attributes:
        table: By `n_units`: `status`, `buses`, `total_i_ka`, `mismatch_v`, `k`, `gap`, `runtime_s`, `notes`.
            Without a design the status is "infeasible", or "unknown" if that was not proven.
        results: By `n_units`, the result of each that has a design; `apply` writes it.
    """

    table: pd.DataFrame
    results: dict[int, AllocationResult]

    def __repr__(self) -> str:
        return self.table.drop(columns="notes").to_string()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the total rating over the number of units, and the mismatch if there is any."""
        return draw(self, ax)

    def sheets(self) -> dict[str, pd.DataFrame]:
        """The table, and the units of every design."""
        sheets = {"sweep": self.table.assign(buses=[", ".join(map(str, b)) for b in self.table.buses])}
        if self.results:
            units = {n_units: result.units for n_units, result in self.results.items()}
            sheets["units"] = pd.concat(units, names=["n_units", "unit"])
        return sheets


def sweep_droop_dc(
    net: Net, n_units: Iterable[int], *, progress: Progress = None, **options: Any
) -> AllocationSweep:
    """Run `allocate_droop_dc` for each number of units. The net is left alone.

    Args:
        n_units: The numbers to try, such as `range(6, 13)`.
        progress: True or False for a bar, or a function of the numbers done and their count.
        **options: Keywords of `allocate_droop_dc`; `time_limit_s` holds for each number.
    """
    if not isinstance(n_units, Iterable) or not (counts := [whole_number("n_units", n) for n in n_units]):
        raise bad_argument("n_units", f"must be the numbers to try, such as range(2, 6), not {n_units!r}")
    if options.pop("write", False):
        raise bad_argument("write", "a sweep leaves the net alone: use sweep.results[n_units].apply(net)")
    Study(net, _SCOPE, options.get("scenarios"))  # so that a refusal names this function
    if isinstance(options.get("candidates"), Iterator):
        options["candidates"] = list(options["candidates"])
    rows: dict[int, dict[str, Any]] = {n: {} for n in counts}
    results: dict[int, AllocationResult] = {}
    fewer: AllocationResult | None = None
    with ProgressBar(progress, len(rows), "sweep_droop_dc", "designs") as bar:
        for n in sorted(rows):
            result, status, notes = None, "unknown", ""
            try:
                result = allocate_droop_dc(net, n, write=False, progress=False, **options)
            except (Infeasible, AllocationUndecided) as error:
                status, notes = "infeasible" if isinstance(error, Infeasible) else "unknown", str(error)
            figures, buses = dict.fromkeys(_FIGURES, np.nan), []
            if result := _no_worse(result, fewer):
                results[n] = fewer = result
                status, buses, notes = result.status, result.units.bus.tolist(), " ".join(result.notes)
                figures = {name: getattr(result, name) for name in _FIGURES}
            rows[n] = {"status": status, "buses": buses, **figures, "notes": notes}
            bar.advance()
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="n_units"))
    return AllocationSweep(table, {n: results[n] for n in rows if n in results})


def _no_worse(result: AllocationResult | None, fewer: AllocationResult | None) -> AllocationResult | None:
    """A design with fewer units is allowed too, and stands in where a search has fallen short of it."""
    if fewer is None or (result is not None and result.status == "optimal"):
        return result
    if result is not None and (result.k, result.objective) <= (fewer.k, fewer.objective):
        return result
    notes = (*fewer.notes, "This is the design for fewer units: the search found none as good.")
    return replace(fewer, status="feasible", bound=-np.inf, gap=np.inf, notes=tuple(dict.fromkeys(notes)))
