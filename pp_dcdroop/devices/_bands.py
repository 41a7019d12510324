"""The band over which a generator curtails or a load sheds: of voltage on DC, and of frequency on AC."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import nan

from pp_dcdroop.devices._device import CONSUMES, Device, feature_of
from pp_dcdroop.tables import Column, Finding, Inputs, Table

_COLUMNS = {"bus_dc": ("vm_full_pu", "vm_zero_pu"), "bus": ("f_full_hz", "f_zero_hz")}
_NARROWEST = 1e-8
"""As a share of the voltage or frequency. Within less, rounding would decide the power."""


def with_band(device: Device) -> Device:
    """The device with the columns of a band, and the result of what it lacks."""
    schema, sheds = device.schema, device.sign == CONSUMES
    full, zero = _COLUMNS[schema.columns[0].target]
    level = "voltage" if full.startswith("vm") else "frequency"
    noun, verb, way = ("load", "shed", "below") if sheds else ("generator", "curtail", "above")

    def rules(rows: Table, inputs: Inputs) -> Iterator[Finding]:
        if full in rows.columns or zero in rows.columns:
            for own, other in ((full, zero), (zero, full)):
                yield ~rows.uses(own) & rows.uses(other), own, f"is empty (NaN), but {other} needs it"
            narrow = device.sign * (rows[full] - rows[zero]) < _NARROWEST * rows[full]
            yield narrow, zero, f"must lie {way} {full}, with some room, for a {noun} to {verb}"

    columns = (
        Column(full, "positive", nan, f"{level} {way} which it {verb}s", since=2),
        Column(zero, "positive", nan, f"{level} at which no power is left", since=2),
    )
    feature = feature_of(f"a {noun} that {verb}s", full, "it then keeps its full power")
    return replace(
        device,
        schema=replace(
            schema, columns=(*schema.columns[:-1], *columns, schema.columns[-1]), rules=(*schema.rules, rules)
        ),
        band=(full, zero),
        results={**device.results, "shed_mw" if sheds else "curtailed_mw": lambda at: at.missing},
        features={**device.features, "shedding" if sheds else "curtailment": feature},
    )
