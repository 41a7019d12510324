"""The Jacobians against finite differences of the mismatches, and the elimination against NumPy."""

import numba
import numpy as np
import pandapower as pp
import pytest

import pp_dcdroop as dcd
from pp_dcdroop.laws._pieces import tabulate
from pp_dcdroop.powerflow import _ac_equations, _ac_kernel, _coupled, _dc_kernel, _dc_work
from pp_dcdroop.powerflow._factor import solve_blocks, solve_resistive
from pp_dcdroop.powerflow._lanes import load, spread
from pp_dcdroop.powerflow._solver import PowerFlow
from pp_dcdroop.powerflow._system_values import system_values

from support.dc import Equations, grid_around_solution
from support.hybrid import add_vsc, random_hybrid


@numba.njit(_nrt=False)
def _linearise_dc(at, laws, work):
    _dc_kernel.linearise(at, laws, work, 0)


@numba.njit(_nrt=False)
def _linearise(at, values, laws, curves, work, shift):
    for k in range(len(at.group)):
        _ac_kernel.move(at, work, k, load(shift, 2 * k), load(shift, 2 * k + 1))
    _ac_equations.linearise(at, values, laws, curves, work, 0)


@numba.njit(_nrt=False)
def _solve_dc(pattern, work):
    solve_resistive(pattern, work.factor, work.shunt, work.step, work.role, work.v, spread(0.0))


@numba.njit(_nrt=False)
def _solve(at, work, watch):
    solve_blocks(at.pattern, work.matrix, work.step, watch, work.level, spread(0.0))


@pytest.mark.parametrize("seed", range(6))
def test_dc_step_is_newtons(seed):
    net, _ = grid_around_solution(seed, most_buses=25)
    net.source_dc = net.source_dc.iloc[:0]
    pp.create_source_dc(net, 0)
    net.load_dc["p_dc_mw"] /= 20
    dcd.create_droop_dc(net, net.bus_dc.index[-1], r_droop_ohm=1.0)
    grid, equations = PowerFlow(net)._layout, Equations(net)
    at, laws = grid.topology, tabulate(grid.parameters, grid.grid.units.curves)
    work = _dc_work.new_work(at)
    _dc_kernel.solve_dc(
        at,
        grid.values,
        laws,
        work,
        _dc_work.COLD,
        1e-8,
        200,
        np.empty((1, len(at.bus_node))),
        np.empty(1, bool),
    )
    vm = np.random.default_rng(seed).normal(1, 0.01, len(at.bus_node))
    work.v[at.bus_node, 0], work.goal[:], work.lane[:] = vm, 0, [1] + [0] * 7
    _linearise_dc(at, laws, work)
    _solve_dc(at.pattern, work)
    expected = -np.linalg.solve(
        equations.jacobian(vm, lambda a, b: (a + b) / 2), equations.mismatch_ka(vm)[1:]
    )
    np.testing.assert_allclose(work.step[at.bus_node[1:], 0], expected, rtol=1e-5, atol=1e-9)


def dense(at, matrix):
    n = len(at.group)
    blocks, full = matrix.reshape(-1, 2, 2), np.zeros((n, 2, n, 2))
    column = np.repeat(np.arange(n), np.diff(at.pattern.start))
    full[np.arange(n), :, np.arange(n)] = blocks[:n]
    full[at.pattern.row, :, column], full[column, :, at.pattern.row] = blocks[n::2], blocks[n + 1 :: 2]
    return full.reshape(2 * n, 2 * n)


