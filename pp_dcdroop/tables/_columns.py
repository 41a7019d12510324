"""The terms in which the schema is written."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import nan
from typing import Any, Literal

from pp_dcdroop._types import Array

Kind = Literal["number", "positive", "non_negative", "percent", "bound", "flag", "choice", "reference"]
"""A "bound" is any number, infinite too. A "choice" is read as its position among `choices`."""

Finding = tuple[Array, str, str]
"""Where a rule is broken (by scenario and element), the column to blame, and the message."""
Rule = Callable[..., Iterator[Finding]]
"""A function of a `Table` and the `Inputs`."""


@dataclass(frozen=True)
class Column:
    """An input column. An empty cell means `default`; with `default` None it is a fault."""

    name: str
    kind: Kind
    default: float | None
    meaning: str = ""
    target: str = ""
    """The table that a reference points into."""
    initial: float | None = None
    """What a create function writes where the user gives nothing, if that is not `default`."""
    limit: Literal["", "min", "max"] = ""
    """A limit may also be infinite on its open side."""
    varies: bool = True
    """Whether scenarios may set it."""
    choices: tuple[str, ...] = ()
    since: int = 1
    """The format version that brought it. A later column is written only to a net that asks for it."""


@dataclass(frozen=True)
class TableSchema:
    """An input table and the columns of its `res_` table."""

    name: str
    meaning: str
    columns: tuple[Column, ...]
    results: tuple[str, ...] = ()
    ours: bool = False
    rules: tuple[Rule, ...] = ()
    """Those that span several cells. They hold for the net and for each scenario alike."""
    doubts: tuple[Rule, ...] = ()
    """Like the rules, but for a warning."""
    steps: str = ""
    """The table of the net in which its elements can look their steps up."""

    @cached_property
    def by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}

    @cached_property
    def later(self) -> tuple[Column, ...]:
        """The columns that the first format lacks."""
        return tuple(column for column in self.columns if column.since > 1)

    @cached_property
    def terminals(self) -> tuple[Column, ...]:
        """The references that must be given."""
        return tuple(column for column in self.columns if column.target and column.default is None)

    @cached_property
    def limit_pairs(self) -> tuple[tuple[str, str], ...]:
        """Each lower limit with its upper limit."""
        return tuple((c.name, "max" + c.name[3:]) for c in self.columns if c.limit == "min")


def reference(name: str, target: str, meaning: str = "", default: float | None = None) -> Column:
    return Column(name, "reference", default, meaning or f"index in `{target}`", target, varies=False)


def limits(quantity: str, meaning: str = "", kind: Kind = "number") -> tuple[Column, Column]:
    return (
        Column(f"min_{quantity}", kind, nan, f"lowest {meaning}", limit="min"),
        Column(f"max_{quantity}", kind, nan, f"highest {meaning}", limit="max"),
    )


def each(kind: Kind, names: str, default: float | None = None, varies: bool = True) -> list[Column]:
    """Columns of pandapower's, whose manual gives their meaning."""
    return [Column(name, kind, default, varies=varies) for name in names.split()]


def fixed(kind: Kind, names: str, default: float | None = None) -> list[Column]:
    return each(kind, names, default, varies=False)


def choice_column(name: str, *choices: str) -> Column:
    return Column(name, "choice", None, varies=False, choices=choices)


def pandapower_table(
    name: str, buses: str, columns: list[Column], results: str = "", **more: Any
) -> TableSchema:
    references = [reference(bus, "bus_dc" if bus == "bus_dc" else "bus") for bus in buses.split()]
    return TableSchema(name, "", (*references, *columns, IN_SERVICE), tuple(results.split()), **more)


IN_SERVICE = Column("in_service", "flag", None, "whether it takes part", initial=True)
SCALING = Column("scaling", "non_negative", None, "factor on its power", initial=1.0)
VN_KV = Column("vn_kv", "positive", None, "nominal voltage", varies=False)
VOLTAGE_LIMITS = limits("vm_pu", "voltage for optimisers and studies", "non_negative")
