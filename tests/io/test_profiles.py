import datetime as dt

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd

from support import assert_inputs_equal, empty_net, input_tables
from support.files import net_with_loads, refusal, text_file, workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KEY = ("load_dc", "p_dc_mw")
TIMES = pd.DatetimeIndex(["2024-01-31 00:00", "2024-01-31 13:15", "2024-02-01 00:00"], name="time")
EXPECTED = pd.DataFrame({10: [0.0015, 0.002, -0.00025], 11: [1.2345, 0.003, 0.004]}, TIMES)
VALUES = ["1.5,1234.5", "2,3", "-0.25,4"]
HEAD = "time,Müller [kW],Load 2 [kW]"
NET = net_with_loads("Müller", "Load 2", "Дом", "3", "Shed (A)")


def table(times=TIMES, head=HEAD):
    return "\n".join([head, *(f"{time},{values}" for time, values in zip(times, VALUES, strict=True))])


def read(folder, text, net=NET, **keywords):
    return dcd.read_profiles(text_file(folder, text), net, **keywords)


def times_of(folder, times, **keywords):
    text = "time;3 [kW]\n" + "".join(f"{time};{k}\n" for k, time in enumerate(times))
    frame = read(folder, text, **keywords)[KEY]
    np.testing.assert_allclose(frame[13], np.arange(len(times)) / 1e3)
    return frame.index


