"""Grids with batteries and bands, and their laws written out apart from the package."""

import numpy as np
import pandapower as pp
import pandas as pd

import pp_dcdroop as dcd

from support import empty_net


class Side:
    """The names of one kind of grid, so that a test can be written once. A level is 1 at nominal."""

    def __init__(self, is_dc):
        self.is_dc, self.scale = is_dc, 1.0 if is_dc else 50.0
        self.unit, self.load, self.sgen, self.bus = (
            ("droop_dc", "load_dc", "sgen_dc", "bus_dc") if is_dc else ("droop_ac", "load", "sgen", "bus")
        )
        self.power, self.level = ("p_dc_mw", "vm_pu") if is_dc else ("p_mw", "f_hz")
        self.shift, self.deadband = (
            ("soc_shift_pu", "deadband_pu") if is_dc else ("soc_shift_hz", "deadband_hz")
        )
        self.set, self.gain = ("vm_set_pu", "droop_pu_per_mw") if is_dc else ("f_set_hz", "droop_hz_per_mw")
        self.band = ("vm_full_pu", "vm_zero_pu") if is_dc else ("f_full_hz", "f_zero_hz")

    def __repr__(self):
        return "dc" if self.is_dc else "ac"

    def net(self, buses=1):
        net = empty_net()
        (pp.create_buses_dc if self.is_dc else pp.create_buses)(net, buses, 0.4)
        net[self.bus][["min_vm_pu", "max_vm_pu"]] = 0.5, 1.5
        return net

    def add_unit(self, net, level=1.0, droop=0.1, bus=0, **columns):
        """`droop` is the level lost per MW."""
        columns |= {self.set: level * self.scale, self.gain: droop * self.scale}
        if self.is_dc:
            return dcd.create_droop_dc(net, bus, **columns)
        return dcd.create_droop_ac(net, bus, **{"droop_pu_per_mvar": 0.1, **columns})

    def add_battery(self, net, mwh=1.0, mw=0.5, shift=0.0, **columns):
        sizes = {"max_e_mwh": mwh, "min_p_mw": -mw, "max_p_mw": mw, self.shift: shift * self.scale}
        return self.add_unit(net, **(sizes | columns))

    def _banded(self, band):
        return {column: level * self.scale for column, level in zip(self.band, band, strict=False)}

    def add_load(self, net, p_mw, band=(), bus=0, **columns):
        create = dcd.create_zip_load_dc if self.is_dc else pp.create_load
        return create(net, bus, p_mw, **self._banded(band), **columns)

    def add_sgen(self, net, p_mw, band=(), bus=0, **columns):
        create = dcd.create_sgen_dc if self.is_dc else pp.create_sgen
        return create(net, bus, p_mw, **self._banded(band), **columns)

    def add_source(self, net, bus=0):
        (pp.create_source_dc if self.is_dc else pp.create_ext_grid)(net, bus)
        return ("source_dc" if self.is_dc else "ext_grid"), 0

    def loads(self, *columns, index=None):
        """Profiles of the loads' powers."""
        return {(self.load, self.power): pd.DataFrame(np.array(columns, float).T, index)}


DC, AC = Side(True), Side(False)


def stacked_bus(side, diesel_mw, pv_mw, battery_mwh, battery_mw):
    """From the top: the generator curtails, the battery works, the diesel starts and the load sheds."""
    net = side.net()
    side.add_sgen(net, pv_mw, (1.02, 1.03))
    losses = {"charge_efficiency_percent": 95, "discharge_efficiency_percent": 100 / 1.05}
    side.add_battery(net, battery_mwh, battery_mw, droop=0.01 / battery_mw, soc_percent=0, **losses)
    side.add_unit(net, 0.985, 0.01 / diesel_mw, min_p_mw=0, max_p_mw=diesel_mw)
    side.add_load(net, 1.0, (0.97, 0.96))
    return net


