"""Nets survive pandapower's files, and one saved in each format version opens for ever."""

from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import pp_dcdroop as dcd

FORMAT_1 = Path(__file__).with_name("format_1.json")
"""Every table and column of format 1, with its results. Never write this file again."""
OURS = ("droop_dc", "droop_curve", "droop_ac", "sgen_dc", "load_dc", "source_dc", "bus_dc", "line_dc")


def assert_same(net, other, tables):
    for table in tables:
        frames = (x[table].astype(object).where(x[table].notna(), None).infer_objects() for x in (net, other))
        pd.testing.assert_frame_equal(
            *frames, check_dtype=False, check_index_type=False, atol=1e-9, obj=table
        )


def test_format_1_opens_and_gives_its_saved_results():
    net, saved = pp.from_json(FORMAT_1), pp.from_json(FORMAT_1)
    dcd.runpp_droop(net)
    for table in ("bus", "bus_dc", "droop_dc", "droop_ac", "sgen_dc", "load_dc", "source_dc"):
        old = saved[f"res_{table}"]
        pd.testing.assert_frame_equal(
            net[f"res_{table}"][old.columns], old, atol=1e-9, check_index_type=False
        )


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
    net.dcdroop_format_version = 2
    with pytest.raises(dcd.InvalidNet, match=r"format version 2.*upgrade pp_dcdroop"):
        call(net)
    assert net.dcdroop_format_version == 2
