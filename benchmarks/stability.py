"""The modes of an AC island against pandapower's power flow, and a design that keeps them damped."""

from __future__ import annotations

import pandapower as pp
import pandapower.networks as pn
from _common import Report, best_time, duration, require_agreement
from design import BAND, LEVELS, ac_island, design

import pp_dcdroop as dcd

STIFF = {"r_pu": 0.003, "x_pu": 0.01, "tau_s": 1 / 31.4}


def stiff(net: pp.pandapowerNet, inner_loops: bool = False) -> pp.pandapowerNet:
    dcd.fill_inverter_data(net, **STIFF, inner_loops=inner_loops)
    return net


def modes(report: Report) -> None:
    feeder = pn.case33bw()
    peer = 2 * best_time(lambda: pp.runpp(feeder))
    for loops in (False, True):
        net = stiff(dcd.networks.ac_island_33(), loops)
        ours = best_time(lambda net=net: dcd.small_signal_ac(net))
        report.speedup(f"modes of ac_island_33{', inner loops' * loops}, against two runpp", ours, peer, 1)
    samples = dcd.sample_loads(net := stiff(dcd.networks.ac_island_33()), 1000, 0.4, 1.0, seed=0)
    many = best_time(lambda: dcd.small_signal_ac(net, samples, progress=False), least=1)
    report.line("the same without inner loops, 1,000 scenarios", duration(many))
    report.line("its gain margin", duration(best_time(lambda: dcd.gain_margin_ac(net, progress=False))))
    for n in (136, 730):
        net = ac_island(n)
        dcd.apply_droop_scheme(net, "traditional", **BAND)
        stiff(net)
        report.line(
            f"modes of {n} buses", duration(best_time(lambda net=net: dcd.small_signal_ac(net), least=1))
        )


def run(report: Report) -> None:
    modes(report)
    for name, net in (("ac_island_33", dcd.networks.ac_island_33()), ("136 buses", ac_island())):
        scenarios = dcd.scale_loads(stiff(net), LEVELS)
        result, figure = design(net, scenarios)
        if result is not None:
            result.apply(net)
            decay = -dcd.small_signal_ac(net, scenarios).eigenvalues[0].real
            require_agreement("decay", decay, result.decay_per_s, 1e-6)
            figure += f", decay {decay:.1f} 1/s"
        met = (
            result is not None and result.excess_cost_percent <= 0.2 and result.runtime_s < 60 and decay >= 1
        )
        report.line(f"stable design, {name}", figure, "within 0.2 % and 60 s", met)
