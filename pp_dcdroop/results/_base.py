"""What every result can do: give its tables, write them to a workbook, and draw itself."""

from __future__ import annotations

from functools import singledispatch
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_dcdroop.results._excel import write_excel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result:
    """The base of every result. A subclass gives `sheets`, and `plot` if it has a picture."""

    def sheets(self) -> dict[str, pd.DataFrame]:
        """The result as tables, by the name of the sheet that each gets in a workbook."""
        raise NotImplementedError(f"{type(self).__name__} has no tables: its class must define sheets()")

    def to_excel(self, path: str | PathLike[str]) -> None:
        """Write the tables of `sheets` to an .xlsx workbook."""
        write_excel(path, self.sheets())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the result, if it has a picture, and return the axes."""
        return draw(self, ax)


@singledispatch
def draw(result: Result, *args: Any, **kwargs: Any) -> Axes:
    """The picture of a result. `plotting` registers one for each class, so no result imports `plotting`.

    A result's `plot` passes on its own arguments, and by keyword what the picture needs of its private parts.
    """
    raise NotImplementedError(
        f"{type(result).__name__} has no picture: plot a table of its sheets(), or give its class a plot()"
    )
