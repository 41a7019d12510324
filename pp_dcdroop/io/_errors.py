"""What the readers and the conversion raise and warn with."""

from __future__ import annotations

from typing import Any

from pp_dcdroop import _warn
from pp_dcdroop.errors import DcDroopWarning, InvalidNet


class InvalidFile(InvalidNet):
    """A file is faulty, too large or ambiguous.

    `cell` is the place as a spreadsheet names it, such as "C5", and `keyword` is the argument that settles
    the matter. Either is None where there is none.
    """

    def __init__(self, message: str, cell: str | None = None, keyword: str | None = None) -> None:
        super().__init__(message)
        self.cell, self.keyword = cell, keyword

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.cell, self.keyword)


class ConversionWarning(DcDroopWarning):
    """A part of a file or of an AC net was left out, or deserves a look."""


def warn(message: str) -> None:
    _warn.warn(message, ConversionWarning)
