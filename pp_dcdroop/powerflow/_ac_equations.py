"""The mismatches and the Jacobian of a coupled system (see `_system`), for a block of scenarios.

With `S_ij = V_i conj(Y_ij V_j)`, a branch gives dS_i/d(angle_j) = -j S_ij and dS_i/d(ln V_j) = S_ij.
The mismatch is what a node is supplied with beyond what it passes on and consumes; the matrix is minus
its derivative.
"""

from __future__ import annotations

from typing import NamedTuple

from pp_dcdroop._jit import inner
from pp_dcdroop._types import Array
from pp_dcdroop.devices import vsc_balance
from pp_dcdroop.laws import (
    BASE,
    GAIN,
    LIMITED,
    MOST_PIECES,
    SHARE_I,
    SHARE_P,
    SHARE_Z,
    Curves,
    Laws,
    current,
    look_ahead,
    magnitude,
    piece_at,
    row_of,
    stiffness,
    supply_draw,
    write_pieces,
)
from pp_dcdroop.powerflow._lanes import WIDTH, Lanes, add, gather, load, spread, store, where
from pp_dcdroop.powerflow._system import (
    AC_BY_POWER,
    AC_NODE,
    AC_PQ,
    BALANCE,
    BALANCE_BY,
    DC_BY_POWER,
    DC_NODE,
    DC_P,
    FREQUENCY,
    OWN,
    P_ANGLE,
    P_VOLTAGE,
    Q_ANGLE,
    Q_SHARES,
    Q_VOLTAGE,
    RIGID,
    ROW,
    ROW_BY_FREQUENCY,
    SCRATCH,
    SLOT,
    SUPPLY,
    SUPPLY_BY_FREQUENCY,
    SUPPLY_BY_VARIABLE,
    VARIABLE,
    Wiring,
)
from pp_dcdroop.powerflow._system_values import (
    G_FROM,
    G_TO,
    IS_COIL,
    PINS_BOTH,
    PINS_DC,
    PINS_NOTHING,
    R_FROM,
    R_TO,
    TURN_IMAGINARY,
    TURN_REAL,
    SystemValues,
)

SIZE, BUSY, RUNNING, UNSTABLE = range(4)
"""By lane: the sum of the sizes of all powers; whether the step is not plain Newton; whether it iterates;
and whether its state is not stable."""
P_0, P_1, P_2, Q_0, Q_1, Q_2, Q_CAPACITIVE, Q_INDUCTIVE = range(8)
"""A node's consumption by power of its voltage. The last two are in `v**2` and follow the frequency."""
N_DEMANDS = 8


class Work(NamedTuple):
    """Scratch arrays with a column per lane."""

    real: Array
    """By node: the real part of its voltage, or the P of a `vsc`."""
    imaginary: Array
    """The imaginary part, or the Q of a `vsc`."""
    level: Array
    """The voltage's magnitude, or the frequency."""
    step: Array
    demand: Array
    matrix: Array
    goal: Array
    """By term, like the next two: see the DC kernel's `Work`."""
    extra: Array
    piece: Array
    reach: Array
    """By group, like `share`."""
    share: Array
    lane: Array
    unit: Array
    """Room for one unit's parameters."""


@inner
def linearise(at: Wiring, values: SystemValues, laws: Laws, curves: Curves, work: Work, first: int) -> None:
    """Fill `matrix`, and `step` with the mismatches."""
    for row in range(len(work.matrix)):
        store(work.matrix, row, 0.0)
    for row in range(2 * at.n_grid, len(work.step)):
        store(work.step, row, 0.0)
    _demands(at, values, work)
    _branches(at, values, work)
    for entry in range(len(at.fixed_at)):
        add(work.matrix, at.fixed_at[entry], at.fixed_value[entry])
    for t in range(len(at.term)):
        for lane in range(WIDTH):
            work.piece[t, lane] = -1
            if work.lane[RUNNING, lane] > 0 and at.term[t, ROW] >= 0:
                _term(at.term[t], values, laws, curves, work, t, first + lane, lane)
    for c in range(len(at.vsc)):
        _converter(at.vsc[c], values, work, c, first)
    holds = values.holds
    for h in range(len(holds.node)):
        k, pins, on = holds.node[h], holds.pins[h], gather(holds.vm, first, h) > 0
        if pins in (PINS_BOTH, PINS_DC):
            pin(work, k, P_VOLTAGE if pins == PINS_DC else P_ANGLE, on)
        if pins not in (PINS_DC, PINS_NOTHING):
            pin(work, k, Q_VOLTAGE, on)


