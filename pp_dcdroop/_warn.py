"""Warn at the line of the user's code that led here."""

from __future__ import annotations

import sys
import warnings
from pathlib import Path

from pp_dcdroop.errors import DcDroopWarning

_PACKAGE = Path(__file__).parent


def warn(message: object, category: type[DcDroopWarning] = DcDroopWarning) -> None:
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(str(message), category, stacklevel=level)
