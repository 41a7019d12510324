"""Which islands of coupled grids must go dark, so that the others have an operating point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pp_dcdroop._types import Array, Key
from pp_dcdroop.devices import DEVICES
from pp_dcdroop.model import Circuit
from pp_dcdroop.tables import Inputs


def without(circuit: Circuit, dark: Array) -> Inputs:
    """The inputs with everything off that could give the `dark` AC nodes and DC buses a voltage."""
    inputs, sides = circuit.inputs, ((circuit.ac, 0), (circuit.dc, circuit.ac.n_nodes))
    off: dict[Key, Array] = {}
    for grid, first in sides:
        for name in grid.elements:
            device = DEVICES[name]
            if device.forms_grid or (device.held_voltage and len(device.terminals) == 1):
                off[name, "in_service"] = dark[:, first + grid.node(name)]
    if len(inputs["vsc"]):
        off["vsc", "in_service"] = np.logical_or(
            *(dark[:, first + grid.node("vsc")] for grid, first in sides)
        )
    return inputs.replace({key: inputs[key[0]][key[1]] & ~x for key, x in off.items() if x.any()})


def find(circuit: Circuit, blamed: Array, solve: Callable[[Inputs], tuple[Array, Array]]) -> Array:
    """By scenario and node: what is dark.

    The island that is `blamed` goes first, and then another as long as the rest fails. Each but the last
    then gets another chance, since it may have failed through no fault of its own. `solve` returns the
    scenarios that fail, and whom they blame.
    """

    def failing(rows: Array, dark: Array) -> tuple[Array, Array]:
        lost, culprits = solve(without(circuit.over(circuit.inputs.take(rows)), dark))
        return rows[lost], culprits

    dark, rows = np.zeros_like(blamed), np.arange(len(blamed))
    rounds = []
    while len(rows):
        dark[rows] |= blamed
        before = np.zeros_like(dark)
        before[rows] = blamed
        rows, blamed = failing(rows, dark[rows])
        rounds.append((rows, before[rows]))
    for rows, island in rounds[:-1]:
        lives = ~np.isin(rows, failing(rows, dark[rows] & ~island)[0])
        dark[rows[lives]] &= ~island[lives]
    return dark
