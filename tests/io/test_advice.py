"""Doing what a refusal says gives the right numbers.

A case is a file, the keywords of the first try, and steps: words of the message, and the keywords that a
reader of them would add. `DROP` takes a keyword away, and "file" is the file after mending it.
"""

import ast
import inspect
import traceback
import warnings
from pathlib import Path

import pandas as pd
import pytest

import pp_dcdroop as dcd

from support.files import feeder_of, kw_of, text_file, village, workbook

pytestmark = pytest.mark.usefixtures("quick_nets")

DROP = object()
HOUSE = {"House": [4, 8]}
BOTH = {"House": [4, 8], "Shop": [1, 2]}
FEEDER = {"lines": [(1, 2, 0.2, 0.1), (2, 3, 0.4, 0.3)], "loads": {2: (80, 60), 3: (40, 30)}}


def day(head, *rows, start="2024-03-13 00:00", step="15min"):
    times = pd.date_range(start, periods=len(rows), freq=step)
    return "\n".join([f"time,{head}", *(f"{t:%Y-%m-%d %H:%M},{r}" for t, r in zip(times, rows, strict=True))])


def at(head, *rows):
    return "\n".join([head, *(f"2024-03-13 {row}" for row in rows)])


KW, KWH = day("House [kW]", 4, 8), day("House [kWh]", 1, 2)
METERS = ("00:00,House,4", "00:00,Shop,1", "00:15,House,8", "00:15,Shop,2")
UNEVEN = at("time,House [kWh]", "00:00,1", "00:15,4", "00:45,3", "01:30,3")
PERIODS = at("from,to,House [kWh]", "00:00,2024-03-13 00:15,1", "00:15,2024-03-13 00:30,2")
SHEET = [["time", "House [kW]"], [0, 4], [1, 8]]


def case(file, *steps, first=None, right=None, then=None):
    return pytest.param(file, first or {}, steps, right, then, id=steps[0][0][:40])


def starts(text):
    return lambda found: found["load", "p_mw"].index[0] == pd.Timestamp(text)


