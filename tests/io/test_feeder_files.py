"""Feeders in the shapes that papers and public test cases have. The values are made up."""

import zipfile

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd

from support.files import feeder_of, refusal, text_file, workbook

pytestmark = [pytest.mark.usefixtures("quick_nets"), pytest.mark.filterwarnings("error::UserWarning")]
FEEDER = {
    "lines": [(1, 2, 0.2, 0.1), (2, 3, 0.4, 0.3), (2, 4, 0.6, 0.5)],
    "loads": {2: (80, 60), 4: (40, 30)},
}
LINES = "From,To,R (ohm),X (ohm)\n1,2,0.2,0.1\n2,3,0.4,0.3\n2,4,0.6,0.5\n"
LOADS = "Bus,P (kW),Q (kvar)\n4,40,30\n2,80,60\n"
BARE = "1 2 0.2 0.1 80 60\n2 3 0.4 0.3 0 0\n2 4 0.6 0.5 40 30\n"
UNITS = {"r": "ohm", "x": "ohm", "p": "kW", "q": "kvar"}
POSITIONS = {"columns": {"from_bus": 0, "to_bus": 1, "r": 2, "x": 3, "p": 4, "q": 5}, "units": UNITS}
CODED = "Bus1,Bus2,Length (m),LineCode\n1,2,100,a\n2,3,200,B\n2,4,100,c\n"
CODES = "Code,R (ohm/km),X (ohm/km)\nc,6,5\nb,2,1.5\nunused,,\na,2,1\n"


def read(folder, text, **keywords):
    for name in ("loads", "line_types"):
        if "\n" in str(keywords.get(name)):
            keywords[name] = text_file(folder, keywords[name], name=f"{name}.csv")
    return dcd.from_branch_table(text_file(folder, text), 10, **keywords)


