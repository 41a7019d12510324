"""Say why one scenario of AC islands or coupled grids has no operating point."""

from __future__ import annotations

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.devices import DC_VOLTAGE
from pp_dcdroop.laws import BASE, MAX_I, MAX_P, MIN_I, MIN_P
from pp_dcdroop.model import AcGrid, Circuit, DcGrid, Grid
from pp_dcdroop.powerflow import _converters, _coupled, _dc
from pp_dcdroop.powerflow._ac_kernel import SOLVED, STALLED
from pp_dcdroop.powerflow._coupled import Plan, Solved
from pp_dcdroop.powerflow._dc_layout import DcLayout, dc_layout
from pp_dcdroop.powerflow._failure import WEAK_LINES, Cause, power_text, stalled
from pp_dcdroop.tables import MAX_ITERATION, SCHEMA

_KINDS = {"p_mw": ("active power (P)", "W"), "q_mvar": ("reactive power (Q)", "var")}
Gap = tuple[float, Cause]
"""How far an island's need lies beyond its units' range, as a share of both; negative within it."""


def causes(circuit: Circuit, layout: DcLayout, plan: Plan) -> list[Cause]:
    """The islands that fail, and why.

    What each island needs, losses included, is read from a solve without the units' limits. Where that
    fails too, the load at nominal voltage stands in for it.
    """
    ac, dc = circuit.ac, circuit.dc
    found = [] if plan.with_dc else _dc.causes(layout, ac.options)
    solved = _coupled.solve(ac, layout, plan)
    if solved.output.verdict[0] == SOLVED:
        return found
    table, buses = _island_of(ac, dc, plan, int(solved.output.culprit[0]))
    if solved.output.verdict[0] == STALLED and ac.options.max_iteration < MAX_ITERATION:
        return [*found, Cause(table, buses, *stalled(ac.options))]

    lifted = {
        (name, column): np.full(len(ac.inputs[name]), np.nan)
        for name in (*ac.units.spans, *dc.units.spans)
        for pair in SCHEMA[name].limit_pairs
        for column in pair
    }
    lifted |= {(name, "max_e_mwh"): np.full(len(ac.inputs[name]), np.nan) for name in ac.stores | dc.stores}
    loose = circuit.over(lifted)
    free = _coupled.solve(loose.ac, dc_layout(loose.dc, layout), plan)
    unlimited = free if free.output.verdict[0] == SOLVED else None
    # Interlinks count first by their own limits, then by what the grids behind them gave.
    for by_limits in (True, False):
        gaps = _ac_gaps(ac, dc, plan, unlimited, by_limits)
        gaps += _dc_gaps(dc, plan, unlimited) if unlimited and plan.with_dc else []
        if beyond := [cause for share, cause in gaps if share > 0]:
            break
    if not beyond and plan.with_dc:
        beyond = _dc.causes(_converters.sweep(_coupled.working(layout, plan.live), plan.live)[0], ac.options)
    if not beyond and unlimited and gaps:
        beyond = [max(gaps, key=lambda gap: gap[0])[1]]
    if not beyond and ac.options.enforce_q_lims and not np.isnan(solved.ac.limited_q).all():
        text = "has no operating point once its generators keep to their limits of reactive power (Q)"
        beyond = [Cause(table, buses, "supply", text)]
    code, text = WEAK_LINES
    if len(ac.units) or plan.with_dc:
        text += ", or its units and converters cannot hold its voltage and frequency with these gains"
    return found + (beyond or [Cause(table, buses, code, text)])


def _ac_buses(ac: AcGrid, island: int) -> list:
    return ac.inputs["bus"].index[ac.island[ac.network.bus_node] == island].tolist()


def _dc_buses(dc: DcGrid, island: float) -> list:
    return dc.inputs["bus_dc"].index[dc.islands[0] == island].tolist()


def _island_of(ac: AcGrid, dc: DcGrid, plan: Plan, node: int) -> tuple[str, list]:
    island = _coupled.islands(ac, dc, plan)[1][node]
    if island < ac.n_nodes:
        return "bus", _ac_buses(ac, island)
    return "bus_dc", _dc_buses(dc, island - ac.n_nodes)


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


