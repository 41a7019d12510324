"""The readers against pandas, which is told the format and checks nothing."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from _common import Report, dc_feeder, duration, require_agreement

import pp_dcdroop as dcd

STEPS = 35_136


def run(report: Report) -> None:
    net = dc_feeder(1001)
    net.load_dc["name"] = [f"Load {index}" for index in net.load_dc.index]
    times = pd.date_range("2024", periods=STEPS, freq="15min", name="time")
    day = np.random.default_rng(0).uniform(0, 9, (96, 1000)).round(3)
    headings = net.load_dc["name"] + " [kW]"
    with tempfile.TemporaryDirectory() as folder:
        text, book = Path(folder, "year.csv"), Path(folder, "year.xlsx")
        rows = [";".join(map(str, row)).replace(".", ",") for row in day]
        with text.open("w") as file:
            file.write(";".join(["time", *headings]) + "\n")
            file.writelines(f"{moment:%d.%m.%Y %H:%M};{rows[k % 96]}\n" for k, moment in enumerate(times))
        pd.DataFrame(np.tile(day[:, :20], (366, 1)), times, headings[:20]).to_excel(book)
        for work, path, read, options in (
            ("read_profiles, a year of 1,000 loads as text", text, pd.read_csv, {"sep": ";", "decimal": ","}),
            ("read_profiles, a year of 20 loads as a workbook", book, pd.read_excel, {}),
        ):
            start = time.process_time()
            ours = dcd.read_profiles(path, net)["load_dc", "p_dc_mw"]
            middle = time.process_time()
            peer = read(path, index_col=0, **options)
            end = time.process_time()
            require_agreement(work, ours, peer / 1e3, 1e-15)
            report.line(work, f"{duration(middle - start)} of CPU; pandas {duration(end - middle)}")
