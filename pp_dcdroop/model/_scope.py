"""What a routine or study declares that it models. All else that is in service is refused by name."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from types import MappingProxyType

from pp_dcdroop._arguments import bad_argument, choice
from pp_dcdroop.devices import DEVICES, Device, Elements
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.tables import Inputs

DC_DEVICES = ("source_dc", "load_dc", "sgen_dc", "droop_dc")
"""For a `Scope`: sources, loads, generators and droop units on DC. The list will not grow."""
AC_DEMANDS = ("load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen", "shunt", "ward")
"""For a `Scope`: what draws a given power, current or admittance on AC. The list will not grow."""

BUSES = {"dc": "bus_dc", "ac": "bus"}
SCOPES: dict[tuple[str, str | None], Scope] = {}
"""Every declaration, by function and grid."""


class Scope:
    """The elements that a function models.

    Args:
        name: The function's.
        grid: "dc" or "ac" if it works on that side alone, and leaves separate grids of the other kind be.
        devices: Their tables, and features as in "droop_dc: supply side". Buses and branches go without
            saying. None is all that the power flow solves, now and in later releases: use it only if
            every number comes from the power flow.
        remarks: By device, a few words on a restriction that the function checks itself.
    """

    def __init__(
        self,
        name: str,
        grid: str | None = None,
        devices: Iterable[str] | None = None,
        remarks: Mapping[str, str] = MappingProxyType({}),
    ) -> None:
        self.name, self.grid, self.remarks = name, choice("grid", grid, (None, *BUSES)), dict(remarks)
        self.devices = None if devices is None else frozenset((*devices, *remarks))
        if unknown := sorted((self.devices or set()) - set(declarable())):
            raise bad_argument(
                "devices", f"names {', '.join(unknown)}, but there are only {', '.join(declarable())}"
            )
        SCOPES[name, grid] = self

    def models(self, device: str) -> bool:
        """Whether it takes a device or a feature."""
        return self.devices is None or device in self.devices

    def require(self, inputs: Inputs) -> None:
        """Raise `InvalidNet` naming each element that is in service in some scenario, and not modelled."""
        if problems := [p for device in DEVICES.values() for p in self._refusals(device, inputs)]:
            raise InvalidNet(problems)

    def concerns(self, device: Device, columns: Iterable[str] = ()) -> bool:
        """Whether a terminal, or a bus that one of these columns names, is on this function's side."""
        targets = (*device.bus_tables, *(device.schema.by_name[column].target for column in columns))
        return self.grid is None or BUSES[self.grid] in targets

    def _refusals(self, device: Device, inputs: Inputs) -> Iterator[Problem]:
        elements = Elements(inputs, device.name)
        if not len(elements):
            return
        if not self.models(device.name) and self.concerns(device):
            text = f"{self.name} cannot model a {device.name}. {device.without_it}"
            for index in elements.index[elements.on.any(axis=0)]:
                yield Problem(device.name, index, "in_service", text)
            return
        for name, feature in device.features.items():
            text = f"{self.name} cannot model {feature.words}. {feature.advice}"
            for column, used in feature.used(elements).items():
                if not self.models(f"{device.name}: {name}") and self.concerns(device, [column]):
                    for index in elements.index[(elements.on & used).any(axis=0)]:
                        yield Problem(device.name, index, column, text)


def declarable() -> list[str]:
    """Every device, each followed by its features."""
    return [x for name, device in DEVICES.items() for x in (name, *(f"{name}: {f}" for f in device.features))]