SAVED = {
    "plain": table(),
    "german": table().replace(",", ";").replace(".", ",").encode("cp1252"),
    "utf-16": table().replace(",", "\t").encode("utf-16"),
    "title": "Export\nDate,2024-03-01\nStation,Müller\n\n,Houses,\n" + table().replace("\n", "\n,,\n"),
    "case": table(head="TIMESTAMP , MÜLLER_KW,load2 (kw)"),
    "letters": table(head="Zeit,Müller_p_kw,P Load 2 in kW"),
    "units row": table(head="Date/Time,Müller,Load 2\n,kW,[kW]"),
    "no time heading": table(head=HEAD[4:]),
    "other time heading": table(head="Reading" + HEAD[4:]),
    "reversed": "\n".join(",".join(line.split(",")[::-1]) for line in table().splitlines()),
    "date and time": table(TIMES.strftime("%d.%m.%Y,%H:%M"), "Date," + HEAD),
    "row counter": table([f"{k},{time}" for k, time in enumerate(TIMES)], "," + HEAD),
    "step and time": table([f"{k},{time}" for k, time in enumerate(TIMES)], "step," + HEAD),
    "totals": table() + "\nSum,3.25,1241.5",
    "serial": table([45322, 45322.552083, 45323]),
    "end of day": table(["31.1.24 0:00", "31.1.24 13:15", "31.1.24 24:00"]),
    "bare dates at midnight": table(["1/31/2024", "1/31/2024 1:15 pm", "2/1/2024"]),
    **{
        form: table(TIMES.strftime(form))
        for form in (
            *("%Y-%m-%dT%H:%M:%S.000", "%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M:%S %p"),
            *("%d %b %Y %H:%M", "%d-%b-%y %H:%M", '"%A, %B %d, %Y %H:%M"', "%Y%m%d%H%M", "%Y%m%d %H:%M"),
        )
    },
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_to_save_gives_the_same_scenarios(tmp_path, form):
    scenarios = read(tmp_path, SAVED[form])
    assert list(scenarios) == [KEY]
    pd.testing.assert_frame_equal(scenarios[KEY], EXPECTED, check_exact=True)


def test_workbook_with_drifting_times(tmp_path):
    times = TIMES - pd.Timedelta(milliseconds=3)
    rows = [[time, *map(float, values.split(","))] for time, values in zip(times, VALUES, strict=True)]
    path = workbook(tmp_path, notes=[["Müller", "called"]], data=[["Title"], HEAD.split(","), *rows])
    pd.testing.assert_frame_equal(dcd.read_profiles(path, NET)[KEY], EXPECTED)


def test_scenarios_run_and_the_net_is_left_alone(tmp_path):
    before = input_tables(NET)
    result = dcd.run_batch(NET, read(tmp_path, table()))
    np.testing.assert_allclose(result["res_source_dc", "p_dc_mw"][0], EXPECTED.sum(axis=1) + 0.03)
    assert_inputs_equal(NET, before)


def test_the_nets_names_settle_the_code_page(tmp_path):
    text = "hour;Дом [W];Shed (A) [W];3 [W]\n3;3;3;3".encode("cp1251")
    assert read(tmp_path, text)[KEY].to_dict("index") == {3: {12: 3e-6, 13: 3e-6, 14: 3e-6}}


def test_ac_tables_reactive_power_and_shares(tmp_path):
    net = empty_net()
    pp.create_bus(net, 0.4)
    pp.create_load(net, 0, 0.1, name="House", index=4)
    pp.create_sgen(net, 0, 0.1, name="PV", scaling=0.5)
    pp.create_storage(net, 0, 0.1, 1, name="Battery")
    found = read(tmp_path, "step,House P [kW],House Q [kvar],PV [%],Battery [MW]\n0,2,1,40,-3", net)
    assert {key: frame.iloc[0].to_dict() for key, frame in found.items()} == {
        ("load", "p_mw"): {4: 0.002},
        ("load", "q_mvar"): {4: 0.001},
        ("sgen", "scaling"): {0: 0.2},
        ("storage", "p_mw"): {0: -3},
    }


def test_one_name_in_two_tables(tmp_path):
    net = net_with_loads("House")
    dcd.create_sgen_dc(net, 0, 0.01, name="House")
    text = "t,House [MW]\n0,1"
    assert "table=" in refusal("B1", "names", read, tmp_path, text, net)
    assert list(read(tmp_path, text, net, table="sgen_dc")) == [("sgen_dc", "p_mw")]
    assert list(read(tmp_path, text, net, names={"House": ("load_dc", 10)})) == [KEY]


@pytest.mark.parametrize(
    ("text", "cell", "keywords"),
    [
        (table(head="time,Müller,Load 2 [kW]"), "B1", {"unit": "kW"}),
        (table(head="time,Miller [kW],Load 2 [kW]"), "B1", {"names": {"Miller": "Müller"}}),
        (table(head="time,Müller [kW],#2 [kW]"), "C1", {"names": {"#2 [kW]": ("load_dc", 11)}}),
        (table(TIMES.strftime("%H:%M,%F %T"), "time,date" + HEAD[4:]), "B3", {"time": "date"}),
        (table(TIMES.strftime("%j of %Y %H%M")), "A2", {"time_format": "%j of %Y %H%M"}),
        (table().replace("1.5,", ","), "B2", {"empty": 1.5}),
    ],
)
def test_the_keyword_in_the_error_settles_it(tmp_path, text, cell, keywords):
    refusal(cell, *keywords, read, tmp_path, text)
    pd.testing.assert_frame_equal(read(tmp_path, text, **keywords)[KEY], EXPECTED)


@pytest.mark.parametrize(
    ("text", "cell", "keyword", "words"),
    [
        ("time,Muller [kW]\n0,1", "B1", "names", "did you mean 'Müller'"),
        ("time,3 [kWh]\n0,1", "B2", "hours", "how long a step is"),
        ("time,3 [kvar]\n0,1", "B1", "names", "reactive power"),
        ("time,3 [hp]\n0,1", "B1", "unit", "not a known unit"),
        ("time,3 [kW],3 [MW]\n0,1,1", "C1", "names", "same element as cell B1"),
        ("time,,3 [kW]\n0,1,1", "B2", "ignore_unknown", "without a heading"),
        ("time;3 [kW]\n0;1,234", "B2", "decimal", "if it means 1234"),
        ("Müller [kW],3 [kW]\n1,1", "A1", "time", "no time column"),
        ("time,3 [kW]\n0,1\n,1", "A3", None, "an empty cell"),
        ("time,3 [kW]\n2024-02-30,1", "A2", "time_format", "not a date"),
        ("time,3 [kW]\n13/01/2024,1\n01/14/2024,1", "A3", None, "another order"),
        ("time,3 [kW]\n2024-01-01 00:00Z,1\n2024-01-01 01:00,1", "A3", None, "no offset"),
        ("time,3 [kW]\n2024-01-01 00:00,1\n01:00,1", "A3", None, "no date"),
        ("a,b\n1,2", None, "time", "no row has"),
    ],
)
def test_faults_are_named(tmp_path, text, cell, keyword, words):
    assert words in refusal(cell, keyword, read, tmp_path, text)


@pytest.mark.parametrize(
    "keywords",
    [
        {"unit": "hp"},
        {"dayfirst": "no"},
        {"empty": [1]},
        {"empty": "zero"},
        {"table": "bus"},
        {"names": {"a": "nobody"}},
        {"timezone": "Mars"},
    ],
)
def test_bad_keywords(tmp_path, keywords):
    refusal(None, *keywords, read, tmp_path, table(), **keywords)


def test_columns_are_skipped_with_a_warning_or_on_request(tmp_path):
    text = "time,3 [kW],Wind,Remarks\n0,1,2,calm"
    with pytest.warns(dcd.ConversionWarning, match=r"\['Wind', 'Remarks'\]"):
        assert read(tmp_path, text, ignore_unknown=True)[KEY].shape == (1, 1)
    assert read(tmp_path, text, names={"wind": None, "Remarks": None})[KEY].shape == (1, 1)


@pytest.mark.parametrize(
    ("empty", "mw"), [(0, [1, 0, 3]), ("interpolate", [1, 2, 3]), ("previous", [1, 1, 3]), ("drop", [1, 3])]
)
def test_empty_cells(tmp_path, empty, mw):
    assert read(tmp_path, "t,3 [MW]\n0,1\n1,\n2,3", empty=empty)[KEY][13].tolist() == mw


def test_nothing_to_interpolate_from(tmp_path):
    refusal("B2", "empty", read, tmp_path, "t,3 [MW]\n0,\n1,1", empty="interpolate")


def test_day_or_month_first(tmp_path):
    times = ["01/02/2024 00:00", "01/02/2024 00:15"]
    assert "01 February 2024 or 02 January 2024" in refusal("A2", "dayfirst", times_of, tmp_path, times)
    assert times_of(tmp_path, times, dayfirst=True)[0] == pd.Timestamp(2024, 2, 1)
    assert times_of(tmp_path, times, dayfirst=False)[0] == pd.Timestamp(2024, 1, 2)
    assert times_of(tmp_path, ["2024-01-02"], dayfirst=True)[0] == pd.Timestamp(2024, 1, 2)
    assert times_of(tmp_path, ["01.02.2024"])[0] == pd.Timestamp(2024, 2, 1)
    assert times_of(tmp_path, ["1. März 2024"])[0] == pd.Timestamp(2024, 3, 1)
    refusal("A2", "dayfirst", times_of, tmp_path, ["01/13/2024"], dayfirst=True)
    refusal("A2", "dayfirst", times_of, tmp_path, ["24-01-13"])


@pytest.mark.parametrize("mark", "/.")
def test_a_short_year_that_comes_first_is_not_read_as_the_day(tmp_path, mark):
    times = [text.replace("/", mark) for text in ("24/02/01 23:00", "24/02/02 00:00")]
    refusal("A3", "time_format", times_of, tmp_path, times)
    spelt = "%y/%m/%d %H:%M".replace("/", mark)
    assert times_of(tmp_path, times, time_format=spelt)[1] == pd.Timestamp(2024, 2, 2)
    assert times_of(tmp_path, times, dayfirst=True)[1] == pd.Timestamp(2002, 2, 24)


def test_cells_shown_as_percentages(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "a [%]", "b [pu]", "c [%]"])
    book.active.append([0, 0.5, 0.5, 50])
    for cell, form in (("B2", "0%"), ("C2", "0.0 %"), ("D2", '0" %"')):
        book.active[cell].number_format = form
    book.save(path := tmp_path / "shares.xlsx")
    net, key = net_with_loads("a", "b", "c"), ("load_dc", "scaling")
    assert dcd.read_profiles(path, net)[key].iloc[0].tolist() == [0.5, 0.5, 0.5]
    assert read(tmp_path, "time;a [%];b [%]\n0;12,5 %;50%", net)[key].iloc[0].tolist() == [0.125, 0.5]
    book.active["B1"] = "a [kW]"
    book.save(path)
    assert "50%" in refusal("B2", None, dcd.read_profiles, path, net)


