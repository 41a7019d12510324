"""The base that all results share, and results of other packages."""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import pp_dcdroop as dcd
from pp_dcdroop.results._base import Result, draw

RESULTS = [
    thing
    for name, thing in vars(dcd).items()
    if name.endswith(("Result", "Sweep", "Evaluation", "Comparison"))
]


@pytest.mark.parametrize("kind", RESULTS)
def test_every_result_has_the_base_its_tables_and_a_picture(kind):
    assert issubclass(kind, Result) and kind.sheets is not Result.sheets
    assert kind.to_excel is Result.to_excel or kind.to_excel is dcd.BatchResult.to_excel
    assert kind in draw.registry or kind is dcd.OptimizationResult


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Rewired(dcd.OptimizationResult):
    r_ohm_per_km: float

    edits = ("line_dc",)
    objective_unit = "EUR"

    def write(self, net):
        net.line_dc.loc[:, "r_ohm_per_km"] = self.r_ohm_per_km


def rewired(r_ohm_per_km):
    verdict = {"status": "feasible", "objective": 2.0, "bound": 1.0, "gap": 0.5, "runtime_s": 0.0}
    return Rewired(routine="rewire", **verdict, units=pd.DataFrame({"a": [1]}), r_ohm_per_km=r_ohm_per_km)


def test_a_result_of_another_package_needs_only_the_public_hooks(tmp_path):
    net, result = dcd.networks.dc_feeder_21(), rewired(0.01)
    result.apply(net)
    assert net.converged and "objective 2 EUR" in repr(result)
    with pytest.raises(dcd.NoOperatingPoint):
        rewired(1e3).apply(net)
    assert (net.line_dc.r_ohm_per_km == 0.01).all()

    dcd.to_excel(result, tmp_path / "result.xlsx")
    book = pd.read_excel(tmp_path / "result.xlsx", None, index_col=0)
    assert list(book) == list(result.sheets()) == ["summary", "units"]
    assert book["summary"].value[["r_ohm_per_km", "objective_unit"]].tolist() == [0.01, "EUR"]
    with pytest.raises(NotImplementedError, match="Rewired has no picture"):
        result.plot()


def test_a_batch_takes_its_axes_first_or_by_name():
    net = dcd.networks.dc_two_source()
    batch = dcd.run_batch(net, dcd.scale_loads(net, [0.5, 1]))
    figure, (first, second) = plt.subplots(2)
    assert batch.plot(first) is first and batch.plot(ax=second) is second
    assert first.get_title() == second.get_title() == "res_bus_dc.vm_pu"
    plt.close(figure)


def test_the_losses_of_an_optimal_power_flow_have_both_names():
    result = dcd.runopp_dc(dcd.networks.dc_two_source())
    assert result.loss_mw == result.losses_mw == result.sheets()["summary"].value["losses_mw"] > 0
    assert "loss_mw" in repr(result)
