"""The step length and the weight of sharing on the two-source grid, and plain droop for comparison.

These are the experiments of Olives-Camps et al. (2022): the load doubles at 4.5 s, with a period of 0.02 s.
"""

import numpy as np
from matplotlib import pyplot

import pp_dcdroop as dcd

net = dcd.networks.dc_two_source()
doubling = dcd.Event(4.5, "load_dc", 0, "p_dc_mw", 0.05)
pyplot.style.use("tableau-colorblind10")
figure, (top, bottom) = pyplot.subplots(2, figsize=(7.5, 7), sharex=True, layout="constrained")
optimum = 380 * dcd.run_feedback(net, 9, events=[doubling]).vm_pu.iloc[-1]

print("alpha    periods after the step until within 0.1 V")
for alpha in (1e-5, 5e-5, 1e-4, 4e-4, 6e-4, None):
    label = "default" if alpha is None else f"{alpha:g}"
    try:
        result = dcd.run_feedback(net, 9, alpha=alpha, events=[doubling])
    except dcd.FeedbackDiverged as error:
        print(f"{label:8} {error}")
        continue
    away = (380 * result.vm_pu.loc[4.5:] - optimum).abs().max(axis=1) > 0.1
    print(f"{label:8} {np.flatnonzero(away)[-1] + 1}")
    top.plot(1e3 * (result.i_ka[0] - result.i_ka[1]), label=f"alpha: {label}")


def report(label, vm_pu, i_ka):
    """One line: the voltages, the currents, and how far each is from nominal and from the mean."""
    volts, amperes = 380 * vm_pu.to_numpy(), 1e3 * i_ka.to_numpy()
    v_off, i_off = np.abs(volts / 380 - 1).max(), np.abs(amperes / amperes.mean() - 1).max()
    off = f"{100 * v_off:5.2f} %  {100 * i_off:5.1f} %"
    print(f"{label:16} {volts[0]:.2f} {volts[1]:.2f}  {amperes[0]:.2f} {amperes[1]:.2f}  {off}")


print("\nat 50 kW         voltages, V    currents, A  voltage  sharing")
for gamma in (0.1, 1, 10):
    result = dcd.run_feedback(net, 9, gamma=gamma, alpha=1e-4, events=[doubling], refresh_every=50)
    report(f"gamma {gamma:g}", result.units.vm_pu, result.units.i_ka)
    bottom.plot(1e3 * (result.i_ka[0] - result.i_ka[1]), label=f"gamma: {gamma:g}")

net.source_dc["in_service"] = False
net.load_dc["p_dc_mw"] = 0.05
dcd.create_droops_dc(net, [1, 2], r_droop_ohm=0.1)
for ohm in (0.05, 0.25, 1.0):
    net.droop_dc["r_droop_ohm"] = ohm
    dcd.runpp_droop(net)
    report(f"droop {ohm:g} ohm", net.res_droop_dc.vm_pu, net.res_droop_dc.i_ka)

for ax in (top, bottom):
    ax.set_ylabel("Current of unit 0 less that of unit 1 [A]")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
bottom.set_xlabel("Time [s]")
figure.savefig("feedback_sweeps.png")
