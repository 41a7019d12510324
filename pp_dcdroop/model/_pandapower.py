"""The AC branches as pandapower models them. No other module uses pandapower's private names."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower import auxiliary, build_branch, build_bus, pd2ppc
from pandapower.network_structure import get_structure_dict
from pandapower.pypower import idx_brch as branch_column
from pandapower.pypower import idx_bus as bus_column

from pp_dcdroop._types import Array, Net
from pp_dcdroop.devices import ON_BUSES, Elements
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model._graph import components
from pp_dcdroop.model._transformers import Transformers
from pp_dcdroop.tables import SWITCHED, Gap, Inputs, Options, as_pandapower, locate, takes_part

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "xward")
_IMPEDANCE_COLUMN = {
    "line": "x_ohm_per_km",
    "trafo": "vk_percent",
    "trafo3w": "vk_hv_percent",
    "impedance": "xft_pu",
    "xward": "x_ohm",
    "switch": "z_ohm",
}
_NO_IMPEDANCE = {
    "impedance": "the impedance is zero in one direction only",
    "xward": "the impedance is zero: the same element is then a ward beside a gen with p_mw=0",
}
_LEFT_OUT = (
    *("bus_dc", "line_dc", "load_dc", "source_dc", "vsc", "ssc", "svc", "shunt", "ward", "gen", "ext_grid"),
    *("load", "sgen", "motor", "storage", "asymmetric_load", "asymmetric_sgen"),
)


@dataclass(frozen=True)
class AcNetwork:
    """Nodes and branches, whether in service or not, per unit on 1 MVA.

    They are as in `AcGrid` and `Branches`.
    """

    bus_node: Array
    node_kv: Array
    node_shunt: Array
    """The iron losses that `trafo3w_losses="star"` puts on star points."""
    start: Array
    end: Array
    z_from: Array
    """The series impedance as seen from the start; only an `impedance` has another `z_to`."""
    z_to: Array
    shunt_from: Array
    shunt_to: Array
    tap: Array
    usable: Array
    """False for a branch that a bus or a switch keeps out, whatever its own `in_service` says."""
    spans: dict[str, slice]
    """Each table's branches. `trafo3w` has all HV, then all MV, then all LV windings."""
    switches: Array
    """The row positions of the switches that are branches, having an impedance."""
    has_angles: bool
    """False where `calculate_voltage_angles` drops phase shifts and the angles of external grids."""
    gaps: tuple[Gap, ...] = ()
    """The faults of the transformers' taps."""
    coupled: dict[str, Array] = field(default_factory=dict)
    """By table: the row positions of the units behind a coupling, which is a branch from their bus."""

    def span(self, table: str) -> slice:
        return self.spans.get(table, slice(0, 0))

    @property
    def is_coil(self) -> Array:
        """False for a series capacitor. The negative reactance that a `trafo3w` winding can have is none."""
        coil = self.z_from.imag >= 0
        coil[self.span("trafo3w")] = True
        return coil

    @cached_property
    def is_joint(self) -> Array:
        """Which branches are a `line` or an `impedance` without any impedance."""
        joint = (self.z_from == 0) & (self.z_to == 0)
        joint[self.span("xward")] = False
        return joint

    def element(self, inputs: Inputs, branch: int) -> tuple[str, int]:
        """The table and row position that a branch comes from."""
        table, span = next(item for item in self.spans.items() if item[1].start <= branch < item[1].stop)
        at = branch - span.start
        rows = self.switches if table == "switch" else self.coupled.get(table)
        return table, int(at % len(inputs[table]) if rows is None else rows[at])

    def with_couplings(self, table: str, bus: Array, ohm: Array, usable: Array) -> AcNetwork:
        """With a branch and an inner node for each element whose impedance is not zero.

        The branch stays while its element is off: it then carries nothing, and no scenario is wired anew.
        """
        if not (n := len(at := np.flatnonzero(ohm))):
            return self
        start, first = self.bus_node[bus[at]], len(self.start)
        z, nothing = ohm[at] / self.node_kv[start] ** 2, np.zeros(n)
        added = {"node_kv": self.node_kv[start], "start": start, "end": len(self.node_kv) + np.arange(n)}
        added |= {"z_from": z, "z_to": z, "tap": np.ones(n), "usable": usable[at]}
        added |= dict.fromkeys(("node_shunt", "shunt_from", "shunt_to"), nothing)
        longer: dict[str, Any] = {name: np.append(getattr(self, name), x) for name, x in added.items()}
        spans = self.spans | {table: slice(first, first + n)}
        return replace(self, **longer, spans=spans, coupled=self.coupled | {table: at})

    def impedance_problems(self, inputs: Inputs, on: Array) -> list[Problem]:
        """The branches among `on` whose data give no usable admittance."""
        finite = np.isfinite(self.z_from + self.z_to + self.shunt_from + self.shunt_to + self.tap)
        problems = {
            (problem.table, at): problem
            for at, problem in reversed(self.gaps)
            if takes_part(inputs, problem.table)[:, at].any()
        }
        shorted = ((self.z_from == 0) | (self.z_to == 0)) & ~self.is_joint
        for branch in np.flatnonzero(on & (~finite | shorted)):
            table, at = self.element(inputs, int(branch))
            text = "the data give no finite impedance or ratio: check the impedances and the tap columns"
            text = _NO_IMPEDANCE.get(table, text) if finite[branch] else text
            problem = Problem(table, inputs[table].index[at], _IMPEDANCE_COLUMN[table], text)
            problems.setdefault((table, at), problem)
        return sorted(problems.values(), key=lambda problem: problem.table)