def test_a_gap_between_digits_is_part_of_a_name(tmp_path):
    text = "time,house_1_1 [MW]\n0,1"
    refusal("B1", "names", read, tmp_path, text, net_with_loads("House 11"))
    assert read(tmp_path, text, net_with_loads("House 1 1", "House 11"))[KEY].columns.tolist() == [10]


def test_a_period_in_two_columns(tmp_path):
    text = "Datum;von;bis;3 [kW]\n31.01.2024;23:30;23:45;1\n31.01.2024;23:45;00:00;2"
    assert read(tmp_path, text)[KEY].index.equals(pd.date_range("2024-01-31 23:30", periods=2, freq="15min"))


def test_periods_are_not_offsets(tmp_path):
    periods = times_of(tmp_path, ["2024-01-01 04:00-05:00", "2024-01-01 05:00-06:00"])
    assert periods.equals(pd.date_range("2024-01-01 04:00", periods=2, freq="h"))
    offsets = times_of(tmp_path, ["2024-01-01 04:00-05:00", "2024-01-02 04:00-05:00"])
    assert offsets[0] == pd.Timestamp("2024-01-01 09:00Z")


def test_an_element_named_like_the_time(tmp_path):
    assert read(tmp_path, "time,T [MW]\n0,1", net_with_loads("T"))[KEY].to_dict() == {10: {0: 1}}
    refusal("C1", "names", read, tmp_path, "time,3 [MW],T [MW]\n0,1,1")