PROFILES = [
    case(day("House", 4, 8), ("a power ('W', 'kW'", {"unit": "kW"})),
    case(day("House", 1, 2), ("energy of a step ('Wh', 'kWh')", {"unit": "kWh"})),
    case(
        day("House [units]", 1, 2),
        ("names={'House [units]': ('load', 0)}", {"unit": "kWh", "names": {"House [units]": ("load", 0)}}),
    ),
    case(day("Meter 7 (kWh)", 1, 2), ("names={'Meter 7 (kWh)': name", {"names": {"Meter 7 (kWh)": "House"}})),
    case(
        day("Consumption kWh/hh", 2, 4, step="30min"),
        ("names={'Consumption kWh/hh'", {"names": {"Consumption kWh/hh": "House"}, "unit": "kW"}),
    ),
    case(day("House [kW],Barn [kW]", "4,1", "8,2"), ("ignore_unknown=True", {"ignore_unknown": True})),
    case(day("House [kW],", "4,1", "8,7"), ("beyond the last heading", {"file": KW})),
    case(day(",House [kW]", "1,4", "7,8"), ("ignore_unknown=True", {"ignore_unknown": True})),
    case(
        day("House [kW],House [MW]", "4,1", "8,2"),
        ("names={its name: None}", {"names": {"House [MW]": None}}),
    ),
    case(
        day("House [kW],Shop [A]", "4,1", "8,2"), ("names={'Shop [A]': None}", {"names": {"Shop [A]": None}})
    ),
    case(
        day("Twin [kW]", 4, 8), ("names={'Twin [kW]': (table, index)}", {"names": {"Twin [kW]": ("load", 0)}})
    ),
    case("Unit: kWh\n" + day("House", 1, 2), ("leave out unit=", {"unit": DROP}), first={"unit": "kW"}),
    case(day("House [kWh]", 1, "", 3), ("empty=0", {"empty": 0}), right={"House": [4, 0, 12]}),
    case(
        day("House [kWh]", 1, "", 3), ("'interpolate'", {"empty": "interpolate"}), right={"House": [4, 8, 12]}
    ),
    case(day("House [kWh]", 1, "", 3), ("'previous'", {"empty": "previous"}), right={"House": [4, 4, 12]}),
    case(day("House [kWh]", 1, "", 2), ("'drop'", {"empty": "drop"})),
    case(day("House [kWh]", "", 2), ("empty= a number", {"empty": 1}), first={"empty": "previous"}),
    # Several meters
    case(
        at("time,meter,kW", *(row.replace("House", "A1").replace("Shop", "B2") for row in METERS)),
        ("names={'A1': name", {"names": {"A1": "House"}}),
        ("names={'B2': name", {"names": {"A1": "House", "B2": "Shop"}}),
        right=BOTH,
    ),
    case(
        at("time,meter,kW", *METERS),
        ("pass meter='meter'", {"meter": "meter"}),
        ("take 'kW' out of names=", {"names": DROP}),
        first={"names": {"kW": "House"}},
        right=BOTH,
    ),
    case(
        at("time,tap,kW", "00:00,17,4", "00:00,18,1", "00:15,17,8", "00:15,18,2"),
        ("names={'tap': name", {"names": {"tap": None, "kW": "House"}}),
        ("pass meter='tap'", {"meter": "tap", "names": {"17": "House", "18": "Shop"}}),
        right=BOTH,
    ),
    case(
        at("time,meter,kW,volts", *(f"{row},230" for row in METERS)),
        ("names={'volts': None}", {"names": {"volts": None}}),
        right=BOTH,
    ),
    case(
        at("time,meter,Value,Limit (kW)", *(f"{row},30" for row in METERS)),
        ("if it is, skip the others", {"names": {"Limit (kW)": None}}),
        ("a power ('W', 'kW'", {"unit": "kW"}),
        right=BOTH,
    ),
    case(
        at("time,unit,House", "00:00,kW,4", "00:00,kvar,1", "00:15,kW,8", "00:15,kvar,2"),
        ("pass meter='unit'", {"meter": "unit"}),
        ("names={'kW': name", {"names": {"kW": "House", "kvar": "House"}}),
        then=lambda found: kw_of(found, column="q_mvar") == {"House": [1, 2]},
    ),
    case(at("time,House [kW]", "00:00,4", "00:00,8"), ("allow_repeats=True", {"allow_repeats": True})),
    case(
        at(
            "time,meter,kWh",
            "00:00,House,1",
            "00:00,House,1",
            "00:15,House,2",
            "00:00,Shop,3",
            "00:15,Shop,4",
        ),
        ("allow_repeats=True and empty='drop'", {"allow_repeats": True, "empty": "drop"}),
        ("one length as hours=", {"hours": 0.25}),
        right={"House": [4, 8], "Shop": [12, 16]},
    ),
    case(
        at("time,meter,kW", "00:00,A1,4", "00:05,B2,1", "00:15,A1,8", "00:20,B2,2"),
        ("pass meter='meter'", {"meter": "meter", "names": {"A1": "House", "B2": None}}),
        first={"names": {"kW": "House"}},
    ),
    # Energy
    case(
        day("Valid to,House [kWh]", "2024-12-31,1", "2024-12-31,2"),
        ("names={'Valid to': None}", {"names": {"Valid to": None}}),
    ),
    case("step,House [kWh]\n1,1\n2,2", ("give that with hours=", {"hours": 0.25})),
    case(UNEVEN, ("hours='to_next'", {"hours": "to_next"}), right={"House": [4, 8, 4, 4]}),
    case(UNEVEN, ("hours='from_previous'", {"hours": "from_previous"}), right={"House": [4, 16, 6, 4]}),
    case(UNEVEN, ("one length as hours=", {"hours": 0.25}), right={"House": [4, 16, 12, 12]}),
    case(PERIODS, ("leave out hours=", {"hours": DROP}), first={"hours": 1}),
    case(day("House [kWh/30min]", 2, 4, step="h"), ("say with hours=", {"hours": 0.5})),
    case(
        at("time,House [kWh]", "00:00,1", "00:15,2", "00:15,2"),
        ("give hours= a number", {"hours": 0.25}),
        first={"hours": "to_next", "allow_repeats": True},
        right={"House": [4, 8, 8]},
    ),
    case(day("House [kWh]", 900, 901, 903), ("cumulative=True", {"cumulative": True})),
    case(
        day("House [Wh]", 999, 1000), ("cumulative=False", {"cumulative": False}), right={"House": [3.996, 4]}
    ),
    case(KW, ("leave out cumulative=", {"cumulative": DROP}), first={"cumulative": True}),
    case(
        "date,period,House [kWh]\n2024-03-13,3,1\n2024-03-13,4,2",
        ("length with hours=", {"hours": 0.25}),
        then=starts("2024-03-13 00:30"),
    ),
    # Times
    case("when,House [kW]\n1,4\n2,8", ("heading with time=", {"time": "when"})),
    case("when,Barn [kW]\n1,4\n2,8", ("with time=", {"time": "when", "names": {"Barn": "House"}})),
    case("2024-03-13 00:00,4\n2024-03-13 00:15,8", ("if not, add one", {"file": KW})),
    case("t,step,House [kW]\n1,7,4\n2,8,8", ("name one with time=", {"time": "t"})),
    case(KW, ("give meter= one of", {"meter": DROP}), first={"meter": "ID"}),
    case(
        "a,b,House [kW]\n2024-03-13,2024-03-14,4\n2024-03-15,2024-03-16,8",
        ("name one with time=", {"time": "b", "names": {"a": None}}),
        then=starts("2024-03-14"),
    ),
    case(
        "date,hour,step,House [kW]\n2024-03-13,0,5,4\n2024-03-13,1,6,8",
        ("name fewer with time=", {"time": ["date", "hour"]}),
        first={"time": ["date", "hour", "step"]},
    ),
    case(
        "date,time,House [kW]\n2024-03-13 06:00,00:00,4\n2024-03-13 07:00,01:00,8",
        ("name one with time=", {"time": "date"}),
        then=starts("2024-03-13 06:00"),
    ),
    case(
        "time,House [kWh]\n01/02/2024 00:00,1\n01/02/2024 00:15,2",
        ("dayfirst=True", {"dayfirst": True}),
        then=starts("2024-02-01"),
    ),
    case(
        "time,House [kWh]\n01/13/2024 00:00,1\n01/13/2024 00:15,2",
        ("not a date with dayfirst=True", {"dayfirst": False}),
        first={"dayfirst": True},
        then=starts("2024-01-13"),
    ),
    case(
        "time,House [kWh]\n24.02.01 23:45,1\n24.02.02 00:00,2",
        ("if the year comes first", {"time_format": "%y.%m.%d %H:%M"}),
        then=starts("2024-02-01 23:45"),
    ),
    case(
        "time,House [kWh]\nd073 y2024 0000,1\nd073 y2024 0015,2",
        ("with time_format=", {"time_format": "d%j y%Y"}),
        ("does not fit", {"time_format": "d%j y%Y %H%M"}),
        then=starts("2024-03-13"),
    ),
    case("step,House [kW]\n1,4\n2,8", ("does not apply", {"timezone": DROP}), first={"timezone": "UTC"}),
    case(
        day("House [kWh]", 1, 2, start="2024-03-31 02:15"),
        ("the zone that the file is in", {"timezone": "UTC"}),
        first={"timezone": "Europe/Berlin"},
    ),
    case(
        "date,hour,House [kWh]\n" + "".join(f"2024-10-27,{hour},{hour % 2}\n" for hour in range(1, 26)),
        ("give their timezone=", {"timezone": "Europe/Berlin"}),
        right={"House": [hour % 2 for hour in range(1, 26)]},
    ),
    # Files
    case("t;House [W]\n0;4,000\n1;8,000", ("decimal='.' if it means 4000", {"decimal": "."})),
    case("t;House [kW]\n0;4,000\n1;8,000", ("decimal=',' if it means 4.000", {"decimal": ","})),
    case("t;House [kW]\n0;4,0\n1;8,0", ("decimal='.' was given", {"decimal": DROP}), first={"decimal": "."}),
    case(
        f"Zähler\n{KW}".encode("cp1252"), ("encoding=", {"encoding": "cp1252"}), first={"encoding": "utf-8"}
    ),
    case(KW, ("leave out sheet=", {"sheet": DROP}), first={"sheet": 0}),
    case({"A": [SHEET[0], [0, 1]], "B": SHEET}, ("choose one with sheet=", {"sheet": "B"})),
    case({"B": SHEET}, ("sheet= is one of 'B'", {"sheet": "B"}), first={"sheet": "A"}),
    case({"A": [*[[]] * 4000, {16_000: "x"}], "B": SHEET}, ("or pass sheet=", {"sheet": "B"})),
    case(KW, ("raise the limit with max_bytes=", {"max_bytes": 999}), first={"max_bytes": 9}),
    *(
        case(KWH, (words, {keyword: good}), first={keyword: bad})
        for keyword, bad, words, good in (
            ("unit", "horses", "such as 'kW'", "kW"),
            ("empty", "zero", "is a number", 0),
            ("table", "loads", "load, sgen", "load"),
            ("names", ["House"], "is a dict", {}),
            ("names", {"House": "Barn"}, "which is no load", DROP),
            ("decimal", ";", "'.' or ','", "."),
            ("encoding", "western", "such as 'cp1250'", "cp1250"),
            ("timezone", "Berlin", "such as 'Europe/Berlin'", "Europe/Berlin"),
            ("dayfirst", "yes", "True or False", True),
        )
    ),
]