SHAPES = {
    "no header": (BARE, POSITIONS),
    "no header, notes and decimal commas": (
        "Feeder of 4 buses\n4 3\n" + BARE.replace(" ", "\t").replace(".", ",") + "\nSource: a paper, 1989",
        POSITIONS,
    ),
    "no header, lined up with blanks": (
        "2  3  0.4  0.3\n1  2  0.2  0.1  80  60\n2  4  0.6  0.5  40  30\n",
        POSITIONS | {"empty": 0},
    ),
    "positions, with a comment for a header": ("# from to r x p q\n" + BARE, POSITIONS),
    "a comment for a header": ("% from to r_ohm x_ohm p_kw q_kvar\n" + BARE, {}),
    "no header in either file": (
        LINES.split("\n", 1)[1],
        {
            "loads": "4;40;30\n2;80;60\n",
            "units": UNITS,
            "columns": {"from_bus": 0, "to_bus": 1, "r": 2, "x": 3, "bus": 0, "p": 1, "q": 2},
        },
    ),
    "a MATLAB matrix": ("data = [\n" + BARE.replace("60\n", "60;\n").replace("30\n", "30];\n"), POSITIONS),
    "a header of two rows": (
        "From,To,Line impedance,,Nominal load at receiving bus,\n,,R (ohm),X (ohm),P (kW),Q (kvar)\n"
        + BARE.replace(" ", ","),
        {},
    ),
    "a header of two rows, and units": (
        "From,To,Impedance,,Load,\n,,R,X,P,Q\n,,Ω,Ω,kW,kvar\n" + BARE.replace(" ", ","),
        {},
    ),
    "i and j": ("i j Rij[ohm] Xij[ohm] Pj[kW] Qj[kvar]\n" + BARE, {}),
    "loads above": ("Load data\n" + LOADS + "\nLine data\n" + LINES, {}),
    "a second file": (LINES, {"loads": LOADS}),
    "loads that add up, and their total": (
        LINES,
        {"loads": "Node No.,kW,kvar\n1,0,0\n2,50,20\n4,40,30\n2,30,40\nTotal,120,90\n"},
    ),
    "a power factor": (LINES, {"loads": "Bus,kW,PF\n2,80,0.8\n3,0,\n4,40,0.8\n"}),
    "apparent power": (LINES, {"loads": "Bus,S [kVA],cos φ\n2,100,0.8\n4,50,0.8\n"}),
    "loads below": ("Line data\n" + LINES + "\nLoad data\n" + LOADS, {}),
    "loads beside, fewer": (
        "From,To,R (ohm),X (ohm),,Bus,P (kW),Q (kvar)\n1,2,0.2,0.1,,4,40,30\n2,3,0.4,0.3,,2,80,60\n"
        "2,4,0.6,0.5,,Total,120,90\n",
        {},
    ),
    "loads beside, more": (
        "Bus,P (kW),Q (kvar),From,To,R (ohm),X (ohm)\n1,0,0,1,2,0.2,0.1\n2,80,60,2,3,0.4,0.3\n"
        "3,0,0,2,4,0.6,0.5\n4,40,30,Total,,1.2,0.9\n",
        {},
    ),
    "loads beside, lined up": (
        "From  To  R (ohm)  X (ohm)    Bus  P (kW)  Q (kvar)\n"
        "   1   2      0.2      0.1      1       0         0\n"
        "   2   3      0.4      0.3      2      80        60\n"
        "   2   4      0.6      0.5      3       0         0\n"
        "                                4      40        30\n",
        {},
    ),
    "two halves": (
        "From,To,R (ohm),X (ohm),P (kW),Q (kvar)," * 2
        + "\n1,2,0.2,0.1,80,60,2,4,0.6,0.5,40,30\n2,3,0.4,0.3,0,0\n",
        {},
    ),
    "lined up with tabs": (
        (
            "From\t\tTo\tR (ohm)\tX (ohm)\tP (kW)\tQ (kvar)\n1\t\t2\t0.2\t0.1\t80\t60\n"
            "00000002\t3\t0.4\t0.3\t0\t0\n2\t\t4\t0.6\t0.5\t40\t30\n"
        ).replace("00000002", "2       "),
        {},
    ),
    "markdown": (
        "| From | To | R (Ω) | X (Ω) |\n|---|--:|:-:|---|\n| 1 | 2 | 0.2 | 0.1 |\n| 2 | 3 | 0.4 | 0.3 |\n"
        "| 2 | 4 | 0.6 | 0.5 |\n",
        {"loads": LOADS},
    ),
    "per unit": (
        "From,To,R (p.u.),X [%],P (pu),Q (pu)\n1,2,0.004,0.2,0.04,0.03\n2,3,0.008,0.6,0,0\n"
        "2,4,0.012,1,0.02,0.015\n",
        {"base_mva": 2},
    ),
    "per unit, not said": (
        "fbus,tbus,r,x\n1,2,0.2,0.1\n2,3,0.4,0.3\n2,4,0.6,0.5\n",
        {"base_mva": 100, "loads": LOADS},
    ),
    "line codes": (CODED, {"loads": LOADS, "line_types": CODES}),
    "line codes, and a line's own values": (
        "Bus1,Bus2,Length (m),Type,R [ohm]\n1,2,100,a,\n2,3,200,b,\n2,4,100,c,0.6\n",
        {"loads": LOADS, "line_types": CODES.replace("6,5", "9,5")},
    ),
}


@pytest.mark.parametrize("form", SHAPES)
def test_every_shape_gives_the_same_feeder(tmp_path, form):
    net = read(tmp_path, SHAPES[form][0], **SHAPES[form][1])
    assert feeder_of(net) == FEEDER
    assert net.ext_grid.bus.tolist() == [1]


def test_sheets_of_one_workbook(tmp_path):
    texts = {"Loads": LOADS, "Lines": CODED, "Codes": CODES}
    path = workbook(
        tmp_path, **{name: [line.split(",") for line in text.splitlines()] for name, text in texts.items()}
    )
    for loads, line_types in (("loads", 2), ((path, "Loads"), "Codes"), (path, path)):
        assert feeder_of(dcd.from_branch_table(path, 10, loads=loads, line_types=line_types)) == FEEDER
    assert "'Loads'" in refusal(None, "sheet", dcd.from_branch_table, path, 10, loads="Demand")