_NO, _NONE = np.zeros(0, np.int64), np.zeros(0, complex)
NO_NETWORK = AcNetwork(
    _NO, np.zeros(0), _NONE, _NO, _NO, _NONE, _NONE, _NONE, _NONE, _NONE, _NO > 0, {}, _NO, True
)


def ac_network(net: Net, inputs: Inputs, options: Options) -> AcNetwork:
    """Let pandapower build the branches of checked inputs, on a copy that has all of them in service."""
    if not len(inputs["bus"]):
        return NO_NETWORK
    switches = inputs["switch"]
    bus_on = inputs["bus"]["in_service"][0]
    fuses = (switches["closed"] & (switches["et"] == 0) & (switches["z_ohm"] == 0))[0]
    a, b = switches["bus"][fuses], locate(inputs["bus"].index, switches["element"][0, fuses])
    work, gaps = _working_copy(net, inputs, options, ~fuses)
    try:
        with np.errstate(all="ignore"):
            ppc = _build(work)
    except (UserWarning, ValueError, KeyError, FloatingPointError, NotImplementedError) as error:
        raise InvalidNet(
            Problem("net", None, None, f"pandapower rejects the AC branches: {error}")
        ) from error

    buses, branches = ppc["bus"], ppc["branch"]
    # pandapower's rows are the buses in their table's order, then its own additions.
    node = components(len(buses), a[bus_on[a] & bus_on[b]], b[bus_on[a] & bus_on[b]])
    node_kv, node_shunt = np.zeros(node.max() + 1), np.zeros(node.max() + 1, complex)
    node_kv[node] = buses[:, bus_column.BASE_KV]
    node_shunt[node] = buses[:, bus_column.GS] + 1j * buses[:, bus_column.BS]
    start, end = (
        branches[:, column].astype(np.int64) for column in (branch_column.F_BUS, branch_column.T_BUS)
    )
    row_on = np.append(bus_on, np.ones(len(buses) - len(bus_on), bool))

    def pair(real: str, imaginary: str) -> Array:
        return branches[:, getattr(branch_column, real)] + 1j * branches[:, getattr(branch_column, imaginary)]

    z, y = pair("BR_R", "BR_X"), pair("BR_G", "BR_B")
    ratio, shift = branches[:, branch_column.TAP], np.deg2rad(branches[:, branch_column.SHIFT])
    network = AcNetwork(
        bus_node=node[: len(bus_on)],
        node_kv=node_kv,
        node_shunt=node_shunt,
        start=node[start],
        end=node[end],
        z_from=z,
        z_to=z + pair("BR_R_ASYM", "BR_X_ASYM"),
        shunt_from=y / 2,
        shunt_to=(y + pair("BR_G_ASYM", "BR_B_ASYM")) / 2,
        tap=np.where(ratio == 0, 1.0, ratio) * np.exp(1j * shift),
        usable=(branches[:, branch_column.BR_STATUS] > 0) & row_on[start] & row_on[end],
        spans={table: slice(*span) for table, span in work._pd2ppc_lookups["branch"].items()},
        switches=np.flatnonzero(~fuses)[work._impedance_bb_switches.astype(bool)],
        has_angles=bool(work._options["calculate_voltage_angles"]),
        gaps=gaps,
    )
    for device in ON_BUSES["bus"]:
        if device.coupling and len(units := Elements(inputs, device.name)):
            bus = units[device.terminals[0]]
            network = network.with_couplings(device.name, bus, device.coupling(units), bus_on[bus])
    return network


