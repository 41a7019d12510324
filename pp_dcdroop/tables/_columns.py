"""The terms in which the schema is written."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import nan
from typing import Literal

Kind = Literal["number", "positive", "non_negative", "percent", "bound", "flag", "choice", "reference"]
"""A "bound" is any number, infinite too. A "choice" is read as its position among `choices`."""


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


@dataclass(frozen=True)
class TableSchema:
    """An input table and the columns of its `res_` table."""

    name: str
    meaning: str
    columns: tuple[Column, ...]
    results: tuple[str, ...] = ()
    ours: bool = False

    @cached_property
    def by_name(self) -> dict[str, Column]:
        return {column.name: column for column in self.columns}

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


IN_SERVICE = Column("in_service", "flag", None, "whether it takes part", initial=True)
SCALING = Column("scaling", "non_negative", None, "factor on its power", initial=1.0)
VN_KV = Column("vn_kv", "positive", None, "nominal voltage", varies=False)
VOLTAGE_LIMITS = limits("vm_pu", "voltage for optimisers and studies", "non_negative")
