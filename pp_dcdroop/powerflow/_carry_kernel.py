"""The compiled walk through the steps of a run, which carries each battery's charge from one to the next.

A step starts from the state of the one before, and from a cold start if that fails. An island that still
fails is left out of the step, so that its stores rest. `_carry.py` checks all of it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pp_dcdroop._jit import inlined, inner, kernel
from pp_dcdroop._types import Array
from pp_dcdroop.laws import (
    KIND,
    MAX_I,
    MAX_P,
    MIN_I,
    MIN_P,
    OFF,
    Curves,
    Laws,
    are_alike,
    current,
    limit_by_store,
    piece_at,
    row_of,
    set_point,
    soc_after,
    write_pieces,
)
from pp_dcdroop.model import Demand
from pp_dcdroop.powerflow import _ac_equations, _dc_work
from pp_dcdroop.powerflow._ac_kernel import SOLVED, Output, solve_system
from pp_dcdroop.powerflow._dc_kernel import solve_dc
from pp_dcdroop.powerflow._dc_layout import DcTopology, DcValues
from pp_dcdroop.powerflow._dc_work import Start
from pp_dcdroop.powerflow._system import P_VOLTAGE, ROW, SUPPLY, VARIABLE, Wiring
from pp_dcdroop.powerflow._system_values import PINS_BOTH, PINS_DC, Holds, SystemValues


class Track(NamedTuple):
    """The batteries of one kernel, over some scenarios that are wired alike."""

    unit: Array
    """By battery: its unit or term, or -1 if it has none here."""
    column: Array
    """By battery: its place in the next two."""
    stores: Array
    soc: Array
    """By step, and for the end of the last. The kernel fills the row after each of its steps."""
    step: Array
    """By scenario: its step."""
    parameters: Array
    """By scenario and unit: the law, as if there were no stores."""
    curves: Curves
    laws: Laws
    """Room for one step's laws."""
    row: Array
    """Room for one step's parameters."""
    written: Array
    """Those that `laws` holds."""
    room: int
    """The rows of its pieces that each unit has."""


class Darkness(NamedTuple):
    """What leaves islands of coupled grids out of a step."""

    island: Array
    """By node."""
    is_dark: Array
    holds: Holds
    """Room for the step's holds, and for one on each dark node."""
    p: Array
    q: Array
    """Room for the step's constant demands, which end with the no-load draws of the converters."""


@inlined
def _row(values: Array, scenario: int) -> Array:
    row = row_of(values, scenario)
    return values[row : row + 1]


@inner
def _load_laws(track: Track, scenario: int) -> None:
    given, step = track.parameters[row_of(track.parameters, scenario)], track.step[scenario]
    for u in range(len(given)):
        for field in range(given.shape[1]):
            track.row[u, field] = given[u, field]
    for b in range(len(track.unit)):
        if track.unit[b] >= 0:
            c = track.column[b]
            limit_by_store(track.row[track.unit[b]], track.stores[step, c], track.soc[step, c])


@inner
def _write_laws(track: Track) -> None:
    laws = track.laws
    for u in range(len(track.row)):
        if are_alike(track.row[u], track.written[u]):
            continue
        for field in range(track.row.shape[1]):
            track.written[u, field] = track.row[u, field]
        laws.first[0, u], laws.rest[0, u] = -1, set_point(track.row[u])
        if track.row[u, KIND] != OFF:
            laws.first[0, u] = u * track.room
            write_pieces(track.row[u], track.curves, laws.pieces, u * track.room)


@inner
def _charge(track: Track, scenario: int, b: int, level: float, is_dc: bool) -> None:
    """End a battery's step at this voltage or frequency. It rests unless that is positive."""
    u, c, step, p = track.unit[b], track.column[b], track.step[scenario], 0.0
    if u >= 0 and track.laws.first[0, u] >= 0 and level > 0:
        piece = piece_at(track.laws.pieces, track.laws.first[0, u], level)
        p = current(track.laws.pieces, piece, level) * (level if is_dc else 1.0)
    track.soc[step + 1, c] = soc_after(track.stores[step, c], track.soc[step, c], p)


