import io

import numpy as np
import pandapower as pp
import pytest
from matplotlib import pyplot

import pp_dcdroop as dcd
from pp_dcdroop.plotting import plot_droop_curves

from support import empty_net
from support.studies import hybrid, legend_texts, limit_levels, random_dc


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def curve(ax, label):
    """The output as a function of voltage or frequency."""
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return lambda level: np.interp(level, *line.get_data()[::-1], left=np.nan, right=np.nan)


def points(ax):
    return [line.get_xydata()[0] for line in ax.lines if line.get_marker() == "o" and len(line.get_xdata())]


def test_a_law_with_a_deadband_and_limits():
    net = empty_net()
    pp.create_bus_dc(net, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    dcd.create_droop_dc(net, 0, r_droop_ohm=0.2, deadband_pu=0.01, min_i_ka=-0.04, max_i_ka=0.1)
    ax = plot_droop_curves(net, quantity="i_ka")
    vm = np.array([0.9, 0.94, 0.965, 0.99, 1.01, 1.02, 1.03, 1.1])
    amperes = np.array([100, 100, 50, 0, 0, -20, -40, -40])
    assert curve(ax, "droop_dc 0")(vm) == pytest.approx(amperes / 1e3, abs=1e-9)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Current injected [kA]", "Voltage [pu]")
    assert limit_levels(ax) == [0.9, 1.1]
    assert not points(ax)
    power = curve(plot_droop_curves(net), "droop_dc 0")
    assert power(vm) == pytest.approx(amperes * vm * 400 / 1e6, abs=1e-6)


@pytest.mark.parametrize(
    ("build", "table", "quantity", "level"),
    [
        (lambda: random_dc(2, 14), "droop_dc", "p_mw", "vm_pu"),
        (lambda: random_dc(3), "droop_dc", "i_ka", "vm_pu"),
        (hybrid, "droop_dc", "p_mw", "vm_pu"),
        (hybrid, "droop_ac", "p_mw", "f_hz"),
        (hybrid, "droop_ac", "q_mvar", "vm_pu"),
    ],
)
def test_each_operating_point_lies_on_its_curve(build, table, quantity, level):
    net = build()
    dcd.runpp_droop(net)
    ax = plot_droop_curves(net, table=table, quantity=quantity)
    assert np.array_equal(points(ax), net[f"res_{table}"][[quantity, level]])
    for index, (output, at) in zip(net[table].index, points(ax), strict=True):
        assert curve(ax, f"{table} {index}")(at) == pytest.approx(output, abs=1e-9)


def test_chosen_units_and_a_frequency_band():
    given = pyplot.subplots()[1]
    assert plot_droop_curves(hybrid(), given, table="droop_ac", index=1, f_min_hz=49.5) is given
    assert legend_texts(given) == {"droop_ac 1", "Limit"}
    assert limit_levels(given) == [49.5]
    assert curve(given, "droop_ac 1")([49.5, 49.8]) == pytest.approx([0.03, 0.02])


def test_names_stay_plain_text():
    net = random_dc(1)
    net.droop_dc["name"] = [r"$\broken{$", "_spare", None]
    ax = plot_droop_curves(net)
    ax.figure.savefig(io.BytesIO())
    assert legend_texts(ax) == {r"\$\broken{\$", "\N{ZERO WIDTH SPACE}_spare", "droop_dc 4", "Limit"}


def test_faults_are_named():
    net = hybrid()
    with pytest.raises(ValueError, match="table and quantity"):
        plot_droop_curves(net, table="droop_dc", quantity="q_mvar")
    with pytest.raises(dcd.InvalidNet, match="droop_dc, index 9"):
        plot_droop_curves(net, index=[9])
    with pytest.raises(dcd.InvalidNet, match="no unit"):
        plot_droop_curves(dcd.networks.dc_feeder_21())
    net.droop_ac.loc[3, "droop_hz_per_mw"] = np.nan
    with pytest.raises(dcd.InvalidNet, match="droop_ac, index 3, column droop_hz_per_mw"):
        plot_droop_curves(net, table="droop_ac")
    assert not pyplot.get_fignums()
