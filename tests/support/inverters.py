"""AC grids with inverter data, and their nonlinear model in volts and amperes, written from the textbook.

It reads the net's tables and shares nothing with the linearisation. Voltages are between lines, and currents
are root three times those of a phase, so that `v * conj(i)` is the whole power.
"""

import copy

import numpy as np
import pandapower as pp
from scipy.integrate import solve_ivp

import pp_dcdroop as dcd

from support import empty_net

LOOPS = {
    "filter_r_ohm": 0.1,
    "filter_l_mh": 1.35,
    "filter_c_uf": 50.0,
    "kp_v": 0.05,
    "ki_v": 390.0,
    "kp_i": 10.5,
    "ki_i": 16_000.0,
    "feedforward": 0.75,
}
DRIFT_PER_S = 4321.0
"""The rate at which an error in Kirchhoff's current law dies away. It shows as an eigenvalue."""
PLL_PER_S = 1e7


def three_inverters(loops, rad_per_s_per_w=9.4e-5):
    """The test system of Pogaku, Prodanovic and Green (2007)."""
    net = empty_net()
    pp.create_buses(net, 3, 0.38105, index=[1, 2, 3])
    pp.create_lines_from_parameters(net, [1, 2], [2, 3], 1.0, [0.23, 0.35], [0.1, 0.58], 0.0, 1.0)
    for bus, ohm in ((1, 25), (3, 20)):
        pp.create_load(net, bus, 0.38105**2 / ohm, const_z_p_percent=100)
    gains = {"droop_hz_per_mw": rad_per_s_per_w * 1e6 / (2 * np.pi), "droop_pu_per_mvar": 3.41163}
    coupling = {"r_ohm": 0.03, "x_ohm": 0.35e-3 * 100 * np.pi, "tau_s": 1 / 31.41}
    dcd.create_droops_ac(net, [1, 2, 3], index=[11, 12, 13], **gains, **coupling, **(LOOPS if loops else {}))
    return net


def random_island(seed, pv=False):
    """A meshed 400 V grid, with a unit and a load behind a transformer. Some are tied to a stiff grid."""
    random = np.random.default_rng(seed)
    net = empty_net(random.choice([1.0, 0.07]))
    net.f_hz = random.choice([50.0, 60.0])
    n = int(random.integers(3, 6))
    *buses, far = random.permutation(20)[: n + 1]
    pp.create_buses(net, n, 0.4, index=buses)
    pp.create_bus(net, 10.0, index=far)
    start = [*(buses[random.integers(k)] for k in range(1, n)), buses[0]]
    ohm = random.uniform(0.1, 0.5, (2, n))
    pp.create_lines_from_parameters(net, start, [*buses[1:], buses[-1]], 1.0, *ohm, 0.0, 1.0)
    pp.create_transformer_from_parameters(
        net, far, buses[1], 0.03, 10.2, 0.4, 1.5, 5.0, 0, 0, 30 * (seed % 2)
    )
    loaded = [far, *random.choice(buses, 2)]
    pp.create_loads(net, loaded, random.uniform(0.002, 0.006, 3), random.uniform(0.0005, 0.003, 3))
    pp.create_load(net, buses[2], 0.0005)
    if pv:
        pp.create_sgen(net, buses[2], 0.006, random.uniform(-0.002, 0.002))
    dcd.create_droops_ac(
        net,
        [buses[0], buses[-1], far],
        f_set_hz=net.f_hz + random.uniform(0, 0.1, 3),
        droop_hz_per_mw=random.uniform(5, 30, 3),
        droop_pu_per_mvar=random.uniform(1, 4, 3),
    )
    for unit in net.droop_ac.index:
        typical = {"x_pu": random.uniform(0.01, 0.08), "tau_s": random.uniform(0.02, 0.1)}
        dcd.fill_inverter_data(net, unit, sn_mva=0.01, inner_loops=bool(random.integers(2)), **typical)
    if seed % 3 == 0:
        pp.create_ext_grid(net, buses[1], 0.99)
    net.user_pf_options = {
        "frequency_dependent": True,
        "calculate_voltage_angles": True,
        "tolerance_mva": 1e-13,
    }
    return net