@kernel
def carry_dc(
    at: DcTopology,
    x: DcValues,
    track: Track,
    work: _dc_work.Work,
    unit_bus: Array,
    vm: Array,
    failed: Array,
    begin: int,
    end: int,
    tolerance_mw: float,
    max_iteration: int,
) -> None:
    """Walk through some scenarios of DC grids that stand alone. `vm` and `failed` have room for one."""
    failed[0] = True
    for s in range(begin, end):
        values = DcValues(
            _row(x.line_g, s),
            _row(x.line_leak, s),
            _row(x.load_size, s),
            _row(x.load_p, s),
            _row(x.load_i, s),
            _row(x.load_z, s),
            _row(x.constant_p, s),
            _row(x.source_v, s),
            _row(x.island, s),
        )
        _load_laws(track, s)
        _write_laws(track)
        for warm in range(0 if failed[0] else 1, -1, -1):
            solve_dc(
                at,
                values,
                track.laws,
                work,
                Start(vm[:0], vm[:warm]),
                tolerance_mw,
                max_iteration,
                vm,
                failed,
            )
            if not failed[0]:
                break
        for b in range(len(track.unit)):
            _charge(track, s, b, vm[0, unit_bus[track.unit[b]]], True)


@inner
def _demand(x: Demand, p: Array, q: Array, s: int) -> Demand:
    return Demand(x.node, p, q, _row(x.p_i, s), _row(x.p_z, s), _row(x.q_i, s), _row(x.q_z, s))


@inner
def _step_values(at: Wiring, x: SystemValues, dark: Darkness, warm: Array, s: int) -> SystemValues:
    """Those of one scenario, with the dark nodes held still and the converters on them off."""
    holds, n = dark.holds, len(x.holds.node)
    for h in range(n):
        holds.node[h], holds.pins[h], holds.gives_angle[h] = (
            x.holds.node[h],
            x.holds.pins[h],
            x.holds.gives_angle[h],
        )
        holds.vm[0, h] = _row(x.holds.vm, s)[0, h]
        holds.cos[0, h], holds.sin[0, h] = _row(x.holds.cos, s)[0, h], _row(x.holds.sin, s)[0, h]
    for k in range(at.n_grid):
        if dark.is_dark[k]:
            holds.node[n], holds.pins[n] = k, PINS_DC if at.watch[k] == P_VOLTAGE else PINS_BOTH
            holds.gives_angle[n], holds.vm[0, n] = False, 1.0
            n += 1
    loads, others, shunts = x.demands[0], x.demands[1], x.shunts
    j = len(others.node)
    for k in range(j):
        dark.p[0, k], dark.q[0, k] = others.p[row_of(others.p, s), k], others.q[row_of(others.q, s), k]
    for t in range(len(at.term) - 1, -1, -1):
        if at.term[t, SUPPLY] >= 0:
            j -= 1
            if dark.is_dark[at.term[t, ROW]]:
                dark.p[0, j] = dark.q[0, j] = 0.0
    return SystemValues(
        x.f_hz,
        x.branch,
        (_demand(loads, _row(loads.p, s), _row(loads.q, s), s), _demand(others, dark.p, dark.q, s)),
        _demand(shunts, _row(shunts.p, s), _row(shunts.q, s), s),
        Holds(holds.node[:n], holds.pins, holds.gives_angle, holds.vm, holds.cos, holds.sin),
        x.turn,
        x.origin,
        _row(x.start_vm, s),
        warm,
        _row(x.parameters, s),
        _row(x.efficiency, s),
        _row(x.quadratic, s),
        _row(x.f_set_hz, s),
        _row(x.mw_per_hz, s),
        _row(x.vsc_r, s),
        _row(x.vsc_r_dc, s),
        _row(x.vsc_g_dc, s),
        _row(x.vsc_q, s),
        _row(x.vsc_p_dc, s),
    )


