"""Timing, reporting and generated feeders for the benchmarks."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
import pandapower as pp

import pp_dcdroop as dcd


def best_time(work: Callable[[], Any], seconds: float = 1.5, least: int = 3) -> float:
    """The shortest of at least `least` runs, repeated for about `seconds`, after one run to warm up."""
    work()
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(work: Callable[[], Any]) -> int:
    """The most memory that it takes beyond what is already there."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


class Report:
    """Prints one line for each figure, and remembers the targets that were missed."""

    def __init__(self) -> None:
        self.missed: list[str] = []

    def line(self, work: str, figure: str, target: str = "", met: bool = True) -> None:
        verdict = f"  [{target}: {'met' if met else 'MISSED'}]" if target else ""
        print(f"{work:<62} {figure}{verdict}", flush=True)
        if not met:
            self.missed.append(work)

    def speedup(self, work: str, ours: float, peer: float, at_least: float | None = None) -> None:
        figure = f"{duration(ours)} against {duration(peer)}: {peer / ours:.1f}x"
        target = "" if at_least is None else f"at least {at_least:.3g}x"
        self.line(work, figure, target, at_least is None or peer / ours >= at_least)


def require_agreement(work: str, ours: Any, peer: Any, tolerance: float) -> None:
    """Stop unless two answers agree: the speed of a wrong answer means nothing."""
    difference = np.max(np.abs(np.asarray(ours) - np.asarray(peer)))
    if not difference <= tolerance:
        raise SystemExit(f"{work}: the answers differ by {difference:.3g}, more than {tolerance:g}")


def random_tree(n: int, seed: int = 0, ties: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the branches of a feeder on buses 0 to n - 1, then `ties` more that close loops.

    A bus continues the lateral before it, or one time in five starts a new one anywhere.
    """
    random = np.random.default_rng(seed)
    child = np.arange(1, n)
    parent = np.where(random.random(n - 1) < 0.8, child - 1, (random.random(n - 1) * child).astype(int))
    near = random.integers(0, n - 2, ties)
    far = np.minimum(near + random.integers(2, 200, ties), n - 1)
    return np.append(parent, near), np.append(child, far)


def dc_feeder(n: int, seed: int = 0, ties: int = 0, source: bool = True) -> pp.pandapowerNet:
    """A 12.66 kV feeder with 4 MW spread over its buses, whose lines drop about 6 % without the ties."""
    random = np.random.default_rng(seed)
    start, end = random_tree(n, seed, ties)
    p_mw = random.uniform(0.2, 1.8, n - 1) * 4 / n
    ohm = random.uniform(0.2, 1.8, len(start))
    ohm *= 0.06 * 12.66**2 / largest_drop(start, ohm, p_mw)
    net = pp.create_empty_network()
    pp.create_buses_dc(net, n, 12.66)
    net.bus_dc[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    pp.create_lines_dc_from_parameters(net, start, end, 1.0, ohm, 0.5)
    dcd.create_zip_loads_dc(net, np.arange(1, n), p_mw)
    if source:
        pp.create_source_dc(net, 0)
    return net


def largest_drop(parent: np.ndarray, ohm: np.ndarray, p_mw: np.ndarray) -> float:
    """The largest sum of resistance times power along a path of a `random_tree`."""
    flow, drop = np.append(0.0, p_mw), np.zeros(len(p_mw) + 1)
    for k in range(len(p_mw), 0, -1):
        flow[parent[k - 1]] += flow[k]
    for k in range(1, len(drop)):
        drop[k] = drop[parent[k - 1]] + ohm[k - 1] * flow[k]
    return float(drop.max())