HEAD, ROWS = "from,to,R [Ohm],X [Ohm],P [kW],Q [kvar]", ("1,2,0.2,0.1,80,60", "2,3,0.4,0.3,40,30")
POSITIONS = dict(zip(("from_bus", "to_bus", "r", "x", "p", "q"), range(6), strict=True))
LINES = "from,to,R [Ohm],X [Ohm]\n1,2,0.2,0.1\n2,3,0.4,0.3"
BESIDE = f"{HEAD.replace('P [', ',At,P [')}\n1,2,0.2,0.1,,3,40,30\n2,3,0.4,0.3,,2,80,60"


def table(head=HEAD, more=("", ""), **changes):
    text = "\n".join([head, *(row + extra for row, extra in zip(ROWS, more, strict=True))])
    for old, new in changes.values():
        text = text.replace(old, new)
    return text


FEEDERS = [
    case(
        "\n".join(ROWS),
        ("give their positions there, as whole numbers from 0", {"columns": POSITIONS}),
        ("units={'r': unit}", {"units": {"r": "ohm"}}),
        ("units={'x': unit}", {"units": {"r": "ohm", "x": "ohm"}}),
        ("units={'p': unit}", {"units": {"r": "ohm", "x": "ohm", "p": "kW", "q": "kvar"}}),
    ),
    case(
        "\n".join(ROWS),
        ("positions from 0, without quotes", {"columns": POSITIONS}),
        first={
            "columns": dict(zip(POSITIONS, ROWS[0].split(","), strict=True)),
            "units": {"r": "ohm", "x": "ohm", "p": "kW", "q": "kvar"},
        },
    ),
    case(
        "\n".join(ROWS),
        ("count from 0", {"columns": POSITIONS | {"q": 6}}),
        ("mend 'q' in columns=", {"columns": POSITIONS}),
        first={"columns": POSITIONS | {"q": -1}, "units": {"r": "ohm", "x": "ohm", "p": "kW", "q": "kvar"}},
    ),
    case(table(a=("P [", "Peak [")), ("columns={'p': heading}", {"columns": {"p": "Peak"}})),
    case(table(f"{HEAD},Load [kW]", (",1", ",2")), ("columns={'p': heading}", {"columns": {"p": "P [kW]"}})),
    case(
        table(a=("P [kW]", "Load [A],Peak [kW]"), b=(",80", ",5,80"), c=(",40", ",6,40")),
        ("name another column", {"columns": {"p": "Peak"}}),
    ),
    case(table(), ("but units= says MW", {"units": DROP}), first={"units": {"p": "MW"}}),
    case(LINES, ("table of loads with loads=", {"loads": "bus,P [kW],Q [kvar]\n3,40,30\n2,80,60"})),
    case(LINES, ("columns={'p': None}", {"columns": {"p": None}}), right=FEEDER | {"loads": {}}),
    case(BESIDE, ("columns={'bus': 'At'}", {"columns": {"bus": "At"}})),
    case(
        BESIDE,
        ("columns={'bus': None}", {"columns": {"bus": None}}),
        right=FEEDER | {"loads": {3: (80, 60), 2: (40, 30)}},
    ),
    case(
        "from,to,code,length [m],P [kW],Q [kvar]\n1,2,A,500,80,60\n2,3,B,100,40,30",
        ("line codes with line_types=", {"line_types": "code,R [Ohm/km],X [Ohm/km]\nB,4,3\nA,0.4,0.2"}),
    ),
    case(
        "from,to,R [Ohm/km],X [Ohm/km],Span [km],P [kW],Q [kvar]\n1,2,0.4,0.2,0.5,80,60\n2,3,4,3,0.1,40,30",
        ("columns={'length': ...}", {"columns": {"length": "Span"}}),
    ),
    case(table(f"{HEAD},L [m]", (",0", ",0")), ("columns={'length': None}", {"columns": {"length": None}})),
    case(
        table(f"{HEAD},Status", (",old", ",new")), ("{'in_service': None}", {"columns": {"in_service": None}})
    ),
    case(
        "from,to,R [pu],X [pu],P [pu],Q [pu]\n1,2,0.004,0.002,0.04,0.03\n2,3,0.008,0.006,0.02,0.015",
        ("with base_mva=", {"base_mva": 2}),
    ),
    case(table(a=("40,30", ",")), ("empty=0", {"empty": 0}), right=FEEDER | {"loads": {2: (80, 60)}}),
    case(table(a=("0.3", "")), ("empty={'x': value}", {"empty": {"x": 0.3}})),
    case(
        "from to R[Ohm] X[Ohm] P[kW] Q[kvar]\n1 2 0.2 0.1 80 60\n2 3 0.4 40 30",
        ("write - in each empty cell", {"file": table(a=("0.3", "-"), b=(",", " "), c=(" [", "["))}),
        ("empty={'x': value}", {"empty": {"x": 0.3}}),
    ),
    case(
        table(a=("2,3,", "3,2,")),
        ("are fed with source_bus=", {"source_bus": 7}),
        ("none of its buses", {"source_bus": 1}),
        right={"lines": [(1, 2, 0.2, 0.1), (3, 2, 0.4, 0.3)], "loads": {2: (120, 90)}},
        then=lambda net: net.ext_grid.bus.tolist() == [1],
    ),
    case(
        table() + "\n3,1,1,1,0,0",
        ("name it with source_bus=", {"source_bus": 1}),
        right=FEEDER | {"lines": [*FEEDER["lines"], (3, 1, 1, 1)]},
    ),
    case(
        table(a=("1,2,", "S,a,"), b=("2,3,", "a,A,")),
        ("exact_names=True", {"exact_names": True}),
        right={"lines": [(0, 1, 0.2, 0.1), (1, 2, 0.4, 0.3)], "loads": {1: (80, 60), 2: (40, 30)}},
    ),
    case(
        table(f"{HEAD},Name", (",Завод", ",Школа")).encode("cp1251"),
        ("'cp1251' gives 'Завод'", {"encoding": "cp1251"}),
        then=lambda net: net.line.name.tolist() == ["Завод", "Школа"],
    ),
    *(
        case(table(), (words, {keyword: good}), first={keyword: bad})
        for keyword, bad, words, good in (
            ("grid", "AC", "'dc' or 'ac'", "ac"),
            ("empty", "drop", "is a number", 0),
            ("columns", {"P": "P"}, "a dict with keys from", {"p": "P"}),
            ("loads", 1.5, "is a file", DROP),
        )
    ),
]


