"""What both readers share: size limits, sheets and damaged files."""

import pickle
import struct
import zipfile

import pytest

import pp_dcdroop as dcd

from support.files import net_with_loads, refusal, text_file, workbook

ROWS = [["time", "House [MW]"], [0, 1.5]]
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
