"""`droop_curve`: the points of the curves that `droop_dc` units can follow."""

from __future__ import annotations

from collections.abc import Iterator
from math import nan

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_dcdroop._types import Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables import Column, Finding, Inputs, Table, TableSchema, add_rows, declare, frame_index


def _curves_fall(points: Table, inputs: Inputs) -> Iterator[Finding]:
    curve, vm, p, i = (points[column][0] for column in ("curve", "vm_pu", "p_mw", "i_ka"))
    yield (np.isnan(p) == np.isnan(i))[None], "p_mw", "a point has exactly one of p_mw and i_ka"
    order = np.lexsort((vm, curve))
    before = np.empty_like(order)
    before[order] = np.roll(order, 1)
    follows = curve == curve[before]
    follows[order[0]] = False
    alone = ~follows & ~np.isin(curve, curve[follows]) & ~np.isnan(curve)
    yield alone[None], "curve", "has one point, but a curve needs two or more"
    yield (follows & (vm == vm[before]))[None], "vm_pu", "is there twice in its curve"
    yield (follows & (np.isnan(p) != np.isnan(p[before])))[None], "p_mw", "its curve mixes p_mw and i_ka"
    for column, value in (("p_mw", p), ("i_ka", i)):
        rises = follows & (value > value[before]) & (vm > vm[before])
        yield rises[None], column, "rises with voltage, which a droop curve must not"


declare(
    TableSchema(
        "droop_curve",
        "One row for each point of a curve. A curve is straight between its points, flat beyond its ends, "
        "and never rises with voltage. All its points give `p_mw`, or all give `i_ka`.",
        (
            Column("curve", "number", None, "id of the curve", varies=False),
            Column("vm_pu", "positive", None, "voltage", varies=False),
            Column("p_mw", "number", nan, "power injected there", varies=False),
            Column("i_ka", "number", nan, "current injected there", varies=False),
        ),
        ours=True,
        rules=(_curves_fall,),
    )
)


def create_droop_curve(
    net: Net, vm_pu: ArrayLike, p_mw: ArrayLike | None = None, i_ka: ArrayLike | None = None
) -> int:
    """Add a curve of power or of current over voltage, and return its id for `droop_dc.curve`."""
    if (p_mw is None) == (i_ka is None):
        raise InvalidNet(Problem("droop_curve", None, "p_mw", "give exactly one of p_mw and i_ka"))
    points = np.atleast_1d(vm_pu)
    # Ids that units still name count as taken, or a new curve would silently become theirs.
    tables = [net[table] for table in ("droop_curve", "droop_dc") if len(frame_index(net, table))]
    taken = [pd.to_numeric(t["curve"], errors="coerce").max() for t in tables if "curve" in t]
    curve = int(np.nanmax([-1, *taken])) + 1
    columns = {"curve": np.full(len(points), curve), "vm_pu": points, "p_mw": p_mw, "i_ka": i_ka}
    add_rows(net, "droop_curve", columns)
    return curve