def made_up_year(seed, steps=8760, per_day=24):
    """Load and renewable power, each near 1 at its peak."""
    random, day = np.random.default_rng(seed), np.arange(steps) / per_day
    season, weather = np.cos(2 * np.pi * day / 365), random.random((2, int(day[-1]) + 1))[:, day.astype(int)]
    load = 0.55 + 0.2 * season - 0.15 * np.cos(2 * np.pi * day) + 0.1 * random.random(steps)
    sun = np.maximum(-np.cos(2 * np.pi * day), 0) * (0.7 - 0.3 * season) * (0.2 + 0.8 * weather[0])
    return load, sun + 0.3 * weather[1] ** 3


def _add_feeder(net, side, random, n, all_banded):
    """About 0.1 MW of load on a tree, perhaps with a loop."""
    first = len(net[side.bus])
    (pp.create_buses_dc if side.is_dc else pp.create_buses)(net, n, 0.7 if side.is_dc else 0.4)
    start, end = [int(random.integers(k)) for k in range(1, n)], list(range(1, n))
    if n > 3 and random.random() < 0.4:
        start, end = [*start, 0], [*end, n - 1]
    start, end, ohm = np.add(start, first), np.add(end, first), random.uniform(0.005, 0.03, len(end))
    if len(end) and side.is_dc:
        pp.create_lines_dc_from_parameters(net, start, end, 1.0, ohm, 1.0)
    elif len(end):
        pp.create_lines_from_parameters(net, start, end, 1.0, 0.3 * ohm, 0.5 * ohm, 0.0, 1.0)

    def bus():
        return first + int(random.integers(n))

    def band(low, high, way):
        full = random.uniform(low, high)
        return (full, full + way * random.uniform(0.002, 0.02)) if all_banded or random.random() < 0.7 else ()

    softer = {} if side.is_dc else {"droop_pu_per_mvar": 0.8}
    for _ in range(random.integers(1, 4)):
        mw = random.uniform(0.02, 0.1)
        side.add_battery(
            net,
            random.uniform(0.05, 0.4),
            mw,
            random.choice([0, 0.005]),
            level=random.uniform(0.995, 1.005),
            droop=random.uniform(0.01, 0.03) / mw,
            bus=bus(),
            soc_percent=random.choice([0, 100, random.uniform(2, 100)]),
            min_soc_percent=random.choice([0, 15]),
            max_soc_percent=random.choice([100, 90]),
            charge_efficiency_percent=random.uniform(85, 100),
            discharge_efficiency_percent=random.uniform(85, 100),
            self_discharge_percent_per_day=random.choice([0, 0, 5]),
            **{side.deadband: random.choice([0, 0.003]) * side.scale},
            **softer,
        )
    if random.random() < 0.5:
        most = random.uniform(0.02, 0.08)
        side.add_unit(net, 0.98, 0.01 / most, bus(), min_p_mw=0, max_p_mw=most, **softer)
    for _ in range(loads := random.integers(1, 5)):
        p, share = random.uniform(0.05, 0.15) / loads, random.choice([0, 0, 0.3])
        if side.is_dc:
            side.add_load(net, p * (1 - share), band(0.92, 0.97, -1), bus(), g_siemens=p * share / 0.49)
        else:
            shares = {"const_z_p_percent": 100 * share, "const_i_q_percent": 50 * share}
            side.add_load(net, p, band(0.92, 0.97, -1), bus(), q_mvar=0.3 * p, **shares)
    for _ in range(random.integers(1, 3)):
        side.add_sgen(net, random.uniform(0.05, 0.2), band(1.02, 1.05, 1), bus())


