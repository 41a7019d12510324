"""The AC branches as pandapower models them. No other module uses pandapower's private names."""

from __future__ import annotations

import copy
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
from pandapower import auxiliary, build_branch, build_bus, pd2ppc
from pandapower.pypower import idx_brch as branch_column
from pandapower.pypower import idx_bus as bus_column

from pp_dcdroop._types import Array, Net
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model._graph import components
from pp_dcdroop.model._options import Options
from pp_dcdroop.tables._read import Inputs, locate

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "xward")
_IMPEDANCE_COLUMN = {
    "line": "x_ohm_per_km",
    "trafo": "vk_percent",
    "trafo3w": "vk_hv_percent",
    "impedance": "xft_pu",
    "xward": "x_ohm",
    "switch": "z_ohm",
}


@dataclass(frozen=True)
class AcNetwork:
    """Nodes and branches, whether in service or not, per unit on 1 MVA.

    A node is a bus, several that closed switches join, the star point of a `trafo3w`, the inside of an
    `xward`, or the loose end of a branch at an open switch. A branch is an ideal transformer of ratio
    `tap` at its start, then `shunt_from`, the series impedance, and `shunt_to`.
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
    shunt_steps: pd.DataFrame | None
    has_angles: bool
    """False where `calculate_voltage_angles` drops phase shifts and the angles of external grids."""

    def span(self, table: str) -> slice:
        return self.spans.get(table, slice(0, 0))

    @property
    def is_coil(self) -> Array:
        """False for a series capacitor. The negative reactance that a `trafo3w` winding can have is none."""
        coil = self.z_from.imag >= 0
        coil[self.span("trafo3w")] = True
        return coil

    def element(self, inputs: Inputs, branch: int) -> tuple[str, int]:
        """The table and row position that a branch comes from."""
        table, span = next(item for item in self.spans.items() if item[1].start <= branch < item[1].stop)
        at = branch - span.start
        return table, int(self.switches[at] if table == "switch" else at % len(inputs[table]))

    def impedance_problems(self, inputs: Inputs, on: Array) -> list[Problem]:
        """The branches among `on` whose data give no usable admittance."""
        finite = np.isfinite(self.z_from + self.z_to + self.shunt_from + self.shunt_to + self.tap)
        problems = {}
        for branch in np.flatnonzero(on & ~(finite & (self.z_from != 0) & (self.z_to != 0))):
            table, at = self.element(inputs, int(branch))
            text = "the impedance is zero: join the buses by a closed switch instead"
            if not finite[branch]:
                text = "the data give no finite impedance or ratio: check the impedances and the tap columns"
            problems[table, at] = Problem(table, inputs[table].index[at], _IMPEDANCE_COLUMN[table], text)
        return list(problems.values())


_NO, _NONE = np.zeros(0, np.int64), np.zeros(0, complex)
NO_NETWORK = AcNetwork(
    _NO, np.zeros(0), _NONE, _NO, _NO, _NONE, _NONE, _NONE, _NONE, _NONE, _NO > 0, {}, _NO, None, True
)


def ac_network(net: Net, inputs: Inputs, options: Options) -> AcNetwork:
    """Let pandapower build the branches of checked inputs, on a copy that has all of them in service."""
    if not len(inputs["bus"]):
        return NO_NETWORK
    switches = inputs["switch"]
    bus_on = inputs["bus"]["in_service"][0]
    fuses = (switches["closed"] & (switches["et"] == 0) & (switches["z_ohm"] == 0))[0]
    a, b = switches["bus"][fuses], locate(inputs["bus"].index, switches["element"][0, fuses])
    work = _working_copy(net, inputs, options, ~fuses)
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

    z, y, base = pair("BR_R", "BR_X"), pair("BR_G", "BR_B"), ppc["baseMVA"]
    ratio, shift = branches[:, branch_column.TAP], np.deg2rad(branches[:, branch_column.SHIFT])
    steps = net.get("shunt_characteristic_table") if inputs["shunt"]["step_dependency_table"].any() else None
    return AcNetwork(
        bus_node=node[: len(bus_on)],
        node_kv=node_kv,
        node_shunt=node_shunt,
        start=node[start],
        end=node[end],
        z_from=z / base,
        z_to=(z + pair("BR_R_ASYM", "BR_X_ASYM")) / base,
        shunt_from=y * base / 2,
        shunt_to=(y + pair("BR_G_ASYM", "BR_B_ASYM")) * base / 2,
        tap=np.where(ratio == 0, 1.0, ratio) * np.exp(1j * shift),
        usable=(branches[:, branch_column.BR_STATUS] > 0) & row_on[start] & row_on[end],
        spans={table: slice(*span) for table, span in work._pd2ppc_lookups["branch"].items()},
        switches=np.flatnonzero(~fuses)[work._impedance_bb_switches.astype(bool)],
        shunt_steps=None if steps is None else steps.copy(),
        has_angles=bool(work._options["calculate_voltage_angles"]),
    )


def _working_copy(net: Net, inputs: Inputs, options: Options, kept_switches: Array) -> Net:
    work = copy.copy(net)
    work["_pd2ppc_lookups"], work["user_pf_options"] = {}, {}
    ours = (
        "bus_dc",
        "line_dc",
        "load_dc",
        "source_dc",
        "vsc",
        "ssc",
        "svc",
        "shunt",
        "ward",
        "gen",
        "ext_grid",
    )
    injections = ("load", "sgen", "motor", "storage", "asymmetric_load", "asymmetric_sgen")
    for table in (*ours, *injections):
        if len(net[table].index):
            work[table] = net[table].iloc[:0]
    for table in BRANCH_TABLES:
        if len(inputs[table]):
            work[table] = net[table].assign(in_service=True)
    if len(inputs["xward"]):
        work["xward"] = work["xward"].assign(pz_mw=0.0, qz_mvar=0.0)
    if net.bus["in_service"].dtype != bool:
        work["bus"] = net.bus.assign(in_service=inputs["bus"]["in_service"][0])
    if len(kept_switches):
        columns = {name: inputs["switch"][name][0] for name in ("closed", "z_ohm")}
        work["switch"] = net.switch.assign(**columns)[kept_switches]
    auxiliary._init_runpp_options(
        work,
        **{key: value for key, value in asdict(options).items() if key != "voltage_depend_loads"},
        algorithm="nr",
        init="flat",
        check_connectivity=False,
        voltage_depend_loads=False,
        numba=False,
        lightsim2grid=False,
    )
    return work


def _build(work: Net) -> dict:
    """The steps of `pd2ppc._pd2ppc` that concern buses and branches; they need no slack."""
    work["_is_elements"] = auxiliary._select_is_elements_numba(work)
    ppc: dict = pd2ppc._init_ppc(work)
    build_bus._build_bus_ppc(work, ppc)
    build_branch._build_branch_ppc(work, ppc)
    if work._options["trafo3w_losses"] == "star":
        build_bus._calc_shunts_and_add_on_ppc(work, ppc)
    build_branch._switch_branches(work, ppc)
    build_branch._branches_with_oos_buses(work, ppc)
    return ppc