def _interlinks(ac: AcGrid, dc: DcGrid, plan: Plan, inside: Array) -> Array:
    """Which DC units follow the frequency of the AC nodes `inside`."""
    return plan.live.unit & (dc.supply.mw_per_hz[0] > 0) & inside[ac.bus_node[dc.supply.bus]]


def _dc_range(dc: DcGrid, solved: Solved) -> tuple[Array, Array]:
    """The least and most power of each DC unit at the solved voltages."""
    law, vm = dc.units.laws[0].T, solved.dc.vm[0, dc.units.node]
    low, high = np.fmax(law[MIN_P], law[MIN_I] * vm), np.fmin(law[MAX_P], law[MAX_I] * vm)
    return _with_bands(dc, low, high, law[BASE])


def _with_bands(grid: Grid, low: Array, high: Array, full: Array) -> tuple[Array, Array]:
    """The ranges of units, with that of a band from nothing to its `full` output."""
    band = grid.units.has_band
    return np.where(band, np.minimum(full, 0), low), np.where(band, np.maximum(full, 0), high)


def _ac_gaps(ac: AcGrid, dc: DcGrid, plan: Plan, unlimited: Solved | None, by_limits: bool) -> list[Gap]:
    wiring, gens, laws = plan.system.wiring, ac.generators, np.split(ac.units.laws[0], 2)
    unit_island, on = ac.island[ac.units.node], ac.units.on[0]
    nominal = ac.node_demand().nominal[0] if unlimited is None else None
    s = ac.units.ac_power(laws[0][:, BASE], np.zeros(1), np.ones(1))[0].reshape(-1)
    gaps, full = [], (s.real, s.imag)
    for island in np.unique(unit_island[on & ~ac.units.has_band]):
        inside, mine = ac.island == island, on & (unit_island == island)
        f_node = wiring.f_node[plan.system.place[np.argmax(inside)]]
        if not plan.system.is_free[f_node - len(wiring.group)]:
            continue
        holding = ac.sources.on[0] & ~gens.is_inner & inside[ac.sources.node]
        if unlimited is None:
            need, note = complex(nominal[inside].sum()), " before losses"  # type: ignore[index]
        else:
            need, note = complex(unlimited.ac.unit_s[0, mine].sum()), ""
            need += 1j * unlimited.ac.source_s[0, holding].imag.sum()
        for quantity, value, law, part in zip(_KINDS, (need.real, need.imag), laws, full, strict=True):
            low, high = (x[mine] for x in _with_bands(ac, law[:, MIN_I], law[:, MAX_I], part))
            if quantity == "q_mvar":
                binds = 1.0 if ac.options.enforce_q_lims else np.nan
                low = np.append(low, binds * gens.min_q[0, holding])
                high = np.append(high, binds * gens.max_q[0, holding])
            elif by_limits and unlimited and (links := _interlinks(ac, dc, plan, inside)).any():
                value -= unlimited.dc.unit_p[0, links].sum()
                least, most = _dc_range(dc, unlimited)
                low, high = np.append(low, -most[links]), np.append(high, -least[links])
            buses = _ac_buses(ac, island)
            gaps += _gaps("bus", buses, quantity, value, _total(low, -np.inf), _total(high, np.inf), note)
    return gaps


def _dc_gaps(dc: DcGrid, plan: Plan, unlimited: Solved) -> list[Gap]:
    vsc, island = dc.inputs["vsc"], dc.islands[0]
    holds = plan.live.vsc & (vsc["control_mode_dc"][0] == DC_VOLTAGE)
    held = island[np.append(dc.sources.node[dc.sources.on[0]], vsc["bus_dc"][holds])]
    low, high = _dc_range(dc, unlimited)
    gaps = []
    for number in np.setdiff1d(island[dc.units.node[plan.live.unit & ~dc.units.has_band]], held):
        mine = plan.live.unit & (island[dc.units.node] == number)
        need, limits = (
            unlimited.dc.unit_p[0, mine].sum(),
            (_total(low[mine], -np.inf), _total(high[mine], np.inf)),
        )
        gaps += _gaps("bus_dc", _dc_buses(dc, number), "p_mw", need, *limits, "")
    return gaps
