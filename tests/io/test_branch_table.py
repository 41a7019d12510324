import codecs
import unicodedata
from importlib.resources import files

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_dcdroop as dcd

from support.files import refusal, text_file, workbook

pytestmark = [pytest.mark.usefixtures("quick_nets"), pytest.mark.filterwarnings("error::UserWarning")]
read = dcd.from_branch_table
HEAD = "From bus,To bus,R [Ohm],P (kW)\n"
BODY = "Station,Müller,0.053,70.5\nMüller,Café,0.154,1234.5\nCafé,B 3,0.02,0\nMüller,B4,1.25,-12\n"
PLAIN = HEAD + BODY
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
ROWS = [line.split(",") for line in PLAIN.splitlines()]
CELLS = [ROWS[0], *([a, b, float(r), float(p)] for a, b, r, p in ROWS[1:])]


def assert_is_the_feeder(net):
    assert net.bus_dc.name.tolist() == ["Station", "Müller", "Café", "B 3", "B4"]
    assert net.line_dc.from_bus_dc.tolist() == [0, 1, 2, 1]
    assert net.line_dc.to_bus_dc.tolist() == [1, 2, 3, 4]
    assert (net.line_dc.r_ohm_per_km * net.line_dc.length_km).tolist() == [0.053, 0.154, 0.02, 1.25]
    assert net.load_dc.p_dc_mw.tolist() == [0.0705, 1.2345, -0.012]
    assert net.load_dc.name.tolist() == ["Müller", "Café", "B4"]
    assert net.load_dc.bus_dc.tolist() == [1, 2, 4]
    assert net.source_dc.bus_dc.tolist() == [0]


