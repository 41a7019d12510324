"""The error of a control loop that does not settle."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pp_dcdroop.errors import DcDroopError

if TYPE_CHECKING:
    from pp_dcdroop.control._result import FeedbackResult


class FeedbackDiverged(DcDroopError):
    """The set points swing or run away. The message says what to change.

    From `run_feedback`, `result` holds the run up to that moment.
    """

    def __init__(self, message: str = "", result: FeedbackResult | None = None) -> None:
        super().__init__(message)
        self.result = result
