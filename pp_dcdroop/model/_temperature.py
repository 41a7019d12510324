"""How much warm lines resist more, for the option `consider_line_temperature`."""

from __future__ import annotations

from dataclasses import replace
from math import nan

import numpy as np

from pp_dcdroop._types import Net
from pp_dcdroop.errors import Problem
from pp_dcdroop.tables import Column, Inputs, bridge_gaps, read_table, warn_of

_TEMPERATURE = "temperature_degree_celsius"
_COLUMNS = (Column(_TEMPERATURE, "number", nan), Column("alpha", "number", nan))
_ALUMINIUM = 4.03e-3
"""The `alpha` that `runpp` takes for a table without that column. For an empty cell it takes 0."""


def with_warm_lines(net: Net, inputs: Inputs, problems: list[Problem]) -> Inputs:
    """The inputs with the column `warming` on `line` and `line_dc`: the factor on the resistance at 20 °C."""
    tables = dict(inputs.tables)
    for name in (name for name in ("line", "line_dc") if len(inputs[name])):
        lines, read = inputs[name], bridge_gaps(read_table(net, name, _COLUMNS, problems), _COLUMNS)
        on, rise, alpha = lines["in_service"][0], read[_TEMPERATURE][0] - 20, read["alpha"][0]
        assumed = 0.0 if "alpha" in net[name] else _ALUMINIUM
        warming = 1 + np.where(np.isnan(alpha), assumed, alpha) * np.nan_to_num(rise)
        faults = [(at, "gives a negative resistance") for at in np.flatnonzero(warming < 0)]
        text = "is empty, though consider_line_temperature is set"
        if name == "line":
            faults += [(at, text) for at in np.flatnonzero(np.isnan(rise))]
        else:
            warn_of(name, lines.index[on & np.isnan(rise)], _TEMPERATURE, f"{text}: it is taken as 20")
        guessed = lines.index[on & np.isnan(alpha) & (np.abs(rise) > 0)]
        warn_of(name, guessed, "alpha", f"{text}: it is taken as {assumed:g}, as in runpp")
        gaps = [(int(at), Problem(name, lines.index[at], _TEMPERATURE, fault)) for at, fault in faults]
        tables[name] = replace(
            lines,
            columns={**lines.columns, **read.columns, "warming": np.abs(warming)[None]},
            gaps=(*lines.gaps, *read.gaps, *gaps),
        )
    return replace(inputs, tables=tables)