def random_microgrid(seed, kind, all_banded=False, steps=48):
    """A net of the kind "dc", "ac" or "hybrid", its profiles, and the hours of its steps."""
    random, net = np.random.default_rng(seed), empty_net()
    for side in {"dc": [DC], "ac": [AC], "hybrid": [DC, AC]}[kind]:
        _add_feeder(net, side, random, int(random.integers(1, 9)), all_banded)
    if kind == "hybrid":
        link = {"f_set_hz": 50, "droop_mw_per_hz": 0.03} if random.random() < 0.5 else {}
        losses = {
            "efficiency_percent": 97,
            "quadratic_loss_per_mw": 0.2,
            "no_load_mw": 2e-4 * (not all_banded),
        }
        most = 0.0 if all_banded else 0.04
        DC.add_unit(net, 1.0, 0.5, supply_bus=0, min_p_mw=-most, max_p_mw=most, **losses, **link)
    sun = np.maximum(np.sin(np.arange(steps) * 2 * np.pi / 24), 0)[:, None]
    profiles = {}
    for table in (table for table in ("load", "load_dc", "sgen", "sgen_dc") if len(net.get(table, ()))):
        level = random.uniform(0, 1.2, (steps, len(net[table])))
        profiles[table, "scaling"] = pd.DataFrame(level * sun.round(9) if "sgen" in table else level)
    if kind != "hybrid" and random.random() < 0.3:
        table, _ = (DC if kind == "dc" else AC).add_source(net)
        profiles[table, "in_service"] = pd.DataFrame(np.arange(steps) % 20 < 6)
    return net, profiles, random.choice([0.25, 0.5, 1.0], steps)


def _cells(net, table, column, empty):
    return net[table].get(column, pd.Series(np.nan, net[table].index)).fillna(empty).to_numpy(float)


def _check_units(net, side, result, hours):
    """Each unit is on its law, and each charge is the sum of its steps."""

    def cells(column, empty=0.0):
        return _cells(net, side.unit, column, empty)

    p, level, end = (result[f"res_{side.unit}", c].to_numpy() for c in ("p_mw", side.level, "soc_percent"))
    size, h = cells("max_e_mwh", np.nan), hours[:, None]
    into, out = (cells(f"{way}_efficiency_percent", 100) / 100 for way in ("charge", "discharge"))
    soc = np.vstack([cells("soc_percent", 50), end[:-1]])
    taken = h * np.where(p > 0, p / out, p * into)
    left = (soc - 100 * taken / size) * (1 - cells("self_discharge_percent_per_day") / 2400 * h)
    np.testing.assert_allclose(end, left, atol=1e-8)
    error = cells(side.set) + np.nan_to_num(cells(side.shift) * (soc - 50) / 100) - level
    law = np.sign(error) * np.maximum(np.abs(error) - cells(side.deadband), 0) / cells(side.gain)
    works = level > 0
    if side.is_dc and (linked := cells("supply_bus", -1) >= 0).any():
        f_hz = result["res_droop_ac", "f_hz"].to_numpy()[:, :1]
        law += np.nan_to_num(cells("droop_mw_per_hz") * (f_hz - cells("f_set_hz")))
        works &= ~linked | (f_hz > 0)
    most = np.maximum(soc - cells("min_soc_percent"), 0) / 100 * size * out / h
    least = -np.maximum(cells("max_soc_percent", 100) - soc, 0) / 100 * size / into / h
    law = np.clip(law, np.fmax(least, cells("min_p_mw")), np.fmin(most, cells("max_p_mw")))
    np.testing.assert_allclose(p, np.where(works, law, 0), atol=1e-9)
    return p


def _check_bands(net, side, table, profiles, result):
    """Each load or generator has the power that its band leaves. Returns that, with Q."""
    vm = result[f"res_{side.bus}", "vm_pu"].to_numpy()[:, net[table][side.bus]]
    level = vm if side.is_dc else result["res_droop_ac", "f_hz"].to_numpy()[:, :1]
    full, zero = (_cells(net, table, column, np.nan) for column in side.band)
    kept = np.where(np.isnan(full), 1, np.clip((level - zero) / (full - zero), 0, 1))
    power, v = side.power if table == side.load else "p_mw", np.fmax(vm, full) if side.is_dc else vm
    z = _cells(net, table, "const_z_percent" if side.is_dc else "const_z_p_percent", 0) / 100
    scaling = profiles[table, "scaling"].to_numpy()
    whole = scaling * net[table][power].to_numpy() * (1 - z + z * v**2)
    p = result[f"res_{table}", power].to_numpy()
    np.testing.assert_allclose(p, np.where(vm > 0, whole * kept, 0), atol=1e-9)
    missing = result[f"res_{table}", "shed_mw" if table == side.load else "curtailed_mw"].to_numpy()
    np.testing.assert_allclose(missing[vm > 0], (whole * (1 - kept))[vm > 0], atol=1e-9)
    if table != "load":
        return p
    i = _cells(net, table, "const_i_q_percent", 0) / 100
    q = np.where(vm > 0, scaling * net.load.q_mvar.to_numpy() * (1 - i + i * vm) * kept, 0)
    np.testing.assert_allclose(result["res_load", "q_mvar"], q, atol=1e-9)
    return p + 1j * q


