"""Random grids without a supply, and exhaustive searches for their best droop units in plain NumPy."""

import copy
from itertools import combinations

import numpy as np
import pandapower as pp
from scipy.optimize import minimize

import pp_dcdroop as dcd

from support import empty_net

VN, VMIN, VMAX = 400.0, 380.0, 420.0


def random_grid(seed, n=6, ties=1, limits=False, generators=False):
    """A 400 V grid with ZIP loads whose buses are numbered 10, 13, 16, ... and limited to 0.95 to 1.05 pu."""
    random = np.random.default_rng(seed)
    net = empty_net(sn_mva=float(random.choice([0.1, 1.0, 50.0])))
    buses = 10 + 3 * np.arange(n)
    pp.create_buses_dc(net, n, VN / 1e3, index=buses)
    net.bus_dc[["min_vm_pu", "max_vm_pu"]] = VMIN / VN, VMAX / VN
    ends = [(random.integers(k), k) for k in range(1, n)] + [random.permutation(n)[:2] for _ in range(ties)]
    start, end = buses[np.transpose(ends)]
    rating = random.uniform(0.03, 0.12, len(start))
    ohm = random.uniform(0.05, 0.4, len(start))
    pp.create_lines_dc_from_parameters(net, start, end, 1.0, ohm, rating if limits else np.nan)
    loaded = buses[random.permutation(n)[: n - 1]]
    dcd.create_zip_loads_dc(net, loaded, *(random.uniform(0, most, n - 1) for most in (0.025, 0.01, 0.06)))
    if generators:
        dcd.create_sgens_dc(net, random.choice(buses, 2), random.uniform(0.005, 0.02, 2))
    return net