def read_profiles(path, **keywords):
    net = village()
    if b"Twin" in path.read_bytes():
        net.load["name"] = "Twin"
    return dcd.read_profiles(path, net, **keywords)


def read_feeder(path, **keywords):
    for keyword in ("loads", "line_types"):
        if isinstance(keywords.get(keyword), str):
            keywords[keyword] = text_file(path.parent, keywords[keyword], name=f"{keyword}.csv")
    return dcd.from_branch_table(path, 10, **keywords)


def follow(folder, read, file, keywords, steps):
    """The result after all steps, and the errors on the way."""
    errors, keywords = [], {"file": file, **keywords}

    def attempt():
        given = {keyword: value for keyword, value in keywords.items() if value is not DROP}
        file = given.pop("file")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dcd.ConversionWarning)
            return read(
                workbook(folder, **file) if isinstance(file, dict) else text_file(folder, file), **given
            )

    for words, more in steps:
        with pytest.raises(dcd.InvalidFile) as caught:
            attempt()
        assert words in str(caught.value)
        errors.append(caught.value)
        keywords |= more
    return attempt(), errors


@pytest.mark.parametrize(("file", "first", "steps", "right", "then"), PROFILES)
def test_advice_on_profiles(tmp_path, file, first, steps, right, then):
    found = follow(tmp_path, read_profiles, file, first, steps)[0]
    assert kw_of(found) == (right or HOUSE)
    assert then is None or then(found)


