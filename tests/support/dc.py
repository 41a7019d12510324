"""DC grids in volts and amperes, written from the manual's equations without any of the package's solver."""

import numpy as np
import pandas as pd

import pp_dcdroop as dcd

from support import empty_net


def dc_net(n, lines=(), vn_kv=0.4, sn_mva=1.0, index=None):
    """`n` buses, joined by lines given as (from, to, ohm). Direct, since pandapower's creators are slow."""
    net = empty_net(sn_mva)
    index = range(n) if index is None else index
    net.bus_dc = pd.DataFrame({"name": None, "vn_kv": vn_kv, "in_service": True}, index=list(index))
    if len(lines):
        start, end, ohm = zip(*lines, strict=True)
        columns = {"from_bus_dc": start, "to_bus_dc": end, "r_ohm_per_km": ohm, "length_km": 1.0}
        others = {"g_us_per_km": 0.0, "max_i_ka": 1.0, "df": 1.0, "parallel": 1, "in_service": True}
        net.line_dc = pd.DataFrame(columns | others)
    return net


def case_a(load_mw=0.0076, **options):
    """400 V behind 0.5 ohm of droop and 0.5 ohm of line: 7.6 kW gives 390 V, 380 V and 20 A."""
    net = dc_net(2, [(0, 1, 0.5)], **options)
    dcd.create_droop_dc(net, 0, r_droop_ohm=0.5)
    dcd.create_zip_load_dc(net, 1, p_mw=load_mw)
    return net


def unit_ka(unit, points, vn_kv, vm_pu):
    """The current of a unit, given as a mapping of its columns, with the points of its curve."""
    kv = vm_pu * vn_kv
    error = unit["vm_set_pu"] - vm_pu
    error = np.sign(error) * max(abs(error) - unit["deadband_pu"], 0)
    if unit["r_droop_ohm"] > 0:
        ka = unit["i_set_ka"] + error * vn_kv / unit["r_droop_ohm"]
    elif unit["droop_pu_per_mw"] > 0:
        ka = (unit["p_set_mw"] + error / unit["droop_pu_per_mw"]) / kv
    elif np.isnan(points["p_mw"][0]):
        ka = np.interp(vm_pu, points["vm_pu"], points["i_ka"])
    else:
        ka = np.interp(vm_pu, points["vm_pu"], points["p_mw"]) / kv
    ka = np.fmax(ka, np.fmax(unit["min_i_ka"], unit["min_p_mw"] / kv))
    return float(np.fmin(ka, np.fmin(unit["max_i_ka"], unit["max_p_mw"] / kv)))


class Equations:
    """The current balance of a net of one voltage level with everything in service."""

    def __init__(self, net):
        self.kv, n, at = net.bus_dc.vn_kv.iloc[0], len(net.bus_dc), net.bus_dc.index.get_indexer
        lines = net.line_dc
        ends = np.zeros((len(lines), n))
        ends[np.arange(len(lines)), at(lines.from_bus_dc)] = 1
        ends[np.arange(len(lines)), at(lines.to_bus_dc)] = -1
        self.ends, self.siemens = (
            ends,
            (lines.parallel / lines.r_ohm_per_km / lines.length_km).to_numpy(float),
        )
        self.zip = np.zeros((3, n))
        if len(loads := net.load_dc):
            z, i = loads.const_z_percent / 100, loads.const_i_percent / 100
            self.zip = np.array(
                [np.bincount(at(loads.bus_dc), loads.p_dc_mw * x, n) for x in (z, i, 1 - z - i)]
            )
        curves = net.get("droop_curve", pd.DataFrame({"curve": [], "vm_pu": []})).sort_values("vm_pu")
        points = {curve: rows.to_dict("list") for curve, rows in curves.groupby("curve")}
        units = net.droop_dc.to_dict("records") if "droop_dc" in net else []
        self.units = [(at([unit["bus_dc"]])[0], unit, points.get(unit["curve"])) for unit in units]
        self.free = np.setdiff1d(np.arange(n), at(net.source_dc.bus_dc))

    def drawn_ka(self, vm):
        """By bus: the current into the loads, less that of the units."""
        ka = (self.zip[0] * vm + self.zip[1] + self.zip[2] / vm) / self.kv
        for bus, unit, points in self.units:
            ka[bus] -= unit_ka(unit, points, self.kv, vm[bus])
        return ka

    def mismatch_ka(self, vm):
        return self.ends.T @ (self.siemens * (self.ends @ vm) * self.kv) + self.drawn_ka(vm)

    def jacobian(self, vm, side):
        """Over the free buses; `side` picks between the slopes on the two sides of a corner."""
        here, h = self.drawn_ka(vm), 1e-6
        slope = side((self.drawn_ka(vm + h) - here) / h, (here - self.drawn_ka(vm - h)) / h)
        matrix = self.ends.T @ (self.siemens[:, None] * self.ends) * self.kv + np.diag(slope)
        return matrix[np.ix_(self.free, self.free)]

    def margin(self, vm, side=np.minimum):
        """The least eigenvalue, positive for a stable state."""
        return np.linalg.eigvalsh(self.jacobian(vm, side)).min(initial=np.inf)


