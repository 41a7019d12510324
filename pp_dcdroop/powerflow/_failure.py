"""The words in which a failed power flow is reported."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

from pp_dcdroop.errors import NoOperatingPoint
from pp_dcdroop.tables import Options

_BUSES_NAMED = 8

WEAK_LINES = "weak_lines", "has no operating point: its lines are too weak for the power that they must carry"


class Cause(NamedTuple):
    """An island, by its bus table and indices, and what is wrong with it."""

    table: str
    buses: list[Hashable]
    code: str
    text: str

    def __str__(self) -> str:
        named = ", ".join(map(str, self.buses[:_BUSES_NAMED]))
        more = f" and {len(self.buses) - _BUSES_NAMED} more" if len(self.buses) > _BUSES_NAMED else ""
        return f"the {'AC' if self.table == 'bus' else 'DC'} island of {self.table} {named}{more} {self.text}"


def as_error(causes: list[Cause]) -> NoOperatingPoint:
    return NoOperatingPoint("; ".join(map(str, causes)), causes[0].code, causes[0].buses)


def power_text(mega: float, unit: str) -> str:
    """A power in MW or Mvar to three digits, in the multiple of `unit` that suits it."""
    scale, prefix = (1.0, "M") if abs(mega) >= 1 else (1e3, "k") if abs(mega) >= 1e-3 else (1e6, "")
    return f"{float(f'{mega * scale:.3g}'):g} {prefix}{unit}"


def stalled(options: Options) -> tuple[str, str]:
    return "iterations", f"did not converge within max_iteration={options.max_iteration} steps"
