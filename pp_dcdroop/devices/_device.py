"""The terms in which a device is written, and the list of all devices.

A device is a table of elements on buses. Its file calls `define` once, with the parts that it has. The power
flow, the limit checks and the result tables then know it, and every routine refuses it by name until its
`Scope` lists it.

Powers are in MW and Mvar, voltages per unit. An array has a column per element, and one row or a row per
scenario. Each terminal lies between its bus and earth: `model/_grid.py` alone relies on that.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from pkgutil import iter_modules
from typing import NamedTuple

from pp_dcdroop._types import Array
from pp_dcdroop.devices._terminals import Elements, Generator, Push, Supply, Terminal, ZipPower
from pp_dcdroop.laws import Stores
from pp_dcdroop.tables import SCHEMA, TableSchema, declare

CONSUMES, INJECTS = 1, -1
"""The sign that turns a table's own power into consumption."""


class Feature(NamedTuple):
    """Something that only some rows of a device use, and that a routine must declare apart."""

    words: str
    """As in "cannot model ..."."""
    used: Callable[[Elements], Mapping[str, Array]]
    """By the column to blame: the elements that use it."""
    advice: str


def feature_of(words: str, column: str, without: str) -> Feature:
    """That of the rows which fill an optional column. `without` says what changes if it is emptied."""
    advice = f"Emptying this column changes the physics: {without}"
    return Feature(words, lambda elements: {column: elements.table.uses(column)}, advice)


@dataclass(frozen=True, kw_only=True)
class Device:
    schema: TableSchema
    """Its columns and the rules between them."""
    sign: int
    results: Mapping[str, Callable[[Terminal], Array]]
    terminals: tuple[str, ...] = ()
    """The columns that name its buses; by default the first column."""

    zip_power: Callable[[Elements], ZipPower] | None = None
    """A power that follows the voltage. Like the next two it has the table's sign, and is zero while off."""
    constant_power: Callable[[Elements], tuple[Array, Array | None]] | None = None
    """P, and on AC also Q."""
    shunt: Callable[[Elements], tuple[Array, Array]] | None = None
    """P and Q of an AC impedance at nominal voltage and frequency."""

    law: Callable[[Elements], Array] | None = None
    """As packed parameters: on DC its output over voltage, on AC its P over frequency."""
    reactive_law: Callable[[Elements], Array] | None = None
    """On AC, its Q over voltage. Without one it gives no Q by a law."""
    forms_grid: bool = False
    """Whether its law can give an island a voltage. If not, it works only where something else does."""
    coupling: Callable[[Elements], Array] | None = None
    """On AC, by element: the impedance in ohm between its bus and the node at which its laws hold, or 0."""
    store: Callable[[Elements], Stores | None] | None = None
    """The energy behind its law, if some element has a limited one. See `_battery.py`."""
    band: tuple[str, str] | None = None
    """The columns with the voltage (DC) or frequency (AC) at which its power begins to fall, and is gone."""
    supply: Callable[[Elements], Supply] | None = None
    """Where the power of a DC law comes from, if from another grid."""

    held_voltage: tuple[str, ...] = ()
    """For each terminal, the column with the voltage that it holds."""
    generator: Callable[[Elements], Generator] | None = None
    """On AC, what else there is to know of those terminals."""

    is_load: bool = False
    """Whether its power counts as unsupplied while its bus is dark."""
    slopes: Mapping[str, Callable[[Terminal], Push]] = field(default_factory=dict)
    """For the columns that optimisers move: the derivative at the terminal, with the voltages held still."""
    features: Mapping[str, Feature] = field(default_factory=dict)
    without_it: str = "Taking it out of service changes the grid: the answer then lacks its effect"
    """The advice that goes with a refusal."""

    @property
    def name(self) -> str:
        return self.schema.name

    @property
    def bus_tables(self) -> tuple[str, ...]:
        """For each terminal: "bus" or "bus_dc"."""
        return tuple(self.schema.by_name[column].target for column in self.terminals)


DEVICES: dict[str, Device] = {}
"""By table, in the order of the schema."""
ON_BUSES: dict[str, list[Device]] = {"bus": [], "bus_dc": []}
"""The devices whose first terminal is on each kind of bus."""


def define(device: Device) -> None:
    schema = replace(device.schema, results=tuple(device.results))
    declare(schema)
    known = DEVICES | {
        schema.name: replace(device, schema=schema, terminals=device.terminals or (schema.columns[0].name,))
    }
    DEVICES.clear()
    DEVICES.update({name: known[name] for name in SCHEMA if name in known})
    for buses, devices in ON_BUSES.items():
        devices[:] = [each for each in DEVICES.values() if each.bus_tables[0] == buses]


def load_devices() -> None:
    """Import every file of this folder, so that a new one needs no further line."""
    for module in iter_modules(import_module(__package__).__path__):
        import_module(f"{__package__}.{module.name}")