def test_the_shape_of_the_ieee_european_feeder(tmp_path):
    lines = (
        "# Line definitions,,,,,,\nName,Bus1,Bus2,Phases,Length,Units,LineCode\n"
        "LINE1,1,2,ABC,1.098,m,4c_.1\nLINE2,2,3,ABC,0.5,km,4c_1\n"
    )
    codes = (
        "# Line Codes defined by matrix values,,,,,,,,\nName,nphases,R1,X1,R0,X0,C1,C0,Units\n"
        "4c_1,3,0.5,0.1,2,0.1,0,0,km\n4c_.1,3,0.002,0.001,3,0.1,0,0,m\n"
    )
    loads = (
        "# Loads,,,,,,,,,\n# Model 1 is constant PQ,,,,,,,,,\n"
        "Name,numPhases,Bus,phases,kV,Model,Connection,kW,PF,Yearly\n"
        "LOAD1,1,3,A,0.23,1,wye,4,0.8,Shape_1\n"
    )
    with pytest.warns(dcd.ConversionWarning, match="left out"):
        net = read(tmp_path, lines, loads=loads, line_types=codes)
    assert feeder_of(net) == {"lines": [(1, 2, 0.002196, 0.001098), (2, 3, 0.25, 0.05)], "loads": {3: (4, 3)}}
    assert (net.line.name.tolist(), net.load.name.tolist()) == (["LINE1", "LINE2"], ["LOAD1"])


def test_per_unit_tables_give_pandapowers_own_feeder(tmp_path):
    case = pn.case33bw()
    lines, ohm = case.line[case.line.in_service], 12.66**2 / 100
    table = pd.DataFrame({"from": lines.from_bus, "to": lines.to_bus, "r_pu": lines.r_ohm_per_km / ohm})
    table = table.assign(x_pu=lines.x_ohm_per_km / ohm, imax_pu=0.5)
    loads = text_file(tmp_path, case.load[["bus", "p_mw", "q_mvar"]].to_csv(index=False), name="loads.csv")
    path = text_file(tmp_path, table.to_csv(index=False))
    net = dcd.from_branch_table(path, 12.66, loads=loads, base_mva=100)
    pp.runpp(net, numba=False)
    pp.runpp(case, numba=False)
    np.testing.assert_allclose(net.res_bus.vm_pu, case.res_bus.vm_pu, atol=1e-9)
    assert net.line.max_i_ka[0] == pytest.approx(50 / 12.66 / 3**0.5)
    dc = dcd.from_branch_table(path, 12.66, loads=loads, base_mva=100, grid="dc")
    assert dc.line_dc.max_i_ka[0] == pytest.approx(50 / 12.66)


@settings(max_examples=40)
@given(
    cells=st.lists(
        st.lists(st.sampled_from(["", "5", "12.5", "2500"]), min_size=2, max_size=2), min_size=1, max_size=5
    ),
    side=st.sampled_from("<>^"),
    gap=st.sampled_from([1, 2, 5]),
    ragged=st.booleans(),
)
def test_a_blank_never_shifts_a_row(tmp_path_factory, cells, side, gap, ragged):
    cells = [*cells, ["7", "90"]]
    table = [
        ["from", "to", "r_ohm", "p_kw", "imax_a"],
        *(["0", str(k + 1), "0.5", *row] for k, row in enumerate(cells)),
    ]
    lines = [
        [cell for cell in row if cell] if ragged else [f"{cell:{side}6}" for cell in row] for row in table
    ]
    try:
        net = read(tmp_path_factory.mktemp("blank"), "\n".join(map((" " * gap).join, lines)), empty=0)
    except dcd.InvalidFile as error:
        assert ragged and "write -" in str(error)
        return
    loads = net.load_dc.set_index("bus_dc").p_dc_mw.reindex(range(1, len(cells) + 1), fill_value=0)
    assert loads.tolist() == [float(p or 0) / 1e3 for p, _ in cells]
    np.testing.assert_array_equal(net.line_dc.max_i_ka, [float(i or "nan") / 1e3 for _, i in cells])