def check_steps(net, profiles, hours, result):
    """Every step of a run of a `random_microgrid` obeys the laws and Kirchhoff, and the energy adds up."""
    for side in (side for side in (DC, AC) if len(net[side.bus])):
        v = np.nan_to_num(result[f"res_{side.bus}", "vm_pu"].to_numpy()) * net[side.bus].vn_kv.to_numpy()
        fed = {side.unit: _check_units(net, side, result, hours)}
        fed[side.sgen] = _check_bands(net, side, side.sgen, profiles, result)
        fed[side.load] = -_check_bands(net, side, side.load, profiles, result)
        if side.is_dc:
            fed["source_dc"], lines = result["res_source_dc", "p_dc_mw"].to_numpy(), net.line_dc
            ends, ohm = (lines.from_bus_dc, lines.to_bus_dc), lines.r_ohm_per_km
        else:
            v = v * np.exp(1j * np.radians(np.nan_to_num(result["res_bus", "va_degree"].to_numpy())))
            fed["droop_ac"] = fed["droop_ac"] + 1j * result["res_droop_ac", "q_mvar"].to_numpy()
            fed["ext_grid"] = (
                result["res_ext_grid", "p_mw"] + 1j * result["res_ext_grid", "q_mvar"]
            ).to_numpy()
            ends, ohm = (
                (net.line.from_bus, net.line.to_bus),
                net.line.r_ohm_per_km + 1j * net.line.x_ohm_per_km,
            )
        balance = np.zeros(v.shape, complex)
        for table, powers in fed.items():
            np.add.at(balance.T, net[table][side.bus].to_numpy(int), powers.T)
        if not side.is_dc and len(net.bus_dc):
            p, link = result["res_droop_dc", "p_mw"].to_numpy()[:, -1], net.droop_dc.iloc[-1]
            drawn = np.where(p > 0, p / 0.97, p * 0.97) + 0.2 * p**2 + link.no_load_mw
            balance[:, 0] -= drawn * (result["res_bus_dc", "vm_pu"][0] > 0) * (v[:, 0] != 0)
        for a, b, z in zip(*ends, ohm, strict=True):
            for near, far in ((a, b), (b, a)):
                balance[:, near] -= v[:, near] * np.conj((v[:, near] - v[:, far]) / z)
        np.testing.assert_allclose(balance, 0, atol=1e-9)
    assert abs(imbalance(net, result)) < 1e-11 * result.energy.to_numpy().sum() + 1e-11


def imbalance(net, result):
    """What sources and generators give, less what is served, lost and stored. A converter only passes on."""
    given = result.energy.supplied_mwh - result.energy.absorbed_mwh
    sources = [label for label in given.index if label[0] in ("sgen", "sgen_dc", "ext_grid", "source_dc")]
    for table in (table for table in ("droop_dc", "droop_ac") if table in net):
        units = net[table].reindex(columns=["max_e_mwh", "supply_bus", "supply_bus_dc"])
        sources += [(table, k) for k in units.index[units.isna().all(axis=1) & (net[table].max_p_mw != 0)]]
    uses = ["served_mwh", "line_loss_mwh", "converter_loss_mwh", "storage_loss_mwh", "stored_mwh"]
    return given[sources].sum() - result.summary[uses].sum()