@inner
def _start_from(at: Wiring, values: SystemValues, dark: Darkness, out: Output, usable: bool) -> None:
    """Make the last state the start, but for what is set anew in each step."""
    warm, first_frequency = values.warm[0], len(at.group) - at.n_frequencies
    for k in range(len(at.group)):
        kept = usable and not at.n_grid <= k < first_frequency
        warm[2 * k], warm[2 * k + 1] = out.state[0, k, 0] if kept else np.nan, out.state[0, k, 1]
        if k >= first_frequency and dark.is_dark[k]:
            warm[2 * k], warm[2 * k + 1] = values.f_hz, 0.0
    for h in range(len(values.holds.node)):
        k = values.holds.node[h]
        scale = values.holds.vm[0, h] / np.hypot(warm[2 * k], warm[2 * k + 1])
        warm[2 * k] *= np.nan if values.holds.gives_angle[h] else scale
        warm[2 * k + 1] *= scale


@inner
def _system_laws(at: Wiring, track: Track, dark: Darkness, s: int, unlimited: bool) -> None:
    _load_laws(track, s)
    for t in range(len(at.term)):
        for node in (at.term[t, ROW], at.term[t, SUPPLY]):
            if node >= 0 and dark.is_dark[node]:
                track.row[t, KIND] = OFF
        if unlimited:
            track.row[t, MIN_I] = track.row[t, MIN_P] = -np.inf
            track.row[t, MAX_I] = track.row[t, MAX_P] = np.inf
    _write_laws(track)


@inner
def _switch(dark: Darkness, node: int, is_dark: bool) -> None:
    """Leave out a node's island, or bring it back."""
    for k in range(len(dark.island)):
        if dark.island[k] == dark.island[node]:
            dark.is_dark[k] = is_dark


@inner
def _solve_step(step: tuple, warm: bool) -> bool:
    """From the last state, or else cold: first without the units' limits, and then from there."""
    at, x, track, work, dark, out, s, tolerance_mva, max_iteration = step
    solved = warm
    angle_steps: Any = np.int64(0)  # A plain 0 would compile `solve_system` once more.
    for stage in range(0 if warm else 1, 3):
        values, unlimited = _step_values(at, x, dark, x.warm, s), stage == 1
        _start_from(at, values, dark, out, solved)
        _system_laws(at, track, dark, s, unlimited)
        out.verdict[0] = SOLVED
        solve_system(
            at, values, track.laws, track.curves, work, angle_steps, tolerance_mva, max_iteration, out
        )
        solved = out.verdict[0] == SOLVED
        if solved and not unlimited:
            break
    return solved


@kernel
def carry_system(
    at: Wiring,
    x: SystemValues,
    track: Track,
    work: _ac_equations.Work,
    dark: Darkness,
    out: Output,
    begin: int,
    end: int,
    tolerance_mva: float,
    max_iteration: int,
) -> None:
    """Walk through some scenarios of coupled grids. `out` and `x.warm` have room for one.

    Islands go dark as in `_darkness.py`, but only the first gets another chance.
    """
    whole = False  # Whether the last state has no island left out, and so is a start for the next.
    for s in range(begin, end):
        step = at, x, track, work, dark, out, s, tolerance_mva, max_iteration
        for k in range(len(at.group)):
            dark.is_dark[k] = False
        solved = whole = _solve_step(step, whole)
        first, lost = out.culprit[0], 0
        while not solved and not dark.is_dark[out.culprit[0]]:
            _switch(dark, out.culprit[0], True)
            solved, lost = _solve_step(step, whole), lost + 1
        if lost > 1:
            _switch(dark, first, False)
            solved = _solve_step(step, whole)
            if not solved:
                _switch(dark, first, True)
                solved = _solve_step(step, whole)
        for b in range(len(track.unit)):
            k = at.term[track.unit[b], VARIABLE]
            _charge(track, s, b, out.state[0, k, 0] * solved, k < at.n_grid)