def test_a_last_column_of_words_may_be_empty_where_nothing_lines_up(tmp_path):
    net = read(tmp_path, "from to r_ohm p_kw name\n1 2 0.5 3 main\n2 3 0.25 4\n")
    assert net.load_dc.p_dc_mw.tolist() == [0.003, 0.004]


@pytest.mark.parametrize(
    ("text", "keywords", "cell", "keyword", "words"),
    [
        (LINES, {}, None, "columns", "loads="),
        (CODED, {"loads": LOADS}, None, "columns", "line_types="),
        (LINES, {"loads": LOADS + "7,1,1\n"}, "A4", None, "no branch ends at '7'"),
        (LINES, {"loads": LOADS + ",1,1\n"}, "A4", None, "bus is missing"),
        (LINES, {"loads": "Bus,kW,PF\n2,1,95\n"}, "C2", None, "power factor"),
        (LINES, {"loads": "Bus,kVA\n2,1\n"}, "B1", "columns", "cannot be read in kVA"),
        (LINES, {"loads": "a,b\n2,1\n"}, None, "columns", "'Bus'"),
        (LINES, {"loads": 1}, None, "loads", "is a file"),
        (
            CODED,
            {"loads": LOADS, "line_types": CODES.replace("\nb,", "\nd,")},
            "D3",
            None,
            "none of the line codes",
        ),
        (CODED, {"loads": LOADS, "line_types": CODES + "a,3,1\n"}, "A6", None, "also in row 5"),
        (CODED, {"loads": LOADS, "line_types": CODES.replace("/km", "")}, "B1", None, "per length"),
        (CODED.replace("c\n", "unused\n"), {"loads": LOADS, "line_types": CODES}, "B4", "empty", "missing"),
        (
            BARE,
            {"columns": {"from_bus": "1", "to_bus": "2", "r": "0.2", "p": "80"}},
            "C1",
            "columns",
            "holds values",
        ),
        (BARE, {"columns": {"from_bus": 0, "to_bus": 1, "r": 2, "p": 6}}, None, "columns", "only 6 columns"),
        (BARE, {"columns": {"from_bus": 0, "to_bus": 1, "r": 2, "p": 2}}, None, "columns", "one role"),
        (BARE, {"columns": {"from_bus": 0, "to_bus": -1}}, None, "columns", "from 0"),
        (BARE.replace("0.2", "O.2"), POSITIONS, "C1", None, "not a finite number"),
        ("data = [" + BARE + "];", POSITIONS, None, None, "break the line after its ["),
        (LINES.replace("X (ohm)", "X"), {"loads": LOADS, "base_mva": 10}, "D1", "units", "no unit"),
        (
            "In ohms\n" + LINES.replace(" (ohm)", ""),
            {"loads": LOADS, "base_mva": 1},
            "C2",
            "units",
            "no unit",
        ),
        (LINES + "4,5", {"loads": LOADS}, "C5", "empty", "missing"),
    ],
)
def test_faults_are_named(tmp_path, text, keywords, cell, keyword, words):
    assert words in refusal(cell, keyword, read, tmp_path, text, **keywords)


@pytest.mark.parametrize(
    ("text", "keywords", "words"),
    [
        (LINES, {"loads": LOADS, "base_mva": 10}, "base_mva= is not used"),
        (LINES.replace("X (ohm)", "X (ohm),P (MW)"), {"loads": LOADS}, r"\['P \(MW\)'\] are left out"),
        (LINES + LOADS.replace("80", "1"), {"loads": LOADS}, "table of loads is left out"),
        ("0 1 2 3 4 5\n" + BARE, POSITIONS, "taken for pandas. headings"),
    ],
)
def test_nothing_is_left_out_in_silence(tmp_path, text, keywords, words):
    with pytest.warns(dcd.ConversionWarning, match=words):
        assert feeder_of(read(tmp_path, text, **keywords)) == FEEDER