@cache
def _empty_tables() -> dict[str, pd.DataFrame]:
    structure = get_structure_dict()
    return {
        table: pd.DataFrame({column: pd.Series(dtype=dtype) for column, dtype in structure[table].items()})
        for table in (*_LEFT_OUT, *BRANCH_TABLES, "switch")
    }


def _working_copy(net: Net, inputs: Inputs, options: Options, switches: Array) -> tuple[Net, tuple[Gap, ...]]:
    """A net of buses and branches alone, made from the checked numbers, with row positions as its labels."""
    tables = {name: inputs[name].first_scenario() for name in ("bus", *BRANCH_TABLES) if len(inputs[name])}
    problems: list[Problem] = []
    transformers = {
        name: Transformers(net, inputs, name, options, first_id, problems)
        for name, first_id in (("trafo", 0), ("trafo3w", len(inputs["trafo"])))
        if name in tables
    }
    if problems:
        raise InvalidNet(problems)
    tables |= {name: read.columns for name, read in transformers.items()}
    for name in tables.keys() - {"bus"}:
        tables[name]["in_service"] = np.ones(len(inputs[name]), bool)
        tables[name].pop("max_loading_percent", None)
    if "line" in tables:
        tables["line"]["r_ohm_per_km"] = tables["line"]["r_ohm_per_km"] * tables["line"].get("warming", 1.0)
    if "xward" in tables:
        tables["xward"] |= dict.fromkeys(("pz_mw", "qz_mvar"), np.zeros(len(inputs["xward"])))
    if switches.any():
        tables["switch"] = {column: values[switches] for column, values in _switches(inputs).items()}

    work = copy.copy(net)
    work.update(_empty_tables())
    work.update({name: pd.DataFrame(columns, copy=False) for name, columns in tables.items()})
    if steps := [read.steps for read in transformers.values() if read.steps is not None]:
        work["trafo_characteristic_table"] = pd.concat(steps)
    own = {"calculate_voltage_angles": _has_angles(inputs, options), "consider_line_temperature": False}
    work.update(sn_mva=1.0, _pd2ppc_lookups={}, _options=as_pandapower(options) | own)
    return work, tuple(gap for read in transformers.values() for gap in read.gaps)


def _switches(inputs: Inputs) -> dict[str, Array]:
    columns = inputs["switch"].first_scenario()
    kind, element = columns["et"].astype(np.int64), np.zeros(len(inputs["switch"]), np.int64)
    for code, (table, _) in enumerate(SWITCHED.values()):
        element[kind == code] = locate(inputs[table].index, columns["element"][kind == code])
    return columns | {"element": element, "et": np.array(list(SWITCHED), object)[kind]}


def _has_angles(inputs: Inputs, options: Options) -> bool:
    """To `runpp`, "auto" means that one line ends and another starts at some bus above 70 kV."""
    if options.calculate_voltage_angles != "auto":
        return bool(options.calculate_voltage_angles)
    between_lines = np.intersect1d(inputs["line"]["from_bus"], inputs["line"]["to_bus"])
    return bool((inputs["bus"]["vn_kv"][0, between_lines] > 70).any())


def _build(work: Net) -> dict:
    """The steps of `pd2ppc._pd2ppc` that concern buses and branches; they need no slack."""
    work["_is_elements"] = auxiliary._select_is_elements_numba(work)
    ppc: dict = pd2ppc._init_ppc(work)
    build_bus._build_bus_ppc(work, ppc)
    build_branch._build_branch_ppc(work, ppc)
    build_branch._switch_branches(work, ppc)
    build_branch._branches_with_oos_buses(work, ppc)
    if len(trafos := work["trafo3w"]) and (at_star := trafos["loss_side"] == "star").any():
        # pandapower looks only at the option here, and only at the column for the windings.
        work["_options"]["trafo3w_losses"] = "star"
        work["trafo3w"] = trafos.assign(**{x: trafos[x] * at_star for x in ("pfe_kw", "i0_percent")})
        build_bus._calc_shunts_and_add_on_ppc(work, ppc)
    return ppc