@pytest.mark.parametrize(("file", "first", "steps", "right", "then"), FEEDERS)
def test_advice_on_feeders(tmp_path, file, first, steps, right, then):
    net = follow(tmp_path, read_feeder, file, first, steps)[0]
    assert feeder_of(net) == (right or FEEDER)
    assert then is None or then(net)


def test_every_message_that_names_a_keyword_has_a_case(tmp_path, monkeypatch):
    keywords = [
        *inspect.signature(dcd.read_profiles).parameters,
        *inspect.signature(dcd.from_branch_table).parameters,
    ]
    reached, make = set(), dcd.InvalidFile.__init__

    def noting(self, *args, **more):
        reached.update(
            (Path(frame.filename).name, frame.lineno) for frame in traceback.extract_stack(limit=6)
        )
        make(self, *args, **more)

    monkeypatch.setattr(dcd.InvalidFile, "__init__", noting)
    for read, cases in ((read_profiles, PROFILES), (read_feeder, FEEDERS)):
        for one in cases:
            follow(tmp_path, read, *one.values[:3])
    sites = [
        (path.name, call)
        for path in Path(dcd.io.__file__).parent.glob("*.py")
        for call in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(call, ast.Call) and ast.unparse(call.func).endswith(("error", "InvalidFile"))
        if any(
            getattr(part, "value", None) in keywords for part in ast.walk([*call.args, *call.keywords][-1])
        )
    ]
    assert len(sites) > 50
    lines = ((name, range(call.lineno, call.end_lineno + 1)) for name, call in sites)
    assert [(name, span[0]) for name, span in lines if not any((name, k) in reached for k in span)] == []
