"""The base of every result, and the workbook writer."""

from pp_dcdroop.results._base import Result, draw
from pp_dcdroop.results._excel import require_fit, write_excel

__all__: list[str] = []
