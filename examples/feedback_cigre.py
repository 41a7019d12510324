"""Distributed control of the CIGRE grid while R15 goes silent, after Olives-Camps et al. (2022)."""

import pandas as pd
from matplotlib import pyplot

import pp_dcdroop as dcd

net = dcd.networks.cigre_lv_dc()
load = dict(zip(net.load_dc.name, net.load_dc.index, strict=True))
source = dict(zip(net.source_dc.name, net.source_dc.index, strict=True))
result = dcd.run_feedback(
    net,
    30,
    period_s=0.1,
    mode="distributed",
    gamma=1,
    events=[
        dcd.Event(5, "load_dc", load["R18"], "p_dc_mw", -0.005),
        dcd.Event(10, "load_dc", load["I2"], "p_dc_mw", 0.14),
    ],
    link_failures={source["R15"]: 8},
    refresh_every=50,
)

times = [4.9, 7.9, 9.9, 30]
table = pd.concat({"V": 380 * result.vm_pu.loc[times], "A": 1e3 * result.i_ka.loc[times]})
print(table.set_axis(net.source_dc.name, axis=1).round(2))
print(f"{result.messages} messages, {result.remaining_v:.3f} V from the optimum of the units that are left")

figure, (top, bottom) = pyplot.subplots(2, figsize=(8, 7), sharex=True, layout="constrained")
result.plot(ax=top, quantity="vm_pu")
result.plot(ax=bottom, quantity="i_ka")
figure.savefig("feedback_cigre.png")
