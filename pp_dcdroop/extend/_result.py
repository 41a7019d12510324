"""The result that every routine returns."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from pp_dcdroop._types import Net
from pp_dcdroop.model import transaction
from pp_dcdroop.powerflow import runpp_droop
from pp_dcdroop.results import Result


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OptimizationResult(Result):
    """A design, and the evidence for it. Its figures are those of the exact power flow.

    Attributes:
        routine: The name of the routine that made it.
        status: "optimal" if `bound` proves `objective` to within the gap asked for, else "feasible".
        objective: What the design achieves; less is better.
        bound: No design that holds the limits has a lower objective. It is -inf if none is known.
        gap: `(objective - bound) / |objective|`.
        runtime_s: The wall time of the call.
        units: The design, a row for each unit.
        notes: Remarks, such as why the result is not proven optimal.

    A routine's result is a frozen dataclass that derives from this one and defines `write`. It may also set
    `edits` and `objective_unit`, and define `write_results` and `plot`.
    """

    routine: str
    status: Literal["optimal", "feasible"]
    objective: float
    bound: float
    gap: float
    runtime_s: float
    units: pd.DataFrame
    notes: tuple[str, ...] = ()

    edits: ClassVar[tuple[str, ...]] = ()
    """The tables that `write` changes in place. They are copied first, so that a failure can be undone."""

    def apply(self, net: Net) -> None:
        """Write the design and its power flow to a net. If that fails, the net stays as it was."""
        with transaction(net, *self.edits):
            self.write(net)
            self.write_results(net)

    def sheets(self) -> dict[str, pd.DataFrame]:
        """A summary of the fields that are single values, then the units and every further table."""
        values = self._public()
        tables = {k: pd.DataFrame(v) for k, v in values.items() if isinstance(v, pd.DataFrame | pd.Series)}
        summary = {k: v for k, v in values.items() if np.isscalar(v)}
        summary |= {"objective_unit": self.objective_unit, "notes": " ".join(self.notes)}
        return {"summary": pd.Series(summary, name="value").to_frame(), **tables}

    def __repr__(self) -> str:
        unit = f" {self.objective_unit}".rstrip()
        lines = [
            f"{self.routine}: {self.status}, in {self.runtime_s:.3g} s",
            f"objective {self.objective:.8g}{unit}, bound {self.bound:.8g}{unit}, gap {self.gap:.2g}",
        ]
        shared = {field.name for field in fields(OptimizationResult)}
        further = [
            f"{name} {value:.6g}" if isinstance(value, float) else f"{name} {value!s}"
            for name, value in self._public().items()
            if name not in shared and np.isscalar(value)
        ]
        if further:
            lines.append(", ".join(further))
        lines.append(self.units.to_string(max_rows=30) if len(self.units) else "no units")
        return "\n".join([*lines, *self.notes])

    def _public(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if not f.name.startswith("_")}

    @property
    def objective_unit(self) -> str:
        """The unit of `objective` and `bound`, such as "MW"."""
        return ""

    def write(self, net: Net) -> None:
        """Put the design into the input tables: the first step of `apply`, and of the replay on a copy."""
        raise NotImplementedError(f"{type(self).__name__} does not say how to write its design")

    def write_results(self, net: Net) -> None:
        """Fill the result tables: the second step of `apply`. By default it is the power flow."""
        runpp_droop(net)