SAVED = {
    "plain": PLAIN,
    "semicolons and decimal commas": GERMAN,
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "lined up": PLAIN.replace(",", "    "),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": GERMAN.replace(";", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big end": codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
    "utf-16 unmarked": PLAIN.encode("utf-16-le"),
    "cp1252": GERMAN.encode("cp1252"),
    "one cp1252 letter": PLAIN.encode().replace("ü".encode(), b"\xfc", 1),
    "cyrillic title": "Фидер 7\n".encode("cp1251") + PLAIN.encode(),
    "greek omega": HEAD.replace("Ohm", "Ω").encode("cp1253") + BODY.encode(),
    "split accents": unicodedata.normalize("NFD", PLAIN),
    "old mac": PLAIN.replace("\n", "\r"),
    "case and spaces": " FROM_BUS , to  Bus ,r_OHM , p_KW\n" + BODY.replace("\nCafé,", "\n CAFÉ ,"),
    "pandapower's headings": "from_bus_dc,to_bus_dc,r_ohm,p_dc_mw\n"
    + "".join(f"{a},{b},{r},{p / 1000}\n" for a, b, r, p in CELLS[1:]),
    "a paper's headings": "Node i,Node j,R_dc [Ohm],Pj [kW]\n" + BODY,
    "title": 'sep=;\nFeeder 7, from "north"; to south\nFrom;2024\n\n' + GERMAN,
    "empty rows": "\n" + PLAIN.replace("\n", ",\n,,,\n  \n"),
    "quoted": "\n".join(",".join(f'"{cell.replace(".", ",")}"' for cell in row) for row in ROWS),
    "thousands commas": PLAIN.replace("1234.5", '"1,234.5"'),
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\xa0234").encode("cp1252"),
    "other minus": PLAIN.replace("-12", "\u221212"),
    "accountant": PLAIN.replace("-12", "(12)"),
    "exponents": PLAIN.replace("0.053", "5.3E-02"),
    "units row": "from,to,resistance,load\n,,[Ω],kW\n" + BODY,
    "row of dashes": HEAD + ",,-,-\n" + BODY,
    "totals": PLAIN + "Total,,1.477,1293\n",
    "other order": "\n".join(",".join(row[::-1]) for row in ROWS),
    "pandas index": pd.DataFrame(CELLS[1:], columns=CELLS[0]).to_csv(),
    "markdown fence": f"```csv\n{PLAIN}```\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_to_save_gives_the_same_net(tmp_path, form):
    assert_is_the_feeder(read(text_file(tmp_path, SAVED[form]), 10))


@pytest.mark.parametrize(
    "sheets",
    [
        {"data": CELLS},
        {"data": [line.split(";") for line in GERMAN.splitlines()]},
        {"notes": [["Survey", "north"]], "data": [["Title"], [], *([None, *row] for row in CELLS)], "x": []},
    ],
)
def test_workbooks(tmp_path, sheets):
    assert_is_the_feeder(read(str(workbook(tmp_path, **sheets)), 10))


def test_published_dc_feeder():
    net = read(files("pp_dcdroop.networks") / "data" / "dc_feeder_21.csv", 1.0)
    dcd.runpp_droop(net)
    assert net.res_line_dc.pl_mw.sum() * 1e3 == pytest.approx(27.60, abs=0.005)  # Molina-Martin et al., 2021
    assert net.res_bus_dc.vm_pu.idxmin() == 17


def test_reactances_give_pandapowers_own_feeder(tmp_path):
    case = pn.case33bw()
    lines = case.line[case.line.in_service]
    loads = case.load.set_index("bus").loc[lines.to_bus]
    table = lines[["from_bus", "to_bus", "length_km", "r_ohm_per_km", "x_ohm_per_km"]]
    table = table.assign(**{"P (MW)": loads.p_mw.to_numpy(), "Q in kVAr": 1e3 * loads.q_mvar.to_numpy()})
    path = text_file(tmp_path, table.to_csv(index=False))
    net = read(path, 12.66)
    pp.runpp(net, numba=False)
    pp.runpp(case, numba=False)
    np.testing.assert_allclose(net.res_bus.vm_pu, case.res_bus.vm_pu, atol=1e-9)
    assert net.bus_dc.empty
    assert read(path, 12.66, grid="dc").bus.empty


def test_ac_branch_without_impedance_is_a_switch(tmp_path):
    net = read(text_file(tmp_path, "from,to,r_ohm,x_ohm,p_kw\n1,2,0,0,5\n2,3,0.1,0.1,5\n"), 0.4)
    pp.runpp(net, numba=False)
    assert net.line.index.tolist() == [1]
    assert net.res_bus.vm_pu[2] == 1 > net.res_bus.vm_pu[3]


def test_reactive_load_alone_does_not_make_it_ac(tmp_path):
    path = text_file(tmp_path, "from,to,r_ohm,p_kw,q_kvar\n1,2,0.1,5,2\n")
    with pytest.warns(dcd.ConversionWarning, match="reactive load is left out"):
        assert len(read(path, 0.4).bus_dc) == 2
    assert read(path, 0.4, grid="ac").load.q_mvar.tolist() == [0.002]


@pytest.mark.parametrize(
    ("r", "ohm", "p", "mw"),
    [
        ("R [mΩ]", 0.002, "P (MW)", 3),
        ("r_mohm", 0.002, "p_w", 3e-6),
        ("Resistance / Ohms", 2, "Load\uff08kW\uff09", 0.003),
        ("R (ohm/km)", 0.1, "p_dc_mw", 3),
        ("R mOhm/m", 0.1, "Active power in kW", 0.003),
        ("R1 [Ω]", 2, "Load at to-bus (kW)", 0.003),
    ],
)
def test_units_in_headings(tmp_path, r, ohm, p, mw):
    net = read(text_file(tmp_path, f"from;to;{r};{p};Length [m]\n7;9;2;3;50\n"), 1)
    assert net.line_dc.r_ohm_per_km[0] * net.line_dc.length_km[0] == pytest.approx(ohm)
    assert net.line_dc.length_km[0] == 0.05
    assert net.load_dc.p_dc_mw[0] == pytest.approx(mw)


def test_optional_columns_and_numbered_buses(tmp_path):
    text = "name,from,to,r_ohm,p_kw,Imax [A],status\na,5,0,1,2,100,1\nb,0,7.0,1,3,,yes\nc,5,7,1,4,50,open\n"
    net = read(text_file(tmp_path, text), 0.4)
    assert net.bus_dc.name.to_dict() == {0: "0", 5: "5", 7: "7"}
    assert net.line_dc.name.tolist() == ["a", "b", "c"]
    assert net.line_dc.in_service.tolist() == [True, True, False]
    np.testing.assert_array_equal(net.line_dc.max_i_ka, [0.1, np.nan, 0.05])
    assert net.load_dc.set_index("bus_dc").p_dc_mw.to_dict() == {0: 0.002, 7: 0.007}
    assert net.source_dc.bus_dc.tolist() == [5]


def test_names_that_pandas_would_take_for_something_else(tmp_path):
    net = read(text_file(tmp_path, HEAD + "NA,1.10,1,1\nNA,1.1,1,1\nNA,Total,1,1\nTotal,=B,1,1\n"), 1)
    assert net.bus_dc.name.tolist() == ["NA", "1.10", "1.1", "Total", "=B"]


def test_single_spaces(tmp_path):
    net = read(text_file(tmp_path, "from to R [Ohm] P (kW)\n1 2 0.5 3\n", name="feeder.txt"), 1)
    assert net.line_dc.r_ohm_per_km.tolist() == [0.5]


@pytest.mark.parametrize(
    ("text", "cell", "keywords", "ohm", "kw"),
    [
        ("from,to,R,P [kW]\n1,2,2,3", "C1", {"units": {"r": "ohm"}}, 2, 3),
        ("from,to,R [Ohm],P [mW]\n1,2,2,3", "D1", {"units": {"p": "MW"}}, 2, 3000),
        (HEAD + '1,2,2,"1,234"', "D2", {"decimal": "."}, 2, 1234),
        (HEAD + '1,2,0.5,"1,234"', "D2", {"decimal": "."}, 0.5, 1234),
        ("from;to;r_ohm;p_kw\n1;2;2;1,234", "D2", {"decimal": ","}, 2, 1.234),
        ("from;to;r_ohm;p_kw\n1;2;2;1.234", "D2", {"decimal": "."}, 2, 1.234),
        ("from;to;r_ohm;p_kw\n1;2;0,5;1.234", "D2", {"decimal": ","}, 0.5, 1234),
        ("Title\n\n" + HEAD + "1,2,2,3\n2,3,2,", "D5", {"empty": 0}, 2, 3),
        (HEAD + "1,2,n/a,3", "C2", {"empty": {"r": 0.25}}, 0.25, 3),
        ("from,to,r_ohm,p_kw,Load [W]\n1,2,2,3,4", "E1", {"columns": {"p": "load [w]"}}, 2, 0.004),
        ("from,to,r_ohm,Winter [kW]\n1,2,2,3", None, {"columns": {"p": "Winter"}}, 2, 3),
        ("de,a,r_ohm,p_kw\n1,2,2,3", None, {"columns": {"from_bus": "de", "to_bus": "a"}}, 2, 3),
        (HEAD + "1,2,2,3\n2,1,2,0", "A2", {"source_bus": 1}, 2, 3),
        (HEAD + "a,b,2,3\nc,b,2,0", "A3", {"source_bus": ["A", "c"]}, 2, 3),
        (HEAD + "s,a,2,3\ns,A,2,0", "B3", {"exact_names": True}, 2, 3),
        ((HEAD + "ТП,Дом,2,3").encode("cp1251"), "A2", {"encoding": "cp1251"}, 2, 3),
        ((HEAD + "s,Б1,2,3").encode("cp1251"), "B2", {"encoding": "cp1251"}, 2, 3),
        ((HEAD + "s,Łódź,2,3").encode("cp1250"), "B2", {"encoding": "cp1250"}, 2, 3),
    ],
)
def test_the_keyword_in_the_error_settles_it(tmp_path, text, cell, keywords, ohm, kw):
    path = text_file(tmp_path, text)
    refusal(cell, *keywords, read, path, 1)
    net = read(path, 1, **keywords)
    assert net.line_dc.r_ohm_per_km[0] == ohm
    assert net.load_dc.p_dc_mw.sum() == pytest.approx(kw / 1e3)


@pytest.mark.parametrize(
    ("text", "cell", "keyword", "words"),
    [
        (HEAD + "1,2,0,5,3", "E2", None, "beyond the last heading"),
        (HEAD + "1,2,-1,3", "C2", None, "cannot be -1"),
        (HEAD + "1,2,inf,3", "C2", None, "not a finite number"),
        (HEAD + "1,2,1e999,3", "C2", None, "not a finite number"),
        (HEAD + "1,2,1_0,3", "C2", None, "not a finite number"),
        (HEAD + "1,2,5²,3", "C2", None, "not a finite number"),
        (HEAD + "1,2,#DIV/0!,3", "C2", None, "spreadsheet error"),
        (HEAD + "1,#REF!,1,3", "B2", None, "spreadsheet error"),
        (HEAD + "1,2,1,3\n\nfrom,to,r_ohm,p_kw,x_ohm\n2,3,1,1,1", "E4", None, "beyond the last heading"),
        (HEAD + "1,,1,3", "B2", None, "bus is missing"),
        (HEAD + "1,1,1,3", "B2", None, "where it starts"),
        ("from;to;r_ohm;p_kw\n1;2;0,5;1.5", "D2", None, "cell C2"),
        ("from,to,r_pu,p_kw\n1,2,1,1", "C1", "base_mva", "per unit"),
        ("from,to,r_ohm,Load [kVA]\n1,2,1,1", "D1", "columns", "cannot be read in kVA"),
        ("from,to,R [Ohm/km],p_kw\n1,2,1,1", "C1", "columns", "no column gives the length"),
        ("from,to,r_ohm,p_kw,length_m\n1,2,1,1,0", "E2", "columns", "the length is 0"),
        ("from,to,r_ohm,p_kw,status\n1,2,1,1,planned", "E2", "columns", "in service"),
        ("from,to,r_ohm,p_kw\n,,,MW\n1,2,1,1", "D1", "units", "kw over MW"),
        (HEAD[:-1] + ',name\n1,2,1,1,"old\n2,3,1,1,\n', None, None, "row 2: a quotation mark"),
        (HEAD[:-1] + ',name\n1,2,1,1,"old\n2,3,1,1,"new\n', None, None, "row 2: a quotation mark"),
        ("1,2,0.5,3\n2,3,0.5,3", None, "columns", "no row has headings"),
        (HEAD, None, None, "no rows under its header"),
        ("", None, None, "is empty"),
    ],
)
def test_faults_are_named(tmp_path, text, cell, keyword, words):
    assert words in refusal(cell, keyword, read, text_file(tmp_path, text), 1)


@pytest.mark.parametrize(
    ("cell", "keywords"),
    [
        (None, {"grid": "DC/AC"}),
        (None, {"decimal": ";"}),
        (None, {"encoding": "klingon"}),
        (None, {"encoding": "ascii"}),
        (None, {"sheet": "data"}),
        (None, {"empty": "zero"}),
        (None, {"units": "kW"}),
        (None, {"columns": {"load": "P"}}),
        (None, {"source_bus": "Nowhere"}),
        (None, {"source_bus": []}),
        ("D1", {"units": {"p": "MW"}}),
        ("C2", {"decimal": ","}),
    ],
)
def test_bad_keywords(tmp_path, cell, keywords):
    refusal(cell, *keywords, read, text_file(tmp_path, PLAIN), 1, **keywords)


@pytest.mark.parametrize("vn_kv", [0, -1, np.nan, "0.4", None])
def test_bad_voltage(tmp_path, vn_kv):
    with pytest.raises(dcd.InvalidNet, match="vn_kv"):
        read(text_file(tmp_path, PLAIN), vn_kv)


@pytest.mark.parametrize(
    ("text", "keywords", "words"),
    [
        (HEAD[:-1] + ',PV [kW]\n1,2,1,1,"two\nlines"', {}, r"\['PV \[kW\]'\] are left out"),
        (HEAD + "1,2,1,1\n3,4,1,1", {"source_bus": 1}, r"no path to a source: \['3', '4'\]"),
        ((HEAD + "s,Plzeň,1,1").encode("cp1250"), {}, "encoding='cp1250' if it is 'Plzeň'"),
    ],
)
def test_warnings_point_at_the_caller(tmp_path, text, keywords, words):
    with pytest.warns(dcd.ConversionWarning, match=words) as caught:
        read(text_file(tmp_path, text), 1, **keywords)
    assert [warning.filename for warning in caught] == [__file__]


def test_table_without_loads(tmp_path):
    net = read(text_file(tmp_path, "from,to,r_ohm\n1,2,1"), 1, columns={"p": None})
    dcd.runpp_droop(net)
    assert net.res_bus_dc.vm_pu.tolist() == [1, 1]