CIM = '<?xml version="1.0"?>\n<rdf:RDF xmlns:cim="x">\n</rdf:RDF>'


@pytest.mark.parametrize(
    "text",
    [
        "function mpc = case4\n%\tfbus\ttbus\tr\tx\nmpc.branch = [\n\t1\t2\t0.1\t0.1;\n];",
        "MATLAB 5.0 MAT-file",
        "def case4():\n    ppc['baseMVA'] = 100",
        CIM,
        "zip",
        "Clear\nNew Circuit.lv basekv=11",
        "##C 2007.05.01\n##N",
        "$$General;ID(a:40)",
        "0, 100.00, 33, 0, 1, 60.00 / PSS(R)E-33",
        '{\n  "_module": "pandapower.auxiliary",',
    ],
)
def test_a_grid_model_is_sent_to_its_converter(tmp_path, text):
    path = text_file(tmp_path, text)
    if text == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("grid_EQ.xml", CIM)
    reader = refusal(None, None, dcd.from_branch_table, path, 10).split("read it with ")[1].split(",")[0]
    module, _, name = reader.rpartition(".")
    assert hasattr(__import__(module, fromlist=[name]), name)


@pytest.mark.parametrize("row", range(3))
def test_a_row_of_spaces_among_rows_of_tabs(tmp_path, row):
    lines = [line.replace(" ", "   " if at == row else "\t") for at, line in enumerate(BARE.splitlines())]
    assert feeder_of(read(tmp_path, "\n".join(lines), **POSITIONS)) == FEEDER


@pytest.mark.parametrize("row", [0, 2])
def test_an_outer_row_with_another_delimiter_is_no_note(tmp_path, row):
    lines = [line.replace(" ", " " if at == row else ";") for at, line in enumerate(BARE.splitlines())]
    message = refusal(f"A{row + 1}", None, read, tmp_path, "\n".join(lines), **POSITIONS)
    assert "does not fit the columns" in message


def test_a_markdown_rule_of_two_dashes(tmp_path):
    head, *body = [f"|{line.replace(',', '|')}|" for line in LINES.splitlines()]
    assert feeder_of(read(tmp_path, "\n".join([head, "|--|--|--|--|", *body]), loads=LOADS)) == FEEDER


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("heading", ["No.", "Barra"])
@pytest.mark.parametrize("more", [[], ["3,home,0,0"]])
def test_loads_beside_the_lines_under_an_unknown_heading(tmp_path, side, heading, more):
    loads = [f"{heading},Class,P (kW),Q (kvar)", "1,none,0,0", "2,home,80,60", "4,shop,40,30", *more]
    pairs = zip([*LINES.splitlines(), ",,,"], loads, strict=False)
    text = "\n".join(",".join(pair if side == "right" else pair[::-1]) for pair in pairs)
    assert f"{{'bus': '{heading}'}}" in refusal(
        "E1" if side == "right" else "A1", "columns", read, tmp_path, text
    )
    with pytest.warns(dcd.ConversionWarning, match="Class"):
        assert feeder_of(read(tmp_path, text, columns={"bus": heading})) == FEEDER


def test_a_lined_up_total_that_is_also_a_bus(tmp_path):
    text = "No     From  To  R (ohm)  X (ohm)\n1      1     2   0.2      0.1\n2      2     3   0.4      0.3\n"
    text += "3      2     4   0.6      0.5\nTotal            1\n"
    assert feeder_of(read(tmp_path, text, loads=LOADS)) == FEEDER


def test_a_header_that_comes_again_begins_no_table_of_loads(tmp_path):
    head = "From,To,R (ohm),Bus,P (kW)\n"
    refusal("C3", None, read, tmp_path, f"{head}1,2,0.2,1,5\n{head}2,3,0.4,2,80\n")
