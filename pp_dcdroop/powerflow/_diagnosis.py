"""Say why one scenario of AC islands or coupled grids has no operating point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.model import MAX_ITERATION, AcGrid, DcGrid, dc_grid
from pp_dcdroop.powerflow import _converters, _coupled, _dc
from pp_dcdroop.powerflow._ac_kernel import SOLVED, STALLED
from pp_dcdroop.powerflow._coupled import Plan, Solved
from pp_dcdroop.powerflow._failure import WEAK_LINES, Cause, power_text, stalled
from pp_dcdroop.tables import DC_VOLTAGE, SCHEMA, Inputs

_KINDS = {"p_mw": ("active power (P)", "W"), "q_mvar": ("reactive power (Q)", "var")}
Gap = tuple[float, Cause]
"""How far an island's need lies beyond its units' range, as a share of both; negative within it."""


def causes(ac: AcGrid, dc: DcGrid, plan: Plan) -> list[Cause]:
    """The islands that fail, and why.

    What each island needs, losses included, is read from a solve without the units' limits. Where that
    fails too, the load at nominal voltage stands in for it.
    """
    found = [] if plan.with_dc else _dc.causes(dc, ac.options)
    solved = _coupled.solve(ac, dc, plan)
    if solved.output.verdict[0] == SOLVED:
        return found
    table, buses = _island_of(ac, dc, plan, int(solved.output.culprit[0]))
    if solved.output.verdict[0] == STALLED and ac.options.max_iteration < MAX_ITERATION:
        return [*found, Cause(table, buses, *stalled(ac.options))]

    lifted = {
        (name, column): np.full(len(ac.inputs[name]), np.nan)
        for name in ("droop_ac", "droop_dc")
        for pair in SCHEMA[name].limit_pairs
        for column in pair
    }
    inputs = ac.inputs.replace(lifted)
    free = _coupled.solve(replace(ac, inputs=inputs), dc_grid(inputs, dc), plan)
    unlimited = free if free.output.verdict[0] == SOLVED else None
    # Interlinks count first by their own limits, then by what the grids behind them gave.
    for by_limits in (True, False):
        gaps = _ac_gaps(ac, plan, unlimited, by_limits)
        gaps += _dc_gaps(dc, plan, unlimited) if unlimited and plan.with_dc else []
        if beyond := [cause for share, cause in gaps if share > 0]:
            break
    if not beyond and plan.with_dc:
        beyond = _dc.causes(_converters.sweep(ac, _coupled.working(dc, plan.live), plan.live)[0], ac.options)
    if not beyond and unlimited and gaps:
        beyond = [max(gaps, key=lambda gap: gap[0])[1]]
    if not beyond and ac.options.enforce_q_lims and not np.isnan(solved.ac.gen_q).all():
        text = "has no operating point once its generators keep to their limits of reactive power (Q)"
        beyond = [Cause(table, buses, "supply", text)]
    code, text = WEAK_LINES
    if len(ac.inputs["droop_ac"]) or plan.with_dc:
        text += ", or its units and converters cannot hold its voltage and frequency with these gains"
    return found + (beyond or [Cause(table, buses, code, text)])


def _ac_buses(ac: AcGrid, island: int) -> list:
    return ac.inputs["bus"].index[ac.island[ac.network.bus_node] == island].tolist()


def _dc_buses(dc: DcGrid, island: float) -> list:
    return dc.inputs["bus_dc"].index[dc.values.island[0, dc.topology.bus_node] == island].tolist()


def _island_of(ac: AcGrid, dc: DcGrid, plan: Plan, node: int) -> tuple[str, list]:
    wiring = plan.system.wiring
    if node >= wiring.n_grid:
        node = int(np.argmax(wiring.clock == node))
    original = int(np.argmax(plan.system.place == node))
    if original < ac.n_nodes:
        return "bus", _ac_buses(ac, ac.island[original])
    return "bus_dc", _dc_buses(dc, dc.values.island[0, original - ac.n_nodes])


def _gaps(
    table: str, buses: list, quantity: str, need: float, low: float, high: float, note: str
) -> list[Gap]:
    kind, unit = _KINDS[quantity]
    gaps = []
    for excess, limit, code, verb in (
        (need - high, high, "supply", f"lacks supply of {kind}"),
        (low - need, low, "surplus", f"has a surplus of {kind} that its units cannot absorb"),
    ):
        if np.isfinite(limit):
            amount = f"by about {power_text(excess, unit)}{note}"
            if excess <= 0:
                amount = "once line losses and the limits of its units are counted"
            cause = Cause(table, buses, code, f"has no operating point: it {verb}, {amount}")
            gaps.append((excess / (abs(need) + abs(limit) + 1e-12), cause))
    return gaps


def _total(limits: Array, absent: float) -> float:
    return float(np.where(np.isnan(limits), absent, limits).sum())


def _interlinks(ac: AcGrid, plan: Plan, inside: Array) -> Array:
    """Which DC units follow the frequency of the AC nodes `inside`."""
    units = ac.inputs["droop_dc"]
    return (
        plan.live.unit & (units["droop_mw_per_hz"][0] > 0) & inside[ac.network.bus_node[units["supply_bus"]]]
    )


def _dc_range(inputs: Inputs, solved: Solved) -> tuple[Array, Array]:
    """The least and most power of each DC unit at the solved voltages; NaN for no limit."""
    units = inputs["droop_dc"]
    kv = (solved.dc.vm * inputs["bus_dc"]["vn_kv"])[:, units["bus_dc"]]
    return np.fmax(units["min_p_mw"], units["min_i_ka"] * kv)[0], np.fmin(
        units["max_p_mw"], units["max_i_ka"] * kv
    )[0]


def _ac_gaps(ac: AcGrid, plan: Plan, unlimited: Solved | None, by_limits: bool) -> list[Gap]:
    wiring, units, gens = plan.system.wiring, ac.inputs["droop_ac"], ac.table("gen")
    unit_island, on = ac.island[ac.node("droop_ac")], ac.active("droop_ac")[0]
    nominal = np.sum(ac.node_zip(), axis=0)[0] if unlimited is None else None
    gaps = []
    for island in np.unique(unit_island[on]):
        inside, mine = ac.island == island, on & (unit_island == island)
        clock = wiring.clock[plan.system.place[np.argmax(inside)]]
        if not plan.system.is_free[clock - len(wiring.group)]:
            continue
        holding = ac.active("gen")[0] & inside[ac.node("gen")]
        if unlimited is None:
            need, note = complex(nominal[inside].sum()), " before losses"  # type: ignore[index]
        else:
            need, note = complex(unlimited.ac.element_s("droop_ac")[0, mine].sum()), ""
            need += 1j * unlimited.ac.element_s("gen")[0, holding].imag.sum()
        for quantity, value in (("p_mw", need.real), ("q_mvar", need.imag)):
            low, high = (units[f"{side}_{quantity}"][0, mine] for side in ("min", "max"))
            if quantity == "q_mvar":
                binds = 1.0 if ac.options.enforce_q_lims else np.nan
                low = np.append(low, binds * gens["min_q_mvar"][0, holding])
                high = np.append(high, binds * gens["max_q_mvar"][0, holding])
            elif by_limits and unlimited and (links := _interlinks(ac, plan, inside)).any():
                value -= unlimited.dc.unit_p[0, links].sum()
                least, most = _dc_range(ac.inputs, unlimited)
                low, high = np.append(low, -most[links]), np.append(high, -least[links])
            buses = _ac_buses(ac, island)
            gaps += _gaps("bus", buses, quantity, value, _total(low, -np.inf), _total(high, np.inf), note)
    return gaps


def _dc_gaps(dc: DcGrid, plan: Plan, unlimited: Solved) -> list[Gap]:
    at, vsc, island = dc.topology, dc.inputs["vsc"], dc.values.island[0]
    holds = plan.live.vsc & (vsc["control_mode_dc"][0] == DC_VOLTAGE)
    held = island[np.append(at.source_node[dc.values.source_v[0] > 0], at.bus_node[vsc["bus_dc"][holds]])]
    low, high = _dc_range(dc.inputs, unlimited)
    gaps = []
    for number in np.setdiff1d(island[at.unit_node[plan.live.unit]], held):
        mine = plan.live.unit & (island[at.unit_node] == number)
        need, limits = (
            unlimited.dc.unit_p[0, mine].sum(),
            (_total(low[mine], -np.inf), _total(high[mine], np.inf)),
        )
        gaps += _gaps("bus_dc", _dc_buses(dc, number), "p_mw", need, *limits, "")
    return gaps