def _random_unit(net, random, bus, vm, kv, mw):
    """A unit whose state at `vm` is on a slope, in a deadband, on a corner, or at a limit."""
    width, deadband = 10 ** random.uniform(-2.5, -0.7), random.choice([0, random.uniform(0.002, 0.03)])
    offset = random.choice([deadband, -deadband, *random.normal(0, [width + deadband] * 3)])
    unit = dict.fromkeys(("r_droop_ohm", "droop_pu_per_mw", "curve"), np.nan)
    unit |= dict.fromkeys(("min_i_ka", "max_i_ka", "min_p_mw", "max_p_mw"), np.nan)
    unit |= {"vm_set_pu": max(vm + offset, 0.3), "deadband_pu": deadband, "i_set_ka": 0.0, "p_set_mw": 0.0}
    base, kind, points = random.choice([0, random.normal(0, mw)]), random.integers(5), None
    if kind < 2:
        unit |= {"r_droop_ohm": width * kv**2 / mw, "i_set_ka": base / kv}
    elif kind < 4:
        unit |= {"droop_pu_per_mw": width / mw, "p_set_mw": base}
    else:
        size = random.integers(2, 6)
        vm_pu = np.cumsum(random.uniform(0.1, 1, size)) * width
        vm_pu += max(vm - random.choice([*vm_pu, *random.uniform(-0.2, 1.2, 4) * vm_pu[-1]]), 0.01)
        value = base + mw - np.cumsum(random.uniform(0, 1, size) * (random.random(size) < 0.7)) * mw
        column = "p_mw" if random.random() < 0.5 else "i_ka"
        points = {"vm_pu": vm_pu, "p_mw": [np.nan], column: value if column == "p_mw" else value / kv}
        unit |= {"deadband_pu": 0.0, "curve": dcd.create_droop_curve(net, vm_pu, **{column: points[column]})}
    ka = unit_ka(unit, points, kv, vm)
    upper = ka + random.choice([0, 1e-3, -0.2, 0.3, 1, 1]) * mw / kv
    lower = min(ka - random.choice([0, 1e-3, -0.2, 0.3, 1, 1]) * mw / kv, upper - 0.1 * mw / kv)
    for side, limit in (("max", upper), ("min", lower)):
        if random.random() < 0.4:
            unit[f"{side}_i_ka"] = limit
        if random.random() < 0.4:
            unit[f"{side}_p_mw"] = limit * kv * vm
    return unit | {"bus_dc": bus}


