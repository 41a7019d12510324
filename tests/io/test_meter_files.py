"""Profiles in the shapes that meter portals and public tools give. The values are made up."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_dcdroop as dcd

from support import empty_net
from support.files import kw_of, net_with_loads, refusal, text_file, village, workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NET = village()
QUARTERS = pd.date_range("2024-01-13", periods=3, freq="15min")


def read(folder, text, net=NET, **keywords):
    return dcd.read_profiles(text_file(folder, text), net, **keywords)


def rows(head, *columns, mark=","):
    return "\n".join([head, *(mark.join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def index_of(profiles):
    return next(iter(profiles.values())).index


@pytest.mark.parametrize(
    ("heading", "kw"),
    [
        *(
            (heading, 4)
            for heading in (
                *("House [kWh]", "House_kwh", "House in KWH", "House (kW h)", "House [kW·h]", "kWh House"),
                *("House (kWh per 15 min)", "House [kWh/15min]", "House kWh/qh", "House [kWh/¼h]"),
                *("House (kWh je Viertelstunde)", "House [kWh per interval]", "House (kilowatt-hours)"),
                *("House consumption (kWh)", "Energy [kWh] House", "House 15-min energy (kWh)", "HouseKWh"),
                *("House kWh/15m", "House (kWh/0.25 h)", "House kWh_per_15min", "House [kWh] mean"),
            )
        ),
        ("House [kWhel]", 4),
        ("House [Wh]", 0.004),
        ("House [MWh]", 4000),
        ("House [MJ]", 4 / 3.6),
        ("House [kWh/h]", 1),
        ("[kW] House", 1),
        ("Active power (W) - House", 0.001),
    ],
)
def test_a_unit_anywhere_in_any_spelling(tmp_path, heading, kw):
    found = read(tmp_path, rows(f"Time,{heading}", QUARTERS, [1, 3, 2]))
    assert kw_of(found) == {"House": pytest.approx([kw, 3 * kw, 2 * kw])}


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        (rows("Time,House\n,kWh/15min", QUARTERS, [1, 3, 2]), {}),
        (rows("Unit:,kWh\nTime,House", QUARTERS, [1, 3, 2]), {}),
        (rows("Time,House", QUARTERS, [1, 3, 2]), {"unit": "kWh"}),
        (
            rows("Time,Used (kWh) in all", QUARTERS, [1, 3, 2]),
            {"names": {"Used (kWh) in all": "House"}, "unit": "kW"},
        ),
        (rows("Time,House,Unit", QUARTERS, [1, 3, 2], ["kWh"] * 3), {}),
        (rows("Time,House [kWh]", ["0:00", "0:15", "0:30"], [1, 3, 2]), {}),
        (rows("Hour,House [kWh]", [0, 0.25, 0.5], [1, 3, 2]), {}),
        (rows("Minute,House [kWh]", [0, 15, 30], [1, 3, 2]), {}),
        (rows("Step,House (kWh per 15 min)", [0, 1, 2], [1, 3, 2]), {}),
        (rows("Time,House [kWh]", ["0:00-0:15", "5:00-5:15", "23:45-0:00"], [1, 3, 2]), {}),
        (rows("Time,House [kWh]", ["0:00 - 0:15", "0:15 - 0:45", "0:45 - 1:45"], [1, 6, 8]), {}),
        (
            rows(
                "Start time,End time,House [kWh]",
                ["0:00", "0:15", "0:30"],
                ["0:14", "0:29", "0:44"],
                [1, 3, 2],
            ),
            {},
        ),
        (rows("Time,House [kWh]", QUARTERS, [1, "", 2]), {"empty": 3}),
        (rows("Time,House [kWh]", QUARTERS, [1, "?", 2]), {"empty": 3}),
    ],
)
def test_where_the_unit_and_the_step_come_from(tmp_path, text, keywords):
    assert kw_of(read(tmp_path, text, **keywords)) == {"House": [4, 12, 8]}


def test_reactive_energy(tmp_path):
    found = read(tmp_path, rows("Time,House [kWh],House [kvarh]", QUARTERS, [1, 3, 2], [2, 1, 1]))
    assert kw_of(found, column="q_mvar") == {"House": [8, 4, 4]}


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("form", ["start", "newest first", "offsets", "periods", "labelled", "two meters"])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_energy_across_a_clock_change(tmp_path, step, day, form, zone):
    true = pd.date_range(day, f"{day} 05:00", freq=step, tz="Europe/Berlin")
    spell, ends = "%d.%m.%Y %H:%M" + " (%Z)" * (form == "labelled"), true + pd.Timedelta(step)
    times = true if form == "offsets" else true.strftime(spell)
    times = times + " - " + ends.strftime(spell) if form in ("periods", "labelled") else times
    kw = np.arange(len(true)) * 7 % 5 * 4.0
    kwh, way = kw * (pd.Timedelta(step) / pd.Timedelta("1h")), -1 if form == "newest first" else 1
    text = rows("Time,House [kWh]", times[::way], kwh[::way])
    if form == "two meters":
        text = rows("Meter,Time,kWh", ["Shop"] * len(kw) + ["House"] * len(kw), [*times, *times], [*kw, *kwh])
    with pytest.warns(dcd.ConversionWarning, match="goes back") if way < 0 else np.errstate():
        found = read(tmp_path, text, timezone=zone)
    assert kw_of(found)["House"] == kw[::way].tolist()
    aware = zone or form in ("offsets", "labelled")
    assert (index_of(found) == (true if aware else true.tz_localize(None))[::way]).all()


def test_days_and_months_have_their_own_lengths(tmp_path):
    days = rows("Date,House [kWh]", ["2024-03-30", "2024-03-31", "2024-04-01"], [48, 23, 24])
    assert kw_of(read(tmp_path, days, timezone="Europe/Berlin")) == {"House": [2, 1, 1]}
    months = rows("Date,House [kWh]", ["2024-01-01", "2024-02-01", "2024-03-01"], [1488, 696, 744])
    assert kw_of(read(tmp_path, months)) == {"House": [2, 1, 1]}


def test_a_missing_row_does_not_stretch_its_step(tmp_path):
    times = pd.date_range("2024", periods=40, freq="15min").delete([7, 8])
    with pytest.warns(dcd.ConversionWarning, match=r"cell A9 .* 0\.75 h after"):
        assert kw_of(read(tmp_path, rows("Time,House [kWh]", times, [1] * 38))) == {"House": [4] * 38}


@pytest.mark.parametrize(
    ("text", "cell", "keyword", "words"),
    [
        (rows("Time,House (kWh per 30 min)", QUARTERS, [1, 3, 2]), "B2", "hours", "heading says 0.5 h"),
        (rows("Time,House [kWh/m2]", QUARTERS, [1, 3, 2]), "B1", "unit", "not a known unit"),
        (rows("Time,House export [kWh]", QUARTERS, [1, 3, 2]), "B1", "names", "no load"),
        (rows("Time,House [kWh]", ["1:00 - 1:15", "1:30 - 1:20"], [1, 3]), "A3", None, "does not end after"),
        (rows("t (h),House [kWh]", range(7), [1, "", "", 3, "", "", 2]), "B2", "hours", "3 h apart"),
        ("Meter,Time,kW\nHouse,0:00,1\n,0:00,2", "A3", None, "meter is missing"),
        (
            "Meter,Time,kW\nHouse,0:00,1\nShop,0:00,2\nHouse,0:00,3",
            "B4",
            "allow_repeats",
            "repeats the time of row 2",
        ),
        ("Meter,Time,kW\nHouse,0:00,1\nShop,0:00,2\nHouse,1:00,3", "A3", "empty", "'Shop' has no row for"),
        ("Month,Day,Hour,House [kW]\n2,30,0,1", "B2", None, "no day of month 2"),
        ("Date,Hour,House [kW]\n2024-01-13,1,1\n2024-01-13,30,1", "B3", "timezone", "not within its day"),
        ("Time,House [kW]\n2024-01-13 00:00,1\nlater,2", "A3", "time_format", "not a date"),
        ("Time,House [kW]\n2024-01-13 00:00,1\n2024-01-13 01:00,5 %", "B3", None, "is a share"),
        ("Time House_kW Shop_kW\n0 1 2\n1 3\n", "C3", None, "does not line up"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, cell, keyword, words):
    assert words in refusal(cell, keyword, read, tmp_path, text)


@pytest.mark.parametrize(
    "keywords",
    [{"hours": 0.25}, {"cumulative": True}, {"cumulative": "yes"}, {"names": {"a": []}}, {"names": "House"}],
)
def test_keywords_that_do_not_apply(tmp_path, keywords):
    refusal(None, *keywords, read, tmp_path, "t,House [kW]\n0,1", **keywords)


def test_a_register_that_never_moves_is_no_steady_load(tmp_path):
    text = rows("Meter,Time,Meter reading [kWh]", ["House"] * 3, QUARTERS, [4651.78] * 3)
    with pytest.raises(dcd.InvalidFile, match="cumulative=True"):
        read(tmp_path, text)
    assert kw_of(read(tmp_path, text, cumulative=True)) == {"House": [0, 0]}
    assert kw_of(read(tmp_path, rows("Time,House [kWh]", QUARTERS, [2] * 3))) == {"House": [8] * 3}


def test_a_running_total_that_falls(tmp_path):
    text = rows("Time,House [kWh]", QUARTERS, [9000, 9001, 3])
    assert "falls" in refusal("B4", None, read, tmp_path, text, cumulative=True)


HALVES = ["2024-01-13 00:00", "2024-01-13 00:30"]
PORTALS = {
    "by time": (
        "Meter,Time,Power [kW]\n"
        + "".join(
            f"{m},{t},{v}\n"
            for m, t, v in zip(["House", "Shop"] * 2, np.repeat(HALVES, 2), [2, 8, 6, 4], strict=True)
        ),
        {},
    ),
    "by meter, newest first, with a tariff": (
        rows(
            "LCLid,stdorToU,DateTime,KWH/hh (per half hour) ",
            "7788",
            ["Std"] * 4,
            [f"{t}:00.0000000" for t in HALVES[::-1]] * 2,
            [" 3 ", " 1 ", " 2 ", " 4 "],
        ),
        {"names": {"7": "House", 8: "Shop", "stdorToU": None}},
    ),
    "a column of units": (
        rows(
            "Datum;Uhrzeit;Zähler;Wert;Einheit",
            ["13.01.2024"] * 4,
            ["00:00", "00:30"] * 2,
            ["House"] * 2 + ["Shop"] * 2,
            ["1,0", "3,0", 8000, 4000],
            ["kWh"] * 2 + ["W"] * 2,
            mark=";",
        ),
        {},
    ),
    "the unit in the meter's name": (
        rows(
            "MPRN,Read Value,Read Type,Read Date and End Time",
            [1001] * 4,
            [1, 3, 8, 4],
            ["Import (kWh)"] * 2 + ["Export (kW)"] * 2,
            ["13-01-2024 00:00", "13-01-2024 00:30"] * 2,
        ),
        {"names": {"Import (kWh)": "House", "Export (kW)": "Shop", "MPRN": None}},
    ),
    "a row for each day": (
        "Values in kWh\nCustomer,Date,0:00,0:30,1:00,1:30\nHouse,2024-01-13,1,3,,\nShop,2024-01-13,4,2,,\n",
        {"empty": "drop"},
    ),
    "lined up": (
        "Meter  Time              kW\nHouse  2024-01-13 00:00   2\nShop   2024-01-13 00:00   8\n"
        "House  2024-01-13 00:30   6\nShop   2024-01-13 00:30   4\n",
        {},
    ),
}


@pytest.mark.parametrize("form", PORTALS)
def test_a_row_for_each_meter(tmp_path, form):
    found = read(tmp_path, PORTALS[form][0], **PORTALS[form][1])
    assert kw_of(found) == {"House": [2, 6], "Shop": [8, 4]}
    assert index_of(found).equals(pd.DatetimeIndex(HALVES))


def test_meters_with_p_and_q_gaps_and_strangers(tmp_path):
    data = [
        ["Site", "Hour", "P [kW]", "Q [kvar]"],
        ["Shop", 1, 5, 6],
        ["Barn", 7, 9, 9],
        ["House", 0, 1, 2],
        ["House", 1, 3, 4],
    ]
    with pytest.warns(dcd.ConversionWarning, match="Barn"):
        found = dcd.read_profiles(workbook(tmp_path, data=data), NET, ignore_unknown=True, empty=0)
    assert kw_of(found) == {"House": [1, 3], "Shop": [0, 5]}
    assert kw_of(found, column="q_mvar") == {"House": [2, 4], "Shop": [0, 6]}


def test_meters_with_different_steps_are_not_given_one(tmp_path):
    times = pd.date_range("2024", periods=9, freq="15min")
    text = rows("Meter,Time,kWh", ["House"] * 9 + ["Shop"] * 3, [*times, *times[::4]], [1] * 9 + [4] * 3)
    assert "1 h apart" in refusal("C11", "hours", read, tmp_path, text, empty="previous")
    assert kw_of(read(tmp_path, text, names={"House": None})) == {"Shop": [4] * 3}


@settings(max_examples=25)
@given(order=st.permutations(range(12)), kwh=st.lists(st.integers(0, 99), min_size=12, max_size=12))
def test_the_order_of_the_meters_rows_does_not_matter(tmp_path_factory, order, kwh):
    times = pd.date_range("2024", periods=6, freq="10min")
    lines = [f"{('House', 'Shop')[k // 6]},{times[k % 6]},{kwh[k]}" for k in order]
    found = read(tmp_path_factory.mktemp("meters"), "\n".join(["Meter,Time,kWh", *lines]), cumulative=False)
    assert kw_of(found) == {"House": [6 * e for e in kwh[:6]], "Shop": [6 * e for e in kwh[6:]]}


def test_a_single_meter_with_its_account_above(tmp_path):
    text = (
        'Name,A. Customer\nAddress,"1 Elm St, Town"\nAccount Number,1234\nInterval,1 hour\n\n'
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES\n"
        "Electric usage,1/13/2024,11:00 PM,11:59 PM,2,kWh,$0.08,\n"
        "Electric usage,1/14/2024,12:00 AM,12:59 AM,1,kWh,$0.04,\n"
    )
    with pytest.warns(dcd.ConversionWarning, match="'COST', 'TYPE', 'NOTES'"):
        found = read(tmp_path, text, names={"USAGE": "House"}, ignore_unknown=True)
    assert kw_of(found) == {"House": [2, 1]}
    assert index_of(found)[1] == pd.Timestamp("2024-01-14")


def test_entsoe(tmp_path):
    text = (
        '"Time (CET/CEST)","Forecast [MW] - BZN|XY","Actual Total Load [MW] - BZN|XY"\n'
        '"31.03.2024 01:00 - 31.03.2024 02:00","N/A","6"\n"31.03.2024 02:00 - 31.03.2024 03:00","",""\n'
        '"31.03.2024 03:00 - 31.03.2024 04:00","n/e","7"\n'
    )
    names = {"Actual Total Load [MW] - BZN|XY": "House", "Forecast [MW] - BZN|XY": None}
    assert kw_of(read(tmp_path, text, names=names)) == {"House": [6000, 7000]}
    true = pd.date_range("2024-03-31 00:00Z", periods=2, freq="h")
    for keywords in (
        {"timezone": "UTC"},
        {"timezone": "Europe/Paris", "empty": 0, "time_format": "%d.%m.%Y %H:%M"},
    ):
        assert (index_of(read(tmp_path, text, names=names, **keywords)) == true).all()
    refusal(
        "A2", "time_format", read, tmp_path, text, names=names, time_format="%d.%m.%Y %H:%M - %d.%m.%Y %H:%M"
    )


def test_pvgis(tmp_path):
    text = (
        "Latitude (decimal degrees):\t50.000\nRadiation database:\tSARAH\n\nSlope: 35 deg. \n"
        "System losses (%):\t14.0\n"
        "time,P,G(i),T2m\n20200601:1010,850.5,700.1,18.2\n20200601:1110,910.25,790.0,19.1\n\n"
        "P: PV system power (W)\nG(i): Irradiance (plane of the array) (W/m2)\nT2m: 2-m air temperature\n"
        "\nA tool, 2001-2024\n"
    )
    names = {"P": "PV", "G(i)": None, "T2m": None}
    found = read(tmp_path, text, names=names, timezone="UTC")
    assert kw_of(found, "sgen") == {"PV": [0.8505, 0.91025]}
    assert index_of(found)[0] == pd.Timestamp("2020-06-01 10:10Z")
    assert "in W" in refusal("B6", "unit", read, tmp_path, text, names=names, unit="kW")


def test_pvwatts(tmp_path):
    text = (
        '"PVWatts Hourly PV Performance Data"\n"Requested Location","Town, ST"\n'
        '"DC System Size (kW)","4"\n" "," "\n'
        '"Month","Day","Hour","Beam Irradiance (W/m2)","AC System Output (W)"\n'
        '"2","28","23","0","100"\n"3","1","0","5","2.5"\n"Totals"," "," ","5","102.5"\n'
    )
    keywords = {"names": {"AC System Output (W)": "PV", "Beam Irradiance (W/m2)": None}}
    found = read(tmp_path, text, **keywords)
    assert kw_of(found, "sgen") == {"PV": [0.1, 0.0025]}
    assert index_of(found).equals(pd.date_range("2001-02-28 23:00", periods=2, freq="h"))
    assert index_of(read(tmp_path, text, year=2023, **keywords))[1] == pd.Timestamp("2023-03-01")


def test_renewables_ninja(tmp_path):
    text = (
        "# Renewables.ninja Solar PV (Point API) - 50.0, 8.0 - Version: 1.3\n"
        "# Units: time in UTC, local_time in Europe/Berlin, electricity in kW\n"
        '# {"units": {"time": "UTC", "electricity": "kW"}, "params": {"local_time": true, "capacity": "1"}}\n'
        "time,local_time,electricity\n2019-06-01 10:00,2019-06-01 12:00,0.5\n"
        "2019-06-01 11:00,2019-06-01 13:00,0.625\n"
    )
    keywords = {"names": {"electricity": "PV"}, "timezone": "Europe/Berlin"}
    with pytest.warns(dcd.ConversionWarning, match="not the local ones"):
        found = read(tmp_path, text, **keywords)
    assert kw_of(found, "sgen") == {"PV": [0.5, 0.625]}
    assert index_of(found)[0] == pd.Timestamp("2019-06-01 10:00Z")
    shares = read(tmp_path, text, time="local_time", unit="pu", **keywords)["sgen", "scaling"]
    assert shares[0].tolist() == [0.5, 0.625]
    assert shares.index.equals(index_of(found))


@pytest.mark.parametrize(
    ("head", "times", "first", "step"),
    [
        ("Year,Month,Day,Hour,Minute", ["2023,12,31,23,30", "2024,1,1,0,0"], "2023-12-31 23:30", "30min"),
        ("Monat,Tag,Uhrzeit", ["Feb,28,23:00", "Feb,29,00:00"], "2000-02-28 23:00", "1h"),
        ("Month,Day,Hour", ["12,31,23", "1,1,0"], "2001-12-31 23:00", "1h"),
        ("Year,DOY,Hour", ["2024,60,23", "2024,61,0"], "2024-02-29 23:00", "1h"),
        ("Date,Hour", ["2024-01-13,23", "2024-01-14,0"], "2024-01-13 23:00", "1h"),
        ("Date,Hour", ["2024-01-13,24", "2024-01-14,1"], "2024-01-13 23:00", "1h"),
        ("Date,Hour ending", ["2024-01-13,1", "2024-01-13,2"], "2024-01-13", "1h"),
        ("Date,Settlement period", [f"2024-01-13,{k + 1}" for k in range(48)], "2024-01-13", "30min"),
        ("Date,Time", ["45304,00:15", "45304,00:30"], "2024-01-13 00:15", "15min"),
        ("Read date,Time", ["2024-01-13,00:15", "2024-01-13,00:30"], "2024-01-13 00:15", "15min"),
        ("Date,End time", ["2024-01-13,00:15", "2024-01-13,00:30"], "2024-01-13 00:15", "15min"),
        (
            "Van datum,Van tijd,Tot datum,Tot tijd",
            ["13-01-2024,23:45,14-01-2024,00:00", "14-01-2024,00:00,14-01-2024,00:15"],
            "2024-01-13 23:45",
            "15min",
        ),
        (
            "Start,End",
            ["2024-01-13T00:00,2024-01-13T00:30", "2024-01-13T00:30,2024-01-13T01:00"],
            "2024-01-13",
            "30min",
        ),
        (
            "MTU",
            ["2024-01-13T00:00/2024-01-13T01:00", "2024-01-13T01:00/2024-01-13T02:00"],
            "2024-01-13",
            "1h",
        ),
    ],
)
def test_a_time_in_several_columns(tmp_path, head, times, first, step):
    found = read(tmp_path, rows(head + ",House [kWh]", times, [1] * len(times)))
    assert index_of(found).equals(pd.date_range(first, periods=len(times), freq=step))
    assert set(kw_of(found)["House"]) == {pd.Timedelta("1h") / pd.Timedelta(step)}


def test_days_and_hours_without_a_date(tmp_path):
    assert index_of(read(tmp_path, "Day,Hour,House [kW]\n1,23,1\n2,0,1")).equals(
        pd.to_timedelta([23, 24], "h")
    )
    assert index_of(read(tmp_path, "Hour,Minute,House [kW]\n1,0,1\n1,30,1")).equals(
        pd.to_timedelta([1, 1.5], "h")
    )


@pytest.mark.parametrize(("day", "count"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_numbered_hours_on_the_day_of_a_clock_change(tmp_path, day, count):
    text = rows("Date,Hour,House [kW]", [day] * count, range(1, count + 1), [1] * count)
    found = read(
        tmp_path, text + f"{pd.Timestamp(day) + pd.Timedelta('1D'):%F},24,1", timezone="Europe/Madrid"
    )
    assert index_of(found)[:-1].equals(pd.date_range(day, periods=count, freq="h", tz="Europe/Madrid"))


def test_notes_below_are_left_out_but_numbers_not_in_silence(tmp_path):
    text = rows("Time,House [kW]", QUARTERS, [1, 3, 2])
    notes = "Total,6\nMaximum (kW),3\n# checked, 1\n\nExported,2024-02-01\n1) estimated"
    assert kw_of(read(tmp_path, text + notes)) == {"House": [1, 3, 2]}
    with pytest.warns(dcd.ConversionWarning, match="row 6: 'Rows, 3'"):
        assert kw_of(read(tmp_path, text + "\nRows,3")) == {"House": [1, 3, 2]}


def test_one_profile_for_several_loads(tmp_path):
    names = {"all": ["House", ("load", 1), "PV"]}
    found = read(tmp_path, "t,all [kW]\n0,3", names=names)
    assert kw_of(found) | kw_of(found, "sgen") == {"House": [3], "Shop": [3], "PV": [3]}
    assert read(tmp_path, "t,all\n0,0.5", names=names, unit="pu")["load", "scaling"].to_numpy().tolist() == [
        [0.5, 0.5]
    ]


@pytest.mark.parametrize(
    ("head", "keywords"),
    [
        ("House P [pu],House Q [pu]", {}),
        ("House_pload,House_qload", {}),
        ("H0_pload,H0_qload", {"names": {"H0": ["House"]}}),
        ("H0_pload,H0_qload", {"names": {"H0_pload": "House", "H0_qload": "House"}, "unit": "pu"}),
        ("House [pu],House [kvar]", {}),
    ],
)
def test_p_and_q_shares_together(tmp_path, head, keywords):
    found = read(tmp_path, f"t,{head}\n0,0.5,{1 if 'kvar' in head else 0.25}", **keywords)
    result = dcd.run_batch(NET, found)
    assert result["res_load", "p_mw"].iat[0, 0] == pytest.approx(0.005)
    assert result["res_load", "q_mvar"].iat[0, 0] == pytest.approx(0.001)


def test_simbench_files_give_simbenchs_values(tmp_path):
    simbench = pytest.importorskip("simbench")
    folder = simbench.complete_data_path(0)
    with open(f"{folder}/LoadProfile.csv") as file:
        path = text_file(tmp_path, "".join(next(file) for _ in range(50)))
    net = empty_net()
    pp.create_bus(net, 0.4)
    pp.create_loads(net, [0] * 3, [0.01, 0.02, 0.03], [0.004, 0.003, 0.002], profile=["H0-A", "G1-B", "H0-A"])
    net["profiles"] = {"load": pd.read_csv(path, sep=";")}
    with pytest.warns(dcd.ConversionWarning, match="name no element"):
        found = dcd.read_profiles(path, net, ignore_unknown=True)
    assert len(found) == 2
    for column in ("p_mw", "q_mvar"):
        true = simbench.get_absolute_profiles_from_relative_profiles(net, "load", column)
        np.testing.assert_allclose(found["load", column], true, rtol=1e-14)


def test_a_dc_load_has_no_use_for_the_q_share(tmp_path):
    with pytest.warns(dcd.ConversionWarning, match="a_qload"):
        found = read(tmp_path, "t;a_qload;a_pload\n0;0.25;0.5", net_with_loads("a"))
    assert {key: frame.iat[0, 0] for key, frame in found.items()} == {("load_dc", "scaling"): 0.5}


@pytest.mark.parametrize("heading", ["pv_per_kw", "pv [kW/kWp]", "pv (per unit)"])
def test_power_per_installed_power_is_a_share(tmp_path, heading):
    found = read(tmp_path, f"t,{heading}\n0,0.5", names={heading: "PV"})
    assert found["sgen", "scaling"].iat[0, 0] == 0.5


@pytest.mark.parametrize("remark", ["limited to 5 kW", "Phase A"])
def test_words_beside_the_values_give_them_no_unit(tmp_path, remark):
    text = f"time,House,State\n0,4000,{remark}\n1,8000,{remark}"
    refusal("B1", "unit", read, tmp_path, text)
    with pytest.warns(dcd.ConversionWarning, match="State"):
        assert kw_of(read(tmp_path, text, unit="W")) == {"House": [4, 8]}


@pytest.mark.parametrize(("first", "ends"), [("00:00", 0), ("06:00", 1)])
def test_a_row_for_each_day(tmp_path, first, ends):
    clocks = ",".join(f"{6 * (k + ends) % 24:02}:00" for k in range(4))
    text = f"Meter,Date,Unit,{clocks}\n" + "".join(
        f"{name},2024-03-{day},kWh,{6 * size},{12 * size},{18 * size},{day * 6}\n"
        for day in (13, 14)
        for name, size in (("House", 1), ("Shop", 2))
    )
    found = read(tmp_path, text)
    assert kw_of(found) == {"House": [1, 2, 3, 13, 1, 2, 3, 14], "Shop": [2, 4, 6, 13, 2, 4, 6, 14]}
    assert index_of(found).equals(pd.date_range(f"2024-03-13 {first}", periods=8, freq="6h"))


def test_two_spellings_of_a_meter_are_not_told_to_drop_one(tmp_path):
    text = "meter,time,kW\nHouse,2024-03-13 00:00,4\nHOUSE,2024-03-13 00:15,8"
    assert "spell them alike" in refusal("A3", None, read, tmp_path, text)


def test_a_row_that_names_a_meter_is_no_header(tmp_path):
    text = rows(
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        *([77] * 3, [5] * 3, [1, 2, 3], ["Active Import Interval (kW)"] * 3, QUARTERS),
    )
    with pytest.warns(dcd.ConversionWarning, match="Meter Serial Number"):
        assert kw_of(read(tmp_path, text, names={"77": "House"})) == {"House": [1, 2, 3]}


def test_a_header_and_one_row_above_the_table_are_notes(tmp_path):
    above = "Compteur;Type;Date de debut;Date de fin;Unite\n0042;Courbe;13/01/2024;14/01/2024;W\n"
    text = above + rows("Horodate;Valeur", QUARTERS, [500, 750, 250], mark=";")
    assert kw_of(read(tmp_path, text, names={"Valeur": "House"}, unit="W")) == {"House": [0.5, 0.75, 0.25]}


def test_a_named_date_keeps_the_times_of_its_periods(tmp_path):
    starts, ends = ["23:15", "23:30", "23:45"], ["23:30", "23:45", "00:00"]
    text = rows(
        "USE_DATE,BILL_DATE,USE_START,USE_END,House [kWh]",
        *(["2024-01-13"] * 3, ["2024-01-15 07:00"] * 3, starts, ends, [1, 3, 2]),
    )
    refusal("B1", "time", read, tmp_path, text)
    with pytest.warns(dcd.ConversionWarning, match="BILL_DATE"):
        found = read(tmp_path, text, time="USE_DATE", ignore_unknown=True)
    assert kw_of(found) == {"House": [4, 12, 8]}
    assert list(index_of(found).strftime("%H:%M")) == starts


def test_registers_that_take_turns_are_one_meter(tmp_path):
    keywords = {"meter": "Register", "names": {"Night": "House", "Day": "House"}}
    head, units = "Time,Register,Volume,Eenheid", ["kWh"] * 3
    text = rows(head, QUARTERS, ["Night", "Day", "Night"], [1, 3, 2], units)
    assert kw_of(read(tmp_path, text, **keywords)) == {"House": [4, 12, 8]}
    assert "add them up" in refusal("B3", "names", read, tmp_path, text, cumulative=True, **keywords)
    both = rows(head, QUARTERS[[0, 0, 1]], ["Night", "Day", "Night"], [1, 3, 2], units)
    assert "add them up" in refusal("B3", "names", read, tmp_path, both, **keywords)


def test_a_last_row_with_another_delimiter_is_no_note(tmp_path):
    text = rows("Time\tHouse [kW]", QUARTERS, [1, 2, 3], mark="\t") + "2024-01-13 00:45 9\n"
    assert "does not fit the columns" in refusal("A5", None, read, tmp_path, text)


@pytest.mark.parametrize("price", ["Price (p/kWh)", "Unit rate per kWh", "Spot EUR/MWh", "Tarif [€/kWh]"])
def test_a_price_is_no_energy(tmp_path, price):
    text = rows(f"Meter,Time,Usage,{price}", ["House"] * 3, QUARTERS, [1, 3, 2], [22] * 3)
    with pytest.warns(dcd.ConversionWarning, match="left out"):
        assert kw_of(read(tmp_path, text, unit="kWh", ignore_unknown=True)) == {"House": [4, 12, 8]}


@pytest.mark.parametrize(("heading", "unit"), [("Value", "kW"), ("Consumption", None)])
def test_a_column_with_a_unit_does_not_displace_the_values(tmp_path, heading, unit):
    text = rows(f"Meter,Time,{heading},Capacity (kW)", ["House"] * 3, QUARTERS, [1, 3, 2], [30] * 3)
    with pytest.raises(dcd.InvalidFile, match=heading):
        read(tmp_path, text, unit=unit, ignore_unknown=True)


@pytest.mark.parametrize("end", ["23:59", "24:00"])
def test_a_period_of_a_whole_day(tmp_path, end):
    text = rows(
        "Date,Start,End,House [kWh]", ["2024-01-13", "2024-01-14"], ["00:00"] * 2, [end] * 2, [48, 24]
    )
    assert kw_of(read(tmp_path, text)) == {"House": [2, 1]}


@pytest.mark.parametrize("by", ["time", "meter"])
def test_many_rows_of_meters_in_either_order(tmp_path, by):
    names, times = [f"Load {k}" for k in range(12)], pd.date_range("2024", periods=300, freq="h", name="time")
    wide = pd.DataFrame(np.arange(3600).reshape(300, 12), times, pd.Index(names, name="meter"))
    text = wide.stack().rename("MW").sort_index(level=by).to_csv()
    found = read(tmp_path, text, net_with_loads(*names))["load_dc", "p_dc_mw"]
    assert found.index.equals(times)
    assert np.array_equal(found, wide)


@pytest.mark.parametrize("status", ["WWW", "WEW"])
def test_the_status_w_is_no_unit(tmp_path, status):
    text = rows("Zeit;Wert;Status", QUARTERS, [1, 3, 2], status, mark=";")
    with pytest.warns(dcd.ConversionWarning, match="Status"):
        assert kw_of(read(tmp_path, text, names={"Wert": "House"}, unit="kWh")) == {"House": [4, 12, 8]}


@pytest.mark.parametrize("heading", ["Used [1000 kWh]", "Used x1000 kWh", "Used kWh (x 1000)", "kWh*1000"])
def test_a_factor_beside_the_unit_is_not_dropped(tmp_path, heading):
    text, names = rows(f"Time,{heading}", QUARTERS, [1, 3, 2]), {heading: "House"}
    refusal("B1", "unit", read, tmp_path, text, names=names)
    assert kw_of(read(tmp_path, text, names=names, unit="MWh")) == {"House": [4000, 12000, 8000]}


def test_watts_in_a_note_are_no_share(tmp_path):
    text = rows("Time,PV", QUARTERS, [1, 3, 2]) + "\nPV: system power (W)"
    assert "in W" in refusal("B1", "unit", read, tmp_path, text, unit="pu")


def test_decimal_commas_do_not_part_cells_that_are_lined_up(tmp_path):
    text = rows("Time  House [kW]  Shop [kW]", QUARTERS, ["1,5", "-3,5", "2,5"], ["4,5"] * 3, mark="  ")
    assert kw_of(read(tmp_path, text)) == {"House": [1.5, -3.5, 2.5], "Shop": [4.5] * 3}


@pytest.mark.parametrize("book", [False, True])
def test_a_header_for_each_day(tmp_path, book):
    lines = [
        line
        for day, kwh in ((13, 1), (14, 3), (15, 2))
        for line in (
            [f"Data for period starting: 2024-01-{day} 00:00:00 for 24 hours"],
            ["Time period", "House (kWh)"],
            [f"2024-01-{day} 00:00 to 2024-01-{day} 00:15", str(kwh)],
            [],
        )
    ]
    path = workbook(tmp_path, A=lines) if book else text_file(tmp_path, "\n".join(map(",".join, lines)))
    assert kw_of(dcd.read_profiles(path, NET)) == {"House": [4, 12, 8]}


def test_another_meters_table_below_is_not_more_of_the_first(tmp_path):
    tables = (
        f"Meter {k}\n" + rows("Time,House [kW]", QUARTERS + pd.Timedelta(days=k), [1] * 3) for k in (1, 2)
    )
    refusal("A6", "time_format", read, tmp_path, "".join(tables))


@pytest.mark.parametrize(("prefix", "first", "count"), [("hh_", 0, 48), ("HE", 1, 24), ("", 1, 96)])
def test_a_row_for_each_day_with_numbered_periods(tmp_path, prefix, first, count):
    head, kwh = ",".join(f"{prefix}{first + k}" for k in range(count)), [k % 7 for k in range(count)]
    found = read(tmp_path, f"Meter,Day,{head}\nHouse,2024-01-13,{','.join(map(str, kwh))}", unit="kWh")
    assert kw_of(found) == {"House": [value * count / 24 for value in kwh]}
    assert index_of(found).equals(pd.date_range("2024-01-13", "2024-01-14", count + 1)[:-1])


def test_a_date_beside_the_start_and_end_of_a_period(tmp_path):
    ends = QUARTERS + pd.Timedelta("15min")
    text = rows(
        "Date,Usage Period Start,Usage Period End,House [kWh]", QUARTERS.date, QUARTERS, ends, [1, 3, 2]
    )
    assert kw_of(read(tmp_path, text)) == {"House": [4, 12, 8]}


def test_the_date_of_an_update_is_not_that_of_the_reading(tmp_path):
    text = rows("Time,House [kW],Updated", ["0:00", "0:15"], [1, 3], ["2025-01-01", "2025-02-01"])
    with pytest.warns(dcd.ConversionWarning, match="Updated"):
        assert index_of(read(tmp_path, text, ignore_unknown=True))[1] == pd.Timedelta("15min")
    assert index_of(read(tmp_path, rows("last_updated,House [kW]", QUARTERS, [1, 3, 2]))).equals(QUARTERS)


@pytest.mark.parametrize("parts", ["kW,kvar", "P (kW),Q (kvar)"])
def test_a_name_over_two_columns(tmp_path, parts):
    found = read(tmp_path, rows(f"Time,House,,Shop,\n,{parts},{parts}", QUARTERS[:1], [1], [2], [3], [4]))
    assert kw_of(found) == {"House": [1], "Shop": [3]}
    assert kw_of(found, column="q_mvar") == {"House": [2], "Shop": [4]}


def test_a_number_for_the_time_of_day_is_not_dropped(tmp_path):
    found = read(tmp_path, rows("Date,Time,House [kWh]", ["2024-01-13"] * 48, range(1, 49), [1, 2] * 24))
    assert kw_of(found) == {"House": [2, 4] * 24}
    assert index_of(found).equals(pd.date_range("2024-01-13", periods=48, freq="30min"))


def test_a_header_twice_and_nothing_else(tmp_path):
    refusal("B2", None, read, tmp_path, "Time,House [kW]\n" * 2)


def test_the_spare_periods_of_a_long_day(tmp_path):
    text = "MPAN,Date," + ",".join(f"HH{k}" for k in range(1, 51)) + "\nHouse,2024-01-13" + ",1,3" * 24 + ",,"
    assert "{'HH49': None}" in refusal("AY1", "names", read, tmp_path, text, unit="kWh")
    found = read(tmp_path, text, unit="kWh", names={"HH49": None, "HH50": None})
    assert kw_of(found) == {"House": [2, 6] * 24}
