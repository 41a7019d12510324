"""The words in which a failed power flow is reported."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from pp_dcdroop.powerflow._options import Options

_BUSES_NAMED = 8


def name_island(kind: str, table: str, buses: Sequence[Hashable]) -> str:
    named = ", ".join(map(str, buses[:_BUSES_NAMED]))
    more = f" and {len(buses) - _BUSES_NAMED} more" if len(buses) > _BUSES_NAMED else ""
    return f"the {kind} island of {table} {named}{more}"


def power_text(mega: float, unit: str) -> str:
    """A power in MW or Mvar to three digits, in the multiple of `unit` that suits it."""
    scale, prefix = (1.0, "M") if abs(mega) >= 1 else (1e3, "k") if abs(mega) >= 1e-3 else (1e6, "")
    return f"{float(f'{mega * scale:.3g}'):g} {prefix}{unit}"


def stalled(options: Options) -> tuple[str, str]:
    return "iterations", f"did not converge within max_iteration={options.max_iteration} steps"
