"""The quick way through a text gives what `float` and `csv` give, cell by cell."""

import csv
import io
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd

from support.files import net_with_loads, refusal, text_file

NET = net_with_loads("A", "B")
_DIGITS = st.text("0123456789", min_size=1, max_size=9) | st.text("0123456789", min_size=10, max_size=70)
NUMBERS = st.builds(
    "{}{}{}{}".format,
    st.sampled_from(["", "-", "+", " "]),
    _DIGITS,
    st.just("") | _DIGITS.map(".{}".format),
    st.just("") | st.builds("{}{:+03}".format, st.sampled_from("eE"), st.integers(-40, 40)),
)


def read(folder, text, **keywords):
    return dcd.read_profiles(text_file(folder, text), NET, **keywords)["load_dc", "p_dc_mw"].to_numpy()


@settings(max_examples=150)
@given(
    st.lists(st.tuples(*[NUMBERS | st.sampled_from(["", "NaN"])] * 2), min_size=1, max_size=8),
    st.sampled_from(".,"),
)
def test_every_number_is_read_to_the_last_bit(tmp_path_factory, rows, mark):
    text = "t;A [MW];B [MW]\n" + "".join(f"{k};{a};{b}\n" for k, (a, b) in enumerate(rows))
    right = [[-7.0 if cell in ("", "NaN") else float(cell) for cell in row] for row in rows]
    found = read(tmp_path_factory.mktemp("bits"), text.replace(".", mark), decimal=mark, empty=-7)
    assert found.tolist() == right


@pytest.mark.parametrize("form", ["{!r}", "{:.3f}", "{:.15g}", "{:.6e}", "{:.14E}", "{:,.2f}"])
def test_many_numbers_over_many_orders_of_magnitude(tmp_path, form):
    rng = np.random.default_rng(3)
    values = rng.normal(size=(20_000, 2)) * 10.0 ** rng.integers(-25, 25, (20_000, 2))
    cells = [[form.format(value) for value in row] for row in values.tolist()]
    text = "t;A [MW];B [MW]\n" + "".join(f"{k};{a};{b}\n" for k, (a, b) in enumerate(cells))
    assert read(tmp_path, text).tolist() == [[float(cell.replace(",", "")) for cell in row] for row in cells]


def test_an_exponent_has_no_thousands_before_it(tmp_path):
    assert read(tmp_path, "t;A [MW]\n0;1,234E+05\n1;2,000E-01").tolist() == [[123400], [0.2]]


@settings(max_examples=60)
@given(
    remarks=st.lists(st.text('ab ,;"\n#', max_size=6).map("x{}".format), min_size=2, max_size=6),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    delimiter=st.sampled_from(",;\t"),
)
def test_quoted_text_moves_no_number(tmp_path_factory, remarks, quoting, delimiter):
    rows = [[k, k + 0.5, remark, math.pi * k] for k, remark in enumerate(remarks)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(
        [["t", "A [MW]", "Remark", "B [MW]"], *rows]
    )
    with pytest.warns(dcd.ConversionWarning, match="Remark"):
        assert read(tmp_path_factory.mktemp("quotes"), text.getvalue()).tolist() == [
            row[1::2] for row in rows
        ]


def test_a_fault_far_down_among_odd_rows_is_found_in_its_cell(tmp_path):
    rows = [f"{k},{k}.5,1" if k % 997 else f'# note\n{k},"{k}.5" ,1,' for k in range(30_000)]
    lines = "\n".join(["t,A [MW],B [MW]", *rows]).split("\n")
    assert read(tmp_path, "\n".join(lines))[:, 0].tolist() == [k + 0.5 for k in range(30_000)]
    lines[25_000] += "x"
    refusal("C25001", None, read, tmp_path, "\n".join(lines))
