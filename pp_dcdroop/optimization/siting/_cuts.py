"""Lower bounds on the losses that hold for every design, each made from one solved relaxation.

Take any slope `w` for each branch; those of a solution, `w = (p + jq) / u`, make the bound touch there.
With `y = p + jq - w u`, the cone says that `s = l - 2 Re(conj(w) (p + jq)) + |w|^2 u` is at least
`|y|^2 / u`. Given `s` and the units' outputs `x`, the grid's equations are linear and fix all else. So the
losses, plus the limits at their prices, are exactly

    constant + slope . x + S,      S = sum of kappa s,      and      y = z(x) + B s.

Where no `kappa` is negative, `S >= 0` gives the usual linear cut. But `S` also grows with `|z|`. Weigh
each branch by `kappa / V^2`, with `V` its voltage at `s = 0`. Then `|B s| <= beta S`, and along a path from
a source no voltage exceeds `V (1 + gamma sqrt(S))`, so `|z| <= sqrt(S) + (beta + gamma) S`. We call
`beta + gamma` the bend. `S` is thus nearly `|z(x)|^2`, a quadratic in the outputs, and `_placements`
minimises it for each placement.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from pp_dcdroop.extend import Array, Clock, Network
from pp_dcdroop.extend.algebraic import ConicSolution
from pp_dcdroop.optimization.siting._feeder import spanning_forest
from pp_dcdroop.optimization.siting._placements import CutBlock, placement_bounds
from pp_dcdroop.optimization.siting._relaxation import PlacementCone, worth

_MOST_BEND = 2.0
"""A scenario whose bend, times the root of the losses, exceeds this would only weaken the others."""


class _CutTerm(NamedTuple):
    """One scenario's part of a cut, in its outputs in MW."""

    constant: float
    slope: Array
    gram: Array | None = None
    """`|z|^2` as a quadratic form of the outputs followed by a 1."""
    bend: float = 0.0


class LossCut(NamedTuple):
    """The losses are at least `constant` plus the least of each block.

    There is one block over the sizes or, with curtailment, one over each scenario's outputs.
    """

    constant: float
    blocks: list[CutBlock]
    is_ray: bool
    """If so, it bounds no losses but shows where the limits cannot be held."""

    def bounds(self, placements: Array) -> Array:
        """For each row of sites."""
        found = np.full(len(placements), self.constant)
        for block in self.blocks:
            placement_bounds(block, placements, found)
        if self.is_ray:
            # A ray is scaled to about 1 where it was found; what it shows beyond rounding is infeasible.
            return np.where(found > 1e-3, np.inf, -np.inf)
        return found


def make_cut(cone: PlacementCone, found: ConicSolution, clock: Clock) -> LossCut | None:
    """None if the solution is not accurate enough to prove anything."""
    study, status = cone.study, found.status
    if status not in ("solved", "inaccurate", "infeasible"):
        return None
    terms = []
    for s, share in enumerate(clock.watch(study.availability)):
        wanted = status != "infeasible" and (share > 0 or status == "inaccurate")
        term = _curved_term(cone, found, s) if wanted else None
        if term is None and found.bound == -np.inf:
            return None
        terms.append(term or _linear_term(cone, found, s))

    lit = [(share, term) for share, term in zip(study.availability, terms, strict=True) if share > 0]
    groups = [[pair] for pair in lit] if study.curtail else [lit] if lit else []
    least, loss = 0.0 if study.curtail else study.min_mw, abs(found.objective)
    blocks = [
        CutBlock(*_combine(group, loss, clock), least, study.max_mw, study.total_mw) for group in groups
    ]
    constant = sum(term.constant for term in terms)
    if status == "infeasible":
        scale = 1 / found.objective
        constant, blocks = constant * scale, [b._replace(slope=b.slope * scale) for b in blocks]
    return LossCut(constant, blocks, status == "infeasible")


def _largest_ratio(top: Array, bottom: Array) -> float:
    """The most that one quadratic form can be of another, where that does not vanish."""
    ridge = 1e-12 * max(bottom.diagonal().max(), 1e-200) * np.eye(len(bottom))
    last = [len(top) - 1] * 2
    try:
        return max(linalg.eigh(top, bottom + ridge, eigvals_only=True, subset_by_index=last)[0], 0.0)
    except linalg.LinAlgError:
        return np.inf


def _combine(group: list[tuple[float, _CutTerm]], loss: float, clock: Clock) -> tuple[Array, Array, float]:
    """The slope, quadratic form and bend over the sizes, of scenarios whose outputs are shares of those."""
    slope = np.sum([share * term.slope for share, term in group], axis=0)
    curved = []
    for share, term in group:
        if term.gram is not None:
            scale = np.append(np.full(len(slope), share), 1.0)
            curved.append((term.gram * scale * scale[:, None], term.bend))
    while curved:
        gram = np.sum([part for part, _ in curved], axis=0)
        # Each scenario holds at most this share of the whole `|z|^2`, so it bends by that much less.
        shares = [min(_largest_ratio(p, gram), 1) if len(curved) > 1 else 1.0 for p, _ in clock.watch(curved)]
        bends = np.sqrt(shares) * [bend for _, bend in curved]
        weak = ~(bends * np.sqrt(loss) <= _MOST_BEND)
        if not weak.any():
            return slope, gram, float(bends.max())
        curved = [part for part, drop in zip(curved, weak, strict=True) if not drop]
    return slope, np.zeros((0, 0)), 0.0


def _parts(cone: PlacementCone, s: int) -> tuple[Array, Array]:
    rows, columns = cone.rows[s], cone.columns[s]
    return rows[rows >= 0], columns[columns >= 0]


