"""Run the benchmarks: `python benchmarks/run.py [topic ...]`, by default all of them.

Each topic first checks that the answers agree, then prints ratios against its peer from the same run.
The exit status is 1 if a target is missed. The peers come with the `[bench]` extra.
"""

from __future__ import annotations

import argparse
import importlib
import logging
import sys
import warnings
from pathlib import Path

from _common import Report


def main() -> int:
    topics = sorted(path.stem for path in Path(__file__).parent.glob("[!_]*.py") if path.stem != "run")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="topic", help=f"any of {', '.join(topics)}")
    chosen = parser.parse_args().topics or topics
    if unknown := set(chosen) - set(topics):
        parser.error(f"no such topic: {', '.join(unknown)}")
    warnings.filterwarnings("ignore", module="pandapower|scipy")
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    report = Report()
    for topic in chosen:
        print(f"\n{topic}")
        importlib.import_module(topic).run(report)
    print(f"\n{len(report.missed)} target(s) missed")
    return int(bool(report.missed))


if __name__ == "__main__":
    sys.exit(main())
