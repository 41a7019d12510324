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


def village():
    """An AC bus with the loads House and Shop, of 10 kW and 4 kvar, and the generator PV."""
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    pp.create_loads(net, [0, 0], 0.01, 0.004, name=["House", "Shop"])
    pp.create_sgen(net, 0, 0.01, name="PV")
    return net


def kw_of(profiles, table="load", column="p_mw"):
    """The village's profiles in kW or kvar, by name."""
    names = ["House", "Shop"] if table == "load" else ["PV"]
    return {names[k]: (1e3 * values).round(9).tolist() for k, values in profiles[table, column].items()}


def feeder_of(net):
    """An AC net's lines with their ohms, and its kW and kvar by bus."""
    line, load = net.line, net.load
    ohms = line[["r_ohm_per_km", "x_ohm_per_km"]].mul(line.length_km, axis=0).round(9)
    powers = (1e3 * load[["p_mw", "q_mvar"]]).round(9).itertuples(index=False, name=None)
    return {
        "lines": sorted(zip(line.from_bus, line.to_bus, *ohms.to_numpy().T.tolist(), strict=True)),
        "loads": dict(zip(load.bus, powers, strict=True)),
    }
