"""The readers against pandas, which is told the delimiter and the decimal mark, and checks nothing."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _common import Report, dc_feeder, duration, peak_bytes, require_agreement

import pp_dcdroop as dcd

STEPS = 35_136
TIMES = pd.date_range("2024", periods=STEPS, freq="15min", name="time")
GERMAN = {"sep": ";", "decimal": ","}


def run(report: Report) -> None:
    net = dc_feeder(1001)
    net.load_dc["name"] = [f"Load {index}" for index in net.load_dc.index]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "year.csv")
        for work, frame, spelling, options in _texts():
            frame.to_csv(path, **spelling, **options)
            ours, peer = partial(_read, path, net), partial(pd.read_csv, path, index_col=0, **options)
            require_agreement(work, ours(), peer().fillna(0) / 1e3, 1e-13)
            _compare(report, work, ours, peer, 2)

        _year(100).rename_axis(columns="meter").stack().rename("kW").reset_index().replace(
            {"meter": {f"Load {k} [kW]": f"Load {k}" for k in range(100)}}
        ).to_csv(path, index=False, float_format="%.3f")
        ours, peer = partial(_read, path, net), partial(pd.read_csv, path)
        require_agreement("rows of meters", ours(), peer()["kW"].to_numpy().reshape(STEPS, -1) / 1e3, 1e-13)
        _compare(report, "100 loads, a row for each meter and time", ours, peer, 2)

        sizes = []
        for loads in (100, 1000):
            _year(loads).to_csv(path, float_format="%.3f")
            sizes.append(peak_bytes(ours) / (loads * STEPS))
        _compare(report, "1,000 loads", ours, peer, 2)
        figure = f"{sizes[0]:.0f} bytes a value for 100 loads, {sizes[1]:.0f} for 1,000"
        report.line("memory at its peak", figure, "linear", sizes[1] <= 1.1 * sizes[0])

        book = Path(folder, "year.xlsx")
        _year(20).round(3).to_excel(book)
        ours, peer = partial(_read, book, net), partial(pd.read_excel, book, index_col=0)
        require_agreement("workbook", ours(), peer() / 1e3, 1e-13)
        _compare(report, "20 loads in a workbook", ours, peer, 1)


def _year(loads: int) -> pd.DataFrame:
    values = np.random.default_rng(0).uniform(0, 9, (STEPS, loads))
    return pd.DataFrame(values, TIMES, [f"Load {index} [kW]" for index in range(loads)])


def _texts() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any], dict[str, str]]]:
    year, three = _year(100), {"float_format": "%.3f"}
    chance = np.random.default_rng(1).random(year.shape)
    yield "100 loads, up to three decimals", year.round(3), {}, {}
    yield "100 loads, always three decimals", year + 1, three, {}
    yield "100 loads, semicolons and decimal commas", year, three | {"date_format": "%d.%m.%Y %H:%M"}, GERMAN
    yield "100 loads, a few NaN", year.mask(chance < 1e-3), three | {"na_rep": "NaN"}, {}
    yield "100 loads, a third of the cells empty", year.mask(chance < 1 / 3), three, {}
    yield "100 loads, all 17 digits", year, {}, {}
    yield "100 loads, exponents", year, {"float_format": "%.6e"}, {}
    yield "100 loads, one digit", year.astype(int), {}, {}
    yield "100 loads, in quotes", year.round(3), {"quoting": 1}, {}
    yield "1 load", _year(1), three, {}
    yield "5 loads, numbered steps", _year(5).reset_index(drop=True).rename_axis("step"), three, {}


def _read(path: Path, net: Any) -> pd.DataFrame:
    return dcd.read_profiles(path, net, empty=0)["load_dc", "p_dc_mw"]


def _compare(report: Report, work: str, ours: Callable[[], Any], peer: Callable[[], Any], most: int) -> None:
    """The best of runs in turn, so that both meet the same load on the machine."""
    times: list[list[float]] = [[], []]
    while len(times[0]) < 3 or sum(map(sum, times)) < 3:
        for own, read in zip(times, (ours, peer), strict=True):
            start = time.perf_counter()
            read()
            own.append(time.perf_counter() - start)
    mine, theirs = map(min, times)
    figure = f"{duration(mine)} against {duration(theirs)}: {mine / theirs:.2f} of pandas' time"
    report.line(work, figure, f"at most {most}", mine <= most * theirs)
