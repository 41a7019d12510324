"""Anything that the package returns, to a workbook."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_dcdroop._types import Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.results import Result, write_excel
from pp_dcdroop.studies import warn_if_stale


def to_excel(results: Any, path: str | os.PathLike[str]) -> None:
    """Write results to an .xlsx workbook. Text stays text, even where it begins with "=".

    Args:
        results: A solved net, any result of this package, a DataFrame or Series, or a dict of those
            tables, such as scenarios. A net gives a sheet for each result table, with the elements'
            names, and then its input tables.
        path: The file to write. One that exists is replaced, but only once the new one is complete.

    Raises:
        InvalidNet: The net has no results, the name does not end in .xlsx, or a table is too large.
        OSError: The file is read-only, or the disk is full. The old file is kept.
    """
    if isinstance(results, pandapowerNet):
        write_excel(path, _net_sheets(results))
    elif isinstance(results, pd.DataFrame | pd.Series):
        write_excel(path, {"results": results})
    elif isinstance(results, Result) or hasattr(results, "to_excel"):  # a plugin's may have no base
        results.to_excel(path)
    elif isinstance(results, Mapping) and all(
        isinstance(v, pd.DataFrame | pd.Series) for v in results.values()
    ):
        names = (".".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in results)
        write_excel(path, dict(zip(names, results.values(), strict=True)))
    elif isinstance(results, list) and all(isinstance(item, Problem) for item in results):
        write_excel(path, {"problems": pd.DataFrame(results, columns=list(Problem._fields))})
    else:
        raise TypeError(
            "to_excel(results, path) takes a solved net, a result, a DataFrame or a dict of DataFrames, "
            f"not a {type(results).__name__}"
        )


def _net_sheets(net: Net) -> dict[str, pd.DataFrame]:
    tables = {
        name: table
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and len(table) and not name.startswith("_")
    }
    sheets = {name: table for name, table in tables.items() if name.startswith("res_")}
    solved = net.get("converged") or net.get("OPF_converged")
    if not solved or not sheets:
        raise InvalidNet("the net has no results to write: solve it first, with runpp_droop for example")
    warn_if_stale(net)
    for name, table in sheets.items():
        elements = tables.get(name.removeprefix("res_"))
        if elements is not None and "name" in elements and "name" not in table:
            sheets[name] = pd.concat([elements["name"].reindex(table.index), table], axis=1)
    return sheets | {name: table for name, table in tables.items() if name not in sheets}
