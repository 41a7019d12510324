"""What both readers share: size limits, sheets and damaged files."""

import pickle
import struct
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import pp_dcdroop as dcd

from support.files import feeder_of, kw_of, net_with_loads, refusal, text_file, village, workbook

ROWS = [["time", "House [MW]"], [0, 1.5]]
WORKBOOKS = Path(__file__).with_name("workbooks")
NET = net_with_loads("House")
READERS = [(dcd.read_profiles, NET), (dcd.from_branch_table, 0.4)]


@pytest.mark.parametrize(("read", "argument"), READERS)
def test_a_file_over_the_limit(tmp_path, read, argument):
    path = text_file(tmp_path, "time,House\n")
    with path.open("ab") as file:
        file.truncate(2 * 10**9 + 1)
    assert "2,000,000,000" in refusal(None, "max_bytes", read, path, argument)
    path.unlink()


@pytest.mark.parametrize(("read", "argument"), READERS)
def test_a_workbook_that_unpacks_to_more_than_the_limit(tmp_path, read, argument):
    path = workbook(tmp_path, data=ROWS)
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, data.rindex(b"PK\x01\x02") + 24, 4 * 10**9)
    assert "unpacks to" in refusal(None, "max_bytes", read, text_file(tmp_path, bytes(data)), argument)


def test_the_limit_can_be_moved(tmp_path):
    path = workbook(tmp_path, data=ROWS)
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    assert dcd.read_profiles(path, NET, max_bytes=size)
    refusal(None, "max_bytes", dcd.read_profiles, path, NET, max_bytes=size - 1)


def test_sheets(tmp_path):
    path = workbook(tmp_path, Winter=ROWS, Summer=[ROWS[0], [0, 2.5]])
    assert "['Winter', 'Summer']" in refusal(None, "sheet", dcd.read_profiles, path, NET)
    refusal(None, "sheet", dcd.read_profiles, path, NET, sheet="Spring")
    for sheet in ("summer", 1):
        assert dcd.read_profiles(path, NET, sheet=sheet)["load_dc", "p_dc_mw"].iat[0, 0] == 2.5


@pytest.mark.parametrize(("cell", "words"), [("=B2*2", "no stored value"), (True, "not a finite number")])
def test_cells_that_must_not_pass_for_numbers(tmp_path, cell, words):
    path = workbook(tmp_path, data=[*ROWS, [1, cell]])
    assert words in refusal("B3", None, dcd.read_profiles, path, NET, empty=0)


def test_damaged_and_foreign_files(tmp_path):
    whole = workbook(tmp_path, data=ROWS).read_bytes()
    with zipfile.ZipFile(tmp_path / "other.zip", "w") as archive:
        archive.writestr("content.xml", "<a/>")
    for data, words in (
        (whole[: len(whole) // 2], "damaged"),
        ((tmp_path / "other.zip").read_bytes(), "not an .xlsx"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "has a password"),
        (b"x" * 2**23, "no table has a row"),
    ):
        assert words in refusal(None, None, dcd.read_profiles, text_file(tmp_path, data), NET)
    with pytest.raises(FileNotFoundError):
        dcd.read_profiles(tmp_path / "absent.csv", NET)
    refusal(None, None, dcd.read_profiles, tmp_path, NET)


def test_the_error_survives_a_process_boundary():
    error = pickle.loads(pickle.dumps(dcd.InvalidFile("text", "B2", "unit")))
    assert (str(error), error.cell, error.keyword) == ("text", "B2", "unit")
    assert isinstance(error, ValueError)


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_workbooks_that_libreoffice_saved(kind):
    path = WORKBOOKS / f"sound.{kind}"
    found = dcd.read_profiles(path, village())
    assert kw_of(found) == {"House": [4, 8, 0.5], "Shop": [2, 4, 0.25]}
    assert found["load", "p_mw"].index.equals(pd.date_range("2024-03-13", periods=3, freq="15min"))
    feeder = feeder_of(dcd.from_branch_table(path, 10, loads="Loads"))
    assert feeder == {"lines": [(1, 2, 0.2, 0.1), (2, 3, 0.4, 0.3)], "loads": {2: (80, 60), 3: (40, 30)}}


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_errors_and_percentages_are_not_misread_in_any_workbook(kind):
    path, net = WORKBOOKS / f"tricky.{kind}", village()
    assert "#DIV/0!" in refusal("B3", None, dcd.read_profiles, path, net, sheet="Errors", empty=0)
    if kind == "xlsx":
        assert dcd.read_profiles(path, net, sheet="Shares")["load", "scaling"].iloc[0].tolist() == [0.5, 0.5]
    else:
        assert "as .xlsx" in refusal("B2", None, dcd.read_profiles, path, net, sheet="Shares")


def test_an_ods_sheet_cannot_blow_itself_up(tmp_path):
    with zipfile.ZipFile(WORKBOOKS / "sound.ods") as old, zipfile.ZipFile(tmp_path / "big.ods", "w") as new:
        for name in old.namelist():
            data = old.read(name)
            if name == "content.xml":
                data = data.replace(
                    b"<table:table-row ", b'<table:table-row table:number-rows-repeated="999999" ', 1
                )
                data = data.replace(
                    b"<table:table-cell ", b'<table:table-cell table:number-columns-repeated="16000" ', 1
                )
            new.writestr(name, data)
    refusal(None, None, dcd.read_profiles, tmp_path / "big.ods", village())
