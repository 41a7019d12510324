"""The `droop_dc` units as parts of the branch-flow model, indexed by the positions (scenario, unit)."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_dcdroop.extend._branch_flow import finite_bounds, places
from pp_dcdroop.extend._network import Network
from pp_dcdroop.laws import HIGH, LOW, A, B, C
from pp_dcdroop.model import Circuit

_HIGHEST_PU = 2.0
"""Stands in for a missing upper voltage limit where a law is written piece by piece."""


def add_droop_power(model: Any, network: Network, circuit: Circuit) -> dict[tuple[int, int], Any]:
    """Add `droop_p`, within what each unit's law can give at the voltages allowed.

    It returns the injections for `add_branch_flow`; further ones can be added to any place with `+=`.
    """
    pieces, node = _pieces(network, circuit), circuit.dc.node("droop_dc").tolist()

    def reach(_: Any, s: int, unit: int) -> tuple[float | None, float | None]:
        powers = []
        for low, high, a, b, c in pieces[s, unit]:
            top = np.clip(-a / (2 * b), low, high) if b else low
            powers += [a * v + b * v * v + c for v in (low, top, high) if v < np.inf]
            if high == np.inf and (a or b):
                powers.append(np.copysign(np.inf, b or a))
        return finite_bounds(min(powers, default=0.0), max(powers, default=0.0))

    model.droops = pyo.Set(initialize=list(pieces), dimen=2)
    model.droop_p = pyo.Var(model.droops, bounds=reach)
    injection: dict[tuple[int, int], Any] = defaultdict(int)
    for (s, unit), power in model.droop_p.items():
        injection[s, node[unit]] += power
    return injection


def add_droop_laws(model: Any, network: Network, circuit: Circuit) -> None:
    """Add `droop_law`, which puts each `droop_p` exactly on its law. It is not convex, and has binaries.

    The model needs `magnitudes` at the units' nodes. Without `max_vm_pu`, these stay below 2 pu.
    """
    pieces, node = _pieces(network, circuit), circuit.dc.node("droop_dc").tolist()
    model.pieces = pyo.Set(initialize=[(*at, k) for at in pieces for k in range(len(pieces[at]))], dimen=3)
    model.on_piece = pyo.Var(model.pieces, domain=pyo.Binary)
    model.piece_v = pyo.Var(model.pieces, bounds=(0, None))
    model.droop_law = pyo.ConstraintList()
    for (s, unit), law in pieces.items():
        chosen, voltage, power, at = 0, 0, 0, (s, node[unit])
        for k, (low, high, a, b, c) in enumerate(law):
            on, v = model.on_piece[s, unit, k], model.piece_v[s, unit, k]
            model.droop_law.add(low * on <= v)
            model.droop_law.add(v <= (high if high < np.inf else max(low, _HIGHEST_PU)) * on)
            chosen, voltage, power = chosen + on, voltage + v, power + a * v + b * v**2 + c * on
        model.droop_law.add(chosen == 1)
        model.droop_law.add(model.v[at] == voltage)
        model.droop_law.add(model.droop_p[s, unit] == power)
        if at in model.magnitude:
            model.magnitude[at] = model.v[at] ** 2 == model.u[at]


def _pieces(network: Network, circuit: Circuit) -> dict[tuple[int, int], list[tuple[float, ...]]]:
    """For each unit that works: each range of voltage, and the power `a v + b v^2 + c` within it."""
    laws, node = circuit.dc.laws("droop_dc"), circuit.dc.node("droop_dc")
    first = np.broadcast_to(laws.first, (network.n_scenarios, len(node)))
    found: dict[tuple[int, int], list[tuple[float, ...]]] = {}
    for s, unit in places((first >= 0) & network.live[:, node]):
        least, most = network.min_vm[s, node[unit]], network.max_vm[s, node[unit]]
        found[s, unit] = []
        for piece in laws.pieces[first[s, unit] :]:
            low, high = float(max(piece[LOW], least)), float(min(piece[HIGH], most))
            if low <= high:
                found[s, unit].append((low, high, *(piece[[A, B, C]] / network.base_mw).tolist()))
            if piece[HIGH] == np.inf:
                break
    return found