@inner
def pin(work: Work, k: int, element: int, on: Lanes) -> None:
    """Drop an equation of a node, and keep an unknown still instead."""
    store(work.matrix, 4 * k + element, where(on, RIGID, load(work.matrix, 4 * k + element)))
    store(work.step, 2 * k + element // 2, where(on, 0.0, load(work.step, 2 * k + element // 2)))


@inner
def _demands(at: Wiring, values: SystemValues, work: Work) -> None:
    for k in range(at.n_grid):
        v, row = load(work.level, k), N_DEMANDS * k
        p1, p2 = load(work.demand, row + P_1) * v, load(work.demand, row + P_2) * v * v
        q1, q2 = load(work.demand, row + Q_1) * v, load(work.demand, row + Q_2) * v * v
        if at.follows_frequency:
            f = load(work.level, at.f_node[k])
            capacitive = load(work.demand, row + Q_CAPACITIVE) * v * v * (f / values.f_hz)
            inductive = load(work.demand, row + Q_INDUCTIVE) * v * v * (values.f_hz / f)
            q2 += capacitive + inductive
            if at.by_frequency[k] >= 0:
                store(work.matrix, at.by_frequency[k] + Q_ANGLE, (capacitive - inductive) / f)
        store(work.step, 2 * k, -(load(work.demand, row + P_0) + p1 + p2))
        store(work.step, 2 * k + 1, -(load(work.demand, row + Q_0) + q1 + q2))
        store(work.matrix, 4 * k + P_VOLTAGE, p1 + 2 * p2)
        store(work.matrix, 4 * k + Q_VOLTAGE, q1 + 2 * q2)


@inner
def _branches(at: Wiring, values: SystemValues, work: Work) -> None:
    for b in range(len(at.branch)):
        i, j, data = at.branch[b, 0], at.branch[b, 1], values.branch[b]
        e, f = load(work.real, i), load(work.imaginary, i)
        near = (
            e * data[TURN_REAL] - f * data[TURN_IMAGINARY],
            e * data[TURN_IMAGINARY] + f * data[TURN_REAL],
        )
        far = (load(work.real, j), load(work.imaginary, j))
        for node, block, series, shunt, own, other in (
            (i, at.branch[b, 2], R_FROM, G_FROM, near, far),
            (j, at.branch[b, 3], R_TO, G_TO, far, near),
        ):
            r, x, g, susceptance = data[series], data[series + 1], data[shunt], data[shunt + 1]
            if at.follows_frequency:
                _end_at_frequency(
                    at, work, node, block, own, other, r, x, g, susceptance, data[IS_COIL], values.f_hz
                )
            else:
                scale = 1 / (r * r + x * x)
                y = (spread(r * scale), spread(-x * scale))
                _end(work, node, block, own, other, y, g, spread(susceptance))


@inner
def _end(work: Work, k: int, block: int, own: tuple, other: tuple, y: tuple, g: float, b: Lanes) -> tuple:
    """One end of a branch with series admittance `y` and shunt `g + jb`. Returns the series P and Q."""
    # own * conj(own - other) keeps its digits where the two voltages are nearly equal.
    drop_real, drop_imaginary = own[0] - other[0], own[1] - other[1]
    u, w = own[0] * drop_real + own[1] * drop_imaginary, own[1] * drop_real - own[0] * drop_imaginary
    p, q = u * y[0] + w * y[1], w * y[0] - u * y[1]
    square = own[0] * own[0] + own[1] * own[1]
    cross_p, cross_q = p - square * y[0], q + square * y[1]
    total_p, total_q = p + square * g, q - square * b
    add(work.step, 2 * k, -total_p)
    add(work.step, 2 * k + 1, -total_q)
    add(work.matrix, 4 * k + P_ANGLE, -cross_q)
    add(work.matrix, 4 * k + P_VOLTAGE, 2 * total_p - cross_p)
    add(work.matrix, 4 * k + Q_ANGLE, cross_p)
    add(work.matrix, 4 * k + Q_VOLTAGE, 2 * total_q - cross_q)
    add(work.matrix, block + P_ANGLE, cross_q)
    add(work.matrix, block + P_VOLTAGE, cross_p)
    add(work.matrix, block + Q_ANGLE, -cross_p)
    add(work.matrix, block + Q_VOLTAGE, cross_q)
    return p, q


@inner
def _end_at_frequency(
    at: Wiring,
    work: Work,
    k: int,
    block: int,
    own: tuple,
    other: tuple,
    r: float,
    x: float,
    g: float,
    b: float,
    is_coil: float,
    f_hz: float,
) -> None:
    """An end whose reactance and susceptance follow the frequency. dS/dx is `j conj(y) S`."""
    f = load(work.level, at.f_node[k])
    reactance = x * (f / f_hz if is_coil else f_hz / f)
    susceptance = b * (f / f_hz if b > 0 else f_hz / f)
    scale = 1 / (r * r + reactance * reactance)
    y = (r * scale, -reactance * scale)
    p, q = _end(work, k, block, own, other, y, g, susceptance)
    if at.by_frequency[k] >= 0:
        rate = (reactance if is_coil else -reactance) / f
        charging = (own[0] * own[0] + own[1] * own[1]) * abs(susceptance) / f
        add(work.matrix, at.by_frequency[k] + P_ANGLE, rate * (p * y[1] - q * y[0]))
        add(work.matrix, at.by_frequency[k] + Q_ANGLE, rate * (p * y[0] + q * y[1]) - charging)


@inner
def _term(
    term: Array,
    values: SystemValues,
    laws: Laws,
    curves: Curves,
    work: Work,
    t: int,
    scenario: int,
    lane: int,
) -> None:
    """One droop law in one lane."""
    pieces, j = laws.pieces, laws.first[row_of(laws.first, scenario), t]
    if j < 0:
        return
    per_hz, gain = 0.0, 1.0
    if term[FREQUENCY] >= 0:
        # The frequency moves an interlink's set power, and with that its corners.
        unit = work.unit
        for field in range(len(unit)):
            unit[field] = values.parameters[row_of(values.parameters, scenario), t, field]
        per_hz, gain = values.mw_per_hz[row_of(values.mw_per_hz, scenario), t], unit[GAIN]
        f_set = values.f_set_hz[row_of(values.f_set_hz, scenario), t]
        unit[BASE] += per_hz * (work.level[term[FREQUENCY], lane] - f_set)
        j = len(pieces) - MOST_PIECES * (WIDTH * term[SCRATCH] + lane + 1)
        write_pieces(unit, curves, pieces, j)
    x, goal = work.level[term[VARIABLE], lane], work.goal[t, lane]
    j = piece_at(pieces, j, x)
    extra = look_ahead(pieces, j, x, goal, 0.0, 0.0)[1] if goal > 0 else 0.0
    work.piece[t, lane], work.extra[t, lane] = j, extra
    work.lane[SIZE, lane] += magnitude(pieces, j, x)
    work.lane[BUSY, lane] += extra > 0
    output, stiff, slot = current(pieces, j, x), stiffness(pieces, j, x) + extra, term[SLOT]
    if term[Q_SHARES] >= 0:
        units = values.parameters[row_of(values.parameters, scenario)]
        _band(term, units[t], work, lane, P_ANGLE, output, stiff)
        _band(term, units[term[Q_SHARES]], work, lane, Q_ANGLE, output, stiff)
        return
    if term[VARIABLE] != term[ROW]:
        element = P_ANGLE
    elif slot == 1:
        element, stiff = Q_VOLTAGE, stiff * x
    else:
        element, output, stiff = P_VOLTAGE, output * x, (stiff * x - output) * x
    work.step[2 * term[ROW] + slot, lane] += output
    if term[OWN] >= 0:
        work.matrix[term[OWN] + element, lane] += stiff
    if term[SUPPLY] >= 0:
        efficiency = values.efficiency[row_of(values.efficiency, scenario), t]
        drawn, factor = supply_draw(
            output, efficiency, values.quadratic[row_of(values.quadratic, scenario), t]
        )
        work.step[2 * term[SUPPLY], lane] -= drawn
        work.matrix[term[SUPPLY_BY_VARIABLE] + P_VOLTAGE, lane] -= factor * stiff
        if term[ROW_BY_FREQUENCY] >= 0:
            by_hz = per_hz * (min(extra * x / gain, 1.0) if pieces[j, LIMITED] else 1.0)
            work.matrix[term[ROW_BY_FREQUENCY] + P_ANGLE, lane] -= by_hz
            work.matrix[term[SUPPLY_BY_FREQUENCY] + P_ANGLE, lane] += factor * by_hz


@inner
def _band(
    term: Array, shares: Array, work: Work, lane: int, element: int, output: float, stiff: float
) -> None:
    """The P or the Q of an AC element that curtails or sheds, in the equation of that `element`."""
    k = term[ROW]
    v = work.level[k, lane]
    by_current, by_impedance = shares[SHARE_I] * v, shares[SHARE_Z] * v * v
    factor = shares[SHARE_P] + by_current + by_impedance
    work.step[2 * k + element // 2, lane] += output * factor
    work.matrix[4 * k + element + 1, lane] -= output * (by_current + 2 * by_impedance)
    if term[OWN] >= 0:
        work.matrix[term[OWN] + element, lane] += stiff * factor


@inner
def _converter(vsc: Array, values: SystemValues, work: Work, c: int, first: int) -> None:
    """A `vsc`, with powers into it."""
    p, q = load(work.real, vsc[AC_PQ]), load(work.imaginary, vsc[AC_PQ])
    p_dc, v, v_dc = (
        load(work.real, vsc[DC_P]),
        load(work.level, vsc[AC_NODE]),
        load(work.level, vsc[DC_NODE]),
    )
    r, r_dc, g = (
        gather(values.vsc_r, first, c),
        gather(values.vsc_r_dc, first, c),
        gather(values.vsc_g_dc, first, c),
    )
    balance, by_p, by_q, by_p_dc, by_v, by_v_dc = vsc_balance(p, q, p_dc, v, v_dc, r, r_dc, g)
    add(work.step, 2 * vsc[AC_NODE], -p)
    add(work.step, 2 * vsc[AC_NODE] + 1, -q)
    add(work.step, 2 * vsc[DC_NODE], -p_dc)
    add(work.matrix, vsc[AC_BY_POWER] + P_ANGLE, 1.0)
    add(work.matrix, vsc[AC_BY_POWER] + Q_VOLTAGE, 1.0)
    add(work.matrix, vsc[DC_BY_POWER] + P_ANGLE, 1.0)
    add(work.step, 2 * vsc[BALANCE], balance)
    add(work.matrix, vsc[BALANCE_BY + AC_NODE] + P_VOLTAGE, -by_v * v)
    add(work.matrix, vsc[BALANCE_BY + DC_NODE] + P_VOLTAGE, -by_v_dc * v_dc)
    add(work.matrix, vsc[BALANCE_BY + AC_PQ] + P_ANGLE, -by_p)
    add(work.matrix, vsc[BALANCE_BY + AC_PQ] + P_VOLTAGE, -by_q)
    add(work.matrix, vsc[BALANCE_BY + DC_P] + P_ANGLE, -by_p_dc)
    add(work.lane, SIZE, abs(p) + abs(q) + abs(p_dc))
