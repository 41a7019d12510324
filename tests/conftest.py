import signal
from collections import Counter

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")

# The same examples in every run. There is no deadline, because the first call compiles.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

EVERY_CASE = {"tests", "io", "tables"}
"""The folders in which each case of a test asks something new of the libraries: the manual, and the files."""


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, help="run only so many cases of each test, but for EVERY_CASE")


def pytest_collection_modifyitems(config, items):
    if most := config.getoption("--cases"):
        seen, kept, dropped = Counter(), [], []
        for item in items:
            seen[test := (item.path, item.originalname)] += 1
            (dropped if seen[test] > most and item.path.parent.name not in EVERY_CASE else kept).append(item)
        items[:] = kept
        config.hook.pytest_deselected(items=dropped)


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_is_heard():
    """A shell starts background jobs with Ctrl-C ignored, and the tests that send one would wait for ever."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(params=["casadi", pytest.param("cyipopt", marks=pytest.mark.ipopt)])
def each_ipopt(request, monkeypatch):
    """Run a test with Ipopt from each of the two packages that bring it."""
    pytest.importorskip(request.param)
    monkeypatch.setattr("pp_dcdroop.extend._ipopt.has_cyipopt", lambda: request.param == "cyipopt")
