"""The input rules that span several cells. They hold for the net and for each scenario alike."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.tables._columns import Finding, Rule
from pp_dcdroop.tables._read import Inputs, Table, locate, takes_part
from pp_dcdroop.tables._schema import SCHEMA
from pp_dcdroop.tables._schema_ac import SWITCHED


def findings(inputs: Inputs, name: str) -> Iterator[Finding]:
    """Every rule that some element of a table breaks while it takes part."""
    table = inputs[name]
    if not len(table):
        return
    gaps: dict[tuple[str, str], Array] = {}
    for at, (_, _, column, text) in table.gaps:
        gaps.setdefault((str(column), text), np.zeros(len(table), bool))[at] = True
    yield from ((rows & takes_part(inputs, name), *words) for words, rows in gaps.items())
    for rule in (_limits_in_order, *_RULES.get(name, ()), *SCHEMA[name].rules):
        for broken, column, text in rule(table, inputs):
            if np.count_nonzero(broken):
                yield broken & takes_part(inputs, name), column, text


def has_rules(name: str) -> bool:
    return name in _RULES or bool(SCHEMA[name].limit_pairs or SCHEMA[name].rules)


def _limits_in_order(table: Table, inputs: Inputs) -> Iterator[Finding]:
    for low, high in SCHEMA[table.name].limit_pairs:
        yield table[low] > table[high], low, f"is above {high}"


def nominal_kv(inputs: Inputs, bus: Array) -> Array:
    """That of some DC buses, NaN for a faulty reference."""
    return np.append(inputs["bus_dc"]["vn_kv"][0], np.nan)[bus]


def _line_within_one_level(lines: Table, inputs: Inputs) -> Iterator[Finding]:
    start, end = nominal_kv(inputs, lines["from_bus_dc"]), nominal_kv(inputs, lines["to_bus_dc"])
    yield (
        (np.abs(start - end) > 1e-9 * np.abs(start))[None],
        "to_bus_dc",
        "has another vn_kv than from_bus_dc: join voltage levels by a droop_dc with supply_bus_dc",
    )
    yield (
        ((lines["from_bus_dc"] == lines["to_bus_dc"]) & (start > 0))[None],
        "to_bus_dc",
        "equals from_bus_dc",
    )


def _short_circuit_voltage(trafos: Table, inputs: Inputs) -> Iterator[Finding]:
    for side in ("",) if trafos.name == "trafo" else ("_hv", "_mv", "_lv"):
        whole, real = f"vk{side}_percent", f"vkr{side}_percent"
        too_small = (np.abs(trafos[whole]) < np.abs(trafos[real])) | (trafos[whole] == 0)
        yield too_small, whole, f"must not be zero, nor smaller than {real}"


def _switch_target(switches: Table, inputs: Inputs) -> Iterator[Finding]:
    for code, (name, ends) in enumerate(SWITCHED.values()):
        mine = switches["et"] == code
        if mine.any():
            at = locate(inputs[name].index, switches["element"][0])
            yield mine & (at < 0), "element", f"is not an index of {name}"
            if ends and len(inputs[name]):
                touches = np.any([inputs[name][end][at] == switches["bus"] for end in ends], axis=0)
                yield mine & (at >= 0) & ~touches, "bus", f"is not a bus of the {name} that it switches"


_RULES: dict[str, tuple[Rule, ...]] = {
    "line_dc": (_line_within_one_level,),
    "trafo": (_short_circuit_voltage,),
    "trafo3w": (_short_circuit_voltage,),
    "switch": (_switch_target,),
}
"""Those of the branches. A device has its own in its schema."""
