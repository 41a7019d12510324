"""Converters between grids."""

from __future__ import annotations

from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables._read import Inputs


def refuse_links(inputs: Inputs, routine: str) -> None:
    """Raise `InvalidNet` naming each converter in service that ties two grids together."""
    units = inputs["droop_dc"]
    text = f"{routine} cannot model a converter between grids"
    problems = [
        Problem("droop_dc", index, column, f"{text}: empty this column, or take the unit out of service")
        for column in ("supply_bus", "supply_bus_dc")
        for index in units.index[units["in_service"].any(axis=0) & (units[column] >= 0)]
    ]
    if problems:
        raise InvalidNet(problems)
