"""A new device is one file: that of the manual, dropped into a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pp_dcdroop

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"
USE = """
import numpy as np, pandapower as pp, pandas as pd, pytest
import pp_dcdroop as dcd
from pp_dcdroop.devices._pv_dc import create_pv_dc

net = pp.create_empty_network()
pp.create_buses_dc(net, 3, 1.0, min_vm_pu=0.9, max_vm_pu=1.03)
pp.create_line_dc_from_parameters(net, 0, 1, 1, 1, 1)
pp.create_source_dc(net, 0)
pp.create_load_dc(net, 2, 0.01)
create_pv_dc(net, 1, p_mw=0.1, index=4)
create_pv_dc(net, 2, p_mw=0.1)

# Behind 1 ohm at 1 kV: v (v - 1) = 0.1 (1.1 - v) / 0.05. It cannot light the island of bus 2.
v = (-1 + (1 + 8.8) ** 0.5) / 2
dcd.runpp_droop(net)
np.testing.assert_allclose(net.res_bus_dc.vm_pu, [1, v, np.nan])
np.testing.assert_allclose(net.res_pv_dc.p_mw, [v * (v - 1), 0])
np.testing.assert_allclose(net.res_bus_dc.p_mw[1], -v * (v - 1))
assert {"bus_dc", "load_dc"} <= set(dcd.violations(net).table)

batch = dcd.run_batch(net, {("pv_dc", "p_mw"): pd.DataFrame({4: [0.01, 0.1]})})
np.testing.assert_allclose(batch["res_pv_dc", "p_mw"][4], [0.01, v * (v - 1)])
((_, equations),) = dcd.extend.PowerFlow(net).solve().equations()
assert np.abs(equations.residual(equations.x)).max() < 1e-9

saved = pp.from_json_string(pp.to_json(net))
dcd.toolbox.reindex_buses(saved, bus_dc_lookup={1: 11})
dcd.runpp_droop(saved)
assert saved.pv_dc.bus_dc[4] == 11 and abs(saved.res_bus_dc.vm_pu[11] - v) < 1e-9

# Beside an AC grid, the other kernel solves it.
saved.source_dc["in_service"] = False
pp.create_ext_grid(saved, pp.create_bus(saved, 0.4))
dcd.create_droop_dc(saved, 0, r_droop_ohm=1e-6, supply_bus=0)
dcd.runpp_droop(saved)
assert abs(saved.res_bus_dc.vm_pu[11] - v) < 1e-6

for call in (
    lambda: dcd.site_generators(net, 1, 0.1),
    lambda: dcd.allocate_droop_dc(net, 1),
    lambda: dcd.sweep_droop_dc(net, [1]),
    lambda: dcd.runopp_dc(net),
    lambda: dcd.small_signal_dc(net),
    lambda: dcd.simulate_dc(net, 0.01),
):
    with pytest.raises(dcd.InvalidNet, match="pv_dc, index 4, column in_service: .* cannot model a pv_dc"):
        call()
net.pv_dc["in_service"] = False
assert dcd.small_signal_dc(net).stable

net.pv_dc.loc[4, ["p_mw", "in_service"]] = -1.0, True
assert [problem[:3] for problem in dcd.check_net(net)] == [("pv_dc", 4, "p_mw")]
"""


def test_the_power_flow_solves_it_and_the_routines_refuse_it_by_name(tmp_path):
    package = tmp_path / "pp_dcdroop"
    shutil.copytree(Path(pp_dcdroop.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (source,) = re.findall(r"^```py\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S)
    (package / "devices" / "_pv_dc.py").write_text(source, "utf-8")
    settings = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(
        [sys.executable, "-c", USE], cwd=tmp_path, env=settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