class Reference:
    """The grid in volts and amperes. Buses are positions."""

    def __init__(self, net):
        at, lines, n = net.bus_dc.index.get_indexer, net.line_dc, len(net.bus_dc)
        self.labels, self.n = net.bus_dc.index.to_numpy(), n
        across = np.eye(n)[at(lines.from_bus_dc)] - np.eye(n)[at(lines.to_bus_dc)]
        self.line = across / lines.r_ohm_per_km.to_numpy()[:, None]
        self.g = across.T @ self.line
        self.limit = 1e3 * lines.max_i_ka.fillna(1e6).to_numpy()
        loads = net.load_dc
        z, i = loads.const_z_percent / 100, loads.const_i_percent / 100
        parts = (1 - z - i, i / VN, z / VN**2)
        self.zip = [np.bincount(at(loads.bus_dc), 1e6 * loads.p_dc_mw * part, n) for part in parts]
        self.fed = np.zeros(n)
        if "sgen_dc" in net:
            self.fed = np.bincount(at(net.sgen_dc.bus_dc), 1e6 * net.sgen_dc.p_mw, n)
        self.i_load = (self.zip[0] / VMIN + self.zip[1] + self.zip[2] * VMAX).sum()

    def demand(self, v, scale=1.0):
        return scale * (self.zip[0] / v + self.zip[1] + self.zip[2] * v) - self.fed / v

    def room(self, v):
        """Not negative where the voltage and line limits hold."""
        return np.concatenate([v - VMIN, VMAX - v, self.limit - np.abs(v @ self.line.T)], axis=-1)

    def held(self, sites, volts):
        """Voltages and unit currents with the sites held at each row of `volts`, by fixed-point iteration."""
        free = np.setdiff1d(range(self.n), sites)
        z = np.linalg.inv(self.g[np.ix_(free, free)])
        v = np.full((len(volts), self.n), VN)
        v[:, sites] = volts
        pull = v[:, sites] @ self.g[np.ix_(sites, free)]
        for _ in range(14):
            v[:, free] = np.maximum(-(self.demand(v)[:, free] + pull) @ z, 300)
        return v, (v @ self.g + self.demand(v))[:, sites]

    def drooping(self, sites, ratings, scale):
        """Voltages with units of each row of `ratings`."""
        gain = np.zeros((len(ratings), self.n))
        gain[:, sites] = np.maximum(ratings, 1e-3) / (VMAX - VMIN)
        z = np.linalg.inv(self.g + gain[:, :, None] * np.eye(self.n))
        v = np.full(gain.shape, VN)
        for _ in range(16):
            v = np.maximum(VMAX - (z @ self.demand(v, scale)[:, :, None])[:, :, 0], 300)
        return v

    def placements(self, n_units, candidates=None):
        sites = range(self.n) if candidates is None else np.flatnonzero(np.isin(self.labels, candidates))
        return [list(c) for size in range(1, n_units + 1) for c in combinations(sites, size)]

    def perfect(self, sites, cap=np.inf, reserve=0.0):
        """The least total rating at one common voltage, found on ever finer scans; inf if there is none."""
        low, high, best = VMIN, VMAX - 0.01, np.inf
        for points in (200, 40, 40, 40):
            volts = np.linspace(low, high, points)
            v, current = self.held(sites, volts[:, None])
            ratings = current * (VMAX - VMIN) / (VMAX - volts[:, None])
            fits = (
                (self.room(v).min(axis=1) > -1e-9)
                & (current.min(axis=1) > -1e-9)
                & (ratings.max(axis=1) <= cap)
            )
            if reserve and fits.any():
                fits &= self.room(self.drooping(sites, ratings, 1 + reserve)).min(axis=1) > -1e-9
            if not fits.any():
                break
            totals = np.where(fits, ratings.sum(axis=1), np.inf)
            at = totals.argmin()
            best, low, high = totals[at], volts[max(at - 1, 0)], volts[at]
        return best

    def least_perfect(self, n_units, candidates=None, **options):
        return min(self.perfect(sites, **options) for sites in self.placements(n_units, candidates))

    def least_uneven(self, n_units, budget=None, cap=1e6):
        """The least mismatch within the budget, or without one the least total rating.

        Each placement is tuned by SLSQP over its units' voltages and the differences between them.
        """
        best = np.inf
        for sites in self.placements(n_units):
            n, (a, b) = len(sites), np.triu_indices(len(sites), 1)
            if self.held(sites, np.full((1, n), VMAX))[0].min() < VMIN:
                continue

            def state(x, sites=sites, n=n):
                v, current = self.held(sites, x[None, :n])
                return v[0], current[0] * (VMAX - VMIN) / (VMAX - x[:n])

            def room(x, state=state, n=n, a=a, b=b):
                v, ratings = state(x)
                spare = (budget or 1e6) - ratings.sum()
                apart = np.append(x[n:] - (x[a] - x[b]), x[n:] + (x[a] - x[b]))
                return np.concatenate([self.room(v), ratings / 10, (cap - ratings) / 10, [spare / 10], apart])

            def objective(x, state=state, n=n):
                return x[n:].sum() if budget else state(x)[1].sum() / 10

            bounds = [(VMIN, VMAX - 0.05)] * n + [(0, 40)] * len(a)
            start = np.append(np.full(n, 405.0), np.zeros(len(a)))
            found = minimize(
                objective, start, method="SLSQP", bounds=bounds, constraints={"type": "ineq", "fun": room}
            )
            if room(found.x).min() > -1e-5:
                best = min(best, found.fun * (1 if budget else 10))
        return best


def assert_holds_limits(net, load_factor=1.0):
    """The net holds every limit in a fresh power flow, and no unit is cut off at its rating."""
    net = copy.copy(net)
    net.load_dc = net.load_dc.assign(scaling=net.load_dc.scaling * load_factor)
    dcd.runpp_droop(net)
    vm, units = net.res_bus_dc.vm_pu, net.droop_dc
    assert (vm >= net.bus_dc.min_vm_pu - 1e-9).all() and (vm <= net.bus_dc.max_vm_pu + 1e-9).all()
    assert not (net.res_line_dc.loading_percent > 100 + 1e-6).any()
    on_line = (units.vm_set_pu - net.res_droop_dc.vm_pu) * net.bus_dc.vn_kv.iloc[0] / units.r_droop_ohm
    np.testing.assert_allclose(net.res_droop_dc.i_ka, on_line, atol=1e-9)
    assert (net.res_droop_dc.i_ka <= units.max_i_ka).all()
    return net
