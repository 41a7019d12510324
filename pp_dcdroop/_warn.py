"""Warn at the line of the user's code that led here."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from pp_dcdroop.errors import DcDroopWarning

_PACKAGE = Path(__file__).parent
_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quiet() -> Iterator[None]:
    """Give none of our warnings, in this thread alone: for work on the side that the user did not ask for."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: object, category: type[DcDroopWarning] = DcDroopWarning) -> None:
    """Warn at the first calling line outside this package."""
    if _QUIET.get():
        return
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(str(message), category, stacklevel=level)
