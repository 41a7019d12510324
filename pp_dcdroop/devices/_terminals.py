"""What a device is given, and the records in which it answers."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from pp_dcdroop._lazy import lazy
from pp_dcdroop._types import Array
from pp_dcdroop.tables import SCHEMA, Inputs, Options, active

_DEFAULTS = Options()


class Elements:
    """The rows of one table. `elements[column]` is as in `Table`."""

    def __init__(self, inputs: Inputs, name: str, options: Options = _DEFAULTS) -> None:
        self.inputs, self.name, self.table, self.options = inputs, name, inputs[name], options

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, column: str) -> Array:
        return self.table[column]

    @property
    def index(self) -> pd.Index:
        return self.table.index

    @lazy
    def on(self) -> Array:
        """Which are in service, on buses that are."""
        return active(self.inputs, self.name)

    def kv(self, terminal: str = "") -> Array:
        """The nominal voltage at a terminal, by default the first."""
        column = SCHEMA[self.name].by_name[terminal] if terminal else SCHEMA[self.name].columns[0]
        return self.inputs[column.target]["vn_kv"][0, self[column.name]]

    def scaled(self, *powers: Array) -> tuple[Array, ...]:
        """Times `scaling`, if the table has it; zero for what is off."""
        factor = self.on * self.table.columns.get("scaling", 1.0)
        return powers if len(factor) == 1 and (factor == 1).all() else tuple(x * factor for x in powers)


class ZipPower(NamedTuple):
    """`p * (1 + p_i * (v - 1) + p_z * (v**2 - 1))`, and on AC likewise Q."""

    p: Array
    p_i: Array
    p_z: Array
    q: Array | None = None
    q_i: Array | None = None
    q_z: Array | None = None


class Supply(NamedTuple):
    """The side from which a converter takes its output. `bus` and `bus_dc` are row positions, or -1."""

    bus: Array
    bus_dc: Array
    efficiency: Array
    """As a share of 1."""
    quadratic: Array
    """A further loss is this times the output squared."""
    no_load: Array
    q: Array
    f_set_hz: Array
    mw_per_hz: Array
    """An interlink's output rises by this for each Hz that its AC side is above `f_set_hz`."""


class Generator(NamedTuple):
    """An AC terminal that holds its voltage. A number stands for all elements; a limit of NaN is none."""

    is_slack: Array | bool = False
    """A slack gives what is needed, and any other `p`."""
    p: Array | float = 0.0
    va: Array | float = 0.0
    """In radians."""
    gives_angle: bool = False
    min_q: Array | float = 0.0
    max_q: Array | float = 0.0
    """Terminals on one bus share its Q by these ranges."""
    keeps_q_limits: Array | bool = False
    """Whether it lets go of its voltage at those limits, under `enforce_q_lims`."""
    slack_weight: Array | float = 0.0
    is_inner: bool = False
    """Whether it holds the node behind its own impedance, and not its bus."""


class Push(NamedTuple):
    """A change of what a terminal injects, or of the voltage that it holds."""

    p: Array | float = 0.0
    q: Array | float = 0.0
    vm: Array | float = 0.0


class Terminal:
    """A device's terminals in a solved state, each value worked out when it is asked for.

    Arrays have a row per scenario. With several terminals, all elements' first come first. Powers and
    currents have the table's sign, and are zero where the voltages are NaN for lack of supply.
    """

    elements: Elements
    vm: Array
    p: Array
    p_at_limit: Array
    """Of a device with a law, like the next."""
    p_regulates: Array
    """Whether it is on a sloped part of its law."""

    missing: Array
    """Of a device with a band: what it lacks of its full power, which is all of that without supply."""
    kept: Array
    """The share of its full power that it has; 1 without a band."""
    i_ka: Array
    """On DC."""
    supply: tuple[Array, Array]
    """On DC: the P and Q drawn from the supply side; NaN without one."""

    q: Array
    """On AC, like all that follow."""
    q_at_limit: Array
    q_regulates: Array
    v: Array
    """The complex voltage."""
    inner_v: Array
    """That behind the element's own impedance."""
    coupling_loss: Array
    """Of a device with a coupling. All else of such a one is behind that."""
    f_hz: Array
    p_dc: Array
    """Of a `vsc`: the power into its DC terminal, and the voltage there, which is NaN unless it works."""
    vm_dc: Array