def test_times_without_dates(tmp_path):
    assert times_of(tmp_path, ["0:00", "12:30", "24:00"]).equals(pd.to_timedelta([0, 12.5, 24], unit="h"))
    assert times_of(tmp_path, ["0", "0,25", "0,5"]).tolist() == [0, 0.25, 0.5]
    assert times_of(tmp_path, [36000, 36900]).tolist() == [36000, 36900]


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize(
    ("zone", "day"),
    [("Europe/Berlin", "2024-10-27"), ("Europe/Berlin", "2024-03-31"), ("America/New_York", "2023-11-05")],
)
def test_the_clocks_change(tmp_path, zone, day, step):
    true = pd.date_range(day, f"{day} 05:00", freq=step, tz=zone)
    local = true.tz_localize(None)
    assert times_of(tmp_path, local).equals(local)
    assert times_of(tmp_path, local, timezone=zone).equals(true)
    assert (times_of(tmp_path, true) == true).all()
    by_end = local + pd.Timedelta(step)
    assert times_of(tmp_path, by_end).equals(by_end)
    if step == "15min":
        assert times_of(tmp_path, by_end, timezone=zone).equals(true + pd.Timedelta(step))


def test_a_repeated_hour_runs(tmp_path):
    scenarios = read(tmp_path, "time,3 [kW]\n2024-10-27 02:00,1\n2024-10-27 02:00,2\n")
    np.testing.assert_allclose(dcd.run_batch(NET, scenarios)["res_load_dc", "p_dc_mw"][13], [0.001, 0.002])


@pytest.mark.parametrize(
    ("times", "keywords"),
    [
        (["2024-07-10 01:00", "2024-07-10 02:00", "2024-07-10 02:00"], {}),
        (["2024-10-27 02:00"] * 3, {}),
        (["2024-10-27 01:00", "2024-10-27 02:00", "2024-10-27 02:00"], {"timezone": "Asia/Tokyo"}),
        ([1, 2, 2], {}),
    ],
)
def test_other_repeats_are_refused(tmp_path, times, keywords):
    refusal("A4", "allow_repeats", times_of, tmp_path, times, **keywords)
    assert len(times_of(tmp_path, times, allow_repeats=True, **keywords)) == 3


def test_a_time_that_the_zone_skips(tmp_path):
    refusal("A2", "timezone", times_of, tmp_path, ["2024-03-31 02:30"], timezone="Europe/Berlin")
    assert times_of(tmp_path, ["2024-03-31 02:30"], timezone="+01:00")[0].utcoffset() == dt.timedelta(hours=1)


def test_rows_out_of_order_stay_so(tmp_path):
    with pytest.warns(dcd.ConversionWarning, match="cell A3.*time goes back"):
        assert times_of(tmp_path, [2, 1]).tolist() == [2, 1]


def test_a_late_cell_settles_the_mark_for_all_before_it(tmp_path):
    rows = "".join(f"{k};1,234;2,000;3,500\n" for k in range(25_000))
    text = "step;Müller [MW];Load 2 [MW];3 [MW]\n" + rows
    assert read(tmp_path, text + "25000;1;1;0,5")[KEY].iloc[0].tolist() == [1.234, 2, 3.5]
    assert read(tmp_path, text + "25000;1;1;1,000.5")[KEY].iloc[0].tolist() == [1234, 2000, 3500]


@settings(max_examples=60)
@given(
    values=st.lists(st.floats(-1e7, 1e7), min_size=1, max_size=6),
    form=st.sampled_from(["", ".3f", ",.3f", ",.0f", ".0f", ".3e", ".4e", ",.2f"]),
    marks=st.sampled_from([".,", ",.", ", ", ".'"]),
)
def test_numbers_are_right_or_refused(tmp_path_factory, values, form, marks):
    texts = [format(value, form) for value in values]
    local = [text.translate(str.maketrans(".,", marks)) for text in texts]
    text = "t;3 [MW]\n" + "".join(f"{k};{cell}\n" for k, cell in enumerate(local))
    folder, expected = tmp_path_factory.mktemp("numbers"), [float(text.replace(",", "")) for text in texts]
    assert read(folder, text, decimal=marks[0])[KEY][13].tolist() == expected
    try:
        assert read(folder, text)[KEY][13].tolist() == expected
    except dcd.InvalidFile as error:
        assert error.keyword == "decimal"


@pytest.mark.parametrize("steps", ["0 1 2", "1 2 3", "1 2 4", "1 02 3", "0 .1 2", "0 1 2e1"])
def test_steps_that_count_up_and_others_like_them(tmp_path, steps):
    text = "step,Farm [kW]\n" + "".join(f"{step},1\n" for step in steps.split())
    found = dcd.read_profiles(text_file(tmp_path, text), net_with_loads("Farm"))
    assert found["load_dc", "p_dc_mw"].index.tolist() == list(map(float, steps.split()))
