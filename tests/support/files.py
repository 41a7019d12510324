"""Files and nets for the tests of the readers."""

import functools
import pickle

import openpyxl
import pandapower as pp
import pytest

import pp_dcdroop as dcd

from support import empty_net


def text_file(folder, text, encoding="utf-8", name="table.csv"):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
    return path


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "table.xlsx")
    return folder / "table.xlsx"


def refusal(cell, keyword, read, *args, **keywords):
    """The message of the error, which has to name the cell and the keyword."""
    with pytest.raises(dcd.InvalidFile) as caught:
        read(*args, **keywords)
    error = caught.value
    assert (error.cell, error.keyword) == (cell, keyword), str(error)
    assert cell is None or f"cell {cell} " in str(error)
    assert keyword is None or keyword in str(error)
    return str(error)


@functools.cache
def _named(names):
    net = empty_net()
    pp.create_bus_dc(net, 0.4)
    pp.create_source_dc(net, 0)
    dcd.create_zip_loads_dc(net, [0] * len(names), 0.01, name=names, index=range(10, 10 + len(names)))
    return pickle.dumps(net)


def net_with_loads(*names):
    """One bus with a source, and loads of 10 kW whose indices start at 10."""
    return pickle.loads(_named(names))