class Nonlinear:
    """`derivative(t, y)`, and `rest` at the power flow, in the frame of the grid or of the first unit."""

    def __init__(self, net):
        self.net = net = copy.deepcopy(net)
        dcd.runpp_droop(net, frequency_dependent=True)
        self.units = units = net.droop_ac.reindex(columns=net.droop_ac.columns.union(list(LOOPS)))
        self.w0, w = 2 * np.pi * net.f_hz, 2 * np.pi * net.res_droop_ac.f_hz.iloc[0]
        at, n = net.bus.index.get_loc, len(net.bus)
        v = (1e3 * net.bus.vn_kv * net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).values
        self.volts = 1e3 * net.bus.vn_kv[units.bus].values
        s, e = (
            1e6 * (net.res_droop_ac.p_mw + 1j * net.res_droop_ac.q_mvar).values,
            net.res_droop_ac.vm_pu.values * self.volts,
        )
        i_o = np.conj(s) / e
        angle = np.angle(
            v[[at(bus) for bus in units.bus]]
            / (e - (units.r_ohm + 1j * units.x_ohm * w / self.w0).values * i_o)
        )

        # The ends of each coil, where the nodes after the buses are the units, and its R and L.
        coils = [
            ({n + k: 1, at(u.bus): -1}, u.r_ohm, u.x_ohm / self.w0) for k, u in enumerate(units.itertuples())
        ]
        for x in net.line.itertuples():
            ohm = np.array([x.r_ohm_per_km, x.x_ohm_per_km / self.w0]) * x.length_km
            coils.append(({at(x.from_bus): 1, at(x.to_bus): -1}, *ohm))
        for x in net.trafo.itertuples():
            base, ratio = (
                x.vn_lv_kv**2 / x.sn_mva / 100,
                x.vn_lv_kv / x.vn_hv_kv * np.exp(-1j * np.radians(x.shift_degree)),
            )
            leakage = np.sqrt(x.vk_percent**2 - x.vkr_percent**2) * base / self.w0
            coils.append(({at(x.hv_bus): ratio, at(x.lv_bus): -1}, x.vkr_percent * base, leakage))
        self.siemens = np.zeros(n)
        for bus, p, q in zip(net.load.bus, net.res_load.p_mw, net.res_load.q_mvar, strict=True):
            z = abs(v[at(bus)]) ** 2 / (1e6 * (p - 1j * q))
            if q:
                coils.append(({at(bus): 1}, z.real, z.imag / w))
            else:
                self.siemens[at(bus)] += 1 / z.real
        self.ends = np.array(
            [[ends.get(k, 0) for k in range(n + len(units))] for ends, _, _ in coils], complex
        )
        self.r, self.henry = np.array([coil[1:] for coil in coils]).T
        self.pv = np.array([at(bus) for bus in net.sgen.bus], int)
        self.pv_i = 1e6 * (net.sgen.p_mw - 1j * net.sgen.q_mvar).values / abs(v[self.pv])
        self.held, self.v0 = [at(bus) for bus in net.ext_grid.bus], v
        self.bare = np.setdiff1d(np.flatnonzero(self.siemens == 0), self.held)

        self.loops = loops = units.kp_v.notna().values
        self.inner = x = {name: units[name].values[loops] for name in LOOPS}
        self.farad, self.coil = 1e-6 * x["filter_c_uf"], 1e-3 * x["filter_l_mh"]
        i = self.ends @ np.append(v, e * np.exp(1j * angle)) / (self.r + 1j * w * self.henry)
        i_l = i_o[loops] + 1j * w * self.farad * e[loops]
        by_v = (i_l - x["feedforward"] * i_o[loops] - 1j * self.w0 * self.farad * e[loops]) / x["ki_v"]
        by_i = (e[loops] + (x["filter_r_ohm"] + 1j * (w - self.w0) * self.coil) * i_l) / x["ki_i"]
        parts = [i, s, e[loops] + 0j, i_l, by_v, by_i]
        self.cuts = np.cumsum([len(part) for part in parts])
        self.rest = np.concatenate([np.concatenate(parts).view(float), angle, np.angle(v[self.pv])])
        self.scale = np.append(
            np.abs(np.concatenate(parts)).repeat(2) + 1e-3, np.ones(len(angle) + len(self.pv))
        )
        self.first_power = 2 * self.cuts[0]

    def derivative(self, t, y):
        units, x, loops, n = self.units, self.inner, self.loops, len(self.siemens)
        i, s, v_c, i_l, by_v, by_i, _ = np.split(y[: 2 * self.cuts[-1]].copy().view(complex), self.cuts)
        angle, pll = np.split(y[2 * self.cuts[-1] :], [len(s)])
        speed = 2 * np.pi * (units.f_set_hz.values - units.droop_hz_per_mw.values * s.real / 1e6)
        e = self.volts * (units.vm_set_pu.values - units.droop_pu_per_mvar.values * s.imag / 1e6)
        w, made = self.w0 if self.held else speed[0], e + 0j
        made[loops] = v_c
        i_o = i[: len(s)] * np.exp(-1j * angle)

        into = -self.ends.conj().T[:n] @ i
        np.add.at(into, self.pv, self.pv_i * np.exp(1j * pll))
        v = np.append(into / np.where(self.siemens > 0, self.siemens, np.inf), made * np.exp(1j * angle))
        v[self.held] = self.v0[self.held]
        # A bus without a resistor has the voltage at which its currents keep adding up to nothing.
        pull, bare = (
            (self.ends @ v - (self.r + 1j * w * self.henry) * i) / self.henry,
            self.ends[:, self.bare],
        )
        needed = DRIFT_PER_S * into[self.bare] - bare.conj().T @ pull
        v[self.bare] = np.linalg.solve(bare.conj().T @ (bare / self.henry[:, None]), needed)

        own = speed[loops]
        i_ref = x["feedforward"] * i_o[loops] + 1j * self.w0 * self.farad * v_c
        i_ref += x["kp_v"] * (e[loops] - v_c) + x["ki_v"] * by_v
        u = 1j * self.w0 * self.coil * i_l + x["kp_i"] * (i_ref - i_l) + x["ki_i"] * by_i
        change = [
            pull + bare @ v[self.bare] / self.henry,
            (made * i_o.conj() - s) / units.tau_s.values,
            (i_l - i_o[loops]) / self.farad - 1j * own * v_c,
            (u - v_c - (x["filter_r_ohm"] + 1j * own * self.coil) * i_l) / self.coil,
            e[loops] - v_c,
            i_ref - i_l,
        ]
        follows = PLL_PER_S * np.angle(v[self.pv] * np.exp(-1j * pll))
        return np.concatenate([np.concatenate(change).view(float), speed - w, follows])

    def jacobian(self):
        steps = np.diag(1e-6 * self.scale)
        rises = [
            self.derivative(0, self.rest + step) - self.derivative(0, self.rest - step) for step in steps
        ]
        return np.transpose(rises) / (2e-6 * self.scale)

    def eigenvalues(self):
        """By falling real part, without those of the common angle and of the drift."""
        values = np.linalg.eigvals(self.jacobian())
        values = values[np.argsort(abs(values))[0 if self.held else 1 :]]
        values = values[np.argsort(abs(values + DRIFT_PER_S))[2 * len(self.bare) :]]
        return values[np.lexsort((-values.imag, -values.real))]

    def swing(self, t_s, watts):
        """The first unit's measured power less that at rest, at these times after an error in it."""
        start = self.rest.copy()
        start[self.first_power] += watts
        options = {"method": "Radau", "jac": self.jacobian(), "rtol": 1e-9, "atol": 1e-9 * self.scale}
        run = solve_ivp(self.derivative, (0, t_s[-1]), start, t_eval=t_s, **options)
        return run.y[self.first_power] - self.rest[self.first_power]


def fitted_mode(t_s, values):
    """The complex rate of a damped sine with an offset, by Prony's method."""
    steps = np.diff(values)
    a, b = np.linalg.lstsq(np.column_stack([steps[1:-1], steps[:-2]]), steps[2:], rcond=None)[0]
    roots = np.log(np.roots([1, -a, -b]).astype(complex)) / (t_s[1] - t_s[0])
    return roots[roots.imag.argmax()]