@pytest.mark.parametrize("frequency_dependent", [False, True])
@pytest.mark.parametrize("with_bands", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_coupled_jacobian_and_its_elimination(seed, with_bands, frequency_dependent):
    net = random_hybrid(seed)
    net.ext_grid, net.vsc = net.ext_grid.iloc[:0], net.vsc.iloc[:0]
    net.droop_dc[["min_p_mw", "max_p_mw", "max_i_ka"]] = np.nan
    net.load[["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]] = (
        30,
        20,
        10,
        60,
    )
    add_vsc(net, 5, 7, ("vm_pu", 1.0, "p_mw", 0.05), 0.01)
    add_vsc(net, 1, 8, ("q_mvar", 0.02, "vm_pu", 1.0), 0.01)
    for q_mvar in (0.02, -0.03):
        pp.create_shunt(net, 1, q_mvar, 0.01)
    pp.create_impedance(net, 0, 1, 0.3, -0.8, 1, rtf_pu=0.4, bf_pu=0.01, bt_pu=-0.02)
    pp.create_transformer_from_parameters(net, 3, 5, 0.1, 0.4, 0.41, 1, 5, 0.5, 2, shift_degree=2)
    if with_bands:
        net.load[["f_full_hz", "f_zero_hz"]], net.load_dc[["vm_full_pu", "vm_zero_pu"]] = (55, 44), (1.2, 0.6)
        pp.create_sgen(net, 1, 0.01, 0.003, f_full_hz=45, f_zero_hz=56)
        dcd.create_sgen_dc(net, 1, 0.01, vm_full_pu=0.8, vm_zero_pu=1.3)
        linked = net.droop_dc[["supply_bus", "supply_bus_dc"]].notna().any(axis=1)
        net.droop_dc["quadratic_loss_per_mw"] = 0.5 * linked
    flow = PowerFlow(net, frequency_dependent=frequency_dependent)
    plan, ac, dc = _coupled.plan(flow.circuit), flow.circuit.ac, flow.circuit.dc
    at, curves = plan.system.wiring, dc.units.curves
    values = system_values(ac, dc, plan.system, np.zeros((1, 0)), np.ones((1, 9)))
    laws, work, size = _coupled.laws_with_room(at, values, curves), _ac_kernel.new_work(at), 2 * len(at.group)
    output = _ac_kernel.Output(np.empty((1, size // 2, 2)), np.zeros(1, int), np.zeros(1, int))
    _ac_kernel.solve_system(at, values, laws, curves, work, 0, 1e-8, 200, output)
    work.goal[:], work.lane[:] = 0, [1] + [0] * 7

    def mismatch(shift):
        state = [part.copy() for part in work[:3]]
        _linearise(at, values, laws, curves, work, np.repeat(shift[:, None], 8, axis=1))
        for part, before in zip(work[:3], state, strict=True):
            part[:] = before
        return work.step[:, 0].copy()

    h = 1e-6
    numeric = np.transpose([(mismatch(-h * unit) - mismatch(h * unit)) / (2 * h) for unit in np.eye(size)])
    mismatch(np.zeros(size))
    matrix = work.matrix[:, 0].copy()
    physical = matrix - np.bincount(at.fixed_at, at.fixed_value, len(matrix))
    np.testing.assert_allclose(dense(at, physical), numeric, rtol=1e-5, atol=1e-6)

    work.step[:, 0] = rhs = np.random.default_rng(seed).normal(size=size)
    _solve(at, work, np.full(len(at.group), -1))
    np.testing.assert_allclose(work.step[:, 0], np.linalg.solve(dense(at, matrix), rhs), rtol=1e-6, atol=1e-8)


def test_a_meshed_ordering_has_little_fill():
    side = 40
    net = dcd.networks.dc_two_source()
    buses = pp.create_buses_dc(net, side**2, 0.38).reshape(side, side)
    start, end = np.append(buses[1:], buses[:, 1:]), np.append(buses[:-1], buses[:, :-1])
    pp.create_lines_dc_from_parameters(net, start, end, 1, 1, 1, index=np.arange(len(start)) + 2)
    # In the order given, a lattice fills its whole band of side**3 entries.
    assert len(PowerFlow(net)._layout.topology.pattern.row) < 0.4 * side**3
