"""What errors in the sensitivities cost: the noise study of Olives-Camps et al. (2022).

Each of 500 runs has its own estimate, with normal errors of 10 % on the nudges and 30 % on the currents,
and settles at 25 kW and then at 50 kW on the two-source grid. The runs go side by side: to one bare
controller they are 500 pairs of units that do not affect each other, and to the power flow a batch.
"""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import pp_dcdroop as dcd

RUNS, PERIODS = 500, 60
net = dcd.networks.dc_two_source()
estimates = [dcd.estimate_sensitivity(net, nudge_noise=0.1, current_noise=0.3, seed=k) for k in range(RUNS)]
controller = dcd.FeedbackController(
    block_diag(*estimates), 380, gamma=10, alpha=1e-4, min_vm_v=361, max_vm_v=399
)

volts = np.full((RUNS, 2), 380.0)
print("In 99.7 % of the runs, from nominal voltage and mean current | from the optimum")
for load_mw in (0.025, 0.05):
    net.load_dc["p_dc_mw"] = load_mw
    for period in range(PERIODS + 1):
        batch = dcd.run_batch(net, {("source_dc", "vm_pu"): pd.DataFrame(volts / 380)}, threads=1)
        amperes = 1e3 * batch["res_source_dc", "i_ka"].to_numpy()
        if period < PERIODS:
            volts = controller.step(amperes.ravel()).to_numpy().reshape(RUNS, 2)
    best = dcd.runopp_dc(net, "sharing", write=False).units
    references = 380, amperes.mean(axis=1, keepdims=True), 380 * best.vm_pu.values, 1e3 * best.i_ka.values
    v_nominal, i_mean, v_best, i_best = (
        np.percentile(100 * np.abs(values / reference - 1).max(axis=1), 99.7)
        for values, reference in zip((volts, amperes) * 2, references, strict=True)
    )
    print(f"{1e3 * load_mw:g} kW: {v_nominal:.2f} %, {i_mean:.1f} % | {v_best:.2f} %, {i_best:.1f} %")