def _linear_term(cone: PlacementCone, found: ConicSolution, s: int) -> _CutTerm:
    """From the solver's own prices."""
    form, (rows, columns) = cone.matrices, _parts(cone, s)
    constant = worth(found.row_price[rows], form.row_low[rows], form.row_high[rows])
    constant += worth(found.column_price[columns], form.low[columns], form.high[columns])
    balance = cone.balance[s, cone.study.nodes]
    slope = np.where(balance >= 0, -found.row_price[balance], 0) / cone.study.network.base_mw
    return _CutTerm(constant, slope)


def _curved_term(cone: PlacementCone, found: ConicSolution, s: int) -> _CutTerm | None:
    """As derived at the top. Only the limits' prices come from the solver, and any of those are valid."""
    form, study = cone.matrices, cone.study
    network, (rows, columns) = study.network, _parts(cone, s)
    is_equation, is_fixed = form.row_low[rows] == form.row_high[rows], form.low[columns] == form.high[columns]
    limits, equations, bounded = rows[~is_equation], rows[is_equation], columns[~is_fixed]
    cost = cone.cost - form.rows[limits].T @ found.row_price[limits]
    cost[bounded] -= found.column_price[bounded]
    constant = worth(found.row_price[limits], form.row_low[limits], form.row_high[limits])
    constant += worth(found.column_price[bounded], form.low[bounded], form.high[bounded])

    local = np.full(len(cost), -1)
    local[columns] = np.arange(len(columns))

    def linear(*terms: tuple[Array, Array | float]) -> sparse.csr_matrix:
        """A row for each entry of some (columns, coefficients)."""
        n = len(terms[0][0])
        values = np.concatenate([np.broadcast_to(c, n) for _, c in terms])
        at = np.tile(np.arange(n), len(terms)), local[np.concatenate([where for where, _ in terms])]
        return sparse.csr_matrix((values, at), (n, len(columns)))

    cones = np.flatnonzero(cone.l[s] >= 0)
    u, behind = cone.u[s, network.start[cones]], network.ratio[s, cones] ** -2.0
    flows = [cone.p[s, cones], *([cone.q[s, cones]] if network.ac else [])]
    slopes = [found.x[flow] / np.maximum(behind * found.x[u], 1e-6) for flow in flows]
    pairs = list(zip(flows, slopes, strict=True))
    y = sparse.vstack([linear((flow, 1.0), (u, -w * behind)) for flow, w in pairs])
    excess = linear(
        (cone.l[s, cones], 1.0),
        (u, sum(w**2 for w in slopes) * behind),
        *((f, -2 * w) for f, w in pairs),
    )
    fixed = columns[is_fixed]
    system = sparse.vstack([form.rows[equations][:, columns], linear((fixed, 1.0)), excess], "csc")
    try:
        factors = splu(system)
    except (RuntimeError, ValueError):  # the equations leave something open, such as a current in a joint
        return None
    sides = np.concatenate([form.row_low[equations], form.low[fixed], np.zeros(len(cones))])
    price = factors.solve(cost[columns], "T")
    first_cone = len(sides) - len(cones)
    kappa, acts = price[first_cone:], network.z[s, cones] != 0
    if not np.isfinite(price).all() or (kappa[acts] <= 0).any() or (kappa < -1e-6 * study.zero_mw).any():
        return None
    kappa = np.where(acts, kappa, np.inf)

    # The first equations are the active balances of the live nodes.
    live = network.live[s, study.nodes]
    balance = np.where(live, np.cumsum(network.live[s])[study.nodes] - 1, 0)
    per_mw = live / network.base_mw
    slope, constant = -price[balance] * per_mw, constant + price @ sides
    if not acts.any():
        return _CutTerm(constant, slope)

    w = np.zeros(len(network.start), complex)
    w[cones] = slopes[0] + (1j * slopes[1] if network.ac else 0)
    resistance = np.zeros(len(w))
    resistance[cones] = np.abs(network.z[s, cones]) ** 2 / kappa
    vm, gamma = _voltage_reach(network, s, w, resistance)
    weight = np.where(acts, kappa, 0) / (behind * vm[network.start[cones]] ** 2)
    response = factors.solve(y.T.toarray(), "T") * np.tile(np.sqrt(weight), len(flows))
    beta = (np.linalg.norm(response[first_cone:], axis=1) / kappa).max()
    z = np.vstack([-response[balance] * per_mw[:, None], sides @ response])
    if not (np.isfinite(z).all() and np.isfinite(beta + gamma)):
        return _CutTerm(constant, slope)
    return _CutTerm(constant, slope, z @ z.T, beta + gamma)


def _voltage_reach(network: Network, s: int, w: Array, resistance: Array) -> tuple[Array, float]:
    """Each node's `V`, and `gamma`.

    Across a branch, `sqrt(u_end)` is within `|z| sqrt(s)` of `|1 - z conj(w)| sqrt(u_start) / ratio`.
    `resistance` is `|z|^2 / kappa`, by which Cauchy-Schwarz adds those amounts up.
    """
    fall = np.abs(1 - network.z[s] * np.conj(w)) / network.ratio[s]
    vm, reach = network.held_vm[s].copy(), np.zeros(network.n_nodes)
    for node, up, branch in spanning_forest(network, s, resistance):
        if network.end[branch] == node:
            vm[node], reach[node] = vm[up] * fall[branch], reach[up] * fall[branch] ** 2 + resistance[branch]
        else:
            vm[node], reach[node] = (
                vm[up] / fall[branch],
                (reach[up] + resistance[branch]) / fall[branch] ** 2,
            )
    return vm, float((np.sqrt(reach) / vm)[network.live[s]].max())