def grid_around_solution(seed, most_buses=9):
    """A random meshed grid, and voltages that are a stable solution of it."""
    random = np.random.default_rng(seed)
    while True:
        n, kv = random.integers(1, most_buses + 1), random.choice([0.048, 0.38, 12.66, 500.0])
        mw, spread = kv**2 * 10 ** random.uniform(-2, 0), 10 ** random.uniform(-3, -1)
        pairs = [(random.integers(k), k) for k in range(1, n)]
        pairs += [tuple(random.choice(n, 2, replace=False)) for _ in range(random.integers(n))]
        lines = [(a, b, spread * kv**2 / mw * 10 ** random.uniform(-0.5, 0.7)) for a, b in pairs]
        net = dc_net(n, lines, kv, random.choice([0.01, 1, 100]))
        vm = np.clip(random.normal(1, 0.03) + random.normal(0, spread, n), 0.6, 1.3)
        units = pd.DataFrame(
            _random_unit(net, random, bus, vm[bus], kv, mw)
            for bus in random.integers(n, size=random.integers(1, 3 + n // 2))
        )
        dcd.create_droops_dc(net, units.pop("bus_dc"), **units)
        if random.random() < 0.2:
            net.source_dc.loc[0] = {"bus_dc": 0, "vm_pu": vm[0], "in_service": True}
        i_ka, g = (
            random.uniform(0, 1, n) * (random.random(n) < random.random()) * mw / x for x in (kv, kv**2)
        )
        dcd.create_zip_loads_dc(net, range(n), 0, i_ka, g)
        dcd.create_zip_loads_dc(net, range(n), -Equations(net).mismatch_ka(vm) * kv * vm)
        if Equations(net).margin(vm) > 1e-3 * mw / kv and not dcd.check_net(net):
            return net, vm


def assert_highest_stable(net, known):
    """The net's result solves the equations, is stable, and is no lower than a known stable solution."""
    equations, vm = Equations(net), net.res_bus_dc.vm_pu.to_numpy()
    assert equations.margin(vm, np.maximum) > 0
    error = np.linalg.solve(equations.jacobian(vm, np.maximum), equations.mismatch_ka(vm)[equations.free])
    assert np.abs(error).max(initial=0) < 1e-9
    assert (vm > known - 1e-8).all()


def scenarios_around_solutions(seed, size, most_buses=8):
    """A random meshed 1 kV grid, scenarios that each have a known stable solution, and those solutions.

    Few resistive loads and many flat units make these far harder than `grid_around_solution`: many are
    barely stable, or have several stable states.
    """
    random = np.random.default_rng(seed)
    n = random.integers(1, most_buses + 1)
    pairs = [(random.integers(k), k) for k in range(1, n)]
    pairs += [tuple(random.choice(n, 2, replace=False)) for _ in range(random.integers(n))]
    spread = 10 ** random.uniform(-3, -0.8)
    net = dc_net(n, [(a, b, spread * 10 ** random.uniform(-0.5, 0.7)) for a, b in pairs], vn_kv=1.0)
    bus = random.integers(n, size=random.integers(1, 3 + n // 2))
    dcd.create_droops_dc(net, bus, r_droop_ohm=1)
    dcd.create_zip_loads_dc(
        net, np.tile(range(n), 3), np.repeat([1, 0, 0], n), *np.repeat(np.eye(3)[1:], n, 1)
    )
    equations, shape = Equations(net), (size, len(bus))
    laplacian = equations.ends.T @ (equations.siemens[:, None] * equations.ends)
    vm = np.clip(random.normal(1, 0.03, (size, 1)) + random.normal(0, spread, (size, n)), 0.5, 1.4)
    v = vm[:, bus]

    def either(chance, yes, no):
        return np.where(random.random(shape) < chance, yes, no)

    width, band = 10 ** random.uniform(-3, -0.5, shape), either(0.6, random.uniform(0.002, 0.03, shape), 0)
    offset = either(0.3, random.choice([-1, 1], shape) * band, random.normal(0, width + band))
    vm_set, base = np.maximum(v + offset, 0.3), either(0.5, random.normal(0, 1, shape), 0)
    by_power = either(0.5, True, False)
    limits = dict.fromkeys(("min_i_ka", "min_p_mw", "max_i_ka", "max_p_mw"), np.nan)

    def unit(x):
        line = base + np.sign(vm_set - x) * np.maximum(abs(vm_set - x) - band, 0) / width
        ka = np.fmax(np.where(by_power, line / x, line), np.fmax(limits["min_i_ka"], limits["min_p_mw"] / x))
        return np.fmin(ka, np.fmin(limits["max_i_ka"], limits["max_p_mw"] / x))

    room = [0, 1e-3, 1e-3, -0.2, 0.03, 0.3, 1]
    upper = unit(v) + random.choice(room, shape)
    lower = np.minimum(unit(v) - random.choice(room, shape), upper - 0.01)
    for side, limit in (("min", lower), ("max", upper)):
        limits |= {f"{side}_i_ka": either(0.5, limit, np.nan), f"{side}_p_mw": either(0.5, limit * v, np.nan)}
    i, g = (random.random((size, n)) * random.choice([0, 0, 0.1, 1], (size, 1)) for _ in range(2))
    at_bus, h = np.eye(n)[bus], 1e-7
    p = (unit(v) @ at_bus - vm @ laplacian - i - g * vm) * vm
    stiffness = np.minimum(unit(v) - unit(v + h), unit(v - h) - unit(v)) / h @ at_bus + g - p / vm**2
    stable = np.linalg.eigvalsh(laplacian + stiffness[:, :, None] * np.eye(n))[:, 0] > 1e-4
    columns = {
        "vm_set_pu": vm_set,
        "deadband_pu": band,
        "r_droop_ohm": np.where(by_power, np.nan, width),
        "droop_pu_per_mw": np.where(by_power, width, np.nan),
        "i_set_ka": base * ~by_power,
        "p_set_mw": base * by_power,
        **limits,
    }
    scenarios = {("droop_dc", column): pd.DataFrame(values[stable]) for column, values in columns.items()}
    scenarios["load_dc", "p_dc_mw"] = pd.DataFrame(np.hstack([p, i, g])[stable])
    return net, scenarios, vm[stable]
