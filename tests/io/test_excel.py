import errno
import os
import stat

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pp_dcdroop as dcd

from support import assert_inputs_equal, input_tables
from support.files import net_with_loads

NAMES = ["=1+1", "{=A1}", "+SUM(A1)", "@x", "https://example.org", "<r>x</r>", "007"]


def test_a_solved_net(tmp_path):
    net = net_with_loads(*NAMES)
    with pytest.raises(dcd.InvalidNet, match="no results"):
        dcd.to_excel(net, tmp_path / "net.xlsx")
    dcd.runpp_droop(net)
    before = input_tables(net)
    dcd.to_excel(net, tmp_path / "net.xlsx")
    sheets = pd.read_excel(tmp_path / "net.xlsx", None, index_col=0, dtype={"name": str})
    assert sheets["res_load_dc"].name.tolist() == sheets["load_dc"].name.tolist() == NAMES
    pd.testing.assert_series_equal(sheets["res_load_dc"].p_dc_mw, net.res_load_dc.p_dc_mw)
    assert sheets["res_source_dc"].p_dc_mw[0] == pytest.approx(0.07)
    assert "name" not in net.res_load_dc
    assert_inputs_equal(net, before)


def test_text_stays_text_in_cells_headers_and_index(tmp_path):
    dcd.to_excel(pd.DataFrame([NAMES] * len(NAMES), pd.Index(NAMES, name="=i"), NAMES), tmp_path / "t.xlsx")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active.rows for cell in row]
    assert {(cell.data_type, cell.hyperlink) for cell in cells} == {("s", None)}
    assert {cell.value for cell in cells} == {*NAMES, "=i"}


def test_every_kind_of_cell(tmp_path):
    aware = pd.Timestamp("2024-10-27 02:00+01:00")
    cells = [np.float32(0.5), np.nan, -np.inf, np.True_, pd.NA, 2**60, (1, 2), aware, aware.tz_localize(None)]
    dcd.to_excel(pd.Series(cells, name="value"), tmp_path / "t.xlsx")
    found = [cell.value for cell in openpyxl.load_workbook(tmp_path / "t.xlsx").active["B"][1:]]
    assert found == [0.5, None, "-inf", True, None, str(2**60), "(1, 2)", str(aware), cells[-1]]


def test_levels_read_back_with_pandas(tmp_path):
    index = pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["table", "index"])
    frame = pd.DataFrame(np.arange(16).reshape(4, 4), index, index.set_names(["x", "y"]))
    dcd.to_excel(frame, tmp_path / "t.xlsx")
    pd.testing.assert_frame_equal(pd.read_excel(tmp_path / "t.xlsx", header=[0, 1], index_col=[0, 1]), frame)


def test_sheet_names_are_made_valid(tmp_path):
    keys = [("load_dc", "p_dc_mw"), "a/b", "A:B", "'", "x" * 40, "x" * 41, "History"]
    dcd.to_excel(dict.fromkeys(keys, pd.DataFrame()), tmp_path / "t.xlsx")
    names = ["load_dc.p_dc_mw", "a_b", "A_B~2", "Sheet", "x" * 31, "x" * 29 + "~2", "History~2"]
    assert openpyxl.load_workbook(tmp_path / "t.xlsx").sheetnames == names


@pytest.mark.parametrize(
    "frame",
    [pd.DataFrame(index=range(1_048_576)), pd.DataFrame(columns=range(16_384)), pd.DataFrame(["x" * 40_000])],
)
def test_a_failed_write_leaves_the_old_file(tmp_path, frame):
    path = tmp_path / "t.xlsx"
    path.write_text("old")
    with pytest.raises(ValueError, match="holds"):
        dcd.to_excel(frame, path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_bad_arguments(tmp_path):
    with pytest.raises(ValueError, match=r"\.xlsx"):
        dcd.to_excel(pd.DataFrame(), tmp_path / "t.csv")
    with pytest.raises(FileNotFoundError, match="no folder"):
        dcd.to_excel(pd.DataFrame(), tmp_path / "absent" / "t.xlsx")
    with pytest.raises(TypeError, match="not a str"):
        dcd.to_excel("t.xlsx", pd.DataFrame())


def test_results_write_their_own_sheets(tmp_path):
    net = net_with_loads("House")
    dcd.to_excel(dcd.run_batch(net, dcd.scale_loads(net, [1, 2])), tmp_path / "t.xlsx")
    sheets = pd.read_excel(tmp_path / "t.xlsx", None, index_col=0)
    assert sheets["load_dc p_dc_mw"][10].tolist() == [0.01, 0.02]


@pytest.mark.parametrize(("rows", "room"), [(1, 100), (1, 3000), (1, 5000), (3000, 20_000)])
def test_a_full_disk_is_an_os_error_and_leaves_the_old_file(tmp_path, rows, room):
    """A limit on the size of files stands for the disk. It is met in a sheet, a part or the archive."""
    resource = pytest.importorskip("resource")
    path, frame = tmp_path / "t.xlsx", pd.DataFrame(np.random.default_rng(0).random((rows, 3)))
    dcd.to_excel(frame.iloc[:0], path)
    old, before = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        with pytest.raises(OSError, match=r"t\.xlsx") as caught:
            dcd.to_excel(frame, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == old
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
@pytest.mark.parametrize("name", ["t.xlsx", "link.xlsx"])
def test_a_workbook_keeps_its_rights_and_a_read_only_one_its_content(tmp_path, name):
    path = tmp_path / "t.xlsx"
    path.write_text("old")
    (tmp_path / "link.xlsx").symlink_to(path)
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        dcd.to_excel(pd.DataFrame([1]), tmp_path / name)
    assert path.read_text() == "old"
    path.chmod(0o640)
    dcd.to_excel(pd.DataFrame([1]), tmp_path / name)
    assert (stat.S_IMODE(path.stat().st_mode), pd.read_excel(path).shape) == (0o640, (1, 2))
    assert (tmp_path / "link.xlsx").is_symlink()


@pytest.mark.skipif(os.name != "posix", reason="needs pipes")
def test_only_an_ordinary_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "t.xlsx")
    with pytest.raises(OSError, match="ordinary file"):
        dcd.to_excel(pd.DataFrame([1]), tmp_path / "t.xlsx")
