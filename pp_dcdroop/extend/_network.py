"""The numbers of the branch-flow model, gathered from a DC grid. `_network_ac` does so for AC."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_dcdroop._types import Array
from pp_dcdroop.model import DcGrid, active, line_ohm, line_rating_ka, sum_at, working_units
from pp_dcdroop.powerflow import Solution

_PEAK_PU = 10.0
"""The peak load in per unit. Flows near 1 keep a solver's absolute tolerances small against the losses."""
_NO_LIMIT_PU = 1e3 * _PEAK_PU
"""A rating beyond this, such as 99999 kA, only spoils a solver's accuracy. The replay still checks it."""


@dataclass(frozen=True, kw_only=True)
class Network:
    """A grid in per unit of `base_mw`. Arrays have a row per scenario, but for those that say where.

    A branch is an ideal transformer at its start, then a series impedance. Its shunts count to its
    nodes. A node draws `demand + current * v + shunt * v^2`; on AC these are complex, as P + jQ.
    Droop units are left out: a routine adds them as injections.
    """

    ac: bool
    base_mw: float
    bus_node: Array
    """The node of each row of the bus table. On DC, nodes are the buses."""
    start: Array
    end: Array
    live: Array
    """Which nodes are energised."""
    on: Array
    """Which branches conduct. On DC, branches are the rows of `line_dc`."""
    z: Array
    loss_r: Array
    """The part of `z.real` whose losses count."""
    ratio: Array
    """The start's voltage over that behind the ideal transformer."""
    demand: Array
    current: Array
    shunt: Array
    shunt_loss: Array
    """The part of `shunt.real` that belongs to branches whose losses count."""
    min_vm: Array
    """0 for no limit."""
    max_vm: Array
    """inf for no limit."""
    held_vm: Array
    """The voltage that a source holds; NaN elsewhere."""
    held_p: tuple[Array, Array]
    """The least and the most that the sources at a held node may give."""
    held_q: tuple[Array, Array]
    rated: Array
    """The branch of each current limit."""
    rating: Array
    """By scenario, limit and term: `rating . (u_start, p, q, l)` is the squared share of the limit.
    NaN where there is no limit."""

    @property
    def n_scenarios(self) -> int:
        return len(self.live)

    @property
    def n_nodes(self) -> int:
        return self.live.shape[1]

    @property
    def peak_mw(self) -> float:
        """The peak power that the base was chosen for."""
        return self.base_mw * _PEAK_PU


def power_base(*demands_mw: Array) -> float:
    """A base that suits these nodal powers, each by scenario and node."""
    peak = max(float(np.abs(demand).sum(axis=1).max(initial=0)) for demand in demands_mw)
    return peak / _PEAK_PU if peak > 0 else 1.0


def exchanged_mw(solution: Solution, ac: bool) -> Array:
    """By scenario and source: half its apparent power, as what one source gives another may take.

    It is 0 without an operating point.
    """
    if ac:
        parts = [np.hypot(solution[t, "p_mw"], solution[t, "q_mvar"]) for t in ("res_ext_grid", "res_gen")]
    else:
        parts = [solution["res_source_dc", "p_dc_mw"], solution["res_droop_dc", "p_mw"]]
    return np.abs(np.nan_to_num(np.hstack(parts))) / 2


def rating_terms(alpha: Array, beta: Array, limit: Array) -> Array:
    """`Network.rating` for a current `alpha * V_start + beta * I_series` of at most `limit`."""
    limit = np.where(limit < _NO_LIMIT_PU, limit, np.nan)
    cross = 2 * alpha * np.conj(beta)
    terms = np.broadcast_arrays(np.abs(alpha) ** 2, cross.real, -cross.imag, np.abs(beta) ** 2)
    return np.stack(terms, axis=-1) / np.maximum(limit, 1e-6)[..., None] ** 2


def dc_network(grid: DcGrid, *, base_mw: float | None = None, live: Array | None = None) -> Network:
    """The DC grids in each of their scenarios.

    `live` says which buses are energised, by default those that the power flow supplies.
    """
    inputs, x = grid.inputs, grid.values
    buses, lines, sources = inputs["bus_dc"], inputs["line_dc"], inputs["source_dc"]
    n, kv = len(buses), buses["vn_kv"][0]
    start, end = lines["from_bus_dc"], lines["to_bus_dc"]

    def full(values: Array) -> Array:
        return np.broadcast_to(values, (inputs.n_scenarios, *values.shape[1:]))

    def at_buses(table: str, values: Array, column: str = "bus_dc") -> Array:
        return full(sum_at(inputs[table][column], values, n))

    holding = x.source_v > 0
    count = at_buses("source_dc", holding)
    if live is None:
        feeds = count + at_buses("droop_dc", working_units(grid)) > 0
        island = full(x.island[:, grid.topology.bus_node])
        live = np.array([np.isin(row, row[fed]) for row, fed in zip(island, feeds, strict=True)])
    live = full(buses["in_service"] & live)
    on = full(active(inputs, "line_dc", "from_bus_dc", "to_bus_dc")) & live[:, start] & (start != end)

    p, i, z = (at_buses("load_dc", x.load_size * part) for part in (x.load_p, x.load_i, x.load_z))
    generation = at_buses("sgen_dc", x.sgen_p)
    leak = at_buses("line_dc", x.line_leak, "from_bus_dc") + at_buses("line_dc", x.line_leak, "to_bus_dc")
    base = base_mw or power_base((p + i + z) * live, generation * live)
    r = full(line_ohm(inputs) * base / kv[start] ** 2)

    # Sources on one bus share equally, so the tightest limit counts for each of them.
    held_vm = np.where(count > 0, at_buses("source_dc", x.source_v) / np.maximum(count, 1), np.nan)
    least, most = np.full((2, *live.shape), np.inf) * np.array([-1, 1])[:, None, None]
    for side, column, tighter in ((least, "min_i_ka", np.fmax), (most, "max_i_ka", np.fmin)):
        tighter.at(side.T, sources["bus_dc"], full(np.where(holding, sources[column], np.nan)).T)
        side *= np.where(count > 0, count * held_vm * kv / base, 1.0)

    limit = full(line_rating_ka(inputs) * lines["max_loading_percent"] / 100 * kv[start] / base)
    limited = np.flatnonzero(np.isfinite(limit).any(axis=0))
    leaky = limited[x.line_leak[:, limited].any(axis=0)]
    g = full(x.line_leak / base)
    rating = [
        rating_terms(g[:, limited], np.ones(1), limit[:, limited]),
        rating_terms(g[:, leaky], -1 - (g * r)[:, leaky], limit[:, leaky]),
    ]
    return Network(
        ac=False,
        base_mw=base,
        bus_node=np.arange(n),
        start=start,
        end=end,
        live=live,
        on=on,
        z=r,
        loss_r=r,
        ratio=np.ones(r.shape),
        demand=(p - generation) / base,
        current=i / base,
        shunt=(z + leak) / base,
        shunt_loss=leak / base,
        min_vm=full(np.nan_to_num(buses["min_vm_pu"], nan=0.0)),
        max_vm=full(np.where(np.isnan(buses["max_vm_pu"]), np.inf, buses["max_vm_pu"])),
        held_vm=held_vm,
        held_p=(least, most),
        held_q=(np.zeros(live.shape), np.zeros(live.shape)),
        rated=np.append(limited, leaky),
        rating=np.concatenate(rating, axis=1),
    )
