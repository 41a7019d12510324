import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pp_dcdroop as dcd
from pp_dcdroop.plotting._batch import plot_batch

from support.studies import hybrid, legend_texts, limit_levels

VM = "res_bus_dc", "vm_pu"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def batch(labels=None, **options):
    """The third scenario has no operating point."""
    net = dcd.networks.dc_feeder_21()
    scenarios = dcd.scale_loads(net, [0.5, 1.0, 50.0, 0.8])
    scenarios = {key: frame if labels is None else frame.set_axis(labels) for key, frame in scenarios.items()}
    return dcd.run_batch(net, scenarios, chunk_size=3, **options)


def drawn(ax):
    return {line.get_label(): line for line in ax.lines}


@pytest.mark.parametrize("options", [{}, {"keep": [VM]}])
def test_many_elements_are_a_band_with_gaps_where_there_is_no_operating_point(options):
    result = batch(**options)
    ax = plot_batch(result)
    np.testing.assert_array_equal(drawn(ax)["Lowest of 21"].get_ydata(), result[VM].min(axis=1))
    np.testing.assert_array_equal(drawn(ax)["Highest of 21"].get_ydata(), [1, 1, np.nan, 1])
    assert drawn(ax)["No operating point"].get_xdata().tolist() == [2]
    assert (ax.get_ylabel(), limit_levels(ax)) == ("Voltage [pu]", [0.9, 1.1])


def test_extremes_are_drawn_by_element():
    ax = plot_batch(batch(extremes=[VM]))
    assert drawn(ax)["Lowest"].get_xdata().tolist() == list(range(1, 22))
    assert drawn(ax)["Lowest"].get_ydata().tolist() == batch()[VM].min().tolist()
    assert "No operating point in 1 of 4" in legend_texts(ax)


def test_few_elements_get_a_line_each_and_their_own_limits():
    net = hybrid()
    result = dcd.run_batch(net, dcd.scale_loads(net, [0.5, 1.0]))
    given = pyplot.subplots()[1]
    assert plot_batch(result, "res_droop_dc", "p_mw", given) is given
    assert drawn(given)["droop_dc 1"].get_ydata().tolist() == result["res_droop_dc", "p_mw"][1].tolist()
    limited = [line for line in given.lines if line.get_linestyle() == "--" and len(line.get_ydata())]
    assert {line.get_color() for line in limited} == {drawn(given)["droop_dc 0"].get_color()}
    assert sorted(line.get_ydata()[0] for line in limited) == [-0.02, 0.02]
    assert plot_batch(result, column="f_hz").get_ylabel() == "Frequency [Hz]"
    assert limit_levels(plot_batch(result, "res_line")) == [100]
    assert plot_batch(result, "res_vsc", "q_mvar").get_ylabel() == "Reactive power [Mvar]"


@pytest.mark.parametrize(
    ("labels", "title"),
    [
        (pd.date_range("2026-10-25 01:00", periods=4, freq="h", tz="Europe/Berlin"), "Time"),
        (pd.period_range("2026-01", periods=4, freq="M"), "Time"),
        (pd.to_datetime(["2026-10-25 02:00", "2026-10-25 02:30"] * 2), "Scenario"),
        ([r"$\broken{$", "b", "c", "d"], "Scenario"),
        (pd.MultiIndex.from_product([["a", "b"], [1, 2]]), "Scenario"),
    ],
)
def test_any_scenario_labels(labels, title):
    ax = plot_batch(batch(labels))
    ax.figure.savefig(io.BytesIO(), dpi=20)
    assert ax.get_xlabel() == title
    assert (np.diff(drawn(ax)["Lowest of 21"].get_xydata()[:, 0]) > 0).all()


def test_a_column_that_is_not_there_is_named():
    with pytest.raises(KeyError, match=r"no res_line_dc\.i_ka to plot; it has res_bus_dc\.vm_pu"):
        plot_batch(batch(keep=[VM]), "res_line_dc", "i_ka")
    with pytest.raises(KeyError, match="has no column volts"):
        plot_batch(batch(), "res_bus_dc", "volts")
