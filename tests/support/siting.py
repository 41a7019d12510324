"""Small random grids, and exhaustive siting on a power flow that shares no code with the package."""

from dataclasses import dataclass, field
from itertools import combinations, product

import numpy as np
import pandapower as pp
import pandas as pd

import pp_dcdroop as dcd
from pp_dcdroop.extend import Study
from pp_dcdroop.optimization.siting._study import SitingStudy, scope_for

from . import empty_net


@dataclass
class Grid:
    """A 1 kV grid with a source at 1 pu on bus 0, so that ohms, MW and kA are all per unit."""

    start: np.ndarray
    end: np.ndarray
    z: np.ndarray
    load: np.ndarray
    """Complex on AC."""
    current_share: float = 0.0
    impedance_share: float = 0.0
    droop_ohm: float = 0.0
    """If not zero, the source is a droop unit."""
    min_vm: float = 0.5
    max_vm: float = 1.5
    max_i: np.ndarray | float = 1e3
    levels: np.ndarray = field(default_factory=lambda: np.ones(1))
    available: np.ndarray = field(default_factory=lambda: np.ones(1))
    weights: np.ndarray = field(default_factory=lambda: np.ones(1))

    @property
    def ac(self):
        return np.iscomplexobj(self.load)

    def flow(self, generation):
        """Voltages and line currents by the Z-bus iteration. `generation` is by design, period and bus."""
        ends = np.eye(len(self.load))[self.start] - np.eye(len(self.load))[self.end]
        y = ends.T @ (ends / self.z[:, None])
        impedance = np.zeros_like(y)
        impedance[1:, 1:] = np.linalg.inv(y[1:, 1:])
        impedance += self.droop_ohm
        v = np.ones(generation.shape, y.dtype)
        for _ in range(200):
            vm = np.abs(v)
            shape = 1 + self.current_share * (vm - 1) + self.impedance_share * (vm**2 - 1)
            v, last = 1 + np.conj((generation - self.levels[:, None] * self.load * shape) / v) @ impedance, v
            if np.abs(v - last).max() < 1e-13:
                return np.abs(v), np.abs(v @ ends.T / self.z)
        raise AssertionError("the reference power flow did not converge")

    def judge(self, generation):
        """By design and period: the loss, and the worst relative excess over a limit."""
        vm, i = self.flow(generation)
        excess = [1 - vm / self.min_vm, vm / self.max_vm - 1, i / self.max_i - 1]
        return i**2 @ self.z.real, np.concatenate(excess, axis=-1).max(axis=-1)

    def generation(self, sites, sizes):
        """For sizes by design and site."""
        return self.available[:, None] * (np.asarray(sizes) @ np.eye(len(self.load))[list(sites)])[:, None]

    def net(self):
        net, n = empty_net(), len(self.load)
        limits = {"min_vm_pu": self.min_vm, "max_vm_pu": self.max_vm}
        z, i = 100 * self.impedance_share, 100 * self.current_share
        if self.ac:
            pp.create_buses(net, n, 1.0, **limits)
            pp.create_lines_from_parameters(
                net, self.start, self.end, 1.0, self.z.real, self.z.imag, 0.0, self.max_i / 3**0.5
            )
            pp.create_loads(net, range(n), self.load.real, self.load.imag)
            for part in "pq":
                net.load[[f"const_z_{part}_percent", f"const_i_{part}_percent"]] = z, i
            pp.create_ext_grid(net, 0)
            return net
        pp.create_buses_dc(net, n, 1.0, **limits)
        pp.create_lines_dc_from_parameters(net, self.start, self.end, 1.0, self.z, self.max_i)
        dcd.create_zip_loads_dc(net, range(n), self.load)
        net.load_dc[["const_z_percent", "const_i_percent"]] = z, i
        if self.droop_ohm:
            dcd.create_droop_dc(net, 0, r_droop_ohm=self.droop_ohm)
        else:
            pp.create_source_dc(net, 0)
        return net

    def site(self, *args, **options):
        net = self.net()
        if len(self.levels) > 1:
            options |= {"weights": self.weights, "availability": pd.Series(self.available)}
            options["scenarios"] = dcd.scale_loads(net, self.levels)
        return dcd.site_generators(net, *args, write=False, progress=False, **options)

    def check(self, result):
        """The result's objective is its design's loss, and the design holds the limits."""
        output = result.output_mw.to_numpy() @ np.eye(len(self.load))[result.units.bus.tolist()]
        loss, excess = self.judge(output[None])
        np.testing.assert_allclose(result.objective, loss[0] @ self.weights, rtol=1e-6, atol=1e-12)
        assert excess.max() < 1e-7


def random_grid(seed, n=7, ties=0, ac=False, periods=1, **more):
    random = np.random.default_rng(seed)
    child = np.arange(1, n)
    parent = np.maximum(child - random.integers(1, 4, n - 1), 0)
    near = random.integers(0, n - 3, ties)
    a, b = np.append(parent, near), np.append(child, near + 3)
    turned = random.random(len(a)) < 0.3
    z = random.uniform(0.02, 0.2, len(a)) / n
    load = np.append(0, random.uniform(0.1, 2, n - 1) / n)
    if ac:
        z, load = z * (1 + 1j * random.uniform(0.3, 1.5, len(z))), load * (1 + 1j * random.uniform(0, 0.4, n))
    if periods > 1:
        more["levels"], more["available"] = random.uniform(0.2, 1, (2, periods))
        more["weights"] = random.uniform(0.1, 3, periods)
    return Grid(np.where(turned, b, a), np.where(turned, a, b), z, load, **more)


def siting_study(net, *args, scenarios=None, weights=None, **options):
    """The problem as `site_generators` reads it."""
    return SitingStudy(Study(net, scope_for(net), scenarios, weights), *args, **options)


def least_loss(grid, sites, most, least=0.0, total=np.inf):
    """The best of ever finer meshes of sizes, so no bound is above it; inf if none holds the limits."""
    best, centre, width = np.inf, np.full(len(sites), (least + most) / 2), (most - least) / 2
    mesh = np.array(list(product(np.linspace(-1, 1, 11), repeat=len(sites))))
    for _ in range(7):
        sizes = np.clip(centre + width * mesh, least, most)
        loss, excess = grid.judge(grid.generation(sites, sizes))
        loss = np.where((excess.max(axis=1) <= 0) & (sizes.sum(axis=1) <= total), loss @ grid.weights, np.inf)
        if loss.min() == np.inf:
            break
        best, centre, width = min(best, loss.min()), sizes[loss.argmin()], width / 3
    return best


def exhaustive(grid, n_units, most, least=0.0, total=np.inf):
    counts = range(n_units + 1) if least else [n_units]
    placements = (sites for count in counts for sites in combinations(range(len(grid.load)), count))
    return min(least_loss(grid, sites, most, least, total) for sites in placements)
