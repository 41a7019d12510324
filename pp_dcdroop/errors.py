"""The exceptions and warnings, and the record of one input fault."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

from pandapower.auxiliary import LoadflowNotConverged, OPFNotConverged

__all__ = [
    "DcDroopError",
    "DcDroopWarning",
    "FailedScenariosWarning",
    "Infeasible",
    "InputWarning",
    "InvalidNet",
    "NoOperatingPoint",
    "Problem",
    "ResultTooLarge",
    "SolverFailed",
    "StaleResultsWarning",
]

_PROBLEMS_SHOWN = 50


class Problem(NamedTuple):
    """One fault in the input. `index` or `column` is None where it concerns all of them."""

    table: str
    index: Hashable | None  # type: ignore[assignment]
    column: str | None
    message: str

    def __str__(self) -> str:
        place = [self.table]
        if self.index is not None:
            place.append(f"index {self.index}")
        if self.column is not None:
            place.append(f"column {self.column}")
        return f"{', '.join(place)}: {self.message}"


class DcDroopError(Exception):
    """Base of every error of this package."""


class InvalidNet(DcDroopError, ValueError):
    """The input is faulty, or holds something that the function cannot model. `problems` lists it all."""

    def __init__(self, problems: str | Problem | Iterable[Problem]) -> None:
        if isinstance(problems, str):
            self.problems: list[Problem] = []
            super().__init__(problems)
            return
        self.problems = [problems] if isinstance(problems, Problem) else list(problems)
        lines = [str(problem) for problem in self.problems[:_PROBLEMS_SHOWN]]
        if len(self.problems) > _PROBLEMS_SHOWN:
            lines.append(f"and {len(self.problems) - _PROBLEMS_SHOWN} more: see this error's `problems`")
        if len(lines) > 1:
            lines.insert(0, f"{len(self.problems)} problems in the input:")
        super().__init__("\n  ".join(lines))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problems or str(self),)


class NoOperatingPoint(DcDroopError, LoadflowNotConverged):
    """An island has no stable steady state, or the solver stopped short of one.

    `cause` is "supply", "surplus", "weak_lines" or "iterations"; `buses` are the island's bus indices.
    """

    def __init__(self, message: str = "", cause: str | None = None, buses: Iterable[Hashable] = ()) -> None:
        super().__init__(message)
        self.cause = cause
        self.buses = list(buses)


class Infeasible(DcDroopError, OPFNotConverged):
    """No design or dispatch holds the limits.

    Where a search merely found none, `proven` is False, and the error is a `SolverFailed` too.
    """

    proven: bool = True


class SolverFailed(DcDroopError, OPFNotConverged):
    """A solver is missing, cannot take the model, or ended without a usable answer."""


class ResultTooLarge(DcDroopError, MemoryError):
    """The results that were asked for would not fit in memory."""


class DcDroopWarning(UserWarning):
    """Base of every warning of this package."""


class InputWarning(DcDroopWarning):
    """An input is taken as it stands, but is implausible, has no effect, or leaves nothing to check."""


class StaleResultsWarning(DcDroopWarning):
    """The result tables that were read are not a power flow of the net as it now is."""


class FailedScenariosWarning(DcDroopWarning):
    """Some scenarios have no operating point. Their results are NaN, which sums and means skip."""
