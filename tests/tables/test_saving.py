"""Nets survive pandapower's files, and one saved in each format version opens for ever."""

from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import pp_dcdroop as dcd

FORMAT_1 = Path(__file__).with_name("format_1.json")
"""Every table and column of format 1, with its results. Never write this file again."""
FORMAT_2 = FORMAT_1.with_name("format_2.json")
"""Likewise every column that format 2 added, in use."""
OURS = ("droop_dc", "droop_curve", "droop_ac", "sgen_dc", "load_dc", "source_dc", "bus_dc", "line_dc")


def assert_same(net, other, tables):
    for table in tables:
        frames = (x[table].astype(object).where(x[table].notna(), None).infer_objects() for x in (net, other))
        pd.testing.assert_frame_equal(
            *frames, check_dtype=False, check_index_type=False, atol=1e-9, obj=table
        )


@pytest.mark.parametrize(("version", "path"), [(1, FORMAT_1), (2, FORMAT_2)])
def test_each_format_opens_and_gives_its_saved_results(version, path):
    net, saved = pp.from_json(path), pp.from_json(path)
    dcd.runpp_droop(net)
    assert net.dcdroop_format_version == saved.dcdroop_format_version == version
    for table in ("bus", "bus_dc", "droop_dc", "droop_ac", "sgen_dc", "load_dc", "source_dc", "load", "sgen"):
        if len(old := saved[f"res_{table}"]):
            new = net[f"res_{table}"][old.columns]
            pd.testing.assert_frame_equal(new, old, atol=1e-9, check_index_type=False)
            assert ("soc_percent" in net.res_droop_dc) == (version == 2)


@pytest.mark.parametrize(("kind", "suffix"), [("json", "json"), ("excel", "xlsx"), ("pickle", "p")])
def test_round_trip_of_batteries_and_bands(tmp_path, kind, suffix):
    net, path = pp.from_json(FORMAT_2), str(tmp_path / f"net.{suffix}")
    getattr(pp, f"to_{kind}")(net, path)
    loaded = getattr(pp, f"from_{kind}")(path)
    assert loaded.dcdroop_format_version == 2
    dcd.runpp_droop(loaded)
    assert_same(
        net, loaded, ["droop_dc", "droop_ac", "load", "sgen", "res_load", "res_sgen_dc", "res_droop_dc"]
    )


def test_only_a_new_column_in_use_raises_the_format():
    net = dcd.networks.dc_two_source()
    dcd.create_sgen_dc(net, 3, 0.01, vm_full_pu=float("nan"))
    dcd.create_droop_dc(net, 3, r_droop_ohm=1.0, quadratic_loss_per_mw=0.0)
    dcd.runpp_droop(net)
    assert net.dcdroop_format_version == 1 and "shed_mw" not in net.res_load_dc
    net.load_dc[["vm_full_pu", "vm_zero_pu"]] = 0.9, 0.8
    dcd.runpp_droop(net)
    assert net.dcdroop_format_version == 2 and net.res_load_dc.shed_mw[0] == 0
    other = dcd.networks.dc_two_source()
    dcd.create_battery_dc(other, 3, 0.1, 0.05)
    assert other.dcdroop_format_version == 2


@pytest.mark.parametrize(("kind", "suffix"), [("json", "json"), ("excel", "xlsx"), ("pickle", "p")])
def test_round_trip(tmp_path, kind, suffix):
    net, path = pp.from_json(FORMAT_1), str(tmp_path / f"net.{suffix}")
    getattr(pp, f"to_{kind}")(net, path)
    loaded = getattr(pp, f"from_{kind}")(path)
    assert loaded.dcdroop_format_version == 1
    assert_same(net, loaded, OURS)
    dcd.runpp_droop(loaded)
    assert_same(net, loaded, ["res_bus", "res_bus_dc", "res_droop_dc"])
    for each in (net, loaded):
        dcd.apply_droop_scheme(each, "average_cost", f_min_hz=49, f_max_hz=51)
        assert dcd.create_sgen_dc(each, 0, 0.001) == 1
    assert_same(net, loaded, OURS)


@pytest.mark.parametrize("call", [dcd.runpp_droop, lambda net: dcd.create_sgen_dc(net, 1, 0.1)])
def test_a_newer_format_is_refused(call):
    net = dcd.networks.dc_two_source()
    net.dcdroop_format_version = 3
    with pytest.raises(dcd.InvalidNet, match=r"format version 3.*upgrade pp_dcdroop"):
        call(net)
    assert net.dcdroop_format_version == 3
